"""Defect parameters from the frequency shifts of ring oscillators, and the shifts they predict.

A ring's dF/Fmax is k_n times the sum of its nMOS threshold shifts plus k_p times that of its pMOS shifts
(Yabuuchi et al., equation 9). That sum is itself defect-centric, so its likelihood is known exactly.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from labrtn.core.arrays import Floats
from labrtn.core.intervals import Z95
from labrtn.errors import InputError
from labrtn.stats import inputs
from labrtn.stats.distributions.compound import DefectCentric
from labrtn.stats.distributions.defect_centric import (
    MIN_SHIFTS,
    DefectCentricFit,
    ShiftLikelihood,
    fit_layers,
)
from labrtn.stats.likelihood import jacobian
from labrtn.stats.results import Caution, around, number, table_of
from labrtn.stats.rings import simplex as ring_simplex


@dataclass(frozen=True, kw_only=True)
class RingDesign:
    """`k_n` and `k_p` are dF/F per volt of threshold shift in one transistor."""

    stages: int
    k_n: float
    k_p: float

    def __post_init__(self) -> None:
        check_stages(self.stages)
        for name, k in (("k_n", self.k_n), ("k_p", self.k_p)):
            if not isinstance(k, Real) or not 0 < float(k) < np.inf:
                raise InputError(f"{name} is the fall of dF/F per volt and must be above zero, not {k!r}")

    @property
    def members(self) -> list[tuple[float, float]]:
        return [(self.stages, self.k_n), (self.stages, self.k_p)]

    def resized(self, stages: int) -> "RingDesign":
        """One transistor's share of the period, and so its sensitivity, falls as 1 / stages."""
        share = self.stages / check_stages(stages)
        return RingDesign(stages=stages, k_n=self.k_n * share, k_p=self.k_p * share)

    def shifts(self, transistor: DefectCentric, *, noise: float = 0.0) -> DefectCentric:
        """The distribution of dF/Fmax, when each transistor's threshold shift follows `transistor`."""
        n = np.repeat(transistor.n, 2) * self.stages
        return DefectCentric(n, np.outer(transistor.eta, [self.k_n, self.k_p]).ravel(), noise=noise)


@dataclass(frozen=True, repr=False, kw_only=True)
class RingFit(DefectCentricFit):
    """`n` and `eta` (in volts) are those of one transistor, for each layer by rising eta."""

    ring: RingDesign
    method: str
    lognormal: tuple[float, float]  # the median, and the standard deviation of the logarithm
    _covariance: Floats = field(compare=False)  # of log n and log eta of each layer in turn

    def title(self) -> str:
        rings = f"{self.devices} rings of {self.ring.stages} stages"
        if self.method == "simplex":
            return f"Downhill-simplex match to {rings} (distance {number(self.distance)}; eta in V)"
        test = "" if np.isnan(self.p_one_layer) else f"p = {number(self.p_one_layer)} for one layer; "
        return f"Defects per transistor, from {rings} ({test}eta in V)"

    def shifts(self, *, stages: int | None = None, area_ratio: float = 1.0) -> DefectCentric:
        """The distribution of dF/Fmax, for `stages` stages and `area_ratio` times the gate area."""
        return self._resized(stages).shifts(self.distribution.scaled(area_ratio))

    def predict(
        self,
        sigmas: Sequence[float] = (0, 1, 2, 3, 4, 5, 6),
        *,
        stages: int | None = None,
        area_ratio: float = 1.0,
    ) -> pd.DataFrame:
        """dF/Fmax at each normal quantile with its interval, beside the lognormal extrapolation.

        The lognormal has no law for other rings, so its column is NaN for them.
        """
        at = inputs.finite(np.atleast_1d(sigmas), "sigmas")
        ring = self._resized(stages)

        def quantiles(theta: Floats) -> Floats:
            transistor = DefectCentric(np.exp(theta[::2]), np.exp(theta[1::2])).scaled(area_ratio)
            return np.array(list(map(ring.shifts(transistor).at_sigma, at)))

        theta = np.log(np.c_[self.n, self.eta]).ravel()
        values, slopes = quantiles(theta), jacobian(quantiles, theta)
        errors = np.sqrt(np.einsum("qi,ij,qj->q", slopes, self._covariance, slopes))
        measured = stages in (None, self.ring.stages) and area_ratio == 1
        median, spread = self.lognormal if measured else (np.nan, np.nan)
        return table_of(
            {
                "sigma": sigma,
                "shift": around(0, Z95 * error / value if value else np.nan).exp().scaled(value),
                "lognormal": median * np.exp(spread * sigma),
            }
            for sigma, value, error in zip(at, values, errors, strict=True)
        ).assign(shift=values)

    def _resized(self, stages: int | None) -> RingDesign:
        return self.ring if stages is None else self.ring.resized(stages)


