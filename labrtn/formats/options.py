"""Checks the options of `read_traces`, which are also flags of `labrtn analyze`.

The command calls `read_options` once by itself, so that a wrong flag is reported before any file is read.
"""

import os
from dataclasses import replace
from pathlib import Path
from typing import get_args

from labrtn.analysis.results import Quantity
from labrtn.core.readings import OVERLOAD
from labrtn.core.text import excerpt
from labrtn.errors import InputError
from labrtn.formats.infer import selection
from labrtn.formats.infer.traces import ReadOptions
from labrtn.formats.readers.detect import errors_name_file, read_tables
from labrtn.formats.recognize.numbers import parse_number
from labrtn.formats.recognize.units import Unit, normalize_text
from labrtn.formats.table import Column, list_columns
from labrtn.formats.trace import Kind

AnyPath = str | os.PathLike[str]


def read_options(
    path: Path,
    *,
    time: AnyPath | int | None = None,
    signal: str | int | None = None,
    dt: float | str | None = None,
    quantity: str | None = None,
    kind: str | None = None,
) -> ReadOptions:
    """Check and parse the options for the file at `path`, without opening it. Raise InputError if wrong."""
    if time is not None and dt is not None:
        raise InputError("give --time or --dt, not both")
    return ReadOptions(
        file_name=path.stem,
        time="" if time is None else str(time),
        stamps=_stamps_in_file(time),
        signal="" if signal is None else str(signal),
        dt=None if dt is None else _seconds(dt),
        quantity=_one_of(quantity, get_args(Quantity), "--quantity"),
        kind=_one_of(kind, get_args(Kind), "--kind"),
    )


def _one_of(choice: str | None, choices: tuple[str, ...], flag: str) -> str:
    """Return the choice in lower case, or "" if there is none."""
    if choice is not None and str(choice).lower() not in choices:
        raise InputError(f"{flag} must be one of {', '.join(choices)}, not {excerpt(choice)!r}")
    return (choice or "").lower()


def _seconds(dt: float | str) -> float:
    """Parse the value of `--dt`."""
    number = parse_number(normalize_text(str(dt)))
    unit = (number.unit if number else None) or Unit("s")
    if number is None or unit.symbol != "s" or not 0 < number.value * unit.scale < OVERLOAD:
        raise InputError(f"--dt must be a positive time, such as 0.005 or '5 ms', not {excerpt(dt)!r}")
    return number.value * unit.scale


def _stamps_in_file(time: AnyPath | int | None) -> Column | None:
    """Return the time stamps if `time` names a file of them, or else None.

    A word without a suffix, such as `time`, always names a column, even if a file of that name exists.
    """
    if time is None or isinstance(time, int):
        return None
    path = Path(time)
    if isinstance(time, str) and not (path.suffix and os.path.isfile(path)):  # noqa: PTH113 (takes any text)
        return None
    with errors_name_file(path):
        table = max(read_tables(path), key=len)
        columns = selection.named_clocks(table) or table.columns
        if len(columns) > 1:
            raise InputError(
                f"a file given as --time must hold one column of stamps, not {list_columns(columns)}"
            )
    return replace(columns[0], name=f"times in {path.name}")
