"""Chooses the times and the aperture with which a stored trace is analysed."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from labrtn.analysis.descriptors import find_gaps
from labrtn.analysis.inputs import Samples, check_samples
from labrtn.core.arrays import Floats
from labrtn.core.formatting import engineering
from labrtn.core.records import TraceEntry
from labrtn.errors import Diagnostic, InputError
from labrtn.formats.trace import Trace, on_grid
from labrtn.pipeline.trace.jobs import is_imported
from labrtn.pipeline.trace.settings import Settings
from labrtn.pipeline.trace.signals import PreparedSignal
from labrtn.store.apertures import changing_apertures
from labrtn.store.layout import RING

EVEN = 1e-6  # of the interval: the spread that floating point leaves in an even clock
FINE = 0.01  # of the interval: rounding below this does no harm
COARSE = 0.2  # of the interval: rounding above this hides any jitter
MAX_OVERLAP = 1.1  # the aperture over the interval, as far as rounding and clock errors explain it


def rtn_samples(entry: TraceEntry, times: Floats, signal: PreparedSignal, settings: Settings) -> Samples:
    """Return a trace at constant bias with its own times from 0, or on an even grid where that is better.

    The published methods need the grid, and it is truer than stamps with too few digits.
    """
    timed = np.isfinite(times)
    steps = np.diff(times[timed])
    usable = len(steps) > 0 and steps.min() > 0
    if settings.method == "auto" and usable and not (is_imported(entry) and _is_rounded(times[timed])):
        signal = replace(signal, values=signal.values[timed])
        if len(gaps := find_gaps(times[timed])):
            message = (
                f"{len(gaps)} gaps in the time stamps last {engineering(steps[gaps - 1].sum(), 's')} in all"
            )
            signal = signal.noting("gaps", f"{message}; steps within them go unseen.")
        own = None if np.ptp(steps) < EVEN * steps.mean() else times[timed] - times[timed][0]
        return _checked(entry, signal, float(steps.mean()), own, settings)
    if is_imported(entry):
        even, dt = on_grid(Trace(name=entry["name"], times=times, values=signal.values))
        signal = replace(signal, values=even.values, diagnostics=(*signal.diagnostics, *even.diagnostics))
        return _checked(entry, signal, dt, None, settings)
    index = np.round(times[timed] / entry["dt"]).astype(np.int64)
    values = np.full(index.max(initial=0) + 1, np.nan)  # the joins of a chained record become missing samples
    values[index] = signal.values[timed]
    return _checked(entry, replace(signal, values=values), entry["dt"], None, settings)


def recovery_samples(entry: TraceEntry, times: Floats, signal: PreparedSignal, settings: Settings) -> Samples:
    """Return a trace after stress, with its times from the end of that stress."""
    timed = np.isfinite(times)
    since_stress = times[timed] + (entry.get("delay") or 0.0)
    apertures = changing_apertures(entry, len(times))
    signal = replace(signal, values=signal.values[timed])
    return _checked(
        entry, signal, None, since_stress, settings, None if apertures is None else apertures[timed]
    )


def without(samples: Samples, cuts: Sequence[tuple[float, float]]) -> Samples:
    """Return the samples with those between the ends of each cut, in seconds, marked as missing."""
    for start, end in cuts:
        times = samples.dt * np.arange(len(samples.values)) if samples.times is None else samples.times
        if not 0 < np.count_nonzero(inside := (start <= times) & (times <= end)) < len(times):
            raise InputError(
                f"a cut from {start:g} s to {end:g} s holds {'all' if inside.any() else 'none'} of the "
                f"samples, which run from {times[0]:g} s to {times[-1]:g} s"
            )
        message = f"The samples from {engineering(start, 's')} to {engineering(end, 's')} were cut by hand."
        notes = (*samples.diagnostics, Diagnostic("cut", message, withholds_trust=False))
        samples = replace(samples, values=np.where(inside, np.nan, samples.values), diagnostics=notes)
    return samples


def _checked(
    entry: TraceEntry,
    signal: PreparedSignal,
    dt: float | None,
    times: Floats | None,
    settings: Settings,
    apertures: Floats | None = None,
) -> Samples:
    """Check the samples, and add the stored aperture as far as it fits between them."""
    response = 0.0 if entry["kind"] == RING and settings.response is None else settings.response  # a counter
    samples = check_samples(
        signal.values,
        dt,
        signal.quantity,
        times=times,
        aperture=apertures,
        response=response,
        unit=signal.unit,
    )
    samples = replace(samples, diagnostics=(*signal.diagnostics, *samples.diagnostics))
    aperture = entry.get("aperture")
    if apertures is not None or aperture is None or not aperture >= 0:
        return samples
    if aperture <= MAX_OVERLAP * samples.dt:
        return replace(samples, aperture=min(aperture, samples.dt))
    message = (
        f"The aperture of {engineering(aperture, 's')} is longer than the {engineering(samples.dt, 's')} "
        "between samples, so it was taken as unknown."
    )
    note = Diagnostic("long_aperture", message, withholds_trust=False)
    return replace(samples, diagnostics=(*samples.diagnostics, note))


def _is_rounded(times: Floats) -> bool:
    """Return True if the intervals differ through rounded or repeated stamps, and not through jitter.

    Such intervals take four values at most, apart from gaps. Finely rounded ones must keep to a grid too.
    """
    steps = np.sort(np.diff(times))
    usual, central = float(np.median(steps)), steps[len(steps) // 10 : len(steps) - len(steps) // 10]
    spread = np.ptp(central)
    if spread < FINE * usual or np.sort(np.diff(central))[-3:].sum() < 0.9 * spread:
        return False
    off_grid = np.abs(times - np.linspace(times[0], times[-1], len(times))).max()
    return bool(spread > COARSE * usual or off_grid < usual)
