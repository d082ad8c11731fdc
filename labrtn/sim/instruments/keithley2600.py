"""A model of the Keithley 2600B, which runs the driver's TSP scripts in a real Lua interpreter.

This file has the commands of the whole instrument, such as `print`, `delay` and the error queue. Each
channel's commands are in `keithley2600_smu`. There is no trigger model, so a script that uses one fails.
"""

from collections import deque
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from labrtn.clock import Clock
from labrtn.sim.faults import Faults
from labrtn.sim.hardware import Keithley
from labrtn.sim.instruments.keithley2600_smu import (
    BUFFER_NOT_EMPTY,
    NO_VALUE,
    OUT_OF_RANGE,
    OVERLAPPED,
    TOO_BIG_FOR_RANGE,
    Buffer,
    TspSmu,
)
from labrtn.sim.instruments.model import MeterModel, RefusedError, Reply
from labrtn.sim.instruments.tsp import RUNTIME_ERROR, SYNTAX_ERROR, Attribute, Deferred, Interpreter, Tree
from labrtn.sim.physics.devices import VirtualDevices

_MAX_LINE_LENGTH = 1024  # unverified
_ERROR_QUEUE = 30  # unverified
_INPUT_OVERRUN, _OVERHEATED = -363, 5017
_ERROR_TEXTS = {
    SYNTAX_ERROR: "TSP Syntax error",
    RUNTIME_ERROR: "TSP Runtime error",
    _INPUT_OVERRUN: "Input buffer overrun",
    OUT_OF_RANGE: "Parameter data out of range",
    TOO_BIG_FOR_RANGE: "Value too big for range",
    _OVERHEATED: "Overheated",
    BUFFER_NOT_EMPTY: "Reading buffer is not empty",
    OVERLAPPED: "Overlapped operation in progress",
}
_RECOVERABLE = 20  # the severity of every error here
_NODE = 1  # the instrument's number in a network of them
_AT_CURRENT_LIMIT = 2  # a bit of a channel's measurement condition
_MAX_PRINTED = 10**6  # readings
_SETTINGS = {  # the default, the lowest and the highest
    "format.data": (1, 1, 3),
    "format.byteorder": (1, 0, 1),
    "format.asciiprecision": (6, 1, 16),
    "localnode.prompts": (0, 0, 0),
    "localnode.showerrors": (0, 0, 0),
    "display.screen": (2, 0, 3),
}
_CONSTANTS = {"format.ASCII": 1, "format.REAL32": 2, "format.REAL64": 3, "format.BIGENDIAN": 0}
_CONSTANTS |= {"format.LITTLEENDIAN": 1, "display.SMUA_SMUB": 2}


