"""The person at the bench, and the stand-in for one on a simulated bench."""

import sys
import threading
from collections.abc import Callable
from dataclasses import dataclass

from labrtn.clock import MAX_WAIT, Clock, sleep
from labrtn.drivers.bus import Request
from labrtn.errors import BenchError


class ConsoleOperator:
    """Asks on the terminal. It waits through the run's clock, so Ctrl-C works and the watchdog is fed."""

    waiting = threading.Event()  # set while a question is on the screen, which nothing may then redraw

    def __init__(self, clock: Clock, notify: Callable[[str], None] = lambda _: None) -> None:
        self._clock, self._notify = clock, notify

    def ask(self, request: Request) -> None:
        answers: list[str] = []

        def listen() -> None:
            try:
                answers.append(sys.stdin.readline())
            except (OSError, ValueError, AttributeError):  # there is no terminal
                answers.append("")

        self.waiting.set()
        try:
            print(f"\n{request.text}\nType 'done' and press Enter to go on.", file=sys.stderr, flush=True)
            self._notify(request.text)
            # A word, so that an Enter pressed hours ago cannot answer for a move that nobody has made.
            while not answers or answers.pop().strip().lower() != "done":
                threading.Thread(target=listen, name="labrtn-operator", daemon=True).start()
                while not answers:
                    sleep(self._clock, MAX_WAIT)
                if not answers[-1]:
                    raise BenchError(f"nobody is at the terminal to do this: {request.text}")
        finally:
            self.waiting.clear()


@dataclass(frozen=True)
class SimulatedOperator:
    operate: Callable[[int | None, float | None], object]

    def ask(self, request: Request) -> None:
        self.operate(request.device, request.celsius)
