"""Joins the tables of one or more runs into a `Pool`, which is the input of the statistics and the lifetime.

The pool renumbers traces, steps and devices so that they are unique. It also adds each trace's condition,
stress history and verdict, which the module `verdicts` works out.
"""

import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr

from labrtn.core.arrays import Bools
from labrtn.core.records import TraceEntry
from labrtn.errors import DamagedRunError, InputError
from labrtn.pipeline.result_sets.writer import stored_traces
from labrtn.pipeline.run import Run, open_run
from labrtn.pipeline.selection import TraceFilter
from labrtn.pipeline.shifts import ShiftReader
from labrtn.pipeline.trace.diagnostics import file_quality_warnings
from labrtn.reports.statistics.measured_shift import MeasuredShift
from labrtn.reports.statistics.options import Options
from labrtn.reports.statistics.verdicts import trace_verdicts, with_conditions, with_stress_history
from labrtn.store.corrections import APPLIED
from labrtn.store.results import ONLINE, SetName

RunLike = Run | str | os.PathLike[str]

_SLOW_NOISE = 2.5  # a detection limit above this many times the white noise shows that slow noise hides steps


class Pool:
    """The tables of a `Run`, joined over several runs.

    The columns `trace`, `step` and `device` are unique over the pool. Runs on one die share their device
    numbers, and the first run keeps its own numbers. Each table also has `run`, which is the position in
    `runs`.

    Attributes:
        runs: The runs.
        options: Which traces may be used.
        names: A short name for each run.
        dies: The label of each run's die.
    """

    def __init__(self, runs: Sequence[Run], options: Options | None = None) -> None:
        self.runs, self.options = tuple(runs), options or Options()
        paths = [run.path.resolve() for run in runs]
        if not paths or len(set(paths)) < len(paths):
            raise InputError("give at least one run, and give each of them once")
        self.names = [
            run.path.as_posix() if sum(other.name == path.name for other in paths) > 1 else path.name
            for run, path in zip(runs, paths, strict=True)
        ]
        self._readers: dict[int, ShiftReader] = {}  # by the position of the run
        self._measured: dict[tuple[int, str, int], MeasuredShift] = {}  # by run, kind and row
        self.dies = [_die(run) or name for run, name in zip(runs, self.names, strict=True)]

    @cached_property
    def stored(self) -> pd.DataFrame:
        """Every `Run.traces`, with `die`, and with the run's own `run_trace`, `run_step` and `run_device`."""
        return self._joined("traces")

    @cached_property
    def traces(self) -> pd.DataFrame:
        """`stored`, with each step's common unit and median temperature, and with these further columns.

        - `verdict` is "used" or one of `verdicts.REASONS`, and `usable` says whether it is "used".
        - `misread` marks an imported trace whose file may have been read wrongly, as with a guessed unit.
        - `condition`, `order`, `order_known`, `earlier_stress` and `other_stress` come from
          `verdicts.with_conditions` and `verdicts.with_stress_history`.
        """
        traces = with_stress_history(with_conditions(self.stored), self.runs)
        verdict = trace_verdicts(traces, self.stored["unit"], self._selected(), self.options)
        return traces.assign(verdict=verdict, usable=verdict == "used", misread=self._misread())

    @cached_property
    def emissions(self) -> pd.DataFrame:
        return self._joined("emissions")

    @cached_property
    def traps(self) -> pd.DataFrame:
        return self._joined("traps")

    @cached_property
    def defects(self) -> pd.DataFrame:
        return self._joined("defects")

    @cached_property
    def curves(self) -> pd.DataFrame:
        """The Id-Vg sweeps. With a selection, only those of devices that have a selected trace."""
        curves = self._joined("curves").query("excluded != True")
        selected = self.traces.loc[self.traces["verdict"] != "not_selected", "device"]
        return curves[curves["device"].isin(selected)] if self.options.select else curves

    @cached_property
    def corrections(self) -> pd.DataFrame:
        """Every `Run.corrections`. With several runs, the column `run` holds the name of each one's run."""
        tables = [run.corrections for run in self.runs]
        if len(tables) > 1:
            tables = [table.assign(run=name) for table, name in zip(tables, self.names, strict=True)]
        return pd.concat([table for table in tables if len(table)] or tables[:1], ignore_index=True)

    @property
    def is_reviewed(self) -> bool:
        """Whether any correction by hand is applied."""
        return bool((self.corrections["status"] == APPLIED).any())

    def without_review(self) -> "Pool":
        """Return the same runs without their corrections. Uncorrected traces are not read again."""
        pool = Pool([run.without_review() for run in self.runs], self.options)
        corrected = [set(run.corrections["trace"]) for run in self.runs]
        pool._measured = {
            (run, kind, row): shift
            for (run, kind, row), shift in self._measured.items()
            if f"{kind}/{row}" not in corrected[run]
        }
        return pool

    def clock_times(self, traces: pd.DataFrame) -> "pd.Series[float]":
        """Return when these traces or sweeps began, in seconds on one clock. It is NaN for imported ones."""
        origins = {position: run.attributes.get("origin", 0.0) for position, run in enumerate(self.runs)}
        return traces["t_start"] + traces["run"].map(origins).astype(float)

    def measured_shift(self, trace: Any) -> MeasuredShift:
        """Return the threshold shift that a row of `traces` measured. Each trace is read from disk only once.

        Raises:
            DamagedRunError: If the trace's samples are damaged.
        """
        key = trace.run, trace.kind, trace.run_trace
        if key not in self._measured:
            if trace.run not in self._readers:
                self._readers[trace.run] = ShiftReader(self.runs[trace.run])
            self._measured[key] = MeasuredShift.of(
                *self._readers[trace.run].read(trace.kind, trace.run_trace)
            )
        return self._measured[key]

    def with_measured_ends(self, traces: pd.DataFrame) -> pd.DataFrame:
        """Return the traces with `shift_start` and `shift_end` taken from the samples, where the fit is low.

        The stored values come from the fitted recovery. That takes every RTN trap as empty, and it lacks the
        early steps that slow noise hides. Both would lower the mean shift.
        """
        traces = traces.copy()
        ends: dict[Any, tuple[float, float]] = {}
        noisy = (traces["detection_limit"] > _SLOW_NOISE * traces["noise"]) & ~traces["gradual"]
        too_low = traces["shift_start"].notna() & (noisy | (traces["traps"] + traces["defects"] > 0))
        for trace in traces.loc[too_low, ["run", "kind", "run_trace"]].itertuples():
            # `labrtn verify` reports damaged samples, and the stored result is still valid.
            with suppress(DamagedRunError):
                measured = self.measured_shift(trace)
                ends[trace.Index] = measured.first, measured.last
        if ends:
            traces.loc[list(ends), ["shift_start", "shift_end"]] = list(ends.values())
        return traces

    def samples(self, trace: Any) -> xr.DataArray:
        """Return the samples of a row of `traces` or `curves`, as `Run.trace` does."""
        run: Run = self.runs[trace.run]
        return run.trace(trace.kind, trace.run_trace)

    def _joined(self, name: str) -> pd.DataFrame:
        """Join the runs' tables of this name. A number of -1 means unknown, and stays as it is."""
        tables: list[pd.DataFrame] = []
        for position, run in enumerate(self.runs):
            table, offsets = getattr(run, name), self._offsets[position]
            origin = {"run": position, "die": self.dies[position]}
            origin |= {f"run_{key}": table[key] for key in ("trace", "step", "device") if key in table}
            renumbered = {
                key: table[key] + by * (table[key] >= 0) for key, by in offsets.items() if key in table
            }
            tables.append(table.assign(**origin, **renumbered))
        return pd.concat([table for table in tables if len(table)] or tables[:1], ignore_index=True)

    @cached_property
    def _offsets(self) -> list[dict[str, int]]:
        """What is added to each run's numbers. A multiple of a power of ten keeps the old digits visible."""
        if len(self.runs) == 1:
            return [{}]
        tables = [table for run in self.runs for table in (run.traces, run.curves) if len(table)]
        largest = max(
            (int(table[["trace", "step", "device"]].to_numpy().max()) for table in tables), default=0
        )
        block = 10 ** len(str(largest))
        dies = list(dict.fromkeys(self.dies))
        return [
            {"trace": block * position, "step": block * position, "device": block * dies.index(die)}
            for position, die in enumerate(self.dies)
        ]

    def _misread(self) -> list[bool]:
        """Return, for each trace, whether importing its file gave a warning that makes it untrusted."""
        suspect = {
            (position, entry["kind"], entry["row"])
            for position, run in enumerate(self.runs)
            if "imported" in run.attributes
            for entry in stored_traces(run.path)
            if file_quality_warnings(entry)
        }
        return [key in suspect for key in self.stored[["run", "kind", "run_trace"]].itertuples(False, None)]

    def _selected(self) -> Bools:
        """Return, for each trace, whether it meets the conditions of `--select`."""
        if not self.options.select:
            return np.ones(len(self.stored), bool)
        selected = []
        for run in self.runs:
            selection = TraceFilter(self.options.select, run.attributes.get("devices"))
            for row in run.traces.to_dict("records"):
                known = {str(name): value for name, value in row.items() if value == value}  # drops NaN
                selected.append(selection(cast(TraceEntry, known | {"row": row["trace"]})))
        if not any(selected):
            raise selection.nothing_matches(" or ".join(self.names))
        return np.array(selected)


def load_runs(
    runs: RunLike | Iterable[RunLike], options: Options | None = None, *, results: SetName = ONLINE
) -> Pool:
    """Open runs as one pool.

    Args:
        runs: A run or its folder, or several of them.
        options: Which traces may be used: `select`, `untrusted`, `flagged` and `review`.
        results: The result set of each run that is given as a folder.

    Raises:
        InputError: If a folder is no run, or if a run is given twice.
    """
    listed = [runs] if isinstance(runs, str | os.PathLike) or not isinstance(runs, Iterable) else list(runs)
    opened = [open_run(run, results=results) if isinstance(run, str | os.PathLike) else run for run in listed]
    return Pool([run.without_review() if options and not options.review else run for run in opened], options)


def _die(run: Run) -> str | None:
    """Return the label of a run's die, or None if the run counts as a die of its own.

    That is so for an imported run, and for one whose chip was simulated for that run alone.
    """
    bench = run.attributes.get("bench") or {}
    if "chip_id" not in bench or run.attributes.get("simulator"):
        return None
    label = str(bench["chip_id"]).casefold()
    port = bench.get("simulator_port")
    return f"{label} (simulated on port {port})" if port else label
