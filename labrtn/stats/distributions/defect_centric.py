"""Fits the defect-centric distribution to the total shifts of many devices, by exact likelihood.

The model is in `compound.py`. Each layer of defects has a mean number n per device and a mean step eta. The
fit needs one total shift for each device, and no single steps. The fit to ring oscillators uses it too.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from labrtn.core.arrays import Floats
from labrtn.errors import InputError
from labrtn.stats import inputs
from labrtn.stats.distributions.compound import NOISE_SIGMAS, DefectCentric, Lattice
from labrtn.stats.likelihood import Evaluation, Maximum, maximize, maximize_from_starts
from labrtn.stats.results import Caution, Estimate, Result, number, table_of

MIN_SHIFTS = 20
_POINTS = 2**13
_DAMPING = 12.0  # see `Lattice`
_MIN_MASS = 1e-13  # of one lattice point: below this the FFT gives rounding errors
_COUNT_BOUNDS = (1e-4, 1e7)
_MAX_KS_STATISTIC = 1.25  # the distance times sqrt(n); under 1% of the fits of a right model exceed it
_MIN_DISTINCT = 5  # values among the shifts above the floor
_ONE_LAYER_P_VALUE = 0.05  # above this, the data do not show a second layer


@dataclass(frozen=True, repr=False, kw_only=True)
class DefectCentricFit(Result):
    """The fitted layers of defects. Each tuple has one entry for each layer, in order of rising eta.

    Attributes:
        n: The mean number of defects per device.
        eta: Their mean step, in the unit of the shifts.
        n_interval: The 95% profile-likelihood interval of each `n`.
        eta_interval: The same for each `eta`.
        devices: The number of shifts that were fitted.
        log_likelihood: Its value at the maximum.
        bic: The Bayesian information criterion. Lower is better.
        p_one_layer: The p-value of one layer against two. It is NaN for a fit of one layer.
        distance: The largest difference between the fitted and the measured CDF.
    """

    n: tuple[float, ...]
    eta: tuple[float, ...]
    n_interval: tuple[tuple[float, float], ...]
    eta_interval: tuple[tuple[float, float], ...]
    devices: int
    log_likelihood: float
    bic: float
    p_one_layer: float
    distance: float
    warnings: tuple[str, ...]

    @property
    def distribution(self) -> DefectCentric:
        """The fitted distribution of one transistor's shift, without the noise of the measurement."""
        return DefectCentric(self.n, self.eta)

    def title(self) -> str:
        test = "" if np.isnan(self.p_one_layer) else f"; p = {number(self.p_one_layer)} for one layer"
        return (
            f"Defect-centric fit to {self.devices} shifts (BIC {self.bic:.1f}{test}). "
            "It assumes a Poisson count of exponential steps, which total shifts cannot confirm"
        )

    def table(self) -> pd.DataFrame:
        return table_of(
            {
                "layer": i + 1,
                "n": Estimate(self.n[i], *self.n_interval[i]),
                "eta": Estimate(self.eta[i], *self.eta_interval[i]),
            }
            for i in range(len(self.n))
        )


