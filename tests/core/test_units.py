"""Quantities with units, as people type them."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from labrtn.core.units import parse_quantity, show


@pytest.mark.parametrize(
    ("text", "unit", "value"),
    [
        ("100 ms", "s", 0.1),
        ("10µs", "s", 1e-5),
        ("10 \N{GREEK SMALL LETTER MU}s", "s", 1e-5),
        ("10us", "s", 1e-5),
        ("1e-3", "s", 1e-3),
        ("2 min", "s", 120),
        ("1,5 h", "s", 5400),
        ("1,5 V", "V", 1.5),
        ("0,125 V", "V", 0.125),
        ("−2.5\N{NO-BREAK SPACE}v", "V", -2.5),
        ("-600mV", "V", -0.6),
        ("80 nm", "m", 80e-9),
        ("25 °C", "°C", 25),
        ("25C", "°C", 25),
        ("25 \N{MASCULINE ORDINAL INDICATOR}C", "°C", 25),
        ("25 \N{DEGREE CELSIUS}", "°C", 25),
        (0.25, "V", 0.25),
        ("5 MHz", "Hz", 5e6),
        ("5 mhz", "Hz", 5e6),
        ("5 mHz", "Hz", 5e-3),
        ("5 khz", "Hz", 5e3),
        ("2 mb/s", "B/s", 2e6),
    ],
)
def test_quantities_as_people_type_them(text, unit, value):
    assert parse_quantity(text, unit) == value


@pytest.mark.parametrize(
    ("text", "unit", "cause"),
    [
        ("2.5 s", "V", "not a unit"),
        ("2.5 MV", "V", "not a unit"),
        ("10 m", "s", "not a unit"),
        ("300 K", "°C", "not a unit"),
        ("1,000 s", "s", "1000 or 1.000"),
        ("1 000 s", "s", "not a quantity"),
        ("2.5.1 V", "V", "not a quantity"),
        ("nan", "V", "not a quantity"),
        (True, "V", "not a quantity"),
        ("1e999", "s", "too large"),
    ],
)
def test_doubtful_quantities_are_refused(text, unit, cause):
    with pytest.raises(ValueError, match=cause):
        parse_quantity(text, unit)


@given(st.floats(1e-12, 100))
def test_what_is_shown_reads_back(value):
    assert parse_quantity(show(value, "V"), "V") == pytest.approx(value, rel=0.005)  # three digits
