"""Defines the format of a run: the names of its files, its kinds of trace, its arrays and its flags.

The page "The run format" of the manual describes the same for users. Runs of every earlier release must stay
readable, so a name here may be added but never changed.
"""

import math
from dataclasses import dataclass
from enum import IntFlag

FORMAT_VERSION = 1

# The names of the files and folders within a run's folder.
DATA = "data.zarr"
JOURNAL = "journal.jsonl"
RESULTS = "results"
REVIEW = "review.jsonl"
TRAFFIC = "traffic.log"
NOTIFICATIONS = "notifications.log"
LOCK = "run.lock"

# Kinds of measurement. The other two are "recovery" and "rtn".
SWEEP, OUTPUT_SWEEP = "idvg", "idvd"
SWEEPS = (SWEEP, OUTPUT_SWEEP)  # every other kind of measurement is a trace in time
STRESS = "stress"  # a trace that is taken under stress
RING = "ring"  # the frequency of a ring oscillator
SAME_CELSIUS = 2.0  # a sweep converts the traces that are this close to its temperature


class Flag(IntFlag):
    """What went wrong with a trace. Its `flags` are the sum of these."""

    INTERRUPTED = 1  # a stop gave the device another history than was planned
    LATE = 2  # the stress time or the delay is outside its tolerance
    INCOMPLETE = 4  # over 1% of the samples are missing
    COMPLIANCE = 8  # a reading reached the meter's limit
    OVERFLOW = 16  # a reading was beyond the meter's range
    INSTRUMENT_ERROR = 32
    TEMPERATURE = 64  # the temperature left its allowed window
    BENCH_FAULT = 128  # the check after the trace failed, and stopped the run
    DEVICE_FAILED = 256  # the current vanished, or the ring stopped oscillating


def flag_names(flags: int) -> list[str]:
    """Return the lower-case names of the flags that are set."""
    return [str(flag.name).lower() for flag in Flag(flags)]


@dataclass(frozen=True)
class ArraySpec:
    """The type, the unit and the description of one Zarr array."""

    dtype: str
    units: str
    description: str
    optional: bool = False  # absent from the runs of earlier releases

    @property
    def fill(self) -> float:
        """The value that stands for "not known": NaN, or -1 for a signed and 0 for an unsigned integer."""
        return {"f": math.nan, "i": -1, "u": 0}[self.dtype[0]]

    @property
    def attributes(self) -> dict[str, str]:
        """The array's attributes, named as the CF conventions and xarray expect."""
        return {"units": self.units, "long_name": self.description}


# The arrays with one value for each trace. A trace's line in the journal has the same keys.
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
    """The size and the signal of the Zarr group that holds one kind of trace."""

    rows: int  # the number of traces
    samples: int  # of the longest trace
    signal: str = "current"  # the name of the array of values
    units: str = "A"
    dtype: str = "float32"


def sample_arrays(kind: str, group: Group) -> dict[str, ArraySpec]:
    """Return the three arrays over (trace, sample), by name: the signal, its axis and its status."""
    if kind in SWEEPS:
        swept = "gate" if kind == SWEEP else "drain"
        axis = {f"{swept}_voltage": ArraySpec("float64", "V", f"{swept} voltage")}
    else:
        axis = {"time": ArraySpec("float64", "s", "since t_start")}
    return {
        group.signal: ArraySpec(group.dtype, group.units, group.signal),
        **axis,
        "status": ArraySpec("uint8", "1", "ASCII code of the instrument's status letter; 0 if not delivered"),
    }
