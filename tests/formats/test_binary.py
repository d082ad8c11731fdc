"""Workbooks, MATLAB, HDF5, NumPy, raw floats and TDMS, and the limits on what they may hold."""

import datetime
import struct
import zipfile
import zlib
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pytest
from nptdms import ChannelObject, TdmsWriter
from scipy.io import savemat

from labrtn import InputError
from labrtn.formats import limits, read_traces
from tests.formats.helpers import (
    AMPS,
    CLEAN,
    EASYEXPERT_SAMPLING,
    MS,
    NA,
    TIMES,
    N,
    assert_is_the_sweep,
    assert_is_the_trace,
    read,
    save,
)

TABLE = [["Time (ms)", "Id (nA)"], *np.column_stack([MS, NA]).tolist()]


def workbook(folder, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, content in sheets.items():
        sheet = book.create_sheet(name)
        for row in content:
            sheet.append(row)
    book.save(folder / "dev.xlsx")
    return folder / "dev.xlsx"


@pytest.mark.parametrize(
    "sheets",
    [
        {"Data": TABLE},
        {"Notes": [["Measured on Monday"], ["Gain", 100]], "Data": TABLE, "Empty": []},
        {"Data": [["Wafer 7"], [], *([None, *row] for row in TABLE)]},
        {"Data": [[str(cell).replace(".", ",") for cell in row] for row in TABLE]},
        {"Data": [[*TABLE[0], None, "Mean"], [*TABLE[1], None, 1214.2], *TABLE[2:]]},
        {"Data": [line.split(", ") for line in EASYEXPERT_SAMPLING.splitlines()[1:]]},
        {"Data": [[line] for line in CLEAN.splitlines()]},
    ],
    ids=["plain", "notes", "offset", "text", "side sum", "easyexpert", "csv in one column"],
)
def test_xlsx(tmp_path, sheets):
    assert_is_the_trace(read_traces(workbook(tmp_path, **sheets)))


def test_xlsx_with_clock_times(tmp_path):
    start = datetime.datetime(2024, 3, 5, 23, 59, 58)
    table = [[start + datetime.timedelta(seconds=k / 2), value] for k, value in enumerate(NA.tolist())]
    (trace,) = read_traces(workbook(tmp_path, Data=[["When", "Id (nA)"], *table]))
    np.testing.assert_allclose(trace.times, np.arange(N) / 2)


def test_a_chart_sheet_is_passed_over(tmp_path):
    book = openpyxl.load_workbook(path := workbook(tmp_path, Data=TABLE))
    book.create_chartsheet("Chart", 0).add_chart(openpyxl.chart.LineChart())
    book.save(path)
    assert_is_the_trace(read_traces(path))


def test_keithley_4200_runs_take_their_biases_from_the_settings():
    trace, sweep = read_traces(Path(__file__).with_name("keithley4200.xls"))
    assert_is_the_trace([trace])
    assert_is_the_sweep(sweep)
    assert (trace.bias, sweep.bias) == ({"drain": 0.1, "gate": 0.55}, {"drain": 0.05})


def test_the_contents_tell_the_format_whatever_the_suffix(tmp_path):
    assert_is_the_trace(read(tmp_path, workbook(tmp_path, Data=TABLE).read_bytes(), "book.csv"))
    assert_is_the_trace(read(tmp_path, CLEAN.replace(",", "\t"), "text.xls"))


MATLAB = {
    "vectors": {"t": TIMES, "Id": AMPS, "Vg": 0.5, "note": "hello"},
    "interval": {"Id_nA": NA, "fs": 400},
    "struct": {"run": {"data": {"time_ms": MS[:, None], "current": AMPS}}},
    "cell": {"runs": np.array([{"t": TIMES, "Id": AMPS}], dtype=object)},
}


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("layout", MATLAB)
def test_mat(tmp_path, layout, compressed):
    savemat(tmp_path / "a.mat", MATLAB[layout], do_compression=compressed)
    assert_is_the_trace(read_traces(tmp_path / "a.mat"))


def test_mat_version_4(tmp_path):
    savemat(tmp_path / "a.mat", {"t": TIMES, "Id": AMPS}, format="4")
    assert_is_the_trace(read_traces(tmp_path / "a.mat"))


@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
def test_a_matrix_shares_the_time_vector_beside_it(tmp_path, turn):
    savemat(tmp_path / "a.mat", {"t": TIMES, "Id": turn([AMPS, 2 * AMPS]), "gains": [1.0, 5, 2]})
    first, second = read_traces(tmp_path / "a.mat")
    assert_is_the_trace([first], warnings=1)
    assert "skipped a table of 3 rows" in first.warnings[0]
    np.testing.assert_allclose(second.values, 2 * AMPS)


def test_a_matrix_with_settings_in_its_first_rows(tmp_path):
    settings = [[np.nan] * 3, [0, np.nan, np.nan], [1200, np.nan, np.nan]]
    savemat(
        tmp_path / "a.mat", {"x": np.vstack([settings, np.column_stack([np.full(N, 3), AMPS, range(N)])])}
    )
    (trace,) = read_traces(tmp_path / "a.mat")
    np.testing.assert_allclose([trace.times, trace.values], [range(N), AMPS])


def test_mat_7_3(tmp_path):
    def put(group, name, array, kind="double"):
        group[name] = np.atleast_2d(array)
        group[name].attrs["MATLAB_class"] = np.bytes_(kind)
        return group[name].ref

    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        store, runs = file.create_group("#refs#"), file.create_group("runs")
        text = [np.frombuffer(name.encode("utf-16-le"), "<u2")[:, None] for name in ("µ1", "µ2")]
        for field, arrays in {"t": [TIMES] * 2, "Id": [AMPS, 2 * AMPS], "name": text}.items():
            kind = "char" if field == "name" else "double"
            references = [[put(store, f"{field}{k}", array, kind)] for k, array in enumerate(arrays)]
            runs.create_dataset(field, data=references, dtype=h5py.ref_dtype)
    with (tmp_path / "a.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    first, second = read_traces(tmp_path / "a.mat")
    assert_is_the_trace([first])
    assert second.name == "a: µ2"
    np.testing.assert_allclose(second.values, 2 * AMPS)


def test_hdf5_takes_units_from_attributes(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("run/time", data=MS).attrs["units"] = "ms"
        file.create_dataset("run/signal", data=NA).attrs["units"] = "nA"
    assert_is_the_trace(read_traces(tmp_path / "a.h5"))


@pytest.mark.parametrize(
    "array", [np.array([TIMES, AMPS]), np.column_stack([TIMES, AMPS])], ids=["rows", "columns"]
)
def test_npy(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    (trace,) = read_traces(tmp_path / "a.npy")
    np.testing.assert_array_equal([trace.times, trace.values], [TIMES, AMPS])


def test_npz_and_records_have_names(tmp_path):
    np.savez_compressed(tmp_path / "a.npz", current=AMPS, dt=2.5e-3)
    np.save(tmp_path / "b.npy", np.rec.fromarrays([NA, MS], names="id_nA,t_ms"))
    assert_is_the_trace(read_traces(tmp_path / "a.npz"))
    assert_is_the_trace(read_traces(tmp_path / "b.npy"))


@pytest.mark.parametrize(
    ("name", "dtype"), [("a.f64", "<f8"), ("a.F32", "<f4"), ("a-float64-(60,).dat", "<f8")]
)
def test_raw_floats(tmp_path, name, dtype):
    (trace,) = read(tmp_path, AMPS.astype(dtype).tobytes(), name)
    np.testing.assert_array_equal(trace.values, AMPS.astype(dtype))
    assert trace.times is None
    with pytest.raises(InputError, match="whole number"):
        read(tmp_path, AMPS.tobytes()[1:], name)


def test_tdms(tmp_path):
    properties = {"wf_increment": 2.5e-3, "wf_start_offset": 0.0, "unit_string": "nA"}
    with TdmsWriter(tmp_path / "a.tdms") as writer:
        for half in (NA[:30], NA[30:]):
            writer.write_segment([ChannelObject("g", name, half, properties) for name in ("First", "Second")])
    first, second = read_traces(tmp_path / "a.tdms")
    assert_is_the_trace([first])
    assert second.name == "a: g, Second"
    cut = read(tmp_path, (tmp_path / "a.tdms").read_bytes()[:-40], "cut.tdms")
    assert "cut short" in cut[0].warnings[0]


class _Touches:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


@pytest.mark.parametrize(("name", "write"), [("a.npy", np.save), ("a.npz", np.savez)])
def test_a_pickle_is_never_loaded(tmp_path, name, write):
    write(tmp_path / name, np.array([_Touches(tmp_path / "ran")]))
    with pytest.raises(InputError, match="pickled"):
        read_traces(tmp_path / name)
    assert not (tmp_path / "ran").exists()


def test_a_file_over_the_size_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 100)
    with pytest.raises(InputError, match="limit of 100 bytes"):
        read(tmp_path, CLEAN)


@pytest.mark.parametrize(("declared", "message"), [(3 << 30, "bytes unpacked"), (100, "damaged")])
def test_a_workbook_that_unpacks_too_far_or_lies_about_it(tmp_path, declared, message):
    with zipfile.ZipFile(path := workbook(tmp_path, Data=TABLE), "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/padding.xml", b" " * 100_000)
        archive.infolist()[-1].file_size = declared
    with pytest.raises(InputError, match=message):
        read_traces(path)


def test_a_sheet_with_one_cell_in_its_far_corner(tmp_path):
    book = openpyxl.load_workbook(path := workbook(tmp_path, Data=TABLE))
    book["Data"]["XFD1048576"].number_format = "0.0"  # formatting alone costs nothing
    book.save(path)
    assert_is_the_trace(read_traces(path))
    book["Data"]["XFD1048576"] = 1
    book.save(path)
    with pytest.raises(InputError, match="limit of 20,000,000 cells"):
        read_traces(path)


def test_an_xls_cell_beyond_the_last_column(tmp_path):
    data = Path(__file__).with_name("keithley4200.xls").read_bytes()
    at = data.index(struct.pack("<HH", 0x203, 14)) + 4
    with pytest.raises(InputError, match="claims more cells"):
        read(tmp_path, data[:at] + b"\xff" * 4 + data[at + 4 :], "a.xls")


def test_mat_structs_nest_only_so_deep(tmp_path):
    nested = {"t": TIMES, "Id": AMPS}
    for _ in range(limits.MAX_NESTING - 1):
        nested = {"inner": nested}
    savemat(tmp_path / "a.mat", nested)
    assert_is_the_trace(read_traces(tmp_path / "a.mat"))
    savemat(tmp_path / "a.mat", {"a": {"b": nested}}, do_compression=True)
    with pytest.raises(InputError, match="16 levels of nesting"):
        read_traces(tmp_path / "a.mat")


def test_a_mat_variable_that_unpacks_too_far(tmp_path):
    packed = zlib.compress(struct.pack("<II", 14, 3 << 30) + bytes(1000))
    header = b"MATLAB 5.0".ljust(124) + b"\0\1IM"
    with pytest.raises(InputError, match="bytes unpacked"):
        read_traces(save(tmp_path, header + struct.pack("<II", 15, len(packed)) + packed, "a.mat"))


@pytest.mark.parametrize(
    ("fill", "message"),
    [
        (
            lambda file: file.create_dataset("x", shape=(10**6, 10**6), dtype="f8", chunks=True),
            "bytes unpacked",
        ),
        (lambda file: file.create_group("g").__setitem__("loop", file["g"]), "nesting"),
        (
            lambda file: file.create_dataset("x", (N,), "f8", external=[("other.f64", 0, 8 * N)]),
            "another file",
        ),
        (lambda file: file.__setitem__("x", h5py.ExternalLink("other.h5", "/")), "no rows"),
    ],
)
def test_hdf5_that_is_huge_loops_or_points_elsewhere(tmp_path, fill, message):
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["Id"] = AMPS
    with h5py.File(tmp_path / "a.h5", "w") as file:
        fill(file)
    with pytest.raises(InputError, match=message):
        read_traces(tmp_path / "a.h5")


@pytest.mark.parametrize("kept", [0.02, 0.4, 0.9])
def test_a_binary_file_that_is_cut_short(tmp_path, kept):
    savemat(tmp_path / "a.mat", MATLAB["vectors"])
    np.save(tmp_path / "a.npy", AMPS)
    whole = [tmp_path / "a.mat", tmp_path / "a.npy", workbook(tmp_path, Data=TABLE)]
    for path in whole:
        data = path.read_bytes()
        with pytest.raises(InputError, match="cut short"):
            read(tmp_path, data[: int(kept * len(data))], f"cut{path.suffix}")


def test_a_mat_array_that_claims_an_imaginary_part_it_lacks(tmp_path):
    """SciPy's reader would crash the interpreter."""
    savemat(tmp_path / "a.mat", {"run": {"t": TIMES, "Id": AMPS}})
    flags = struct.pack("<III", 6, 8, 6)
    data = (tmp_path / "a.mat").read_bytes().replace(flags, struct.pack("<III", 6, 8, 0x806), 1)
    with pytest.raises(InputError, match="damaged"):
        read(tmp_path, data, "a.mat")
