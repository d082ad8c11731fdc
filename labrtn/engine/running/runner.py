"""The runner: takes a plan's stages in order, from wherever the journal says that the run stands."""

from labrtn.drivers.bench import Bench, Shutdown, noting
from labrtn.engine.execution.fingerprint import check_fingerprint
from labrtn.engine.execution.history import History
from labrtn.engine.execution.online_results import OnlineResults
from labrtn.engine.execution.recorder import Recorder
from labrtn.engine.execution.stages import Stage
from labrtn.engine.execution.temperature import TemperatureStage
from labrtn.engine.planning.plan import Plan
from labrtn.engine.running.rehearsal import rehearse
from labrtn.errors import BenchError
from labrtn.store.layout import Flag
from labrtn.store.writer import RunWriter


class Runner:
    def __init__(
        self, plan: Plan, bench: Bench, writer: RunWriter, history: History, online_results: OnlineResults
    ) -> None:
        self._plan, self._bench, self._history = plan, bench, history
        self._recorder = Recorder(bench, writer, history, online_results)
        self._began = False  # whether every stress still open in the journal is this runner's own
        self._held_until = 0.0  # after a stop: until when the stress was surely on

    def run(self) -> None:
        """Assumes nothing of the bench's state. However it ends, call `shut_down` next."""
        bench, recorder = self._bench, self._recorder
        if faults := bench.make_safe(rest_temperature=False).faults:
            raise BenchError("\n".join(faults))
        recorder.sources_off(at=bench.clock.now())
        recorder.close_open_stresses()
        self._began = True
        if not (stages := self._still_to_do()):
            return
        recorder.later_stages = sum(stage.duration for stage in stages)
        bench.power_up()
        self._plan = rehearse(recorder, self._plan, stages)
        check_fingerprint(recorder, self._plan.devices)
        stages = self._still_to_do()
        for position, stage in enumerate(stages, 1):
            recorder.later_stages = sum(later.duration for later in stages[position:])
            recorder.stage_ends = recorder.clock.now() + stage.duration
            stage.run(recorder)

    def shut_down(self, *, after_fault: bool) -> Shutdown:
        """Zero the sources, save the traces in hand, and switch everything off."""
        bench, recorder = self._bench, self._recorder
        self._held_until, zeroed = recorder.verified_at if after_fault else bench.clock.now(), None
        with noting([]):  # `make_safe` tries again, and reports
            bench.meters.zero()
            zeroed = bench.clock.now()
        if after_fault and self._began:
            recorder.log_fault()
        with noting([]):
            recorder.store_partial_trace(zeroed or bench.clock.now(), Flag.INTERRUPTED)
        with noting([]):
            recorder.store_without_check(Flag.BENCH_FAULT if after_fault else Flag(0))
        return self.switch_off(None if after_fault else zeroed)

    def switch_off(self, zeroed: float | None = None) -> Shutdown:
        """Make the bench safe, and record when the stress ended. It may be called until it succeeds."""
        bench, recorder = self._bench, self._recorder
        shutdown = bench.make_safe()
        with noting([]):  # the next start does it otherwise, with wider bounds
            if self._began and (off := shutdown.stress_off) is not None:
                if zeroed is not None and shutdown.sources_off is not None:
                    off = zeroed + bench.settings.timing.command
                recorder.sources_off(at=off, held_until=self._held_until)
                recorder.close_open_stresses()
                self._began = False
        return shutdown

    def _still_to_do(self) -> list[Stage]:
        """From the first stage with work left, after the temperature that it was to have."""
        stages = list(self._plan.stages)
        if not self._history.has_begun:
            return stages
        first = next((index for index, stage in enumerate(stages) if stage.has_work(self._history)), None)
        if first is None:
            return []
        temperatures: list[Stage] = [stage for stage in stages[:first] if isinstance(stage, TemperatureStage)]
        return temperatures[-1:] + stages[first:]
