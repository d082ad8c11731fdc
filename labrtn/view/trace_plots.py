"""Figures of one analysed trace. Each `draw_*` fills one set of axes, so a report can arrange its own."""

from textwrap import fill

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from labrtn.analysis.results import Floats, RecoveryResult, RtnResult, TraceResult
from labrtn.view.style import (
    ALERT,
    DENSITY_MAP,
    FONT_SIZE,
    MEASURED,
    MODEL,
    color,
    decimate,
    label,
    new_figure,
    quantity_text,
    tidy,
)

NAMES = {"current": "Current", "vth": "Threshold shift", "frequency": "Frequency"}
MAX_LABELS = 12  # emissions beyond the largest of these get a mark but no text
MAX_WARNINGS = 4


def plot_result(result: TraceResult, figure: Figure | None = None) -> Figure:
    """The trace with its fit, each trap's states, and for RTN the three classic views."""
    if not isinstance(result, RtnResult | RecoveryResult):
        raise TypeError(f"A {type(result).__name__} has no times to be plotted against.")
    notes = [fill(text, 165) for text in result.warnings[:MAX_WARNINGS]]
    if len(result.warnings) > MAX_WARNINGS:
        notes.append(f"... and {len(result.warnings) - MAX_WARNINGS} more in .warnings")
    varies = np.fmax.reduce(result.values, initial=-np.inf) > np.fmin.reduce(result.values, initial=np.inf)

    rows = {("trace",) * 3: 2.8}
    if result.traps:
        rows[("traps",) * 3] = 0.2 + 0.3 * len(result.traps)
    if isinstance(result, RtnResult) and varies:
        rows["lag", "spectrum", "dwells" if result.traps else "spectrum"] = 2.6
    if figure is None:
        figure = new_figure(11, sum(rows.values()) + 0.6 * len(rows) + 0.2 * len(notes))
    else:
        figure.set_layout_engine("constrained")
    panels = figure.subplot_mosaic([list(row) for row in rows], height_ratios=list(rows.values()))

    draw_trace(panels["trace"], result)
    if result.traps:
        panels["traps"].sharex(panels["trace"])
        draw_states(panels["traps"], result)
        panels["trace"].tick_params(labelbottom=False)
        panels["trace"].set_xlabel("")
    if isinstance(result, RtnResult):
        for name, draw in ("lag", draw_time_lag), ("spectrum", draw_spectrum), ("dwells", draw_dwells):
            if name in panels:
                draw(panels[name], result)
    figure.suptitle(result.headline, x=0.01, ha="left", fontsize=FONT_SIZE + 2)
    if notes:
        figure.supxlabel("\n".join(notes), x=0.01, ha="left", fontsize=FONT_SIZE - 1, color=ALERT)
    return figure


def draw_trace(axes: Axes, result: RtnResult | RecoveryResult) -> None:
    tidy(axes)
    if np.isnan(result.values).all():
        axes.text(0.5, 0.5, "No usable samples", ha="center", transform=axes.transAxes)
        axes.set(xticks=[], yticks=[])
        return
    _time_axis(axes, result)
    shown = np.where(np.isnan(result.values), np.nan, result.fitted)
    few = "." if len(shown) < 500 else ""
    axes.plot(*_thinned(result, result.values), color=MEASURED, lw=0.6, marker=few, label="measured")
    gradual = isinstance(result, RecoveryResult) and result.gradual
    steps = "default" if gradual else "steps-post"
    axes.plot(*_thinned(result, shown), color=MODEL, lw=0.7, drawstyle=steps, label="fit")
    if isinstance(result, RecoveryResult):
        axes.plot(*_thinned(result, result.clean), color=ALERT, lw=1.6, drawstyle=steps, label="without RTN")
        _mark_emissions(axes, result)
    label(axes.yaxis, NAMES[result.quantity], result.unit)
    axes.legend(loc="lower right", bbox_to_anchor=(1, 0.98), ncols=4, frameon=False, fontsize=FONT_SIZE - 1)


def draw_states(axes: Axes, result: RtnResult | RecoveryResult) -> None:
    """One lane for each trap, filled while it is occupied."""
    tidy(axes)
    _time_axis(axes, result)
    for k, trap in enumerate(result.traps):
        times, state = _thinned(result, np.where(np.isnan(result.values), np.nan, trap.occupied))
        axes.plot(times, 0.7 * state - k, color=color(k), lw=0.6, drawstyle="steps-post")
        axes.fill_between(times, -k, 0.7 * state - k, color=color(k), alpha=0.3, lw=0, step="post")
    names = [f"{k}: {quantity_text(trap.amplitude, result.unit)}" for k, trap in enumerate(result.traps, 1)]
    axes.set_yticks(0.35 - np.arange(len(names)), names)
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)


