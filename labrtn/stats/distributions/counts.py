"""Defects per device, against the Poisson distribution."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special, stats

from labrtn.core.arrays import Floats, Ints
from labrtn.errors import InputError
from labrtn.stats import inputs
from labrtn.stats.averaging import plus
from labrtn.stats.distributions.steps import STEP_FAMILIES, FamilyFit, StepFamily, Steps, weighed
from labrtn.stats.likelihood import Point, jacobian
from labrtn.stats.results import UNKNOWN, Caution, Estimate, Result, number


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class CountFit(Result):
    mean: Estimate
    dispersion: float  # variance over mean: 1 for a Poisson distribution
    p_poisson: float  # how often Poisson counts would have a dispersion this far from 1
    histogram: Ints  # how many devices have 0, 1, 2... defects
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
    """The mean number of defects, from one count for each device, zeros included.

    The interval is Garwood's exact one, widened if the counts scatter more than Poisson counts do.
    """
    values = inputs.finite(counts, "counts")
    if (values < 0).any() or (values > 1e7).any() or (values != np.round(values)).any():
        raise InputError("counts must be whole numbers from 0 to 10 million")
    devices, total = len(values), values.sum()
    dispersion = values.var(ddof=1) / values.mean() if total and devices > 1 else np.nan
    above = special.chdtrc(devices - 1, dispersion * (devices - 1))
    p_poisson = 2 * np.minimum(above, 1 - above)
    clump = dispersion if above < 0.05 else 1.0  # as if the defects came in clumps of this size
    low = special.gammaincinv(total / clump, 0.025) if total else 0.0
    high = special.gammaincinv(total / clump + 1, 0.975)
    scatter = (
        "more than Poisson counts: the devices may differ" if dispersion > 1 else "less than Poisson counts"
    )
    return CountFit(
        mean=Estimate(total, clump * low, clump * high).scaled(1 / devices),
        dispersion=float(dispersion),
        p_poisson=float(p_poisson),
        histogram=np.bincount(values.astype(np.intp)),
        warnings=(Caution("not_poisson", f"the counts scatter {scatter}"),)
        if p_poisson < 0.01 and devices >= 10
        else (),
    )


def correct_for_limit(amplitudes: Floats, counts: ArrayLike, limit: float) -> tuple[Estimate, Estimate]:
    """Return the defects per device and their mean amplitude, averaged over the families of steps.

    `amplitudes` are those above `limit`, and `counts` says how many of them each device has.
    """
    x = inputs.positive(amplitudes, "amplitudes above the limit", least=5)

    def fitted(family: StepFamily) -> FamilyFit:
        def terms(theta: Floats) -> Floats:
            low, high, seen = (family.sf(y / np.exp(theta[0]), theta[1:]) for y in (0.99 * x, 1.01 * x, edge))
            return np.log((low - high) / (seen + 1e-300) + 1e-12)

        def model(theta: Floats) -> Point:
            scores = jacobian(terms, theta)
            return Point(float(terms(theta).sum()), scores.sum(axis=0), scores.T @ scores)

        start = np.log([np.mean(x - limit)])
        return FamilyFit.of(family, model, partial(jacobian, terms), start, np.arange(len(x)))

    edge = np.array([limit + 1e-300])
    families = weighed([fitted(family) for family in STEP_FAMILIES])
    steps = Steps(tuple(fit.step_model(0, weight) for fit, weight in families.items()), UNKNOWN)
    unseen = steps.estimate(
        lambda family, t: -float(np.log(family.sf(edge / np.exp(t[0]), t[1:])[0] + 1e-300))
    )
    seen = Estimate(*np.log(fit_counts(counts).mean).tolist())
    return plus(seen, unseen).exp(), steps.estimate(lambda _, theta: theta[0]).exp()
