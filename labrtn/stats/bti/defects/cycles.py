"""Stress and recovery cycles as tables, checked and joined."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from labrtn.core.arrays import Bools, Floats, Ints
from labrtn.errors import InputError
from labrtn.stats import inputs

CONDITIONS = ["type", "temperature_c", "stress_vg", "stress_vd", "vg", "vd", "unit"]
AC_CONDITIONS = ["stress_frequency", "stress_duty", "stress_phase", "stress_vg_off"]  # NaN after DC stress
_KEY = ["device", "cycle"]
_MEASURED = ["delay", "dt", "duration", "noise", "detection_limit"]
_CERTAIN_STEP = 8.0  # standard errors at which any step finder sees a step
_CERTAIN_LIMITS = 1.5  # the same, in detection limits, at which half are seen
_CERTAIN_SLOW_LIMITS = 2.75  # the same under slow noise, which hides late steps as well as early ones
_WHITE_LIMIT = 1.6  # the detection limit in white noise, over that noise


@dataclass(frozen=True)
class Cycles:
    """One row for each cycle, by device and cycle. One that is not `usable` still ages its device."""

    table: pd.DataFrame

    @classmethod
    def of(cls, traces: pd.DataFrame) -> "Cycles":
        inputs.require_columns(traces, "traces", [*_KEY, "stress_time", *_MEASURED])
        defaults = {
            "pause": 0.0,
            "usable": True,
            "width": np.nan,
            "length": np.nan,
            "points_per_decade": np.nan,
            "gm_error": np.nan,
            "first_noise": np.nan,
        }
        table = traces.assign(**{name: value for name, value in defaults.items() if name not in traces})
        table = table.sort_values(_KEY, ignore_index=True).fillna({"pause": 0.0})  # as before a first cycle
        table["first_noise"] = np.fmax(table["first_noise"], table["noise"])
        if table.duplicated(_KEY).any() or table[_KEY].isna().any(axis=None):
            raise InputError("each trace needs a device and a cycle, and no two may share both")
        if table["usable"].dtype != bool:
            raise InputError("the column usable must hold true or false")
        usable = table[table["usable"]]
        if usable.empty:
            raise InputError("no trace is usable")
        inputs.positive(table["stress_time"], "stress times")
        for name in ("delay", "dt", "duration"):
            inputs.positive(usable[name], f"values of {name}")
        for name, rows in (("pause", table), ("noise", usable), ("detection_limit", usable)):
            inputs.not_negative(inputs.finite(rows[name], f"values of {name}").min(), name)
        return cls(table)

    def __getitem__(self, name: str) -> Floats:
        return self.table[name].to_numpy(float)

    def __len__(self) -> int:
        return len(self.table)

    @property
    def usable(self) -> Bools:
        return self.table["usable"].to_numpy(bool)

    @property
    def size_columns(self) -> list[str]:
        return [name for name in ("geometry", "width", "length") if name in self.table]

    @property
    def device(self) -> Ints:
        return np.asarray(pd.factorize(self.table["device"])[0], dtype=np.intp)

    @property
    def rest(self) -> Floats:
        """From the end of each stress to the start of the next; a pause counts as more recovery."""
        return np.asarray(np.nan_to_num(self["delay"] + self["duration"]) + np.r_[self["pause"][1:], 0])

    @property
    def typical_limit(self) -> Floats:
        """Each usable trace's detection limit, as it is for its noise among the traces of its geometry."""
        limit = self["detection_limit"].copy()
        for _, alike in self.table[self.usable].groupby(self.size_columns, dropna=False):
            limit[alike.index] = _typical_limit(self["noise"][alike.index], limit[alike.index])
        return limit

    def noise_at(self, rows: Ints, elapsed: Floats) -> Floats:
        """Return the white noise of these cycles, `elapsed` seconds after their first sample.

        In a log-spaced trace whose aperture grows, it falls from `first_noise` to `noise`. The aperture
        is taken to have grown by half as much as the time between samples, which is the least that it does.
        """
        gap = elapsed * (1 - 10 ** (-1 / self["points_per_decade"][rows]))
        growth = np.fmax(gap / (2 * self["dt"][rows]), 1)
        return np.asarray(np.maximum(self["noise"][rows], self["first_noise"][rows] / np.sqrt(growth)))

    def require_one_condition(self) -> None:
        for name in self.table.columns.intersection([*CONDITIONS, *AC_CONDITIONS]):
            if condition_labels(self.table.loc[self.usable, name]).any():
                raise InputError(f"the traces differ in {name}; fit each condition by itself")

    def events(self, table: pd.DataFrame, name: str, columns: list[str]) -> pd.DataFrame:
        """The rows of `table` that belong to a usable cycle here, with that cycle's position as `row`."""
        inputs.require_columns(table, name, [*_KEY, *columns])
        row = pd.MultiIndex.from_frame(self.table[_KEY]).get_indexer(pd.MultiIndex.from_frame(table[_KEY]))
        kept = table.assign(row=row)[(row >= 0) & self.usable[row]].reset_index(drop=True)
        for column in columns:
            inputs.positive(kept[column], f"values of {column} among the {name}", least=0)
        return kept

    def emissions(self, table: pd.DataFrame) -> pd.DataFrame:
        """Adds `after`, the time of the sample before the step; `time` is that of the sample after it."""
        kept = self.events(table, "emissions", ["time", "amplitude"])
        row = kept["row"].to_numpy()
        late = kept["time"].to_numpy(float) - self["delay"][row]
        slack = self["dt"][row] + 0.01 * self["duration"][row]
        if outside := np.count_nonzero(
            (late < -self["dt"][row] / 2) | (late > self["duration"][row] + slack)
        ):
            raise InputError(
                f"{outside} emissions lie outside their trace's window; times count from the end of stress"
            )
        delay, dt = self["delay"][row], self["dt"][row]
        late = np.maximum(late, dt)
        gap = np.fmax(dt, late * (1 - 10 ** (-1 / self["points_per_decade"][row])))
        return kept.assign(time=delay + late, after=delay + late - gap)


