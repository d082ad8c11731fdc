"""Which columns are read, and what kind of measurement they are taken for."""

import numpy as np
import pytest

from labrtn import InputError
from labrtn.formats import read_traces
from labrtn.formats.readers.text import delimited
from tests.formats.helpers import (
    AMPS,
    CLEAN,
    ID,
    MS,
    NA,
    TIMES,
    VG,
    N,
    assert_is_the_sweep,
    assert_is_the_trace,
    read,
    rows,
    save,
)

OTHER = NA[::-1]
LOG_TIMES = np.geomspace(1e-3, 100, N)
NOISE = np.random.default_rng(1).normal(size=2000)


@pytest.mark.parametrize(
    ("heading", "template"),
    [
        ("Id (nA),Time (ms)", "{1},{0}"),
        ("No,Ig (pA),Is (nA),Id (nA),Vg (V),Time (ms)", "{3},{2},{2},{1},0.5,{0}"),
        ("R (ohm),Temp,current (nA),time (ms),res min", "{2},{2},{1},{0},5"),
        ("t (ms),absId (nA),Id (nA),Id_fit (nA)", "{0},{2},{1},{2}"),
        ("id,t (ms),I (nA)", "{3},{0},{1}"),
        ("Stress time (s),Time (ms),Id (nA)", "100,{0},{1}"),
        ("Timestamp (ms),Time (ms),Id (nA)", "{4},{0},{1}"),
        ("x (ms),y (nA)", "{0},{1}"),
    ],
)
def test_time_and_signal_are_found_wherever_they_stand(tmp_path, heading, template):
    assert_is_the_trace(read(tmp_path, f"{heading}\n" + rows(template, MS, NA, OTHER, range(N), MS + 1.7e12)))


def test_the_choice_is_put_in_words(tmp_path):
    (trace,) = read(tmp_path, "t,Id (nA)\n" + rows("{0},{1}"))
    assert trace.name == "dev"
    assert trace.chosen == "time from 't' (s assumed), signal from 'Id' (× 1e-09 A)"


def test_nameless_columns_are_told_by_their_shape(tmp_path):
    (trace,) = read(tmp_path, rows("{3},{1},{2},-3,{0}", TIMES, AMPS, np.arange(N) // 9 % 2, range(N)))
    np.testing.assert_allclose([trace.times, trace.values], [TIMES, AMPS])
    assert "--dt" in trace.warnings[0]
    assert "--quantity" in trace.warnings[1]


@pytest.mark.parametrize(
    ("heading", "flag", "options"),
    [
        ("t (ms),I1 (nA),I2 (nA)", "--signal", {"signal": "i1"}),
        ("t (ms),left (nA),right (nA)", "--signal", {"signal": "left (nA)"}),
        ("", "--signal", {"signal": "2 (nA)", "time": "1 (ms)"}),
    ],
)
def test_a_warning_names_the_flag_that_answers_it(tmp_path, heading, flag, options):
    text = f"{heading}\n" + rows("{0},{1},{2}", MS, NA, OTHER)
    with pytest.raises(InputError, match=flag):
        read(tmp_path, text)
    assert_is_the_trace(read(tmp_path, text, **options))
    assert len(read(tmp_path, text, signal="all")) == 2


def test_two_different_clocks_ask_for_time(tmp_path):
    text = "Stress time (s),Time (ms),Id (nA)\n" + rows("{2},{0},{1}", MS, NA, MS * 7)
    with pytest.raises(InputError, match="--time"):
        read(tmp_path, text)
    assert_is_the_trace(read(tmp_path, text, time=2))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"signal": "Ig"}, "not among the columns of numbers: 1 'Time', 2 'Id'"),
        ({"time": 9}, "--time '9' is not among"),
        ({"time": "Id"}, "--signal"),
        ({"time": 2, "signal": 2}, "same column"),
        ({"dt": 0}, "--dt must be"),
        ({"dt": float("nan")}, "--dt must be"),
        ({"dt": "5 V"}, "--dt must be"),
        ({"dt": 1, "time": 1}, "not both"),
        ({"quantity": "amps"}, "one of current, vth, frequency"),
        ({"kind": "bti"}, "one of rtn, recovery"),
        ({"kind": "sweep"}, "no column is swept"),
    ],
)
def test_a_bad_option_is_named(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, CLEAN, **options)


