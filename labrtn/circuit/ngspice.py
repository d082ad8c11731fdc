"""Runs ngspice for `SpiceRing`: a netlist and commands go to its standard input, and its output is parsed.

ngspice itself expands includes, libraries, parameters and subcircuits, so nothing here parses those. A
threshold is shifted through `delvto`, the threshold offset that BSIM models give each transistor.
"""

import re
import shutil
import subprocess
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np

from labrtn.core.arrays import Floats
from labrtn.errors import InputError

MISSING = "ngspice is not installed, or not on the PATH (Debian and Ubuntu: apt-get install ngspice)"

_RUN_SEPARATOR = "labrtn-next-run"
_LINES = re.IGNORECASE | re.MULTILINE
_CONTROL = re.compile(r"^\s*\.control\b.*?^\s*\.endc\b[^\n]*", _LINES | re.DOTALL)
_END = re.compile(r"^\s*\.end[ \t]*$", _LINES)
_LISTED = re.compile(r"^\s*\d+ : (.*)$", _LINES)
_VALUE = re.compile(r"^@(\S+)\[(\w+)\] = (\S+)$", _LINES)
_SAMPLE = re.compile(r"^\d+\t(\S+)\t(\S+)", _LINES)
_FAILED = re.compile(r"^error|aborted|timestep too small", _LINES)
_MAX_MESSAGES = 8  # lines of ngspice's errors that are passed on


def executable() -> str | None:
    """Return the path of ngspice, or None if it is not installed."""
    return shutil.which("ngspice_con") or shutil.which("ngspice")  # on Windows, `ngspice` opens a window


@dataclass(frozen=True)
class Mosfet:
    """One transistor of a netlist."""

    name: str  # as ngspice expands it: mn inside the subcircuit x1 is m.x1.mn
    kind: str  # nmos or pmos
    area: float  # of all its parallel copies, in square metres
    delvto: float  # the netlist's own threshold offset, in volts

    @property
    def sign(self) -> int:
        """The sign of the change in `delvto` that raises |Vth|."""
        return 1 if self.kind == "nmos" else -1


@dataclass(frozen=True)
class Netlist:
    """A circuit as text. Each method starts ngspice, and raises `InputError` if ngspice fails."""

    name: str
    text: str
    folder: Path | None = None  # where includes and .spiceinit are looked for

    def transistors(self, pattern: str) -> list[Mosfet]:
        """Return the MOSFETs whose expanded names match a wildcard pattern, such as "m.x1.*"."""
        kinds = {name: kind for name, kind in self._kinds().items() if fnmatchcase(name, pattern.lower())}
        if not kinds:
            raise InputError(f"{self.name}: no MOSFET is named like '{pattern}'; names look like m.x1.mn")
        if unknown := [name for name, kind in kinds.items() if not kind]:
            raise InputError(f"{self.name}: {unknown[0]} has no nmos or pmos model")
        commands = (f"print @{name}[{key}]" for name in kinds for key in ("w", "l", "m", "delvto"))
        printed = self._run(commands, hint="Each transistor needs a model that has `delvto`, such as BSIM4.")
        value = {(name, key): float(number) for name, key, number in _VALUE.findall(printed)}
        return [
            Mosfet(
                name,
                kind,
                value[name, "w"] * value[name, "l"] * (value[name, "m"] or 1),
                value[name, "delvto"],
            )
            for name, kind in kinds.items()
        ]

    def transients(self, node: str, runs: Sequence[Mapping[str, float]]) -> list[Floats]:
        """Run the netlist's transient analysis once for each entry of `runs`, which maps names to `delvto`.

        Returns an array for each run. Its two rows are the times and the voltages of `node`.
        """

        def commands() -> Iterator[str]:
            yield f"save v({node})"
            for run in runs:
                yield from (f"alter @{name}[delvto] = {delvto:.9e}" for name, delvto in run.items())
                yield from (
                    f"echo {_RUN_SEPARATOR}",
                    "run",
                    "setplot tran",
                    f"print col v({node})",
                    "destroy all",
                )

        printed = self._run(commands(), hint=f"The netlist needs a .tran line and a node '{node}'.")
        waves = [np.array(_SAMPLE.findall(part), float).T for part in printed.split(_RUN_SEPARATOR)[1:]]
        if len(waves) != len(runs) or not all(wave.size for wave in waves):
            raise InputError(f"{self.name}: ngspice gave no waveform; it needs .tran and a node '{node}'")
        return waves

    def _kinds(self) -> dict[str, str]:
        """Return "nmos" or "pmos" for each MOSFET by name, or "" if its model is neither."""
        listed = _LISTED.findall(self._run(["listing expand"]).lower())
        # A model's card is ".model NAME TYPE ...". A MOSFET's has its name, four nodes, and then its model.
        cards = [line.replace("(", " ").split() for line in listed if line.strip()]
        models = {card[1]: card[2] for card in cards if card[0] == ".model" and card[2] in ("nmos", "pmos")}
        models |= {re.sub(r"\.\d+$", "", name): kind for name, kind in models.items()}  # binned models: nch.1
        return {
            card[0]: next((models[word] for word in card[5:] if word in models), "")
            for card in cards
            if card[0].startswith("m")
        }

    def _run(self, commands: Iterable[str], *, hint: str = "") -> str:
        """Run the commands in place of the netlist's own .control blocks, and return ngspice's output."""
        if not (program := executable()):
            raise FileNotFoundError(MISSING)
        # The title line is made a comment, so that it is never read as a card.
        circuit = "* " + _END.split(_CONTROL.sub("", self.text))[0]
        settings = "set num_threads=1 nobreak numdgt=12"
        deck = "\n".join([circuit, ".control", settings, *commands, "quit", ".endc", ".end\n"])
        done = subprocess.run(
            [program, "-b"],
            input=deck,
            cwd=self.folder,
            capture_output=True,
            encoding="utf-8",
            errors="replace",
        )
        if done.returncode or _FAILED.search(done.stderr):
            messages = list(dict.fromkeys(filter(None, map(str.strip, done.stderr.splitlines()))))[
                :_MAX_MESSAGES
            ]
            raise InputError("\n  ".join([f"{self.name}: ngspice failed. {hint}".strip(), *messages]))
        return done.stdout
