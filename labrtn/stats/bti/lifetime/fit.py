"""The public entry to the joint fit of the mean shift over voltage, temperature, stress and recovery time.

`fit_bti` takes a table of shifts and chooses the models. It returns a `BtiFit`, which gives the measured
trends and answers questions about use. `labrtn lifetime` builds that table from runs. The CET model describes
the defects by a map of their capture and emission times (see `cet.py`).
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from labrtn.core.formatting import counted
from labrtn.errors import Diagnostic, InputError
from labrtn.stats import inputs
from labrtn.stats.bti.lifetime import measured
from labrtn.stats.bti.lifetime.cet import CetMap
from labrtn.stats.bti.lifetime.design import design_gaps
from labrtn.stats.bti.lifetime.ensemble import Ensemble, ModelMixture
from labrtn.stats.bti.lifetime.forecast import BtiLifetime, Forecast
from labrtn.stats.bti.lifetime.laws import TIME_LAWS, ProductLaw, ShiftModel, TwoComponents
from labrtn.stats.bti.lifetime.readings import bin_shifts
from labrtn.stats.bti.lifetime.use import Use
from labrtn.stats.results import UNKNOWN, Estimate, Result, number, table_of

_RECOVERY_TRENDS = ("recovery_exponent", "recovery_scale")
TRENDS = ("time_exponent", "voltage_exponent", "activation_energy", *_RECOVERY_TRENDS)
_MAX_MISFIT = 0.1  # the weighted misfit of the models above which a warning is given
_DIES_P_VALUE = 0.01  # below this, the dies are said to disagree
_CHUNK_POINTS = 200  # the number predicted at once, since their covariance grows as its square


class BtiFit(Result):
    """The fitted models of an accelerated test, and what they predict together.

    The first three attributes are apparent trends. They are the slopes of shift = A t^n V^m exp(-Ea / kT)
    through the measured range, at the first sample. The next two describe universal recovery, in which a part
    of the shift falls as 1 / (1 + B (t_recovery / t)^beta). A trend that the data do not show is NaN.

    Attributes:
        time_exponent: The exponent n.
        voltage_exponent: The exponent m.
        activation_energy: Ea in eV. It belongs to the shift, and not to the time until a given shift.
        recovery_exponent: The exponent beta.
        recovery_scale: The factor B.
        diagnostics: The remarks on the fit, each with a code. `warnings` has their messages.
    """

    def __init__(self, shifts: pd.DataFrame, ensemble: Ensemble) -> None:
        self._shifts, self._ensemble, self._readings = shifts, ensemble, ensemble.readings
        trends = _trends(ensemble)
        self.time_exponent, self.voltage_exponent, self.activation_energy = trends[:3]
        self.recovery_exponent, self.recovery_scale = trends[3:]
        self.diagnostics = tuple(self._diagnose())
        self.warnings = tuple(diagnostic.message for diagnostic in self.diagnostics)

    def title(self) -> str:
        devices, conditions = self._readings.devices, len(self._readings.conditions)
        return f"Joint fit of {counted(devices, 'device')} at {counted(conditions, 'condition')}"

    def table(self) -> pd.DataFrame:
        return table_of([{name: getattr(self, name) for name in TRENDS}])

    @cached_property
    def measured(self) -> pd.DataFrame:
        """A table of the measured `mean_shift` and the `fitted` one, at each condition and time."""
        return measured.mean_shifts(self._readings).assign(fitted=self._ensemble.level)

    @cached_property
    def cet_map(self) -> pd.DataFrame:
        """The measured CET map. Each row has the `shift` from one range of capture and emission times."""
        return measured.cet_map(self._readings)

    @property
    def dies(self) -> pd.DataFrame:
        """A table of each die's `ratio` to the fit, under the conditions that it shares with another die."""
        return self._ensemble.dies.table.assign(p_agree=self._ensemble.dies.p_agree)

    def parameters(self) -> pd.DataFrame:
        """Return a table with the `value` of each parameter of each model, in order of falling `weight`."""
        return table_of(
            {"model": fit.model.name, "weight": weight, "parameter": name, "value": value}
            for fit, weight in zip(self._ensemble.posteriors, self._ensemble.weights, strict=True)
            for name, value in fit.estimates().items()
        )

    def by_device(self) -> pd.DataFrame:
        """Fit the power law in time and universal recovery to each device alone. This suits large devices.

        Returns:
            A row for each device, with its condition, its trends and their `misfit`. If a device was read
            under stress, its time exponent comes from those readings.
        """
        rows = []
        for device, shifts in self._shifts.groupby("device", sort=False):
            condition = {
                name: shifts[name].median() if shifts[name].count() else np.nan
                for name in measured.CONDITION_COLUMNS
            }
            trends = _fit_one_device(shifts)
            stressed = shifts[shifts["recovery_time"] == 0]
            if 1 < len(stressed) < len(shifts):
                trends["time_exponent"] = _fit_one_device(stressed)["time_exponent"]
            rows.append({"device": device} | condition | trends)
        return table_of(rows)

    def predict(
        self,
        vg: ArrayLike | None,
        temperature_c: ArrayLike | None,
        seconds: ArrayLike,
        *,
        delay: ArrayLike | None = None,
        duty: ArrayLike = Use.duty,
        frequency: ArrayLike = Use.frequency,
        model: str | None = None,
    ) -> pd.DataFrame:
        """Predict the mean shift of fresh devices. The arguments are broadcast against each other.

        Args:
            vg: The stress voltage in volts. Its sign is ignored. None means that of the mildest stress.
            temperature_c: The temperature. None means that of the mildest stress.
            seconds: The time since the stress began, including the rests of a duty cycle.
            delay: The seconds from the end of stress to the reading. The default is that of the measurements.
            duty: The share of each period that is under stress. The last period ends with its stress.
            frequency: The frequency of those periods, in hertz.
            model: The name of one model, or "CET" for the best CET model. By default, all are combined.

        Returns:
            A row for each point, with its conditions and `mean_shift`, `mean_shift_low` and
            `mean_shift_high`. These three are NaN where the data cannot answer.

        Raises:
            InputError: If an argument is out of range, or there is no such model.
        """
        names = "vg", "temperature_c", "seconds", "delay", "duty", "frequency"
        values = vg, temperature_c, seconds, delay, duty, frequency
        given = {name: value for name, value in zip(names, values, strict=True) if value is not None}
        try:
            columns = np.broadcast_arrays(*(np.asarray(value, float) for value in given.values()))
        except (TypeError, ValueError):
            raise InputError("the conditions must be numbers, or arrays of matching shapes") from None
        table = pd.DataFrame({name: column.ravel() for name, column in zip(given, columns, strict=True)})
        times = inputs.positive(table["seconds"], "times")
        uses: list[dict[Any, Any]] = table.drop(columns="seconds").to_dict("records")
        forecasts = [Forecast(self._ensemble, Use(**use)) for use in uses]
        delays = table["delay"].to_numpy() if delay is not None else np.full(len(table), self._readings.delay)
        answerable = np.flatnonzero([not forecast.missing for forecast in forecasts])
        shifts = np.full((len(table), 3), np.nan)  # each mean shift, and the two ends of its interval
        for start in range(0, len(answerable), _CHUNK_POINTS):
            rows = answerable[start : start + _CHUNK_POINTS]
            cycles = [forecasts[row].cycle for row in rows]
            prediction = self._ensemble.predict_cycles(cycles, times[rows], delays[rows])
            shifts[rows] = np.exp(self._select_model(prediction, model).estimates())
        return table.assign(
            delay=delays, mean_shift=shifts[:, 0], mean_shift_low=shifts[:, 1], mean_shift_high=shifts[:, 2]
        )

    def lifetime(
        self,
        vg: float | None = None,
        temperature_c: float | None = None,
        *,
        years: float = Use.years,
        duty: float = Use.duty,
        frequency: float = Use.frequency,
        profile: Sequence[tuple[float, float, float]] = Use.profile,
        delay: float | None = None,
        shift: float = Use.shift,
        percentile: float | None = Use.percentile,
    ) -> BtiLifetime:
        """Predict the shift after years of use, the time to a limit, and the highest voltage that lasts.

        Args:
            vg: The voltage of use in volts. Its sign is ignored. The default is that of the mildest stress.
            temperature_c: The temperature of use. The default is that of the mildest stress.
            years: The time in use.
            duty: The share of each period that is under stress.
            frequency: The frequency of those periods, in hertz.
            profile: Phases that repeat, in place of `vg` and `temperature_c`. Each is (volts, degrees
                Celsius, seconds), and one at 0 V is a rest. The shift is read after the harshest phase.
            delay: The seconds from the end of stress to the reading. The default is that of the measurements.
            shift: The shift at which a device fails, in the unit of the data.
            percentile: The percentage of the devices that must stay below `shift`. None means the mean shift.

        Returns:
            The answers with their intervals. If the data cannot give one, it is NaN and a warning says why.

        Raises:
            InputError: If an argument is out of range.
        """
        use = Use(
            vg=vg,
            temperature_c=temperature_c,
            years=years,
            duty=duty,
            frequency=frequency,
            profile=profile,
            delay=delay,
            shift=shift,
            percentile=percentile,
        )
        return Forecast(self._ensemble, use).lifetime(self.diagnostics)

    def _select_model(self, prediction: ModelMixture, model: str | None) -> ModelMixture:
        if model is None:
            return prediction
        names = [fit.model.name for fit in self._ensemble.posteriors]
        if model == "CET" and self._ensemble.cet:
            model = self._ensemble.cet.model.name
        if model not in names:
            raise InputError(f"no model '{model}' was fitted; choose from: {'; '.join(sorted(names))}")
        return prediction.only(names.index(model))

    def _diagnose(self) -> list[Diagnostic]:
        """Return the remarks that concern the fit itself, whatever the use."""
        readings, dies = self._readings, self._ensemble.dies
        diagnostics = []

        def add(code: str, message: str, *, withholds_trust: bool = False) -> None:
            diagnostics.append(Diagnostic(code, message, withholds_trust))

        misfit = self._ensemble.weights @ [fit.misfit for fit in self._ensemble.posteriors]
        if misfit > _MAX_MISFIT:
            add(
                "misfit",
                f"the models differ from the measured shifts by {misfit:.0%}",
                withholds_trust=True,
            )
        if self.activation_energy.high < 0 and not self._ensemble.hot_carriers:
            message = (
                "the shift falls as the temperature rises; much of it may recover before the first sample"
            )
            add("falls_with_temperature", message, withholds_trust=True)
        if self.time_exponent.low < 0:
            add("no_growth", "the shift does not clearly grow with the stress time", withholds_trust=True)
        if self.voltage_exponent.low < 0:
            add("no_voltage_trend", "the shift does not clearly rise with the voltage", withholds_trust=True)
        if len(np.unique(readings.conditions[:, 0])) == 2:
            add("two_voltages", "two voltages cannot show which voltage law is right; measure at a third")
        if readings.stress_times == 2:
            add("two_stress_times", "two stress times cannot show whether the growth saturates; add a third")
        if dies.p_agree < _DIES_P_VALUE:
            ratios = f"{number(dies.table['ratio'].min())} to {number(dies.table['ratio'].max())}"
            add(
                "dies_disagree",
                f"the dies disagree, with {ratios} times the fitted shift; the answer is their mean",
            )
        elif np.isnan(dies.p_agree) and readings.table["die"].nunique() > 1:
            add(
                "dies_not_compared",
                "the dies share no condition, so a difference between them looks like a trend",
            )
        if readings.table["size"].nunique() > 1:
            add(
                "several_sizes",
                "all geometries are assumed to have one mean shift; a percentile is for the most common one",
            )
        if readings.skipped_cycles:
            add(
                "many_cycles",
                f"{readings.skipped_cycles} traces of devices with many cycles are not fitted, "
                "but their stress is counted",
            )
        return diagnostics