def draw_time_lag(axes: Axes, result: TraceResult) -> None:
    tidy(axes, "Weighted time-lag plot (log density)")
    lag = result.weighted_time_lag()
    if len(lag.axis):
        low, high, faintest = lag.axis[0], lag.axis[-1], 1e-5
        picture, scale = np.maximum(lag.density.T, faintest), LogNorm(faintest, 1)
        axes.imshow(picture, DENSITY_MAP, scale, origin="lower", extent=(low, high, low, high), aspect="auto")
    label(axes.xaxis, "One sample", result.unit, ticks=3)
    label(axes.yaxis, "The next", result.unit, ticks=3)


def draw_spectrum(axes: Axes, result: RtnResult) -> None:
    tidy(axes, "Spectrum")
    spectrum = result.spectrum()
    if not np.any(spectrum.measured > 0):
        return
    axes.loglog(spectrum.frequency, spectrum.measured, color=MEASURED, label="measured")
    for k, lorentzian in enumerate(spectrum.lorentzians):
        axes.plot(spectrum.frequency, lorentzian, color=color(k), lw=1)
    name = "traps + white noise" if result.traps else "white noise"
    axes.plot(spectrum.frequency, spectrum.model, "--", color=MODEL, lw=1, label=name)
    shown = np.r_[spectrum.measured, spectrum.model]
    axes.set_ylim(shown[shown > 0].min() / 5, 2 * shown.max())
    label(axes.xaxis, "Frequency", "Hz", ticks=4)
    axes.set_ylabel(f"Power density ({result.unit}²/Hz)", fontsize=FONT_SIZE)
    axes.legend(loc="lower left", frameon=False, fontsize=FONT_SIZE - 1)


def draw_dwells(axes: Axes, result: RtnResult) -> None:
    """Points are the counted stays, and lines what the time constants predict."""
    tidy(axes, "Dwell times")
    axes.set_xscale("log")
    for k, pair in enumerate(result.dwell_histograms()):
        for dwells, line, face in zip(pair, ("--", "-"), ("white", color(k)), strict=True):
            middles = np.sqrt(dwells.edges[1:] * dwells.edges[:-1])
            counted = dwells.counts > 0
            axes.plot(middles, dwells.expected, line, color=color(k), lw=1)
            axes.plot(middles[counted], dwells.counts[counted], "o", color=color(k), mfc=face, ms=3.5)
    keys = [
        Line2D([], [], color=MODEL, ls=line, lw=1, marker="o", mfc=face, ms=3.5, label=name)
        for name, line, face in (("empty", "--", "white"), ("occupied", "-", MODEL))
    ]
    axes.legend(handles=keys, frameon=False, fontsize=FONT_SIZE - 1)
    axes.set_ylim(bottom=0)
    label(axes.xaxis, "Stay", "s", ticks=4)
    axes.set_ylabel("Count", fontsize=FONT_SIZE)


def _mark_emissions(axes: Axes, result: RecoveryResult) -> None:
    """A line at each emission, with its size beside the largest."""
    along_top = axes.get_xaxis_transform()
    axes.margins(y=0.2 if result.emissions else 0.05)
    largest = sorted(result.emissions, key=lambda emission: -emission.amplitude)[:MAX_LABELS]
    for number, emission in enumerate(result.emissions):
        axes.axvline(emission.time, color=ALERT, lw=0.5, ls=":", zorder=0)
        if emission in largest:
            text, height = quantity_text(emission.amplitude, result.unit) + " ", 0.99 - 0.045 * (number % 3)
            axes.text(
                emission.time, height, text, transform=along_top, ha="right", va="top", size=FONT_SIZE - 2
            )


def _is_logarithmic(result: RtnResult | RecoveryResult) -> bool:
    """Recovery is shown in log time, if that hides no sample and spans a decade or more."""
    return isinstance(result, RecoveryResult) and 0 < 10 * result.times[0] < result.times[-1]


def _time_axis(axes: Axes, result: RtnResult | RecoveryResult) -> None:
    axes.set_xscale("log" if _is_logarithmic(result) else "linear")
    axes.margins(x=0.005)
    label(axes.xaxis, "Time after stress" if isinstance(result, RecoveryResult) else "Time", "s", ticks=8)


def _thinned(result: RtnResult | RecoveryResult, values: Floats) -> tuple[Floats, Floats]:
    return decimate(result.times, values, log=_is_logarithmic(result))
