"""Estimates the defects of one transistor from the frequency ranges of many ring oscillators.

Each ring gives one number, dF/Fmax: the range of its frequency divided by its highest frequency. The model
takes this as k_n times the sum of the ring's nMOS threshold shifts, plus k_p times the sum of its pMOS shifts
(Yabuuchi et al., equation 9). That sum has a defect-centric distribution too, so its likelihood is known
exactly. The result also predicts the shifts of other rings.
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
    """A ring oscillator in which each stage has one nMOS and one pMOS transistor.

    Attributes:
        stages: The number of stages.
        k_n: The relative fall of the frequency per volt of threshold shift in one nMOS transistor.
        k_p: The same for one pMOS transistor.
    """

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
        """The number of transistors and their sensitivity, for nMOS and for pMOS."""
        return [(self.stages, self.k_n), (self.stages, self.k_p)]

    def resized(self, stages: int) -> "RingDesign":
        """Return a ring of the same stages but another length. Each sensitivity falls as 1 / stages."""
        share = self.stages / check_stages(stages)
        return RingDesign(stages=stages, k_n=self.k_n * share, k_p=self.k_p * share)

    def shifts(self, transistor: DefectCentric, *, noise: float = 0.0) -> DefectCentric:
        """Return the distribution of dF/Fmax, if each transistor's threshold shift follows `transistor`."""
        n = np.repeat(transistor.n, 2) * self.stages
        return DefectCentric(n, np.outer(transistor.eta, [self.k_n, self.k_p]).ravel(), noise=noise)


