"""Prepares the tables of a stress and recovery campaign for the population fit.

`fit_population` passes in the traces, the emissions and the RTN traps of one stress condition. This module
sums the steps in bins of log time, decides which geometries (gate sizes) have enough data, and counts what is
left out. It also gives the raw figures, which have no correction for missed defects.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from labrtn.core.arrays import Bools, Floats, Ints
from labrtn.errors import InputError
from labrtn.stats.bti.defects.bin_likelihood import BinLikelihood, ShareFunction
from labrtn.stats.bti.defects.cycles import Cycles
from labrtn.stats.bti.defects.log_time_bins import LogTimeBins, Slots, bin_emissions
from labrtn.stats.clustered import clustered_mean
from labrtn.stats.distributions.step_families import StepFamily
from labrtn.stats.distributions.time_constants import TimeConstants
from labrtn.stats.results import UNKNOWN, Caution, Estimate, Tally, drop_rows

_MIN_DEVICES = 10  # of one geometry, for it to take part in the fit
_MIN_DROPS = 30  # the same, for the bins whose drop is above the threshold
_MIN_SHARE_WITHOUT_RTN = 0.25  # of the drops; the errors of the step sizes then double at most


@dataclass(frozen=True)
class BinnedCampaign:
    """The data of a population fit.

    Attributes:
        cycles: Every stress and recovery cycle, also those that give no data.
        emissions: The emissions of the usable cycles.
        bins: The log-time bins that are fitted.
        slots: The stress history and the time span that each bin refers to.
        geometry: Each cycle's geometry, numbered from the one with the most drops. It is -1 for a geometry
            that has too little data.
        has_rtn: For each cycle, whether its device showed an RTN trap in any cycle.
        trap_share: For each geometry, the share of the fitted steps that come from RTN traps.
        warnings: The warning about geometries that were left out, if there are any.
        tallies: How many of the traces, the emissions and the traps are used.
    """

    cycles: Cycles
    emissions: pd.DataFrame
    bins: LogTimeBins
    slots: Slots
    geometry: Ints
    has_rtn: Bools
    trap_share: Floats
    warnings: tuple[str, ...]
    tallies: tuple[Tally, ...]

    @classmethod
    def from_tables(
        cls, traces: pd.DataFrame, emissions: pd.DataFrame, traps: pd.DataFrame | None, seed: int
    ) -> Self:
        """Check and bin the tables that `fit_population` describes."""
        cycles = Cycles.of(traces)
        cycles.require_one_condition()
        usable_emissions = cycles.emissions(emissions)
        events = _timed_events(cycles, usable_emissions, traps, np.random.default_rng(seed))
        bins, slots, bin_of = bin_emissions(cycles, events)
        geometry, warnings = _rank_geometries(cycles, bins)

        event_geometry = geometry[events["row"]]
        is_trap = np.arange(len(events)) >= len(usable_emissions)
        reasons = {
            "of_a_rare_geometry": event_geometry < 0,
            "at_the_ends_of_the_window": bin_of < 0,
            "near_the_detection_limit": ~bins.seen[bin_of],
        }
        usable = cycles.usable
        _, tally = drop_rows(cycles.table[usable], "traces", of_a_rare_geometry=geometry[usable] < 0)
        tallies = [tally]
        for noun, rows in ("emissions", ~is_trap), ("traps", is_trap):
            _, tally = drop_rows(events[rows], noun, **{why: out[rows] for why, out in reasons.items()})
            tallies.append(tally)

        used = ~np.any(list(reasons.values()), axis=0)
        steps = np.bincount(event_geometry[used])
        return cls(
            cycles=cycles,
            emissions=usable_emissions,
            bins=bins[geometry[bins.row] >= 0],
            slots=slots,
            geometry=geometry,
            has_rtn=np.isin(cycles.device, cycles.device[events["row"][is_trap]]),
            trap_share=np.bincount(event_geometry[used], is_trap[used]) / (steps + 1),
            warnings=warnings,
            tallies=tuple(tallies),
        )

    @property
    def geometry_count(self) -> int:
        """The number of geometries that are fitted."""
        return int(self.geometry.max()) + 1

    @cached_property
    def bin_geometry(self) -> Ints:
        """The geometry of each bin."""
        return self.geometry[self.bins.row]

    @cached_property
    def bin_device(self) -> Ints:
        """The device of each bin, numbered from 0 without gaps."""
        return np.unique(self.cycles.device[self.bins.row], return_inverse=True)[1]

    @cached_property
    def gives_step_sizes(self) -> Bools:
        """For each cycle, whether the distribution of step sizes is fitted to it.

        The analysis sometimes adds an RTN edge to an emission, or takes the edge for one. This makes the tail
        of the sizes too heavy. So only the devices without RTN are used, unless a geometry has too few of
        them.
        """
        chosen = np.zeros(len(self.cycles), bool)
        drops = self.bins.row[self.bins.seen]  # the cycle of each drop
        for geometry in range(self.geometry_count):
            same_size = self.cycles.usable & (self.geometry == geometry)
            quiet = same_size & ~self.has_rtn
            enough = quiet[drops].sum() >= max(_MIN_SHARE_WITHOUT_RTN * same_size[drops].sum(), _MIN_DROPS)
            chosen |= quiet if enough and len(set(self.cycles.device[quiet])) >= _MIN_DEVICES else same_size
        return chosen

    def only(self, cycles: Bools) -> Self:
        """Return the campaign with only the bins of the marked cycles."""
        return replace(self, bins=self.bins[cycles[self.bins.row]])

    def likelihood(
        self, share: ShareFunction, family: StepFamily, shape: Floats | None = None
    ) -> BinLikelihood:
        """Return the likelihood of the bins. The family's shape is a variable unless `shape` is given."""
        return BinLikelihood(self.bins, self.bin_geometry, share, family, shape)

    def raw_means(self, cycles: Bools) -> tuple[Estimate, Estimate]:
        """Return the emissions per trace and their mean amplitude, as found in the marked cycles."""
        rows, device = np.flatnonzero(cycles & self.cycles.usable), self.cycles.device
        emissions = self.emissions[cycles[self.emissions["row"]]]
        counts = np.bincount(emissions["row"], minlength=len(cycles))[rows]
        return clustered_mean(counts, device[rows]), clustered_mean(
            emissions["amplitude"], device[emissions["row"]]
        )

    def raw_time_constants(self) -> TimeConstants:
        """Return the median and the width of the emission times as found. Capture times are not observed."""
        emissions = self.emissions[self.geometry[self.emissions["row"]] >= 0]
        logs, device = np.log10(emissions["time"].to_numpy(float)), self.cycles.device[emissions["row"]]
        centre = clustered_mean(logs, device)
        variance = clustered_mean((logs - centre.value) ** 2, device)
        return TimeConstants(
            capture_median=UNKNOWN,
            capture_decades=UNKNOWN,
            emission_median=centre.exp(10),
            emission_decades=Estimate(*np.sqrt(np.maximum(variance, 0)).tolist()),
            correlation=UNKNOWN,
        )


