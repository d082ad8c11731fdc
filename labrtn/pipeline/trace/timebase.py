"""Chooses the times and the aperture (integration time) with which a stored trace is analyzed.

`TraceAnalyzer` passes in a trace's journal entry, stored times and signal, and gets the checked `Samples`
that the fits in `labrtn.analysis` take. Samples without a time stamp are left out.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from labrtn.analysis.descriptors import find_gaps
from labrtn.analysis.inputs import Samples, check_samples
from labrtn.core.arrays import Floats
from labrtn.core.formatting import engineering
from labrtn.core.records import TraceEntry
from labrtn.errors import Diagnostic, InputError
from labrtn.formats.grid import on_grid
from labrtn.formats.trace import Trace
from labrtn.pipeline.trace.jobs import is_imported
from labrtn.pipeline.trace.settings import Settings
from labrtn.pipeline.trace.signals import PreparedSignal
from labrtn.store.apertures import changing_apertures
from labrtn.store.corrections import cut_mask
from labrtn.store.layout import RING

_EVEN_SPREAD = 1e-6  # of the interval: the spread that floating point leaves in an even clock
_HARMLESS_ROUNDING = 0.01  # of the interval: rounding below this does no harm
_COARSE_ROUNDING = 0.2  # of the interval: rounding above this hides any jitter
_MAX_OVERLAP = 1.1  # the aperture over the interval, as far as rounding and clock errors explain it


def rtn_samples(entry: TraceEntry, times: Floats, signal: PreparedSignal, settings: Settings) -> Samples:
    """Return the samples of a trace at constant bias, with times that count from 0.

    The default method gets each sample's own time stamp. The samples are put on an even grid instead if the
    method is a published one, which needs that, or if a file wrote its stamps with too few digits.
    """
    timed = np.isfinite(times)
    intervals = np.diff(times[timed])
    usable = len(intervals) > 0 and intervals.min() > 0
    if settings.method == "auto" and usable and not (is_imported(entry) and _is_rounded(times[timed])):
        signal = replace(signal, values=signal.values[timed])
        gaps = find_gaps(times[timed])
        if len(gaps):
            lost = engineering(intervals[gaps - 1].sum(), "s")
            message = f"{len(gaps)} gaps in the time stamps last {lost} in all; steps within them are missed."
            signal = signal.with_note("gaps", message)
        is_even = np.ptp(intervals) < _EVEN_SPREAD * intervals.mean()
        stamps = None if is_even else times[timed] - times[timed][0]
        return _checked_samples(entry, signal, float(intervals.mean()), stamps, settings)
    if is_imported(entry):
        even, dt = on_grid(Trace(name=entry["name"], times=times, values=signal.values))
        signal = replace(signal, values=even.values, diagnostics=(*signal.diagnostics, *even.diagnostics))
        return _checked_samples(entry, signal, dt, None, settings)
    index = np.round(times[timed] / entry["dt"]).astype(np.int64)
    values = np.full(index.max(initial=0) + 1, np.nan)  # the pauses between bursts become missing samples
    values[index] = signal.values[timed]
    return _checked_samples(entry, replace(signal, values=values), entry["dt"], None, settings)


def recovery_samples(entry: TraceEntry, times: Floats, signal: PreparedSignal, settings: Settings) -> Samples:
    """Return the samples of a recovery, with times that count from the end of the stress."""
    timed = np.isfinite(times)
    since_stress = times[timed] + (entry.get("delay") or 0.0)
    apertures = changing_apertures(entry, len(times))
    signal = replace(signal, values=signal.values[timed])
    return _checked_samples(
        entry, signal, None, since_stress, settings, None if apertures is None else apertures[timed]
    )


def mask_cuts(samples: Samples, cuts: Sequence[tuple[float, float]]) -> Samples:
    """Return the samples with NaN within each cut, which runs between two times in seconds.

    Raises InputError if a cut holds none or all of the samples.
    """
    for start, end in cuts:
        numbers = np.arange(len(samples.values), dtype=np.float64)
        times = samples.dt * numbers if samples.times is None else samples.times
        inside = cut_mask(times, [(start, end)])
        if inside.all() or not inside.any():
            raise InputError(
                f"a cut from {start:g} s to {end:g} s holds {'all' if inside.any() else 'none'} of the "
                f"samples, which run from {times[0]:g} s to {times[-1]:g} s"
            )
        message = f"The samples from {engineering(start, 's')} to {engineering(end, 's')} were cut by hand."
        notes = (*samples.diagnostics, Diagnostic("cut", message, withholds_trust=False))
        samples = replace(samples, values=np.where(inside, np.nan, samples.values), diagnostics=notes)
    return samples


def _checked_samples(
    entry: TraceEntry,
    signal: PreparedSignal,
    dt: float | None,
    times: Floats | None,
    settings: Settings,
    apertures: Floats | None = None,
) -> Samples:
    """Check the samples, and add the stored aperture unless it is longer than the sampling interval."""
    # The counter of a ring oscillator has no filter.
    response = 0.0 if entry["kind"] == RING and settings.response is None else settings.response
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
    if apertures is not None or aperture is None or not aperture >= 0:  # the last holds for NaN too
        return samples
    if aperture <= _MAX_OVERLAP * samples.dt:
        return replace(samples, aperture=min(aperture, samples.dt))
    message = (
        f"The aperture of {engineering(aperture, 's')} is longer than the {engineering(samples.dt, 's')} "
        "between samples, so it was taken as unknown."
    )
    note = Diagnostic("long_aperture", message, withholds_trust=False)
    return replace(samples, diagnostics=(*samples.diagnostics, note))


def _is_rounded(times: Floats) -> bool:
    """Return True if the intervals differ because the stamps are rounded or repeated, and not by jitter.

    Rounding leaves at most four distinct intervals, apart from gaps. If it is fine, the stamps must also stay
    within one interval of an even grid.
    """
    intervals = np.sort(np.diff(times))
    usual = float(np.median(intervals))
    tenth = len(intervals) // 10
    central = intervals[tenth : len(intervals) - tenth]
    spread = np.ptp(central)
    # Four distinct values have three steps between them, which then make up nearly all of the spread.
    largest_steps = np.sort(np.diff(central))[-3:]
    if spread < _HARMLESS_ROUNDING * usual or largest_steps.sum() < 0.9 * spread:
        return False
    off_grid = np.abs(times - np.linspace(times[0], times[-1], len(times))).max()
    return bool(spread > _COARSE_ROUNDING * usual or off_grid < usual)
