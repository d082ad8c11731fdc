"""Loads one run or several as one set of tables, and judges which traces the statistics may use."""

import os
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr

from labrtn.core.records import TraceEntry
from labrtn.errors import InputError
from labrtn.pipeline.result_sets.writer import stored_traces
from labrtn.pipeline.run import Run, open_run
from labrtn.pipeline.selection import TraceFilter
from labrtn.pipeline.trace.diagnostics import import_quality_warnings
from labrtn.reports.statistics.report import Options
from labrtn.stats.bti.defects.cycles import AC_CONDITIONS, CONDITIONS, condition_labels
from labrtn.store.corrections import APPLIED
from labrtn.store.layout import RING
from labrtn.store.results import ONLINE, SetName

RunLike = Run | str | os.PathLike[str]

# Why a trace is left out. The first reason that applies is its verdict.
REASONS = [
    "not_selected",
    "excluded",
    "not_analysed",
    "flagged_device",
    "not_converted",
    "untrusted",
    "earlier_stress",
]
_NEGLIGIBLE = 0.01  # of the stress that a condition has applied so far


class Pool:
    """The tables of `Run`, over several runs.

    `trace`, `step` and `device` are unique over the pool. Runs on one die share their device numbers, and
    the first run keeps its own numbers. Each table also has `run`, which is the position in `runs`.
    """

    def __init__(self, runs: Sequence[Run], options: Options | None = None) -> None:
        self.runs, self.options = tuple(runs), options or Options()
        paths = [run.path.resolve() for run in runs]
        if not paths or len(set(paths)) < len(paths):
            raise InputError("give one run or more, and each of them once")
        self.names = [
            run.path.as_posix() if sum(other.name == path.name for other in paths) > 1 else path.name
            for run, path in zip(runs, paths, strict=True)
        ]
        self.ends: dict[tuple[Any, ...], tuple[float, float]] = {}  # the samples that `with_totals` has read
        self.dies = [_die(run) or name for run, name in zip(runs, self.names, strict=True)]

    @cached_property
    def stored(self) -> pd.DataFrame:
        """Every `Run.traces`, with `die`, and the runs' own `run_trace`, `run_step` and `run_device`."""
        return self._joined("traces")

    @cached_property
    def traces(self) -> pd.DataFrame:
        """`stored`, with all traces of a step given its unit and its median temperature, and these columns.

        - `verdict` is "used" or one of `REASONS`, and `usable` says whether it is "used".
        - `misread` marks an imported trace with a doubt about its file, such as a guessed unit.
        - `condition` numbers the sets of traces that share their kind, type, temperature and biases.
        - `order` counts a device's traces in the order of time.
        - `earlier_stress` is all the stress before this cycle, in seconds. It is known for older runs too.
        - `other_stress` is the part of that which no earlier trace of this condition accounts for.
        """
        traces = _with_history(_by_step(self.stored), self.runs)
        verdict = _verdicts(traces, self.stored["unit"], self._selected(), self.options)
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
        """The sweeps. With a selection, only those of the devices that have a selected trace."""
        curves = self._joined("curves").query("excluded != True")
        selected = self.traces.loc[self.traces["verdict"] != "not_selected", "device"]
        return curves[curves["device"].isin(selected)] if self.options.select else curves

    @cached_property
    def corrections(self) -> pd.DataFrame:
        """Every `Run.corrections`. With several runs, `run` names each one's own."""
        tables = [run.corrections for run in self.runs]
        if len(tables) > 1:
            tables = [table.assign(run=name) for table, name in zip(tables, self.names, strict=True)]
        return pd.concat([table for table in tables if len(table)] or tables[:1], ignore_index=True)

    @property
    def is_reviewed(self) -> bool:
        """Whether any correction by hand is in force."""
        return bool((self.corrections["status"] == APPLIED).any())

    def without_review(self) -> "Pool":
        return Pool([run.without_review() for run in self.runs], self.options)

    def samples(self, trace: Any) -> xr.DataArray:
        """Return the samples of a row of `traces` or `curves`, as `Run.trace` does."""
        run: Run = self.runs[trace.run]
        return run.trace(trace.kind, trace.run_trace)

    def _joined(self, name: str) -> pd.DataFrame:
        tables: list[pd.DataFrame] = []
        for position, run in enumerate(self.runs):
            table, offsets = getattr(run, name), self._offsets[position]
            own = {"run": position, "die": self.dies[position]}
            own |= {f"run_{key}": table[key] for key in ("trace", "step", "device") if key in table}
            moved = {key: table[key] + by * (table[key] >= 0) for key, by in offsets.items() if key in table}
            tables.append(table.assign(**own, **moved))
        return pd.concat([table for table in tables if len(table)] or tables[:1], ignore_index=True)

    @cached_property
    def _offsets(self) -> list[dict[str, int]]:
        """For each run, what is added to its numbers. Round offsets keep the run's own numbers legible."""
        if len(self.runs) == 1:
            return [{}]
        tables = [table for run in self.runs for table in (run.traces, run.curves) if len(table)]
        largest = max(
            (int(table[["trace", "step", "device"]].to_numpy().max()) for table in tables), default=0
        )
        block, dies = 10 ** len(str(largest)), list(dict.fromkeys(self.dies))
        return [
            {"trace": block * position, "step": block * position, "device": block * dies.index(die)}
            for position, die in enumerate(self.dies)
        ]

    def _misread(self) -> list[bool]:
        doubted = {
            (position, entry["kind"], entry["row"])
            for position, run in enumerate(self.runs)
            if "imported" in run.attributes
            for entry in stored_traces(run.path)
            if import_quality_warnings(entry)
        }
        return [key in doubted for key in self.stored[["run", "kind", "run_trace"]].itertuples(False, None)]

    def _selected(self) -> np.ndarray:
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
    """Return the die's label. An imported run, or one on a chip simulated for it, is a die of its own."""
    bench = run.attributes.get("bench") or {}
    if "chip_id" not in bench or run.attributes.get("simulator"):
        return None
    served = f" (simulated on port {port})" if (port := bench.get("simulator_port")) else ""
    return str(bench["chip_id"]).casefold() + served


