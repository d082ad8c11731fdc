"""Interprets the attributes of an HDF5 or netCDF variable: its unit, its scaling and its fill values.

The readers `hdf5` and `netcdf` use this to turn a stored array into a `Variable` of physical values.
"""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from labrtn.errors import Diagnostic
from labrtn.formats.readers.variables import Variable

# Names under which other programs keep a scale. Whether to multiply or divide by it differs among them.
_OTHER_SCALE = re.compile(
    r"(?:[yv]_?)?(?:scal(?:e|ing)|gain|slope|conversion|multiplier)(?:_?factor)?|y_?inc\w*"
)


def text_in(attribute: Any) -> str:
    """Return an attribute's text, however it was stored, or "" if it holds none."""
    if isinstance(attribute, np.ndarray) and attribute.size == 1:
        attribute = attribute.item()
    if isinstance(attribute, bytes):
        try:
            return attribute.decode()
        except UnicodeDecodeError:
            return attribute.decode("cp1252", errors="replace")
    return attribute if isinstance(attribute, str) else ""


def numbers_in(attributes: Mapping[str, Any]) -> dict[str, float]:
    """Return the attributes that hold one number."""
    arrays = {name: np.asarray(value) for name, value in attributes.items()}
    return {name: float(a.item()) for name, a in arrays.items() if a.size == 1 and a.dtype.kind in "fiu"}


def unpacked(name: str, values: NDArray[Any], attributes: Mapping[str, Any]) -> Variable:
    """Return a variable decoded by the CF conventions, as stored value × `scale_factor` + `add_offset`.

    Fill values become NaN. If whole numbers have a scale under some other name, it is not applied, and the
    variable gets a warning.
    """
    attributes = {key.lower(): value for key, value in attributes.items()}
    numbers = numbers_in(attributes)
    unit = text_in(attributes.get("units", attributes.get("unit", attributes.get("yunits"))))
    if values.dtype.kind not in "fiu":
        return Variable(values, unit)
    fills = [attributes[key] for key in ("_fillvalue", "missing_value") if key in attributes]
    fill_masks = [np.isin(values, fill) for fill in fills if np.asarray(fill).dtype.kind in "fiu"]
    if values.dtype.kind == "i" and text_in(attributes.get("_unsigned")).lower() == "true":
        values = values.astype(values.dtype.str.replace("i", "u"))
    for key in {"scale_factor", "add_offset"} & attributes.keys() - numbers.keys():
        numbers[key] = float(text_in(attributes[key]))
    with np.errstate(over="ignore", invalid="ignore"):
        if numbers.keys() & {"scale_factor", "add_offset"}:
            values = values.astype(np.float64) * numbers.get("scale_factor", 1) + numbers.get("add_offset", 0)
        missing = np.any(fill_masks, axis=0)
        if missing.any():
            values = np.where(missing, np.nan, values)
    other_scales = [key for key, value in numbers.items() if _OTHER_SCALE.fullmatch(key) and value != 1]
    warnings = [
        Diagnostic(
            "unread_scale",
            f"{name!r} holds whole numbers, and its attribute {key} = {numbers[key]:g} was not applied; "
            f'state the unit of one count, as in --signal "{name} (1e-12 A)"',
        )
        for key in other_scales
        if values.dtype.kind in "iu" and key != "scale_factor"
    ]
    return Variable(values, unit, numbers, tuple(warnings))
