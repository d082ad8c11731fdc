"""The state of a run, computed from its journal: what has been measured, and how much stress was applied.

The journal is the run's append-only list of events. The recorder applies each new event to a `History`, and a
resumed run rebuilds the same `History` from the stored events. Stages read it to find what is left to do.
Times are in seconds on the run's clock.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TypedDict

from labrtn.core.records import JournalEvent, TraceEntry
from labrtn.store.layout import STRESS, SWEEPS

Cycle = tuple[int, int, int]  # (step, device, cycle): it identifies one stress and the trace after it


@dataclass(frozen=True)
class StressTimeBounds:
    """Lower and upper bounds on the stress time that one cycle has had, and when that stress ended.

    The bounds differ because the time of a switch is uncertain, above all after a crash.
    """

    lower: float = 0.0
    upper: float = 0.0
    ended: float | None = None

    def unverified_after(self, moment: float) -> "StressTimeBounds":
        """Return the bounds for the case that the bias may have failed at any time after `moment`."""
        unverified = 0.0 if self.ended is None else max(self.ended - moment, 0.0)
        return replace(self, lower=max(min(self.lower, self.upper - unverified), 0.0))


@dataclass
class _OpenStressEntry:
    """A stress that has been switched on, and whose end the journal does not have yet."""

    cycle: Cycle
    due: float  # the stress began no earlier
    began: float | None = None  # unknown if the runner died while switching


def cycle_of(entry: TraceEntry) -> Cycle:
    """Return the step, the device and the cycle of a journal entry."""
    return entry["step"], entry["device"], entry["cycle"]


class CycleFields(TypedDict):
    """The keys with which a journal line names a cycle."""

    step: int
    device: int
    cycle: int


def cycle_fields(cycle: Cycle) -> CycleFields:
    """Return a cycle as the keys of a journal entry."""
    step, device, number = cycle
    return {"step": step, "device": device, "cycle": number}


class History:
    """What has been done in a run so far."""

    def __init__(self, events: Iterable[JournalEvent] = ()) -> None:
        self.stored: set[Cycle] = set()  # the cycles whose trace is stored
        # (kind, step, device, cycle) of the sweeps and the traces under stress that are done.
        self.stored_others: set[tuple[str, int, int, int]] = set()
        self.calls: dict[Cycle, JournalEvent] = {}  # the completed calls of procedures and waits
        # By step and device: when its last recovery trace ended.
        self.recorded_until: dict[tuple[int, int], float] = {}
        self.stress_bounds: dict[Cycle, StressTimeBounds] = {}  # for the cycles that have no trace yet
        self.stress: dict[int, float] = {}  # by device: the upper bound on its total stress time in this run
        self._from_other_runs: dict[int, float] = {}  # by device: its stress time in other runs
        self.interrupted: set[int] = set()  # the devices whose cycles a stop has interrupted
        self.retired: set[int] = set()  # the devices that have failed, and are left out
        self.reference_readings: dict[int, float] = {}  # by device: the fingerprint of the die
        self.timing: dict[str, float] = {}  # the times of `timing` that the rehearsal has changed
        self.decisions: dict[Cycle, JournalEvent] = {}  # the decisions of surveys
        self.with_traps: set[int] = set()  # the devices in which a survey has found a trap
        self._open: dict[int, _OpenStressEntry] = {}  # by device
        # (step, device) from the device's first stress in a step until its last trace.
        self._under_way: set[tuple[int, int]] = set()
        self._held_until = 0.0  # the last time at which the stress bias was surely on
        self._off_by: float | None = None  # the first time after that at which it was surely off
        for event in events:
            self.apply(event)

    @property
    def has_begun(self) -> bool:
        """Return whether any trace, sweep or call has been completed."""
        return bool(self.stored or self.stored_others or self.calls)

    @property
    def has_open_stress(self) -> bool:
        """Return whether a stress has begun whose end is not known."""
        return bool(self._open)

    def stress_before(self, cycle: Cycle) -> float:
        """Return the total stress time, in this run and in others, that a device had before this cycle."""
        _, device, _ = cycle
        in_this_run = self.stress.get(device, 0.0) - self.stress_bounds.get(cycle, StressTimeBounds()).upper
        return self._from_other_runs.get(device, 0.0) + max(in_this_run, 0.0)

    def apply(self, event: JournalEvent) -> None:
        """Update the state with the next event of the journal."""
        self._apply_stress(event)
        self._apply_work(event)
        self._apply_bias(event)

    def _apply_stress(self, event: JournalEvent) -> None:
        """Update the stress times."""
        kind, device = event["event"], event.get("device", -1)
        if kind == "stress_due":
            self._open[device] = _OpenStressEntry(cycle_of(event), event["t"])
            self._under_way.add((event["step"], device))
        elif kind == "stress_began":
            self._open[device].began = event["t"]
        elif kind in ("stress_ended", "stress_cut", "stress_timed"):
            # "stress_timed" corrects a stress that has ended. "least" and "most" add to the two bounds.
            cycle = cycle_of(event) if kind == "stress_timed" else self._open.pop(device).cycle
            before = self.stress_bounds.get(cycle, StressTimeBounds())
            self.stress_bounds[cycle] = StressTimeBounds(
                before.lower + event["least"], before.upper + event["most"], event["ended"]
            )
            self.stress[device] = self.stress.get(device, 0.0) + event["most"]
        elif kind == "ledger":
            self._from_other_runs = {int(number): time for number, time in event["seconds"].items()}
        elif kind == "bench_fault":
            self.stress_bounds = {
                cycle: bounds.unverified_after(event["verified_at"])
                for cycle, bounds in self.stress_bounds.items()
            }

    def _apply_work(self, event: JournalEvent) -> None:
        """Update what has been completed, decided or given up."""
        kind, device = event["event"], event.get("device", -1)
        if kind in ("trace", "skipped") and event.get("kind") in (*SWEEPS, STRESS):
            self.stored_others.add((event["kind"], *cycle_of(event)))
        elif kind == "trace":
            self.stored.add(cycle_of(event))
            self.stress_bounds.pop(cycle_of(event), None)
            self.remember_trace_end(event)
            if event.get("last_cycle"):
                self._under_way.discard((event["step"], device))
        elif kind == "call":
            self.calls[cycle_of(event)] = event
            self.stress_bounds.pop(cycle_of(event), None)
            if event["call"] == "done":
                self._under_way.discard((event["step"], device))
        elif kind == "disturbed":
            self.interrupted.update(event["devices"])
            self._under_way.clear()
        elif kind == "retired":
            self.retired.add(device)
        elif kind == "decision":
            self.decisions[cycle_of(event)] = event
            if event["traps"]:
                self.with_traps.add(device)
        elif kind == "timing":
            self.timing = event["allowed"]
        elif kind == "witnesses":
            self.reference_readings = {int(number): value for number, value in event["readings"].items()}

    def remember_trace_end(self, entry: TraceEntry) -> None:
        """Remember when a recovery trace ended. The next stress needs this before the trace is stored."""
        if entry.get("kind") == "recovery" and entry["t_start"] is not None:
            self.recorded_until[entry["step"], entry["device"]] = entry["t_start"] + entry["duration"]

    def _apply_bias(self, event: JournalEvent) -> None:
        """Update the last time at which the stress was surely on, and the first at which it was off."""
        if event["event"] in ("stress_due", "stress_began", "stress_ended", "reading"):
            self._held_until, self._off_by = event["t"], None
        elif event["event"] == "sources_off" and self._off_by is None:
            self._held_until, self._off_by = event.get("held_until", self._held_until), event["t"]

    def open_stress_events(self) -> list[JournalEvent]:
        """Return the events that end each stress that a stop cut short, and list the interrupted devices.

        The event `sources_off` must have been applied first, because it bounds the end of those stresses.
        """
        events: list[JournalEvent] = []
        if self._off_by is None:
            raise RuntimeError("the sources are not known to be off")
        for stress in self._open.values():
            if stress.began is None:  # the switch may or may not have been made
                lower = 0.0
                upper = max(self._off_by - stress.due, lower)
            else:
                lower = max(self._held_until - stress.began, 0.0)
                upper = max(self._off_by - stress.began, lower)
            step, device, cycle = stress.cycle
            cut: JournalEvent = {"event": "stress_cut", "step": step, "device": device, "cycle": cycle}
            events.append(cut | {"least": lower, "most": upper, "ended": self._off_by})
        if self._under_way:
            events.append(
                {"event": "disturbed", "devices": sorted({device for _, device in self._under_way})}
            )
        return events
