"""Writes the two files of `labrtn doctor --outputs`: the measured timing, and a report to send with a bug."""

import platform
from collections.abc import Iterable
from datetime import datetime
from importlib.metadata import version
from pathlib import Path

import yaml

from labrtn.config.bench import BenchFile
from labrtn.config.instruments import Timing
from labrtn.drivers.trials import MARGIN, MeasuredTiming, format_timing, widened_allowances
from labrtn.errors import InputError
from labrtn.store.writer import versions

TIMING, REPORT = "doctor-timing.yaml", "doctor-report.txt"


def write_timing(folder: Path, figures: MeasuredTiming) -> Path:
    """Write a file that a bench file can name as its `timing`, from the measured figures. Return its path."""
    lines = [
        f"# Measured by labrtn doctor --outputs on {datetime.now():%Y-%m-%d}.",
        f"# Each allowance is {MARGIN} times the measured time, unless labrtn's default is enough.",
        "# Name this file as `timing` in the bench file.",
    ]
    for name, value in (Timing().model_dump() | widened_allowances(Timing(), figures)).items():
        measured = f"measured: {format_timing(name, figures[name])}" if name in figures else "not measured"
        lines.append(f"{f'{name}: {format_timing(name, value)}':<26}# {measured}")
    return _write(folder / TIMING, lines)


def write_report(
    folder: Path, bench: BenchFile, visa: str, findings: Iterable[str], traffic: Iterable[str]
) -> Path:
    """Write the versions, the checks' results, the bench file and the instruments' traffic. Return the path.

    The report holds no password, because a bench file names only the variables that hold notification URLs.
    """
    installed = versions() | {"pyvisa-py": version("pyvisa-py"), "system": platform.platform(), "VISA": visa}
    sections = {
        "Versions": [f"{name}: {value}" for name, value in installed.items()],
        "Findings": findings,
        "Bench": yaml.safe_dump(
            bench.model_dump(mode="json"), default_flow_style=None, sort_keys=False
        ).splitlines(),
        "Traffic": traffic,
    }
    return _write(
        folder / REPORT, [line for name, lines in sections.items() for line in (f"== {name}", *lines, "")]
    )


def _write(path: Path, lines: list[str]) -> Path:
    try:
        path.write_text("\n".join(lines) + "\n", "utf-8")
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}") from None
    return path