def test_a_missing_file_and_a_folder_are_named(tmp_path):
    with pytest.raises(InputError, match=r"nothing\.csv: no such file"):
        read_traces(tmp_path / "nothing.csv")
    with pytest.raises(InputError, match="folder"):
        read_traces(tmp_path)


@pytest.mark.parametrize(
    "text", ["Id (nA)\n" + rows("{1}"), "Sample,Id (nA)\n" + rows("{0},{1}", range(N), NA)]
)
def test_a_file_with_no_time_base_reads_and_takes_dt(tmp_path, text):
    assert read(tmp_path, text)[0].times is None
    assert_is_the_trace(read(tmp_path, text, dt=2.5e-3))
    assert_is_the_trace(read(tmp_path, text, dt="2,5 ms"))


def test_time_in_an_unknown_unit_is_no_time_base(tmp_path):
    (trace,) = read(tmp_path, CLEAN.replace("(ms)", "(ticks)"))
    assert trace.times is None
    assert "--dt" in trace.warnings[0]


def test_a_unitless_current_of_thousands_is_not_called_amperes(tmp_path):
    (trace,) = read(tmp_path, CLEAN.replace(" (nA)", ""))
    assert trace.unit == ""
    assert '--signal "Id (nA)"' in trace.warnings[0]


@pytest.mark.parametrize(
    "line",
    [
        "# dt = 2.5 ms",
        "dt (ms),2.5",
        "Sample rate: 400 Hz",
        "Sampling rate (kHz);0,4",
        "# fs=400",
        "dt 0.0025",
    ],
)
def test_the_header_gives_the_interval(tmp_path, line):
    assert_is_the_trace(read(tmp_path, f"{line}\nId (nA)\n" + rows("{1}")))


def test_stamps_come_before_the_header_and_dt_before_both(tmp_path):
    assert_is_the_trace(read(tmp_path, "# dt = 1 ms\n" + CLEAN))
    (trace,) = read(tmp_path, CLEAN, dt=1.0)
    assert trace.times[-1] == N - 1
    assert "own interval of 0.0025 s" in trace.warnings[0]


def test_a_current_that_is_all_overload_does_not_give_way_to_another_column(tmp_path):
    (trace,) = read(tmp_path, "t (ms),Id (A),Ig (pA)\n" + rows("{0},9.9e37,{1}"))
    assert np.isnan(trace.values).all()
    assert trace.warnings == ("60 samples are overloads and count as missing",)


def test_rows_from_newest_to_oldest_are_reversed(tmp_path):
    assert_is_the_trace(read(tmp_path, "t (ms),Id (nA)\n" + rows("{0},{1}", MS[::-1], NA[::-1])), warnings=1)


def test_stamps_with_too_few_digits_are_spread(tmp_path):
    stamps = np.floor(MS / 10) * 10
    assert_is_the_trace(read(tmp_path, "t (ms),Id (nA)\n" + rows("{0},{1}", stamps, NA)), warnings=1)


