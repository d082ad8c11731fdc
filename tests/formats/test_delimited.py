"""However a table of text was saved, it gives the same trace or a message that names the cause."""

import numpy as np
import pytest

from labrtn import InputError
from labrtn.formats import on_grid
from labrtn.formats.readers.text import delimited
from labrtn.formats.readers.text.arrow_csv import ParsedChunk
from tests.formats.helpers import AMPS, CLEAN, MS, NA, TIMES, N, assert_is_the_trace, read, rows

BODY = rows("{0},{1}")
LINES = CLEAN.splitlines(keepends=True)
SEMICOLONS = CLEAN.replace(",", ";")
GROUPED = "Time (ms);Id (nA)\n" + rows("{0};{1:,.2f}")
SWAP_MARKS = str.maketrans(".,", ",.")
SAME = {
    "clean": CLEAN,
    "semicolons": SEMICOLONS,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "comma and space": CLEAN.replace(",", ", "),
    "single spaces": CLEAN.replace(",", " "),
    "aligned": "  Time (ms)   Drain current (nA)\n" + rows("{0:10.2f}{1:15.2f}"),
    "spaces in names": "# Elapsed time [ms] Drain current [nA]\n" + rows("{0} {1}"),
    "savetxt header": "# time_ms, id_nA\n" + rows("{0:.18e} {1:.18e}"),
    "decimal commas": SEMICOLONS.replace(".", ","),
    "decimal commas and tabs": CLEAN.replace(",", "\t").replace(".", ","),
    "decimal commas and spaces": CLEAN.replace(",", " ").replace(".", ","),
    "quoted decimal commas": "Time (ms),Id (nA)\n" + rows('"{0}";"{1}"').replace(".", ",").replace(";", ","),
    "thousands commas": GROUPED,
    "thousands points": GROUPED.translate(SWAP_MARKS),
    "thousands spaces": GROUPED.replace(",", "\u202f").replace(".", ","),
    "thousands apostrophes": GROUPED.replace(",", "'"),
    "fortran exponents": "Time (ms),Id (nA)\n" + rows("{0:+.6E},{1:+.6E}").replace("E", "D"),
    "units in cells": "Time,Id\n" + rows("{0} ms,{1} nA"),
    "units in aligned cells": "Time Id\n" + rows("{0} ms  {1} nA"),
    "units in cells and heading": "Time (s),Id (nA)\n" + rows("{0}ms,{1}"),
    "prefixes in cells": "Time (s),Id (A)\n" + rows("{0}m,{1}n"),
    "unit column": "Reading,Unit,Relative Time\n" + rows("{1},Amp DC,{0}", TIMES, AMPS),
    "units row": "Time,Id\nms,nA\n" + BODY,
    "units row in brackets": "Time,Id\n[ms],[nA]\n" + BODY,
    "units row in capitals": "TIME,ID\nMS,NA\n" + BODY,
    "origin's three rows": "Time,Current\nms,nA\nfrom the timer,second try\n" + BODY,
    "group row": "Device 3,\n" + CLEAN,
    "title": "Current over time\n\n" + CLEAN,
    "settings": "Gain,100\nOffset,5\nRange,2\nPoints,60\n" + CLEAN,
    "long comment of numbers": "# calibration " + "1.5 " * 10_000 + "\n" + CLEAN,
    "long title of numbers": "Calibration: " + "1.5;" * 2000 + "\n" + CLEAN,
    "long set-up": "TestParameter,1\n" * 50 + CLEAN,
    "count line": "Time (ms),Id (nA)\n# 60\n" + BODY,
    "numbers above": "60\n" + CLEAN,
    "rule below heading": "Time (ms),Id (nA)\n-----,-----\n" + BODY,
    "sep line": "sep=;\n" + SEMICOLONS,
    "code fence": f"```csv\n{CLEAN}```\n",
    "footer": CLEAN + "Mean,1214.2\nEnd of data\n",
    "empty rows": "".join([*LINES[:5], "\n", "  \n", ",\n", *LINES[5:], ",\n,\n\n"]),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "quoted": '"Time (ms)","Id (nA)"\n' + rows('"{0}","{1}"'),
    "pandas index": ",Time (ms),Id (nA)\n" + rows("{2},{0},{1}", MS, NA, range(N)),
    "r row names": '"Time (ms)" "Id (nA)"\n' + rows('"{2}" {0} {1}', MS, NA, range(1, N + 1)),
    "text first": "Operator,Id (nA),Time (ms)\n" + rows("Ana B,{1},{0}"),
    "line break in a note": "Time (ms),Id (nA),Note\n" + rows('{0},{1},"a, b\n1,2"'),
    "stray quote": "Time (ms),Id (nA),Note\n" + rows("{0},{1},ok").replace("ok", '"5 inch', 1),
    "sparse notes first": "Note,Time (ms),Id (nA)\n" + rows(",{0},{1}").replace(",25.0", "door,25.0"),
    "full-width": CLEAN.replace("(", "\uff08").replace(")", "\uff09").replace("12", "\uff11\uff12"),
    "utf-16": CLEAN.encode("utf-16"),
    "old mac": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
}


