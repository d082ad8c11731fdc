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
from labrtn.analysis.auto.inference.fit import _clipped_sums
from labrtn.analysis.auto.inference.innovations import fit_innovations
from labrtn.analysis.auto.model.parameters import (
    Chain,
    Hum,
    Jumps,
    Noise,
    Response,
    StatePath,
    TraceModel,
    gather,
    low_pass,
)
from labrtn.analysis.auto.model.rates import count_transitions, fit_rates, transition_matrices
from labrtn.analysis.auto.model.scaled_trace import ScaledTrace, scale_trace
from labrtn.analysis.auto.readout.defects import _smooth
from labrtn.analysis.auto.search import steps
from labrtn.analysis.auto.signals.allan import allan_variance
from labrtn.analysis.auto.signals.hum import find_hum
from labrtn.analysis.auto.signals.segments import find_edges, running_sum
from tests.analysis.auto.traces import integrated, markov

RING = np.array([[0, 0.2, 0.05], [0.1, 0, 0.15], [0.3, 0.02, 0]])


def record_of(values):
    return ScaledTrace(values, 0.0, 1.0, 0.0, 1.0, None, None, np.zeros(len(values), np.uint8), np.ones(1))


def model_of(*chains, response=None, **terms):
    made = [
        replace(Chain.guess(np.array(own, float)), rates=np.array(r), counts=np.sign(r)) for own, r in chains
    ]
    return TraceModel(
        tuple(made), 0.0, Jumps(), response or Response(), Noise(outliers=1e-12, **terms), Hum()
    )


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
    found = forward.infer(model_of((levels, 3 * RING)), record_of(values), 0)
    assert found.log_likelihood == pytest.approx(
        logsumexp(chances), abs=0.02
    )  # the start is nearly stationary
    assert_array_equal(found.best, paths[chances.argmax()])


def test_histories_are_drawn_with_their_posterior_probability():
    values, rates = np.array([0.2, 1.1, 1.9, 0.8, 0.1]), np.array([[0, 0.5], [0.7, 0]])
    paths, chances = every_history(values, [0, 2], rates)
    model, record = model_of(([0, 2], rates)), record_of(values)
    drawn = [forward.infer(model, record, seed).draw.states for seed in range(1500)]
    assert_allclose(np.mean(drawn, axis=0), np.exp(chances - logsumexp(chances)) @ paths, atol=0.05)  # 4 s.e.


@pytest.mark.parametrize("meter", [Response(pole=0.5), Response(taps=np.array([0.5, 0.3, 0.2]))])
def test_merged_memories_are_close_to_an_enumeration(meter):
    rng, rates = np.random.default_rng(0), np.array([[0, 0.4], [0.6, 0]])
    values = meter.apply(5.0 * markov(rng, rates, 10)) + rng.normal(size=10)
    memory = {"poles": np.zeros(1), "weights": np.array([0.4]), "starts": np.zeros(noise.MODES)}
    _, chances = every_history(
        values, [0.0, 5.0], rates, lambda rest: lfilter([1, -0.4], 1, rest), meter.apply
    )
    found = forward.infer(model_of(([0, 5], rates), response=meter, **memory), record_of(values), 0)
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
    found = forward.infer(model_of(([0, 9], rates)), record_of(values), 0)
    assert found.log_likelihood == pytest.approx(total, abs=1)  # the table's steps average out
    assert_array_equal(found.best, truth)
    assert found.work < 1000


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
    states, (counts, plain) = np.indices((2, 3), np.uint8).reshape(2, 6), np.zeros((2, 2, 2, 3, 3))
    count_transitions(path, classes, states, counts)
    for t, k in product(range(1, len(path)), range(2)):
        plain[k, classes[t], states[k, path[t - 1]], states[k, path[t]]] += 1
    assert_array_equal(counts, plain)


def test_whitening_is_a_filter_and_its_fit_finds_an_autoregression():
    rng = np.random.default_rng(0)
    values = lfilter([1], [1, -0.8], rng.normal(size=9000))
    record, path, model = record_of(values), StatePath(np.zeros(9000, np.uint8)), model_of(sigma=5.0)
    fitted = noise.fit_predictor(noise.whiten(values, model, path, record), model.noise, record)
    assert (list(fitted.poles), fitted.weights) == ([0.0], pytest.approx([0.8], abs=0.03))
    memory = {"poles": np.array([0.0, 0.9]), "weights": np.array([0.5, 0.2]), "starts": np.zeros(noise.MODES)}
    plain = values - 0.5 * lfilter([0, 1], 1, values) - 0.2 * lfilter([0, 0.1], [1, -0.9], values)
    assert_allclose(noise.whiten(values, model_of(sigma=5.0, **memory), path, record).innovations, plain)
    rows, carried = np.append(0.0, values)[None].copy(), np.zeros((1, 4))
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
    assert forward.infer(model, record, 0).log_likelihood == pytest.approx(exact, abs=0.01)


