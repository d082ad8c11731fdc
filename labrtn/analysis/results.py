"""Defines what the analysis of one trace returns, whichever method made it, and how that prints."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from textwrap import fill
from typing import TYPE_CHECKING, Literal, Self

import numpy as np
from numpy.typing import NDArray

from labrtn.analysis import descriptors
from labrtn.analysis.text import count_text, defects_text, state_lines, table_lines, value_text
from labrtn.core import hooks
from labrtn.core.arrays import Floats
from labrtn.core.formatting import engineering
from labrtn.core.intervals import Z95
from labrtn.errors import Diagnostic

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

Interval = tuple[float, float]
Quantity = Literal["current", "vth", "frequency"]

UNITS: dict[Quantity, str] = {"current": "A", "vth": "V", "frequency": "Hz"}


@dataclass(frozen=True, eq=False, kw_only=True)
class Trap:
    """A defect with two states, empty and occupied.

    Attributes:
        amplitude: The size of its step. It is positive, and in the unit of the input.
        tau_capture: The mean time that it stays empty, in seconds.
        tau_emission: The mean time that it stays occupied, in seconds.
        amplitude_interval: The 95% interval of `amplitude`.
        tau_capture_interval: The 95% interval of `tau_capture`.
        tau_emission_interval: The 95% interval of `tau_emission`.
        occupied: Its most likely state at each sample.
    """

    amplitude: float
    tau_capture: float  # mean time spent empty
    tau_emission: float  # mean time spent occupied
    amplitude_interval: Interval
    tau_capture_interval: Interval
    tau_emission_interval: Interval
    occupied: NDArray[np.bool_] = field(repr=False)  # one per sample

    @property
    def switches(self) -> int:
        """The number of captures and emissions in `occupied`."""
        return int(np.count_nonzero(self.occupied[1:] != self.occupied[:-1]))


@dataclass(frozen=True, eq=False, kw_only=True)
class Defect:
    """A defect with any number of states, ordered by their trapped charge. Two states may share a level."""

    levels: Floats  # each state's step from the first state, positive like an amplitude
    rates: Floats  # rates[i, j]: state i to state j, per second
    state: NDArray[np.uint8] = field(repr=False)  # one per sample

    @classmethod
    def of(cls, trap: Trap) -> Defect:
        """Return a two-state trap as a defect."""
        rates = np.array([[0.0, 1 / trap.tau_capture], [1 / trap.tau_emission, 0.0]])
        return cls(levels=np.array([0.0, trap.amplitude]), rates=rates, state=trap.occupied.astype(np.uint8))

    @property
    def switches(self) -> int:
        """The number of changes in `state`."""
        return int(np.count_nonzero(self.state[1:] != self.state[:-1]))

    @property
    def occupancy(self) -> Floats:
        """The share of the samples in each state."""
        return np.bincount(self.state, minlength=len(self.levels)) / len(self.state)

    @property
    def mean_dwells(self) -> Floats:
        """The mean time spent in each state, in seconds. It is infinite for a state that is never left."""
        leaving = self.rates.sum(axis=1)
        return np.asarray(np.divide(1, leaving, out=np.full(len(leaving), np.inf), where=leaving > 0))


@dataclass(frozen=True, eq=False, kw_only=True)
class Meter:
    """The meter's response and the hum, as they were given or estimated."""

    aperture: float = 0.0  # s over which a sample integrates
    time_constant: float = 0.0  # s, of a one-pole filter
    taps: Floats = field(default_factory=lambda: np.ones(1))  # of any other filter, one for each sample
    hum_frequencies: tuple[float, ...] = ()  # Hz; aliased if the samples are even


@dataclass(frozen=True, kw_only=True)
class Emission:
    """One downward step of a recovery, where a defect emits the charge that it captured during stress."""

    time: float  # of the first sample after the step
    amplitude: float
    amplitude_interval: Interval


@dataclass(frozen=True, eq=False, kw_only=True)
class Posterior:
    """The posterior draws of method="mcmc", indexed [chain, draw, trap], with traps in the result's order."""

    amplitude: Floats = field(repr=False)
    tau_capture: Floats = field(repr=False)
    tau_emission: Floats = field(repr=False)
    noise: Floats = field(repr=False)  # over (chain, draw)
    r_hat: float  # the worst parameter's; near 1 once the chains agree
    effective_draws: float  # the worst parameter's
    agreeing_chains: int  # how many found the best set of traps unaided


