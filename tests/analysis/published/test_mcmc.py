from itertools import product

import numpy as np
import pytest
from scipy import stats
from scipy.signal import lfilter

from labrtn.analysis.published.gibbs import (
    SCALE_DECAY,
    SHAPE_DECAY,
    GibbsState,
    draw_amplitude,
    draw_priors,
    draw_rates,
)
from labrtn.analysis.published.mcmc import analyze_mcmc, convergence
from labrtn.analysis.published.paths import draw_path
from labrtn.analysis.published.trace import state_bits
from labrtn.errors import InputError
from tests.analysis.published.traces import says, trace


def plain_paths(x, levels, precision, leave, first):
    """The joint probability of the samples and of every path, by listing them."""
    step = np.ones((1, 1))
    for capture, emit in leave:
        step = np.kron([[1 - capture, capture], [emit, 1 - emit]], step)
    paths = np.array(list(product(range(len(levels)), repeat=len(x))))
    emitted = np.nanprod(stats.norm.pdf(x, levels[paths], precision**-0.5), axis=1)
    return first[paths[:, 0]] * step[paths[:, :-1], paths[:, 1:]].prod(axis=1) * emitted


@pytest.mark.parametrize("traps", [0, 1, 2, 3])
def test_paths_follow_the_exact_posterior(traps):
    rng, states = np.random.default_rng(traps), 2**traps
    x, levels = np.array([0.3, np.nan, 1.1]), state_bits(traps) @ rng.random(traps)
    model = x, levels, 3.0, rng.uniform(0.1, 0.6, (traps, 2)), rng.dirichlet(np.full(states, 5))
    exact, counts = plain_paths(*model), np.zeros((states,) * 3)
    belief, path = np.empty((3, states)), np.empty(3, dtype=np.intp)
    for uniforms in rng.random((20_000, 3)):
        log_likelihood = draw_path(*model, uniforms, belief, path)
        counts[tuple(path)] += 1
    assert log_likelihood == pytest.approx(np.log(exact.sum()))
    assert draw_path.py_func(*model, uniforms, belief, path) == pytest.approx(log_likelihood)
    expected = 20_000 * exact / exact.sum()
    assert np.sum((counts.ravel() - expected) ** 2 / expected) < stats.chi2.isf(1e-4, len(exact))


def test_the_likelihood_of_a_long_trace_does_not_underflow():
    x = np.repeat(np.arange(2000) % 2.0, 10)
    work = np.full(len(x), 0.5), np.empty((len(x), 2)), np.empty(len(x), dtype=np.intp)
    found = draw_path(x, np.array([0.0, 1]), 1e4, np.full((1, 2), 0.1), np.full(2, 0.5), *work)
    steps = np.log(0.5) + 1999 * np.log(0.1) + 18_000 * np.log(0.9)
    assert found == pytest.approx(steps + len(x) * stats.norm.logpdf(0, 0, 0.01))
    assert np.array_equal(work[2], x)


@pytest.mark.parametrize(("mean", "shape"), [(2.0, 3.0), (0.5, 1.5), (-0.5, 1.0)])
def test_amplitudes_follow_equation_31(mean, shape):
    rng, draws, w = np.random.default_rng(0), [1.0], np.linspace(1e-6, 10, 10_000)
    for _ in range(100_000):
        draws.append(draw_amplitude(draws[-1], mean, 2.0, shape, 1.5, rng))
    density = w ** (shape - 1) * np.exp(-((w - mean) ** 2) - w / 1.5)
    for power in 1, 2:  # the paper's own acceptance rule gives half the variance
        assert np.mean(np.power(draws, power)) == pytest.approx(
            np.average(w**power, weights=density), rel=0.04
        )


def test_rates_follow_equation_46():
    rng, rates, r = np.random.default_rng(0), np.ones(20_000), np.linspace(1e-6, 20, 20_000)
    for _ in range(30):
        rates = draw_rates(rates, np.full(20_000, 3), np.full(20_000, 5), 0.5, 2.0, rng)
    density = np.exp(-3 * r) * (1 - np.exp(-r)) ** 5 * stats.gamma.pdf(r, 0.5, scale=2)
    assert rates.mean() == pytest.approx(np.average(r, weights=density), rel=0.01)


