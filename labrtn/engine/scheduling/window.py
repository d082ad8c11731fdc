"""Computes the timing of one measurement on an array chip, from the bench file's section `timing`.

A window is the time for which one device is connected to the measuring SMUs. The runner is also busy before
it, to address the cell and arm the analyzer, and after it, to read the data. The scheduler and the timeline
need these times.
"""

from dataclasses import dataclass
from typing import Self

from labrtn.config.bench import MESSAGES_PER_COMMAND, BenchFile
from labrtn.core.acquisition import CLOCK_TOLERANCE, AcquisitionPlan

_SLACK = 0.01  # seconds, so that a trigger that is a little late loses no sample


@dataclass(frozen=True)
class Window:
    """The times around one measurement, in seconds.

    At time zero, the device is connected to the measuring SMUs.
    """

    switch: float  # the work before any change of mode: shifting the cell's address into the chip
    settle: float  # the work after any change of mode: ending the latch pulse, and one command
    lead: float  # the work before time zero: arming the analyzer, and `switch`
    # For a trace longer than the buffer: the start and end of each read-out between bursts.
    retriggers: tuple[tuple[float, float], ...]
    length: float  # the time at which the device is disconnected again
    tail: float  # the work after that: the read-out, and a check of the bench

    @classmethod
    def of(cls, sampling: AcquisitionPlan, bench: BenchFile) -> Self:
        """Return the window for a trace with this sampling."""
        timing = bench.timing
        switch = bench.switch_time
        settle = 2 * timing.line_write + timing.command
        arm = MESSAGES_PER_COMMAND * timing.command
        retriggers = []
        now = settle
        read_out = 0.0  # the time to read the previous burst; the first has none before it
        for count, seconds in sampling.bursts:
            if read_out:
                retriggered = now + read_out + arm + settle
                retriggers.append((now, retriggered))
                now = retriggered
            started = now
            now = started + timing.trigger_latency + seconds * (1 + CLOCK_TOLERANCE) + _SLACK
            data_bytes = count * sampling.bytes_per_sample
            read_out = (
                timing.data_delay + data_bytes / timing.transfer + MESSAGES_PER_COMMAND * timing.command
            )
        tail = settle + read_out + 2 * timing.command + timing.check
        length = max(now, started + switch)  # the next address is shifted in during the last burst
        return cls(switch, settle, lead=arm + switch, retriggers=tuple(retriggers), length=length, tail=tail)

    @property
    def slot(self) -> float:
        """Return the shortest time from one measurement to the next."""
        return self.lead + self.length + self.tail

    @property
    def shortest_stress(self) -> float:
        """Return the shortest stress, after which the runner is just ready to measure."""
        return self.settle + self.lead
