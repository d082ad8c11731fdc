"""The classic views of a trace, as arrays: time-lag plots, dwell-time histograms and the spectrum."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from labrtn.errors import InputError

if TYPE_CHECKING:
    from labrtn.analysis.results import Floats, RtnResult, Trap

DWELL_BINS_PER_DECADE = 5
BANDS_PER_DECADE = 20


@dataclass(frozen=True, eq=False)
class WeightedTimeLag:
    axis: Floats  # bin centres, the same both ways
    density: Floats  # density[i, j]: axis[i] followed by axis[j]; the peak is 1


@dataclass(frozen=True, eq=False)
class Dwells:
    """A trap's stays in one state. The first and last stay of a trace are cut short, so they are left out."""

    durations: Floats  # s
    edges: Floats  # s, log-spaced, each halfway between whole samples
    counts: Floats
    expected: Floats  # the counts that the trap's time constants predict


@dataclass(frozen=True, eq=False)
class Spectrum:
    """One-sided power densities, in the input's unit squared per hertz, averaged over log-spaced bands."""

    frequency: Floats
    measured: Floats
    lorentzians: Floats  # over (trap, band), with the aliasing that sampling adds
    white: float

    @property
    def model(self) -> Floats:
        total: Floats = self.white + self.lorentzians.sum(axis=0)
        return total


def time_lag(values: Floats, lag: int) -> tuple[Floats, Floats]:
    _check_count("lag", lag, 1)
    earlier, later = values[:-lag], values[lag:]
    both = ~np.isnan(earlier + later)
    return earlier[both], later[both]


def weighted_time_lag(values: Floats, noise: float, lag: int, bins: int) -> WeightedTimeLag:
    """Equations 1 and 2 of Saraza-Canflanca et al., as a blurred histogram: linear in the samples.

    Noise narrower than a bin is widened to one bin.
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


def dwell_histograms(trap: Trap, dt: float) -> tuple[Dwells, Dwells]:
    starts = np.flatnonzero(np.diff(trap.occupied)) + 1
    lengths, full = np.diff(starts), trap.occupied[starts[:-1]]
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
        histogram(lengths[~full].astype(np.float64), occupancy * (1 - memory)),
        histogram(lengths[full].astype(np.float64), (1 - occupancy) * (1 - memory)),
    )


def spectrum(result: RtnResult) -> Spectrum:
    """A missing sample takes the fit's value, and the residual is scaled up to keep its power."""
    n, dt, seen = len(result.values), result.dt, ~np.isnan(result.values)
    white = 2 * dt * result.noise**2
    if np.count_nonzero(seen) < 4:
        return Spectrum(np.empty(0), np.empty(0), np.empty((len(result.traps), 0)), white)
    known = np.flatnonzero(~np.isnan(result.fitted))
    fitted = np.interp(np.arange(n), known, result.fitted[known]) if len(known) else np.zeros(n)
    filled = fitted + np.where(seen, result.values - fitted, 0) / np.sqrt(seen.mean())
    window = np.sin(np.pi * (np.arange(n) + 0.5) / n) ** 2
    power = 2 * dt * np.abs(np.fft.rfft(window * (filled - filled.mean()))[1:]) ** 2 / (window @ window)
    frequency = np.arange(1.0, len(power) + 1, dtype=np.float64) / (n * dt)
    starts = np.unique((10 ** np.arange(0, np.log10(len(power)), 1 / BANDS_PER_DECADE)).astype(np.intp)) - 1

    def banded(lines: Floats) -> Floats:
        means: Floats = np.add.reduceat(lines, starts) / np.diff(starts, append=len(lines))
        return means

    lorentzians = np.empty((len(result.traps), len(starts)))
    fold = 4 * np.sin(np.pi * frequency * dt) ** 2
    for row, trap in zip(lorentzians, result.traps, strict=True):
        occupancy, memory = _occupancy_and_memory(trap, dt)
        variance = trap.amplitude**2 * occupancy * (1 - occupancy)
        row[:] = banded(2 * dt * variance * (1 - memory**2) / ((1 - memory) ** 2 + memory * fold))
    return Spectrum(banded(frequency), banded(power), lorentzians, white)


def _occupancy_and_memory(trap: Trap, dt: float) -> tuple[float, float]:
    """The share of time spent occupied, and the correlation between one sample's state and the next."""
    capture, emission = 1 / trap.tau_capture, 1 / trap.tau_emission
    return capture / (capture + emission), float(np.exp(-dt * (capture + emission)))


def _check_count(name: str, given: int, least: int) -> None:
    if not isinstance(given, int | np.integer) or given < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {given!r}.")
