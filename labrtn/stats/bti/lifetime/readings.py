"""Reduces a table of shifts to a few readings a decade, and finds the devices that were treated alike."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from labrtn.core.arrays import Bools, Floats, Ints
from labrtn.errors import InputError
from labrtn.stats import inputs
from labrtn.stats.bti.lifetime.points import ZERO_CELSIUS, Centre, Points, thermal_energy

SAME_CELSIUS = 2.0
SAME_VOLTS = 0.005  # relative
COLUMNS = ("device", "stress_voltage", "temperature_c", "stress_time", "recovery_time", "shift")
_MAX_CYCLES = 8  # of a device are fitted; the others still count as stress
_MAX_POINTS = 1500  # the fit takes the cube of this
_MIN_DEVICES_TO_TEST = 8  # with fewer, each reading counts in the test for a shift
_ROOM_CELSIUS = 25.0


@dataclass(frozen=True, eq=False)
class Batch:
    """Devices of one size that were read at the same points."""

    points: Ints
    shifts: Floats  # (device, point)
    samples: Floats  # how many were averaged for each point
    size: float  # the gate area, over the commonest one


@dataclass(frozen=True, eq=False)
class Readings:
    """`table` has a row for each device and point. A cell is one voltage at one temperature."""

    table: pd.DataFrame
    points: Points
    cell: Ints  # of each point
    knows_voltage: bool
    knows_temperature: bool
    delay: float  # s: the usual time from the end of stress to a trace's first sample
    skipped_cycles: int

    @cached_property
    def batches(self) -> list[Batch]:
        point, shift, samples, size = (
            self.table[n].to_numpy() for n in ("point", "shift", "samples", "size")
        )
        alike: dict[tuple[float, ...], list[Ints]] = {}
        for rows in self.table.groupby("device").indices.values():
            alike.setdefault((size[rows[0]], *point[rows]), []).append(np.asarray(rows))
        return [
            Batch(point[rows[0]], shift[rows], samples[rows].mean(axis=0), float(size[rows[0, 0]]))
            for rows in map(np.array, alike.values())
        ]

    @cached_property
    def means(self) -> Floats:
        return self.table.groupby("point")["shift"].mean().to_numpy()

    @cached_property
    def devices(self) -> int:
        return int(self.table["device"].nunique())

    @cached_property
    def replicates(self) -> int:
        """The degrees of freedom with which devices can be compared with others of their batch."""
        return self.devices - len(self.batches)

    @cached_property
    def cells(self) -> Floats:
        """The voltage and the temperature of each cell, over (cell, 2)."""
        first = np.unique(self.cell, return_index=True)[1]
        return np.column_stack([self.points.volts[first], self.points.temperature_c[first]])

    @property
    def stress_times(self) -> int:
        """The most stress times that any one cell has."""
        return int(pd.Series(inputs.alike(self.points.stress)).groupby(self.cell).nunique().max())

    @property
    def shows_recovery(self) -> bool:
        return len(np.unique(inputs.alike(self.points.recovery, 1.0))) > 2

    @cached_property
    def centre(self) -> Centre:
        at = self.points
        largest = pd.Series(self.means).groupby(self.cell).max()
        return Centre(
            volts=float(np.exp(np.log(at.volts).mean())),
            kt=float(1 / np.mean(1 / thermal_energy(at.temperature_c))),
            stress=float(at.stress.max()),
            shift=float(largest[largest > 0].median()),
        )


def reduce_shifts(shifts: pd.DataFrame) -> Readings:
    """Check a table of shifts, as `fit_bti` describes it, and average its samples in bins of log time."""
    table = _checked(shifts)
    known = {name: bool(table[name].notna().all()) for name in ("stress_voltage", "temperature_c")}
    table = table.fillna({"stress_voltage": 1.0, "temperature_c": _ROOM_CELSIUS})
    table = _with_cycles(_with_cells(table))
    cycles, table = _cycles(table), table[table["shift"].notna()]
    binned = _binned(table).merge(cycles[["device", "cycle", "history"]])
    _check_shifted(binned)
    fitted = _spread_cycles(binned)
    skipped = len(binned[~fitted].drop_duplicates(["device", "cycle"]))
    binned = binned[fitted].assign(point=lambda t: t.groupby(["cell", "history", "bin"]).ngroup())
    if binned["point"].max() >= _MAX_POINTS:
        raise InputError(
            f"the devices were read under {binned['point'].max() + 1} different conditions, and "
            f"{_MAX_POINTS} can be fitted; select fewer, or give like devices the same stress times"
        )
    first = binned.groupby("point").first()
    own = {device: rows[["stress", "rest"]].to_numpy().T for device, rows in cycles.groupby("device")}
    points = Points.after_cycles(
        first["stress_voltage"].to_numpy(),
        first["temperature_c"].to_numpy(),
        binned.groupby("point")["recovery_time"].median().to_numpy(),
        [tuple(own[d][:, : c + 1]) for d, c in zip(first["device"], first["cycle"], strict=True)],
    )
    return Readings(
        table=binned.sort_values(["device", "point"], ignore_index=True),
        points=points,
        cell=first["cell"].to_numpy(),
        knows_voltage=known["stress_voltage"],
        knows_temperature=known["temperature_c"],
        delay=float(table.groupby(["device", "cycle"])["recovery_time"].min().median()),
        skipped_cycles=skipped,
    )


def _check_shifted(binned: pd.DataFrame) -> None:
    """Refuse shifts that noise alone explains, since every law here is one of growth."""
    by_device = binned.groupby("device")["shift"].mean()
    values = (by_device if len(by_device) >= _MIN_DEVICES_TO_TEST else binned["shift"]).to_numpy(float)
    if not ((values > 0).all() or values.mean() > 3 * values.std() / len(values) ** 0.5):
        raise InputError(f"the mean degradation, {values.mean():.2g}, is not clearly above zero")


def _checked(shifts: pd.DataFrame) -> pd.DataFrame:
    inputs.require_columns(shifts, "shifts", COLUMNS)
    names = [*COLUMNS[1:], "rest", "area", "samples"]
    try:
        table = shifts.reindex(columns=names).astype(float).reset_index(drop=True)
    except (TypeError, ValueError):
        raise InputError(f"the columns {', '.join(names)} of the shifts must hold numbers") from None
    table["device"] = inputs.device_index(shifts["device"].to_numpy(), table["shift"].to_numpy())
    table["stress_voltage"] = table["stress_voltage"].abs()
    inputs.positive(table["stress_time"], "stress times")
    inputs.finite(table["shift"].dropna(), "shifts", least=2)
    if (inputs.finite(table["recovery_time"], "recovery times") < 0).any() or (table["rest"] < 0).any():
        raise InputError("recovery times and rests must be zero or more")
    for name, what, zero in (
        ("stress_voltage", "stress voltages", 0),
        ("temperature_c", "kelvins", ZERO_CELSIUS),
    ):
        if table[name].notna().any():
            inputs.positive(table[name] + zero, what)
    if table["area"].notna().any():
        inputs.positive(table["area"], "gate areas")
    area = table["area"].fillna(1.0)
    commonest = area.groupby(table["device"]).first().mode()[0]
    return table.assign(
        size=area / commonest,
        samples=inputs.positive(table["samples"].fillna(1.0), "sample counts"),
        label=shifts["device"].to_numpy(),
        die=shifts["die"].astype(str).to_numpy() if "die" in shifts else "",
    )


def _with_cells(table: pd.DataFrame) -> pd.DataFrame:
    """Give conditions that differ only by a bench's jitter one value, and number the cells."""
    for name, zero, tolerance in (
        ("stress_voltage", 0.0, SAME_VOLTS),
        ("temperature_c", ZERO_CELSIUS, SAME_CELSIUS / 350),
    ):
        table[name] = table[name].groupby(inputs.alike(table[name] + zero, tolerance)).transform("median")
    table["cell"] = table.groupby(["stress_voltage", "temperature_c"]).ngroup()
    if mixed := (table.groupby("device")["cell"].nunique() > 1).sum():
        raise InputError(
            f"{mixed} devices were stressed at more than one voltage or temperature; "
            "keep only each device's first condition"
        )
    return table


