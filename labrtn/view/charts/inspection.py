"""Gathers all that is shown about one stored trace: its charts, its tables and its warnings.

A result set stores no per-sample arrays, so the trace is read and fitted again. The live page, the report's
examples and `labrtn analyze --plot` use this.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from labrtn.analysis.results import RecoveryResult
from labrtn.core.formatting import counted, interval_text, quantity_text, setting_text
from labrtn.core.records import TraceEntry
from labrtn.errors import DamagedRunError, InputError
from labrtn.pipeline.trace.analyzer import TraceAnalyzer
from labrtn.pipeline.trace.corrected import corrected_fit
from labrtn.pipeline.trace.jobs import Job
from labrtn.reports.monitor import ResultSummary, RunMonitor
from labrtn.reports.tables import TextTable
from labrtn.store.corrections import Correction
from labrtn.store.journal import trace_name
from labrtn.store.layout import STRESS, SWEEP, SWEEPS
from labrtn.store.reader import SampleReader
from labrtn.view.charts.chart import Chart
from labrtn.view.charts.classic import classic_charts
from labrtn.view.charts.trace import Fitted, SignalLabel, Window, samples_chart, sweep_chart, trace_chart

_SWEEP_FIGURES = {
    "vth_max_gm": "threshold {} at the highest gm",
    "vth_constant_current": "{} at constant current",
    "subthreshold_slope": "subthreshold swing {} per decade",
}


@dataclass(frozen=True, eq=False)
class Inspection:
    """One trace or sweep, ready to be shown. Without a fit, it has only its samples and warnings."""

    entry: TraceEntry  # the trace's entry in the journal
    draw_window: Callable[[Window], Chart]  # draws the samples within a range of times
    warnings: Sequence[str] = ()
    contents: str = ""  # such as "2 traps, 4 levels"
    noise: str = ""  # the noise and the detection limit, in words
    trusted: bool | None = None  # None without a fit
    views: Sequence[Chart] = ()  # the time-lag plot, the histogram, the dwell times and the spectrum
    tables: Sequence[TextTable] = ()
    result: Fitted | None = None
    signal: SignalLabel | None = None

    def timeline(self, window: Window = None) -> Chart:
        """Draw the trace against time, either whole or within a `window` of times."""
        return self.draw_window(window)

    @property
    def summary(self) -> str:
        return "; ".join(filter(None, (self.contents, self.noise)))

    @property
    def name(self) -> str:
        return trace_name(self.entry)

    @property
    def conditions(self) -> str:
        """The stress, the bias, the temperature and the number of samples, in words."""
        entry, parts = self.entry, []
        if entry.get("stress_time") is not None and entry.get("stress_vg") is not None:
            parts.append(
                f"after {_setting(entry, 'stress_time', 's')} of stress at "
                f"{_setting(entry, 'stress_vg', 'V')}"
            )
        named = ("vg", "read at Vg", "V"), ("vd", "Vd", "V"), ("supply", "supply", "V")
        parts += [
            f"{word} {_setting(entry, key, unit)}" for key, word, unit in named if entry.get(key) is not None
        ]
        if entry.get("temperature_c") is not None:
            parts.append(f"{entry['temperature_c']:.1f} °C")
        return ", ".join([*parts, counted(entry["n_valid"], "sample")])


def _setting(entry: Mapping[str, Any], key: str, unit: str) -> str:
    return setting_text(entry[key], unit)


def _value_and_interval(value: float, interval: tuple[float, float], unit: str) -> tuple[str, str]:
    return quantity_text(value, unit), interval_text(*interval, unit)


def _noise_text(result: Fitted, unit: str) -> str:
    if not (result.noise > 0 and np.isfinite(result.detection_limit)):
        return ""
    noise, limit = (quantity_text(value, unit) for value in (result.noise, result.detection_limit))
    return f"noise {noise}, detection limit {limit}"


def result_tables(result: Fitted, unit: str) -> Iterator[TextTable]:
    """Yield tables of the result's emissions, its traps, and each of its multi-state defects."""
    if isinstance(result, RecoveryResult) and result.emissions:
        rows = [
            [
                str(k),
                quantity_text(e.time, "s"),
                *_value_and_interval(e.amplitude, e.amplitude_interval, unit),
            ]
            for k, e in enumerate(result.emissions, 1)
        ]
        yield TextTable(["emission", "time", "amplitude", "95% interval"], rows)
    if result.traps:
        rows = [
            [
                str(k),
                *_value_and_interval(trap.amplitude, trap.amplitude_interval, unit),
                *_value_and_interval(trap.tau_capture, trap.tau_capture_interval, "s"),
                *_value_and_interval(trap.tau_emission, trap.tau_emission_interval, "s"),
                f"{trap.switches:,}",
            ]
            for k, trap in enumerate(result.traps, 1)
        ]
        named = [word for name in ("amplitude", "τc", "τe") for word in (name, "95% interval")]
        yield TextTable(["trap", *named, "switches"], rows)
    for k, defect in enumerate(result.multi_state_defects, 1):
        rows = [
            [
                f"state {state}",
                quantity_text(defect.levels[state], unit),
                f"{defect.occupancy[state]:.1%}",
                quantity_text(defect.mean_dwells[state], "s"),
                *(f"{rate:.3g} /s" if rate else "–" for rate in rates),
            ]
            for state, rates in enumerate(defect.rates)
        ]
        targets = [f"rate to {state}" for state in range(len(rows))]
        yield TextTable([f"defect {k}", "level", "occupancy", "mean dwell", *targets], rows)


