"""Each kernel against a plain, slow twin or a library."""

from dataclasses import replace
from itertools import pairwise, product

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.linalg import expm
from scipy.signal import lfilter
from scipy.special import logsumexp

from labrtn.analysis.auto.inference import edges, forward, noise
from labrtn.analysis.auto.inference.estimate import _run_sums
from labrtn.analysis.auto.inference.fit import Fit
from labrtn.analysis.auto.inference.innovations import fit_innovations
from labrtn.analysis.auto.model.parameters import (
    Guess,
    Noise,
    Response,
    StatePath,
    TraceModel,
    gather,
    low_pass,
)
from labrtn.analysis.auto.model.rates import fit_rates, transition_matrices
from labrtn.analysis.auto.model.scaled_trace import ScaledTrace, scale_trace, variance
from labrtn.analysis.auto.readout.defects import _smooth
from labrtn.analysis.auto.search import steps
from labrtn.analysis.auto.signals.allan import allan_variance
from labrtn.analysis.auto.signals.hum import find_hum
from labrtn.analysis.auto.signals.segments import find_edges
from tests.analysis.auto.traces import integrated, markov

RING = np.array([[0, 0.2, 0.05], [0.1, 0, 0.15], [0.3, 0.02, 0]])


def record_of(values):
    return ScaledTrace(values, 0.0, 1.0, 0.0, 1.0, None, np.zeros(len(values), np.uint8), np.ones(1))


def model_of(*chains, response=None, **terms):
    made = [
        replace(Guess(np.array(own, float), None).chain(), rates=np.array(r), counts=np.sign(r))
        for own, r in chains
    ]
    return TraceModel(tuple(made), response=response or Response(), noise=Noise(outliers=1e-12, **terms))


def generator(rates):
    return rates - np.diag(np.sum(rates, axis=1))


def every_history(values, levels, rates, whiten=lambda residual: residual, respond=lambda signal: signal):
    """The log-probability of each history with the samples, by enumeration."""
    step, start = np.log(expm(generator(rates))), np.log(expm(1e3 * generator(rates))[0])
    paths = np.array(list(product(range(len(levels)), repeat=len(values))))
    prior = start[paths[:, 0]] + step[paths[:, :-1], paths[:, 1:]].sum(axis=1)
    errors = np.array([whiten(values - respond(np.take(levels, path))) for path in paths])
    return paths, prior + np.nansum(stats.norm.logpdf(errors), axis=1)


@pytest.mark.parametrize("seed", range(4))
def test_the_likelihood_and_the_best_history_match_an_enumeration(seed):
    rng, levels = np.random.default_rng(seed), [0, 1.5, 3.2]
    values = np.take(levels, markov(rng, 3 * RING, 7)) + rng.normal(size=7)
    values[seed + 1] = np.nan
    paths, chances = every_history(values, levels, 3 * RING)
    found = forward.infer(model_of((levels, 3 * RING)), record_of(values), 0)[0]
    assert found.log_likelihood == pytest.approx(
        logsumexp(chances), abs=0.02
    )  # the start is nearly stationary
    assert_array_equal(found.best, paths[chances.argmax()])


def test_histories_are_drawn_with_their_posterior_probability():
    values, rates = np.array([0.2, 1.1, 1.9, 0.8, 0.1]), np.array([[0, 0.5], [0.7, 0]])
    paths, chances = every_history(values, [0, 2], rates)
    model, record = model_of(([0, 2], rates)), record_of(values)
    drawn = [forward.infer(model, record, seed)[0].draw.states for seed in range(1500)]
    assert_allclose(np.mean(drawn, axis=0), np.exp(chances - logsumexp(chances)) @ paths, atol=0.05)  # 4 s.e.


@pytest.mark.parametrize("meter", [Response(pole=0.5), Response(taps=np.array([0.5, 0.3, 0.2]))])
def test_merged_memories_are_close_to_an_enumeration(meter):
    rng, rates = np.random.default_rng(0), np.array([[0, 0.4], [0.6, 0]])
    values = meter.apply(5.0 * markov(rng, rates, 10)) + rng.normal(size=10)
    memory = {"poles": np.zeros(1), "weights": np.array([0.4]), "starts": np.zeros(1)}
    _, chances = every_history(
        values, [0.0, 5.0], rates, lambda rest: lfilter([1, -0.4], 1, rest), meter.apply
    )
    found = forward.infer(model_of(([0, 5], rates), response=meter, **memory), record_of(values), 0)[0]
    assert found.log_likelihood == pytest.approx(logsumexp(chances), abs=0.3)


