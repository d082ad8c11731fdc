"""One small trace and one small transfer curve, which the tests save in every way."""

import re

import numpy as np

from labrtn.formats import read_traces

N = 60
MS = 2.5 * np.arange(N)
NA = np.round(1200.5 + 30 * (np.arange(N) // 9 % 2) + np.random.default_rng(0).normal(size=N), 2)
TIMES, AMPS = MS * 1e-3, NA * 1e-9
VG = np.round(np.linspace(0, 1.2, 25), 3)
ID = 1e-5 * np.log1p(np.exp((VG - 0.45) / 0.05))


def rows(template, *columns):
    """Return one line for each row. `{0}` is the first column, and the columns are MS and NA by default."""
    columns = [np.asarray(column).tolist() for column in columns or (MS, NA)]
    return "".join(template.format(*row) + "\n" for row in zip(*columns, strict=True))


CLEAN = "Time (ms),Id (nA)\n" + rows("{0},{1}")


def save(folder, content, name="dev.csv"):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def read(folder, content, name="dev.csv", **options):
    return read_traces(save(folder, content, name), **options)


def assert_is_the_trace(traces, *, warnings=0):
    (trace,) = traces
    np.testing.assert_allclose(trace.times, TIMES, rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(trace.values, AMPS, rtol=1e-12)
    assert (trace.unit, trace.quantity, trace.kind) == ("A", "current", "rtn")
    assert len(trace.warnings) == warnings, trace.warnings


def assert_is_the_sweep(trace):
    assert trace.kind == "sweep"
    np.testing.assert_allclose(trace.voltage, VG, rtol=1e-12)
    np.testing.assert_allclose(trace.values, ID, rtol=1e-12)


EASYEXPERT_SAMPLING = """\ufeff
SetupTitle, RTN
PrimitiveTest, I/V-t Sampling
TestParameter, Channel.IName, Ig, Id
TestParameter, Channel.VName, Vg, Vd
TestParameter, Channel.Mode, V, V
TestParameter, Channel.Time, Time
TestParameter, Measurement.Sampling.Scale, LINEAR
TestParameter, Measurement.Sampling.Interval, 0.002
TestParameter, Measurement.Bias.Source, 0.55, 0.1
MetaData, TestRecord.IterationIndex, 2
AnalysisSetup, Analysis.Setup.Vector.Graph.Notes, Start=0 V, Stop=1 V\t[CONST]
Dimension1, 60, 60, 60
Dimension2, 1, 1, 1
DataName, Ig, Id, Time
""" + rows("DataValue, {2}, {1}, {0}", TIMES, AMPS, AMPS[::-1] * 1e-6)

LVM_TOP = """LabVIEW Measurement\t
Writer_Version\t2
Separator\tTab
Decimal_Separator\t,
X_Columns\tNo
Date\t2024/03/05
Time\t09:51:39,19
***End_of_Header***\t
"""


def lvm_segment(start, stop):
    header = f"""\t
Channels\t1\t
Samples\t{stop - start}\t
Time\t09:51:40,72\t
Y_Unit_Label\tnA\t
X_Dimension\tTime\t
X0\t{TIMES[start]:.6E}\t
Delta_X\t2.500000E-3\t
***End_of_Header***\t\t
X_Value\tDev1/ai0\tComment
"""
    return (header + rows("\t{0}", NA[start:stop])).replace(".", ",")


def mdm(biases):
    header = """! VERSION = 6.00
BEGIN_HEADER
 ICCAP_INPUTS
  VG         V  G GROUND SMU1 0.001 LIN        1    0          1.2        25   0.05
  VD         V  D GROUND SMU2 0.1 LIN        2    0.1        1.2        2    1.1
  VB         V  B GROUND SMU3 0.1 CON        0
 ICCAP_OUTPUTS
  ID         I  D GROUND SMU2 B
END_HEADER
"""
    blocks = [
        f"\nBEGIN_DB\n ICCAP_VAR VD         {vd}   \n ICCAP_VAR VB    {vb}\n\n #VG     IG     ID   \n"
        + rows("  {0}    {2}   {1}  ", VG, ID, ID * 1e-6)
        + "END_DB\n"
        for vd, vb in biases
    ]
    return header + "".join(blocks)


# A longer record, for what must be told from the numbers: 400 samples of one trap, 10 ms apart.
COUNT = 400
SECONDS = 0.01 * np.arange(COUNT)
_RANDOM = np.random.default_rng(13)
OCCUPIED = np.cumsum(_RANDOM.random(COUNT) < 0.05) % 2
NOISE = _RANDOM.normal(size=(4, COUNT))
CURRENT = np.round(2000 - 100 * OCCUPIED + 5 * NOISE[0], 2) * 1e-9


def quality_codes(trace):
    """Return the codes of the warnings that withhold trust, and check that each names a flag."""
    assert trace.warnings == tuple(diagnostic.message for diagnostic in trace.diagnostics)
    found = [diagnostic for diagnostic in trace.diagnostics if diagnostic.withholds_trust]
    assert all(re.search("--(time|signal|dt)", warning.message) for warning in found), found
    return [warning.code for warning in found]


def assert_is_the_record(traces, *, times=SECONDS, values=CURRENT, unit="A", atol=1e-6):
    (trace,) = traces
    np.testing.assert_allclose(trace.times, times, rtol=1e-9, atol=atol)
    np.testing.assert_allclose(trace.values, values, rtol=1e-6)
    assert (trace.unit, trace.kind, quality_codes(trace)) == (unit, "rtn", [])
