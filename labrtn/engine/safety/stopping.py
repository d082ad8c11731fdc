"""Turns Ctrl-C and other requests to stop into an exception that is raised only at a safe point.

A request is only noted when it arrives. `StoppableClock` raises `Stopped` at the next wait. An exchange with
an instrument, or the addressing of a cell, is therefore never cut in half.
"""

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext

from labrtn.clock import Clock
from labrtn.engine.safety.locks import stop_is_requested

STOP_SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)
]

_POLL = 0.1  # real seconds between checks for another process's request


class Stopped(KeyboardInterrupt):
    """A request to stop. `number` is the signal's number, and `cause` replaces its name in the message."""

    def __init__(self, number: int, cause: str | None = None) -> None:
        name = "Ctrl-C" if number == signal.SIGINT else signal.Signals(number).name
        super().__init__(f"stopped by {cause or name}")
        self.number = number


def delaying_exit(stop: Callable[[str], None], *, last: bool = False) -> AbstractContextManager[None]:
    """Return a context that calls `stop` if Windows closes the console, logs off or restarts.

    Windows then waits until the block has ended. Other systems send a signal, so there this does nothing.
    With `last`, this process is told after the others.
    """
    if sys.platform == "win32":
        from labrtn.engine.safety import windows

        return windows.delaying_exit(stop, last=last)
    return nullcontext()


class StoppableClock:
    """A clock whose `wait` raises `Stopped` after a request to stop.

    It raises only once, so that a second Ctrl-C cannot interrupt the shutdown.

    Attributes:
        requests: The requests so far.
        heartbeat: Called at every wait. The session uses it to tell the watchdog that the runner is alive.
    """

    def __init__(self, clock: Clock) -> None:
        self._clock, self._ignoring_stops = clock, False
        self.requests: list[Stopped] = []
        self.heartbeat: Callable[[], None] = lambda: None

    def now(self) -> float:
        return self._clock.now()

    def wait(self, until: float) -> None:
        """Send a heartbeat, raise `Stopped` if a stop has been requested, and otherwise wait."""
        self.heartbeat()
        if self.requests and not self._ignoring_stops:
            self.ignore_stops()
            raise self.requests[0]
        self._clock.wait(until)

    def ignore_stops(self) -> None:
        """Stop raising `Stopped`. Later requests are still added to `requests`."""
        self._ignoring_stops = True

    @contextmanager
    def catching_stops(self) -> Iterator[None]:
        """Within this block, note stop signals, requests from other processes, and a Windows logoff."""
        in_main_thread = threading.current_thread() is threading.main_thread()  # no other may set handlers
        hang_up = getattr(signal, "SIGHUP", None)
        with ExitStack() as stack:
            for number in STOP_SIGNALS:
                # nohup ignores SIGHUP, which asks for the run to outlive its terminal.
                under_nohup = number == hang_up and signal.getsignal(number) == signal.SIG_IGN
                if in_main_thread and not under_nohup:
                    old_handler = signal.signal(
                        number, lambda number, _: self.requests.append(Stopped(number))
                    )
                    stack.callback(signal.signal, number, old_handler)
            stack.enter_context(delaying_exit(self._request))
            done = threading.Event()
            listener = threading.Thread(target=self._listen, args=(done,), name="labrtn-stops", daemon=True)
            listener.start()
            stack.callback(listener.join)
            stack.callback(done.set)
            yield

    def _request(self, cause: str) -> None:
        self.requests.append(Stopped(signal.SIGTERM, cause))

    def _listen(self, done: threading.Event) -> None:
        """Wait for another process's request to stop, until `done` is set. This runs in a thread."""
        while not done.wait(_POLL):
            if stop_is_requested():
                self._request("another labrtn process, such as `labrtn safe --force`")
                return
