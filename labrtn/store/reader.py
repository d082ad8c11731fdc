"""Reads stored samples, and trusts none that the journal's checksum does not confirm."""

from pathlib import Path

from labrtn.errors import DamagedRunError
from labrtn.store.arrays import Arrays, StoredSamples
from labrtn.store.journal import trace_name
from labrtn.store.layout import DATA, Group
from labrtn.store.lines import Entry


class SampleReader:
    def __init__(self, path: Path, groups: dict[str, Group]) -> None:
        self.groups = groups
        self.arrays = Arrays(path / DATA, groups)

    def read(self, entry: Entry) -> StoredSamples:
        """The samples of one of the journal's traces."""
        name = trace_name(entry) + (f" (device {entry['device']})" if entry.get("device") is not None else "")
        try:
            samples = self.arrays.read_samples(entry["kind"], entry["row"], entry["n_valid"])
        except Exception as error:  # each codec has errors of its own
            raise DamagedRunError(f"trace {name} is damaged: {str(error).split('. ')[0]}") from error
        if samples.checksum != entry["checksum"]:  # a missing chunk reads silently as NaN
            raise DamagedRunError(f"trace {name} is damaged: a chunk is missing or was replaced")
        return samples
