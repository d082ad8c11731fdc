"""The driver for the E3631A power supply, which feeds an array chip's supply *rails*.

The array fixture uses it to raise the rails in the order of the chip file, to watch them, and to lower them
in reverse order. This driver has not met real hardware.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from pyvisa.constants import ControlFlow, StopBits

from labrtn.clock import sleep
from labrtn.config.array import FALL_TIME, MIN_RAIL_FRACTION, RISE_TIME, SUPPLY_RATINGS, Array
from labrtn.config.chip import Rail
from labrtn.drivers.bus import Bus
from labrtn.drivers.link import Link
from labrtn.drivers.replies import ErrorQueue, describe_errors, identity_of
from labrtn.errors import BenchError

_ERROR_QUEUE = 20  # entries
_QUERY_ERRORS = (-350, -410, -420)  # left behind by waiting for a reply, and by re-synchronising
_POWER_WAS_CYCLED = 128  # a bit of the standard event register
_CONSTANT_CURRENT, _CONSTANT_VOLTAGE = 1, 2  # bits of an output's status register
_DOWN_BELOW = 0.05  # of a rail's voltage
_READING_MARGIN = 0.95  # a rail that was set to its lowest allowed voltage may read a little less


def _register(reply: str) -> int:
    return int(float(reply))  # unverified: whether registers carry a sign or a point


def _summary_of(output: str) -> str:
    """Return the name of the status register of one output."""
    return f"STAT:QUES:INST:ISUM{list(SUPPLY_RATINGS).index(output) + 1}"


class E3631A:
    """The supply. One switch serves all three outputs, so each rail is raised by setting its voltage."""

    def __init__(self, bench: Array, bus: Bus) -> None:
        self._clock = bus.clock
        self._rails: dict[str, Rail] = {bench.supply.outputs[rail.name]: rail for rail in bench.chip.rails}
        self._link = Link(bus, "E3631A", bench.supply, line_end="\n", marker=("*IDN?", "E3631A"))
        self._error_queue = ErrorQueue(self._link, "SYST:ERR?", _ERROR_QUEUE)
        if self._link.use_serial(bench.supply.baud_rate, StopBits.two, ControlFlow.dtr_dsr):
            self._link.clear()  # it takes no input while a reply that another program asked for is unread
            self._link.write("SYST:REM")  # an error on GPIB

    def identify(self) -> str:
        return self._link.query("*IDN?", identity_of("E3631A"))

    def power_up(self) -> None:
        """Turn the outputs on at 0 V, and then raise one rail after another."""
        self._link.write("*RST")
        self._link.write("*CLS")
        for output, rail in self._rails.items():
            self._command(f"APPL {output},0,{rail.current_limit:g}")
        self._command("OUTP ON")
        for output, rail in self._rails.items():
            self._move(output, rail, RISE_TIME)

    def check(self) -> dict[str, float]:
        """Return the rails' voltages. Raise if one is wrong, or was in current limit since the last call."""
        self._require_clear("*ESR?", _POWER_WAS_CYCLED, " was switched off and on")
        for output, rail in self._rails.items():
            problem = f": rail {rail.name} went into current limit"
            self._require_clear(f"{_summary_of(output)}?", _CONSTANT_CURRENT, problem)
        return {rail.name: self._read_back(output, rail) for output, rail in self._rails.items()}

    def is_regulating(self) -> bool:
        """Return whether every rail is in constant-voltage mode. Unverified: that this mode reads as 2."""
        states = (self._link.query(f"{_summary_of(output)}:COND?", _register) for output in self._rails)
        return all(state == _CONSTANT_VOLTAGE for state in states)

    def rails_are_down(self) -> bool:
        """Return whether every rail is below 5% of its voltage. An output that is off may read below zero."""
        return all(self._volts(output) / rail.voltage < _DOWN_BELOW for output, rail in self._rails.items())

    def is_on(self) -> bool:
        return bool(self._link.query("OUTP?", _register))

    def is_powering_chip(self) -> bool:
        """Return whether every rail is high enough for the chip's logic to work."""
        shares = (self._volts(output) / rail.voltage for output, rail in self._rails.items())
        return self.is_on() and all(share > _READING_MARGIN * MIN_RAIL_FRACTION for share in shares)

    @contextmanager
    def lowered(self, name: str, volts: float) -> Iterator[None]:
        """Within the block, hold one rail at a lower voltage.

        After an error it stays there until `make_safe`.
        """
        output, rail = next((output, rail) for output, rail in self._rails.items() if rail.name == name)
        if not MIN_RAIL_FRACTION * rail.voltage <= volts <= rail.voltage:
            raise BenchError(
                f"{volts:g} V on rail {name} is refused: its nominal voltage is {rail.voltage:g} V"
            )
        self._move(output, rail.model_copy(update={"voltage": volts}), FALL_TIME)
        yield
        self._move(output, rail, RISE_TIME)

    def make_safe(self) -> None:
        """Lower the rails in reverse order, then switch off."""
        for output in reversed(self._rails):
            self._link.write(f"APPL {output},0")
            sleep(self._clock, FALL_TIME)
        self._link.write("OUTP OFF")
        if self.is_on():
            raise BenchError(f"{self._link.name} is still on")

    def close(self) -> None:
        self._link.close()

    def _move(self, output: str, rail: Rail, settling: float) -> None:
        """Set an output to a rail's voltage, wait `settling` seconds, and check it."""
        self._command(f"APPL {output},{rail.voltage:g},{rail.current_limit:g}")
        self._rails[output] = rail
        sleep(self._clock, settling)
        self._read_back(output, rail)
        self._was_current_limited(output)  # charging the board's capacitors may have set it

    def _volts(self, output: str) -> float:
        return self._link.query(f"MEAS:VOLT? {output}", float)

    def _read_back(self, output: str, rail: Rail) -> float:
        volts = self._volts(output)
        if not _is_near(volts, rail):
            limited = "; it is in current limit" if self._was_current_limited(output) else ""
            raise BenchError(
                f"{self._link.name}: rail {rail.name} reads {volts:g} V, not {rail.voltage:g} V{limited}"
            )
        return volts

    def _require_clear(self, query: str, bit: int, problem: str) -> None:
        """Raise if a latched status bit is set.

        Reading clears the bit. So the parser tests it, which also covers a reply that comes after a deadline.
        """

        def check_bit(reply: str) -> None:
            if _register(reply) & bit:
                raise BenchError(self._link.name + problem)

        self._link.query(query, check_bit)

    def _was_current_limited(self, output: str) -> bool:
        """Return whether an output has been in current limit since its register was last read."""
        return bool(self._link.query(f"{_summary_of(output)}?", _register) & _CONSTANT_CURRENT)

    def _command(self, line: str) -> None:
        self._link.write(line)
        errors = self._error_queue.drain()
        errors = {code: text for code, text in errors.items() if code not in _QUERY_ERRORS}
        if errors:
            raise BenchError(f"{self._link.name} refused '{line}': {describe_errors(errors)}")


def _is_near(volts: float, rail: Rail) -> bool:
    """Return whether a reading is within 30 mV + 1%, which covers setting, reading and settling."""
    return abs(volts - rail.voltage) <= 0.03 + 0.01 * abs(rail.voltage)
