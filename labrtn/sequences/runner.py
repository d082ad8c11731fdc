"""The runner: takes a plan's stages in order, from wherever the journal says that the run stands."""

from labrtn.clock import sleep
from labrtn.drivers.bench import Bench, noting
from labrtn.errors import BenchError
from labrtn.sequences.history import History
from labrtn.sequences.plan import Plan, Stage, SweepStage, TemperatureStage, TraceStage
from labrtn.sequences.recorder import Recorder
from labrtn.sequences.screening import check_die
from labrtn.sequences.traces import TraceRunner
from labrtn.store.layout import SWEEP, Flag
from labrtn.store.writer import RunWriter

_SWEEP_ATTEMPTS = 3


class Runner:
    def __init__(self, plan: Plan, bench: Bench, writer: RunWriter, history: History) -> None:
        self._plan, self._bench, self._history = plan, bench, history
        self._recorder = Recorder(bench, writer, history)
        self._traces: TraceRunner | None = None
        self._began = False  # whether every stress still open in the journal is this runner's own

    def run(self) -> None:
        """Assumes nothing of the bench's state. However it ends, call `shut_down` next."""
        bench, recorder = self._bench, self._recorder
        if faults := bench.make_safe(rest_temperature=False).faults:
            raise BenchError("\n".join(faults))
        recorder.sources_off(at=bench.clock.now())
        recorder.close_loose_ends()
        self._began = True
        if not (stages := self._still_to_do()):
            return
        bench.power_up()
        check_die(recorder, self._plan)
        for position, stage in enumerate(stages, 1):
            recorder.later_stages = sum(later.duration for later in stages[position:])
            if isinstance(stage, TemperatureStage):
                recorder.note("temperature", step=stage.step, set_point_c=stage.celsius)
                recorder.note("reading", temperature_c=bench.forcer.settle(stage.celsius))
                recorder.set_point = stage.celsius
            elif isinstance(stage, SweepStage):
                self._sweep(stage)
            elif isinstance(stage, TraceStage):
                self._traces = TraceRunner(recorder, stage)
                self._traces.run()

    def shut_down(self, *, after_fault: bool) -> list[str]:
        """Zero the sources, save the trace in hand, and switch everything off. Returns what went wrong."""
        bench, recorder = self._bench, self._recorder
        held_until, zeroed = recorder.verified_at if after_fault else bench.clock.now(), None
        with noting([]):  # `make_safe` tries again, and reports
            bench.analyzer.zero()
            zeroed = bench.clock.now()
        if after_fault and self._began:
            recorder.note_fault()
        with noting([]):
            if self._traces:
                self._traces.salvage(
                    zeroed or bench.clock.now(), Flag.INTERRUPTED | Flag.BENCH_FAULT * after_fault
                )
        shutdown = bench.make_safe()
        with noting([]):  # the next start does it otherwise, with wider bounds
            if self._began and shutdown.sources_off is not None:
                at = (
                    shutdown.sources_off
                    if after_fault or zeroed is None
                    else zeroed + bench.settings.timing.command
                )
                recorder.sources_off(at=at, held_until=held_until)
                recorder.close_loose_ends()
        return shutdown.faults

    def _still_to_do(self) -> list[Stage]:
        """From the first stage with work left, after the temperature that it was to have."""
        stages = list(self._plan.stages)
        first = next((index for index, stage in enumerate(stages) if self._waiting(stage)), len(stages))
        if not self._history.stored:
            return stages
        temperatures: list[Stage] = [stage for stage in stages[:first] if isinstance(stage, TemperatureStage)]
        return temperatures[-1:] + stages[first:] if first < len(stages) else []

    def _waiting(self, stage: Stage) -> list[int]:
        cycles = range(len(stage.schedule.stress) if isinstance(stage, TraceStage) else 1)
        numbers = (device.number for device in stage.devices if device.number not in self._history.retired)
        return [
            n for n in numbers if any((stage.step, n, cycle) not in self._history.stored for cycle in cycles)
        ]

    def _sweep(self, stage: SweepStage) -> None:
        bench, sweep, waiting = self._bench, stage.sweep, self._waiting(stage)
        bench.analyzer.force({"measure_gate": sweep.start, "measure_drain": sweep.vd})
        for done, device in enumerate(waiting, 1):
            sleep(bench.clock, 0)
            began = bench.chip.switch(device, "measure")
            attempts = (
                bench.analyzer.sweep(sweep.start, sweep.stop, sweep.points) for _ in range(_SWEEP_ATTEMPTS)
            )
            if (readings := next(filter(None, attempts), None)) is None:
                raise BenchError(
                    f"the analyser returned no sweep of device {device}, {_SWEEP_ATTEMPTS} times"
                )
            bench.chip.switch(device, "standby")
            entry = {
                "kind": SWEEP,
                "step": stage.step,
                "device": device,
                "cycle": 0,
                "t_start": began,
                "vd": sweep.vd,
            }
            self._recorder.check_and_store(
                entry, readings, Flag(0), (len(waiting) - done) * stage.duration / len(stage.devices)
            )
        bench.analyzer.force({"measure_gate": 0, "measure_drain": 0})
