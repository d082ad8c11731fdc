"""Interprets a column's heading: it splits the name from the unit, and tells what the column holds.

For example, `Id (nA)` has the name `Id`, the unit 1e-9 A, and the role `DRAIN_CURRENT`. The patterns cover
the spellings of common instruments and programs, in several languages.
"""

import re
from enum import Enum, auto
from functools import lru_cache

from labrtn.formats.recognize.units import POWER_OF_TEN, Unit, any_unit, parse_unit, scaled, without_markup

MAX_NAME_LENGTH = 200


class Role(Enum):
    """What a column holds, as far as its heading says."""

    TIME = auto()
    INDEX = auto()  # counts the rows
    GROUP = auto()  # says which trace a row belongs to
    DRAIN_CURRENT = auto()
    CURRENT = auto()  # of an unnamed terminal
    SOURCE_CURRENT = auto()
    LEAKAGE = auto()  # the current of the gate or the body
    VTH = auto()
    FREQUENCY = auto()
    SIGNAL = auto()  # a name such as 'value', which does not say what was measured
    GATE = auto()  # this and the next three are the voltages of the terminals
    DRAIN = auto()
    SOURCE = auto()
    BODY = auto()
    VOLTAGE = auto()
    AUXILIARY = auto()  # temperatures, status codes, and what was computed from other columns
    UNKNOWN = auto()


TERMINALS = (Role.GATE, Role.DRAIN, Role.SOURCE, Role.BODY)
VOLTAGES = (*TERMINALS, Role.VOLTAGE)
SYMBOLS = {  # the SI unit that each role implies
    Role.TIME: "s",
    Role.FREQUENCY: "Hz",
    **dict.fromkeys((Role.DRAIN_CURRENT, Role.CURRENT, Role.SOURCE_CURRENT, Role.LEAKAGE), "A"),
    **dict.fromkeys((Role.VTH, *VOLTAGES), "V"),
}

_I = "(?:i|current|curr|strom)"
_V = "(?:v|u|voltage|volt|bias|spannung)"
_PORT = "(?:a|b|ch|smu)?"
_MEASURED = "(?:meas|measured|force|forced|set|read|lin|sat)?"


def _of(quantity: str, letters: str, words: str) -> str:
    """Return the pattern for a terminal's current or voltage, such as Vg, V_gate, GateV or "gate voltage"."""
    return f"{_MEASURED}(?:{quantity}(?:{letters}|{words})|(?:{words}){quantity}){_MEASURED}"


# Tried in order, on the name in lower case with only its letters left.
_PATTERNS = (
    (
        Role.AUXILIARY,
        r"temp|.*temperatur.*|gm.*|gds|.*conductance|date|aperture|.*(?:dens|fit)",
    ),
    (Role.VTH, r"(?:d|δ|delta)?(?:vth?|vtlin|vtsat)(?:shift)?|.*threshold.*|.*vth.*"),
    (Role.TIME, r".*time.*|t(?:rel|relax|rec|recovery|r|s|str|stress|meas|abs)?|elapsed.*|sec|seconds?"),
    (Role.TIME, r"date(?:num|number)|serialdate|m?jd|zeit|temps|tiempo|tempo|tijd|время|时间|時間|시간"),
    (
        Role.INDEX,
        r"no|nr|n|index|idx|item|rows?|points?|sequence|frames?|sample(?:s|no|number|index)?|unnamed",
    ),
    (Role.GROUP, r"(?:trace|device|dut|run|cycle|repeat|record|channel)(?:id|name|no|number)?|name"),
    (Role.DRAIN_CURRENT, _of(_I, "d|ds|dd|bl", "drain|drainsource")),
    (Role.SOURCE_CURRENT, _of(_I, "s|ss|sl", "source")),
    (Role.LEAKAGE, _of(_I, "g|gs|bg|tg|wl|b|sub", "gate|bulk|body|substrate")),
    (Role.GATE, _of(_V, "g|gs|sg|bg|tg|wl", "gate|backgate|topgate|gatesource") + "|gate"),
    (Role.DRAIN, _of(_V, "d|ds|sd|dd|bl", "drain|drainsource")),
    (Role.SOURCE, _of("v", "s|ss|sl", "source")),
    (Role.BODY, _of(_V, "b|bs|sub", "bulk|body|substrate")),
    (
        Role.CURRENT,
        rf"{_MEASURED}{_PORT}i{_MEASURED}(?:ch|out|in|dut)?|.*current.*|curr|strom|courant|corriente|ток|电流|電流",
    ),
    (Role.FREQUENCY, r"f|fosc|.*freq.*"),
    (Role.VOLTAGE, rf"{_MEASURED}{_PORT}{_V}{_MEASURED}|.*voltage.*|v(?![ae])[a-z]{{1,5}}|vapp"),
    (Role.SIGNAL, r"signal|values?|reading|measured|data|y|ampl|amplitude|ch"),
)
# A heading with one of these words describes a reading, and does not hold one.
_ABOUT_A_READING = {"compliance", "limit", "range", "status", "error", "std"}
_BRACKETS = re.compile(r"[(\[{<]([^()\[\]{}<>]*)[)\]}>]")
_SUFFIX = re.compile(r"(.+?)( in |\s*[/,]\s*|[_ .-]|(?<=[a-z]{2})(?=[A-Z][a-z]))([^\s_/,.-]+)")
_FACTOR = re.compile(rf"[ _,]*[(\[]?(?P<operator>[x×*/]) ?{POWER_OF_TEN}(?:[)\]]|(?![\d.]))")
_ESCAPE = re.compile(r"0x([2-7B][0-9A-F])")  # MATLAB's genvarname


