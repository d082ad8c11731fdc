"""Estimates the population of defects from the recovery traces of many devices under one condition.

A trace shows a defect only if the stress charged it, it emits between the first sample and the last (the
window), and its step is larger than the noise. So raw counts are too low, and raw amplitudes too high.
`fit_population` corrects both.

This module has the public function and builds its result. `campaign.py` prepares the data,
`population_model.py` fits them, and `population_checks.py` tests the assumptions.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from labrtn.stats import inputs
from labrtn.stats.bti.defects.campaign import BinnedCampaign
from labrtn.stats.bti.defects.population_checks import NOT_LOGNORMAL, dispersions, misfit_warnings
from labrtn.stats.bti.defects.population_model import MIN_STRESS_TIMES, PopulationModel
from labrtn.stats.distributions.steps import Steps
from labrtn.stats.distributions.time_constants import SHAPE_NAMES, TimeConstants
from labrtn.stats.results import UNKNOWN, Caution, Estimate, Result, Tally, drop_rows, estimates, table_of

_MAX_COUNT_RATIO = 3.0  # of the ends of the count's interval, before a warning
_POORLY_KNOWN = Caution(
    "count_poorly_known",
    "the total count is poorly known, because it depends on time constants outside the window and on steps "
    "below the detection limit; add devices, or widen the recovery window and the range of stress times",
)
_RTN_IN_STEPS = Caution(
    "rtn_in_steps",
    "too few devices are free of RTN, so the step sizes come from all of them. Some RTN edges are taken for "
    "emissions, so the steps may be a little too large, and their tail several times too high",
)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class PopulationFit(Result):
    """The raw and the corrected figures of one type of device under one stress condition.

    The tables have three counts per device. `raw_count` is the number of emissions found in one trace.
    `window_count` is the same number corrected for the detection limit. `count` is the number of all
    recoverable defects, also those with time constants outside the window.

    Attributes:
        geometries: A row for each geometry, starting with the one that has the most steps. Its `raw_count`
            and `window_count` are those after the longest stress.
        cycles: A row for each geometry and stress time.
        raw_time_constants: The distribution of the emission times as found. Its capture values are NaN.
        time_constants: The corrected distribution, which all geometries share.
        below_limit: The share of the defects that are smaller than the detection limit.
        steps: For each geometry, the fitted families of step sizes and the dispersion of the count.
        warnings: The reasons to doubt the fit.
        tallies: How many of the traces, the emissions and the traps were used.
        step_tally: How many of the used traces give `steps`. Devices with RTN are left out, if possible.
    """

    geometries: pd.DataFrame
    cycles: pd.DataFrame
    raw_time_constants: TimeConstants
    time_constants: TimeConstants
    below_limit: float
    steps: tuple[Steps, ...]
    warnings: tuple[str, ...]
    tallies: tuple[Tally, ...] = ()
    step_tally: Tally

    @property
    def count(self) -> Estimate:
        """The recoverable defects per device, in the first geometry. It needs three stress times."""
        return estimates(self.geometries, "count")[0]

    @property
    def amplitude(self) -> Estimate:
        """The mean step of those defects, in the unit of the emissions."""
        return estimates(self.geometries, "amplitude")[0]

    @property
    def count_scatter(self) -> Estimate:
        """The relative standard deviation of the mean count between devices. It is 0 for Poisson counts."""
        return Estimate(*np.sqrt(np.maximum(self.steps[0].dispersion, 0)).tolist())

    def title(self) -> str:
        return (
            f"Defects of {self.geometries['devices'].sum()} devices, of which about {self.below_limit:.0%} "
            "are below the detection limit. Any further defects far below that limit cannot be counted"
        )

    def table(self) -> pd.DataFrame:
        """Return the raw and the corrected figures of the first geometry."""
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


class _CycleRow(NamedTuple):
    """A row of `PopulationFit.cycles`, without the columns of its geometry."""

    stress_time: float
    traces: int
    raw_count: Estimate
    window_count: Estimate
    raw_amplitude: Estimate
    amplitude: Estimate


def fit_population(
    traces: pd.DataFrame, emissions: pd.DataFrame, *, traps: pd.DataFrame | None = None, seed: int = 0
) -> PopulationFit:
    """Estimate the number, the mean step and the time constants of the defects behind recovery traces.

    The figures are corrected for the detection limit and for the window of each trace. All traces must have
    the same device type, temperature and bias. Times are in seconds.

    Args:
        traces: A row for each cycle of each device. The columns are `device`, `cycle`, `stress_time`, `delay`
            (from the end of stress to the first sample), `dt` (the sampling interval), `duration`, `noise`
            and `detection_limit`. Optional columns are `pause` (before the stress), `geometry`, `width`,
            `length`, `points_per_decade` (for samples in log time), `first_noise` (the noise of the first
            samples, if the aperture grows along the trace) and `usable`.
        emissions: A row for each emission, with `device`, `cycle`, `time` from the end of stress, and
            `amplitude`. Amplitudes have the same unit as the noise, usually volts.
        traps: The RTN traps in the traces, with `device`, `cycle`, `amplitude` and `tau_emission`. A defect
            that is charged again within the window looks like this, so each counts as one emission.
        seed: The seed for the times of those emissions, and for the place of each step between two samples.

    Returns:
        The raw and the corrected figures, by geometry and by stress time.

    Raises:
        InputError: If a table is malformed, the conditions differ, or no geometry has 10 devices and 30 steps
            well above the detection limit.

    Example:
        These 100 devices have five defects each, with a mean step of 3 mV.

        >>> import numpy as np, pandas as pd
        >>> from labrtn.stats import fit_population
        >>> rng = np.random.default_rng(0)
        >>> defects = pd.DataFrame({"device": rng.integers(100, size=500)})
        >>> defects["amplitude"] = rng.exponential(3e-3, 500)
        >>> defects["capture"], defects["emission"] = 10 ** rng.normal([1.5, 0], 0.7, (500, 2)).T
        >>> cycles = pd.DataFrame({"cycle": [0, 1, 2], "stress_time": [1, 30, 1000]})
        >>> traces = pd.DataFrame({"device": range(100)}).merge(cycles, how="cross")
        >>> traces = traces.assign(delay=0.01, dt=0.01, duration=100, noise=2e-4, detection_limit=4e-4)
        >>> tries = defects.merge(cycles, how="cross")
        >>> charged = tries[rng.exponential(tries["capture"]) < tries["stress_time"]]
        >>> emissions = charged.assign(time=rng.exponential(charged["emission"])).query("0.01 < time < 100")
        >>> fit = fit_population(traces, emissions.query("amplitude > 4e-4"))
        >>> fit.count.holds(5), fit.amplitude.holds(3e-3)
        (True, True)
    """
    campaign = BinnedCampaign.from_tables(traces, emissions, traps, seed)
    model = PopulationModel.fit(campaign)
    cycles = campaign.cycles
    misfits = misfit_warnings(model)
    about_times = [warning for warning in misfits if warning is NOT_LOGNORMAL]
    about_steps = [warning for warning in misfits if warning is not NOT_LOGNORMAL]
    if (campaign.has_rtn & campaign.gives_step_sizes).any():
        about_steps.append(_RTN_IN_STEPS)

    by_geometry, by_cycle = _tables(model, unbounded=bool(about_times))
    steps = tuple(
        Steps(
            tuple(fit.step_model(2 * geometry + 1, weight) for fit, weight in model.families.items()),
            dispersion,
            tuple(about_steps),
        )
        for geometry, dispersion in enumerate(dispersions(model))
    )
    limits = cycles["detection_limit"][cycles.usable & (campaign.geometry == 0)] + 1e-300
    above = steps[0].estimate(lambda family, t: float(family.sf(limits / np.exp(t[0]), t[1:]).mean()))
    about_count = _count_warnings(model, estimates(by_geometry, "count")[0], unbounded=bool(about_times))
    fitted = cycles.usable & (campaign.geometry >= 0)
    with_rtn = ~campaign.gives_step_sizes[fitted]
    _, step_tally = drop_rows(cycles.table[fitted], "traces", of_devices_with_rtn=with_rtn)
    return PopulationFit(
        geometries=by_geometry,
        cycles=by_cycle,
        raw_time_constants=campaign.raw_time_constants(),
        time_constants=model.time_constants(),
        below_limit=float(np.clip(1 - above.value, 0, 1)),
        steps=steps,
        warnings=(*campaign.warnings, *about_count, *about_steps, *about_times),
        tallies=campaign.tallies,
        step_tally=step_tally,
    )


def _tables(model: PopulationModel, *, unbounded: bool) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the tables `geometries` and `cycles` of a `PopulationFit`.

    `unbounded` means that the time constants are not lognormal. Nothing then limits the number of defects
    outside the window, and only those inside it are certain.
    """
    campaign, cycles = model.campaign, model.campaign.cycles
    by_geometry, by_cycle = [], []
    for geometry in range(campaign.geometry_count):
        same_size = campaign.geometry == geometry
        rows = _cycle_rows(model, geometry)
        _, raw_amplitude = campaign.raw_means(same_size)
        dimensions = {name: cycles.table[name].iloc[same_size.argmax()] for name in cycles.size_columns}
        count, amplitude = model.totals(geometry)
        if unbounded and model.knows_capture_times:
            certain = np.fmax.reduce([0, *(row.window_count.low for row in rows)])
            count = Estimate(count.value, min(count.low, certain), np.inf)
        by_cycle += [dimensions | row._asdict() for row in rows]
        by_geometry.append(
            dimensions
            | {
                "devices": len(set(campaign.bin_device[campaign.bin_geometry == geometry])),
                "raw_count": rows[-1].raw_count,
                "window_count": rows[-1].window_count,
                "count": count,
                "raw_amplitude": raw_amplitude,
                "amplitude": amplitude,
            }
        )
    return table_of(by_geometry), table_of(by_cycle)


