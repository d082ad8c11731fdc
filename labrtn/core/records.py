"""The types of the JSON records that a run stores, with the meaning and the unit of each key.

A run folder holds the root attributes of its arrays (`RunAttributes`), a journal with one line for each event
(`JournalEvent`), and result sets with one line for each analyzed trace (`ResultLine`). `labrtn.store` reads
and writes these files, and the other packages pass the records around as plain dictionaries. The types let
mypy check the keys. The page "The run format" of the manual describes the same files for users.

The keys are part of the stored format, so none may be renamed. Most are optional, because they depend on the
kind of trace or event, or because the first release did not write them. Values are in SI units.
"""

import math
from collections.abc import Mapping
from typing import Any, Literal, TypedDict, cast

Json = dict[str, Any]  # an object whose keys are not fixed, such as a recipe or a row of a table

# JSON has no NaN and no infinity, so a file holds them as null, "inf" and "-inf".
StoredFloat = float | str | None

RunState = Literal["running", "finished", "interrupted", "failed"]


def to_float(stored: StoredFloat) -> float:
    """Return a stored number as a float. Null becomes NaN, and "inf" becomes infinity."""
    return math.nan if stored is None else float(stored)


class QualityWarningRecord(TypedDict):
    """A warning that is serious enough to make a result untrusted."""

    code: str  # for programs
    message: str  # for people


class DiagnosticRecord(QualityWarningRecord):
    """A stored `labrtn.errors.Diagnostic`."""

    withholds_trust: bool


class TraceEntry(TypedDict, total=False):
    """The journal's description of one trace or sweep: everything about it except its samples."""

    # Which trace it is.
    kind: str  # "recovery", "stress", "rtn", "ring", "idvg" or "idvd"
    row: int  # its position among the traces of its kind, from 0
    device: int  # the device's number; an imported sweep has none
    step: int  # the position of its step in the recipe, from 0
    cycle: int  # the stress cycle within that step, from 0
    last_cycle: bool  # whether the device has finished the step with this trace

    # How it was stored.
    t: float  # when the line was written, in seconds since the run was created
    remaining: float  # the planned seconds from then until the end of the run
    n_valid: int  # the number of samples; the rest of the row in the arrays is padding
    checksum: int  # the CRC-32 of the samples
    flags: int  # a sum of `labrtn.store.layout.Flag`; 0 if nothing went wrong
    errors: dict[int, str]  # the errors that the meters reported during the trace, by code

    # How it was sampled.
    t_start: float | None  # the trace's time zero, in seconds since the run was created
    dt: float  # the nominal sampling interval
    points_per_decade: float  # only if the samples are spaced logarithmically
    duration: float
    aperture: float | None  # the time over which the first sample integrates
    aperture_changes: list[tuple[int, float]]  # pairs of a sample's index and the aperture from there on
    settling: float | None  # from time zero to the first settled sample
    vg: float | None  # the gate voltage during the measurement
    vd: float | None  # the drain voltage during the measurement
    temperature_c: float | None  # read after the trace, in degrees Celsius
    supply: float  # the supply voltage of a ring oscillator
    hertz_per_count: float  # the ring frequency that one count stands for

    # The stress before it.
    stress_vg: float
    stress_vd: float
    stress_vg_off: float  # the gate voltage between the pulses of an AC stress
    stress_frequency: float  # of an AC stress
    stress_duty: float  # the fraction of each period that is under stress
    stress_phase: float  # the fraction of the last period at which an AC stress ended
    stress_planned: float  # the stress time that the recipe asked for
    stress_time: float  # the stress time that was really applied in this cycle
    stress_time_error: float  # half the width of the bounds on `stress_time`
    earlier_stress: float  # the device's stress time before this cycle, in this run and in others
    pause: float | None  # the time in standby between the previous trace and this stress
    delay: float | None  # from the end of the stress to time zero
    delay_error: float | None  # half the width of the bounds on `delay`
    lateness: float | None  # how late the later of the cycle's two switches was

    # Only if it was imported from a file.
    name: str  # made of the names of the file and of the column
    source: str  # the file's path
    chosen: str  # a sentence that says which columns were read
    quantity: Literal["current", "vth", "frequency"]
    unit: str  # the SI unit of the samples, or "" if it is unknown
    is_shift: bool  # whether the samples are threshold shifts, so that zero is the fresh device
    kind_guessed: bool  # whether the reader chose between RTN and recovery, and not the user
    notes: list[str]  # the reader's warnings
    doubts: list[QualityWarningRecord]  # those of the warnings that make a result untrusted
    curve: int  # the row of the Id-Vg sweep that converts the currents to threshold shifts
    stated_gm: float  # the transconductance that the user gave for that conversion, in A/V
    label: str  # the device's name in the file name
    type: str  # "nmos" or "pmos"
    geometry: str  # the name of the device's size
    width: float
    length: float


