"""The defect population behind a stress and recovery campaign, corrected for what the traces cannot show."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from labrtn.core.arrays import Bools, Floats, Ints
from labrtn.errors import InputError
from labrtn.stats import inputs
from labrtn.stats.averaging import averaged, excess_over, plus
from labrtn.stats.bti.defects.cycles import Cycles
from labrtn.stats.bti.defects.log_time_bins import CellLikelihood, Cells, Share, Slots, cut
from labrtn.stats.bti.defects.occupancy import GRID, EmittingShare
from labrtn.stats.distributions.steps import EXPONENTIAL, STEP_FAMILIES, FamilyFit, StepFamily, Steps, weighed
from labrtn.stats.distributions.time_constants import SHAPE_NAMES, TimeConstants, shape_bounds
from labrtn.stats.likelihood import Maximum, best_of, clustered_mean, maximize, score_test, student
from labrtn.stats.results import (
    UNKNOWN,
    Caution,
    Estimate,
    Result,
    Tally,
    around,
    drop_rows,
    estimates,
    table_of,
)

FEWEST_DEVICES = 10
_FEWEST_DROPS = 30  # of one geometry, to take part in the fit
_FEWEST_IN_A_CYCLE = 5
_FEWEST_STRESS_TIMES = 3  # the count, and the capture constants' median and width, are three unknowns
_LARGEST_CORRECTION = 100.0
_MISFIT = 0.002
_MIN_SHARE_WITHOUT_RTN = 0.25  # of the drops; the errors of the step sizes then double at most
_RTN_IN_STEPS = Caution(
    "rtn_in_steps",
    "too few devices are free of RTN, so the step sizes come from all of them. Some RTN edges are taken for "
    "emissions, so the steps may be a little too large, and their tail several times too high",
)
_POORLY_KNOWN = Caution(
    "count_poorly_known",
    "the total count is poorly known, as it rests on time constants outside the window and on steps below "
    "the detection limit; add devices, or widen the recovery window and the range of stress times",
)
_NO_FAMILY = Caution(
    "no_family_fits", "no family fits the step sizes: doubt what is said of unseen steps and of the tail"
)
_SIZE_AND_TIME = Caution(
    "size_depends_on_time",
    "the step sizes change with the time constants: doubt what is said of defects outside the window",
)
_NOT_LOGNORMAL = Caution(
    "times_not_lognormal",
    "the time constants are not one lognormal family, so the total count has no upper bound",
)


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
    steps: tuple[Steps, ...]  # for each geometry: the families of step sizes, and the count's dispersion
    warnings: tuple[str, ...]
    tallies: tuple[Tally, ...] = ()
    step_tally: Tally  # the fitted traces that `steps` rests on

    @property
    def count(self) -> Estimate:
        """Recoverable defects per device, of the best measured geometry. NaN if the campaign cannot tell."""
        return estimates(self.geometries, "count")[0]

    @property
    def amplitude(self) -> Estimate:
        return estimates(self.geometries, "amplitude")[0]

    @property
    def count_scatter(self) -> Estimate:
        """The relative standard deviation of the mean count between devices: 0 for Poisson counts."""
        return Estimate(*np.sqrt(np.maximum(self.steps[0].dispersion, 0)).tolist())

    def title(self) -> str:
        return (
            f"Defects of {self.geometries['devices'].sum()} devices, of which about {self.below_limit:.0%} "
            "are below the detection limit. Any further defects far below that limit cannot be counted"
        )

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
        rows["count_scatter"] = UNKNOWN, self.count_scatter
        return table_of({"quantity": name, "raw": raw, "corrected": fit} for name, (raw, fit) in rows.items())


def fit_population(
    traces: pd.DataFrame, emissions: pd.DataFrame, *, traps: pd.DataFrame | None = None, seed: int = 0
) -> PopulationFit:
    """Count, mean amplitude and time constants of the defects, from recovery traces under one condition.

    `traces` has a row for each cycle of each device: device, cycle, stress_time, delay, dt, duration, noise
    and detection_limit, and optionally pause, width, length, usable, points_per_decade and first_noise (the
    noise of the first samples, if the aperture grows along the trace). `emissions` has
    device, cycle, time and amplitude. `traps` (device, cycle, amplitude, tau_emission) are the defects that
    were charged again within the window; each counts as one emission, at a time drawn with `seed`.
    """
    cycles = Cycles.of(traces)
    cycles.require_one_condition()
    found = cycles.emissions(emissions)
    events = _moments(cycles, found, traps, np.random.default_rng(seed))
    cells, slots, cell = cut(cycles, events)
    geometry, warnings = _rank_geometries(cycles, cells)
    fitted = geometry[cells.row] >= 0
    size, is_trap = geometry[events["row"]], np.arange(len(events)) >= len(found)
    seen = (size >= 0) & (cell >= 0) & cells.seen[cell]
    of_traps = np.bincount(size[seen], is_trap[seen]) / (np.bincount(size[seen]) + 1)
    with_rtn = np.isin(cycles.device, cycles.device[events["row"][is_trap]])
    fit = _Campaign(cycles, found, cells[fitted], slots, geometry, of_traps, with_rtn).fit(warnings)
    rare = geometry < 0
    reasons = {
        "of_a_rare_geometry": rare[events["row"]],
        "at_the_ends_of_the_window": cell < 0,
        "near_the_detection_limit": ~cells.seen[cell],
    }
    events = events.assign(**reasons)
    tallies = [drop_rows(cycles.table[cycles.usable], "traces", of_a_rare_geometry=rare[cycles.usable])[1]]
    for what, own in ("emissions", events[: len(found)]), ("traps", events[len(found) :]):
        tallies.append(drop_rows(own, what, **{reason: own[reason] for reason in reasons})[1])
    return replace(fit, tallies=tuple(tallies))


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
    return np.where(enough, rank, -1)[label], [Caution("rare_geometry", left_out)] if devices[
        ~enough
    ].any() else []


@dataclass(frozen=True)
class _Campaign:
    cycles: Cycles
    found: pd.DataFrame
    cells: Cells
    slots: Slots
    geometry: Ints
    of_traps: Floats  # for each geometry: the share of the steps seen that are RTN traps
    with_rtn: Bools  # for each cycle: whether its device showed an RTN trap in any cycle

    def fit(self, warnings: list[str]) -> PopulationFit:
        """Fit all else under the best family of steps, and add the family's doubt to each interval."""
        sizes, share = self.geometry.max() + 1, EmittingShare(self.slots)
        best = self._maximum(share, EXPONENTIAL, EXPONENTIAL.usual, self._starts(share))
        sizing = replace(self, cells=self.cells[self._for_sizes[self.cells.row]])
        families = sizing._families(share, best)
        if (chosen := next(iter(families))).family is not EXPONENTIAL:
            start = np.r_[chosen.best.theta[: 2 * sizes], best.theta[2 * sizes :]]
            families = sizing._families(share, self._maximum(share, chosen.family, chosen.shape, [start]))
            chosen = next(iter(families))
            start[: 2 * sizes] = chosen.best.theta[: 2 * sizes]
            best = self._maximum(share, chosen.family, chosen.shape, [start])
        likelihood = self._likelihood(share, chosen.family, chosen.shape)
        # The deviance of dependent data is too large or small by the ratio of the two variances.
        scores = likelihood.scores(best.theta)
        ratio = np.diag(best.clustered_covariance(scores, self.device)) / np.diag(best.covariance)
        reach = student(self.device.max() + 1) * np.sqrt(np.clip(ratio, 0.25, None))
        stress = inputs.alike(self.cycles["stress_time"], 0.5)[self.cells.row]
        placed = len(set(stress)) >= _FEWEST_STRESS_TIMES

        def profile(i: int) -> Estimate:
            return best.profile(i, reach[i]) if placed or (i % 2 and i < 2 * sizes) else UNKNOWN

        log_share = share(best.theta[2 * sizes :])[0]
        doubts = sizing._family_doubts(families, log_share)
        of_sizes, of_times = self._misfits(share, chosen, best.theta)
        if (self.with_rtn & self._for_sizes).any():
            of_sizes += (_RTN_IN_STEPS,)
        fitted = self.cycles.usable & (self.geometry >= 0)
        by_cycle = [self._cycles_of(size, log_share, chosen, doubts[size]) for size in range(sizes)]
        counts = [plus(profile(2 * size), doubts[size][0]).exp() for size in range(sizes)]
        if not placed:
            message = f"correcting for the window needs {_FEWEST_STRESS_TIMES} different stress times"
            warnings.append(Caution("few_stress_times", message))
        elif of_times:  # nothing then limits the defects outside the window, and only those inside are sure
            seen = [np.fmax.reduce([0, *(row["window_count"].low for row in rows)]) for rows in by_cycle]
            counts = [Estimate(c.value, min(c.low, low), np.inf) for c, low in zip(counts, seen, strict=True)]
        elif not counts[0].high < 3 * counts[0].low:
            warnings.append(_POORLY_KNOWN)
        if not best.converged and placed:
            warnings.append(Caution("not_converged", "the search stopped short of a maximum"))
        geometries = table_of(
            {key: rows[-1][key] for key in self.cycles.size_columns}
            | {"devices": len(set(self.device[self.geometry[self.cells.row] == size]))}
            | {key: rows[-1][key] for key in ("raw_count", "window_count")}
            | {"count": counts[size], "raw_amplitude": self._raw(self.geometry == size)[1]}
            | {"amplitude": plus(profile(2 * size + 1), doubts[size][1]).exp()}
            for size, rows in enumerate(by_cycle)
        )
        steps = tuple(
            Steps(
                tuple(fit.step_model(2 * size + 1, weight) for fit, weight in families.items()),
                dispersion,
                of_sizes,
            )
            for size, dispersion in enumerate(self._dispersions(share, chosen, best.theta))
        )
        limits = self.cycles["detection_limit"][self.cycles.usable & (self.geometry == 0)] + 1e-300
        above = steps[0].estimate(lambda family, t: float(family.sf(limits / np.exp(t[0]), t[1:]).mean()))
        return PopulationFit(
            geometries=geometries,
            cycles=table_of(row for rows in by_cycle for row in rows),
            raw_time_constants=self._raw_time_constants(),
            time_constants=TimeConstants.from_variables([profile(2 * sizes + i) for i in range(5)]),
            below_limit=float(np.clip(1 - above.value, 0, 1)),
            steps=steps,
            warnings=(*warnings, *of_sizes, *of_times),
            step_tally=drop_rows(
                self.cycles.table[fitted], "traces", of_devices_with_rtn=~self._for_sizes[fitted]
            )[1],
        )

    @cached_property
    def _for_sizes(self) -> Bools:
        """Mark the cycles that give the step sizes: those of devices without RTN, where these suffice."""
        chosen, drops = np.zeros(len(self.cycles), bool), self.cells.row[self.cells.seen]
        for size in range(self.geometry.max() + 1):
            own = self.cycles.usable & (self.geometry == size)
            quiet = own & ~self.with_rtn
            enough = quiet[drops].sum() >= max(_MIN_SHARE_WITHOUT_RTN * own[drops].sum(), _FEWEST_DROPS)
            chosen |= quiet if enough and len(set(self.cycles.device[quiet])) >= FEWEST_DEVICES else own
        return chosen

    @cached_property
    def device(self) -> Ints:
        return self._device(self.cells)

    def _device(self, cells: Cells) -> Ints:
        return np.unique(self.cycles.device[cells.row], return_inverse=True)[1]

    def _likelihood(self, share: Share, family: StepFamily, shape: Floats | None = None) -> CellLikelihood:
        return CellLikelihood(self.cells, self.geometry[self.cells.row], share, family, shape)

    @cached_property
    def _middle(self) -> tuple[float, float]:
        """Log10 of the middle of the stress times, and of the recovery window."""
        slots = self.slots
        return np.log10(slots.stress.min() * slots.stress.max()) / 2, np.log10(
            slots.start.min() * slots.end.max()
        ) / 2

    def _starts(self, share: Share) -> list[Floats]:
        (capture, emission), starts = self._middle, []
        own = [self.cells[self.geometry[self.cells.row] == size] for size in range(self.geometry.max() + 1)]
        for width in (1.5, 0.6):
            times = np.array([capture, np.log(width), emission, np.log(width), 0])
            starts.append(np.r_[np.concatenate([_first_guess(each, share(times)[0]) for each in own]), times])
        return starts

    def _maximum(self, share: Share, family: StepFamily, shape: Floats, starts: list[Floats]) -> Maximum:
        around_guess = self._starts(share)[0][:-5, None] + np.log(_LARGEST_CORRECTION) * np.array([-1, 1])
        bounds = np.vstack([around_guess, shape_bounds(*self._middle, GRID / 2)])
        return best_of(self._likelihood(share, family, shape), starts, bounds)

    def _families(self, share: Share, best: Maximum) -> dict[FamilyFit, float]:
        """Fit each family of steps, with the time constants held at those of `best`."""
        held, start = _held(share(best.theta[-5:])[0]), best.theta[:-5]
        # A defect that returns in every cycle tells of its size only once.
        by_size = self._likelihood(held, EXPONENTIAL).scores(start)[:, 1::2].sum(axis=1)
        by_size -= by_size.mean()
        repeats = max(np.sum(np.bincount(self.device, by_size) ** 2) / np.sum(by_size**2), 1.0)
        models = {family: self._likelihood(held, family) for family in STEP_FAMILIES}
        return weighed([FamilyFit.of(f, m, m.scores, start, self.device, repeats) for f, m in models.items()])

    def _family_doubts(self, families: dict[FamilyFit, float], log_share: Floats) -> list[list[Estimate]]:
        """Return what the doubt about the model adds to each geometry's log count and log mean step."""
        chosen, size = next(iter(families)), 2 * (self.geometry.max() + 1)
        likelihood = self._likelihood(_held(log_share), chosen.family, chosen.shape)
        errors = _clustered(likelihood, chosen.best.theta[:size], self.device)
        doubts = [
            excess_over(
                averaged([fit.variable(i) for fit in families], list(families.values())),
                around(chosen.best.theta[i], errors[i].high - errors[i].value),
            )
            for i in range(size)
        ]
        for i, share in enumerate(
            self.of_traps
        ):  # RTN that the stress did not cause is no recoverable defect
            doubts[2 * i] = doubts[2 * i]._replace(low=doubts[2 * i].low + np.log1p(-share))
        return [doubts[i : i + 2] for i in range(0, size, 2)]

    def _cycles_of(
        self, size: int, log_share: Floats, chosen: FamilyFit, doubts: list[Estimate]
    ) -> list[dict[str, Any]]:
        stress = inputs.alike(self.cycles["stress_time"])
        own = self.cycles.usable & (self.geometry == size)
        rows = []
        for alike in (own & (stress == label) for label in np.unique(stress[own])):
            raw_count, raw_amplitude = self._raw(alike)
            logs = self._in_window(self.cells[alike[self.cells.row]], log_share, chosen)
            count, amplitude = (plus(each, doubt).exp() for each, doubt in zip(logs, doubts, strict=True))
            rows.append(
                {name: self.cycles.table[name].iloc[alike.argmax()] for name in self.cycles.size_columns}
                | {"stress_time": np.median(self.cycles["stress_time"][alike])}
                | {"traces": int(alike.sum()), "raw_count": raw_count, "window_count": count}
                | {"raw_amplitude": raw_amplitude, "amplitude": amplitude}
            )
        return rows

    def _in_window(self, cells: Cells, log_share: Floats, chosen: FamilyFit) -> list[Estimate]:
        """Return the logs of the emissions per trace and of their mean size, from these cells alone."""
        device = self._device(cells)
        if len(set(device[cells.seen])) < _FEWEST_IN_A_CYCLE:
            return [UNKNOWN, UNKNOWN]
        relative = log_share - np.log(np.exp(log_share[cells.slot]).sum() / len(set(cells.row)))
        likelihood = CellLikelihood(
            cells, np.zeros_like(cells.row), _held(relative), chosen.family, chosen.shape
        )
        return _clustered(likelihood, _first_guess(cells, relative), device)

    def _dispersions(self, share: Share, chosen: FamilyFit, theta: Floats) -> list[Estimate]:
        """Estimate each geometry's dispersion from the covariance between different cells of one trace.

        Poisson counts give none. Cells of different cycles are not compared, as they share their defects.
        """
        cells, geometry = self.cells, self.geometry[self.cells.row]
        empty = CellLikelihood(
            replace(cells, drop=0 * cells.drop), geometry, share, chosen.family, chosen.shape
        )
        below = empty.probabilities(theta)
        slope = -below * empty.scores(theta)[:, :-5:2].sum(axis=1)
        products, expected = (
            np.bincount(cells.row, x) ** 2 - np.bincount(cells.row, x**2)
            for x in (cells.seen - 1 + below, slope)
        )
        dispersions = []
        for size in range(geometry.max() + 1):
            rows = np.unique(cells.row[geometry == size])
            value = products[rows].sum() / expected[rows].sum()
            error = clustered_mean(
                (products - value * expected)[rows] / expected[rows].mean(), self.cycles.device[rows]
            )
            dispersions.append(around(max(value, 0), error.high - error.value))
        return dispersions

    def _raw(self, chosen: Any) -> tuple[Estimate, Estimate]:
        """Emissions per trace and their mean size, as found."""
        rows = np.flatnonzero(chosen & self.cycles.usable)
        found = self.found[chosen[self.found["row"]]]
        counts = np.bincount(found["row"], minlength=len(chosen))[rows]
        device = self.cycles.device
        return clustered_mean(counts, device[rows]), clustered_mean(found["amplitude"], device[found["row"]])

    def _raw_time_constants(self) -> TimeConstants:
        found = self.found[self.geometry[self.found["row"]] >= 0]
        logs, device = np.log10(found["time"].to_numpy(float)), self.cycles.device[found["row"]]
        centre = clustered_mean(logs, device)
        variance = clustered_mean((logs - centre.value) ** 2, device)
        return TimeConstants(
            capture_median=UNKNOWN,
            capture_decades=UNKNOWN,
            emission_median=centre.exp(10),
            emission_decades=Estimate(*np.sqrt(np.maximum(variance, 0)).tolist()),
            correlation=UNKNOWN,
        )

    def _misfits(
        self, share: Share, chosen: FamilyFit, theta: Floats
    ) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """Return the warnings of score tests: first those about the steps, then those about the times."""
        cells, geometry = self.cells, self.geometry[self.cells.row]

        def above(size: Floats) -> Floats:
            censored = replace(cells, drop=0 * size, threshold=size)
            return 1 - CellLikelihood(censored, geometry, share, chosen.family, chosen.shape).probabilities(
                theta
            )

        # Under the right family, the rank of a drop among those that are seen is uniform.
        in_bin = self._likelihood(share, chosen.family, chosen.shape).probabilities(theta)
        larger = above(np.maximum(cells.drop, cells.threshold)) + in_bin / 2
        rank = np.clip(larger / np.maximum(above(cells.threshold), 1e-9), 0, 1)
        sizes = cells.seen[:, None] * np.polynomial.legendre.legvander(2 * rank - 1, 4)[:, 1:]
        scores = self._likelihood(share, chosen.family).scores(np.r_[theta, chosen.shape])
        time = _standard(np.log(self.slots.start[cells.slot]))
        stress = _standard(np.log(self.cycles["stress_time"][cells.row]))
        by_mean = scores[:, : len(theta) - 5 : 2].sum(axis=1, keepdims=True)
        # A few steps are lost or cut short in each trace's first cell, which says nothing of the population.
        is_first = (np.diff(cells.row, prepend=-1) != 0)[:, None]
        scores = np.column_stack([scores, by_mean * is_first, sizes[:, :1] * is_first])
        tests = {
            _NO_FAMILY: sizes,
            _SIZE_AND_TIME: sizes[:, :1] * np.column_stack([time, stress]),
            _NOT_LOGNORMAL: by_mean * np.column_stack([time**3, time**4, stress**3, stress**4]),
        }
        failed = [text for text, extra in tests.items() if score_test(scores, extra, self.device) < _MISFIT]
        return tuple(w for w in failed if w is not _NOT_LOGNORMAL), tuple(
            w for w in failed if w is _NOT_LOGNORMAL
        )


def _held(log_share: Floats) -> Share:
    """Return a share that has no variables."""
    no_slopes = np.zeros((len(log_share), 0))
    return lambda _: (log_share, no_slopes)


def _clustered(likelihood: CellLikelihood, start: Floats, device: Ints) -> list[Estimate]:
    """Maximise, and give each variable an interval from the scatter between devices."""
    best = maximize(likelihood, start, start[:, None] + np.array([-8, 8]), tolerance=1e-3)
    errors = np.sqrt(np.diag(best.clustered_covariance(likelihood.scores(best.theta), device)))
    return [around(x, student(device.max() + 1) * error) for x, error in zip(best.theta, errors, strict=True)]


def _first_guess(cells: Cells, log_share: Floats) -> Floats:
    """Log count and log eta, were no two steps ever in one cell."""
    eta = np.mean((cells.drop - cells.threshold)[cells.seen])
    visible = np.exp(log_share[cells.slot] - np.minimum(cells.threshold / eta, 5)).sum()
    return np.log([cells.seen.sum() / visible, eta])


def _standard(values: Floats) -> Floats:
    return np.asarray((values - values.mean()) / max(values.std(), 0.1))
