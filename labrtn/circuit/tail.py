"""Estimates a far quantile of a ring's dF/F, such as that at 6 sigma, by importance sampling.

Plain Monte Carlo would need billions of runs. Instead, the threshold shifts are drawn from an exponentially
tilted distribution, whose density is multiplied by exp(tilt * linear dF/F). Each transistor's shift is then
still defect-centric, with its defect count n and its mean step eta both divided by 1 - tilt * k * eta. The
runs land near the wanted quantile, and each has a weight that undoes the tilt. `SpiceRing.tail` is the
caller.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral

import numpy as np
import pandas as pd
from scipy import optimize, special

from labrtn.core.arrays import Floats, Ints
from labrtn.errors import InputError
from labrtn.stats import DefectCentric
from labrtn.stats.results import Caution, Estimate, Result, table_of

MIN_RUNS = 50

_SIMULATED = (0.4, 1.3)  # only draws within this range, relative to the linear quantile, are simulated
_NOT_LINEAR = Caution("not_linear", "the ring is too far from linear, so this estimate is not reliable")
_RESAMPLES = 400  # of the bootstrap
_DRAWS_PER_RUN = 50  # draws are cheap, and many of them measure the share that lies in the simulated range
_MARGIN = 1.2  # every run that reaches the quantile must lie this factor above the low end of that range


@dataclass(frozen=True, repr=False, kw_only=True)
class TailQuantile(Result):
    """The dF/F that is exceeded as rarely as a normal variable exceeds `sigma` standard deviations.

    Attributes:
        sigma: The quantile, in standard deviations.
        spice: The estimate from ngspice. Its 95% interval covers only the error of the sampling.
        linear: The exact quantile of the linear model.
        warnings: Reasons why the estimate may be wrong.
    """

    sigma: float
    spice: Estimate
    linear: float
    warnings: tuple[str, ...]

    def title(self) -> str:
        return "dF/F in the far tail, by importance sampling"

    def table(self) -> pd.DataFrame:
        return table_of([{"sigma": self.sigma, "spice": self.spice, "linear": self.linear}])


def linear_sum(defects: Sequence[DefectCentric], k: Floats) -> DefectCentric:
    """Return the distribution of the sum of each transistor's shift times its sensitivity `k`.

    Transistors that speed the ring up are left out. The warnings of the sensitivities name them.
    """
    slowing = [(each, weight) for each, weight in zip(defects, k, strict=True) if weight > 0]
    if not slowing:
        raise InputError("none of the chosen transistors slows the ring")
    return DefectCentric(
        np.concatenate([each.n for each, _ in slowing]),
        np.concatenate([np.multiply(each.eta, weight) for each, weight in slowing]),
    )


def estimate_tail(
    defects: Sequence[DefectCentric],
    k: Floats,
    simulate: Callable[[Floats], Floats],
    *,
    sigma: float,
    runs: int,
    seed: int,
) -> TailQuantile:
    """Estimate the quantile of `simulate(shifts)` at `sigma`, with a bootstrap interval.

    `defects` and `k` give each transistor's distribution of shifts and its sensitivity. `simulate` is called
    once with at most `runs` rows of shifts, and should be close to `shifts @ k` for small ones.
    """
    if not isinstance(runs, Integral) or runs < MIN_RUNS:
        raise InputError(f"the tail needs {MIN_RUNS} runs or more, not {runs!r}")
    total = linear_sum(defects, k)
    k = np.maximum(k, 0)
    target = total.at_sigma(sigma)
    if sigma < 3 or target <= total.mean:
        raise InputError(f"{sigma:g} sigma is not in the far tail; use the plain Monte Carlo for it")
    n, eta = np.array(total.n), np.array(total.eta)
    # Choose the tilt at which the mean of the tilted distribution is the linear quantile.
    tilt = optimize.brentq(lambda s: n @ (eta / (1 - s * eta) ** 2) - target, 0, (1 - 1e-9) / eta.max())

    rng = np.random.default_rng(seed)
    columns = []
    for each, weight in zip(defects, k, strict=True):
        boost = 1 / (1 - tilt * weight * np.array(each.eta))
        columns.append(
            DefectCentric(boost * each.n, boost * each.eta).sample(_DRAWS_PER_RUN * runs, seed=rng)
        )
    shifts = np.column_stack(columns)
    low, high = np.multiply(_SIMULATED, target)
    near = shifts[(low < shifts @ k) & (shifts @ k < high)]
    linear, response = near[:runs] @ k, simulate(near[:runs])
    # The probability beyond the simulated range is small, and is taken from the linear model.
    beyond = float(total.sf(high))
    share_in_range = len(near) / len(shifts)
    weights = share_in_range / len(linear) * np.exp(n @ (1 / (1 - tilt * eta) - 1) - tilt * linear)

    def quantile(rows: Ints) -> float:
        """Return the response of these runs at which the weighted tail has the probability of `sigma`."""
        falling = rows[np.argsort(-response[rows])]
        above = beyond + np.cumsum(weights[falling]) - weights[falling] / 2
        return float(np.interp(special.log_ndtr(-sigma), np.log(above), response[falling]))

    value = quantile(np.arange(len(linear)))
    resampled = list(map(quantile, rng.integers(len(linear), size=(_RESAMPLES, len(linear)))))
    reaching = linear[response >= value]
    reliable = reaching.min() > _MARGIN * low and response[np.argmax(linear)] > value
    return TailQuantile(
        sigma=sigma,
        spice=Estimate(value, *np.quantile(resampled, [0.025, 0.975]).tolist()),
        linear=target,
        warnings=() if reliable else (_NOT_LINEAR,),
    )
