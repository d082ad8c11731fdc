"""The tests that every driver must pass, as classes that pytest collects once they are subclassed.

Subclass the one for your kind of instrument, and define a fixture `bench` that returns a `SimulatedBench`
with your driver. The tests compare what the driver reports with `bench.chip`, the simulator's log of what the
device really had.

In these tests, `bench` is that `SimulatedBench`, and `drivers` is the set of drivers that is connected to it.
A sample's status is one letter. `spot` returns it as text, and `Readings` holds its ASCII code.
"""

import math
from dataclasses import dataclass

import numpy as np
import pytest

from labrtn.clock import sleep
from labrtn.core.acquisition import AcquisitionPlan, Burst
from labrtn.core.device import POLARITY
from labrtn.core.readings import MISSING, NORMAL, Readings
from labrtn.drivers.bench import Bench
from labrtn.errors import BenchError
from labrtn.testing.bench import SimulatedBench

_SAMPLES = 40  # in a burst that a test waits for
_MANY_SAMPLES = 1000  # in a burst that a test cuts short
_START_TIME = 0.3  # seconds that a burst gets to start
_COOLING_TIME = 600.0  # seconds
_NEAR_REST = 5.0  # °C
_MAX_SHUTDOWN_TIME = 5.0  # seconds. The burst that is interrupted would last 100 s or more.

# A reading and the true current of that same sample differ only by the SMU's noise and rounding.
_SAME_SAMPLE = 0.01  # relative
# Two readings at one bias also differ by the device's own noise and RTN. A wrong bias changes far more.
_SAME_BIAS = 0.3  # relative
_SAME_VOLTS = 1e-3  # volts: more than a source's step
_STAMP_ROUNDING = 2e-4  # seconds: two time stamps of a B1500A, each rounded to 100 us


class InstrumentContract:
    """The tests for any instrument. They take a fixture `bench`, which returns a `SimulatedBench`.

    Example:
        >>> class TestMyInstrument(InstrumentContract):  # in a test file, pytest calls the methods
        ...     pass
        >>> from pathlib import Path
        >>> bench = SimulatedBench(Path("bench"))
        >>> TestMyInstrument().test_identifying_turns_nothing_on(bench)
        >>> bench.close()
    """

    def test_identifying_turns_nothing_on(self, bench: SimulatedBench) -> None:
        names = bench.connect().identify()
        assert all(names.values())
        assert bench.chip.events("source") == []

    def test_a_new_connection_can_be_made_safe_at_once_and_again(self, bench: SimulatedBench) -> None:
        for _ in range(2):
            drivers = bench.connect()
            assert drivers.make_safe().faults == []
            drivers.close()
        bench.chip.assert_all_off()

    def test_a_check_gives_numbers(self, bench: SimulatedBench) -> None:
        drivers = bench.connect()
        drivers.identify()
        drivers.power_up()
        for name in drivers.settings.sections:
            # An instrument need not give any readings, but those that it gives go into the journal.
            for key, value in drivers.instrument(name).check().items():
                assert math.isfinite(value), f"the check of {name} gives {value} for {key}"
        assert all(isinstance(value, float) for value in drivers.readings().values())


class TemperatureControllerContract(InstrumentContract):
    """The tests for the driver in the bench file's section `forcer`.

    Example:
        >>> class TestMyChuck(TemperatureControllerContract):  # in a test file, pytest calls the methods
        ...     pass
        >>> from pathlib import Path
        >>> bench = SimulatedBench(Path("bench"), bench={"forcer": {"model": "manual"}})
        >>> TestMyChuck().test_a_set_point_beyond_the_limits_is_refused(bench)
        >>> bench.close()
    """

    def test_it_reaches_a_set_point_and_then_rests(self, bench: SimulatedBench) -> None:
        drivers = bench.connect()
        forcer = drivers.settings.forcer
        assert forcer is not None
        assert drivers.settle(85) == pytest.approx(85, abs=forcer.window_c)
        assert drivers.make_safe().faults == []
        sleep(drivers.clock, _COOLING_TIME)
        celsius = drivers.forcer.temperature()
        has_no_sensor = math.isnan(celsius)  # as a chuck that is set by hand
        assert has_no_sensor or celsius <= forcer.rest_c + _NEAR_REST

    def test_a_set_point_beyond_the_limits_is_refused(self, bench: SimulatedBench) -> None:
        with pytest.raises(BenchError):
            bench.connect().settle(1000)


@dataclass
class _BiasedDevice:
    """The bench's first device, held at the harmless `probe` bias of the bench file."""

    drivers: Bench
    number: int
    gate: str
    drain: str
    vg: float
    vd: float

    def plan(self, samples: int = _SAMPLES, points_per_decade: int | None = None) -> AcquisitionPlan:
        """Plan a record of so many intervals. Each is twice the SMU's shortest, rounded up to 10 ms."""
        settings = self.drivers.settings
        twice_shortest = 2 * settings.meter(self.drain).shortest_interval
        hundredths = max(math.ceil(100 * twice_shortest), 1)
        interval = hundredths / 100
        return settings.acquisition(self.drain, interval, samples * interval, points_per_decade)

    def record(self, burst: Burst, seconds: float) -> Readings:
        """Start a burst, and collect it after so many seconds."""
        meter = self.drivers.meters.arm(burst)
        meter.wait(meter.trigger() + seconds)
        return meter.collect()

    def current(self) -> float:
        """Measure the drain current once, in amperes."""
        current, _ = self.drivers.meters.spot(self.drain)
        return current

    def current_range(self) -> float:
        """Measure the drain current, and return the amperes that a burst's range should hold: twice that."""
        return 2 * abs(self.current())


