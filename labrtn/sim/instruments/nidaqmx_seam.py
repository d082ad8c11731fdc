"""Replaces NI's driver library beneath the real `nidaqmx` package, so that it reaches the DAQ's model.

The drivers thus run through `nidaqmx` as they would in a lab. The replaced function,
`nidaqmx.utils._select_interpreter`, is private. It is used only here, and the package's version is pinned.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any
from unittest.mock import patch

import numpy as np
from nidaqmx.constants import Edge
from nidaqmx.errors import DaqError
from numpy.typing import NDArray

from labrtn.sim.instruments import daq

Call = Callable[..., tuple[int, Any]]  # (a method of DaqModel, its arguments) -> (a DAQmx code, the result)


@dataclass(eq=False)
class _Task:
    """The settings that a driver has made on one DAQmx task."""

    channel: str = ""
    terminal: str = ""
    clock_source: str = ""
    frequency: float = 0.0  # of a pulse output
    samples: int = 0
    edges: tuple[float, float] = (0.0, 0.0)  # of a pulse output: when it first rises, and first falls
    on_falling_edge: bool = False
    drives_lines: bool = False


class _Interpreter:
    """The part of nidaqmx's interpreter that labrtn's drivers use. Any other call raises AttributeError."""

    def __init__(self, call: Call) -> None:
        self._call = call
        self._started: list[_Task] = []
        self._last_channel = ""

    def create_task(self, name: str) -> tuple[_Task, bool]:
        return _Task(), True

    def clear_task(self, task: _Task) -> None:
        self._started = [other for other in self._started if other is not task]
        if task.drives_lines:
            self._call("close_port", task.channel)

    def start_task(self, task: _Task) -> None:
        """Start a task. Starting the gate pulses also starts the count of the task that they clock."""
        if any(other.channel == task.channel for other in self._started):
            raise DaqError(daq.ERROR_TEXTS[daq.RESERVED], daq.RESERVED)
        self._started.append(task)
        if not task.frequency:
            return
        first_rise, first_fall = task.edges
        for reader in self._started:
            if reader.clock_source.lower() == f"/{task.channel}internaloutput".lower():
                pulses = min(task.samples, reader.samples)
                terminal = reader.terminal or task.terminal
                first_edge = first_fall if reader.on_falling_edge else first_rise
                self._ask("start_counting", reader.channel, terminal, task.frequency, pulses, first_edge)

    def create_do_chan(self, task: _Task, channel: str, *_: object) -> None:
        self._ask("open_channel", channel)
        task.channel = self._last_channel = channel

    create_di_chan = create_ci_count_edges_chan = create_do_chan

    def create_co_pulse_chan_freq(
        self,
        task: _Task,
        counter: str,
        name: str,
        units: int,
        idle: int,
        delay: float,
        frequency: float,
        duty: float,
    ) -> None:
        self.create_do_chan(task, counter)
        task.frequency, task.edges = frequency, (delay, delay + duty / frequency)

    def internal_get_last_created_chan(self) -> str:
        return self._last_channel

    def get_task_attribute_string(self, task: _Task, attribute: int) -> str:
        return "simulated"

    def get_read_attribute_uint32(self, task: _Task, attribute: int) -> int:
        return 1  # the number of channels

    def set_chan_attribute_string(self, task: _Task, channel: str, attribute: int, terminal: str) -> None:
        task.terminal = terminal

    def cfg_samp_clk_timing(
        self, task: _Task, rate: float, source: str, edge: int, mode: int, samples: int
    ) -> None:
        self._ask("check_clock", rate)
        task.clock_source, task.samples = source, samples
        task.on_falling_edge = edge == Edge.FALLING.value

    def cfg_implicit_timing(self, task: _Task, mode: int, samples: int) -> None:
        task.samples = samples

    def write_digital_scalar_u32(self, task: _Task, auto_start: bool, timeout: float, word: int) -> None:
        task.drives_lines = True
        self._ask("write_port", task.channel, word)

    def read_digital_u32(
        self, task: _Task, count: int, timeout: float, fill: int, data: NDArray[np.uint32]
    ) -> tuple[NDArray[np.uint32], int]:
        data[:] = self._ask("read_totals", count, timeout)
        return data, count

    read_counter_u32_ex = read_digital_u32

    def _ask(self, method: str, *arguments: object) -> Any:
        code, result = self._call(method, *arguments)
        if code != daq.OK:
            raise DaqError(daq.ERROR_TEXTS[code], code)
        return result


@contextmanager
def simulated_daq(call: Call) -> Iterator[None]:
    """Within this block, every new `nidaqmx.Task` in the process drives the simulated DAQ."""
    stand_in = _Interpreter(call)
    with patch("nidaqmx.utils._select_interpreter", lambda *_: stand_in):
        yield
