"""A defect with three states, from its file to the tables, the exports and the report."""

import json

import numpy as np
import pandas as pd
import pytest

from labrtn import open_run
from labrtn.store.results import ResultReader, writing_results
from tests.analysis.auto.traces import markov
from tests.cli.commands import labrtn
from tests.pipeline.helpers import DT, rtn_file, save

LEVELS = np.array([0, 4e-3, 11e-3])
RATES = np.array([[0, 20, 0], [30, 0, 15], [0, 40, 0]])  # per second, each seen 100 times or more


@pytest.fixture(scope="module")
def collected(tmp_path_factory):
    folder, rng, n = tmp_path_factory.mktemp("multi_state"), np.random.default_rng(0), 30_000
    shift = LEVELS[markov(rng, RATES * DT, n)] + rng.normal(0, 2e-4, n)
    three = save(folder / "three_rtn.csv", "t (s),dVth (V)", DT * np.arange(n), shift)
    done = labrtn("analyze", three, rtn_file(folder / "two_rtn.csv"), "--out", folder / "run")
    assert done.code == 0, done.err
    return folder / "run", done.out


def assert_has_the_defect(run):
    assert run.traces["defects"].tolist() == [1, 0]
    assert run.defects["level"].tolist() == pytest.approx(LEVELS, abs=5e-5)
    assert run.defects["mean_dwell"].tolist() == pytest.approx(1 / RATES.sum(axis=1), rel=0.35)
    assert run.defects["occupancy"].tolist() == pytest.approx([12 / 23, 8 / 23, 3 / 23], abs=0.08)
    rates = np.zeros((3, 3))
    rates[run.rates["from_state"], run.rates["to_state"]] = run.rates["rate"]
    assert rates == pytest.approx(RATES, rel=0.35, abs=1)
    assert run.rates["step_size"][0] == pytest.approx(4e-3, rel=0.02)


def test_the_tables_and_the_printout_have_its_levels_and_rates(collected):
    path, printed = collected
    run = open_run(path)
    assert_has_the_defect(run)
    assert not run.defects["joint"].any()
    assert "multi_state" in run.traces["codes"][0]
    assert all(words in printed for words in ("1 multi-state defect, 3 levels", "11.0 mV", "to 2"))


@pytest.mark.parametrize(
    ("quantity", "offset", "sign"), [("vth", 0, 1), ("current", 1, -1), ("current", -1, 1)]
)
def test_levels_and_rates_of_the_first_release_are_in_the_same_tables(
    collected, tmp_path, quantity, offset, sign
):
    path, _ = collected
    name = f"old-{quantity}{offset}"
    with writing_results(path, name) as lines:
        for line in ResultReader(path).refresh():
            del line["defects"], line["diagnostics"]
            if "rates" in line:
                levels = offset + sign * np.array(line["levels"][::sign])
                line |= {
                    "quantity": quantity,
                    "levels": levels,
                    "rates": np.array(line["rates"])[::sign, ::sign],
                }
            lines.append(line)
    run = open_run(path, results=name)
    assert_has_the_defect(run)
    assert run.defects["joint"].all()
    assert run.traces["codes"].tolist() == [[], []]


def test_exports_and_the_report_show_it(collected, tmp_path):
    path, _ = collected
    assert labrtn("export", path, "--out", tmp_path / "x.csv", "--table", "defects,rates,traces").code == 0
    defects, rates, traces = (
        pd.read_csv(tmp_path / f"x-{name}.csv") for name in ("defects", "rates", "traces")
    )
    assert defects["level (V)"].tolist() == pytest.approx(LEVELS, abs=5e-5)
    assert rates["rate (1/s)"].tolist() == pytest.approx(open_run(path).rates["rate"].tolist())
    assert "multi_state" in json.loads(traces["codes"][0])
    assert labrtn("report", path, "--out", tmp_path / "report.html").code == 0
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(words in page for words in ("Multi-state defects", "rate to 2", "row of a multi-state defect"))


def test_the_meter_and_the_number_of_traps_can_be_given(tmp_path):
    file, flags = rtn_file(tmp_path / "rtn.csv"), ("--aperture", "0.5ms", "--response", "0", "--traps", "0")
    assert labrtn("analyze", file, *flags, "--out", tmp_path / "run").code == 0
    run = open_run(tmp_path / "run")
    (row,) = run.traces.itertuples()
    assert (row.aperture, row.traps, "forced_count" in row.codes) == (5e-4, 0, True)
    assert run.result_sets["settings"].tolist() == ["response=0.0, traps=0"]
    for wrong in "--aperture=-1", "--response=-1", "--traps=9", "--traps=1 --method=mle":
        assert labrtn("analyze", file, *wrong.split()).code == 2
    assert "only to files" in labrtn("analyze", tmp_path / "run", "--aperture", "1ms").err