@pytest.mark.parametrize("variant", SAME)
def test_the_way_of_saving_changes_nothing(tmp_path, variant):
    assert_is_the_trace(read(tmp_path, SAME[variant]))


@pytest.mark.parametrize("variant", SAME)
def test_arrow_reads_what_the_cell_by_cell_reader_does(tmp_path, monkeypatch, variant):
    monkeypatch.setattr(delimited, "FIRST_CHUNK", 250)
    assert_is_the_trace(read(tmp_path, SAME[variant]))


@pytest.mark.parametrize("template", ["{0},{1}", " {0:9.1f}\t{1:9.2f} ", "dev 1;{0};{1};"])
def test_a_long_file_goes_through_arrow_except_near_its_damage(template):
    lines = rows(template, np.arange(50_000) / 2, np.arange(50_000) / 4).splitlines()
    lines[25_000] = "range changed"
    items = list(delimited.split_rows("\n".join(lines).encode()))
    by_arrow = sum(item.length for item in items if isinstance(item, ParsedChunk))
    assert by_arrow > 42_000
    assert by_arrow + sum(not isinstance(item, ParsedChunk) for item in items) == 50_000


@pytest.mark.parametrize("chunk", [100, 1 << 15])
@pytest.mark.parametrize("row", [0, 1, 30, N - 1])
@pytest.mark.parametrize(
    "cell", ["", "NaN", "n/a", "#DIV/0!", "OVLD", "inf", "9.91E+37", "-4.95e29", "oops", "3 V"]
)
def test_a_bad_reading_is_one_missing_sample(tmp_path, monkeypatch, cell, row, chunk):
    monkeypatch.setattr(delimited, "FIRST_CHUNK", chunk)
    cells = [cell if k == row else value for k, value in enumerate(NA.tolist())]
    (trace,) = read(tmp_path, "Time (ms),Id (nA)\n" + rows("{0},{1}", MS, np.array(cells, dtype=object)))
    np.testing.assert_allclose(trace.values, np.where(np.arange(N) == row, np.nan, AMPS))
    assert any("missing" in warning for warning in trace.warnings)


@pytest.mark.parametrize("row", [0, 1, 30])
@pytest.mark.parametrize("cell", ['""', "NaN", "OVER", "#N/A"])
def test_a_bad_reading_keeps_its_place_in_a_single_column(tmp_path, cell, row):
    lines = [cell if k == row else str(value) for k, value in enumerate(NA)]
    (trace,) = read(tmp_path, "\n".join(["Id (nA)", *lines]))
    np.testing.assert_allclose(trace.values, np.where(np.arange(N) == row, np.nan, AMPS))


def test_a_word_in_a_single_column_is_a_missing_sample(tmp_path):
    (trace,) = read(tmp_path, "Id (nA)\n1.5\n1.6\n1.4\nglitch\n1.7\n1.2\n1.5\n")
    np.testing.assert_allclose(trace.values * 1e9, [1.5, 1.6, 1.4, np.nan, 1.7, 1.2, 1.5])
    assert "'glitch'" in trace.warnings[0]


def test_an_empty_row_in_a_single_column_is_reported(tmp_path):
    (trace,) = read(tmp_path, "Id (nA)\n1.5\n1.6\n\n1.4\n")
    assert len(trace.values) == 3
    assert "empty row" in trace.warnings[0]


@pytest.mark.parametrize("row", [2, 30, N])
def test_a_remark_among_the_rows_is_skipped_and_reported(tmp_path, row):
    traces = read(tmp_path, "".join([*LINES[:row], "# range changed\n", *LINES[row:]]))
    assert_is_the_trace(traces, warnings=1)
    assert "range changed" in traces[0].warnings[0]


@pytest.mark.parametrize("cut", ["1", "150.0,1", "150.0,1.2", "150.0,1.2000e", "150.0,1.2000e+0"])
def test_a_last_line_that_was_cut_short_is_left_out(tmp_path, cut):
    traces = read(tmp_path, "Time (ms),Id (nA)\n" + rows("{0},{1:.5e}") + cut)
    assert_is_the_trace(traces, warnings=1)
    assert "cut short" in traces[0].warnings[0]


