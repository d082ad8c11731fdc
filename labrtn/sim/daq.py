"""A stand-in for NI's driver library, beneath the real `nidaqmx` package.

The seam, `nidaqmx.utils._select_interpreter`, is private. It is used here alone, and the version is pinned.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

from nidaqmx.errors import DaqError

OK, INVALID_DEVICE, UNPLUGGED, RESERVED = 0, -200220, -201003, -200587

_TEXTS = {
    INVALID_DEVICE: "Device identifier is invalid.",
    UNPLUGGED: "Device cannot be accessed.",
    RESERVED: "The specified digital lines are reserved.",
}

WritePort = Callable[[str, int | None], int]  # (port, word or None to probe) -> a DAQmx code


class _Interpreter:
    """Has only the calls that a software-timed digital output needs; any other raises AttributeError."""

    def __init__(self, write_port: WritePort) -> None:
        self._write_port = write_port
        self._ports: dict[object, str] = {}
        self._started: set[object] = set()

    def create_task(self, name: str) -> tuple[object, bool]:
        return object(), True

    def get_task_attribute_string(self, task: object, attribute: int) -> str:
        return "simulated"

    def create_do_chan(self, task: object, lines: str, name: str, grouping: int) -> None:
        _raise_for(self._write_port(lines, None))
        self._ports[task] = lines

    def internal_get_last_created_chan(self) -> str:
        return list(self._ports.values())[-1]

    def start_task(self, task: object) -> None:
        if self._ports[task] in (self._ports[other] for other in self._started):
            _raise_for(RESERVED)
        self._started.add(task)

    def write_digital_scalar_u32(self, task: object, auto_start: bool, timeout: float, word: int) -> None:
        _raise_for(self._write_port(self._ports[task], word))

    def clear_task(self, task: object) -> None:
        self._started.discard(task)
        self._ports.pop(task, None)


def _raise_for(code: int) -> None:
    if code != OK:
        raise DaqError(_TEXTS[code], code)


@contextmanager
def simulated_daq(write_port: WritePort) -> Iterator[None]:
    """Within this block, every new `nidaqmx.Task` in the process drives the simulated port."""
    stand_in = _Interpreter(write_port)

    def select(*_: Any, **__: Any) -> _Interpreter:
        return stand_in

    with patch("nidaqmx.utils._select_interpreter", select):
        yield
