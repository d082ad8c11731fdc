"""The defect-centric distribution and its fit, against the Poisson series and direct simulation."""

import numpy as np
import pytest
from scipy import special, stats

from labrtn import InputError
from labrtn.stats import DefectCentric, fit_defect_centric
from labrtn.stats.distributions.defect_centric import ShiftLikelihood, fit_layers
from labrtn.stats.likelihood import jacobian

N, ETA = (4.00, 0.142), (0.121e-3, 3.17e-3)  # Yabuuchi et al.


def shifts(rng, devices, n, eta):
    """Defect by defect."""
    total = np.zeros(devices)
    for count, step in zip(np.atleast_1d(n), np.atleast_1d(eta), strict=True):
        owner = np.repeat(np.arange(devices), rng.poisson(count, devices))
        total += np.bincount(owner, rng.exponential(step, len(owner)), devices)
    return total


def series_sf(x, n, eta):
    """Their equation 3."""
    k = np.arange(1, int(3 * n) + 100)
    return np.sum(stats.poisson.pmf(k, n) * special.gammaincc(k, x / eta))


@pytest.mark.parametrize("n", [0.1, 4, 300, 30_000])
@pytest.mark.parametrize("sigma", [2, 6])
def test_the_tail_is_the_published_series(n, sigma):
    x = DefectCentric(n, 2e-3).at_sigma(sigma)
    assert series_sf(x, n, 2e-3) == pytest.approx(special.ndtr(-sigma), rel=0.03)


def test_two_layers_and_noise_match_a_direct_simulation():
    rng, model = np.random.default_rng(0), DefectCentric(N, ETA, noise=1e-4)
    x = shifts(rng, 50_000, N, ETA) + rng.normal(0, 1e-4, 50_000)
    assert stats.kstest(x, model.cdf).pvalue > 0.01
    assert stats.ks_2samp(x, model.sample(20_000)).pvalue > 0.01
    assert (model.mean, model.std) == pytest.approx((x.mean(), x.std()), rel=0.04)


def test_devices_without_a_defect_have_no_shift():
    model = DefectCentric(0.5, 1)
    assert model.cdf([-1, 0]) == pytest.approx([0, np.exp(-0.5)])
    assert model.at_sigma(0) == 0


def test_a_larger_device_has_the_same_mean_and_less_scatter():
    small = DefectCentric(N, ETA)
    assert (small.scaled(4).mean, small.scaled(4).std) == pytest.approx((small.mean, small.std / 2))


def test_the_likelihood_is_the_series_and_its_gradient_is_its_slope():
    x = shifts(np.random.default_rng(0), 200, 1.5, 2.0)
    k = np.arange(1, 40)[:, None]
    density = (stats.poisson.pmf(k, 1.3) * stats.gamma.pdf(x[x > 0], k, scale=2.2)).sum(axis=0)
    value = ShiftLikelihood(x, 0, None, [(1, 1)])(np.log([1.3, 2.2])).value
    assert value == pytest.approx(np.log(density).sum() - 1.3 * np.sum(x == 0), abs=0.01)
    for noise, floor in ((0, None), (0, 1.0), (0.3, None), (0.3, 1.0)):
        model, theta = ShiftLikelihood(x, noise, floor, [(2, 0.5), (1, 1.2)]), np.log([0.3, 2.2, 0.5, 0.4])
        slopes = jacobian(lambda t, model=model: np.array(model(t).value), theta)
        assert model(theta).gradient == pytest.approx(slopes, rel=1e-3)


@pytest.mark.parametrize(("n", "noise", "floor"), [(0.5, 0, None), (5, 1e-3, None), (2, 5e-4, 1.5e-3)])
def test_intervals_cover(n, noise, floor):
    rng, held = np.random.default_rng(0), []
    for _ in range(40):
        x = shifts(rng, 200, n, 3e-3) + noise * rng.normal(size=200)
        fit = fit_defect_centric(x, noise=noise, floor=floor)
        (n_low, n_high), (eta_low, eta_high) = fit.n_interval[0], fit.eta_interval[0]
        assert n_high < 2 * n_low
        held += [n_low < n < n_high, eta_low < 3e-3 < eta_high]
    assert np.mean(held) >= 0.88


def test_two_layers_are_told_from_one():
    rng = np.random.default_rng(0)
    x = shifts(rng, 3000, N, ETA)
    two = fit_defect_centric(x, layers=2)
    assert (*two.n, *two.eta) == pytest.approx((*N, *ETA), rel=0.2)
    assert two.p_one_layer < 1e-6
    assert not two.warnings
    assert "fits poorly" in str(fit_defect_centric(x))
    assert "one layer explains" in str(fit_defect_centric(shifts(rng, 500, 3, 1), layers=2))


def test_weighted_sums_of_transistors_give_back_one_transistors_layers():
    rng, members = np.random.default_rng(0), [(7, 0.7719), (7, 1.782)]
    x = sum(weight * shifts(rng, 5000, N, ETA) for copies, weight in members for _ in range(copies))
    fit = fit_layers(x, members, layers=2, noise=0, floor=None)
    assert (fit.n[1], fit.eta[1]) == pytest.approx((N[1], ETA[1]), rel=0.15)
    assert (fit.n[0], fit.eta[0]) == pytest.approx((N[0], ETA[0]), rel=0.25)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (np.arange(-1, 30), {}, "negative"),
        (np.zeros(30), {}, "fewer than 5"),
        (np.arange(30), {"layers": 3}, "1 or 2"),
        (np.arange(30), {"noise": -1}, "zero or more"),
        (1 + 1e-6 * np.arange(30), {}, "simply normal"),
    ],
)
def test_bad_shifts_are_refused(values, options, message):
    with pytest.raises(InputError, match=message):
        fit_defect_centric(values, **options)
