"""Checks and converts the arguments of an analysis, for every method alike.

`check_samples` returns them as `Samples`, or raises an InputError that names the mistake. The module also
builds the empty result of a trace that has nothing to analyze.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar, get_args

import numpy as np
from numpy.typing import ArrayLike

from labrtn.analysis.results import UNITS, Quantity, RecoveryResult, RtnResult, TraceResult
from labrtn.core.arrays import Floats
from labrtn.core.readings import OVERLOAD
from labrtn.errors import Diagnostic, InputError

MIN_USABLE = 10  # samples
MAX_RESPONSE = 256  # taps; the cost of the default analysis grows in proportion to their number
MAX_TRAPS = 7
MAX_OVERLOADED = 0.001  # the share of overloaded samples above which a whole level may be hidden

Result = TypeVar("Result", RtnResult, RecoveryResult)


@dataclass(frozen=True, eq=False)
class Samples:
    """A checked trace, with what is known of the meter that took it."""

    values: Floats  # NaN where missing or overloaded
    dt: float  # s; the median interval if there are times
    quantity: Quantity
    unit: str  # for messages
    times: Floats | None = None
    aperture: float | None = None  # s; the median if the samples have their own
    response: float | Floats | None = None  # a time constant in s, or taps that add up to 1
    diagnostics: tuple[Diagnostic, ...] = ()
    apertures: Floats | None = None  # s, of each sample; None if they are all alike

    @cached_property
    def polarity(self) -> float:
        return polarity(self.values, self.quantity)

    @cached_property
    def why_unusable(self) -> Diagnostic | None:
        """The reason why there is nothing to analyze, or None."""
        if (
            len(self.values) >= MIN_USABLE and np.ptp(self.values[:MIN_USABLE]) > 0
        ):  # a quick, sufficient test
            return None
        if (count := np.count_nonzero(np.isfinite(self.values))) < MIN_USABLE:
            return Diagnostic(
                "too_short",
                f"Only {count} samples are usable, too few to analyze. A trusted result needs about 200.",
            )
        if np.nanmin(self.values) == np.nanmax(self.values):
            return Diagnostic(
                "constant", "Every sample has the same value. Check for compliance or too coarse a range."
            )
        return None

    def finish(self, result: Result) -> Result:
        """Add to a method's result what the checks of the input found, and the samples' own times."""
        stamps: dict[str, Any] = {"time_stamps": self.times} if isinstance(result, RtnResult) else {}
        return replace(result, **stamps).with_diagnostics(self.diagnostics)


def polarity(values: Floats, quantity: Quantity) -> float:
    """Return 1 if a trapped charge raises the values, and -1 if it lowers them."""
    if quantity == "current":
        total = values.sum()
        total = np.nansum(values) if np.isnan(total) else total  # the plain sum is faster
        return 1.0 if total < 0 else -1.0
    return 1.0 if quantity == "vth" else -1.0


def check_samples(
    values: ArrayLike,
    dt: float | None,
    quantity: Quantity,
    *,
    times: ArrayLike | None = None,
    aperture: float | ArrayLike | None = None,
    response: float | ArrayLike | None = None,
    unit: str | None = None,
) -> Samples:
    """Check the arguments of `analyze_rtn`, mark overloaded samples as missing, and return the result."""
    check_choice("quantity", quantity, get_args(Quantity))
    series, found = _without_overloads(as_series("values", values))
    if dt is None and times is None:
        raise InputError("Give dt, the seconds between samples, or times, each sample's own time.")
    step = 1.0 if dt is None else _as_seconds("dt", dt, "the seconds between samples")
    clock = None if times is None else _as_times(times, len(series))
    if clock is not None and len(clock) > 1:
        step = float(np.median(np.diff(clock)))
    unit = UNITS[quantity] if unit is None else unit
    samples = Samples(series, step, quantity, unit, clock, response=_as_response(response), diagnostics=found)
    if aperture is None:
        return samples
    median, apertures = _as_apertures(aperture, len(series), step, clock)
    return replace(samples, aperture=median, apertures=apertures)


def check_choice(name: str, given: str, choices: tuple[str, ...]) -> None:
    if given not in choices:
        raise InputError(f"{name} is {given!r}; choose one of {', '.join(map(repr, choices))}.")


def check_trap_count(traps: int | None) -> None:
    if traps is not None and (
        isinstance(traps, bool) or not isinstance(traps, int | np.integer) or not 0 <= traps <= MAX_TRAPS
    ):
        raise InputError(f"traps must be a whole number from 0 to {MAX_TRAPS}, not {traps!r}.")


def as_series(name: str, given: ArrayLike) -> Floats:
    """Return a one-dimensional copy in float64, with NaN for masked entries."""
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


def _as_seconds(name: str, given: float, meaning: str, *, zero: bool = False) -> float:
    try:
        seconds = float(given)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be one number, {meaning}: {error}.") from error
    if not (0 < seconds < np.inf or (zero and seconds == 0)):
        raise InputError(
            f"{name} must be {'zero or ' * zero}a positive, finite number of seconds, not {seconds}."
        )
    return seconds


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


def _as_apertures(
    given: float | ArrayLike, count: int, dt: float, times: Floats | None
) -> tuple[float, Floats | None]:
    """Return the median aperture in seconds, and each sample's own if they differ."""
    room = np.array([dt])
    if np.ndim(given) == 0:
        meaning = "the seconds that a sample integrates"
        apertures = np.array([_as_seconds("aperture", given, meaning, zero=True)])  # type: ignore[arg-type]
    else:
        apertures = as_series("aperture", given)
        if len(apertures) != count:
            raise InputError(f"There are {len(apertures)} apertures for {count} values; give one for each.")
        if len(bad := np.flatnonzero(~((apertures > 0) & (apertures < np.inf)))):
            raise InputError(f"aperture[{bad[0]}] is {apertures[bad[0]]}; it must be a positive time.")
        if times is not None and count > 1:  # a time stamp may mark either end of its aperture
            gaps = np.diff(times, prepend=-np.inf, append=np.inf)
            room = np.maximum(gaps[:-1], gaps[1:])
    if count > 1 and (excess := apertures / room).max() > 1.05:
        at = excess.argmax()
        raise InputError(
            f"aperture is {apertures[at]:g} s, longer than the {apertures[at] / excess[at]:g} s between "
            "samples. Give a moving average over several samples as the argument `response`."
        )
    if not len(apertures):
        return 0.0, None
    return float(np.median(apertures)), apertures if apertures.max() > 1.01 * apertures.min() else None


