"""Runs on a chip of ring oscillators, checked against the simulated chip's own record."""

from functools import cache

import numpy as np
import pytest

import labrtn
from labrtn.config.yamlfile import SourceMap
from labrtn.engine.connection.setup import load_simulator
from labrtn.reports.statistics import run_statistics
from labrtn.sim.server import serving
from labrtn.sim.settings import SimulatorFile
from labrtn.sim.truth import read_record
from labrtn.store.journal import Journal
from labrtn.store.verify import find_damage
from tests.benches import changed, interrupt_at, rig, violations, write_yaml

STEADY = {"population__nmos": [], "population__pmos": [], "ring__spread": 0, "ring__jitter": 0}
DIVIDER = {
    "bench__chip__rings__counter_bits": None,
    "bench__chip__rings__divider": 64,
    "bench__daq__counting__input": "Dev1/ctr0",
}


@cache
def shipped():
    return load_simulator(rings=True).model_dump(mode="json")


def rings_file(folder, **changes):
    return write_yaml(folder / "simulator.yaml", changed(shipped(), **changes))


def recipe(rings=2, vdd=0.65, gate=2.2e-3, gates=500):
    return {
        "name": "rings",
        "devices": {"first": rings},
        "steps": [{"ring": {"vdd": vdd, "gate": gate, "gates": gates}}],
    }


@pytest.mark.parametrize(
    ("counter", "gate", "gates"), [({}, 2.2e-3, 500), (DIVIDER, 2.2e-3, 500), (DIVIDER, 10, 200)]
)
def test_both_counters_give_the_true_frequency_across_their_wraps(tmp_path, counter, gate, gates):
    run = labrtn.run(
        recipe(1, gate=gate, gates=gates),
        tmp_path / "run",
        sim=rings_file(tmp_path, **STEADY, **counter),
        analyze=False,
    )
    trace = run.trace("ring", 0)
    assert np.abs(trace.values - 300e6 / trace.hertz_per_count).max() <= 1
    assert trace.values.sum() > 2 ** (32 if gate == 10 else 0 if counter else 24)
    assert (trace.supply, run.data["ring"]["counts"].dims) == (0.65, ("trace", "sample"))
    assert trace.aperture == gate
    assert violations(run.path) == []


def test_the_frequency_follows_the_supply_that_is_really_there(tmp_path):
    run = labrtn.run(recipe(1, vdd=0.9), tmp_path / "run", sim=rings_file(tmp_path, **STEADY), analyze=False)
    assert run.trace("ring", 0).values.mean() / 2.2e-3 == pytest.approx(300e6 * 2**1.3 * 0.65 / 0.9)


@pytest.mark.parametrize(
    ("changes", "asked", "message"),
    [
        ({"bench__daq__counting__model": "usb-6501"}, {}, "has no sample clock"),
        ({"bench__daq__counting__model": "usb-6341"}, {}, "too few for a 24-bit counter"),
        ({"bench__daq__counting__model": "usb-6343"}, {"gate": 5e-7}, "times gates from 1 us"),
        ({}, {"gate": 2.200005e-3}, "steps of 10 ns"),
        ({}, {"gate": 0.02}, "overflow within one gate; the gate must be under 18.6 ms"),
        (
            DIVIDER | {"bench__chip__rings__divider": 32},
            {},
            "may reach 28.1 MHz, but the USB-6363 counts up to 25 MHz",
        ),
        ({}, {"vdd": 1.05}, "allows 0.55 to 1 V"),
        ({"bench__daq__counting__input": "Dev1/ctr0"}, {}, "needs port 0"),
    ],
)
def test_what_would_miscount_is_refused_before_anything_is_on(tmp_path, changes, asked, message):
    with pytest.raises(labrtn.InputError, match=message):
        labrtn.plan(recipe(**asked), sim=rings_file(tmp_path, **changes))


def test_a_recipe_and_a_chip_of_different_kinds_are_refused(tmp_path):
    with pytest.raises(labrtn.InputError, match="only ring oscillators"):
        labrtn.plan("demo", sim=rings_file(tmp_path))
    with pytest.raises(labrtn.InputError, match="has no ring oscillators"):
        labrtn.plan(
            "ring-840",
            bench=write_yaml(tmp_path / "bench.yaml", load_simulator().bench.model_dump(mode="json")),
        )


