"""Fits an Id-Vg curve, and reads the threshold voltage, transconductance and subthreshold slope from it.

The fitted curve also converts the drain currents of a trace to threshold shifts. In this module, `drive` is
the gate voltage with the sign that turns the device on, and currents are magnitudes, so that nMOS and pMOS
devices share one code path.
"""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import BSpline
from scipy.linalg import eigh
from scipy.ndimage import median_filter
from scipy.optimize import isotonic_regression
from scipy.special import wrightomega

from labrtn.analysis.inputs import as_series
from labrtn.core.arrays import Floats
from labrtn.core.readings import OVERLOAD
from labrtn.errors import InputError

MIN_POINTS = 5
MIN_ON_OFF = 100  # below this ratio, a curve that stays above the threshold current has not turned off
LINEAR_VD = 0.2  # V; up to here the device is taken to be in its linear region where gm peaks
HYSTERESIS_V = 0.01  # a gap between the two directions that is worth a warning
_SWITCH_ABOVE = 4.5  # times the median jump of the residuals; that is 3 standard deviations
_MIN_GM_ERROR = 0.003  # what the spline itself misses of a noiseless curve


@dataclass(frozen=True, eq=False)
class _Fit:
    """A smooth rising curve on a fine grid. It is empty if the gate does not control the current."""

    drive: Floats
    current: Floats
    gm: Floats
    gm_error: Floats  # relative standard error

    @classmethod
    def empty(cls) -> "_Fit":
        return cls(*np.empty((4, 0)))

    @property
    def peak(self) -> int:
        """The index of the highest gm. Once gm has fallen by half, a second rise is taken as noise."""
        best = np.maximum.accumulate(self.gm)
        fallen = np.flatnonzero((self.gm < best / 2) & (best > best[-1] / 5))
        return int(self.gm[: fallen[0] if len(fallen) else None].argmax())

    def at(self, drive: ArrayLike, of: Floats) -> Floats:
        """Interpolate the array `of` at these gate drives. The result is NaN outside the curve."""
        return _lookup(drive, self.drive, of)

    def drive_for(self, current: ArrayLike) -> Floats:
        """Return the gate drive at which the curve has each current, or NaN outside the curve."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return _lookup(np.log(current), np.log(self.current), self.drive)


@dataclass(frozen=True, eq=False, kw_only=True)
class TransferCurve:
    """One device's Id-Vg curve. A figure that the curve cannot give is NaN, and `warnings` says why."""

    polarity: Literal["n", "p"]
    vth_constant_current: float  # V, signed like the gate voltage
    vth_max_gm: float  # V, signed like the gate voltage
    gm_max: float  # A/V
    subthreshold_slope: float  # V/decade, over the steepest decade
    warnings: tuple[str, ...]
    _fit: _Fit = field(repr=False)

    def gm(self, vg: ArrayLike) -> Floats:
        """Return the transconductance at each gate voltage.

        Args:
            vg: Gate-source voltages, in volts.

        Returns:
            The transconductance in A/V. It is positive for both polarities, and NaN outside the fitted range.
        """
        return self._fit.at(self._drive(vg), self._fit.gm)

    def gm_error(self, vg: ArrayLike) -> Floats:
        """Return the relative standard error of `gm` at `vg`. Threshold shifts at `vg` have it too."""
        return self._fit.at(self._drive(vg), self._fit.gm_error)

    def current(self, vg: ArrayLike) -> Floats:
        """Return the fitted |Id| in amperes at the gate voltages `vg`, or NaN outside the fitted range."""
        return np.exp(self._fit.at(self._drive(vg), np.log(self._fit.current)))

    def threshold_shift(self, current: ArrayLike, *, vg: float, small_signal: bool = False) -> Floats:
        """Convert drain currents to shifts of |Vth|.

        The shift is how far the curve must slide along the gate axis to pass through the reading.

        Args:
            current: Drain currents in amperes, signed or as magnitudes.
            vg: The gate-source voltage at which they were read, in volts.
            small_signal: Use dId / gm instead, as Mehedi et al. do. That ignores the bend of the curve.

        Returns:
            The shifts in volts. They are positive where |Id| is below the curve's, and NaN where `vg` or the
                current is outside the curve.
        """
        magnitude = np.abs(np.asarray(current, dtype=np.float64))
        drive = self._fit.drive_for(magnitude)
        if small_signal:
            with np.errstate(divide="ignore", invalid="ignore"):
                shift = (self.current(vg) - magnitude) / self.gm(vg)
            return np.where(np.isnan(drive), np.nan, shift)
        return self._fit.at(self._drive(vg), self._fit.drive) - drive

    def _drive(self, vg: ArrayLike) -> Floats:
        return np.asarray(vg, dtype=np.float64) * (1 if self.polarity == "n" else -1)


