"""Writes the samples of traces as CSV or as a MATLAB file, with their units.

`read_traces` reads both back with the same values.
"""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from labrtn.core.arrays import Floats
from labrtn.errors import InputError
from labrtn.formats.trace import Trace
from labrtn.formats.writers.common import (
    atomic_write,
    checked_suffix,
    distinct_names,
    escape_formula,
    with_unit,
)

_MAX_MAT_BYTES = 2**31  # of one variable in a version 5 file


def write_traces(traces: Iterable[Trace], path: str | os.PathLike[str]) -> Path:
    """Write the traces as one long CSV table or as a MATLAB struct array, and return the file's path.

    The path's suffix chooses the format. For CSV the traces are read twice, so that they need not all be in
    memory, unless they come from an iterator. Raises InputError if the suffix is unknown, there are no
    traces, or the file cannot be written.
    """
    path = Path(path)
    suffix = checked_suffix(path, (".csv", ".mat"))
    traces = list(traces) if isinstance(traces, Iterator) else traces
    if next(iter(traces), None) is None:
        raise InputError("there are no traces to write")
    write = _write_trace_csv if suffix == ".csv" else _write_trace_mat
    with atomic_write(path) as draft:
        write(traces, draft)
    return path


def _arrays(trace: Trace) -> dict[tuple[str, str], Floats]:
    """Return the trace's arrays, keyed by their name and unit."""
    arrays = {} if trace.times is None else {("time", "s"): trace.times}
    if trace.voltage is not None:
        arrays[f"{trace.swept} voltage".strip(), "V"] = trace.voltage
    if trace.apertures is not None:
        arrays["aperture", "s"] = trace.apertures
    if any(len(array) != len(trace.values) for array in arrays.values()):
        raise InputError(f"{trace.name}: its times, voltages and values differ in length")
    return arrays | {(trace.quantity, trace.unit or "a.u."): trace.values}


def _write_trace_csv(traces: Iterable[Trace], path: Path) -> None:
    """Write the traces below each other. A column that a trace lacks is left empty in its rows."""
    import pyarrow as pa
    from pyarrow import csv

    def columns(trace: Trace) -> dict[str, Floats]:
        biases = {(f"{t} voltage", "V"): np.broadcast_to(v, len(trace.values)) for t, v in trace.bias.items()}
        return {escape_formula(with_unit(*key)): array for key, array in (_arrays(trace) | biases).items()}

    layouts = [(trace.name or "trace", list(columns(trace))) for trace in traces]
    names = distinct_names(name for name, _ in layouts)
    headings = list(dict.fromkeys(heading for _, own in layouts for heading in own))
    schema = pa.schema(
        [*((name, pa.float64()) for name in headings), ("trace", pa.string()), ("kind", pa.string())]
    )
    with path.open("wb") as file:
        file.write("\ufeff".encode())  # the byte order mark tells Excel that it is UTF-8
        with csv.CSVWriter(file, schema) as writer:
            for name, trace in zip(names, traces, strict=True):
                own, length = columns(trace), len(trace.values)
                numbers = [pa.array(own[h]) if h in own else pa.nulls(length, pa.float64()) for h in headings]
                labels = [pa.repeat(escape_formula(text), length) for text in (name, trace.kind)]
                writer.write_table(pa.table([*numbers, *labels], schema=schema))


def _write_trace_mat(traces: Iterable[Trace], path: Path) -> None:
    """Write the struct array `traces`, with one element for each trace. A field that it lacks is empty."""
    from scipy.io import savemat

    records, n_bytes = [], 0
    for trace in traces:
        record: dict[str, Any] = {
            "name": trace.name or "trace",
            "kind": trace.kind,
            "quantity": trace.quantity,
        }
        for (key, unit), array in _arrays(trace).items():
            field = "value" if key == trace.quantity else key.replace(" ", "_")
            record |= {field: array, f"{field}_unit": unit}
        records.append(record | {f"{terminal}_bias": volts for terminal, volts in trace.bias.items()})
        n_bytes += sum(np.asarray(value).nbytes for value in records[-1].values())
        if n_bytes >= _MAX_MAT_BYTES:
            raise InputError("the traces exceed the 2 GiB that a MATLAB variable holds; write fewer, or CSV")
    for record, name in zip(records, distinct_names(str(record["name"]) for record in records), strict=True):
        record["name"] = name
    fields = list(dict.fromkeys(field for record in records for field in record))
    structs = np.empty(len(records), dtype=[(field, object) for field in fields])
    for k, record in enumerate(records):
        structs[k] = tuple(record.get(field, np.empty((0, 0))) for field in fields)
    with path.open("wb") as file:
        savemat(file, {"traces": structs}, oned_as="column")
