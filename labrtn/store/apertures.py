"""Writes and reads the aperture (integration time) of each sample of a trace.

A trace's line in the journal has `aperture`, which is that of its first sample. If later samples have
another one, the line also has `aperture_changes`: pairs of a sample's index and the aperture from there on.
"""

import numpy as np

from labrtn.core.arrays import Floats
from labrtn.core.records import TraceEntry, to_float


def aperture_entry(apertures: Floats) -> TraceEntry:
    """Return `{"aperture_changes": ...}` for a trace's line, or `{}` if all apertures are equal."""
    changes = [(int(index), float(apertures[index])) for index in np.flatnonzero(np.diff(apertures)) + 1]
    return {"aperture_changes": changes} if changes else {}


def changing_apertures(entry: TraceEntry, count: int) -> Floats | None:
    """Return the aperture of each of a trace's `count` samples in seconds, or None if it never changes."""
    changes = entry.get("aperture_changes")
    if not changes:
        return None
    apertures = np.full(count, to_float(entry["aperture"]))
    for index, seconds in changes:
        apertures[index:] = seconds
    return apertures
