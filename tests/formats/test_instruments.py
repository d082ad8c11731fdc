"""Small text files laid out as instruments and their software write them."""

import numpy as np
import pytest

from tests.formats.helpers import (
    AMPS,
    EASYEXPERT_SAMPLING,
    ID,
    LVM_TOP,
    NA,
    TIMES,
    VG,
    N,
    assert_is_the_sweep,
    assert_is_the_trace,
    lvm_segment,
    mdm,
    read,
    rows,
)

BARE = EASYEXPERT_SAMPLING[EASYEXPERT_SAMPLING.index("DataName") :]
THROUGH_EXCEL = "".join(
    line.replace(", ", ";").replace(".", "," if line.startswith("Data") else ".")
    + ";" * (6 - line.count(","))
    + "\r\n"
    for line in EASYEXPERT_SAMPLING.splitlines()
)


@pytest.mark.parametrize("text", [EASYEXPERT_SAMPLING, BARE, THROUGH_EXCEL], ids=["whole", "bare", "excel"])
def test_easyexpert_sampling_takes_the_stamps_over_the_interval(tmp_path, text):
    (trace,) = read(tmp_path, text)
    assert_is_the_trace([trace])
    assert trace.bias == ({} if text is BARE else {"gate": 0.55, "drain": 0.1})


def test_easyexpert_sampling_without_stamps_takes_the_interval(tmp_path):
    text = EASYEXPERT_SAMPLING.partition("DataName")[0] + "DataName, Id\n" + rows("DataValue, {0}", AMPS)
    np.testing.assert_allclose(read(tmp_path, text)[0].times, 0.002 * np.arange(N))
    assert read(tmp_path, text.replace("LINEAR", "LOG10"))[0].times is None


def test_easyexpert_records_of_different_kinds(tmp_path):
    sweep = """SetupTitle, IdVg
TestParameter, Channel.IName, Ia, Idrain
TestParameter, Channel.VName, Top, Vd
TestParameter, Channel.Mode, V, V
TestParameter, Channel.Func, VAR1, VAR2
DataName, Top, Vd, Idrain, gm
"""
    sweep += "".join(rows(f"DataValue, {{0}}, {vd}, {{1}}, ", VG, ID) for vd in (0.05, 1))
    low, high, trace = read(tmp_path, sweep + EASYEXPERT_SAMPLING)
    assert [t.name for t in (low, high, trace)] == [
        "dev: IdVg, Vd = 0.05 V",
        "dev: IdVg, Vd = 1 V",
        "dev: RTN #2",
    ]
    assert_is_the_sweep(high)
    assert_is_the_trace([trace])


def test_easyexpert_record_that_is_cut_short(tmp_path):
    (trace,) = read(tmp_path, "".join(EASYEXPERT_SAMPLING.splitlines(keepends=True)[:-10]))
    assert trace.warnings == ("the record announces 60 rows but holds 50",)


@pytest.mark.parametrize("gap", [" ", "\t", ","])
def test_hp4156_sweep_and_sampling(tmp_path, gap):
    sweep = "NO. V1 I2\n V A\n" + rows("{0} {1} {2}", range(1, 26), VG, ID)
    (trace,) = read(tmp_path, "\nV1= 0 to 1.2 in 0.05 step\n" + sweep.replace(" ", gap), "A.TXT")
    assert_is_the_sweep(trace)
    assert trace.chosen == "swept voltage from 'V1' (V), signal from 'I2' (A)"
    sampling = "NO. @TIME ID\n ms nA\n" + rows("{0} {1} {2}", range(1, N + 1), TIMES * 1e3, NA)
    assert_is_the_trace(read(tmp_path, sampling.replace(" ", gap), "B.TXT"))


TEKTRONIX_SETTINGS = [
    "Record Length,6.000000e+01", "Sample Interval,2.500000e-03", "Trigger Point,0.0", ",", ",",
    "Source,CH1", "Vertical Units,V", "Vertical Scale,0.5", "Horizontal Units,s", "Pt Fmt,Y", "Yzero,0.0",
    "Probe Atten,1.0",
]  # fmt: skip
SCOPES = {
    "siglent": "Record Length,Analog:60\nSample Interval,CH1:2.500000E-03\nVertical Units,CH1:V,\n"
    "Horizontal Units,s\nHorizontal Scale,+5.0E-02\nSource,CH1\nSecond,Value\n"
    + rows("{0},{1}", TIMES - 0.05, NA),
    "keysight": "x-axis,1\nsecond,Volt\n" + rows("{0:+.6E},{1:+.6E}", TIMES - 0.05, NA),
    "rigol": "X,CH1,Start,Increment,\nSequence,Volt,-5.0e-02,2.5e-03\n" + rows("{0},{1},", range(N), NA),
    "tektronix": "Model,MSO54\nHorizontal Units,s\nSample Interval,0.0025\nRecord Length,60\n"
    "Vertical Units,V\n\nTIME,CH1\n" + rows("{0},{1}", TIMES - 0.05, NA),
    "older tektronix": rows("{0},,{1},{2},", TEKTRONIX_SETTINGS + [","] * 48, TIMES - 0.05, NA),
}


@pytest.mark.parametrize("maker", SCOPES)
def test_oscilloscopes(tmp_path, maker):
    (trace,) = read(tmp_path, SCOPES[maker], quantity="current")
    np.testing.assert_allclose([trace.times, trace.values], [TIMES - 0.05, NA], atol=1e-12)
    assert (trace.unit, trace.kind, trace.warnings) == ("V", "rtn", ())


def test_each_channel_of_a_scope_is_a_trace(tmp_path):
    traces = read(tmp_path, "x-axis,1,2\nsecond,Volt,Volt\n" + rows("{0},{1},{2}", TIMES, NA, -NA))
    np.testing.assert_allclose([trace.values for trace in traces], [NA, -NA])


@pytest.mark.parametrize("edges", [(0, N), (0, 20, 40, N)])
def test_lvm_segments_join_into_one_trace(tmp_path, edges):
    text = LVM_TOP + "".join(map(lvm_segment, edges, edges[1:]))
    assert_is_the_trace(read(tmp_path, text, "a.lvm"))


def test_lvm_segments_that_start_again_stay_apart(tmp_path):
    assert len(read(tmp_path, LVM_TOP + 2 * lvm_segment(0, N), "a.lvm")) == 2


def test_lvm_with_a_column_of_stamps_for_each_channel(tmp_path):
    header = (
        "Channels\t2\t\t\t\nY_Unit_Label\tnA\t\tpA\t\nX0\t0\t\t0\t\nDelta_X\t1\t\t1\t\n***End_of_Header***\n"
    )
    header += "X_Value\ta\tX_Value\tb\tComment\n"
    first, second = read(tmp_path, header + rows("{0}\t{1}\t{2}\t{1}", TIMES, NA, 2 * TIMES), "a.lvm")
    assert_is_the_trace([first])
    np.testing.assert_allclose([second.times, second.values], [2 * TIMES, NA * 1e-12])


def test_mdm_blocks_carry_their_biases(tmp_path):
    biases = [(0.1, 0), (1.2, 0), (0.1, -0.9)]
    traces = read(tmp_path, mdm(biases), "a.mdm")
    assert [trace.bias for trace in traces] == [{"drain": vd, "body": vb} for vd, vb in biases]
    for trace in traces:
        assert_is_the_sweep(trace)
