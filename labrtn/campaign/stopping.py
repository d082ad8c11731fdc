"""Ctrl-C and SIGTERM act only where the runner waits, so no exchange or frame is ever cut in half."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from labrtn.clock import Clock

STOP_SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)
]


class Stopped(KeyboardInterrupt):
    def __init__(self, number: int) -> None:
        super().__init__(
            "stopped by Ctrl-C" if number == signal.SIGINT else f"stopped by {signal.Signals(number).name}"
        )
        self.number = number


class StoppableClock:
    """Raises `Stopped` from a wait, once. Nothing can then interrupt the shutdown."""

    def __init__(self, clock: Clock) -> None:
        self._clock, self._shielded = clock, False
        self.signal: int | None = None
        self.heartbeat: Callable[[], None] = lambda: None

    def now(self) -> float:
        return self._clock.now()

    def wait(self, until: float) -> None:
        self.heartbeat()
        if self.signal is not None and not self._shielded:
            self.shield()
            raise Stopped(self.signal)
        self._clock.wait(until)

    def shield(self) -> None:
        self._shielded = True

    @contextmanager
    def catching_signals(self) -> Iterator[None]:
        def note(number: int, _: object) -> None:
            self.signal = self.signal or number

        main = threading.current_thread() is threading.main_thread()
        ignored = getattr(signal, "SIGHUP", None)  # nohup asks for the run to outlive its terminal
        numbers = [
            n for n in STOP_SIGNALS if main and not (n == ignored and signal.getsignal(n) == signal.SIG_IGN)
        ]
        before = {number: signal.signal(number, note) for number in numbers}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)
