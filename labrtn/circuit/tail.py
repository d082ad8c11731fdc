"""The far tail of a circuit's response, by importance sampling.

Weighting the draws by exp(tilt * linear shift) keeps each transistor defect-centric, with n and eta both
divided by 1 - tilt * k * eta. Runs then land near the wanted quantile, and carry weights that undo the tilt.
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
from labrtn.stats.results import Estimate, Result, table_of

MIN_RUNS = 50

_SIMULATED = (0.4, 1.3)  # shares of the linear quantile; draws outside count as below it and above it
_RESAMPLES = 400


@dataclass(frozen=True, repr=False, kw_only=True)
class Tail(Result):
    sigma: float
    spice: Estimate  # the interval is that of the sampling alone
    linear: float
    warnings: tuple[str, ...]

    def title(self) -> str:
        return "dF/F in the far tail, by importance sampling"

    def table(self) -> pd.DataFrame:
        return table_of([{"sigma": self.sigma, "spice": self.spice, "linear": self.linear}])


def linear_sum(defects: Sequence[DefectCentric], k: Floats) -> DefectCentric:
    """Of the transistors that slow the ring; the sensitivities' warnings name any that speed it up."""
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
) -> Tail:
    """The quantile of `simulate(shifts)`, which is close to `shifts @ k` for small shifts."""
    if not isinstance(runs, Integral) or runs < MIN_RUNS:
        raise InputError(f"the tail needs {MIN_RUNS} runs or more, not {runs!r}")
    total, k = linear_sum(defects, k), np.maximum(k, 0)
    target = total.at_sigma(sigma)
    if sigma < 3 or target <= total.mean:
        raise InputError(f"{sigma:g} sigma is not in the far tail; the plain Monte Carlo reaches it")
    n, eta = np.array(total.n), np.array(total.eta)
    tilt = optimize.brentq(lambda s: n @ (eta / (1 - s * eta) ** 2) - target, 0, (1 - 1e-9) / eta.max())

    rng = np.random.default_rng(seed)
    columns = []
    for each, weight in zip(defects, k, strict=True):
        boost = 1 / (1 - tilt * weight * np.array(each.eta))
        columns.append(DefectCentric(boost * each.n, boost * each.eta).sample(50 * runs, seed=rng))
    shifts = np.column_stack(columns)
    low, high = np.multiply(_SIMULATED, target)
    near = shifts[(low < shifts @ k) & (shifts @ k < high)]
    linear, response = near[:runs] @ k, simulate(near[:runs])
    # What lies beyond the simulated range is known exactly, and is a small part of the whole.
    beyond, between = float(total.sf(high)), len(near) / len(shifts)
    weights = between / len(linear) * np.exp(n @ (1 / (1 - tilt * eta) - 1) - tilt * linear)

    def quantile(rows: Ints) -> float:
        falling = rows[np.argsort(-response[rows])]
        above = beyond + np.cumsum(weights[falling]) - weights[falling] / 2
        return float(np.interp(special.log_ndtr(-sigma), np.log(above), response[falling]))

    value = quantile(np.arange(len(linear)))
    resampled = list(map(quantile, rng.integers(len(linear), size=(_RESAMPLES, len(linear)))))
    reaching = linear[response >= value]
    sound = reaching.min() > 1.2 * low and response[np.argmax(linear)] > value
    return Tail(
        sigma=sigma,
        spice=Estimate(value, *np.quantile(resampled, [0.025, 0.975]).tolist()),
        linear=target,
        warnings=() if sound else ("the ring is too far from linear for the sampling to be relied on",),
    )
