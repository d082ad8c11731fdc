"""What every writer needs: safe names, inert text, and a file that appears whole or not at all."""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from labrtn.errors import InputError

_FORMULA = re.compile(r"\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|[\t\r]")


def checked_suffix(path: Path, known: tuple[str, ...]) -> str:
    if path.suffix.lower() not in known:
        raise InputError(f"{path}: the name must end in {' or '.join(known)}")
    return path.suffix.lower()


def distinct_names(names: Iterable[str], longest: int = 1000) -> list[str]:
    """Windows and Excel both ignore letter case."""
    taken: dict[str, str] = {}
    for name in names:
        unique, count = name[:longest], 1
        while unique.lower() in taken:
            count += 1
            unique = f"{name[: longest - len(str(count)) - 1]}-{count}"
        taken[unique.lower()] = unique
    return list(taken.values())


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A failed export leaves neither half a file nor a damaged earlier one."""
    draft = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield draft
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        hint = "; is it open elsewhere?" * isinstance(error, PermissionError)
        raise InputError(f"{path}: cannot be written ({error.strerror or error}){hint}") from error


def with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def escape_formula(value: Any) -> Any:
    """A spreadsheet runs a CSV cell that starts like a formula, unless an apostrophe comes first."""
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value
