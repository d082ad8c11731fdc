"""One sitting of a campaign: from taking the bench to leaving it safe, however that comes about."""

import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path

from labrtn.campaign.guardian import Guardian
from labrtn.campaign.locks import holding_bench
from labrtn.campaign.online import OnlineAnalysis
from labrtn.campaign.setup import Setup
from labrtn.campaign.stopping import StoppableClock, Stopped
from labrtn.campaign.traffic import traffic_log
from labrtn.clock import Clock
from labrtn.drivers.bench import Bench
from labrtn.errors import BenchError
from labrtn.sequences.history import History
from labrtn.sequences.plan import Plan
from labrtn.sequences.runner import Runner
from labrtn.sequences.survey import Findings
from labrtn.sim.truth import FOLDER as TRUTH
from labrtn.store.journal import Journal
from labrtn.store.layout import TRAFFIC
from labrtn.store.writer import RunWriter

_THREAD_TURN = 5e-4  # seconds; at Python's default, the store's thread could hold up each DAQ write by 5 ms

OpenJournal = Callable[[dict[str, str]], Journal]  # given the instruments' identities


class Session:
    """The caller holds the run's lock."""

    def __init__(
        self, path: Path, plan: Plan, setup: Setup, clock: Clock, origin: float, analyse: bool
    ) -> None:
        self._path, self._plan, self._setup, self._origin, self._analyse = path, plan, setup, origin, analyse
        self._bench_clock, self._clock = clock, StoppableClock(clock)

    def conduct(self, open_journal: OpenJournal) -> None:
        with self._clock.catching_signals(), ExitStack() as stack, ExitStack() as on_the_bench:
            bench = self._take_bench(on_the_bench)
            identities = bench.identify()
            journal = open_journal(identities)
            writer = RunWriter(journal)
            stack.callback(writer.close)
            writer.start(t=self._clock.now(), instruments=identities)
            online = OnlineAnalysis(self._path) if self._analyse else None
            if online:
                stack.callback(online.stop)
            findings = Findings(self._path, lambda: online is not None and online.is_alive())
            try:
                with on_the_bench:
                    runner = Runner(self._plan, bench, writer, History(journal.events()), findings)
                    self._measure(runner, on_the_bench)
                writer.finish()
                writer.raise_if_failed()
                note = self._await_analysis(online) if online else None
            except BaseException as error:
                writer.finish()
                state = "interrupted" if isinstance(error, KeyboardInterrupt) else "failed"
                with suppress(BenchError):
                    self._end(
                        writer,
                        state,
                        "; ".join([str(error) or repr(error), *getattr(error, "__notes__", [])]),
                    )
                raise
            self._end(writer, "finished", note)

    def _take_bench(self, stack: ExitStack) -> Bench:
        if not self._setup.simulator:
            stack.enter_context(holding_bench(self._setup.bench, f"the run in {self._path.resolve()}"))
        stack.callback(sys.setswitchinterval, sys.getswitchinterval())
        sys.setswitchinterval(_THREAD_TURN)
        log = stack.enter_context(traffic_log(self._path / TRAFFIC, self._clock))
        return stack.enter_context(
            self._setup.connect(self._bench_clock, waits=self._clock, truth=self._path / TRUTH, log=log)
        )

    def _measure(self, runner: Runner, stack: ExitStack) -> None:
        try:
            if not self._setup.simulator:  # a bench inside this process dies with it
                guardian = Guardian(self._setup.bench, self._path, self._origin)
                stack.callback(guardian.dismiss)
                guardian.wait_until_ready()
                self._clock.heartbeat = guardian.beat
            runner.run()
        except BaseException as error:
            self._clock.shield()
            if faults := runner.shut_down(after_fault=not isinstance(error, Stopped)):
                error.add_note(_unsafe(faults))
            raise
        self._clock.shield()
        if faults := runner.shut_down(after_fault=False):
            raise BenchError(_unsafe(faults))

    def _await_analysis(self, online: OnlineAnalysis) -> str | None:
        online.catch_up(give_up=lambda: self._clock.signal is not None)
        if self._clock.signal is not None:
            raise Stopped(self._clock.signal)
        return (
            online.failure
            and f"the online analysis kept dying ({online.failure}); `labrtn resume` completes it"
        )

    def _end(self, writer: RunWriter, state: str, reason: str | None) -> None:
        writer.note({"event": "ended", "t": self._clock.now(), "state": state, "reason": reason})


def _unsafe(faults: list[str]) -> str:
    return "THE BENCH MAY NOT BE SAFE. Check it by hand, or run `labrtn safe`:\n  " + "\n  ".join(faults)