def _as_response(response: float | ArrayLike | None) -> float | Floats | None:
    if response is None:
        return None
    if np.ndim(response) == 0:
        return _as_seconds("response", response, "a filter's time constant, or else its taps", zero=True)  # type: ignore[arg-type]
    taps = np.trim_zeros(as_series("response", response))
    if not (np.isfinite(taps).all() and 0 < len(taps) <= MAX_RESPONSE and taps[0] > 0 and taps.sum() > 0):
        raise InputError(
            f"response must be an impulse response of at most {MAX_RESPONSE} finite samples, "
            "whose first tap and sum are positive."
        )
    return np.asarray(taps / taps.sum())


def _without_overloads(values: Floats) -> tuple[Floats, tuple[Diagnostic, ...]]:
    """Turn overload marks into NaN, and say what is missing."""
    if not len(values) or -OVERLOAD < values.min() <= values.max() < OVERLOAD:
        return values, ()
    found = []
    if missing := np.count_nonzero(np.isnan(values)):
        message = f"{missing} of {len(values)} samples are missing; steps among them go unseen."
        found.append(Diagnostic("missing", message, withholds_trust=False))
    overloaded = np.abs(values) >= OVERLOAD
    if count := np.count_nonzero(overloaded):
        values[overloaded] = np.nan
        message = (
            f"{count} of {len(values)} samples hold an overload value and were set aside, so a level may "
            "be missing. Measure again on a wider range."
        )
        found.append(
            Diagnostic("overload", message, withholds_trust=bool(count > MAX_OVERLOADED * len(values)))
        )
    return values, tuple(found)


def empty_rtn(samples: Samples, method: str) -> RtnResult:
    """Return the result for a trace at constant bias that holds nothing to analyze."""
    assert samples.why_unusable is not None
    values, seen = samples.values, np.isfinite(samples.values)
    levels = values[seen].mean(keepdims=True) if seen.any() else np.zeros(0)
    return RtnResult(
        quantity=samples.quantity,
        method=method,
        values=values,
        fitted=np.full(len(values), levels[0] if len(levels) else np.nan),
        noise=float(values[seen].std()) if seen.any() else np.nan,
        detection_limit=np.nan,
        traps=(),
        defects=(),
        trusted=False,
        diagnostics=(samples.why_unusable,),
        dt=samples.dt,
        levels=levels,
        level_index=seen.astype(np.int16) - 1,
        rates=np.zeros((len(levels), len(levels))),
        independent=True,
    )


def empty_recovery(samples: Samples, method: str) -> RecoveryResult:
    """Return the result for a recovery that holds nothing to analyze."""
    assert samples.times is not None
    flat = empty_rtn(samples, method)
    shared = {name: getattr(flat, name) for name in TraceResult.__dataclass_fields__}
    return RecoveryResult(**shared, times=samples.times, emissions=(), clean=flat.fitted, gradual=False)