def fit_bti(shifts: pd.DataFrame, *, hot_carriers: bool = False) -> BtiFit:
    """Fit every model of BTI to an accelerated test, and weigh the models by their evidence.

    Args:
        shifts: A row for each sample. A device must keep one voltage and one temperature. The columns are
            `device`, `stress_voltage` in volts, `temperature_c`, `stress_time`, `recovery_time` and `shift`.
            The voltage and the temperature may each be NaN throughout. `stress_time` is the device's total
            seconds under stress. `recovery_time` is the seconds since then, or 0 under stress. `shift` is
            positive for degradation, and NaN if missing. Optional columns are `rest` (the seconds from this
            stress to the next), the gate `area`, the `die`, and `samples` (how many the row averages).
        hot_carriers: Add the voltage law exp(-B / V), and leave out the CET model. `stress_voltage` is then
            the drain voltage.

    Returns:
        The measured trends, and the methods `predict` and `lifetime`.

    Raises:
        InputError: If the table is malformed, or shows no shift.

    Example:
        >>> import numpy as np, pandas as pd
        >>> from labrtn.stats import fit_bti
        >>> table = pd.DataFrame({"device": np.arange(36) // 4, "stress_time": [10, 100, 1e3, 1e4] * 9})
        >>> table = table.assign(stress_voltage=1.8 + 0.3 * (table["device"] % 3), temperature_c=125)
        >>> mean = table.eval("2e-4 * stress_voltage**3 * stress_time**0.2")
        >>> noise = np.random.default_rng(0).normal(1, 0.02, 36)
        >>> fit = fit_bti(table.assign(recovery_time=0.01, shift=mean * noise))
        >>> round(fit.time_exponent.value, 2), round(fit.voltage_exponent.value)
        (0.2, 3)
        >>> fit.predict(2.0, 125, 1000)["mean_shift"].round(3).tolist()
        [0.006]
        >>> fit.lifetime(1.2, years=10, percentile=None).mean_shift.holds(2e-4 * 1.2**3 * 3.16e8**0.2)
        True
    """
    readings = bin_shifts(shifts)
    laws = ["power"]
    if np.ptp(readings.conditions[:, 0]):  # with one voltage, all voltage laws fit alike
        laws.append("exponential")
        if hot_carriers:
            laws.append("reciprocal")
    models: list[ShiftModel] = []
    for law in laws:
        models += [ProductLaw(readings.centre, law, time_law) for time_law in ("power", *TIME_LAWS)]
        models.append(TwoComponents(readings.centre, law))
        if readings.shows_recovery and not hot_carriers:
            models.append(CetMap(readings.centre, law))
    return BtiFit(shifts.copy(), Ensemble.fit(readings, models, hot_carriers=hot_carriers))


