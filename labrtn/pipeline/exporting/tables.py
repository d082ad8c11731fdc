"""A run's tables and traces, with their units, in the form that the writers take."""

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

_SIGNAL = "that of the signal"
_UNITS = {
    **{name: column.units for name, column in COLUMNS.items() if column.units != "1"},
    **dict.fromkeys(("width", "length"), "m"),
    **dict.fromkeys(("duration", "time", "tau_capture", "tau_emission", "lifetime", "mean_dwell"), "s"),
    **dict.fromkeys(("shift_start", "shift_end", "vth_constant_current", "vth_max_gm"), "V"),
    **dict.fromkeys(("gm", "gm_max"), "A/V"),
    "subthreshold_slope": "V/decade",
    "frequency": "Hz",
    **dict.fromkeys(
        ("amplitude", "noise", "detection_limit", "eta", "total", "recovered", "remainder"), _SIGNAL
    ),
}
_UNITS |= dict.fromkeys(("raw_amplitude", "mean_shift", "fitted", "at_3_sigma", "at_5_sigma"), _SIGNAL)
_UNITS |= {"capture_median": "s", "emission_median": "s"}
_UNITS |= {"first_noise": _SIGNAL, "step_size": _SIGNAL, "rate": "1/s"}
_log = logging.getLogger("labrtn")


def run_tables(
    run: Run,
    results: SetName,
    names: Sequence[str],
    select: Sequence[str],
    suffix: str,
    fits: Callable[[Run], dict[str, pd.DataFrame]],
) -> dict[str, pd.DataFrame]:
    """With no `names`, every table that has rows. Each carries its units in `attrs["units"]`."""
    for name in set(names) - set(TABLES):
        raise InputError(f"there is no table '{name}'; {choices(name, TABLES)}")
    if select and "fits" in names:
        raise InputError("the fits are of the whole run, so they cannot be combined with --select")
    if len(run.traces) and not run.traces["analyzed"].all():
        _log.warning(
            "%d traces have no results in the set '%s'.", (~run.traces["analyzed"]).sum(), run.results
        )
    tables = _selected(run, select) | {"about": _about(run, results, select), "corrections": run.corrections}
    tables = {
        name: tables[name] for name in names or TABLES if name in tables and (names or len(tables[name]))
    }
    if "fits" in names or not (names or select):
        try:
            tables |= fits(run)
        except InputError as error:
            if names:
                raise
            _log.warning("No fits: %s", error)
    return {name: _with_units(_with_warnings(table, suffix)) for name, table in tables.items()}


def _selected(run: Run, select: Sequence[str]) -> dict[str, pd.DataFrame]:
    names = pd.concat([table[["kind", "trace", "name"]] for table in (run.traces, run.curves)])
    tables = {"traces": run.traces, "curves": run.curves}
    for name in ("traps", "emissions", "defects", "rates"):
        found = getattr(run, name)
        tables[name] = found.merge(names, how="left")[[*found.columns[:5], "name", *found.columns[5:]]]
    if not select:
        return tables | {"devices": run.devices}
    selection = TraceFilter(select, run.attributes.get("devices"))
    entries = list(filter(selection, stored_traces(run.path)))
    if not entries:
        raise selection.nothing_matches(run.path)
    keys = pd.DataFrame([(entry["kind"], entry["row"]) for entry in entries], columns=["kind", "trace"])
    devices = run.devices[run.devices["device"].isin([entry.get("device") for entry in entries])]
    return {name: table.merge(keys) if len(table) else table for name, table in tables.items()} | {
        "devices": devices
    }


def _about(run: Run, results: SetName, select: Sequence[str]) -> pd.DataFrame:
    """Where the numbers came from."""
    made = describe_set(existing_results(run.path, results).caught_up().about)
    facts = {
        "run": run.status["name"],
        "notes": run.attributes.get("notes") or "",
        "run created": run.attributes["created"],
        "state": run.status["state"],
        "result set": run.results,
        **{f"result set {key}": value for key, value in made.items()},
        "selection": " and ".join(select),
    }
    return pd.DataFrame(list(facts.items()), columns=["item", "value"])


def _with_warnings(table: pd.DataFrame, suffix: str) -> pd.DataFrame:
    """A list in Parquet, a JSON list in CSV, and a line each in a sheet."""
    if "warning_list" not in table:
        return table
    shown = {".csv": lambda texts: json.dumps(texts, ensure_ascii=False), ".xlsx": "\n".join}.get(
        suffix, list
    )
    warnings = table["warning_list"].map(shown)
    table = table.assign(codes=table["codes"].map(shown)) if "codes" in table else table
    return table.drop(columns=["warnings", "warning_list"], errors="ignore").assign(warnings=warnings)


def _with_units(table: pd.DataFrame) -> pd.DataFrame:
    """If the rows differ in the signal's unit, only the column `unit` tells it."""
    found = list(table["unit"].dropna().unique()) if "unit" in table else []
    signal = found[0] if len(found) == 1 else ""
    units = {name: _UNITS.get(name.removesuffix("_low").removesuffix("_high"), "") for name in table.columns}
    if "state" in table and "level" in table:  # in a fit, a level is an energy
        units["level"] = _SIGNAL
    own = {"time": ""} if "reason" in table and "action" in table else table.attrs.get("units", {})  # a date
    table = table.copy(deep=False)
    if "quantity" in table and "trace" not in table:  # a fit with a row for each parameter
        of_rows = table["quantity"].map(lambda name: _UNITS.get(name, "1"))
        table["quantity_unit"] = of_rows.mask(of_rows == _SIGNAL, table.get("unit"))
    table.attrs = {"units": {name: signal if unit == _SIGNAL else unit for name, unit in units.items()} | own}
    return table
