"""Creates, writes and reads the Zarr arrays of a run.

There is a Zarr group for each kind of trace. It has three arrays over (trace, sample), for the signal, its
axis and its status, and one array over (trace) for each of `layout.COLUMNS`. The arrays get their final size
when the run is created. No chunk holds samples of two traces, so writing a trace never touches an earlier
one, and every chunk has a checksum. Other modules use this one through `RunWriter` and `SampleReader`.
"""

import math
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import google_crc32c
import numpy as np
import zarr
from numcodecs import Blosc
from numpy.typing import NDArray
from zarr.abc.buffer import Buffer
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.storage import LocalStore

from labrtn.core.records import RunAttributes, TraceEntry
from labrtn.store.files import with_retries, write_durably
from labrtn.store.layout import COLUMNS, ArraySpec, Flag, Group, sample_arrays
from labrtn.store.lines import to_strict_json

_MAX_SAMPLES_PER_CHUNK = 2**20
_ROWS_PER_CHUNK = 1024
_BLOSC = Blosc("zstd", 1, Blosc.SHUFFLE)  # must match the codec that `_create_array` declares


class _DurableStore(LocalStore):
    """A Zarr store that syncs each file. Zarr's own does not, so a power cut could leave empty files."""

    async def set(self, key: str, value: Buffer) -> None:
        self._check_writable()
        write_durably(self.root / key, value.to_bytes())


@dataclass(frozen=True)
class StoredSamples:
    """The samples of one trace or sweep, as they are stored."""

    signal: NDArray[Any]  # amperes, counts, or the unit of an imported trace
    axis: NDArray[np.float64]  # seconds from the trace's start, or the swept voltage
    status: NDArray[np.uint8]  # the ASCII code of the instrument's status letter; 0 if missing

    @property
    def arrays(self) -> list[NDArray[Any]]:
        return [self.signal, self.axis, self.status]

    @property
    def checksum(self) -> int:
        """The CRC-32 of the three arrays, which the journal stores."""
        return zlib.crc32(b"".join(array.tobytes() for array in self.arrays))


def create_arrays(path: Path, attributes: RunAttributes, groups: Mapping[str, Group]) -> None:
    """Create the empty arrays for each kind of trace, under a root group with these attributes."""
    root = zarr.open_group(
        _DurableStore(path), mode="a", zarr_format=3, attributes=to_strict_json(attributes)
    )
    flag_attributes = {
        "flag_masks": list(map(int, Flag)),
        "flag_meanings": " ".join(str(f.name).lower() for f in Flag),
    }
    for kind, group in groups.items():
        node = root.create_group(kind, overwrite=True)
        per_sample = sample_arrays(kind, group)
        _, axis_name, *_ = per_sample
        coordinates = {"coordinates": " ".join([*COLUMNS, axis_name])}
        for name, column in per_sample.items():
            chunks = (1, min(group.samples, _MAX_SAMPLES_PER_CHUNK))
            _create_array(
                node,
                name,
                column,
                (group.rows, group.samples),
                chunks,
                coordinates if name == group.signal else {},
            )
        for name, column in COLUMNS.items():
            chunk = min(group.rows, _ROWS_PER_CHUNK)
            _create_array(
                node, name, column, (group.rows,), (chunk,), flag_attributes if name == "flags" else {}
            )


def _create_array(
    node: zarr.Group,
    name: str,
    column: ArraySpec,
    shape: tuple[int, ...],
    chunks: tuple[int, ...],
    attributes: Mapping[str, Any],
) -> None:
    node.create_array(
        name,
        shape=shape,
        chunks=chunks,
        dtype=column.dtype,
        fill_value=column.fill,
        compressors=[BloscCodec(cname="zstd", clevel=1, shuffle="shuffle"), Crc32cCodec()],
        chunk_key_encoding={"name": "default", "separator": "."},  # "/" would make a folder for each trace
        dimension_names=("trace", "sample") if len(shape) == 2 else ("trace",),
        attributes=column.attributes | dict(attributes),
    )


