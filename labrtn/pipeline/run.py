"""A run as users see it: samples as xarray, and everything else as pandas tables."""

import math
import os
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from labrtn.core import hooks
from labrtn.errors import InputError
from labrtn.store.apertures import changing_apertures
from labrtn.store.arrays import StoredSamples, column_values
from labrtn.store.corrections import Corrections, correction_rows
from labrtn.store.journal import Journal, trace_name
from labrtn.store.layout import COLUMNS, DATA, SWEEP, SWEEPS, sample_arrays
from labrtn.store.lines import Entry
from labrtn.store.reader import SampleReader
from labrtn.store.results import (
    ONLINE,
    Key,
    ResultReader,
    SetName,
    describe_set,
    existing_results,
    key_of,
    result_sets,
    stored_defects,
)
from labrtn.store.status import status

if TYPE_CHECKING:
    from labrtn.analysis.results import RecoveryResult, RtnResult

_IDENTITY = ["kind", "trace", "device", "step", "cycle"]
_DEVICE = ["row", "column", "type", "geometry", "width", "length"]
_MEASURED = [name for name in COLUMNS if name not in (*_IDENTITY, "stored")]
_TRACE_NUMBERS = [
    "noise",
    "first_noise",
    "detection_limit",
    "shift_start",
    "shift_end",
    "gm",
    "gm_error",
    "frequency",
    "df_over_f",
    "df_over_f_raw",
    "df_variance",
]
_CURVE_NUMBERS = ["vth_constant_current", "vth_max_gm", "gm_max", "subthreshold_slope"]
_TRAP_NUMBERS = [
    name + end for name in ("amplitude", "tau_capture", "tau_emission") for end in ("", "_low", "_high")
]
_TEXT = ["type", "geometry", "quantity", "unit"]
_WARNINGS = ["warnings", "warning_list"]  # for reading, and for programs: a warning may hold semicolons
_EMISSION_NUMBERS = ["time", "amplitude", "amplitude_low", "amplitude_high"]


