"""Applies the corrections by hand that change a result line without a new fit.

These are: accept a result, drop a trap, drop an emission, and merge traps. `labrtn.store.corrections` calls
them through `EDITS` whenever a result is read.

A correction identifies a trap or an emission by its values, and not by its position in the list. It therefore
finds the same one in a later analysis of the trace, or else raises `NotApplicableError`.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, TypedDict, TypeVar, cast

import numpy as np

from labrtn.core.arrays import Floats
from labrtn.core.records import EmissionRecord, ResultLine, StoredFloat, TrapRecord, to_float

Identity = dict[str, StoredFloat]  # the values by which a trap or an emission is recognized
Finding = TypeVar("Finding", TrapRecord, EmissionRecord)  # a trap or an emission

# How far each value may have moved in a later analysis, as the logarithm of a ratio.
_TOLERANCES = {
    "amplitude": math.log(1.15),
    "tau_capture": math.log(2),
    "tau_emission": math.log(2),
    "time": math.log(1.05),
}


class CorrectionDetails(TypedDict, total=False):
    """The arguments of a correction, as they are stored. Each comment begins with the actions concerned."""

    start: float  # cut: in seconds, on the time axis of the trace's plot
    end: float  # cut
    count: int  # force_traps: the number of traps to fit
    accepted: dict[str, int]  # accept: the `finding_counts` of the result that the person saw
    traps: list[Identity]  # drop_trap, merge_traps
    emissions: list[Identity]  # drop_emission
    unit: str  # drop_trap, merge_traps, drop_emission: of the amplitudes


class NotApplicableError(Exception):
    """A correction cannot be applied to a result. The message says why."""


def identity(finding: Mapping[str, Any]) -> Identity:
    """Return the values by which a trap or an emission is recognized in another result."""
    return {name: to_float(finding[name]) for name in _TOLERANCES if name in finding}


def finding_counts(result: ResultLine) -> dict[str, int]:
    """Return the numbers of `traps`, `emissions` and `defects` in a result."""
    return {
        "traps": len(result.get("traps", ())),
        "emissions": len(result.get("emissions", ())),
        "defects": len(result.get("defects", ())),
    }


def _accept(result: ResultLine, details: CorrectionDetails) -> ResultLine:
    """Mark a result as trusted, if it still has as many findings as the person saw."""
    if "noise" not in result:
        raise NotApplicableError("the trace has no fit")
    now = finding_counts(result)
    then = details["accepted"]
    if now != then:
        changes = (f"{now[name]} {name} where it had {then[name]}" for name in now if now[name] != then[name])
        raise NotApplicableError(f"the result now has {', and '.join(changes)}")
    accepted = result | {"trusted": True, "accepted": True}
    if "levels" in result:  # an RTN result, whose `only_rough` gives a reason for distrust
        accepted["only_rough"] = False
    return accepted


def _drop_trap(result: ResultLine, details: CorrectionDetails) -> ResultLine:
    _check_unit(result, details)
    _, others = _split(result.get("traps", []), details["traps"], "trap")
    return result | {"traps": others}


def _drop_emission(result: ResultLine, details: CorrectionDetails) -> ResultLine:
    _check_unit(result, details)
    _, others = _split(result.get("emissions", []), details["emissions"], "emission")
    return result | {"emissions": others}


def _merge_traps(result: ResultLine, details: CorrectionDetails) -> ResultLine:
    _check_unit(result, details)
    parts, others = _split(result.get("traps", []), details["traps"], "trap")
    return result | {"traps": sorted([*others, _merged(parts)], key=lambda trap: -trap["amplitude"])}


# By action: the function that returns the corrected result. It leaves its arguments unchanged.
EDITS: dict[str, Callable[[ResultLine, CorrectionDetails], ResultLine]] = {
    "accept": _accept,
    "drop_trap": _drop_trap,
    "drop_emission": _drop_emission,
    "merge_traps": _merge_traps,
}


def _check_unit(result: ResultLine, details: CorrectionDetails) -> None:
    if result.get("unit", details["unit"]) != details["unit"]:
        raise NotApplicableError(f"the result is now in {result['unit'] or 'another unit'}")


def _split(
    findings: list[Finding], wanted: list[Identity], noun: Literal["trap", "emission"]
) -> tuple[list[Finding], list[Finding]]:
    """Return the closest match in `findings` for each of `wanted`, and the rest of `findings`."""
    matches, others = [], list(findings)
    for target in wanted:
        distances = [_distance(target, other) for other in others]
        if min(distances, default=math.inf) > 1:
            raise NotApplicableError(f"the result has no such {noun}")
        matches.append(others.pop(distances.index(min(distances))))
    return matches, others


def _distance(wanted: Identity, finding: Mapping[str, Any]) -> float:
    """Return the largest difference between two traps or two emissions, in units of the tolerances."""

    def difference(name: str) -> float:
        a, b = to_float(wanted[name]), to_float(finding[name])
        if a == b or math.isnan(a + b):  # an unknown value agrees with any other
            return 0.0
        return abs(math.log(a / b)) / _TOLERANCES[name] if 0 < a * b < math.inf else math.inf

    return max(map(difference, wanted))


def _merged(parts: Sequence[Mapping[str, Any]]) -> TrapRecord:
    """Return the one trap that makes all the excursions of the parts.

    The parts are taken to share their usual state, which is the one with the longer total dwell time. Their
    visits to the other state add up, in number and in time. Each time constant is the time in its state over
    the number of visits, with the Jeffreys interval of an exponential distribution.
    """
    from scipy.special import gammaincinv

    def column(name: str) -> Floats:
        return np.array([to_float(part[name]) for part in parts])

    visits = np.maximum(column("switches"), 1) / 2
    taus = {name: column(name) for name in ("tau_capture", "tau_emission")}
    brief, usual = sorted(taus, key=lambda name: visits @ taus[name])
    duration = np.average(visits * (taus[brief] + taus[usual]), weights=visits)
    time_away = visits @ taus[brief]
    if not time_away < duration:
        raise NotApplicableError("the traps overlap too much in time to be one")
    values = {
        "amplitude": np.average(column("amplitude"), weights=visits),
        "amplitude_low": column("amplitude_low").min(),
        "amplitude_high": column("amplitude_high").max(),
    }
    for name, time in sorted({brief: time_away, usual: duration - time_away}.items()):
        low, high = time / gammaincinv(visits.sum() + 0.5, [0.975, 0.025])  # 95%
        values |= {name: time / visits.sum(), f"{name}_low": low, f"{name}_high": high}
    trap = cast(TrapRecord, {name: float(value) for name, value in values.items()})
    trap["switches"] = int(column("switches").sum())
    if sources := [source for part in parts for source in part.get("sources", ())]:
        trap["sources"] = sources
    return trap