def _fit_one_device(shifts: pd.DataFrame) -> dict[str, Estimate | float]:
    """Return one device's time exponent and recovery parameters, and their misfit."""
    names = "time_exponent", *_RECOVERY_TRENDS
    try:
        readings = bin_shifts(shifts)
    except InputError:  # the device shows no shift
        return dict.fromkeys(names, UNKNOWN) | {"misfit": np.nan}
    fitted = Ensemble.fit(readings, [ProductLaw(readings.centre, "power", "power")])
    trends = dict(zip(TRENDS, _trends(fitted), strict=True))
    return {name: trends[name] for name in names} | {"misfit": fitted.posteriors[0].misfit}


def _trends(ensemble: Ensemble) -> list[Estimate]:
    """Return the estimates that `TRENDS` names. One that the measurements cannot show is NaN."""
    readings = ensemble.readings
    volts, celsius = readings.conditions[:1].T
    # A trend is known if the data could predict a far different voltage, or a far different temperature.
    known = (
        readings.stress_times > 1,
        not design_gaps(readings, 2 * volts, celsius),
        not design_gaps(readings, volts, celsius + 100),
        *[readings.shows_recovery] * 2,
    )
    trends = [*ensemble.slopes(), *map(ensemble.power_law_parameter, _RECOVERY_TRENDS)]
    return [trend if is_known else UNKNOWN for trend, is_known in zip(trends, known, strict=True)]