def _with_cycles(table: pd.DataFrame) -> pd.DataFrame:
    """Number each device's cycles. The samples of a trace under stress make two cycles a decade."""
    stressed = (table["recovery_time"] == 0) & ~(table["rest"] > 0)
    keys = [table["device"], np.round(2 * np.log10(table["stress_time"]))]
    logs = np.log(table["stress_time"]).where(stressed).groupby(keys).transform("mean")
    table["stress_time"] = np.exp(logs).where(stressed, table["stress_time"])
    table["cycle"] = table.groupby("device")["stress_time"].rank(method="dense").astype(int) - 1
    return table


def _cycles(table: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each device and cycle. Equal numbers in `history` mean equal stresses up to there."""
    cycles = table.groupby(["device", "cycle"], as_index=False).agg(
        cell=("cell", "first"),
        total=("stress_time", "first"),
        rest=("rest", "max"),
        watched=("recovery_time", "max"),
    )
    cycles["stress"] = cycles.groupby("device")["total"].diff().fillna(cycles["total"])
    cycles["rest"] = np.fmax(cycles["rest"], cycles["watched"])
    numbers: dict[tuple[int, int], int] = {}
    history, before = [], -1
    for cycle, total, rest in zip(
        cycles["cycle"], inputs.alike(cycles["total"]), cycles["rest"], strict=True
    ):
        before = before if cycle else -1
        history.append(numbers.setdefault((before, total), len(numbers)))
        before = history[-1] if rest else before  # a reading under stress leaves no trace
    cycles["history"] = history
    # A rest matters only through the defects that outlast a trace, so like devices share the usual one.
    return cycles.assign(rest=cycles.groupby(["cell", "history"])["rest"].transform("median"))


def _binned(table: pd.DataFrame) -> pd.DataFrame:
    """Average each trace in bins a decade wide. The first is narrow, as it stands for the trace's start."""
    time = table["recovery_time"].where(table["recovery_time"] > 0)
    start = time.groupby([table["device"], table["cycle"]]).transform("min")
    start = start.groupby(inputs.alike(start.fillna(0), 0.5)).transform("median")
    decades = np.log10(time / start)
    table = table.assign(
        bin=(np.ceil(decades - 0.1).clip(lower=0) + 100 * inputs.alike(start.fillna(0))).fillna(-1),
        log_time=np.log(time),
        variance=1 / table["samples"],
    )
    # Each row has one weight, so the mean of the log times is where a logarithmic recovery has the mean.
    same = ("cell", "stress_voltage", "temperature_c", "stress_time", "size", "label", "die")
    binned = table.groupby(["device", "cycle", "bin"], as_index=False).agg(
        dict.fromkeys(same, "first")
        | dict.fromkeys(("shift", "log_time", "variance"), "mean")
        | {"samples": "size"}
    )
    binned["samples"] /= binned.pop("variance")
    return binned.assign(recovery_time=np.exp(binned.pop("log_time")).fillna(0.0))


def _spread_cycles(binned: pd.DataFrame) -> Bools:
    """Mark the readings to fit: those under stress, and of many cycles a few that are even in log time."""
    last = binned.groupby("device")["cycle"].transform("max")
    whole = binned.groupby(["device", "cycle"])["bin"].transform("size") > 1
    many = binned["cycle"].where(whole).groupby(binned["device"]).transform("nunique") > _MAX_CYCLES
    chosen = np.round((last.to_numpy()[:, None] + 1) ** np.linspace(0, 1, _MAX_CYCLES)) - 1
    return np.asarray(~(whole & many) | (chosen == binned["cycle"].to_numpy()[:, None]).any(axis=1))
