import csv
import gc
import zipfile
from dataclasses import replace

import numpy as np
import openpyxl
import pandas as pd
import pytest
from pyarrow import parquet
from scipy.io import loadmat

from labrtn import InputError
from labrtn.formats import Trace, read_column, read_traces, write_tables, write_traces
from labrtn.formats.readers.text import delimited
from tests.formats.helpers import AMPS, ID, NA, TIMES, VG, N

TRAPS = pd.DataFrame(
    {
        "device": ["Müller 1", "b", None],
        "amplitude": [1 / 3e3, -2e-3, np.nan],
        "count": [1, 2, 3],
        "ok": [True, False, True],
    }
)
UNITS = {"traps": {"amplitude": "V"}}
FORMULAS = [
    "=1+1",
    "+1+1",
    "-1+1",
    "@SUM(A1)",
    "\t=1+1",
    " =1+1",
    "{=1+1}",
    "a;=1+1",
    "<r><t>a</t></r></is><f>1+1</f><is><r></r>",
]


def test_csv_has_units_in_its_headings_and_every_digit(tmp_path):
    paths = write_tables({"traps": TRAPS, "fits/all": TRAPS[:0]}, tmp_path / "new" / "out.csv", units=UNITS)
    assert [path.name for path in paths] == ["out-traps.csv", "out-fits_all.csv"]
    back = pd.read_csv(paths[0], converters={"amplitude (V)": lambda text: float(text or "nan")})
    pd.testing.assert_frame_equal(
        back, TRAPS.rename(columns={"amplitude": "amplitude (V)"}), check_exact=True
    )
    assert list(pd.read_csv(paths[1])) == list(TRAPS)


def test_parquet_keeps_types_and_units(tmp_path):
    (path,) = write_tables({"traps": TRAPS}, tmp_path / "out.parquet", units=UNITS)
    pd.testing.assert_frame_equal(pd.read_parquet(path), TRAPS)
    assert pd.read_parquet(path).attrs == {"units": {"amplitude": "V"}}
    assert parquet.read_schema(path).field("amplitude").metadata == {b"unit": b"V"}
    assert TRAPS.attrs == {}


def test_xlsx_has_a_sheet_for_each_table(tmp_path):
    fits = pd.DataFrame({"eta": [np.inf]}, index=pd.Index(["gev"], name="model"))
    fits.attrs["units"] = {"eta": "V"}
    tables = {"traps": TRAPS, "a/b" * 20: fits, "A/B" * 20: fits}
    book = openpyxl.load_workbook(*write_tables(tables, tmp_path / "out.xlsx", units=UNITS))
    traps, first, second = (list(sheet.values) for sheet in book)
    assert traps[0] == ("device", "amplitude (V)", "count", "ok")
    assert traps[2:] == [("b", -2e-3, 2, False), (None, None, 3, True)]
    assert first == second == [("model", "eta (V)"), ("gev", "inf")]


@pytest.mark.parametrize("suffix", [".csv", ".parquet", ".xlsx"])
def test_exported_amplitudes_read_back(tmp_path, suffix):
    numbers = read_column(*write_tables({"traps": TRAPS}, tmp_path / f"out{suffix}", units=UNITS))
    np.testing.assert_allclose(numbers.values, [1 / 3e3, -2e-3], rtol=1e-15)
    assert numbers.unit == "V"


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_text_cannot_become_a_formula(tmp_path, dtype):
    tables = {"t": pd.DataFrame({"=heading": pd.Series(FORMULAS, dtype=dtype)})}
    write_tables(tables, tmp_path / "t.csv")
    write_traces(
        [Trace(name=name, times=TIMES[:2], values=AMPS[:2]) for name in FORMULAS], tmp_path / "u.csv"
    )
    for name, delimiter in [("t.csv", ","), ("t.csv", ";"), ("u.csv", ",")]:
        with (tmp_path / name).open(encoding="utf-8-sig", newline="") as file:
            cells = [cell for row in csv.reader(file, delimiter=delimiter) for cell in row]
        assert sum("1+1" in cell for cell in cells) >= 8
        assert not any(cell.lstrip().startswith(("=", "+", "-", "@")) for cell in cells)
    (path,) = write_tables(tables, tmp_path / "t.xlsx")
    with zipfile.ZipFile(path) as archive:
        assert b"<f" not in archive.read("xl/worksheets/sheet1.xml")
    assert [row[0].strip() for row in openpyxl.load_workbook(path).active.values][1:] == [
        f.strip() for f in FORMULAS
    ]


