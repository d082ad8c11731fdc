"""What a survey does next with a device, given the analysis of its last record."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from pydantic import Field

from labrtn.config.instruments import MeterSettings
from labrtn.config.models import Section
from labrtn.core.intervals import Z95
from labrtn.core.records import DefectRecord, Json, ResultLine
from labrtn.core.units import Duration, show
from labrtn.sequences.rtn import RecordSettings
from labrtn.store.results import quality_warning_codes, stored_defects

_INTERVALS = [step * 10.0**power for power in range(-4, 2) for step in (1, 2, 5)]  # which suit any meter
_SAMPLES_PER_DWELL = 10
_MIN_PER_DWELL = 2  # below this a trap cannot be timed at all
_MARGIN = 1.2  # on the dwells needed, since their number in a record varies
_TAUS = ("tau_capture", "tau_emission")


class SurveyGoals(Section):
    """The keys of a survey by which it decides."""

    screen: RecordSettings
    """The first, brief record of every device."""
    fixed: RecordSettings
    """Follows the screen if the analysis fails."""
    budget: Duration
    """The most recording time for one device at one gate voltage."""
    precision: float = Field(0.2, gt=0, le=1)
    """The aim for each time constant's 95% interval: 0.2 is within 20%."""


@dataclass(frozen=True)
class Decision:
    next: RecordSettings | None
    reason: str
    traps: int = 0  # multi-state defects too


def is_precise(trap: Mapping[str, Any], precision: float) -> bool:
    """Whether both 95% intervals span no more than a factor of 1 + precision each way."""
    bounds = [(float(trap[f"{tau}_low"] or 0), float(trap[f"{tau}_high"] or math.inf)) for tau in _TAUS]
    return all(high <= low * (1 + precision) ** 2 for low, high in bounds)


def decide(
    survey: SurveyGoals,
    last: RecordSettings,
    flagged: bool,
    result: ResultLine | None,
    spent: float,
    is_last_record: bool,
    meter: MeterSettings,
) -> Decision:
    """`spent` is the device's recording time so far. No `result` means that the analysis failed."""
    left = 0.0 if is_last_record else survey.budget - spent
    if flagged and last.duration <= left:
        return Decision(last, "the record is flagged, so it is taken again")
    if result is None:
        if last == survey.fixed or survey.fixed.duration > left:
            return Decision(None, "no analysis, and the fixed schedule is done")
        return Decision(survey.fixed, "no analysis, so the fixed schedule takes over")
    defects = stored_defects(result)
    if not (found := len(result["traps"]) + len(defects)):
        if result.get("trusted", True):
            return Decision(None, "quiet: no trap was found")
        doubts = ", ".join(quality_warning_codes(result)) or "see its warnings"
        return Decision(None, f"not sure: no trap was found, but the result is not trusted ({doubts})")
    traps = [*result["traps"], *(trap for defect in defects for trap in _as_traps(defect, last.duration))]
    if not (imprecise := [trap for trap in traps if not is_precise(trap, survey.precision)]):
        return Decision(None, f"every time constant is within {survey.precision:.0%}", found)
    needs = [need for trap in imprecise if (need := _record_needed(trap, survey.precision, last, meter))]
    if not (affordable := [need for need in needs if need.duration <= left]):
        shortest = min((need.duration for need in needs), default=None)
        why = f"would need {show(shortest, 's')}" if shortest else "is too fast or too lopsided to time"
        what = "a defect" if defects else "a trap"
        return Decision(None, f"{what} {why}; {show(left, 's')} of the budget is left", found)
    duration, interval = max(need.duration for need in affordable), min(need.interval for need in affordable)
    what = "traps and defect states" if defects else "traps"
    reason = f"{len(imprecise)} of {len(traps)} {what} are not yet within {survey.precision:.0%}"
    return Decision(_record(duration, interval, meter), reason, found)


def _as_traps(defect: DefectRecord, duration: float) -> Iterator[Json]:
    """Describe each state of a defect as a trap that is occupied in that state, and empty in the others."""
    for share, rates in zip(defect["occupancy"], defect["rates"], strict=True):
        visits = max(share * duration * sum(rates), 1.0)
        dwell = 1 / sum(rates) if sum(rates) else share * duration
        factor = math.exp(Z95 / math.sqrt(visits))
        trap = {"switches": 2 * visits}
        for name, tau in zip(_TAUS, ((1 - share) * duration / visits, dwell), strict=True):
            trap |= {name: tau, f"{name}_low": tau / factor, f"{name}_high": tau * factor}
        yield trap


def _record_needed(
    trap: Mapping[str, Any], precision: float, last: RecordSettings, meter: MeterSettings
) -> RecordSettings | None:
    """The record that would time one trap. The log of a mean of m dwells has a standard error of 1/root m."""
    capture, emission = (float(trap[tau] or math.inf) for tau in _TAUS)
    if not math.isfinite(capture + emission):
        return None
    # The period is known only from the cycles seen so far, so allow one standard error more.
    margin = _MARGIN * math.exp(1 / math.sqrt(max(trap["switches"], 1)))
    duration = margin * (Z95 / math.log1p(precision)) ** 2 * (capture + emission)
    shortest = min(capture, emission)
    interval = max(
        min(shortest / _SAMPLES_PER_DWELL, _INTERVALS[-1]),
        duration / meter.max_samples,
        meter.shortest_interval,
    )
    if interval > last.interval / 2:  # no finer than before, so only a longer record can help
        duration = max(duration, 2 * last.duration)
    if interval > _INTERVALS[-1] or shortest < _MIN_PER_DWELL * interval:
        return None
    return _record(duration, interval, meter)


def _record(duration: float, interval: float, meter: MeterSettings) -> RecordSettings:
    """At the nearest interval that the analyser takes and that needs no chain of runs."""
    possible = (step for step in _INTERVALS if round(step, 6) >= meter.shortest_interval)
    fitting = [step for step in possible if duration / step <= meter.max_samples] or _INTERVALS[-1:]
    step = round(max((step for step in fitting if step <= interval), default=fitting[0]), 6)
    return RecordSettings(
        duration=round(step * min(max(int(duration / step), 2), meter.max_samples), 6), interval=step
    )
