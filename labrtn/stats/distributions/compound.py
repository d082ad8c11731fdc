"""The defect-centric distribution of a device's total shift: a Poisson number of exponential steps.

A device may have several layers of defects, each with its own mean number n and mean step eta. The
characteristic function of the total is exp(sum over the layers of n (1 / (1 - i w eta) - 1)).

To invert it, each exponential is first divided between the points of a fine lattice, in a way that keeps its
mean. The inverse FFT is then exact for that lattice. It has no ringing from the jump at zero, and stays
accurate beyond six sigma. `defect_centric.py` fits this distribution, and `labrtn.circuit` samples from it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import fft, special

from labrtn.core.arrays import Floats
from labrtn.errors import InputError
from labrtn.stats import inputs

Complex = NDArray[np.complex128]

MAX_SIGMAS = 7.0  # beyond this, rounding errors of the FFT show
NOISE_SIGMAS = 9.0  # the lattice covers this many standard deviations of the noise
_LOG_TAIL_LEFT_OUT = 38.0  # the probability beyond the lattice is below exp(-38)
_POINTS = 2**16
_MAX_POINTS = 2**22
_POINTS_PER_STEP = 8  # the lattice then adds 0.1% to the variance


@dataclass(frozen=True)
class Lattice:
    """The evenly spaced shifts (j - origin) * step, for j from 0 to size - 1, on which the FFT works.

    An FFT wraps the probability beyond the last point around to the first. `damping` reduces that part by the
    factor exp(-damping).
    """

    step: float
    size: int
    origin: int
    damping: float = 0.0

    @classmethod
    def spanning(cls, low: float, high: float, *, eta: float, size: int, damping: float = 0.0) -> "Lattice":
        """Return a lattice from `low` to `high`, with at least `size` points and enough to resolve `eta`."""
        needed = _POINTS_PER_STEP * (high - low) / eta
        if needed > _MAX_POINTS:
            raise InputError(
                "a device has so many defects that its shift is simply normal; use mean and variance"
            )
        size = fft.next_fast_len(max(size, int(needed)), real=True)
        step = (high - low) / (size - 2)
        return cls(step, size, int(np.ceil(-low / step)), damping)

    @cached_property
    def x(self) -> Floats:
        """The shift at each point."""
        return (np.arange(self.size, dtype=float) - self.origin) * self.step

    @cached_property
    def _decay(self) -> Floats:
        return np.exp(-self.damping * np.arange(self.size) / self.size)

    @cached_property
    def _z(self) -> Complex:
        return np.asarray(np.exp(-(self.damping + 2j * np.pi * np.arange(self.size // 2 + 1)) / self.size))

    def defect(self, eta: float) -> tuple[Complex, Complex]:
        """Return one defect's characteristic function minus 1, and the derivative of that by log eta."""
        width = self.step / eta
        stays, leaves = np.exp(-width), -np.expm1(-width)
        ratio = (self._z - 1) / (1 - stays * self._z)
        value = leaves / width * ratio
        return value, value - stays * ratio + value * width * stays * self._z / (1 - stays * self._z)

    def noise(self, sigma: float) -> Complex:
        """Return the characteristic function of Gaussian noise. It also moves a shift of 0 to `origin`."""
        weights = np.exp(-0.5 * (self.x / max(sigma, self.step / 100)) ** 2)
        return np.asarray(fft.rfft(weights / weights.sum() * self._decay))

    def masses(self, characteristic: Complex) -> Floats:
        """Return the probability at each point, by inverting a characteristic function."""
        return np.asarray(fft.irfft(characteristic, self.size) / self._decay)


