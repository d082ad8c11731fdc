"""The mean shift against stress time as a power law, and the lifetime that it extrapolates to."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.interpolate import PchipInterpolator

from labrtn.core.arrays import Floats
from labrtn.errors import InputError
from labrtn.stats import inputs
from labrtn.stats.bti.defects.charged import ChargedDefects, ShiftLaw
from labrtn.stats.distributions.steps import EXPONENTIAL, Steps
from labrtn.stats.likelihood import student
from labrtn.stats.results import (
    UNKNOWN,
    Caution,
    Estimate,
    Result,
    Tally,
    around,
    drop_rows,
    number,
    table_of,
)

_FEWEST_DEVICES = 5
_JACKKNIFE_GROUPS = 200
_GRID_POINTS = 200
_YEAR = 365.25 * 86400


@dataclass(frozen=True, repr=False, kw_only=True)
class Lifetime(Result):
    """The stress time, in seconds, up to which `percentile` % of the devices stay below `shift`.

    It holds at the measured voltage and temperature.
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
    tallies: tuple[Tally, ...] = ()
    _shifts: tuple[Floats, ...]  # at each stress time that was used
    _points: pd.DataFrame
    _log_times: Floats
    _replicas: Floats  # exponent, eta and each log mean shift: of all devices, then of each replica

    def title(self) -> str:
        return f"Mean shift = A t^n, with A = {self.prefactor} and n = {self.exponent}"

    def table(self) -> pd.DataFrame:
        return self._points.copy()

    def lifetime(
        self, shift: float, *, percentile: float | None = None, steps: Steps | None = None
    ) -> Lifetime:
        """Return when the mean shift, or a percentile of the devices' shifts, reaches `shift`.

        The measured means are interpolated. Beyond their ends the value follows the fitted exponent, and the
        interval reaches to the exponent of the nearest two stress times, as far as the data bend towards it.

        Args:
            shift: The end of life, in the unit of the shifts.
            percentile: The per cent of the devices that must stay below it. None takes the mean device.
            steps: One of a population fit's `steps`. Without it, a percentile allows for the usual families.

        Raises:
            InputError: If an argument is out of range, or the shift does not clearly grow.
        """
        shift = float(inputs.positive([shift], "shifts")[0])
        if percentile is not None and not 0 < percentile < 100:
            raise InputError(f"the percentile must lie between 0 and 100, not {percentile}")
        if not self.exponent.low > 0:
            raise InputError(f"the shift does not clearly grow with stress time (exponent {self.exponent})")
        mean, warnings = Estimate(shift, shift, shift), list[str]()
        if percentile is not None:
            mean, warnings = self._mean_at(shift, percentile, steps)
        target, low, high = np.log(mean)
        times, beyond = self._log_time(target, self._replicas[0])
        of_the_tail = np.array([self._log_time(y, self._replicas[0])[0][0] for y in (target, low, high)])
        # Both errors come from the same devices, and large steps shorten the time by both ways, so they add.
        time = Estimate(*(_jackknife(times) + of_the_tail - times[0]).tolist())
        if beyond[0]:
            x, y = self._log_times, self._replicas[2:]
            ends = [-2, -1] if beyond[0] > 0 else [0, 1]
            local = np.diff(y[ends], axis=0)[0] / np.diff(x[ends])
            bent = self._log_time(target, np.maximum(local, 1e-3))[0][0] - times[0]
            time = Estimate(time.value, time.low + min(bent, 0), time.high + max(bent, 0))
            warnings += self.warnings
        return Lifetime(
            time=time.exp(),
            shift=shift,
            percentile=percentile,
            decades_beyond=float(abs(beyond[0]) / np.log(10)),
            warnings=tuple(warnings),
        )

    def _mean_at(self, shift: float, percentile: float, steps: Steps | None) -> tuple[Estimate, list[str]]:
        """Return the mean shift at the end of life, by the scatter at the stress time nearest to it."""
        last = self._shifts[-1]
        if not np.ptp(last):
            return Estimate(shift, shift, shift), []
        rough = ShiftLaw(EXPONENTIAL, EXPONENTIAL.usual, self.eta.value).mean_at(shift, 1 - percentile / 100)
        nearest = self._shifts[np.abs(self._replicas[2:, 0] - np.log(rough)).argmin()]
        charged = ChargedDefects.of(nearest if np.ptp(nearest) else last, steps)
        return charged.mean_at(shift, percentile), list(charged.warnings)

    def _log_time(self, log_mean: float, exponent: Floats) -> tuple[Floats, Floats]:
        """Return each replica's log time to a mean shift, and the part of that beyond the measured times."""
        curves = np.maximum.accumulate(self._replicas[2:]).T
        grid = np.linspace(self._log_times[0], self._log_times[-1], _GRID_POINTS)
        smooth = PchipInterpolator(self._log_times, curves, axis=1)(grid)  # chords would cut the bend
        within = np.array([np.interp(log_mean, curve, grid) for curve in smooth])
        beyond = (log_mean - np.clip(log_mean, curves[:, 0], curves[:, -1])) / exponent
        return within + beyond, beyond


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
        message = f"left out, as the mean shift is not clearly above zero: {left_out} s"
        warnings.append(Caution("no_clear_shift", message))
    if abs(bend.value) > max(0.7 * (bend.high - bend.low), 1e-6):  # about 1% by chance
        message = (
            f"the shift is no power law: its exponent is {number(late[0])} over the last step and "
            f"{number(exponent[0])} overall, so a lifetime beyond the last stress is likely too "
            f"{'short' if bend.value < 0 else 'long'}"
        )
        warnings.append(Caution("no_power_law", message))
    fitted = np.exp(log_prefactor[0]) * times ** exponent[0]
    return PowerLaw(
        prefactor=_jackknife(log_prefactor).exp(),
        exponent=_jackknife(exponent),
        late_exponent=_jackknife(late),
        eta=_jackknife(eta),
        warnings=tuple(warnings),
        tallies=(drop_rows(pd.DataFrame(index=point), "traces", with_no_clear_shift=~used[point])[1],),
        _shifts=tuple(values[point == i] for i in np.flatnonzero(used)),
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
