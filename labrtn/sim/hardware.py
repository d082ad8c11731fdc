"""The simulator file's switches for what is unknown or disputed about the instruments.

The tests run the drivers with each switch changed. A driver must then either work, or stop before any stress.
None of the defaults has been checked on a real bench.
"""

from typing import Annotated, Literal

from pydantic import Field

from labrtn.config.models import ConfigSection
from labrtn.core.units import BytesPerSecond, Duration, Hertz, Seconds


class Hardware(ConfigSection):
    """The behaviour of the bus, the B1500A, the E3631A supply, the temperature forcer and the DAQ."""

    # The bus
    command: Seconds = 2e-3
    """The time for one message to the B1500A."""
    transfer: BytesPerSecond = 500e3
    timeout_loses_bytes: bool = True
    """Whether a read that times out discards what it took. A time-out always bounds the whole read."""

    # The B1500A
    modules: tuple[str, ...] = Field(("B1530A", "B1520A", *["B1517A"] * 4), max_length=10)
    """The modules in the B1500A, from its first slot on."""
    streams: bool = False
    """Whether data can be read as they are measured, or only once the run has ended."""
    data_delay: Seconds = 0.0
    """From the end of a sweep or a sampling run until its data can be read."""
    trigger_latency: Seconds = 0.0
    """The time from the trigger command XE to the start of the measurement."""
    ranging_time: Seconds = 0.0
    """Added to each auto-ranged reading, and to the start of sampling on a range below the compliance."""
    sample_overhead: Duration = 40e-6
    """Added to each sample's integration time. Samples that are due meanwhile are skipped."""
    first_index: int = Field(1, ge=1, le=1000)
    """The index of the first sample that an evenly spaced run delivers."""
    index_letters: Annotated[str, Field(pattern="^[A-Z]{2}$")] | None = None
    """The status and channel letters of an index item. By default, N and the channel's own."""
    log_duplicates: Literal["shift", "drop", "repeat"] = "shift"
    """Where two log-spaced points share one index: take the next index, leave one out, or send it twice."""
    dummy_value: Annotated[str, Field(pattern=r"^\+?[\d.]{1,12}E\+\d{2,3}$")] | None = None
    """The text that stands for no value. By default it has the width of the other numbers."""
    overflow_at: float = Field(1.05, ge=1, le=1.15)
    """The current at which a fixed range overflows, as a multiple of the range."""
    buffer_items: int = Field(300_003, ge=1)
    after_abort: Literal["line_end", "no_line_end", "no_data"] = "line_end"
    """What the data of an aborted run end with, if they are kept."""
    abort_error: bool = False
    """Whether an aborted run leaves error 227 in the queue."""
    error_drops_line: bool = True
    """Whether the commands after a refused one, on its line, are dropped."""
    clear_resets: bool = True
    """Whether a device clear turns the outputs off, or only aborts and empties the buffers."""
    timer_tick: Duration = 1e-4
    """The resolution of time stamps."""
    clock_error: float = Field(0.0, ge=-1e-3, le=1e-3)
    """The share by which the instrument's second is too long."""

    # The E3631A
    supply_command: Seconds = 0.02
    supply_baud_rate: int = Field(9600, gt=0)
    """As set at the supply's front panel. It applies if the bench file gives a serial address."""
    supply_signs: bool = False
    """Whether registers are sent with a sign, and volts as plain decimals."""
    supply_inrush: bool = False
    """Whether raising a rail latches a moment of current limit."""

    # The forcer
    thermal_time_constant: Duration = 15.0
    forcer_line_time: Seconds = 0.1
    """The forcer works this long on each line, and ignores any line that comes meanwhile."""
    forcer_suffix: Annotated[str, Field(pattern="^( [ -~]*)?$")] = " C"
    """What follows each number in the `t2500` dialect."""

    # The DAQ
    line_write: Seconds = 1e-3
    line_jitter: Seconds = 0.0
    """The mean of an exponential delay on top of each write."""
    lines_hold: bool = True
    """Whether the lines keep their levels when their task closes, or fall low."""


class Keithley(ConfigSection):
    """The behaviour of the Keithley SMUs. The 2400 and the 2450 use only `command` and `line_frequency`."""

    model: Literal["2601B", "2602B", "2604B", "2611B", "2612B", "2614B", "2634B", "2635B", "2636B"] = "2636B"
    line_frequency: Hertz = 50.0
    command: Seconds = 1e-3
    """The time for one message."""
    transfer: BytesPerSecond = 500e3
    source_time: Seconds = 5e-5
    """The time that a script takes to set a voltage."""
    reading_overhead: Seconds = 4e-5
    """Added to the integration time. A reading that takes longer than the interval delays the next."""
    ranging_time: Seconds = 1e-3
    """Added to each reading on an automatic range."""
    buffer_readings: int = Field(60_000, ge=1)
    """The number of readings with time stamps that a buffer holds."""
    abort_keeps_readings: bool = True


class Wgfmu(ConfigSection):
    """The behaviour of the B1530A. Its limits are known only second-hand."""

    channels: tuple[int, ...] = (101, 102)
    command: Seconds = 1e-3
    """The time for one call that reaches the unit."""
    start_latency: Seconds = 4e-3
    """The time that `execute` takes to send the set-up."""
    transfer: BytesPerSecond = 500e3
    max_vectors: int = 2048
    """The number of ramps that all of a channel's patterns may have together."""
    max_entries: int = 512
    max_points: int = 4_000_000
    entry_gap: Seconds = 50e-9
    settling_factor: float = Field(1.0, gt=0)
    """Multiplies the typical settling time of each current range."""
    over_range: float = Field(1.0, ge=1)
    """What a current beyond the range reads as, as a multiple of the range."""
    abort_keeps_data: bool = True
