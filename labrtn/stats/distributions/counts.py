"""Estimates the mean number of defects per device, and tests it against the Poisson distribution.

`fit_counts` takes the counts as they were found. `correct_for_limit` also adds the defects that are too small
to be seen. The report on RTN traces calls both.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special, stats

from labrtn.core.arrays import Floats, Ints
from labrtn.errors import InputError
from labrtn.stats import inputs
from labrtn.stats.averaging import add_independent
from labrtn.stats.distributions.step_families import STEP_FAMILIES, StepFamily
from labrtn.stats.distributions.steps import FamilyFit, Steps, rank_by_akaike
from labrtn.stats.likelihood import Evaluation, jacobian
from labrtn.stats.results import UNKNOWN, Caution, Estimate, Result, number

_WIDEN_P_VALUE = 0.05  # counts that scatter significantly more than Poisson counts get a wider interval
_WARN_P_VALUE = 0.01
_MIN_DEVICES_TO_WARN = 10


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class CountFit(Result):
    """The mean number of defects per device, and how well a Poisson distribution describes the counts.

    Attributes:
        mean: The mean count.
        dispersion: The variance divided by the mean. It is 1 for a Poisson distribution.
        p_poisson: The probability that Poisson counts would have a dispersion this far from 1.
        histogram: The number of devices with 0, 1, 2 and more defects.
    """

    mean: Estimate
    dispersion: float
    p_poisson: float
    histogram: Ints
    warnings: tuple[str, ...]

    def title(self) -> str:
        return (
            f"Poisson fit to {self.histogram.sum()} devices: mean {self.mean}, "
            f"variance over mean {number(self.dispersion)} (p = {number(self.p_poisson)})"
        )

    def table(self) -> pd.DataFrame:
        defects = np.arange(np.flatnonzero(self.histogram)[0], len(self.histogram))
        expected = self.histogram.sum() * stats.poisson.pmf(defects, self.mean.value)
        return pd.DataFrame({"defects": defects, "devices": self.histogram[defects], "expected": expected})


def fit_counts(counts: ArrayLike) -> CountFit:
    """Estimate the mean number of defects per device.

    Args:
        counts: The number of defects in each device. Include the devices that have none.

    Returns:
        The mean and a test of the Poisson distribution. The interval is Garwood's exact one. It is widened if
        the counts scatter more than Poisson counts do.

    Raises:
        InputError: If there are no counts, or one is not a whole number from 0 to 10 million.

    Example:
        >>> from labrtn.stats import fit_counts
        >>> print(fit_counts([2, 0, 3, 1, 4]).mean)
        2 [0.959, 3.68]
    """
    values = inputs.finite(counts, "counts")
    if (values < 0).any() or (values > 1e7).any() or (values != np.round(values)).any():
        raise InputError("counts must be whole numbers from 0 to 10 million")
    devices, total = len(values), values.sum()
    dispersion = values.var(ddof=1) / values.mean() if total and devices > 1 else np.nan
    above = special.chdtrc(devices - 1, dispersion * (devices - 1))
    p_poisson = 2 * np.minimum(above, 1 - above)
    # The interval is calculated as if the defects came in groups of this size.
    cluster_size = dispersion if above < _WIDEN_P_VALUE else 1.0
    low = special.gammaincinv(total / cluster_size, 0.025) if total else 0.0
    high = special.gammaincinv(total / cluster_size + 1, 0.975)
    scatter = (
        "more than Poisson counts: the devices may differ" if dispersion > 1 else "less than Poisson counts"
    )
    not_poisson = p_poisson < _WARN_P_VALUE and devices >= _MIN_DEVICES_TO_WARN
    return CountFit(
        mean=Estimate(total, cluster_size * low, cluster_size * high).scaled(1 / devices),
        dispersion=float(dispersion),
        p_poisson=float(p_poisson),
        histogram=np.bincount(values.astype(np.intp)),
        warnings=(Caution("not_poisson", f"the counts scatter {scatter}"),) if not_poisson else (),
    )


def correct_for_limit(amplitudes: Floats, counts: ArrayLike, limit: float) -> tuple[Estimate, Estimate]:
    """Return the number of defects per device and their mean amplitude, including those below `limit`.

    `amplitudes` are those above `limit`, and `counts` says how many of them each device has. Each family of
    step sizes is fitted as a truncated distribution, and the results are averaged with Akaike's weights.
    """
    x = inputs.positive(amplitudes, "amplitudes above the limit", min_count=5)

    def fitted(family: StepFamily) -> FamilyFit:
        def terms(theta: Floats) -> Floats:
            """Return the log-probability of a step within 1% of each amplitude, if it exceeds the limit."""
            low, high, seen = (family.sf(y / np.exp(theta[0]), theta[1:]) for y in (0.99 * x, 1.01 * x, edge))
            return np.log((low - high) / (seen + 1e-300) + 1e-12)

        def model(theta: Floats) -> Evaluation:
            scores = jacobian(terms, theta)
            return Evaluation(float(terms(theta).sum()), scores.sum(axis=0), scores.T @ scores)

        start = np.log([np.mean(x - limit)])
        return FamilyFit.of(family, model, partial(jacobian, terms), start, np.arange(len(x)))

    edge = np.array([limit + 1e-300])
    families = rank_by_akaike([fitted(family) for family in STEP_FAMILIES])
    steps = Steps(tuple(fit.step_model(0, weight) for fit, weight in families.items()), UNKNOWN)
    unseen = steps.estimate(
        lambda family, t: -float(np.log(family.sf(edge / np.exp(t[0]), t[1:])[0] + 1e-300))
    )
    seen = Estimate(*np.log(fit_counts(counts).mean).tolist())
    return add_independent(seen, unseen).exp(), steps.estimate(lambda _, theta: theta[0]).exp()