def test_a_failed_export_leaves_the_earlier_file(tmp_path, monkeypatch):
    (path,) = write_tables({"traps": TRAPS}, tmp_path / "out.xlsx")
    before = path.read_bytes()
    with pytest.raises(InputError, match="too long for a cell"):
        write_tables({"notes": pd.DataFrame({"note": ["x" * 40_000]})}, path)
    monkeypatch.setattr("labrtn.formats.writers.tables._MAX_SHEET_ROWS", 2)
    with pytest.raises(InputError, match="too large for a sheet"):
        write_tables({"traps": TRAPS}, path)
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], before)


def test_a_bad_destination_is_named(tmp_path):
    with pytest.raises(InputError, match=r"must end in \.csv or \.mat"):
        write_traces(TRACES, tmp_path / "out.xlsx")
    (tmp_path / "out.csv").mkdir()
    with pytest.raises(InputError, match="cannot be written"):
        write_tables({"traps": TRAPS}, tmp_path / "out.csv")


GAPPY = np.where(np.arange(N) % 59 == 0, np.nan, AMPS)
TRACES = [
    Trace(name='ü, "1"', times=TIMES, values=GAPPY, unit="A", bias={"gate": 0.5}),
    Trace(name="17", times=TIMES + 1, values=-NA * 1e-5, unit="V", quantity="vth", kind="recovery"),
    Trace(name="no clock", times=None, values=GAPPY, unit="A"),
    Trace(
        name="ring",
        times=np.geomspace(1, 1e3, N),
        values=NA * 1e6,
        unit="Hz",
        quantity="frequency",
        kind="stress",
    ),
    Trace(
        name="idvg",
        times=None,
        values=ID,
        unit="A",
        kind="sweep",
        voltage=VG,
        swept="gate",
        bias={"drain": 0.1},
    ),
    Trace(name="diode", times=TIMES[:25], values=ID, unit="A", kind="sweep", voltage=VG),
    Trace(name="scope", times=TIMES, values=NA, unit="V"),
    Trace(name="bare", times=TIMES, values=AMPS),
]


def assert_same(back, trace):
    for field in ("times", "values", "voltage", "unit", "quantity", "kind", "swept", "bias"):
        np.testing.assert_equal(getattr(back, field), getattr(trace, field), err_msg=f"{trace.name}: {field}")


@pytest.mark.parametrize("chunk", [500, 1 << 15])
@pytest.mark.parametrize("suffix", [".csv", ".mat"])
def test_traces_read_back_exactly(tmp_path, monkeypatch, suffix, chunk):
    monkeypatch.setattr(delimited, "FIRST_CHUNK", chunk)
    back = read_traces(write_traces(TRACES, tmp_path / f"out{suffix}"))
    for one, trace in zip(back, TRACES, strict=True):
        assert one.name == f"out: {trace.name}"
        assert_same(one, trace)
        assert_same(*read_traces(write_traces([trace], tmp_path / f"one{suffix}")), trace)


def test_traces_of_one_name_stay_apart(tmp_path):
    twins = [replace(TRACES[0], times=None)] * 2
    assert len(read_traces(write_traces(twins, tmp_path / "out.csv"))) == 2


def test_other_tools_read_the_traces(tmp_path):
    first = loadmat(write_traces(TRACES, tmp_path / "out.mat"), simplify_cells=True)["traces"][0]
    assert (first["time_unit"], first["value_unit"], first["gate_bias"]) == ("s", "A", 0.5)
    np.testing.assert_array_equal(first["value"], GAPPY)
    frame = pd.read_csv(write_traces(TRACES[:1], tmp_path / "out.csv"))
    assert list(frame) == ["time (s)", "current (A)", "gate voltage (V)", "trace", "kind"]
    np.testing.assert_allclose(frame["current (A)"], GAPPY)


@pytest.mark.parametrize("suffix", [".xlsx", ".csv", ".parquet"])
@pytest.mark.parametrize("rows", [3, 3000])  # a large sheet fails in its temporary file, a small one later
@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
def test_a_full_disk_is_named_and_leaves_nothing(tmp_path, suffix, rows):
    resource = pytest.importorskip("resource")
    table = pd.DataFrame(np.random.default_rng(0).random((rows, 30)))
    write_tables({"traps": table}, tmp_path / f"warm{suffix}")[0].unlink()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        with pytest.raises(InputError, match=r"cannot be written .*too large\)$"):
            write_tables({"traps": table}, tmp_path / f"out{suffix}")
        gc.collect()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert list(tmp_path.iterdir()) == []


"""Exported tables and traces keep their values and units, and their text stays text."""
