"""Defects per device, against the Poisson distribution."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special, stats

from labrtn.errors import InputError
from labrtn.stats import inputs
from labrtn.stats.results import Z95, Estimate, Floats, Ints, Result, around, number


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
        warnings=(f"the counts scatter {scatter}",) if p_poisson < 0.01 and devices >= 10 else (),
    )


def correct_for_limit(amplitudes: Floats, devices: int, limit: float) -> tuple[Estimate, Estimate]:
    """Defects per device and their mean amplitude, from those above `limit` and an exponential law."""
    excess = inputs.positive(amplitudes[amplitudes > limit], "amplitudes above the limit", least=5) - limit
    seen, eta = len(excess), float(excess.mean())
    low, high = excess.sum() / special.gammaincinv(seen, [0.975, 0.025])
    log_count = around(np.log(seen / devices) + limit / eta, Z95 * np.hypot(1, limit / eta) / np.sqrt(seen))
    return log_count.exp(), Estimate(eta, low, high)
