"""The methods "gmm" and "mle", and the step from levels to traps."""

import numpy as np
import pytest
from scipy.stats import norm

from labrtn.analysis import analyze_recovery, analyze_rtn
from labrtn.analysis.published.gmm import analyze_gmm
from labrtn.analysis.published.mixture import run_em
from labrtn.errors import InputError
from tests.analysis.published.traces import says, trace

# The emissions that Saraza-Canflanca et al. list for their figures 5 and 6: (s, mV).
FIGURE_5 = [(0.01, 8.5), (18.33, 5), (20.31, 2), (61.09, 7), (92.19, 2)]
FIGURE_6 = [(19.91, 1.5), (35.48, 5), (49.72, 2)]


def plain_em_step(samples, means, sigmas, weights, shared):
    density = weights * norm.pdf(samples[:, None], means, sigmas)
    share = density / density.sum(axis=1, keepdims=True)
    mass = share.sum(axis=0)
    means = samples @ share / mass
    variances = (share * (samples[:, None] - means) ** 2).sum(axis=0) / mass
    if shared:
        variances[:] = np.average(variances, weights=mass)
    return np.log(density.sum(axis=1)).sum(), means, np.sqrt(variances), mass / len(samples)


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("kernel", [run_em, run_em.py_func])
def test_em_matches_its_plain_twin(kernel, shared):
    rng = np.random.default_rng(0)
    points, counts = rng.normal(0, 2, 40), rng.integers(1, 9, 40)
    fast = [np.array([-1.0, 0.5, 2]), np.array([1.0, 2, 0.5]), np.array([0.2, 0.5, 0.3])]
    plain = [array.copy() for array in fast]
    for _ in range(3):
        expected, *plain = plain_em_step(np.repeat(points, counts), *plain, shared)
    assert kernel(points, counts * 1.0, *fast, shared, 1e-9, 3) == pytest.approx(expected)
    assert np.array(fast) == pytest.approx(np.array(plain))


@pytest.mark.parametrize("method", ["gmm", "gmm-aic"])
@pytest.mark.parametrize(("amplitudes", "noise"), [([1], 0.3), ([1, 2], 0.4)])
def test_shimizu_s_figures_5_and_7(method, amplitudes, noise):
    right = []
    for seed in range(6):
        values, _ = trace(seed, 100_000, [(w, 1000, 1000) for w in amplitudes], noise)
        result = analyze_rtn(values, 1.0, quantity="vth", method=method)
        assert (result.method, result.trusted) == (method, False)
        right.append(
            result.levels == pytest.approx(np.arange(2 ** len(amplitudes)), abs=0.05)  # equation 17
            and says(result, "Noise alone makes")
            and all(t.tau_capture_interval[1] > 10 * t.tau_capture for t in result.traps)
        )
    assert np.mean(right) >= 0.5


def test_aic_buys_a_level_that_bic_does_not():
    traces = [trace(seed, 20_000, [(size, 50, 50)])[0] for seed, size in enumerate(np.linspace(0.7, 1.4, 40))]
    bic, aic = (
        np.array([len(analyze_gmm(y, 1, "vth", criterion=c).levels) for y in traces]) for c in ("bic", "aic")
    )
    assert 0.1 < np.mean(bic == 2) < np.mean(aic >= 2) < 1
    assert np.mean(bic > 2) < 0.1
    with pytest.raises(InputError, match="criterion"):
        analyze_gmm(traces[0], 1, "vth", criterion="hqc")


def test_intervals_hold_the_truth():
    held = []
    for seed in range(40):
        (trap,) = analyze_rtn(trace(seed, 3000, [(12, 40, 80)])[0], 1, quantity="vth", method="mle").traps
        intervals = trap.amplitude_interval, trap.tau_capture_interval, trap.tau_emission_interval
        held += [
            low < true < high < 3 * low for (low, high), true in zip(intervals, (12, 40, 80), strict=True)
        ]
    assert np.mean(held) > 0.88  # 3.5 standard errors below 95%


def test_traps_are_found_although_the_empty_level_is_never_visited():
    values, (_, small) = trace(0, 8000, [(0, 1, 1), (12, 40, 40)])
    large, third = np.arange(8000) < 7990, np.arange(8000) // 333 % 2 == 0
    small[7980:], third[7980:] = True, False
    values = np.random.default_rng(1).normal(size=8000) + 12 * small + 70 * large + 29 * third
    result = analyze_rtn(values, 1, quantity="vth", method="mle")
    assert [t.amplitude for t in result.traps] == pytest.approx([70, 29, 12], rel=0.03)


@pytest.mark.parametrize("method", ["gmm", "mle"])
@pytest.mark.parametrize("cycle", [[0, 12, 30], [0, 12, 0, 30], [0, 42, 12, 30]])
def test_coupled_defects_are_not_called_traps(method, cycle):
    values = np.repeat(np.tile(cycle, 40), 25) + np.random.default_rng(0).normal(size=1000 * len(cycle))
    result = analyze_rtn(values, 1, quantity="vth", method=method)
    assert (result.independent, result.traps, result.trusted) == (False, (), False)
    assert result.levels == pytest.approx(sorted(set(cycle)), abs=0.2)


@pytest.mark.parametrize("method", ["mle", "auto"])
@pytest.mark.parametrize(("emissions", "traps"), [(FIGURE_5, []), (FIGURE_6, [(3.2, 300, 150)])])
@pytest.mark.parametrize(("quantity", "offset", "scale"), [("vth", 0, 1e-3), ("current", -5e-6, 2e-8)])
def test_the_paper_s_two_recovery_traces(method, emissions, traps, quantity, offset, scale):
    times = np.arange(1, 20_001) / 200
    recovery = sum(size * (times < time) for time, size in emissions)
    values = offset + scale * (recovery + trace(0, len(times), traps, noise=0.1)[0])
    result = analyze_recovery(times, values, quantity=quantity, method=method)

    assert [e.time for e in result.emissions] == pytest.approx([time for time, _ in emissions])
    # The first emission of figure 5 has one sample before it, so it is known only to the noise.
    assert [e.amplitude / scale for e in result.emissions] == pytest.approx(
        [s for _, s in emissions], rel=0.04
    )
    assert [t.amplitude / scale for t in result.traps] == pytest.approx([t[0] for t in traps], rel=0.01)
    assert (result.clean - offset) / scale == pytest.approx(recovery, abs=0.3)
    assert result.trusted


@pytest.mark.parametrize("sizes", [(3.0, 1.0), (0.3, 0.1)])
def test_a_noise_free_staircase_with_a_gap(sizes):
    values = np.repeat([sum(sizes), sizes[1], np.nan, 0], 10)
    result = analyze_recovery(np.arange(40), values, quantity="vth", method="mle")
    assert np.array([(e.time, e.amplitude) for e in result.emissions]) == pytest.approx(
        np.c_[[10, 30], sizes]
    )
    assert (result.traps, result.trusted) == ((), True)


def test_mle_loses_an_emission_as_large_as_the_rtn_and_says_so():
    values = trace(0, 5000, [(15, 60, 60)])[0] + 15 * (np.arange(5000) < 2000)
    result = analyze_recovery(np.arange(5000), values, quantity="vth", method="mle")
    assert (result.emissions, result.trusted) == ((), False)
