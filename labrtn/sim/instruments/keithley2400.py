"""A model of the Keithley 2400 or 2450 in SCPI, which forces a voltage and takes single readings.

It answers the PyMeasure adapter and plug-in drivers. It knows only the commands that they need, and gives
error -113 for others. Unverified: the error codes, and that `MEAS:CURR?` keeps the range and the integration
time.
"""

import re
from collections.abc import Mapping

import numpy as np

from labrtn.clock import Clock
from labrtn.sim.faults import Faults
from labrtn.sim.hardware import Keithley
from labrtn.sim.instruments.channel import Channel
from labrtn.sim.instruments.model import MeterModel, OneReplyModel, RefusedError
from labrtn.sim.physics.devices import Source, VirtualDevices

# Error codes.
_UNKNOWN = -113
_OUT_OF_RANGE = -222
_OUTPUT_OFF = 803
_OVERHEATED = 830

_NO_VALUE = 9.91e37
_IN_COMPLIANCE = 8  # a bit of a reading's status
_MAX_CURRENT = 1.05  # amperes
_OVERRANGE = 1.05  # of a range
_READING_TIME = 3e-3  # seconds, on top of the integration
_VOLTAGE_RANGES = (0.2, 2, 20, 200)
_IGNORED = ("FORM:ELEM", "STAT:PRES", "ROUT:TERM", "SOUR:FUNC")
_WORDS = {"ON": 1.0, "OFF": 0.0}


class Keithley2400Model(OneReplyModel, MeterModel):
    """The instrument. `model` is "2400" or "2450"."""

    def __init__(
        self,
        model: str,
        unit: Keithley,
        channels: Mapping[str, str],
        chip: VirtualDevices,
        clock: Clock,
        faults: Faults,
        rng: np.random.Generator,
    ) -> None:
        super().__init__(clock, faults)
        self._model, self._unit, self._rng = model, unit, rng
        self.command_time = unit.command
        ranges = [10.0**power for power in range(-6 if model == "2400" else -8, 1)]
        self._channel = Channel(next(iter(channels), None), chip, ranges)
        self._compliance_key = "SENS:CURR:PROT" if model == "2400" else "SOUR:VOLT:ILIM"
        self._errors: list[int] = []
        self._values: dict[str, float] = {}
        self.power_cycle()

    def power_cycle(self) -> None:
        self._values = {
            "OUTP": 0,
            "SOUR:VOLT": 0,
            "SOUR:VOLT:RANG": 20,
            "SOUR:VOLT:RANG:AUTO": 1,
            self._compliance_key: 105e-6,
            "SENS:CURR:RANG": 1e-4,
            "SENS:CURR:RANG:AUTO": 1,
            "SENS:CURR:NPLC": 1,
        }
        self._output = None
        self._apply()

    def _take_line(self, line: str) -> None:
        if self._faults.take(self._clock.now(), "instrument_error", self.name):
            self._errors.append(_OVERHEATED)
        for command in filter(None, line.strip().upper().split(";")):
            header, _, argument = command.strip().partition(" ")
            words = re.sub(r":LEV(EL)?\b", "", header.strip(":?")).split(":")
            try:
                self._dispatch(":".join(map(_short, words)), header.endswith("?"), argument.strip())
            except RefusedError as refusal:
                self._errors.append(refusal.code)

    def _dispatch(self, header: str, is_query: bool, argument: str) -> None:
        if is_query:
            text, delay = self._answer(header)
            self._output = self._reply(f"{text}\n".encode(), delay)
        elif header == "*RST":
            self.power_cycle()
        elif header == "*CLS":
            self._errors.clear()
        elif header in self._values:
            self._set(header, argument)
        elif header not in _IGNORED and (header, argument.strip("'\"")) != ("SENS:FUNC", "CURR"):
            raise RefusedError(_UNKNOWN)

    def _answer(self, header: str) -> tuple[str, float]:
        """Return the reply to a query, and the seconds until it is ready."""
        if header == "*IDN":
            return f"KEITHLEY INSTRUMENTS INC.,MODEL {self._model},SIMULATED,C32", 0.0
        if header == "SYST:ERR":
            code = self._errors.pop(0) if self._errors else 0
            return f'{code},"{"Error" if code else "No error"}"', 0.0
        if header in ("READ", "MEAS:CURR"):
            return self._read()
        if header not in self._values:
            raise RefusedError(_UNKNOWN)
        return f"{self._values[header]:g}", 0.0

    def _set(self, header: str, argument: str) -> None:
        """Change one setting, unless the settings would then be out of range. A range ends auto ranging."""
        try:
            value = _WORDS[argument] if argument in _WORDS else float(argument)
        except ValueError:
            raise RefusedError(_OUT_OF_RANGE) from None
        values = self._values | {header: value}
        if header == "SOUR:VOLT:RANG":
            full_scale = next(
                (full_scale for full_scale in _VOLTAGE_RANGES if abs(value) <= _OVERRANGE * full_scale), 0
            )
            values |= {header: full_scale, f"{header}:AUTO": 0}
        elif header == "SENS:CURR:RANG":
            values |= {header: self._channel.range_for(value), f"{header}:AUTO": 0}
        max_volts = _OVERRANGE * (
            _VOLTAGE_RANGES[-1] if values["SOUR:VOLT:RANG:AUTO"] else values["SOUR:VOLT:RANG"]
        )
        if not (
            max_volts
            and abs(values["SOUR:VOLT"]) <= max_volts
            and 0.01 <= values["SENS:CURR:NPLC"] <= 10
            and 0 < values[self._compliance_key] <= _MAX_CURRENT
        ):
            raise RefusedError(_OUT_OF_RANGE)
        self._values = values
        self._apply()

    def _apply(self) -> None:
        """Give the devices the present output. A fixed measuring range also limits the current."""
        values = self._values
        limit = min(
            values[self._compliance_key],
            np.inf if values["SENS:CURR:RANG:AUTO"] else _OVERRANGE * values["SENS:CURR:RANG"],
        )
        self._channel.output(
            self._clock.now(), Source(values["SOUR:VOLT"], limit) if values["OUTP"] else None
        )

    def _read(self) -> tuple[str, float]:
        values, now = self._values, self._clock.now()
        if not values["OUTP"]:
            raise RefusedError(_OUTPUT_OFF)
        aperture = values["SENS:CURR:NPLC"] / self._unit.line_frequency
        fixed = None if values["SENS:CURR:RANG:AUTO"] else values["SENS:CURR:RANG"]
        (current,), (limited,) = self._channel.measure(
            self._rng, np.array([now + _READING_TIME / 2]), aperture, np.zeros(1), fixed
        )
        items = [current]
        if self._model == "2400":  # it sends the voltage, the current, the resistance, a time and a status
            items = [values["SOUR:VOLT"], current, _NO_VALUE, now % 1e5, _IN_COMPLIANCE if limited else 0]
        return ",".join(f"{item:+.6E}" for item in items), aperture + _READING_TIME


def _short(word: str) -> str:
    """Return a keyword's short form: four letters, or three if the fourth is a vowel."""
    if len(word) <= 4:
        return word
    return word[:3] if word[3] in "AEIOU" else word[:4]