def fit_ring_oscillators(
    shifts: ArrayLike,
    *,
    stages: int,
    k_n: float,
    k_p: float,
    layers: int = 2,
    noise: float = 0.0,
    floor: float | None = None,
    method: Literal["likelihood", "simplex"] = "likelihood",
    seed: int = 0,
) -> RingFit:
    """N and eta of each layer of one transistor, from one dF/Fmax (a fraction) for each oscillator.

    `k_n` and `k_p` are per volt. `noise` is the standard deviation of each shift's error. A shift at or below
    `floor`, such as one count over the count, says only "no more than the floor".
    `method="simplex"` is the procedure of Yabuuchi et al., which draws from `seed` and gives no intervals.
    """
    ring = RingDesign(stages=stages, k_n=k_n, k_p=k_p)
    values = inputs.finite(shifts, "shifts", least=MIN_SHIFTS)
    if values.max() >= 1:
        raise InputError(f"shifts are dF/Fmax as a fraction, below 1, but reach {values.max():g}: per cent?")
    if method not in ("likelihood", "simplex"):
        raise InputError(f"method must be 'likelihood' or 'simplex', not {method!r}")
    if np.ndim(noise) or np.ndim(floor):  # type: ignore[arg-type]
        raise InputError("`noise` and `floor` are one number each: take the rms noise and the highest floor")
    if method == "simplex":
        fit = _match(values, ring, layers, noise, floor, seed)
        covariance = np.full((2 * layers, 2 * layers), np.nan)
    else:
        fit = fit_layers(values, ring.members, layers=layers, noise=noise, floor=floor)
        theta = np.log(np.c_[fit.n, fit.eta]).ravel()
        information = ShiftLikelihood(values, noise, floor, ring.members)(theta).information
        covariance = np.linalg.inv(information + 1e-9 * np.eye(len(theta)))
    lognormal = _lognormal(values, floor or 0.0)
    return RingFit(**vars(fit), ring=ring, method=method, lognormal=lognormal, _covariance=covariance)


def _match(
    shifts: Floats, ring: RingDesign, layers: int, noise: float, floor: float | None, seed: int
) -> DefectCentricFit:
    # The one-layer fit checks the input, so that both methods refuse the same things.
    fit_layers(shifts, ring.members, layers=1 if layers == 2 else layers, noise=noise, floor=floor)
    rng, lowest = np.random.default_rng(seed), -np.inf if floor is None else floor

    def simulate(n: Floats, eta: Floats) -> Floats:
        return np.maximum(
            ring.shifts(DefectCentric(n, eta), noise=noise).sample(len(shifts), seed=rng), lowest
        )

    mean = np.maximum(shifts, 0).mean() / (ring.stages * (ring.k_n + ring.k_p))  # equation 12
    match = ring_simplex.search(np.maximum(shifts, lowest), simulate, mean, layers)
    missed = f"the best match has p = {number(match.p)}, short of the paper's {ring_simplex.P_THRESHOLD}"
    unknown = ((np.nan, np.nan),) * layers
    return DefectCentricFit(
        n=tuple(match.n.tolist()),
        eta=tuple(match.eta.tolist()),
        n_interval=unknown,
        eta_interval=unknown,
        devices=len(shifts),
        log_likelihood=np.nan,
        bic=np.nan,
        p_one_layer=np.nan,
        distance=match.distance,
        warnings=() if match.p > ring_simplex.P_THRESHOLD else (Caution("no_match", missed),),
    )


def _lognormal(shifts: Floats, floor: float) -> tuple[float, float]:
    """The straight line through a lognormal probability plot. Shifts at the floor keep their ranks."""
    ordered = np.sort(shifts)
    sigmas = special.ndtri((np.arange(len(ordered)) + 0.5) / len(ordered))
    spread, log_median = np.polyfit(sigmas[ordered > floor], np.log(ordered[ordered > floor]), 1)
    return float(np.exp(log_median)), float(spread)


def check_stages(stages: object) -> int:
    if not isinstance(stages, Integral) or int(stages) < 1:
        raise InputError(f"stages must be a whole number above zero, not {stages!r}")
    return int(stages)
