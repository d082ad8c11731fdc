"""One defect's time constants, from the cycles in which it did and did not emit.

The defect is followed through the whole sequence as a hidden two-state chain. So an emission before the
first sample or after the last, and a charge kept into the next cycle, are all part of the likelihood.
So are strays, since one after a short stress or a long wait would otherwise drag a constant far off.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from labrtn.core.arrays import Floats
from labrtn.core.intervals import Z95
from labrtn.stats.averaging import between_imputations, plus
from labrtn.stats.bti.tdds.clusters import stray_times
from labrtn.stats.likelihood import Maximum, best_of, by_differences, maximize
from labrtn.stats.results import Estimate

_REACH = np.log(1e3)  # beyond the range of the times applied
_STRAYS = 0.01  # the share of cycles in which another step of like height passes for the defect's own


@dataclass(frozen=True)
class Record:
    """One entry for each cycle. Times count from the end of its stress."""

    stress: Floats
    start: Floats  # the span in which this defect's step would have been found
    end: Floats
    rest: Floats  # when the next stress began
    after: Floats  # the emission fell between `after` and `time`; NaN if there was none
    time: Floats

    def log_likelihood(self, thetas: Floats) -> Floats:
        """Rows are log tau_capture, log tau_emission, and the log of the occupancy that stress tends to."""
        capture, emission, ceiling = np.exp(thetas.T[..., None])
        moved, seen = -np.expm1(-self.stress / capture), np.isfinite(self.time)
        kept = np.exp(-self.rest / emission)
        unseen = -np.expm1(-self.start / emission) + np.exp(-self.end / emission) - kept
        after, time = np.where(seen, self.after, 0), np.where(seen, self.time, 0)
        emitted = np.exp(-after / emission) - np.exp(-time / emission)
        # The chance of what is on record, had this defect shown no step.
        stray = _STRAYS * stray_times(self.after, self.time, self.start, self.end)
        otherwise = np.where(seen, stray, 1 - _STRAYS)
        # Columns are the state at the next stress; `charged` is the chance of a charge after this one.
        steps = np.empty((*moved.shape, 2, 2))
        for state, charged in enumerate((ceiling * moved, 1 - (1 - ceiling) * moved)):
            steps[..., state, 0] = charged * emitted + otherwise * (1 - charged + charged * unseen)
            steps[..., state, 1] = otherwise * charged * kept
        total = np.zeros(len(thetas))
        while steps.shape[1] > 1:  # multiplies neighbours, so that the loop runs log2(cycles) times
            pairs = steps.shape[1] // 2 * 2
            steps = np.concatenate([steps[:, 0:pairs:2] @ steps[:, 1:pairs:2], steps[:, pairs:]], axis=1)
            scale = steps.sum(axis=(2, 3))
            steps /= scale[..., None, None]
            total += np.log(scale).sum(axis=1)
        return np.asarray(total + np.log(steps[:, 0, 0].sum(axis=1)))

    def constants(self, imputed: Sequence["Record"] = ()) -> tuple[Estimate, Estimate, float]:
        """Return tau_capture, tau_emission and the highest occupancy. A constant with only a bound is NaN.

        `imputed` are the records under other likely assignments of the emissions to the device's defects.
        """
        seen = np.isfinite(self.time)
        stress, wait = np.log(self.stress), np.log(np.mean((self.time - self.start)[seen]))
        bounds = np.array(
            [
                (stress.min() - np.log(20), stress.max() + _REACH),
                (wait - 3, np.log(self.end.max()) + _REACH),
                (np.log(1e-3), -1e-3),  # short of 1, for the differences around it
            ]
        )
        model = by_differences(self.log_likelihood)
        starts = [np.array([capture, wait, -0.1]) for capture in (stress.min(), stress[seen].mean())]
        full = best_of(model, starts, np.vstack([bounds[:2], bounds[2, [1, 1]]]))
        free = best_of(model, [full.theta, *starts], bounds)
        # The ceiling trades against a constant near the edge of its range, so it is 1 unless the data object.
        chosen = full if 2 * (free.point.value - full.point.value) < Z95**2 else free
        refits = (
            maximize(by_differences(r.log_likelihood), free.theta, bounds, tolerance=0.01) for r in imputed
        )
        moves = np.reshape([refit.theta - free.theta for refit in refits], (-1, 3))
        return (
            _constant(free, chosen, 0, moves[:, 0]),
            _constant(free, chosen, 1, moves[:, 1]),
            round(float(np.exp(chosen.theta[2])), 2),
        )


def _constant(free: Maximum, chosen: Maximum, index: int, moves: Floats) -> Estimate:
    _, low, high = plus(free.profile(index), between_imputations(moves))
    value = float(np.clip(chosen.theta[index], low, high)) if np.isfinite(high - low) else np.nan
    return Estimate(value, low, high).exp()