def _voltages(bench: SimulatedBench) -> dict[str, list[float | None]]:
    """Return the voltages that each role has really had, in order. None means that its output went off."""
    voltages: dict[str, list[float | None]] = {}
    for event in bench.chip.events("source"):
        voltages.setdefault(event["role"], []).append(event["volts"])
    return voltages


def _true_samples(bench: SimulatedBench) -> tuple[list[float], list[float]]:
    """Return the true time and the true current of every sample so far."""
    events = bench.chip.events("samples")
    times = [time for event in events for time in event["times"]]
    currents = [current for event in events for current in event["current"]]
    return times, currents


def _sample_count(bench: SimulatedBench) -> int:
    times, _ = _true_samples(bench)
    return len(times)


class SourceMeterContract(InstrumentContract):
    """The tests for the drivers on the gate and the drain of the bench's first device.

    Example:
        >>> class TestMySmu(SourceMeterContract):  # in a test file, pytest calls the methods
        ...     pass
        >>> from pathlib import Path
        >>> bench = SimulatedBench(Path("bench"), "probe-b1500a")
        >>> TestMySmu().test_a_check_gives_numbers(bench)
        >>> bench.close()
    """

    @pytest.fixture
    def device(self, bench: SimulatedBench) -> _BiasedDevice:
        """Power the bench, and return its first device at a harmless bias."""
        drivers = bench.connect()
        settings = drivers.settings
        first = next(iter(settings.devices.values()))
        probe = settings.probe
        assert probe is not None
        gate = settings.role(first.number, "measure", "gate")
        drain = settings.role(first.number, "measure", "drain")
        vg, vd = (POLARITY[first.type] * volts for volts in (probe.vg, probe.vd))
        drivers.identify()
        drivers.power_up()
        drivers.fixture.set_bias("measure", vg, vd)
        drivers.switch(first.number, "measure")
        return _BiasedDevice(drivers, first.number, gate, drain, vg, vd)

    def test_the_outputs_come_on_at_zero_and_then_force_what_is_asked(
        self, bench: SimulatedBench, device: _BiasedDevice
    ) -> None:
        voltages = _voltages(bench)
        assert {history[0] for history in voltages.values()} == {0}
        assert voltages[device.gate][-1] == pytest.approx(device.vg, abs=_SAME_VOLTS)
        assert voltages[device.drain][-1] == pytest.approx(device.vd, abs=_SAME_VOLTS)
        assert set(device.drivers.meters.of(device.drain).outputs().values()) == {"on"}
        bench.chip.assert_no_violation()

    def test_a_spot_is_the_current_that_flows(self, bench: SimulatedBench, device: _BiasedDevice) -> None:
        current, letter = device.drivers.meters.spot(device.drain)
        _, true_currents = _true_samples(bench)
        assert current == pytest.approx(true_currents[-1], rel=_SAME_SAMPLE)
        assert ord(letter) == NORMAL

    def test_a_sweep_has_every_point_and_goes_back_to_its_start(
        self, bench: SimulatedBench, device: _BiasedDevice
    ) -> None:
        current_before = device.current()
        earlier = _sample_count(bench)
        start, stop, points = device.vg, 1.5 * device.vg, 13
        swept = device.drivers.meters.sweep(device.gate, device.drain, start, stop, points)
        _, true_currents = _true_samples(bench)
        assert swept is not None
        assert swept.axis == pytest.approx(np.linspace(start, stop, points), abs=_SAME_VOLTS)
        # An SMU may try several ranges for one point, so each reading need only match one of the samples.
        for current in swept.current:
            assert np.abs(current / np.array(true_currents[earlier:]) - 1).min() < _SAME_SAMPLE
        every_fourth = np.abs(swept.current[::4])  # far enough apart that RTN cannot hide the rise
        assert (np.diff(every_fourth) > 0).all()
        assert device.current() == pytest.approx(current_before, rel=_SAME_BIAS)

    @pytest.mark.parametrize("points_per_decade", [None, 10])
    def test_a_burst_has_the_true_times_and_currents(
        self, bench: SimulatedBench, device: _BiasedDevice, points_per_decade: int | None
    ) -> None:
        plan = device.plan(points_per_decade=points_per_decade)
        burst = Burst(plan, plan.samples, device.current_range())
        earlier = _sample_count(bench)
        readings = device.record(burst, plan.duration + _START_TIME)
        times, currents = (values[earlier : earlier + plan.samples] for values in _true_samples(bench))
        assert (readings.status == NORMAL).sum() == plan.samples
        assert readings.start == pytest.approx(times[0], abs=readings.start_error + 1e-6)
        # A time from the first sample is the difference of two times, and each can be off by the error.
        assert readings.axis == pytest.approx(
            np.subtract(times, times[0]), abs=2 * readings.start_error + _STAMP_ROUNDING
        )
        assert readings.axis == pytest.approx(plan.times(plan.samples), abs=plan.interval / 2)
        assert readings.current == pytest.approx(currents, rel=_SAME_SAMPLE)

    def test_a_burst_that_is_cut_short_keeps_its_samples_and_its_bias(self, device: _BiasedDevice) -> None:
        plan = device.plan(_MANY_SAMPLES)
        current_before = device.current()
        burst = Burst(plan, plan.samples, 2 * abs(current_before))
        readings = device.record(burst, _SAMPLES * plan.interval)
        # A slow start loses some samples, and a slow abort adds one or two.
        assert _SAMPLES / 2 <= np.isfinite(readings.current).sum() <= _SAMPLES + 2
        assert (readings.status[np.isnan(readings.current)] == MISSING).all()
        assert device.current() == pytest.approx(current_before, rel=_SAME_BIAS)

    def test_a_current_beyond_the_range_never_passes_for_a_reading(self, device: _BiasedDevice) -> None:
        """An SMU may flag such a sample, or use a higher range and read it correctly."""
        plan = device.plan()
        device.drivers.fixture.set_bias("measure", 2 * device.vg, device.vd)
        current = device.current()
        far_too_low = abs(current) / 1000
        readings = device.record(Burst(plan, plan.samples, far_too_low), plan.duration + _START_TIME)
        assert (readings.status != MISSING).any()
        unflagged = readings.current[readings.status == NORMAL]
        assert unflagged == pytest.approx(np.full(len(unflagged), current), rel=_SAME_BIAS)

    def test_the_delay_after_a_step_is_true_and_an_abort_does_not_undo_the_step(
        self, bench: SimulatedBench, device: _BiasedDevice
    ) -> None:
        """Step from a stress to the measuring bias, start a long burst, and abort it."""
        fixture = device.drivers.fixture
        plan = device.plan(_MANY_SAMPLES)
        current_range = device.current_range()
        stress_vg = 2 * device.vg
        fixture.set_bias("stress", stress_vg, 0.0)
        device.drivers.switch(device.number, "stress")
        fixture.load(device.number, "measure")
        step = fixture.delegate_switch()  # the voltages for the SMU to apply as its burst starts
        if not step:  # this SMU cannot do that, so the fixture switches first
            fixture.latch()
        earlier = _sample_count(bench)
        readings = device.record(Burst(plan, plan.samples, current_range, step), _START_TIME)
        device.drivers.switch(device.number, "standby")

        stresses = [spell for spell in bench.chip.spells(device.number) if spell.vg == stress_vg]
        times, _ = _true_samples(bench)
        true_delay = times[earlier] - stresses[-1].end
        assert true_delay >= 0  # the stress did not come back after the first sample
        if step:
            assert math.isfinite(readings.delay_error)
            assert abs(readings.delay - true_delay) <= readings.delay_error + 1e-9
        else:  # an SMU that did not make the step cannot know the delay
            assert math.isnan(readings.delay)

    def test_zero_ends_a_burst_and_its_samples_can_still_be_read(
        self, bench: SimulatedBench, device: _BiasedDevice
    ) -> None:
        plan = device.plan(_MANY_SAMPLES)
        meters = device.drivers.meters
        meter = meters.arm(Burst(plan, plan.samples, device.current_range()))
        meter.wait(meter.trigger() + _SAMPLES * plan.interval)
        meters.zero()
        for history in _voltages(bench).values():
            assert history[-1] in (0, None)  # at 0 V, or off
        assert np.isfinite(meter.collect().current).sum() >= _SAMPLES / 2

    @pytest.mark.parametrize("points_per_decade", [None, 10])
    def test_a_new_connection_can_switch_off_in_the_middle_of_a_burst(
        self, bench: SimulatedBench, device: _BiasedDevice, points_per_decade: int | None
    ) -> None:
        """Make the calls that the watchdog makes after a crash. No watchdog process is started."""
        plan = device.plan(10_000, points_per_decade)
        began = device.drivers.meters.arm(Burst(plan, plan.samples, current=1e-3)).trigger()
        device.drivers.close()
        shutdown = bench.connect().make_safe()
        assert shutdown.faults == []
        assert shutdown.sources_off is not None
        assert shutdown.sources_off < began + _MAX_SHUTDOWN_TIME
        bench.chip.assert_all_off()
        bench.chip.assert_no_violation()

    def test_an_instrument_that_lost_its_power_is_noticed(
        self, bench: SimulatedBench, device: _BiasedDevice
    ) -> None:
        drain_instrument = device.drivers.settings.meter_names[device.drain]
        bench.power_cycle(drain_instrument)
        with pytest.raises(BenchError):
            device.drivers.meters.check(stressed=())
