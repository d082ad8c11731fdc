"""One joint fit of the mean shift over voltage, temperature, stress time and recovery time."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from labrtn.errors import Diagnostic, InputError
from labrtn.stats import inputs
from labrtn.stats.bti.lifetime import measured
from labrtn.stats.bti.lifetime.cet import CetMap
from labrtn.stats.bti.lifetime.design import unreached
from labrtn.stats.bti.lifetime.ensemble import Ensemble, Mixture
from labrtn.stats.bti.lifetime.forecast import BtiLifetime, Forecast
from labrtn.stats.bti.lifetime.laws import TIME_LAWS, Model, Product, TwoComponents
from labrtn.stats.bti.lifetime.readings import reduce_shifts
from labrtn.stats.bti.lifetime.use import DEFAULT_FREQUENCY, Use
from labrtn.stats.results import UNKNOWN, Estimate, Result, number, table_of

TRENDS = ("time_exponent", "voltage_exponent", "activation_energy", "recovery_exponent", "recovery_scale")
_POOR = 0.1  # the models' weighted misfit
_DISAGREE = 0.01  # the p-value of the dies' agreement
_AT_ONCE = 200  # points; their joint belief takes the square of this


class BtiFit(Result):
    """The fitted models, and what they predict together.

    The first three trends are the apparent ones: the slopes of shift = A t^n V^m exp(-Ea / kT) through the
    measured range, at the first reading. The other two describe universal recovery, in which a part of the
    shift falls as 1 / (1 + B (t_recovery / t)^beta). A trend that the data do not show is NaN.

    Attributes:
        time_exponent: n.
        voltage_exponent: m.
        activation_energy: Ea in eV. It is that of the shift, not of the time to a given shift.
        recovery_exponent: beta.
        recovery_scale: B.
        diagnostics: The doubts about the fit, each with a code. `warnings` has their messages.
    """

    def __init__(self, shifts: pd.DataFrame, ensemble: Ensemble) -> None:
        self._shifts, self._ensemble, self._readings = shifts, ensemble, ensemble.readings
        trends = _trends(ensemble)
        self.time_exponent, self.voltage_exponent, self.activation_energy = trends[:3]
        self.recovery_exponent, self.recovery_scale = trends[3:]
        self.diagnostics = tuple(self._doubts())
        self.warnings = tuple(diagnostic.message for diagnostic in self.diagnostics)

    def title(self) -> str:
        devices, cells = self._readings.devices, len(self._readings.cells)
        return f"Joint fit of {devices} device{'s' * (devices > 1)} at {cells} condition{'s' * (cells > 1)}"

    def table(self) -> pd.DataFrame:
        return table_of([{name: getattr(self, name) for name in TRENDS}])

    @cached_property
    def measured(self) -> pd.DataFrame:
        """The devices' `mean_shift` at each condition and time, and the `fitted` one."""
        return measured.mean_shifts(self._readings).assign(fitted=self._ensemble.level)

    @cached_property
    def cet_map(self) -> pd.DataFrame:
        """The measured CET map: the `shift` of the defects between two capture and two emission times."""
        return measured.cet_map(self._readings)

    @property
    def dies(self) -> pd.DataFrame:
        """Each die's shifts as a `ratio` to the fit, under the conditions that it shares with another."""
        return self._ensemble.dies.table.assign(p_agree=self._ensemble.dies.p_agree)

    def parameters(self) -> pd.DataFrame:
        """Return each model's weight, and the `value` of each of its parameters, heaviest model first."""
        return table_of(
            {"model": fit.model.name, "weight": weight, "parameter": name, "value": value}
            for fit, weight in zip(self._ensemble.posteriors, self._ensemble.weights, strict=True)
            for name, value in fit.estimates().items()
        )

    def by_device(self) -> pd.DataFrame:
        """Fit the power law and universal recovery to each device alone, and give their `misfit`.

        This suits large devices. If a device was read under stress, its time exponent is from those readings.
        """
        rows = []
        for device, own in self._shifts.groupby("device", sort=False):
            where = {
                name: own[name].median() if own[name].count() else np.nan
                for name in measured.CONDITION_COLUMNS
            }
            found, stressed = _alone(own), own[own["recovery_time"] == 0]
            if 1 < len(stressed) < len(own):
                found[TRENDS[0]] = _alone(stressed)[TRENDS[0]]
            rows.append({"device": device} | where | found)
        return table_of(rows)

    def predict(
        self,
        vg: ArrayLike | None,
        temperature_c: ArrayLike | None,
        seconds: ArrayLike,
        *,
        delay: ArrayLike | None = None,
        duty: ArrayLike = 1.0,
        frequency: ArrayLike = DEFAULT_FREQUENCY,
        model: str | None = None,
    ) -> pd.DataFrame:
        """Predict the mean shift of fresh devices. The arguments are broadcast against each other.

        Args:
            vg: The stress voltage in volts; its sign is ignored. None stands for that of the mildest stress.
            temperature_c: The temperature, or None likewise.
            seconds: The time since the stress began, with the rests of a duty cycle.
            delay: The seconds from the end of stress to the reading. By default, as in the measurements.
            duty: The share of each period that is under stress. The last period ends with its stress.
            frequency: Of those periods, in hertz.
            model: The name of one model, or "CET" for the best CET model. By default, all are combined.

        Returns:
            A row for each point, with its conditions and `mean_shift`, `mean_shift_low` and
            `mean_shift_high`. These are NaN where the data cannot answer.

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
        known, found = (
            np.flatnonzero([not each.missing for each in forecasts]),
            np.full((len(table), 3), np.nan),
        )
        for start in range(0, len(known), _AT_ONCE):
            rows = known[start : start + _AT_ONCE]
            cycles = [forecasts[row].cycle for row in rows]
            belief = self._ensemble.predict_cycles(cycles, times[rows], delays[rows])
            found[rows] = np.exp(self._of_model(belief, model).estimates())
        return table.assign(
            delay=delays, mean_shift=found[:, 0], mean_shift_low=found[:, 1], mean_shift_high=found[:, 2]
        )

    def lifetime(
        self,
        vg: float | None = None,
        temperature_c: float | None = None,
        *,
        years: float = 10.0,
        duty: float = 1.0,
        frequency: float = DEFAULT_FREQUENCY,
        profile: Sequence[tuple[float, float, float]] = (),
        delay: float | None = None,
        shift: float = 0.05,
        percentile: float | None = 99.9,
    ) -> BtiLifetime:
        """Give the shift after years of use, the time to a limit, and the highest voltage that lasts.

        Args:
            vg: The voltage of use in volts; its sign is ignored. By default, that of the mildest stress.
            temperature_c: The temperature of use. By default, that of the mildest stress.
            years: The time in use.
            duty: The share of each period that is under stress.
            frequency: Of those periods, in hertz.
            profile: In place of `vg` and `temperature_c`, phases that repeat. Each is (volts, degrees
                Celsius, seconds), and one at 0 V is a rest. The shift is read after the harshest phase.
            delay: The seconds from the end of stress to the reading. By default, as in the measurements.
            shift: The shift that ends life, in the unit of the data.
            percentile: The percentage of the devices that must stay below it, or None for the mean device.

        Raises:
            InputError: If an argument is out of range. Data that cannot answer give NaN and a warning.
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

    def _of_model(self, belief: Mixture, model: str | None) -> Mixture:
        if model is None:
            return belief
        names = [fit.model.name for fit in self._ensemble.posteriors]
        if model == "CET" and self._ensemble.cet:
            model = self._ensemble.cet.model.name
        if model not in names:
            raise InputError(f"no model '{model}' was fitted; choose from: {'; '.join(sorted(names))}")
        return belief.only(names.index(model))

    def _doubts(self) -> list[Diagnostic]:
        readings, dies, found = self._readings, self._ensemble.dies, []

        def add(code: str, message: str, *, withholds_trust: bool = False) -> None:
            found.append(Diagnostic(code, message, withholds_trust))

        if (misfit := self._ensemble.weights @ [fit.misfit for fit in self._ensemble.posteriors]) > _POOR:
            add(
                "misfit",
                f"the models miss the measured shifts by {misfit:.0%}",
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
        if len(np.unique(readings.cells[:, 0])) == 2:
            add("two_voltages", "two voltages cannot show which law of voltage holds; a third would")
        if readings.stress_times == 2:
            add(
                "two_stress_times", "two stress times cannot show whether the growth saturates; a third would"
            )
        if dies.p_agree < _DISAGREE:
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
                "all sizes are taken to have one mean shift; a percentile is of the commonest size",
            )
        if readings.skipped_cycles:
            add(
                "many_cycles",
                f"{readings.skipped_cycles} traces of often repeated cycles count only as stress",
            )
        return found


