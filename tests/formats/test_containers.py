"""Formats that keep names, scales or times apart from the numbers."""

import struct
import zipfile

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from nptdms import ChannelObject, TdmsWriter

from labrtn import InputError
from labrtn.formats import expand_paths, read_traces
from tests.formats.helpers import COUNT, CURRENT, SECONDS, assert_is_the_record, quality_codes, read

PACKED = np.rint((CURRENT - 2e-6) / 1e-11).astype(np.int16)
ELAPSED = (10 * np.arange(COUNT)).astype("timedelta64[ms]")
STAMPS = np.datetime64("2024-03-05T10:00:00", "us") + ELAPSED


def tdms(folder, *segments):
    with TdmsWriter(folder / "a.tdms") as writer:
        for segment in segments:
            writer.write_segment([ChannelObject(*channel) for channel in segment])
    return folder / "a.tdms"


def waveform(interval, unit="A"):
    return {"wf_increment": interval, "wf_start_offset": 0.0, "unit_string": unit}


@pytest.mark.parametrize(
    "clock",
    [
        ("log", "Time", STAMPS),
        ("log", "Time", SECONDS * 1e3, {"unit_string": "ms"}),
        ("log", "Time", SECONDS, {"wf_increment": 1.0}),
        ("stamps", "Untitled", STAMPS),
    ],
)
def test_tdms_stamps_are_preferred_to_the_increment(tmp_path, clock):
    assert_is_the_record(read_traces(tdms(tmp_path, [clock, ("log", "Id", CURRENT, waveform(1.0))])))


def test_tdms_with_only_the_default_increment_gives_a_warning(tmp_path):
    path = tdms(tmp_path, [("log", "Id", CURRENT, waveform(1.0))])
    assert quality_codes(*read_traces(path)) == ["default_interval"]
    assert_is_the_record(read_traces(path, dt=0.01))


def test_tdms_segments_keep_their_own_increment_and_unit(tmp_path):
    properties = [waveform(0.01), {}, waveform(0.5), waveform(0.5, "nA")]
    parts = np.split(CURRENT * np.repeat([1, 1, 1, 1e9], 100), 4)
    first, second, third = read_traces(
        tdms(tmp_path, *([("log", "Id", *s)] for s in zip(parts, properties, strict=True)))
    )
    assert_is_the_record([first], times=SECONDS[:200], values=CURRENT[:200])
    assert_is_the_record([second], times=2 + 0.5 * np.arange(100), values=CURRENT[200:300])
    assert_is_the_record([third], times=52 + 0.5 * np.arange(100), values=CURRENT[300:])


@pytest.mark.parametrize(
    "wrap", [lambda value: value, lambda value: np.array([value])], ids=["scalar", "array"]
)
def test_hdf5_packed_integers_are_unpacked(tmp_path, wrap):
    attributes = {
        "scale_factor": 1e-11,
        "add_offset": 2e-6,
        "units": np.bytes_("A"),
        "_FillValue": np.int16(-32767),
    }
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["time"] = 10 * np.arange(COUNT)
        file["time"].attrs["units"] = "milliseconds since 2024-03-05 10:00:00"
        file["Id"] = np.where(np.arange(COUNT) == 5, np.int16(-32767), PACKED)
        file["Id"].attrs.update({name: wrap(value) for name, value in attributes.items()})
    assert_is_the_record(
        read_traces(tmp_path / "a.h5"), values=np.where(np.arange(COUNT) == 5, np.nan, CURRENT)
    )