@dataclass(frozen=True, eq=False, kw_only=True)
class Criteria:
    """The information criteria of method="gmm", for one level, two levels and so on."""

    aic: Floats
    bic: Floats


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class TraceResult(hooks.NotebookDisplay):
    """The part of a result that RTN and recovery share. Values are in the unit of the input."""

    quantity: Quantity
    method: str
    values: Floats  # the input, with NaN where a sample is missing or was set aside
    fitted: Floats  # the model's noise-free value at each sample
    noise: float  # standard deviation
    detection_limit: float  # the amplitude at which half of the steps would be found
    traps: tuple[Trap, ...]  # by falling amplitude
    defects: tuple[Defect, ...]  # the traps and the defects with more states, by falling span
    meter: Meter = field(default_factory=Meter)
    trusted: bool
    diagnostics: tuple[Diagnostic, ...]

    @property
    def warnings(self) -> tuple[str, ...]:
        """The messages of the diagnostics."""
        return tuple(diagnostic.message for diagnostic in self.diagnostics)

    @property
    def multi_state_defects(self) -> tuple[Defect, ...]:
        """The defects with more than two states. Tables and plots number them from 1."""
        return tuple(defect for defect in self.defects if len(defect.levels) > 2)

    def with_diagnostics(self, more: Sequence[Diagnostic]) -> Self:
        """Return the result with `more` put first. It is not trusted if one of them withholds trust."""
        verdicts = {name: False for name in ("trusted", "only_rough") if hasattr(self, name)}
        doubted = any(diagnostic.withholds_trust for diagnostic in more)
        return replace(self, diagnostics=(*more, *self.diagnostics), **(verdicts if doubted else {}))  # type: ignore[arg-type]

    @property
    def unit(self) -> str:
        """The unit that text and plots show. It assumes that the input was in SI units."""
        return UNITS[self.quantity]

    @property
    def headline(self) -> str:
        """One line that says what was found, and whether it is trusted."""
        return f"{self._findings()}; {'trusted' if self.trusted else 'NOT trusted'} (method {self.method})"

    def to_pandas(self) -> pd.DataFrame:
        """Return a table with one row for each trap, numbered from 1.

        Returns:
            The columns `amplitude`, `tau_capture` and `tau_emission`, each with the ends of its 95% interval
                in `*_low` and `*_high`, and the column `switches`.
        """
        table = _table(self.traps, Trap, "trap")
        table["switches"] = np.array([trap.switches for trap in self.traps], dtype=np.int64)
        return table

    def time_lag(self, *, lag: int = 1) -> tuple[Floats, Floats]:
        """Return the points of the time-lag plot.

        Args:
            lag: The distance between the two samples of a point, in samples.

        Returns:
            Each sample, and the sample `lag` later. Pairs with a missing sample are left out.

        Raises:
            InputError: If `lag` is not a positive whole number.
        """
        return descriptors.time_lag(self.values, lag)

    def weighted_time_lag(self, *, lag: int = 1, bins: int = 256) -> descriptors.WeightedTimeLag:
        """Return the weighted time-lag plot, in which each point is a Gaussian as wide as the noise.

        Args:
            lag: The distance between the two samples of a point, in samples.
            bins: The number of bins along each axis.

        Returns:
            The centres of the bins, and the density on their grid.

        Raises:
            InputError: If `lag` is under 1 or `bins` is under 8.
        """
        return descriptors.weighted_time_lag(self.values, self.noise, lag, bins)

    def plot(self, *, figure: Figure | None = None) -> Figure:
        """Draw the trace and its analysis.

        Args:
            figure: The matplotlib figure to draw on. For a window, pass `plt.figure()`.

        Returns:
            The figure, which `savefig` writes to a file.
        """
        drawn: Figure = hooks.call("plot_result", self, figure)
        return drawn

    def __repr__(self) -> str:
        lines = [self.headline]
        if np.isfinite(self.detection_limit) and self.noise > 0:
            noise, limit = (engineering(value, self.unit) for value in (self.noise, self.detection_limit))
            lines.append(f"{len(self.values):,} samples, noise {noise}, detection limit {limit}")
        lines += self._tables()
        lines += [fill(text, 100, initial_indent="! ", subsequent_indent="  ") for text in self.warnings]
        return "\n".join(lines)

    def _findings(self) -> str:
        return defects_text(len(self.traps), len(self.multi_state_defects))

    def _tables(self) -> list[str]:
        rows = [
            (
                value_text(trap.amplitude, trap.amplitude_interval, self.unit),
                value_text(trap.tau_capture, trap.tau_capture_interval, "s"),
                value_text(trap.tau_emission, trap.tau_emission_interval, "s"),
                f"{trap.switches:,}",
            )
            for trap in self.traps
        ]
        lines = table_lines(("trap", "amplitude [95%]", "tau_capture", "tau_emission", "switches"), rows)
        for number, defect in enumerate(self.multi_state_defects, 1):
            lines += state_lines(number, defect.levels, defect.occupancy, defect.rates, self.unit)
        return lines


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class RtnResult(TraceResult):
    """The levels and traps of a trace taken at constant bias."""

    dt: float
    levels: Floats  # those visited, ascending
    level_index: NDArray[np.signedinteger]  # one per sample; -1 where missing
    rates: Floats  # rates[i, j]: level i to level j, per second
    independent: bool  # whether independent two-state traps explain the levels and the jumps
    only_rough: bool = False  # untrusted only because some trap switches too seldom to be timed
    posterior: Posterior | None = None
    criteria: Criteria | None = None
    time_stamps: Floats | None = None  # the samples' own times, if they were given

    @property
    def times(self) -> Floats:
        """The time of each sample, in seconds."""
        even = self.time_stamps is None
        return (
            self.dt * np.arange(len(self.values), dtype=np.float64) if even else np.asarray(self.time_stamps)
        )

    def dwell_histograms(self) -> list[tuple[descriptors.Dwells, descriptors.Dwells]]:
        """Return, for each trap, the histograms of its dwell times while empty and while occupied."""
        return [descriptors.dwell_histograms(trap, self.dt, self.time_stamps) for trap in self.traps]

    def spectrum(self) -> descriptors.Spectrum:
        """Return the trace's power spectral density, beside those of the defects and of the white noise."""
        return descriptors.spectrum(self)

    def _findings(self) -> str:
        traps, levels = super()._findings(), count_text(len(self.levels), "level")
        if self.independent or self.multi_state_defects:
            return f"{traps}, {levels}"
        return f"{traps + ', ' if self.traps else ''}{levels} that independent traps do not explain"

    def _tables(self) -> list[str]:
        if self.independent or self.multi_state_defects:
            return super()._tables()
        rows = [
            (
                engineering(level, self.unit, digits=5),
                f"{np.mean(self.level_index[self.level_index >= 0] == i):.1%}",
                engineering(1 / leaving, "s") if leaving > 0 else "-",
            )
            for i, (level, leaving) in enumerate(
                zip(self.levels, self.rates.clip(0).sum(axis=1), strict=True)
            )
        ]
        return super()._tables() + table_lines(("level", "value", "share", "mean dwell"), rows)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class RecoveryResult(TraceResult):
    """The emissions and traps of a trace taken after stress."""

    times: Floats
    emissions: tuple[Emission, ...]  # in order of time
    clean: Floats  # the recovery alone, free of noise and RTN
    gradual: bool  # whether `clean` is mainly a smooth curve, as in a large device

    def emissions_to_pandas(self) -> pd.DataFrame:
        """Return a table of the emissions' times and amplitudes, with one row for each, numbered from 1."""
        return _table(self.emissions, Emission, "emission")

    def _findings(self) -> str:
        found = f"{count_text(len(self.emissions), 'emission')}, {super()._findings()}"
        return f"gradual recovery, {found}" if self.gradual else found

    def _tables(self) -> list[str]:
        rows = [
            (engineering(e.time, "s", digits=4), value_text(e.amplitude, e.amplitude_interval, self.unit))
            for e in self.emissions
        ]
        return table_lines(("emission", "time", "amplitude [95%]"), rows) + super()._tables()


def amplitude_interval(amplitude: float, error: float, hidden: float = 0.0) -> Interval:
    """Return the 95% interval. `hidden` is what another step may have added, so it lowers the low end."""
    return float(max(amplitude - np.hypot(Z95 * error, hidden), 0.0)), float(amplitude + Z95 * error)


def _table(items: Sequence[Trap | Emission], kind: type[Trap | Emission], name: str) -> pd.DataFrame:
    import pandas as pd

    columns: dict[str, list[float]] = {}
    keys = [column.name for column in fields(kind) if column.repr]
    for key in (key for key in keys if not key.endswith("_interval")):
        columns[key] = [getattr(item, key) for item in items]
        if f"{key}_interval" in keys:
            for end, label in enumerate(("low", "high")):
                columns[f"{key}_{label}"] = [getattr(item, f"{key}_interval")[end] for item in items]
    index = pd.RangeIndex(1, len(items) + 1, name=name)
    return pd.DataFrame(columns, index=index, dtype=np.float64)