def _cycle_rows(model: PopulationModel, geometry: int) -> list[_CycleRow]:
    """Return a row for each stress time of one geometry, the shortest first."""
    campaign, times = model.campaign, model.campaign.cycles["stress_time"]
    usable = campaign.cycles.usable & (campaign.geometry == geometry)
    group = inputs.group_similar(times)
    rows = []
    for label in np.unique(group[usable]):
        same = usable & (group == label)
        raw_count, raw_step = campaign.raw_means(same)
        count, step = model.in_window(geometry, same)
        rows.append(
            _CycleRow(float(np.median(times[same])), int(same.sum()), raw_count, count, raw_step, step)
        )
    return rows


def _count_warnings(model: PopulationModel, count: Estimate, *, unbounded: bool) -> list[Caution]:
    """Return the reasons why the total count is missing or uncertain."""
    if not model.knows_capture_times:
        message = f"correcting for the window needs {MIN_STRESS_TIMES} different stress times"
        return [Caution("few_stress_times", message)]
    warnings = []
    if not unbounded and not count.high < _MAX_COUNT_RATIO * count.low:
        warnings.append(_POORLY_KNOWN)
    if not model.best.converged:
        warnings.append(Caution("not_converged", "the fit stopped before it reached a maximum"))
    return warnings
