"""What analyze_rtn and analyze_recovery accept, refuse, and return for traces with nothing in them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from labrtn import InputError, analyze_recovery, analyze_rtn
from tests.analysis.auto.traces import analyze, noisy, says, shift

VALUES = noisy(np.random.default_rng(0), (10, 40, 60), n=4000)
TIMES = 1.0 + np.arange(len(VALUES))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: analyze_rtn(VALUES, 0), "dt must be a positive"),
        (lambda: analyze_rtn(VALUES, np.nan), "dt must be a positive"),
        (lambda: analyze_rtn(VALUES, TIMES), "dt must be one number"),
        (lambda: analyze_rtn(VALUES.reshape(2, -1), 1), "one-dimensional"),
        (lambda: analyze_rtn(["a", "b"], 1), "real numbers"),
        (lambda: analyze_rtn(VALUES * 1j, 1), "real numbers"),
        (lambda: analyze_rtn(VALUES, 1, quantity="volts"), "choose one of 'current'"),
        (lambda: analyze_rtn(VALUES, 1, method="hmm"), "choose one of 'auto'"),
        (lambda: analyze_rtn(VALUES), "Give dt"),
        (lambda: analyze_rtn(VALUES, times=TIMES[::-1]), "times must rise"),
        (lambda: analyze_rtn(VALUES, times=TIMES[1:]), "3999 times for 4000 values"),
        (lambda: analyze_rtn(VALUES, 1, aperture=[0.5, 1]), "2 apertures for 4000 values"),
        (lambda: analyze_rtn(VALUES, 1, aperture=0 * TIMES), "must be a positive time"),
        (lambda: analyze_rtn(VALUES, times=TIMES, aperture=TIMES), "longer than the 1 s between"),
        (lambda: analyze_rtn(VALUES, 1, aperture=-1), "aperture must be zero or a positive"),
        (lambda: analyze_rtn(VALUES, 1, aperture=np.nan), "aperture must be zero or a positive"),
        (lambda: analyze_rtn(VALUES, 1, aperture=2), "longer than the 1 s between samples"),
        (lambda: analyze_rtn(VALUES, 1, response=-1), "response must be zero or a positive"),
        (lambda: analyze_rtn(VALUES, 1, response="slow"), "response must be one number"),
        (lambda: analyze_rtn(VALUES, 1, response=[]), "impulse response"),
        (lambda: analyze_rtn(VALUES, 1, response=[1, np.nan]), "impulse response"),
        (lambda: analyze_rtn(VALUES, 1, response=[1, -1]), "impulse response"),
        (lambda: analyze_rtn(VALUES, 1, response=[1] * 300), "at most 256"),
        (lambda: analyze_rtn(VALUES, 1, traps=1.5), "traps must be a whole number"),
        (lambda: analyze_rtn(VALUES, 1, traps=True), "traps must be a whole number"),
        (lambda: analyze_rtn(VALUES, 1, traps=8), "from 0 to 7"),
        (lambda: analyze_rtn(VALUES, 1, traps=1, method="gmm"), "Only method 'auto'"),
        (lambda: analyze_recovery(None, VALUES), "times must be given"),
        (lambda: analyze_recovery(TIMES, VALUES, traps=-1), "from 0 to 7"),
        (lambda: analyze_recovery(TIMES, VALUES, aperture=2), "longer than"),
        (lambda: analyze_recovery(TIMES, VALUES, method="gmm"), "choose one of 'auto', 'mle'"),
        (lambda: analyze_recovery(TIMES[1:], VALUES), "3999 times for 4000 values"),
        (lambda: analyze_recovery([1, 2, 2], [3, 2, 1]), r"times\[2\] is 2 after 2"),
        (lambda: analyze_recovery([1, np.nan, 3], [3, 2, 1]), r"times\[1\] is nan"),
    ],
)
def test_bad_input_names_its_cause(call, words):
    with pytest.raises(InputError, match=words):
        call()


@pytest.mark.parametrize("values", [[], [1.0, 2.0], [3.0] * 500, [np.nan] * 500, [9.9e37] * 500], ids=len)
def test_nothing_usable_gives_an_empty_result(values):
    for result in analyze_rtn(values, 1), analyze_recovery(TIMES[: len(values)], values):
        assert not result.traps
        assert not result.trusted
        assert result.warnings
        assert len(result.fitted) == len(values)


@pytest.mark.parametrize("mark", [9.9e37, -4.95e29, np.inf])
@pytest.mark.parametrize("method", ["auto", "gmm"])
def test_overloads_are_set_aside_with_a_warning(mark, method):
    values = VALUES.copy()
    values[1000:1200] = mark
    result = analyze_rtn(values, 1, method=method)
    assert result.levels == pytest.approx([0, 10], abs=0.1)
    assert result.warnings[0].startswith("200 of 4000 samples hold an overload")
    assert not result.trusted
    assert values[1000] == mark


def test_masked_samples_are_missing():
    result = analyze(np.ma.masked_where(TIMES <= 100, VALUES))
    assert says(result, "100 of 4000 samples are missing")
    assert np.all(result.level_index[:100] == -1)


def test_the_same_input_gives_the_same_bits():
    first, second = analyze(VALUES), analyze(list(VALUES))
    assert_array_equal(first.fitted, second.fitted)
    assert first.traps[0].tau_capture_interval == second.traps[0].tau_capture_interval


@settings(max_examples=60)
@given(st.integers(0, 2**32), st.sampled_from([10, 13, 101, 260, 700]))
def test_any_trace_gives_a_consistent_result(seed, n):
    rng, at = np.random.default_rng(seed), np.arange(n)
    parts = [
        rng.normal(size=n),
        shift(rng, (1, *10 ** rng.uniform(-0.3, 2.5, 2)), n=n),
        shift(rng, (1, 30, 30), n=n),
        np.log1p(at),
        np.sin(at * rng.uniform(0, 3.2)),
        1e9 * (at == rng.integers(n)),
    ]
    values = (10 ** rng.uniform(-2, 2, 6) * (rng.random(6) < 0.5)) @ parts
    values = np.round(values) if rng.random() < 0.3 else values
    values[rng.random(n) < rng.choice([0, 0.1, 0.6])] = np.nan
    rtn, recovery = analyze(values), analyze_recovery(np.cumsum(rng.uniform(0.9, 1.1, n)), values)
    assert_array_equal(rtn.level_index < 0, np.isnan(values))
    assert np.all(np.diff(rtn.levels) >= 0)
    assert np.all(rtn.rates >= 0)
    for result in rtn, recovery:
        assert np.all(np.isfinite(result.fitted[np.isfinite(values)]))
        assert result.trusted or result.warnings
        for trap in result.traps:
            assert trap.tau_capture_interval[0] < trap.tau_capture < trap.tau_capture_interval[1] < np.inf


def test_a_current_without_its_offset_is_not_trusted():
    result = analyze_rtn(VALUES - VALUES.mean(), 1)
    assert says(result, "may be swapped")
    assert not result.trusted


@pytest.mark.parametrize("method", ["auto", "mle"])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("first", [0, 1])
def test_polarity_survives_alternating_missing_samples(method, sign, first):
    occupied = shift(np.random.default_rng(0), (1, 240, 60), n=20_000) > 0
    current = sign * (1000 - 20 * occupied + np.random.default_rng(1).normal(size=len(occupied)))
    current[first::2] = np.nan
    (trap,) = analyze_rtn(current, 1, method=method).traps
    assert np.mean(trap.occupied == occupied) > 0.98
