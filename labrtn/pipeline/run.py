"""`labrtn.open_run`: a run as users see it, with its samples as xarray and all else as pandas tables.

`Run` reads the run's folder through `labrtn.store`, and never writes to it.
"""

import math
import os
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd
import xarray as xr

from labrtn.core import hooks
from labrtn.core.records import Json, RunAttributes, RunStatus, TraceEntry
from labrtn.errors import InputError
from labrtn.store.apertures import changing_apertures
from labrtn.store.arrays import column_values
from labrtn.store.corrections import CorrectionRow, Corrections, Problems, correction_rows
from labrtn.store.journal import Journal
from labrtn.store.layout import COLUMNS, DATA, SWEEPS, sample_arrays
from labrtn.store.reader import SampleReader
from labrtn.store.results import (
    ONLINE,
    ResultReader,
    SetName,
    describe_set,
    existing_results,
    key_of,
    result_sets,
)
from labrtn.store.status import status
from labrtn.store.tables import RunTables

if TYPE_CHECKING:
    from labrtn.analysis.results import RecoveryResult, RtnResult


class _Snapshot(NamedTuple):
    tables: RunTables
    status: RunStatus
    problems: Problems  # the corrections that cannot be applied to this result set


class Run(hooks.NotebookDisplay):
    """A snapshot of a run, finished or not. Open the run again to see newer traces.

    `labrtn.open_run`, `labrtn.run`, `labrtn.resume` and `labrtn.reanalyze` return one, and `labrtn.open_run`
    has an example. A trace is identified by its `kind` and by its number within that kind, which the tables
    call `trace`. Values are in SI units, and temperatures in degrees Celsius.

    Attributes:
        path: The run's folder.
        results: The name of the result set that the tables show.
    """

    def __init__(self, path: Path, results: SetName = ONLINE, *, review: bool = True) -> None:
        self.path, self._review = path, review
        self._reader = existing_results(path, results)
        self.results = self._reader.name

    def __repr__(self) -> str:
        counts = "{stored} of {planned} traces stored, {analyzed} analyzed".format(**self.status)
        return f"<Run {self.status['name']!r} at {self.path}: {self.status['state']}, {counts}>"

    @property
    def status(self) -> RunStatus:
        """How far the run has come, as `labrtn status --json` prints it."""
        return self._snapshot.status

    @property
    def attributes(self) -> RunAttributes:
        """What was stored when the run was created, such as its recipe and its bench."""
        return self._journal.attributes

    @property
    def settings(self) -> Json:
        """The settings of the analysis that made the tables, where they differ from the defaults."""
        self._snapshot  # noqa: B018 (reads the result set)
        return dict(self._reader.about.get("settings", {}))

    @cached_property
    def traces(self) -> pd.DataFrame:
        """A row for each trace in time, with its conditions and, once it is analyzed, its results."""
        return self._snapshot.tables.traces()

    @cached_property
    def curves(self) -> pd.DataFrame:
        """A row for each Id-Vg sweep, with its threshold voltages, peak gm and subthreshold slope."""
        return self._snapshot.tables.curves()

    @cached_property
    def traps(self) -> pd.DataFrame:
        """A row for each RTN trap in each trace. `_low` and `_high` bound the 95% intervals."""
        return self._snapshot.tables.traps()

    @cached_property
    def emissions(self) -> pd.DataFrame:
        """A row for each emission in each recovery. Its `time` counts from the end of the stress."""
        return self._snapshot.tables.emissions()

    @cached_property
    def defects(self) -> pd.DataFrame:
        """A row for each state of each multi-state defect. Its `level` is its step from state 0."""
        return self._snapshot.tables.defects()

    @cached_property
    def rates(self) -> pd.DataFrame:
        """A row for each transition of each multi-state defect, with its `rate` per second."""
        return self._snapshot.tables.rates()

    @cached_property
    def devices(self) -> pd.DataFrame:
        """A row for each device. If it failed during the run, the column `retired` gives the reason."""
        return self._snapshot.tables.devices()

    @cached_property
    def events(self) -> pd.DataFrame:
        """The journal without its traces: starts, stops, stresses, temperatures and supply voltages."""
        return pd.DataFrame(
            [event for event in self._journal.events() if event["event"] not in ("trace", "created")]
        )

    @cached_property
    def corrections(self) -> pd.DataFrame:
        """A row for each correction by hand. The tables follow those whose `status` is "applied"."""
        rows = correction_rows(self._corrections, self._snapshot.problems)
        return pd.DataFrame(rows, columns=list(CorrectionRow.__annotations__))

    @cached_property
    def result_sets(self) -> pd.DataFrame:
        """A row for each result set in the run's folder, which says how it was made."""
        readers = [ResultReader(self.path, name).caught_up() for name in result_sets(self.path)]
        rows = [{"name": r.name, **describe_set(r.about), "results": len(r.done)} for r in readers]
        return pd.DataFrame(rows, columns=["name", *describe_set({}), "results"])

    @cached_property
    def data(self) -> dict[str, xr.Dataset]:
        """The stored traces of each kind, over (trace, sample). Samples are read only when they are used."""
        return {kind: self._dataset(kind) for kind in self._journal.groups}

    def trace(self, kind: str, trace: int) -> xr.DataArray:
        """Read the samples of one trace or sweep, and check them against their checksum.

        Args:
            kind: "recovery", "stress", "rtn", "ring", "idvg" or "idvd".
            trace: The trace's number within its kind, from 0.

        Returns:
            The samples without padding, over the time in seconds or over the swept voltage. Their `attrs`
            hold the unit and the conditions of the measurement.

        Raises:
            InputError: If there is no such trace.
            DamagedRunError: If the samples are not those that were written.
        """
        entry = self._entry(kind, trace)
        samples = self._samples.read(entry)
        (name, signal), (axis_name, axis), _ = sample_arrays(kind, self._journal.groups[kind]).items()
        coordinates: Json = {
            axis_name: (axis_name, samples.axis, {"units": axis.units}),
            "status": (axis_name, samples.status),
        }
        apertures = changing_apertures(entry, len(samples.axis))
        if apertures is not None:
            coordinates["aperture"] = (axis_name, apertures, {"units": "s"})
        conditions = {column: entry.get(column) for column in COLUMNS if entry.get(column) is not None}
        attributes = {"units": entry.get("unit", signal.units), "aperture": math.nan, **conditions}
        return xr.DataArray(samples.signal, coordinates, [axis_name], name, attributes)

    def result(self, kind: str, trace: int) -> "RtnResult | RecoveryResult":
        """Analyze one trace again, with the settings of the result set and with the corrections by hand.

        Args:
            kind: "recovery", "stress", "rtn" or "ring".
            trace: The trace's number within its kind, from 0.

        Returns:
            The whole result, with the per-sample arrays that a result set does not keep, and with `plot()`.

        Raises:
            InputError: If there is no such trace, or if it is a sweep.
            DamagedRunError: If the samples are not those that were written.
        """
        from labrtn.pipeline.trace.analyzer import TraceAnalyzer  # late, so that a run opens sooner
        from labrtn.pipeline.trace.corrected import corrected_fit
        from labrtn.pipeline.trace.jobs import JobMaker

        entry = self._entry(kind, trace)
        if kind in SWEEPS:
            raise InputError(f"{kind}/{trace} is a sweep; `curves` has its figures, and `trace` its samples")
        job = next(job for job in JobMaker().jobs(self._journal.traces) if job.trace is entry)
        analyzer = TraceAnalyzer.of(self._samples, self._reader.about)
        result, _ = corrected_fit(analyzer, job, self._corrections.of(entry))
        return result

    def without_review(self) -> "Run":
        """Return the same snapshot without the corrections by hand.

        Returns:
            A run with the same traces, whose tables show the automatic results.
        """
        corrected = [key_of(entry) for entry in self._journal.traces if self._corrections.of(entry)]
        results = self._snapshot.tables.results | {key: self._reader.get(key) or {} for key in corrected}
        run = Run(self.path, review=False)
        run._reader, run.results = self._reader, self.results
        run._snapshot = _Snapshot(RunTables(self._journal, results, run._corrections), self.status, {})
        return run

    @cached_property
    def _snapshot(self) -> _Snapshot:
        """The journal and the corrected results. They are read on first use, as a large run takes a while."""
        results = {key_of(result): result for result in self._reader.new_results()}
        journal = Journal(self.path)
        problems: Problems = {}
        if self._corrections.all:
            for entry in filter(self._corrections.of, journal.traces):
                automatic = results.get(key_of(entry), {})
                corrected, its_problems = self._corrections.apply(entry, automatic, self._reader.about)
                results[key_of(entry)] = corrected
                problems |= its_problems
        tables = RunTables(journal, results, self._corrections)
        return _Snapshot(tables, status(journal, self._reader), problems)

    @property
    def _journal(self) -> Journal:
        return self._snapshot.tables.journal

    @cached_property
    def _corrections(self) -> Corrections:
        return Corrections(self.path if self._review else None)

    @cached_property
    def _samples(self) -> SampleReader:
        return SampleReader(self.path, self._journal.groups)

    def _entry(self, kind: str, trace: int) -> TraceEntry:
        for entry in self._journal.traces:
            if key_of(entry) == (kind, trace):
                return entry
        raise InputError(f"{self.path} has no trace {kind}/{trace}")

    def _dataset(self, kind: str) -> xr.Dataset:
        """Open the stored rows of one Zarr group. The columns come from the journal, which may be newer."""
        entries = [entry for entry in self._journal.traces if entry["kind"] == kind]
        group: xr.Dataset = xr.open_zarr(
            self.path / DATA, group=kind, consolidated=False, chunks=None, decode_timedelta=False
        )
        rows = [entry["row"] for entry in entries]
        columns = {
            name: (
                "trace",
                column_values(name, entries, len(rows)),
                group[name].attrs if name in group.variables else column.attributes,
            )
            for name, column in COLUMNS.items()
        }
        return group.isel(trace=rows).assign_coords(columns | {"trace": rows}).drop_vars("stored")


