"""Charts of one trace against time: the samples, their fit, and the state of each defect. Also of one sweep.

A long trace is thinned to about two points for each column of pixels. The live page asks for a narrower
window of time when the user zooms in, and so gets more detail.
"""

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
from labrtn.view.charts.style import ALERT, MEASURED, color

Fitted = RtnResult | RecoveryResult
Window = tuple[float, float] | None  # the range of times that is shown, in seconds; None for all

_NAMES = {("current", "A"): "Current I", ("vth", "V"): "ΔVth", ("frequency", "Hz"): "Frequency f"}
_MAX_SHIFT = 0.3  # V; a column whose values are all larger holds the threshold itself
_TIMES = {"recovery": "Recovery time", "stress": "Stress time"}
_MIN_VISIBLE_GAP = 0.004  # as a share of the plot's width
_SAMPLE_COLOR = "#808080"
_MAX_NOTES = 12  # only this many of the largest emissions are labelled with their size
_NOTE_WIDTH = 0.075  # as a share of the plot's width
_NOTE_ROWS = 3


class SignalLabel(NamedTuple):
    """The name and the unit of a trace's signal, for its axis."""

    name: str
    unit: str

    @classmethod
    def of(cls, quantity: str, unit: str, values: Floats) -> "SignalLabel":
        """Choose the name from the quantity and its unit. An imported signal may have any unit."""
        name = _NAMES.get((quantity, unit), "Signal")
        if name == "ΔVth" and np.fmin.reduce(values, initial=np.inf) > _MAX_SHIFT:
            name = "Vth"
        return cls(name, unit)

    @property
    def symbol(self) -> str:
        """The last word of the name, such as "I" of "Current I"."""
        return self.name.rpartition(" ")[2]


def decimate(x: Floats, y: Floats, *, columns: int = 2000, log: bool = False) -> tuple[Floats, Floats]:
    """Keep only the lowest and the highest y in each column of the plot, so that no spike is lost.

    `x` must increase, and with `log` it must be positive. A column that holds only NaN stays NaN, and shows
    as a gap.
    """
    if len(x) <= 2 * columns:
        return x, y
    borders = (np.geomspace if log else np.linspace)(x[0], x[-1], columns, endpoint=False)
    starts = np.unique(np.searchsorted(x, borders))
    ends = np.r_[starts[1:], len(x)] - 1
    low, high = np.fmin.reduceat(y, starts), np.fmax.reduceat(y, starts)
    falling = y[starts] > y[ends]
    first, second = np.where(falling, high, low), np.where(falling, low, high)
    return np.column_stack([x[starts], x[ends]]).ravel(), np.column_stack([first, second]).ravel()


class _Timeline:
    """The time axis of a trace within a window, which thins any series of samples for drawing on it."""

    def __init__(self, times: Floats, window: Window, kind: str) -> None:
        # Recovery is shown in log time, if that hides no sample and spans a decade or more.
        log = bool(kind in _TIMES and 0 < 10 * times[0] < times[-1])
        self.axis = Axis.around(_TIMES.get(kind, "Time"), "s", times[[0, -1]], log=log, margin=0.005)
        if window and (window[0] > 0 or not log):
            self.axis = replace(self.axis, limits=window)
        gaps = np.zeros(0, np.intp) if kind in _TIMES else find_gaps(times)
        wide = times[gaps] - times[gaps - 1] > _MIN_VISIBLE_GAP * np.ptp(self.axis.limits)
        self._breaks = times[gaps[wide] - 1]  # no line may cross a gap in the time stamps
        first, last = np.searchsorted(times, self.axis.limits)
        self._times, self._part = times, slice(max(first - 1, 0), last + 1)

    def thinned(self, values: Floats) -> tuple[Floats, Floats]:
        """Return the times and values to draw, with a NaN at each gap in the time stamps."""
        x, y = decimate(self._times[self._part], values[self._part], columns=1500, log=self.axis.log)
        breaks = self._breaks[(x[0] <= self._breaks) & (self._breaks < x[-1])]
        at = np.searchsorted(x, breaks, "right")
        return np.insert(x, at, breaks), np.insert(y, at, np.nan)

    def measured(self, values: Floats) -> list[Line | Points]:
        """Return a line through the samples, and dots for samples that are far apart or between two gaps."""
        x, y = self.thinned(values)
        gaps = np.r_[True, np.isnan(y), True]
        apart = np.diff(self.axis.share(x), append=np.inf) > _MIN_VISIBLE_GAP
        apart[-1] = apart[-2:].all()
        dotted = (gaps[:-2] & gaps[2:]) | apart
        return [Line(x, y, MEASURED, "measured", 0.6), Points(x[dotted], y[dotted], _SAMPLE_COLOR, size=2.2)]


def samples_chart(
    times: Floats, values: Floats, signal: SignalLabel, kind: str, window: Window = None
) -> Chart:
    """Draw the samples of a trace without a fit."""
    timed = np.isfinite(times)
    if not np.isfinite(values[timed]).any():
        return Chart.blank("trace", "Trace", "No usable samples", wide=True)
    timeline = _Timeline(times[timed], window, kind)
    marks = timeline.measured(values[timed])
    y = Axis.around(*signal, marks[0].y)
    return Chart("trace", "Trace", timeline.axis, y, marks, "The measured samples, without a fit.", wide=True)