def test_time_that_steps_back_is_refused_with_its_row(tmp_path):
    text = CLEAN.replace("\n100.0,", "\n90.0,")
    with pytest.raises(InputError, match=r"backwards at data row 41.*--dt"):
        read(tmp_path, text)
    assert_is_the_trace(read(tmp_path, text, dt=2.5e-3))


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("t (ms),Id 1 (nA),Id 2 (nA)\n" + rows("{0},{1},{2}", MS, NA, OTHER), ["Id 1", "Id 2"]),
        ("t (ms),Id (nA),t (ms),Id (nA)\n" + rows("{0},{1},{0},{2}", MS, NA, OTHER), ["Id #1", "Id #2"]),
        (CLEAN + "\n" + rows("{0},{1}", MS, OTHER), ["#1", "#2"]),
        (CLEAN + "Time (ms),Id (nA)\n" + rows("{0},{1}", MS, OTHER), ["#1", "#2"]),
        ("DUT,t (ms),Id (nA)\n" + rows("a,{0},{1}\nb,{0},{2}", MS, NA, OTHER), ["DUT a", "DUT b"]),
        ("DUT,t (ms),Id (nA)\n" + rows("7,{0},{1}\n9,{0},{2}", MS, NA, OTHER), ["DUT 7", "DUT 9"]),
        (
            "t (ms),Id (nA),Vg\n" + rows("{0},{1},0.5") + rows("{0},{1},0.6", MS, OTHER),
            ["Vg = 0.5 V", "Vg = 0.6 V"],
        ),
        (
            "".join(
                ",".join(map(str, [name, *row])) + "\n"
                for name, row in [("Time (ms)", MS), ("a (nA)", NA), ("b (nA)", OTHER)]
            ),
            ["a", "b"],
        ),
    ],
    ids=["wide", "pairs", "restart", "records", "labels", "numbered", "biases", "rows"],
)
@pytest.mark.parametrize("chunk", [200, 1 << 14])
def test_a_file_of_two_traces_gives_both(tmp_path, monkeypatch, text, names, chunk):
    monkeypatch.setattr(delimited, "FIRST_CHUNK", chunk)
    first, second = read(tmp_path, text)
    assert [first.name, second.name] == [f"dev: {name}" for name in names]
    assert_is_the_trace([first])
    np.testing.assert_allclose([second.times, second.values], [TIMES, OTHER * 1e-9])


@pytest.mark.parametrize("order", ["{0},{1},{2},{3}", "{1},{0},{3},{2}"])
def test_pairs_of_columns_keep_their_own_clocks_and_lengths(tmp_path, order):
    short = [np.array([*column[:20].tolist(), *[""] * 40], dtype=object) for column in (2 * MS, OTHER)]
    heading = order.format("t1 (ms)", "Id1 (nA)", "t2 (ms)", "Id2 (nA)")
    first, second = read(tmp_path, f"{heading}\n" + rows(order, MS, NA, *short))
    assert_is_the_trace([first])
    np.testing.assert_allclose([second.times, second.values], [2 * TIMES[:20], OTHER[:20] * 1e-9])


@pytest.mark.parametrize("heading", ["id,x [nm]," + ",".join(map(str, range(N))) + "\n", ""])
def test_one_trace_in_each_row(tmp_path, heading):
    lines = [",".join(map(str, [*([k, 3.5] if heading else []), *(NA + k)])) for k in range(5)]
    traces = read(tmp_path, heading + "\n".join(lines))
    assert [trace.name for trace in traces] == [f"dev: row {k}" for k in range(1, 6)]
    np.testing.assert_allclose([trace.values for trace in traces], NA + np.arange(5)[:, None])
    assert traces[0].times is None


STEPS = np.searchsorted([8, 25, 44], np.arange(N)) + 0.02 * NOISE[:N]
SAMPLES = np.arange(2000)


