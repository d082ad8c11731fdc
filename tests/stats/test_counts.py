"""The mean count per device, and its correction for the detection limit."""

import numpy as np
import pytest

from labrtn import InputError
from labrtn.stats import fit_counts
from labrtn.stats.distributions.counts import correct_for_limit
from labrtn.stats.distributions.step_families import EXPONENTIAL


def test_the_interval_is_garwoods():
    assert fit_counts([10]).mean == pytest.approx((10, 4.795, 18.390), abs=1e-3)
    assert fit_counts([0, 0]).mean == pytest.approx((0, 0, 3.689 / 2), abs=1e-3)


def test_poisson_counts_pass_and_fill_the_expected_histogram():
    fit = fit_counts(np.random.default_rng(0).poisson(3, 5000))
    assert not fit.warnings
    assert fit.table()["devices"][:7].to_numpy() == pytest.approx(fit.table()["expected"][:7], rel=0.15)


def test_clumped_counts_are_noticed_and_still_covered():
    rng = np.random.default_rng(0)
    fits = [fit_counts(rng.poisson(rng.gamma(2, 3, 100))) for _ in range(200)]
    assert all("devices may differ" in str(fit) for fit in fits[:10])
    assert np.mean([fit.mean.holds(6) for fit in fits]) >= 0.9


def test_the_correction_for_the_limit_covers_if_the_family_is_known(monkeypatch):
    """`benchmarks/intervals.py limit` measures the same rate with all the families, which takes longer."""
    monkeypatch.setattr("labrtn.stats.distributions.counts.STEP_FAMILIES", (EXPONENTIAL,))
    rng, fits = np.random.default_rng(0), []
    for _ in range(400):
        counts = rng.poisson(2 * np.exp(-2.5 / 3), 100)
        fits.append(correct_for_limit(2.5 + rng.exponential(3, counts.sum()), counts, 2.5))
    assert np.mean([count.holds(2) for count, _ in fits]) == pytest.approx(0.95, abs=0.03)
    assert np.mean([eta.holds(3) for _, eta in fits]) == pytest.approx(0.95, abs=0.03)


@pytest.mark.parametrize("sigma", [None, 0.7])
def test_the_correction_for_the_limit_covers_exponential_and_lognormal_steps(sigma):
    rng, held = np.random.default_rng(0), []
    for _ in range(30):
        device = np.repeat(np.arange(200), rng.poisson(2, 200))
        steps = (
            rng.lognormal(-(sigma**2) / 2, sigma, len(device)) if sigma else rng.exponential(1, len(device))
        )
        count, eta = correct_for_limit(
            steps[steps > 0.5], np.bincount(device[steps > 0.5], minlength=200), 0.5
        )
        held += [count.holds(2), eta.holds(1)]
        assert count.high < 5 * count.low
    assert np.mean(held) >= 0.85


@pytest.mark.parametrize("counts", [[], [1.5], [-1], [np.nan], [[1, 2]]])
def test_bad_counts_are_refused(counts):
    with pytest.raises(InputError):
        fit_counts(counts)
