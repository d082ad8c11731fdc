"""Each compiled kernel against a plain, slow twin."""

from itertools import pairwise, product

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from labrtn.analysis.auto import hum, kernels, segments, viterbi
from labrtn.analysis.auto.viterbi import FOLLOWS, JUMPS, STRAYS

seeds = pytest.mark.parametrize("seed", range(5))


def weighted(seed, n=200):
    rng = np.random.default_rng(seed)
    values, weights = rng.normal(size=n) + 4 * (np.arange(n) // 37 % 2), rng.uniform(0.5, 2, n)
    return values, weights, segments.running_sum(values * weights), segments.running_sum(weights)


def squares(values, weights, edges):
    parts = [slice(*pair) for pair in pairwise(edges)]
    return sum(weights[p] @ (values[p] - np.average(values[p], weights=weights[p])) ** 2 for p in parts)


@seeds
def test_merge_alike(seed):
    values, weights, total, weight = weighted(seed, 200 + seed)
    edges, first, idle = list(range(len(total))), 1, 0
    while idle < 2:
        dropped = {
            edges[i]
            for i in range(first, len(edges) - 1, 2)
            if squares(values, weights, edges[i - 1 : i + 2 : 2])
            - squares(values, weights, edges[i - 1 : i + 2])
            <= 6
        }
        first, idle = 3 - first, idle + 1 if len(dropped) < 0.005 * len(edges) else 0
        edges = [edge for edge in edges if edge not in dropped]
    assert_array_equal(segments.merge_alike(total, weight, np.arange(len(total)), 6.0), edges)


@seeds
def test_settle_edges(seed):
    values, weights, total, weight = weighted(seed)
    edges, plain = np.array([0, 30, 80, 100, 160, 200]), [0, 30, 80, 100, 160, 200]
    for i in range(1, 5):
        low, high = plain[i - 1], plain[i + 1]
        plain[i] = (
            low + 1 + np.argmin([squares(values, weights, [low, at, high]) for at in range(low + 1, high)])
        )
    segments.settle_edges(total, weight, edges)
    assert_array_equal(edges, plain)


@seeds
def test_scatter_about(seed):
    values, weights, total, weight = weighted(seed)
    edges = np.array([0, 1, 50, 199, 200])
    assert segments.scatter_about(total, weight, edges) == pytest.approx(squares(values, weights, edges))


def test_project_and_add_wave():
    values, turns = np.random.default_rng(0).normal(size=5000), np.exp(0.37j * np.arange(5000))
    assert hum.project(values, 0.37) == pytest.approx(values @ turns.conj())
    values[7] = np.nan
    expected = values + ((2 - 1j) * turns).real
    hum.add_wave(values, 2 - 1j, 0.37)
    assert_allclose(values, expected, atol=1e-9)


@seeds
def test_smooth(seed):
    rng = np.random.default_rng(seed)
    mean, variance, growth = rng.normal(size=12), rng.uniform(0.1, 1, 12), rng.uniform(0.01, 1, 12)
    growth[5] = variance[8] = kernels.UNKNOWN  # a jump and a stray
    difference = np.diff(np.eye(12), axis=0)
    covariance = np.linalg.inv(np.diag(1 / variance) + difference.T / growth[1:] @ difference)
    base, doubt = np.empty(12), np.empty(12)
    kernels.smooth(mean, variance, growth, base, doubt)
    assert_allclose(base, covariance @ (mean / variance), atol=1e-9)
    assert_allclose(doubt, covariance.diagonal())


@seeds
def test_expect(seed):
    rng, levels = np.random.default_rng(seed), np.array([0.0, 2.5, 1.0])
    transition = rng.dirichlet([1, 1, 1], 3) * 0.4 + 0.6 * np.eye(3)
    mean, variance, span = rng.normal(1, 1, 6), rng.uniform(0.5, 1, 6), rng.integers(1, 4, 6).astype(float)
    paths = np.array(list(product(range(3), repeat=6)))
    errors, visits = mean - levels[paths], np.eye(3)[paths]
    weights = (
        np.prod(np.exp(-(errors**2) / (2 * variance)) * transition[paths, paths] ** (span - 1), axis=1) / 3
    )
    weights *= transition[paths[:, :-1], paths[:, 1:]].prod(axis=1)
    shares = weights / weights.sum()

    expected, moves, moments = np.empty(6), np.zeros((3, 3)), np.zeros((3, 3))
    cost = kernels.expect(mean, variance, span, levels, transition, expected, moves, moments)
    close = {"atol": 1e-4}  # states rarer than one in a million are dropped
    assert_allclose(cost, -np.log(weights.sum()), **close)
    assert_allclose(expected, shares @ levels[paths], **close)
    stays = np.diag(np.einsum("p,pci,c->i", shares, visits, span - 1))
    assert_allclose(moves, np.einsum("p,pci,pcj->ij", shares, visits[:, :-1], visits[:, 1:]) + stays, **close)
    powers = errors[..., None] ** np.arange(3)
    assert_allclose(moments, np.einsum("p,pci,c,pck->ik", shares, visits, 1 / variance, powers), **close)


LEVELS, MOVE_COST = np.array([0.0, 8.0]), -np.log([[0.9, 0.1], [0.2, 0.8]])
VARIANCE, GROWTH, JUMP, STRAY, RISE = 0.5, 0.02, 5.0, 6.0, 2.0


def cost_of(mean, path, kinds, jitter):
    """One Kalman filter along one path."""
    base, doubt, cost = mean[0] - LEVELS[path[0]], VARIANCE, 0.0
    for value, (before, state), kind in zip(mean[1:], pairwise(path), kinds[1:], strict=True):
        doubt += GROWTH
        error = value - base - LEVELS[state]
        cost += MOVE_COST[before, state]
        if kind == FOLLOWS:
            doubt += (jitter * (LEVELS[state] - LEVELS[before])) ** 2
            spread = doubt + VARIANCE
            cost += 0.5 * np.log(spread / VARIANCE) + error**2 / (2 * spread)
            base, doubt = base + doubt / spread * error, doubt * VARIANCE / spread
            continue
        cost += np.log(10 * (abs(error) + np.sqrt(doubt + VARIANCE)) / np.sqrt(2 * np.pi * VARIANCE))
        cost += STRAY if kind == STRAYS else JUMP + RISE * (error > 0)
        if kind == JUMPS:
            base, doubt = base + error, VARIANCE
    return cost


def decoded(mean, jitter):
    ones, path, kinds = np.ones(len(mean)), np.empty(len(mean), np.uint8), np.empty(len(mean), np.uint8)
    cells = (mean, VARIANCE * ones, GROWTH * ones, ones, JUMP * ones, STRAY * ones)
    cost = viterbi.decode(*cells, RISE, np.nan, jitter, LEVELS, MOVE_COST, np.argsort(MOVE_COST), path, kinds)
    return cost, path, kinds


@pytest.mark.parametrize("jitter", [0.0, 0.1])
@pytest.mark.parametrize("clean", [[0, 8, 8, -12, -20, -20], [8, 0, 30, 0, 8, 8], [0, 0, 0, 0, 0, 0], [5]])
def test_decode_finds_the_cheapest_of_all_paths(clean, jitter):
    mean = clean + np.random.default_rng(1).normal(0, 0.5, len(clean))
    every = product(product(range(2), repeat=len(mean)), product(range(3), repeat=len(mean) - 1))
    least = min(cost_of(mean, path, (FOLLOWS, *kinds), jitter) for path, kinds in every)
    cost, path, kinds = decoded(mean, jitter)
    assert cost == pytest.approx(least) == cost_of(mean, path, kinds, jitter)


def test_both_recursions_carry_on_across_chunks():
    rng = np.random.default_rng(0)
    truth = np.repeat(np.arange(4000) % 2, 10)
    mean, ones = LEVELS[truth] + rng.normal(0, 0.5, len(truth)), np.ones(len(truth))
    assert len(mean) > kernels.CHUNK
    assert_array_equal(decoded(mean, 0.0)[1], truth)
    expected = np.empty(len(mean))
    kernels.expect(
        mean, ones / 2, ones, LEVELS, np.exp(-MOVE_COST), expected, np.zeros((2, 2)), np.zeros((2, 3))
    )
    assert_allclose(expected, LEVELS[truth], atol=1e-3)


def test_prune_keeps_the_best_offers_with_the_leader_first():
    room = 16 * viterbi.SLOTS
    offers, survivors = np.random.default_rng(0).uniform(3, 20, (room, 4)), np.empty((room, 4))
    rows, ranks, links = np.empty(room, np.int64), np.empty(25, np.int64), np.empty(room, np.int16)
    kept, least, _ = viterbi._prune(offers, np.full(16, viterbi.SLOTS), survivors, rows, ranks, links)
    costs = offers[:, viterbi.COST]
    whole_nats = np.floor(np.sort(costs)[viterbi.SURVIVORS - 1] - costs.min()) + 1
    assert (least, rows[0]) == (costs.min(), costs.argmin())
    assert sorted(rows[:kept]) == list(np.flatnonzero(costs - least < whole_nats))
    assert_allclose(survivors[:kept, viterbi.COST], costs[rows[:kept]] - least)
