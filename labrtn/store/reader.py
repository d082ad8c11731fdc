"""Reads the samples of stored traces, and checks each against the checksum in its journal line."""

from pathlib import Path

from labrtn.core.records import TraceEntry
from labrtn.errors import DamagedRunError
from labrtn.store.arrays import Arrays, StoredSamples
from labrtn.store.journal import trace_name
from labrtn.store.layout import DATA, Group


class SampleReader:
    """Reads samples from the run at `path`. `groups` is that of the run's `Journal`."""

    def __init__(self, path: Path, groups: dict[str, Group]) -> None:
        self.groups = groups
        self.arrays = Arrays(path / DATA, groups)

    def read(self, entry: TraceEntry) -> StoredSamples:
        """Return a trace's samples without padding. Raise DamagedRunError if they are not as written."""
        name = trace_name(entry)
        if entry.get("device") is not None:
            name += f" (device {entry['device']})"
        try:
            samples = self.arrays.read_samples(entry["kind"], entry["row"], entry["n_valid"])
        except Exception as error:  # each codec has errors of its own
            raise DamagedRunError(f"trace {name} is damaged: {str(error).split('. ')[0]}") from error
        if samples.checksum != entry["checksum"]:  # Zarr reads a missing chunk as NaN, without an error
            raise DamagedRunError(f"trace {name} is damaged: a chunk is missing or was replaced")
        return samples