class Keithley2600Model(MeterModel):
    """The instrument. `channels` gives the channel, smua or smub, that is wired to each role."""

    def __init__(
        self,
        unit: Keithley,
        channels: Mapping[str, str],
        chip: VirtualDevices,
        clock: Clock,
        faults: Faults,
        rng: np.random.Generator,
    ) -> None:
        super().__init__(clock, faults)
        self._unit = unit
        self.command_time, self.bytes_per_second = unit.command, unit.transfer
        self._time = self._timer_zero = clock.now()  # how far the instrument's own work has come
        wiring = {channel: role for role, channel in channels.items()}
        names = ("smua",) if unit.model in ("2601B", "2611B", "2635B") else ("smua", "smub")
        self._smus = {
            name: TspSmu(wiring.get(name), chip, unit, rng, faults, lambda: self._time) for name in names
        }
        self._lines: deque[tuple[float, str]] = deque()  # that wait for a script to end, with their times
        self._replies: deque[Reply] = deque()
        self._errors: list[int] = []
        self._script: list[str] | None = None  # between loadandrunscript and endscript
        self._settings = {key: float(default) for key, (default, _, _) in _SETTINGS.items()}
        self._lua = Interpreter(self._tree(), self._item)

    def power_cycle(self) -> None:
        self.device_clear()
        self._reset()
        self._errors.clear()
        for smu in self._smus.values():
            for buffer in smu.buffers.values():
                buffer.rows.clear()
        self._lua = Interpreter(self._tree(), self._item)

    def device_clear(self) -> None:
        """End any script and empty the buffers of the bus. The outputs stay as they are."""
        self._abort()
        self._lines.clear()
        self._replies.clear()
        self._script = None

    def catch_up(self, now: float) -> None:
        """Continue any script and the lines that waited for it, and take the readings that are complete."""
        self._run_scripts(now)
        for smu in self._smus.values():
            smu.catch_up(now)

    def ready_at(self) -> float | None:
        """Run the scripts up to now. Return when a reply is ready, or else when a paused script continues."""
        self._run_scripts(self._clock.now())
        return super().ready_at() if self._replies else self._lua.busy_until

    def _take_line(self, line: str) -> None:
        now, text = self._clock.now(), line.strip()
        self._run_scripts(now)
        if self._faults.take(now, "instrument_error", self.name):
            self._note_error(_OVERHEATED)
        if len(line) > _MAX_LINE_LENGTH:
            self._note_error(_INPUT_OVERRUN)
        elif text == "abort":
            self._abort()
        elif text == "loadandrunscript":
            self._script = []
        elif self._script is not None and text != "endscript":
            self._script.append(text)
        else:
            self._lines.append((now, text if self._script is None else "\n".join(self._script)))
            self._script = None
        self._run_scripts(now)

    def _abort(self) -> None:
        """End a script, and the reading that it waits for. An overlapped measurement goes on."""
        now = self._clock.now()
        self._run_scripts(now)
        if self._lua.busy_until is not None:
            self._time = max(self._time, now)
            self._lua.abort()
            for smu in self._smus.values():
                smu.abort()

    def _run_scripts(self, now: float) -> None:
        """Run scripts until one must wait for a time after `now`, or until none is left."""
        while True:
            until = self._lua.busy_until
            try:
                if until is not None and until <= now:
                    self._time = max(self._time, until)
                    self._lua.resume()
                elif until is None and self._lines:
                    arrived, text = self._lines.popleft()
                    self._time = max(self._time, arrived)
                    self._execute(text)
                else:
                    return
            except RefusedError as refusal:
                self._note_error(refusal.code)

    def _execute(self, text: str) -> None:
        common = {
            "*IDN?": f'print("Keithley Instruments Inc., Model {self._unit.model}, SIMULATED, 3.3.5")',
            "*OPC?": 'waitcomplete() print("1")',
            "*WAI": "waitcomplete()",
            "*RST": "reset()",
            "*CLS": "errorqueue.clear()",
        }
        self._lua.run(common.get(text.upper(), text))

    def _tree(self) -> Tree:
        """Return everything that a script can use, by its dotted path."""
        tree: Tree = {
            key: Attribute(partial(self._settings.get, key), partial(self._set, key)) for key in _SETTINGS
        }
        tree |= _CONSTANTS | {
            "localnode.model": self._unit.model,
            "localnode.linefreq": self._unit.line_frequency,
            "reset": self._reset,
            "delay": lambda seconds: Deferred(self._time + max(float(seconds), 0.0)),
            "waitcomplete": lambda *_: Deferred(
                max([self._time, *(s.run.end for s in self._smus.values() if s.run)])
            ),
            "print": lambda *values: self._send(("\t".join(map(self._text, values)) + "\n").encode()),
            "printbuffer": self._print_buffer,
            "timer.reset": lambda: setattr(self, "_timer_zero", self._time),
            "timer.measure.t": lambda: round(self._time - self._timer_zero, 6),
            "errorqueue.next": self._next_error,
            "errorqueue.count": Attribute(lambda: len(self._errors)),
            "errorqueue.clear": self._errors.clear,
            **{f"display.{name}": lambda *_: None for name in ("clear", "settext", "sendkey")},
        }
        for name, smu in self._smus.items():
            tree |= smu.tree(name, self._buffer)
            tree[f"status.measurement.instrument.{name}.condition"] = Attribute(partial(_condition, smu))
            level = tree[f"{name}.source.levelv"]
            tree[f"{name}.source.levelv"] = Attribute(level.get, partial(self._after_source_time, level.set))
        return tree

    def _after_source_time(self, assign: Callable[[float], None], value: float) -> None:
        self._time += self._unit.source_time
        assign(value)

    def _reset(self) -> None:
        if self._lua.busy_until is None:
            self._time = max(self._time, self._clock.now())
        self._settings |= {key: default for key, (default, _, _) in _SETTINGS.items()}
        for smu in self._smus.values():
            smu.reset()

    def _set(self, key: str, value: float) -> None:
        _, lowest, highest = _SETTINGS[key]
        if not lowest <= value <= highest:
            raise RefusedError(OUT_OF_RANGE)
        self._settings[key] = value

    def _buffer(self, path: str) -> Buffer:
        smu, name, *_ = str(path).split(".")
        self._smus[smu].catch_up(self._time)
        return self._smus[smu].buffers[name]

    def _table(self, path: str) -> Any:
        """Return the table at a path such as smua.nvbuffer1.timestamps. A bare buffer gives its readings."""
        buffer = self._buffer(path)
        _, _, *names = path.split(".")
        return buffer.table(names[0] if names else "readings")

    def _item(self, path: str, index: int) -> float | None:
        table = self._table(path)
        return float(table[index - 1]) if 1 <= index <= len(table) else None

    def _print_buffer(self, first: float, last: float, *paths: str) -> Deferred | None:
        """Carry out `printbuffer`, once all its readings are taken.

        A bad index gives 9.91e37 and an error.
        """
        buffer = self._buffer(paths[0])
        ends = [smu.run.end for smu in self._smus.values() if smu.run and smu.run.buffer is buffer]
        if ends:
            return Deferred(max(ends), partial(self._print_buffer, first, last, *paths))
        tables = [self._table(path) for path in paths]
        wanted = np.arange(int(first) - 1, min(int(last), _MAX_PRINTED))
        inside = (wanted >= 0) & (wanted < len(tables[0]))
        if not inside.all():
            self._note_error(OUT_OF_RANGE)
        values = np.full((len(wanted), len(tables)), NO_VALUE)
        values[inside] = np.column_stack(tables)[wanted[inside]]
        data_format = self._settings["format.data"]
        if data_format == _CONSTANTS["format.ASCII"]:
            self._send((", ".join(map(self._text, values.ravel().tolist())) + "\n").encode())
        else:
            order = "<" if self._settings["format.byteorder"] == _CONSTANTS["format.LITTLEENDIAN"] else ">"
            width = "f4" if data_format == _CONSTANTS["format.REAL32"] else "f8"
            self._send(b"#0" + values.astype(order + width).tobytes() + b"\n")
        return None

    def _text(self, value: Any) -> str:
        if isinstance(value, bool) or value is None:
            return {True: "true", False: "false", None: "nil"}[value]
        if isinstance(value, str):
            return value
        decimals = int(self._settings["format.asciiprecision"]) - 1
        return f"{value:.{decimals}e}"

    def _next_error(self) -> tuple[int, str, int, int]:
        code = self._errors.pop(0) if self._errors else 0
        return code, _ERROR_TEXTS.get(code, "Queue Is Empty"), _RECOVERABLE if code else 0, _NODE

    def _note_error(self, code: int) -> None:
        if len(self._errors) < _ERROR_QUEUE:
            self._errors.append(code)

    def _send(self, data: bytes) -> None:
        if reply := self._reply(data, max(self._time - self._clock.now(), 0.0)):
            self._replies.append(reply)

    def _next_reply(self) -> Reply | None:
        return next(iter(self._replies), None)

    def _forget(self, reply: Reply) -> None:
        self._replies.popleft()


def _condition(smu: TspSmu) -> int:
    return _AT_CURRENT_LIMIT if smu.in_compliance else 0