def _by_step(traces: pd.DataFrame) -> pd.DataFrame:
    steps = traces.groupby(["step", "type"], dropna=False)
    converted = steps["unit"].transform(lambda units: units.eq("V").any()).astype(bool)
    traces = traces.assign(
        unit=steps["unit"].transform("first").mask(converted, "V").fillna(""),
        temperature_c=traces.groupby("step")["temperature_c"].transform("median").astype(float),
    )
    names = ["kind", *CONDITIONS, *(name for name in AC_CONDITIONS if name in traces)]
    labels = [condition_labels(traces[name]) for name in names]
    return traces.assign(condition=traces.groupby(labels).ngroup())


def _with_history(traces: pd.DataFrame, runs: Sequence[Run]) -> pd.DataFrame:
    imported = traces["run"].isin([i for i, run in enumerate(runs) if "imported" in run.attributes])
    began = traces["run"].map({i: run.attributes.get("origin", 0.0) for i, run in enumerate(runs)})
    # Files tell the order of their steps only by cycle numbers that run on from one step to the next.
    numbered = traces["run"].isin([i for i, run in enumerate(runs) if names_cycles(run)])
    repeats = traces.duplicated(["device", "kind", "cycle"]).groupby(traces["device"]).transform("any")
    known = ~imported | (numbered & ~repeats)
    keys = traces[["device", "cycle", "trace"]].assign(
        began=began, step=traces["step"].mask(imported & known, 0), recovers=traces["kind"] == "recovery"
    )
    keys = keys.sort_values(["device", "began", "step", "cycle", "recovers", "trace"])
    stress = traces["stress_time"].fillna(0).where(keys["recovers"], 0)[keys.index]
    error = traces["stress_time_error"].fillna(0)[keys.index].groupby(traces["device"]).cumsum()
    alike = stress.groupby([traces["device"], traces["condition"]]).cumsum()
    in_all = stress.groupby(traces["device"]).cumsum().where(known, alike)
    earlier = np.fmax(traces["earlier_stress"], in_all - stress)
    other = earlier - (alike - stress)
    return traces.assign(
        order=keys.groupby("device").cumcount(),
        order_known=known,
        earlier_stress=earlier,
        other_stress=other.mask(other.le((_NEGLIGIBLE * alike + 2 * error)[other.index]), 0.0),
    )


def is_ac(traces: pd.DataFrame) -> "pd.Series[bool]":
    """Return which traces follow an AC stress."""
    return traces.reindex(columns=["stress_frequency"])["stress_frequency"].notna()


def left_out(traces: pd.DataFrame) -> dict[str, "pd.Series[bool]"]:
    """Return, for each of `REASONS`, which rows have it as their verdict."""
    return {reason: traces["verdict"] == reason for reason in REASONS}


def names_cycles(run: Run) -> bool:
    """Return whether the names of an imported run's files gave the cycles' numbers."""
    return "{cycle}" in (run.attributes.get("imported", {}).get("names") or "")


def _verdicts(
    traces: pd.DataFrame, units: "pd.Series[str]", selected: np.ndarray, options: Options
) -> np.ndarray:
    flagged = (traces["flags"] != 0).groupby([traces["run"], traces["device"]]).transform("any")
    flagged_too = (traces["flags"] != 0) & options.flagged  # a flag alone makes a trace untrusted
    # A ring's range needs no trap model. Leaving out slow traps would leave only the quiet devices.
    excused = (traces["kind"] == RING) | traces["only_rough"]
    applies = [
        ~selected,
        traces["excluded"],
        ~traces["analyzed"] | traces["noise"].isna(),
        flagged & ~traces["accepted"] & (not options.flagged),
        units.fillna("") != traces["unit"],
        ~traces["trusted"] & ~flagged_too & ~excused & (not options.untrusted),
        (traces["kind"] == "recovery") & (traces["other_stress"] > 0),
    ]
    return np.select([np.asarray(each, bool) for each in applies], REASONS, "used")
