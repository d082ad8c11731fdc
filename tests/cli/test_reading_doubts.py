"""A doubt about how a file was read withholds trust wherever the trace is analyzed."""

import json

import pytest

from labrtn import open_run, reanalyze
from labrtn.pipeline.trace.diagnostics import file_quality_warnings
from tests.cli.commands import labrtn
from tests.pipeline.helpers import rtn_file


def analyze(*arguments):
    done = labrtn("analyze", *arguments, "--json")
    assert done.code == 0, done.err
    (trace,) = json.loads(done.out)["traces"]
    return trace


@pytest.fixture
def doubtful(tmp_path):
    """A sound trace under a heading that makes its currents a billion times too large."""
    rtn_file(path := tmp_path / "dev.csv")
    path.write_text("Time (ms),Id (A)\n" + path.read_text().partition("\n")[2])
    return path


def test_a_doubt_withholds_trust_until_its_flag_settles_it(doubtful):
    trace = analyze(doubtful)
    assert (trace["trusted"], trace["only_rough"], len(trace["traps"])) == (False, False, 1)
    (doubt,) = (found for found in trace["diagnostics"] if found["withholds_trust"])
    assert doubt["code"] == "implausible_size"
    assert trace["warnings"].count(doubt["message"]) == 1
    assert all(words in labrtn("analyze", doubtful).out for words in ("NOT trusted", "--signal"))
    assert analyze(doubtful, "--signal", "2 (nA)")["trusted"]


def test_a_doubt_stays_with_an_imported_run(doubtful, tmp_path):
    assert not analyze(doubtful, "--out", tmp_path / "run")["trusted"]
    reanalyze(tmp_path / "run", name="again")
    for results in ("online", "again"):
        (row,) = open_run(tmp_path / "run", results=results).traces.itertuples()
        assert (row.analyzed, row.trusted, row.only_rough) == (True, False, False)
        assert "too large" in row.warnings


def test_the_doubt_that_the_first_release_stored_as_text_still_counts():
    notes = ["3 samples have no value", "the bias is not constant: 'Vg' moves between 0 V and 1 V"]
    assert [doubt.code for doubt in file_quality_warnings({"notes": notes})] == ["unsteady_bias"]
