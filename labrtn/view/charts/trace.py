"""Charts of one trace: the samples with their fit, and each defect's states."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from labrtn.analysis.descriptors import find_gaps
from labrtn.analysis.inputs import polarity
from labrtn.analysis.results import RecoveryResult, RtnResult
from labrtn.core.arrays import Floats
from labrtn.core.formatting import quantity_text
from labrtn.view.charts.chart import Area, Axis, Chart, Line, Mark, Note, Points, segments, stairs
from labrtn.view.charts.style import ALERT, MEASURED, color, decimate

Fitted = RtnResult | RecoveryResult
Window = tuple[float, float] | None  # the times on show; None for all

_NAMES = {("current", "A"): "Current I", ("vth", "V"): "ΔVth", ("frequency", "Hz"): "Frequency f"}
_LARGEST_SHIFT = 0.3  # V
_TIMES = {"recovery": "Recovery time", "stress": "Stress time"}
_APART = 0.004  # of the plot
_SAMPLE = "#808080"
_MAX_NOTES = 12  # emissions beyond the largest of these get a mark but no text
_NOTE_WIDTH = 0.075  # of the plot


class SignalLabel(NamedTuple):
    name: str
    unit: str

    @classmethod
    def of(cls, quantity: str, unit: str, values: Floats) -> "SignalLabel":
        """A file's signal may be in any unit, and its threshold column may hold the threshold itself."""
        name = _NAMES.get((quantity, unit), "SignalLabel")
        if name == "ΔVth" and np.fmin.reduce(values, initial=np.inf) > _LARGEST_SHIFT:
            name = "Vth"
        return cls(name, unit)

    @property
    def symbol(self) -> str:
        return self.name.rpartition(" ")[2]


class _Timeline:
    """The samples within a window, thinned to the plot's columns."""

    def __init__(self, times: Floats, window: Window, kind: str) -> None:
        # Recovery is shown in log time, if that hides no sample and spans a decade or more.
        log = bool(kind in _TIMES and 0 < 10 * times[0] < times[-1])
        self.axis = Axis.around(_TIMES.get(kind, "Time"), "s", times[[0, -1]], log=log, margin=0.005)
        if window and (window[0] > 0 or not log):
            self.axis = replace(self.axis, limits=window)
        gaps = np.zeros(0, np.intp) if kind in _TIMES else find_gaps(times)
        wide = times[gaps] - times[gaps - 1] > _APART * np.ptp(self.axis.limits)
        self._breaks = times[gaps[wide] - 1]  # no line may cross a gap in the clock
        first, last = np.searchsorted(times, self.axis.limits)
        self._times, self._part = times, slice(max(first - 1, 0), last + 1)

    def thinned(self, values: Floats) -> tuple[Floats, Floats]:
        x, y = decimate(self._times[self._part], values[self._part], columns=1500, log=self.axis.log)
        breaks = self._breaks[(x[0] <= self._breaks) & (self._breaks < x[-1])]
        at = np.searchsorted(x, breaks, "right")
        return np.insert(x, at, breaks), np.insert(y, at, np.nan)

    def measured(self, values: Floats) -> list[Line | Points]:
        """Samples are points too where they are far apart, and where a line cannot show them."""
        x, y = self.thinned(values)
        gaps = np.r_[True, np.isnan(y), True]
        apart = np.diff(self.axis.share(x), append=np.inf) > _APART
        apart[-1] = apart[-2:].all()
        dotted = (gaps[:-2] & gaps[2:]) | apart
        return [Line(x, y, MEASURED, "measured", 0.6), Points(x[dotted], y[dotted], _SAMPLE, size=2.2)]


def samples_chart(
    times: Floats, values: Floats, signal: SignalLabel, kind: str, window: Window = None
) -> Chart:
    """A trace that has no fit."""
    timed = np.isfinite(times)
    if not np.isfinite(values[timed]).any():
        return Chart.blank("trace", "Trace", "No usable samples", wide=True)
    timeline = _Timeline(times[timed], window, kind)
    marks = timeline.measured(values[timed])
    y = Axis.around(*signal, marks[0].y)
    return Chart("trace", "Trace", timeline.axis, y, marks, "The samples, with no fit.", wide=True)


def trace_chart(result: Fitted, signal: SignalLabel, window: Window = None) -> Chart:
    """The samples, the fit and the emissions, over a lane for each trap and multi-state defect."""
    missing = np.isnan(result.values)
    if missing.all():
        return Chart.blank("trace", "Trace", "No usable samples", wide=True)
    timeline = _Timeline(result.times, window, "recovery" if isinstance(result, RecoveryResult) else "rtn")

    def model(values: Floats, *, smooth: bool = False) -> tuple[Floats, Floats]:
        """Draw stairs only for values that are flat between their steps."""
        smooth = bool(smooth or 2 * np.count_nonzero(np.diff(values)) > len(values))
        return timeline.thinned(values) if smooth else stairs(*timeline.thinned(values))

    filtered = result.meter.time_constant > 0 or len(result.meter.taps) > 1
    fit = Line(*model(np.where(missing, np.nan, result.fitted), smooth=filtered), label="fit", width=0.6)
    measured = timeline.measured(result.values)
    y = Axis.around(*signal, measured[0].y, fit.y)
    marks: list[Mark] = [measured[0], fit]
    caption = "The samples and their fit."
    if isinstance(result, RecoveryResult):
        marks.append(Line(*model(result.clean), ALERT, "without RTN", 1.3))
        if result.emissions:
            y = replace(y, limits=(y.limits[0], float(y.at(1.22))))  # room for the notes
            marks = [*_emissions(result, signal, timeline.axis, y), *marks]
            caption = "The samples, their fit, and each emission with its size."
    marks.append(measured[1])
    under = None
    if result.traps or result.multi_state_defects:
        under = _lanes(result, signal, timeline, missing)
    if result.traps:
        caption += " Below, a lane for each RTN trap, filled while it is occupied."
    if result.multi_state_defects:
        caption += " The lane of a multi-state defect shows its state, from state 0 at the bottom."
    return Chart("trace", "Trace", timeline.axis, y, marks, caption, wide=True, under=under)


