"""Plain tables of numbers, and the promise that any input ends in a result or an InputError."""

import contextlib
import random

import numpy as np
import pytest

from labrtn import InputError
from labrtn.formats import on_grid, read_column, read_traces
from labrtn.formats.readers.text import delimited
from tests.formats.helpers import CLEAN, EASYEXPERT_SAMPLING, LVM_TOP, lvm_segment, mdm, rows, save
from tests.formats.test_delimited import SAME
from tests.formats.test_instruments import SCOPES


@pytest.mark.parametrize(
    ("text", "unit", "scale"),
    [
        ("1.5\n0.25\n4\n", "", 1),
        ("amplitude (mV)\n1,5\n0,25\n4\n", "V", 1e-3),
        ("device,tau (s),dVth (mV)\nA1,3,1.5\nA2,1,0.25\nA3,9,4\n", "V", 1e-3),
        ("Wafer 7\n\nRing;shift (%)\nr1;1,5\nr2;0,25\nr3;4\n", "1", 1e-2),
        (",size\n0,1.5\n1,0.25\n2,4\n", "", 1),
        ("amplitude (nA),amplitude_low (nA)\n1.5,1\n0.25,0.1\n4,3\n", "A", 1e-9),
        ("1.5,0.25,4\n", "", 1),
    ],
)
def test_a_column_is_found_and_scaled(tmp_path, text, unit, scale):
    numbers = read_column(save(tmp_path, text))
    np.testing.assert_allclose(numbers.values, np.array([1.5, 0.25, 4]) * scale)
    assert (numbers.unit, numbers.warnings) == (unit, ())


def test_a_warning_about_the_column_names_the_flag(tmp_path):
    path = save(tmp_path, "a,b\n1.5,7\n0.25,\n4,2\n")
    with pytest.raises(InputError, match="--column: 1 'a', 2 'b'"):
        read_column(path)
    numbers = read_column(path, column="B (kHz)")
    assert numbers.values.tolist() == [7000, 2000]
    assert "left out" in numbers.warnings[0]


SEEDS = [
    *(text for text in SAME.values() if isinstance(text, str)),
    *[EASYEXPERT_SAMPLING, LVM_TOP + lvm_segment(0, 9) + lvm_segment(9, 20), mdm([(0.1, 0), (1, 0)])] * 6,
    *list(SCOPES.values()) * 2,
    *[CLEAN[CLEAN.index("\n") :], "DUT,Vg,Id,t\n" + rows("a,{0},{1},{0}\nb,1,{1},{0}")] * 5,
]
SCRAPS = [
    *',;\t "\n#-.=:()e0\0µ', "\n\n", "nan", "inf", "1e999", "-1e308", "1e-320", "9" * 70, "12:00:00",
    "0/0/0 1:00:00", "Time", "Vg", "Id (nA)", "DataName", "DataValue", "Delta_X\t", "dt=0", "fs=1e-320",
    "unit", "kind", "trace",
]  # fmt: skip
OPTIONS = [{}] * 6 + [
    {"dt": 1e-3},
    {"signal": "all"},
    {"signal": 2},
    {"time": 1},
    {"kind": "sweep"},
    {"kind": "rtn"},
]


def damaged(chance):
    lines = chance.choice(SEEDS).split("\n")[: chance.choice([3, 8, 25, 100])]
    for _ in range(chance.randint(1, 6)):
        k, scrap = chance.randrange(len(lines)), chance.choice(SCRAPS)
        a, b = sorted(chance.randint(0, len(lines[k])) for _ in "ab")
        match chance.randrange(6):
            case 0:
                lines.insert(k, chance.choice(lines))
            case 1:
                lines = lines[:k] + lines[k + chance.randint(1, 20) :] or [scrap]
            case 2:
                lines = [line.replace(lines[k][a : a + 1] or ",", scrap) for line in lines]
            case 3:
                lines = [line[:a] + scrap + line[b:] for line in lines]
            case _:
                lines[k] = lines[k][:a] + scrap + lines[k][b:]
    return "\n".join(lines)


@pytest.mark.parametrize("seed", range(6))
def test_damaged_text_ends_in_valid_traces_or_an_input_error(tmp_path, monkeypatch, seed):
    chance = random.Random(seed)
    results = 0
    for _ in range(120):
        monkeypatch.setattr(delimited, "FIRST_CHUNK", chance.choice([200, 1 << 15]))
        path = save(tmp_path, damaged(chance))
        with contextlib.suppress(InputError):
            assert np.isfinite(read_column(path).values).all()
        with contextlib.suppress(InputError):
            traces = read_traces(path, **chance.choice(OPTIONS))
            results += 1
            assert len({trace.name for trace in traces}) == len(traces) > 0
            for trace in traces:
                assert len(trace.values) > 0
                assert not np.isinf(trace.values).any()
                assert (trace.voltage is not None) == (trace.kind == "sweep")
                if trace.times is not None:
                    assert len(trace.times) == len(trace.values)
                    assert np.all(np.diff(trace.times) > 0)
            assert on_grid(traces[0])[1] > 0
    assert 20 < results < 120  # both outcomes are exercised


@pytest.mark.parametrize("suffix", [".csv", ".f64", ".mat"])
def test_random_bytes_end_in_a_result_or_an_input_error(tmp_path, suffix):
    chance = random.Random(0)
    starts = [b"", b"\xff\xfe", b"\x93NUMPY", b"TDSm", b"PK\x03\x04", b"MATLAB 5.0", b"\x89HDF", b"PAR1\x15"]
    refusals = 0
    for _ in range(100):
        try:
            assert read_traces(
                save(
                    tmp_path, chance.choice(starts) + chance.randbytes(8 * chance.randrange(40)), f"a{suffix}"
                )
            )
        except InputError:
            refusals += 1
    assert refusals > 50