def _stated_role(letters: str) -> Role | None:
    """Return the role of the first pattern that matches a name in lower-case letters, if any does."""
    return next((role for role, pattern in _PATTERNS if re.fullmatch(pattern, letters)), None)


def terminal_of(name: str) -> str:
    """Return the terminal whose voltage the whole name means: "drain" for `V_ds`, but "" for `Vd step`."""
    role = _stated_role(re.sub(r"[\W_]", "", name.lower()))
    return role.name.lower() if role in TERMINALS else ""


@lru_cache(maxsize=4096)
def role_of(name: str, symbol: str = "") -> Role:
    """Return the role that a name states or, failing that, the role that the unit's `symbol` implies."""
    words = re.findall(r"[^\W\d_]+", name.lower())
    if re.fullmatch(r"[-+]?[\d.,]+ ?\w{1,2}", name):  # '0.5 V' is the condition of a trace
        words = []
    if _ABOUT_A_READING.intersection(words):
        return Role.AUXILIARY
    # 'Id_dev3' and 'SMU1 Id' are drain currents, but 'device id' and 'res min' are nothing of the kind.
    whole_name = "".join(words)
    single_words = [word for word in words if len(word) > 1 and len(words) > 1]
    for letters in (whole_name, *single_words):
        role = _stated_role(letters)
        if role in (Role.INDEX, Role.GROUP) and (symbol or letters != whole_name or re.search(r"\d", name)):
            continue  # 'Device 3' and 'trace (A)' hold readings
        if role is Role.TIME and letters == "t" and symbol in ("K", "C", "°C"):
            return Role.AUXILIARY
        if role is not None and _unit_allows(role, letters, symbol):
            return role
    by_unit = {
        "s": Role.TIME,
        "A": Role.CURRENT,
        "Hz": Role.FREQUENCY,
        "V": Role.VOLTAGE,
        "°C": Role.AUXILIARY,
    }
    return by_unit.get(symbol, Role.UNKNOWN)


def _unit_allows(role: Role, letters: str, symbol: str) -> bool:
    """Return True if a column in this unit can have the role.

    `F (N)` is not a frequency, and `Id over time (A)` is not a time. But an amplifier does give `current
    (V)`.
    """
    if symbol in ("", SYMBOLS.get(role)) or role is Role.AUXILIARY:
        return True
    if symbol in ("s", "A", "V", "Hz"):
        if letters == "ch" and symbol == "A":  # a scope's current probe
            return True
        return symbol == "V" and role in (Role.SIGNAL, Role.CURRENT, Role.DRAIN_CURRENT, Role.FREQUENCY)
    return len(letters) > 1 or role is Role.TIME


