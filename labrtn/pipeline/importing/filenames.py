"""Takes information from the names of imported files, for `Importer`.

`NamePattern` reads the conditions of a measurement by a pattern such as `dev{device}_{stress_time}`, which
the user gives with `--names`. `labels` gives each file a short and unique name.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path

from labrtn.config.models import choices
from labrtn.core.records import Json
from labrtn.core.units import parse_quantity
from labrtn.errors import InputError

_UNITS = {"stress_time": "s", "stress_vg": "V", "vg": "V", "vd": "V", "temperature_c": "°C", "pause": "s"}
_SIZES = ("width", "length")
_MAX_SIZE = 0.01  # metres; a larger width or length was written without its unit
_FIELDS = {  # the regular expression for each field
    **dict.fromkeys(("device", "geometry"), r"[^/]+?"),
    "type": "[np](?:mos|fet)?",
    "cycle": r"\d+",
    **dict.fromkeys(_UNITS, r"[-+]?\d+(?:[.p]\d+)?(?:e[-+]?\d+)? ?[a-zµμ°]*"),
    **dict.fromkeys(_SIZES, r"\d+(?:[.p]\d+)?(?:e-\d+)? ?(?:[nuµμm]?m)?"),  # so that an x may follow
}


class NamePattern:
    """A pattern that must match the end of a file's path, with or without its suffix.

    `{field}` stands for a value, `*` for any text, and `/` separates folders. The constructor raises
    InputError if the pattern is invalid.
    """

    def __init__(self, pattern: str) -> None:
        self._pattern = pattern
        parts = re.split(r"\{(\w*)\}", pattern.replace("\\", "/"))
        texts, names = parts[::2], parts[1::2]
        if not names or len(set(names)) < len(names):
            raise InputError('--names needs fields, each once, as in "dev{device}_{stress_time}"')
        expression = _literal(texts[0])
        for name, text in zip(names, texts[1:], strict=True):
            if name not in _FIELDS:
                raise InputError(f"--names: there is no field '{name}'; {choices(name, _FIELDS)}")
            if name in _UNITS and text[:1].isalpha():
                raise InputError(f"--names: {{{name}}} reads the unit too, so leave out the letters after it")
            expression += f"(?P<{name}>{_FIELDS[name]}){_literal(text)}"
        self._expression = re.compile(rf"(?:^|/){expression}$", re.IGNORECASE)

    def read(self, file: Path) -> Json:
        """Return the values of the fields in SI units. Raise InputError if the name does not match."""
        path = file.absolute().as_posix()
        match = self._expression.search(path.removesuffix(file.suffix)) or self._expression.search(path)
        if not match:
            raise InputError(f"{file}: its name does not match --names {self._pattern}")
        try:
            values: Json = {name: _value(name, text) for name, text in match.groupdict().items()}
        except ValueError as error:
            raise InputError(f"{file}: in its name, {error}") from None
        if sizes := [f"{1e9 * values[name]:g}" for name in _SIZES if name in values]:
            values.setdefault("geometry", "x".join(sizes))  # in nanometres, as the shipped chip names them
        return values


def _literal(text: str) -> str:
    """Return the regular expression for the text between two fields, in which only `*` is special."""
    return "[^/]*".join(map(re.escape, text.split("*")))


def _value(name: str, text: str) -> object:
    """Convert the text of a field. In a number, a "p" may stand for the decimal point, as in 0p5um."""
    if name in (*_UNITS, *_SIZES):
        value = parse_quantity(re.sub(r"(?<=\d)[pP](?=\d)", ".", text), _UNITS.get(name, "m"))
        if name in _SIZES and not 0 < value < _MAX_SIZE:
            raise ValueError(f"the {name} '{text}' needs its unit, as in 80nm or 0p5um")
        if name == "pause" and value < 0:
            raise ValueError(f"the pause '{text}' is negative")
        return value
    if name == "cycle":
        return int(text)
    if name == "type":
        return f"{text[0].lower()}mos"
    return text


def labels(files: Sequence[Path]) -> dict[Path, str]:
    """Return each file's stem as its label. Equal stems are told apart by folder, and then by suffix."""
    by_stem = defaultdict(list)
    for file in files:
        by_stem[file.stem].append(file)
    by_file: dict[Path, str] = {}
    for group in by_stem.values():
        folders = [file.absolute().parent.parts for file in group]
        shared = takewhile(lambda level: len(set(level)) == 1, zip(*folders, strict=False))
        n_shared_folders = len(list(shared))
        stems = [
            "/".join([*parts[n_shared_folders:], file.stem])
            for file, parts in zip(group, folders, strict=True)
        ]
        repeats = Counter(stems)
        for file, stem in zip(group, stems, strict=True):
            by_file[file] = stem + file.suffix if repeats[stem] > 1 else stem
    return by_file
