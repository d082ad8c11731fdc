"""Checks the folder into which a run will write."""

import shutil
from pathlib import Path


def free_space(path: Path) -> int:
    return shutil.disk_usage(
        next(folder for folder in (path.resolve(), *path.resolve().parents) if folder.exists())
    ).free