EventName = Literal[
    "created",  # the first line
    "started",  # a session began: the run's first, or a resumed one
    "ended",  # a session ended
    "trace",  # a trace or a sweep is stored
    "stress_due",  # a stress is about to be switched on
    "stress_began",
    "stress_ended",
    "stress_timed",  # the meter's own clock corrects the bounds of the stress that has just ended
    "stress_cut",  # a stop ended a stress early
    "sources_off",  # no device is under stress from this time on
    "bench_fault",
    "disturbed",  # a stop gave some devices another history than was planned
    "call",  # a wait, or a call of a plug-in's step, is complete
    "skipped",  # a stop made a trace under stress impossible
    "temperature",  # a new set point
    "reading",  # a routine check of the bench
    "ledger",  # the stress from other runs, as it stood at the start of a session
    "timing",  # the result of the timing test at the start of a session
    "witnesses",  # the currents of the reference devices, which identify the die
    "retired",  # a device failed, and is left out from now on
    "decision",  # a survey chose what to record next
]


class EventDetails(TraceEntry, total=False):
    """The keys of a journal line, apart from `event`. Each comment begins with the events that have the key.

    Nearly every event has the time `t`, and those that concern a device have `step`, `device` and `cycle`.
    """

    files: dict[str, int]  # created: the CRC-32 of each metadata file, by path
    unix_time: float  # started
    host: str  # started: the computer's name
    pid: int  # started: the runner's process id
    born: float  # started: when that process was created, as a Unix time
    versions: dict[str, str]  # started: of Python and of the main packages
    instruments: dict[str, str]  # started: each instrument's identity
    plugins: dict[str, str]  # started: the SHA-256 of each plug-in file
    kept_awake: bool  # started: whether the computer was kept from sleeping
    state: RunState  # ended
    reason: str | None  # ended, retired, decision: for people
    least: float  # stress_ended, stress_timed, stress_cut: what to add to the stress time's lower bound
    most: float  # the same events: what to add to its upper bound
    ended: float  # the same events: when the stress ended
    held_until: float  # sources_off: the last time at which the stress was surely on
    verified_at: float  # bench_fault: the last time at which the bench was seen to be in order
    devices: list[int]  # disturbed
    call: str  # call: what was called, or "done" once the device has finished the step
    result: Any  # call: what it returned
    unneeded: int  # call, skipped, decision: the number of planned traces that will not be taken
    set_point_c: float  # temperature
    rails: Mapping[str, float]  # reading: the supply's voltages, by name
    readings: dict[Any, Any]  # reading: by instrument; witnesses: the current by device number
    seconds: dict[Any, float]  # ledger: the stress time by device number (JSON makes the number a string)
    measured: dict[str, float]  # timing: how long each operation took
    allowed: dict[str, float]  # timing: the time allowances that were widened
    next: Json | None  # decision: the record to take next, if any
    traps: int  # decision: the number of traps found so far


class JournalEvent(EventDetails, total=False):
    """One line of the journal."""

    event: EventName


def trace_event(entry: TraceEntry) -> JournalEvent:
    """Return the journal line for a trace's entry."""
    return cast(JournalEvent, {"event": "trace", **entry})


class RunAttributes(TypedDict, total=False):
    """What is known when a run is created. It is stored with the arrays, and never changes."""

    format_version: int
    name: str
    notes: str | None
    created: str  # ISO 8601, in UTC
    origin: float  # the same moment as a Unix time; the journal's times count from it
    versions: dict[str, str]  # of Python and of the main packages
    groups: dict[str, Json]  # the fields of a `labrtn.store.layout.Group`, for each kind of trace
    devices: dict[str, list[Any]]  # a table by column: `number`, `type`, `geometry`, `width` and others
    recipe: Json  # with a matrix and `fresh` expanded into plain steps
    recipe_as_written: Json
    plan: Json  # as `labrtn plan --json` prints it
    plugins: dict[str, str]  # the SHA-256 of each plug-in file
    bench: Json  # the bench file's contents
    bench_path: str | None
    instruments: dict[str, str]  # each instrument's identity
    simulator: Json | None  # the simulator file's contents, if the bench is simulated in the same process
    seed: int | None  # of that simulator
    imported: Json  # only if the run holds imported files: the options with which they were read


class TrapRecord(TypedDict, total=False):
    """A two-state trap. `_low` and `_high` bound the 95% intervals."""

    amplitude: float  # positive, in the result's `unit`
    amplitude_low: StoredFloat
    amplitude_high: StoredFloat
    tau_capture: StoredFloat  # the mean time spent empty
    tau_capture_low: StoredFloat
    tau_capture_high: StoredFloat
    tau_emission: StoredFloat  # the mean time spent occupied
    tau_emission_low: StoredFloat
    tau_emission_high: StoredFloat
    switches: int  # the number of captures and emissions in the trace
    sources: list[int]  # never stored: the positions of the fitted traps from which corrections made this one


