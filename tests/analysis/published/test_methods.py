"""What all the published methods promise alike."""

import numpy as np
import pytest

from labrtn.analysis import analyze_recovery, analyze_rtn
from labrtn.analysis.published import analyze_gmm, analyze_mcmc
from labrtn.analysis.published.confidence import awano_warnings, rogers_tanimoto
from labrtn.analysis.published.trace import SignedTrace
from labrtn.analysis.results import Trap
from labrtn.errors import InputError
from tests.analysis.published.traces import says, trace

METHODS = ["mcmc", "gmm", "mle"]
TRAPS = [(30, 60, 120), (11, 90, 30)]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("quantity", "offset", "scale"), [("vth", 0, 1e-4), ("current", -1e-6, 1e-11), ("frequency", 1e9, -1e3)]
)
def test_two_clear_traps_in_any_unit_and_across_a_gap(method, quantity, offset, scale):
    shift, states = trace(0, 6000, TRAPS)
    shift[:3] = shift[2000:2500] = np.nan
    seen = ~np.isnan(shift)
    result = analyze_rtn(offset + scale * shift, 1e-3, quantity=quantity, method=method)

    assert (result.method, result.trusted, result.independent) == (method, True, True)
    assert result.noise == pytest.approx(abs(scale), rel=0.05)
    assert np.sort((result.levels - offset) / scale) == pytest.approx([0, 11, 30, 41], abs=0.15)
    assert np.array_equal(result.level_index < 0, ~seen)
    assert np.array_equal(result.levels[result.level_index[seen]], result.fitted[seen])
    for trap, (amplitude, *_), z in zip(result.traps, TRAPS, states, strict=True):
        assert trap.amplitude == pytest.approx(amplitude * abs(scale), rel=0.01)
        assert np.array_equal(trap.occupied[seen], z[seen])
        exits = np.count_nonzero(np.diff(z[seen])) / 2
        assert trap.tau_capture == pytest.approx(1e-3 * np.sum(~z[seen]) / exits, rel=0.08)
        assert trap.tau_emission == pytest.approx(1e-3 * np.sum(z[seen]) / exits, rel=0.08)
    empty, small = (np.abs(result.levels - offset - scale * level).argmin() for level in (0, 11))
    assert result.rates[small, empty] == pytest.approx(1 / 30e-3, rel=0.3)


@pytest.mark.parametrize("method", METHODS)
def test_white_noise_has_no_trap(method):
    result = analyze_rtn(trace(1, 3000, [])[0], 1.0, method=method)
    assert (result.traps, len(result.levels), result.trusted) == ((), 1, True)


@pytest.mark.parametrize("method", METHODS)
def test_a_trace_without_noise(method):
    (trap,) = analyze_rtn(trace(1, 2000, [(1, 30, 30)], 0)[0], 1.0, quantity="vth", method=method).traps
    assert trap.amplitude == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_drift_is_not_trusted(method):
    assert not analyze_rtn(
        trace(2, 2000, [(12, 40, 40)])[0] + np.linspace(0, 3, 2000), 1, method=method
    ).trusted


@pytest.mark.parametrize("values", [[1.0], [2.0] * 50, [np.nan] * 50, [1.0, 2.0, np.nan] * 4])
@pytest.mark.parametrize("method", METHODS)
def test_nothing_usable_gives_an_empty_result(method, values):
    for result in (
        analyze_rtn(values, 1.0, method=method),
        analyze_recovery(np.arange(len(values)), values, method="mle"),
    ):
        assert (result.traps, result.trusted, len(result.fitted)) == ((), False, len(values))
        assert result.method in (method, "mle")
        assert says(result, "usable") or says(result, "same value")


@pytest.mark.parametrize("seed", range(18))
def test_odd_traces_give_consistent_results(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(25, 300))
    values = [
        rng.standard_cauchy(n),
        rng.normal(0, 0.4, n).round(),
        np.cumsum(rng.normal(size=n)),
        np.arange(n) % 2.0,
        np.arange(n) * 1.0,
        (np.arange(n) == n // 2) * 1.0,
    ][seed % 6]
    values[rng.integers(0, n, 3)] = np.nan
    rtn = analyze_rtn(values, 1.0, method=METHODS[seed // 6])
    assert np.all(np.diff(rtn.levels) > 0)
    assert rtn.rates.shape == (len(rtn.levels),) * 2
    for result in rtn, analyze_recovery(np.arange(n), values, method="mle"):
        assert np.isfinite(result.fitted).all()
        assert result.trusted or len(result.warnings) > 1  # one is about the missing samples
        for trap in result.traps:
            assert 0 <= trap.amplitude_interval[0] <= trap.amplitude <= trap.amplitude_interval[1]
            assert 0 < trap.tau_capture_interval[0] <= trap.tau_capture <= trap.tau_capture_interval[1]


def test_awano_s_three_criteria_fail_one_at_a_time():
    def warnings(amplitudes, states, hidden=0):
        intervals = dict.fromkeys(
            ["amplitude_interval", "tau_capture_interval", "tau_emission_interval"], (1, 1)
        )
        traps = [Trap(amplitude=1, tau_capture=1, tau_emission=1, occupied=z, **intervals) for z in states]
        fitted = np.dot(amplitudes, states)
        return [d.code for d in awano_warnings(SignedTrace(fitted + hidden + noise, "vth"), fitted, traps)]

    noise, (a, b, c) = trace(0, 20_000, [(0, 50, 50)] * 3)
    twin = np.where(np.arange(20_000) < 500, b, a)
    assert warnings([10, 4], [a, b]) == []
    assert warnings([10, 4], [a, b], hidden=0.6 * c) == ["excess_residual"]
    assert warnings([10, 4], [a, twin]) == ["same_history"]
    assert warnings([10, 9.5], [a, b]) == ["close_levels"]
    assert rogers_tanimoto(np.array([1, 1, 0, 0]), np.array([1, 1, 0, 1])) == pytest.approx(3 / 5)


@pytest.mark.parametrize("analyze", [analyze_gmm, analyze_mcmc])
def test_a_method_s_own_function_checks_its_input(analyze):
    values, _ = trace(0, 600, [(30, 20, 40)])
    for arguments, words in [
        ((values, 1.0, "Vth"), "choose one of 'current'"),
        ((values, -1.0, "vth"), "dt must be a positive"),
        ((values.reshape(2, -1), 1.0, "vth"), "one-dimensional"),
    ]:
        with pytest.raises(InputError, match=words):
            analyze(*arguments)
    values[100:110] = 9.9e37
    result = analyze(list(values), 1.0, "vth")
    assert result.levels[[0, -1]] == pytest.approx([0, 30], abs=3)
    assert (result.diagnostics[0].code, result.trusted) == ("overload", False)
    assert [found.code for found in analyze([1.0] * 50, 1.0, "vth").diagnostics] == ["constant"]


def test_uneven_times_are_doubted_and_jitter_is_not():
    values, _ = trace(0, 4000, [(30, 20, 40)])
    times = 5 + np.arange(4000) + np.random.default_rng(0).uniform(-0.05, 0.05, 4000)
    for gap, doubted in (0, False), (1000, True):
        stamps = times + gap * (times > 2000)
        result = analyze_rtn(values, times=stamps, quantity="vth", method="mle")
        assert ("uneven_times" in [found.code for found in result.diagnostics]) == doubted
        assert np.array_equal(result.times, stamps)
        assert result.defects[0].mean_dwells == pytest.approx([20, 40], rel=0.5)
