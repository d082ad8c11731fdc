"""The parser of the B1500A's data, and the times that its samples are given."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from labrtn.drivers.keysight import flex
from labrtn.drivers.keysight.b1500a import _parse_modules, _parse_states
from labrtn.drivers.replies import error_entry
from labrtn.sim.instruments.flex_output import ItemColumn, encode

# Replies that users of real instruments have published.
REAL_SWEEP_POINT = (
    b"NCT+5.55189E+00,NCI+0.00005E-09,NAT+5.66104E+00,NAI+0.00000E-09,NHT+5.77022E+00,NHI+0.00010E-09,"
    b"WHV-1.20000E+00\r\n"
)
REAL_LAST_POINT = b"NAI-000.0050E-06,NBI+000.0000E-06,NCI+000.0000E-06,NDI+00.00000E-03,EDV+1.000000E+00\r\n"


@pytest.mark.parametrize(
    ("reply", "types", "statuses", "values"),
    [
        (b"NDI+009.535E-12\r\n", "I", "N", [9.535e-12]),
        (b"NCI+00.0010E-06,NCV+0.00020E+00", "IV", "NN", [1e-9, 2e-4]),
        (REAL_SWEEP_POINT, "TITITIV", "NNNNNNW", [5.55189, 5e-14, 5.66104, 0, 5.77022, 1e-13, -1.2]),
        (REAL_LAST_POINT, "IIIIV", "NNNNE", [-5e-9, 0, 0, 0, 1]),
    ],
)
def test_real_data_replies(reply, types, statuses, values):
    items = flex.parse_items(reply)
    assert (items.type.tobytes().decode(), items.status.tobytes().decode()) == (types, statuses)
    assert items.value.tolist() == values


def test_real_query_replies():
    modules = _parse_modules(
        "B1525A,0;B1530A,0;B1530A,0;B1517A,0;B1517A,0;B1517A,0;B1511B,1;B1520A,0;0,0;0,0"
    )
    assert [slot for slot, model in enumerate(modules, 1) if model in flex.SOURCE_UNITS] == [4, 5, 6, 7]
    assert _parse_states("LOP00,00,00,01,01,01,00,00,00,00") == [0, 0, 0, 1, 1, 1, 0, 0, 0, 0]
    assert error_entry('+0,"No Error."') == (0, "No Error.")
    assert error_entry('+153,"No module for the specified channel."')[0] == 153


def test_the_dummy_value_is_missing_and_keeps_its_status():
    items = flex.parse_items(b"NAI+1.00000E-06,VAI+199.999E+99\r\n")
    assert np.isnan(items.value).tolist() == [False, True]
    assert items.status.tobytes() == b"NV"


@pytest.mark.parametrize("dummy", [b"+199.999E+99", b"199.999E+99", b"+199.9990E+99", b"+1.999990E+101"])
@pytest.mark.parametrize("place", [0, 1, 2])
def test_a_dummy_of_any_width_costs_only_its_own_sample(dummy, place):
    numbers = [b"NAI+1.000000E-06", b"NAI+2.000000E-06"]
    numbers.insert(place, b"VAI" + dummy)
    values = flex.parse_items(b",".join(numbers) + b"\r\n").value
    assert np.isnan(values[place])
    assert np.delete(values, place).tolist() == [1e-6, 2e-6]


@given(st.integers(16, len(REAL_SWEEP_POINT)))
def test_a_reply_cut_anywhere_gives_only_whole_items(length):
    values = flex.parse_items(REAL_SWEEP_POINT[:length]).value.tolist()
    assert values == flex.parse_items(REAL_SWEEP_POINT).value.tolist()[: (length + 1) // 16]


@pytest.mark.parametrize("reply", [b"", b'+0,"No Error."', b"NAI+1.00000E-06,NAI+1.0E-06,NAI+1.00000E-06"])
def test_other_replies_are_refused(reply):
    with pytest.raises(ValueError, match="FLEX"):
        flex.parse_items(reply)


@pytest.mark.parametrize(
    ("value", "full_scale", "code", "text"),
    [
        (9.535e-12, 1e-10, 1, b"NDI+009.535E-12,"),
        (1e-9, 1e-5, 1, b"NDI+00.0010E-06,"),
        (-5e-9, 1e-4, 11, b"NDI-000.0050E-06,"),
    ],
)
def test_the_model_writes_numbers_as_real_instruments_do(value, full_scale, code, text):
    assert encode([ItemColumn("I", 4, np.array([value]), full_scale=np.array([full_scale]))], code) == text


@given(st.floats(1e-9, 1e7))
def test_times_written_by_the_model_keep_seven_digits(seconds):
    text = encode([ItemColumn("T", 1, np.array([seconds]))], 11)
    assert text[3:-1].decode() == f"{seconds:+.6E}" or float(text[3:-1]) == pytest.approx(seconds, rel=1e-6)


@pytest.mark.parametrize(
    ("interval", "per_decade"), [(5e-5, None), (2.5e-3, None), (70, None), (1e-3, 10), (0.01, 12)]
)
def test_sampling_beyond_the_instrument_is_refused(interval, per_decade):
    with pytest.raises(ValueError, match=r"B1500A|log sampling"):
        flex.sampling(interval, 1000, per_decade)


def test_long_records_are_chained():
    assert [count for count, _ in flex.sampling(1e-4, 25).bursts] == [100_001, 100_001, 49_998]
