"""A model of a temperature forcer, which blows hot or cold air over the virtual chip.

It understands one model's command set, or *dialect*: t2500, t2420 or thermostream. It ignores any other
command, because no error report is documented. The chip's temperature approaches the air's exponentially.
"""

import math
import re
from collections.abc import Callable
from functools import partial

from labrtn.clock import Clock
from labrtn.sim.faults import Faults
from labrtn.sim.hardware import Hardware
from labrtn.sim.instruments.model import OneReplyModel

ROOM = 23.0  # °C
_DEW_POINT = 12.0  # °C
_INJECTED_FAULT = 8  # the bit of EROR? that an injected error sets


class ThermonicsModel(OneReplyModel):
    """The forcer. `condensed` becomes true if the dry air ever stops while the chip is cold."""

    name = "forcer"
    command_time = 2e-3

    def __init__(self, dialect: str, hardware: Hardware, clock: Clock, faults: Faults) -> None:
        super().__init__(clock, faults)
        self._dialect, self._hardware = dialect, hardware
        self._busy_until = -math.inf
        # From the time `_since` on, the temperature moves from `_from` towards `_target`.
        self._since = clock.now()
        self._from = self._target = ROOM
        self._offset, self._offset_until = 0.0, -1.0  # of an injected fault
        self.head_down, self.condensed = True, False
        self.power_cycle()

    def power_cycle(self) -> None:
        self._values = {"SETN": 1.0, "LOW": -99.0, "HIGH": 225.0, "COMPRESSOR": 0.0, "AIR": 0.0, "SET": ROOM}
        self._output = None
        self._retarget()

    def temperature(self, t: float) -> float:
        """Return the chip's temperature at time `t`, in degrees Celsius."""
        remaining = math.exp(-max(t - self._since, 0) / self._hardware.thermal_time_constant)
        return self._target + (self._from - self._target) * remaining + self._offset_at(t)

    def disturb(self, offset: float, until: float) -> None:
        """Inject a fault: move the chip's temperature by `offset` degrees until this time."""
        self._offset, self._offset_until = offset, until

    def _offset_at(self, t: float) -> float:
        return self._offset if t < self._offset_until else 0.0

    def _take_line(self, line: str) -> None:
        if self._clock.now() < self._busy_until or (self._dialect == "t2420" and not line.endswith("\r\n")):
            return
        self._busy_until = self._clock.now() + self._hardware.forcer_line_time
        answers = []
        for command in line.strip().upper().split(";"):
            for pattern, action in self._commands().items():
                if match := re.fullmatch(pattern.replace("#", r"([+-]?\d+\.?\d*)"), command.strip()):
                    answers.append(action(*map(float, match.groups())))
                    self._retarget()
        if text := ";".join(f"{answer:.1f}" for answer in answers if answer is not None):
            suffix = self._hardware.forcer_suffix if self._dialect == "t2500" else ""
            self._output = self._reply(f"{text}{suffix}\r\n".encode(), self._hardware.forcer_line_time)

    def _commands(self) -> dict[str, Callable[..., float | None]]:
        """Return the dialect's actions by regular expressions, in which # stands for a number."""
        values = self._values

        def store(name: str) -> Callable[[float], None]:
            return lambda value: values.update({name: value})

        def read() -> float:
            return self.temperature(self._clock.now())

        def blow(preset: str) -> None:
            values.update(SET=values.get(preset, ROOM), AIR=1)

        def faults() -> float:
            return (
                _INJECTED_FAULT if self._faults.take(self._clock.now(), "instrument_error", self.name) else 0
            )

        if self._dialect == "t2500":
            return {
                "TEMP([1-5]) #": lambda n, x: store(f"TEMP{n:g}")(x) if -99.9 <= x <= 230 else None,
                "GOTEMP([1-5])": lambda n: blow(f"TEMP{n:g}"),
                r"SETPOINT\?": lambda: values["SET"],
                r"(?:AIR|DUT)TEMP\?": read,
                "MINTEMP #": store("LOW"),
                "MAXTEMP #": store("HIGH"),
                "COMP ([01])": store("COMPRESSOR"),
                "AIROFF": partial(store("AIR"), 0),
                "HEAD ([01])": lambda up: setattr(self, "head_down", not up),
                r"HEAD\?": lambda: not self.head_down,
            }
        if self._dialect == "t2420":
            return {
                "TH#": store("HOT"),
                "TC#": store("COLD"),
                "AH": partial(blow, "HOT"),
                "AC": partial(blow, "COLD"),
                "AF": partial(blow, "AMBIENT"),
                "AA": partial(store("AIR"), 0),
                "CS": partial(store("COMPRESSOR"), 1),
                "CP": partial(store("COMPRESSOR"), 0),
                "RA": read,
            }
        return {
            "SETN ([012])": lambda n: values.update(SETN=n, SET=values.get(f"SLOT{n:g}", ROOM)),
            "SETP #": lambda x: values.update(
                {"SET": x, f"SLOT{values['SETN']:g}": x} if -99.9 <= x <= 225 else {}
            ),
            r"SETP\?": lambda: values["SET"],
            r"(?:TEMP|TMPA|TMPD)\?": read,
            "LLIM #": store("LOW"),
            "ULIM #": store("HIGH"),
            "COOL ([01])": store("COMPRESSOR"),
            "FLOW ([01])": store("AIR"),
            "HEAD ([01])": lambda down: setattr(self, "head_down", bool(down)),
            r"HEAD\?": lambda: self.head_down,
            r"EROR\?": faults,
        }

    def _retarget(self) -> None:
        """Work out the temperature that the chip now approaches, after a change of the settings."""
        now, values = self._clock.now(), self._values
        blowing = values["AIR"] and self.head_down
        lowest = values["LOW"] if values["COMPRESSOR"] else ROOM
        target = min(max(values["SET"], lowest), values["HIGH"]) if blowing else ROOM
        celsius = self.temperature(now) - self._offset_at(now)
        self.condensed |= not blowing and celsius < _DEW_POINT
        if target != self._target:
            self._since, self._from, self._target = now, celsius, target
