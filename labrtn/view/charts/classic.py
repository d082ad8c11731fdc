"""The four standard charts of one RTN trace: time-lag plot, histogram, dwell times and power spectrum.

Each takes the result of the trace's analysis, and compares the samples with the fit. If a chart cannot be
made, a blank one says why.
"""

from dataclasses import replace

import numpy as np
from scipy.special import gammaincinv

from labrtn.analysis.results import RecoveryResult, RtnResult, TraceResult
from labrtn.core.arrays import Floats
from labrtn.view.charts.chart import (
    SYMBOLS,
    Area,
    Axis,
    Chart,
    Line,
    Mark,
    Picture,
    Points,
    band,
    bars,
    y_error_bars,
)
from labrtn.view.charts.style import MEASURED, MODEL, color, shade_bytes
from labrtn.view.charts.trace import Fitted, SignalLabel

_MIN_DENSITY = 1e-5  # the low end of the time-lag plot's colour scale
_MAX_UNEVENNESS = 0.02  # the relative difference between the mean and the median time step
_MEASURED_LINE = "#707070"


def classic_charts(result: Fitted, signal: SignalLabel) -> list[Chart]:
    """Return all four charts. For a recovery, the last two show the trace with its recovery subtracted."""
    charts = [time_lag_chart(result, signal), histogram_chart(result, signal)]
    if isinstance(result, RtnResult):
        return [*charts, dwell_chart(result), spectrum_chart(result, signal)]
    if (steady := _without_recovery(result)) is None:
        why = "This view needs evenly spaced samples"
        return [*charts, Chart.blank("dwells", "Dwell times", why), Chart.blank("spectrum", "Spectrum", why)]
    spectrum = spectrum_chart(steady, signal)
    return [*charts, dwell_chart(steady), replace(spectrum, title="Spectrum without recovery or drift")]


def _without_recovery(result: RecoveryResult) -> RtnResult | None:
    """Return the RTN that is left after subtracting the recovery, or None if the sampling is uneven."""
    steps = np.diff(result.times)
    if not len(steps) or abs(steps.mean() / np.median(steps) - 1) > _MAX_UNEVENNESS:
        return None
    common = {name: getattr(result, name) for name in TraceResult.__dataclass_fields__}
    common |= {"values": result.values - result.clean, "fitted": result.fitted - result.clean}
    common |= {"levels": np.empty(0), "level_index": np.empty(0, np.intp), "rates": np.empty((0, 0))}
    return RtnResult(**common, dt=float(steps.mean()), independent=True)


def varies(result: TraceResult) -> bool:
    """Return whether the trace has at least two different values."""
    values = result.values
    return bool(np.fmax.reduce(values, initial=-np.inf) > np.fmin.reduce(values, initial=np.inf))


def time_lag_chart(result: TraceResult, signal: SignalLabel) -> Chart:
    """Draw the density of each sample against the next one."""
    name, title = "lag", "Weighted time-lag plot"
    lag = result.weighted_time_lag() if varies(result) else None
    if lag is None or not len(lag.axis):
        return Chart.blank(name, title, "The samples do not vary")
    x = Axis(f"{signal.symbol}(t)", signal.unit, (float(lag.axis[0]), float(lag.axis[-1])))
    scale = Axis("Density", limits=(_MIN_DENSITY, 1.0), log=True)
    density = lag.density.T[::-1]
    picture = Picture(
        shade_bytes(scale.share(density.clip(_MIN_DENSITY))), density * (density > _MIN_DENSITY)
    )
    caption = "Each sample against the next one. Levels lie on the diagonal, and transitions lie off it."
    return Chart(
        name, title, x, Axis(f"{signal.symbol}(t + Δt)", signal.unit, x.limits), [picture], caption, scale
    )


def histogram_chart(result: TraceResult, signal: SignalLabel) -> Chart:
    """Draw the histogram of the samples, and the density of the fitted values plus Gaussian noise."""
    name, title = "histogram", "Histogram"
    if not varies(result):
        return Chart.blank(name, title, "The samples do not vary")
    valid = ~np.isnan(result.values)
    counts, edges = np.histogram(result.values[valid], _bin_edges(result.values[valid]))
    marks: list[Mark] = [Area(*bars(edges, counts), MEASURED, "measured")]
    caption = "How often each value was measured."
    fitted = result.fitted[valid & ~np.isnan(result.fitted)]
    if result.noise > 0 and len(fitted):
        weights, borders = np.histogram(fitted, 1000)
        levels = (borders[1:] + borders[:-1])[weights > 0] / 2 if np.ptp(fitted) else fitted[:1]
        along, width = np.linspace(edges[0], edges[-1], 400), edges[1] - edges[0]
        gaussians = np.exp(-0.5 * ((along[:, None] - levels) / result.noise) ** 2)
        expected = gaussians @ weights[weights > 0] * width / (result.noise * np.sqrt(2 * np.pi))
        marks.append(Line(along, expected, label="fitted levels + noise", width=0.8))
        caption = "How often each value was measured, and what the fit predicts."
    x = Axis.around(*signal, edges, margin=0.02)
    top = max(mark.y.max() for mark in marks if isinstance(mark, Area | Line))
    return Chart(name, title, x, Axis("Count", limits=(0, 1.08 * top), whole=True), marks, caption)


