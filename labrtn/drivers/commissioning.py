"""The tests of `labrtn doctor --outputs`, which check the drivers' assumptions on a real bench.

No driver has met real hardware, so each relies on facts that could not be verified. Every test here tries one
such *assumption* at a harmless bias, and gives a `Verdict`. The manual lists them by name in
docs/reference/assumptions.md. The tests also measure how fast the bench is.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from labrtn.clock import sleep
from labrtn.core.acquisition import CLOCK_TOLERANCE, AcquisitionPlan, log_indices
from labrtn.core.device import POLARITY, Device
from labrtn.core.readings import OVERFLOW
from labrtn.core.units import show
from labrtn.drivers import trials
from labrtn.drivers.bench import Bench
from labrtn.drivers.trials import MeasuredTiming, Trial
from labrtn.errors import BenchError

Outcome = Literal["confirmed", "contradicted", "not tested"]

_MAX_WAIT = 300.0  # seconds, for the longest read-out
_DEVICES_TRIED = 4  # on an array, in the search for one that conducts
_MIN_CONDUCTION = 1e-8  # amperes at the probe bias, above which a device counts as conducting
_TRIAL_INTERVAL = 0.002  # seconds: the shortest at which the B1500A and the 2600B can use log spacing
_FASTEST = 0.0  # as an interval, this stands for the SMU's shortest
_CLOCK_TEST_TIME = 30.0  # seconds
_SWEEP_POINTS = 61
_SMALL_SWEEP = 0.01  # volts: the end of the trial sweep where a device may be connected
_RING_GATE, _RING_GATES = 1e-5, 1000  # the seconds of each counting gate, and their number
_CLEAR_TIME = 0.5  # seconds that a device clear gets to act

# The assumptions that no command can test, and how a person can test each.
BY_HAND = {
    "no-spikes": "watch the gate with an oscilloscope during a sweep",
    "timed-step": "time the gate's step and the first sample with an oscilloscope; compare with `delay`",
    "kelvin": "measure the drain voltage at the chip while a device conducts",
    "overload-latch": "load a rail beyond its limit for a moment, with no chip in; the next check must fail",
    "weak-rail": "look up the lowest supply voltage at which the chip's logic works",
    "dry-air": "feel whether air still flows from the forcer's head, and read its manual",
    "line-levels": "measure the lines just after plugging the DAQ in",
}


@dataclass(frozen=True)
class Verdict:
    """The result of testing one assumption."""

    assumption: str  # its name in docs/reference/assumptions.md
    outcome: Outcome
    evidence: str
    ok: bool = True  # whether runs can go ahead, even if it is contradicted


class _UntestedError(Exception):
    """The assumption cannot be tested on this bench, or not after an earlier test has failed."""


class _HarmlessError(Exception):
    """The assumption is wrong, but runs can go ahead all the same."""


class Commissioning:
    """The tests for one bench. The caller powers the bench first, and makes it safe afterwards.

    No stress is applied. Each test method returns its evidence as text, or raises if the assumption is wrong.
    `figures` collects the measured timing.
    """

    def __init__(self, bench: Bench) -> None:
        self._bench, self._settings = bench, bench.settings
        self._runs: list[Trial] = []
        self.figures: MeasuredTiming = {}
        first = next(iter(self._settings.devices))
        self._gate = self._settings.role(first, "measure", "gate")
        self._drain = self._settings.role(first, "measure", "drain")
        self._meter = self._settings.meter(self._drain) if self._settings.meters else None
        # The tests for one model use methods that the protocols do not have.
        self._analyzer: Any = self._meter and bench.meters.of(self._drain)
        self._array: Any = bench.fixture

    def verdicts(self) -> Iterator[Verdict]:
        """Test each assumption that applies to this bench. The last tests leave the bench switched off."""
        settings, meter, array = self._settings, self._meter, self._settings.chip
        buffered = meter and meter.buffered
        b1500a = meter and meter.model == "b1500a"
        if not array:  # on an array, the test of the supply does this
            self.figures |= trials.time_exchanges(self._bench)
        # For each assumption: a value that is true if it applies to this bench, and its test.
        tests: dict[str, tuple[object, Callable[[], str]]] = {
            "supply-replies": (array, self._supply_replies),
            "sound-rail": (array, self._rails_regulate),
            "dialect": (settings.forcer and settings.forcer.model == "thermonics", self._dialect),
            "samples": (meter, self._samples),
            "fast-samples": (meter, self._fast_samples),
            "clock": (b1500a, self._clock),
            "log-spacing": (meter, self._log_spacing),
            "abort": (meter, self._abort),
            "buffer": (buffered, self._buffer),
            "sweep": (meter, self._sweep),
            "dummy": (buffered, self._dummy),
            "lines-hold": (meter and array, self._lines_hold),
            "gate-pulses": (settings.rings, self._gate_pulses),
            "device-clear": (b1500a, self._device_clear),
            "rails-settle": (array, self._rails_settle),
        }
        driver_tests = self._analyzer.assumptions() if hasattr(self._analyzer, "assumptions") else {}
        tests = {name: (True, test) for name, test in driver_tests.items()} | tests
        for name, (applies, test) in tests.items():
            if applies:
                yield _run_test(name, test)
        by_hand = dict.fromkeys(BY_HAND, bool(array)) | dict.fromkeys(("no-spikes", "kelvin"), bool(meter))
        by_hand["dry-air"] = bool(settings.forcer and settings.forcer.model != "manual")
        by_hand["timed-step"] = bool(meter and meter.steps_bias and not array)
        yield from (Verdict(name, "not tested", how) for name, how in BY_HAND.items() if by_hand[name])

    def _plan(self, interval: float, count: int, points_per_decade: int | None = None) -> AcquisitionPlan:
        """Plan a record of `count` intervals. An interval that is too short becomes the SMU's shortest."""
        interval = max(interval, self._settings.meter(self._drain).shortest_interval)
        return self._settings.acquisition(self._drain, interval, count * interval, points_per_decade)

    def _supply_replies(self) -> str:
        rails = self._array.supply.check()
        self.figures |= trials.time_exchanges(self._bench)
        return "the rails read " + ", ".join(f"{name} {volts:g} V" for name, volts in rails.items())

    def _rails_regulate(self) -> str:
        if not self._array.supply.is_regulating():
            raise _HarmlessError("a working rail does not report constant voltage, so checks will be slower")
        return "each rail reports constant voltage"

    def _dialect(self) -> str:
        """Test that the forcer understands the command set that the bench file names."""
        forcer = self._bench.instrument("forcer")
        forcer.make_safe()
        if not forcer.reads_set_point:
            raise _UntestedError(f"it reads {forcer.temperature():g} °C, but cannot read a set point back")
        return f"it took the set point {forcer.settings.rest_c:g} °C, and reads {forcer.temperature():g} °C"

    def _samples(self) -> str:
        run = trials.try_sampling(self._bench, self._plan(_TRIAL_INTERVAL, 100))
        self._runs.append(run)
        return f"all arrived with time stamps; the first is timed to {show(run.readings.start_error, 's')}"

    def _fast_samples(self) -> str:
        fastest = self._plan(_FASTEST, 100)
        self._runs.append(trials.try_sampling(self._bench, fastest))
        return f"all arrived, at one every {show(fastest.interval, 's')}"

    def _clock(self) -> str:
        rate, error = self._analyzer.compare_clocks(_CLOCK_TEST_TIME)
        evidence = f"the two clocks differ by {1e6 * rate:.0f} ± {1e6 * error:.0f} parts in a million"
        if abs(rate) - error > CLOCK_TOLERANCE:
            raise BenchError(evidence)
        return evidence

    def _log_spacing(self) -> str:
        spaced = self._plan(_TRIAL_INTERVAL, 250, points_per_decade=25)
        run = trials.sample(self._bench, spaced)
        if not run.is_complete:
            raise BenchError("a log-spaced run did not reach its end")
        kept = np.round(run.readings.axis / spaced.interval) + 1
        if not np.array_equal(kept, log_indices(spaced.points_per_decade or 0, spaced.samples)):
            raise _HarmlessError(f"it kept {len(kept)} points, not {spaced.samples}; their times are right")
        return f"it kept the {len(kept)} points that were expected"

    def _abort(self) -> str:
        self._runs.append(trials.try_abort(self._bench, self._drain))
        return "the samples so far arrived"

    def _buffer(self) -> str:
        """Test that a full buffer can be read out, after a smaller one has shown how long that takes."""
        if not self._runs:
            raise _UntestedError("no sampling run has worked")
        fastest = self._plan(_FASTEST, 100)
        quick_count = min(trials.QUICK_BYTES // fastest.bytes_per_sample, fastest.max_samples)
        for count in (quick_count, fastest.max_samples):
            seconds = count * fastest.bytes_per_sample / self.figures.get("transfer", np.inf)
            if seconds > _MAX_WAIT:
                raise _UntestedError(f"the longest read-out would take {show(seconds, 's')}")
            run = trials.try_read_out(self._bench, fastest, count)
            self.figures |= trials.time_sampling(self._runs, run, self._settings.timing.command)
        return f"{count:,} samples arrived in {show(run.read_out.seconds, 's')}"

    def _sweep(self) -> str:
        probe, array = self._settings.probe, self._settings.chip
        # Give a slow link more time, as a run would.
        self._bench.allow(trials.widened_allowances(self._settings.timing, self.figures))
        stop = probe.vg if probe and array else _SMALL_SWEEP
        seconds = trials.try_sweep(self._bench, self._gate, self._drain, stop, _SWEEP_POINTS)
        return f"{_SWEEP_POINTS} points arrived, at {show(seconds, 's')} each"

    def _dummy(self) -> str:
        """Test that a current beyond the range is read as missing.

        The B1500A sends a "dummy value" for it.
        """
        with self._connected_device():
            run = trials.sample(self._bench, self._plan(_TRIAL_INTERVAL, 100))  # on the lowest range
        over = run.readings.status == OVERFLOW
        if not run.is_complete or np.isfinite(run.readings.current[over]).any():
            raise BenchError("samples beyond the range were not read as missing values")
        if not over.any():
            raise _UntestedError("the probe current did not overflow the lowest range")
        return "samples beyond the range were read as missing values"

    def _lines_hold(self) -> str:
        """Test that the DAQ's lines keep their levels while its task is closed, as after a crash."""
        with self._connected_device() as device:
            self._array.reopen_port()
            self._bench.fixture.load(device.number, "standby")  # opens a new task, and latches nothing
            held = self._conducts()
        if not held:
            raise _HarmlessError(
                "a cell lost its mode when the DAQ's task closed; a killed run ends its stress early"
            )
        return f"device {device.number} kept its mode while the DAQ's task closed and opened"

    def _gate_pulses(self) -> str:
        ring = next(iter(self._settings.devices))
        rings = self._settings.rings
        assert rings is not None
        _, counts = self._array.count(ring, _RING_GATE, _RING_GATES)
        hertz = float(counts.mean()) * rings.divider / _RING_GATE
        if not 0 < hertz <= rings.highest_frequency:
            raise BenchError(f"ring {ring} counts {show(hertz, 'Hz')}; check daq.counting against the wiring")
        return f"ring {ring} runs at {show(hertz, 'Hz')}"

    def _device_clear(self) -> str:
        self._analyzer.zero()
        self._analyzer.clear()
        sleep(self._bench.clock, _CLEAR_TIME)
        if self._analyzer.outputs_on():
            raise _HarmlessError("the outputs stayed on, so a hung analyzer must be switched off by hand")
        return "the outputs went off"

    def _rails_settle(self) -> str:
        if faults := self._bench.make_safe(rest_temperature=False).faults:
            raise _UntestedError("; ".join(faults))
        if not self._array.supply.rails_are_down():
            raise BenchError(
                "a rail is still up after switching off; the board may need a resistor to discharge it"
            )
        return "each rail was up when it was read back, and down after switching off"

    @contextmanager
    def _connected_device(self) -> Iterator[Device]:
        """Within the block, hold a conducting device at the harmless `probe` bias, in the measure mode."""
        if (probe := self._settings.probe) is None:
            raise _UntestedError("the chip description has no probe bias")
        tries = _DEVICES_TRIED if self._settings.chip else 1
        for device in list(self._settings.devices.values())[:tries]:
            sign = POLARITY[device.type]
            self._bench.fixture.set_bias("measure", sign * probe.vg, sign * probe.vd)
            self._bench.switch(device.number, "measure")
            if self._conducts():
                try:
                    yield device
                finally:
                    self._disconnect(device)
                return
            self._disconnect(device)
        raise _UntestedError("no device conducts; is a chip in the socket, or under the probes?")

    def _disconnect(self, device: Device) -> None:
        self._bench.switch(device.number, "standby")
        self._bench.fixture.set_bias("measure", 0, 0)

    def _conducts(self) -> bool:
        current, _ = self._bench.meters.spot(self._drain)
        return abs(current) > _MIN_CONDUCTION


def _run_test(name: str, test: Callable[[], str]) -> Verdict:
    """Run one test, and turn its result or its exception into a verdict."""
    try:
        return Verdict(name, "confirmed", test())
    except _UntestedError as why:
        return Verdict(name, "not tested", str(why))
    except _HarmlessError as why:
        return Verdict(name, "contradicted", str(why))
    except BenchError as why:
        return Verdict(name, "contradicted", str(why), ok=False)
