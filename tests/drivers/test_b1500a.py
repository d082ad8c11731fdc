import numpy as np
import pytest

from labrtn.clock import sleep
from labrtn.drivers.flex import Sampling
from labrtn.errors import BenchError
from tests.benches import PMOS, powered, rig, simulator

BIAS = {"measure_gate": -0.6, "measure_drain": -0.1}


def record(parts, sampling, current_range=15):
    analyzer = parts.bench.analyzer
    analyzer.force(BIAS)
    parts.bench.chip.switch(PMOS, "measure")
    analyzer.arm(sampling, sampling.samples, current_range)
    analyzer.trigger()
    sleep(parts.clock, sampling.duration)
    return analyzer.collect(sampling, sampling.samples)


def test_a_sampling_run_as_a_conversation(tmp_path):
    with powered(tmp_path) as parts:
        parts.traffic.clear()
        record(parts, Sampling(0.01, 1))
    assert [line.removeprefix("B1500A < ") for line in parts.traffic if line.startswith("B1500A <")] == [
        "DV 5,0,-0.6,0.005;DV 6,0,-0.1,0.005",  # SMU3 and SMU4 sit in slots 5 and 6
        "ERRX?",
        "MCC;MM 10,6;RI 6,-15;AIT 0,3,0.005;ML 1;MT 0,0.01,100;MSC 1,2",
        "ERRX?",
        "XE",
    ]


@pytest.mark.parametrize("name", ["slot 1", "smu5", "smu1"])
def test_a_role_needs_a_source_unit_of_its_own(tmp_path, name):
    wrong = simulator(bench__analyzer__roles__measure_drain=name).bench
    with rig(tmp_path, driven_as=wrong) as parts, pytest.raises(BenchError, match=r"slots \[3, 4, 5, 6\]"):
        parts.bench.identify()


def test_spot_sweep_and_sampling_agree(tmp_path):
    with powered(tmp_path, population__pmos=[]) as parts:
        sampled = record(parts, Sampling(0.01, 1))
        spot, status = parts.bench.analyzer.spot("measure_drain")
        swept = parts.bench.analyzer.sweep(0, -1.2, 61)
    assert status == "N"
    assert swept.axis == pytest.approx(np.linspace(0, -1.2, 61))
    assert [spot, swept.current[30]] == pytest.approx([sampled.current.mean()] * 2, rel=0.02)  # noise is 0.3%
    assert sampled.axis == pytest.approx(0.01 * np.arange(100))


@pytest.mark.parametrize("interval", [1e-4, 0.01])
def test_skipped_samples_stay_as_gaps(tmp_path, interval):
    with powered(tmp_path, faults=[{"kind": "skipped_samples"}]) as parts:
        readings = record(parts, Sampling(interval, 100 * interval))
    assert np.flatnonzero(np.isnan(readings.current)).tolist() == [50, 51, 52]
    assert np.flatnonzero(readings.status == 0).tolist() == [50, 51, 52]
    assert readings.axis == pytest.approx(interval * np.arange(100))


def test_log_sampling_takes_its_times_from_the_index(tmp_path):
    with powered(tmp_path) as parts:
        readings = record(parts, Sampling(0.002, 2000, 10))
    assert readings.axis[:3] == pytest.approx([0, 0.002, 0.004])
    assert readings.axis[[30, 60]] + 0.002 == pytest.approx([2, 2000])
    assert np.isfinite(readings.current).all()


def test_overflow_is_missing_and_keeps_its_letter(tmp_path):
    with powered(tmp_path) as parts:
        readings = record(parts, Sampling(0.01, 1), current_range=12)
    assert np.isnan(readings.current).all()
    assert set(readings.status) == {ord("V")}


def test_the_longest_run_arrives_whole(tmp_path):
    with powered(tmp_path) as parts:
        readings = record(parts, Sampling(1e-4, 10.0001))
    assert np.count_nonzero(np.isfinite(readings.current)) == 100_001


@pytest.mark.parametrize(
    "volts", [{"stress_gate": -3.01}, {"measure_gate": 1.4}, {"stress_drain": float("nan")}]
)
def test_limits_hold_below_the_recipes(tmp_path, volts):
    with powered(tmp_path) as parts:
        with pytest.raises(BenchError, match="refused"):
            parts.bench.analyzer.force({"measure_drain": -0.1, **volts})
        with pytest.raises(BenchError, match="refused"):
            parts.bench.analyzer.sweep(0, -2, 11)
        assert not any(source.volts for source in parts.world.chip.sources.values())


def test_an_error_in_the_queue_is_raised(tmp_path):
    with powered(tmp_path) as parts:
        parts.world.analyzer.power_cycle()
        with pytest.raises(BenchError, match="error 200"):
            parts.bench.analyzer.force(BIAS)


def test_safe_gets_past_a_command_that_blocks_the_abort(tmp_path):
    with powered(tmp_path) as parts:
        parts.bench.analyzer.force({"stress_gate": -2.5})
        parts.bench.analyzer.arm(Sampling(0.01, 1000), 100_000, 15)
        parts.bench.analyzer.trigger()
        parts.world.analyzer.feed(b"*OPC?\n")
        parts.bench.analyzer.make_safe()
        assert not parts.world.chip.sources
        assert parts.clock.now() < 20
