"""Recognizes dates, times of day and durations that are written as text, and converts them to seconds.

`cells` uses this to classify a cell, and `tables` to turn a column of such cells into a time column.
"""

import re
from contextlib import suppress
from datetime import date

import numpy as np

from labrtn.core.arrays import Floats
from labrtn.formats.recognize.units import DAY, HOUR
from labrtn.formats.table import Labels

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]{{0,6}}"
_DATE = (
    r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}"
    rf"|(?:[a-z]{{3,9}},? )?(?:\d\d?[- ]{_MONTH}[- ]\d{{2,4}}|{_MONTH} +\d\d?(?:,? \d{{4}})?)"
)
_FRACTION = r"(?:[.,](?P<fraction>\d+)|:(?P<ticks>\d{1,9}))?"
_ZONE = (
    r" ?(?P<half>[AP]M)?(?: ?(?:Z|UTC|[A-Z]{2,3}T))?(?: ?(?P<zone>[+-]\d\d):?(?P<zone_minutes>\d\d)?)?"
    r"(?: (?P<year>\d{4}))?"  # C's ctime puts it last
)
_FORMS = [
    re.compile(form, re.I | re.A)
    for form in (
        rf"(?:(?P<date>{_DATE})[T_ ,]+)?(?P<h>\d{{1,4}}):(?P<m>\d\d?):(?P<s>\d\d?){_FRACTION}{_ZONE}",
        rf"(?P<date>{_DATE})[T_ ,]+(?P<h>\d\d?):(?P<m>\d\d){_ZONE}",  # as Excel saves a stamp again
        rf"(?P<date>{_DATE}|\d{{8}})[T_ ](?P<h>\d\d)[-.]?(?P<m>\d\d)[-.]?(?P<s>\d\d){_FRACTION}Z?",
        # Durations of pandas, Python and .NET, and of ISO 8601.
        rf"(?P<days>\d{{1,5}})(?: ?days?,? |\.)(?P<h>\d\d?):(?P<m>\d\d):(?P<s>\d\d){_FRACTION}",
        r"P(?:(?P<days>\d+)D)?T(?=\d)(?:(?P<h>\d+)H)?(?:(?P<m>\d+)M)?(?:(?P<s>\d+)(?:\.(?P<fraction>\d+))?S)?",
        r"(?P<m>\d{1,4}):(?P<s>\d\d)[.,](?P<fraction>\d+)",  # Excel's mm:ss.0
    )
]
_ONLY_DATE = re.compile(_DATE, re.I | re.A)
_MAX_LENGTH = 64
# The places of the year, the month and the day among the three numbers of a date.
_DAY_FIRST = (2, 1, 0)
_MONTH_FIRST = (2, 0, 1)
_YEAR_FIRST = (0, 1, 2)
_ANY_YEAR = 2001  # for dates that state none


def _parts(text: str) -> dict[str, str] | None:
    """Return the named fields of a time stamp, such as `date`, `h` and `m`, or None if it is not one."""
    if len(text) > _MAX_LENGTH or not (":" in text or text[:1].isdigit() or text[:1] == "P"):
        return None  # most text is told apart without trying each form
    for form in _FORMS:
        if match := form.fullmatch(text):
            return {name: part for name, part in match.groupdict().items() if part}
    return None


def is_clock(text: str) -> bool:
    """Return True for a time of day, with or without a date, or for a duration."""
    return _parts(text) is not None


def is_date(text: str) -> bool:
    """Return True for a date with no time of day."""
    return len(text) <= _MAX_LENGTH and bool(_ONLY_DATE.fullmatch(text))


def clock_seconds(stamps: Labels, dates: Labels | None = None) -> Floats | None:
    """Return the seconds since the first stamp, with NaN for a cell that holds no stamp.

    Durations keep their own zero. `dates` is a column of dates beside the times of day. Returns None if the
    stamps cannot be put in order.
    """
    parts = [_parts(word) or {} for word in stamps.words]
    ticks = [part["ticks"] for part in parts if "ticks" in part]
    digits = max(map(len, ticks), default=3)  # 10:00:00:5 beside 10:00:00:995 is 5 ms
    if digits < 3 and max(map(int, ticks)) < 60:  # frames of a video, at an unknown rate
        return None
    seconds = np.array([_seconds(part, digits) if part else np.nan for part in parts])[stamps.codes]
    known = np.isfinite(seconds)
    if not known.any():
        return None
    if any("date" in part for part in parts):
        dates = Labels(
            [f"{part.get('date', '')} {part.get('year', '')}".strip() for part in parts], stamps.codes
        )
    elif any("days" in part for part in parts):
        return np.asarray(seconds)
    days = _days_since_first(dates.words) if dates else None
    if dates and days is not None:
        seconds += DAY * days[dates.codes]
    elif any("date" in part for part in parts):
        return None
    else:  # a clock that falls by more than half its period has passed midnight, or the full hour
        period = DAY if any("h" in part for part in parts) else HOUR
        seconds[known] += period * np.cumsum(np.diff(seconds[known], prepend=-np.inf) < -period / 2)
    return np.asarray(seconds - seconds[np.isfinite(seconds).argmax()])


def _seconds(part: dict[str, str], tick_digits: int) -> float:
    """Return the seconds in a stamp, apart from its date.

    A fraction after a colon has `tick_digits` digits.
    """
    days, hours, minutes, seconds = (int(part.get(name, 0)) for name in ("days", "h", "m", "s"))
    if "half" in part:
        hours %= 12
        if part["half"].upper() == "PM":
            hours += 12
    if "zone" in part:
        sign = part["zone"][0]
        hours -= int(part["zone"])
        minutes -= int(sign + part.get("zone_minutes", "0"))
    fraction = float(f"0.{part.get('fraction', 0)}") + int(part.get("ticks", 0)) / 10.0**tick_digits
    return DAY * days + HOUR * hours + 60 * minutes + seconds + fraction


def _days_since_first(texts: list[str]) -> Floats | None:
    """Return the days from the first date to each, or None if the texts are not valid dates.

    Of the orders day-first, month-first and year-first, it takes the one that spans the fewest days.
    """
    dates = [text for text in dict.fromkeys(texts) if is_date(text) or re.fullmatch("[0-9]{8}", text)]
    if not dates:
        return None
    candidates = []  # the day number of each date, for each order that gives valid dates
    if len(dates) == 1:
        candidates.append({dates[0]: 0})
    else:
        for order in (_DAY_FIRST, _MONTH_FIRST, _YEAR_FIRST):
            with suppress(ValueError):
                candidates.append({text: _day_number(text, order) for text in dates})
    if not candidates:
        return None
    days = min(candidates, key=lambda days: max(days.values()) - min(days.values()))
    return np.array([days.get(text, np.nan) - days[dates[0]] for text in texts], dtype=np.float64)


def _day_number(text: str, order: tuple[int, int, int]) -> int:
    """Return the date's ordinal. `order` has the places of the year, month and day, if they are unclear."""
    numbers = re.findall(r"\d+", text)
    if month := re.search(_MONTH, text.lower()):
        year = int(numbers[1]) if len(numbers) > 1 else _ANY_YEAR
        return date(year, _MONTHS.index(month[0][:3]) + 1, int(numbers[0])).toordinal()
    if len(numbers) == 1:
        numbers = [text[:4], text[4:6], text[6:]]
    if len(numbers[0]) == 4:
        order = _YEAR_FIRST
    return date(*(int(numbers[k]) for k in order)).toordinal()
