"""Estimates one defect's time constants from the cycles in which it did and did not emit.

The defect is a two-state hidden Markov chain over the whole sequence of cycles. The likelihood therefore
includes emissions before the first sample or after the last, and a charge that stays into the next cycle. It
also allows for outliers, which are unrelated steps of the same height. Otherwise a single outlier after a
short stress or a long wait would move a time constant far from the truth. `find_defects` makes one
`DefectObservations` for each defect.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from labrtn.core.arrays import Floats
from labrtn.core.intervals import Z95
from labrtn.stats.averaging import add_independent, imputation_error
from labrtn.stats.bti.tdds.clusters import outlier_time_probability
from labrtn.stats.likelihood import Maximum, maximize, maximize_from_starts, with_finite_differences
from labrtn.stats.results import Estimate

_SEARCH_MARGIN = np.log(1e3)  # how far, in log time, the search goes beyond the measured times
_OUTLIER_RATE = 0.01  # the share of the cycles in which an unrelated step is taken for the defect's


@dataclass(frozen=True)
class DefectObservations:
    """When one defect emitted. Each array has one entry for each cycle.

    Attributes:
        stress: The length of the stress, in seconds. The other times count from the end of that stress.
        start: The earliest time at which this defect's step would have been found.
        end: The latest such time.
        rest: The start of the next stress.
        after: The time of the last sample before the emission, or NaN if there was no emission.
        time: The time of the first sample after the emission, or NaN.
    """

    stress: Floats
    start: Floats
    end: Floats
    rest: Floats
    after: Floats
    time: Floats

    def log_likelihood(self, thetas: Floats) -> Floats:
        """Return the log-likelihood of each row of `thetas`, by the forward algorithm.

        A row has the logarithms of tau_capture, tau_emission and the occupancy after a very long stress.
        """
        capture, emission, max_occupancy = np.exp(thetas.T[..., None])
        moved = -np.expm1(-self.stress / capture)  # how far the stress takes the occupancy towards its limit
        seen = np.isfinite(self.time)
        kept = np.exp(-self.rest / emission)
        unseen = -np.expm1(-self.start / emission) + np.exp(-self.end / emission) - kept
        after, time = np.where(seen, self.after, 0), np.where(seen, self.time, 0)
        emitted = np.exp(-after / emission) - np.exp(-time / emission)
        # `otherwise` is the probability of the observation if this defect showed no step.
        outlier = _OUTLIER_RATE * outlier_time_probability(self.after, self.time, self.start, self.end)
        otherwise = np.where(seen, outlier, 1 - _OUTLIER_RATE)
        # Rows are the state before this stress (empty, charged), and columns the state before the next.
        transitions = np.empty((*moved.shape, 2, 2))
        for state, charged in enumerate((max_occupancy * moved, 1 - (1 - max_occupancy) * moved)):
            transitions[..., state, 0] = charged * emitted + otherwise * (1 - charged + charged * unseen)
            transitions[..., state, 1] = otherwise * charged * kept
        total = np.zeros(len(thetas))
        # Multiply neighbouring matrices, so that the loop runs only log2(cycles) times.
        while transitions.shape[1] > 1:
            pairs = transitions.shape[1] // 2 * 2
            transitions = np.concatenate(
                [transitions[:, 0:pairs:2] @ transitions[:, 1:pairs:2], transitions[:, pairs:]], axis=1
            )
            scale = transitions.sum(axis=(2, 3))
            transitions /= scale[..., None, None]
            total += np.log(scale).sum(axis=1)
        return np.asarray(total + np.log(transitions[:, 0, 0].sum(axis=1)))

    def constants(self, imputed: Sequence["DefectObservations"] = ()) -> tuple[Estimate, Estimate, float]:
        """Return tau_capture, tau_emission and the occupancy after a very long stress.

        A time constant that has only a bound is NaN. `imputed` has the records under other likely assignments
        of the emissions to the device's defects. The scatter of their fits is added to the intervals.
        """
        seen = np.isfinite(self.time)
        stress = np.log(self.stress)
        wait = np.log(np.mean((self.time - self.start)[seen]))
        bounds = np.array(
            [
                (stress.min() - np.log(20), stress.max() + _SEARCH_MARGIN),
                (wait - 3, np.log(self.end.max()) + _SEARCH_MARGIN),
                (np.log(1e-3), -1e-3),  # just below 1, to leave room for the finite differences
            ]
        )
        model = with_finite_differences(self.log_likelihood)
        starts = [np.array([capture, wait, -0.1]) for capture in (stress.min(), stress[seen].mean())]
        full_bounds = bounds.copy()
        full_bounds[2] = bounds[2, 1]  # fixes the occupancy at its upper bound
        full = maximize_from_starts(model, starts, full_bounds)
        free = maximize_from_starts(model, [full.theta, *starts], bounds)
        # The occupancy correlates strongly with the time constants, so it is 1 unless a likelihood-ratio test
        # rejects 1.
        chosen = full if 2 * (free.point.value - full.point.value) < Z95**2 else free
        refits = (
            maximize(with_finite_differences(r.log_likelihood), free.theta, bounds, tolerance=0.01)
            for r in imputed
        )
        moves = np.reshape([refit.theta - free.theta for refit in refits], (-1, 3))
        return (
            _constant(free, chosen, 0, moves[:, 0]),
            _constant(free, chosen, 1, moves[:, 1]),
            round(float(np.exp(chosen.theta[2])), 2),
        )


def _constant(free: Maximum, chosen: Maximum, index: int, moves: Floats) -> Estimate:
    """Return one time constant, with its value from the fit `chosen` and its interval from the fit `free`."""
    _, low, high = add_independent(free.profile(index), imputation_error(moves))
    value = float(np.clip(chosen.theta[index], low, high)) if np.isfinite(high - low) else np.nan
    return Estimate(value, low, high).exp()
