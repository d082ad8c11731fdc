"""The runner: it powers the bench, executes a plan's stages in order, and switches the bench off.

It starts from wherever the journal says that the run stands, so a new run and a resumed one take the same
path. A session (`labrtn.engine.running.session`) creates the runner, and calls `run` and then `shut_down`.
"""

from labrtn.drivers.bench import Bench, Shutdown, collect_errors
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
    """Executes the remaining stages of a plan on a connected bench."""

    def __init__(
        self, plan: Plan, bench: Bench, writer: RunWriter, history: History, online_results: OnlineResults
    ) -> None:
        self._plan, self._bench, self._history = plan, bench, history
        self._recorder = Recorder(bench, writer, history, online_results)
        self._owns_open_stresses = False  # True once those of earlier sessions are closed in the journal
        self._held_until = 0.0  # after a stop: until when the stress was surely on

    def run(self) -> None:
        """Make the bench safe from any state, power it, check its timing and its die, and run the stages.

        However this ends, call `shut_down` next.
        """
        bench, recorder = self._bench, self._recorder
        if faults := bench.make_safe(rest_temperature=False).faults:
            raise BenchError("\n".join(faults))
        recorder.sources_off(at=bench.clock.now())
        recorder.close_open_stresses()
        self._owns_open_stresses = True
        if not (stages := self._still_to_do()):
            return
        recorder.later_stages_duration = sum(stage.duration for stage in stages)
        bench.power_up()
        self._plan = rehearse(recorder, self._plan, stages)
        check_fingerprint(recorder, self._plan.devices)
        stages = self._still_to_do()
        for position, stage in enumerate(stages, 1):
            recorder.later_stages_duration = sum(later.duration for later in stages[position:])
            recorder.stage_ends_at = recorder.clock.now() + stage.duration
            stage.run(recorder)

    def shut_down(self, *, after_fault: bool) -> Shutdown:
        """Zero the sources, save the traces that are not stored yet, and switch everything off.

        An error in one of these parts does not keep the next from being tried.
        """
        bench, recorder = self._bench, self._recorder
        self._held_until = recorder.verified_at if after_fault else bench.clock.now()
        zeroed = None
        with collect_errors([]):  # `make_safe` tries again, and reports
            bench.meters.zero()
            zeroed = bench.clock.now()
        if after_fault and self._owns_open_stresses:
            recorder.log_fault()
        with collect_errors([]):
            recorder.store_partial_trace(zeroed or bench.clock.now(), Flag.INTERRUPTED)
        with collect_errors([]):
            recorder.store_without_check(Flag.BENCH_FAULT if after_fault else Flag(0))
        return self.switch_off(None if after_fault else zeroed)

    def switch_off(self, zeroed: float | None = None) -> Shutdown:
        """Make the bench safe, and journal when the stress ended. It may be called again until it succeeds.

        `zeroed` is the time at which the sources were told to go to 0 V, if that is known to have been sent.
        """
        bench, recorder = self._bench, self._recorder
        shutdown = bench.make_safe()
        with collect_errors([]):  # if this fails, the next session journals it, with wider bounds
            stress_off_at = shutdown.stress_off
            if self._owns_open_stresses and stress_off_at is not None:
                if zeroed is not None and shutdown.sources_off is not None:
                    stress_off_at = zeroed + bench.settings.timing.command
                recorder.sources_off(at=stress_off_at, held_until=self._held_until)
                recorder.close_open_stresses()
                self._owns_open_stresses = False
        return shutdown

    def _still_to_do(self) -> list[Stage]:
        """Return the stages from the first that has work left, preceded by the last change of temperature."""
        stages = list(self._plan.stages)
        if not self._history.has_begun:
            return stages
        first = next((index for index, stage in enumerate(stages) if stage.has_work(self._history)), None)
        if first is None:
            return []
        temperatures: list[Stage] = [stage for stage in stages[:first] if isinstance(stage, TemperatureStage)]
        return temperatures[-1:] + stages[first:]
