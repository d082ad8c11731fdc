"""Finds the single defects of each device in many repeated cycles of stress and recovery (TDDS).

A defect emits with nearly the same step height in every cycle in which it was charged. So its emissions form
a cluster on the map of height against time. This module takes the clusters from `clusters.py`, corrects two
ways in which they can differ from defects, and gives each defect its amplitude, its time constants
(`kinetics.py`) and any reasons not to trust it. The report's section `tdds` calls `find_defects`.
"""

from dataclasses import dataclass
from itertools import combinations
from typing import TypedDict

import numpy as np
import pandas as pd
from scipy import special

from labrtn.core.arrays import Bools, Floats, Ints
from labrtn.core.intervals import Z95
from labrtn.errors import InputError
from labrtn.stats import inputs
from labrtn.stats.averaging import add_independent, imputation_error
from labrtn.stats.bti.defects.cycles import Cycles, common_threshold, samples_needed
from labrtn.stats.bti.tdds.clusters import MIN_EMISSIONS, SpectralMap
from labrtn.stats.bti.tdds.kinetics import DefectObservations
from labrtn.stats.clustered import t_quantile
from labrtn.stats.results import Caution, Estimate, Result, Tally, around, drop_rows, table_of

MIN_CYCLES = 20
_COLUMNS = [
    "device",
    "defect",
    *(
        f"{name}{end}"
        for name in ("amplitude", "tau_capture", "tau_emission")
        for end in ("", "_low", "_high")
    ),
    "occupancy",
    "emissions",
    "trusted",
    "doubt",
]
_IMPUTATIONS = 8  # other assignments of the emissions to the defects, whose scatter widens the intervals
_MIN_OCCUPANCY = 0.5  # of a trusted defect, after a very long stress
_MAX_KEPT = 0.2  # the probability that a trusted defect keeps its charge through a rest with a pause
_DEFAULT_GM_ERROR = 0.005  # the relative error of a quiet Id-Vg curve, for tables that give none
# In this many first samples, steps are cut short and merge with those of other fast defects.
_CROWDED_SAMPLES = 3
_MAX_SHARE_TWICE = 0.04  # of a trusted defect's emissions, that have a second one like them in their cycle
_MIN_CERTAINTY = 0.9  # the mean probability that a trusted defect's emissions are its own
_MAX_AVERAGED_SAMPLES = 25  # at most this many samples before a step count towards its precision
_EXCLUSIVE_P_VALUE = 0.01
_MAX_HEIGHT_RATIO = 1.25  # of two groups that may be one defect
_SUM_TOLERANCE = 0.05  # relative, for a height to count as the sum of two others


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class TddsResult(Result):
    """The defects that were found, and the emissions that belong to each.

    Attributes:
        defects: A row for each defect, by device and falling amplitude. A time constant outside the measured
            range is NaN, and its interval gives the bound. `occupancy` is the probability of a charge after a
            very long stress. `doubt` says why a defect is not `trusted`.
        emissions: The input, with the column `defect`. It is -1 if the emission belongs to no single defect.
    """

    defects: pd.DataFrame
    emissions: pd.DataFrame
    warnings: tuple[str, ...]
    tallies: tuple[Tally, ...] = ()

    def title(self) -> str:
        total, unassigned = len(self.emissions), (self.emissions["defect"] < 0).sum()
        return f"{len(self.defects)} defects from {total} emissions, {unassigned} of them unassigned"

    def table(self) -> pd.DataFrame:
        return self.defects.copy()


class _DefectRow(TypedDict):
    """A row of `TddsResult.defects`, without the numbers of its device and its defect."""

    amplitude: Estimate
    tau_capture: Estimate
    tau_emission: Estimate
    occupancy: float
    emissions: int
    trusted: bool
    doubt: str


