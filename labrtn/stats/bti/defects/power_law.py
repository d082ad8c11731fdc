"""Fits a power law to the mean shift against the stress time, and finds the lifetime at that stress.

The results hold only at the measured voltage and temperature. For other conditions, see `bti/lifetime`. The
report's sections `power_law` and `lifetime` come from this module.

The errors come from a jackknife, which repeats the fit with one group of devices left out each time. In every
array of replicates, entry 0 is the fit to all the devices.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.constants import Julian_year
from scipy.interpolate import PchipInterpolator

from labrtn.core.arrays import Floats
from labrtn.errors import InputError
from labrtn.stats import inputs
from labrtn.stats.bti.defects.charged import ChargedDefects, ShiftLaw
from labrtn.stats.clustered import t_quantile
from labrtn.stats.distributions.step_families import EXPONENTIAL
from labrtn.stats.distributions.steps import Steps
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

_MIN_DEVICES = 5
_JACKKNIFE_GROUPS = 200
_GRID_POINTS = 200
_MAX_BEND = 0.7  # as a share of the width of its interval; a true power law exceeds it in about 1% of samples


@dataclass(frozen=True, repr=False, kw_only=True)
class Lifetime(Result):
    """The stress time until the shift reaches a limit, at the measured voltage and temperature.

    Attributes:
        time: That time, in seconds.
        shift: The limit.
        percentile: The percentage of the devices that are still below the limit. None means the mean shift.
        decades_beyond: How many decades the time lies outside the measured stress times. It is 0 within them.
    """

    time: Estimate
    shift: float
    percentile: float | None
    decades_beyond: float
    warnings: tuple[str, ...]

    @property
    def extrapolated(self) -> bool:
        """Whether the time lies outside the measured stress times."""
        return self.decades_beyond > 0

    def title(self) -> str:
        whose = (
            "the mean shift" if self.percentile is None else f"percentile {self.percentile:g} of the shift"
        )
        mark = f"EXTRAPOLATED by {self.decades_beyond:.1f} decades" if self.extrapolated else "interpolated"
        return f"Stress time until {whose} reaches {self.shift:g}, at the measured stress: {mark}"

    def table(self) -> pd.DataFrame:
        return table_of([{"seconds": self.time, "years": self.time.scaled(1 / Julian_year)}])


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class PowerLaw(Result):
    """The fit of mean shift = prefactor * (t / 1 s) ** exponent. Its table has the measured means.

    Attributes:
        prefactor: The fitted mean shift after one second.
        exponent: The time exponent n.
        late_exponent: The exponent between the last two stress times.
        eta: The variance of the shifts divided by twice their mean, at the last stress time. This is the mean
            step if the defect-centric model holds.
    """

    prefactor: Estimate
    exponent: Estimate
    late_exponent: Estimate
    eta: Estimate
    warnings: tuple[str, ...]
    tallies: tuple[Tally, ...] = ()
    _shifts: tuple[Floats, ...]  # at each stress time that was used
    _points: pd.DataFrame
    _log_times: Floats
    _replicates: Floats  # a column for each replicate; the rows are the exponent, eta and each log mean shift

    def title(self) -> str:
        return f"Mean shift = A t^n, with A = {self.prefactor} and n = {self.exponent}"

    def table(self) -> pd.DataFrame:
        return self._points.copy()

    def lifetime(
        self, shift: float, *, percentile: float | None = None, steps: Steps | None = None
    ) -> Lifetime:
        """Return the stress time at which the mean shift, or a percentile of the shifts, reaches a limit.

        Within the measured times, the measured means are interpolated. Outside them, the value follows the
        fitted exponent. The interval then also includes the result for the exponent between the two nearest
        stress times.

        Args:
            shift: The limit, in the unit of the shifts.
            percentile: The percentage of the devices that must stay below it. None means the mean shift.
            steps: One of a population fit's `steps`. Without it, a percentile allows for the usual families
                of step sizes.

        Returns:
            The time in seconds, and how far it is extrapolated.

        Raises:
            InputError: If an argument is out of range, or the shift does not clearly grow.
        """
        shift = float(inputs.positive([shift], "shifts")[0])
        if percentile is not None and not 0 < percentile < 100:
            raise InputError(f"the percentile must lie between 0 and 100, not {percentile}")
        if not self.exponent.low > 0:
            raise InputError(f"the shift does not clearly grow with stress time (exponent {self.exponent})")
        mean = Estimate(shift, shift, shift)
        warnings: list[str] = []
        if percentile is not None:
            mean, warnings = self._mean_at(shift, percentile, steps)
        target, low, high = np.log(mean)
        exponents = self._replicates[0]
        times, beyond = self._log_time(target, exponents)

        def full_fit_time(log_mean: float, exponent: Floats) -> float:
            """Return the log time to a mean shift, in the fit to all the devices."""
            replicates, _ = self._log_time(log_mean, exponent)
            return float(replicates[0])

        of_the_tail = np.array([full_fit_time(y, exponents) for y in (target, low, high)])
        # The errors of the mean and of the tail add linearly, because a few large steps raise both.
        time = Estimate(*(_jackknife(times) + of_the_tail - times[0]).tolist())
        if beyond[0]:
            x, y = self._log_times, self._replicates[2:]
            ends = [-2, -1] if beyond[0] > 0 else [0, 1]
            local = np.diff(y[ends], axis=0)[0] / np.diff(x[ends])
            bent = full_fit_time(target, np.maximum(local, 1e-3)) - times[0]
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
        """Return the mean shift at which a percentile reaches `shift`, with its warnings.

        The scatter between devices is taken from the stress time whose mean shift is nearest to the answer.
        """
        last = self._shifts[-1]
        if not np.ptp(last):
            return Estimate(shift, shift, shift), []
        rough = ShiftLaw(EXPONENTIAL, EXPONENTIAL.typical, self.eta.value).mean_at(
            shift, 1 - percentile / 100
        )
        nearest = self._shifts[np.abs(self._replicates[2:, 0] - np.log(rough)).argmin()]
        charged = ChargedDefects.of(nearest if np.ptp(nearest) else last, steps)
        return charged.mean_at(shift, percentile), list(charged.warnings)

    def _log_time(self, log_mean: float, exponent: Floats) -> tuple[Floats, Floats]:
        """Return each replicate's log time to a mean shift, and the part of it outside the measured times."""
        curves = np.maximum.accumulate(self._replicates[2:]).T
        grid = np.linspace(self._log_times[0], self._log_times[-1], _GRID_POINTS)
        # Straight lines would miss the curvature.
        smooth = PchipInterpolator(self._log_times, curves, axis=1)(grid)
        within = np.array([np.interp(log_mean, curve, grid) for curve in smooth])
        beyond = (log_mean - np.clip(log_mean, curves[:, 0], curves[:, -1])) / exponent
        return within + beyond, beyond


