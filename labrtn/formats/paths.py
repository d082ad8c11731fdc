"""Expands the files, folders and wildcard patterns of a command line into a list of files.

labrtn does this itself, because the shells of Windows do not expand patterns.
"""

import glob
import os
import re
from collections.abc import Iterable
from pathlib import Path

from labrtn.errors import InputError

_DATA_SUFFIX = re.compile(
    r"\.(csv|tsv|txt|dat|asc|prn|lvm|mdm|xls[xmb]?|ods|tdms|mat|h5|hdf5?|nc4?|cdf|np[yz]|parquet|f32|f64)",
    re.I,
)


def expand_paths(arguments: Iterable[str | os.PathLike[str]]) -> list[Path]:
    """Return the files that the arguments name, each once and in natural order (`dev2` before `dev10`).

    A folder stands for the data files in it and below it, except that a run's folder stands for itself. A
    plain name that does not exist is kept, so that only its own reading fails. Raises InputError if a folder
    or a pattern gives no file.
    """
    by_real_path: dict[str, Path] = {}  # so that a file with two names counts once
    for argument in arguments:
        text = os.path.expanduser(argument)  # noqa: PTH111 (leaves an unknown ~name alone)
        is_pattern = bool(re.search(r"[*?[]", text)) and not os.path.exists(text)  # noqa: PTH110 (takes any text)
        matches = _matches(text) if is_pattern else [Path(text)]
        files = [file for match in matches for file in (_walk(match) if match.is_dir() else [match])]
        if not files:
            problem = "nothing matches this pattern" if is_pattern else "no data files in this folder"
            raise InputError(f"{text}: {problem}")
        for file in files:
            by_real_path.setdefault(os.path.normcase(os.path.realpath(file)), file)
    return list(by_real_path.values())


def _matches(pattern: str) -> list[Path]:
    """Return the paths that match. Brackets count first as part of a name, and then as a set of letters."""
    for spelling in (pattern.replace("[", "[[]"), pattern):
        matches = [Path(match) for match in glob.glob(spelling, recursive=True)]  # noqa: PTH207 (may be absolute)
        matches = [match for match in matches if not match.name.startswith("~$")]  # Excel's lock files
        if matches:
            return sorted(matches, key=_natural_order)
    return []


def _walk(folder: Path) -> list[Path]:
    """Return the data files and the run folders within a folder, at any depth."""
    if (folder / "data.zarr").is_dir():
        return [folder]
    try:
        entries = sorted(folder.iterdir(), key=_natural_order)
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}") from error
    files = []
    for entry in entries:
        if entry.name.startswith((".", "~$")):  # hidden files, and Excel's locks
            continue
        if entry.is_dir():
            if not entry.is_symlink():  # a link could lead in a circle
                files += _walk(entry)
        elif _DATA_SUFFIX.fullmatch(entry.suffix):
            files.append(entry)
    return files


def _natural_order(path: Path) -> list[str | int]:
    """Return a sort key that compares the numbers within a path by their value."""
    parts = re.split(r"([0-9]+)", str(path).lower())
    return [int(part) if k % 2 else part for k, part in enumerate(parts)]
