"""The two entry points: they check the input, then hand it to the chosen method."""

from dataclasses import replace
from typing import get_args

import numpy as np
from numpy.typing import ArrayLike

from labrtn.analysis.results import Floats, Quantity, RecoveryResult, RtnResult
from labrtn.errors import InputError

RTN_METHODS = ("auto", "mcmc", "gmm", "gmm-aic", "mle")
RECOVERY_METHODS = ("auto", "mle")
OVERLOAD = 1e20  # instruments mark an overload with 9.9e37, 1.99999e101 or the like, sometimes rescaled


def analyze_rtn(
    values: ArrayLike, dt: float, *, quantity: Quantity = "current", method: str = "auto"
) -> RtnResult:
    """Find the levels and the traps of a trace taken at constant bias.

    Args:
        values: Evenly spaced samples in any unit. NaN marks a missing one.
        dt: The time between samples, in seconds.
        quantity: "current" (either polarity), "vth" or "frequency". It tells which side of a step is
            the occupied one: a trapped charge raises the threshold shift and lowers the other two.
        method: "auto", or a published method: "mcmc", "gmm", "gmm-aic" or "mle".

    Raises:
        InputError: If an argument is malformed. A trace with nothing in it gives an empty result instead.
    """
    _check_choice("quantity", quantity, get_args(Quantity))
    _check_choice("method", method, RTN_METHODS)
    samples, warnings, clipped = _usable(as_series("values", values))
    step = _as_time_step(dt)
    if method == "auto":
        from labrtn.analysis.auto.rtn import analyze

        result = analyze(samples, step, quantity)
    else:
        from labrtn.analysis import published

        result = published.RTN_METHODS[method](samples, step, quantity)
    if clipped:
        result = replace(result, trusted=False, only_rough=False)
    return replace(result, warnings=warnings + result.warnings)


def analyze_recovery(
    times: ArrayLike, values: ArrayLike, *, quantity: Quantity = "current", method: str = "auto"
) -> RecoveryResult:
    """Separate the one-off emissions of a trace taken after stress from its RTN and its noise.

    Args:
        times: Seconds since the end of stress, rising. They may be linear, log-spaced or jittered.
        values: One sample for each time, in any unit. NaN marks a missing one.
        quantity: "current" (either polarity), "vth" or "frequency". An emission lowers the threshold
            shift and raises the magnitude of the other two.
        method: "auto", or "mle" for the published procedure.

    Raises:
        InputError: If an argument is malformed. A trace with nothing in it gives an empty result instead.
    """
    _check_choice("quantity", quantity, get_args(Quantity))
    _check_choice("method", method, RECOVERY_METHODS)
    samples, warnings, clipped = _usable(as_series("values", values))
    clock = _as_times(times, len(samples))
    if method == "auto":
        from labrtn.analysis.auto.recovery import analyze

        result = analyze(clock, samples, quantity)
    else:
        from labrtn.analysis import published

        result = published.RECOVERY_METHODS[method](clock, samples, quantity)
    return replace(result, warnings=warnings + result.warnings, trusted=result.trusted and not clipped)


def _check_choice(name: str, given: str, choices: tuple[str, ...]) -> None:
    if given not in choices:
        raise InputError(f"{name} is {given!r}; choose one of {', '.join(map(repr, choices))}.")


def as_series(name: str, given: ArrayLike) -> Floats:
    """A one-dimensional copy in float64, with NaN for masked entries."""
    try:
        kind = np.asarray(given).dtype
        if kind.kind in "cmM":  # NumPy would drop the imaginary part, or the unit of time, in silence
            raise TypeError(f"they are of type {kind}")
        series = np.array(given, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be real numbers: {error}.") from error
    if series.ndim != 1:
        raise InputError(f"{name} must be one-dimensional, not of shape {series.shape}: pass one trace.")
    if isinstance(given, np.ma.MaskedArray):
        series[np.ma.getmaskarray(given)] = np.nan
    return series


def _as_time_step(dt: float) -> float:
    try:
        step = float(dt)
    except (TypeError, ValueError) as error:
        raise InputError(f"dt must be one number, the seconds between samples: {error}.") from error
    if not 0 < step < np.inf:
        raise InputError(f"dt must be a positive, finite number of seconds, not {step}.")
    return step


def _as_times(times: ArrayLike, count: int) -> Floats:
    clock = as_series("times", times)
    if len(clock) != count:
        raise InputError(f"There are {len(clock)} times for {count} values; each value needs its time.")
    if len(bad := np.flatnonzero(~np.isfinite(clock))):
        raise InputError(f"times[{bad[0]}] is {clock[bad[0]]}; mark a missing sample in values instead.")
    if len(bad := np.flatnonzero(np.diff(clock) <= 0)):
        at = bad[0] + 1
        raise InputError(f"times must rise, but times[{at}] is {clock[at]:g} after {clock[at - 1]:g}.")
    return clock


def _usable(samples: Floats) -> tuple[Floats, tuple[str, ...], bool]:
    """Turn overload marks into NaN. Also says what is missing, and whether overloads may hide a level."""
    if not len(samples) or -OVERLOAD < samples.min() <= samples.max() < OVERLOAD:
        return samples, (), False
    warnings = []
    if missing := np.count_nonzero(np.isnan(samples)):
        warnings.append(f"{missing} of {len(samples)} samples are missing; steps among them go unseen.")
    overloaded = np.abs(samples) >= OVERLOAD
    if count := np.count_nonzero(overloaded):
        samples[overloaded] = np.nan
        warnings.append(
            f"{count} of {len(samples)} samples hold an overload value and were set aside, so a level may "
            "be missing. Measure again on a wider range."
        )
    return samples, tuple(warnings), bool(count > 0.001 * len(samples))
