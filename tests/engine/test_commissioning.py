"""`doctor --outputs` against benches on which each assumption is true, or false."""

import re
from pathlib import Path

import pytest

import labrtn
from labrtn.config import builtin
from labrtn.drivers.commissioning import Commissioning
from labrtn.engine.connection.setup import Setup, load_simulator
from labrtn.engine.doctor.checks import BenchCheck
from labrtn.sim.truth import read_record
from labrtn.store.journal import Journal
from tests.benches import bti, powered, simulator_file, spells, violations


@pytest.fixture
def short_read_out(monkeypatch):
    monkeypatch.setattr("labrtn.drivers.keysight.flex.MAX_SAMPLES", 2000)


def verdicts(folder, **changes):
    with powered(folder, **changes) as parts:
        return {verdict.assumption: verdict for verdict in Commissioning(parts.bench).verdicts()}


def test_every_assumption_of_the_manual_gets_a_verdict_and_nothing_is_stressed(tmp_path):
    manual = (Path(__file__).parents[2] / "docs/reference/assumptions.md").read_text("utf-8")
    by_doctor, by_hand = (
        set(re.findall(r"^\| `([a-z-]+)` \|", part, re.M)) for part in manual.split("## Checked by hand")
    )
    found = verdicts(tmp_path) | verdicts(tmp_path / "rings", settings=load_simulator(rings=True))
    found |= verdicts(tmp_path / "probe", settings=load_simulator(builtin.ROOT / "sim/probe-keithley.yaml"))
    assert {name for name, verdict in found.items() if verdict.outcome == "confirmed"} == by_doctor
    assert set(found) - by_doctor == by_hand
    assert max(abs(entry["volts"] or 0) for entry in read_record(tmp_path / "truth", "source")) == 0.6
    assert {spell[:2] for own in spells(tmp_path).values() for spell in own} == {("measure", 0.6)}
    assert violations(tmp_path) == violations(tmp_path / "rings") == []


@pytest.mark.usefixtures("short_read_out")
@pytest.mark.parametrize(
    ("hardware", "contradicted"),
    [
        ({"after_abort": "no_data"}, {"abort": False}),
        ({"buffer_items": 4000}, {"buffer": False}),
        ({"sample_overhead": 2e-4}, {"fast-samples": False, "buffer": False}),
        ({"clock_error": 5e-4}, {"clock": False}),
        (
            {"log_duplicates": "drop", "clear_resets": False, "lines_hold": False},
            {"log-spacing": True, "device-clear": True, "lines-hold": True},
        ),
        ({"streams": True, "ranging_time": 0.11, "dummy_value": "199.999E+99"}, {}),
    ],
    ids=str,
)
def test_a_false_assumption_is_contradicted_and_no_other(tmp_path, hardware, contradicted):
    found = verdicts(tmp_path, hardware=hardware).values()
    assert {v.assumption: v.ok for v in found if v.outcome == "contradicted"} == contradicted


@pytest.mark.usefixtures("short_read_out")
def test_the_timing_that_the_doctor_writes_serves_a_campaign_as_it_is(tmp_path):
    slow = {"trigger_latency": 0.2, "transfer": 15e3, "line_write": 0.003, "data_delay": 0.3}
    check = BenchCheck(Setup.choose(None, simulator_file(tmp_path, hardware=slow)), tmp_path, outputs=True)
    remedies = " ".join(finding.text for finding in check.findings() if not finding.ok)
    assert set(re.findall(r"set timing\.(\w+)", remedies)) == set(slow)
    timing, report = check.write_files()
    assert all(text in report.read_text("utf-8") for text in ("pyvisa: ", "B1500A < XE", "abort confirmed"))
    file = simulator_file(tmp_path, hardware=slow, bench__timing=timing.name)
    run = labrtn.run(bti(2), tmp_path / "run", sim=file, analyze=False)
    assert (Journal(run.path).latest["timing"]["allowed"], run.status["flags"]) == ({}, {})
