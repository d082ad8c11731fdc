"""The defect population behind a stress and recovery campaign, corrected for what the traces cannot show."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from labrtn.errors import InputError
from labrtn.stats import inputs
from labrtn.stats.cells import CellLikelihood, Cells, Slots, cut, probability_above
from labrtn.stats.cycles import Cycles
from labrtn.stats.likelihood import Maximum, best_of, maximize, mean_of, score_test, student
from labrtn.stats.occupancy import GRID, EmittingShare
from labrtn.stats.results import UNKNOWN, Estimate, Floats, Ints, Result, around, estimates, table_of
from labrtn.stats.time_constants import SHAPE_NAMES, TimeConstants, shape_bounds

FEWEST_DEVICES = 10
_FEWEST_DROPS = 30  # of one geometry, to take part in the fit
_FEWEST_IN_A_CYCLE = 5
_FEWEST_STRESS_TIMES = 3  # the count, and the capture constants' median and width, are three unknowns
_LARGEST_CORRECTION = 100.0
_MISFIT = 0.002


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class PopulationFit(Result):
    """Raw and corrected figures for one type of device under one condition. Intervals are 95%.

    `geometries` has a row for each size, the best measured first, and `cycles` one for each size and stress
    time. Their counts are per device: `raw_count` the emissions found (for a geometry, after its longest
    stress), `window_count` the same corrected for the detection limit, and `count` all recoverable defects.
    """

    geometries: pd.DataFrame
    cycles: pd.DataFrame
    raw_time_constants: TimeConstants  # of the emission times as found; capture leaves no direct trace
    time_constants: TimeConstants
    below_limit: float  # the share of the defects that are smaller than the detection limit
    warnings: tuple[str, ...]

    @property
    def count(self) -> Estimate:
        """Recoverable defects per device, of the best measured geometry. NaN if the campaign cannot tell."""
        return estimates(self.geometries, "count")[0]

    @property
    def amplitude(self) -> Estimate:
        return estimates(self.geometries, "amplitude")[0]

    def title(self) -> str:
        devices = self.geometries["devices"].sum()
        return f"Defects of {devices} devices; {self.below_limit:.0%} are smaller than the detection limit"

    def table(self) -> pd.DataFrame:
        """For the best measured geometry."""
        rows = {
            name: (estimates(self.geometries, f"raw_{name}")[0], getattr(self, name))
            for name in ("count", "amplitude")
        }
        rows |= {
            name: (getattr(self.raw_time_constants, name), getattr(self.time_constants, name))
            for name in SHAPE_NAMES
        }
        return table_of({"quantity": name, "raw": raw, "corrected": fit} for name, (raw, fit) in rows.items())


def fit_population(
    traces: pd.DataFrame, emissions: pd.DataFrame, *, traps: pd.DataFrame | None = None, seed: int = 0
) -> PopulationFit:
    """Count, mean amplitude and time constants of the defects, from recovery traces under one condition.

    `traces` has a row for each cycle of each device: device, cycle, stress_time, delay, dt, duration, noise
    and detection_limit, and optionally pause, width, length, usable and points_per_decade. `emissions` has
    device, cycle, time and amplitude. `traps` (device, cycle, amplitude, tau_emission) are the defects that
    were charged again within the window; each counts as one emission, at a time drawn with `seed`.
    """
    cycles = Cycles.of(traces)
    cycles.require_one_condition()
    found = cycles.emissions(emissions)
    events = _moments(cycles, found, traps, np.random.default_rng(seed))
    cells, slots = cut(cycles, events)
    geometry, warnings = _rank_geometries(cycles, cells)
    cells = cells[geometry[cells.row] >= 0]
    campaign = _Campaign(cycles, found, cells, slots, geometry)
    return campaign.fit(warnings)


def _moments(
    cycles: Cycles, found: pd.DataFrame, traps: pd.DataFrame | None, rng: np.random.Generator
) -> pd.DataFrame:
    """Each emission at a moment between its two samples, and each trap's first emission."""
    events = found.assign(moment=rng.uniform(found["after"], found["time"]))
    if traps is None:
        return events
    rows = cycles.events(traps, "traps", ["amplitude", "tau_emission"])
    return pd.concat([events, rows.assign(moment=rng.exponential(rows["tau_emission"].to_numpy(float)))])


