"""Computes the classic views of an analyzed trace: time-lag plots, dwell-time histograms and the spectrum.

The methods of a result call these functions, and the plots draw the arrays that they return.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from labrtn.errors import InputError

if TYPE_CHECKING:
    from labrtn.analysis.results import Meter, RtnResult, Trap
    from labrtn.core.arrays import Floats

DWELL_BINS_PER_DECADE = 5
BANDS_PER_DECADE = 20
MIN_GAP = 3.5  # median intervals; a shorter one may be jitter


@dataclass(frozen=True, eq=False)
class WeightedTimeLag:
    """A weighted time-lag plot, as a density on a square grid."""

    axis: Floats  # bin centres, the same both ways
    density: Floats  # density[i, j]: axis[i] followed by axis[j]; the peak is 1


@dataclass(frozen=True, eq=False)
class Dwells:
    """The dwell times of a trap in one state. Dwells cut short by the trace's ends or gaps are left out."""

    durations: Floats  # s
    edges: Floats  # s, log-spaced, each halfway between whole samples
    counts: Floats
    expected: Floats  # the counts that the trap's time constants predict


@dataclass(frozen=True, eq=False)
class Spectrum:
    """One-sided power densities, in the input's unit squared per hertz, averaged over log-spaced bands."""

    frequency: Floats
    measured: Floats
    lorentzians: Floats  # over (trap, band), through the meter and with the aliasing that sampling adds
    white: float  # the noise's mean density
    defects: Floats  # over (defect, band), like the Lorentzians
    noise: Floats  # the white noise, as far as it has passed through the meter's filter

    @property
    def model(self) -> Floats:
        """The density that the defects and the white noise predict together."""
        total: Floats = self.noise + self.defects.sum(axis=0)
        return total


def time_lag(values: Floats, lag: int) -> tuple[Floats, Floats]:
    """Return each sample and the one `lag` later, without the pairs that have a missing sample."""
    _check_count("lag", lag, 1)
    earlier, later = values[:-lag], values[lag:]
    both = ~np.isnan(earlier + later)
    return earlier[both], later[both]


def weighted_time_lag(values: Floats, noise: float, lag: int, bins: int) -> WeightedTimeLag:
    """Compute the weighted time-lag plot of Saraza-Canflanca et al., equations 1 and 2.

    It is computed as a blurred histogram, which takes linear time. The blur is at least one bin wide.
    """
    from scipy.ndimage import gaussian_filter

    _check_count("bins", bins, 8)
    earlier, later = time_lag(values, lag)
    if not len(earlier):
        return WeightedTimeLag(np.empty(0), np.empty((0, 0)))
    low, high = min(earlier.min(), later.min()), max(earlier.max(), later.max())
    margin = max(0.03 * (high - low), 3 * noise if noise > 0 else 0) or 0.01 * abs(low) or 1.0
    axis, step = np.linspace(low - margin, high + margin, bins, retstep=True)
    row, column = (np.rint((side - axis[0]) / step).astype(np.intp) for side in (earlier, later))
    counts = np.bincount(row * bins + column, minlength=bins**2).reshape(bins, bins)
    density = gaussian_filter(counts.astype(np.float64), noise / step if noise > step else 1, mode="constant")
    return WeightedTimeLag(axis, density / density.max())


def dwell_histograms(trap: Trap, dt: float, times: Floats | None = None) -> tuple[Dwells, Dwells]:
    """Return the histograms of a trap's dwells while empty and while occupied, with the expected counts."""
    starts = np.flatnonzero(np.diff(trap.occupied)) + 1
    lengths, full = np.diff(starts).astype(np.float64), trap.occupied[starts[:-1]]
    if times is not None:
        unbroken = np.diff(np.searchsorted(find_gaps(times), starts, "right")) == 0
        lengths, full = np.maximum(np.diff(times[starts]) / dt, 0.5)[unbroken], full[unbroken]
    occupancy, memory = _occupancy_and_memory(trap, dt)

    def histogram(samples: Floats, leave: float) -> Dwells:
        top = np.log10(samples.max(initial=1)) + 2 / DWELL_BINS_PER_DECADE
        whole = np.unique(np.floor(10 ** np.arange(0, top, 1 / DWELL_BINS_PER_DECADE)))
        whole = np.r_[whole, 2] if len(whole) == 1 else whole
        counts = np.histogram(samples, whole - 0.5)[0].astype(np.float64)
        return Dwells(
            dt * samples, dt * (whole - 0.5), counts, -len(samples) * np.diff((1 - leave) ** (whole - 1))
        )

    return (
        histogram(lengths[~full], occupancy * (1 - memory)),
        histogram(lengths[full], (1 - occupancy) * (1 - memory)),
    )


def find_gaps(times: Floats) -> NDArray[np.intp]:
    """Return the index of the first sample after each gap in a steady clock."""
    steps = np.diff(times)
    return 1 + np.flatnonzero(steps > MIN_GAP * np.median(steps)) if len(steps) else np.zeros(0, np.intp)


def occupancy_of(rates: Floats) -> Floats:
    """Return the share of time that a Markov chain spends in each state, in the long run."""
    generator = (rates - np.diag(rates.sum(axis=1))) / (rates.max() or 1.0)
    balance = np.vstack([generator.T, np.ones(len(rates))])
    return np.asarray(np.linalg.lstsq(balance, np.eye(len(balance))[-1], rcond=None)[0].clip(0, 1))


