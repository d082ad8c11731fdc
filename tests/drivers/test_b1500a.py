"""The B1500A's driver against its model: sweeps, sampling, lost replies and the safe state."""

from dataclasses import replace

import numpy as np
import pytest

from labrtn.clock import sleep
from labrtn.core.acquisition import Burst
from labrtn.drivers.keysight import flex
from labrtn.drivers.keysight.flex import parse_items
from labrtn.drivers.keysight.placement import Trigger, place_samples
from labrtn.errors import BenchError
from tests.benches import PMOS, powered, rig, simulator

BIAS = {"measure_gate": -0.6, "measure_drain": -0.1}


def plan(*record):
    return replace(flex.sampling(*record), role="measure_drain")


def record(parts, sampling, current=1e-5):
    analyzer = parts.bench.instrument("analyzer")
    analyzer.force(BIAS)
    parts.bench.switch(PMOS, "measure")
    analyzer.arm(Burst(sampling, sampling.samples, current))
    analyzer.trigger()
    sleep(parts.clock, sampling.duration)
    return analyzer.collect()


def test_a_sampling_run_as_a_conversation(tmp_path):
    with powered(tmp_path) as parts:
        parts.traffic.clear()
        record(parts, plan(0.01, 1))
    assert [line.removeprefix("B1500A < ") for line in parts.traffic if line.startswith("B1500A <")] == [
        "DV 5,20,-0.6,0.005;DV 6,20,-0.1,0.005",  # SMU3 and SMU4 sit in slots 5 and 6
        "ERRX?",
        "MCC;MM 10,6;RI 6,-15;AIT 0,3,0.005;ML 1;MT 0,0.01,100;MSC 1,2",
        "TSR;ERRX?",
        "XE",
        "AB",
    ]


@pytest.mark.parametrize("name", ["slot 1", "smu5", "smu1"])
def test_a_role_needs_a_source_unit_of_its_own(tmp_path, name):
    wrong = simulator(bench__analyzer__roles__measure_drain=name).bench
    with rig(tmp_path, driven_as=wrong) as parts, pytest.raises(BenchError, match=r"slots \[3, 4, 5, 6\]"):
        parts.bench.identify()


def test_spot_sweep_and_sampling_agree(tmp_path):
    with powered(tmp_path, population__pmos=[]) as parts:
        sampled = record(parts, plan(0.01, 1))
        spot, status = parts.bench.meters.spot("measure_drain")
        swept = parts.bench.meters.sweep("measure_gate", "measure_drain", 0, -1.2, 61)
    assert status == "N"
    assert swept.axis == pytest.approx(np.linspace(0, -1.2, 61))
    assert [spot, swept.current[30]] == pytest.approx([sampled.current.mean()] * 2, rel=0.02)  # noise is 0.3%
    assert sampled.axis == pytest.approx(0.01 * np.arange(100))


@pytest.mark.parametrize("interval", [1e-4, 0.01])
def test_skipped_samples_stay_as_gaps(tmp_path, interval):
    with powered(tmp_path, faults=[{"kind": "skipped_samples"}]) as parts:
        readings = record(parts, plan(interval, 100 * interval))
    assert np.flatnonzero(np.isnan(readings.current)).tolist() == [50, 51, 52]
    assert np.flatnonzero(readings.status == 0).tolist() == [50, 51, 52]
    assert readings.axis == pytest.approx(interval * np.arange(100))


def test_log_sampling_takes_its_times_from_the_index(tmp_path):
    with powered(tmp_path) as parts:
        readings = record(parts, plan(0.002, 2000, 10))
    assert readings.axis[:3] == pytest.approx([0, 0.002, 0.004])
    assert readings.axis[[30, 60]] + 0.002 == pytest.approx([2, 2000])
    assert np.isfinite(readings.current).all()


def test_overflow_is_missing_and_keeps_its_letter(tmp_path):
    with powered(tmp_path) as parts:
        readings = record(parts, plan(0.01, 1), current=1e-8)
    assert np.isnan(readings.current).all()
    assert set(readings.status) == {ord("V")}


def test_the_longest_run_arrives_whole(tmp_path):
    with powered(tmp_path) as parts:
        readings = record(parts, plan(1e-4, 10.0001))
    assert np.count_nonzero(np.isfinite(readings.current)) == 100_001


@pytest.mark.parametrize(
    "volts", [{"stress_gate": -3.01}, {"measure_gate": 1.4}, {"stress_drain": float("nan")}]
)
def test_limits_hold_below_the_recipes(tmp_path, volts):
    with powered(tmp_path) as parts:
        with pytest.raises(BenchError, match="refused"):
            parts.bench.meters.force({"measure_drain": -0.1, **volts})
        with pytest.raises(BenchError, match="refused"):
            parts.bench.meters.sweep("measure_gate", "measure_drain", 0, -2, 11)
        assert not any(source.volts for source in parts.world.chip.sources.values())