def _rank_geometries(cycles: Cycles, cells: Cells) -> tuple[Ints, list[str]]:
    """Each cycle's geometry, numbered from the best measured, or -1 if it has too little to fit."""
    label = cycles.table.groupby(cycles.size_columns, dropna=False).ngroup().to_numpy()
    drops = np.bincount(label[cells.row[cells.seen]], minlength=label.max() + 1)
    devices = np.array([len(set(cycles.device[cycles.usable & (label == i)])) for i in range(len(drops))])
    enough = (drops >= _FEWEST_DROPS) & (devices >= FEWEST_DEVICES)
    need = f"{FEWEST_DEVICES} devices and {_FEWEST_DROPS} steps well above the detection limit"
    if not enough.any():
        best = drops.argmax()
        raise InputError(
            f"a population needs, of one size, {need}; there are {devices[best]} and {drops[best]}"
        )
    rank = np.argsort(np.argsort(-drops * enough, kind="stable"))
    left_out = f"{devices[~enough].sum()} devices were left out, as their size has fewer than {need}"
    return np.where(enough, rank, -1)[label], [left_out] if devices[~enough].any() else []


@dataclass(frozen=True)
class _Campaign:
    cycles: Cycles
    found: pd.DataFrame
    cells: Cells
    slots: Slots
    geometry: Ints

    def fit(self, warnings: list[str]) -> PopulationFit:
        cells, sizes = self.cells, self.geometry.max() + 1
        share = EmittingShare(self.slots)
        likelihood = CellLikelihood(cells, self.geometry[cells.row], share)
        best = self._maximum(likelihood, share)
        scores, device = likelihood.scores(best.theta), self._device(cells)
        # The deviance of dependent data is too large or small by the ratio of the two variances.
        ratio = np.diag(best.clustered_covariance(scores, device)) / np.diag(best.covariance)
        reach = student(device.max() + 1) * np.sqrt(np.clip(ratio, 0.25, None))
        stress = inputs.alike(self.cycles["stress_time"], 0.5)[cells.row]
        placed = len(set(stress)) >= _FEWEST_STRESS_TIMES

        def profile(i: int) -> Estimate:
            return best.profile(i, reach[i]) if placed or (i % 2 and i < 2 * sizes) else UNKNOWN

        log_share = share(best.theta[2 * sizes :])[0]
        by_cycle = [self._cycles_of(size, log_share) for size in range(sizes)]
        geometries = table_of(
            {key: rows[-1][key] for key in self.cycles.size_columns}
            | {"devices": len(set(device[self.geometry[cells.row] == size]))}
            | {key: rows[-1][key] for key in ("raw_count", "window_count")}
            | {"count": profile(2 * size).exp(), "raw_amplitude": self._raw(self.geometry == size)[1]}
            | {"amplitude": profile(2 * size + 1).exp()}
            for size, rows in enumerate(by_cycle)
        )
        count = estimates(geometries, "count")[0]
        if not placed:
            warnings.append(f"correcting for the window needs {_FEWEST_STRESS_TIMES} different stress times")
        elif not count.high < 3 * count.low:
            warnings.append(
                "the total count is poorly known, as it rests on time constants outside the window; "
                "add devices, or widen the recovery window and the range of stress times"
            )
        if not best.converged and placed:
            warnings.append("the search stopped short of a maximum")
        limits = self.cycles["detection_limit"][self.cycles.usable & (self.geometry == 0)]
        return PopulationFit(
            geometries=geometries,
            cycles=table_of(row for rows in by_cycle for row in rows),
            raw_time_constants=self._raw_time_constants(),
            time_constants=TimeConstants.from_variables([profile(2 * sizes + i) for i in range(5)]),
            below_limit=float(np.mean(-np.expm1(-limits / np.exp(best.theta[1])))),
            warnings=(*warnings, *self._misfits(likelihood, best.theta, scores)),
        )

    def _device(self, cells: Cells) -> Ints:
        return np.unique(self.cycles.device[cells.row], return_inverse=True)[1]

    def _maximum(self, likelihood: CellLikelihood, share: EmittingShare) -> Maximum:
        cells, slots = self.cells, self.slots
        capture = np.log10(slots.stress.min() * slots.stress.max()) / 2
        emission = np.log10(slots.start.min() * slots.end.max()) / 2
        starts = []
        for width in (1.5, 0.6):
            shape = np.array([capture, np.log(width), emission, np.log(width), 0])
            log_share = share(shape)[0]
            own = [cells[self.geometry[cells.row] == size] for size in range(self.geometry.max() + 1)]
            starts.append(np.r_[np.concatenate([_first_guess(each, log_share) for each in own]), shape])
        around_guess = starts[0][:-5, None] + np.log(_LARGEST_CORRECTION) * np.array([-1, 1])
        return best_of(
            likelihood, starts, np.vstack([around_guess, shape_bounds(capture, emission, GRID / 2)])
        )

    def _cycles_of(self, size: int, log_share: Floats) -> list[dict[str, Any]]:
        stress = inputs.alike(self.cycles["stress_time"])
        own = self.cycles.usable & (self.geometry == size)
        rows = []
        for chosen in (own & (stress == label) for label in np.unique(stress[own])):
            raw_count, raw_amplitude = self._raw(chosen)
            count, amplitude = self._in_window(self.cells[chosen[self.cells.row]], log_share)
            rows.append(
                {name: self.cycles.table[name].iloc[chosen.argmax()] for name in self.cycles.size_columns}
                | {"stress_time": np.median(self.cycles["stress_time"][chosen])}
                | {"traces": int(chosen.sum()), "raw_count": raw_count, "window_count": count}
                | {"raw_amplitude": raw_amplitude, "amplitude": amplitude}
            )
        return rows

    def _in_window(self, cells: Cells, log_share: Floats) -> tuple[Estimate, Estimate]:
        """Emissions per trace and their mean size, from these cells and the whole fit's spread in time."""
        device = self._device(cells)
        if len(set(device[cells.seen])) < _FEWEST_IN_A_CYCLE:
            return UNKNOWN, UNKNOWN
        relative = log_share - np.log(np.exp(log_share[cells.slot]).sum() / len(set(cells.row)))
        no_slopes = np.zeros((len(relative), 0))
        likelihood = CellLikelihood(cells, np.zeros_like(cells.row), lambda _: (relative, no_slopes))
        start = _first_guess(cells, relative)
        best = maximize(likelihood, start, start[:, None] + np.array([-8, 8]))
        errors = np.sqrt(np.diag(best.clustered_covariance(likelihood.scores(best.theta), device)))
        count, amplitude = (
            around(best.theta[i], student(device.max() + 1) * errors[i]).exp() for i in (0, 1)
        )
        return count, amplitude

    def _raw(self, chosen: Any) -> tuple[Estimate, Estimate]:
        """Emissions per trace and their mean size, as found."""
        rows = np.flatnonzero(chosen & self.cycles.usable)
        found = self.found[chosen[self.found["row"]]]
        counts = np.bincount(found["row"], minlength=len(chosen))[rows]
        device = self.cycles.device
        return mean_of(counts, device[rows]), mean_of(found["amplitude"], device[found["row"]])

    def _raw_time_constants(self) -> TimeConstants:
        found = self.found[self.geometry[self.found["row"]] >= 0]
        logs, device = np.log10(found["time"].to_numpy(float)), self.cycles.device[found["row"]]
        centre = mean_of(logs, device)
        variance = mean_of((logs - centre.value) ** 2, device)
        return TimeConstants(
            capture_median=UNKNOWN,
            capture_decades=UNKNOWN,
            emission_median=centre.exp(10),
            emission_decades=Estimate(*np.sqrt(np.maximum(variance, 0)).tolist()),
            correlation=UNKNOWN,
        )

    def _misfits(self, likelihood: CellLikelihood, theta: Floats, scores: Floats) -> list[str]:
        """Score tests of the two shapes that the correction extrapolates."""
        cells, device = self.cells, self._device(self.cells)
        seen, (mean, eta) = cells.seen, likelihood.expected(theta)
        above = [probability_above(x[seen], mean[seen], eta[seen]) for x in (cells.drop, cells.threshold)]
        rarity = np.minimum(-np.log(np.maximum(above[0], 1e-300) / np.maximum(above[1], 1e-300)), 8)
        sizes = np.zeros((len(seen), 1))
        sizes[seen, 0] = rarity**2 - 4 * rarity + 2 + 14 * np.exp(-8)  # mean zero if rarity is exponential
        time = _standard(np.log(self.slots.start[cells.slot]))
        stress = _standard(np.log(self.cycles["stress_time"][cells.row]))
        by_mean = scores[:, :-5:2].sum(axis=1, keepdims=True)
        times = by_mean * np.column_stack([time**3, time**4, stress**3, stress**4])
        # A few steps are lost in each trace's first cell, which says nothing of the population.
        is_first = np.diff(cells.row, prepend=-1) != 0
        scores = np.column_stack([scores, by_mean[:, 0] * is_first])
        doubts = {
            "the amplitudes are not exponential: doubt the correction for the detection limit": sizes,
            "the time constants are not one lognormal family: doubt the correction for the window": times,
        }
        return [text for text, extra in doubts.items() if score_test(scores, extra, device) < _MISFIT]


def _first_guess(cells: Cells, log_share: Floats) -> Floats:
    """Log count and log eta, were no two steps ever in one cell."""
    eta = np.mean((cells.drop - cells.threshold)[cells.seen])
    visible = np.exp(log_share[cells.slot] - np.minimum(cells.threshold / eta, 5)).sum()
    return np.log([cells.seen.sum() / visible, eta])


def _standard(values: Floats) -> Floats:
    return np.asarray((values - values.mean()) / max(values.std(), 0.1))
