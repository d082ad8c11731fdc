"""Gives a chosen column its SI values, its unit, its quantity and its kind."""

import re
from typing import cast, get_args

import numpy as np

from labrtn.analysis.results import Quantity
from labrtn.core.arrays import Floats
from labrtn.core.readings import OVERLOAD
from labrtn.errors import Diagnostic
from labrtn.formats.infer import heuristics
from labrtn.formats.infer.names import SYMBOLS, Role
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
_SMALLEST_BARE_SHIFT = 1e-3
_LARGEST_PLAUSIBLE = {"A": 1.0, "V": 20.0, "Hz": np.inf}  # beyond this, a bare number is not in SI


def in_si(column: Column) -> Floats:
    """NaN stands for overloads."""
    values = column.raw
    if not _is_whole(values):
        values = np.where(abs(values) < OVERLOAD, values, np.nan)
    return values * column.unit.scale if column.unit and column.unit.scale != 1 else values


def _is_whole(raw: Floats) -> bool:
    return bool(raw.min() > -OVERLOAD and raw.max() < OVERLOAD)


def missing_samples(raw: Floats) -> list[Diagnostic]:
    if _is_whole(raw):
        return []
    counts = {"are overloads": np.sum(abs(raw) >= OVERLOAD), "have no value": np.isnan(raw).sum()}
    return [
        note("missing_samples", f"{n} samples {why} and count as missing") for why, n in counts.items() if n
    ]


def unit_of(column: Column, values: Floats, found: list[Diagnostic]) -> tuple[str, str]:
    """The unit of the values in SI, and a phrase that says where it came from."""
    expected = SYMBOLS.get(column.role, "")
    if column.symbol == "a.u.":
        return "", "arbitrary units"
    if column.unit:
        if column.symbol not in ("A", "V", "Hz"):
            text = f"{column} is in {column.symbol!r}, which was not converted to A, V or Hz"
            found.append(note("other_unit", text))
        return column.symbol, describe_unit(column)
    if expected in _LARGEST_PLAUSIBLE:
        if not np.any(abs(heuristics.thin(values)) > _LARGEST_PLAUSIBLE[expected]):
            return expected, f"{expected} assumed"
        example = f"{column.title} ({'n' if expected == 'A' else 'm'}{expected})"
        text = f'{column} is too large for {expected}; state its unit: --signal "{example}"'
        found.append(Diagnostic("implausible_size", text))
    return "", "no unit"


def describe_unit(column: Column) -> str:
    assert column.unit is not None
    return column.symbol if column.unit.scale == 1 else f"× {column.unit.scale:g} {column.symbol}"


def classify(
    column: Column, times: Floats | None, values: Floats, *, name: str, quantity: str, kind: str
) -> tuple[Quantity, Kind, list[Diagnostic]]:
    """The quantity and the kind of a trace in time, each unless stated, and notes on the guesses."""
    log_spaced = times is not None and heuristics.is_log_spaced(times)
    direction = heuristics.trend(values, log_spaced=log_spaced)
    growth = direction * int(np.sign(np.nansum(heuristics.thin(values))))  # of the magnitude
    guesses = []
    if quantity not in get_args(Quantity):
        quantity = QUANTITIES.get(column.role) or {"A": "current", "Hz": "frequency"}.get(column.symbol, "")
    if not quantity:
        # A current keeps its sign and grows as it recovers; a shift does neither, and is not this small.
        is_tiny = not np.any(abs(heuristics.thin(values)) > _SMALLEST_BARE_SHIFT)
        quantity = "vth" if (growth < 0 and not is_tiny) or heuristics.crosses_zero(values) else "current"
        text = (
            f"{column} does not say what was measured and was taken as {quantity}; "
            "if that is wrong, capture and emission are swapped: give --quantity"
        )
        guesses.append(note("quantity_guessed", text))
    if kind not in get_args(Kind):
        # As traps empty, |Id| and the frequency rise and |Vth| falls.
        kind, doubt = _kind(name.lower(), -growth if quantity == "vth" else growth, log_spaced=log_spaced)
        guesses += [note("kind_guessed", doubt)] if doubt else []
    return cast(Quantity, quantity), cast(Kind, kind), guesses


def _kind(name: str, recovering: int, *, log_spaced: bool) -> tuple[Kind, str]:
    """The kind, and what there is to doubt about it. `recovering` is 1, 0, or -1 for the way of stress."""
    says_recovery = re.search(r"recov|relax", name) and not re.search(r"\brt[ns]\b", name.replace("_", " "))
    if log_spaced and recovering < 0:
        if says_recovery:
            return "recovery", "it is called a recovery but moves as under stress; check --quantity"
        doubt = "it moves as under stress; if it is a recovery, give --kind recovery and check --quantity"
        return "stress", "" if "stress" in name else doubt
    if log_spaced:
        return "recovery", ""
    if recovering > 0 or says_recovery:
        reason = "shape" if recovering > 0 else "name"
        return "recovery", f"taken as a recovery by its {reason}; if it is RTN, give --kind rtn"
    return "rtn", ""
