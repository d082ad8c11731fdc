"""The answer at the conditions of use: the shift, the time to a limit, and the highest voltage that lasts."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from labrtn.core.arrays import Floats
from labrtn.errors import Diagnostic
from labrtn.stats.bti.lifetime.design import next_measurements, unreached
from labrtn.stats.bti.lifetime.ensemble import Ensemble, Mixture, unbroken
from labrtn.stats.bti.lifetime.inference import Normal
from labrtn.stats.bti.lifetime.percentiles import MIN_REPLICATES, Spread
from labrtn.stats.bti.lifetime.points import YEAR, Cycle, Points
from labrtn.stats.bti.lifetime.use import Use
from labrtn.stats.results import UNKNOWN, Estimate, Result, number, table_of

_LOG_SECONDS = np.log(np.logspace(-3, 13, 33))  # a limit that is reached later is never reached
_LOG_VOLTS = np.log(np.geomspace(0.1, 2.5, 36))  # over the centre's
_WIDE = 4.0  # the ratio of an interval's ends
_POOR_CET = 0.1  # its misfit
ANSWERS = ("mean_shift", "percentile_shift", "seconds", "mean_seconds", "highest_voltage")


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class BtiLifetime(Result):
    """The answers, each with its 95% interval. One that the data cannot give is NaN, and a warning says why.

    Attributes:
        mean_shift: The mean shift after `use.years`.
        percentile_shift: The shift that `use.percentile` % of the devices stay below by then.
        seconds: The time until that percentile reaches `use.shift`. It is infinite beyond 300,000 years.
        mean_seconds: The time until the mean does.
        highest_voltage: The largest magnitude in volts at which the percentile lasts `use.years`.
        use: What was asked, with the defaults filled in. Where its `percentile` is None, the mean stands in.
        models: Each model's weight, its misfit as a share of the shift, and its own answers.
        curve: The `mean_shift` against the `seconds` in use.
        extrapolation: How far the use lies outside the measured voltages, temperatures and times.
        next_measurements: Further cells of fresh devices, best first.
        diagnostics: The doubts, each with a code. `warnings` has their messages.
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
    return text + f", with a duty of {use.duty:g} at {use.frequency:g} Hz" * (use.duty < 1)


