"""`labrtn export`: each format reads back with the same numbers, units and text."""

import json

import numpy as np
import openpyxl
import pandas as pd
import pytest
from pyarrow import parquet
from scipy.io import loadmat

from labrtn import open_run, read_traces, reanalyze
from tests.cli.commands import labrtn
from tests.pipeline.helpers import copy_of_run, rtn_file


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return reanalyze(copy_of_run(tmp_path_factory.mktemp("export")))


def export(run, out, *options):
    done = labrtn("export", run, "--out", out, *options)
    assert done.code == 0, done.err
    return out


def test_a_workbook_has_every_table_and_the_fits_of_stats(run, tmp_path):
    sheets = pd.read_excel(export(run.path, tmp_path / "out.xlsx"), sheet_name=None, engine="openpyxl")
    assert {"about", "devices", "traces", "emissions", "curves", "fits"} <= set(sheets)
    assert sheets["emissions"]["amplitude (V)"].tolist() == pytest.approx(
        run.emissions["amplitude"], rel=1e-14
    )
    assert sheets["devices"]["width (m)"].tolist() == [8e-8] * 4
    assert dict(sheets["about"].to_numpy())["notes"] == "=1+1"
    sections = json.loads(labrtn("stats", run.path, "--json").out)["sections"]
    (shifts,) = (section["rows"] for section in sections if section["name"] == "shifts")
    assert sheets["fit_shifts"]["total (V)"].tolist() == pytest.approx([row["total"] for row in shifts])
    assert set(sheets["fits"]["table"].dropna()) == {name for name in sheets if name.startswith("fit_")}


def test_csv_and_parquet_keep_every_digit_and_their_units(run, tmp_path):
    export(run.path, tmp_path / "out.csv", "--table", "emissions,curves", "--table", "traps")
    table = pd.read_csv(tmp_path / "out-emissions.csv", dtype=str)
    assert table["time (s)"].map(float).tolist() == run.emissions["time"].tolist()
    assert "subthreshold_slope (V/decade)" in pd.read_csv(tmp_path / "out-curves.csv")
    assert "tau_capture_low (s)" in pd.read_csv(tmp_path / "out-traps.csv")
    file = export(run.path, tmp_path / "out.parquet", "--table", "emissions", "--select", "cycle=1")
    assert parquet.read_schema(file).field("amplitude_high").metadata == {b"unit": b"V"}
    assert (
        pd.read_parquet(file)["amplitude"].tolist() == run.emissions.query("cycle == 1")["amplitude"].tolist()
    )


def test_users_text_is_never_a_formula_and_warnings_stay_whole(tmp_path):
    rtn_file(tmp_path / "w/=cmd().csv", samples=400)
    (tmp_path / "w/@volts.csv").write_text("t,CH1 (V)\n" + "".join(f"{n},{n % 7}\n" for n in range(50)))
    labrtn("analyze", tmp_path / "w", "--out", tmp_path / "run")
    warnings = open_run(tmp_path / "run").traces["warning_list"].tolist()
    assert any("; " in warning for warning in warnings[1])
    book = openpyxl.load_workbook(export(tmp_path / "run", tmp_path / "out.xlsx"))
    cells = [cell for sheet in book for row in sheet for cell in row]
    assert {cell.data_type for cell in cells if str(cell.value).startswith(("=", "@"))} == {"s"}
    table = pd.read_csv(export(tmp_path / "run", tmp_path / "out.csv", "--table", "traces"))
    assert (table["name"].tolist(), table["warnings"].map(json.loads).tolist()) == (
        ["'=cmd()", "'@volts"],
        warnings,
    )
    assert ("noise" in table, table["unit"].tolist()) == (True, ["A", "V"])  # no one unit fits the heading
    table = pd.read_parquet(export(tmp_path / "run", tmp_path / "out.parquet", "--table", "traces"))
    assert table["warnings"].map(list).tolist() == warnings
    samples = pd.read_csv(export(tmp_path / "run", tmp_path / "samples.csv", "--samples"))
    assert set(samples["trace"]) == {"'=cmd()", "'@volts"}


@pytest.mark.parametrize("suffix", [".csv", ".mat"])
def test_samples_read_back(run, tmp_path, suffix):
    back = read_traces(export(run.path, tmp_path / f"out{suffix}", "--samples", "--select", "device=29"))
    assert sorted((trace.kind, trace.unit) for trace in back) == [
        (kind, "A") for kind in ("recovery", "recovery", "rtn", "sweep")
    ]
    stored = run.trace("recovery", 1)
    (same,) = (trace for trace in back if f"recovery/1 device {stored.device}" in trace.name)
    np.testing.assert_array_equal(same.values, stored.values)
    np.testing.assert_array_equal(same.times, stored["time"].values + stored.delay)


def test_shifts_are_the_values_that_were_analyzed(run, tmp_path):
    file = export(run.path, tmp_path / "out.mat", "--shifts", "--select", "name=recovery/7")
    trace, row = loadmat(file, simplify_cells=True)["traces"], run.traces.set_index("name").loc["recovery/7"]
    assert trace["value_unit"] == "V"
    assert trace["value"][-20:].mean() == pytest.approx(row["shift_end"], abs=1e-3)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("out.txt", "must end in"),
        ("out.xlsx --samples", ".csv or .mat"),
        ("out.mat --table traps", "only to tables"),
        ("out.csv --table trap", "'traps'"),
        ("out.csv --table fits --select cycle=0", "whole run"),
        ("out.csv --select device=0", "no trace"),
        ("out.mat --select device=0", "no trace"),
        ("out.csv --results none", "no result set"),
    ],
)
def test_a_mistake_writes_nothing(run, tmp_path, monkeypatch, options, words):
    monkeypatch.chdir(tmp_path)
    done = labrtn("export", run.path, "--out", *options.split())
    assert (done.code, words in done.err, list(tmp_path.iterdir())) == (2, True, []), done.err
