"""One channel of the 2600B model: its settings, its reading buffers and its measurements.

`keithley2600` offers each channel's `tree` to the scripts, as `smua` or `smub`.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from labrtn.core.arrays import Floats
from labrtn.sim.faults import Faults
from labrtn.sim.hardware import Keithley
from labrtn.sim.instruments.channel import Channel
from labrtn.sim.instruments.model import RefusedError
from labrtn.sim.instruments.tsp import Attribute, Deferred, Tree
from labrtn.sim.physics.devices import Source, VirtualDevices
from labrtn.sim.physics.noise import pink_noise

# Unverified: these error codes were not checked against a manual.
OUT_OF_RANGE, TOO_BIG_FOR_RANGE, BUFFER_NOT_EMPTY, OVERLAPPED = -222, 5005, 5019, 5042
NO_VALUE = 9.91e37

_SOURCE_OVERRANGE, _MEASURE_OVERRANGE = 1.01, 1.02  # of a range
_AUTO_DELAY = 5e-3  # seconds, for a `measure.delay` of -1
_TIME, _READING, _STATUS = 0, 1, 2  # the columns of a buffer's rows
_AUTOZERO_EVERY = 50  # readings
_IN_COMPLIANCE, _AUTO_RANGE = 64, 4  # bits of a status
_CONSTANTS = {"OUTPUT_DCAMPS": 0, "OUTPUT_DCVOLTS": 1, "OUTPUT_OFF": 0, "OUTPUT_ON": 1, "AUTORANGE_OFF": 0}
_CONSTANTS |= {"AUTORANGE_ON": 1, "AUTOZERO_OFF": 0, "AUTOZERO_ONCE": 1, "AUTOZERO_AUTO": 2}
_CONSTANTS |= {"SENSE_LOCAL": 0, "SENSE_REMOTE": 1}


@dataclass
class Buffer:
    """A reading buffer, such as `smua.nvbuffer1`."""

    size: int  # in readings with time stamps
    settings: dict[str, float] = field(
        default_factory=lambda: {
            "appendmode": 0,
            "collecttimestamps": 0,
            "collectsourcevalues": 0,
            "timestampresolution": 1e-6,
        }
    )
    rows: list[Floats] = field(default_factory=list)  # blocks of time, reading and status

    @property
    def count(self) -> int:
        return sum(len(block) for block in self.rows)

    @property
    def capacity(self) -> int:
        return self.size * (1 if self.settings["collecttimestamps"] else 2)

    def table(self, name: str) -> Floats:
        """Return the `readings`, the `statuses` or the `timestamps`. The stamps wrap after 2^32 ticks."""
        rows = np.concatenate([np.empty((0, 3)), *self.rows])
        if name != "timestamps":
            return rows[:, {"readings": _READING, "statuses": _STATUS}[name]]
        if not self.settings["collecttimestamps"]:
            raise KeyError(name)
        tick = self.settings["timestampresolution"]
        ticks: Floats = np.floor((rows[:, _TIME] - rows[:1, _TIME]) / tick + 1e-3) % 2**32
        return ticks * tick

    def set(self, name: str, value: float) -> None:
        if self.rows and value != self.settings[name]:
            raise RefusedError(BUFFER_NOT_EMPTY)
        if name == "timestampresolution":  # it is rounded up to 1 us times a power of two
            value = 1e-6 * 2 ** max(np.ceil(np.log2(value / 1e-6) - 1e-6), 0)
        self.settings[name] = float(value)


@dataclass
class _Measurement:
    """A row of readings in progress, of which `done` have been taken. `last` is the latest reading."""

    times: Floats
    aperture: float
    end: float
    flicker: Floats
    buffer: Buffer | None
    done: int = 0
    last: float = NO_VALUE


class TspSmu:
    """One channel. It is wired to `role`, and `now` returns how far the instrument's work has come."""

    def __init__(
        self,
        role: str | None,
        chip: VirtualDevices,
        unit: Keithley,
        rng: np.random.Generator,
        faults: Faults,
        now: Callable[[], float],
    ) -> None:
        self._unit, self._rng, self._faults, self._now = unit, rng, faults, now
        family = unit.model[:3]  # the 260xB reach 40 V and the others 200 V; the 263xB measure down to 1 nA
        self._voltage_ranges = (0.1, 1, 6, 40) if family == "260" else (0.2, 2, 20, 200)
        self._current_ranges = [*(10.0**power for power in range(-9 if family == "263" else -7, 1)), 1.5]
        self._channel = Channel(role, chip, self._current_ranges)
        max_volts = _SOURCE_OVERRANGE * self._voltage_ranges[-1]
        self._defaults: dict[str, tuple[float, float, float]] = {  # the default, the lowest and the highest
            "source.func": (1, 0, 1),
            "source.output": (0, 0, 1),
            "source.offmode": (0, 0, 2),
            "source.levelv": (0, -max_volts, max_volts),
            "source.leveli": (0, -1.5, 1.5),
            "source.limiti": (0.1, self._current_ranges[0] / 10, 1.5),
            "source.limitv": (20, self._voltage_ranges[0] / 10, self._voltage_ranges[-1]),
            "sense": (0, 0, 1),
            "measure.nplc": (1, 0.001, 25),
            "measure.autozero": (2, 0, 2),
            "measure.delay": (-1 if family == "263" else 0, -1, 1e4),
            "measure.count": (1, 1, 1e6),
            "measure.interval": (0, 0, 1),
        }
        for side in ("source", "measure"):
            for letter, ranges in (("v", self._voltage_ranges), ("i", self._current_ranges)):
                self._defaults[f"{side}.range{letter}"] = ranges[0], -ranges[-1], ranges[-1]
                self._defaults[f"{side}.autorange{letter}"] = 1, 0, 1
        self._values: dict[str, float] = {}
        self.buffers = {name: Buffer(unit.buffer_readings) for name in ("nvbuffer1", "nvbuffer2")}
        self.run: _Measurement | None = None
        self._readings = 0  # since the start, for the autozero
        self.reset()

    def tree(self, name: str, buffer_at: Callable[[str], Buffer]) -> Tree:
        """Return this channel's attributes and functions by their paths, such as `smua.measure.i`."""

        def measure(quantity: str, path: str | None = None) -> Any:
            return self._measure(quantity, buffer_at(path) if path else None)

        def start_overlapped(path: str) -> None:
            self._start(buffer_at(path))

        tree: Tree = {
            key: Attribute(partial(self._get, key), partial(self._set, key)) for key in self._defaults
        }
        tree |= _CONSTANTS | {"reset": self.reset, "abort": self.abort}
        tree |= {f"measure.{quantity}": partial(measure, quantity) for quantity in "ivr"}
        tree["measure.overlappedi"] = start_overlapped
        tree["source.compliance"] = Attribute(lambda: self.in_compliance)
        for key, buffer in self.buffers.items():
            tree |= {
                f"{key}.{table}.n": Attribute(partial(getattr, buffer, "count"))
                for table in ("readings", "timestamps", "statuses")
            }
            tree |= {
                f"{key}.{s}": Attribute(partial(buffer.settings.get, s), partial(buffer.set, s))
                for s in buffer.settings
            }
            tree |= {f"{key}.clear": buffer.rows.clear, f"{key}.n": Attribute(partial(self._count, buffer))}
            tree[f"{key}.capacity"] = Attribute(partial(getattr, buffer, "capacity"))
        return {f"{name}.{key}": value for key, value in tree.items()}

    @property
    def in_compliance(self) -> bool:
        self.catch_up(self._now())
        return self._channel.in_compliance(self._now())

    def reset(self) -> None:
        self.abort()
        self._values = {key: default for key, (default, _, _) in self._defaults.items()}
        self._apply()

    def abort(self) -> None:
        self.catch_up(self._now())
        if self.run and self.run.buffer and not self._unit.abort_keeps_readings:
            self.run.buffer.rows.clear()
        self.run = None

    def catch_up(self, now: float) -> None:
        """Take the readings that are complete."""
        if (run := self.run) is None:
            return
        due = slice(run.done, int(np.searchsorted(run.times + run.aperture, now, "right")))
        if due.stop > due.start:
            run.done = due.stop
            self._take(run, due)
        if now >= run.end:
            self.run = None

    def _take(self, run: _Measurement, due: slice) -> None:
        """Take these readings of a measurement, and add them to its buffer as far as they fit."""
        times = run.times[due]
        fixed = None if self._values["measure.autorangei"] else self._values["measure.rangei"]
        readings, limited = self._channel.measure(self._rng, times, run.aperture, run.flicker[due], fixed)
        affected = slice(len(times) // 2, len(times) // 2 + len(times) // 10 + 1)  # by an injected fault
        if len(times) > 1 and self._faults.take(times[-1], "compliance"):
            limited[affected] = True
        if len(times) > 1 and self._faults.take(times[-1], "overflow"):
            readings[affected] = NO_VALUE
        if fixed:
            readings[np.abs(readings) > _MEASURE_OVERRANGE * fixed] = NO_VALUE
        run.last = float(readings[-1])
        if run.buffer:
            statuses = np.where(limited, _IN_COMPLIANCE, 0)
            if fixed is None:
                statuses += _AUTO_RANGE
            rows = np.column_stack([times, readings, statuses])
            run.buffer.rows[:] = [np.concatenate([*run.buffer.rows, rows])[: run.buffer.capacity]]

    def _count(self, buffer: Buffer) -> int:
        """Return a buffer's `n`. During a measurement this is its final count, and not its progress."""
        self.catch_up(self._now())
        if self.run and self.run.buffer is buffer:
            return buffer.count + len(self.run.times) - self.run.done
        return buffer.count

    def _get(self, key: str) -> float:
        return self._values[key]

    def _set(self, key: str, value: float) -> None:
        """Change one setting, or refuse it. A range is rounded up to a real one, and ends auto ranging."""
        self.catch_up(self._now())
        _, lowest, highest = self._defaults[key]
        if self.run and key.startswith("measure"):
            raise RefusedError(OVERLAPPED)
        if isinstance(value, bool) or not lowest <= value <= highest:
            raise RefusedError(OUT_OF_RANGE)
        values = self._values | {key: value}
        if ".range" in key:
            ranges = self._voltage_ranges if key.endswith("v") else self._current_ranges
            values |= {
                key: next(full_scale for full_scale in ranges if full_scale >= abs(value) * (1 - 1e-9)),
                key.replace(".range", ".autorange"): 0,
            }
        if (
            not values["source.autorangev"]
            and abs(values["source.levelv"]) > _SOURCE_OVERRANGE * values["source.rangev"]
        ):
            raise RefusedError(TOO_BIG_FOR_RANGE)
        if key == "measure.autozero" and value == _CONSTANTS["AUTOZERO_ONCE"]:
            values[key] = _CONSTANTS["AUTOZERO_OFF"]
        self._values = values
        if key.startswith("source"):
            self._apply()

    def _apply(self) -> None:
        """Give the devices the output that the source's settings describe."""
        values, now = self._values, self._now()
        source = Source(values["source.levelv"], values["source.limiti"])
        if values["source.func"] == _CONSTANTS["OUTPUT_DCAMPS"]:
            # A forced current keeps the voltage that it had when it was set.
            volts = self._channel.volts_for(now, values["source.leveli"], values["source.limitv"])
            source = Source(volts, max(1.01 * abs(values["source.leveli"]), 1e-12))
        self._channel.output(now, source if values["source.output"] else None)

    def _start(self, buffer: Buffer | None) -> _Measurement:
        """Start a measurement. A reading that overruns the interval delays the next, and none is skipped."""
        self.catch_up(self._now())
        if self.run:
            raise RefusedError(OVERLAPPED)
        values, unit = self._values, self._unit
        count = int(values["measure.count"])
        aperture = values["measure.nplc"] / unit.line_frequency
        busy = np.full(count, aperture + unit.reading_overhead)  # the seconds that each reading takes
        if values["measure.autozero"] == _CONSTANTS["AUTOZERO_AUTO"]:  # it adds two reference conversions
            busy[(self._readings + np.arange(count)) % _AUTOZERO_EVERY == 0] += 2 * aperture
        pitch = np.maximum(busy, values["measure.interval"])
        delay = _AUTO_DELAY if values["measure.delay"] < 0 else values["measure.delay"]
        ranging = unit.ranging_time if values["measure.autorangei"] else 0.0
        times = self._now() + delay + ranging + np.cumsum(pitch) - pitch
        self._readings += count
        if buffer and not buffer.settings["appendmode"]:
            buffer.rows.clear()
        self.run = _Measurement(
            times, aperture, float(times[-1] + busy[-1]), pink_noise(self._rng, count), buffer
        )
        return self.run

    def _measure(self, quantity: str, buffer: Buffer | None) -> Deferred:
        """Measure "i", "v" or "r", and pause the script until that is done."""
        run = self._start(buffer if quantity == "i" else None)

        def result() -> float:
            self.catch_up(run.end)
            volts = self._channel.source.volts if self._channel.source else 0.0
            if buffer and quantity == "v":
                buffer.rows.append(
                    np.column_stack([run.times, np.full(len(run.times), volts), 0 * run.times])
                )
            return {"i": run.last, "v": volts, "r": volts / run.last if run.last else NO_VALUE}[quantity]

        return Deferred(run.end, result)
