"""Reduces a table of measured shifts to about one reading for each decade of recovery time.

This is the first step of `fit_bti`. It checks the table, and averages each trace in bins of log time. Devices
that had the same treatment then share the same readout points, so the joint fit needs only a few hundred
points however many devices there are. A condition is one stress voltage at one temperature.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from labrtn.core.arrays import Bools, Floats, Ints
from labrtn.errors import InputError
from labrtn.stats import inputs
from labrtn.stats.bti.lifetime.points import ZERO_CELSIUS, Centre, ReadoutPoints, thermal_energy

SAME_CELSIUS = 2.0
SAME_VOLTS = 0.005  # relative to the voltage
COLUMNS = ("device", "stress_voltage", "temperature_c", "stress_time", "recovery_time", "shift")
_MAX_CYCLES = 8  # this many cycles of a device are fitted, and the others count only as stress
_MAX_POINTS = 1500  # the time of the fit grows as the cube of the number of points
_MIN_DEVICES_TO_TEST = 8  # with fewer devices, the test for a shift uses single readings
_ROOM_CELSIUS = 25.0
_MIN_SHIFT_SIGMAS = 3  # standard errors by which the mean shift must exceed zero
_BINS_PER_START = 100  # each time of the first sample has its own block of this many bin numbers


@dataclass(frozen=True, eq=False)
class Batch:
    """Devices of one size that were read at the same points.

    Attributes:
        points: The indices of those points.
        shifts: The readings, with a row for each device and a column for each point.
        samples: The number of samples that were averaged for each point.
        size: The gate area divided by the most common one.
    """

    points: Ints
    shifts: Floats
    samples: Floats
    size: float


@dataclass(frozen=True, eq=False)
class BinnedShifts:
    """The measured shifts, averaged in bins of log time.

    Attributes:
        table: A row for each device and point.
        points: The voltage, the temperature and the times of each point.
        condition: The number of each point's condition, sorted by voltage and then by temperature.
        knows_voltage: Whether the stress voltage is known. If not, `points` has a placeholder.
        knows_temperature: The same for the temperature.
        delay: The usual time from the end of stress to a trace's first sample, in seconds.
        skipped_cycles: The number of traces that are not fitted, because their device has many cycles.
    """

    table: pd.DataFrame
    points: ReadoutPoints
    condition: Ints
    knows_voltage: bool
    knows_temperature: bool
    delay: float
    skipped_cycles: int

    @cached_property
    def batches(self) -> list[Batch]:
        """The devices, grouped by their size and their points."""
        point, shift, samples, size = (
            self.table[n].to_numpy() for n in ("point", "shift", "samples", "size")
        )
        same_points: dict[tuple[float, ...], list[Ints]] = {}
        for rows in self.table.groupby("device").indices.values():
            same_points.setdefault((size[rows[0]], *point[rows]), []).append(np.asarray(rows))
        return [
            Batch(point[rows[0]], shift[rows], samples[rows].mean(axis=0), float(size[rows[0, 0]]))
            for rows in map(np.array, same_points.values())
        ]

    @cached_property
    def means(self) -> Floats:
        """The mean shift of the devices at each point."""
        return self.table.groupby("point")["shift"].mean().to_numpy()

    @cached_property
    def devices(self) -> int:
        """The number of devices."""
        return int(self.table["device"].nunique())

    @cached_property
    def replicates(self) -> int:
        """The degrees of freedom for the scatter between devices: their number minus that of the batches."""
        return self.devices - len(self.batches)

    @cached_property
    def conditions(self) -> Floats:
        """The voltage and the temperature of each condition, in a row. The mildest comes first."""
        first = np.unique(self.condition, return_index=True)[1]
        return np.column_stack([self.points.volts[first], self.points.temperature_c[first]])

    @property
    def stress_times(self) -> int:
        """The largest number of different stress times under any one condition."""
        return int(
            pd.Series(inputs.group_similar(self.points.stress)).groupby(self.condition).nunique().max()
        )

    @property
    def shows_recovery(self) -> bool:
        """Whether there are at least three clearly different recovery times."""
        return len(np.unique(inputs.group_similar(self.points.recovery, 1.0))) > 2

    @cached_property
    def centre(self) -> Centre:
        """The reference condition for the models."""
        at = self.points
        largest = pd.Series(self.means).groupby(self.condition).max()
        return Centre(
            volts=float(np.exp(np.log(at.volts).mean())),
            kt=float(1 / np.mean(1 / thermal_energy(at.temperature_c))),
            stress=float(at.stress.max()),
            shift=float(largest[largest > 0].median()),
        )


def bin_shifts(shifts: pd.DataFrame) -> BinnedShifts:
    """Check a table of shifts, as `fit_bti` describes it, and average its samples in bins of log time."""
    table = _checked(shifts)
    known = {name: bool(table[name].notna().all()) for name in ("stress_voltage", "temperature_c")}
    table = table.fillna({"stress_voltage": 1.0, "temperature_c": _ROOM_CELSIUS})
    table = _with_cycles(_with_conditions(table))
    cycles = _cycles(table)
    table = table[table["shift"].notna()]
    binned = _binned(table).merge(cycles[["device", "cycle", "history"]])
    _check_shifted(binned)
    fitted = _thin_cycles(binned)
    skipped = len(binned[~fitted].drop_duplicates(["device", "cycle"]))
    binned = binned[fitted].assign(point=lambda t: t.groupby(["condition", "history", "bin"]).ngroup())
    if binned["point"].max() >= _MAX_POINTS:
        raise InputError(
            f"the devices were read under {binned['point'].max() + 1} different conditions, and "
            f"{_MAX_POINTS} can be fitted; select fewer, or give the devices the same stress times"
        )
    first = binned.groupby("point").first()
    histories = {device: rows[["stress", "rest"]].to_numpy().T for device, rows in cycles.groupby("device")}
    points = ReadoutPoints.after_cycles(
        first["stress_voltage"].to_numpy(),
        first["temperature_c"].to_numpy(),
        binned.groupby("point")["recovery_time"].median().to_numpy(),
        [tuple(histories[d][:, : c + 1]) for d, c in zip(first["device"], first["cycle"], strict=True)],
    )
    return BinnedShifts(
        table=binned.sort_values(["device", "point"], ignore_index=True),
        points=points,
        condition=first["condition"].to_numpy(),
        knows_voltage=known["stress_voltage"],
        knows_temperature=known["temperature_c"],
        delay=float(table.groupby(["device", "cycle"])["recovery_time"].min().median()),
        skipped_cycles=skipped,
    )


def _check_shifted(binned: pd.DataFrame) -> None:
    """Raise `InputError` if noise alone explains the shifts, because every model describes a growth."""
    by_device = binned.groupby("device")["shift"].mean()
    values = (by_device if len(by_device) >= _MIN_DEVICES_TO_TEST else binned["shift"]).to_numpy(float)
    if not ((values > 0).all() or values.mean() > _MIN_SHIFT_SIGMAS * values.std() / len(values) ** 0.5):
        raise InputError(f"the mean degradation, {values.mean():.2g}, is not clearly above zero")


def _checked(shifts: pd.DataFrame) -> pd.DataFrame:
    """Check the table, and return a copy with numbered devices and with every optional column."""
    inputs.require_columns(shifts, "shifts", COLUMNS)
    names = [*COLUMNS[1:], "rest", "area", "samples"]
    try:
        table = shifts.reindex(columns=names).astype(float).reset_index(drop=True)
    except (TypeError, ValueError):
        raise InputError(f"the columns {', '.join(names)} of the shifts must hold numbers") from None
    table["device"] = inputs.device_index(shifts["device"].to_numpy(), table["shift"].to_numpy())
    table["stress_voltage"] = table["stress_voltage"].abs()
    inputs.positive(table["stress_time"], "stress times")
    inputs.finite(table["shift"].dropna(), "shifts", min_count=2)
    if (inputs.finite(table["recovery_time"], "recovery times") < 0).any() or (table["rest"] < 0).any():
        raise InputError("recovery times and rests must be zero or more")
    for name, noun, zero in (
        ("stress_voltage", "stress voltages", 0),
        ("temperature_c", "kelvins", ZERO_CELSIUS),
    ):
        if table[name].notna().any():
            inputs.positive(table[name] + zero, noun)
    if table["area"].notna().any():
        inputs.positive(table["area"], "gate areas")
    area = table["area"].fillna(1.0)
    most_common = area.groupby(table["device"]).first().mode()[0]
    return table.assign(
        size=area / most_common,
        samples=inputs.positive(table["samples"].fillna(1.0), "sample counts"),
        label=shifts["device"].to_numpy(),
        die=shifts["die"].astype(str).to_numpy() if "die" in shifts else "",
    )


def _with_conditions(table: pd.DataFrame) -> pd.DataFrame:
    """Give one value to conditions that differ only by a bench's jitter, and number the conditions."""
    for name, zero, tolerance in (
        ("stress_voltage", 0.0, SAME_VOLTS),
        ("temperature_c", ZERO_CELSIUS, SAME_CELSIUS / 350),  # relative to a typical 350 K
    ):
        table[name] = (
            table[name].groupby(inputs.group_similar(table[name] + zero, tolerance)).transform("median")
        )
    table["condition"] = table.groupby(["stress_voltage", "temperature_c"]).ngroup()
    if mixed := (table.groupby("device")["condition"].nunique() > 1).sum():
        raise InputError(
            f"{mixed} devices were stressed at more than one voltage or temperature; "
            "keep only each device's first condition"
        )
    return table


