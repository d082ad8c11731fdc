import numpy as np
import pytest
from scipy.optimize import brentq

from labrtn.analysis.threshold import analyze_idvg
from labrtn.errors import InputError

VG = np.linspace(0, 1.2, 61)
VTH, N, UT = 0.45, 1.35, 0.0257


def drain(vg, vth=VTH, vd=0.05, theta=0.4):
    """The EKV interpolation, which is not the law that the fit uses."""
    scale = 2 * N * UT
    forward, reverse = (np.logaddexp(0, (vg - vth) / scale - v / (2 * UT)) for v in (0, vd))
    return 3e-4 * scale * UT * (forward**2 - reverse**2) / (1 + theta * scale * forward)


def says(curve, words):
    return any(words in warning for warning in curve.warnings)


@pytest.mark.parametrize("order", [np.arange(61), np.arange(61)[::-1], np.r_[0:61, 60:-1:-1]])
@pytest.mark.parametrize(("sign", "current_sign"), [(1, 1), (-1, -1), (-1, 1)])
def test_figures_match_the_model(order, sign, current_sign):
    curve = analyze_idvg(sign * VG[order], current_sign * drain(VG[order]), vd=sign * 0.05)
    fine = np.linspace(0, 1.2, 12001)
    gm = np.gradient(drain(fine), fine)
    intercept = (fine - drain(fine) / gm)[gm.argmax()]
    assert curve.polarity == ("n" if sign > 0 else "p")
    assert sign * curve.vth_constant_current == pytest.approx(
        brentq(lambda v: drain(v) - 1e-7, 0, 1), abs=1e-3
    )
    assert sign * curve.vth_max_gm == pytest.approx(intercept - 0.025, abs=2e-3)
    assert curve.gm_max == pytest.approx(gm.max(), rel=0.01)
    assert curve.gm(sign * fine[3000::1000]) == pytest.approx(gm[3000::1000], rel=0.02)
    assert curve.subthreshold_slope == pytest.approx(N * UT * np.log(10), rel=0.01)
    assert curve.warnings == ()


@pytest.mark.parametrize("seed", range(20))
def test_shifts_survive_noise_and_rtn_in_the_sweep(seed):
    rng = np.random.default_rng(seed)
    vth, sign = rng.uniform(0.35, 0.55), rng.choice([-1, 1])
    rtn = 2e-3 * (np.cumsum(rng.random(61) < 0.1) % 2)
    measured = drain(VG, vth + rtn) * rng.normal(1, 3e-3, 61) + rng.normal(0, 1e-10, 61)
    curve = analyze_idvg(sign * VG, sign * measured)
    true = np.array([0, -0.01, 0.002, 0.02, 0.1])
    shift = curve.threshold_shift(sign * drain(0.6, vth + true), vg=sign * 0.6)
    assert shift[1:] - shift[0] == pytest.approx(true[1:], rel=0.05)
    assert abs(shift[0]) < 3e-3


@pytest.mark.parametrize(("noise", "rtn", "widest"), [(3e-3, 0, 0.01), (1e-2, 0, 0.02), (3e-3, 8e-3, 0.05)])
def test_the_stated_error_of_gm_holds_the_real_error_of_a_step(noise, rtn, widest):
    rng, real, stated = np.random.default_rng(0), [], []
    for vth in rng.uniform(0.35, 0.55, 100):
        occupied = np.cumsum(rng.random(61) < 0.1) % 2
        curve = analyze_idvg(VG, drain(VG, vth + rtn * occupied) * rng.normal(1, noise, 61))
        real.append(np.ptp(curve.threshold_shift(drain(0.6, vth + np.array([0, 5e-3])), vg=0.6)) / 5e-3 - 1)
        stated.append(curve.gm_error(0.6))
    assert np.mean(np.abs(real) < 1.96 * np.array(stated)) >= 0.9
    assert np.median(stated) < widest


def test_small_signal_agrees_for_small_steps_and_falls_short_for_large_ones():
    curve = analyze_idvg(VG, drain(VG))
    small, large = curve.threshold_shift(drain(0.45, VTH + np.array([2e-3, 0.1])), vg=0.45, small_signal=True)
    assert small == pytest.approx(2e-3, rel=0.1)
    assert large < 0.06


