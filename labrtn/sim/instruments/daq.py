"""A model of the NI DAQ: a digital output port, and a counter that a hardware clock reads into a buffer.

`nidaqmx_seam` turns the drivers' DAQmx calls into the methods here. The port drives the virtual chip's logic
lines, and the counter counts its rings.
"""

from typing import Any

import numpy as np

from labrtn.clock import Clock
from labrtn.config.array import Array
from labrtn.sim.hardware import Hardware
from labrtn.sim.instruments.model import RefusedError
from labrtn.sim.physics.chip import VirtualChip

# DAQmx's codes.
OK = 0
BAD_VALUE = -200077
INVALID_DEVICE = -200220
NO_SAMPLES = -200284
RESERVED = -200587
UNPLUGGED = -201003
ERROR_TEXTS = {
    BAD_VALUE: "Requested value is not a supported value for this property.",
    INVALID_DEVICE: "Device identifier is invalid.",
    NO_SAMPLES: "Some or all of the samples requested have not yet been acquired.",
    RESERVED: "The specified lines are reserved.",
    UNPLUGGED: "Device cannot be accessed.",
}
_MAX_CLOCKS = {"usb-634": 1e6, "usb-636": 10e6}  # Hz, by family; the other models have no sample clock
_MAX_INPUT = 25e6  # Hz, at a counter of those families
_COUNTER_BITS = 32  # of the DAQ's own counters
_METHODS = ("open_channel", "close_port", "write_port", "check_clock", "start_counting", "read_totals")


class DaqModel:
    """The DAQ, as the bench file has wired it to the chip."""

    def __init__(self, bench: Array, hardware: Hardware, chip: VirtualChip, clock: Clock) -> None:
        self._daq, self._rings = bench.daq, bench.chip.rings
        self._chip, self._clock = chip, clock
        self._hardware = hardware
        self._unplugged_until: float | None = None
        self._totals: list[int] = []
        self._counted_at = 0.0

    def call(self, method: str, *arguments: Any) -> tuple[int, Any]:
        """Call a method by its name. Return a DAQmx error code, which is 0 for success, and the result."""
        if method == "open_channel" and self._clock.now() >= (self._unplugged_until or 0):
            self._unplugged_until = None  # plugged in again, it still needs a new task
        if self._unplugged_until is not None or method not in _METHODS:
            return UNPLUGGED, None
        try:
            return OK, getattr(self, method)(*arguments)
        except RefusedError as refusal:
            return refusal.code, None

    def unplug(self, until: float) -> None:
        self._unplugged_until, self._totals = until, []
        self._chip.set_lines(self._clock.now(), 0)  # pulled low

    def open_channel(self, channel: str) -> None:
        if channel.lower().split("/")[0] != self._daq.port.lower().split("/")[0]:
            raise RefusedError(INVALID_DEVICE)

    def write_port(self, port: str, word: int) -> None:
        if port.lower() == self._daq.port.lower():
            self._chip.set_lines(self._clock.now(), word)

    def close_port(self, port: str) -> None:
        if not self._hardware.lines_hold:
            self.write_port(port, 0)

    def check_clock(self, rate: float) -> None:
        """Refuse a sample clock, in hertz, that this model of DAQ cannot make."""
        if not self._daq.counting or rate > _MAX_CLOCKS.get(self._daq.counting.model[:-1], 0):
            raise RefusedError(BAD_VALUE)

    def start_counting(
        self, channel: str, terminal: str, rate: float, pulses: int, first_edge: float
    ) -> None:
        """Compute all the running totals at once, since nothing else changes the chip during a count.

        The first total is read `first_edge` seconds from now, which opens the first gate.
        """
        opens = self._clock.now() + first_edge
        rings, wired = self._rings, self._daq.counting
        counts = np.zeros(pulses)
        if (
            rings
            and wired
            and (channel.lower(), terminal.lower()) == (wired.input.lower(), wired.terminal.lower())
        ):
            counts = self._chip.oscillations(opens, 1 / rate, pulses) / rings.divider
            if not rings.counter_bits:  # an input that is too fast loses edges, with no error
                counts = np.minimum(counts, _MAX_INPUT / rate)
        bits = rings.counter_bits if rings and rings.counter_bits else _COUNTER_BITS
        self._totals = (np.cumsum(counts).astype(np.int64) % 2**bits).tolist()
        self._counted_at = opens + (pulses - 1) / rate

    def read_totals(self, count: int, timeout: float) -> list[int]:
        totals, self._totals = self._totals, []
        if len(totals) < count or self._clock.now() + timeout < self._counted_at:
            raise RefusedError(NO_SAMPLES)
        return totals[:count]
