"""Answers one question about use: the shift, the time to a limit, and the highest voltage that lasts.

`BtiFit.lifetime` makes a `Forecast` from the fitted models and a `Use`. The forecast predicts the mean shift
on a grid of times and on a grid of voltages, and finds where it crosses the limit. For a percentile, the
limit is first converted to the mean shift at which that percentile reaches it. The result is a `BtiLifetime`.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from labrtn.core.arrays import Floats
from labrtn.errors import Diagnostic
from labrtn.stats.bti.lifetime.design import design_gaps, next_measurements
from labrtn.stats.bti.lifetime.ensemble import Ensemble, ModelMixture, equivalent_dc_points
from labrtn.stats.bti.lifetime.inference import MultiNormal
from labrtn.stats.bti.lifetime.percentiles import MIN_PERCENTILE_REPLICATES, ShiftDistributions
from labrtn.stats.bti.lifetime.points import YEAR, ReadoutPoints, UseCycle
from labrtn.stats.bti.lifetime.use import Use
from labrtn.stats.results import UNKNOWN, Estimate, Result, number, table_of

# A limit that is reached after the last of these times counts as never reached.
_LOG_SECONDS = np.log(np.logspace(-3, 13, 33))
_LOG_VOLTS = np.log(np.geomspace(0.1, 2.5, 36))  # relative to the centre's voltage
_MAX_INTERVAL_RATIO = 4.0  # of the ends of the mean shift's interval, before a warning
_MAX_CET_MISFIT = 0.1  # above this, a prediction for rests gets a warning
ANSWERS = ("mean_shift", "percentile_shift", "seconds", "mean_seconds", "highest_voltage")


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class BtiLifetime(Result):
    """The answers for one use, each with its 95% interval.

    An answer that the data cannot give is NaN, and a warning says why.

    Attributes:
        mean_shift: The mean shift after `use.years`.
        percentile_shift: The shift that `use.percentile` % of the devices are still below at that time.
        seconds: The time until that percentile reaches `use.shift`. It is infinite beyond 300,000 years.
        mean_seconds: The time until the mean shift reaches `use.shift`.
        highest_voltage: The largest magnitude in volts at which the percentile lasts `use.years`.
        use: What was asked, with the defaults filled in. If its `percentile` is None, `seconds` and
            `highest_voltage` are those of the mean shift.
        models: Each model's weight, its misfit as a share of the shift, and its own answers.
        curve: The `mean_shift` against the `seconds` in use.
        extrapolation: How many `volts`, `kelvins` and `decades` of time the use lies outside the measured
            ranges. A use below a range gives a negative number.
        next_measurements: Further conditions for fresh devices, with the most useful first.
        diagnostics: The remarks on the answers, each with a code. `warnings` has their messages.
    """

    mean_shift: Estimate
    percentile_shift: Estimate
    seconds: Estimate
    mean_seconds: Estimate
    highest_voltage: Estimate
    use: Use
    models: pd.DataFrame
    curve: pd.DataFrame
    extrapolation: dict[str, float]
    next_measurements: pd.DataFrame
    diagnostics: tuple[Diagnostic, ...]
    warnings: tuple[str, ...]

    def title(self) -> str:
        return f"After {self.use.years:g} years {describe_use(self.use)}, with a limit of {self.use.shift:g}"

    def table(self) -> pd.DataFrame:
        return table_of([{name: getattr(self, name) for name in ANSWERS}])


def describe_use(use: Use) -> str:
    """Return the conditions in words, such as "at -1.2 V and 100 C"."""
    if len(use.profile):
        text = "in cycles of " + ", ".join(f"{t:g} s at {v:g} V and {c:.0f} C" for v, c, t in use.profile)
    else:
        volts = "the measured voltage" if use.vg is None else f"{use.vg:g} V"
        celsius = "the measured temperature" if use.temperature_c is None else f"{use.temperature_c:.0f} C"
        text = f"at {volts} and {celsius}"
    if use.duty < 1:
        text += f", with a duty of {use.duty:g} at {use.frequency:g} Hz"
    return text


class Forecast:
    """The predictions of the fitted models for one use."""

    def __init__(self, ensemble: Ensemble, use: Use) -> None:
        self._ensemble, self._readings, self._use = ensemble, ensemble.readings, use
        self._seconds = use.years * YEAR
        self._delay = self._readings.delay if use.delay is None else use.delay

    @cached_property
    def cycle(self) -> UseCycle:
        """The use as a cycle that ends with its harshest phase.

        A voltage or a temperature that was not given is that of the mildest measured condition.
        """
        use = self._use
        volts, celsius = self._readings.conditions[0]
        if not len(use.profile):
            volts = volts if use.vg is None else abs(use.vg)
            celsius = celsius if use.temperature_c is None else use.temperature_c
            return UseCycle.of_one_phase(volts, celsius, use.duty, use.frequency)
        volts, celsius, seconds = np.array(use.profile, float).T
        cycle = UseCycle(abs(volts), celsius, seconds, use.duty, use.frequency)
        stressed = np.flatnonzero(volts)
        stress = self._seconds * cycle.shares[stressed]
        alone = ReadoutPoints.after_one_stress(cycle.volts[stressed], celsius[stressed], stress, self._delay)
        harshest = stressed[self._ensemble.predict(alone).merged().mean.argmax()]
        return cycle.ending_with(harshest)

    @cached_property
    def missing(self) -> list[Diagnostic]:
        """The reasons why the data cannot answer. The list is empty if they can."""
        readings, use, cycle = self._readings, self._use, self.cycle
        reasons = []
        for quantity, is_known, given in (
            ("voltage", readings.knows_voltage, use.vg),
            ("temperature", readings.knows_temperature, use.temperature_c),
        ):
            if not is_known and (given is not None or len(use.profile)):
                message = (
                    f"the {quantity} of the stress is not known, "
                    f"so no other {quantity} can be compared with it"
                )
                reasons.append(Diagnostic(f"unknown_{quantity}", message))
        if not reasons:
            volts = np.where(cycle.volts > 0, cycle.volts, cycle.volts[-1])
            reasons += design_gaps(readings, volts, cycle.temperature_c)
        if readings.stress_times < 2:
            message = "there is only one stress time, so the growth is unknown; measure after three or more"
            reasons.append(Diagnostic("one_stress_time", message))
        needs_cet = len(cycle.volts) > 1 or (cycle.duty < 1 and not self._ensemble.hot_carriers)
        if needs_cet and self._ensemble.cet is None:
            message = (
                "a duty cycle or a profile needs the CET model, which needs recovery traces after BTI stress"
            )
            reasons.append(Diagnostic("no_cet_model", message))
        return reasons

    def prediction(self, seconds: Floats, scales: Floats | None = None) -> ModelMixture:
        """Predict the log mean shift after each of these times, with the voltages multiplied by `scales`."""
        scales = np.ones(len(seconds)) if scales is None else scales
        cycles = [replace(self.cycle, volts=scale * self.cycle.volts) for scale in scales]
        return self._ensemble.predict_cycles(cycles, seconds, np.full(len(seconds), self._delay))

    def lifetime(self, about_fit: tuple[Diagnostic, ...]) -> BtiLifetime:
        """Calculate all the answers. The remarks in `about_fit` are repeated among their diagnostics."""
        target = equivalent_dc_points([self.cycle], np.array([self._seconds]), np.array([self._delay]))
        fits = self._ensemble.posteriors
        further = next_measurements(self._ensemble, target)
        if not self._readings.knows_voltage:
            further["stress_voltage"] = np.nan
        if not self._readings.knows_temperature:
            further["temperature_c"] = np.nan
        if self.missing:
            answers = dict.fromkeys(ANSWERS, UNKNOWN)
            by_model: list[dict[str, Estimate]] = [{}] * len(fits)
            diagnostics = (*self.missing, *about_fit)
            curve = [UNKNOWN] * len(_LOG_SECONDS)
            further["interval_factor"] = np.nan
        else:
            answers, by_model = self._answers()
            diagnostics = (*about_fit, *self._diagnose(answers["mean_shift"], answers["seconds"]))
            curve = self._in_time.estimates()
        models = table_of(
            {"model": fit.model.name, "weight": weight, "misfit": fit.misfit} | model_answers
            for fit, weight, model_answers in zip(fits, self._ensemble.weights, by_model, strict=True)
        )
        return BtiLifetime(
            **answers,
            use=self._use_with_defaults(),
            models=models,
            curve=table_of(
                {"seconds": time, "mean_shift": shift.exp()}
                for time, shift in zip(np.exp(_LOG_SECONDS), curve, strict=True)
            ),
            extrapolation=self._extrapolation(),
            next_measurements=further,
            diagnostics=diagnostics,
            warnings=tuple(diagnostic.message for diagnostic in diagnostics),
        )

    @cached_property
    def _in_time(self) -> ModelMixture:
        return self.prediction(np.exp(_LOG_SECONDS))

    @property
    def _percentile(self) -> float | None:
        """The percentile that was asked for, or None if there are too few devices to estimate one."""
        return self._use.percentile if self._readings.replicates >= MIN_PERCENTILE_REPLICATES else None

    def _use_with_defaults(self) -> Use:
        filled: dict[str, Any] = {"delay": self._delay, "percentile": self._percentile}
        if not len(self._use.profile):
            if self._use.vg is None and self._readings.knows_voltage:
                filled["vg"] = float(self.cycle.volts[0])
            if self._use.temperature_c is None and self._readings.knows_temperature:
                filled["temperature_c"] = float(self.cycle.temperature_c[0])
        return replace(self._use, **filled)

    def _answers(self) -> tuple[dict[str, Estimate], list[dict[str, Estimate]]]:
        """Return the combined answers, and each model's own."""
        at_end, in_time = self.prediction(np.array([self._seconds])), self._in_time
        limit = mean_limit = MultiNormal(np.log([self._use.shift]), np.zeros((1, 1)))
        percentile_shift = UNKNOWN
        if self._percentile is not None:
            tail = _PercentileCurve(self._ensemble, self._percentile, np.r_[at_end.merged().mean, limit.mean])
            percentile_shift = tail.of(at_end).estimates()[0].exp()
            limit = tail.mean_for(limit.mean[0])

        def seconds(prediction: ModelMixture, reaching: MultiNormal) -> Estimate:
            return (
                prediction.plus(MultiNormal(-reaching.mean, reaching.covariance)).crossing(_LOG_SECONDS).exp()
            )

        answers = {
            "mean_shift": at_end.estimates()[0].exp(),
            "percentile_shift": percentile_shift,
            "seconds": seconds(in_time, limit),
            "mean_seconds": seconds(in_time, mean_limit),
            "highest_voltage": self._highest_voltage(limit),
        }
        return answers, [
            {"mean_shift": at_end.only(i).estimates()[0].exp(), "seconds": seconds(in_time.only(i), limit)}
            for i in range(len(at_end.weights))
        ]

    def _highest_voltage(self, limit: MultiNormal) -> Estimate:
        """Return the voltage at which the log mean shift reaches `limit` at the end of the use."""
        volts = self._readings.centre.volts * np.exp(_LOG_VOLTS)
        if design_gaps(self._readings, volts, np.full(len(volts), self.cycle.temperature_c[-1])):
            return UNKNOWN
        prediction = self.prediction(np.full(len(volts), self._seconds), volts / self.cycle.volts.max())
        return prediction.plus(MultiNormal(-limit.mean, limit.covariance)).crossing(np.log(volts)).exp()

    def _extrapolation(self) -> dict[str, float]:
        """Return how far the use lies outside the measured ranges, negative if it lies below them."""

        def outside(in_use: Floats, measured: Floats) -> float:
            return float(max(in_use - np.clip(in_use, measured.min(), measured.max()), key=abs))

        at, cycle, readings = self._readings.points, self.cycle, self._readings
        stressed = cycle.volts > 0
        return {
            "volts": outside(cycle.volts[stressed], at.volts) if readings.knows_voltage else np.nan,
            "kelvins": outside(cycle.temperature_c[stressed], at.temperature_c)
            if readings.knows_temperature
            else np.nan,
            "decades": outside(np.log10([self._seconds * cycle.shares[stressed].sum()]), np.log10(at.stress)),
        }

    def _diagnose(self, mean_shift: Estimate, seconds: Estimate) -> list[Diagnostic]:
        """Return the remarks that concern this use and its answers."""
        use, readings = self._use, self._readings
        diagnostics = []
        if not len(use.profile) and any(
            given is None and np.ptp(measured) > 0
            for given, measured in zip((use.vg, use.temperature_c), readings.conditions.T, strict=True)
        ):
            message = (
                "the voltage or the temperature of use was not given, so that of the mildest stress was taken"
            )
            diagnostics.append(Diagnostic("use_not_given", message, withholds_trust=False))
        if use.percentile is not None and self._percentile is None:
            message = (
                f"a percentile needs {MIN_PERCENTILE_REPLICATES + len(readings.batches)} devices here, but "
                f"there are {readings.devices}; the answers are for the mean of the measured devices"
            )
            diagnostics.append(Diagnostic("few_devices", message, withholds_trust=False))
        if mean_shift.high > _MAX_INTERVAL_RATIO * mean_shift.low:
            ratio = number(mean_shift.high / mean_shift.low)
            message = f"the mean shift in use is known only within a factor of {ratio}"
            diagnostics.append(Diagnostic("wide_interval", message))
        if seconds.value == 0:
            message = f"the limit of {use.shift:g} is passed within a millisecond"
            diagnostics.append(Diagnostic("limit_passed", message, withholds_trust=False))
        if not self.cycle.is_steady and (cet := self._ensemble.cet):
            message = "the CET model predicts the rests, assuming that defects then emit as at the read bias"
            diagnostics.append(Diagnostic("from_dc_data", message, withholds_trust=False))
            if cet.misfit > _MAX_CET_MISFIT:
                message = (
                    f"the CET model is {cet.misfit:.0%} off the data, so its effect of rests may be wrong"
                )
                diagnostics.append(Diagnostic("cet_misfit", message))
        return diagnostics