def fit_bti(shifts: pd.DataFrame, *, hot_carriers: bool = False) -> BtiFit:
    """Fit every model of BTI to an accelerated test, and weigh the models by their evidence.

    Args:
        shifts: A row for each sample. It has the columns `device`; `stress_voltage` in volts and
            `temperature_c`, each NaN throughout if unknown; `stress_time`, the device's seconds under stress
            in all; `recovery_time`, the seconds since that stress ended, or 0 under stress; and `shift`,
            positive for degradation and NaN if missing. A device keeps one voltage and one temperature.
            Optional columns are `rest`, the seconds from this stress to the next; the gate `area`; the `die`;
            and `samples`, the number of samples that a row is the mean of.
        hot_carriers: Add the law exp(-B / V), and leave out the CET model. `stress_voltage` is the drain's.

    Raises:
        InputError: If the table is malformed, or shows no shift.
    """
    readings = reduce_shifts(shifts)
    laws = ["power", "exponential", *["reciprocal"] * hot_carriers]
    models: list[Model] = []
    for law in laws if np.ptp(readings.cells[:, 0]) else laws[:1]:
        models += [Product(readings.centre, law, time_law) for time_law in ("power", *TIME_LAWS)]
        models.append(TwoComponents(readings.centre, law))
        if readings.shows_recovery and not hot_carriers:
            models.append(CetMap(readings.centre, law))
    return BtiFit(shifts.copy(), Ensemble.fit(readings, models, hot_carriers=hot_carriers))


def _alone(shifts: pd.DataFrame) -> dict[str, Estimate | float]:
    names = TRENDS[0], *TRENDS[3:]
    try:
        readings = reduce_shifts(shifts)
    except InputError:  # the device shows no shift
        return dict.fromkeys(names, UNKNOWN) | {"misfit": np.nan}
    fitted = Ensemble.fit(readings, [Product(readings.centre, "power", "power")])
    trends = dict(zip(TRENDS, _trends(fitted), strict=True))
    return {name: trends[name] for name in names} | {"misfit": fitted.posteriors[0].misfit}


def _trends(ensemble: Ensemble) -> list[Estimate]:
    readings = ensemble.readings
    volts, celsius = readings.cells[:1].T
    shown = (
        readings.stress_times > 1,
        not unreached(readings, 2 * volts, celsius),
        not unreached(readings, volts, celsius + 100),
        *[readings.shows_recovery] * 2,
    )
    found = [*ensemble.slopes(), *map(ensemble.power_law_parameter, TRENDS[3:])]
    return [trend if is_shown else UNKNOWN for trend, is_shown in zip(found, shown, strict=True)]
