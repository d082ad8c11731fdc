"""Builds the pandas tables of a run from its journal, its results and its corrections.

Users get these tables as attributes of `labrtn.pipeline.run.Run`, whose docstrings describe the columns.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from labrtn.core.records import Json, ResultLine, TraceEntry
from labrtn.store.arrays import column_values
from labrtn.store.corrections import Corrections
from labrtn.store.journal import Journal, trace_name
from labrtn.store.layout import COLUMNS, SWEEP, SWEEPS
from labrtn.store.results import Key, key_of, stored_defects

# Groups of column names.
IDENTITY_COLUMNS = ["kind", "trace", "device", "step", "cycle"]
_DEVICE = ["row", "column", "type", "geometry", "width", "length"]
_CONDITIONS = [name for name in COLUMNS if name not in (*IDENTITY_COLUMNS, "stored")]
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
_COUNTS = ["traps", "emissions", "defects"]
_VERDICTS = ["analyzed", "gradual", "independent", "trusted", "only_rough", "accepted", "excluded"]
_WARNINGS = ["warnings", "warning_list"]  # joined for people, and as a list for programs
_CURVE_CONDITIONS = ["t_start", "vd", "temperature_c", "earlier_stress", "flags"]
_CURVE_NUMBERS = ["vth_constant_current", "vth_max_gm", "gm_max", "subthreshold_slope"]
_TRAP_NUMBERS = [
    name + end for name in ("amplitude", "tau_capture", "tau_emission") for end in ("", "_low", "_high")
]
_EMISSION_NUMBERS = ["time", "amplitude", "amplitude_low", "amplitude_high"]
_TEXT = ["type", "geometry", "quantity", "unit"]


class RunTables:
    """The contents of a run at one moment, with a method that builds each table.

    `results` holds the result line of each analyzed trace, with the corrections already applied.
    """

    def __init__(self, journal: Journal, results: dict[Key, ResultLine], corrections: Corrections) -> None:
        self.journal, self.results, self._corrections = journal, results, corrections
        self._is_imported = "imported" in journal.attributes
        self._names = ["name", "source", "chosen"] if self._is_imported else ["name"]

    def traces(self) -> pd.DataFrame:
        rows = [self._trace_row(entry) for entry in self.journal.traces if entry["kind"] not in SWEEPS]
        columns = [*IDENTITY_COLUMNS, *self._names, *_DEVICE, *_CONDITIONS, "duration", "quantity", "unit"]
        columns += [*_TRACE_NUMBERS, *_COUNTS, *_VERDICTS, *_WARNINGS, "codes"]
        table = _table(rows, columns, floats=["duration", *_TRACE_NUMBERS, *_COUNTS])
        return table.assign(**{name: table[name].eq(True) for name in _VERDICTS})

    def curves(self) -> pd.DataFrame:
        rows = [self._trace_row(entry) for entry in self.journal.traces if entry["kind"] == SWEEP]
        columns = [*IDENTITY_COLUMNS, *self._names, *_DEVICE, *_CURVE_CONDITIONS]
        return _table(rows, [*columns, *_CURVE_NUMBERS, *_WARNINGS, "excluded"], floats=_CURVE_NUMBERS)

    def traps(self) -> pd.DataFrame:
        types: dict[str, type] = dict.fromkeys([*_TRAP_NUMBERS, "switches"], float)
        return self._findings(lambda result: result.get("traps", ()), types)

    def emissions(self) -> pd.DataFrame:
        types: dict[str, type] = dict.fromkeys(_EMISSION_NUMBERS, float)
        return self._findings(lambda result: result.get("emissions", ()), types)

    def defects(self) -> pd.DataFrame:
        types = {"defect": int, "state": int, "level": float, "occupancy": float, "mean_dwell": float}
        return self._findings(_state_rows, types | {"joint": bool})

    def rates(self) -> pd.DataFrame:
        types = {"defect": int, "from_state": int, "to_state": int, "step_size": float, "rate": float}
        return self._findings(_transition_rows, types | {"joint": bool})

    def devices(self) -> pd.DataFrame:
        retired = self.journal.retired
        rows = [{"device": n, **device, "retired": retired.get(n, "")} for n, device in self._devices.items()]
        label = ["label"] if self._is_imported else []
        return _table(rows, ["device", *label, *_DEVICE, "retired"])

    @cached_property
    def _devices(self) -> dict[int, Json]:
        """The description of each device, by its number."""
        table = pd.DataFrame(self.journal.attributes.get("devices", {"number": []})).set_index("number")
        return {int(str(number)): dict(row) for number, row in table.to_dict("index").items()}  # type: ignore[arg-type]

    def _trace_row(self, entry: TraceEntry) -> Json:
        """Return everything that is known about a trace: its conditions, its result and its device."""
        result = self.results.get(key_of(entry), {})
        is_excluded = self._corrections.excludes(entry)
        counts: Json = {name: len(result[name]) for name in ("traps", "emissions") if name in result}
        if "traps" in result:
            counts["defects"] = len(stored_defects(result))
        if is_excluded:  # its traps and emissions are in no table
            counts = dict.fromkeys(counts) | {"trusted": False, "only_rough": False, "accepted": False}
        warnings = result.get("warnings", [])
        return {
            **entry,
            **result,
            **counts,
            "trace": entry["row"],  # in the tables, `row` is the device's row on the chip
            "name": trace_name(entry),
            "analyzed": bool(result),
            "excluded": is_excluded,
            "warnings": "; ".join(warnings),
            "warning_list": warnings,
            "codes": [diagnostic["code"] for diagnostic in result.get("diagnostics", ())],
            **dict.fromkeys(_DEVICE),
            **self._devices.get(entry.get("device", -1), {}),
        }

    def _findings(
        self, rows_of: Callable[[ResultLine], Iterable[Mapping[str, Any]]], types: dict[str, type]
    ) -> pd.DataFrame:
        """Tabulate the rows that `rows_of` takes from each result, except those of excluded traces."""
        rows = []
        for entry in self.journal.traces:
            if self._corrections.excludes(entry):
                continue
            result = self.results.get(key_of(entry), {})
            for finding in rows_of(result):
                shared = {"trace": entry["row"], "unit": result.get("unit"), "trusted": result["trusted"]}
                rows.append({**entry, **shared, **finding})
        return _table(rows, [*IDENTITY_COLUMNS, *types, "unit", "trusted"]).astype(types | {"trusted": bool})


def _state_rows(result: ResultLine) -> Iterator[Json]:
    """Yield a row for each state of each multi-state defect."""
    for number, defect in enumerate(stored_defects(result), 1):
        for state, level in enumerate(defect["levels"]):
            exit_rate = sum(defect["rates"][state])
            yield {
                "defect": number,
                "state": state,
                "level": level,
                "occupancy": defect["occupancy"][state],
                "mean_dwell": 1 / exit_rate if exit_rate else math.inf,
                "joint": defect["joint"],
            }


def _transition_rows(result: ResultLine) -> Iterator[Json]:
    """Yield a row for each transition of each multi-state defect whose rate is not zero."""
    for number, defect in enumerate(stored_defects(result), 1):
        for start, end in zip(*np.nonzero(np.array(defect["rates"])), strict=True):
            yield {
                "defect": number,
                "from_state": start,
                "to_state": end,
                "step_size": defect["levels"][end] - defect["levels"][start],
                "rate": defect["rates"][start][end],
                "joint": defect["joint"],
            }


def _table(rows: list[Json], columns: list[str], floats: Iterable[str] = ()) -> pd.DataFrame:
    """Return a table whose columns have the same types whether they are full, empty or partly empty."""
    table = pd.DataFrame(rows, columns=columns)
    sizes = [name for name in ("width", "length") if name in columns]
    types: dict[str, type] = dict.fromkeys([*floats, *sizes], float)
    # pandas takes a column that holds nothing yet for numbers.
    types |= {name: object for name in _TEXT if name in columns and table[name].isna().all()}
    for name in set(columns) & set(COLUMNS):
        is_float = COLUMNS[name].dtype.startswith("float")
        table[name] = column_values(name, rows, len(rows)).astype(float if is_float else int)
    return table.astype(types)
