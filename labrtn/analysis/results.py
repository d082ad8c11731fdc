"""What the analysis of one trace returns, whichever method made it."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Interval = tuple[float, float]
Quantity = Literal["current", "vth", "frequency"]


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


@dataclass(frozen=True, eq=False, kw_only=True)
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


@dataclass(frozen=True, eq=False, kw_only=True)
class RtnResult(TraceResult):
    """The levels and traps of a trace taken at constant bias."""

    dt: float
    levels: Floats  # those visited, ascending
    level_index: NDArray[np.signedinteger]  # one per sample; -1 where missing
    rates: Floats  # rates[i, j]: level i to level j, per second
    independent: bool  # whether independent two-state traps explain the levels and the jumps
    posterior: Posterior | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class RecoveryResult(TraceResult):
    """The emissions and traps of a trace taken after stress."""

    times: Floats
    emissions: tuple[Emission, ...]  # in order of time
    clean: Floats  # the recovery alone, free of noise and RTN
    gradual: bool  # whether `clean` is mainly a smooth curve, as in a large device