def trace_chart(result: Fitted, signal: SignalLabel, window: Window = None) -> Chart:
    """Draw the samples, the fit and the emissions, above a panel with a lane (a row) for each defect."""
    missing = np.isnan(result.values)
    if missing.all():
        return Chart.blank("trace", "Trace", "No usable samples", wide=True)
    timeline = _Timeline(result.times, window, "recovery" if isinstance(result, RecoveryResult) else "rtn")

    def model(values: Floats, *, smooth: bool = False) -> tuple[Floats, Floats]:
        """Return the corners of a fitted curve: a staircase if it is flat between its steps."""
        smooth = bool(smooth or 2 * np.count_nonzero(np.diff(values)) > len(values))
        return timeline.thinned(values) if smooth else stairs(*timeline.thinned(values))

    filtered = result.meter.time_constant > 0 or len(result.meter.taps) > 1
    fit = Line(*model(np.where(missing, np.nan, result.fitted), smooth=filtered), label="fit", width=0.6)
    samples, dots = timeline.measured(result.values)
    y = Axis.around(*signal, samples.y, fit.y)
    marks: list[Mark] = [samples, fit]
    caption = "The measured samples and their fit."
    if isinstance(result, RecoveryResult):
        marks.append(Line(*model(result.clean), ALERT, "without RTN", 1.3))
        if result.emissions:
            y = replace(y, limits=(y.limits[0], float(y.at(1.22))))  # room for the notes
            marks = [*_emissions(result, signal, timeline.axis, y), *marks]
            caption = "The measured samples and their fit. Dashed lines mark the emissions, with their sizes."
    marks.append(dots)
    lanes = None
    if result.traps or result.multi_state_defects:
        lanes = _lanes(result, signal, timeline, missing)
    if result.traps:
        caption += " Each row below shows one RTN trap, and is filled while the trap is occupied."
    if result.multi_state_defects:
        caption += " The row of a multi-state defect shows its state, with state 0 at the bottom."
    return Chart("trace", "Trace", timeline.axis, y, marks, caption, wide=True, lower_panel=lanes)


def _emissions(result: RecoveryResult, signal: SignalLabel, x: Axis, y: Axis) -> list[Mark]:
    """Return a vertical line at each emission, and labels with the sizes that fit, largest first."""
    visible = [emission for emission in result.emissions if x.limits[0] <= emission.time <= x.limits[1]]
    times = np.array([emission.time for emission in visible])
    notes = []
    rows = [[np.inf] for _ in range(_NOTE_ROWS)]  # the positions that are taken in each row of labels
    for index in np.argsort([-emission.amplitude for emission in visible])[:_MAX_NOTES]:
        place = float(np.clip(x.share(times[index]), _NOTE_WIDTH / 2, 1 - _NOTE_WIDTH / 2))
        for row, taken in enumerate(rows):
            if np.abs(np.subtract(taken, place)).min() > _NOTE_WIDTH:
                taken.append(place)
                text = quantity_text(visible[index].amplitude, signal.unit)
                notes.append(Note(float(x.at(place)), float(y.at(0.88 + 0.06 * row)), text))
                break
    return [
        Line(*segments(times, y.limits[0], times, y.at(0.82)), ALERT, "emission", 0.4, dashed=True),
        *notes,
    ]


def _lanes(result: Fitted, signal: SignalLabel, timeline: _Timeline, missing: NDArray[np.bool_]) -> Chart:
    """Draw a lane for each trap and each multi-state defect, which shows its state against time."""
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
    """Draw each trap alone, over the samples with the other traps subtracted (as Awano et al. do)."""
    timeline = _Timeline(result.times, window=None, kind="rtn")
    marks: list[Mark] = []
    offset = 0.0
    residual = polarity(result.values, result.quantity) * (result.values - result.fitted)
    for k, trap in reversed(list(enumerate(result.traps))):
        trap_signal = offset + trap.amplitude * trap.occupied
        label = "other traps subtracted" if k == 0 else ""
        marks.insert(0, Line(*timeline.thinned(trap_signal + residual), MEASURED, label, width=0.4))
        marks.append(Line(*stairs(*timeline.thinned(trap_signal)), color(k), f"trap {k + 1}", 0.8))
        offset += trap.amplitude + max(8 * result.noise, result.traps[0].amplitude / 4)
    y = Axis.around("Signal of each trap", signal.unit, *(mark.y for mark in marks if isinstance(mark, Line)))
    caption = "Each trap alone, over the samples with the other traps subtracted. The curves are offset."
    return Chart("separated-traps", "Separated traps", timeline.axis, y, marks, caption, wide=True)


def sweep_chart(
    volts: Floats, current: Floats, unit: str, window: Window = None, *, swept: str = "gate"
) -> Chart:
    """Draw the drain current of a sweep against the voltage of the terminal that was `swept`."""
    magnitude = np.where(np.abs(current) > 0, np.abs(current), np.nan)
    title = f"Id-V{swept[0]} sweep"
    if not np.isfinite(magnitude + volts).any():
        return Chart.blank("trace", title, "No usable samples", wide=True)
    x = Axis.around(f"{swept.capitalize()} voltage V{swept[0]}", "V", volts)
    y = Axis.around("Drain current |Id|", unit, magnitude, log=swept == "gate")
    marks: list[Mark] = [
        Line(volts, magnitude, color(0)),
        Points(volts, magnitude, color(0), "measured", size=3),
    ]
    return Chart(
        "trace",
        title,
        replace(x, limits=window or x.limits),
        y,
        marks,
        "The magnitude of the drain current.",
        wide=True,
    )
