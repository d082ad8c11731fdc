"""Implements the Bayesian RTN model of Awano et al., and one sweep of its Gibbs sampler.

`tempering` warms the sampler up, and `mcmc` collects its draws. Equation numbers are the paper's. Values are
scaled as in the paper, so that the noise is 0.01, and times are in samples.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import gammaln

from labrtn.analysis.published.paths import draw_path
from labrtn.analysis.published.trace import state_bits
from labrtn.core.arrays import Bools, Floats, Ints

NOISE = 0.01
# Section 3.2.3: the exponential priors on each gamma's shape and scale, for w, 1/tau_0 and 1/tau_1.
SHAPE_DECAY = np.array([1.0, 10.0, 10.0])
SCALE_DECAY = np.array([0.1, 1.0, 1.0])
KNOWN_NOISE_SHAPE = 1e5
MIN_RATE, MAX_RATE = 1e-12, 20.0  # rates beyond these would round a transition's chance to 0 or 1


@dataclass(frozen=True, eq=False)
class GibbsState:
    """One draw of every parameter except the traps' histories. Each array has a row for each trap."""

    baseline: float
    precision: float
    amplitudes: Floats
    rates: Floats  # of capture and of emission
    start_empty: Floats  # pi
    shapes: Floats  # of the gamma priors on the amplitude and the two rates
    scales: Floats
    occupancy: Floats  # of the path that these were drawn from
    switches: Floats
    log_likelihood: float = -np.inf  # of the draw before, summed over paths

    @classmethod
    def without_traps(cls, baseline: float) -> "GibbsState":
        flat, pair, triple = np.empty(0), np.empty((0, 2)), np.empty((0, 3))
        return cls(baseline, NOISE**-2, flat, pair, flat, triple, triple, flat, flat)

    def with_trap(self, amplitude: float, rate: float) -> "GibbsState":
        """Return the state with one more trap, whose capture and emission rates are both `rate`."""
        new = amplitude, [rate, rate], 0.5, 1 / SHAPE_DECAY, 1 / SCALE_DECAY, 0.5, 0.0
        rows = [np.concatenate([old, [row]]) for old, row in zip(self._per_trap, new, strict=True)]
        return GibbsState(self.baseline, self.precision, *rows)  # type: ignore[arg-type]

    def only(self, traps: Ints) -> "GibbsState":
        """Keep these traps, in this order. The others' mean shift goes into the baseline."""
        lost = np.delete(self.amplitudes * self.occupancy, traps).sum()
        rows = [old[traps] for old in self._per_trap]
        return GibbsState(self.baseline + lost, self.precision, *rows, self.log_likelihood)  # type: ignore[arg-type, call-arg]

    @property
    def _per_trap(self) -> tuple[Floats, ...]:
        return (
            self.amplitudes,
            self.rates,
            self.start_empty,
            self.shapes,
            self.scales,
            self.occupancy,
            self.switches,
        )