class _PercentileCurve:
    """Converts between the log mean shift and the logarithm of one percentile of the devices' shifts.

    The curve is tabulated around the log means in `needed`, together with its own variance.
    """

    def __init__(self, ensemble: Ensemble, percentile: float, needed: Floats) -> None:
        spread = ShiftDistributions.fit(ensemble)
        self._means = np.linspace(needed.min() - 7, needed.max() + 3, 30)
        logs = np.log([spread.quantiles(np.exp(mean), percentile / 100) for mean in self._means])
        self._logs, self._variances = np.maximum.accumulate(logs.mean(axis=1)), logs.var(axis=1)

    def of(self, means: ModelMixture) -> ModelMixture:
        """Return the prediction for the percentile, from the prediction for the mean at one point."""
        predictions = []
        for mean, error in zip(means.means[:, 0], means.errors[:, 0], strict=True):
            low, middle, high = np.interp(mean + error * np.array([-1, 0, 1]), self._means, self._logs)
            variance = ((high - low) / 2) ** 2 + np.interp(mean, self._means, self._variances)
            predictions.append(MultiNormal(np.array([middle]), np.array([[variance]])))
        return ModelMixture(predictions, means.weights)

    def mean_for(self, log_percentile: float) -> MultiNormal:
        """Return the distribution of the log mean shift at which the percentile has this value."""
        error = np.sqrt(np.interp(log_percentile, self._logs, self._variances))
        low, middle, high = np.interp(log_percentile + error * np.array([-1, 0, 1]), self._logs, self._means)
        return MultiNormal(np.array([middle]), np.array([[((high - low) / 2) ** 2]]))
