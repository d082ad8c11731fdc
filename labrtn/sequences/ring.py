"""The recipe step `ring`: the frequency of each ring oscillator over time.

The DAQ counts a ring's periods in a series of equal time windows, called gates. The counts are stored as a
trace. Counting applies no stress, so a trace that was cut short is simply taken again.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import cast

import numpy as np
from pydantic import Field

from labrtn.config.array import MIN_RAIL_FRACTION, check_gate, check_pins
from labrtn.config.chip import Rings
from labrtn.config.models import ConfigError
from labrtn.core.readings import NORMAL, Readings
from labrtn.core.records import TraceEntry
from labrtn.core.units import Duration, Volts, show
from labrtn.drivers.protocols import RingFixture
from labrtn.engine.execution.recorder import Recorder
from labrtn.engine.execution.stages import Stage
from labrtn.engine.planning.step import PlanContext, Step
from labrtn.errors import BenchError
from labrtn.store.layout import RING, Flag, Group


class Counts(Step):
    """A series of counts of each ring oscillator in turn."""

    vdd: Volts
    """The supply voltage of the rings."""
    gate: Duration
    """The time over which one count is taken."""
    gates: int = Field(ge=2, le=10_000_000)
    """The number of counts in a trace."""

    def plan(self, context: PlanContext) -> Iterator[Stage]:
        """Check the supply voltage and the gate time against the bench, and yield one stage."""
        bench, rings = context.bench, context.bench.rings
        counting = bench.array.daq.counting
        assert rings is not None  # `make_plan` refuses this step on a chip of transistors
        assert counting is not None
        nominal = next(rail.voltage for rail in bench.array.chip.rails if rail.name == rings.rail)
        if not MIN_RAIL_FRACTION * nominal <= self.vdd <= nominal:
            raise ConfigError(
                ("vdd",),
                f"the chip allows {MIN_RAIL_FRACTION * nominal:g} to {nominal:g} V, not {self.vdd:g} V",
            )
        if problem := check_pins(bench.array.daq.port, counting):
            raise ConfigError((), problem)
        if problem := check_gate(self.gate, rings, counting):
            raise ConfigError(("gate",), problem)
        overheads = 2 * bench.switch_time + bench.timing.check
        yield RingStage(
            step=context.step,
            text=f"{self.gates:,} counts of {show(self.gate, 's')} each, at {self.vdd:g} V",
            devices=context.devices,
            cycles=context.cycles(1),
            duration=len(context.devices) * (self.gate * (self.gates + 1) + overheads),
            counts=self,
            rings=rings,
        )


@dataclass(frozen=True, kw_only=True)
class RingStage(Stage):
    """A stage that lowers the rings' supply, and takes one trace of counts from each ring."""

    counts: Counts
    rings: Rings

    def storage_needed(self) -> dict[str, Group]:
        return {RING: Group(self._rows, self.counts.gates, "counts", "1", "float64")}

    def run(self, recorder: Recorder) -> None:
        fixture = cast(RingFixture, recorder.bench.fixture)
        settings, rings = self.counts, self.rings
        waiting = self.pending_devices(recorder.history)
        times = settings.gate * np.arange(settings.gates, dtype=np.float64)
        hertz_per_count = rings.divider / settings.gate
        with fixture.lowered(rings.rail, settings.vdd):
            for done, device in enumerate(waiting, 1):
                began, counts = fixture.count(device.number, settings.gate, settings.gates)
                if (typical := np.median(counts) * hertz_per_count) > rings.highest_frequency:
                    raise BenchError(
                        f"ring {device.number} runs at {typical:.3g} Hz, above the chip description's "
                        "highest_frequency, "
                        "so its counts may be wrong. Correct that figure, the divider or the counter's bits"
                    )
                entry: TraceEntry = {
                    "kind": RING,
                    "step": self.step,
                    "device": device.number,
                    "cycle": self.cycles[0],
                    "t_start": began,
                    "dt": settings.gate,
                    "aperture": settings.gate,
                    "duration": settings.gate * settings.gates,
                    "supply": settings.vdd,
                    "hertz_per_count": hertz_per_count,
                }
                readings = Readings(times, counts, np.full(settings.gates, NORMAL, np.uint8))
                remaining = self.duration * (len(waiting) - done) / len(self.devices)
                flags = Flag(0) if counts.all() else Flag.DEVICE_FAILED
                recorder.check_and_store(entry, readings, flags, remaining)
