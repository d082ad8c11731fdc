"""Turns a solution back into the input's samples, unit and seconds."""

from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from labrtn.analysis.auto.fit import Fit
from labrtn.analysis.auto.merit import traps_of
from labrtn.analysis.auto.noise import core_spread, excerpt
from labrtn.analysis.auto.refine import Refined, lost_information
from labrtn.analysis.auto.segments import Ints
from labrtn.analysis.auto.solve import Solution
from labrtn.analysis.results import Z95, Floats, Interval, Quantity, Trap

FEWEST_SAMPLES = 10
Scalar = TypeVar("Scalar", bound=np.generic)


def polarity(values: Floats, quantity: Quantity) -> float:
    """1 if a trapped charge raises the values, and -1 if it lowers them."""
    if quantity == "current":
        return 1.0 if np.nansum(values[:: 1 + len(values) // 10_000]) < 0 else -1.0
    return 1.0 if quantity == "vth" else -1.0


def why_unusable(values: Floats) -> str | None:
    if len(values) >= FEWEST_SAMPLES and np.ptp(values[:FEWEST_SAMPLES]) > 0:  # NaN compares as false
        return None
    count = np.count_nonzero(np.isfinite(values))
    if count < FEWEST_SAMPLES:
        return f"Only {count} samples are usable, too few to analyse. Record 200 or more."
    if np.nanmin(values) == np.nanmax(values):
        return "Every sample has the same value. Check for compliance or too coarse a range."
    return None


def starts_of(fit: Fit) -> Ints:
    """The input sample at which each cell starts. A gap belongs to the cell before it."""
    starts = fit.cells.trace.position(fit.cells.edges[:-1]) * fit.cells.trace.stride
    starts[0] = 0
    return starts


def per_sample(fit: Fit, per_cell: NDArray[Scalar], count: int) -> NDArray[Scalar]:
    if len(per_cell) == count:
        return per_cell.copy()
    return np.repeat(per_cell, np.diff(starts_of(fit), append=count))


def shown_path(fit: Fit) -> NDArray[np.uint8]:
    """The path, with each sample that lies partway up a step given to the nearer side."""
    path, at = fit.path.copy(), fit.strays[fit.strays < len(fit.path) - 1]
    seen, levels = fit.cells.mean[at] - fit.baseline[0][at], fit.model.chain.levels
    at = at[np.abs(seen - levels[path[at + 1]]) < np.abs(seen - levels[path[at]])]
    path[at] = path[at + 1]
    return path


def fitted_shift(fit: Fit, path: NDArray[np.uint8], count: int) -> Floats:
    trace = fit.cells.trace
    return per_sample(
        fit, trace.offset + trace.unit * (fit.baseline[0] + fit.model.chain.levels[path]), count
    )


def noise_of(solution: Solution, fitted: Floats) -> float:
    """The standard deviation of the input about the fit, without hum and spikes."""
    trace, noise = solution.fit.cells.trace, solution.fit.model.noise
    if trace.stride > 1 or noise <= trace.least_noise or trace.weight[-1] != trace.size:
        errors = excerpt(solution.samples) - excerpt(fitted)
        return core_spread(errors) if trace.least_noise < 0.5 or trace.red else float(np.nanstd(errors))
    return float(noise * trace.unit * np.sqrt((1 - trace.pole) / (1 + trace.pole)))


@dataclass(frozen=True, eq=False)
class Clock:
    """The times from each sample of a fit to the next."""

    refined: Refined
    dt: float  # between samples of the input, if they are even
    times: Floats | None = None  # of the input's samples, if they need not be

    @cached_property
    def intervals(self) -> tuple[Floats, Floats]:
        """Lengths in seconds, and the share of the intervals that have each."""
        trace, grid = self.refined.fit.cells.trace, self.refined.grid
        if trace.kept is None and self.times is None:
            return np.array([self.dt * trace.stride * grid]), np.ones(1)
        at = trace.position(np.arange(0, trace.size, min(grid, trace.size - 1))) * trace.stride
        gaps = self.dt * np.diff(at) if self.times is None else np.diff(self.times[at])
        band = np.round(8 * np.log(gaps / gaps.min())).astype(np.int64)
        counts = np.bincount(band)
        return np.bincount(band, gaps)[counts > 0] / counts[counts > 0], counts[counts > 0] / len(gaps)

    def exposure(self, flips: float) -> float:
        """The time for which one sample, in effect, exposes a trap whose two chances add up to `flips`.

        Over an interval t a trap with rates a and b is seen to leave with chance a (1 - exp(-st)) / s,
        where s = a + b: visits that begin and end between two samples are lost.
        """
        (lengths, shares), grid = self.intervals, self.refined.grid
        flips = min(flips * grid, 0.98)
        total = flips / (shares @ lengths)
        for _ in range(50):  # Newton's method, which rises to the root
            survive = np.exp(-total * lengths)
            change = (flips - 1 + shares @ survive) / (shares @ (lengths * survive))
            total += change
            if change < 1e-6 * total:
                break
        return float(flips / total / grid)


def estimate_traps(solution: Solution, clock: Clock, count: int) -> list[Trap]:
    """One for each trap of the model, in its order, over an input of `count` samples."""
    fit, traps = solution.fit, traps_of(solution.fit)
    if not len(traps.amplitudes):
        return []
    flips, samples = traps.tally(solution.refined.moves)
    inflation, path = lost_information(solution.refined), shown_path(fit)
    normal = fit.information[0]
    variances = np.linalg.inv(normal + np.diag(1e-9 * (1 + normal.diagonal()))).diagonal() * inflation[:, 2]
    # A baseline that wanders leaves only the samples near each step to measure it by.
    reach = fit.model.noise / np.sqrt(fit.cells.wander.steady + 1e-18)
    variances = variances * solution.fit.background.inflation(
        np.clip(1 / traps.flips.max(axis=1), 1, max(reach, 1))
    )
    found = []
    for k, amplitude in enumerate(traps.amplitudes * fit.cells.trace.unit):
        sides = slice(None, None, 1 if amplitude > 0 else -1)
        occupied = per_sample(fit, (traps.design[:, k] == (amplitude > 0))[path], count)
        error = float(np.sqrt(variances[k]) * fit.cells.trace.unit)
        counts = flips[k, sides], samples[k, sides], inflation[k, :2][sides]
        found.append(make_trap(abs(amplitude), error, occupied, *counts, clock))
    return found


def make_trap(
    amplitude: float,
    error: float,
    occupied: NDArray[np.bool_],
    flips: Floats,
    samples: Floats,
    inflation: Floats,
    clock: Clock,
) -> Trap:
    """`flips`, `samples` and `inflation` are for the empty state and then the occupied one."""
    samples = np.maximum(samples, 1.0)
    chances = (flips + 0.5) / samples  # the mean under Jeffreys' prior
    exposure = clock.exposure(chances.sum())
    steepness = exposure / clock.exposure(1.01 * chances.sum())  # of the correction for lost visits
    inflation = inflation * (1 + 100 * np.log(steepness)) ** 2
    taus = exposure / chances
    return Trap(
        amplitude=float(amplitude),
        tau_capture=float(taus[0]),
        tau_emission=float(taus[1]),
        amplitude_interval=amplitude_interval(amplitude, error),
        tau_capture_interval=_tau_interval(flips[0] / inflation[0], samples[0] * exposure / inflation[0]),
        tau_emission_interval=_tau_interval(flips[1] / inflation[1], samples[1] * exposure / inflation[1]),
        occupied=occupied,
    )


def amplitude_interval(amplitude: float, error: float, hidden: float = 0.0) -> Interval:
    """`hidden` is what another step may have added, so it widens the lower end alone."""
    return float(max(amplitude - np.hypot(Z95 * error, hidden), 0.0)), float(amplitude + Z95 * error)


def _tau_interval(events: float, time: float) -> Interval:
    """Jeffreys' interval for a Poisson rate, by Wilson and Hilferty's quantiles of the gamma law."""
    shape = events + 0.5
    root = 1 - 1 / (9 * shape) + np.array([Z95, -Z95]) / (3 * np.sqrt(shape))
    low, high = time / (shape * np.maximum(root, 0.1) ** 3)
    return float(low), float(high)
