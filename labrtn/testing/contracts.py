"""The tests that every driver must pass, as classes that pytest collects once they are subclassed.

Subclass the one for your kind of instrument, and define a fixture `bench` that returns a `SimulatedBench`
with your driver. The tests compare what the driver reports with the virtual chip's own record.
"""

import math
from dataclasses import dataclass

import numpy as np
import pytest

from labrtn.clock import sleep
from labrtn.core.acquisition import AcquisitionPlan, Burst
from labrtn.core.device import POLARITY
from labrtn.core.readings import NORMAL, Readings
from labrtn.drivers.bench import Bench
from labrtn.errors import BenchError
from labrtn.testing.bench import SimulatedBench

_SAMPLES = 40
_SPARE = 0.3  # seconds, for a burst to start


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
        assert all(bench.connect().identify().values())
        assert bench.chip.events("source") == []

    def test_a_new_connection_can_be_made_safe_at_once_and_again(self, bench: SimulatedBench) -> None:
        for _ in range(2):
            connected = bench.connect()
            assert connected.make_safe().faults == []
            connected.close()
        bench.chip.assert_all_off()

    def test_a_check_gives_numbers(self, bench: SimulatedBench) -> None:
        connected = bench.connect()
        connected.identify()
        connected.power_up()
        assert all(isinstance(value, float) for value in connected.readings().values())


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
        connected, forcer = bench.connect(), bench.settings.bench.forcer
        assert forcer is not None
        assert connected.settle(85) == pytest.approx(85, abs=forcer.window_c)
        assert connected.make_safe().faults == []
        sleep(connected.clock, 600)
        assert not connected.forcer.temperature() > forcer.rest_c + 5  # one without a sensor reads NaN

    def test_a_set_point_beyond_the_limits_is_refused(self, bench: SimulatedBench) -> None:
        with pytest.raises(BenchError):
            bench.connect().settle(1000)


