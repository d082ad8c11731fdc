"""The joint fit and the lifetime, against generators that share no code with them."""

import itertools
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal

from labrtn import InputError
from labrtn.stats import fit_bti
from labrtn.stats.bti.lifetime.cet import _bivariate_cdf, periodic_occupancy
from labrtn.stats.bti.lifetime.points import UseCycle
from labrtn.stats.results import estimates

TEN_YEARS = 10 * 365.25 * 86400
CELLS = tuple(itertools.product((1.8, 2.1, 2.4), (50, 85, 125)))
RECOVERY = np.logspace(-2, 1, 13)


def kt(celsius):
    return 8.617333e-5 * (celsius + 273.15)


def power(volts, celsius, stress, recovery=0.01):
    left = 0.5 + 0.5 / (1 + 2 * (recovery / stress) ** 0.2)
    return 0.01 * (volts / 2.1) ** 3 * np.exp(0.1 / kt(125) - 0.1 / kt(celsius)) * stress**0.2 * left


def saturating(volts, celsius, stress, recovery=0.01):
    return power(volts, celsius, stress, recovery) / (1 + 0.08 * stress**0.2)


def measure(law, cells=CELLS, devices=3, stresses=(1, 10, 100, 1e3, 1e4), seed=0, scatter=0.03):
    rng, rows = np.random.default_rng(seed), []
    for device, (cell, _) in enumerate(itertools.product(cells, range(devices))):
        own = rng.normal(1, scatter)
        for stress in stresses:
            shifts = rng.normal(own * law(*cell, stress, RECOVERY), 1e-4)
            rows += [(device, *cell, stress, *sample) for sample in zip(RECOVERY, shifts, strict=True)]
    columns = ["device", "stress_voltage", "temperature_c", "stress_time", "recovery_time", "shift"]
    return pd.DataFrame(rows, columns=columns)


@cache
def power_fit():
    return fit_bti(measure(power))


def codes(result):
    return {diagnostic.code for diagnostic in result.diagnostics}


class Defects:
    """Two-state defects with normal barriers, followed one by one."""

    def __init__(self, count=20_000):
        rng = np.random.default_rng(1)
        self.capture = rng.normal(0.9, 0.3, count)
        self.emission = self.capture + rng.normal(0.1, 0.2, count)

    def after(self, charged, volts, celsius, seconds, duty=1.0):
        capture = duty * 1e9 * np.exp(-(self.capture - 0.15 * (volts - 2.1)) / kt(celsius))
        rate = capture + (1 - duty) * 1e9 * np.exp(-self.emission / kt(celsius))
        return charged - (capture / rate - charged) * np.expm1(-rate * seconds)

    def read(self, charged, celsius, recovery):
        return np.array([0.1 * self.after(charged, 0, celsius, t, 0).mean() for t in np.atleast_1d(recovery)])

    @cache  # noqa: B019
    def curve(self, volts, celsius, stress):
        return self.read(self.after(0, volts, celsius, stress), celsius, RECOVERY)


@cache
def defect_fit():
    defects = Defects()
    return defects, fit_bti(measure(lambda v, c, stress, _: defects.curve(v, c, stress), scatter=0.01))


def test_the_bivariate_normal_matches_scipy():
    h, k, rho = np.random.default_rng(0).uniform([-3, -3, -0.9], [3, 3, 0.9], (20, 3)).T
    plain = [multivariate_normal(cov=[[1, r], [r, 1]]).cdf([a, b]) for a, b, r in zip(h, k, rho, strict=True)]
    assert _bivariate_cdf(h, k, rho) == pytest.approx(plain, abs=1e-4)


def test_the_periodic_occupancy_matches_a_walk_through_every_period():
    rates = [tuple(10 ** np.random.default_rng(phase).uniform(-3, 2, (2, 30))) for phase in range(3)]
    cycle = UseCycle(np.array([1.0, 0.0, 2.0]), np.zeros(3), np.array([2.0, 3.0, 1.0]), duty=0.3, frequency=4)
    charged = np.zeros(30)
    for _, phase in itertools.product(range(5), range(3)):
        capture, emission = rates[phase]
        on = 0.3 / 4 * (phase != 1)
        for _ in range(int(4 * cycle.seconds[phase])):
            charged = 1 - (1 - charged * np.exp(-emission * (1 / 4 - on))) * np.exp(-capture * on)
    assert periodic_occupancy(cycle, rates, cycle.volts > 0, 30.0) == pytest.approx(charged, rel=1e-9)