@dataclass(frozen=True, repr=False, kw_only=True)
class RingFit(DefectCentricFit):
    """A defect-centric fit to ring oscillators. `n` and `eta`, in volts, are those of one transistor.

    Attributes:
        ring: The rings that were measured.
        method: "likelihood" or "simplex".
        lognormal: For comparison, a lognormal fit to dF/Fmax: its median, and the standard deviation of its
            natural logarithm.
    """

    ring: RingDesign
    method: str
    lognormal: tuple[float, float]
    _covariance: Floats = field(compare=False)  # of log n and log eta of each layer in turn

    def title(self) -> str:
        rings = f"{self.devices} rings of {self.ring.stages} stages"
        if self.method == "simplex":
            return f"Downhill-simplex match to {rings} (distance {number(self.distance)}; eta in V)"
        test = "" if np.isnan(self.p_one_layer) else f"p = {number(self.p_one_layer)} for one layer; "
        return f"Defects per transistor, from {rings} ({test}eta in V)"

    def shifts(self, *, stages: int | None = None, area_ratio: float = 1.0) -> DefectCentric:
        """Return the fitted distribution of dF/Fmax, for the measured ring or another one.

        Args:
            stages: The number of stages. The default is that of the measured ring.
            area_ratio: The gate area divided by that of the measured transistors.

        Returns:
            The distribution of dF/Fmax as a fraction, without noise.

        Raises:
            InputError: If `stages` or `area_ratio` is not positive.
        """
        return self._resized(stages).shifts(self.distribution.scaled(area_ratio))

    def predict(
        self,
        sigmas: Sequence[float] = (0, 1, 2, 3, 4, 5, 6),
        *,
        stages: int | None = None,
        area_ratio: float = 1.0,
    ) -> pd.DataFrame:
        """Predict dF/Fmax at several quantiles, for the measured ring or another one.

        Args:
            sigmas: The quantiles, in standard deviations of a normal distribution, up to 7.
            stages: The number of stages. The default is that of the measured ring.
            area_ratio: The gate area divided by that of the measured transistors.

        Returns:
            A row for each `sigma`, with the `shift` and its interval. The column `lognormal` has the
            prediction of a lognormal fit. That fit says nothing about other rings, so it is NaN for them.

        Raises:
            InputError: If an argument is out of range.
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
    """Estimate the number and the mean step of one transistor's defects, from many ring oscillators.

    Args:
        shifts: The dF/Fmax of each of 20 rings or more, as a fraction.
        stages: The number of stages in a ring.
        k_n: The relative fall of the frequency per volt of threshold shift in one nMOS transistor.
        k_p: The same for one pMOS transistor.
        layers: The number of layers of defects, 1 or 2.
        noise: The standard deviation of the error of each shift.
        floor: A shift at or below this counts only as "no more than the floor". Use at least the resolution
            of the frequency counter.
        method: "likelihood" maximizes the exact likelihood. "simplex" is the Monte Carlo procedure of
            Yabuuchi et al., which gives no intervals.
        seed: The seed of the simplex method.

    Returns:
        `n` and `eta` (in volts) of each layer, and methods that predict the shifts of other rings.

    Raises:
        InputError: If there are too few shifts, they seem to be in per cent, or an argument is out of range.

    Example:
        >>> from labrtn.stats import DefectCentric, fit_ring_oscillators
        >>> shifts = DefectCentric(n=[7, 7], eta=[0.8e-3, 1.8e-3]).sample(840)  # 1 defect of 1 mV in each
        >>> fit = fit_ring_oscillators(shifts, stages=7, k_n=0.8, k_p=1.8, layers=1)
        >>> round(fit.n[0]), round(fit.eta[0], 3)
        (1, 0.001)
        >>> fit.predict([3], stages=21)["shift"].round(2).tolist()
        [0.03]
    """
    ring = RingDesign(stages=stages, k_n=k_n, k_p=k_p)
    values = inputs.finite(shifts, "shifts", min_count=MIN_SHIFTS)
    if values.max() >= 1:
        raise InputError(f"dF/Fmax must be a fraction below 1, not {values.max():g}. Is it in per cent?")
    if method not in ("likelihood", "simplex"):
        raise InputError(f"method must be 'likelihood' or 'simplex', not {method!r}")
    if np.ndim(noise) or np.ndim(floor):  # type: ignore[arg-type]
        raise InputError("`noise` and `floor` are one number each: take the rms noise and the highest floor")
    if method == "simplex":
        fit = _fit_by_simplex(values, ring, layers, noise, floor, seed)
        covariance = np.full((2 * layers, 2 * layers), np.nan)
    else:
        fit = fit_layers(values, ring.members, layers=layers, noise=noise, floor=floor)
        theta = np.log(np.c_[fit.n, fit.eta]).ravel()
        information = ShiftLikelihood(values, noise, floor, ring.members)(theta).information
        covariance = np.linalg.inv(information + 1e-9 * np.eye(len(theta)))
    lognormal = _fit_lognormal(values, floor or 0.0)
    return RingFit(**vars(fit), ring=ring, method=method, lognormal=lognormal, _covariance=covariance)


def _fit_by_simplex(
    shifts: Floats, ring: RingDesign, layers: int, noise: float, floor: float | None, seed: int
) -> DefectCentricFit:
    """Fit by the paper's procedure, and return the result in the form of a likelihood fit."""
    # The one-layer fit checks the input, so that both methods refuse the same things.
    fit_layers(shifts, ring.members, layers=1 if layers == 2 else layers, noise=noise, floor=floor)
    rng = np.random.default_rng(seed)
    lowest = -np.inf if floor is None else floor

    def simulate(n: Floats, eta: Floats) -> Floats:
        return np.maximum(
            ring.shifts(DefectCentric(n, eta), noise=noise).sample(len(shifts), seed=rng), lowest
        )

    mean = np.maximum(shifts, 0).mean() / (ring.stages * (ring.k_n + ring.k_p))  # equation 12
    match = ring_simplex.search(np.maximum(shifts, lowest), simulate, mean, layers)
    missed = f"the best match has p = {number(match.p)}, below the paper's {ring_simplex.P_THRESHOLD}"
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


def _fit_lognormal(shifts: Floats, floor: float) -> tuple[float, float]:
    """Fit a line to the lognormal probability plot, and return the median and the log's standard deviation.

    Shifts at or below the floor keep their ranks, but are not fitted.
    """
    ordered = np.sort(shifts)
    sigmas = special.ndtri((np.arange(len(ordered)) + 0.5) / len(ordered))
    spread, log_median = np.polyfit(sigmas[ordered > floor], np.log(ordered[ordered > floor]), 1)
    return float(np.exp(log_median)), float(spread)


def check_stages(stages: object) -> int:
    """Return the number of stages as an int, after checking that it is a whole number above zero."""
    if not isinstance(stages, Integral) or int(stages) < 1:
        raise InputError(f"stages must be a whole number above zero, not {stages!r}")
    return int(stages)
