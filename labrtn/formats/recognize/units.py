"""Parses units as people write them in headings and cells, such as `nA`, `msec`, `x1e-9 A` or LaTeX.

This is more tolerant than `labrtn.core.units`, which parses labrtn's own configuration files.
"""

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple


class Unit(NamedTuple):
    """A written unit, as `scale` times the SI unit `symbol`. An unknown one keeps its text, with scale 1."""

    symbol: str
    scale: float = 1.0


HOUR = 3600.0  # seconds
DAY = 86400.0

PREFIXES = {"f": 1e-15, "p": 1e-12, "n": 1e-9, "u": 1e-6, "μ": 1e-6, "m": 1e-3, "k": 1e3, "M": 1e6, "G": 1e9}
_PREFIX_WORDS = {"femto": "f", "pico": "p", "nano": "n", "micro": "u", "milli": "m", "kilo": "k", "mega": "M"}
_PREFIXED = re.compile(
    rf"(?P<prefix>{'|'.join(_PREFIX_WORDS)}|[fpnuμmkg])?[ -]?"
    r"(?:(?P<s>s|secs?|seconds?)|(?P<A>a|amps?|amperes?)|(?P<V>v|volts?)|(?P<Hz>hz|hertz)|(?P<ohm>ω|ohms?))"
    r"(?: ?dc)?"
)
_WHOLE = (
    (r"mins?|minutes?", Unit("s", 60.0)),
    (r"h|hrs?|hours?", Unit("s", HOUR)),
    (r"days?", Unit("s", DAY)),
    (r"%|percent", Unit("1", 1e-2)),
    (r"ppm", Unit("1", 1e-6)),
    (r"a\. ?u\.?|au|arb\.?(?: units?)?", Unit("a.u.")),
    (r"[°º] ?c|deg ?c", Unit("°C")),
)
POWER_OF_TEN = r"(?:1(?:\.0*)?[eE]|[eE](?=[-+])|10 ?(?:\^|\*\*)|10(?=-))[{(]?(?P<exponent>[+-]?\d{1,2})[})]?"
_SCALED_UNITS = (
    re.compile(rf"[x×*]? ?{POWER_OF_TEN} ?[x×*·]? ?(?P<unit>[^\W\d].*)", re.I),
    re.compile(rf"(?P<unit>[^\W\d]+?),? ?[x×*·] ?{POWER_OF_TEN}", re.I),
)
_SINCE = re.compile(r" since \d.*")  # netCDF's "seconds since 2024-03-05"
_MAX_UNIT_LENGTH = 60
# Origin's escapes, LaTeX, gnuplot and HTML, and UTF-8 that was read as Western text and saved again.
_MARKUP = [
    (re.compile(pattern), plain)
    for pattern, plain in (
        (r"\\[gG]\(m\)|\\(?:text|up)?mu ?|\\micro ?|\{/Symbol m\}|&(?:mu|micro);|[ÂÃ]μ|Î1\u20444", "μ"),
        (r"\\[gG]\(W\)|\\Omega ?", "Ω"),
        (r"\\[gG]\(D\)|\\Delta ?", "Δ"),
        (r"\\\+\(([^()]*)\)|<sup>([^<>]*)</sup>", r"^\1\2"),
        (r"\\[-biu]\(([^()]*)\)|<sub>([^<>]*)</sub>", r"\1\2"),
        (r"\\(?:mathrm|text|rm)\{([^{}]*)\}|_\{([^{}]*)\}", r"\1\2"),
        (r"\\times ?", "×"),
        (r"\$|\{\}|\\,", ""),
    )
]


def normalize_text(text: str) -> str:
    """Strip text, and unify its full-width forms, no-break spaces, minus signs and micro signs."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("−", "-").replace("\u200b", "")
    return text.strip()


def without_markup(text: str) -> str:
    r"""Return a short label as it is displayed: `\g(m)A` and `$\mu$A` both give `μA`."""
    text = normalize_text(text)
    if not text.isascii() or re.search(r"[\\${&<]", text):
        for pattern, plain in _MARKUP:
            text = pattern.sub(plain, text)
    return text


@lru_cache(maxsize=1024)
def parse_unit(text: str) -> Unit | None:
    """Return the unit that `text` names, in any letter case, or None if it names none.

    No laboratory means megaamperes or megaseconds, so the M of `MA` and `MS` is milli. The m of `mhz` is
    mega.
    """
    if len(text) > _MAX_UNIT_LENGTH or text == "Pa":  # pascals, and not picoamperes
        return None
    text = _SINCE.sub("", without_markup(text))
    lower = text.lower()
    for pattern in _SCALED_UNITS:
        power = pattern.fullmatch(text)
        if power and (unit := parse_unit(power["unit"])):
            return scaled(unit, int(power["exponent"]))
    if match := _PREFIXED.fullmatch(lower):
        symbol = str(match.lastgroup)
        prefix = _PREFIX_WORDS.get(match["prefix"], match["prefix"])
        mega = (symbol == "Hz" and text != "mHz") or (symbol == "ohm" and text[0] == "M")
        if match["prefix"] == "g" or (match["prefix"] == "m" and mega):
            prefix = prefix.upper()
        return Unit(symbol, PREFIXES.get(prefix, 1.0))
    return next((unit for pattern, unit in _WHOLE if re.fullmatch(pattern, lower)), None)


def is_known_unit(unit: Unit | None) -> bool:
    """Return True for a unit that labrtn understands, and False for None or for other text."""
    return unit is not None and (unit.scale != 1 or parse_unit(unit.symbol) is not None)


def scaled(unit: Unit, exponent: int) -> Unit:
    """Return the unit of numbers that are labelled "× 10^exponent".

    Some mean that the numbers must be multiplied, others that they have been. Nobody measures a transistor in
    kiloamperes or kilovolts, so `Id × 1e9` and `Id × 1e-9` are both nanoamperes.
    """
    if unit.symbol in ("A", "V"):
        exponent = -abs(exponent)
    return Unit(unit.symbol, unit.scale * 10.0**exponent)


def any_unit(text: str) -> Unit | None:
    """Return the unit in text that is meant as one, even if unknown. Return None for a blank or a dash."""
    text = without_markup(text[:_MAX_UNIT_LENGTH]).strip("()[]<> ")
    if text in ("", "-", "--"):
        return None
    return parse_unit(text) or Unit(text)