def test_a_power_law_gives_back_its_trends_and_its_answers():
    fit = power_fit()
    life = fit.lifetime(-1.2, 100, shift=0.03, percentile=None)
    apparent = np.log(power(2.1, 85, 1e4) / power(2.1, 85, 1)) / np.log(1e4)
    assert fit.time_exponent.value == pytest.approx(apparent, abs=0.003)
    assert fit.voltage_exponent.value == pytest.approx(3, abs=0.2)
    assert fit.activation_energy.value == pytest.approx(0.1, abs=0.01)
    assert fit.recovery_exponent.value == pytest.approx(0.2, abs=0.03)
    assert life.mean_shift.holds(power(1.2, 100, TEN_YEARS))
    assert life.mean_shift.high < 3 * life.mean_shift.low
    assert power(1.2, 100, life.seconds.low) < 0.03 < power(1.2, 100, life.seconds.high)
    assert (
        power(life.highest_voltage.low, 100, TEN_YEARS)
        < 0.03
        < power(life.highest_voltage.high, 100, TEN_YEARS)
    )
    assert life.extrapolation == pytest.approx({"volts": -0.6, "kelvins": 0, "decades": 4.499}, abs=1e-3)
    assert life.models["weight"].sum() == pytest.approx(1)
    assert life.warnings == ()


def test_the_time_the_voltage_and_the_shift_are_one_answer():
    fit = power_fit()
    life = fit.lifetime(1.2, 100, shift=0.04)
    again = [
        fit.lifetime(1.2, 100, years=10 * life.seconds.value / TEN_YEARS),
        fit.lifetime(life.highest_voltage.value, 100),
    ]
    assert [each.percentile_shift.value for each in again] == pytest.approx([0.04, 0.04], rel=0.02)
    assert fit.predict(1.2, 100, life.mean_seconds.value)["mean_shift"][0] == pytest.approx(0.04, rel=0.02)


def test_the_interval_holds_where_a_plain_power_law_is_far_too_high():
    truth, held = saturating(1.2, 100, TEN_YEARS), []
    for seed in range(4):
        fit = fit_bti(measure(saturating, seed=seed))
        held += [each.holds(truth) for each in estimates(fit.predict(1.2, 100, TEN_YEARS), "mean_shift")]
    plain = fit.predict(1.2, 100, TEN_YEARS, model="power in time, power in voltage")
    assert sum(held) >= 3
    assert plain["mean_shift"][0] > 1.4 * truth


def test_the_cet_model_predicts_a_duty_cycle_and_a_profile():
    defects, fit = defect_fit()
    duties = [0.01, 0.5, 1.0]
    truths = [defects.read(defects.after(0, 1.8, 85, 1e6, duty), 85, 0.01)[0] for duty in duties]
    assert fit.predict(1.8, 85, 1e6, duty=duties)["mean_shift"].to_numpy() == pytest.approx(truths, rel=0.1)
    assert truths[1] < 0.8 * truths[2]

    charged = 0
    for _ in range(100):
        charged = defects.after(defects.after(charged, 0, 125, 9000, duty=0), 2.1, 85, 1000)
    life = fit.lifetime(profile=[(-2.1, 85, 1000), (0, 125, 9000)], years=1e7 / TEN_YEARS, percentile=None)
    assert life.mean_shift.value == pytest.approx(defects.read(charged, 85, 0.01)[0], rel=0.1)
    assert "from_dc_data" in codes(life)


def test_the_measured_cet_map_puts_a_defect_in_its_rectangle():
    def two_defects(volts, celsius, stress, recovery):
        return 0.004 * (stress > 30) * (recovery < 0.125) + 0.01 * (stress > 3000) + 0.002

    found = fit_bti(measure(two_defects, CELLS[:1], scatter=0.001)).cet_map
    large = found[found["shift"].abs() > 1e-3]
    assert large["capture_to"].tolist() == [1, 100, 1e4]
    assert large["shift"].to_numpy() == pytest.approx([0.002, 0.004, 0.01], abs=3e-4)
    assert large["emission_from"].iloc[1] < 0.125 < large["emission_to"].iloc[1]
    assert np.isinf(large["emission_to"].iloc[[0, 2]]).all()


def lognormal_shifts(rng, sigma, mean, devices):
    counts = rng.poisson(mean / 2e-3, devices)
    steps = 2e-3 * rng.lognormal(-(sigma**2) / 2, sigma, counts.sum())
    return np.bincount(np.repeat(np.arange(devices), counts), steps, devices)


def lifetime_with_lognormal_steps(rng, sigma):
    stresses = np.array([10, 100, 1e3, 1e4])
    added = [lognormal_shifts(rng, sigma, more, 600) for more in np.diff(3e-3 * stresses**0.2, prepend=0)]
    table = pd.DataFrame({"device": np.tile(np.arange(600), 4), "stress_time": stresses.repeat(600)})
    table = table.assign(stress_voltage=2, temperature_c=25, recovery_time=0.01)
    return fit_bti(table.assign(shift=np.cumsum(added, axis=0).ravel())).lifetime(years=1e6 / TEN_YEARS)