def find_defects(traces: pd.DataFrame, emissions: pd.DataFrame) -> TddsResult:
    """Find each device's defects by time-dependent defect spectroscopy (TDDS).

    Args:
        traces: The table that `fit_population` takes. A device needs 20 usable cycles or more, under one
            condition. The optional column `gm_error` is the relative error that all amplitudes of a device
            share, because they were converted with one Id-Vg curve.
        emissions: The table that `fit_population` takes. The optional column `amplitude_high`, the upper end
            of each 95% interval, gives the errors of the amplitudes.

    Returns:
        Each defect's amplitude, and its capture and emission times in seconds, with their 95% intervals.

    Raises:
        InputError: If a table is malformed, the conditions differ, or no device has enough cycles.

    Example:
        This defect has a step of 5 mV, a capture time of 3 s and an emission time of 1 s.

        >>> import numpy as np, pandas as pd
        >>> from labrtn.stats import find_defects
        >>> rng = np.random.default_rng(0)
        >>> traces = pd.DataFrame({"device": 1, "cycle": range(90), "stress_time": [1, 10, 100] * 30})
        >>> traces = traces.assign(delay=0.01, dt=0.01, duration=50, noise=2e-4, detection_limit=4e-4)
        >>> steps = traces.assign(time=rng.exponential(1, 90), amplitude=rng.normal(5e-3, 5e-5, 90))
        >>> charged = rng.exponential(3, 90) < traces["stress_time"]
        >>> found = find_defects(traces, steps[charged].query("time > 0.01"))
        >>> found.defects["amplitude"].round(4).tolist()
        [0.005]
    """
    all_cycles = Cycles.of(traces)
    all_cycles.require_one_condition()
    rows: list[dict[str, object]] = []
    labelled, n_left_out = [], 0
    for device, table in all_cycles.table.groupby("device"):
        if table["usable"].sum() < MIN_CYCLES:
            n_left_out += 1
            continue
        cycles = Cycles(table.reset_index(drop=True))
        device_emissions = cycles.emissions(emissions)
        defects, labels = (
            _DeviceEmissions(cycles, device_emissions).defects()
            if len(device_emissions) >= MIN_EMISSIONS
            else ([], -1)
        )
        rows += [{"device": device, "defect": i, **defect} for i, defect in enumerate(defects)]
        labelled.append(device_emissions.drop(columns=["row", "after"]).assign(defect=labels))
    if not labelled:
        raise InputError(f"TDDS needs {MIN_CYCLES} usable cycles or more of one device")
    assigned = pd.concat(labelled, ignore_index=True)
    given = all_cycles.emissions(emissions)
    few = ~given["device"].isin(assigned["device"])
    _, tally = drop_rows(given, "emissions", of_devices_with_few_cycles=few)
    _, assigned_tally = drop_rows(assigned, "emissions", of_no_single_defect=assigned["defect"] < 0)
    message = f"{n_left_out} devices with fewer than {MIN_CYCLES} usable cycles were left out"
    return TddsResult(
        defects=table_of(rows).reindex(columns=_COLUMNS),
        emissions=assigned,
        warnings=(Caution("few_cycles", message),) if n_left_out else (),
        tallies=(tally.then(assigned_tally),),
    )


