"""What real benches and real devices add must neither hide a trap nor make one."""

import numpy as np
import pytest
from scipy.signal import bessel, lfilter

from labrtn import analyze_rtn
from tests.analysis.auto.traces import (
    N,
    amplitudes,
    analyze,
    codes,
    integrated,
    mostly,
    noisy,
    pink,
    shift,
    telegraph,
)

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
    "a Gaussian Lorentzian": lambda rng, y: y + white(rng) + 10 * one_pole(np.r_[0, white(rng)[1:]], 0.99),
    "a spectral bump": lambda rng, y: y + white(rng) + 0.4 * lfilter([1], [1, -0.3, 0.85], white(rng)),
    "drift": lambda rng, y: y + white(rng) + 6 * np.sin(T / 3000),
    "settling": lambda rng, y: y + white(rng) + 50 * np.exp(-T / 200),
    "brief settling": lambda rng, y: y + white(rng) + 20 * np.exp(-T / 3),
    "hum larger than the step": lambda rng, y: y + white(rng) + 20 * np.sin(0.31 * T) + 5 * np.sin(0.93 * T),
    "slow aliased hum": lambda rng, y: y + white(rng) + 4 * np.sin(0.0314 * T),
    "wandering hum": lambda rng, y: y + white(rng) + 3 * np.sin(0.314 * T + np.sin(T / 2000)),
    "a slow amplifier": lambda rng, y: one_pole(y + 4 * white(rng), 0.93),
    "slow edges and hum": lambda rng, y: (
        one_pole(y + white(rng) + pink(rng) / 2, 0.95) + np.sin(1.88 * T) / 5
    ),
    "noise after the amplifier": lambda rng, y: one_pole(y, 0.6) + white(rng) / 4,
    "a Bessel filter": lambda rng, y: lfilter(*bessel(4, 0.08), y + 3 * white(rng))[100:],
    "a moving average": lambda rng, y: np.convolve(y + 2 * white(rng), np.ones(10) / 10, "valid"),
    "spikes": lambda rng, y: spiked(rng, y + white(rng)),
    "heavy tails": lambda rng, y: y + rng.standard_t(3, N),
    "noise that differs by level": lambda rng, y: y + white(rng) * np.where(y > 0, 1.5, 0.4),
    "a coarse converter": lambda rng, y: 2 * np.round((y + white(rng)) / 2),
    "a converter after a filter": lambda rng, y: np.round(one_pole(y + white(rng), 0.57)),
}


@pytest.mark.parametrize("dirt", DIRT)
def test_a_trap_is_found_through(dirt):
    def check(rng):
        occupied = telegraph(rng, 200, 250)
        [trap] = analyze(DIRT[dirt](rng, 10.0 * occupied)).traps
        assert trap.amplitude == pytest.approx(10, rel=0.06)
        assert trap.switches == pytest.approx(np.count_nonzero(np.diff(occupied)), rel=0.2)

    mostly(check)


@pytest.mark.parametrize("dirt", DIRT)
def test_no_trap_is_made_of(dirt):
    def check(rng):
        assert len(analyze(DIRT[dirt](rng, np.zeros(N))).levels) == 1

    mostly(check)


@pytest.mark.parametrize(
    ("dirt", "code"),
    [
        ("hum larger than the step", "hum"),
        ("a slow amplifier", "filter"),
        ("spikes", "spikes"),
        ("settling", "settling"),
    ],
)
def test_nothing_is_allowed_for_in_silence(dirt, code):
    def check(rng):
        result = analyze(DIRT[dirt](rng, shift(rng, (10, 120, 120))))
        assert code in codes(result)
        assert result.trusted

    mostly(check)


@pytest.mark.parametrize("aperture", [None, 1.0])
def test_samples_that_integrate_bias_neither_the_amplitude_nor_the_time_constants(aperture):
    def check(rng):
        result = analyze(
            integrated(rng, [0, 20], [[0, 1 / 3], [1 / 5, 0]], 5000) + rng.normal(size=5000),
            aperture=aperture,
        )
        [trap] = result.traps
        assert trap.amplitude == pytest.approx(20, rel=0.02)
        assert (trap.tau_capture, trap.tau_emission) == pytest.approx((3, 5), rel=0.17)  # 3.5 standard errors
        assert result.meter.aperture > 0.8

    mostly(check)


@pytest.mark.parametrize("given", [None, 20.0])
def test_a_slow_amplifier_is_not_confused_with_the_devices_own_noise(given):
    def check(rng):
        result = analyze(
            one_pole(shift(rng, (8, 200, 200)) + pink(rng), np.exp(-1 / 20)) + white(rng) / 100,
            response=given,
        )
        assert amplitudes(result) == pytest.approx([8], rel=0.1)
        assert result.meter.time_constant == pytest.approx(20, rel=0.2)

    mostly(check)


def test_a_known_moving_average_leaves_brief_dwells_measurable():
    def check(rng):
        values = (
            np.convolve(shift(rng, (20, 6, 9), n=4000), np.ones(5) / 5, "valid") + rng.normal(size=3996) / 2
        )
        [trap] = analyze(values, response=[1] * 5).traps
        assert (trap.amplitude, trap.tau_capture, trap.tau_emission) == pytest.approx((20, 6, 9), rel=0.25)

    mostly(check)


def test_a_fast_trap_behind_a_filter():
    def check(rng):
        [trap] = analyze(one_pole(noisy(rng, (8, 6, 8)), 0.4)).traps
        assert (trap.amplitude, trap.tau_capture, trap.tau_emission) == pytest.approx((8, 6, 8), rel=0.13)

    mostly(check)