def analyze_idvg(
    vg: ArrayLike, current: ArrayLike, *, vd: float | None = None, threshold_current: float = 1e-7
) -> TransferCurve:
    """Fit a transfer curve, and read its threshold voltage, transconductance and subthreshold slope.

    Args:
        vg: Gate-source voltages in volts, in the order measured: up, down, or there and back.
        current: The drain current in amperes at each, signed or as a magnitude. NaN marks a missing one.
        vd: The drain-source voltage in volts. Up to 0.2 V, half of it is subtracted from `vth_max_gm`.
        threshold_current: The |Id| in amperes that defines `vth_constant_current`. Scale it by W/L yourself.

    Returns:
        The fitted curve with its figures.

    Raises:
        InputError: If an argument is malformed. A dead or shorted device gives NaN and a warning instead.

    Example:
        >>> import numpy as np
        >>> vg = np.linspace(0, 1.2, 61)
        >>> current = 4e-6 * np.log1p(np.exp((vg - 0.4) / 0.04)) / (1 + 0.2 * vg)
        >>> curve = analyze_idvg(vg, current)
        >>> curve.polarity, round(curve.vth_max_gm, 1)
        ('n', 0.4)
    """
    gate, drain, warnings = _checked(vg, current, vd, threshold_current)
    sign, fit, off, on = 1, _Fit.empty(), np.nan, np.nan
    voltage, mean = _merge_repeats(gate, drain)
    if len(voltage) >= MIN_POINTS:
        smooth = median_filter(np.abs(mean), 3, mode="nearest")
        off, on = smooth.min(), smooth.max()
        sign = 1 if smooth.argmax() > smooth.argmin() else -1
        fit = _fit_rising_part(sign * voltage[::sign], mean[::sign])
        if smooth[::sign][0] > max(threshold_current, 10 * off):
            warnings.append("The curve is ambipolar. The figures describe the branch with more current.")
    if not len(fit.drive):  # the shape tells nothing, so only the signs are left
        sign = -1 if (vd or drain.sum()) < 0 else 1

    by_current = by_gm = slope = np.nan
    if reason := _why_no_threshold(fit, off, on, threshold_current):
        warnings.append(f"No threshold voltage: {reason}")
    else:
        by_current = _constant_current(fit, threshold_current, warnings)
        slope = _steepest_decade(fit, warnings)
        by_gm = _extrapolated(fit, slope, vd, warnings)
        _check_hysteresis(fit, sign * gate, np.abs(drain), warnings)
    return TransferCurve(
        polarity="n" if sign > 0 else "p",
        vth_constant_current=sign * by_current,
        vth_max_gm=sign * by_gm,
        gm_max=float(fit.gm[fit.peak]) if len(fit.gm) else np.nan,
        subthreshold_slope=slope,
        warnings=tuple(warnings),
        _fit=fit,
    )


def _checked(
    vg: ArrayLike, current: ArrayLike, vd: float | None, threshold_current: float
) -> tuple[Floats, Floats, list[str]]:
    """Check the arguments, and return the usable points with a warning about the others."""
    gate, drain = as_series("vg", vg), as_series("current", current)
    if len(gate) != len(drain):
        raise InputError(f"There are {len(gate)} gate voltages for {len(drain)} currents.")
    if not 0 < threshold_current < np.inf:
        raise InputError(f"threshold_current must be a positive number of amperes, not {threshold_current}.")
    if vd is not None and not np.isfinite(vd):
        raise InputError(f"vd must be a finite number of volts, or None, not {vd}.")
    usable = (np.abs(gate) < OVERLOAD) & (np.abs(drain) < OVERLOAD)
    lost = np.count_nonzero(~usable)
    warnings = [f"{lost} of {len(gate)} points are missing or overloaded, and set aside."] if lost else []
    return gate[usable], drain[usable], warnings


def _lookup(at: ArrayLike, x: Floats, y: Floats) -> Floats:
    points = np.asarray(at, dtype=np.float64)
    if not len(x):
        return np.full(points.shape, np.nan)
    return np.asarray(np.interp(points, x, y, left=np.nan, right=np.nan))


def _merge_repeats(gate: Floats, drain: Floats) -> tuple[Floats, Floats]:
    """Sort by voltage, and average the readings taken at (nearly) the same one."""
    if len(gate) < 2:
        return gate, drain
    order = np.argsort(gate, kind="stable")
    gate, drain = gate[order], drain[order]
    group = np.r_[0, np.cumsum(np.diff(gate) > 0.1 * np.ptp(gate) / len(gate))]
    size = np.bincount(group)
    return np.bincount(group, gate) / size, np.bincount(group, drain) / size