class DefectCentric:
    """The distribution of a device's total shift, when it has a Poisson number of exponential steps.

    Args:
        n: The mean number of defects per device. Give a list for several layers of defects.
        eta: The mean step of one defect, for each layer. Shifts have the same unit, usually volts.
        noise: The standard deviation of Gaussian noise that is added to the total.

    Raises:
        InputError: If `n` or `eta` is not positive, their lengths differ, or the noise is negative.

    Example:
        >>> from labrtn.stats import DefectCentric
        >>> shifts = DefectCentric(n=4, eta=2e-3)
        >>> shifts.mean, round(shifts.at_sigma(3), 3), round(shifts.ppm_above(0.05))
        (0.008, 0.033, 7)
        >>> round(shifts.scaled(4).std / shifts.std, 2)
        0.5
    """

    def __init__(self, n: ArrayLike, eta: ArrayLike, *, noise: float = 0.0) -> None:
        counts = inputs.positive(np.atleast_1d(n), "defect counts n")
        self.n: tuple[float, ...] = tuple(counts.tolist())
        steps = inputs.positive(np.atleast_1d(eta), "mean steps eta", like=counts)
        self.eta: tuple[float, ...] = tuple(steps.tolist())
        self.noise = inputs.not_negative(noise, "the noise")

    def __repr__(self) -> str:
        return f"DefectCentric(n={self.n}, eta={self.eta}, noise={self.noise})"

    @property
    def mean(self) -> float:
        """The mean of the total shift."""
        return float(np.dot(self.n, self.eta))

    @property
    def std(self) -> float:
        """The standard deviation of the total shift, including the noise."""
        return float(np.sqrt(2 * np.dot(self.n, np.square(self.eta)) + self.noise**2))

    def scaled(self, area_ratio: float) -> "DefectCentric":
        """Return the distribution for a device with another gate area.

        Args:
            area_ratio: The new area divided by the present one.

        Returns:
            The distribution with `n` multiplied by the ratio, and `eta` divided by it.

        Raises:
            InputError: If the ratio is not positive.
        """
        ratio = inputs.positive([area_ratio], "area ratios")[0]
        return DefectCentric(np.multiply(self.n, ratio), np.divide(self.eta, ratio), noise=self.noise)

    def sf(self, x: ArrayLike) -> Floats:
        """Return the probability of a shift above each value of `x`. The absolute error is about 1e-13."""
        edges, above = self._tail
        return np.asarray(np.interp(np.asarray(x, dtype=float), edges, above, left=1.0, right=0.0))

    def cdf(self, x: ArrayLike) -> Floats:
        """Return the probability of a shift of at most each value of `x`."""
        return 1 - self.sf(x)

    def at_sigma(self, sigma: float) -> float:
        """Return the shift at a quantile that is given in standard deviations of a normal distribution.

        Args:
            sigma: The one-sided quantile. For example, 0.135% of the devices lie above 3.

        Returns:
            The shift, in the unit of `eta`.

        Raises:
            InputError: If `sigma` lies outside -7 to 7.
        """
        if not abs(sigma) <= MAX_SIGMAS:
            raise InputError(f"the distribution is computed out to {MAX_SIGMAS:g} sigma, not {sigma}")
        edges, above = self._tail
        return float(np.interp(-special.ndtr(-sigma), -above, edges))

    def ppm_above(self, limit: float) -> float:
        """Return the parts per million of devices whose shift exceeds `limit`."""
        return 1e6 * float(self.sf(limit))

    def sample(self, count: int, *, seed: int | np.random.Generator = 0) -> Floats:
        """Draw the total shifts of random devices.

        Args:
            count: The number of devices.
            seed: A seed, or a NumPy generator.

        Returns:
            One shift for each device, in the unit of `eta`.
        """
        rng = np.random.default_rng(seed)
        layers = rng.gamma(rng.poisson(self.n, (count, len(self.n))), self.eta)
        return np.asarray(layers.sum(axis=1) + self.noise * rng.normal(size=count))

    @cached_property
    def _tail(self) -> tuple[Floats, Floats]:
        """A grid of shifts, and the probability of exceeding each."""
        n, eta = np.array(self.n), np.array(self.eta)
        s = np.geomspace(1e-5, 0.99, 200) / eta.max()
        cumulant = (n / (1 - np.outer(s, eta)) - n).sum(axis=1) + (s * self.noise) ** 2 / 2
        end = np.min((cumulant + _LOG_TAIL_LEFT_OUT) / s)  # Chernoff's bound
        lattice = Lattice.spanning(
            -NOISE_SIGMAS * self.noise, end, eta=self.std**2 / (2 * self.mean), size=_POINTS
        )
        exponent = sum(count * lattice.defect(step)[0] for count, step in zip(self.n, self.eta, strict=True))
        masses = lattice.masses(np.exp(exponent) * lattice.noise(self.noise))
        above = np.minimum.accumulate(np.clip(np.cumsum(masses[::-1])[::-1] - masses, 0, 1))
        edges = lattice.x + lattice.step / 2
        if self.noise:
            return edges, above
        return np.r_[0, edges], np.r_[max(-np.expm1(-n.sum()), above[0]), above]
