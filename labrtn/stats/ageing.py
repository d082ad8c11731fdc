"""The mean shift against stress time as a power law, and the lifetime that it extrapolates to."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from labrtn.errors import InputError
from labrtn.stats import inputs
from labrtn.stats.likelihood import student
from labrtn.stats.results import UNKNOWN, Estimate, Floats, Result, around, number, table_of

_FEWEST_DEVICES = 5
_JACKKNIFE_GROUPS = 200
_YEAR = 365.25 * 86400


@dataclass(frozen=True, repr=False, kw_only=True)
class Lifetime(Result):
    """The stress time, in seconds, up to which `percentile` % of the devices stay below `shift`.

    It holds at the measured voltage and temperature, and the interval takes the power law for granted.
    """

    time: Estimate
    shift: float
    percentile: float | None  # None: the mean device
    decades_beyond: float  # how far outside the measured stress times it lies; 0 within them
    warnings: tuple[str, ...]

    @property
    def extrapolated(self) -> bool:
        return self.decades_beyond > 0

    def title(self) -> str:
        whose = (
            "the mean shift" if self.percentile is None else f"percentile {self.percentile:g} of the shift"
        )
        mark = f"EXTRAPOLATED by {self.decades_beyond:.1f} decades" if self.extrapolated else "interpolated"
        return f"Stress time until {whose} reaches {self.shift:g}, at the measured stress: {mark}"

    def table(self) -> pd.DataFrame:
        return table_of([{"seconds": self.time, "years": self.time.scaled(1 / _YEAR)}])


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class PowerLaw(Result):
    """mean shift = prefactor x (t / 1 s) ^ exponent. Intervals come from a jackknife over the devices."""

    prefactor: Estimate
    exponent: Estimate
    late_exponent: Estimate  # between the last two stress times
    eta: Estimate  # variance over twice the mean, at the last stress time
    warnings: tuple[str, ...]
    _points: pd.DataFrame
    _log_times: Floats
    _replicas: Floats  # exponent, eta and each log mean shift: of all devices, then of each replica

    def title(self) -> str:
        return f"Mean shift = A t^n, with A = {self.prefactor} and n = {self.exponent}"

    def table(self) -> pd.DataFrame:
        return self._points.copy()

    def lifetime(self, shift: float, *, percentile: float | None = None) -> Lifetime:
        """When the mean shift, or the given percentile of the devices' shifts, reaches `shift`.

        The measured means are interpolated, and continued beyond their ends with the fitted exponent.
        For a percentile, the shifts are taken as defect-centric, with the last measured eta and a growing N.
        """
        shift = float(inputs.positive([shift], "shifts")[0])
        if percentile is not None and not 0 < percentile < 100:
            raise InputError(f"the percentile must lie between 0 and 100, not {percentile}")
        if not self.exponent.low > 0:
            raise InputError(f"the shift does not clearly grow with stress time (exponent {self.exponent})")
        exponent, eta = self._replicas[:2]
        mean = np.full_like(eta, shift)
        if percentile is not None and (eta > 0).all():
            # P(sum <= x) is the probability that a non-central chi-square (2, 2 x / eta) exceeds 2 N.
            mean = eta * special.chndtrix(1 - percentile / 100, 2, 2 * shift / eta) / 2
        curves, target = np.maximum.accumulate(self._replicas[2:]).T, np.log(mean)
        within = [np.interp(y, curve, self._log_times) for y, curve in zip(target, curves, strict=True)]
        beyond = (target - np.clip(target, curves[:, 0], curves[:, -1])) / exponent
        return Lifetime(
            time=_jackknife(within + beyond).exp(),
            shift=shift,
            percentile=percentile,
            decades_beyond=float(abs(beyond[0]) / np.log(10)),
            warnings=self.warnings if beyond[0] > 0 else (),
        )


def fit_power_law(
    stress_times: ArrayLike, shifts: ArrayLike, *, devices: ArrayLike | None = None
) -> PowerLaw:
    """Fits the mean shift at each stress time. `devices` labels the shifts when a device gives several."""
    values = inputs.finite(shifts, "shifts")
    times = inputs.positive(stress_times, "stress times", like=values)
    device = inputs.device_index(devices, values)
    point = inputs.alike(times)
    sizes = np.bincount(point)
    present = pd.Series(device).groupby(point).nunique().to_numpy()
    if len(sizes) < 2 or present.min() < _FEWEST_DEVICES:
        raise InputError(f"a power law needs two stress times or more, each with {_FEWEST_DEVICES} devices")
    times = np.bincount(point, times) / sizes

    group = np.random.default_rng(0).permutation(device.max() + 1)[device] % _JACKKNIFE_GROUPS
    sums = np.zeros((3, group.max() + 2, len(sizes)))  # replica 0 leaves nothing out
    for power in range(3):
        np.add.at(sums[power], (group + 1, point), values**power)
    count, first, second = sums.sum(axis=1, keepdims=True) - sums
    means = first / count
    variances = np.maximum(second - first * means, 0) / (count - 1)
    measured = [around(means[0, i], student(int(n)) * _error(means[:, i])) for i, n in enumerate(present)]
    used = (means > 0).all(axis=0) & np.array([mean.low > 0 for mean in measured])
    if used.sum() < 2:
        raise InputError("a power law needs a mean shift clearly above zero at two stress times or more")

    x, y = np.log(times[used]), np.log(means[:, used])
    exponent, log_prefactor = np.polyfit(x, y.T, 1)
    late = (y[:, -1] - y[:, -2]) / (x[-1] - x[-2])
    eta = (variances[:, used] / (2 * means[:, used]))[:, -1]
    bend = _jackknife(late - exponent) if used.sum() > 2 else UNKNOWN
    warnings = []
    if not used.all():
        left_out = ", ".join(map(number, times[~used]))
        warnings.append(f"left out, as the mean shift is not clearly above zero: {left_out} s")
    if abs(bend.value) > max(0.7 * (bend.high - bend.low), 1e-6):  # about 1% by chance
        warnings.append(
            f"the shift is no power law: its exponent is {number(late[0])} over the last step and "
            f"{number(exponent[0])} overall, so an extrapolated lifetime is likely too "
            f"{'short' if bend.value < 0 else 'long'}"
        )
    fitted = np.exp(log_prefactor[0]) * times ** exponent[0]
    return PowerLaw(
        prefactor=_jackknife(log_prefactor).exp(),
        exponent=_jackknife(exponent),
        late_exponent=_jackknife(late),
        eta=_jackknife(eta),
        warnings=tuple(warnings),
        _points=table_of(
            {"stress_time": times[i], "devices": present[i], "mean_shift": measured[i], "fitted": fitted[i]}
            for i in range(len(times))
        ),
        _log_times=x,
        _replicas=np.vstack([exponent, eta, y.T]),
    )


def _error(replicas: Floats) -> float:
    return float(replicas[1:].std() * np.sqrt(len(replicas) - 2))


def _jackknife(replicas: Floats) -> Estimate:
    return around(replicas[0], student(len(replicas) - 1) * _error(replicas))
