"""The recipe steps `idvg` and `idvd`: sweeps of the drain current against the gate or the drain voltage.

A sweep applies no stress, so one that is lost or cut short is simply taken again.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated

from pydantic import Field

from labrtn.clock import sleep
from labrtn.config.bench import MESSAGES_PER_COMMAND, Terminal
from labrtn.config.models import ConfigError, OneOrMany
from labrtn.core.device import POLARITY
from labrtn.core.records import TraceEntry
from labrtn.core.units import Volts
from labrtn.engine.execution.history import History
from labrtn.engine.execution.recorder import Recorder
from labrtn.engine.execution.screening import check_contact
from labrtn.engine.execution.stages import Stage
from labrtn.engine.planning.step import PlanContext, Step, at_key
from labrtn.errors import BenchError
from labrtn.store.layout import OUTPUT_SWEEP, SWEEP, Flag, Group

_ATTEMPTS = 3


class _Staircase(Step):
    """The keys of both kinds of sweep. The swept voltage goes from `start` to `stop` in equal steps."""

    start: Volts = 0.0
    stop: Volts
    points: int = Field(61, ge=2, le=10_001)

    def _stage(self, context: PlanContext, kind: str, held: tuple[float, ...], text: str) -> "SweepStage":
        """Return a stage with one sweep per voltage in `held`. The swept range replaces "{}" in `text`."""
        if self.start == self.stop:
            raise ConfigError(("stop",), "must differ from start")
        bench, devices = context.bench, context.devices
        point_time = bench.meter(bench.role(devices[0].number, "measure", "drain")).point_time
        overheads = (
            2 * bench.switch_time + 3 * MESSAGES_PER_COMMAND * bench.timing.command + bench.timing.check
        )
        return SweepStage(
            step=context.step,
            text=text.format(f"from {self.start:g} to {self.stop:g} V in {self.points} points"),
            devices=devices,
            cycles=context.cycles(len(held), kind),
            duration=len(devices) * len(held) * (overheads + self.points * point_time),
            kind=kind,
            sweep=self,
            held=held,
        )


class Sweep(_Staircase):
    """An Id-Vg sweep: the drain current against the gate voltage, which goes from `start` to `stop`.

    Voltages are in volts.

    Example:
        >>> sweep = Sweep(stop="-1.2 V", vd="-100 mV")
        >>> sweep.start, sweep.stop, sweep.points
        (0.0, -1.2, 61)
    """

    vd: Volts

    def plan(self, context: PlanContext) -> Iterator[Stage]:
        """Check both ends of the sweep against the limits, and yield one stage. See `Step.plan`."""
        sign = POLARITY[context.devices[0].type]
        # One end may be in accumulation, but not both.
        never_on = max(sign * self.start, sign * self.stop) <= 0
        for key, volts in (("start", self.start), ("stop", self.stop)):
            with at_key(vg=key):
                context.check_bias("measure", volts, self.vd)
        with at_key(vg="stop"):
            context.check_bias("measure", self.stop or self.start, self.vd, any_sign=not never_on)
        yield self._stage(context, SWEEP, (self.vd,), f"Id-Vg {{}}, at Vd {self.vd:g} V")


class OutputSweep(_Staircase):
    """Id-Vd sweeps: the drain current against the drain voltage, at each gate voltage in turn.

    Voltages are in volts.

    Example:
        >>> OutputSweep(stop="-1.2 V", vg=["-0.6 V", "-0.9 V"]).vg
        (-0.6, -0.9)
    """

    vg: Annotated[tuple[Volts, ...], OneOrMany] = Field(min_length=1, max_length=100)

    def plan(self, context: PlanContext) -> Iterator[Stage]:
        """Check every bias against the limits, and yield one stage. See `Step.plan`."""
        for vg in self.vg:
            for key, vd in (("start", self.start), ("stop", self.stop)):
                if vd:  # one end may be 0 V
                    with at_key(vd=key):
                        context.check_bias("measure", vg, vd)
        gates = ", ".join(f"{vg:g}" for vg in self.vg)
        yield self._stage(context, OUTPUT_SWEEP, self.vg, f"Id-Vd {{}}, at Vg {gates} V")


@dataclass(frozen=True, kw_only=True)
class SweepStage(Stage):
    """A stage that takes the sweeps of one device after another."""

    kind: str  # "idvg" or "idvd"
    sweep: _Staircase
    held: tuple[float, ...]  # by cycle: the voltage of the terminal that is not swept

    def run(self, recorder: Recorder) -> None:
        waiting = self.pending_devices(recorder.history)
        for done, device in enumerate(waiting, 1):
            if not check_contact(recorder, device):
                continue
            for cycle, held in zip(self.cycles, self.held, strict=True):
                if (self.kind, self.step, device.number, cycle) not in recorder.history.stored_others:
                    left = self.duration * (len(waiting) - done) / len(self.devices)
                    self._take(recorder, device.number, cycle, held, left)
        recorder.zero_biases()

    def storage_needed(self) -> dict[str, Group]:
        return {self.kind: Group(self._rows, self.sweep.points)}

    def _is_done(self, device: int, history: History) -> bool:
        return all((self.kind, self.step, device, cycle) in history.stored_others for cycle in self.cycles)

    def _take(self, recorder: Recorder, device: int, cycle: int, held: float, remaining: float) -> None:
        """Take and store one sweep. `remaining` is the stage's planned time after it, in seconds."""
        bench, sweep = recorder.bench, self.sweep
        terminal: Terminal = "gate" if self.kind == SWEEP else "drain"
        swept = bench.settings.role(device, "measure", terminal)
        drain = bench.settings.role(device, "measure", "drain")
        sleep(bench.clock, 0)  # lets a stop request act
        vg, vd = (sweep.start, held) if self.kind == SWEEP else (held, sweep.start)
        bench.fixture.set_bias("measure", vg, vd)
        began = bench.switch(device, "measure")
        for _ in range(_ATTEMPTS):
            readings = bench.meters.sweep(swept, drain, sweep.start, sweep.stop, sweep.points)
            if readings:
                break
        else:
            raise BenchError(f"the analyzer returned no sweep of device {device} in {_ATTEMPTS} attempts")
        bench.switch(device, "standby")
        entry: TraceEntry = {
            "kind": self.kind,
            "step": self.step,
            "device": device,
            "cycle": cycle,
            "t_start": began,
        }
        entry["vd" if self.kind == SWEEP else "vg"] = held
        entry["aperture"] = bench.settings.meter(drain).spot_aperture
        recorder.check_and_store(entry, readings, Flag(0), remaining)
