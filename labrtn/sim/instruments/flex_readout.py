"""Turns the samples of a B1500A measurement into its reply, all at once or piece by piece.

This is where the model adds the converter's noise, the time stamps, the status letters and any injected
compliance or overflow. `flex_output` then writes the bytes.
"""

from dataclasses import dataclass

import numpy as np

from labrtn.sim.faults import Faults
from labrtn.sim.hardware import Hardware
from labrtn.sim.instruments.flex_output import NORMAL, ItemColumn, encode
from labrtn.sim.instruments.flex_runs import FlexRun
from labrtn.sim.instruments.smu import Measured, voltage_range


@dataclass
class FlexReadout:
    """The data of one measurement, of which the first `sent` samples have been written."""

    run: FlexRun
    format_code: int
    with_source: bool  # the sampling index, or the swept voltage
    timer_zero: float | None  # None without time stamps
    hardware: Hardware
    rng: np.random.Generator
    faults: Faults
    sent: int = 0  # samples
    _stopped: bool = False  # by an automatic abort

    @property
    def unsent_items(self) -> int:
        """The number of items that wait in the output buffer."""
        run = self.run
        per_channel = 1 if self.timer_zero is None else 2  # a current, and perhaps a time stamp
        per_sample = per_channel * len(run.channels)
        if self.with_source and (run.index is not None or run.swept is not None):
            per_sample += 1
        return (run.done - self.sent) * per_sample

    def next_at(self) -> float:
        """Return the time at which the next sample is complete, or else the run's end."""
        run = self.run
        return float(run.times[self.sent] + run.aperture) if self.sent < len(run.times) else run.end

    def take(self, now: float, until: int) -> bytes:
        """Encode the unsent samples up to number `until`. A comma comes before every item but the first."""
        part, first = slice(self.sent, until), self.sent == 0
        if until <= self.sent:
            return b""
        self.sent = until
        data = encode(self._columns(now, part), self.format_code)
        if self.hardware.dummy_value:
            usual = encode([ItemColumn("I", 1, np.array([np.nan]))], self.format_code)
            data = data.replace(usual[usual.index(b"+") : -1], self.hardware.dummy_value.encode())
        return data[:-1] if first else b"," + data[:-1]

    def _columns(self, now: float, part: slice) -> list[ItemColumn]:
        """Return the items of these samples, in the order in which each sample's block has them."""
        run, hardware = self.run, self.hardware
        columns = []
        if run.index is not None and self.with_source:
            letter, slot = NORMAL, run.channels[0].slot
            if hardware.index_letters:
                letter, channel = hardware.index_letters.encode()
                slot = channel - ord("A") + 1
            index = run.index[part]
            columns.append(ItemColumn("X", slot, index, np.full(len(index), letter, np.uint8)))
        for smu, measured in zip(run.channels, self._measure(now, part), strict=True):
            if self.timer_zero is not None:
                ticks = (run.times[part] - self.timer_zero) / (1 + hardware.clock_error) / hardware.timer_tick
                columns.append(ItemColumn("T", smu.slot, np.floor(ticks + 1e-6) * hardware.timer_tick))
            columns.append(ItemColumn("I", smu.slot, measured.current, measured.status, measured.full_scale))
        if run.swept and self.with_source:
            smu, volts = run.swept
            # A swept voltage has the status W, or E at the last point.
            status = np.where(np.arange(len(volts)) == len(volts) - 1, ord("E"), ord("W")).astype(np.uint8)
            full_scale = np.full(len(volts), voltage_range(np.abs(volts).max()))
            columns.append(ItemColumn("v", smu.slot, volts[part], status[part], full_scale[part]))
        return columns

    def _measure(self, now: float, part: slice) -> list[Measured]:
        """Digitize these samples on each channel. After an automatic abort, the rest have no values."""
        run, count = self.run, part.stop - part.start
        affected = slice(count // 2, count // 2 + count // 10 + 1)  # by an injected fault: a tenth of them
        results = [
            smu.digitize(self.rng, row, code, run.aperture, self.hardware.overflow_at)
            for smu, row, code in zip(run.channels, run.drawn[:, part], run.ranges, strict=True)
        ]
        if len(run.times) > 1 and self.faults.take(now, "compliance"):
            results[0].status[affected] = ord("C")
        if len(run.times) > 1 and self.faults.take(now, "overflow"):
            results[0].current[affected], results[0].status[affected] = np.nan, ord("V")
        limited = np.any([result.status == ord("C") for result in results], axis=0)
        faulty = np.flatnonzero(np.any([result.status != NORMAL for result in results], axis=0))
        first_dummy = None  # the first sample that has no value
        if self._stopped:
            first_dummy = 0
        elif run.stops_on_fault and len(faulty):
            first_dummy = int(faulty[0]) + 1
        self._stopped = first_dummy is not None
        for result in results:
            result.status[limited & (result.status == NORMAL)] = ord("T")  # another channel is in compliance
            if self._stopped:
                result.current[first_dummy:], result.status[first_dummy:] = np.nan, ord("V")
        return results