def _bin_edges(values: Floats) -> Floats:
    """Return bins that are a whole number of the meter's steps wide. Others would give a comb pattern."""
    distinct = np.unique(values)
    max_bins = int(np.clip(1.5 * np.sqrt(len(values)), 10, 120))
    span, step = distinct[-1] - distinct[0], float(np.median(np.diff(distinct)))
    width = step * np.ceil(span / max_bins / step)
    return np.asarray(distinct[0] - step / 2 + width * np.arange(int((span + step / 2) / width) + 2))


def _has_time_constants(result: RtnResult) -> bool:
    return all(0 < trap.tau_capture * trap.tau_emission < np.inf for trap in result.traps)


def dwell_chart(result: RtnResult) -> Chart:
    """Draw the histograms of each trap's empty and occupied times, with the fitted exponentials."""
    name, title = "dwells", "Dwell times"
    if not result.traps or not _has_time_constants(result) or max(trap.switches for trap in result.traps) < 2:
        return Chart.blank(name, title, "No trap switches back and forth")
    marks: list[Mark] = []
    lines = []
    for k, pair in enumerate(result.dwell_histograms()):
        for dwells, empty in zip(pair, (True, False), strict=True):
            middles, filled_bins = np.sqrt(dwells.edges[1:] * dwells.edges[:-1]), dwells.counts > 0
            state = "empty" if empty else "occupied"
            label = f"trap {k + 1} {state}" if len(result.traps) > 1 else state
            counts, symbol = dwells.counts[filled_bins], SYMBOLS[k % len(SYMBOLS)]
            points = Points(middles[filled_bins], counts, color(k), label, 3.5, symbol, hollow=empty)
            lines.append(Line(middles, dwells.expected, color(k), width=0.8, dashed=empty))
            marks += [y_error_bars(points, *poisson_interval(counts)), points]
    x = Axis.around("Dwell time", "s", *(line.x for line in lines), log=True)
    y = Axis("Count", limits=(0, 1.1 * max(line.y.max(initial=1) for line in lines)), whole=True)
    caption = "Each trap's dwell times, with 95% intervals. Lines are what its time constants predict."
    return Chart(name, title, x, y, [*lines, *marks], caption)


def poisson_interval(counts: Floats) -> tuple[Floats, Floats]:
    """Return Garwood's exact 95% interval for the mean behind each count."""
    return np.nan_to_num(gammaincinv(counts, 0.025)), gammaincinv(counts + 1, 0.975)


def spectrum_chart(result: RtnResult, signal: SignalLabel) -> Chart:
    """Draw the measured power spectral density, each defect's Lorentzian, and the whole fit."""
    name, title = "spectrum", "Spectrum"
    spectrum = result.spectrum() if varies(result) and _has_time_constants(result) else None
    if spectrum is None or not np.any(spectrum.measured > 0):
        return Chart.blank(name, title, "There are too few samples for a spectrum")
    frequency = spectrum.frequency
    model_label = "defects + noise" if result.defects else "white noise"
    multi_state = spectrum.defects[[len(defect.levels) > 2 for defect in result.defects]]
    components = {f"trap {k}": each for k, each in enumerate(spectrum.lorentzians, 1)}
    components |= {f"defect {k}": each for k, each in enumerate(multi_state, 1)}
    # With a Hann window, a band of n frequencies holds about n / 2 independent values, each chi-squared.
    shapes = np.maximum(np.gradient(frequency) / frequency[0] / 2, 1) if len(frequency) > 1 else np.ones(1)
    low, high = spectrum.measured * shapes / gammaincinv(shapes, [[0.975], [0.025]])
    marks: list[Mark] = [
        band(frequency, low, high, MEASURED, 0.3),
        Line(frequency, spectrum.measured, _MEASURED_LINE, "measured", 1.0),
        *(Line(frequency, density, color(k), label) for k, (label, density) in enumerate(components.items())),
        Line(frequency, spectrum.model, MODEL, model_label, dashed=True),
    ]
    x = Axis.around("Frequency", "Hz", frequency, log=True, margin=0.02)
    y = Axis.around(
        "Power spectral density",
        f"{signal.unit}²/Hz" if signal.unit else "1/Hz",
        low,
        high,
        spectrum.model,
        log=True,
        margin=0.03,
    )
    return Chart(
        name,
        title,
        x,
        y,
        marks,
        "The measured spectrum with its 95% band. The fitted spectrum includes the meter's filtering.",
    )