@pytest.mark.parametrize("small_signal", [False, True])
def test_outside_the_curve_is_nan(small_signal):
    curve = analyze_idvg(VG, drain(VG))
    assert np.isnan(curve.threshold_shift([1.0, 0.0, 1e-20, np.nan], vg=0.6, small_signal=small_signal)).all()
    assert np.isnan(curve.threshold_shift([drain(0.6)], vg=2.0, small_signal=small_signal)).all()
    assert np.isnan(curve.gm(2.0))


@pytest.mark.parametrize("tail", [2e-9 * np.random.default_rng(0).normal(size=61), 2e-9, drain(0.5 - VG)])
def test_floors_tails_and_gaps_leave_the_threshold_alone(tail):
    measured = drain(VG) + tail
    measured[[30, 45]] = np.nan, 9.9e37
    curve, clean = analyze_idvg(VG, measured), analyze_idvg(VG, drain(VG))
    assert curve.vth_constant_current == pytest.approx(clean.vth_constant_current, abs=3e-3)
    assert curve.vth_max_gm == pytest.approx(clean.vth_max_gm, abs=3e-3)
    assert says(curve, "2 of 61 points")
    assert says(curve, "ambipolar") == (np.max(tail) > 1e-7)


@pytest.mark.parametrize(
    ("current", "reason"),
    [
        (np.random.default_rng(1).normal(0, 1e-11, 61), "never turns on"),
        (np.zeros(61), "never turns on"),
        (drain(VG, vth=1.5), "never turns on"),
        (np.full(61, 1e-4), "never turns off"),
        (drain(VG, vth=-0.5), "never turns off"),
        (np.full(61, np.nan), "fewer than 5"),
        (np.where(VG > 0.6, 1e-4, 1e-12), "fewer than 5"),
    ],
)
def test_no_threshold_says_why(current, reason):
    curve = analyze_idvg(VG, current)
    assert np.isnan([curve.vth_constant_current, curve.vth_max_gm]).all()
    assert says(curve, reason)


def test_a_sweep_that_ends_in_weak_inversion_has_no_max_gm_threshold():
    curve = analyze_idvg(VG, drain(VG, vth=1.35), threshold_current=1e-10)
    assert np.isfinite(curve.vth_constant_current)
    assert np.isnan(curve.vth_max_gm)
    assert says(curve, "weak inversion")


def test_a_second_rise_on_a_flattened_curve_is_not_the_peak():
    vg = np.linspace(0, 3, 151)
    current = drain(vg, theta=4) + 4e-6 * np.clip((vg - 2.7) / 0.3, 0, None) ** 2
    plain = analyze_idvg(vg, drain(vg, theta=4))
    assert analyze_idvg(vg, current).vth_max_gm == pytest.approx(plain.vth_max_gm, abs=5e-3)


def test_hysteresis_and_saturation_are_reported():
    assert says(
        analyze_idvg(np.r_[VG, VG[::-1]], np.r_[drain(VG), drain(VG[::-1], VTH + 0.03)]), "30 mV apart"
    )
    assert says(analyze_idvg(VG, drain(VG, vd=1.0), vd=1.0), "saturated")


@pytest.mark.parametrize("seed", range(60))
def test_any_numbers_give_a_curve_that_never_falls(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(0, 40)
    vg = rng.uniform(0, 1, n).round(rng.integers(1, 4))
    current = [rng.normal(size=n), np.exp(20 * vg * rng.random(n)), (vg * 4).round()][seed % 3] * 1e-6
    curve = analyze_idvg(vg, current)
    assert not (curve.gm(np.linspace(0, 1, 50)) < -1e-15).any()
    assert np.isfinite(curve.vth_constant_current) or curve.warnings


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"current": [1.0]}, "61 gate voltages for 1"),
        ({"threshold_current": 0}, "threshold_current"),
        ({"vd": np.nan}, "vd must"),
        ({"vg": np.ones((2, 2))}, "one-dimensional"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(InputError, match=message):
        analyze_idvg(**{"vg": VG, "current": drain(VG)} | change)
