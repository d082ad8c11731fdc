"""A file is read correctly, or gets a warning that names the flag with which the user can answer it."""

import datetime

import numpy as np
import pandas as pd
import pytest

from labrtn.formats.recognize import heuristics
from tests.formats.helpers import (
    COUNT,
    CURRENT,
    NOISE,
    OCCUPIED,
    SECONDS,
    assert_is_the_record,
    quality_codes,
    read,
    rows,
)

VOLTAGE = 0.4 + 5e-3 * OCCUPIED + 2e-4 * NOISE[0]
FORCED = 1e-6 * (1 + 1e-5 * NOISE[1])
BIAS = 0.1 + 2e-6 * NOISE[1]
QUIET = 2e-6 * (1 + 2e-3 * NOISE[2])
LEAKAGE = 1e-12 * NOISE[3]
WHEN = [datetime.datetime(2024, 2, 29, 23, 59, 58) + datetime.timedelta(seconds=s) for s in SECONDS]


def table(heading, *columns):
    template = ",".join(f"{{{k}}}" for k in range(len(columns)))
    return f"{heading}\n" + rows(template, *np.broadcast_arrays(*map(np.asarray, columns)))


@pytest.mark.parametrize(
    ("heading", "columns"),
    [
        ("SMU-1 Voltage (V),SMU-1 Current (A)", (VOLTAGE, FORCED)),
        ("Id (A),Vd (V),Vg (V)", (FORCED, VOLTAGE, BIAS)),
        ("Id,Vg,Ig", (1e-6, VOLTAGE, LEAKAGE)),
        ("Current,Voltage,Ig", (1e-6, VOLTAGE, LEAKAGE)),
        ("I (A),V (V)", (FORCED * (1 + 1e-4 * OCCUPIED), VOLTAGE)),
        ("I (uA),Vth (V)", (FORCED * 1e6, VOLTAGE)),
        ("I (A),V (V)", (1e-6 * (1 + 3e-4 * NOISE[1]) + 1e-10 * SECONDS, VOLTAGE)),
    ],
)
def test_with_a_forced_current_the_voltage_is_the_signal(tmp_path, heading, columns):
    traces = read(tmp_path, table(f"Time (s),{heading}", SECONDS, *columns))
    assert_is_the_record(traces, values=VOLTAGE, unit="V")
    assert traces[0].quantity == "vth"


@pytest.mark.parametrize("current", [-CURRENT, -QUIET], ids=["a trap", "none"])
@pytest.mark.parametrize("voltage", [BIAS, np.round(BIAS, 5), BIAS + 5e-6 * SECONDS])
def test_a_read_back_of_the_bias_is_not_the_signal(tmp_path, current, voltage):
    text = table("Time (s),Voltage (V),Ig (A),Is (A)", SECONDS, voltage, LEAKAGE + 2e-11, current)
    assert_is_the_record(read(tmp_path, text), values=current)


@pytest.mark.parametrize(
    "other",
    [
        ("Ig (A)", LEAKAGE + 1e-10 * np.exp(-SECONDS)),
        ("Ig (A)", LEAKAGE + 1e-11 * np.sin(40 * SECONDS)),
        ("Ig (A)", LEAKAGE + 1e-10 * (np.arange(COUNT) == 77)),
        ("Vd (V)", np.round(0.1 + 4e-5 * np.sin(3 * SECONDS), 4)),
        ("Vs (V)", 1e-5 * NOISE[1]),
        ("Temp (°C)", 25 + OCCUPIED + 0.01 * NOISE[1]),
    ],
    ids=["settling", "hum", "spike", "last digit", "ground", "temperature"],
)
def test_a_device_without_traps_gives_no_warning(tmp_path, other):
    assert_is_the_record(
        read(tmp_path, table(f"t (s),Id (A),{other[0]}", SECONDS, QUIET, other[1])), values=QUIET
    )


@pytest.mark.parametrize(
    ("heading", "columns"),
    [
        ("Id (A),Is (A)", (QUIET, CURRENT)),
        ("Id (A),Ig (A)", (QUIET, CURRENT / 1e3)),
        ("I (A),R (ohm)", (FORCED, VOLTAGE / 1e-6)),
        ("I (A),V (V)", (FORCED, 0.4 + 1e-3 * NOISE[0])),
        ("Id (A),Vg (V),Vd (V)", (FORCED, VOLTAGE, VOLTAGE / 2)),
    ],
)
def test_a_second_likely_signal_gives_a_warning(tmp_path, heading, columns):
    text = table(f"t (s),{heading}", SECONDS, *columns)
    assert "rival_signal" in quality_codes(read(tmp_path, text)[0])
    assert quality_codes(read(tmp_path, text, signal=3)[0]) == []


