"""Turns the best fit into the defects, traps and fitted values of a result, in seconds and the input's unit.

It decides which chains count as traps, and computes the 95% intervals of their amplitudes and time constants.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from numba import njit
from scipy.special import gammaincinv

from labrtn.analysis.auto.inference.fit import Fit
from labrtn.analysis.auto.inference.forward import infer
from labrtn.analysis.auto.model.parameters import gather, low_pass
from labrtn.analysis.auto.model.rates import fit_rates
from labrtn.analysis.auto.model.scaled_trace import Labels, robust_sigma, subsample
from labrtn.analysis.auto.search.restructure import as_traps, dependence
from labrtn.analysis.auto.thresholds import COUPLING_PENALTY, MAIN_STEP, MIN_LISTED_DWELL
from labrtn.analysis.inputs import Samples
from labrtn.analysis.results import Defect, Meter, Trap, amplitude_interval
from labrtn.core.arrays import Floats, Ints

DRAWS = 4  # of the history, where it is uncertain
BLOCKS = 128  # over which the draws' agreement is measured


@dataclass(frozen=True, eq=False)
class Readout:
    """A fit together with the samples that it came from."""

    fit: Fit
    samples: Samples

    def shared_fields(self) -> dict[str, Any]:
        """Return the fields that the results of RTN and of recovery have in common."""
        model, record = self.fit.model, self.fit.record
        response, block = model.response, record.block
        meter = Meter(
            aperture=response.aperture * record.dt if block == 1 else self.samples.aperture or 0.0,
            time_constant=-record.dt / float(np.log(response.pole)) if response.pole else 0.0,
            taps=np.repeat(response.taps, block) / block if len(response.taps) > 1 else response.taps,
            hum_frequencies=model.hum.frequencies,
        )
        signal = gather(record.offset + record.unit * (model.levels + model.offset), self.fit.best)
        if len(model.jumps.sizes):
            signal += record.unit * model.jumps.staircase(len(record))
        fitted = response.apply(signal)
        fitted += record.unit * self.baseline
        if block > 1:
            middles = block * (np.arange(len(record)) + 0.75) - 0.5
            fitted = np.interp(np.arange(len(self.states)), middles, fitted)
        given = {"quantity": self.samples.quantity, "method": "auto", "values": self.samples.values}
        found = {"fitted": fitted, "noise": self.noise, "traps": self.traps, "defects": self.defects()}
        return given | found | {"meter": meter}

    @property
    def to_shift(self) -> float:
        """The factor from the record's units to the input's, signed so that a capture is positive."""
        return self.fit.record.unit * self.samples.polarity

    @cached_property
    def states(self) -> Labels:
        """The likeliest joint state at each of the input's samples."""
        best, block, count = self.fit.best, self.fit.record.block, len(self.samples.values)
        return best if block == 1 else np.repeat(best, np.diff(block * np.arange(len(best)), append=count))

    @cached_property
    def draws(self) -> list[Fit]:
        """Histories from the posterior: one if it hardly differs from the likeliest, or else several."""
        fit, likeliest = self.fit, np.count_nonzero(self.fit.best[1:] != self.fit.best[:-1])
        more = 0 if abs(len(fit.switches) - likeliest) <= 0.03 * likeliest else DRAWS - 1
        return [fit, *(infer(fit.model, fit.record, 100 + seed)[0] for seed in range(more))]

    @cached_property
    def listed(self) -> list[int]:
        """The numbers of the chains to report: those whose dwells are long enough to show their level."""
        return [k for k, chain in enumerate(self.fit.model.chains) if chain.shorter_dwell >= MIN_LISTED_DWELL]

    @cached_property
    def level_numbers(self) -> list[Ints]:
        """For each chain, the index of the level of each state. States that look alike share one."""
        numbers = [np.zeros(len(chain), np.intp) for chain in self.fit.model.chains]
        for chain, number in zip(self.fit.model.chains, numbers, strict=True):
            for i, j in pairwise(np.argsort(chain.levels)):
                gap, dwell = chain.levels[j] - chain.levels[i], min(chain.dwells[i], chain.dwells[j])
                clear = gap > 4 * chain.error(i, j) and dwell > 1 and self.fit.detectability(gap, dwell) >= 1
                number[j] = number[i] + (gap > chain.span / len(chain) or clear)
        return numbers

    def sides(self, k: int) -> list[Ints]:
        """Return, for each trap that chain `k` holds, the side of its step on which each state lies.

        A defect with two levels, or two tight groups of them, is one trap. A coupled pair is two.
        """
        chain, numbers = self.fit.model.chains[k], self.level_numbers[k]
        if numbers.max() == 1:
            return [numbers]
        _, codes, single = as_traps(chain, 2)
        if len(chain) == len(set(codes)) == 4 and single > 0.8:
            return [codes >> 1, codes & 1]
        gaps = np.diff(ranked := np.sort(chain.levels))
        return [1 * (chain.levels > ranked[gaps.argmax()])] if gaps.max() > MAIN_STEP * chain.span else []

    @cached_property
    def rates(self) -> list[tuple[Floats, Floats]]:
        """Each chain's rates per sample and mean counts. Traps coupled only in size keep their rates."""
        found = []
        for k, own in enumerate(self.fit.model.states):
            (rates, counts), sides = self._count(own), self.sides(k)
            order = np.argsort(2 * sides[0] + sides[1]) if len(sides) == 2 else None
            if order is not None and dependence(counts[order][:, order], [2, 2]) < COUPLING_PENALTY:
                each = [self._count(side[own])[0][side[:, None], side] for side in sides]
                rates = each[0] * (each[1] == 0) + each[1] * (each[0] == 0)
            found.append((rates * (counts > 0 if len(rates) > 2 else 1), counts))
        return found

    def defects(self) -> tuple[Defect, ...]:
        """Return the listed chains as defects, the largest first."""
        model, found = self.fit.model, []
        for k in self.listed:
            levels = model.chains[k].levels * self.to_shift
            order = np.argsort(levels, kind="stable")
            state = gather(np.argsort(order).astype(np.uint8)[model.states[k]], self.states)
            rates = self.rates[k][0][order][:, order] / self.fit.record.dt
            found.append(Defect(levels=np.abs(levels[order] - levels.min()), rates=rates, state=state))
        return tuple(sorted(found, key=lambda defect: -defect.levels[-1]))

    @cached_property
    def chain_of(self) -> dict[Trap, int]:
        """The number of the chain that each trap belongs to."""
        return {self._trap(k, side): k for k in self.listed for side in self.sides(k)}

    @property
    def traps(self) -> tuple[Trap, ...]:
        return tuple(sorted(self.chain_of, key=lambda trap: -trap.amplitude))

    def _trap(self, k: int, side: Ints) -> Trap:
        """Build the trap that switches between the states of chain `k` with `side` 0 and with `side` 1."""
        fit, chain, own = self.fit, self.fit.model.chains[k], self.fit.model.states[k]
        crossings = (chain.counts + chain.counts.T + 1e-9) * (side[:, None] < side)
        crossings *= crossings > crossings.max() / 10  # rarer ones are two traps that switched together
        contrast = (crossings.sum(axis=0) - crossings.sum(axis=1)) / crossings.sum()
        step, variance = float(contrast @ chain.levels * self.to_shift), contrast @ chain.covariance
        occupied = (side == (step > 0)).astype(np.uint8)
        if len(chain) == 2:
            rates, counts = (table[occupied][:, occupied] for table in self.rates[k])
        else:  # the time in a hidden, slow state is left out
            resting = chain.dwells > 5 * np.array([chain.dwells[side == one].min() for one in side])
            resting &= self.level_numbers[k].max() == 1
            rates, counts = self._count(np.where(resting, 2, occupied)[own], 2)
        inflation, taus = self._inflation(occupied[own], rates), fit.record.dt / rates.sum(axis=1)
        # Rates near the sampling rate are less certain than their counts, since some visits fall between.
        lost = float(np.expm1(min(rates.sum(), 5.0)) / rates.sum()) ** 1.5
        shapes = np.array([counts[0, 1], counts[1, 0]]) / (inflation[:2] * lost) + 0.5
        ends = (taus * shapes / gammaincinv(shapes, [[0.975], [0.025]])).tolist()  # Jeffreys' interval
        spread = (fit.model.noise.step_cv * chain.span) ** 2 / crossings.sum()
        error = np.sqrt(max(variance @ contrast * inflation[2] + spread, 0.0)) * abs(self.to_shift)
        return Trap(
            amplitude=abs(step),
            tau_capture=float(taus[0]),
            tau_emission=float(taus[1]),
            amplitude_interval=amplitude_interval(abs(step), error),
            tau_capture_interval=(ends[0][0], ends[1][0]),
            tau_emission_interval=(ends[0][1], ends[1][1]),
            occupied=gather(occupied[own], self.states).view(np.bool_),
        )

    def _count(self, own: Labels | Ints, size: int | None = None) -> tuple[Floats, Floats]:
        """Return the rates and the mean transition counts between groups of joint states.

        `own` gives each joint state's group. Only the first `size` groups count, if that is given.
        """
        mean = np.mean([draw.transitions(own)[:, :size, :size] for draw in self.draws], axis=0)
        prior = 0.5 if len(mean[0]) == 2 else 0.01
        return fit_rates(mean, self.fit.record.intervals, prior), mean.sum(axis=0)

    def _inflation(self, occupied: Labels, rates: Floats) -> Floats:
        """Return the factors by which the unknown history widens the variances of the rates and amplitude.

        The scatter of the score function between the drawn histories measures the missing information (Louis'
        identity).
        """
        fit, chances, scores = self.fit, -np.expm1(-rates.sum()) * rates.sum(axis=1) / rates.sum(), []
        if len(self.draws) == 1:
            return np.ones(3)
        starts = np.unique(np.linspace(0, len(fit.record) - 2, BLOCKS, endpoint=False).astype(np.int64))
        for draw in self.draws:
            own, rest = gather(occupied, draw.draw.states), np.nan_to_num(draw.residual)
            draw.release()
            rest -= low_pass(rest, 1 - min(rates.sum(), 1) / 8)
            parts = [np.where(own[:-1] == s, (own[1:] != s) - chances[s], 0.0) for s in (0, 1)]
            parts += [rest * (own - own.mean()), np.square(rest, out=rest)]
            scores.append([np.add.reduceat(parts.pop(0), starts) for _ in range(4)])
        table = np.array(scores) - np.mean(scores, axis=2, keepdims=True)
        scatter = (table - table.mean(axis=0)) / np.sqrt((table**2).sum(axis=(0, 2)) + 1e-300)[:, None]
        missing, modes = np.linalg.eigh(np.einsum("dib,djb", scatter, scatter) * DRAWS / (DRAWS - 1))
        return np.asarray(modes**2 @ (1 - missing).clip(0.1, 1.0) ** -2)  # squared: EM stops that far off too

    @cached_property
    def baseline(self) -> Floats:
        """The slow part of the noise, smoothed as its Allan variance suggests. It may be a single 0."""
        fit, rest, gains = self.fit, self.fit.whitened.stationary, self.fit.whitened.gains
        walk = _smooth(fit.walk.copy(), gains) if fit.model.noise.walks else np.zeros(1)
        if not len(fit.model.noise.poles):
            return walk
        rest = rest * (1 - gains) + fit.walk - walk if fit.model.noise.walks else rest
        flat = np.argmax(fit.allan.variances < 1.5 * fit.allan.variances.min())
        window = max(fit.allan.windows[flat], 4 * fit.model.response.delay, min(1 + len(rest) / 400, 8))
        forwards = low_pass(np.append(rest[: round(window)].mean(), rest), 1 - 1 / window)
        return walk + low_pass(forwards[::-1].copy(), 1 - 1 / window)[-2::-1]

    @cached_property
    def noise(self) -> float:
        """The standard deviation of a sample about the fit, without hum and spikes."""
        rest = subsample(self.fit.residual) - subsample(self.baseline)
        rounded = self.fit.model.noise.sigma < 2 * self.fit.record.min_sigma and np.isfinite(rest).any()
        return abs(self.to_shift) * float(np.sqrt(np.nanmean(rest**2)) if rounded else robust_sigma(rest))


@njit(cache=True)
def _smooth(filtered: Floats, gains: Floats) -> Floats:
    """Smooth, in place, a Kalman filter's estimates of a random walk (Rauch-Tung-Striebel)."""
    for t in range(len(filtered) - 2, -1, -1):
        after = gains[t + 1]  # a gain is the variance after the update, in units of the noise's
        weight = min(gains[t] * (1 - after) / after, 1.0) if after > 0 and gains[t] > 0 else 1.0 * (t > 0)
        filtered[t] += weight * (filtered[t + 1] - filtered[t])
    return filtered