def test_hdf5_counts_with_a_scale_of_unknown_meaning_give_a_warning(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["signal"] = np.rint(CURRENT / 1e-11).astype(int)
        file["signal"].attrs.update({"gain": 1e11, "sample_rate": 100})
    assert quality_codes(*read_traces(tmp_path / "a.h5")) == ["unread_scale"]
    assert_is_the_record(read_traces(tmp_path / "a.h5", signal="signal (1e-11 A)"))


def test_hdf5_names_in_attributes_and_settings_beside_the_data(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["data"] = np.column_stack([CURRENT * 1e9, SECONDS * 1e3])
        file["data"].attrs.update({"columns": ["Id", "time"], "units": ["nA", "ms"]})
        file["knobs"] = np.array([(f"knob{k}", k % 7) for k in range(30)], [("name", "S8"), ("value", "f8")])
        file["setup/voltage"] = [0.1, 0.5, 0.2]
    assert_is_the_record(read_traces(tmp_path / "a.h5"))


@pytest.mark.parametrize("time", [STAMPS, ELAPSED, SECONDS], ids=["dates", "durations", "seconds"])
def test_netcdf_as_xarray_writes_it_is_found_in_a_folder(tmp_path, time):
    packing = {"dtype": "int16", "scale_factor": 1e-11, "add_offset": 2e-6, "_FillValue": -32767}
    dataset = xr.Dataset({"Id": ("time", CURRENT, {"units": "A"})}, {"time": time})
    dataset.to_netcdf(tmp_path / "a.nc", engine="scipy", encoding={"Id": packing})
    assert_is_the_record(read_traces(*expand_paths([tmp_path])))


@pytest.mark.parametrize("time", [STAMPS, ELAPSED], ids=["dates", "durations"])
def test_dates_and_durations_of_numpy_and_parquet(tmp_path, time):
    np.savez(tmp_path / "a.npz", time=time, Id=CURRENT)
    pd.DataFrame({"Id": CURRENT}, index=time).to_parquet(tmp_path / "a.parquet")
    assert_is_the_record(read_traces(tmp_path / "a.npz"))
    assert_is_the_record(read_traces(tmp_path / "a.parquet"))


def labber(path, names, data):
    file = h5py.File(path, "w")
    text = h5py.string_dtype()
    channels = [
        ("Timer - Time", "ms", 1),
        ("DMM - Value", "nA", 1),
        *((f"knob {k}", "V", k) for k in range(500)),
    ]
    file["Channels"] = np.array(channels, [("name", text), ("unitPhys", text), ("gain", "f8")])
    file["Log list"] = np.array([("DMM - Value",)], [("channel_name", text)])
    file["Step config/knob 1/Step items"] = np.array([(k, k * k) for k in range(9)], "f8,f8")
    file["Data/Channel names"] = np.array([(name, "") for name in names], [("name", text), ("info", text)])
    file["Data/Data"], file["Data/Time stamp"] = data, np.arange(data.shape[2])
    return file


def test_labber_entries_take_their_names_and_units(tmp_path):
    entry = np.column_stack([SECONDS * 1e3, CURRENT * 1e9])
    stopped = np.where(np.arange(COUNT)[:, None] < 250, entry, np.nan)
    labber(tmp_path / "a.hdf5", ["Timer - Time", "DMM - Value"], np.dstack([entry, stopped])).close()
    first, second = read_traces(tmp_path / "a.hdf5")
    assert_is_the_record([first])
    assert_is_the_record([second], times=SECONDS[:250], values=CURRENT[:250])
    assert first.warnings == ()


def test_labber_channels_that_log_whole_traces(tmp_path):
    with labber(tmp_path / "a.hdf5", ["knob 1"], np.array([0.1, 0.2]).reshape(2, 1, 1)) as file:
        file["Traces/DMM - Value"] = np.stack([CURRENT * 1e9, CURRENT * 2e9], axis=1)[:, None, :]
        file["Traces/DMM - Value"].attrs.update({"x, name": "Time", "x, unit": "s"})
        file["Traces/DMM - Value_N"], file["Traces/DMM - Value_t0dt"] = [COUNT], [[0, 0.01]]
    first, second = read_traces(tmp_path / "a.hdf5")
    assert_is_the_record([first])
    assert_is_the_record([second], values=2 * CURRENT)


@pytest.mark.filterwarnings("ignore:::matio")
@pytest.mark.parametrize("version", ["v7", "v7.3"])
@pytest.mark.parametrize("layout", ["table", "timetable", "in a struct", "datetime"])
def test_matlab_objects(tmp_path, version, layout):
    from matio import save_to_mat

    table = pd.DataFrame({"Time_ms_": SECONDS * 1e3, "Id_nA_": CURRENT * 1e9})
    variables = {
        "table": {"T": table, "gain": np.array([[3.0]])},
        "timetable": {"T": pd.DataFrame({"Id": CURRENT}, index=pd.Index(ELAPSED, name="Time"))},
        "in a struct": {"run": {"data": table}},
        "datetime": {"when": STAMPS[:, None], "Id": CURRENT[:, None]},
    }
    save_to_mat(tmp_path / "a.mat", variables[layout], version=version)
    assert_is_the_record(read_traces(tmp_path / "a.mat"))


def test_matlab_objects_that_cannot_be_read_say_how_to_save(tmp_path):
    from matio import save_to_mat

    save_to_mat(tmp_path / "a.mat", {"T": pd.DataFrame({"note": ["a", "b"]})}, version="v7")
    with pytest.raises(InputError, match="writetable"):
        read_traces(tmp_path / "a.mat")


ROWS = [["Time (s)", "Id (A)"], *np.column_stack([SECONDS, CURRENT]).tolist()]


def archive(path, members):
    with zipfile.ZipFile(path, "w") as file:
        for name, content in members.items():
            file.writestr(name, content)
    return path


def ods(path, last_cell="<table:table-cell table:number-columns-repeated='1024'/>"):
    def cell(value):
        if isinstance(value, str):
            return f"<table:table-cell office:value-type='string'><text:p>{value}</text:p></table:table-cell>"
        return f"<table:table-cell office:value-type='float' office:value='{value}'/>"

    spaces = (
        f"xmlns:{n}='urn:oasis:names:tc:opendocument:xmlns:{n}:1.0'" for n in ("office", "table", "text")
    )
    body = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in ROWS)
    body += f"<table:table-row table:number-rows-repeated='1048000'>{last_cell}</table:table-row>"
    content = (
        f"<office:document-content {' '.join(spaces)}><office:body><office:spreadsheet>"
        f"<table:table table:name='Data'>{body}</table:table>"
        "</office:spreadsheet></office:body></office:document-content>"
    )
    kind = "application/vnd.oasis.opendocument.spreadsheet"
    return archive(path, {"mimetype": kind, "META-INF/manifest.xml": "<manifest/>", "content.xml": content})


def xlsb(path, last_column=1):
    def record(kind, body=b""):
        return bytes([kind] if kind < 128 else [kind & 127 | 128, kind >> 7]) + bytes([len(body)]) + body

    def text(words):
        return struct.pack("<I", len(words)) + words.encode("utf-16-le")

    sheet = record(0x81) + record(0x94, struct.pack("<4I", 0, COUNT, 0, 1)) + record(0x91)
    for number, row in enumerate(ROWS):
        sheet += record(0, struct.pack("<I", number) + bytes(13))
        for k, value in zip((0, last_column), row, strict=True):
            place = struct.pack("<II", k, 0)
            sheet += (
                record(6, place + text(value)) if number == 0 else record(5, place + struct.pack("<d", value))
            )
    book = record(0x83) + record(0x9C, struct.pack("<II", 0, 1) + text("rId1") + text("Data")) + record(0x90)
    base = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    link = '<Relationships><Relationship Id="rId1" Type="{}" Target="{}"/></Relationships>'
    members = {
        "_rels/.rels": link.format(f"{base}/officeDocument", "xl/workbook.bin"),
        "xl/workbook.bin": book + record(0x84),
        "xl/_rels/workbook.bin.rels": link.format(f"{base}/worksheet", "worksheets/sheet1.bin"),
        "xl/worksheets/sheet1.bin": sheet + record(0x92) + record(0x82),
    }
    return archive(path, members)


@pytest.mark.parametrize("write", [ods, xlsb])
def test_other_workbooks_are_read_and_found_in_a_folder(tmp_path, write):
    write(tmp_path / f"a.{write.__name__}")
    assert_is_the_record(read_traces(*expand_paths([tmp_path])))


def test_other_workbooks_that_claim_a_billion_cells(tmp_path):
    filled = (
        "<table:table-cell table:number-columns-repeated='1024' office:value-type='float' office:value='1'/>"
    )
    for path in (ods(tmp_path / "a.ods", filled), xlsb(tmp_path / "a.xlsb", 2**31)):
        with pytest.raises(InputError, match="limit of 20,000,000 cells"):
            read_traces(path)


@pytest.mark.parametrize(
    ("start", "advice"),
    [
        (b"CPYUA 4.3", "Origin.*ASCII"),
        (b"\x1f\x8b\x08", "unpack"),
        (b"SQLite format 3\0", "export"),
        (b"CDF\x05", "nccopy"),
    ],
)
def test_a_format_that_is_not_read_says_how_to_save_it(tmp_path, start, advice):
    with pytest.raises(InputError, match=advice):
        read(tmp_path, start + bytes(100))
