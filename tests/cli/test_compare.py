"""`labrtn compare` on result sets whose differences are known."""

import json

import pytest

from labrtn import open_run, reanalyze
from labrtn.store.results import writing_results
from tests.cli.commands import labrtn
from tests.pipeline.helpers import copy_of_run, lines


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return reanalyze(copy_of_run(tmp_path_factory.mktemp("compare")), name="a").path


def compare(*arguments):
    return json.loads(labrtn("compare", *arguments, "--json").out)


def test_the_same_analysis_is_identical_wherever_it_is_kept(run, tmp_path):
    reanalyze(run, name="b", select="kind=recovery", into=tmp_path)
    found = compare(run, "a", tmp_path / "b.jsonl")
    assert [found["traces"][key] for key in ("in_both", "identical", "only_first", "only_second")] == [
        8,
        8,
        4,
        0,
    ]
    assert (found["emissions"]["paired"], found["most_different"]) == (len(open_run(run).emissions), [])
    assert "8 of 8 traces" in labrtn("compare", run, "a", tmp_path / "b.jsonl").out


def test_planted_differences_are_found(run):
    results = lines(run, "a")
    richest = max(results, key=lambda line: len(line.get("emissions", ())))
    total = sum(len(line.get("emissions", ())) for line in results)
    del richest["emissions"][0]
    richest["emissions"][0]["time"] += 100
    with writing_results(run, "changed") as changed:
        for line in results:
            for emission in line.get("emissions", ()):
                emission["amplitude"] *= 1.1
            line.get("emissions", []).reverse()
            changed.append(
                line | ({"vth_max_gm": line["vth_max_gm"] + 0.002} if "vth_max_gm" in line else {})
            )
    found = compare(run, "a", "changed")
    assert [found["emissions"][key] for key in ("first", "second", "paired")] == [total, total - 1, total - 2]
    assert found["emissions"]["amplitude_ratio"]["median"] == pytest.approx(1.1)
    assert found["sweeps"]["largest_vth_difference"] == pytest.approx(0.002)
    name = f"recovery/{richest['row']}"
    assert [(row["name"], row["unpaired"]) for row in found["most_different"]] == [(name, 3)]
    assert name in labrtn("compare", run, "a", "changed").out


def test_amperes_are_not_compared_with_volts(run):
    reanalyze(run, name="amperes", amperes=True, select="kind=recovery")
    found = compare(run, "a", "amperes", "--select", "cycle=1")
    assert (found["traces"]["different_units"], found["emissions"]["first"]) == (4, 0)
    assert "no trace in common" in labrtn("compare", run, "a", "amperes", "--select", "kind=rtn").err


def test_a_missing_set_is_not_replaced_by_another(run):
    done = labrtn("compare", run, "online", "a")
    assert (done.code, "no result set 'online'; it has: a" in done.err) == (2, True)
