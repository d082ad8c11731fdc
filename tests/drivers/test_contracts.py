"""labrtn's own drivers pass the suite that it offers to plug-ins."""

import math
from dataclasses import replace

import pytest

from labrtn.drivers.keithley.k2600 import Keithley2600
from labrtn.testing import SourceMeterContract, TemperatureControllerContract
from tests.benches import TWO_KEITHLEYS, pymeasure_pair

METERS = {
    "B1500A": ("probe-b1500a", {}),
    "B1500A on the array": ("simulator", {}),
    "2600B": ("probe-keithley", {}),
    "B1530A": ("probe-wgfmu", {}),
    "two 2600B on the array": ("simulator", TWO_KEITHLEYS),
    "PyMeasure 2400": ("probe-keithley", pymeasure_pair(2400, 2450)),
    "PyMeasure 2450": ("probe-keithley", pymeasure_pair(2450, 2400)),
}
ADDRESS = {"address": "GPIB0::9::INSTR"}
FORCERS = {
    "manual": {"model": "manual"},
    "PyMeasure": ADDRESS | {"model": "pymeasure", "driver": "temptronic.ATS545", "limits_c": [-40, 150]},
    **{
        name: ADDRESS | {"dialect": name, "air_limits_c": [-40, 170]}
        for name in ("t2500", "t2420", "thermostream")
    },
}


class TestMeters(SourceMeterContract):
    @pytest.fixture(params=METERS)
    def bench(self, request, simulated_bench):
        simulator, changes = METERS[request.param]
        return simulated_bench(simulator, bench=changes)


class TestForcers(TemperatureControllerContract):
    @pytest.fixture(params=FORCERS)
    def bench(self, request, simulated_bench):
        return simulated_bench(bench={"forcer": FORCERS[request.param]})


class TestAFaultyDriverFails:
    device = SourceMeterContract.device

    @pytest.fixture
    def bench(self, simulated_bench):
        return simulated_bench("probe-keithley")

    def test_if_its_check_gives_nan(self, bench, monkeypatch):
        monkeypatch.setattr(Keithley2600, "check", lambda _: {"humidity": math.nan})
        with pytest.raises(AssertionError, match="humidity"):
            SourceMeterContract().test_a_check_gives_numbers(bench)

    @pytest.mark.parametrize("wrong", [{"delay_error": math.nan}, {"delay_error": math.inf}, {"delay": 1.0}])
    def test_if_its_delay_is_wrong_or_has_no_bounds(self, bench, device, monkeypatch, wrong):
        collect = Keithley2600.collect
        monkeypatch.setattr(Keithley2600, "collect", lambda meter: replace(collect(meter), **wrong))
        with pytest.raises(AssertionError):
            SourceMeterContract().test_the_delay_after_a_step_is_true_and_an_abort_does_not_undo_the_step(
                bench, device
            )