class Arrays:
    """The arrays in the Zarr folder `path`. `groups` gives their size for each kind of trace."""

    def __init__(self, path: Path, groups: Mapping[str, Group], *, writable: bool = False) -> None:
        self._groups = groups
        self._store = _DurableStore(path, read_only=not writable)
        self._open: dict[str, zarr.Array[Any]] = {}

    def write_samples(self, kind: str, row: int, samples: StoredSamples) -> int:
        """Write one trace, padded to the length of its row. Return the checksum that it has when read."""
        group = self._groups[kind]
        arrays = sample_arrays(kind, group)
        padded = [np.full(group.samples, column.fill, column.dtype) for column in arrays.values()]
        for name, values, whole in zip(arrays, samples.arrays, padded, strict=True):
            # NaN has many bit patterns. Keep that of the fill value, as an empty chunk reads back as it.
            np.copyto(whole[: len(values)], values, where=~np.isnan(values), casting="same_kind")
            self._write_chunks(
                f"{kind}/{name}/c.{row}.", whole, min(len(whole), _MAX_SAMPLES_PER_CHUNK), arrays[name]
            )
        return StoredSamples(*(whole[: len(samples.signal)] for whole in padded)).checksum

    def read_samples(self, kind: str, row: int, count: int) -> StoredSamples:
        """Return the first `count` samples of a row, without checking them against the journal."""
        names = sample_arrays(kind, self._groups[kind])
        return StoredSamples(*(self._read(kind, name, (row, slice(count))) for name in names))

    def columns(self, kind: str) -> list[str]:
        """Return the names of the columns that this run has. A run of an earlier release has fewer."""
        folder = self._store.root / kind
        return [
            name
            for name, column in COLUMNS.items()
            if not column.optional or (folder / name / "zarr.json").exists()
        ]

    def write_columns(self, kind: str, entries: Sequence[TraceEntry], start: int) -> None:
        """Write the columns of `entries[start:]`. Whole chunks are rewritten, which repairs damaged ones."""
        start -= start % _ROWS_PER_CHUNK
        n_rows = self._groups[kind].rows
        stop = min(n_rows, math.ceil(len(entries) / _ROWS_PER_CHUNK) * _ROWS_PER_CHUNK)
        if stop <= start:
            return
        chunk_size = min(n_rows, _ROWS_PER_CHUNK)
        for name in self.columns(kind):
            values = column_values(name, entries[start:], stop - start)
            self._write_chunks(f"{kind}/{name}/c.", values, chunk_size, COLUMNS[name], start // chunk_size)

    def read_column(self, kind: str, name: str) -> NDArray[Any]:
        return self._read(kind, name, (slice(None),))

    def _write_chunks(
        self, prefix: str, values: NDArray[Any], chunk_size: int, column: ArraySpec, first: int = 0
    ) -> None:
        """Write `values` as chunks of `chunk_size` items, in files named `prefix` and a number from `first`.

        The chunks are encoded here exactly as Zarr would encode them, because Zarr's own writer takes ten
        times as long. As in Zarr, a chunk that holds only the fill value has no file.
        """
        self._store._check_writable()
        for number, start in enumerate(range(0, len(values), chunk_size), first):
            path = self._store.root / f"{prefix}{number}"
            chunk = np.full(chunk_size, column.fill, np.dtype(column.dtype).newbyteorder("<"))
            empty = chunk.tobytes()
            part = values[start : start + chunk_size]
            chunk[: len(part)] = part
            if chunk.tobytes() == empty:
                with_retries(partial(path.unlink, missing_ok=True))
            else:
                packed = bytes(_BLOSC.encode(chunk))
                write_durably(path, packed + google_crc32c.value(packed).to_bytes(4, "little"))

    def _read(self, kind: str, name: str, where: tuple[int | slice, ...]) -> NDArray[Any]:
        return np.asarray(with_retries(lambda: self._array(kind, name)[where]))

    def _array(self, kind: str, name: str) -> "zarr.Array[Any]":
        key = f"{kind}/{name}"
        if key not in self._open:
            self._open[key] = zarr.open_array(self._store, path=key, zarr_format=3, mode="r")
        return self._open[key]


def column_values(name: str, entries: Sequence[Mapping[str, Any]], length: int) -> NDArray[Any]:
    """Return a column of the given length from the journal's entries, with its fill value where they end."""
    column = COLUMNS[name]
    values = np.full(length, column.fill, column.dtype)
    known = (1 if name == "stored" else entry.get(name) for entry in entries)
    values[: len(entries)] = [column.fill if value is None else value for value in known]
    return values
