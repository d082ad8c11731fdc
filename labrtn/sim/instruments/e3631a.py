"""A model of the E3631A power supply in SCPI, on GPIB or RS-232. It has no trigger system.

Its three outputs feed the supply rails of the virtual array chip, as the bench file has wired them.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

from labrtn.clock import Clock
from labrtn.config.array import Array
from labrtn.sim.faults import Faults
from labrtn.sim.hardware import Hardware
from labrtn.sim.instruments.model import OneReplyModel, RefusedError, SerialPort
from labrtn.sim.physics.chip import VirtualChip


class _ScpiError(IntEnum):
    """The supply's error codes that the model can give."""

    NONE = 0
    DATA_TYPE = -104
    EXTRA_PARAMETER = -108
    MISSING_PARAMETER = -109
    UNDEFINED_HEADER = -113
    OUT_OF_RANGE = -222
    ILLEGAL_VALUE = -224
    SELF_TEST = -330
    QUEUE_FULL = -350
    QUERY_INTERRUPTED = -410
    QUERY_UNTERMINATED = -420
    FRAMING = 511
    SERIAL_ONLY = 514
    IN_LOCAL = 550


_ERROR_TEXTS: dict[int, str] = {
    _ScpiError.NONE: "No error",
    _ScpiError.DATA_TYPE: "Data type error",
    _ScpiError.EXTRA_PARAMETER: "Parameter not allowed",
    _ScpiError.MISSING_PARAMETER: "Missing parameter",
    _ScpiError.UNDEFINED_HEADER: "Undefined header",
    _ScpiError.OUT_OF_RANGE: "Data out of range",
    _ScpiError.ILLEGAL_VALUE: "Illegal parameter value",
    _ScpiError.SELF_TEST: "Self-test failed",
    _ScpiError.QUEUE_FULL: "Too many errors",
    _ScpiError.QUERY_INTERRUPTED: "Query INTERRUPTED",
    _ScpiError.QUERY_UNTERMINATED: "Query UNTERMINATED",
    _ScpiError.FRAMING: "RS-232 framing error",
    _ScpiError.SERIAL_ONLY: "Command allowed only with RS-232",
    _ScpiError.IN_LOCAL: "Command not allowed in local",
}
_ERROR_QUEUE = 20  # entries
_OFF, _CONSTANT_CURRENT, _CONSTANT_VOLTAGE = 0, 1, 2  # an output's condition, and its bits of status
_MESSAGE_AVAILABLE = 16  # a bit of the status byte
# Bits of the standard event register. An error sets one by its hundreds: -1xx, -2xx, -4xx, or any other.
_QUERY_ERROR, _DEVICE_ERROR, _EXECUTION_ERROR, _COMMAND_ERROR, _POWER_ON = 4, 8, 16, 32, 128
_ERROR_BITS = {1: _COMMAND_ERROR, 2: _EXECUTION_ERROR, 4: _QUERY_ERROR}
_SERIAL_COMMANDS = ("SYST:REM", "SYST:LOC", "SYST:RWL")
_LONG_FORMS = (
    "APPLy INSTrument SELect NSELect VOLTage CURRent MEASure OUTPut STATe TRACk SYSTem ERRor VERSion STATus "
    "QUEStionable ISUMmary CONDition EVENt SOURce LEVel IMMediate AMPLitude REMote LOCal"
)
_SHORT_FORMS = {word.upper(): re.sub("[a-z]", "", word) for word in _LONG_FORMS.split()}
_OPTIONAL = re.compile(r"^SOUR:|:(SEL|LEV|IMM|AMPL|DC|EVEN|STAT)(?=$|[:?])")
_MEASURE_TIME = 0.08  # seconds
_LOAD = 5e-3  # amperes that a rail draws
_SAG = 0.9  # of the set voltage, during an injected overload


@dataclass
class _Output:
    """One output's limits and settings. `events` is its latched status register."""

    max_volts: float
    max_amperes: float
    amperes: float
    volts: float = 0.0
    events: int = 0


class _Delivered(NamedTuple):
    """What one output really gives to its load."""

    volts: float
    amperes: float
    condition: int


@lru_cache(maxsize=256)
def _shortest_form(header: str) -> str:
    """Return a SCPI header with short keywords, and without the optional ones."""
    return _OPTIONAL.sub("", re.sub("[A-Z]+", lambda word: _SHORT_FORMS.get(word[0], word[0]), header))