def test_prior_parameters_keep_their_joint_distribution():
    rng = np.random.default_rng(0)
    shapes, scales = (rng.exponential(1 / decay, (6000, 3)) for decay in (SHAPE_DECAY, SCALE_DECAY))
    drawn = rng.gamma(shapes, scales)
    rows = drawn.min(axis=1) > 1e-200
    state = GibbsState(0, 1, drawn[rows, 0], drawn[rows, 1:], None, shapes[rows], scales[rows], None, None)
    for _ in range(30):
        state = draw_priors(state, rng)
    assert np.mean(state.shapes != shapes[rows]) > 0.99
    assert state.shapes.mean(axis=0) == pytest.approx(shapes[rows].mean(axis=0), rel=0.07)
    assert state.scales.mean(axis=0) == pytest.approx(scales[rows].mean(axis=0), rel=0.07)


def test_table_2_at_a_tenth_of_its_length():
    table = [(1.84, 80, 80), (0.957, 50, 50), (0.603, 30, 30)]
    result = analyze_mcmc(trace(0, 10_000, table, 0.032)[0], 1.0, "vth", noise=0.032)
    assert [t.amplitude for t in result.traps] == pytest.approx([1.84, 0.957, 0.603], rel=0.005)
    assert [t.tau_capture for t in result.traps] == pytest.approx([80, 50, 30], rel=0.3)
    assert result.trusted
    posterior = result.posterior
    assert (posterior.amplitude.shape, posterior.agreeing_chains) == ((2, 200, 3), 2)
    assert posterior.effective_draws > 100
    # With every switch plain to see, a time constant is known to 1/sqrt(exits).
    spread = np.log(posterior.tau_emission).std(axis=(0, 1))
    assert spread == pytest.approx([(t.switches / 2) ** -0.5 for t in result.traps], rel=0.2)


@pytest.mark.parametrize("amplitudes", [[0.8], [10, 10], [30, 20, 10]])
def test_faint_equal_and_summing_amplitudes(amplitudes):
    values, _ = trace(1, 6000, [(w, 100, 100) for w in amplitudes])
    result = analyze_mcmc(values, 1.0, "vth", sweeps=40)
    assert [t.amplitude for t in result.traps] == pytest.approx(amplitudes, abs=0.15)
    assert np.std(values - result.fitted) < 1.05


def test_a_seed_fixes_the_draws_and_a_full_model_is_flagged():
    values, _ = trace(0, 1000, [(8, 20, 20)])
    first, same, other = (analyze_mcmc(values, 1, "vth", max_traps=1, sweeps=20, seed=s) for s in (0, 0, 1))
    assert np.array_equal(first.posterior.amplitude, same.posterior.amplitude)
    assert not np.array_equal(first.posterior.amplitude, other.posterior.amplitude)
    assert says(first, "Raise max_traps")


def test_diagnostics_tell_good_chains_from_slow_and_stuck_ones():
    white = np.random.default_rng(0).normal(size=(4, 4000))
    assert convergence(white) == pytest.approx((1, 16_000), rel=0.1)
    assert convergence(lfilter([1], [1, -0.8], white))[1] == pytest.approx(16_000 * 0.2 / 1.8, rel=0.2)
    assert convergence(white + np.arange(4)[:, None])[0] > 1.3
    assert convergence(np.ones((2, 100)))[0] == np.inf


@pytest.mark.parametrize(
    "option", [{"max_traps": 0}, {"max_traps": 9}, {"sweeps": 2.5}, {"chains": 0}, {"noise": -1.0}]
)
def test_bad_options(option):
    with pytest.raises(InputError, match=next(iter(option)).removeprefix("max_")):
        analyze_mcmc(np.arange(100.0), 1.0, "vth", **option)
