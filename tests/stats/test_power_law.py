"""The power law in the stress time, and the lifetime at the measured stress."""

import numpy as np
import pytest

from labrtn import InputError
from labrtn.stats import fit_power_law

TIMES = 10.0 ** np.arange(5)


def fitted(rng, devices, defects=TIMES**0.25):
    """Devices that keep their defects, of 3 mV each, from one stress to the next."""
    gained = rng.poisson(np.diff(defects, prepend=0), (devices, 5))
    shifts = np.cumsum(rng.gamma(gained, 3e-3), axis=1)
    times = np.tile(TIMES, devices) * rng.uniform(1, 1.01, 5 * devices)
    return fit_power_law(times, shifts.ravel(), devices=np.repeat(np.arange(devices), 5))


def test_intervals_cover_though_each_device_is_measured_five_times():
    rng = np.random.default_rng(0)
    fits = [fitted(rng, 60) for _ in range(150)]
    assert np.mean([fit.exponent.holds(0.25) for fit in fits]) >= 0.9
    assert np.mean([fit.prefactor.holds(3e-3) for fit in fits]) >= 0.9
    assert np.mean([fit.lifetime(0.3).time.holds(1e8) for fit in fits]) >= 0.9
    assert np.mean([bool(fit.warnings) for fit in fits]) < 0.05


def test_at_the_lifetime_the_chosen_share_of_devices_has_failed():
    rng = np.random.default_rng(0)
    lifetime = fitted(rng, 20_000).lifetime(0.15, percentile=99)
    later = rng.gamma(rng.poisson(lifetime.time.value**0.25, 200_000), 3e-3)
    assert np.mean(later > 0.15) == pytest.approx(0.01, rel=0.25)
    assert lifetime.extrapolated
    assert "EXTRAPOLATED" in str(lifetime)


def test_a_lifetime_within_the_measured_times_follows_the_data_and_not_the_law():
    lifetime = fitted(np.random.default_rng(0), 3000, np.array([2, 4, 6.5, 8, 9])).lifetime(6.5 * 3e-3)
    assert not lifetime.extrapolated
    assert lifetime.time.value == pytest.approx(100, rel=0.25)


def test_saturation_is_reported_with_the_lifetime():
    fit = fitted(np.random.default_rng(0), 300, np.array([2, 4, 6.5, 8, 9]))
    assert "likely too short" in str(fit.lifetime(0.1))


def test_a_time_with_no_shift_is_left_out_and_named():
    fit = fitted(np.random.default_rng(0), 300, np.r_[0, TIMES[1:] ** 0.25])
    assert fit.exponent.holds(0.25)
    assert "left out" in fit.warnings[0]


def test_what_cannot_give_a_lifetime_is_refused():
    rng = np.random.default_rng(0)
    with pytest.raises(InputError, match="two stress times"):
        fit_power_law(np.ones(20), rng.random(20))
    with pytest.raises(InputError, match="does not clearly grow"):
        fitted(rng, 50, np.full(5, 3)).lifetime(0.1)
    with pytest.raises(InputError, match="between 0 and 100"):
        fitted(rng, 50).lifetime(0.1, percentile=100)