def _fit_rising_part(drive: Floats, signed: Floats) -> _Fit:
    """Fit from where the current leaves its floor or ambipolar minimum, to where it peaks."""
    current = np.abs(signed)
    smooth = median_filter(current, 3, mode="nearest")
    peak = int(np.flatnonzero(smooth == smooth.max())[-1])
    off = smooth[: peak + 1].min()
    # A flat leakage and an exponential both lie on their neighbours' geometric mean; noise does not.
    scatter = np.abs(signed[1:-1] - np.sign(signed[peak]) * np.sqrt(current[:-2] * current[2:]))
    near_floor = np.argsort(smooth[1:-1])[: max(MIN_POINTS, np.count_nonzero(smooth < 10 * off))]
    noise = 1.2 * float(np.median(scatter[near_floor]))
    floor = max(4 * noise, 1.4 * off if smooth[peak] > 10 * off else 0)
    below = np.flatnonzero(smooth[: peak + 1] <= floor)
    start = below[-1] + 1 if len(below) else int(smooth[: peak + 1].argmin())
    keep = start + np.flatnonzero(current[start : peak + 1] > floor / 2)
    if len(keep) < MIN_POINTS or smooth[peak] - smooth[keep[0]] < 10 * noise + 0.1 * smooth[peak]:
        return _Fit.empty()
    return _fit_spline(drive[keep], current[keep], noise)