def test_steps_are_found_in_rtn_and_seldom_in_anything_else():
    random = np.random.default_rng(5)
    found = {"rtn": 0, "white": 0, "walk": 0}
    for _ in range(100):
        count = int(10 ** random.uniform(2.3, 4))
        white = random.normal(size=count)
        states = np.cumsum(random.random(count) < 10 ** random.uniform(-1.5, -1)) % 2
        for name, values in {"rtn": 10 * states + white, "white": white, "walk": white.cumsum()}.items():
            found[name] += len(heuristics.step_directions(values)) == 2
    assert found["rtn"] >= 90
    assert found["white"] + found["walk"] <= 4


@pytest.mark.parametrize("heading", ["Time", "Date", "DateTime", "datenum", ""])
@pytest.mark.parametrize("origin", [45356.5, 739316.99, 2460375.0], ids=["excel", "matlab", "julian"])
@pytest.mark.parametrize("interval", [0.02, 0.5, 60, 600])
def test_day_numbers_count_days(tmp_path, heading, origin, interval):
    times = interval * np.arange(COUNT)
    text = f"{heading},Id (A)\n" + rows("{0:.10f},{1}", origin + times / 86400, CURRENT)
    assert_is_the_record(read(tmp_path, text), times=times, atol=1e-4)


@pytest.mark.parametrize("interval", [1e-5, 1e-3, 0.01, 1 / 60, 1 / 48000])
def test_an_uptime_in_seconds_is_not_taken_for_days(tmp_path, interval):
    times = 45356.5 + interval * np.arange(COUNT)
    assert_is_the_record(read(tmp_path, table("Time,Id (A)", times, CURRENT)), times=times)


@pytest.mark.parametrize(
    ("heading", "stamps", "code", "unit"),
    [
        ("Time", 45356.5 + SECONDS * 1.0731 / 86400, "day_numbers", "days"),
        ("Time", 0.5 + SECONDS / 86400, "day_numbers", "d"),
        ("Time (s)", 45356.5 + SECONDS / 86400, "day_numbers", "days"),
        ("Time", SECONDS * 1e3, "time_unit_assumed", "ms"),
        ("Time", SECONDS * 1e3 + 0.1 * NOISE[1], "time_unit_assumed", "ms"),
        ("Time (h)", SECONDS * 1e6, "implausible_time", "us"),
        ("Time (ps)", SECONDS, "implausible_time", "s"),
        ("Time x1e3 (s)", SECONDS * 1e3, "unread_scale", "ms"),
        ("Time__s_", SECONDS * 1e6 + 0.5, "time_unit_assumed", "us"),
    ],
)
def test_a_warning_about_the_time_is_answered_by_its_unit_or_by_dt(tmp_path, heading, stamps, code, unit):
    text = table(f"{heading},Id (A)", stamps, CURRENT)
    assert code in quality_codes(*read(tmp_path, text))
    (trace,) = read(tmp_path, text, time=f"1 ({unit})")
    assert (np.diff(trace.times).mean(), quality_codes(trace)) == (pytest.approx(0.01, rel=0.08), [])
    assert_is_the_record(read(tmp_path, text, dt=0.01))


@pytest.mark.parametrize("interval", [120, 3600])
def test_day_numbers_that_are_round_as_seconds_too_give_a_warning(tmp_path, interval):
    (trace,) = read(tmp_path, table("Time,Id (A)", 45356.5 + interval * np.arange(COUNT) / 86400, CURRENT))
    assert (trace.times[1], quality_codes(trace)) == (pytest.approx(interval), ["day_numbers"])


def test_a_time_of_day_confirms_or_contradicts_stamps_without_a_unit(tmp_path):
    slow = [f"{WHEN[0] + datetime.timedelta(seconds=k)}" for k in range(COUNT)]
    assert_is_the_record(
        read(tmp_path, table("When,t,Id (A)", slow, range(COUNT), CURRENT)), times=range(COUNT)
    )
    assert quality_codes(*read(tmp_path, table("When,t,Id (A)", slow, np.arange(COUNT) / 60, CURRENT))) == [
        "rival_time"
    ]
    assert quality_codes(*read(tmp_path, table("# dt = 0.1 ms\nt,Id (A)", SECONDS * 10, CURRENT))) == [
        "rival_time"
    ]


def test_a_clock_that_wraps_or_hardly_ticks_gives_a_warning(tmp_path):
    for trace in read(tmp_path, table("t (s),Id (A)", np.round(SECONDS + 0.4, 2) % 1, CURRENT)):
        assert quality_codes(trace) == ["clock_wraps"]
    stamps = [f"{when:%m/%d/%Y %H:%M}" for when in WHEN]
    assert quality_codes(*read(tmp_path, table("Time,Id (A)", stamps, CURRENT))) == ["repeated_stamps"]


