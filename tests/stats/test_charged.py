"""Charged defects and percentiles, against devices that are summed step by step."""

import numpy as np
import pytest

from labrtn.core.intervals import Z95
from labrtn.stats import DefectCentric, fit_power_law
from labrtn.stats.averaging import model_average
from labrtn.stats.bti.defects.charged import ChargedDefects, ShiftLaw
from labrtn.stats.clustered import clustered_std
from labrtn.stats.distributions.step_families import EXPONENTIAL, LOGNORMAL, STEP_FAMILIES
from labrtn.stats.distributions.steps import StepModel, Steps
from labrtn.stats.results import around, code_of

# Lognormal steps of mean 1 and sigma 1, and a mean count that scatters by 50%.
STEPS = Steps((StepModel(LOGNORMAL, np.zeros(2), 1e-4 * np.eye(2), 1.0),), around(0.25, 0.02))


def summed(rng, devices, count):
    owner = np.repeat(np.arange(devices), rng.poisson(count * rng.gamma(4, 1 / 4, devices)))
    return np.bincount(owner, rng.lognormal(-0.5, 1, len(owner)), devices)


@pytest.mark.parametrize("family", STEP_FAMILIES, ids=lambda family: family.name)
def test_every_family_has_a_mean_of_one(family):
    x = np.geomspace(1e-6, 1e5, 3000)
    assert np.sum(x * family.sf(x, family.typical + 0.2)) * np.log(x[1] / x[0]) == pytest.approx(1, rel=1e-3)


def test_the_tail_is_that_of_summed_steps():
    mean = ShiftLaw(LOGNORMAL, np.zeros(1), 1.0, 0.25).mean_at(20, 0.01)
    assert np.mean(summed(np.random.default_rng(0), 200_000, mean) > 20) == pytest.approx(0.01, rel=0.08)


@pytest.mark.parametrize("limit", [10, 1500, 3000])  # the last takes the normal law
def test_exponential_steps_give_the_defect_centric_tail(limit):
    mean = ShiftLaw(EXPONENTIAL, EXPONENTIAL.typical, 1.0).mean_at(limit, 1e-3)
    assert DefectCentric(mean, 1).at_sigma(3.0902) == pytest.approx(limit, rel=0.005)


def test_the_charged_count_covers_where_the_classical_moments_are_far_off():
    rng = np.random.default_rng(0)
    samples = [summed(rng, 400, 8) for _ in range(40)]
    assert np.mean([ChargedDefects.of(shifts, STEPS).count.holds(8) for shifts in samples]) >= 0.87
    assert np.median([2 * shifts.mean() ** 2 / shifts.var() for shifts in samples]) < 4


def test_a_smooth_part_of_the_shift_is_noticed_and_allowed_for():
    charged = ChargedDefects.of(summed(np.random.default_rng(0), 4000, 8) + 4, STEPS)
    assert "variance_unexplained" in map(code_of, charged.warnings)
    assert charged.count.low < 8.5 < 12 < charged.count.high


def test_a_lifetime_follows_the_measured_steps_and_says_when_it_has_none():
    rng, times = np.random.default_rng(0), 10.0 ** np.arange(4)
    shifts = np.concatenate([summed(rng, 3000, 2 * time**0.25) for time in times])
    law = fit_power_law(np.repeat(times, 3000), shifts)
    life = law.lifetime(30, percentile=99.9, steps=STEPS)
    assert np.mean(summed(rng, 400_000, 2 * life.time.value**0.25) > 30) == pytest.approx(1e-3, rel=0.3)
    assert "steps_assumed" not in map(code_of, life.warnings)
    assert "steps_assumed" in map(code_of, law.lifetime(30, percentile=99.9).warnings)


def test_an_average_of_models_is_the_mixture_of_their_estimates():
    rng = np.random.default_rng(0)
    draws = np.where(rng.random(200_000) < 0.8, rng.normal(0, 1, 200_000), rng.normal(5, 2, 200_000))
    mixed = model_average([around(0, Z95), around(5, 2 * Z95), around(np.nan, 1)], [0.8, 0.2, 1])
    assert mixed == pytest.approx(np.quantile(draws, [0.5, 0.025, 0.975]), abs=0.05)


def test_the_interval_of_sigma_covers_skewed_shifts():
    rng = np.random.default_rng(0)
    spreads = [clustered_std(rng.gamma(rng.poisson(8, 200), 1.0), np.arange(200)) for _ in range(300)]
    assert np.mean([spread.holds(4) for spread in spreads]) >= 0.9
