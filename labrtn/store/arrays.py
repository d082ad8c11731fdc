"""The Zarr side of a run: sized in advance, a chunk for each trace, and a checksum on every chunk."""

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

from labrtn.store.files import with_retries, write_durably
from labrtn.store.layout import COLUMNS, ArraySpec, Flag, Group, sample_arrays
from labrtn.store.lines import Entry, to_strict_json

_MOST_SAMPLES_IN_A_CHUNK = 2**20
_ROWS_IN_A_CHUNK = 1024
_BLOSC = Blosc("zstd", 1, Blosc.SHUFFLE)  # as `_create` declares it


class _DurableStore(LocalStore):
    """Zarr's own store never syncs, so a power cut could leave empty chunks."""

    async def set(self, key: str, value: Buffer) -> None:
        self._check_writable()
        write_durably(self.root / key, value.to_bytes())


@dataclass(frozen=True)
class StoredSamples:
    signal: NDArray[Any]
    axis: NDArray[np.float64]  # seconds from the trace's start, or gate volts
    status: NDArray[np.uint8]

    @property
    def arrays(self) -> list[NDArray[Any]]:
        return [self.signal, self.axis, self.status]

    @property
    def checksum(self) -> int:
        return zlib.crc32(b"".join(array.tobytes() for array in self.arrays))


def create_arrays(path: Path, attributes: Mapping[str, Any], groups: Mapping[str, Group]) -> None:
    root = zarr.open_group(
        _DurableStore(path), mode="a", zarr_format=3, attributes=to_strict_json(attributes)
    )
    flag_attributes = {
        "flag_masks": list(map(int, Flag)),
        "flag_meanings": " ".join(str(f.name).lower() for f in Flag),
    }
    for kind, group in groups.items():
        node, per_sample = root.create_group(kind, overwrite=True), sample_arrays(kind, group)
        coordinates = {"coordinates": " ".join([*COLUMNS, list(per_sample)[1]])}
        for name, column in per_sample.items():
            chunks = (1, min(group.samples, _MOST_SAMPLES_IN_A_CHUNK))
            _create(
                node,
                name,
                column,
                (group.rows, group.samples),
                chunks,
                coordinates if name == group.signal else {},
            )
        for name, column in COLUMNS.items():
            chunk = min(group.rows, _ROWS_IN_A_CHUNK)
            _create(node, name, column, (group.rows,), (chunk,), flag_attributes if name == "flags" else {})


def _create(
    node: zarr.Group,
    name: str,
    column: ArraySpec,
    shape: tuple[int, ...],
    chunks: tuple[int, ...],
    more: Mapping[str, Any],
) -> None:
    node.create_array(
        name,
        shape=shape,
        chunks=chunks,
        dtype=column.dtype,
        fill_value=column.fill,
        compressors=[BloscCodec(cname="zstd", clevel=1, shuffle="shuffle"), Crc32cCodec()],
        chunk_key_encoding={"name": "default", "separator": "."},  # "/" would make a folder for each trace
        dimension_names=("trace", "sample")[: len(shape)],
        attributes=column.attributes | dict(more),
    )


class Arrays:
    def __init__(self, path: Path, groups: Mapping[str, Group], *, writable: bool = False) -> None:
        self._groups = groups
        self._store = _DurableStore(path, read_only=not writable)
        self._open: dict[str, zarr.Array[Any]] = {}

    def write_samples(self, kind: str, row: int, samples: StoredSamples) -> int:
        """Returns the checksum of the samples as they will read back."""
        group = self._groups[kind]
        arrays = sample_arrays(kind, group)
        padded = [np.full(group.samples, column.fill, column.dtype) for column in arrays.values()]
        for name, values, whole in zip(arrays, samples.arrays, padded, strict=True):
            # A chunk that holds nothing is left out, so only the fill's own NaN is sure to read back.
            np.copyto(whole[: len(values)], values, where=~np.isnan(values), casting="same_kind")
            self._write_chunks(
                f"{kind}/{name}/c.{row}.", whole, min(len(whole), _MOST_SAMPLES_IN_A_CHUNK), arrays[name]
            )
        return StoredSamples(*(whole[: len(samples.signal)] for whole in padded)).checksum

    def read_samples(self, kind: str, row: int, count: int) -> StoredSamples:
        names = sample_arrays(kind, self._groups[kind])
        return StoredSamples(*(self._read(kind, name, (row, slice(count))) for name in names))

    def columns(self, kind: str) -> list[str]:
        """List the columns that this run has. Its metadata never change, so an older run gains none."""
        folder = self._store.root / kind
        return [
            name
            for name, column in COLUMNS.items()
            if not column.optional or (folder / name / "zarr.json").exists()
        ]

    def write_columns(self, kind: str, entries: Sequence[Entry], start: int) -> None:
        """Write the chunks that hold `entries[start:]`. Whole chunks, so that a damaged one is mended."""
        start -= start % _ROWS_IN_A_CHUNK
        stop = min(self._groups[kind].rows, -(-len(entries) // _ROWS_IN_A_CHUNK) * _ROWS_IN_A_CHUNK)
        for name in self.columns(kind) if stop > start else ():
            values, size = (
                column_values(name, entries[start:], stop - start),
                min(self._groups[kind].rows, _ROWS_IN_A_CHUNK),
            )
            self._write_chunks(f"{kind}/{name}/c.", values, size, COLUMNS[name], start // size)

    def read_column(self, kind: str, name: str) -> NDArray[Any]:
        return self._read(kind, name, (slice(None),))

    def _write_chunks(
        self, prefix: str, values: NDArray[Any], size: int, column: ArraySpec, first: int = 0
    ) -> None:
        """Encode whole chunks as Zarr would. Its own writer spends ten times as long on its event loop."""
        self._store._check_writable()
        for number, start in enumerate(range(0, len(values), size), first):
            chunk, part = (
                np.full(size, column.fill, np.dtype(column.dtype).newbyteorder("<")),
                values[start : start + size],
            )
            path, empty = self._store.root / f"{prefix}{number}", chunk.tobytes()
            chunk[: len(part)] = part
            if chunk.tobytes() == empty:
                with_retries(partial(path.unlink, missing_ok=True))
            else:
                packed = bytes(_BLOSC.encode(chunk))
                write_durably(path, packed + google_crc32c.value(packed).to_bytes(4, "little"))

    def _read(self, kind: str, name: str, where: tuple[int | slice, ...]) -> NDArray[Any]:
        return np.asarray(with_retries(lambda: self._array(kind, name)[where]))

    def _array(self, kind: str, name: str) -> "zarr.Array[Any]":
        if (key := f"{kind}/{name}") not in self._open:
            self._open[key] = zarr.open_array(self._store, path=key, zarr_format=3, mode="r")
        return self._open[key]


def column_values(name: str, entries: Sequence[Entry], length: int) -> NDArray[Any]:
    """A column as the journal has it."""
    column = COLUMNS[name]
    values = np.full(length, column.fill, column.dtype)
    known = (1 if name == "stored" else entry.get(name) for entry in entries)
    values[: len(entries)] = [column.fill if value is None else value for value in known]
    return values