class Run(hooks.NotebookDisplay):
    """A snapshot of a run, finished or not. Open it again to see newer traces."""

    def __init__(self, path: Path, results: SetName = ONLINE, *, review: bool = True) -> None:
        self.path, self._review = path, review
        self._misfits: dict[int, str] = {}  # why a correction does not fit, by its number
        self._reader = existing_results(path, results)
        self.results = self._reader.name  # of the set that the tables show

    @cached_property
    def _snapshot(self) -> tuple[dict[Key, Entry], Journal, dict[str, Any]]:
        """Read on first use, so that a reanalysis can return a run of any size."""
        results = {key_of(result): result for result in self._reader.new_results()}
        journal = Journal(self.path)
        for entry in filter(self._corrections.of, journal.traces if self._corrections.all else ()):
            found = results.get(key_of(entry), {})
            results[key_of(entry)], misfits = self._corrections.apply(entry, found, self._reader.about)
            self._misfits |= misfits
        return results, journal, status(journal, self._reader)

    @cached_property
    def _corrections(self) -> Corrections:
        return Corrections(self.path if self._review else None)

    @cached_property
    def corrections(self) -> pd.DataFrame:
        """A row for each correction by hand. The tables follow those whose `status` is "applied"."""
        self._snapshot  # noqa: B018 (applies them)
        columns = ["number", "time", "action", "trace", "device", "what", "reason", "status", "problem"]
        return pd.DataFrame(correction_rows(self._corrections, self._misfits), columns=columns)

    def without_review(self) -> "Run":
        """Return the same snapshot without the corrections by hand."""
        run, (results, journal, state) = Run(self.path, review=False), self._snapshot
        keys = [key_of(entry) for entry in journal.traces if self._corrections.of(entry)]
        run._reader, run.results = self._reader, self.results
        run._snapshot = results | {key: self._reader.get(key) or {} for key in keys}, journal, state
        return run

    @property
    def _journal(self) -> Journal:
        return self._snapshot[1]

    @property
    def status(self) -> dict[str, Any]:
        return self._snapshot[2]

    @property
    def attributes(self) -> dict[str, Any]:
        return self._journal.attributes

    @property
    def settings(self) -> dict[str, Any]:
        """The settings of the analysis that made the tables, where they differ from the defaults."""
        self._snapshot  # noqa: B018 (reads the result set)
        return dict(self._reader.about.get("settings", {}))

    @cached_property
    def result_sets(self) -> pd.DataFrame:
        """A row for each result set in the run's folder, with how it was made."""
        readers = [ResultReader(self.path, name).caught_up() for name in result_sets(self.path)]
        rows = [{"name": r.name, **describe_set(r.about), "results": len(r.done)} for r in readers]
        return pd.DataFrame(rows, columns=["name", *describe_set({}), "results"])

    @cached_property
    def _samples(self) -> SampleReader:
        return SampleReader(self.path, self._journal.groups)

    def __repr__(self) -> str:
        counts = "{stored} of {planned} traces stored, {analyzed} analysed".format(**self.status)
        return f"<Run {self.status['name']!r} at {self.path}: {self.status['state']}, {counts}>"

    @cached_property
    def data(self) -> dict[str, xr.Dataset]:
        """The stored rows of each kind of measurement. Samples are read when they are used."""
        datasets = {}
        for kind in self._journal.groups:
            entries = [entry for entry in self._journal.traces if entry["kind"] == kind]
            whole = xr.open_zarr(
                self.path / DATA, group=kind, consolidated=False, chunks=None, decode_timedelta=False
            )
            rows = [entry["row"] for entry in entries]
            # The journal is ahead of the columns while a run goes on.
            columns = {
                name: (
                    "trace",
                    column_values(name, entries, len(rows)),
                    whole[name].attrs if name in whole.variables else column.attributes,
                )
                for name, column in COLUMNS.items()
            }
            datasets[kind] = (
                whole.isel(trace=rows).assign_coords(columns | {"trace": rows}).drop_vars("stored")
            )
        return datasets

    def trace(self, kind: str, trace: int) -> xr.DataArray:
        """One trace or sweep without its padding, checked against the journal's checksum."""
        samples: StoredSamples = self._samples.read(entry := self._entry(kind, trace))
        (name, signal), (axis_name, axis), _ = sample_arrays(kind, self._journal.groups[kind]).items()
        coordinates = {
            axis_name: (axis_name, samples.axis, {"units": axis.units}),
            "status": (axis_name, samples.status),
        }
        if (apertures := changing_apertures(entry, len(samples.axis))) is not None:
            coordinates["aperture"] = (axis_name, apertures, {"units": "s"})
        details = {"aperture": math.nan} | {c: entry[c] for c in COLUMNS if entry.get(c) is not None}
        return xr.DataArray(
            samples.signal,
            coordinates,
            [axis_name],
            name,
            {"units": entry.get("unit", signal.units), **details},
        )

    def result(self, kind: str, trace: int) -> "RtnResult | RecoveryResult":
        """Analyse one trace again as its result set was, and return the whole result, with its `.plot()`.

        It follows the corrections by hand. It raises `InputError` if there is no such trace, or for a sweep.
        """
        from labrtn.pipeline.trace.corrected import stored_fit

        entry = self._entry(kind, trace)
        return stored_fit(self._journal, entry, self._reader.about, self._corrections.of(entry))

    def _entry(self, kind: str, trace: int) -> Entry:
        for entry in self._journal.traces:
            if key_of(entry) == (kind, trace):
                return entry
        raise InputError(f"{self.path} has no trace {kind}/{trace}")

    @cached_property
    def traces(self) -> pd.DataFrame:
        """A row for each trace in time, with its conditions and, once analysed, its results."""
        rows = [self._row(entry) for entry in self._journal.traces if entry["kind"] not in SWEEPS]
        verdicts = ["analyzed", "gradual", "independent", "trusted", "only_rough", "accepted", "excluded"]
        columns = [
            *_IDENTITY,
            "name",
            *self._source,
            *_DEVICE,
            *_MEASURED,
            "duration",
            "quantity",
            "unit",
            *_TRACE_NUMBERS,
            "traps",
            "emissions",
            "defects",
        ]
        table = _table(
            rows,
            [*columns, *verdicts, *_WARNINGS, "codes"],
            ["duration", *_TRACE_NUMBERS, "traps", "emissions", "defects"],
        )
        return table.assign(**{name: table[name].eq(True) for name in verdicts})

    @cached_property
    def curves(self) -> pd.DataFrame:
        """A row for each Id-Vg sweep."""
        rows = [self._row(entry) for entry in self._journal.traces if entry["kind"] == SWEEP]
        conditions = ["t_start", "vd", "temperature_c", "earlier_stress", "flags"]
        return _table(
            rows,
            [
                *_IDENTITY,
                "name",
                *self._source,
                *_DEVICE,
                *conditions,
                *_CURVE_NUMBERS,
                *_WARNINGS,
                "excluded",
            ],
            _CURVE_NUMBERS,
        )

    @cached_property
    def traps(self) -> pd.DataFrame:
        """A row for each RTN trap in each trace. `_low` and `_high` bound the 95% intervals."""
        return self._found(
            lambda result: result.get("traps", ()), dict.fromkeys([*_TRAP_NUMBERS, "switches"], float)
        )

    @cached_property
    def emissions(self) -> pd.DataFrame:
        """A row for each emission. Its `time` counts from the end of stress."""
        return self._found(
            lambda result: result.get("emissions", ()), dict.fromkeys(_EMISSION_NUMBERS, float)
        )

    @cached_property
    def defects(self) -> pd.DataFrame:
        """A row for each state of each multi-state defect. Its `level` is its step from state 0."""
        types = {"defect": int, "state": int, "level": float, "occupancy": float, "mean_dwell": float}
        return self._found(_states, types | {"joint": bool})

    @cached_property
    def rates(self) -> pd.DataFrame:
        """A row for each transition of each multi-state defect, with its `rate` per second."""
        types = {"defect": int, "from_state": int, "to_state": int, "step_size": float, "rate": float}
        return self._found(_transitions, types | {"joint": bool})

    @cached_property
    def devices(self) -> pd.DataFrame:
        """A row for each device in the recipe, with the reason if it was retired."""
        retired = self._journal.retired
        rows = [{"device": n, **device, "retired": retired.get(n, "")} for n, device in self._devices.items()]
        return _table(rows, ["device", *["label"] * bool(self._source), *_DEVICE, "retired"], [])

    @cached_property
    def events(self) -> pd.DataFrame:
        """The journal without its traces: starts, stops, stresses, temperatures and rail voltages."""
        return pd.DataFrame(
            [event for event in self._journal.events() if event["event"] not in ("trace", "created")]
        )

    @cached_property
    def _devices(self) -> dict[int, Entry]:
        table = pd.DataFrame(self.attributes.get("devices", {"number": []})).set_index("number")
        return {int(str(number)): dict(row) for number, row in table.to_dict("index").items()}  # type: ignore[arg-type]

    @property
    def _source(self) -> list[str]:
        return ["source", "chosen"] if "imported" in self.attributes else []

    def _row(self, entry: Entry) -> Entry:
        result = self._snapshot[0].get(key_of(entry), {})
        counts: Entry = {name: len(result[name]) for name in ("traps", "emissions") if name in result}
        counts |= {"defects": len(stored_defects(result))} if "traps" in result else {}
        described = {"trace": entry["row"], "name": trace_name(entry), "analyzed": bool(result)}
        device = dict.fromkeys(_DEVICE) | self._devices.get(entry.get("device", -1), {})
        warnings = result.get("warnings", [])
        described |= {"warnings": "; ".join(warnings), "warning_list": warnings}
        described["excluded"] = self._corrections.excludes(entry)
        described["codes"] = [diagnostic["code"] for diagnostic in result.get("diagnostics", ())]
        if described["excluded"]:  # its traps and emissions are in no table
            counts = dict.fromkeys(counts) | {"trusted": False, "only_rough": False, "accepted": False}
        return entry | result | counts | described | device

    def _found(self, rows_of: Callable[[Entry], Iterable[Entry]], types: dict[str, type]) -> pd.DataFrame:
        """Tabulate what each result holds, beside its trace's identity. Excluded traces give nothing."""
        rows = []
        for entry in self._journal.traces:
            result = self._snapshot[0].get(key_of(entry), {})
            for found in () if self._corrections.excludes(entry) else rows_of(result):
                rows.append(
                    entry
                    | {"trace": entry["row"], "unit": result.get("unit"), "trusted": result["trusted"]}
                    | found
                )
        return _table(rows, [*_IDENTITY, *types, "unit", "trusted"], []).astype(types | {"trusted": bool})