class Forecast:
    """One use of the fitted devices."""

    def __init__(self, ensemble: Ensemble, use: Use) -> None:
        self._ensemble, self._readings, self._asked = ensemble, ensemble.readings, use
        self._seconds = use.years * YEAR
        self._delay = self._readings.delay if use.delay is None else use.delay

    @cached_property
    def cycle(self) -> Cycle:
        """The use as a cycle that ends with its harshest phase. By default, it is the mildest cell."""
        use, (volts, celsius) = self._asked, self._readings.cells[0]
        if not len(use.profile):
            volts = volts if use.vg is None else abs(use.vg)
            celsius = celsius if use.temperature_c is None else use.temperature_c
            return Cycle.of_one_phase(volts, celsius, use.duty, use.frequency)
        volts, celsius, seconds = np.array(use.profile, float).T
        cycle, stressed = Cycle(abs(volts), celsius, seconds, use.duty, use.frequency), np.flatnonzero(volts)
        stress = self._seconds * cycle.shares[stressed]
        alone = Points.after_one_stress(cycle.volts[stressed], celsius[stressed], stress, self._delay)
        return cycle.ending_with(stressed[self._ensemble.predict(alone).merged().mean.argmax()])

    @cached_property
    def missing(self) -> list[Diagnostic]:
        """The reasons why the data cannot answer."""
        readings, use, cycle, found = self._readings, self._asked, self.cycle, []
        for what, is_known, given in (
            ("voltage", readings.knows_voltage, use.vg),
            ("temperature", readings.knows_temperature, use.temperature_c),
        ):
            if not is_known and (given is not None or len(use.profile)):
                message = f"the {what} of the stress is not known, so no other {what} can be compared with it"
                found.append(Diagnostic(f"unknown_{what}", message))
        if not found:
            volts = np.where(cycle.volts > 0, cycle.volts, cycle.volts[-1])
            found += unreached(readings, volts, cycle.temperature_c)
        if readings.stress_times < 2:
            message = "there is only one stress time, so the growth is unknown; measure after three or more"
            found.append(Diagnostic("one_stress_time", message))
        needs_cet = len(cycle.volts) > 1 or (cycle.duty < 1 and not self._ensemble.hot_carriers)
        if needs_cet and self._ensemble.cet is None:
            message = (
                "a duty cycle or a profile needs the CET model, which takes recovery traces after BTI stress"
            )
            found.append(Diagnostic("no_cet_model", message))
        return found

    def belief(self, seconds: Floats, scales: Floats | None = None) -> Mixture:
        """Return the belief about the log mean shift after these times, with the voltages times `scales`."""
        scales = np.ones(len(seconds)) if scales is None else scales
        cycles = [replace(self.cycle, volts=scale * self.cycle.volts) for scale in scales]
        return self._ensemble.predict_cycles(cycles, seconds, np.full(len(seconds), self._delay))

    def lifetime(self, about_fit: tuple[Diagnostic, ...]) -> BtiLifetime:
        target = unbroken([self.cycle], np.array([self._seconds]), np.array([self._delay]))
        answers, by_model = (dict.fromkeys(ANSWERS, UNKNOWN), []) if self.missing else self._answers()
        fits, further = self._ensemble.posteriors, next_measurements(self._ensemble, target)
        models = table_of(
            {"model": fit.model.name, "weight": weight, "misfit": fit.misfit} | own
            for fit, weight, own in zip(
                fits, self._ensemble.weights, by_model or [{}] * len(fits), strict=True
            )
        )
        unknown = {
            "stress_voltage": self._readings.knows_voltage,
            "temperature_c": self._readings.knows_temperature,
        }
        further = further.assign(**{name: np.nan for name, is_known in unknown.items() if not is_known})
        diagnostics = (
            *self.missing,
            *about_fit,
            *([] if self.missing else self._doubts(answers["mean_shift"], answers["seconds"])),
        )
        curve = [UNKNOWN] * len(_LOG_SECONDS) if self.missing else self._in_time.estimates()
        return BtiLifetime(
            **answers,
            use=self._filled(),
            models=models,
            curve=table_of(
                {"seconds": time, "mean_shift": shift.exp()}
                for time, shift in zip(np.exp(_LOG_SECONDS), curve, strict=True)
            ),
            extrapolation=self._extrapolation(),
            next_measurements=further.assign(interval_factor=np.nan) if self.missing else further,
            diagnostics=diagnostics,
            warnings=tuple(diagnostic.message for diagnostic in diagnostics),
        )

    @cached_property
    def _in_time(self) -> Mixture:
        return self.belief(np.exp(_LOG_SECONDS))

    @property
    def _percentile(self) -> float | None:
        return self._asked.percentile if self._readings.replicates >= MIN_REPLICATES else None

    def _filled(self) -> Use:
        filled: dict[str, Any] = {"delay": self._delay, "percentile": self._percentile}
        if not len(self._asked.profile):
            if self._asked.vg is None and self._readings.knows_voltage:
                filled["vg"] = float(self.cycle.volts[0])
            if self._asked.temperature_c is None and self._readings.knows_temperature:
                filled["temperature_c"] = float(self.cycle.temperature_c[0])
        return replace(self._asked, **filled)

    def _answers(self) -> tuple[dict[str, Estimate], list[dict[str, Estimate]]]:
        """Return the combined answers, and each model's own."""
        at_end, in_time = self.belief(np.array([self._seconds])), self._in_time
        limit = mean_limit = Normal(np.log([self._asked.shift]), np.zeros((1, 1)))
        percentile_shift = UNKNOWN
        if self._percentile is not None:
            tail = _Percentile(self._ensemble, self._percentile, np.r_[at_end.merged().mean, limit.mean])
            percentile_shift, limit = tail.of(at_end).estimates()[0].exp(), tail.mean_for(limit.mean[0])

        def seconds(belief: Mixture, reaching: Normal) -> Estimate:
            return belief.plus(Normal(-reaching.mean, reaching.covariance)).crossing(_LOG_SECONDS).exp()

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

    def _highest_voltage(self, limit: Normal) -> Estimate:
        volts = self._readings.centre.volts * np.exp(_LOG_VOLTS)
        if unreached(self._readings, volts, np.full(len(volts), self.cycle.temperature_c[-1])):
            return UNKNOWN
        belief = self.belief(np.full(len(volts), self._seconds), volts / self.cycle.volts.max())
        return belief.plus(Normal(-limit.mean, limit.covariance)).crossing(np.log(volts)).exp()

    def _extrapolation(self) -> dict[str, float]:
        """Return how far the use lies outside the measured ranges. Below them is negative."""

        def outside(asked: Floats, measured: Floats) -> float:
            return float(max(asked - np.clip(asked, measured.min(), measured.max()), key=abs))

        at, cycle, readings = self._readings.points, self.cycle, self._readings
        stressed = cycle.volts > 0
        return {
            "volts": outside(cycle.volts[stressed], at.volts) if readings.knows_voltage else np.nan,
            "kelvins": outside(cycle.temperature_c[stressed], at.temperature_c)
            if readings.knows_temperature
            else np.nan,
            "decades": outside(np.log10([self._seconds * cycle.shares[stressed].sum()]), np.log10(at.stress)),
        }

    def _doubts(self, mean_shift: Estimate, seconds: Estimate) -> list[Diagnostic]:
        use, readings, found = self._asked, self._readings, []
        if not len(use.profile) and any(
            given is None and np.ptp(measured) > 0
            for given, measured in zip((use.vg, use.temperature_c), readings.cells.T, strict=True)
        ):
            message = (
                "the voltage or the temperature of use was not given, so that of the mildest stress was taken"
            )
            found.append(Diagnostic("use_not_given", message, withholds_trust=False))
        if use.percentile is not None and self._percentile is None:
            message = (
                f"a percentile takes {MIN_REPLICATES + len(readings.batches)} devices here, and there are "
                f"{readings.devices}; the answers are for the mean of the measured devices"
            )
            found.append(Diagnostic("few_devices", message, withholds_trust=False))
        if mean_shift.high > _WIDE * mean_shift.low:
            message = (
                f"the mean in use is known only within a factor of {number(mean_shift.high / mean_shift.low)}"
            )
            found.append(Diagnostic("wide_interval", message))
        if seconds.value == 0:
            message = f"the limit of {use.shift:g} is passed within a millisecond"
            found.append(Diagnostic("limit_passed", message, withholds_trust=False))
        if not self.cycle.is_steady and (cet := self._ensemble.cet):
            message = (
                "the rests are predicted by the CET model, as if defects emit as they do at the read bias"
            )
            found.append(Diagnostic("from_dc_data", message, withholds_trust=False))
            if cet.misfit > _POOR_CET:
                message = f"the CET model misses the data by {cet.misfit:.0%}, so the rests are in doubt"
                found.append(Diagnostic("cet_misfit", message))
        return found