@pytest.mark.parametrize("dof", [np.inf, 4.0])
def test_the_innovations_scale_tails_and_outliers(dof):
    errors = 2.5 * stats.t(min(dof, 1e9)).rvs(40_000, np.random.default_rng(0))
    errors[::400] = 500
    assert fit_innovations(errors, np.ones(40_000), 0.0, 6.0) == (
        pytest.approx(2.5, rel=0.03),
        dof,
        pytest.approx(1 / 400, rel=0.6),
    )


def test_small_kernels_against_numpy():
    rng = np.random.default_rng(0)
    rows, weights, labels, products = (
        rng.normal(size=(3, 101)),
        rng.random(101),
        np.uint8([2, 0, 1]),
        np.ones((3, 3)),
    )
    noise.add_products(rows, weights, products)
    assert_allclose(products, 1 + rows * weights @ rows.T)
    assert_array_equal(gather(weights, labels), weights[labels])
    assert_allclose(low_pass(weights, 0.7), lfilter([0.3], [1, -0.7], weights - weights[0]) + weights[0])
    means = weights[:100].reshape(-1, 4).mean(axis=1)
    assert allan_variance(weights).at(4) == pytest.approx(np.mean(np.diff(means) ** 2) / 2)


def test_segments_keep_every_plain_step_and_the_briefest_pulse():
    truth = np.array([0, 300, 301, 900, 1500, 2000])
    values = np.repeat([0, 12, 0, 9, 0.0], np.diff(truth)) + np.random.default_rng(0).normal(size=2000)
    found = find_edges(np.append(0, values.cumsum()), 1.0, 0.0)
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

    best, out = min(product(range(4), repeat=6), key=cost), (np.empty((2, 6), np.uint8), np.empty((2, 6)))
    segments = steps.Segments(means, np.full(6, 0.05), lengths, np.zeros(6), np.full(6, 99.0), np.zeros(6))
    assert steps._viterbi(segments, np.zeros(6), sizes, switch_chances, 0.0, out) == pytest.approx(cost(best))
    assert tuple(out[0][0]) == best


@pytest.mark.parametrize("jitter", [0.0, 0.1])
def test_hum_is_tracked_on_the_real_times(jitter):
    rng = np.random.default_rng(0)
    times = np.cumsum(0.0037 * rng.lognormal(0, jitter, 8000))
    hum = 4 * np.sin(2 * np.pi * 50.03 * times + np.sin(times / 3))
    record = scale_trace(hum + rng.normal(size=8000), 0.0037, times, 1.0, None)
    found = find_hum(record.values, record)
    assert found.frequencies[0] == pytest.approx(50.03, abs=0.1)
    assert np.std(found.wave * record.unit - hum) < 0.35


def test_running_and_clipped_sums_match_numpy():
    values, ends = 3 * np.random.default_rng(0).normal(size=500), np.array([1, 40, 41, 500])
    assert_allclose(running_sum(values), np.r_[0, values.cumsum()])
    assert_allclose(
        _clipped_sums(values, ends, 2.0), np.add.reduceat(values.clip(-2, 2), np.r_[0, ends[:-1]])
    )


def test_the_segments_sufficient_statistics_match_a_plain_regression():
    rng, sizes = np.random.default_rng(0), np.array([3.0, 8.0])
    means, variances, lengths = rng.normal(size=60), rng.uniform(0.1, 1, 60), rng.uniform(5, 50, 60)
    labels = np.array([rng.integers(4, size=60), np.r_[0, rng.integers(3, size=59)]], np.uint8)
    segments = steps.Segments(means, variances, lengths, *np.zeros((3, 60)))
    products, chances = steps._sufficient_statistics(segments, labels, sizes)

    used = labels[1] != steps.SPIKE
    bits = (labels[0, used] >> np.arange(2)[:, None] & 1).astype(float)
    changes, occupied = np.diff(bits), bits @ lengths[used]
    weights = (labels[1, used][1:] == steps.FOLLOWS) / (variances[used][1:] + variances[used][:-1])
    columns = np.vstack([changes, np.diff(means[used]) - sizes @ changes])
    assert_allclose(products, changes * weights @ columns.T, atol=1e-8)
    times = np.c_[lengths.sum() - occupied, occupied]
    assert_allclose(chances, (np.abs(changes).sum(axis=1)[:, None] / 2 + 0.5) / (times + 1))
