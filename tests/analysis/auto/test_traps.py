"""The default method on clean traces: counts, values, intervals, levels, defects and trust."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from labrtn import analyze_rtn
from labrtn.analysis.auto.search import searcher
from tests.analysis.auto.traces import (
    FIRST_SEED,
    N,
    amplitudes,
    analyze,
    codes,
    integrated,
    markov,
    mostly,
    noisy,
    shift,
    telegraph,
)

KINDS = {
    "one": [(8, 100, 200)],
    "one amplitude the sum of two": [(13, 100, 200), (8, 150, 100), (5, 50, 50)],
    "five": [(23, 100, 150), (14, 50, 40), (9, 150, 80), (6, 30, 100), (3.7, 80, 80)],
    "2% apart at high resolution": [(415, 150, 150), (407, 50, 50)],
    "below the noise": [(0.7, 100, 150)],
    "at the noise and brief": [(1.2, 20, 30)],
    "dwells of two samples": [(4, 2, 2)],
    "fast and faint": [(2, 3, 6)],
    "two fast": [(9, 4, 3), (5, 3, 4)],
    "fast under slow": [(12, 150, 200), (3, 3, 4)],
    "faint under fast": [(6, 3, 4), (1, 100, 150)],
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_trap_is_found_with_its_time_constants(kind):
    def check(rng):
        result = analyze(noisy(rng, *KINDS[kind]))
        assert amplitudes(result) == pytest.approx([trap[0] for trap in KINDS[kind]], rel=0.12)
        for trap, (_, capture, emission) in zip(result.traps, KINDS[kind], strict=True):
            scatter = 0.1 + 3.5 * np.sqrt((capture + emission) / N)  # standard errors of the dwell count
            assert np.abs(np.log([trap.tau_capture / capture, trap.tau_emission / emission])).max() < scatter
        assert result.noise == pytest.approx(1, rel=0.06)
        assert result.independent

    mostly(check, 5)


@pytest.mark.parametrize("truth", [(6, 60, 100), (2.2, 3, 5)])
def test_intervals_hold_the_truth(truth):
    held = []
    for seed in range(FIRST_SEED, FIRST_SEED + 30):
        for trap in analyze(noisy(np.random.default_rng(seed), truth, n=5000)).traps[:1]:
            low, high = np.array(
                [trap.amplitude_interval, trap.tau_capture_interval, trap.tau_emission_interval]
            ).T
            held += list((low < truth) & (truth < high) & (high < 3 * low))
    assert sum(held) >= 0.85 * 90  # 95% less four standard errors


@pytest.mark.parametrize(
    ("quantity", "offset", "scale"),
    [("vth", 0, 1e-3), ("current", 3e-10, -1e-12), ("current", -3e-10, 1e-12), ("frequency", 5e8, -1e3)],
)
def test_units_polarity_levels_and_rates(quantity, offset, scale):
    def check(rng):
        occupied = telegraph(rng, 25, 75)
        result = analyze_rtn(offset + scale * (14 * occupied + rng.normal(size=N)), 1e-3, quantity=quantity)
        [trap], [defect], (empty, full) = result.traps, result.defects, (0, 1) if scale > 0 else (1, 0)
        assert_array_equal(trap.occupied, occupied)
        assert_array_equal(defect.state, occupied)
        assert_allclose(
            result.levels[result.level_index], offset + scale * 14 * occupied, atol=0.08 * abs(scale)
        )
        assert_allclose(result.fitted, result.levels[result.level_index], atol=0.05 * abs(scale))
        assert [result.rates[empty, full], result.rates[full, empty]] == pytest.approx([40, 13.3], rel=0.33)
        assert_allclose(defect.rates, [[0, 1 / trap.tau_capture], [1 / trap.tau_emission, 0]])
        assert_allclose(defect.levels, [0, trap.amplitude])
        assert result.trusted
        assert not result.diagnostics

    mostly(check)


@pytest.mark.parametrize("edges", [[4000], [4000, 9000], [300, 4000, 9000]])
def test_a_slow_trap_is_reported_but_not_trusted(edges):
    def check(rng):
        result = analyze(1.5 * (np.searchsorted(edges, np.arange(N), "right") % 2) + rng.normal(size=N))
        assert [trap.switches for trap in result.traps] == [len(edges)]
        assert result.levels == pytest.approx([0, 1.5], abs=0.07)
        assert (result.trusted, result.only_rough, codes(result)) == (False, True, {"few_switches"})

    mostly(check)


def test_traps_of_equal_amplitude_share_levels():
    def check(rng):
        result = analyze(noisy(rng, (6, 50, 50), (6, 300, 200)))
        assert result.levels == pytest.approx([0, 6, 12], abs=0.1)
        assert codes(result) & {"alike", "multi_state"}

    mostly(check)


def test_a_ladder_of_like_fast_traps():
    def check(rng):
        truth = shift(rng, *[(1, 9, 12)] * 4, n=8000)
        result = analyze(4.5 * truth + rng.normal(size=8000) + np.sin(np.arange(8000) / 3000))
        assert len(result.levels) == 5
        assert np.mean(result.level_index == truth) > 0.96

    mostly(check, 4)


@pytest.mark.parametrize(
    ("rates", "levels"),
    [
        ([[0, 0.04, 0.02], [0.08, 0, 0.02], [0.04, 0.02, 0]], [0, 7, 16]),
        ([[0, 0.03, 0], [0.03, 0, 0.03], [0, 0.03, 0]], [0, 6, 16]),
        ([[0, 0.01, 0], [0.01, 0, 0.1], [0, 0.1, 0]], [0, 12, 17]),
    ],
    ids=["triangle", "chain", "anomalous"],
)
def test_a_three_state_defect_gives_levels_and_rates_but_no_traps(rates, levels):
    def check(rng):
        result = analyze(np.take(levels, markov(rng, rates)) + rng.normal(size=N))
        [defect] = result.defects
        for found in (result, defect):
            assert found.levels == pytest.approx(levels, abs=0.12)
            assert_allclose(found.rates, rates, rtol=0.5, atol=3e-3)
        assert (result.traps, result.independent, codes(result)) == ((), False, {"multi_state"})

    mostly(check)


def test_three_fast_levels_that_a_meter_integrates():
    def check(rng):
        rates = [[0, 0.2, 0.1], [0.2, 0, 0.05], [0.1, 0.1, 0]]
        result = analyze(integrated(rng, [0, 9, 20], rates, 5000) + rng.normal(size=5000))
        assert result.levels == pytest.approx([0, 9, 20], abs=0.3)
        assert result.rates.sum(axis=1) == pytest.approx(np.sum(rates, axis=1), rel=0.25)

    mostly(check, 5)


def test_coupled_amplitudes_give_four_levels_and_two_traps():
    def check(rng):
        a, b = telegraph(rng, 50, 100), telegraph(rng, 120, 120)
        result = analyze(12 * a + 30 * b + 5 * (a & b) + rng.normal(size=N))
        assert result.levels == pytest.approx([0, 12, 30, 47], abs=0.12)
        assert (len(result.traps), result.independent, "coupled" in codes(result)) == (2, False, True)

    mostly(check)


def test_coupled_rates_keep_their_traps():
    def check(rng):
        rates = [[0, 0.006, 0.01, 0], [0.06, 0, 0, 0.01], [0.01, 0, 0, 0.06], [0, 0.01, 0.012, 0]]
        result = analyze(np.take([0, 5, 13, 18], markov(rng, rates)) + rng.normal(size=N))
        assert amplitudes(result) == pytest.approx([13, 5], rel=0.03)
        assert not result.independent

    mostly(check)


@pytest.mark.parametrize("active", [slice(None, 5000), slice(7000, None)], ids=["stops", "wakes"])
def test_a_volatile_trap_is_timed_while_it_is_active_and_is_not_trusted(active):
    def check(rng):
        values = rng.normal(size=N)
        values[active] += shift(rng, (10, 20, 30))[active]
        result = analyze(values)
        [trap], [defect] = result.traps, result.defects
        assert (trap.tau_capture, trap.tau_emission) == pytest.approx((20, 30), rel=0.35)
        assert (len(defect.levels), len(result.levels), result.independent, result.trusted) == (
            3,
            2,
            False,
            False,
        )

    mostly(check)


def test_a_trap_that_speeds_up_is_not_trusted():
    def check(rng):
        result = analyze(np.r_[noisy(rng, (10, 30, 30), n=N // 2), noisy(rng, (10, 11, 11), n=N // 2)])
        assert not result.independent

    mostly(check)


def test_a_trap_whose_step_shrinks_is_not_trusted():
    def check(rng):
        result = analyze(shift(rng, (1, 30, 30)) * np.linspace(14, 7, N) + rng.normal(size=N))
        assert not result.trusted

    mostly(check)


def test_a_square_wave_is_neither_hum_nor_a_trusted_trap():
    def check(rng):
        result = analyze(8 * (np.arange(5000) // 100 % 2) + rng.normal(size=5000))
        assert amplitudes(result) == pytest.approx([8], rel=0.03)
        assert "periodic" in codes(result)

    mostly(check)


def test_two_hundred_samples_are_enough():
    def check(rng):
        assert amplitudes(analyze(noisy(rng, (8, 15, 15), n=200))) == pytest.approx([8], rel=0.08)

    mostly(check, 10)


def test_a_trace_without_noise():
    def check(rng):
        assert amplitudes(analyze(shift(rng, (1, 50, 80), (0.3, 200, 100), n=5000))) == pytest.approx(
            [1, 0.3], rel=1e-3
        )

    mostly(check)


@pytest.mark.parametrize("share", [0.5, 2])
def test_the_detection_limit_divides_the_found_from_the_lost(share):
    def check(rng):
        limit = analyze(rng.normal(size=N)).detection_limit
        assert len(analyze(noisy(rng, (share * limit, N / 100, N / 100))).traps) == (share > 1)

    mostly(check)


def test_a_long_record_keeps_a_trap_that_first_switches_late(monkeypatch):
    def check(rng):
        late = np.searchsorted([7000, 8500, 9300, 11_000], np.arange(N), "right") % 2
        result = analyze(noisy(rng, (10, 40, 80)) + 23 * late)
        assert amplitudes(result) == pytest.approx([23, 10], rel=0.03)
        assert_array_equal(result.traps[0].occupied, late)

    monkeypatch.setattr(searcher, "BUSY_LENGTH", 1000)
    mostly(check)


@pytest.mark.parametrize("count", [0, 1, 3])
def test_a_forced_count_keeps_the_largest_traps_and_says_so(count):
    def check(rng):
        result = analyze(noisy(rng, (12, 60, 80), (5, 40, 50), n=4000), traps=count)
        assert len(result.traps) == count
        assert amplitudes(result)[:2] == pytest.approx([12, 5][:count], rel=0.1)
        assert "forced_count" in codes(result)

    mostly(check, 4)


def test_a_rare_brief_level_beyond_the_others_is_a_state_and_not_a_trap():
    def check(rng):
        rates = [[0, 0.3, 0, 0], [0.2, 0, 0.2, 0], [0, 0.3, 0, 0.003], [0, 0, 0.6, 0]]
        result = analyze(integrated(rng, [0, 10, 24, 35], rates, 12_000) + rng.normal(size=12_000))
        assert (result.traps, len(result.defects)) == ((), 1)
        assert result.levels == pytest.approx([0, 10, 24, 35], abs=1.5)

    mostly(check, 5, 2)


def test_a_rare_trap_is_not_explained_by_shared_switches_of_the_others():
    def check(rng):
        rare = np.zeros(N)
        rare[[*range(3000, 3030), *range(9000, 9025)]] = 13
        result = analyze(noisy(rng, (26, 300, 20), (7, 200, 300)) - rare)
        assert amplitudes(result) == pytest.approx([26, 13, 7], rel=0.08)

    mostly(check)


def test_a_slow_trap_is_found_beside_one_that_is_briefer_than_a_sample():
    def check(rng):
        slow = np.searchsorted([1500, 2900, 5200, 6000, 8700, 10_300], np.arange(N), "right") % 2
        brief = integrated(rng, [0, 20], [[0, 1 / 200], [3, 0]])
        plain = integrated(rng, [0, 22], [[0, 1 / 900], [1 / 8, 0]])
        result = analyze(36 * slow + brief + plain + noisy(rng))
        assert amplitudes(result)[0] == pytest.approx(36, rel=0.02)
        assert "restless" not in codes(result)

    mostly(check, 4)