@pytest.mark.parametrize("way", ["slowly", "from dwell to dwell"])
def test_steps_that_vary_in_size_are_one_trap(way):
    def check(rng):
        occupied = telegraph(rng, 150, 200)
        change = (
            np.sin(T / 1000) if way == "slowly" else white(rng)[np.cumsum(np.diff(occupied, prepend=False))]
        )
        assert amplitudes(analyze(100 * occupied * (1 + 0.04 * change) + white(rng))) == pytest.approx(
            [100], rel=0.04
        )

    mostly(check, 8, 2)


def test_two_large_traps_of_nearly_one_size_stay_two():
    def check(rng):
        sizes = 200 * rng.uniform(1.03, 1.1), 200
        found = amplitudes(analyze(noisy(rng, (sizes[0], 200, 300), (sizes[1], 300, 150))))
        assert found == pytest.approx(sizes, rel=0.005)

    mostly(check, 10, 1)


@pytest.mark.parametrize("traps", [[], [(1, 100, 200)], [(2, 100, 200)]])
def test_counts_with_noise_below_one_count(traps):
    def check(rng):
        counts = np.round(100_000.3 + shift(rng, *traps) + 0.35 * white(rng))
        assert amplitudes(analyze(counts)) == pytest.approx([trap[0] for trap in traps], rel=0.08)

    mostly(check)


@pytest.mark.parametrize("taus", [(3, 5), (100, 60)])
def test_a_large_trap_is_found_over_many_small_ones(taus):
    """As in a ring oscillator: the noise is smooth, yet no filter is to blame."""

    def check(rng):
        times = 90 * 10 ** (rng.normal(0, 0.8, 56) + rng.normal(0, 0.6, (2, 56)))
        traps = zip(np.r_[rng.exponential(0.16, 56), 4.0], *(4 * np.c_[times, taus]), strict=True)
        result = analyze(
            shift(rng, *traps, n=4 * 4000).reshape(-1, 4).mean(axis=1) + rng.normal(0, 0.03, 4000)
        )
        assert [size for size in amplitudes(result) if size > 2] == pytest.approx([4], rel=0.12)

    mostly(check, 5)


def test_missing_samples_bias_neither_states_nor_rates():
    def check(rng):
        values = noisy(rng, (15, 200, 150), (6, 10, 20))
        values[(rng.random(N) < 0.2) | (T % 3000 < 400)] = np.nan
        result = analyze(values)
        assert amplitudes(result) == pytest.approx([15, 6], rel=0.03)
        assert (result.traps[1].tau_capture, result.traps[1].tau_emission) == pytest.approx(
            (10, 20), rel=0.22
        )
        assert np.array_equal(result.level_index < 0, np.isnan(values))
        assert "missing" in codes(result)

    mostly(check)


def test_gaps_between_blocks_raise_no_doubt():
    def check(rng):
        kept = np.flatnonzero(np.arange(2 * N) % 400 < 200)
        result = analyze_rtn(noisy(rng, (10, 15, 30), n=2 * N)[kept], times=1e-3 * kept, quantity="vth")
        [trap] = result.traps
        assert (trap.tau_capture, trap.tau_emission) == pytest.approx((0.015, 0.03), rel=0.22)
        assert result.trusted

    mostly(check)


@pytest.mark.parametrize("mains", [50, 60])
def test_mains_on_a_jittered_clock_is_no_trap(mains):
    def check(rng):
        times = np.cumsum(rng.lognormal(0, 0.1, N)) / 56
        result = analyze_rtn(4 * np.sin(2 * np.pi * mains * times) + white(rng), times=times, quantity="vth")
        assert not result.traps
        assert result.meter.hum_frequencies[0] == pytest.approx(mains, abs=0.05)

    mostly(check)


def test_shifts_of_the_baseline_do_not_multiply_the_levels():
    def check(rng):
        shifts = np.repeat([0, 4, 11, 5.5, -9, -1], N // 6)
        result = analyze(noisy(rng, (25, 50, 70)) + shifts)
        assert len(result.levels) == 2
        assert codes(result) & {"shifts", "restless"}

    mostly(check)


def test_no_trap_in_strong_slow_noise_is_not_trusted():
    def check(rng):
        result = analyze(white(rng) + white(rng).cumsum() / 2)
        assert (len(result.traps), result.trusted) == (0, False)

    mostly(check)


def test_a_mirrored_or_trimmed_trace_gives_the_same_traps():
    def check(rng):
        values = one_pole(shift(rng, (9, 150, 250)) + pink(rng), 0.9) + white(rng) / 20
        whole = amplitudes(analyze(values))
        assert amplitudes(analyze(-values)) == pytest.approx(whole, rel=1e-9)
        assert amplitudes(analyze(values[100:])) == pytest.approx(whole, rel=0.05)

    mostly(check)


@pytest.mark.parametrize("size", [0, 3])
def test_a_trap_that_outweighs_a_wander_with_steps_of_its_own_is_found_and_none_is_made_up(size):
    def check(rng):
        wander = one_pole(rng.standard_t(3, 1500), 0.93)
        values = one_pole(wander / wander.std() + size * telegraph(rng, 20, 15, 1500), 0.6)
        assert amplitudes(analyze(values + rng.normal(size=1500) / 50)) == pytest.approx(
            [3] * bool(size), rel=0.2
        )

    mostly(check, 6, 2)
