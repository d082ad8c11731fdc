"""What the analysis of one trace returns, whichever method made it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from textwrap import fill
from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import NDArray

from labrtn.analysis import descriptors

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

Floats = NDArray[np.float64]
Interval = tuple[float, float]
Quantity = Literal["current", "vth", "frequency"]

Z95 = 1.96  # standard errors either side of a 95% interval
UNITS: dict[Quantity, str] = {"current": "A", "vth": "V", "frequency": "Hz"}


@dataclass(frozen=True, eq=False, kw_only=True)
class Trap:
    """A two-state defect. The amplitude is positive, times are in seconds, and intervals are 95%."""

    amplitude: float
    tau_capture: float  # mean time spent empty
    tau_emission: float  # mean time spent occupied
    amplitude_interval: Interval
    tau_capture_interval: Interval
    tau_emission_interval: Interval
    occupied: NDArray[np.bool_] = field(repr=False)  # one per sample

    @property
    def switches(self) -> int:
        return int(np.count_nonzero(self.occupied[1:] != self.occupied[:-1]))


@dataclass(frozen=True, kw_only=True)
class Emission:
    """A defect that lets its charge go once, during recovery."""

    time: float  # of the first sample after the step
    amplitude: float
    amplitude_interval: Interval


@dataclass(frozen=True, eq=False, kw_only=True)
class Posterior:
    """The draws of method="mcmc", over (chain, draw, trap), with traps in the result's order."""

    amplitude: Floats = field(repr=False)
    tau_capture: Floats = field(repr=False)
    tau_emission: Floats = field(repr=False)
    noise: Floats = field(repr=False)  # over (chain, draw)
    r_hat: float  # the worst parameter's; near 1 once the chains agree
    effective_draws: float  # the worst parameter's
    agreeing_chains: int  # how many found the best set of traps unaided


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class TraceResult:
    """What every kind of trace yields. Values are in the input's unit."""

    quantity: Quantity
    method: str
    values: Floats  # the input, with NaN where a sample is missing or was set aside
    fitted: Floats  # the model's noise-free value at each sample
    noise: float  # standard deviation
    detection_limit: float  # the amplitude at which half of the steps would be found
    traps: tuple[Trap, ...]  # by falling amplitude
    trusted: bool
    warnings: tuple[str, ...]

    @property
    def unit(self) -> str:
        """The unit that text and plots show. It presumes that the input was in SI."""
        return UNITS[self.quantity]

    @property
    def headline(self) -> str:
        return f"{self._findings()}; {'trusted' if self.trusted else 'NOT trusted'} (method {self.method})"

    def to_pandas(self) -> pd.DataFrame:
        """One row for each trap, numbered from 1. An interval's ends are in `*_low` and `*_high`."""
        table = _table(self.traps, Trap, "trap")
        table["switches"] = np.array([trap.switches for trap in self.traps], dtype=np.int64)
        return table

    def time_lag(self, *, lag: int = 1) -> tuple[Floats, Floats]:
        """The time-lag plot: each sample, and the one `lag` later."""
        return descriptors.time_lag(self.values, lag)

    def weighted_time_lag(self, *, lag: int = 1, bins: int = 256) -> descriptors.WeightedTimeLag:
        """The time-lag plot with each point spread into a Gaussian as wide as the noise."""
        return descriptors.weighted_time_lag(self.values, self.noise, lag, bins)

    def plot(self, *, figure: Figure | None = None) -> Figure:
        """Draw the trace and its analysis. For a window, pass `figure=plt.figure()`."""
        from labrtn.view.trace_plots import plot_result

        return plot_result(self, figure)

    def __repr__(self) -> str:
        lines = [self.headline]
        if np.isfinite(self.detection_limit) and self.noise > 0:
            noise, limit = (engineering(value, self.unit) for value in (self.noise, self.detection_limit))
            lines.append(f"{len(self.values):,} samples, noise {noise}, detection limit {limit}")
        lines += self._tables()
        lines += [fill(text, 100, initial_indent="! ", subsequent_indent="  ") for text in self.warnings]
        return "\n".join(lines)

    def _findings(self) -> str:
        return _counted(len(self.traps), "trap")

    def _tables(self) -> list[str]:
        rows = [
            (
                _ranged(trap.amplitude, trap.amplitude_interval, self.unit),
                _ranged(trap.tau_capture, trap.tau_capture_interval, "s"),
                _ranged(trap.tau_emission, trap.tau_emission_interval, "s"),
                f"{trap.switches:,}",
            )
            for trap in self.traps
        ]
        return _aligned(("trap", "amplitude [95%]", "tau_capture", "tau_emission", "switches"), rows)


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

    @property
    def times(self) -> Floats:
        return self.dt * np.arange(len(self.values), dtype=np.float64)

    def dwell_histograms(self) -> list[tuple[descriptors.Dwells, descriptors.Dwells]]:
        """For each trap, its stays while empty and its stays while occupied."""
        return [descriptors.dwell_histograms(trap, self.dt) for trap in self.traps]

    def spectrum(self) -> descriptors.Spectrum:
        """The trace's power spectrum, beside each trap's Lorentzian and the white noise."""
        return descriptors.spectrum(self)

    def _findings(self) -> str:
        traps, levels = super()._findings(), _counted(len(self.levels), "level")
        if self.independent:
            return f"{traps}, {levels}"
        return f"{traps + ', ' if self.traps else ''}{levels} that independent traps do not explain"

    def _tables(self) -> list[str]:
        if self.independent:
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
        return super()._tables() + _aligned(("level", "value", "share", "mean stay"), rows)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class RecoveryResult(TraceResult):
    """The emissions and traps of a trace taken after stress."""

    times: Floats
    emissions: tuple[Emission, ...]  # in order of time
    clean: Floats  # the recovery alone, free of noise and RTN
    gradual: bool  # whether `clean` is mainly a smooth curve, as in a large device

    def emissions_to_pandas(self) -> pd.DataFrame:
        """One row for each emission, numbered from 1."""
        return _table(self.emissions, Emission, "emission")

    def _findings(self) -> str:
        found = f"{_counted(len(self.emissions), 'emission')}, {_counted(len(self.traps), 'trap')}"
        return f"gradual recovery, {found}" if self.gradual else found

    def _tables(self) -> list[str]:
        rows = [
            (engineering(e.time, "s", digits=4), _ranged(e.amplitude, e.amplitude_interval, self.unit))
            for e in self.emissions
        ]
        return _aligned(("emission", "time", "amplitude [95%]"), rows) + super()._tables()


def engineering(value: float, unit: str, *, digits: int = 3) -> str:
    """Such as "12.3 nA"."""
    from quantiphy import Quantity

    return str(Quantity(value, unit).render(prec=digits - 1, strip_zeros=False, show_label=False))


def _counted(count: int, noun: str) -> str:
    return f"{count or 'no'} {noun}{'s' * (count != 1)}"


def _ranged(value: float, interval: Interval, unit: str) -> str:
    """With as many digits as it takes to tell the interval's ends apart."""
    width = interval[1] - interval[0]
    digits = int(np.clip(np.log10(value / width) + 2, 3, 6)) if 0 < width < value < np.inf else 3
    middle, low, high = (engineering(number, unit, digits=digits) for number in (value, *interval))
    suffix = " " + middle.rpartition(" ")[2]
    if low.endswith(suffix) and high.endswith(suffix):
        low, high = low.removesuffix(suffix), high.removesuffix(suffix)
    return f"{middle} [{low}, {high}]"


def _aligned(header: tuple[str, ...], rows: Sequence[tuple[str, ...]]) -> list[str]:
    """The lines of a table whose first column numbers the rows."""
    table = [header, *((str(number), *row) for number, row in enumerate(rows, 1))]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table] if rows else []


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