@dataclass
class _BiasedDevice:
    """The bench's first device, held at the harmless `probe` bias of the bench file."""

    bench: Bench
    number: int
    gate: str
    drain: str
    vg: float
    vd: float

    def plan(self, samples: int = _SAMPLES, points_per_decade: int | None = None) -> AcquisitionPlan:
        """Plan a record of so many intervals, slow enough for any SMU."""
        settings = self.bench.settings
        interval = max(0.01, math.ceil(200 * settings.meter(self.drain).shortest_interval) / 100)
        return settings.acquisition(self.drain, interval, samples * interval, points_per_decade)

    def record(self, burst: Burst, seconds: float) -> Readings:
        """Start a burst, and collect it after so many seconds."""
        meter = self.bench.meters.arm(burst)
        meter.wait(meter.trigger() + seconds)
        return meter.collect()

    def current(self) -> float:
        return self.bench.meters.spot(self.drain)[0]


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
        connected, settings = bench.connect(), bench.settings.bench
        first, probe = next(iter(settings.devices.values())), settings.probe
        assert probe is not None
        gate, drain = (
            settings.role(first.number, "measure", "gate"),
            settings.role(first.number, "measure", "drain"),
        )
        vg, vd = (POLARITY[first.type] * volts for volts in (probe.vg, probe.vd))
        connected.identify()
        connected.power_up()
        connected.fixture.set_bias("measure", vg, vd)
        connected.switch(first.number, "measure")
        return _BiasedDevice(connected, first.number, gate, drain, vg, vd)

    def test_the_outputs_come_on_at_zero_and_then_force_what_is_asked(
        self, bench: SimulatedBench, device: _BiasedDevice
    ) -> None:
        sources = bench.chip.events("source")
        assert set({entry["role"]: entry["volts"] for entry in sources[::-1]}.values()) == {0}
        last = {entry["role"]: entry["volts"] for entry in sources}
        assert (last[device.gate], last[device.drain]) == pytest.approx((device.vg, device.vd), abs=1e-3)
        assert set(device.bench.meters.of(device.drain).outputs().values()) == {"on"}
        bench.chip.assert_no_violation()

    def test_a_spot_is_the_current_that_flows(self, bench: SimulatedBench, device: _BiasedDevice) -> None:
        current, letter = device.bench.meters.spot(device.drain)
        assert current == pytest.approx(bench.chip.events("samples")[-1]["current"][0], rel=0.01)
        assert letter == "N"

    def test_a_sweep_has_every_point_and_goes_back_to_its_start(
        self, bench: SimulatedBench, device: _BiasedDevice
    ) -> None:
        before, current = len(bench.chip.events("samples")), device.current()
        swept = device.bench.meters.sweep(device.gate, device.drain, device.vg, 1.5 * device.vg, 13)
        true = [value for entry in bench.chip.events("samples")[before + 1 :] for value in entry["current"]]
        assert swept is not None
        assert swept.axis == pytest.approx(np.linspace(device.vg, 1.5 * device.vg, 13), abs=1e-3)
        nearest = np.abs(swept.current[:, None] / true - 1)  # a meter may try several ranges for one point
        assert nearest.min(axis=1).max() < 0.01
        assert (np.diff(np.abs(swept.current[::4])) > 0).all()
        assert device.current() == pytest.approx(current, rel=0.3)

    @pytest.mark.parametrize("points_per_decade", [None, 10])
    def test_a_burst_has_the_true_times_and_currents(
        self, bench: SimulatedBench, device: _BiasedDevice, points_per_decade: int | None
    ) -> None:
        plan, size = device.plan(points_per_decade=points_per_decade), 2 * abs(device.current())
        before = len(bench.chip.events("samples"))
        readings = device.record(Burst(plan, plan.samples, size), plan.duration + _SPARE)
        true = bench.chip.events("samples")[before:]
        times, currents = (
            [x for entry in true for x in entry[key]][: plan.samples] for key in ("times", "current")
        )
        assert (readings.status == NORMAL).sum() == plan.samples
        assert readings.start == pytest.approx(times[0], abs=readings.start_error + 1e-6)
        assert readings.axis == pytest.approx(
            np.subtract(times, times[0]), abs=2 * readings.start_error + 2e-4
        )
        assert readings.axis == pytest.approx(plan.times(plan.samples), abs=plan.interval / 2)
        assert readings.current == pytest.approx(currents, rel=0.01)

    def test_a_burst_that_is_cut_short_keeps_its_samples_and_its_bias(self, device: _BiasedDevice) -> None:
        plan, current = device.plan(1000), device.current()
        readings = device.record(Burst(plan, plan.samples, 2 * abs(current)), _SAMPLES * plan.interval)
        assert _SAMPLES / 2 <= np.isfinite(readings.current).sum() <= _SAMPLES + 2
        assert (readings.status[np.isnan(readings.current)] == 0).all()
        assert device.current() == pytest.approx(current, rel=0.3)

    def test_a_current_beyond_the_range_never_passes_for_a_reading(self, device: _BiasedDevice) -> None:
        plan = device.plan()
        device.bench.fixture.set_bias("measure", 2 * device.vg, device.vd)
        current = device.current()
        readings = device.record(Burst(plan, plan.samples, abs(current) / 1000), plan.duration + _SPARE)
        believed = readings.current[readings.status == NORMAL]
        assert believed == pytest.approx(np.full(len(believed), current), rel=0.3)

    def test_the_delay_after_a_step_is_true_and_an_abort_does_not_undo_the_step(
        self, bench: SimulatedBench, device: _BiasedDevice
    ) -> None:
        fixture, plan, size = device.bench.fixture, device.plan(1000), 2 * abs(device.current())
        fixture.set_bias("stress", 2 * device.vg, 0.0)
        device.bench.switch(device.number, "stress")
        fixture.load(device.number, "measure")
        if not (step := fixture.delegate_switch()):
            fixture.latch()
        before = len(bench.chip.events("samples"))
        readings = device.record(Burst(plan, plan.samples, size, step), _SPARE)
        device.bench.switch(device.number, "standby")
        *_, stress = (spell for spell in bench.chip.spells(device.number) if spell.vg == 2 * device.vg)
        first = bench.chip.events("samples")[before]["times"][0]
        assert stress.end <= first
        assert math.isfinite(readings.delay) == bool(step)
        assert not abs(readings.delay - (first - stress.end)) > readings.delay_error + 1e-9

    def test_zero_ends_a_burst_and_its_samples_can_still_be_read(
        self, bench: SimulatedBench, device: _BiasedDevice
    ) -> None:
        plan, meters = device.plan(1000), device.bench.meters
        meter = meters.arm(Burst(plan, plan.samples, 2 * abs(device.current())))
        meter.wait(meter.trigger() + _SAMPLES * plan.interval)
        meters.zero()
        assert set({entry["role"]: entry["volts"] for entry in bench.chip.events("source")}.values()) <= {
            0,
            None,
        }
        assert np.isfinite(meter.collect().current).sum() >= _SAMPLES / 2

    @pytest.mark.parametrize("points_per_decade", [None, 10])
    def test_the_watchdog_can_switch_off_in_the_middle_of_a_burst(
        self, bench: SimulatedBench, device: _BiasedDevice, points_per_decade: int | None
    ) -> None:
        plan = device.plan(10_000, points_per_decade)
        began = device.bench.meters.arm(Burst(plan, plan.samples, 1e-3)).trigger()
        device.bench.close()
        shutdown = bench.connect().make_safe()
        assert shutdown.faults == []
        assert (shutdown.sources_off or math.inf) < began + 5
        bench.chip.assert_all_off()
        bench.chip.assert_no_violation()

    def test_an_instrument_that_lost_its_power_is_noticed(
        self, bench: SimulatedBench, device: _BiasedDevice
    ) -> None:
        bench.power_cycle(bench.settings.bench.meter_names[device.drain])
        with pytest.raises(BenchError):
            device.bench.meters.check(())