def test_a_damaged_stamp_becomes_a_gap(tmp_path):
    (trace,) = read(tmp_path, CLEAN.replace("\n25.0,", "\nabout 25.0,"))
    np.testing.assert_allclose(on_grid(trace)[0].values, np.where(MS == 25, np.nan, AMPS))


@pytest.mark.parametrize("heading", ["Id (nA)\n", ""])
def test_one_column_with_decimal_commas_is_not_two(tmp_path, heading):
    (trace,) = read(tmp_path, heading + rows("{1}").replace(".", ","))
    np.testing.assert_allclose(trace.values, AMPS if heading else NA)


@pytest.mark.parametrize("template", ["{0},({1})", "{0},{1}-", "{0},\u2212{1}"])
def test_other_ways_to_write_a_negative_number(tmp_path, template):
    np.testing.assert_allclose(read(tmp_path, "t (ms),Id (nA)\n" + rows(template))[0].values, -AMPS)


def test_two_columns_of_whole_numbers_are_not_one(tmp_path):
    (trace,) = read(tmp_path, rows("{0},{1}", 10 * np.arange(N), NA.astype(int)))
    assert trace.values.tolist() == NA.astype(int).tolist()


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace(".", ","),
        "Time (ms),Id (nA)\n" + rows("{0},{1:,.2f}"),
        "Time (ms),Id (nA)\n" + rows("{0},{1:,.2f}", MS, NA - 228),
    ],
    ids=["decimal", "thousands", "some thousands"],
)
def test_commas_both_within_and_between_numbers_are_refused(tmp_path, text):
    with pytest.raises(InputError, match="more fields than the 2 headings"):
        read(tmp_path, text)


@pytest.mark.parametrize(
    ("times", "cell", "value"), [("0.5", "1,234", 1234), ("0,5", "1.234", 1234), ("1", "1,234", 1.234)]
)
def test_an_ambiguous_decimal_mark_follows_the_other_numbers_and_is_reported(tmp_path, times, cell, value):
    (trace,) = read(tmp_path, f"t (s);f (Hz)\n{times};{cell}\n2;{cell}\n3;7\n")
    assert trace.values.tolist() == [value, value, 7]
    assert cell in trace.warnings[0]


@pytest.mark.parametrize("heading", [",0,1\n", "0,1\n"])
def test_the_numbers_that_pandas_writes_as_headings_are_not_a_sample(tmp_path, heading):
    body = rows("{2},{0},{1}" if heading[0] == "," else "{0},{1}", TIMES, AMPS, range(N))
    (trace,) = read(tmp_path, heading + body)
    np.testing.assert_allclose([trace.times, trace.values], [TIMES, AMPS])


def test_a_title_is_not_taken_for_headings(tmp_path):
    (trace,) = read(tmp_path, "Current test\n" + rows("{0},{1}", TIMES, AMPS))
    np.testing.assert_allclose([trace.times, trace.values], [TIMES, AMPS])


@pytest.mark.parametrize(
    "stamps",
    [
        ["2024-03-31T23:59:59.5", "2024-04-01T00:00:00.0", "2024-04-01T00:00:01"],
        ["31/03/2024 23:59:59.5", "01/04/2024 00:00:00", "01/04/2024 00:00:01"],
        ["4/1/2024 11:59:59.5 PM", "4/2/2024 12:00:00 AM", "4/2/2024 12:00:01 AM"],
        ["01.04.2024 23:59:59,5", "02.04.2024 00:00:00,0", "02.04.2024 00:00:01,0"],
        ["2024-03-31 01:59:59.5+01:00", "2024-03-31 03:00:00+02:00", "2024-03-31 03:00:01+02:00"],
        ["23:59:59.5", "00:00:00", "00:00:01"],
    ],
)
def test_clock_times_become_seconds_since_the_first(tmp_path, stamps):
    (trace,) = read(tmp_path, "When;Id (nA)\n" + rows("{0};{1}", stamps, [5, 7, 6]))
    assert trace.times.tolist() == [0, 0.5, 1.5]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        ("Time,Id\n", "no rows of numbers"),
        ("Time,Id\n0,1e-9\n", "one row"),
        ('{"a": 1,\n "b": 2,\n "c": 3}', "JSON"),
        (bytes(range(256)) * 4, r"\*\.f64"),
    ],
)
def test_what_is_no_table_is_refused_by_name(tmp_path, content, cause):
    with pytest.raises(InputError, match=rf"dev\.csv: .*{cause}"):
        read(tmp_path, content)