class _Percentile:
    """The logarithm of one percentile of the devices against that of their mean, with its own variance."""

    def __init__(self, ensemble: Ensemble, percentile: float, needed: Floats) -> None:
        spread = Spread.fit(ensemble)
        self._means = np.linspace(needed.min() - 7, needed.max() + 3, 30)
        logs = np.log([spread.quantiles(np.exp(mean), percentile / 100) for mean in self._means])
        self._logs, self._variances = np.maximum.accumulate(logs.mean(axis=1)), logs.var(axis=1)

    def of(self, means: Mixture) -> Mixture:
        """Return the belief about the percentile, from that about one mean."""
        beliefs = []
        for mean, error in zip(means.means[:, 0], means.errors[:, 0], strict=True):
            low, middle, high = np.interp(mean + error * np.array([-1, 0, 1]), self._means, self._logs)
            variance = ((high - low) / 2) ** 2 + np.interp(mean, self._means, self._variances)
            beliefs.append(Normal(np.array([middle]), np.array([[variance]])))
        return Mixture(beliefs, means.weights)

    def mean_for(self, log_percentile: float) -> Normal:
        """Return the belief about the mean at which the percentile has this value."""
        error = np.sqrt(np.interp(log_percentile, self._logs, self._variances))
        low, middle, high = np.interp(log_percentile + error * np.array([-1, 0, 1]), self._logs, self._means)
        return Normal(np.array([middle]), np.array([[((high - low) / 2) ** 2]]))
