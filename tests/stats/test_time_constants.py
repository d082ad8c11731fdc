"""The distribution of the time constants, and its correction for the window."""

import numpy as np
import pytest

from labrtn import InputError
from labrtn.stats import fit_time_constants

TRUTH = {
    "capture_median": 10,
    "capture_decades": 1.5,
    "emission_median": 1,
    "emission_decades": 1.2,
    "correlation": 0.5,
}


def pairs(rng, count):
    return 10 ** rng.multivariate_normal([1, 0], [[2.25, 0.9], [0.9, 1.44]], count).T


def test_without_a_window_the_fit_is_the_sample_moments():
    taus = pairs(np.random.default_rng(0), 200)
    fit, logs = fit_time_constants(*taus).corrected, np.log10(taus)
    assert (fit.capture_median.value, fit.emission_decades.value, fit.correlation.value) == pytest.approx(
        (10 ** logs[0].mean(), logs[1].std(), np.corrcoef(logs)[0, 1]), rel=1e-3
    )


def test_the_window_biases_the_raw_fit_and_not_the_corrected_one():
    rng, held, shares = np.random.default_rng(0), [], []
    for _ in range(25):
        taus = pairs(rng, 800)
        inside = ((taus > 0.01) & (taus < 100)).all(axis=0)
        fit = fit_time_constants(*taus[:, inside], window=(0.01, 100))
        assert fit.raw.capture_decades.high < TRUTH["capture_decades"]
        held += [getattr(fit.corrected, name).holds(truth) for name, truth in TRUTH.items()]
        shares.append(fit.share_seen / inside.mean())
    assert np.mean(held) >= 0.9
    assert np.median(shares) == pytest.approx(1, abs=0.06)


def test_a_flat_distribution_is_not_placed():
    fit = fit_time_constants(*10 ** np.random.default_rng(0).uniform(-2, 2, (2, 300)), window=(0.01, 100))
    assert fit.corrected.capture_decades.high == np.inf
    assert "too little" in str(fit)


@pytest.mark.parametrize("window", [(100, 1), (1e8, 1e9), (0, 1), (1, 2, 3)])
def test_bad_windows_are_refused(window):
    with pytest.raises(InputError):
        fit_time_constants(*pairs(np.random.default_rng(0), 50), window=window)