def _emissions(result: RecoveryResult, signal: SignalLabel, x: Axis, y: Axis) -> list[Mark]:
    """A line at each emission, and its size above if there is room; the largest choose first."""
    shown = [emission for emission in result.emissions if x.limits[0] <= emission.time <= x.limits[1]]
    times = np.array([emission.time for emission in shown])
    notes, rows = [], [[np.inf] for _ in range(3)]
    for index in np.argsort([-emission.amplitude for emission in shown])[:_MAX_NOTES]:
        place = float(np.clip(x.share(times[index]), _NOTE_WIDTH / 2, 1 - _NOTE_WIDTH / 2))
        for row, taken in enumerate(rows):
            if np.abs(np.subtract(taken, place)).min() > _NOTE_WIDTH:
                taken.append(place)
                text = quantity_text(shown[index].amplitude, signal.unit)
                notes.append(Note(float(x.at(place)), float(y.at(0.88 + 0.06 * row)), text))
                break
    return [Line(*segments(times, y.limits[0], times, y.at(0.82)), ALERT, "emission", 0.4, True), *notes]


def _lanes(result: Fitted, signal: SignalLabel, timeline: _Timeline, missing: NDArray[np.bool_]) -> Chart:
    lanes = {
        f"{k}: {quantity_text(trap.amplitude, signal.unit)}": trap.occupied.astype(np.float64)
        for k, trap in enumerate(result.traps, 1)
    }
    for k, defect in enumerate(result.multi_state_defects, 1):
        lanes[f"defect {k}"] = defect.state / (len(defect.levels) - 1)
    marks: list[Mark] = []
    for lane, heights in enumerate(lanes.values()):
        x, state = stairs(*timeline.thinned(np.where(missing, np.nan, heights)))
        empty = lane + 0.35
        outline = np.r_[x[0], x, x[-1]], empty - 0.7 * np.r_[0, np.nan_to_num(state), 0]
        marks += [
            Area(*outline, color(lane), opacity=0.3),
            Line(x, empty - 0.7 * state, color(lane), width=0.6),
        ]
    y = Axis("", limits=(len(lanes) - 0.5, -0.5), names=tuple(lanes))
    return Chart("traps", "Traps", timeline.axis, y, marks, wide=True)


def separated_chart(result: RtnResult, signal: SignalLabel) -> Chart:
    """Each trap by itself, at its own amplitude, over the samples less the other traps (Awano et al.)."""
    timeline, marks, floor = _Timeline(result.times, None, "rtn"), list[Mark](), 0.0
    residual = polarity(result.values, result.quantity) * (result.values - result.fitted)
    for k, trap in reversed(list(enumerate(result.traps))):
        own = floor + trap.amplitude * trap.occupied
        marks.insert(0, Line(*timeline.thinned(own + residual), MEASURED, "less the others" * (k == 0), 0.4))
        marks.append(Line(*stairs(*timeline.thinned(own)), color(k), f"trap {k + 1}", 0.8))
        floor += trap.amplitude + max(8 * result.noise, result.traps[0].amplitude / 4)
    y = Axis.around("Step, offset", signal.unit, *(mark.y for mark in marks if isinstance(mark, Line)))
    caption = "Each trap by itself, over the samples less the other traps. The traps are offset for clarity."
    return Chart("separated-traps", "Separated traps", timeline.axis, y, marks, caption, wide=True)


def sweep_chart(
    volts: Floats, current: Floats, unit: str, window: Window = None, *, swept: str = "gate"
) -> Chart:
    size, title = np.where(np.abs(current) > 0, np.abs(current), np.nan), f"Id-V{swept[0]} sweep"
    if not np.isfinite(size + volts).any():
        return Chart.blank("trace", title, "No usable samples", wide=True)
    x = Axis.around(f"{swept.capitalize()} voltage V{swept[0]}", "V", volts)
    y = Axis.around("Drain current |Id|", unit, size, log=swept == "gate")
    marks: list[Mark] = [Line(volts, size, color(0)), Points(volts, size, color(0), "measured", size=3)]
    return Chart(
        "trace",
        title,
        replace(x, limits=window or x.limits),
        y,
        marks,
        "The size of the drain current.",
        wide=True,
    )