def test_a_ring_faster_than_its_description_stops_the_run(tmp_path):
    with pytest.raises(labrtn.BenchError, match="above the chip description's highest_frequency"):
        labrtn.run(recipe(), tmp_path / "run", sim=rings_file(tmp_path, ring__frequency=2e9), analyze=False)


def test_a_wrong_terminal_counts_nothing(tmp_path):
    wrong = SimulatorFile.parse(
        changed(shipped(), bench__daq__counting__terminal="/Dev1/PFI1"), SourceMap("test")
    )
    with rig(tmp_path, driven_as=wrong.bench, settings=load_simulator(rings=True)) as parts:
        parts.bench.power_up()
        assert not parts.bench.fixture.count(0, 1e-3, 10)[1].any()


def test_a_stopped_count_is_taken_again_on_resume(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        interrupt_at(patch, 7)
        with pytest.raises(KeyboardInterrupt):
            labrtn.run(recipe(5), tmp_path, sim=True, analyze=False)
    assert 0 < len(Journal(tmp_path).traces) < 5
    run = labrtn.resume(tmp_path, analyze=False)
    assert (run.traces["device"].tolist(), run.status["flags"]) == ([0, 1, 2, 3, 4], {})
    assert (list(find_damage(tmp_path)), violations(tmp_path)) == ([], [])


def test_rings_are_counted_on_a_served_bench_and_analyzed_online(tmp_path):
    tau = {"median": 0.03, "decades": 0}
    layer = {
        "count": 0.15,
        "amplitude": 4e-3,
        "capture": tau,
        "emission": tau,
        "capture_energy": [0, 0],
        "emission_energy": [0, 0],
    }
    settings = changed(shipped(), population__nmos=[], population__pmos=[layer], hardware__line_write=0)
    with serving(SimulatorFile.parse(settings, SourceMap("test")), 0, tmp_path) as bench:
        run = labrtn.run(
            recipe(4, gate=1e-3, gates=1000),
            tmp_path / "run",
            bench=write_yaml(tmp_path / "bench.yaml", bench),
        )
    planted = {ring["device"]: sum(ring["step"]) for ring in read_record(tmp_path / "truth", "device")}
    expected = run.traces["device"].map(planted).to_numpy()
    assert expected.max() > 1e-3
    assert run.traces["df_over_f"].to_numpy() == pytest.approx(expected, abs=1.5e-4)  # three times the jitter
    assert (run.traces["df_over_f_raw"].to_numpy() > expected + 1.5e-4).all()


def test_the_statistics_of_a_ring_run_have_raw_and_corrected_fits(tmp_path):
    run = labrtn.run(recipe(24, gates=1500), tmp_path / "run", sim=True)
    report = run_statistics(run)
    assert report["rings"][0].table["used"].tolist() == [24]
    assert report["ring_fit"][0].result.devices == report["ring_fit"][0].tallies[0].used == 24
    assert "100" in report["ring_series"][0].warnings[0]  # the rings that the correction needs
    assert (run.traces["df_variance"] < (run.traces["df_over_f_raw"] / 2) ** 2).all()


@pytest.mark.parametrize(("port", "terminal"), [("port1", "/Dev1/PFI0"), ("port2", "pfi13")])
def test_a_terminal_that_is_also_a_control_line_is_refused(tmp_path, port, terminal):
    file = rings_file(tmp_path, bench__daq__port=f"Dev1/{port}", bench__daq__counting__terminal=terminal)
    with pytest.raises(labrtn.InputError, match="is the same pin as line"):
        labrtn.plan(recipe(), sim=file)


def test_a_count_starts_when_its_first_gate_opens(tmp_path):
    run = labrtn.run(
        recipe(1, gate=10, gates=20), tmp_path / "run", sim=rings_file(tmp_path, **DIVIDER), analyze=False
    )
    opened = list(read_record(run.path / "truth", "device"))[-1]["t"]
    assert run.traces["t_start"][0] == pytest.approx(opened, abs=1e-6)