def _fit_spline(drive: Floats, current: Floats, noise: float) -> _Fit:
    """Fit a smoothing spline to u = ln(y) + y, where y = Id / (gm_max n kT/q).

    By the charge-control law, u is nearly a straight line from weak to strong inversion. A stiff spline can
    therefore follow the knee of the curve without following noise and RTN steps.
    """
    reach = max(2, len(drive) // 10)
    run = drive[reach:] - drive[:-reach]
    e_fold = 1 / np.max(np.log(current[reach:] / current[:-reach]) / run)  # n kT/q, in volts
    knee = e_fold * np.max((current[reach:] - current[:-reach]) / run)
    y = current / knee
    # In u, RTN is about the same everywhere (taken as 1 mV); meter noise is a floor plus 0.3% of reading.
    spread = np.hypot(1e-3 / e_fold, (1 + y) * np.hypot(noise / current, 3e-3))
    pieces = int(np.clip(np.ptp(drive) / (2.5 * e_fold), 2, min(len(drive) // 2, 40)))
    spline, errors = _rising_spline(drive, np.log(y) + y, spread, pieces)
    grid = np.linspace(drive[0], drive[-1], 1000)
    y = wrightomega(spline(grid))
    slope = spline(grid, nu=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        error = np.fmin(np.hypot(np.linalg.norm(errors(grid, nu=1), axis=1) / slope, _MIN_GM_ERROR), 1.0)
    return _Fit(grid, knee * y, knee * y / (1 + y) * slope, error)


def _rising_spline(x: Floats, u: Floats, spread: Floats, pieces: int) -> tuple[BSpline, BSpline]:
    """Fit a rising, penalized cubic spline (Eilers and Marx), with its stiffness chosen by REML.

    Also returns a spline with one column for each independent error of the fit, of one standard deviation.
    """
    knots = x[0] + np.ptp(x) / pieces * np.arange(-3, pieces + 4)
    basis = BSpline.design_matrix(x, knots, 3, extrapolate=True).toarray() / spread[:, None]
    target = u / spread
    gram = basis.T @ basis
    rough = np.diff(np.eye(pieces + 3), 3, axis=0)
    penalty = rough.T @ rough * np.trace(gram) / len(gram)
    # In these modes both matrices are diagonal, so each stiffness costs one division.
    roughness, modes = eigh(penalty, gram + penalty)
    projection = modes.T @ (basis.T @ target)
    stiffness = np.logspace(-4, 5, 37)
    diagonal = 1 - roughness + stiffness[:, None] * np.maximum(roughness, 0)
    misfit = np.maximum(target @ target - (projection**2 / diagonal).sum(axis=1), 1e-12 * (target @ target))
    deviance = (len(x) - 3) * np.log(misfit) + np.log(diagonal).sum(axis=1) - pieces * np.log(stiffness)
    best = deviance.argmin()
    coefficients = modes @ (projection / diagonal[best])
    # The errors come from the scatter and from traps that switched. They ignore the constraint to rise.
    scatter = np.diag(np.sqrt(misfit[best] / (len(x) - 3) / diagonal[best]))
    # Row i projects a unit step between the points i and i + 1 onto the modes.
    step_projections = np.cumsum((basis / spread[:, None])[:0:-1], axis=0)[::-1] @ modes
    switches = (
        _switches(u - spread * (basis @ coefficients), spread)[:, None] * step_projections / diagonal[best]
    )
    errors = BSpline(knots, modes @ np.linalg.qr(np.vstack([scatter, switches])).R.T, 3)
    # Rising coefficients make a rising spline. The outer two lie beyond the data, and matter little.
    return BSpline(knots, isotonic_regression(coefficients, weights=np.diag(gram) + 1e-12).x, 3), errors


def _switches(residual: Floats, spread: Floats) -> Floats:
    """Return the jumps between neighbouring residuals that stand out of the scatter, and 0 for the others."""
    jumps = np.diff(residual)
    scores = np.abs(jumps) / np.hypot(spread[1:], spread[:-1])
    return np.where(scores > _SWITCH_ABOVE * np.median(scores), jumps, 0.0)


def _why_no_threshold(fit: _Fit, off: float, on: float, threshold_current: float) -> str:
    """Return the reason why the curve has no threshold voltage, or an empty string if it has one."""
    if np.isnan(on):
        return f"the curve has fewer than {MIN_POINTS} usable gate voltages."
    if on < threshold_current:
        return (
            f"the device never turns on: |Id| reaches only {on:.3g} A, below the threshold current of "
            f"{threshold_current:.3g} A. Check the contacts, or sweep the gate further."
        )
    if off > threshold_current and on < MIN_ON_OFF * off:
        return (
            f"the device never turns off: |Id| stays between {off:.3g} A and {on:.3g} A. Check for a short, "
            "or start the sweep further below threshold."
        )
    if not len(fit.drive):
        return f"fewer than {MIN_POINTS} points rise clear of the noise. Use finer or slower steps."
    return ""


def _constant_current(fit: _Fit, threshold_current: float, warnings: list[str]) -> float:
    drive = float(fit.drive_for(threshold_current))
    if np.isnan(drive):
        warnings.append(
            f"No constant-current threshold: clear of leakage and noise, the curve covers "
            f"{fit.current[0]:.3g} A to {fit.current[-1]:.3g} A. Choose a threshold_current in that range."
        )
    return drive


def _steepest_decade(fit: _Fit, warnings: list[str]) -> float:
    """Return the subthreshold slope in V/decade: the least gate swing that raises the current tenfold."""
    if fit.current[-1] < 10 * fit.current[0]:
        warnings.append("No subthreshold slope: less than a decade of current is clear of leakage and noise.")
        return np.nan
    return float(np.nanmin(fit.drive_for(10 * fit.current) - fit.drive))


def _extrapolated(fit: _Fit, slope: float, vd: float | None, warnings: list[str]) -> float:
    """Return the gate drive at which the steepest tangent reaches zero current, less half of `vd`."""
    best = fit.peak
    overdrive = float(fit.current[best] / fit.gm[best])
    if best == len(fit.gm) - 1:
        if overdrive < slope / np.log(10) * 1.5:  # for an exponential, Id/gm is slope / ln 10
            warnings.append("No maximum-gm threshold: the sweep ends in weak inversion. Sweep further.")
            return np.nan
        warnings.append("gm is still rising where the sweep ends, so vth_max_gm depends on that end.")
    half_vd = abs(vd or 0) / 2
    if 2 * half_vd > LINEAR_VD:
        warnings.append(
            f"At Vd = {vd:g} V the device may be saturated, so vth_max_gm is the bare intercept, with no "
            f"Vd/2 taken off. The method is meant for |Vd| up to {LINEAR_VD} V."
        )
        half_vd = 0
    return float(fit.drive[best]) - overdrive - half_vd


def _check_hysteresis(fit: _Fit, drive: Floats, current: Floats, warnings: list[str]) -> None:
    """Add a warning if the rising and the falling part of the sweep lie apart."""
    shift, step = (drive - fit.drive_for(current))[1:], np.diff(drive)
    up, down = (shift[np.isfinite(shift) & way] for way in (step > 0, step < 0))
    if min(len(up), len(down)) >= MIN_POINTS and (gap := abs(np.median(up) - np.median(down))) > HYSTERESIS_V:
        warnings.append(
            f"The two directions of the sweep lie {gap * 1e3:.0f} mV apart, and the figures describe their "
            "average. Pass one direction alone to tell them apart."
        )
