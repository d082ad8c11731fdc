"""Helpers for what several commands print: JSON, and commands that the user can run next."""

import json
import math
import os
import shlex
import subprocess
from collections.abc import Mapping
from pathlib import Path
from typing import Any


def print_json(value: Any) -> None:
    """Print a value as strict JSON."""
    print(json.dumps(json_safe(value), indent=2, allow_nan=False))


def json_safe(value: Any) -> Any:
    """Return a value with arrays as lists, and with None for NaN and infinity, which JSON does not have."""
    if isinstance(value, Mapping):
        return {key: json_safe(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [json_safe(item) for item in value]
    if hasattr(value, "tolist"):
        return json_safe(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value


def command_line(*words: str | Path) -> str:
    """Return a labrtn command with these arguments, quoted for this system's shell."""
    texts = ["labrtn", *map(str, words)]
    return subprocess.list2cmdline(texts) if os.name == "nt" else shlex.join(texts)