def _with_cycles(table: pd.DataFrame) -> pd.DataFrame:
    """Assign numbers to each device's cycles. Samples taken under stress form two cycles a decade."""
    stressed = (table["recovery_time"] == 0) & ~(table["rest"] > 0)
    keys = [table["device"], np.round(2 * np.log10(table["stress_time"]))]
    logs = np.log(table["stress_time"]).where(stressed).groupby(keys).transform("mean")
    table["stress_time"] = np.exp(logs).where(stressed, table["stress_time"])
    table["cycle"] = table.groupby("device")["stress_time"].rank(method="dense").astype(int) - 1
    return table


def _cycles(table: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each device and cycle, with its stress and its rest in seconds.

    Two rows have the same number in `history` if their devices had the same stresses up to that cycle.
    """
    cycles = table.groupby(["device", "cycle"], as_index=False).agg(
        condition=("condition", "first"),
        total=("stress_time", "first"),
        rest=("rest", "max"),
        recorded=("recovery_time", "max"),
    )
    cycles["stress"] = cycles.groupby("device")["total"].diff().fillna(cycles["total"])
    cycles["rest"] = np.fmax(cycles["rest"], cycles["recorded"])
    numbers: dict[tuple[int, int], int] = {}
    history, before = [], -1
    for cycle, total, rest in zip(
        cycles["cycle"], inputs.group_similar(cycles["total"]), cycles["rest"], strict=True
    ):
        if cycle == 0:  # the next device begins
            before = -1
        history.append(numbers.setdefault((before, total), len(numbers)))
        if rest:  # a reading under stress does not change the history
            before = history[-1]
    cycles["history"] = history
    # A rest affects only the defects that outlast a trace, so similar devices are given their median rest.
    return cycles.assign(rest=cycles.groupby(["condition", "history"])["rest"].transform("median"))


def _binned(table: pd.DataFrame) -> pd.DataFrame:
    """Average each trace in bins a decade wide. The first bin is narrow, to keep the trace's start."""
    time = table["recovery_time"].where(table["recovery_time"] > 0)
    start = time.groupby([table["device"], table["cycle"]]).transform("min")
    start = start.groupby(inputs.group_similar(start.fillna(0), 0.5)).transform("median")
    decade = np.ceil(np.log10(time / start) - 0.1).clip(lower=0)  # the first bin is 0.1 decades wide
    block = _BINS_PER_START * inputs.group_similar(start.fillna(0))
    table = table.assign(
        bin=(decade + block).fillna(-1),  # -1 is a reading under stress
        log_time=np.log(time),
        variance=1 / table["samples"],
    )
    # Rows have equal weights. If recovery is linear in log time, the mean shift belongs to the mean log time.
    same = ("condition", "stress_voltage", "temperature_c", "stress_time", "size", "label", "die")
    binned = table.groupby(["device", "cycle", "bin"], as_index=False).agg(
        dict.fromkeys(same, "first")
        | dict.fromkeys(("shift", "log_time", "variance"), "mean")
        | {"samples": "size"}
    )
    binned["samples"] /= binned.pop("variance")
    return binned.assign(recovery_time=np.exp(binned.pop("log_time")).fillna(0.0))


def _thin_cycles(binned: pd.DataFrame) -> Bools:
    """Mark the readings to fit.

    If a device has many recovery traces, only a few that are evenly spaced in the logarithm of the cycle
    number are marked. Readings under stress are always marked.
    """
    last = binned.groupby("device")["cycle"].transform("max")
    whole = binned.groupby(["device", "cycle"])["bin"].transform("size") > 1
    many = binned["cycle"].where(whole).groupby(binned["device"]).transform("nunique") > _MAX_CYCLES
    chosen = np.round((last.to_numpy()[:, None] + 1) ** np.linspace(0, 1, _MAX_CYCLES)) - 1
    return np.asarray(~(whole & many) | (chosen == binned["cycle"].to_numpy()[:, None]).any(axis=1))
