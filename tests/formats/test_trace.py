import numpy as np
import pytest

from labrtn import InputError
from labrtn.formats import Trace, on_grid

VALUES = np.random.default_rng(0).normal(size=3000)
TIMES = 5 + 1e-3 * np.arange(3000)


def test_even_stamps_stay_as_they_are():
    trace, dt = on_grid(Trace(name="a", times=TIMES, values=VALUES))
    assert dt == pytest.approx(1e-3, rel=1e-9)
    np.testing.assert_allclose([trace.times, trace.values], [TIMES, VALUES])
    assert trace.warnings == ()


@pytest.mark.parametrize("seed", range(10))
def test_lost_rows_come_back_as_missing_samples_in_their_places(seed):
    random = np.random.default_rng(seed)
    kept = random.random(3000) > 0.08
    kept[1000:1300], kept[[0, -1]] = False, True
    times = TIMES + random.uniform(-1e-5, 1e-5, 3000)
    trace, dt = on_grid(Trace(name="a", times=times[kept], values=VALUES[kept]))
    assert dt == pytest.approx(1e-3, rel=1e-3)
    np.testing.assert_array_equal(trace.values, np.where(kept, VALUES, np.nan))
    assert f"became {np.sum(~kept)} missing samples" in trace.warnings[0]


@pytest.mark.parametrize(
    "times",
    [
        np.cumsum(0.0127 + np.random.default_rng(1).gamma(1.8, 0.002, 3000)),
        TIMES + np.random.default_rng(2).uniform(-4e-4, 4e-4, 3000),
        np.round(1.4 * np.arange(3000)),
    ],
    ids=["software timer", "scatter", "rounded stamps"],
)
def test_jitter_is_no_gap(times):
    trace, dt = on_grid(Trace(name="a", times=times, values=VALUES))
    np.testing.assert_array_equal(trace.values, VALUES)
    assert dt == pytest.approx(np.ptp(times) / 2999)


def test_a_pause_of_a_day_does_not_fill_the_memory():
    trace, _ = on_grid(Trace(name="a", times=TIMES + 86400 * (TIMES > 6), values=VALUES))
    assert len(trace.values) == 6000
    assert "later times are too early" in trace.warnings[1]


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"times": None}, "--dt"),
        ({"times": TIMES, "kind": "sweep"}, "is a sweep"),
        ({"times": TIMES[::-1]}, "times that rise"),
        ({"times": np.geomspace(1e-3, 10, 3000)}, "--kind recovery"),
        ({"times": np.cumsum(np.where(TIMES < 7, 1.0, 3.0))}, "steady rate"),
        ({"times": TIMES + 1000 * (np.arange(3000) // 30)}, "nearly all gaps"),
    ],
)
def test_what_has_no_grid_is_refused(fields, message):
    with pytest.raises(InputError, match=message):
        on_grid(Trace(name="a", values=VALUES, **fields))


"""How `on_grid` puts a trace on an even time grid."""
