"""Gives a chosen column its values in SI units, its quantity (current, threshold or frequency) and its kind.

The kind says whether the trace is RTN, a recovery, or was taken under stress. `traces` uses these functions.
"""

import re
from typing import cast, get_args

import numpy as np

from labrtn.analysis.results import Quantity
from labrtn.core.arrays import Floats
from labrtn.core.readings import OVERLOAD
from labrtn.errors import Diagnostic
from labrtn.formats.recognize import heuristics
from labrtn.formats.recognize.names import SYMBOLS, Role
from labrtn.formats.table import Column, note
from labrtn.formats.trace import Kind

QUANTITIES: dict[Role, Quantity] = {
    Role.DRAIN_CURRENT: "current",
    Role.CURRENT: "current",
    Role.SOURCE_CURRENT: "current",
    Role.LEAKAGE: "current",
    Role.VTH: "vth",
    Role.FREQUENCY: "frequency",
}
_MIN_UNITLESS_SHIFT = 1e-3  # V; smaller numbers with no unit are likelier to be amperes
_MAX_UNITLESS = {"A": 1.0, "V": 20.0, "Hz": np.inf}  # a larger number with no unit is not in SI


def to_si(column: Column) -> Floats:
    """Return a column's values in SI units, with NaN in place of overload marks."""
    values = column.raw
    if not _has_no_missing(values):
        values = np.where(abs(values) < OVERLOAD, values, np.nan)
    return values * column.unit.scale if column.unit and column.unit.scale != 1 else values


def _has_no_missing(raw: Floats) -> bool:
    return bool(raw.min() > -OVERLOAD and raw.max() < OVERLOAD)


def missing_samples(raw: Floats) -> list[Diagnostic]:
    """Return notes that count the overloaded and the empty samples, if there are any."""
    if _has_no_missing(raw):
        return []
    counts = {"are overloads": np.sum(abs(raw) >= OVERLOAD), "have no value": np.isnan(raw).sum()}
    return [
        note("missing_samples", f"{n} samples {why} and count as missing") for why, n in counts.items() if n
    ]


def unit_of(column: Column, values: Floats, diagnostics: list[Diagnostic]) -> tuple[str, str]:
    """Return the unit of a column's SI values, and a phrase that says where it came from.

    Any warning about the unit is appended to `diagnostics`.
    """
    expected = SYMBOLS.get(column.role, "")
    if column.symbol == "a.u.":
        return "", "arbitrary units"
    if column.unit:
        if column.symbol not in ("A", "V", "Hz"):
            text = f"{column} is in {column.symbol!r}, which was not converted to A, V or Hz"
            diagnostics.append(note("other_unit", text))
        return column.symbol, describe_unit(column)
    if expected in _MAX_UNITLESS:
        if not np.any(abs(heuristics.subsample(values)) > _MAX_UNITLESS[expected]):
            return expected, f"{expected} assumed"
        prefix = "n" if expected == "A" else "m"
        example = f"{column.title} ({prefix}{expected})"
        text = f'{column} is too large for {expected}; state its unit: --signal "{example}"'
        diagnostics.append(Diagnostic("implausible_size", text))
    return "", "no unit"


def describe_unit(column: Column) -> str:
    """Return a column's unit for people, such as "× 1e-09 A"."""
    assert column.unit is not None
    return column.symbol if column.unit.scale == 1 else f"× {column.unit.scale:g} {column.symbol}"


def classify(
    column: Column, times: Floats | None, values: Floats, *, name: str, quantity: str, kind: str
) -> tuple[Quantity, Kind, list[Diagnostic]]:
    """Return the quantity and the kind of a trace in time, and notes on whatever was guessed.

    A `quantity` or a `kind` that is given is kept. `name` joins the names of the file, the table and the
    columns, whose words can hint at the kind.
    """
    log_spaced = times is not None and heuristics.is_log_spaced(times)
    direction = heuristics.trend(values, log_spaced=log_spaced)
    growth = direction * int(np.sign(np.nansum(heuristics.subsample(values))))  # 1 if the magnitude rises
    guesses = []
    if quantity not in get_args(Quantity):
        quantity = QUANTITIES.get(column.role) or {"A": "current", "Hz": "frequency"}.get(column.symbol, "")
    if not quantity:
        # A current keeps its sign. A threshold shift may cross zero, or it shrinks and is not tiny.
        is_tiny = not np.any(abs(heuristics.subsample(values)) > _MIN_UNITLESS_SHIFT)
        quantity = "vth" if (growth < 0 and not is_tiny) or heuristics.crosses_zero(values) else "current"
        text = (
            f"{column} does not say what was measured and was taken as {quantity}; "
            "if that is wrong, capture and emission are swapped: give --quantity"
        )
        guesses.append(note("quantity_guessed", text))
    if kind not in get_args(Kind):
        # As traps empty, |Id| and the frequency rise and |Vth| falls.
        recovering = -growth if quantity == "vth" else growth
        kind, warning = _kind(name.lower(), recovering, log_spaced=log_spaced)
        if warning:
            guesses.append(note("kind_guessed", warning))
    return cast(Quantity, quantity), cast(Kind, kind), guesses


def _kind(name: str, recovering: int, *, log_spaced: bool) -> tuple[Kind, str]:
    """Return the kind of trace, and a warning about that guess or "".

    `recovering` is 1 if the signal moves as in a recovery, -1 if it moves as under stress, and 0 otherwise.
    """
    says_recovery = re.search(r"recov|relax", name) and not re.search(r"\brt[ns]\b", name.replace("_", " "))
    if log_spaced and recovering < 0:
        if says_recovery:
            return "recovery", "it is called a recovery but moves as under stress; check --quantity"
        warning = "it moves as under stress; if it is a recovery, give --kind recovery and check --quantity"
        return "stress", "" if "stress" in name else warning
    if log_spaced:
        return "recovery", ""
    if recovering > 0 or says_recovery:
        reason = "shape" if recovering > 0 else "name"
        return "recovery", f"taken as a recovery by its {reason}; if it is RTN, give --kind rtn"
    return "rtn", ""
