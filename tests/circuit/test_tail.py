"""Importance sampling of the far tail, against exact quantiles and plain Monte Carlo."""

import numpy as np
import pytest
from scipy import stats

from labrtn.circuit.tail import estimate_tail
from labrtn.errors import InputError
from labrtn.stats import DefectCentric

DEFECTS = [DefectCentric([4.00, 0.142], [0.121e-3, 3.17e-3])] * 14
K = np.tile([0.36, 0.76], 7)


def bent(shifts):
    """Like a ring near threshold: one large shift weighs more than many small ones."""
    return 0.05 * np.expm1(shifts / 0.05) @ K


def test_intervals_cover_the_exact_quantile_of_a_linear_circuit():
    tails = [estimate_tail(DEFECTS, K, lambda x: x @ K, sigma=6, runs=300, seed=seed) for seed in range(20)]
    assert sum(tail.spice.holds(tail.linear) for tail in tails) >= 17
    assert np.mean([tail.spice.value for tail in tails]) == pytest.approx(tails[0].linear, rel=0.005)
    assert not any(tail.warnings for tail in tails)


def test_a_bent_circuit_matches_plain_monte_carlo():
    rng = np.random.default_rng(0)
    plain = bent(np.column_stack([each.sample(200_000, seed=rng) for each in DEFECTS]))
    tail = estimate_tail(DEFECTS, K, bent, sigma=3.3, runs=3000, seed=0)
    assert tail.spice.value == pytest.approx(np.quantile(plain, stats.norm.cdf(3.3)), rel=0.04)
    assert tail.spice.low > 1.15 * tail.linear


def test_a_response_unlike_the_sensitivities_is_flagged():
    assert estimate_tail(DEFECTS, K, lambda x: np.expm1(x[:, 0] / 0.005), sigma=6, runs=300, seed=0).warnings


@pytest.mark.parametrize(
    ("sigma", "runs", "message"), [(1, 300, "not in the far tail"), (9, 300, "out to 7"), (6, 5, "50 runs")]
)
def test_bad_input_is_named(sigma, runs, message):
    with pytest.raises(InputError, match=message):
        estimate_tail(DEFECTS, K, bent, sigma=sigma, runs=runs, seed=0)
