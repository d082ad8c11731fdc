"""How long the parts of one measurement keep the runner busy, from the bench file's timing."""

from dataclasses import dataclass
from typing import Self

from labrtn.config.bench import MESSAGES_PER_COMMAND, BenchFile
from labrtn.core.acquisition import CLOCK_TOLERANCE, AcquisitionPlan

_SLACK = 0.01  # seconds, so that a trigger that is a little late loses no sample


@dataclass(frozen=True)
class Window:
    """Times in seconds. The device retriggers the measure path at zero."""

    switch: float  # before any switch: shifting the frame in
    settle: float  # after any switch: ending the latch pulse, and the trigger
    lead: float  # before zero: arming the analyser and shifting the frame in
    retriggers: tuple[
        tuple[float, float], ...
    ]  # from, to: reading out one run of a chain and starting the next
    length: float  # when the device leaves the measure path
    tail: float  # after that: the read-out, and a check of the bench

    @classmethod
    def of(cls, sampling: AcquisitionPlan, bench: BenchFile) -> Self:
        timing = bench.timing
        switch, settle = bench.switch_time, 2 * timing.line_write + timing.command
        arm = MESSAGES_PER_COMMAND * timing.command
        retriggers, now, read_out = [], settle, 0.0
        for count, seconds in sampling.bursts:
            if read_out:
                retriggers.append((now, now + read_out + arm + settle))
                now = retriggers[-1][1]
            started, now = now, now + timing.trigger_latency + seconds * (1 + CLOCK_TOLERANCE) + _SLACK
            size = count * sampling.bytes_per_sample
            read_out = timing.data_delay + size / timing.transfer + MESSAGES_PER_COMMAND * timing.command
        tail = settle + read_out + 2 * timing.command + timing.check
        return cls(switch, settle, arm + switch, tuple(retriggers), max(now, started + switch), tail)

    @property
    def slot(self) -> float:
        """The least time from one measurement to the next."""
        return self.lead + self.length + self.tail

    @property
    def shortest_stress(self) -> float:
        return self.settle + self.lead