class E3631AModel(OneReplyModel):
    """The power supply."""

    name = "supply"

    def __init__(
        self, bench: Array, hardware: Hardware, chip: VirtualChip, clock: Clock, faults: Faults
    ) -> None:
        super().__init__(clock, faults)
        self._chip = chip
        self._rails = {bench.supply.outputs[rail.name]: rail.name for rail in bench.chip.rails}
        self._hardware, self.command_time = hardware, hardware.supply_command
        self._serial = self._remote = False
        self._overloaded_until = -1.0
        self._outputs: dict[str, _Output] = {}
        self._driven: dict[str, _Delivered] = {}  # what the chip has been given
        # header: (the minimum and the maximum number of arguments, the action)
        self._commands: dict[str, tuple[int, int, Callable[..., object]]] = {
            "*IDN?": (0, 0, lambda: "HEWLETT-PACKARD,E3631A,0,2.1-5.0-1.0"),
            "*OPC?": (0, 0, lambda: 1),
            "*TST?": (0, 0, lambda: 0),
            "*RST": (0, 0, self._reset),
            "*CLS": (0, 0, self._clear_status),
            "*ESR?": (0, 0, self._read_standard_events),
            "SYST:ERR?": (0, 0, self._next_error),
            "SYST:VERS?": (0, 0, lambda: "1995.0"),
            "APPL": (1, 3, self._apply),
            "APPL?": (
                0,
                1,
                lambda name=None: '"{0.volts:.6f},{0.amperes:.6f}"'.format(self._output_named(name)),
            ),
            "INST": (1, 1, self._apply),
            "INST?": (0, 0, lambda: self._selected),
            "INST:NSEL": (1, 1, self._select_number),
            "INST:NSEL?": (0, 0, lambda: list(self._outputs).index(self._selected) + 1),
            "VOLT": (1, 1, lambda volts: self._apply(self._selected, volts)),
            "CURR": (1, 1, lambda amperes: self._apply(self._selected, None, amperes)),
            "VOLT?": (0, 0, lambda: float(self._output_named().volts)),
            "CURR?": (0, 0, lambda: float(self._output_named().amperes)),
            "MEAS?": (0, 1, lambda name=None: float(self._delivered(name).volts)),
            "MEAS:VOLT?": (0, 1, lambda name=None: float(self._delivered(name).volts)),
            "MEAS:CURR?": (0, 1, lambda name=None: float(self._delivered(name).amperes)),
            "OUTP": (1, 1, lambda state: setattr(self, "_on", _boolean(state))),
            "OUTP?": (0, 0, lambda: int(self._on)),
            "OUTP:TRAC": (1, 1, self._track),
            "OUTP:TRAC?": (0, 0, lambda: int(self._tracking)),
        }
        for number, name in enumerate(("P6V", "P25V", "N25V"), 1):
            self._commands[f"STAT:QUES:INST:ISUM{number}?"] = (
                0,
                0,
                lambda name=name: self._read_events(name),
            )
            self._commands[f"STAT:QUES:INST:ISUM{number}:COND?"] = (
                0,
                0,
                lambda name=name: self._delivered(name).condition,
            )
        self.power_cycle()

    def power_cycle(self) -> None:
        self._reset()
        self._clear_status()
        self._standard_events = _POWER_ON
        self._output = None
        self._remote = False
        self.drive_rails()

    def overload(self, until: float) -> None:
        """Inject a fault: hold the rails in current limit until this time."""
        self._overloaded_until = until
        self.drive_rails()

    def drive_rails(self) -> None:
        """Latch each output's status, and give the chip any rail voltages that have changed."""
        delivered = {name: self._delivered(name) for name in self._outputs}
        for name, output in self._outputs.items():
            output.events |= delivered[name].condition
        if delivered != self._driven:
            self._driven = delivered
            for name, rail in reversed(self._rails.items()):
                self._chip.set_rail(self._clock.now(), rail, delivered[name].volts)

    def feed_serial(self, data: bytes, port: SerialPort) -> None:
        self._serial = True
        if port.baud_rate != self._hardware.supply_baud_rate or not port.two_stop_bits:
            self._queue_error(_ScpiError.FRAMING)
            return
        _, clear, data = data.rpartition(b"\x03")  # Ctrl-C is the device clear on RS-232
        if clear:
            self.device_clear()
        if self._output is None:  # it takes no input between a query and the reading of its reply
            self.feed(data)
        if not port.dtr_dsr:  # unverified: the worst case, in which its DSR input stays false
            self._output = None

    def read_timed_out(self) -> None:
        if self._output is None and not self._serial:
            self._queue_error(_ScpiError.QUERY_UNTERMINATED)

    def status_byte(self) -> int:
        return 0 if self._output is None else _MESSAGE_AVAILABLE

    def _take_line(self, line: str) -> None:
        if self._faults.take(self._clock.now(), "instrument_error", self.name):
            self._queue_error(_ScpiError.SELF_TEST)
        answers = []
        path = ""  # a header with no leading colon continues from the previous one on the line
        for command in filter(None, map(str.strip, line.upper().split(";"))):
            header, _, rest = command.partition(" ")
            if not header.startswith("*"):
                header = header[1:] if header.startswith(":") else path + header
                path = header[: header.rfind(":") + 1]
            try:
                if header.endswith("?") and self._output:
                    raise RefusedError(_ScpiError.QUERY_INTERRUPTED)  # and the old reply stays
                answers.append(self._run(header, [word.strip() for word in rest.split(",") if word.strip()]))
            except RefusedError as refusal:
                self._queue_error(refusal.code)
            self.drive_rails()
        if text := ";".join(self._written(answer) for answer in answers if answer is not None):
            ending = "\r\n" if self._serial else "\n"
            self._output = self._reply((text + ending).encode(), _MEASURE_TIME * line.upper().count("MEAS"))

    def _written(self, answer: object) -> str:
        """Format one answer as the instrument would."""
        signs = self._hardware.supply_signs
        if isinstance(answer, float):
            return f"{answer:.4f}" if signs else f"{answer:+.8E}"
        return f"{answer:+d}" if signs and isinstance(answer, int) else str(answer)

    def _run(self, header: str, arguments: list[str]) -> object:
        header = _shortest_form(header)
        if self._serial and header in _SERIAL_COMMANDS:
            self._remote = header != "SYST:LOC"
            return None
        if self._serial and not self._remote:
            raise RefusedError(_ScpiError.IN_LOCAL)
        if header not in self._commands:
            raise RefusedError(
                _ScpiError.SERIAL_ONLY if header in _SERIAL_COMMANDS else _ScpiError.UNDEFINED_HEADER
            )
        min_count, max_count, action = self._commands[header]
        if len(arguments) < min_count:
            raise RefusedError(_ScpiError.MISSING_PARAMETER)
        if len(arguments) > max_count:
            raise RefusedError(_ScpiError.EXTRA_PARAMETER)
        return action(*arguments)

    def _reset(self) -> None:
        self._outputs = {
            "P6V": _Output(6.18, 5.15, 5),
            "P25V": _Output(25.75, 1.03, 1),
            "N25V": _Output(-25.75, 1.03, 1),
        }
        self._selected, self._on, self._tracking = "P6V", False, False

    def _clear_status(self) -> None:
        self._errors: list[int] = []
        self._standard_events = 0
        for output in self._outputs.values():
            output.events = 0

    def _apply(self, name: str, volts: str | None = None, amperes: str | None = None) -> None:
        """Carry out APPLy: select an output, and set its voltage and current limit if they are given."""
        output = self._output_named(name)
        before = output.volts
        new_volts = output.volts if volts is None else _number(volts, output.max_volts)
        new_amperes = output.amperes if amperes is None else _number(amperes, output.max_amperes)
        output.volts, output.amperes = new_volts, new_amperes  # only once both are accepted
        if self._hardware.supply_inrush and self._on and abs(output.volts) > abs(before):
            output.events |= _CONSTANT_CURRENT
        self._selected = name
        if self._tracking and name != "P6V":
            self._outputs["N25V" if name == "P25V" else "P25V"].volts = -output.volts

    def _select_number(self, number: str) -> None:
        if _number(number, 3) not in (1, 2, 3):
            raise RefusedError(_ScpiError.OUT_OF_RANGE)
        self._selected = list(self._outputs)[int(_number(number, 3)) - 1]

    def _track(self, state: str) -> None:
        self._tracking = _boolean(state)
        if self._tracking:
            self._outputs["N25V"].volts = -self._outputs["P25V"].volts

    def _output_named(self, name: str | None = None) -> _Output:
        if (name or self._selected) not in self._outputs:
            raise RefusedError(_ScpiError.ILLEGAL_VALUE)
        return self._outputs[name or self._selected]

    def _delivered(self, name: str | None) -> _Delivered:
        """Return what an output gives now. In current limit, its voltage falls."""
        output = self._output_named(name)
        if not self._on:
            return _Delivered(0.0, 0.0, _OFF)
        feeds_rail = (name or self._selected) in self._rails
        load = _LOAD if feeds_rail and output.volts != 0 else 0.0
        if load and self._clock.now() < self._overloaded_until:
            return _Delivered(_SAG * output.volts, output.amperes, _CONSTANT_CURRENT)
        if load > output.amperes:
            return _Delivered(output.volts * output.amperes / load, output.amperes, _CONSTANT_CURRENT)
        return _Delivered(output.volts, load, _CONSTANT_VOLTAGE)

    def _read_events(self, name: str) -> int:
        events, self._outputs[name].events = self._outputs[name].events, 0
        return events

    def _read_standard_events(self) -> int:
        events, self._standard_events = self._standard_events, 0
        return events

    def _queue_error(self, code: int) -> None:
        if len(self._errors) < _ERROR_QUEUE:
            self._errors.append(code)
        else:
            self._errors[-1] = _ScpiError.QUEUE_FULL
        self._standard_events |= _ERROR_BITS.get(-code // 100, _DEVICE_ERROR)

    def _next_error(self) -> str:
        code = self._errors.pop(0) if self._errors else 0
        return f'{code:+d},"{_ERROR_TEXTS[code]}"'


def _number(word: str, limit: float) -> float:
    """Parse a setting between 0 and `limit`, which may also be given as MIN or MAX."""
    try:
        value = {"MIN": 0.0, "MAX": limit}[word] if word in ("MIN", "MAX") else float(word)
    except ValueError:
        raise RefusedError(_ScpiError.DATA_TYPE) from None
    if not 0 <= value / limit <= 1:
        raise RefusedError(_ScpiError.OUT_OF_RANGE)
    return value


def _boolean(word: str) -> bool:
    if word not in ("0", "1", "OFF", "ON"):
        raise RefusedError(_ScpiError.ILLEGAL_VALUE)
    return word in ("1", "ON")
