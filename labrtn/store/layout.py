"""The run format: its files, its columns and its flags.

docs/reference/run-format.md describes it for users.
"""

import math
from dataclasses import dataclass
from enum import IntFlag

FORMAT_VERSION = 1

DATA = "data.zarr"
JOURNAL = "journal.jsonl"
RESULTS = "results"
REVIEW = "review.jsonl"
TRAFFIC = "traffic.log"
NOTIFICATIONS = "notifications.log"
LOCK = "run.lock"

SWEEP, OUTPUT_SWEEP = "idvg", "idvd"
SWEEPS = (SWEEP, OUTPUT_SWEEP)  # every other kind of measurement is a trace in time
STRESS = "stress"  # a trace that is taken under stress
RING = "ring"
SAME_CELSIUS = 2.0  # a sweep converts the traces that are this close to its temperature


class Flag(IntFlag):
    """What went wrong with a trace."""

    INTERRUPTED = 1  # a stop gave the device another history than was planned
    LATE = 2  # the stress time or the delay is outside its tolerance
    INCOMPLETE = 4  # over 1% of the samples are missing
    COMPLIANCE = 8
    OVERFLOW = 16
    INSTRUMENT_ERROR = 32
    TEMPERATURE = 64  # outside its window
    BENCH_FAULT = 128  # the check after the trace failed, and stopped the run
    DEVICE_FAILED = 256


def flag_names(flags: int) -> list[str]:
    return [str(flag.name).lower() for flag in Flag(flags)]


@dataclass(frozen=True)
class ArraySpec:
    dtype: str
    units: str
    meaning: str
    optional: bool = False  # absent from the runs of earlier releases

    @property
    def fill(self) -> float:
        return {"f": math.nan, "i": -1, "u": 0}[self.dtype[0]]

    @property
    def attributes(self) -> dict[str, str]:
        return {"units": self.units, "long_name": self.meaning}


COLUMNS = {
    "device": ArraySpec("int32", "1", "device number: row x columns + column"),
    "step": ArraySpec("int32", "1", "position of the step in the recipe, from 0"),
    "cycle": ArraySpec("int32", "1", "stress cycle within the step, from 0"),
    "t_start": ArraySpec("float64", "s", "time zero of the trace, since the run was created"),
    "dt": ArraySpec("float64", "s", "nominal sampling interval"),
    "aperture": ArraySpec("float64", "s", "time that the first sample integrates", optional=True),
    "vg": ArraySpec("float64", "V", "gate voltage"),
    "vd": ArraySpec("float64", "V", "drain voltage"),
    "supply": ArraySpec("float64", "V", "supply voltage of a ring oscillator"),
    "hertz_per_count": ArraySpec("float64", "Hz", "ring frequency that one count stands for"),
    "temperature_c": ArraySpec("float64", "degC", "temperature read after the trace"),
    "stress_vg": ArraySpec("float64", "V", "gate voltage during stress"),
    "stress_vd": ArraySpec("float64", "V", "drain voltage during stress"),
    "stress_vg_off": ArraySpec(
        "float64", "V", "gate voltage between the pulses of an AC stress", optional=True
    ),
    "stress_frequency": ArraySpec("float64", "Hz", "frequency of an AC stress", optional=True),
    "stress_duty": ArraySpec(
        "float64", "1", "share of each period of an AC stress under stress", optional=True
    ),
    "stress_phase": ArraySpec(
        "float64", "1", "share of the last period at which an AC stress ended", optional=True
    ),
    "stress_planned": ArraySpec("float64", "s", "stress time that the recipe asked for"),
    "stress_time": ArraySpec("float64", "s", "stress time really applied in this cycle"),
    "stress_time_error": ArraySpec(
        "float64", "s", "half the width of the bounds on stress_time after a stop"
    ),
    "earlier_stress": ArraySpec(
        "float64", "s", "stress before this cycle, in this run or others", optional=True
    ),
    "pause": ArraySpec("float64", "s", "standby between the previous window and this stress"),
    "delay": ArraySpec("float64", "s", "from the end of stress to time zero"),
    "delay_error": ArraySpec("float64", "s", "half the width of the bounds on delay", optional=True),
    "settling": ArraySpec("float64", "s", "from time zero to the first settled sample", optional=True),
    "lateness": ArraySpec("float64", "s", "of the latest switch in this cycle"),
    "n_valid": ArraySpec("int32", "1", "samples in the row; the rest is padding"),
    "flags": ArraySpec("uint32", "1", "what went wrong; 0 if nothing"),
    "stored": ArraySpec("uint8", "1", "1 once the row is complete"),  # last, since it is written last
}


@dataclass(frozen=True)
class Group:
    """The room kept for one kind of measurement."""

    rows: int
    samples: int
    signal: str = "current"
    units: str = "A"
    dtype: str = "float32"


def sample_arrays(kind: str, group: Group) -> dict[str, ArraySpec]:
    """The arrays over (trace, sample): the signal, its axis and its status."""
    swept = "gate" if kind == SWEEP else "drain"
    axis = (
        {f"{swept}_voltage": ArraySpec("float64", "V", f"{swept} voltage")}
        if kind in SWEEPS
        else {"time": ArraySpec("float64", "s", "since t_start")}
    )
    return {
        group.signal: ArraySpec(group.dtype, group.units, group.signal),
        **axis,
        "status": ArraySpec("uint8", "1", "ASCII code of the instrument's status letter; 0 if not delivered"),
    }
