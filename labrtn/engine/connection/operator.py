"""Asks the operator, the person at the bench, to do something, such as moving the probes.

The drivers of a manual prober and a manual chuck make these requests. On a simulated bench, the simulator
carries them out instead.
"""

import sys
import threading
from collections.abc import Callable
from dataclasses import dataclass

from labrtn.clock import MAX_WAIT, Clock, sleep
from labrtn.drivers.bus import Request
from labrtn.errors import BenchError


class ConsoleOperator:
    """Asks on the terminal. It waits through the run's clock, so Ctrl-C works and heartbeats go on."""

    # Set while a question is on the screen, so that the progress bar leaves it alone.
    waiting = threading.Event()

    def __init__(self, clock: Clock, notify: Callable[[str], None] = lambda _: None) -> None:
        self._clock, self._notify = clock, notify

    def ask(self, request: Request) -> None:
        """Print the request, and wait until the operator types "done". Raises BenchError if nobody can."""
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
            # A word is required, so that an Enter pressed hours ago cannot confirm this request.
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
    """Passes each request's device number and temperature to the simulator's function `operate`."""

    operate: Callable[[int | None, float | None], object]

    def ask(self, request: Request) -> None:
        self.operate(request.device, request.celsius)
