"""Numbers as the page and the report word them."""

import math
import re

PREFIXED = ("A", "V", "s", "Hz")  # the units that take engineering notation
FRACTION = "fraction"  # a unit: such values are shown in per cent
_WIDEST = 1e4  # the ratio of an interval's ends


def engineering(value: float, unit: str, *, digits: int = 3) -> str:
    """Write a value with an SI prefix, such as "12.3 nA". Without a unit, a prefix would read as one."""
    from quantiphy import Quantity

    if not unit:
        return f"{value:.{digits}g}"
    return str(Quantity(value, unit).render(prec=digits - 1, strip_zeros=False, show_label=False))


def quantity_text(value: float, unit: str, digits: int = 3) -> str:
    """As results print it, but with the µ and the minus that not every console can show."""
    if math.isnan(value):
        return "–"
    if math.isinf(value):
        return "∞" if value > 0 else "−∞"
    if unit in PREFIXED and value:
        text = engineering(value, unit, digits=digits).replace(" u", " µ")
    else:
        value, unit = (100 * value, "%") if unit == FRACTION else (value, unit)
        rounded = float(f"{value:.{digits}g}")
        text = f"{rounded:,.0f} {unit}" if 1e3 <= abs(rounded) < 1e7 else f"{rounded:zg} {unit}"
    return ("−" + text[1:] if text.startswith("-") else text).rstrip()


def setting_text(value: float, unit: str) -> str:
    """A value that was chosen and not measured needs no trailing zeros."""
    return re.sub(r"\.?0+(?= )", "", text) if "." in (text := quantity_text(value, unit)) else text


def interval_text(low: float, high: float, unit: str) -> str:
    """With as many digits as it takes to tell the ends apart."""
    if math.isnan(low) and math.isnan(high):
        return "–"
    digits = next((n for n in range(3, 7) if f"{low:.{n}g}" != f"{high:.{n}g}"), 3)
    return f"{quantity_text(low, unit, digits)} to {quantity_text(high, unit, digits)}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def determined(estimate: tuple[float, float, float]) -> bool:
    """Tell whether a positive value's interval is narrow enough for the value to be worth stating."""
    return not estimate[2] > _WIDEST * estimate[1]