def open_run(path: str | os.PathLike[str], *, results: SetName = ONLINE, review: bool = True) -> Run:
    """Open a run, finished or not, for reading.

    Args:
        path: The run's folder.
        results: The name of the result set that the tables show, or the path of a set that is kept elsewhere.
            If the run was not analyzed online, the default stands for its reanalysis with the default
            settings, or else for its latest one.
        review: Whether the tables follow the corrections by hand.

    Returns:
        A snapshot of the run as it is now.

    Raises:
        InputError: If the folder is not a run, has no such result set, or comes from a newer labrtn.
        DamagedRunError: If the run's attributes cannot be read.

    Example:
        >>> import labrtn
        >>> rtn = {"vg": -0.6, "vd": -0.1, "duration": 2, "interval": 0.01}
        >>> recipe = {"name": "example", "devices": {"numbers": 28}, "steps": [{"rtn": rtn}]}
        >>> _ = labrtn.run(recipe, "example", sim=True, analyze=False)
        >>> run = labrtn.open_run("example")
        >>> run.status["state"]
        'finished'
        >>> run.traces[["kind", "trace", "device", "vg"]]
          kind  trace  device   vg
        0  rtn      0      28 -0.6
        >>> run.trace("rtn", 0).size
        200
        >>> run.result("rtn", 0).unit  # without an Id-Vg sweep, the amplitudes are currents
        'A'
    """
    run = Run(Path(path), results, review=review)
    run.status  # noqa: B018 (takes the snapshot now)
    return run
