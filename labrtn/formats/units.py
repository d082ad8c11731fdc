"""Units as people write them in column names and cells."""

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple


class Unit(NamedTuple):
    """A written unit is `scale` times `symbol`. One that labrtn does not know keeps its text and scale 1."""

    symbol: str
    scale: float = 1.0


PREFIXES = {"f": 1e-15, "p": 1e-12, "n": 1e-9, "u": 1e-6, "μ": 1e-6, "m": 1e-3, "k": 1e3, "M": 1e6, "G": 1e9}
_PREFIX_WORDS = {"femto": "f", "pico": "p", "nano": "n", "micro": "u", "milli": "m", "kilo": "k", "mega": "M"}
_PREFIXED = re.compile(
    rf"(?P<prefix>{'|'.join(_PREFIX_WORDS)}|[fpnuμmkg])?[ -]?"
    r"(?:(?P<s>s|secs?|seconds?)|(?P<A>a|amps?|amperes?)|(?P<V>v|volts?)|(?P<Hz>hz|hertz)|(?P<ohm>ω|ohms?))"
    r"(?: ?dc)?"
)
_WHOLE = (
    (r"mins?|minutes?", Unit("s", 60.0)),
    (r"h|hrs?|hours?", Unit("s", 3600.0)),
    (r"days?", Unit("s", 86400.0)),
    (r"%|percent", Unit("1", 1e-2)),
    (r"ppm", Unit("1", 1e-6)),
    (r"a\. ?u\.?|au|arb\.?(?: units?)?", Unit("a.u.")),
    (r"[°º] ?c|deg ?c", Unit("°C")),
)
_POWER_OF_TEN = re.compile(r"[x×*]? ?(?:1e|10\^|10(?=-))\{?([+-]?\d{1,2})\}? ?(.+)")


def tidy(text: str) -> str:
    """One spelling for full-width forms, no-break spaces, minus signs and the two micro signs."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("−", "-").replace("\u200b", "")
    return text.strip()


@lru_cache(maxsize=1024)
def parse_unit(text: str) -> Unit | None:
    """The unit that `text` names in any letter case, or None.

    No laboratory means mega-amperes or megaseconds, so `MA` and `MS` are milli; `mhz` is mega.
    """
    text = tidy(text)
    lower = text.lower()
    if text == "Pa":
        return None
    if power := _POWER_OF_TEN.fullmatch(lower):
        unit = parse_unit(power[2]) if power[2][0].isalpha() else None
        return unit and Unit(unit.symbol, unit.scale * 10.0 ** int(power[1]))
    if match := _PREFIXED.fullmatch(lower):
        symbol = str(match.lastgroup)
        prefix = _PREFIX_WORDS.get(match["prefix"], match["prefix"])
        mega = (symbol == "Hz" and text != "mHz") or (symbol == "ohm" and text[0] == "M")
        if match["prefix"] == "g" or (match["prefix"] == "m" and mega):
            prefix = prefix.upper()
        return Unit(symbol, PREFIXES.get(prefix, 1.0))
    return next((unit for pattern, unit in _WHOLE if re.fullmatch(pattern, lower)), None)


def any_unit(text: str) -> Unit | None:
    """The unit of text that is known to be one. None for a blank or a placeholder."""
    text = tidy(text).strip("()[]<> ")
    return None if text in ("", "-", "--") else parse_unit(text) or Unit(text)
