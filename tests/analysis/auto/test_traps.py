"""The default method on clean traces: counts, values, intervals, levels and trust."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from labrtn import analyze_rtn
from labrtn.analysis.auto import long
from tests.analysis.auto.traces import N, amplitudes, analyze, markov, noisy, says, shift, telegraph

KINDS = {
    "one": [(8, 100, 200)],
    "one amplitude the sum of two": [(13, 200, 400), (8, 300, 200), (5, 100, 100)],
    "six": [(23, 200, 300), (14, 100, 80), (9, 300, 150), (6, 60, 200), (3.7, 150, 150), (2.2, 250, 100)],
    "a crowd that hides its brief dwells": [
        (18, 100, 300),
        (4.5, 200, 300),
        (3.4, 29, 20),
        (2.6, 150, 80),
        (1.6, 25, 20),
    ],
    "2% apart at high resolution": [(415, 300, 300), (407, 100, 100)],
    "below the noise": [(0.5, 200, 300)],
    "at the noise and brief": [(1, 20, 30)],
    "two below the noise": [(0.9, 150, 100), (0.55, 300, 400)],
    "dwells of two samples": [(4, 2, 2)],
    "fast and faint": [(2, 3, 6)],
    "fast and plain": [(8, 7, 8)],
    "two fast": [(9, 4, 3), (5, 3, 4)],
    "fast under slow": [(12, 300, 400), (3, 3, 4)],
    "faint under fast": [(6, 3, 4), (0.8, 200, 300)],
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_trap_is_found_with_its_time_constants(kind):
    result = analyze(noisy(np.random.default_rng(0), *KINDS[kind]))
    assert amplitudes(result) == pytest.approx([trap[0] for trap in KINDS[kind]], rel=0.1)
    for trap, (_, capture, emission) in zip(result.traps, KINDS[kind], strict=True):
        scatter = 0.06 + 3 * np.sqrt((capture + emission) / N)  # three standard errors of the dwell count
        assert np.log([trap.tau_capture / capture, trap.tau_emission / emission]) == pytest.approx(
            [0, 0], abs=scatter
        )
    assert result.noise == pytest.approx(1, rel=0.04)
    assert result.independent


@pytest.mark.parametrize("truth", [(6, 60, 100), (2.2, 3, 5)])
def test_intervals_hold_the_truth(truth):
    held = []
    for seed in range(25):
        [trap] = analyze(noisy(np.random.default_rng(seed), truth, n=6000)).traps
        intervals = np.array([trap.amplitude_interval, trap.tau_capture_interval, trap.tau_emission_interval])
        assert np.all(intervals[:, 1] < 2.5 * intervals[:, 0])
        held.append((intervals[:, 0] < truth) & (truth < intervals[:, 1]))
    assert np.mean(held) > 0.87  # 95% less three standard errors


@pytest.mark.parametrize(
    ("quantity", "offset", "scale"),
    [("vth", 0, 1e-3), ("current", 3e-10, -1e-12), ("current", -3e-10, 1e-12), ("frequency", 5e8, -1e3)],
)
def test_units_polarity_levels_and_rates(quantity, offset, scale):
    rng = np.random.default_rng(0)
    occupied = telegraph(rng, 50, 150)
    result = analyze_rtn(offset + scale * (12 * occupied + rng.normal(size=N)), 1e-3, quantity=quantity)
    [trap] = result.traps
    assert_array_equal(trap.occupied, occupied)
    assert_allclose(result.levels[result.level_index], offset + scale * 12 * occupied, atol=0.05 * abs(scale))
    assert_allclose(result.fitted, result.levels[result.level_index], atol=0.05 * abs(scale))
    empty, full = (0, 1) if scale > 0 else (1, 0)
    assert [result.rates[empty, full], result.rates[full, empty]] == pytest.approx([20, 6.67], rel=0.2)
    assert result.trusted
    assert not result.warnings


@pytest.mark.parametrize("edges", [[9000], [9000, 21000], [300, 9000, 21000]])
def test_a_slow_trap_is_reported_but_not_trusted(edges):
    occupied = np.searchsorted(edges, np.arange(N), "right") % 2
    result = analyze(1.5 * occupied + np.random.default_rng(0).normal(size=N))
    assert [trap.switches for trap in result.traps] == [len(edges)]
    assert result.levels == pytest.approx([0, 1.5], abs=0.05)
    assert not result.trusted
    assert says(result, "Record for longer")


@pytest.mark.parametrize("seed", range(8))
def test_the_first_step_of_a_slow_trap_is_not_taken_for_a_shift(seed):
    result = analyze(noisy(np.random.default_rng(seed), (4, 8000, 8000), (2, 3000, 9000), n=100_000))
    assert amplitudes(result) == pytest.approx([4, 2], rel=0.05)


def test_traps_of_equal_amplitude_share_levels():
    result = analyze(noisy(np.random.default_rng(0), (6, 100, 100), (6, 600, 400)))
    assert amplitudes(result) == pytest.approx([6, 6], rel=0.03)
    assert result.levels == pytest.approx([0, 6, 12], abs=0.1)
    assert result.independent
    assert says(result, "too alike")


@pytest.mark.parametrize(("count", "drift"), [(3, 0.0), (5, 2.0)])
def test_a_ladder_of_like_fast_traps(count, drift):
    rng = np.random.default_rng(0)
    truth = shift(rng, *[(1, 9, 12)] * count, n=15_000)
    result = analyze(4.5 * truth + rng.normal(size=len(truth)) + drift * np.sin(np.arange(len(truth)) / 5000))
    assert len(result.levels) == count + 1
    assert np.mean(result.level_index == truth) > 0.96


@pytest.mark.parametrize(
    ("rates", "levels"),
    [
        ([[0, 0.01, 0.005], [0.02, 0, 0.002], [0.01, 0.002, 0]], [0, 7, 16]),
        ([[0, 0.01, 0], [0.01, 0, 0.01], [0, 0.01, 0]], [0, 6, 16]),
        ([[0, 0.001, 0], [0.001, 0, 0.03], [0, 0.03, 0]], [0, 12, 17]),
    ],
    ids=["triangle", "chain", "anomalous"],
)
def test_a_three_state_defect_gives_levels_and_rates_but_no_traps(rates, levels):
    rng = np.random.default_rng(0)
    result = analyze(np.take(levels, markov(rng, rates, 2 * N)) + rng.normal(size=2 * N))
    assert result.levels == pytest.approx(levels, abs=0.1)
    assert_allclose(result.rates, rates, rtol=0.35, atol=5e-4)
    assert not result.independent
    assert not result.trusted
    assert not result.traps


def test_coupled_amplitudes_give_four_levels():
    rng = np.random.default_rng(0)
    a, b = telegraph(rng, 100, 200), telegraph(rng, 300, 300)
    result = analyze(10 * a + 20 * b + 5 * (a & b) + rng.normal(size=N))
    assert result.levels == pytest.approx([0, 10, 20, 35], abs=0.1)
    assert not result.independent


def test_coupled_rates_keep_their_traps():
    rng = np.random.default_rng(0)
    rates = [[0, 0.002, 0.003, 0], [0.02, 0, 0, 0.003], [0.003, 0, 0, 0.02], [0, 0.003, 0.004, 0]]
    result = analyze(np.take([0, 5, 13, 18], markov(rng, rates)) + rng.normal(size=N))
    assert amplitudes(result) == pytest.approx([13, 5], rel=0.02)
    assert not result.independent


def test_dwell_times_reveal_a_dormant_state():
    rng = np.random.default_rng(0)
    result = analyze(
        7 * (markov(rng, [[0, 5e-4, 0], [1e-3, 0, 0.05], [0, 0.05, 0]]) == 2) + rng.normal(size=N)
    )
    assert says(result, "bursts")
    assert not result.independent


def test_a_square_wave_is_neither_hum_nor_a_trusted_trap():
    result = analyze(5 * (np.arange(5000) // 100 % 2) + np.random.default_rng(0).normal(size=5000))
    assert amplitudes(result) == pytest.approx([5], rel=0.03)
    assert says(result, "too regularly")


def test_two_hundred_samples_are_enough():
    assert amplitudes(analyze(noisy(np.random.default_rng(0), (8, 20, 20), n=200))) == pytest.approx(
        [8], rel=0.08
    )


def test_a_trace_without_noise():
    result = analyze(shift(np.random.default_rng(0), (1, 50, 80), (0.3, 200, 100), n=5000))
    assert amplitudes(result) == pytest.approx([1, 0.3])


@pytest.mark.parametrize("share", [0.5, 2])
def test_the_detection_limit_divides_the_found_from_the_lost(share):
    rng = np.random.default_rng(0)
    limit = analyze(rng.normal(size=N)).detection_limit
    assert len(analyze(noisy(rng, (share * limit, N / 100, N / 100))).traps) == (share > 1)


@pytest.mark.parametrize("busy", [(10, 100, 200), (3, 4, 6)])
def test_a_long_record_keeps_traps_that_wake_after_its_first_stretch(busy, monkeypatch):
    monkeypatch.setattr(long, "WINDOW", 8000)
    late = np.searchsorted([12_000, 18_000, 23_000, 27_000], np.arange(N), "right") % 2
    result = analyze(noisy(np.random.default_rng(0), busy) + 20 * late)
    assert amplitudes(result) == pytest.approx([20, busy[0]], rel=0.03)
    assert (result.traps[1].tau_capture, result.traps[1].tau_emission) == pytest.approx(busy[1:], rel=0.25)
    assert_array_equal(result.traps[0].occupied, late)


@pytest.mark.parametrize("seed", range(4))
def test_a_start_in_a_rare_state_is_no_lone_step(seed):
    rng = np.random.default_rng(seed)
    traps = [(13, 600, 500), (6.2, 40, 200), (4.7, 400, 900), (3.1, 200, 800)]
    occupied = np.array([telegraph(rng, *taus) for _, *taus in traps])
    occupied[1:, :60] = False
    result = analyze(np.array([size for size, *_ in traps]) @ occupied + rng.normal(size=N))
    assert amplitudes(result) == pytest.approx([size for size, *_ in traps], rel=0.05)


def test_a_slow_trap_leaves_the_count_standing_and_an_overload_does_not():
    values = noisy(np.random.default_rng(0), (8, 100, 200), (5, 4000, 4000))
    result = analyze(values)
    assert (len(result.traps), result.trusted, result.only_rough) == (2, False, True)
    values[:1000] = 9.9e37
    assert not analyze(values).only_rough
