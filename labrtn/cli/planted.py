"""Compares a simulated run's results with the truth, for the table that `labrtn demo` prints.

The simulated chip logs the defects that were planted in it, and what each of them did during each trace.
"""

from pathlib import Path

import pandas as pd

from labrtn.core.units import show
from labrtn.pipeline.run import open_run
from labrtn.sim import truth

_SMALLEST = 1.5e-3  # volts; far above the detection limit, so that both columns count the same defects
_MIN_SWITCHES = 10


def comparison(path: Path) -> list[tuple[str, str, str]]:
    """Return the table's rows: a label, the value that the analysis extracted, and the planted value."""
    run, folder = open_run(path), path / truth.FOLDER
    planted = _nearest(truth.planted_activity(folder), run.traces[["t_start", "device", "kind", "dt"]])
    recovery = run.traces[run.traces["kind"] == "recovery"]
    large = f"over {show(_SMALLEST, 'V')}"
    emitted = planted.query("kind == 'recovery' and occupied_at_start and switches == 1")
    # Emissions within one sample interval make a single step, which is all that a trace can show.
    interval = (emitted["t_first_switch"] - emitted["t_start"]) // emitted["dt"]
    emitted = emitted.groupby(["device", "t_start", interval])[["amplitude"]].sum()
    # `emissions`, `traps` and `shift` each hold the extracted values, and then the planted ones.
    emissions = [_large(table) for table in (run.emissions, emitted)]
    traps = [_large(t.query(f"kind == 'rtn' and switches >= {_MIN_SWITCHES}")) for t in (run.traps, planted)]
    last = recovery[recovery["cycle"] == recovery["cycle"].max()]
    shifts = truth.planted_shifts(folder)
    # Shifts count from the first sweep, when some defects are already charged.
    recovery_ends = last.assign(t_start=last["t_start"] + last["duration"])
    first_sweeps = run.curves.groupby("device").head(1)
    after = _nearest(recovery_ends, shifts)["shift"].mean()
    fresh = _nearest(first_sweeps, shifts)["shift"].mean()
    shift = last["shift_end"].mean(), after - fresh
    rows = [
        (f"Emissions {large}, per trace", [f"{len(steps) / len(recovery):.2f}" for steps in emissions]),
        ("  their mean threshold step", [show(steps.mean(), "V") for steps in emissions]),
        (f"RTN traps {large} with {_MIN_SWITCHES} switches or more", [str(len(steps)) for steps in traps]),
        ("  their mean threshold step", [show(steps.mean(), "V") if len(steps) else "-" for steps in traps]),
        (
            "Mean threshold shift left after the last recovery",
            [show(v, "V") for v in shift],
        ),
    ]
    return [(label, extracted, true) for label, (extracted, true) in rows]


def _large(table: pd.DataFrame) -> "pd.Series[float]":
    """Return the amplitudes above `_SMALLEST`."""
    return table["amplitude"][table["amplitude"] > _SMALLEST]


def _nearest(rows: pd.DataFrame, others: pd.DataFrame) -> pd.DataFrame:
    """Join each row to the row of `others` that has the same device and the nearest time."""
    left, right = (table.sort_values("t_start") for table in (rows, others))
    return pd.merge_asof(left, right, on="t_start", by="device", direction="nearest")