def test_the_quick_path_and_a_small_lattice_lose_nothing():
    rng, rates = np.random.default_rng(0), np.array([[0, 0.01], [0.02, 0]])
    truth = markov(rng, rates, 3000)
    values, step, belief, total = (
        9.0 * truth + rng.normal(size=3000),
        expm(generator(rates)),
        [2 / 3, 1 / 3],
        0,
    )
    for value in values:
        belief = belief * stats.norm.pdf(value, [0, 9])
        total, belief = total + np.log(belief.sum()), belief / belief.sum() @ step
    found, work = forward.infer(model_of(([0, 9], rates)), record_of(values), 0)
    assert found.log_likelihood == pytest.approx(total, abs=1)  # the table's steps average out
    assert_array_equal(found.best, truth)
    assert work < 1000


def test_the_edges_give_the_levels_of_samples_that_integrate():
    levels, model = [0, 10, 25], model_of(([0, 10, 25], RING), response=Response(aperture=1.0))
    listed, samples = (
        edges.make_edges(model, record_of(np.zeros(1000))),
        integrated(np.random.default_rng(0), levels, RING, 20_000),
    )
    assert_allclose(listed.chance[0].sum(axis=1), 1)
    for cut in (2, 8, 12, 20):
        below = np.clip((cut - listed.low) / (listed.high - listed.low + 1e-9), 0, 1)
        assert listed.start @ (listed.chance[0] * below).sum(axis=1) == pytest.approx(
            np.mean(samples < cut), abs=0.03
        )


def test_transition_matrices_and_rates_against_scipy():
    intervals = np.array([0.3, 1.0, 7.0])
    exact = np.array([expm(generator(RING) * interval) for interval in intervals])
    assert_allclose(transition_matrices(RING, intervals), exact, atol=1e-9)
    assert_allclose(fit_rates(1e7 * exact, intervals, 0.0), RING, rtol=0.02)


def test_transitions_are_counted_for_each_chain_and_interval():
    rng = np.random.default_rng(0)
    path, classes = (np.repeat(rng.integers(0, top, 200), 3).astype(np.uint8)[1:] for top in (6, 2))
    record = replace(record_of(np.zeros(len(path))), interval_class=classes, intervals=np.array([1.0, 2.0]))
    fit = Fit(record, model_of(([0, 1], RING[:2, :2]), ([0, 2, 4], RING)), StatePath(path), path)
    for own in np.indices((2, 3)).reshape(2, 6):
        plain = np.zeros((2, own.max() + 1, own.max() + 1))
        np.add.at(plain, (classes[1:], own[path[:-1]], own[path[1:]]), 1)
        assert_array_equal(fit.transitions(own), plain)


def test_whitening_is_a_filter_and_its_fit_finds_an_autoregression():
    rng = np.random.default_rng(0)
    values = lfilter([1], [1, -0.8], rng.normal(size=9000))
    record, path, model = record_of(values), StatePath(np.zeros(9000, np.uint8)), model_of(sigma=5.0)
    fitted = noise.fit_predictor(noise.whiten(values, model, path, record), model.noise, record)
    assert (list(fitted.poles), fitted.weights) == ([0.0], pytest.approx([0.8], abs=0.03))
    memory = {"poles": np.array([0.0, 0.9]), "weights": np.array([0.5, 0.2]), "starts": np.zeros(2)}
    plain = values - 0.5 * lfilter([0, 1], 1, values) - 0.2 * lfilter([0, 0.1], [1, -0.9], values)
    assert_allclose(noise.whiten(values, model_of(sigma=5.0, **memory), path, record).innovations, plain)
    rows, carried = np.append(0.0, values)[None].copy(), np.zeros((1, 3))
    for start, part in ((0, rows[:, :100]), (100, rows[:, 100:])):
        noise.whiten_rows(part, start, memory["poles"], memory["weights"], np.zeros(0), carried)
    assert_allclose(rows[0, 1:], plain)


def test_a_walking_baseline_is_filtered_and_smoothed_as_a_gaussian_process():
    values, model = np.random.default_rng(0).normal(size=60).cumsum() / 3, model_of(ageing=40.0)
    record = record_of(values)
    found = noise.whiten(values, model, StatePath(np.zeros(60, np.uint8)), record)
    variance = 40 * record.log_time_share.cumsum()
    prior = np.minimum.outer(variance, variance)
    smoothed = _smooth(np.cumsum(found.gains * found.stationary), found.gains)
    assert_allclose(smoothed, prior @ np.linalg.solve(prior + np.eye(60), values), atol=1e-6)
    exact = stats.multivariate_normal(cov=prior + np.eye(60)).logpdf(values)
    assert forward.infer(model, record, 0)[0].log_likelihood == pytest.approx(exact, abs=0.01)


@pytest.mark.parametrize("dof", [np.inf, 4.0])
def test_the_innovations_scale_tails_and_outliers(dof):
    errors = 2.5 * stats.t(min(dof, 1e9)).rvs(40_000, np.random.default_rng(0))
    errors[::400] = 500
    assert fit_innovations(errors, np.ones(40_000), 0.0, 6.0) == (
        pytest.approx(2.5, rel=0.03),
        dof,
        pytest.approx(1 / 400, rel=0.6),
    )