def fit_power_law(
    stress_times: ArrayLike, shifts: ArrayLike, *, devices: ArrayLike | None = None
) -> PowerLaw:
    """Fit a power law to the mean shift at each stress time, by least squares on the logarithms.

    Args:
        stress_times: The total time under stress before each shift, in seconds. Times within 5% count as one.
        shifts: The shift of one device in each entry, usually in volts.
        devices: A label for each shift. Give it if a device was measured more than once.

    Returns:
        The prefactor and the exponent, and the method `lifetime`.

    Raises:
        InputError: If there are fewer than two stress times with a clear shift, or one of the times has fewer
            than five devices.

    Example:
        >>> import numpy as np
        >>> from labrtn.stats import fit_power_law
        >>> times = np.repeat([1, 100, 10_000], 50)
        >>> shifts = np.random.default_rng(0).normal(1, 0.1, 150) * 2e-3 * times**0.25
        >>> law = fit_power_law(times, shifts)
        >>> round(law.exponent.value, 2), law.lifetime(0.05).extrapolated
        (0.25, True)
    """
    values = inputs.finite(shifts, "shifts")
    times = inputs.positive(stress_times, "stress times", like=values)
    device = inputs.device_index(devices, values)
    point = inputs.group_similar(times)
    n_shifts = np.bincount(point)
    n_devices = pd.Series(device).groupby(point).nunique().to_numpy()
    if len(n_shifts) < 2 or n_devices.min() < _MIN_DEVICES:
        raise InputError(f"a power law needs two stress times or more, each with {_MIN_DEVICES} devices")
    times = np.bincount(point, times) / n_shifts

    group = np.random.default_rng(0).permutation(device.max() + 1)[device] % _JACKKNIFE_GROUPS
    sums = np.zeros((3, group.max() + 2, len(n_shifts)))  # replicate 0 leaves nothing out
    for power in range(3):
        np.add.at(sums[power], (group + 1, point), values**power)
    count, total, squares = sums.sum(axis=1, keepdims=True) - sums
    means = total / count
    variances = np.maximum(squares - total * means, 0) / (count - 1)
    measured = [
        around(means[0, i], t_quantile(int(n)) * _jackknife_error(means[:, i]))
        for i, n in enumerate(n_devices)
    ]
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
        message = (
            f"these stress times are left out, as their mean shift is not clearly above zero: {left_out} s"
        )
        warnings.append(Caution("no_clear_shift", message))
    if abs(bend.value) > max(_MAX_BEND * (bend.high - bend.low), 1e-6):
        message = (
            f"the shift is not a power law: its exponent is {number(late[0])} between the last two times and "
            f"{number(exponent[0])} overall, so a lifetime beyond the last stress is likely too "
            f"{'short' if bend.value < 0 else 'long'}"
        )
        warnings.append(Caution("no_power_law", message))
    fitted = np.exp(log_prefactor[0]) * times ** exponent[0]
    _, tally = drop_rows(pd.DataFrame(index=point), "traces", with_no_clear_shift=~used[point])
    return PowerLaw(
        prefactor=_jackknife(log_prefactor).exp(),
        exponent=_jackknife(exponent),
        late_exponent=_jackknife(late),
        eta=_jackknife(eta),
        warnings=tuple(warnings),
        tallies=(tally,),
        _shifts=tuple(values[point == i] for i in np.flatnonzero(used)),
        _points=table_of(
            {"stress_time": times[i], "devices": n_devices[i], "mean_shift": measured[i], "fitted": fitted[i]}
            for i in range(len(times))
        ),
        _log_times=x,
        _replicates=np.vstack([exponent, eta, y.T]),
    )


def _jackknife_error(replicates: Floats) -> float:
    """Return the standard error from the replicates."""
    return float(replicates[1:].std() * np.sqrt(len(replicates) - 2))


def _jackknife(replicates: Floats) -> Estimate:
    """Return the value for all the devices, with its 95% interval from the replicates."""
    return around(replicates[0], t_quantile(len(replicates) - 1) * _jackknife_error(replicates))
