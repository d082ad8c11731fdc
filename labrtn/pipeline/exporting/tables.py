"""Gathers the tables of a run for `labrtn export`, and gives each column its unit.

`labrtn.formats.write_tables` then writes them as CSV, Parquet or a workbook.
"""

import json
import logging
from collections.abc import Callable, Sequence

import pandas as pd

from labrtn.config.models import choices
from labrtn.errors import InputError
from labrtn.pipeline.result_sets.writer import stored_traces
from labrtn.pipeline.run import Run
from labrtn.pipeline.selection import TraceFilter
from labrtn.store.layout import COLUMNS
from labrtn.store.results import SetName, describe_set, existing_results
from labrtn.store.tables import IDENTITY_COLUMNS

TABLES = (
    "about",
    "devices",
    "traces",
    "traps",
    "emissions",
    "defects",
    "rates",
    "curves",
    "corrections",
    "fits",
)

_SIGNAL_UNIT = "that of the signal"  # a placeholder for the unit of the analyzed signal
_UNITS = {
    **{name: column.units for name, column in COLUMNS.items() if column.units != "1"},
    **dict.fromkeys(("width", "length"), "m"),
    **dict.fromkeys(("duration", "time", "tau_capture", "tau_emission", "lifetime", "mean_dwell"), "s"),
    **dict.fromkeys(("shift_start", "shift_end", "vth_constant_current", "vth_max_gm"), "V"),
    **dict.fromkeys(("gm", "gm_max"), "A/V"),
    "subthreshold_slope": "V/decade",
    "frequency": "Hz",
    **dict.fromkeys(
        ("amplitude", "noise", "detection_limit", "eta", "total", "recovered", "remainder"), _SIGNAL_UNIT
    ),
}
_UNITS |= dict.fromkeys(("raw_amplitude", "mean_shift", "fitted", "at_3_sigma", "at_5_sigma"), _SIGNAL_UNIT)
_UNITS |= {"capture_median": "s", "emission_median": "s"}
_UNITS |= {"first_noise": _SIGNAL_UNIT, "step_size": _SIGNAL_UNIT, "rate": "1/s"}
_log = logging.getLogger("labrtn")


def run_tables(
    run: Run,
    results: SetName,
    names: Sequence[str],
    select: Sequence[str],
    suffix: str,
    fits: Callable[[Run], dict[str, pd.DataFrame]],
) -> dict[str, pd.DataFrame]:
    """Return the tables to export, by name. Each has the units of its columns in `attrs["units"]`.

    `names` are some of `TABLES`; if it is empty, every table that has rows is returned. `results` names the
    set with which the run was opened, and `select` holds conditions on the traces. `suffix` is that of the
    output file, and decides how lists are written. `fits` returns the tables of the statistics, and is called
    only if they are wanted. Raises InputError for an unknown name, or if no trace is selected.
    """
    for name in names:
        if name not in TABLES:
            raise InputError(f"there is no table '{name}'; {choices(name, TABLES)}")
    if select and "fits" in names:
        raise InputError("the fits are of the whole run, so they cannot be combined with --select")
    if len(run.traces) and not run.traces["analyzed"].all():
        _log.warning(
            "%d traces have no results in the set '%s'.", (~run.traces["analyzed"]).sum(), run.results
        )
    tables = _selected_tables(run, select) | {
        "about": _about_table(run, results, select),
        "corrections": run.corrections,
    }
    if names:
        tables = {name: tables[name] for name in names if name in tables}
    else:
        tables = {name: tables[name] for name in TABLES if name in tables and len(tables[name])}
    if "fits" in names or not (names or select):
        try:
            tables |= fits(run)
        except InputError as error:
            if names:
                raise
            _log.warning("No fits: %s", error)
    return {name: _with_units(_with_warnings(table, suffix)) for name, table in tables.items()}


def _selected_tables(run: Run, select: Sequence[str]) -> dict[str, pd.DataFrame]:
    """Return the run's own tables, cut down to the selected traces and their devices."""
    names = pd.concat([table[["kind", "trace", "name"]] for table in (run.traces, run.curves)])
    tables = {"traces": run.traces, "curves": run.curves}
    for name in ("traps", "emissions", "defects", "rates"):
        findings = getattr(run, name)
        columns = list(findings.columns)
        columns.insert(len(IDENTITY_COLUMNS), "name")
        tables[name] = findings.merge(names, how="left")[columns]
    if not select:
        return tables | {"devices": run.devices}
    selection = TraceFilter(select, run.attributes.get("devices"))
    entries = list(filter(selection, stored_traces(run.path)))
    if not entries:
        raise selection.nothing_matches(run.path)
    keys = pd.DataFrame([(entry["kind"], entry["row"]) for entry in entries], columns=["kind", "trace"])
    devices = run.devices[run.devices["device"].isin([entry.get("device") for entry in entries])]
    selected = {name: table.merge(keys) if len(table) else table for name, table in tables.items()}
    return selected | {"devices": devices}


def _about_table(run: Run, results: SetName, select: Sequence[str]) -> pd.DataFrame:
    """Return the table that says from which run, result set and selection the numbers come."""
    description = describe_set(existing_results(run.path, results).caught_up().about)
    facts = {
        "run": run.status["name"],
        "notes": run.attributes.get("notes") or "",
        "run created": run.attributes["created"],
        "state": run.status["state"],
        "result set": run.results,
        **{f"result set {key}": value for key, value in description.items()},
        "selection": " and ".join(select),
    }
    return pd.DataFrame(list(facts.items()), columns=["item", "value"])


def _with_warnings(table: pd.DataFrame, suffix: str) -> pd.DataFrame:
    """Put the lists of warnings in the file's form: a list in Parquet, JSON in CSV, lines in a workbook."""
    if "warning_list" not in table:
        return table

    def encode(texts: list[str]) -> str | list[str]:
        if suffix == ".csv":
            return json.dumps(texts, ensure_ascii=False)
        return "\n".join(texts) if suffix == ".xlsx" else list(texts)

    warnings = table["warning_list"].map(encode)
    if "codes" in table:
        table = table.assign(codes=table["codes"].map(encode))
    return table.drop(columns=["warnings", "warning_list"], errors="ignore").assign(warnings=warnings)


def _with_units(table: pd.DataFrame) -> pd.DataFrame:
    """Return the table with the unit of each column in `attrs["units"]`.

    If the rows differ in the unit of their signal, such columns get none, and the column `unit` gives it.
    """
    signal_units = list(table["unit"].dropna().unique()) if "unit" in table else []
    signal_unit = signal_units[0] if len(signal_units) == 1 else ""
    units = {name: _UNITS.get(name.removesuffix("_low").removesuffix("_high"), "") for name in table.columns}
    if "state" in table and "level" in table:  # in a fit, a level is an energy
        units["level"] = _SIGNAL_UNIT
    is_corrections = "reason" in table and "action" in table  # their `time` is a date
    overrides = {"time": ""} if is_corrections else table.attrs.get("units", {})
    table = table.copy(deep=False)
    if "quantity" in table and "trace" not in table:  # a fit with a row for each parameter
        of_rows = table["quantity"].map(lambda name: _UNITS.get(name, "1"))
        table["quantity_unit"] = of_rows.mask(of_rows == _SIGNAL_UNIT, table.get("unit"))
    table.attrs = {
        "units": {name: signal_unit if unit == _SIGNAL_UNIT else unit for name, unit in units.items()}
        | overrides
    }
    return table