class _DeviceEmissions:
    """The emissions of one device. A group of them is a boolean mask, usually called `own`."""

    def __init__(self, cycles: Cycles, emissions: pd.DataFrame) -> None:
        self.cycles, self.row = cycles, emissions["row"].to_numpy()
        self.height = emissions["amplitude"].to_numpy(float)
        delay, dt = cycles["delay"][self.row], cycles["dt"][self.row]
        self.after, self.time = emissions["after"].to_numpy(float), emissions["time"].to_numpy(float)
        error = cycles.noise_at(self.row, self.time - delay) / np.sqrt(
            np.minimum((self.time - delay) / dt, _MAX_AVERAGED_SAMPLES)
        )
        # The lower end is not used, because it also allows for a hidden second step.
        if "amplitude_high" in emissions:
            stated = (emissions["amplitude_high"].to_numpy(float) - self.height) / Z95
            common = np.nan_to_num(cycles["gm_error"][self.row]) * self.height
            error = np.where(np.isfinite(stated), np.sqrt(np.maximum(stated**2 - common**2, 0)), error)
        self.error = np.maximum(np.abs(error), 1e-4 * self.height)

    def defects(self) -> tuple[list[_DefectRow], Ints]:
        """Return a table row for each defect, and the number of each emission's defect or -1."""
        window = self.after.min(), np.nanmax(self.cycles["delay"] + self.cycles["duration"])
        clusters = SpectralMap(self.height, self.error, self.after, self.time, self.row, window)
        labels, likeliest, certainty = clusters.labels()
        imputed = clusters.imputed_labels(_IMPUTATIONS)
        groups = [labels == label for label in np.unique(labels[labels >= 0])]
        groups = [own for own in self._merge_exclusive(groups) if own.sum() >= MIN_EMISSIONS]
        groups.sort(key=lambda own: -self._amplitude(own).value)
        shared = self._coincidences(groups)
        rows: list[_DefectRow] = []
        final = np.full(len(labels), -1)
        for index, own in enumerate(groups):
            if index in shared:
                continue
            credited = np.any([own, *(groups[k] for k, pair in shared.items() if index in pair)], axis=0)
            twice = np.count_nonzero(np.isin(likeliest, labels[own]) & (labels < 0))
            final[own] = len(rows)
            doubts: dict[str, object] = {
                "often twice in a cycle": twice > max(2, _MAX_SHARE_TWICE * own.sum()),
                "overlaps other emissions": certainty[own].mean() < _MIN_CERTAINTY,
                "few emissions": own.sum() < 2 * MIN_EMISSIONS,
            }
            others = [(np.isin(each, labels[own]), np.isin(each, labels[credited])) for each in imputed]
            rows.append(self._describe(own, credited, others, doubts))
        return rows, final

    def _present(self, own: Bools) -> Bools:
        """Return whether each cycle has an emission of this group."""
        return np.bincount(self.row[own], minlength=len(self.cycles)) > 0

    def _are_exclusive(self, first: Bools, second: Bools) -> bool:
        """Return whether two groups share far fewer cycles than independent defects would."""
        usable = self.cycles.usable
        a, b = self._present(first)[usable], self._present(second)[usable]
        stress = inputs.group_similar(self.cycles["stress_time"][usable])
        expected = np.sum(np.bincount(stress, a) * np.bincount(stress, b) / np.bincount(stress))
        together = np.count_nonzero(a & b)
        return bool(together < expected / 4 and special.pdtr(together, expected) < _EXCLUSIVE_P_VALUE)

    def _merge_exclusive(self, groups: list[Bools]) -> list[Bools]:
        """Merge groups that have similar heights and almost never share a cycle.

        They are one defect, whose height depends on the charge of another defect.
        """
        for i, j in combinations(range(len(groups)), 2):
            ratio = np.median(self.height[groups[i]]) / np.median(self.height[groups[j]])
            if 1 / _MAX_HEIGHT_RATIO < ratio < _MAX_HEIGHT_RATIO and self._are_exclusive(
                groups[i], groups[j]
            ):
                others = [own for k, own in enumerate(groups) if k not in (i, j)]
                return self._merge_exclusive([groups[i] | groups[j], *others])
        return groups

    def _coincidences(self, groups: list[Bools]) -> dict[int, tuple[int, int]]:
        """Find the groups that are really two other defects emitting within one sample.

        Such a group has the sum of their heights, and appears in cycles where they do not. The result maps
        its index to the indices of those two. `groups` must be sorted by falling height.
        """
        heights = [np.median(self.height[own]) for own in groups]
        shared = {}
        for k, i, j in combinations(range(len(groups)), 3):
            others = self._present(groups[i] | groups[j])[self.row[groups[k]]]
            tolerance = _SUM_TOLERANCE * heights[k] + np.median(self.error[groups[k]])
            near = abs(heights[i] + heights[j] - heights[k]) < tolerance
            if near and others.mean() < 0.25 and self._are_exclusive(groups[k], groups[i] | groups[j]):
                shared[k] = (i, j)
        return shared

    def _amplitude(self, own: Bools) -> Estimate:
        """Return a group's mean height, with Student-t weights that reduce the effect of outliers."""
        height, error = self.height[own], self.error[own]
        centre = float(np.median(height))
        variance = error**2 + np.median(np.abs(height - centre)) ** 2
        for _ in range(10):  # iteratively reweighted least squares, with four degrees of freedom
            squares = (height - centre) ** 2 / variance
            weight = 1 / (variance * (4 + squares))
            centre = float(np.average(height, weights=weight))
        slope = max(np.sum(weight * (4 - squares) / (4 + squares)), weight.sum() / 4)
        scatter = t_quantile(len(height)) * np.linalg.norm(weight * (height - centre)) / slope
        # All the heights were converted with one Id-Vg curve, so repeats do not reduce its error.
        common = np.nan_to_num(self.cycles["gm_error"][self.row[own]], nan=_DEFAULT_GM_ERROR).mean()
        return around(centre, np.hypot(scatter, Z95 * common * centre))

    def _describe(
        self, own: Bools, credited: Bools, others: list[tuple[Bools, Bools]], doubts: dict[str, object]
    ) -> _DefectRow:
        """Return the table row of one defect.

        `own` marks its emissions, and `credited` also those that it shares with another defect. `others` has
        the same two masks under other likely assignments, because similar defects can be confused. `doubts`
        maps each reason not to trust the defect to whether it applies.
        """
        cycles = self.cycles
        amplitude = self._amplitude(own)
        moves = [self._amplitude(other).value - amplitude.value for other, _ in others if other.any()]
        amplitude = add_independent(amplitude, imputation_error(moves))
        blind_samples = samples_needed(cycles["first_noise"], amplitude.value)
        too_few_clear = np.isfinite(self._record(credited, blind_samples).time).sum() < MIN_EMISSIONS
        if too_few_clear:
            blind_samples = np.zeros(len(cycles))
        record = self._record(credited, blind_samples)
        capture, emission, occupancy = record.constants(
            [self._record(other, blind_samples) for _, other in others]
        )
        threshold = common_threshold(cycles["noise"][cycles.usable], cycles["detection_limit"][cycles.usable])
        # The likelihood assumes the read bias throughout, but standby may empty a defect much faster.
        paused = np.median(cycles["pause"]) > 0.1 * np.median(record.end)
        tau = np.fmax(emission.value, emission.low)
        kept_to_standby = paused and np.median(record.rest) < -np.log(_MAX_KEPT) * tau
        first_samples = np.median((cycles["delay"] + _CROWDED_SAMPLES * cycles["dt"])[cycles.usable])
        doubts = doubts | {
            "near the detection limit": too_few_clear or amplitude.value < threshold,
            "may be emptied in standby": kept_to_standby,
            "too fast for the sampling": tau < first_samples,
            "often missing after long stress": occupancy < _MIN_OCCUPANCY,
        }
        doubt = "; ".join(text for text, applies in doubts.items() if applies)
        return {
            "amplitude": amplitude,
            "tau_capture": capture,
            "tau_emission": emission,
            "occupancy": occupancy,
            "emissions": int(credited.sum()),
            "trusted": not doubt,
            "doubt": doubt,
        }

    def _record(self, own: Bools, blind_samples: Floats) -> DefectObservations:
        """Return when a group emitted in each cycle.

        A step within the first `blind_samples` could be missed, so the window is taken to start after them.
        """
        cycles = self.cycles
        end = np.where(cycles.usable, cycles["delay"] + cycles["duration"], 0)
        start = np.fmin(cycles["delay"] + blind_samples * cycles["dt"], end)
        counted = own & (self.time + self.after > 2 * start[self.row])
        after, time = np.full((2, len(cycles)), np.nan)
        after[self.row[counted]], time[self.row[counted]] = self.after[counted], self.time[counted]
        return DefectObservations(cycles["stress_time"], start, end, cycles.rest, after, time)