def spectrum(result: RtnResult) -> Spectrum:
    """Estimate the power spectrum, and predict it from the fit.

    A missing sample takes the fit's value, and the residual is scaled up to keep its power. Gaps in the
    clock are closed up, which adds one step at most for each.
    """
    values, fitted, dt, times = result.values, result.fitted, result.dt, result.time_stamps
    if times is not None and len(times) > 1:
        dt = float(np.delete(np.diff(times), find_gaps(times) - 1).mean())
    n, seen, white = len(values), ~np.isnan(values), 2 * dt * result.noise**2
    if np.count_nonzero(seen) < 4:
        none = np.empty(0)
        return Spectrum(
            none, none, np.empty((len(result.traps), 0)), white, np.empty((len(result.defects), 0)), none
        )
    known = np.flatnonzero(~np.isnan(fitted))
    fitted = np.interp(np.arange(n), known, fitted[known]) if len(known) else np.zeros(n)
    filled = fitted + np.where(seen, values - fitted, 0) / np.sqrt(seen.mean())
    window = np.sin(np.pi * (np.arange(n) + 0.5) / n) ** 2
    power = 2 * dt * np.abs(np.fft.rfft(window * (filled - filled.mean()))[1:]) ** 2 / (window @ window)
    frequency = np.arange(1.0, len(power) + 1, dtype=np.float64) / (n * dt)
    starts = np.unique((10 ** np.arange(0, np.log10(len(power)), 1 / BANDS_PER_DECADE)).astype(np.intp)) - 1

    def banded(lines: Floats) -> Floats:
        means: Floats = np.add.reduceat(lines, starts) / np.diff(starts, append=len(lines))
        return means

    fold = 4 * np.sin(np.pi * frequency * dt) ** 2
    gain, aperture = _filter_gain(result.meter, fold, n, dt), min(result.meter.aperture, dt)

    def predicted(chains: list[tuple[Floats, Floats]]) -> Floats:
        rows = [banded(gain * _chain_density(levels, rates, fold, dt, aperture)) for levels, rates in chains]
        return np.reshape(rows, (len(chains), len(starts)))

    traps = [
        (np.array([0, t.amplitude]), np.array([[0, 1 / t.tau_capture], [1 / t.tau_emission, 0]]))
        for t in result.traps
    ]
    defects = [(defect.levels, defect.rates) for defect in result.defects]
    noise = white * banded(_noise_shape(values - fitted, gain, fold))
    return Spectrum(banded(frequency), banded(power), predicted(traps), white, predicted(defects), noise)


def _chain_density(levels: Floats, rates: Floats, fold: Floats, dt: float, aperture: float) -> Floats:
    """Return the density of a Markov chain's samples, each a mean over the aperture.

    The autocovariance is a sum of exponentials, one for each eigenvalue of the generator, and each gives
    an aliased Lorentzian. `fold` is 4 sin^2(pi f dt).
    """
    occupancy, density = occupancy_of(rates), np.zeros(len(fold))
    centred = levels - occupancy @ levels
    exponents, modes = np.linalg.eig(rates - np.diag(rates.sum(axis=1)))
    variances = (occupancy * centred) @ modes * (np.linalg.pinv(modes) @ centred)
    for k in np.argsort(np.abs(exponents))[1:]:  # the first is the mean
        x, lost = exponents[k] * aperture, -np.expm1(exponents[k] * dt)
        lag_0 = 2 * (np.expm1(x) - x) / x**2 if abs(x) > 1e-4 else 1 + x / 3 + x**2 / 12
        lag_1 = np.exp(exponents[k] * (dt - aperture)) * (np.expm1(x) / x if x else 1.0) ** 2
        later = lag_1 * (2 * lost - fold) / (lost**2 + (1 - lost) * fold)
        density += (2 * dt * variances[k] * (lag_0 + later)).real
    return density


def _filter_gain(meter: Meter, fold: Floats, n: int, dt: float) -> Floats:
    """Return the filter's power gain at each line of the spectrum of `n` samples."""
    pole = np.exp(-dt / meter.time_constant) if meter.time_constant else 0.0
    taps = np.abs(np.fft.rfft(meter.taps, n)[1:]) ** 2 if len(meter.taps) > 1 else 1.0
    return np.asarray(taps * (1 - pole) ** 2 / ((1 - pole) ** 2 + pole * fold))


def _noise_shape(residual: Floats, gain: Floats, fold: Floats) -> Floats:
    """Return the noise's density over its mean.

    Noise arises both before the filter and after it. The residual's correlation tells the shares.
    """
    filtered = gain / gain.mean()
    if not np.ptp(gain) or not (power := np.nansum(residual**2)):
        return np.ones(len(gain))
    measured = np.nansum(residual[1:] * residual[:-1]) / power
    share = np.clip(measured / np.mean(filtered * (1 - fold / 2)), 0, 1)
    return np.asarray(1 - share + share * filtered)


def _occupancy_and_memory(trap: Trap, dt: float) -> tuple[float, float]:
    """Return the share of time spent occupied, and the correlation between successive samples' states."""
    capture, emission = 1 / trap.tau_capture, 1 / trap.tau_emission
    return capture / (capture + emission), float(np.exp(-dt * (capture + emission)))


def _check_count(name: str, given: int, least: int) -> None:
    if not isinstance(given, int | np.integer) or given < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {given!r}.")
