"""What the links of one bench share, and the deadline that keeps a routine check from delaying a switch."""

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
    """A routine check has run out of time. Nothing is wrong yet: make it again later."""


@dataclass(frozen=True)
class Request:
    """Something that a person must do. A simulated operator reads the fields, and a real one the text."""

    text: str
    device: int | None = None  # to put the probes on
    celsius: float | None = None  # to set the chuck to


class Operator(Protocol):
    def ask(self, request: Request) -> None:
        """Return once it has been done. Raises BenchError if nobody can be asked."""


@dataclass
class Bus:
    """What a driver is given: VISA, the run's clock and traffic log, and the operator."""

    manager: pyvisa.ResourceManager
    clock: Clock
    log: Log
    timing: Timing  # as the bench file has it, or as a rehearsal has widened it
    operator: Operator
    library: LibraryCall | None = None  # stands in for a vendor's library
    deadline: float | None = None  # of the routine check in progress

    @contextmanager
    def routine(self, deadline: float) -> Iterator[None]:
        """Within this block, bear slow replies for longer, but raise `PostponedError` by the deadline."""
        self.deadline = deadline - WRITE_TIME
        try:
            yield
        finally:
            self.deadline = None

    @contextmanager
    def without_deadline(self) -> Iterator[None]:
        deadline, self.deadline = self.deadline, None
        try:
            yield
        finally:
            self.deadline = deadline
