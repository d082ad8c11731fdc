"""What has been done to each device, as it follows from the journal. A resumed run starts from this."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TypedDict

from labrtn.core.records import JournalEvent, TraceEntry
from labrtn.store.layout import STRESS, SWEEPS

Cycle = tuple[int, int, int]  # step, device, cycle


@dataclass(frozen=True)
class StressTimeBounds:
    """Bounds on the stress that one cycle has had, in seconds, and when it ended."""

    lower: float = 0.0
    upper: float = 0.0
    ended: float | None = None

    def unverified_after(self, moment: float) -> "StressTimeBounds":
        """The bias may have failed at any time after this moment."""
        unverified = 0.0 if self.ended is None else max(self.ended - moment, 0.0)
        return replace(self, lower=max(min(self.lower, self.upper - unverified), 0.0))


@dataclass
class _OpenStressEntry:
    cycle: Cycle
    due: float  # the stress began no earlier
    began: float | None = None  # unknown if the runner died while switching


def cycle_of(entry: TraceEntry) -> Cycle:
    return entry["step"], entry["device"], entry["cycle"]


class CycleFields(TypedDict):
    """The keys with which a journal line names a cycle."""

    step: int
    device: int
    cycle: int


def cycle_fields(cycle: Cycle) -> CycleFields:
    return {"step": cycle[0], "device": cycle[1], "cycle": cycle[2]}


class History:
    def __init__(self, events: Iterable[JournalEvent] = ()) -> None:
        self.stored: set[Cycle] = set()  # the cycles whose trace is stored
        self.stored_others: set[tuple[str, int, int, int]] = (
            set()
        )  # sweeps and records under stress, with their kind
        self.calls: dict[Cycle, JournalEvent] = {}  # the completed calls of procedures
        self.recorded_until: dict[
            tuple[int, int], float
        ] = {}  # by step and device: when its last trace ended
        self.stress_bounds: dict[Cycle, StressTimeBounds] = {}  # of cycles that have no trace yet
        self.stress: dict[int, float] = {}  # by device: the most seconds that this run has applied
        self._from_other_runs: dict[int, float] = {}
        self.interrupted: set[int] = set()
        self.retired: set[int] = set()
        self.reference_readings: dict[int, float] = {}
        self.timing: dict[str, float] = {}  # allowances that were widened to suit the bench
        self.decisions: dict[Cycle, JournalEvent] = {}  # of surveys
        self.with_traps: set[int] = set()
        self._open: dict[int, _OpenStressEntry] = {}
        self._under_way: set[tuple[int, int]] = (
            set()
        )  # steps and devices between their first stress and their last trace
        self._held_until = 0.0
        self._off_by: float | None = None
        for event in events:
            self.apply(event)

    @property
    def has_begun(self) -> bool:
        return bool(self.stored or self.stored_others or self.calls)

    @property
    def has_open_stress(self) -> bool:
        return bool(self._open)

    def stress_before(self, cycle: Cycle) -> float:
        """Return the seconds of stress, in any run, that a device had before the cycle that it is in."""
        device = cycle[1]
        in_this_run = self.stress.get(device, 0.0) - self.stress_bounds.get(cycle, StressTimeBounds()).upper
        return self._from_other_runs.get(device, 0.0) + max(in_this_run, 0.0)

    def apply(self, event: JournalEvent) -> None:
        self._apply_stress(event)
        self._apply_work(event)
        self._apply_bias(event)

    def _apply_stress(self, event: JournalEvent) -> None:
        kind, device = event["event"], event.get("device", -1)
        if kind == "stress_due":
            self._open[device] = _OpenStressEntry(cycle_of(event), event["t"])
            self._under_way.add((event["step"], device))
        elif kind == "stress_began":
            self._open[device].began = event["t"]
        elif kind in ("stress_ended", "stress_cut", "stress_timed"):  # the last corrects an end's bounds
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
            self.with_traps.update([device] if event["traps"] else [])
        elif kind == "timing":
            self.timing = event["allowed"]
        elif kind == "witnesses":
            self.reference_readings = {int(number): value for number, value in event["readings"].items()}

    def remember_trace_end(self, entry: TraceEntry) -> None:
        """Keep when a recovery trace ended, which may be well before it is stored."""
        if entry.get("kind") == "recovery" and entry["t_start"] is not None:
            self.recorded_until[entry["step"], entry["device"]] = entry["t_start"] + entry["duration"]

    def _apply_bias(self, event: JournalEvent) -> None:
        """Keep the last moment at which the stress was surely on, and the first at which it was off."""
        if event["event"] in ("stress_due", "stress_began", "stress_ended", "reading"):
            self._held_until, self._off_by = event["t"], None
        elif event["event"] == "sources_off" and self._off_by is None:
            self._held_until, self._off_by = event.get("held_until", self._held_until), event["t"]

    def open_stress_events(self) -> list[JournalEvent]:
        """After `sources_off`: the events that close each stress that was cut short, and flag devices."""
        events: list[JournalEvent] = []
        if self._off_by is None:
            raise RuntimeError("the sources are not known to be off")
        for stress in self._open.values():
            least = 0.0 if stress.began is None else max(self._held_until - stress.began, 0.0)
            most = max(self._off_by - (stress.due if stress.began is None else stress.began), least)
            step, device, cycle = stress.cycle
            cut: JournalEvent = {"event": "stress_cut", "step": step, "device": device, "cycle": cycle}
            events.append(cut | {"least": least, "most": most, "ended": self._off_by})
        if self._under_way:
            events.append(
                {"event": "disturbed", "devices": sorted({device for _, device in self._under_way})}
            )
        return events