class EmissionRecord(TypedDict, total=False):
    """A step in a recovery, where a defect emits its charge. `_low` and `_high` bound the 95% interval."""

    time: float  # from the end of the stress
    amplitude: float  # positive, in the result's `unit`
    amplitude_low: StoredFloat
    amplitude_high: StoredFloat
    sources: list[int]  # never stored: the position of this emission in the uncorrected fit


class DefectRecord(TypedDict, total=False):
    """A defect with more than two states."""

    levels: list[float]  # each state's step from the first state, in the result's `unit`
    rates: list[list[float]]  # rates[i][j]: from state i to state j, per second
    occupancy: list[float]  # the fraction of the time in each state
    switches: int
    joint: bool  # never stored: whether the states are the levels of the whole trace, and not of one defect


class ResultLine(TypedDict, total=False):
    """The results of one trace or sweep, without any per-sample array."""

    event: Literal["result"]

    # Copied from the trace's entry.
    kind: str
    row: int
    device: int | None
    flags: int | None
    samples: int  # the entry's `n_valid`

    # The verdict.
    trusted: bool
    only_rough: bool  # untrusted only because a trap switches too seldom for precise time constants
    accepted: bool  # never stored: a person has accepted the result
    warnings: list[str]  # the messages of the diagnostics
    diagnostics: list[DiagnosticRecord]
    failed: Literal["input", "fault"]  # only if the analysis failed: through bad input, or otherwise

    # The signal that was analyzed.
    quantity: Literal["current", "vth", "frequency"]
    unit: str  # of the amplitudes, the levels and the noise
    curve: int  # the row of the Id-Vg sweep that converted the currents to threshold shifts
    gm: float  # the transconductance at the trace's bias, in A/V
    gm_error: float  # its relative standard error

    # What the fit found.
    noise: StoredFloat  # a standard deviation; a result without this key has no fit
    first_noise: StoredFloat  # only if the aperture varies: the noise at the first aperture
    detection_limit: StoredFloat  # the amplitude at which half of the steps would be found
    traps: list[TrapRecord]
    emissions: list[EmissionRecord]
    defects: list[DefectRecord]
    levels: list[float]  # RTN: the levels that the signal visits
    independent: bool  # RTN: whether independent two-state traps explain the levels
    rates: list[list[StoredFloat]]  # RTN, only if not `independent`: from level i to level j, per second
    gradual: bool  # recovery: whether it is a smooth curve rather than steps
    shift_start: float  # the threshold shift without RTN at the first sample
    shift_end: float  # and at the last

    # Of a ring oscillator.
    frequency: float  # the highest, corrected for noise
    df_over_f: float  # the range of the frequency over the highest, corrected for noise
    df_over_f_raw: float  # the same without the correction
    df_variance: float  # the variance of the relative frequency, without white noise

    # Of an Id-Vg sweep.
    polarity: str  # "n" or "p"
    vth_constant_current: StoredFloat
    vth_max_gm: StoredFloat
    gm_max: StoredFloat  # A/V
    subthreshold_slope: StoredFloat  # V/decade


class AboutLine(TypedDict, total=False):
    """The first line of a result set, which says how the set was made."""

    event: Literal["about"]
    method: str
    settings: Json  # the fields of `labrtn.pipeline.trace.settings.Settings` that differ from the defaults
    versions: dict[str, str]  # of Python and of the main packages
    created: str  # ISO 8601, in UTC
    run: str  # the fingerprint of the run to which the set belongs


class SelectionLine(TypedDict):
    """A line of a result set, which says that only some traces were asked for."""

    event: Literal["selection"]
    select: list[str]  # the conditions of `--select`


class SummaryLine(TypedDict, total=False):
    """A line of a result set with the running statistics of the results before it."""

    event: Literal["summary"]
    devices: int  # those with a usable result
    defects_per_device: float | None
    mean_amplitude_v: float | None
    traces_left_out: int  # flagged, untrusted, or not converted to threshold shifts


class TraceCounts(TypedDict):
    """How many traces, or how many sweeps, have reached each stage."""

    planned: int
    stored: int
    analyzed: int


class RunStatus(TraceCounts):
    """How far a run has come, as `labrtn status --json` prints it. Its own counts leave out the sweeps."""

    name: str
    state: RunState
    reason: str | None  # why the run stopped early
    sweeps: TraceCounts
    elapsed_s: float
    remaining_s: float | None
    flags: dict[str, int]  # the number of traces with each flag, by the flag's name
    retired: dict[str, str]  # the reason, by device number
    summary: SummaryLine  # without its `event`
