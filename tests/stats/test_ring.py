"""The fit to the frequency ranges of ring oscillators, against rings drawn defect by defect."""

import numpy as np
import pytest
from scipy import stats

from labrtn.errors import InputError
from labrtn.stats import DefectCentric, fit_ring_oscillators
from labrtn.stats.rings import simplex as ring_simplex
from labrtn.stats.rings.ranges import RingDesign

RING = {"stages": 7, "k_n": 0.7719, "k_p": 1.782}
N, ETA = (4.00, 0.142), (0.121e-3, 3.17e-3)


def draw(rings, *, n=N, eta=ETA, stages=7, k_n=0.7719, k_p=1.782, seed=0):
    """Defect by defect, sharing nothing with the code under test."""
    rng, shifts = np.random.default_rng(seed), np.zeros(rings)
    for k in [k_n, k_p] * stages:
        for count, step in zip(n, eta, strict=True):
            owners = np.repeat(np.arange(rings), rng.poisson(count, rings))
            shifts += k * np.bincount(owners, rng.exponential(step, len(owners)), rings)
    return shifts


@pytest.fixture(scope="module")
def large_fit():
    return fit_ring_oscillators(draw(30_000), **RING)


def test_the_papers_parameters_come_back_by_rising_eta(large_fit):
    # 840 rings give about 45% and 20%; 36 times as many give a sixth of that.
    assert large_fit.n == pytest.approx(N, rel=0.1)
    assert large_fit.eta == pytest.approx(ETA, rel=0.1)
    for truth, (low, high) in zip(N + ETA, large_fit.n_interval + large_fit.eta_interval, strict=True):
        assert 0.75 * truth < low < truth < high < 1.25 * truth
    assert large_fit.p_one_layer < 1e-10
    assert not large_fit.warnings


def test_one_layer_is_not_taken_for_two():
    shifts = draw(840, n=[1.0], eta=[1e-3])
    assert "one layer explains" in fit_ring_oscillators(shifts, **RING).warnings[0]
    assert fit_ring_oscillators(shifts, **RING, layers=1).eta == pytest.approx([1e-3], rel=0.15)


def test_two_layers_are_not_taken_for_one():
    assert "fits poorly" in fit_ring_oscillators(draw(3000), **RING, layers=1).warnings[0]


def test_noise_and_the_floor_are_allowed_for():
    model = {"n": [0.15], "eta": [1e-3]}  # one ring in eight has no defect
    noisy = draw(5000, **model) + 1e-3 * np.random.default_rng(1).normal(size=5000)
    read = np.maximum(noisy, 1e-3)
    fit = fit_ring_oscillators(read, **RING, layers=1, noise=1e-3, floor=1e-3)
    assert fit.n + fit.eta == pytest.approx([0.15, 1e-3], rel=0.07)
    assert fit_ring_oscillators(read, **RING, layers=1).n[0] > 1.3 * 0.15


@pytest.mark.parametrize(("stages", "area"), [(7, 1), (21, 1), (3, 0.5), (7, 4)])
def test_predictions_match_rings_drawn_at_that_size(large_fit, stages, area):
    share = 7 / stages
    other = {"stages": stages, "k_n": 0.7719 * share, "k_p": 1.782 * share, "seed": 1}
    shifts = draw(40_000, n=np.multiply(N, area), eta=np.divide(ETA, area), **other)
    table = large_fit.predict([0, 2, 3], stages=stages, area_ratio=area)
    assert table["shift"].tolist() == pytest.approx(np.quantile(shifts, stats.norm.cdf([0, 2, 3])), rel=0.05)
    assert table["lognormal"].notna().all() == ((stages, area) == (7, 1))


def test_six_sigma_matches_the_poisson_sum_of_gammas():
    shift = RingDesign(stages=5, k_n=2.0, k_p=2.0).shifts(DefectCentric(0.3, 1e-3)).at_sigma(6)
    counts = np.arange(1, 100)
    above = stats.poisson.pmf(counts, 3.0) @ stats.gamma.sf(shift, counts, scale=2e-3)
    assert above == pytest.approx(stats.norm.sf(6), rel=0.01)


def test_the_lognormal_overshoots_at_six_sigma(large_fit):
    row = large_fit.predict([6]).iloc[0]
    truth = RingDesign(**RING).shifts(DefectCentric(N, ETA)).at_sigma(6)
    assert 0.9 * truth < row["shift_low"] < truth < row["shift_high"] < 1.1 * truth
    assert row["lognormal"] > 1.3 * truth


def test_the_lognormal_is_right_for_lognormal_shifts_even_with_a_floor():
    shifts = np.maximum(np.random.default_rng(0).lognormal(np.log(0.01), 0.4, 5000), 0.008)
    fit = fit_ring_oscillators(shifts, **RING, layers=1, floor=0.008)
    assert fit.lognormal == pytest.approx((0.01, 0.4), rel=0.04)


def test_a_quantile_among_the_rings_without_defects_is_zero():
    fit = fit_ring_oscillators(draw(840, n=[0.02], eta=[1e-3]), **RING, layers=1)
    assert fit.predict([0, 3])["shift"].gt(0).tolist() == [False, True]


def test_the_papers_procedure_matches_the_distribution_and_repeats():
    shifts = draw(840)
    fit = fit_ring_oscillators(shifts, **RING, method="simplex")
    assert stats.kstest(shifts, fit.shifts().cdf).pvalue > 0.05
    assert fit.eta[1] == pytest.approx(ETA[1], rel=0.5)
    assert np.isnan(fit.eta_interval).all()
    assert fit.n == fit_ring_oscillators(shifts, **RING, method="simplex").n


def test_the_papers_procedure_says_when_it_finds_no_match(monkeypatch):
    monkeypatch.setattr(ring_simplex, "MAX_ITERATIONS", 30)
    fit = fit_ring_oscillators(draw(840), **RING, layers=1, method="simplex")
    assert "below the paper's 0.99" in fit.warnings[0]


@pytest.mark.parametrize("method", ["likelihood", "simplex"])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"shifts": 100 * draw(50)}, "per cent"),
        ({"shifts": draw(5)}, "at least 20"),
        ({"shifts": np.r_[draw(50), np.nan]}, "missing"),
        ({"shifts": np.r_[draw(50), -1e-3]}, "negative"),
        ({"shifts": np.zeros(50)}, "different shifts"),
        ({"stages": 6.5}, "whole number"),
        ({"k_p": -1.782}, "k_p"),
        ({"layers": 3}, "1 or 2"),
        ({"noise": np.ones(50)}, "one number"),
        ({"method": "mcmc"}, "method must"),
    ],
)
def test_bad_input_is_named(method, change, message):
    with pytest.raises(InputError, match=message):
        fit_ring_oscillators(**{"shifts": draw(50), **RING, "method": method, **change})
