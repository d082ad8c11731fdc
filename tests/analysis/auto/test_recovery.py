"""The default method on traces taken after stress."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from labrtn import analyze_recovery
from labrtn.analysis.auto.inference.em import edit, refine
from labrtn.analysis.auto.inference.fit import Fit
from labrtn.analysis.auto.model.parameters import Guess, Jumps, Response, TraceModel
from labrtn.analysis.auto.model.scaled_trace import scale_trace
from labrtn.analysis.auto.search.meter import change_filter
from tests.analysis.auto.traces import FIRST_SEED, amplitudes, codes, markov, mostly, noisy, pink, shift

N = 10_000
TIMES = 0.05 + 0.01 * np.arange(N)

# Times in seconds and sizes in millivolts, from Saraza-Canflanca et al., Figures 5 and 6.
FIGURE_5 = [(0.01, 8.5), (18.33, 5), (20.31, 2), (61.09, 7), (92.19, 2)]
FIGURE_6 = [(19.91, 1.5), (35.48, 5), (49.72, 2)]


def stairs(emissions, times=TIMES):
    return sum((size * (times < time) for time, size in emissions), np.zeros(len(times)))


def analyze(values, times=TIMES):
    return analyze_recovery(times, values, quantity="vth")


def assert_found(result, emissions, *, samples=1, size=1.0):
    assert [emission.amplitude for emission in result.emissions] == pytest.approx(
        [e[1] for e in emissions], abs=size
    )
    found = np.searchsorted(result.times, [emission.time for emission in result.emissions])
    assert_allclose(found, np.searchsorted(result.times, [e[0] for e in emissions]), atol=samples)


@pytest.mark.parametrize(("emissions", "traps"), [(FIGURE_5, []), (FIGURE_6, [(3, 150, 100)])])
def test_the_papers_emissions_as_a_current(emissions, traps):
    def check(rng):
        times = 0.002 + 0.01 * np.arange(N)
        millivolts = stairs(emissions, times) + shift(rng, *traps, n=N) + rng.normal(0, 0.25, N)
        result = analyze_recovery(times, -1e-5 + 1e-8 * millivolts)
        assert_found(result, [(time, 1e-8 * size) for time, size in emissions], size=0.6e-8)
        assert amplitudes(result) == pytest.approx([1e-8 * trap[0] for trap in traps], rel=0.02)
        assert_allclose(result.clean, -1e-5 + 1e-8 * stairs(emissions, times), atol=0.6e-8)
        assert result.trusted
        assert not result.gradual

    mostly(check, 8, 2)


@pytest.mark.parametrize(
    "times",
    [np.geomspace(1e-3, 100, 400), TIMES + np.random.default_rng(0).uniform(-0.004, 0.004, N), TIMES - 0.05],
    ids=["log-spaced", "jittered", "from zero"],
)
def test_any_spacing_of_the_times(times):
    def check(rng):
        emissions = [(0.3, 12), (4, 7), (50, 20)]
        assert_found(analyze(stairs(emissions, times) + rng.normal(size=len(times)), times), emissions)

    mostly(check, 8, 2)


@pytest.mark.parametrize("first", [12, 40, 3000])
@pytest.mark.parametrize("share", [0.25, 0.5, 0.75])
def test_a_sample_that_averages_across_an_emission_does_not_split_it(first, share):
    def check(rng):
        emissions = [(0.075, 20), (TIMES[first], 30), (60, 12)]
        values = stairs(emissions) + rng.normal(size=N)
        values[first] += share * 30
        assert_found(analyze(values), emissions, size=2)

    mostly(check, 8, 2)


def test_sizes_that_the_first_samples_cannot_settle_lie_within_the_intervals():
    """An emission of 40 falls within the first sample, and one of 30 within the fourth."""

    def check(rng):
        values = stairs([(TIMES[3], 30), (0.2, 10), (2, 15), (9, 10)]) + rng.normal(size=N)
        values[[0, 3]] += 20, 15
        early = [emission.amplitude_interval for emission in analyze(values).emissions if emission.time < 0.1]
        assert early[0][0] < 20 < 40 < early[0][1]
        assert all(low < 15 < 30 < high for low, high in early[1:])
        assert len(early) > 1

    mostly(check, 8, 2)


def test_emissions_in_successive_samples_stay_two_when_the_samples_are_far_apart():
    def check(rng):
        times = np.geomspace(1e-3, 100, 140)
        emissions = [
            (times[k], size) for k, size in ((15, 12), (30, 25), (45, 10), (60, 20), (61, 15), (80, 18))
        ]
        values = stairs(emissions, times) + rng.normal(size=len(times))
        assert_found(analyze(values, times), emissions, size=3)

    mostly(check, 8, 2)


def test_steps_in_the_first_samples():
    def check(rng):
        emissions = [(0.055, 15), (0.065, 25), (0.085, 12), (30, 5)]
        assert_found(analyze(stairs(emissions) + noisy(rng, n=N)), emissions, samples=0, size=3.5)

    mostly(check, 8, 2)


def test_an_emission_as_large_as_a_trap():
    def check(rng):
        result = analyze(stairs([(40, 8)]) + noisy(rng, (8, 40, 40), n=N))
        assert_found(result, [(40, 8)], samples=200)
        assert amplitudes(result) == pytest.approx([8], rel=0.02)
        assert "emission_like_trap" in codes(result)

    mostly(check, 8, 2)


def test_a_one_off_capture_is_no_emission():
    def check(rng):
        result = analyze(stairs([(2, 12), (20, -5), (60, 8)]) + noisy(rng, n=N))
        assert_found(result, [(2, 12), (60, 8)])
        assert "captures" in codes(result)
        assert result.trusted

    mostly(check, 8, 2)


def test_bench_dirt():
    def check(rng):
        emissions = [(0.5, 14), (7, 9), (70, 18)]
        values = (
            stairs(emissions)
            + noisy(rng, (5, 60, 100), n=N)
            + 0.6 * pink(rng, N)
            + 2 * np.sin(0.37 * np.arange(N))
        )
        values[[900, 4000]] += 30
        assert_found(analyze(np.round(values)), emissions, size=1.5)

    mostly(check, 8, 2)


def test_an_emission_in_a_gap_is_dated_to_its_end():
    def check(rng):
        values = stairs([(1, 9), (42, 14)]) + noisy(rng, (5, 60, 100), n=N)
        values[4000:4500] = np.nan
        result = analyze(values)
        assert_found(result, [(1, 9), (TIMES[4500], 14)], samples=0)
        assert "emission_in_gap" in codes(result)

    mostly(check, 8, 2)


@pytest.mark.parametrize("times", [TIMES, np.geomspace(0.01, 1e4, 100)], ids=["linear", "log-spaced"])
@pytest.mark.parametrize("size", [0.1, 0.5])
def test_a_large_device_recovers_gradually(times, size):
    def check(rng):
        moments = np.exp(rng.uniform(np.log(times[0]), np.log(times[-1]), 500))
        truth = stairs(zip(moments, rng.exponential(size, 500), strict=True), times)
        result = analyze(truth + (noise := rng.normal(size=len(times))), times)
        assert result.gradual
        assert size > 0.1 or not result.emissions
        for each in result.emissions:  # the largest of 500 steps are three times the noise, and can be seen
            at = np.searchsorted(times, each.time)
            reach = 1 + at // 100
            fall = truth[max(at - 1 - reach, 0)] - truth[min(at + reach, len(times) - 1)]
            assert fall > each.amplitude_interval[0] > 0
        assert np.std(result.clean - truth) < 1.05 * noise.std()  # no worse than the samples themselves
        assert abs(np.mean(result.clean - truth)) < 0.4  # a lag of one sample would give up to 2.5

    mostly(check, 8, 2)


def test_a_late_slope_whose_noise_grows_with_the_current_is_gradual():
    def check(rng):
        times = np.geomspace(0.01, 1e4, 100)
        current = 1 + 8 / (1 + (1000 / times) ** 0.8)
        result = analyze_recovery(times, current * (1 + 0.04 * rng.normal(size=100)))
        assert result.gradual
        assert len(result.emissions) <= 2
        assert np.std(result.clean / current) < 0.04

    mostly(check, 8, 2)


def test_closely_packed_emissions_stay_steps():
    def check(rng):
        times = np.geomspace(0.01, 1e4, 100)
        moments = times[30 + np.cumsum(rng.integers(3, 7, 8))] * 1.01
        result = analyze(
            stairs(zip(moments, rng.uniform(8, 30, 8), strict=True), times) + rng.normal(size=100), times
        )
        assert (result.gradual, len(result.emissions)) == (False, 8)

    mostly(check, 8, 2)


def test_the_wrong_quantity_is_not_trusted():
    def check(rng):
        values = 100 + stairs([(1, 9), (5, 14), (20, 6), (70, 20)]) + noisy(rng, n=N)
        result = analyze_recovery(TIMES, values, quantity="frequency")
        assert not result.emissions
        assert not result.trusted
        assert "many_captures" in codes(result)

    mostly(check, 8, 2)


def test_half_of_the_steps_at_the_detection_limit_are_found_and_larger_ones_without_bias():
    rng, found, errors = np.random.default_rng(FIRST_SEED), [], []
    for _ in range(60):
        noise = rng.normal(size=N) + 0.4 * pink(rng, N)
        time, limit = np.exp(rng.uniform(np.log(0.05), np.log(100))), analyze(noise).detection_limit
        found.append(len(analyze(noise + stairs([(time, limit)])).emissions))
        [large] = analyze(noise + stairs([(time, 8)])).emissions
        errors.append(large.amplitude - 8)
    assert np.mean(found) == pytest.approx(0.5, abs=0.19)  # three standard errors
    assert np.mean(errors) == pytest.approx(0, abs=0.2)


def test_an_interval_allows_for_a_small_emission_hidden_beside_the_step():
    rng, held = np.random.default_rng(FIRST_SEED), []
    others = [(0.075, 20), (0.3, 9), (1, 6), (4, 8), (50, 7)]
    for _ in range(20):
        result = analyze(stairs([*others, (0.145, 12), (0.155, 2)]) + rng.normal(size=N))
        early, late = (min(result.emissions, key=lambda e, t=t: abs(e.time - t)) for t in (0.145, 50))
        held.append(early.amplitude_interval[0] < 12 < early.amplitude_interval[1])
        assert np.ptp(late.amplitude_interval) < 0.5  # where emissions are sparse, nothing hides
    assert sum(held) >= 18


def test_a_three_state_defect_is_not_two_trusted_traps():
    def check(rng):
        rates = [[0, 0.02, 0.01], [0.03, 0, 0.01], [0.02, 0.01, 0]]
        result = analyze(stairs([(3, 30)]) + np.take([0, 7, 16], markov(rng, rates, N)) + rng.normal(size=N))
        assert_found(result, [(3, 30)])
        [defect] = result.defects
        assert defect.levels == pytest.approx([0, 7, 16], abs=0.2)
        assert (result.traps, result.trusted) == ((), False)

    mostly(check)


def test_a_blip_of_rtn_is_no_emission():
    def check(rng):
        values = stairs([(1, 14)]) + rng.normal(size=N)
        values[6000:6040] += 9
        assert_found(analyze(values), [(1, 14)])

    mostly(check)


def test_a_defect_whose_states_never_recur_is_a_row_of_emissions():
    """The search may arrive at such a model by coupling two slow traps. It must not count as resolved."""
    values = stairs([(10, 12), (30, 7)]) + np.random.default_rng(FIRST_SEED).normal(size=N)
    record, labels = replace(scale_trace(values, 0.01), start=TIMES[0]), np.searchsorted([10, 30], TIMES)
    guess = Guess(np.array([0.0, -12.0, -19.0]), labels.astype(np.uint8))
    fit, _ = refine(edit(Fit.blank(record, TraceModel()), None, None, guess), None, screened=False)
    assert ([len(chain) for chain in fit.model.chains], fit.resolved) == ([3], False)


@pytest.mark.parametrize("floor", [0.0, 0.05])
def test_a_growing_aperture_reveals_late_steps_far_below_the_early_noise(floor):
    times = np.geomspace(1e-6, 100, 1600)
    apertures = np.minimum(np.gradient(times) / 2, 1e-4)
    sigmas = np.sqrt(4 * apertures[0] / apertures + floor**2)  # 2 at first, and 0.015 at last
    emissions = [(1e-5, 5), (1e-3, 1), (10, 0.2)]

    def check(rng):
        values = stairs(emissions, times) + sigmas * rng.normal(size=len(times))
        result = analyze_recovery(times, values, aperture=apertures, quantity="vth")
        assert_found(result, emissions, samples=2)
        assert [each.amplitude for each in result.emissions] == pytest.approx([5, 1, 0.2], rel=0.15)
        assert result.trusted

    mostly(check, 10, 1)


@pytest.mark.parametrize("times", [TIMES[:4000], np.geomspace(1e-3, 100, 600)], ids=["linear", "log-spaced"])
def test_a_plain_emission_is_found_within_a_gradual_recovery(times):
    def check(rng):
        moment, size = rng.uniform(3, 30), rng.uniform(6, 12)
        values = -4 * np.log(times) + stairs([(moment, size)], times) + rng.normal(size=len(times))
        late = [each for each in analyze(values, times).emissions if each.time > 1]
        assert [each.time for each in late] == pytest.approx([moment], rel=0.05)
        assert late[0].amplitude == pytest.approx(size, rel=0.3)

    mostly(check)


def test_emissions_beside_fast_rtn_are_not_taken_for_the_levels_of_a_defect():
    def check(rng):
        emissions = [(0.64, 20), (2.9, 26)]
        values = stairs(emissions, TIMES[:2000]) + noisy(rng, (3.5, 4, 4.5), n=2000)
        assert_found(analyze(values, TIMES[:2000]), emissions, size=3)

    mostly(check, 20, 0)


def test_a_false_filter_that_an_overshoot_cancels_is_dropped():
    values = stairs([(TIMES[500], 25)]) + np.random.default_rng(FIRST_SEED).normal(size=N)
    record = replace(scale_trace(values, 0.01), start=TIMES[0])
    overshoot = Jumps(np.array([500, 501]), np.array([-25 / 0.3, 25 * 0.7 / 0.3]))  # the pole's exact inverse
    (proposal,) = change_filter(Fit.blank(record, TraceModel(jumps=overshoot, response=Response(pole=0.7))))
    model = refine(proposal, None, screened=False)[0].model
    assert (model.response.pole, list(record.unit * model.jumps.sizes)) == (0, [pytest.approx(-25, abs=0.3)])