def test_run_sums_match_numpy():
    (weights, errors), starts = (
        np.random.default_rng(0).normal(size=(2, 500)).clip(0),
        np.array([0, 1, 40, 41]),
    )
    plain = np.add.reduceat([weights > 0, weights, weights * errors, weights * errors**2], starts, axis=1)
    assert_allclose(_run_sums(weights, errors, starts), plain)


def test_small_kernels_against_numpy():
    rng = np.random.default_rng(0)
    weights, labels = rng.random(101), np.uint8([2, 0, 1])
    assert_array_equal(gather(weights, labels), weights[labels])
    assert_allclose(low_pass(weights, 0.7), lfilter([0.3], [1, -0.7], weights - weights[0]) + weights[0])
    assert variance(np.append(weights, np.nan)) == pytest.approx(weights.var())
    means = weights[:100].reshape(-1, 4).mean(axis=1)
    assert allan_variance(weights).at(4) == pytest.approx(np.mean(np.diff(means) ** 2) / 2)


def test_segments_keep_every_plain_step_and_the_briefest_pulse():
    truth = np.array([0, 300, 301, 900, 1500, 2000])
    values = np.repeat([0, 12, 0, 9, 0.0], np.diff(truth)) + np.random.default_rng(0).normal(size=2000)
    found = find_edges(values, 1.0, 0.0)
    assert set(truth) <= set(found)
    assert len(found) <= len(truth) + 4


def test_the_segment_decoder_matches_an_enumeration():
    rng, sizes, switch_chances = (
        np.random.default_rng(0),
        np.array([7.0, 3.0]),
        np.array([[0.02, 0.03], [0.05, 0.01]]),
    )
    means, lengths, levels = (
        np.array([3, 10, 7, 0, 3, 10]) + rng.normal(0, 0.2, 6),
        np.full(6, 20.0),
        np.array([0, 7, 3, 10]),
    )

    def cost(path):
        bits, rest = np.array(path)[:, None] >> np.arange(2) & 1, means - levels[list(path)]
        moved = sum(
            -np.log(switch_chances[k, a[k]]) for a, b in pairwise(bits) for k in range(2) if a[k] != b[k]
        )
        errors = [stats.norm.logpdf(rest[c], rest[:c].mean(), np.sqrt(0.05 + 0.05 / c)) for c in range(1, 6)]
        return moved + 20 * switch_chances[[0, 1], bits].sum() - sum(errors)

    best = min(product(range(4), repeat=6), key=cost)
    segments = steps.Segments(means, np.full(6, 0.05), lengths, np.zeros(6), np.full(6, 99.0), np.zeros(6))
    out = np.empty((2, 6), np.uint8), np.empty((2, 6))
    total = steps._viterbi(segments, steps.StepModel(sizes, switch_chances), np.zeros(6), 0.0, out)
    assert (total, tuple(out[0][0])) == (pytest.approx(cost(best)), best)


@pytest.mark.parametrize("jitter", [0.0, 0.1])
def test_hum_is_tracked_on_the_real_times(jitter):
    rng = np.random.default_rng(0)
    times = np.cumsum(0.0037 * rng.lognormal(0, jitter, 8000))
    hum = 4 * np.sin(2 * np.pi * 50.03 * times + np.sin(times / 3))
    record = scale_trace(hum + rng.normal(size=8000), 0.0037, times)
    found = find_hum(record.values, record)
    assert found.frequencies[0] == pytest.approx(50.03, abs=0.1)
    assert np.std(found.wave * record.unit - hum) < 0.35


def test_the_moving_averages_and_their_gradient_match_scipy():
    innovations, weights, values = np.random.default_rng(0).random((3, 200))
    plain = np.array([lfilter([0, 1 - pole], [1, -pole], values) for pole in noise.POLES])
    whitened = noise.Whitened(innovations, innovations, weights, values, np.zeros(0))
    rows, gradient = noise._moving_averages(whitened, np.zeros(noise.MODES), 3)
    assert_allclose(rows, plain.T[::3], atol=1e-12)
    assert_allclose(gradient, plain @ (weights * innovations))


def test_refitting_the_segments_finds_the_amplitudes_and_the_rates():
    rng, levels = np.random.default_rng(0), np.array([0, 3.0, 8.0, 11.0])
    states = np.bitwise_xor.accumulate(rng.choice([1, 2], 600))  # each trap switches every 40 samples
    columns = levels[states] + rng.normal(0, 0.1, 600), np.full(600, 0.01), np.full(600, 20.0)
    segments = steps.Segments(*columns, np.zeros(600), np.full(600, 12.0), np.zeros(600))
    found = steps._refit(segments, steps.StepModel(np.array([3.2, 7.7]), np.full((2, 2), 0.01)))
    assert_array_equal(found.states, states)
    assert_allclose(found.model.amplitudes, [3, 8], atol=0.04)  # 4 s.e.
    assert_allclose(found.model.switch_chances, 1 / 40, rtol=0.3)