@pytest.mark.parametrize(("sigma", "widest"), [(0.3, 1.5), (1.0, 2)])
def test_the_percentile_follows_the_defects_own_amplitudes(sigma, widest):
    rng = np.random.default_rng(0)
    life = lifetime_with_lognormal_steps(rng, sigma)
    truth = np.quantile(lognormal_shifts(rng, sigma, life.mean_shift.value, 100_000), 0.999)
    assert life.percentile_shift.value == pytest.approx(truth, rel=0.2)
    assert life.percentile_shift.holds(truth)
    assert life.percentile_shift.high < widest * life.percentile_shift.low


def test_the_percentile_follows_a_very_heavy_tail_on_average():
    """One such estimate scatters by about 15%, so three are averaged."""
    rng = np.random.default_rng(0)
    found = [lifetime_with_lognormal_steps(rng, 1.2).percentile_shift for _ in range(3)]
    truth = np.quantile(lognormal_shifts(rng, 1.2, 3e-3 * 1e5**0.2, 100_000), 0.999)
    assert np.mean([each.value for each in found]) == pytest.approx(truth, rel=0.2)
    assert all(each.high < 2.5 * each.low for each in found)


@pytest.mark.parametrize(
    ("design", "code", "unknown"),
    [
        ({"cells": CELLS[:3]}, "one_voltage", "voltage_exponent"),
        ({"cells": CELLS[::3]}, "one_temperature", "activation_energy"),
        ({"cells": CELLS[::4]}, "confounded", "voltage_exponent"),
        ({"stresses": [100]}, "one_stress_time", "time_exponent"),
    ],
)
def test_data_that_cannot_answer_say_what_is_missing(design, code, unknown):
    fit = fit_bti(measure(power, **{"stresses": (10, 100, 1e3)} | design))
    life = fit.lifetime(1.2, 100)
    assert code in codes(life)
    assert life.table().isna().all(axis=None)
    assert np.isnan(getattr(fit, unknown).value)
    assert fit.predict(1.2, 100, 1e6)["mean_shift"].isna().all()


def test_the_suggested_measurement_narrows_the_interval_as_promised():
    before = power_fit().lifetime(1.2, 100, percentile=None)
    plan = before.next_measurements.iloc[0]
    cell, stresses = plan[["stress_voltage", "temperature_c"]], plan["stress_time"] * np.logspace(-3, 0, 4)
    more = measure(power, [tuple(cell)], plan["devices"], stresses, seed=1).eval("device = device + 100")
    after = fit_bti(pd.concat([measure(power), more])).lifetime(1.2, 100, percentile=None).mean_shift
    assert after.high / after.low < 0.9 * before.mean_shift.high / before.mean_shift.low
    assert after.high / after.low == pytest.approx(plan["interval_factor"], rel=0.15)


def test_dies_that_differ_are_named_and_widen_the_interval():
    table = measure(power, CELLS[:1], devices=16).assign(die=lambda t: t["device"] % 2)
    apart = fit_bti(table.assign(shift=table["shift"] * (1 + 0.5 * table["die"])))
    widths = [np.ptp(np.log(fit.lifetime(years=1e-4).mean_shift)) for fit in (fit_bti(table), apart)]
    assert "dies_disagree" in codes(apart)
    assert apart.dies["ratio"].to_numpy() == pytest.approx([0.8, 1.2], abs=0.06)
    assert widths[1] > 3 * widths[0]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda t: t.drop(columns="shift"), "no column shift"),
        (lambda t: t.assign(shift=-t["shift"]), "not clearly above zero"),
        (lambda t: t.assign(shift=np.cos(np.arange(len(t)))), "not clearly above zero"),
        (lambda t: t.assign(shift="large"), "must hold numbers"),
        (lambda t: t.assign(stress_time=0), "stress times must be positive"),
        (lambda t: t.assign(recovery_time=-1), "zero or more"),
        (lambda t: t.assign(device=0), "more than one voltage"),
        (lambda t: t.iloc[:0], "at least"),
    ],
)
def test_a_bad_table_is_refused(change, cause):
    with pytest.raises(InputError, match=cause):
        fit_bti(change(measure(power, CELLS[:2], 1)))


@pytest.mark.parametrize(
    ("use", "cause"),
    [
        ({"years": 0}, "years"),
        ({"duty": 50}, "duty"),
        ({"vg": 0}, "voltage"),
        ({"temperature_c": -300}, "temperature"),
        ({"percentile": 100}, "percentile"),
        ({"profile": [(0, 25, 10)]}, "nothing ages"),
        ({"profile": [(1, 25)]}, "each phase"),
        ({"vg": 1, "profile": [(1, 25, 10)]}, "its own voltages"),
    ],
)
def test_a_bad_use_is_refused(use, cause):
    with pytest.raises(InputError, match=cause):
        power_fit().lifetime(**use)
