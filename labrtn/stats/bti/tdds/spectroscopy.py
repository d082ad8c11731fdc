"""Time-dependent defect spectroscopy: a device's single defects, from repeated stress and recovery."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from labrtn.core.arrays import Bools, Floats, Ints
from labrtn.core.intervals import Z95
from labrtn.errors import InputError
from labrtn.stats import inputs
from labrtn.stats.averaging import between_imputations, plus
from labrtn.stats.bti.defects.cycles import Cycles, common_threshold, samples_needed
from labrtn.stats.bti.tdds.clusters import FEWEST_EMISSIONS, SpectralMap
from labrtn.stats.bti.tdds.kinetics import Record
from labrtn.stats.likelihood import student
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
_IMPUTATIONS = 8
_LOW_OCCUPANCY = 0.5
_MOST_KEPT = 0.2
_USUAL_GM_ERROR = 0.005  # of a quiet Id-Vg curve, for tables that state none
_CROWDED_SAMPLES = 3  # in these first ones, steps are cut short and merge with those of other fast defects
_STRAY_SHARE = 0.04
_LEAST_CERTAINTY = 0.9


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class TddsResult(Result):
    """`defects` has a row for each, by device and falling amplitude. `emissions` gains the column `defect`.

    A time constant outside the range applied is NaN, and its interval gives the bound. An emission that
    belongs to no single defect has the defect -1.
    """

    defects: pd.DataFrame
    emissions: pd.DataFrame
    warnings: tuple[str, ...]
    tallies: tuple[Tally, ...] = ()

    def title(self) -> str:
        strays = (self.emissions["defect"] < 0).sum()
        return (
            f"{len(self.defects)} defects from {len(self.emissions)} emissions, {strays} of them unassigned"
        )

    def table(self) -> pd.DataFrame:
        return self.defects.copy()


def find_defects(traces: pd.DataFrame, emissions: pd.DataFrame) -> TddsResult:
    """Each device's defects, with amplitude, time constants and 95% intervals.

    The tables are those of `fit_population`. The emissions' `amplitude_high`, if present, gives their errors,
    and the traces' `gm_error` is the share of those that is common to a device.
    Each device needs 20 cycles or more under one condition.
    """
    everything = Cycles.of(traces)
    everything.require_one_condition()
    rows: list[dict[str, Any]] = []
    labelled, short = [], 0
    for device, table in everything.table.groupby("device"):
        if table["usable"].sum() < MIN_CYCLES:
            short += 1
            continue
        cycles = Cycles(table.reset_index(drop=True))
        found = cycles.emissions(emissions)
        defects, labels = _Device(cycles, found).defects() if len(found) >= FEWEST_EMISSIONS else ([], -1)
        rows += [{"device": device, "defect": i, **defect} for i, defect in enumerate(defects)]
        labelled.append(found.drop(columns=["row", "after"]).assign(defect=labels))
    if not labelled:
        raise InputError(f"TDDS needs {MIN_CYCLES} usable cycles or more of one device")
    assigned = pd.concat(labelled, ignore_index=True)
    given = everything.emissions(emissions)
    few = ~given["device"].isin(assigned["device"])
    tally = drop_rows(given, "emissions", of_devices_with_few_cycles=few)[1]
    message = f"{short} devices with under {MIN_CYCLES} usable cycles were left out"
    return TddsResult(
        defects=table_of(rows).reindex(columns=_COLUMNS),
        emissions=assigned,
        warnings=(Caution("few_cycles", message),) if short else (),
        tallies=(
            tally.then(drop_rows(assigned, "emissions", of_no_single_defect=assigned["defect"] < 0)[1]),
        ),
    )


class _Device:
    def __init__(self, cycles: Cycles, found: pd.DataFrame) -> None:
        self.cycles, self.row = cycles, found["row"].to_numpy()
        self.height = found["amplitude"].to_numpy(float)
        delay, dt = cycles["delay"][self.row], cycles["dt"][self.row]
        self.after, self.time = found["after"].to_numpy(float), found["time"].to_numpy(float)
        error = cycles.noise_at(self.row, self.time - delay) / np.sqrt(
            np.minimum((self.time - delay) / dt, 25)
        )
        if "amplitude_high" in found:  # the lower end also allows for a hidden neighbour
            stated = (found["amplitude_high"].to_numpy(float) - self.height) / Z95
            common = np.nan_to_num(cycles["gm_error"][self.row]) * self.height
            error = np.where(np.isfinite(stated), np.sqrt(np.maximum(stated**2 - common**2, 0)), error)
        self.error = np.maximum(np.abs(error), 1e-4 * self.height)

    def defects(self) -> tuple[list[dict[str, Any]], Ints]:
        window = self.after.min(), np.nanmax(self.cycles["delay"] + self.cycles["duration"])
        clusters = SpectralMap(self.height, self.error, self.after, self.time, self.row, window)
        labels, likeliest, certainty = clusters.labels()
        imputed = clusters.imputed_labels(_IMPUTATIONS)
        groups = [labels == label for label in np.unique(labels[labels >= 0])]
        groups = [own for own in self._rejoined(groups) if own.sum() >= FEWEST_EMISSIONS]
        groups.sort(key=lambda own: -self._amplitude(own).value)
        shared = self._coincidences(groups)
        rows: list[dict[str, Any]] = []
        final = np.full(len(labels), -1)
        for index, own in enumerate(groups):
            if index in shared:
                continue
            credited = np.any([own, *(groups[k] for k, pair in shared.items() if index in pair)], axis=0)
            twice = np.count_nonzero(np.isin(likeliest, labels[own]) & (labels < 0))
            final[own] = len(rows)
            doubts = {
                "often twice in a cycle": twice > max(2, _STRAY_SHARE * own.sum()),
                "overlaps other emissions": certainty[own].mean() < _LEAST_CERTAINTY,
                "few emissions": own.sum() < 2 * FEWEST_EMISSIONS,
            }
            others = [(np.isin(each, labels[own]), np.isin(each, labels[credited])) for each in imputed]
            rows.append(self._describe(own, credited, others, doubts))
        return rows, final

    def _present(self, own: Bools) -> Bools:
        return np.bincount(self.row[own], minlength=len(self.cycles)) > 0

    def _exclusive(self, first: Bools, second: Bools) -> bool:
        """Whether two clusters appear in the same cycle far too seldom to be independent defects."""
        usable = self.cycles.usable
        a, b = self._present(first)[usable], self._present(second)[usable]
        stress = inputs.alike(self.cycles["stress_time"][usable])
        expected = np.sum(np.bincount(stress, a) * np.bincount(stress, b) / np.bincount(stress))
        together = np.count_nonzero(a & b)
        return bool(together < expected / 4 and special.pdtr(together, expected) < 0.01)

    def _rejoined(self, groups: list[Bools]) -> list[Bools]:
        """Neighbouring clusters that take turns are one defect, whose height another defect modulates."""
        for i, j in combinations(range(len(groups)), 2):
            ratio = np.median(self.height[groups[i]]) / np.median(self.height[groups[j]])
            if 0.8 < ratio < 1.25 and self._exclusive(groups[i], groups[j]):
                others = [own for k, own in enumerate(groups) if k not in (i, j)]
                return self._rejoined([groups[i] | groups[j], *others])
        return groups

    def _coincidences(self, groups: list[Bools]) -> dict[int, tuple[int, int]]:
        """Clusters that are two defects emitting at once: their sum in height, and found in their absence."""
        heights = [np.median(self.height[own]) for own in groups]
        shared = {}
        for k, i, j in combinations(range(len(groups)), 3):
            others = self._present(groups[i] | groups[j])[self.row[groups[k]]]
            near = abs(heights[i] + heights[j] - heights[k]) < 0.05 * heights[k] + np.median(
                self.error[groups[k]]
            )
            if near and others.mean() < 0.25 and self._exclusive(groups[k], groups[i] | groups[j]):
                shared[k] = (i, j)
        return shared

    def _amplitude(self, own: Bools) -> Estimate:
        """A weighted mean that discounts outliers, with an interval from the scatter."""
        height, error = self.height[own], self.error[own]
        centre = float(np.median(height))
        variance = error**2 + np.median(np.abs(height - centre)) ** 2
        for _ in range(10):
            squares = (height - centre) ** 2 / variance
            weight = 1 / (variance * (4 + squares))
            centre = float(np.average(height, weights=weight))
        slope = max(np.sum(weight * (4 - squares) / (4 + squares)), weight.sum() / 4)
        scatter = student(len(height)) * np.linalg.norm(weight * (height - centre)) / slope
        # The heights all pass through one Id-Vg curve, whose error no repeat averages out.
        common = np.nan_to_num(self.cycles["gm_error"][self.row[own]], nan=_USUAL_GM_ERROR).mean()
        return around(centre, np.hypot(scatter, Z95 * common * centre))

    def _describe(
        self, own: Bools, credited: Bools, others: list[tuple[Bools, Bools]], doubts: dict[str, Any]
    ) -> dict[str, Any]:
        """`others` holds `own` and `credited` under other likely assignments: like defects swap some."""
        cycles, amplitude = self.cycles, self._amplitude(own)
        moves = [self._amplitude(other).value - amplitude.value for other, _ in others if other.any()]
        amplitude = plus(amplitude, between_imputations(moves))
        blind = samples_needed(cycles["first_noise"], amplitude.value)
        if cramped := np.isfinite(self._record(credited, blind).time).sum() < FEWEST_EMISSIONS:
            blind = np.zeros(len(cycles))
        record = self._record(credited, blind)
        capture, emission, occupancy = record.constants([self._record(other, blind) for _, other in others])
        certain = common_threshold(cycles["noise"][cycles.usable], cycles["detection_limit"][cycles.usable])
        # Standby may empty a defect far faster than the read bias does, which the likelihood assumes.
        paused = np.median(cycles["pause"]) > 0.1 * np.median(record.end)
        tau = np.fmax(emission.value, emission.low)
        kept_to_standby = paused and np.median(record.rest) < -np.log(_MOST_KEPT) * tau
        first_samples = np.median((cycles["delay"] + _CROWDED_SAMPLES * cycles["dt"])[cycles.usable])
        doubts = doubts | {
            "near the detection limit": cramped or amplitude.value < certain,
            "may be emptied in standby": kept_to_standby,
            "too fast for the sampling": tau < first_samples,
            "often missing after long stress": occupancy < _LOW_OCCUPANCY,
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

    def _record(self, own: Bools, blind_samples: Floats) -> Record:
        """Emissions in the first samples, where some would be missed, count as before the window."""
        cycles = self.cycles
        end = np.where(cycles.usable, cycles["delay"] + cycles["duration"], 0)
        start = np.fmin(cycles["delay"] + blind_samples * cycles["dt"], end)
        counted = own & (self.time + self.after > 2 * start[self.row])
        after, time = np.full((2, len(cycles)), np.nan)
        after[self.row[counted]], time[self.row[counted]] = self.after[counted], self.time[counted]
        return Record(cycles["stress_time"], start, end, cycles.rest, after, time)
