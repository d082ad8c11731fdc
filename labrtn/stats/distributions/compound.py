"""The defect-centric distribution: a Poisson number of exponential steps, from one layer or several.

Its characteristic function is exp(sum of n (1 / (1 - i w eta) - 1)). Here each exponential is first shared
between the points of a fine lattice, keeping its mean. The inverse FFT is then exact for that lattice, with
no ringing from the jump at zero, and stays accurate far beyond six sigma.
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

MOST_SIGMAS = 7.0  # beyond this, rounding errors of the FFT show
NOISE_REACH = 9.0  # standard deviations
_LOG_TAIL_LEFT_OUT = 38.0
_POINTS = 2**16
_MOST_POINTS = 2**22
_POINTS_PER_STEP = 8  # the lattice then adds 0.1% to the variance


@dataclass(frozen=True)
class Lattice:
    """The shifts (j - origin) * step. `damping` shrinks what wraps round the end by exp(-damping)."""

    step: float
    size: int
    origin: int
    damping: float = 0.0

    @classmethod
    def spanning(cls, low: float, high: float, *, eta: float, size: int, damping: float = 0.0) -> "Lattice":
        """With `size` points or more: enough to resolve a step of `eta`."""
        needed = _POINTS_PER_STEP * (high - low) / eta
        if needed > _MOST_POINTS:
            raise InputError(
                "a device has so many defects that its shift is simply normal; use mean and variance"
            )
        size = fft.next_fast_len(max(size, int(needed)), real=True)
        step = (high - low) / (size - 2)
        return cls(step, size, int(np.ceil(-low / step)), damping)

    @cached_property
    def x(self) -> Floats:
        return (np.arange(self.size, dtype=float) - self.origin) * self.step

    @cached_property
    def _decay(self) -> Floats:
        return np.exp(-self.damping * np.arange(self.size) / self.size)

    @cached_property
    def _z(self) -> Complex:
        return np.asarray(np.exp(-(self.damping + 2j * np.pi * np.arange(self.size // 2 + 1)) / self.size))

    def defect(self, eta: float) -> tuple[Complex, Complex]:
        """One defect's characteristic function less one, and its derivative by log eta."""
        width = self.step / eta
        stays, leaves = np.exp(-width), -np.expm1(-width)
        ratio = (self._z - 1) / (1 - stays * self._z)
        value = leaves / width * ratio
        return value, value - stays * ratio + value * width * stays * self._z / (1 - stays * self._z)

    def noise(self, sigma: float) -> Complex:
        """The characteristic function of Gaussian noise, which also carries zero to the origin."""
        weights = np.exp(-0.5 * (self.x / max(sigma, self.step / 100)) ** 2)
        return np.asarray(fft.rfft(weights / weights.sum() * self._decay))

    def masses(self, characteristic: Complex) -> Floats:
        return np.asarray(fft.irfft(characteristic, self.size) / self._decay)


class DefectCentric:
    """The total shift of a device with `n` defects of mean step `eta` in each layer, plus Gaussian noise."""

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
        return float(np.dot(self.n, self.eta))

    @property
    def std(self) -> float:
        return float(np.sqrt(2 * np.dot(self.n, np.square(self.eta)) + self.noise**2))

    def scaled(self, area_ratio: float) -> "DefectCentric":
        """For a device of `area_ratio` times the gate area: more defects, each with a smaller step."""
        ratio = inputs.positive([area_ratio], "area ratios")[0]
        return DefectCentric(np.multiply(self.n, ratio), np.divide(self.eta, ratio), noise=self.noise)

    def sf(self, x: ArrayLike) -> Floats:
        """The probability of a shift above `x`, to about 1e-13."""
        edges, above = self._tail
        return np.asarray(np.interp(np.asarray(x, dtype=float), edges, above, left=1.0, right=0.0))

    def cdf(self, x: ArrayLike) -> Floats:
        return 1 - self.sf(x)

    def at_sigma(self, sigma: float) -> float:
        """The shift that is exceeded as seldom as a normal variable exceeds `sigma`, on one side."""
        if not abs(sigma) <= MOST_SIGMAS:
            raise InputError(f"the distribution is computed out to {MOST_SIGMAS:g} sigma, not {sigma}")
        edges, above = self._tail
        return float(np.interp(-special.ndtr(-sigma), -above, edges))

    def ppm_above(self, limit: float) -> float:
        return 1e6 * float(self.sf(limit))

    def sample(self, count: int, *, seed: int | np.random.Generator = 0) -> Floats:
        rng = np.random.default_rng(seed)
        layers = rng.gamma(rng.poisson(self.n, (count, len(self.n))), self.eta)
        return np.asarray(layers.sum(axis=1) + self.noise * rng.normal(size=count))

    @cached_property
    def _tail(self) -> tuple[Floats, Floats]:
        """Shifts, and the probability above each."""
        n, eta = np.array(self.n), np.array(self.eta)
        s = np.geomspace(1e-5, 0.99, 200) / eta.max()
        cumulant = (n / (1 - np.outer(s, eta)) - n).sum(axis=1) + (s * self.noise) ** 2 / 2
        end = np.min((cumulant + _LOG_TAIL_LEFT_OUT) / s)  # Chernoff's bound
        lattice = Lattice.spanning(
            -NOISE_REACH * self.noise, end, eta=self.std**2 / (2 * self.mean), size=_POINTS
        )
        exponent = sum(count * lattice.defect(step)[0] for count, step in zip(self.n, self.eta, strict=True))
        masses = lattice.masses(np.exp(exponent) * lattice.noise(self.noise))
        above = np.minimum.accumulate(np.clip(np.cumsum(masses[::-1])[::-1] - masses, 0, 1))
        edges = lattice.x + lattice.step / 2
        if self.noise:
            return edges, above
        return np.r_[0, edges], np.r_[max(-np.expm1(-n.sum()), above[0]), above]