class ShiftLikelihood:
    """The likelihood of total shifts, as an objective for `maximize`.

    Each shift is a weighted sum over transistors. `members` lists (number of transistors, weight) for each
    kind, so a single transistor is [(1, 1)]. Shifts at or below `floor` are censored.
    """

    def __init__(
        self, shifts: Floats, noise: float, floor: float | None, members: Sequence[tuple[float, float]]
    ) -> None:
        self.shifts, self.noise, self.members = shifts, noise, members
        self.floor = -np.inf if floor is None else floor
        if not noise:
            self.floor = max(self.floor, 0)
        self.exact = shifts[shifts > self.floor]
        self._mean = np.maximum(shifts, 0).mean()
        variance = max(shifts.var() - noise**2, shifts.var() / 10)
        self._step = variance / (2 * self._mean)  # eta by moments: Yabuuchi et al., equations 4 and 5
        ends = min(self.exact.min(), -NOISE_SIGMAS * noise), 2 * shifts.max() + NOISE_SIGMAS * noise
        self.lattice = Lattice.spanning(*ends, eta=self._step, size=_POINTS, damping=_DAMPING)
        self._noise = self.lattice.noise(noise)

    def observed(self, n: Floats, eta: Floats) -> DefectCentric:
        """Return the distribution of the measured sum, with noise, for these layers of one transistor."""
        copies, weights = np.transpose(self.members)
        return DefectCentric(np.outer(n, copies).ravel(), np.outer(eta, weights).ravel(), noise=self.noise)

    def __call__(self, theta: Floats) -> Evaluation:
        """Evaluate at `theta`, which has log n and log eta of each layer in turn.

        The information is the expected one (Fisher's), and not the observed one.
        """
        lattice, slopes = self.lattice, []
        counts = np.exp(theta[::2]) * sum(copies for copies, _ in self.members)
        for n, eta in np.exp(theta).reshape(-1, 2):
            parts = [n * copies * np.array(lattice.defect(weight * eta)) for copies, weight in self.members]
            slopes.extend(np.sum(parts, axis=0))
        characteristic = np.exp(np.sum(slopes[::2], axis=0)) * self._noise
        masses = lattice.masses(characteristic * np.array([np.ones_like(slopes[0]), *slopes]))
        # Row 0 of each array below is a probability; the other rows are its derivatives.
        empty = np.zeros(len(masses))
        if not self.noise:  # devices with no defect are a point mass at exactly zero
            empty[0] = np.exp(-counts.sum())
            empty[1::2] = -empty[0] * counts
            masses[:, 0] -= empty
        bin_width = lattice.step if self.noise else np.where(lattice.x == 0, lattice.step / 2, lattice.step)
        share_below = np.clip((self.floor - lattice.x - lattice.step / 2) / bin_width + 1, 0, 1)
        below = empty + masses @ share_below
        density = np.array([np.interp(self.exact, lattice.x, row) for row in masses / bin_width])
        density[0] = np.maximum(density[0], 0) + _MIN_MASS / lattice.step
        below[0] = max(below[0], 0) + _MIN_MASS
        censored = len(self.shifts) - len(self.exact)
        # In the last quarter, undoing the damping has magnified the rounding errors.
        used = slice(lattice.size * 3 // 4)
        weights = (1 - share_below[used]) / (np.abs(masses[0, used]) + 1e3 * _MIN_MASS)
        expected = (masses[1:, used] * weights) @ masses[1:, used].T
        expected += np.outer(below[1:], below[1:]) / below[0]
        return Evaluation(
            float(np.log(density[0]).sum() + censored * np.log(below[0])),
            (density[1:] / density[0]).sum(axis=1) + censored * below[1:] / below[0],
            len(self.shifts) * expected,
        )

    def maximum(self, layers: int) -> tuple[Maximum, Maximum]:
        """Return the best fit with this many layers, and the best fit with one layer."""
        copies, weights = np.transpose(self.members)
        mean = self._mean / (copies @ weights)
        eta = self._step * (copies @ weights) / (copies @ weights**2)
        eta_bounds = np.array([self.lattice.step / 2, 10 * self.shifts.max()]) / weights.max()
        bounds = np.log([_COUNT_BOUNDS, eta_bounds])
        single = maximize(self, np.log([mean / eta, eta]), bounds)
        if layers == 1:
            return single, single
        eta = np.exp(single.theta[1])
        # Each start gives the first layer a share of the mean, and scales the single layer's eta for both.
        starts = [
            np.log(
                [share * mean / (small * eta), small * eta, (1 - share) * mean / (large * eta), large * eta]
            )
            for share, small, large in ((0.5, 0.1, 2), (0.9, 0.7, 4), (0.1, 0.1, 1.1))
        ]
        return maximize_from_starts(self, starts, np.vstack([bounds, bounds])), single


def fit_defect_centric(
    shifts: ArrayLike, *, layers: int = 1, noise: float = 0.0, floor: float | None = None
) -> DefectCentricFit:
    """Fit a Poisson number of exponential steps to total shifts, by maximum likelihood.

    Total shifts cannot confirm this model. With wider steps, or with counts that vary between devices, the
    fit is just as good but its `n` is too low.

    Args:
        shifts: One total shift for each of 20 devices or more, usually in volts.
        layers: The number of layers of defects, 1 or 2.
        noise: The standard deviation of the measurement, in the unit of the shifts.
        floor: A shift at or below this counts only as "no more than the floor". This keeps a resolution limit
            or a few negative shifts from distorting the fit.

    Returns:
        The mean number of defects and the mean step of each layer, with their intervals.

    Raises:
        InputError: If there are too few different shifts, or a shift is negative and neither `noise` nor
            `floor` is given.

    Example:
        >>> from labrtn.stats import DefectCentric, fit_defect_centric
        >>> fit = fit_defect_centric(DefectCentric(n=4, eta=2e-3).sample(1000))
        >>> round(fit.n[0]), round(fit.eta[0], 3)
        (4, 0.002)
    """
    return fit_layers(shifts, [(1, 1)], layers=layers, noise=noise, floor=floor)


def fit_layers(
    shifts: ArrayLike,
    members: Sequence[tuple[float, float]],
    *,
    layers: int,
    noise: float,
    floor: float | None,
) -> DefectCentricFit:
    """Fit as `fit_defect_centric` does, to shifts that are sums over the transistors in `members`.

    `members` lists (number of transistors, weight) for each kind of transistor in a circuit.
    """
    values = inputs.finite(shifts, "shifts", min_count=MIN_SHIFTS)
    noise = inputs.not_negative(noise, "the noise")
    floor = None if floor is None else inputs.not_negative(floor, "the floor")
    if layers not in (1, 2):
        raise InputError(f"layers must be 1 or 2, not {layers}")
    if not noise and floor is None and values.min() < 0:
        raise InputError(
            "defects cannot cause a negative shift; give the measurement's `noise`, or a `floor`"
        )
    if len(np.unique(values[values > (floor or 0)])) < _MIN_DISTINCT:
        raise InputError(f"fewer than {_MIN_DISTINCT} different shifts lie above {floor or 0:g}")
    likelihood = ShiftLikelihood(values, noise, floor, members)
    best, single = likelihood.maximum(layers)
    order = np.argsort(best.theta[1::2])
    n, eta = np.exp(best.theta.reshape(-1, 2)[order].T)
    # A likelihood-ratio test with two degrees of freedom. It is approximate, as one layer is a boundary case.
    p_one_layer = np.exp(min(single.point.value - best.point.value, 0)) if layers == 2 else np.nan
    distance = _ks_distance(likelihood, likelihood.observed(n, eta))
    warnings = []
    if not best.converged:
        warnings.append(Caution("not_converged", "the fit stopped before it reached a maximum"))
    if p_one_layer > _ONE_LAYER_P_VALUE:
        message = "one layer explains these shifts just as well, so the split into two is not determined"
        warnings.append(Caution("one_layer", message))
    if distance * np.sqrt(len(values)) > _MAX_KS_STATISTIC:
        warnings.append(Caution("poor_fit", f"the model fits poorly: its CDF is off by up to {distance:.0%}"))
    return DefectCentricFit(
        n=tuple(n.tolist()),
        eta=tuple(eta.tolist()),
        n_interval=tuple(best.profile(2 * i).exp()[1:] for i in order),
        eta_interval=tuple(best.profile(2 * i + 1).exp()[1:] for i in order),
        devices=len(values),
        log_likelihood=best.point.value,
        bic=float(2 * layers * np.log(len(values)) - 2 * best.point.value),
        p_one_layer=float(p_one_layer),
        distance=distance,
        warnings=tuple(warnings),
    )


def _ks_distance(likelihood: ShiftLikelihood, fitted: DefectCentric) -> float:
    """Return the Kolmogorov-Smirnov distance between the fit and the shifts above the floor."""
    total = len(likelihood.shifts)
    rank = np.arange(total - len(likelihood.exact), total) + 0.5
    return float((np.abs(total * fitted.cdf(np.sort(likelihood.exact)) - rank).max() + 0.5) / total)
