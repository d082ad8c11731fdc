"""Holds the entry points that analyze one trace. They check the input and call the chosen method."""

import numpy as np
from numpy.typing import ArrayLike

from labrtn.analysis.inputs import (
    Samples,
    check_choice,
    check_samples,
    check_trap_count,
    empty_recovery,
    empty_rtn,
)
from labrtn.analysis.results import Quantity, RecoveryResult, RtnResult
from labrtn.errors import Diagnostic, InputError

RTN_METHODS = ("auto", "mcmc", "gmm", "gmm-aic", "mle")
RECOVERY_METHODS = ("auto", "mle")
MAX_CLOCK_ERROR = 0.02  # of a time constant, from counting it in samples


def analyze_rtn(
    values: ArrayLike,
    dt: float | None = None,
    *,
    times: ArrayLike | None = None,
    aperture: float | ArrayLike | None = None,
    response: float | ArrayLike | None = None,
    traps: int | None = None,
    quantity: Quantity = "current",
    method: str = "auto",
) -> RtnResult:
    """Find the levels and the defects of a trace taken at constant bias.

    Whatever is not given of `aperture`, `response` and `traps` is estimated. The published methods use
    none of them.

    Args:
        values: The samples, in any unit. NaN marks a missing one.
        dt: The time between samples, in seconds.
        times: Each sample's own time in seconds, rising. It outranks `dt`.
        aperture: The time over which each sample integrates, in seconds: one number, or one for each
            sample. White noise is then taken to fall as the aperture grows.
        response: The meter's filter: one pole's time constant in seconds, 0 for none, or an impulse
            response with one tap for each sample, such as `[1] * 10` for a moving average of ten.
        traps: The number of two-state traps to fit.
        quantity: "current" (either polarity), "vth" or "frequency". It tells which side of a step is
            the occupied one: a trapped charge raises the threshold shift and lowers the other two.
        method: "auto", or a published method: "mcmc", "gmm", "gmm-aic" or "mle".

    Returns:
        The traps, the levels and the fitted trace. Check `trusted` and `warnings` before you use them.

    Raises:
        InputError: If an argument is malformed. A trace with nothing in it gives an empty result instead.

    Example:
        >>> import numpy as np
        >>> rng = np.random.default_rng(0)
        >>> occupied = np.cumsum(rng.random(20_000) < 0.01) % 2
        >>> current = 1e-6 - 2e-8 * occupied + rng.normal(0, 2e-9, 20_000)
        >>> (trap,) = analyze_rtn(current, dt=1e-3).traps
        >>> print(f"{trap.amplitude:.1e} A, {trap.tau_emission:.1f} s")
        2.0e-08 A, 0.1 s
    """
    samples = check_samples(values, dt, quantity, times=times, aperture=aperture, response=response)
    return fit_rtn(samples, method, traps)


def analyze_recovery(
    times: ArrayLike,
    values: ArrayLike,
    *,
    aperture: float | ArrayLike | None = None,
    response: float | ArrayLike | None = None,
    traps: int | None = None,
    quantity: Quantity = "current",
    method: str = "auto",
) -> RecoveryResult:
    """Separate the one-off emissions of a trace taken after stress from its RTN and its noise.

    Args:
        times: Seconds since the end of stress, rising. They may be linear, log-spaced or jittered.
        values: One sample for each time, in any unit. NaN marks a missing one.
        aperture: The time over which each sample integrates, in seconds: one number, or one for each
            sample. It is estimated if not given.
        response: The meter's filter, as for `analyze_rtn`.
        traps: The number of RTN traps to fit beside the emissions.
        quantity: "current" (either polarity), "vth" or "frequency". An emission lowers the threshold
            shift and raises the magnitude of the other two.
        method: "auto", or "mle" for the published procedure.

    Returns:
        The emissions, the RTN traps and the fitted recovery. Check `trusted` and `warnings` too.

    Raises:
        InputError: If an argument is malformed. A trace with nothing in it gives an empty result instead.

    Example:
        >>> import numpy as np
        >>> times = np.geomspace(1e-3, 100, 500)
        >>> shift = 5e-3 * (times < 2) + np.random.default_rng(0).normal(0, 3e-4, 500)
        >>> (emission,) = analyze_recovery(times, shift, quantity="vth").emissions
        >>> print(f"{emission.amplitude * 1e3:.0f} mV at {emission.time:.0f} s")
        5 mV at 2 s
    """
    if times is None:
        raise InputError("times must be given: the seconds from the end of stress to each sample.")
    samples = check_samples(values, None, quantity, times=times, aperture=aperture, response=response)
    return fit_recovery(samples, method, traps)


def fit_rtn(samples: Samples, method: str, traps: int | None = None) -> RtnResult:
    """Analyze checked samples taken at constant bias."""
    _check_method(method, RTN_METHODS, traps)
    if samples.why_unusable:
        return samples.finish(empty_rtn(samples, method))
    if method == "auto":
        from labrtn.analysis.auto import analyze

        return samples.finish(analyze.analyze_rtn(samples, traps))
    from labrtn.analysis import published

    return samples.finish(published.RTN_METHODS[method](samples).with_diagnostics(_on_uneven_times(samples)))


def fit_recovery(samples: Samples, method: str, traps: int | None = None) -> RecoveryResult:
    """Analyze checked samples taken after stress."""
    _check_method(method, RECOVERY_METHODS, traps)
    if samples.why_unusable:
        return samples.finish(empty_recovery(samples, method))
    assert samples.times is not None
    if method == "auto":
        from labrtn.analysis.auto import analyze

        return samples.finish(analyze.analyze_recovery(samples, samples.times, traps))
    from labrtn.analysis import published

    return samples.finish(published.RECOVERY_METHODS[method](samples))


def _on_uneven_times(samples: Samples) -> list[Diagnostic]:
    """Return a warning if uneven times would bias a method that counts time in samples."""
    if samples.times is None:
        return []
    stretches = np.array_split(np.diff(samples.times), 1 + min(len(samples.times) // 2000, 9))
    if all(abs(steps.mean() / samples.dt - 1) <= MAX_CLOCK_ERROR for steps in stretches):
        return []
    message = (
        "The times are uneven, and this method takes them as even, so its time constants may be off. Put "
        "the samples on a grid with NaN in the gaps, or use the default method."
    )
    return [Diagnostic("uneven_times", message)]


def _check_method(method: str, choices: tuple[str, ...], traps: int | None) -> None:
    check_choice("method", method, choices)
    check_trap_count(traps)
    if traps is not None and method != "auto":
        raise InputError(f"Only method 'auto' can be given the number of traps, and {method!r} cannot.")