@pytest.mark.parametrize(
    ("heading", "times", "values", "quantity", "kind"),
    [
        ("Id (nA)", LOG_TIMES, 50 + STEPS, "current", "recovery"),
        ("Id (nA)", LOG_TIMES, -50 - STEPS, "current", "recovery"),
        ("Id (nA)", LOG_TIMES, 50 - STEPS, "current", "stress"),
        ("Id (nA)", LOG_TIMES, 50 - (np.arange(N) > 30) + 0.02 * NOISE[:N], "current", "recovery"),
        ("dVth (mV)", LOG_TIMES, 3 - STEPS, "vth", "recovery"),
        ("Vth (mV)", LOG_TIMES, -400 - STEPS, "vth", "stress"),
        ("f (MHz)", LOG_TIMES, 50 + STEPS, "frequency", "recovery"),
        (
            "Id (nA)",
            SAMPLES,
            50 + np.searchsorted([20, 90, 300], SAMPLES) + 0.05 * NOISE,
            "current",
            "recovery",
        ),
        ("Id (nA)", SAMPLES, 50 + (SAMPLES > 200) + 0.05 * NOISE, "current", "rtn"),
        ("Id (nA)", SAMPLES, 50 + SAMPLES / 500 + 0.05 * NOISE, "current", "rtn"),
        ("Id (nA)", SAMPLES, 50 + SAMPLES // 170 % 2 + 0.05 * NOISE, "current", "rtn"),
    ],
)
def test_the_quantity_and_the_kind(tmp_path, heading, times, values, quantity, kind):
    (trace,) = read(tmp_path, f"t (s),{heading}\n" + rows("{0},{1}", times, values))
    assert (trace.quantity, trace.kind) == (quantity, kind)


def test_rtn_is_seldom_taken_for_a_recovery(tmp_path):
    """Slow traps that happen to empty early, one after another, are the only excuse."""
    random = np.random.default_rng(2)
    flips = random.random((200, 3, 1000)) < 10 ** random.uniform(-3.3, -1, (200, 3, 1))
    values = 50 + (flips.cumsum(axis=2) % 2 * random.choice([-1, 1], (200, 3, 1))).sum(axis=1)
    np.save(tmp_path / "all.npy", values + 0.1 * random.normal(size=values.shape))
    kinds = [trace.kind for trace in read_traces(tmp_path / "all.npy", quantity="current")]
    assert len(kinds) == 200
    assert kinds.count("recovery") <= 2


def test_stated_kind_and_quantity_hold(tmp_path):
    (trace,) = read(tmp_path, CLEAN, kind="Recovery", quantity="vth")
    assert (trace.kind, trace.quantity, trace.warnings) == ("recovery", "vth", ())
    assert read(tmp_path, CLEAN, "dev3_relax.csv")[0].kind == "recovery"


TIMED_SWEEP = "time_s,Vd,Id,Vg\n" + rows("{0},0.1,{1},{2}", np.arange(25) * 0.07, ID, VG)


@pytest.mark.parametrize("options", [{}, {"dt": 1e-3}, {"time": "time"}, {"signal": "Id"}, {"kind": "sweep"}])
def test_a_sweep_with_a_clock_is_still_a_sweep(tmp_path, options):
    (trace,) = read(tmp_path, TIMED_SWEEP, **options)
    assert_is_the_sweep(trace)
    assert (trace.swept, trace.bias) == ("gate", {"drain": 0.1})


def test_a_sweep_becomes_a_trace_only_if_both_kind_and_time_say_so(tmp_path):
    with pytest.raises(InputError, match=r"sweep of 'Vg'.*--time"):
        read(tmp_path, TIMED_SWEEP, kind="rtn")
    (trace,) = read(tmp_path, TIMED_SWEEP, kind="rtn", time="time")
    assert trace.kind == "rtn"
    assert "bias is not constant" in trace.warnings[0]


@pytest.mark.parametrize("heading", ["", "x,y\n", "foo,Id\n"])
@pytest.mark.parametrize("options", [{}, {"dt": 1e-3}, {"signal": 2}])
def test_a_nameless_sweep_is_not_passed_off_as_a_trace(tmp_path, heading, options):
    text = heading + rows("{0},{1}", VG, ID)
    with pytest.raises(InputError, match="--kind sweep"):
        read(tmp_path, text, **options)
    assert_is_the_sweep(*read(tmp_path, text, kind="sweep"))


@pytest.mark.parametrize("voltage", [-VG, np.concatenate([VG, VG[::-1]])], ids=["falling", "double"])
@pytest.mark.parametrize("options", [{}, {"dt": 1e-3, "signal": 2}])
def test_a_nameless_sweep_that_falls_or_turns_is_no_trace_either(tmp_path, voltage, options):
    with pytest.raises(InputError, match="--kind sweep"):
        read(tmp_path, rows("{0},{1}", voltage, np.interp(abs(voltage), VG, ID)), **options)


def test_a_spectrum_is_not_a_trace(tmp_path):
    with pytest.raises(InputError, match="curve over 'Frequency'"):
        read(tmp_path, "Frequency (Hz),PSD (A^2/Hz)\n" + rows("{0},{1}", LOG_TIMES, AMPS / LOG_TIMES))


def test_a_family_of_curves_is_split_by_its_bias(tmp_path):
    text = "Vd,Vg,Id\n" + rows("{0},0.5,{1}", VG, ID) + rows("{0},0.7,{1}", VG, ID)
    traces = read(tmp_path, text)
    assert [(trace.swept, trace.bias) for trace in traces] == [("drain", {"gate": v}) for v in (0.5, 0.7)]
    assert_is_the_sweep(traces[1])


def test_each_current_goes_with_the_voltages_of_its_own_repeat(tmp_path):
    heading = "DrainI(1),DrainV(1),GateV(1),DrainI(2),DrainV(2),GateV(2)\n"
    first, second = read(tmp_path, heading + rows("{1},0.1,{0},{1},-1,{2}", VG, ID, -VG))
    assert_is_the_sweep(first)
    assert (first.bias, second.bias) == ({"drain": 0.1}, {"drain": -1})
    np.testing.assert_allclose(second.voltage, -VG)


def test_a_clock_does_not_hide_a_nameless_sweep(tmp_path):
    with pytest.raises(InputError, match="--kind sweep"):
        read(tmp_path, "time,x,I\n" + rows("{2},{0},{1}", VG, ID, np.arange(25) / 10))


def test_the_stress_time_of_each_recovery_is_not_its_clock(tmp_path):
    cycles = [rows(f"{stress},{{0}},{{1}}", LOG_TIMES, 3 - STEPS) for stress in (1, 10, 100)]
    traces = read(tmp_path, "t_stress,t_rec,dVth (mV)\n" + "".join(cycles))
    assert [trace.kind for trace in traces] == ["recovery"] * 3
    np.testing.assert_allclose(traces[2].times, LOG_TIMES)


def test_the_quantity_picks_among_the_columns(tmp_path):
    text = "t (ms),dVth (mV),Id (nA)\n" + rows("{0},{2},{1}", MS, NA, OTHER)
    assert_is_the_trace(read(tmp_path, text))
    np.testing.assert_allclose(read(tmp_path, text, quantity="vth")[0].values, OTHER * 1e-3)


def test_stamps_without_a_unit(tmp_path):
    assert_is_the_trace(read(tmp_path, "timestamp,Id (nA)\n" + rows("{0},{1}", 1.7e15 + 1e3 * MS, NA)))
    assert_is_the_trace(read(tmp_path, "Time unit: ms\nCurrent unit: nA\ntime,current\n" + rows("{0},{1}")))
    assert "--dt" in read(tmp_path, "time,Id (nA)\n" + rows("{0},{1}", 4 * MS, NA))[0].warnings[0]
    assert "--dt" in read(tmp_path, "time,Id (nA)\n" + rows("at {0},{1}"))[0].warnings[0]


def test_the_noise_of_a_measured_bias_is_no_sweep(tmp_path):
    text = "t (ms),Id (nA),Vg (V)\n" + rows("{0},{1},{2}", MS, NA, 0.5 + 1e-3 * NOISE[:N])
    assert_is_the_trace(read(tmp_path, text))


def test_stamps_may_come_from_a_file_of_their_own(tmp_path):
    stamps = save(tmp_path, TIMES.tobytes(), "time.f64")
    with pytest.raises(InputError, match="--time"):
        read_traces(stamps)
    assert_is_the_trace(
        read(tmp_path, AMPS.tobytes(), "id.f64", time=str(stamps), signal="1 (A)"), warnings=0
    )
    with pytest.raises(InputError, match="60 stamps for 59 samples"):
        read(tmp_path, AMPS[1:].tobytes(), "id.f64", time=stamps)