def _timed_events(
    cycles: Cycles, emissions: pd.DataFrame, traps: pd.DataFrame | None, rng: np.random.Generator
) -> pd.DataFrame:
    """Return the emissions and then the traps, each with a random `moment` of emission in seconds.

    An emission's moment lies between its two samples. A trap's moment is that of its first emission, which is
    drawn from its time constant.
    """
    events = emissions.assign(moment=rng.uniform(emissions["after"], emissions["time"]))
    if traps is None:
        return events
    rows = cycles.events(traps, "traps", ["amplitude", "tau_emission"])
    return pd.concat([events, rows.assign(moment=rng.exponential(rows["tau_emission"].to_numpy(float)))])


def _rank_geometries(cycles: Cycles, bins: LogTimeBins) -> tuple[Ints, tuple[str, ...]]:
    """Return `BinnedCampaign.geometry`, and a warning if a geometry has too little data."""
    label = cycles.table.groupby(cycles.size_columns, dropna=False).ngroup().to_numpy()
    drops = np.bincount(label[bins.row[bins.seen]], minlength=label.max() + 1)
    devices = np.array([len(set(cycles.device[cycles.usable & (label == i)])) for i in range(len(drops))])
    enough = (drops >= _MIN_DROPS) & (devices >= _MIN_DEVICES)
    need = f"{_MIN_DEVICES} devices and {_MIN_DROPS} steps well above the detection limit"
    if not enough.any():
        best = drops.argmax()
        raise InputError(
            f"a population needs {need}, all of one geometry, but there are only "
            f"{devices[best]} devices and {drops[best]} such steps"
        )
    rank = np.argsort(np.argsort(-drops * enough, kind="stable"))
    geometry = np.where(enough, rank, -1)[label]
    if not (left_out := devices[~enough].sum()):
        return geometry, ()
    message = f"{left_out} devices were left out, because their geometry has fewer than {need}"
    return geometry, (Caution("rare_geometry", message),)
