"""What real benches and real devices add must neither hide a trap nor make one."""

import numpy as np
import pytest
from scipy.signal import bessel, lfilter

from labrtn.analysis.auto import fast
from tests.analysis.auto.traces import N, amplitudes, analyze, noisy, pink, says, shift, telegraph

T = np.arange(N)


def one_pole(values, pole):
    return lfilter([1 - pole], [1, -pole], values - values[0]) + values[0]


def spiked(rng, values):
    values[rng.integers(0, N, 8)] += rng.choice([-1, 1], 8) * rng.uniform(10, 1000, 8)
    return values


def white(rng):
    return rng.normal(size=N)


# Each takes a generator and the clean signal.
DIRT = {
    "white noise": lambda rng, y: y + white(rng),
    "1/f noise": lambda rng, y: y + white(rng) + pink(rng),
    "1/f noise alone": lambda rng, y: y + pink(rng),
    "a Gaussian Lorentzian": lambda rng, y: y + white(rng) + 15 * one_pole(np.r_[0, white(rng)[1:]], 0.99),
    "a spectral bump": lambda rng, y: y + white(rng) + 0.4 * lfilter([1], [1, -0.3, 0.85], white(rng)),
    "drift": lambda rng, y: y + white(rng) + 6 * np.sin(T / 3000),
    "settling": lambda rng, y: y + white(rng) + 50 * np.exp(-T / 500),
    "hum larger than the step": lambda rng, y: y + white(rng) + 20 * np.sin(0.31 * T) + 5 * np.sin(0.93 * T),
    "slow aliased hum": lambda rng, y: y + white(rng) + 4 * np.sin(0.0314 * T),
    "wandering hum": lambda rng, y: y + white(rng) + 3 * np.sin(0.314 * T + np.sin(T / 4000)),
    "a slow amplifier": lambda rng, y: one_pole(y + 4 * white(rng), 0.93),
    "slow edges and hum": lambda rng, y: (
        one_pole(y + white(rng) + pink(rng) / 2, 0.97) + 0.2 * np.sin(1.88 * T)
    ),
    "noise after the amplifier": lambda rng, y: one_pole(y, 0.6) + white(rng) / 4,
    "a steep filter": lambda rng, y: lfilter(*bessel(4, 0.08), y + 4 * white(rng))[100:],
    "spikes": lambda rng, y: spiked(rng, y + white(rng)),
    "heavy tails": lambda rng, y: y + rng.standard_t(3, N),
    "noise that differs by level": lambda rng, y: y + white(rng) * np.where(y > 0, 1.5, 0.4),
    "a coarse converter": lambda rng, y: 2 * np.round((y + white(rng)) / 2),
    "a converter after a filter": lambda rng, y: np.round(one_pole(y + white(rng), 0.57)),
}


@pytest.mark.parametrize("dirt", DIRT)
def test_a_trap_is_found_through(dirt):
    rng = np.random.default_rng(0)
    occupied = telegraph(rng, 300, 400)
    [trap] = analyze(DIRT[dirt](rng, 10.0 * occupied)).traps
    assert trap.amplitude == pytest.approx(10, rel=0.05)
    assert trap.switches == pytest.approx(np.count_nonzero(np.diff(occupied)), rel=0.12)


@pytest.mark.parametrize("dirt", DIRT)
def test_no_trap_is_made_of(dirt):
    result = analyze(DIRT[dirt](np.random.default_rng(1), np.zeros(N)))
    assert not result.traps
    assert len(result.levels) == 1


@pytest.mark.parametrize(
    ("dirt", "words"),
    [("hum larger than the step", "Hum of 14."), ("a slow amplifier", "low-pass"), ("spikes", "Spikes")],
)
def test_nothing_is_removed_in_silence(dirt, words):
    rng = np.random.default_rng(0)
    result = analyze(DIRT[dirt](rng, shift(rng, (10, 200, 200))))
    assert says(result, words)
    assert result.trusted


def test_samples_that_average_across_a_step_make_no_level():
    rng = np.random.default_rng(0)
    result = analyze(
        shift(rng, (60, 800, 1600), (25, 2400, 1000), n=8 * N).reshape(-1, 8).mean(axis=1) + white(rng)
    )
    assert result.levels == pytest.approx([0, 25, 60, 85], abs=0.1)


def test_a_fast_trap_behind_a_filter():
    [trap] = analyze(one_pole(noisy(np.random.default_rng(0), (8, 6, 8)), 0.4)).traps
    assert (trap.amplitude, trap.tau_capture, trap.tau_emission) == pytest.approx((8, 6, 8), rel=0.1)


def test_steps_that_vary_in_size_are_one_trap():
    rng = np.random.default_rng(0)
    result = analyze(shift(rng, (100, 200, 300)) * (1 + 0.04 * np.sin(T / 2000)) + white(rng))
    assert amplitudes(result) == pytest.approx([100], rel=0.04)


@pytest.mark.parametrize("traps", [[], [(1, 100, 200)], [(2, 100, 200)]])
def test_counts_with_noise_below_one_count(traps):
    rng = np.random.default_rng(0)
    counts = np.round(100_000.3 + shift(rng, *traps, n=9024) + rng.normal(0, 0.35, 9024))
    assert amplitudes(analyze(counts)) == pytest.approx([trap[0] for trap in traps], rel=0.08)


@pytest.mark.parametrize("taus", [(3, 5), (100, 60), (600, 300)])
@pytest.mark.parametrize("seed", range(3))
def test_a_large_trap_is_found_over_many_small_ones(seed, taus):
    """As in a ring oscillator: the noise is smooth, yet no filter is to blame."""
    rng, gate = np.random.default_rng(seed), 4
    times = 90 * 10 ** (rng.normal(0, 0.8, 56) + rng.normal(0, 0.6, (2, 56)))
    traps = zip(np.r_[rng.exponential(0.16, 56), 4.0], *(gate * np.c_[times, taus]), strict=True)
    result = analyze(
        shift(rng, *traps, n=9024 * gate).reshape(-1, gate).mean(axis=1) + rng.normal(0, 0.03, 9024)
    )
    assert [size for size in amplitudes(result) if size > 2] == pytest.approx([4], rel=0.12)


def test_gaps_bias_neither_states_nor_rates():
    rng = np.random.default_rng(0)
    values = noisy(rng, (15, 400, 300), (6, 10, 20))
    values[(rng.random(N) < 0.2) | (T % 5000 < 600)] = np.nan
    result = analyze(values)
    assert amplitudes(result) == pytest.approx([15, 6], rel=0.02)
    assert (result.traps[1].tau_capture, result.traps[1].tau_emission) == pytest.approx((10, 20), rel=0.12)
    assert np.array_equal(result.level_index < 0, np.isnan(values))
    assert says(result, "missing")


@pytest.mark.parametrize("seed", range(5))
def test_strong_slow_noise_is_not_cut_up_into_a_crowd(seed):
    rng = np.random.default_rng(seed)
    values = 12 * telegraph(rng, 300, 400) + white(rng) + 2 * pink(rng)
    assert len(analyze(values).traps) == 1


def test_a_fine_converter_is_no_ladder_of_fast_traps():
    for seed in range(100):
        rng = np.random.default_rng(seed)
        step = rng.uniform(0.02, 0.25)
        found = fast._even_spacing(step * np.round(rng.normal(size=6000) / step))
        assert found is None or found[0] < 2.5 * step
