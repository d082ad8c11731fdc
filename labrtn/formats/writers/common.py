"""Helpers that the writers share: unique names, text that is safe in a spreadsheet, and atomic writing."""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from labrtn.errors import InputError

_FORMULA = re.compile(r"\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|[\t\r]")


def checked_suffix(path: Path, known: tuple[str, ...]) -> str:
    """Return the path's suffix in lower case. Raise InputError if it is not one of `known`."""
    if path.suffix.lower() not in known:
        raise InputError(f"{path}: the name must end in {' or '.join(known)}")
    return path.suffix.lower()


def distinct_names(names: Iterable[str], longest: int = 1000) -> list[str]:
    """Return the names, cut to `longest` characters and numbered where they repeat.

    Letter case is ignored, as it is by Windows and by Excel.
    """
    taken: dict[str, str] = {}
    for name in names:
        unique, count = name[:longest], 1
        while unique.lower() in taken:
            count += 1
            suffix = f"-{count}"
            unique = name[: longest - len(suffix)] + suffix
        taken[unique.lower()] = unique
    return list(taken.values())


@contextmanager
def atomic_write(path: Path) -> Iterator[Path]:
    """Yield a temporary path to write to, and move that file to `path` when the block succeeds.

    A failed export thus leaves neither half a file nor a damaged earlier one. An OSError becomes an
    InputError.
    """
    draft = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield draft
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        hint = "; is it open elsewhere?" if isinstance(error, PermissionError) else ""
        raise InputError(f"{path}: cannot be written ({error.strerror or error}){hint}") from error


def with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def escape_formula(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula. Leave other values."""
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value
