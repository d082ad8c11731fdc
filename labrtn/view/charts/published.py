"""Charts that follow the figures in the papers behind labrtn's published methods.

`result.plot()` adds them for the methods "mle", "mcmc" and "gmm", and `labrtn spice --plot` draws the ring's
sensitivity. docs/reference/gallery.md lists them.
"""

from typing import TYPE_CHECKING

import numpy as np

from labrtn.analysis.descriptors import weighted_time_lag
from labrtn.analysis.results import Criteria, Posterior, RtnResult, TraceResult
from labrtn.core.formatting import FRACTION, quantity_text
from labrtn.view.charts.chart import SYMBOLS, Area, Axis, Chart, Line, Mark, Points, bars, y_error_bars
from labrtn.view.charts.classic import varies
from labrtn.view.charts.style import MEASURED, MODEL, color
from labrtn.view.charts.trace import SignalLabel

if TYPE_CHECKING:
    from labrtn.circuit.results import Sensitivities

_PARAMETERS = {"amplitude": "Amplitude", "tau_capture": "Capture time τc", "tau_emission": "Emission time τe"}
_BIN_COUNTS = 60, 200  # those of Saraza-Canflanca et al., Figure 3
_MIN_PEAK = 1e-4  # relative to the highest peak of the diagonal


def method_charts(result: TraceResult, signal: SignalLabel) -> list[Chart]:
    """Return the charts that belong to the method that made this result. The default method has none."""
    if isinstance(result, RtnResult) and result.posterior and result.traps:
        return [_posterior(result.posterior, name, signal) for name in _PARAMETERS]
    if isinstance(result, RtnResult) and result.criteria:
        return [_criteria(result.criteria, len(result.levels))]
    if result.method == "mle" and varies(result):
        return [_diagonal(result, signal, bins) for bins in _BIN_COUNTS]
    return []


def _posterior(posterior: Posterior, name: str, signal: SignalLabel) -> Chart:
    """Draw one parameter's posterior for each trap, relative to its median so that all share one axis."""
    draws = getattr(posterior, name).reshape(-1, posterior.amplitude.shape[-1]).T
    marks: list[Mark] = []
    unit = signal.unit if name == "amplitude" else "s"
    deviations = []
    for k, trap_draws in enumerate(draws):
        relative = trap_draws / np.median(trap_draws) - 1
        deviations.append(relative)
        counts, edges = np.histogram(relative, 30)
        label = f"{k + 1}: {quantity_text(float(np.median(trap_draws)), unit)}"
        marks.append(Area(*bars(edges, counts / counts.max()), color(k), label, 0.45))
    x = Axis.around(f"{_PARAMETERS[name]}, relative to its median", FRACTION, *deviations)
    y = Axis("Posterior density (peak = 1)", limits=(0, 1.05))
    caption = "The posterior distribution for each trap. The legend gives its median."
    return Chart(f"posterior-{name}", f"Posterior of the {_PARAMETERS[name].lower()}", x, y, marks, caption)


def _criteria(criteria: Criteria, chosen: int) -> Chart:
    """Draw AIC and BIC against the number of levels of the Gaussian mixture (Shimizu et al.)."""
    levels, marks = np.arange(1.0, len(criteria.bic) + 1), list[Mark]()
    above = {
        name: 1 + values - values.min() for name, values in (("AIC", criteria.aic), ("BIC", criteria.bic))
    }
    for k, (name, values) in enumerate(above.items()):
        marks += [
            Line(levels, values, color(k), width=0.7),
            Points(levels, values, color(k), name, symbol=SYMBOLS[k]),
        ]
    y = Axis.around("Criterion − its minimum + 1", "", *above.values(), log=True)
    marks.append(Line(np.full(2, chosen), np.array(y.limits), MODEL, "levels found", 0.6, dashed=True))
    x = Axis("Number of levels M", limits=(0.6, levels[-1] + 0.4), whole=True)
    caption = "The search stops when the method's own criterion has risen twice in a row."
    return Chart("criteria", "Information criteria", x, y, marks, caption)


def _diagonal(result: TraceResult, signal: SignalLabel, bins: int) -> Chart:
    """Draw a histogram with the weighted time-lag plot's diagonal, whose peaks depend on the bins."""
    counts, edges = np.histogram(result.values[~np.isnan(result.values)], bins)
    lag = weighted_time_lag(result.values, noise=0.0, lag=1, bins=bins)  # its kernel is then one bin wide
    psi = np.diagonal(lag.density) * counts.max()
    peaks = 1 + np.flatnonzero(
        (psi[1:-1] > psi[:-2]) & (psi[1:-1] >= psi[2:]) & (psi[1:-1] > _MIN_PEAK * psi.max())
    )
    marks: list[Mark] = [
        Area(*bars(edges, counts), MEASURED, "measured"),
        Line(lag.axis, psi, color(0), "wTLP diagonal ψ"),
        Points(lag.axis[peaks], psi[peaks], color(5), f"{len(peaks)} peaks", 3.0),
    ]
    x, y = Axis.around(*signal, edges), Axis("Count", limits=(0, 1.1 * counts.max()), whole=True)
    caption = "The peaks depend on the number of bins. The levels are therefore fitted by likelihood."
    return Chart(f"diagonal-{bins}", f"Histogram with {bins} bins", x, y, marks, caption)


def sensitivity_chart(sensitivities: "Sensitivities") -> Chart:
    """Draw a ring's dF/F against the threshold shift of one transistor (Yabuuchi et al., Figure 10)."""
    shifts, marks = sensitivities.sweep.index.to_numpy(float), list[Mark]()
    x = Axis.around("|ΔVth| of one transistor", "V", 0, shifts)
    for k, (kind, slope) in enumerate((("nmos", sensitivities.k_n), ("pmos", sensitivities.k_p))):
        responses = sensitivities.sweep.loc[
            :, (sensitivities.transistors["kind"] == kind).to_numpy()
        ].to_numpy()
        if responses.size:
            label = f"{kind[0]}MOS, k_{kind[0]} = {slope:.3g} /V"
            points = Points(shifts, responses.mean(axis=1), color(k), label, symbol=SYMBOLS[k])
            # k belongs to a whole stage, and the line to one of its transistors.
            mean_slope, along = slope * sensitivities.stages / responses.shape[1], np.array([0, shifts.max()])
            marks += [Line(along, mean_slope * along, color(k), width=0.7)]
            marks += [y_error_bars(points, responses.min(axis=1), responses.max(axis=1)), points]
    y = Axis.around("ΔF / Fmax", FRACTION, 0, sensitivities.sweep)
    caption = "The mean and the range over the transistors of each type, with a straight line for the mean."
    return Chart("sensitivity", "Sensitivity of the ring", x, y, marks, caption)
