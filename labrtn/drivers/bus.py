"""What all the drivers of one bench share: VISA, the clock, the traffic log and the operator.

`Bench` makes one `Bus` and gives it to each driver. The bus also holds the deadline of a *routine check*.
That is the periodic reading of supplies and temperatures, which must never delay a timed change of bias.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Protocol

import pyvisa

from labrtn.clock import Clock
from labrtn.config.instruments import Timing

Log = Callable[[str], None]
LibraryCall = Callable[..., tuple[int, list[Any]]]  # (a call's name, its inputs) -> (its code, its outputs)

WRITE_TIME = 0.1  # seconds that a routine check leaves before its deadline, for a write that has begun


class PostponedError(Exception):
    """A routine check has reached its deadline. This is no fault: the engine repeats the check later."""


@dataclass(frozen=True)
class Request:
    """Something that the operator must do.

    A person reads `text`, and the simulator reads the other fields.
    """

    text: str
    device: int | None = None  # the device to put the probes on
    celsius: float | None = None  # the temperature to set the chuck to


class Operator(Protocol):
    """Whoever does the manual work at the bench, such as moving the probes."""

    def ask(self, request: Request) -> None:
        """Ask for something, and return once it is done. Raise `BenchError` if nobody can be asked."""


@dataclass
class Bus:
    """The services that a driver gets as its second argument.

    Attributes:
        manager: PyVISA's resource manager. A `Link` opens its connection through it.
        clock: The run's clock, in seconds. Use it for all waiting, since it is virtual in a simulation.
        log: A function that writes one line to the run's traffic log.
        timing: The times that the plan allows for each kind of operation.
        operator: Asks a person to do something.
        library: In a simulation, the function that replaces a vendor's library.
        deadline: The time by which the current routine check must end, or None outside one.

    Example:
        >>> from pathlib import Path
        >>> from labrtn.testing import SimulatedBench
        >>> simulated = SimulatedBench(Path("bench"))
        >>> bus = simulated.connect().bus
        >>> with bus.routine(bus.clock.now() + 1.0):
        ...     bus.deadline is None
        False
        >>> simulated.close()
    """

    manager: pyvisa.ResourceManager
    clock: Clock
    log: Log
    timing: Timing
    operator: Operator
    library: LibraryCall | None = None
    deadline: float | None = None

    @contextmanager
    def routine(self, deadline: float) -> Iterator[None]:
        """Mark a block as a routine check, which gives way instead of delaying a change of bias.

        Within it, a `Link` tolerates a slow instrument for longer, but raises `PostponedError` by the
        deadline.

        Args:
            deadline: The time by which the block must end, in seconds on the run's clock.
        """
        self.deadline = deadline - WRITE_TIME
        try:
            yield
        finally:
            self.deadline = None

    @contextmanager
    def without_deadline(self) -> Iterator[None]:
        """Suspend the deadline of a routine check within a block."""
        deadline, self.deadline = self.deadline, None
        try:
            yield
        finally:
            self.deadline = deadline
