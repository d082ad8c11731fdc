"""Reading buffers as a Keithley 2450 or DMM6500 saves them, in each format of time stamp."""

import datetime

import numpy as np
import pytest

from labrtn.formats.readers.text import delimited
from tests.formats.helpers import (
    COUNT,
    CURRENT,
    NOISE,
    OCCUPIED,
    SECONDS,
    assert_is_the_record,
    quality_codes,
    read,
)

START = datetime.datetime(2024, 3, 5, 23, 59, 58, 370_000)
TOP = "Style,Standard\nAppend Mode,1\nFill Mode,1\nCapacity,100000\nCount,{}\nBase Time Seconds,1709683198\n"
TOP += "Base Time Fractional,.370000000\nBase Time,03/05/2024 23:59:58.370000000\n"
STAMPS = {  # the headings, the cells, and the time of the first sample
    "format": ("Date,Time,Fractional Seconds", "{0:%m/%d/%Y,%H:%M:%S,.%f}000", 0.37),
    "raw": ("Seconds,Fractional Seconds", "{2},{0:.%f}000", 0.37),
    "relative": ("Relative Time", "{1:.6f}", 0),
    "stamp": ("Timestamp", "{0:%m/%d/%Y %H:%M:%S.%f}000", 0),
}
METER = (
    "Index,Reading,Unit,Range Digits,Disp Digits,Math,Start Group,Limit1 High,Terminal,Questionable,Origin"
)
SOURCE = ",Value,Unit,Digits,Output,Sense,Source Limit,Overtemp"


def buffer(stamps, readings=CURRENT, units=("Amp DC", "Volt DC"), source=0.1, times=SECONDS, limited=()):
    heading, cells, _ = STAMPS[stamps]
    lines = [TOP.format(len(readings)) + METER + SOURCE * (source is not None) + f",{heading}"]
    for k, (reading, seconds) in enumerate(zip(readings, times, strict=True)):
        when = START + datetime.timedelta(seconds=seconds)
        unit = units[0] if isinstance(units[0], str) else units[0][k]
        line = f"{k + 1},{reading:.9e},{unit},{1e-5 * (1 + k // 150):.7f},5.5,F,{'FT'[k == 0]},F,Front,F,Main"
        if source is not None:
            line += (
                f",{np.broadcast_to(source, len(readings))[k]:.9e},{units[1]},.2,T,2W,{'FT'[k in limited]},F"
            )
        lines.append(f"{line},{cells.format(when, seconds, 1709683198 + int(round(0.37 + seconds, 7)))}")
    return "\r\n".join(lines) + "\r\n"


@pytest.mark.parametrize("stamps", STAMPS)
@pytest.mark.parametrize("source", [None, 0.1, 0.1 + 2e-6 * NOISE[1]], ids=["dmm", "set", "read back"])
@pytest.mark.parametrize("chunk", [2000, 1 << 20])
def test_each_format_of_stamp_gives_one_trace_in_amperes(tmp_path, monkeypatch, stamps, source, chunk):
    monkeypatch.setattr(delimited, "FIRST_CHUNK", chunk)
    traces = read(tmp_path, buffer(stamps, source=source))
    assert_is_the_record(traces, times=SECONDS + STAMPS[stamps][2])
    assert traces[0].warnings == ()


@pytest.mark.parametrize("stamps", ["format", "raw"])
@pytest.mark.parametrize("interval", [1e-5, 0.0035, 1.3])
def test_a_record_within_one_second_or_slower_than_one(tmp_path, stamps, interval):
    times = interval * np.arange(COUNT)
    assert_is_the_record(read(tmp_path, buffer(stamps, times=times)), times=times + 0.37, atol=1e-8)


def test_the_choice_names_both_parts_of_the_stamp(tmp_path):
    (trace,) = read(tmp_path, buffer("raw"), time="Seconds")
    assert trace.chosen == "time from 'Seconds' + 'Fractional' (s), signal from 'Reading' (A)"


def test_with_a_forced_current_the_reading_is_a_voltage_that_traps_raise(tmp_path):
    volts = 0.4 + 5e-3 * OCCUPIED + 2e-4 * NOISE[0]
    traces = read(tmp_path, buffer("relative", volts, ("Volt DC", "Amp DC"), 1e-6 + 1e-11 * NOISE[1]))
    assert_is_the_record(traces, values=volts, unit="V")
    assert traces[0].quantity == "vth"
    (ramp,) = read(tmp_path, buffer("relative", volts, ("Volt DC", "Amp DC"), 1e-6 * (1 + SECONDS)))
    assert quality_codes(ramp) == ["unsteady_source"]


def test_a_swept_source_gives_a_sweep(tmp_path):
    (trace,) = read(tmp_path, buffer("format", 1e-6 * SECONDS**2, source=SECONDS / 4))
    assert (trace.kind, trace.unit) == ("sweep", "A")
    np.testing.assert_allclose(trace.voltage, SECONDS / 4)


def test_a_change_of_function_gives_a_trace_for_each(tmp_path):
    units = ["Amp DC"] * 300 + ["Volt DC"] * 100
    first, second = read(tmp_path, buffer("relative", units=(units,), source=None))
    assert_is_the_record([first], times=SECONDS[:300], values=CURRENT[:300])
    assert (second.unit, len(second.values)) == ("V", 100)


def test_a_stray_unit_costs_at_most_its_own_sample(tmp_path):
    units = ["damaged", "Volt DC", *["Amp DC"] * (COUNT - 2)]
    traces = read(tmp_path, buffer("relative", units=(units,), source=None))
    assert_is_the_record(traces, values=np.where(np.arange(COUNT) == 1, np.nan, CURRENT))


def test_readings_in_compliance_give_a_warning_until_the_user_accepts_them(tmp_path):
    text = buffer("relative", limited=range(7))
    assert quality_codes(*read(tmp_path, text)) == ["in_compliance"]
    assert_is_the_record(read(tmp_path, text, signal="Reading"))


def test_a_buffer_that_is_cut_short_says_so(tmp_path):
    (trace,) = read(tmp_path, "".join(buffer("raw").splitlines(keepends=True)[:-10]))
    assert trace.warnings == ("the record announces 400 rows but holds 390",)
