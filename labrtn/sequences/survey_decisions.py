"""Decides whether a device in an RTN survey needs another trace, and how long and how fast it should be.

`labrtn.sequences.survey` calls `decide` with the analysis of the device's last trace. The goal is to know
every time constant to a given precision, within a budget of measuring time. Dwells are exponentially
distributed, so the logarithm of the mean of m dwells has the standard error 1 / sqrt(m).
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from pydantic import Field

from labrtn.config.instruments import MeterSettings
from labrtn.config.models import ConfigSection
from labrtn.core.intervals import Z95
from labrtn.core.records import DefectRecord, Json, ResultLine
from labrtn.core.units import Duration, show
from labrtn.sequences.rtn import RecordSettings
from labrtn.store.results import quality_warning_codes, stored_defects

# Seconds; any meter accepts these.
_INTERVALS = [step * 10.0**power for power in range(-4, 2) for step in (1, 2, 5)]
_SAMPLES_PER_DWELL = 10
_MIN_PER_DWELL = 2  # samples; with fewer, a trap's time constants cannot be measured
_MARGIN = 1.2  # a factor on the duration needed, because the number of dwells in a trace varies
_TAUS = ("tau_capture", "tau_emission")


class SurveyGoals(ConfigSection):
    """The keys of a survey that its decisions depend on."""

    screen: RecordSettings
    """The first, short trace of every device."""
    fixed: RecordSettings
    """The trace that follows the screen if the analysis fails."""
    budget: Duration
    """The longest total time of the traces of one device at one gate voltage."""
    precision: float = Field(0.2, gt=0, le=1)
    """The goal for each time constant's 95% interval: 0.2 means within 20%."""


@dataclass(frozen=True)
class Decision:
    """What to do next with a device."""

    next: RecordSettings | None  # None if the device is done
    reason: str  # for people; it goes into the journal
    traps: int = 0  # how many were found, including multi-state defects


def is_precise(trap: Mapping[str, Any], precision: float) -> bool:
    """Return whether both time constants are known to within a factor of 1 + `precision` each way."""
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
    """Return the next trace for a device, if it needs one, and the reason.

    Args:
        survey: The goals.
        last: The settings of the device's last trace.
        flagged: Whether something went wrong while that trace was measured.
        result: Its analysis, or None if the analysis failed.
        spent: The total duration of the device's traces so far, in seconds.
        is_last_record: Whether the run has no space for another trace of this device.
        meter: The instrument that takes the traces.
    """
    budget_left = 0.0 if is_last_record else survey.budget - spent
    if flagged and last.duration <= budget_left:
        return Decision(last, "the trace is flagged, so it is taken again")
    if result is None:
        if last == survey.fixed or survey.fixed.duration > budget_left:
            return Decision(None, "there is no analysis, and the fixed trace is taken or does not fit")
        return Decision(survey.fixed, "there is no analysis, so the fixed trace is taken")
    defects = stored_defects(result)
    trap_count = len(result["traps"]) + len(defects)
    if not trap_count:
        if result.get("trusted", True):
            return Decision(None, "quiet: no trap was found")
        codes = ", ".join(quality_warning_codes(result)) or "see its warnings"
        return Decision(None, f"not sure: no trap was found, but the result is not trusted ({codes})")
    traps = [*result["traps"], *(trap for defect in defects for trap in _as_traps(defect, last.duration))]
    imprecise = [trap for trap in traps if not is_precise(trap, survey.precision)]
    if not imprecise:
        return Decision(None, f"every time constant is within {survey.precision:.0%}", trap_count)
    needs = list(filter(None, (_record_needed(trap, survey.precision, last, meter) for trap in imprecise)))
    affordable = [need for need in needs if need.duration <= budget_left]
    if not affordable:
        shortest = min((need.duration for need in needs), default=None)
        why = f"would need {show(shortest, 's')}" if shortest else "has dwells too short to measure"
        subject = "a defect" if defects else "a trap"
        return Decision(None, f"{subject} {why}; {show(budget_left, 's')} of the budget is left", trap_count)
    duration = max(need.duration for need in affordable)
    interval = min(need.interval for need in affordable)
    subject = "traps and defect states" if defects else "traps"
    reason = f"{len(imprecise)} of {len(traps)} {subject} are not yet within {survey.precision:.0%}"
    return Decision(_record(duration, interval, meter), reason, trap_count)


def _as_traps(defect: DefectRecord, duration: float) -> Iterator[Json]:
    """Describe each state of a defect as a trap that is occupied in that state, and empty in the others."""
    for share, rates in zip(defect["occupancy"], defect["rates"], strict=True):
        visits = max(share * duration * sum(rates), 1.0)
        dwell = 1 / sum(rates) if sum(rates) else share * duration
        factor = math.exp(Z95 / math.sqrt(visits))
        trap = {"switches": 2 * visits}
        time_between_visits = (1 - share) * duration / visits
        for name, tau in zip(_TAUS, (time_between_visits, dwell), strict=True):
            trap |= {name: tau, f"{name}_low": tau / factor, f"{name}_high": tau * factor}
        yield trap


def _record_needed(
    trap: Mapping[str, Any], precision: float, last: RecordSettings, meter: MeterSettings
) -> RecordSettings | None:
    """Return the trace that would measure one trap's time constants to `precision`, or None if none can."""
    capture, emission = (float(trap[tau] or math.inf) for tau in _TAUS)
    if not math.isfinite(capture + emission):
        return None
    # The time constants are only estimates from the switches seen so far, so allow one standard error more.
    margin = _MARGIN * math.exp(1 / math.sqrt(max(trap["switches"], 1)))
    duration = margin * (Z95 / math.log1p(precision)) ** 2 * (capture + emission)
    shortest = min(capture, emission)
    interval = max(
        min(shortest / _SAMPLES_PER_DWELL, _INTERVALS[-1]),
        duration / meter.max_samples,
        meter.shortest_interval,
    )
    if interval > last.interval / 2:  # no finer than before, so only a longer trace can help
        duration = max(duration, 2 * last.duration)
    if interval > _INTERVALS[-1] or shortest < _MIN_PER_DWELL * interval:
        return None
    return _record(duration, interval, meter)


def _record(duration: float, interval: float, meter: MeterSettings) -> RecordSettings:
    """Return a trace near this duration and interval, in seconds, that fits into the meter's buffer."""
    possible = (step for step in _INTERVALS if round(step, 6) >= meter.shortest_interval)
    fitting = [step for step in possible if duration / step <= meter.max_samples] or _INTERVALS[-1:]
    step = round(max((step for step in fitting if step <= interval), default=fitting[0]), 6)
    samples = min(max(int(duration / step), 2), meter.max_samples)
    return RecordSettings(duration=round(step * samples, 6), interval=step)