def inspect_samples(analyzer: TraceAnalyzer, job: Job, *warnings: str) -> Inspection:
    """Return a trace without a fit, which is quick, or a sweep with its threshold voltages."""
    try:
        if job.trace["kind"] in SWEEPS:
            return _sweep(analyzer, job.trace)
        times, signal = analyzer.signal(job)
    except (InputError, DamagedRunError) as error:
        blank = Chart.blank("trace", "Trace", "The samples cannot be shown", wide=True)
        return Inspection(job.trace, lambda _: blank, [str(error)])
    times = times + (job.trace.get("delay") or 0.0)
    label = SignalLabel.of(signal.quantity, signal.unit, signal.values)
    timeline = partial(samples_chart, times, signal.values, label, job.trace["kind"])
    return Inspection(job.trace, timeline, [*job.trace.get("notes", ()), *signal.notes, *warnings])


def inspect_fit(
    analyzer: TraceAnalyzer,
    job: Job,
    corrections: Sequence[Correction] = (),
    stored: ResultSummary | None = None,
) -> Inspection:
    """Fit a trace, apply its corrections, and warn if the outcome differs from the `stored` result."""
    if job.trace["kind"] in (*SWEEPS, STRESS):
        return inspect_samples(analyzer, job)
    try:
        result, line = corrected_fit(analyzer, job, corrections)
    except Exception as error:  # a fit that fails must not break the page or the report
        return inspect_samples(analyzer, job, f"Not analyzed: {error}")
    warnings = list(result.warnings)
    now = line["trusted"], len(line["traps"]), len(line["emissions"])
    if stored and now != (stored.trusted, stored.traps, stored.emissions):
        warnings.append(
            "This fit was made just now, and differs from the stored one. The statistics use the stored fit, "
            "which has "
            f"{counted(stored.traps, 'trap')} and {counted(stored.emissions, 'emission')} and is "
            f"{'trusted' if stored.trusted else 'untrusted'}. Another version of labrtn may have made it."
        )
    signal = SignalLabel.of(line["quantity"], line["unit"], result.values)
    return Inspection(
        entry=job.trace,
        draw_window=partial(trace_chart, result, signal),
        warnings=warnings,
        contents=result._findings(),
        noise=_noise_text(result, signal.unit),
        trusted=line["trusted"],
        views=classic_charts(result, signal),
        tables=list(result_tables(result, signal.unit)),
        result=result,
        signal=signal,
    )


def _sweep(analyzer: TraceAnalyzer, entry: TraceEntry) -> Inspection:
    """Return a sweep with its chart, its threshold voltages and its subthreshold swing."""
    samples = analyzer.samples.read(entry)
    line: Mapping[str, Any] = analyzer.analyze(Job(entry, None))
    figures = [
        words.format(quantity_text(line[name], "V"))
        for name, words in _SWEEP_FIGURES.items()
        if np.isfinite(line.get(name, np.nan))
    ]
    timeline = partial(
        sweep_chart,
        samples.axis,
        samples.signal.astype(np.float64),
        entry.get("unit", "A"),
        swept="gate" if entry["kind"] == SWEEP else "drain",
    )
    return Inspection(entry, timeline, line["warnings"], ", ".join(figures))


class Inspector:
    """Inspects the traces of one run by their links, with the settings of the run's result set."""

    def __init__(self, monitor: RunMonitor) -> None:
        self._monitor, self._reader = monitor, SampleReader(monitor.path, monitor.journal.groups)

    def read(self, link: str) -> Inspection:
        """Return the trace without a fit."""
        return inspect_samples(
            TraceAnalyzer.of(self._reader, self._monitor.results.about), self._monitor.jobs[link]
        )

    def fit(self, link: str) -> Inspection:
        """Return the trace with its fit."""
        monitor, job = self._monitor, self._monitor.jobs[link]
        analyzer = TraceAnalyzer.of(self._reader, monitor.results.about)
        return inspect_fit(analyzer, job, monitor.corrections.of(job.trace), monitor.summaries.get(link))
