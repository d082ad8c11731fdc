"""Checks the table of stress and recovery cycles, and says which steps a trace shows reliably.

A cycle is one stress of a device together with the recovery trace that follows it. `fit_population` and
`find_defects` turn the user's table into `Cycles`, and join the emissions to it.

At a trace's detection limit, the analysis finds only about half of the steps. The statistics therefore use a
higher threshold, above which it finds nearly all. The functions at the end of this module calculate it.
"""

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
_RELIABLE_SIGMAS = 8.0  # a step of this many standard errors is always found
_RELIABLE_LIMITS = 1.5  # so is a step of this many detection limits
# The factor for the part of the limit that comes from slow noise, such as 1/f noise.
_RELIABLE_SLOW_LIMITS = 2.75
_WHITE_LIMIT = 1.6  # the detection limit under white noise, divided by that noise
_SAME_SETTING = 0.01  # relative
_MISSING_SETTING = -1e9  # stands for NaN, so that all unknown settings form one group
_COMMON_SHARE = 0.9  # of the traces, for which `common_threshold` holds


@dataclass(frozen=True)
class Cycles:
    """A table with one row for each cycle, sorted by device and cycle. `cycles[name]` gives a column.

    A cycle that is not `usable` gives no data, but its stress still ages the device.
    """

    table: pd.DataFrame

    @classmethod
    def of(cls, traces: pd.DataFrame) -> "Cycles":
        """Check the table of traces that `fit_population` describes, and fill in its optional columns."""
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
        # A first cycle has no pause.
        table = table.sort_values(_KEY, ignore_index=True).fillna({"pause": 0.0})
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
        """Whether each cycle's trace gives data."""
        return self.table["usable"].to_numpy(bool)

    @property
    def size_columns(self) -> list[str]:
        """The names of the columns that tell geometries apart."""
        return [name for name in ("geometry", "width", "length") if name in self.table]

    @property
    def device(self) -> Ints:
        """Each cycle's device, numbered from 0."""
        return np.asarray(pd.factorize(self.table["device"])[0], dtype=np.intp)

    @property
    def rest(self) -> Floats:
        """The seconds from the end of each stress to the start of the next. A pause counts as recovery."""
        return np.asarray(np.nan_to_num(self["delay"] + self["duration"]) + np.r_[self["pause"][1:], 0])

    @property
    def typical_limit(self) -> Floats:
        """Each usable trace's detection limit, as predicted from its noise and the others of its geometry."""
        limit = self["detection_limit"].copy()
        for _, same_size in self.table[self.usable].groupby(self.size_columns, dropna=False):
            limit[same_size.index] = _typical_limit(self["noise"][same_size.index], limit[same_size.index])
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
        """Raise `InputError` if the usable traces differ in device type, temperature, bias or unit."""
        for name in self.table.columns.intersection([*CONDITIONS, *AC_CONDITIONS]):
            if condition_labels(self.table.loc[self.usable, name]).any():
                raise InputError(f"the traces differ in {name}; fit each condition by itself")

    def events(self, table: pd.DataFrame, name: str, columns: list[str]) -> pd.DataFrame:
        """Return the rows of `table` that belong to a usable cycle, with that cycle's index as `row`.

        `columns` must be present and positive. `name` is the word for the table in an error message.
        """
        inputs.require_columns(table, name, [*_KEY, *columns])
        row = pd.MultiIndex.from_frame(self.table[_KEY]).get_indexer(pd.MultiIndex.from_frame(table[_KEY]))
        kept = table.assign(row=row)[(row >= 0) & self.usable[row]].reset_index(drop=True)
        for column in columns:
            inputs.positive(kept[column], f"values of {column} among the {name}", min_count=0)
        return kept

    def emissions(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return the emissions of the usable cycles, with the times of the samples around each step.

        `after` is the time of the last sample before the step, and `time` that of the first sample after it.
        Both are in seconds from the end of the stress.
        """
        kept = self.events(table, "emissions", ["time", "amplitude"])
        row = kept["row"].to_numpy()
        delay, dt, duration = (self[name][row] for name in ("delay", "dt", "duration"))
        elapsed = kept["time"].to_numpy(float) - delay
        slack = dt + 0.01 * duration
        if outside := np.count_nonzero((elapsed < -dt / 2) | (elapsed > duration + slack)):
            raise InputError(
                f"{outside} emissions lie outside their trace's window; times count from the end of stress"
            )
        elapsed = np.maximum(elapsed, dt)
        gap = np.fmax(dt, elapsed * (1 - 10 ** (-1 / self["points_per_decade"][row])))
        return kept.assign(time=delay + elapsed, after=delay + elapsed - gap)


def condition_labels(column: "pd.Series[Any]") -> Ints:
    """Assign a number to each different setting in one column of conditions.

    Values within 1% of each other get the same number. Temperatures are compared in kelvin.
    """
    if column.dtype.kind != "f":
        return np.asarray(pd.factorize(column, sort=True, use_na_sentinel=False)[0], dtype=np.intp)
    zero = 273.15 if column.name == "temperature_c" else 0
    return inputs.group_similar(column.fillna(_MISSING_SETTING) + zero, _SAME_SETTING)


def reliable_threshold(noise: Floats, detection_limit: Floats, level_error: Floats | float = 0.0) -> Floats:
    """Return the step size above which the analysis finds nearly every step.

    It is higher under slow noise. It is also higher early in a trace, where few samples come before the
    step, so that the level before it has the larger standard error `level_error`.
    """
    slow = np.sqrt(np.maximum(detection_limit**2 - (_WHITE_LIMIT * noise) ** 2, 0))
    anywhere = np.maximum(_RELIABLE_LIMITS * detection_limit, _RELIABLE_SLOW_LIMITS * slow)
    return np.maximum(anywhere, _RELIABLE_SIGMAS * level_error)


def common_threshold(noise: Floats, detection_limit: Floats) -> float:
    """Return one step size above which nearly every step is found in 90% of the traces, after their start."""
    typical = _typical_limit(noise, detection_limit)
    return float(np.quantile(reliable_threshold(noise, typical), _COMMON_SHARE))


def _typical_limit(noise: Floats, detection_limit: Floats) -> Floats:
    """Return each trace's detection limit as predicted from its noise, but at least half of its own limit.

    A trace's own limit rises with its number of steps. A threshold that did the same would hide more steps in
    the traces that have many, and so would bias the count.
    """
    if not (noise > 0).all():
        return detection_limit
    return np.maximum(noise * np.median(detection_limit / noise), detection_limit / 2)


def samples_needed(noise: Floats, amplitude: float) -> Floats:
    """Return how many samples must come before a step of this size, for it to be found nearly always."""
    return np.maximum(np.ceil((_RELIABLE_SIGMAS * noise / amplitude) ** 2), 1)