def _states(result: Entry) -> Iterator[Entry]:
    for number, defect in enumerate(stored_defects(result), 1):
        for state, level in enumerate(defect["levels"]):
            leaving = sum(defect["rates"][state])
            yield {
                "defect": number,
                "state": state,
                "level": level,
                "occupancy": defect["occupancy"][state],
                "mean_dwell": 1 / leaving if leaving else math.inf,
                "joint": defect["joint"],
            }


def _transitions(result: Entry) -> Iterator[Entry]:
    for number, defect in enumerate(stored_defects(result), 1):
        for start, end in zip(*np.nonzero(defect["rates"]), strict=True):
            yield {
                "defect": number,
                "from_state": start,
                "to_state": end,
                "step_size": defect["levels"][end] - defect["levels"][start],
                "rate": defect["rates"][start][end],
                "joint": defect["joint"],
            }


def _table(rows: list[Entry], columns: list[str], numbers: list[str]) -> pd.DataFrame:
    table = pd.DataFrame(rows, columns=columns)
    types: dict[str, Any] = dict.fromkeys(
        [*numbers, *(n for n in ("width", "length") if n in columns)], float
    )
    # pandas takes a column that holds nothing yet for numbers.
    types |= {name: object for name in _TEXT if name in columns and table[name].isna().all()}
    for name in set(columns) & set(COLUMNS):
        table[name] = column_values(name, rows, len(rows)).astype(
            float if COLUMNS[name].dtype[0] == "f" else int
        )
    return table.astype(types)


def open_run(path: str | os.PathLike[str], *, results: SetName = ONLINE, review: bool = True) -> Run:
    """Open a run, finished or not, with one of its result sets: a name, or the path of a set kept elsewhere.

    A run that was not analysed online opens with its default reanalysis, or else with its latest.
    The tables follow the corrections by hand, unless `review` is false.
    """
    run = Run(Path(path), results, review=review)
    run.status  # noqa: B018 (takes the snapshot now)
    return run