def milliseconds(template):
    return [template.format(when, when.microsecond // 1000) for when in WHEN]


CLOCKS = {
    "colon": milliseconds("{0:%H:%M:%S}:{1:03}"),
    "colon, not padded": milliseconds("{0:%H:%M:%S}:{1}"),
    "colon, microseconds": milliseconds("{0:%Y-%m-%d %H:%M:%S:%f}"),
    "matlab": milliseconds("{0:%d-%b-%Y %H:%M:%S}.{1:03}"),
    "ctime": milliseconds("{0:%a %b %d %H:%M:%S.%f %Y}"),
    "file name": milliseconds("{0:%Y-%m-%d_%H-%M-%S.%f}"),
    "compact": milliseconds("{0:%Y%m%dT%H%M%S.%f}"),
    "not padded": milliseconds("{0.hour}:{0.minute}:{0.second}.{1:03} CET"),
    "utc": milliseconds("{0:%Y-%m-%d %H:%M:%S.%f} UTC"),
    "excel": milliseconds("{0:%M:%S}.{1:03}"),
    "pandas": [str(delta) for delta in pd.to_timedelta(10 * np.arange(COUNT), "ms")],
    "iso": [delta.isoformat() for delta in pd.to_timedelta(10 * np.arange(COUNT), "ms")],
}


@pytest.mark.parametrize("form", CLOCKS)
@pytest.mark.parametrize("delimiter", [",", "\t"])
def test_stamps_written_as_text(tmp_path, form, delimiter):
    assert_is_the_record(read(tmp_path, table("Time,Id (A)", CLOCKS[form], CURRENT).replace(",", delimiter)))


@pytest.mark.parametrize("form", ["colon, microseconds", "pandas"])
def test_a_stamp_with_a_space_among_aligned_columns(tmp_path, form):
    assert_is_the_record(read(tmp_path, "Time Id(nA)\n" + rows("{0} {1}", CLOCKS[form], CURRENT * 1e9)))


def test_a_duration_keeps_its_zero_and_a_date_counts_across_a_long_pause(tmp_path):
    durations = [f'"{datetime.timedelta(seconds=s)}"' for s in (2.5, 86399, 3 * 86400 + 1)]
    assert read(tmp_path, table("t,Id (nA)", durations, [5, 7, 6]))[0].times.tolist() == [2.5, 86399, 259201]
    text = table(
        "Date,Time,Id (nA)",
        ["30.12.24", "30.12.24", "02.01.25"],
        ["10:00:00", "10:00:01", "11:00:00"],
        [5, 7, 6],
    )
    assert read(tmp_path, text)[0].times.tolist() == [0, 1, 3 * 86400 + 3600]


@pytest.mark.parametrize(
    ("heading", "template"),
    [
        ("Time,ms", "{0:%H:%M:%S},{1}"),
        ("sec,nsec", "{2},{0.microsecond}000"),
        ("Hour,Minute,Second", "{0.hour},{0.minute},{0:%S.%f}"),
        ("Hours,Minutes,Seconds,Milliseconds", "{0.hour},{0.minute},{0.second},{1}"),
    ],
)
def test_a_stamp_in_several_columns_is_one_clock(tmp_path, heading, template):
    cells = [
        template.format(when, when.microsecond // 1000, 1709251198 + k // 100) for k, when in enumerate(WHEN)
    ]
    (trace,) = read(tmp_path, table(f"{heading},Id (A)", cells, CURRENT))
    np.testing.assert_allclose(trace.times - trace.times[0], SECONDS, atol=1e-9)
    assert trace.warnings == ()


@pytest.mark.parametrize(
    ("heading", "scale"),
    [
        *((h, 1e-9) for h in ("Id x1e-9 (A)", "Id (A) x 10^-9", "Id [A x 1E-9]", "Id*1e9", "Id (x1e-9)")),
        *(
            (h, 1e-9)
            for h in ("Id / 1e-9 A", "Id ×10⁻⁹ (A)", "Id_nA_", "Id..nA.", "Id.nA.", "IdnA", "Id_nA_raw")
        ),
        *((h, 1e-9) for h in ("Id0x28nA0x29", r"I\-(d) (10\+(-9) A)")),
        *((h, 1e-6) for h in (r"Id (\g(m)A)", r"$I_{d}$ ($\mu$A)", "Id (&micro;A)", "Id (ÂµA)", "Id..µA.")),
    ],
)
def test_a_scale_however_it_is_written(tmp_path, heading, scale):
    assert_is_the_record(read(tmp_path, table(f"Time..ms.,{heading}", SECONDS * 1e3, CURRENT / scale)))


@pytest.mark.parametrize(
    ("heading", "scale", "code"),
    [
        ("Id", 1e-9, "implausible_size"),
        ("Id", 1e-5, "implausible_size"),
        ("Id (A)", 1e-9, "implausible_size"),
        ("Id (pA)", 1, "implausible_size"),
        ("Id x1000 (A)", 1e-3, "unread_scale"),
        ("Id__A_", 1e-4, "unread_scale"),
        ("Id (?A)", 1e-6, "unread_scale"),
    ],
)
def test_a_warning_about_the_size_is_answered_by_the_unit(tmp_path, heading, scale, code):
    text = table(f"Time_ms_,{heading}", SECONDS * 1e3, CURRENT / scale)
    assert quality_codes(*read(tmp_path, text)) == [code]
    assert_is_the_record(read(tmp_path, text, signal=f"2 ({scale:.0e} A)"))


def test_a_constant_column_and_headings_that_do_not_fit_give_warnings(tmp_path):
    assert quality_codes(*read(tmp_path, table("t (s),Id (A)", SECONDS, 1e-6))) == ["constant_signal"]
    text = table("t (s),Id (A)", np.arange(COUNT) + 0.5, SECONDS, CURRENT)
    assert "unmatched_headings" in quality_codes(*read(tmp_path, text))
    assert_is_the_record(read(tmp_path, text, time="2 (s)", signal="3 (A)"))


@pytest.mark.parametrize(
    ("heading", "template"),
    [
        ("Time,Unit,Value,Unit", "{2},ms,{3},nA"),
        ("Value,Time,Unit", "{3},{0},nA"),
        ("Id,t,t_unit,Id unit", "{3},{2},ms,nA"),
        ("t,Reading,Unit,Bias,Unit.1", "{0},{1},A,0.1,V"),
        ("t,Unit,Value,Unit,Reading", "{0},V,0.1,A,{1}"),
        ("t,Reading,Unit", "{0},{4}"),
    ],
)
def test_a_column_of_units_belongs_to_its_own_column(tmp_path, heading, template):
    ranged = [f"{amps * 1e6},uA" if amps > 1.95e-6 else f"{amps * 1e9},nA" for amps in CURRENT]
    text = f"{heading}\n" + rows(template, SECONDS, CURRENT, SECONDS * 1e3, CURRENT * 1e9, ranged)
    assert_is_the_record(read(tmp_path, text))


@pytest.mark.parametrize(
    "header",
    [
        "Vertical Units,V,A\nLabel,,\nTIME,CH1,CH2",
        "Vertical Units,CH2:A,CH1:V\nSecond,CH1,CH2",
        "Vertical Units,CH1:V CH2:A\nSecond,CH1,CH2",
        "Vertical Units,V,,Vertical Units,A\nTIME,CH1,CH2",
        "X,CH1,CH2\nSecond,Volt,Ampere",
    ],
)
def test_each_channel_of_a_scope_has_its_own_unit(tmp_path, header):
    first, second = read(tmp_path, table(header, SECONDS, VOLTAGE, CURRENT))
    assert_is_the_record([first], values=VOLTAGE, unit="V")
    assert_is_the_record([second])


@pytest.mark.parametrize(
    "footer",
    [
        "Total,798.0,{sum}",
        "\nMEAN:,1.995,{mean}\nStd Dev,1.15,5e-8\nMax,3.99,2e-6",
        "Average current,1.995,{mean}",
        "Grand Total,,{sum}",
        "Razem,798.0,{sum}",
        ",798.0,{sum}",
    ],
)
def test_a_summary_row_is_no_sample(tmp_path, footer):
    footer = footer.format(sum=f"{CURRENT.sum():.5e}", mean=CURRENT.mean())
    traces = read(tmp_path, table("Device,Time (s),Id (A)", "d1", SECONDS, CURRENT) + footer + "\n")
    assert_is_the_record(traces)
    assert [diagnostic.code for diagnostic in traces[0].diagnostics] == ["summary_rows"]


def test_subtotals_do_not_split_a_trace_and_a_device_may_be_called_max(tmp_path):
    parts = [
        rows(f"{name},{{0}},{{1}}", SECONDS, CURRENT) + f"{name} Total,798,1\n" for name in ("d1", "max")
    ]
    traces = read(tmp_path, "Device,Time (s),Id (A)\n" + "".join(parts))
    assert [trace.name for trace in traces] == ["dev: Device d1", "dev: Device max"]
    assert_is_the_record(traces[1:])