class Sampler:
    """The Gibbs sampler for one trace. `path` holds the joint state at each sample, from the last sweep."""

    def __init__(self, x: Floats, max_traps: int, noise_shape: float, rng: np.random.Generator) -> None:
        self.x, self.rng, self.noise_shape = x, rng, noise_shape
        self.seen: Bools = ~np.isnan(x)
        self.samples = x[self.seen]
        self.path = np.zeros(len(x), dtype=np.intp)
        self._belief = np.empty(len(x) << max_traps)

    def sweep(self, state: GibbsState, temperature: float = 1.0) -> GibbsState:
        """Draw the path, and then each parameter. A `temperature` above 1 widens the noise for the path."""
        bits = state_bits(len(state.amplitudes))
        log_likelihood = draw_path(
            self.x,
            state.baseline + bits @ state.amplitudes,
            state.precision / temperature,
            -np.expm1(-state.rates),  # equation 3
            np.where(bits, 1 - state.start_empty, state.start_empty).prod(axis=1),  # equation 4
            self.rng.random(len(self.x)),
            self._belief[: len(self.x) * len(bits)].reshape(len(self.x), -1),
            self.path,
        )
        state = self._draw_rates(self._draw_levels(state, bits), bits)
        first = bits[self.path[0]]
        state = replace(state, start_empty=self.rng.beta(2 - first, 1 + first))  # equation 49
        return replace(draw_priors(state, self.rng), log_likelihood=log_likelihood)

    def _draw_levels(self, state: GibbsState, bits: Ints) -> GibbsState:
        """Draw the amplitudes with the baseline integrated out, then the baseline, then the precision."""
        path, n = self.path[self.seen], len(self.samples)
        visits, sums = np.bincount(path, minlength=len(bits)), np.bincount(path, self.samples, len(bits))
        occupancy = visits @ bits / n
        centred = bits - occupancy
        gram, pull = centred.T @ (visits[:, None] * centred), centred.T @ sums
        w = state.amplitudes.copy()
        for k in np.flatnonzero(np.diag(gram) > 0.25):  # a trap that never moved tells nothing of its size
            mean = w[k] + (pull[k] - gram[k] @ w) / gram[k, k]  # equation 29
            prior = state.shapes[k, 0], state.scales[k, 0]
            w[k] = draw_amplitude(w[k], mean, state.precision * gram[k, k], *prior, self.rng)
        baseline = self.rng.normal(sums.sum() / n - occupancy @ w, (n * state.precision) ** -0.5)
        residual = self.samples - (baseline + bits @ w)[path]
        rate = self.noise_shape * NOISE**2 + residual @ residual / 2
        precision = self.rng.gamma(self.noise_shape + n / 2, 1 / rate)  # equations 41 to 43
        return replace(state, amplitudes=w, baseline=baseline, precision=precision, occupancy=occupancy)

    def _draw_rates(self, state: GibbsState, bits: Ints) -> GibbsState:
        """Count each trap's stays and exits in the path, and draw its two rates."""
        moves = np.flatnonzero(self.path[1:] != self.path[:-1])
        before, after = bits[self.path[moves]], bits[self.path[moves + 1]]
        exits = np.c_[(before < after).sum(axis=0), (before > after).sum(axis=0)]
        full = np.bincount(self.path[:-1], minlength=len(bits)) @ bits
        stays = np.c_[len(self.x) - 1 - full, full] - exits
        rates = draw_rates(state.rates, stays, exits, state.shapes[:, 1:], state.scales[:, 1:], self.rng)
        return replace(state, rates=rates, switches=exits.sum(axis=1))


def draw_amplitude(
    old: float, mean: float, precision: float, shape: float, scale: float, rng: np.random.Generator
) -> float:
    """Draw an amplitude by a Metropolis-Hastings step (equations 32 to 38).

    The acceptance rule includes the ratio of the proposal densities, which the paper leaves out.
    """
    mean -= 1 / (scale * precision)
    discriminant = mean**2 + 4 * (shape - 1) / precision
    mode = max((mean + discriminant**0.5) / 2, 0) if discriminant >= 0 else 0.0
    new = float(rng.normal(mode, precision**-0.5))
    if new <= 0:
        return old
    log_odds = (shape - 1) * np.log(new / old) + precision * (mean - mode) * (new - old)
    return new if -rng.exponential() < log_odds else old


def draw_rates(
    old: Floats, stays: Ints, exits: Ints, shapes: Floats, scales: Floats, rng: np.random.Generator
) -> Floats:
    """Draw the rates by a Metropolis-Hastings step (equations 46 and 47).

    The proposal is a gamma distribution. It is almost exact, because 1 - exp(-r) is near r exp(-r/2).
    """
    new = np.clip(rng.gamma(shapes + exits, 1 / (1 / scales + stays + exits / 2)), MIN_RATE, MAX_RATE)
    log_odds = exits * np.log(np.sinh(new / 2) / new * old / np.sinh(old / 2))
    return np.where(-rng.exponential(size=old.shape) < log_odds, new, old)


def draw_priors(state: GibbsState, rng: np.random.Generator) -> GibbsState:
    """Draw each gamma prior's shape and then its scale, by a Metropolis step in the log (equation 52)."""
    drawn = np.c_[state.amplitudes, state.rates]

    def log_density(shapes: Floats, scales: Floats) -> Floats:
        gamma = shapes * np.log(drawn / scales) - drawn / scales - gammaln(shapes)
        density: Floats = gamma - SHAPE_DECAY * shapes - SCALE_DECAY * scales + np.log(shapes * scales)
        return density

    shapes, scales = state.shapes, state.scales
    steps, bars = np.exp(rng.normal(size=(2, *drawn.shape))), -rng.exponential(size=(2, *drawn.shape))
    trial = shapes * steps[0]
    shapes = np.where(bars[0] < log_density(trial, scales) - log_density(shapes, scales), trial, shapes)
    trial = scales * steps[1]
    scales = np.where(bars[1] < log_density(shapes, trial) - log_density(shapes, scales), trial, scales)
    return replace(state, shapes=shapes, scales=scales)