@lru_cache(maxsize=4096)
def _split_short(heading: str) -> tuple[str, Unit | None]:
    """Split a heading of limited length, and apply any power of ten in it to the unit."""
    heading = without_markup(_ESCAPE.sub(lambda code: chr(int(code[1], 16)), heading))
    heading = heading.lstrip("#%!@ ").strip("\"' ")
    name, unit = _name_and_unit(heading)
    if (unit is None or unit.scale == 1) and (factor := _FACTOR.search(heading)):
        rest, base = _name_and_unit(f"{heading[: factor.start()]} {heading[factor.end() :]}".strip())
        base = base or parse_unit(SYMBOLS.get(role_of(rest), ""))
        exponent = int(factor["exponent"])
        # `t × 1e3` may be in ms or in ks. It keeps the factor in its name, which gives a warning later.
        is_clear = base and (
            factor["operator"] == "/" or base.symbol in ("A", "V") or (exponent > 0) == (base.symbol == "Hz")
        )
        if base and base.scale == 1 and is_clear:
            return rest, scaled(base, exponent)
    return name, unit


def split_heading(heading: str) -> tuple[str, Unit | None]:
    """Return the name and unit in `Id (nA)`, `Id/nA`, `Id_nA_`, `Id x1e-9 (A)`, `t in ms` and the like."""
    return _split_short(heading[:MAX_NAME_LENGTH])


def _name_and_unit(heading: str) -> tuple[str, Unit | None]:
    """Look for the unit in brackets, among the words, as a suffix, and then as the whole heading."""
    brackets = list(_BRACKETS.finditer(heading))
    for match in reversed(brackets):
        if unit := parse_unit(match[1].removeprefix("in ")):
            name = " ".join(f"{heading[: match.start()]} {heading[match.end() :]}".split())
            if name.lower() not in ("i", "v") or unit.symbol != "s":  # I(s) is the source current
                return name, unit
    if inner := _unit_among_words(heading):
        return inner
    if brackets:
        name, inside = heading[: brackets[-1].start()].strip(), brackets[-1][1]
        is_argument = inside.isdigit() or heading.lower().startswith(("i(", "v(", "abs("))
        if name and not is_argument and brackets[-1].end() == len(heading):
            return name, any_unit(inside)
    if suffix := _SUFFIX.fullmatch(_without_rewritten_brackets(heading)):
        name, separator, last_word = suffix.groups()
        if unit := parse_unit(last_word):
            expected = SYMBOLS.get(role_of(name))
            is_label = len(last_word) == 1 and separator in (" ", "-")  # 'Sample A'
            if unit.symbol == expected or not (expected or is_label or last_word.lower() == "min"):
                return name, unit
    # A lone A is a spreadsheet's column letter, and fs is a sampling rate.
    may_be_unit = heading in ("s", "V") or (len(heading) > 1 and heading.lower() != "fs")
    if may_be_unit and role_of(heading) not in TERMINALS:
        return heading, parse_unit(heading)
    return heading, None


def _without_rewritten_brackets(heading: str) -> str:
    """Turn `Time_ms_` and `Time..ms.`, as MATLAB and R rewrite `Time (ms)`, into `Time_ms`."""
    rewritten = re.fullmatch(r"(.*?[^_.])[_.]+([^\W_]+)[_.]", heading)
    return f"{rewritten[1]}_{rewritten[2]}" if rewritten and not may_have_lost_micro(heading) else heading


def may_have_lost_micro(heading: str) -> bool:
    """Return True for `Id__A_` and `Time...s.`, where a rewriting program may have replaced a micro sign."""
    return bool(re.search(r"__[AVs]_$|\.\.\.[AVs]\.$", heading))


def _unit_among_words(heading: str) -> tuple[str, Unit] | None:
    """Return the name and the unit in `Id_nA_2`, `Id nA (raw)` or `IdnA`, if there is such a unit.

    The unit must have a prefix, and must suit the name.
    """
    for word in re.finditer(
        r"(?:(?<=[_ .])[fpnuμmkMG](?:[AVs]|Hz|sec)(?=[_ .]+[^_ .])|(?<=[a-z])[pnuμm][AV]$)", heading
    ):
        name, unit = heading[: word.start()].rstrip("_ ."), parse_unit(word[0])
        if unit and unit.symbol == SYMBOLS.get(role_of(name)):
            return f"{name} {heading[word.end() :].strip('_ .')}".strip(), unit
    return None
