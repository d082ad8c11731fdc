"""One session of a run: the time from a start or a resume until the bench is switched off again.

A session locks and connects the bench, opens the journal, and starts the watchdog and the online analysis. It
then lets the runner execute the plan. However that ends, it makes the bench safe, journals the outcome and
notifies the user. `labrtn.api` creates one session for each call of `run` or `resume`.
"""

import logging
import signal
import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

from labrtn.clock import Clock, sleep
from labrtn.core.records import RunState
from labrtn.drivers.bench import Bench
from labrtn.engine.connection.setup import Setup
from labrtn.engine.connection.traffic import traffic_log
from labrtn.engine.execution.history import History
from labrtn.engine.execution.online_results import OnlineResults
from labrtn.engine.planning.plan import Plan
from labrtn.engine.processes.notify import check_variable, notify
from labrtn.engine.processes.online import OnlineAnalysis
from labrtn.engine.running.ledger import Ledger
from labrtn.engine.running.runner import Runner
from labrtn.engine.safety.locks import holding_bench
from labrtn.engine.safety.stopping import StoppableClock, Stopped
from labrtn.engine.safety.watchdog import UNSAFE, Watchdog
from labrtn.errors import BenchError
from labrtn.sim.truth import FOLDER as TRUTH
from labrtn.store.journal import Journal
from labrtn.store.layout import TRAFFIC
from labrtn.store.writer import RunWriter

# Seconds; at Python's default, the store's thread could delay each DAQ write by 5 ms.
_THREAD_SWITCH_INTERVAL = 0.0005
_SHUTDOWN_RETRY_TIME = 60.0  # seconds of trying to switch off a silent bench; then the watchdog takes over
_RETRY = 3.0  # seconds between those attempts

_log = logging.getLogger("labrtn")

# Creates or reopens the journal, given each instrument's identity.
OpenJournal = Callable[[dict[str, str]], Journal]


