"""`ChipRecord`: assertions on what the virtual chip really saw, whatever the run's journal says.

The simulator writes that record itself (see `labrtn.sim.truth`), so it is independent of the drivers.
"""

from itertools import groupby, pairwise
from pathlib import Path
from typing import Any, NamedTuple

from labrtn.sim import truth

_SAME_VOLTS = 1e-3


class BiasInterval(NamedTuple):
    """A time that a device spent at one bias. Voltages are in volts, and times in simulated seconds."""

    vg: float
    vd: float
    start: float
    end: float


class ChipRecord:
    """The simulator's log of what the virtual devices really had. It is read again at every call.

    Args:
        folder: The folder of a simulated run. The record is in its subfolder `truth`.

    Example:
        >>> from labrtn.testing import SimulatedBench
        >>> bench = SimulatedBench(Path("bench"))
        >>> recovery = {"vg": -0.6, "vd": -0.1, "duration": 1, "interval": 0.1}
        >>> step = {"stress": {"vg": -2.5, "times": [10], "recovery": recovery}}
        >>> chip = ChipRecord(bench.run({"name": "test", "steps": [step]}).path)
        >>> [round(seconds) for seconds in chip.stress(-2.5)]
        [10]
        >>> min(interval.vg for interval in chip.spells())
        -2.5
        >>> len(chip.events("device"))
        1
        >>> chip.assert_stress(-2.5, 10)
        >>> chip.assert_no_violation()
        >>> chip.assert_all_off()
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder / truth.FOLDER

    def events(self, kind: str) -> list[dict[str, Any]]:
        """List the record's lines of one kind.

        Args:
            kind: "device", "state", "source", "contact", "periodic", "samples" or "violation".

        Returns:
            The lines as dictionaries, in the order in which they were written.
        """
        return list(truth.read_record(self._folder, kind))

    def spells(self, device: int = 0) -> list[BiasInterval]:
        """List each bias that a device has had and left again, including 0 V.

        Args:
            device: The device's number.

        Returns:
            The intervals in order, each with `vg` and `vd` in volts, and `start` and `end` in seconds.
        """
        states = (state for state in self.events("state") if state["device"] == device)
        changes = [next(alike) for _, alike in groupby(states, lambda state: (state["vg"], state["vd"]))]
        return [BiasInterval(a["vg"], a["vd"], a["t"], b["t"]) for a, b in pairwise(changes)]

    def stress(self, vg: float, device: int = 0) -> list[float]:
        """List how long a device stayed at one gate voltage.

        Args:
            vg: The gate voltage in volts, to within 1 mV.
            device: The device's number.

        Returns:
            The seconds of each unbroken stay.
        """
        runs = groupby(self.spells(device), lambda spell: abs(spell.vg - vg) < _SAME_VOLTS)
        return [sum(spell.end - spell.start for spell in spells) for matches, spells in runs if matches]

    def assert_no_violation(self) -> None:
        """Check that nothing happened that would have harmed a real device.

        Raises:
            AssertionError: If something did. The message lists it.
        """
        violations = [entry["what"] for entry in self.events("violation")]
        if violations:
            raise AssertionError(f"the chip was harmed: {'; '.join(violations)}")

    def assert_all_off(self) -> None:
        """Check that every SMU's output is off.

        Raises:
            AssertionError: If an output is still on.
        """
        last = {entry["role"]: entry["volts"] for entry in self.events("source")}
        on = {role: volts for role, volts in last.items() if volts is not None}
        if on:
            raise AssertionError(f"these outputs are on, at these voltages: {on}")

    def assert_stress(self, vg: float, seconds: float, device: int = 0, *, within: float = 0.1) -> None:
        """Check a device's total time at one gate voltage.

        Args:
            vg: The gate voltage in volts, to within 1 mV.
            seconds: The expected total.
            device: The device's number.
            within: The tolerance, in seconds.

        Raises:
            AssertionError: If the total differs by more than that.
        """
        had = sum(self.stress(vg, device))
        if not abs(had - seconds) <= within:
            raise AssertionError(f"device {device} had {had:g} s at {vg:g} V, not {seconds:g} ± {within:g} s")
