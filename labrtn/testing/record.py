"""Assertions on what the virtual chip really saw, whatever the run's journal says."""

from itertools import groupby, pairwise
from pathlib import Path
from typing import Any, NamedTuple

from labrtn.sim import truth

_SAME_VOLTS = 1e-3


class BiasInterval(NamedTuple):
    """A time at one bias. Volts, and seconds by the simulator's clock."""

    vg: float
    vd: float
    start: float
    end: float


class ChipRecord:
    """The record in `folder/truth`, read anew at every call."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder / truth.FOLDER

    def events(self, kind: str) -> list[dict[str, Any]]:
        """List the lines of one kind: device, state, source, contact, periodic, samples or violation."""
        return list(truth.read_record(self._folder, kind))

    def spells(self, device: int = 0) -> list[BiasInterval]:
        """List each bias that a device has had and left again, 0 V included."""
        states = (state for state in self.events("state") if state["device"] == device)
        changes = [next(alike) for _, alike in groupby(states, lambda state: (state["vg"], state["vd"]))]
        return [BiasInterval(a["vg"], a["vd"], a["t"], b["t"]) for a, b in pairwise(changes)]

    def stress(self, vg: float, device: int = 0) -> list[float]:
        """List the seconds of each unbroken time that a device spent at this gate voltage."""
        runs = groupby(self.spells(device), lambda spell: abs(spell.vg - vg) < _SAME_VOLTS)
        return [sum(spell.end - spell.start for spell in spells) for matches, spells in runs if matches]

    def assert_no_violation(self) -> None:
        """Fail if anything happened that would have harmed a real device."""
        if found := [entry["what"] for entry in self.events("violation")]:
            raise AssertionError(f"the chip was harmed: {'; '.join(found)}")

    def assert_all_off(self) -> None:
        """Fail if any SMU's output is still on."""
        last = {entry["role"]: entry["volts"] for entry in self.events("source")}
        if on := {role: volts for role, volts in last.items() if volts is not None}:
            raise AssertionError(f"these outputs are on, at these voltages: {on}")

    def assert_stress(self, vg: float, seconds: float, device: int = 0, *, within: float = 0.1) -> None:
        """Fail unless a device's total time at this gate voltage is `seconds`, give or take `within`."""
        if not abs((had := sum(self.stress(vg, device))) - seconds) <= within:
            raise AssertionError(f"device {device} had {had:g} s at {vg:g} V, not {seconds:g} ± {within:g} s")
