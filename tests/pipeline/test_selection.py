from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from labrtn import InputError
from labrtn.pipeline.importing.filenames import NamePattern, labels
from labrtn.pipeline.selection import TraceFilter

DEVICES = {"number": [5, 7], "type": ["nmos", "pmos"], "row": [0, 3], "width": [8e-8, 1e-6]}
TRACES = [
    {"kind": "idvg", "row": 0, "device": 5, "temperature_c": 25.2},
    {"kind": "rtn", "row": 0, "device": 5, "vg": 0.6, "temperature_c": 124.6},
    {"kind": "recovery", "row": 3, "device": 7, "vg": -0.6, "stress_planned": 1000.0, "name": "w[1]: a,b"},
]


@pytest.mark.parametrize(
    ("conditions", "picked"),
    [
        ([], [0, 1, 2]),
        ("device=0-5,9", [0, 1]),
        ("Kind = RTN,recovery", [1, 2]),
        (["kind!=idvg", "type=nmos"], [1]),
        ("row=3", [2]),
        ("trace=0", [0, 1]),
        ("vg=-600 mV", [2]),
        ("vg=0.6,-0.6", [1, 2]),
        ("stress_planned>=1ks", [2]),
        ("stress_planned=100,1000", [2]),
        ("width<100nm", [0, 1]),
        ("temperature_c=125", [1]),
        ("name=rtn/*", [1]),
        ("name=w[1]: a,b", [2]),
    ],
)
def test_conditions(conditions, picked):
    assert [n for n, trace in enumerate(TRACES) if TraceFilter(conditions, DEVICES)(trace)] == picked


@pytest.mark.parametrize(
    ("condition", "words"),
    [
        ("devise=3", "'device'"),
        ("rtn", "such as"),
        ("kind>rtn", "has no order"),
        ("device=one", "whole numbers"),
        ("vg=0,6", "decimal point"),
        ("dt=1,5 ms", "decimal point"),
        ("vg=3 s", "not a unit"),
    ],
)
def test_mistakes(condition, words):
    with pytest.raises(InputError, match=words):
        TraceFilter(condition)


@given(st.sampled_from(["vg", "device", "name", "x"]), st.text("=<>!,.-+019e mV*[\n", max_size=10))
def test_any_condition_is_a_test_or_a_clear_error(name, rest):
    with suppress(InputError):
        assert {TraceFilter(name + rest, DEVICES)(trace) for trace in TRACES} <= {True, False}


@pytest.mark.parametrize(
    ("pattern", "path", "said"),
    [
        ("dev{device}_{stress_time}", "a/Dev7_b_100ms.csv", {"device": "7_b", "stress_time": 0.1}),
        (
            r"{temperature_c}\{type}_*_{vg}.txt",
            "125C/P_x_-0p6V.txt",
            {"temperature_c": 125, "type": "pmos", "vg": -0.6},
        ),
        (
            "{geometry}/c{cycle}-{stress_time}",
            "80x60/c03-1e3.dat",
            {"geometry": "80x60", "cycle": 3, "stress_time": 1e3},
        ),
    ],
)
def test_name_patterns(pattern, path, said):
    assert NamePattern(pattern).read(Path(path)) == said


def test_a_name_with_another_unit_is_refused():
    with pytest.raises(InputError, match="in its name"):
        NamePattern("d_{stress_time}").read(Path("d_5V.csv"))


def test_files_of_one_name_get_distinct_labels():
    files = map(Path, ["w/a/x.csv", "w/b/c/x.csv", "w/a/x.txt", "w/a/y.csv"])
    assert sorted(labels(list(files)).values()) == ["a/x.csv", "a/x.txt", "b/c/x", "y"]


"""The conditions of `--select`, and the file-name patterns of `--names`."""
