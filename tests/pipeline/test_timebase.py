"""The times and the aperture with which stored traces reach the analysis."""

import numpy as np
import pytest

from labrtn.formats import read_traces
from labrtn.pipeline.trace.settings import Settings
from labrtn.pipeline.trace.signals import PreparedSignal
from labrtn.pipeline.trace.timebase import recovery_samples, rtn_samples
from tests.pipeline.helpers import save

N = 2000
EVEN = 1e-3 * np.arange(N)
SIGNAL = PreparedSignal(np.random.default_rng(0).normal(size=N), "V", "vth")
FILE, MEASURED = {"kind": "rtn", "source": "a.csv", "name": "a"}, {"kind": "rtn", "dt": 1e-3}
JITTERED = np.cumsum(np.random.default_rng(1).uniform(0.8e-3, 1.2e-3, N))


@pytest.mark.parametrize("entry", [FILE, MEASURED])
@pytest.mark.parametrize(
    "times", [JITTERED, EVEN + 0.3337 * (EVEN > 1), np.round(20 * JITTERED, 3)], ids=["jitter", "gap", "ms"]
)
def test_the_default_method_gets_the_real_times_from_zero(entry, times):
    samples = rtn_samples(entry, 7 + times, SIGNAL, Settings())
    assert samples.times == pytest.approx(times - times[0])
    assert np.array_equal(samples.values, SIGNAL.values)


@pytest.mark.parametrize("entry", [FILE, MEASURED])
def test_a_published_method_gets_a_grid_with_missing_samples_in_the_gaps(entry):
    samples = rtn_samples(entry, EVEN + 0.3 * (EVEN > 1), SIGNAL, Settings("mle"))
    assert (samples.times, np.isnan(samples.values).sum()) == (None, 300)
    assert samples.dt == pytest.approx(1e-3)


@pytest.mark.parametrize("dt", [1e-3, 0.3e-3, 0.095e-3, 1.4e-3, 3.33e-3, 16.67e-3])
def test_stamps_that_are_rounded_or_repeat_give_the_even_grid(tmp_path, dt):
    (trace,) = read_traces(
        save(tmp_path / "a.csv", "t (s),Vth (V)", np.round(dt * np.arange(N), 3), SIGNAL.values)
    )
    samples = rtn_samples(FILE, trace.times, SIGNAL, Settings())
    assert (samples.times, len(samples.values)) == (None, N)
    assert samples.dt == pytest.approx(dt, rel=0.01)


@pytest.mark.parametrize(
    ("stored", "used"), [(None, None), (np.nan, None), (0, 0), (5e-4, 5e-4), (1.08e-3, 1e-3), (0.02, None)]
)
def test_no_stored_aperture_makes_a_trace_fail(stored, used):
    for prepare in rtn_samples, recovery_samples:
        samples = prepare(MEASURED | {"aperture": stored}, EVEN, SIGNAL, Settings())
        assert samples.aperture == pytest.approx(used)
        assert [found.code for found in samples.diagnostics] == ["long_aperture"] * (stored == 0.02)