def test_an_error_in_the_queue_is_raised(tmp_path):
    with powered(tmp_path) as parts:
        parts.world.models["analyzer"].power_cycle()
        with pytest.raises(BenchError, match="error 200"):
            parts.bench.meters.force(BIAS)


def test_safe_gets_past_a_command_that_blocks_the_abort(tmp_path):
    with powered(tmp_path) as parts:
        parts.bench.meters.force({"stress_gate": -2.5})
        parts.bench.instrument("analyzer").arm(Burst(plan(0.01, 1000), 100_000, 1e-5))
        parts.bench.instrument("analyzer").trigger()
        parts.world.models["analyzer"].feed(b"*OPC?\n")
        parts.bench.instrument("analyzer").make_safe()
        assert not parts.world.chip.sources
        assert parts.clock.now() < 20


@pytest.mark.parametrize("streams", [False, True])
@pytest.mark.parametrize(
    "hardware", [{"ranging_time": 0.005}, {"ranging_time": 0.11}, {"transfer": 1e3}], ids=str
)
def test_a_slow_sweep_arrives_whole(tmp_path, streams, hardware):
    with powered(tmp_path, hardware=hardware | {"streams": streams}) as parts:
        swept = parts.bench.meters.sweep("measure_gate", "measure_drain", 0, -1.2, 61)
    assert swept.axis == pytest.approx(np.linspace(0, -1.2, 61))


@pytest.mark.parametrize("transfer", [1e3, 15e3])
def test_a_slow_read_out_arrives_whole(tmp_path, transfer):
    with powered(tmp_path, hardware__transfer=transfer) as parts:
        assert np.isfinite(record(parts, plan(0.01, 20)).current).sum() == 2000


@pytest.mark.parametrize(
    ("hardware", "sampling", "samples"),
    [
        ({"sample_overhead": 0.09}, plan(0.01, 5), 50),  # each takes ten intervals
        ({"log_duplicates": "drop"}, plan(0.002, 2, 100), 180),  # would last 16 times as long
    ],
)
def test_a_run_that_overruns_is_aborted_although_its_data_stream(tmp_path, hardware, sampling, samples):
    with powered(tmp_path, hardware=hardware | {"streams": True}) as parts:
        began, readings = parts.clock.now(), record(parts, sampling)
        assert parts.bench.instrument("analyzer").errors() == {}
        assert parts.clock.now() - began < sampling.duration + 0.2
    assert np.isfinite(readings.current).sum() == samples


def test_samples_off_the_grid_keep_the_times_of_their_stamps():
    stamps = 0.2 + 0.0107 * np.arange(5)
    reply = ",".join(f"NAT{stamp:+.6E},NAI+1.000000E-06" for stamp in stamps)
    readings = place_samples(parse_items(reply.encode()), plan(0.01, 0.05), 5, Trigger((7.0, 7.002), 7.1))
    assert readings.axis == pytest.approx(stamps - 0.2)
    assert (readings.start, readings.start_error) == pytest.approx((7.201, 0.0011), abs=3e-5)


def test_a_b1514a_counts_when_units_are_numbered(tmp_path):
    roles = dict(
        zip(("stress_gate", "stress_drain", "measure_gate", "measure_drain"), (2, 3, 4, 5), strict=True)
    )
    with powered(
        tmp_path,
        hardware__modules=["B1514A", *["B1517A"] * 5],
        bench__analyzer__roles={role: f"SMU{number}" for role, number in roles.items()},
    ) as parts:
        parts.bench.meters.force({"stress_gate": -2.5})
        assert {role: s.volts for role, s in parts.world.chip.sources.items() if s.volts} == {
            "stress_gate": -2.5
        }


def test_no_source_changes_its_range_unfiltered_with_a_device_connected(tmp_path):
    with powered(tmp_path) as parts:
        parts.bench.switch(PMOS, "measure")
        parts.bench.meters.force(BIAS)
        parts.bench.meters.sweep("measure_gate", "measure_drain", 0, -1.2, 13)
        assert parts.world.chip.violations == []
        parts.world.models["analyzer"].feed(b"DV 5,0,-0.1;DV 5,0,-0.6\n")  # the filter alone is enough
        assert parts.world.chip.violations == []
        parts.world.models["analyzer"].feed(b"FL 0;DV 5,0,-0.1\n")
        assert "filter off" in parts.world.chip.violations[0]