def condition_labels(column: "pd.Series[Any]") -> Ints:
    """Numbers the settings of one condition; readings within 1%, of kelvin for a temperature, are one."""
    if column.dtype.kind != "f":
        return np.asarray(pd.factorize(column, sort=True, use_na_sentinel=False)[0], dtype=np.intp)
    return inputs.alike(column.fillna(-1e9) + (273.15 if column.name == "temperature_c" else 0), 0.01)


def certain_amplitude(noise: Floats, detection_limit: Floats, level_error: Floats | float = 0.0) -> Floats:
    """The step size from which nearly every step is found.

    `level_error` is the standard error of the level before the step, which is large early in a trace.
    """
    slow = np.sqrt(np.maximum(detection_limit**2 - (_WHITE_LIMIT * noise) ** 2, 0))
    anywhere = np.maximum(_CERTAIN_LIMITS * detection_limit, _CERTAIN_SLOW_LIMITS * slow)
    return np.maximum(anywhere, _CERTAIN_STEP * level_error)


def common_threshold(noise: Floats, detection_limit: Floats) -> float:
    """One step size from which nearly every step is found in nearly every trace, away from its start."""
    typical = _typical_limit(noise, detection_limit)
    return float(np.quantile(certain_amplitude(noise, typical), 0.9))


def _typical_limit(noise: Floats, detection_limit: Floats) -> Floats:
    """Return each trace's detection limit as it follows from its noise, unless its own is far higher.

    A trace's own limit rises with its number of steps. A threshold that did so would hide the busy traces.
    """
    if not (noise > 0).all():
        return detection_limit
    return np.maximum(noise * np.median(detection_limit / noise), detection_limit / 2)


def samples_needed(noise: Floats, amplitude: float) -> Floats:
    """How many samples must precede a step of this size for it to be found nearly always."""
    return np.maximum(np.ceil((_CERTAIN_STEP * noise / amplitude) ** 2), 1)