class Session:
    """One session of a run. The caller must hold the lock on the run's folder.

    Args:
        path: The run's folder.
        plan: The plan to execute.
        setup: The bench, and how to reach it.
        clock: The run's clock.
        origin: The Unix time at which the run was created.
        analyze: Whether to start the online analysis.
    """

    def __init__(
        self, path: Path, plan: Plan, setup: Setup, clock: Clock, origin: float, analyze: bool
    ) -> None:
        self._path, self._plan, self._setup = path, plan, setup
        self._origin, self._analyze = origin, analyze
        self._bench_clock = clock  # a simulator keeps time by this one, which a stop request cannot interrupt
        self._clock = StoppableClock(clock)
        self._watchdog: Watchdog | None = None
        self._kept_awake = False

    def execute(self, open_journal: OpenJournal) -> None:
        """Run the session to its end. An error or a stop request is raised again once the bench is safe."""
        with self._clock.catching_stops(), ExitStack() as stack, ExitStack() as on_the_bench:
            bench = self._take_bench(on_the_bench)
            identities = bench.identify()
            journal = open_journal(identities)
            stack.callback(self._leave_watchdog)
            writer = RunWriter(journal)
            stack.callback(writer.close)
            writer.start(
                t=self._clock.now(),
                instruments=identities,
                kept_awake=self._kept_awake,
                plugins=self._plan.plugins,
            )
            online = OnlineAnalysis(self._path) if self._analyze else None
            if online:
                stack.callback(online.stop)
            online_results = OnlineResults(self._path, lambda: online is not None and online.is_alive())
            try:
                with on_the_bench:
                    ledger = Ledger.of(self._setup)
                    if earlier := ledger.stress(without=self._origin):
                        writer.note({"event": "ledger", "t": self._clock.now(), "seconds": earlier})
                    history = History(journal.events())
                    with ledger.recording(self._path, self._origin, self._plan.stress, history):
                        self._measure(Runner(self._plan, bench, writer, history, online_results))
                writer.finish()
                writer.raise_if_failed()
                note = self._await_analysis(online) if online else None
            except BaseException as error:
                writer.finish()
                state: RunState = "interrupted" if isinstance(error, KeyboardInterrupt) else "failed"
                reason = "; ".join([str(error) or repr(error), *getattr(error, "__notes__", [])])
                by_ctrl_c = isinstance(error, Stopped) and error.number == signal.SIGINT
                if not by_ctrl_c:  # whoever pressed it needs no message
                    self._notify("failed" if state == "failed" else "was interrupted", reason)
                with suppress(BenchError):
                    self._end(writer, state, reason)
                raise
            self._end(writer, "finished", note)
            self._notify("finished", note or "")

    def _take_bench(self, stack: ExitStack) -> Bench:
        """Lock the bench, keep the computer awake, and connect. Closing `stack` undoes all of this."""
        for problem in filter(None, map(check_variable, self._setup.bench.notify_variables)):
            _log.warning("labrtn: %s", problem)
        if not self._setup.simulator:
            from wakepy import keep

            stack.enter_context(holding_bench(self._setup.bench, f"the run in {self._path.resolve()}"))
            self._kept_awake = bool(stack.enter_context(keep.running(on_fail="pass")).active)
            if not self._kept_awake and self._setup.is_real:
                _log.warning("labrtn: this computer could not be kept awake; turn its sleep off")
        stack.callback(sys.setswitchinterval, sys.getswitchinterval())
        sys.setswitchinterval(_THREAD_SWITCH_INTERVAL)
        log = stack.enter_context(traffic_log(self._path / TRAFFIC, self._clock))
        return stack.enter_context(
            self._setup.connect(
                self._bench_clock,
                waits=self._clock,
                truth=self._path / TRUTH,
                log=log,
                notify=partial(self._notify, "waits for you"),
            )
        )

    def _measure(self, runner: Runner) -> None:
        """Run the plan under the protection of the watchdog, and then shut the bench down."""
        try:
            if not self._setup.simulator:  # a bench that is simulated in this process needs no watchdog
                self._watchdog = Watchdog(self._setup.bench, self._path, self._origin)
                self._watchdog.wait_until_ready()
                self._clock.heartbeat = self._watchdog.beat
            runner.run()
        except BaseException as error:
            if alarm := self._shut_down(runner, after_fault=not isinstance(error, Stopped)):
                error.add_note(alarm)
            raise
        if alarm := self._shut_down(runner, after_fault=False):
            raise BenchError(alarm)

    def _shut_down(self, runner: Runner, *, after_fault: bool) -> str | None:
        """Switch the bench off, with retries.

        Return a warning for the user if that could not be confirmed.
        """
        self._clock.ignore_stops()
        shutdown = runner.shut_down(after_fault=after_fault)
        if shutdown.faults:
            self._notify(UNSAFE, _unsafe(shutdown.faults))
        if not shutdown.powered_down:
            _log.error("labrtn: %s\nStill trying.", _unsafe(shutdown.faults))
            until = self._clock.now() + _SHUTDOWN_RETRY_TIME
            requests = len(self._clock.requests)  # one more, such as a second Ctrl-C, ends the retries
            while (
                not shutdown.powered_down
                and self._clock.now() < until
                and len(self._clock.requests) == requests
            ):
                sleep(self._clock, _RETRY)
                shutdown = runner.switch_off()
            if not shutdown.faults:
                self._notify("is safe now", "The instruments answered again, and were switched off.")
        if self._watchdog and shutdown.powered_down:
            self._watchdog.dismiss()
            self._watchdog = None
        still_trying = "\nThe watchdog process goes on trying." if self._watchdog else ""
        return _unsafe(shutdown.faults) + still_trying if shutdown.faults else None

    def _leave_watchdog(self) -> None:
        """Leave a bench that is still on to the watchdog.

        The bench's locks and the journal must be free by now.
        """
        if self._watchdog:
            self._watchdog.hand_over()

    def _await_analysis(self, online: OnlineAnalysis) -> str | None:
        """Wait until every trace is analyzed. Return a note for the journal if the analysis failed."""
        online.catch_up(give_up=lambda: bool(self._clock.requests))
        if self._clock.requests:
            raise self._clock.requests[0]
        if not online.failure:
            return None
        return f"the online analysis kept failing ({online.failure}); `labrtn resume` completes it"

    def _notify(self, outcome: str, details: str) -> None:
        simulated = "" if self._setup.is_real else " (simulated)"
        notify(self._setup.bench.notify_variables, self._path, outcome + simulated, details)

    def _end(self, writer: RunWriter, state: RunState, reason: str | None) -> None:
        writer.note({"event": "ended", "t": self._clock.now(), "state": state, "reason": reason})


def _unsafe(faults: list[str]) -> str:
    return "THE BENCH MAY NOT BE SAFE. Check it by hand, or run `labrtn safe`:\n  " + "\n  ".join(faults)
