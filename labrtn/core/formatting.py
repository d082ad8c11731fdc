"""Writes numbers with their units as text, for messages, tables and charts.

`engineering` uses only characters that every console can show. The functions that end in `_text` are for
pages and figures, and use µ, − and ∞.
"""

import math
import re

from quantiphy import Quantity

PREFIXED = ("A", "V", "s", "Hz")  # the units that take an SI prefix
FRACTION = "fraction"  # a pseudo-unit: values with this unit are shown in per cent


def engineering(value: float, unit: str, *, digits: int = 3) -> str:
    """Write a value with an SI prefix, such as "12.3 nA". A value without a unit gets no prefix."""
    if not unit:
        return f"{value:.{digits}g}"
    return str(Quantity(value, unit).render(prec=digits - 1, strip_zeros=False, show_label=False))


def quantity_text(value: float, unit: str, digits: int = 3) -> str:
    """Write a value with its unit, such as "−3.20 µA" or "1.23 %". NaN becomes a dash."""
    if math.isnan(value):
        return "–"
    if math.isinf(value):
        return "∞" if value > 0 else "−∞"
    if unit in PREFIXED and value:
        text = engineering(value, unit, digits=digits).replace(" u", " µ")
    else:
        if unit == FRACTION:
            value, unit = 100 * value, "%"
        rounded = float(f"{value:.{digits}g}")
        text = f"{rounded:,.0f} {unit}" if 1e3 <= abs(rounded) < 1e7 else f"{rounded:zg} {unit}"
    return ("−" + text[1:] if text.startswith("-") else text).rstrip()


def setting_text(value: float, unit: str) -> str:
    """Write a value that was set and not measured, without trailing zeros: "10 ks", not "10.0 ks"."""
    text = quantity_text(value, unit)
    return re.sub(r"\.?0+(?= )", "", text) if "." in text else text


def interval_text(low: float, high: float, unit: str) -> str:
    """Write an interval such as "1.20 V to 1.35 V", with enough digits to tell its ends apart."""
    if math.isnan(low) and math.isnan(high):
        return "–"
    digits = next((n for n in range(3, 7) if f"{low:.{n}g}" != f"{high:.{n}g}"), 3)
    return f"{quantity_text(low, unit, digits)} to {quantity_text(high, unit, digits)}"


def counted(count: int, noun: str) -> str:
    """Write a count with its noun, such as "1 trap" or "1,200 traps"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def typeset(text: str) -> str:
    """Replace the console's "25 C" and "-1.2" by "25 °C" and "−1.2", for a page or a figure."""
    return re.sub(r"(?<= )-(?=\d)", "−", re.sub(r"(?<=\d) C\b", " °C", text))
