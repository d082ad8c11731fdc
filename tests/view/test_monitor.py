"""What the page and the report say of a run, against the journal and the simulated chip's own record."""

import shutil

import pytest

from labrtn import review
from labrtn.core.formatting import quantity_text
from labrtn.pipeline.run import open_run
from labrtn.reports.monitor import RunMonitor, UntrustedTrace, count_reasons
from labrtn.reports.overview import overview
from labrtn.sim.truth import read_record
from labrtn.store.journal import this_process
from labrtn.store.layout import JOURNAL, Flag
from labrtn.store.lines import LineReader, LineWriter
from labrtn.view.charts.chip import chip_chart
from labrtn.view.charts.inspection import Inspector
from labrtn.view.live.reviewing import by_influence


def append(file, *entries):
    lines = LineWriter(file)
    for entry in entries:
        lines.append(entry)
    lines.close()


def test_the_cells_under_stress_are_those_of_the_chip(campaign, tmp_path):
    run = shutil.copytree(
        campaign, tmp_path / "run", ignore=shutil.ignore_patterns(JOURNAL, "*.0", "results")
    )
    states, monitor, most = list(read_record(campaign / "truth", "state")), RunMonitor(run), 0
    lines = (campaign / JOURNAL).read_bytes().splitlines(keepends=True)
    for line, event in zip(lines, LineReader(campaign / JOURNAL).new_entries(), strict=True):
        with (run / JOURNAL).open("ab") as file:
            file.write(line)
        if event["event"] == "stress_began":
            monitor.refresh()
            truth = {state["device"]: state["mode"] for state in states if state["t"] <= event["t"] + 1e-3}
            tips = chip_chart(monitor, "mode").marks[0].tips
            stressed = {f"device {device}: stress" for device, mode in truth.items() if mode == "stress"}
            assert {tip for tip in tips if tip.endswith("stress")} == stressed
            most = max(most, len(stressed))
    monitor.refresh()
    assert most > 10
    assert not monitor.modes


def test_the_map_shows_each_device_s_latest_shift(campaign):
    cells = chip_chart(RunMonitor(campaign), "shift").marks[0]
    last = open_run(campaign).traces.query("kind == 'recovery'").groupby("device").last()
    assert [tip.removesuffix(", untrusted") for tip in cells.tips] == [
        f"device {device}: {quantity_text(shift, 'V')}" for device, shift in last["shift_start"].items()
    ]
    assert list((cells.left + cells.right) / 2) == pytest.approx(list(last["column"]))
    assert cells.colors[last["shift_start"].argmax()] == "#fde737"  # the scale's bright end


def test_a_dead_runner_is_told_from_a_live_one_and_from_a_failed_run(empty):
    monitor, stress = RunMonitor(empty), {"event": "stress_began", "t": 1.0, "device": 1, "cycle": 0}

    def after(*events):
        append(empty / JOURNAL, *events)
        monitor.refresh()
        return overview(monitor)

    alive = after(
        {"event": "started", **this_process()}, stress, {"event": "reading", "temperature_c": 84.96}
    )
    assert (alive.state, alive.alarms, alive.figures["Temperature"]) == ("running", [], "85.0 °C")
    dead = after({"event": "started", **this_process(), "born": 0.0})
    assert dead.state == "died"
    assert "left 1 device under stress" in dead.alarms[0]
    failed = after(
        {"event": "retired", "device": 0, "reason": "open"},
        {"event": "ended", "state": "failed", "reason": "the supply tripped"},
    )
    assert failed.alarms == ["The run failed: the supply tripped"]
    assert failed.warnings == ["Devices that failed and are no longer measured: 0 (open)."]


def test_a_flagged_trace_is_listed_and_a_damaged_one_says_so(empty):
    entry = {"event": "trace", "kind": "recovery", "row": 0, "device": 1, "n_valid": 10, "checksum": 0}
    append(empty / JOURNAL, entry | {"flags": int(Flag.LATE)})
    monitor = RunMonitor(empty)
    assert monitor.untrusted_traces() == [
        UntrustedTrace("recovery/0", "recovery/0", 1, ("The measurement is flagged: late.",))
    ]
    damaged = Inspector(monitor).fit("recovery/0")
    assert "is damaged" in damaged.warnings[0]
    assert not damaged.timeline().marks


def test_a_fit_that_differs_from_the_stored_one_says_so(imported):
    monitor = RunMonitor(imported)
    assert not any("differs" in text for text in Inspector(monitor).fit("rtn/2").warnings)
    monitor.summaries["rtn/2"] = monitor.summaries["rtn/2"]._replace(traps=5)
    assert "has 5 traps" in Inspector(monitor).fit("rtn/2").warnings[-1]


def test_reasons_that_differ_only_in_numbers_are_counted_together():
    reasons = [
        ("A trap of 1.2e-09 has 1/f noise.", "A trap of 3 mV has 1/f noise."),
        ("A trap of 7 has 1/f noise.",),
    ]
    assert count_reasons([UntrustedTrace("", "", None, each) for each in reasons]) == [
        ("A trap of … has 1/f noise.", 2)
    ]


def test_untrusted_traces_come_by_their_influence_and_leave_once_settled(copied):
    monitor = RunMonitor(copied)
    usual, far = [
        link for link, job in monitor.jobs.items() if "recovery" in link and not job.trace["cycle"]
    ][:2]
    monitor.summaries[far] = monitor.summaries[far]._replace(shift=1.0)
    untrusted_traces = [UntrustedTrace(link, link, None, ("why",)) for link in (usual, far)]
    assert by_influence(monitor, untrusted_traces) == [far, usual]

    review(copied).exclude_trace(far)
    monitor.refresh()
    assert far not in monitor.summaries
    review(copied).undo(1)
    monitor.refresh()
    assert monitor.summaries[far] == RunMonitor(copied, review=False).summaries[far]
