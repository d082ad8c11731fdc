"""Where two result sets of one run agree, and where they do not."""

import heapq
from array import array
from collections import Counter
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

from labrtn.errors import InputError
from labrtn.pipeline.listing import number
from labrtn.pipeline.result_sets.writer import stored_traces
from labrtn.pipeline.selection import TraceFilter
from labrtn.store.journal import Journal, trace_name
from labrtn.store.layout import SWEEPS
from labrtn.store.lines import Entry
from labrtn.store.results import SetName, describe_set, existing_results, key_of

_COMPARED = {"traps": ("amplitude", "tau_capture", "tau_emission"), "emissions": ("amplitude",)}
_THRESHOLDS = ("vth_constant_current", "vth_max_gm")
# Two findings are one defect within these factors. They are wide, so that a bias shows as a ratio.
_SAME_AMPLITUDE, _SAME_TAU, _SAME_TIME = 1.5, 10.0, 1.05
_SAME_TIME_SAMPLES = 3.5
_MOST_NAMED = 10


def compare_sets(run: Path, first: SetName, second: SetName, *, select: Iterable[str] = ()) -> Entry:
    """Defects are paired within each trace that both sets hold in one unit. Ratios are second over first."""
    selected = TraceFilter(select, Journal(run, keep_traces=False).attributes.get("devices"))
    readers = [existing_results(run, name, or_main=False).caught_up() for name in (first, second)]
    tally = _Comparison()
    for entry in filter(selected, stored_traces(run)):
        tally.add(entry, *(reader.get(key_of(entry)) for reader in readers))
    if not tally.traces["in_both"] + tally.sweeps["in_both"]:
        among = " among those selected" * bool(selected.conditions)
        raise InputError(f"'{readers[0].name}' and '{readers[1].name}' have no trace in common{among}")
    return {
        "sets": [{"name": reader.name, **describe_set(reader.about)} for reader in readers],
        **tally.result(),
    }


class _Comparison:
    def __init__(self) -> None:
        presence = dict.fromkeys(("in_both", "only_first", "only_second", "identical"), 0)
        verdicts = dict.fromkeys(("different_units", "trusted_first", "trusted_second"), 0)
        self.traces, self.sweeps = Counter(presence | verdicts), Counter(presence)
        self._found = {what: Counter(first=0, second=0, paired=0) for what in _COMPARED}
        self._ratios = {(what, name): array("d") for what, names in _COMPARED.items() for name in names}
        self._vth_gap = 0.0
        self._worst: list[tuple[int, int, Entry]] = []  # a heap

    def add(self, entry: Entry, first: Entry | None, second: Entry | None) -> None:
        counts = self.sweeps if entry["kind"] in SWEEPS else self.traces
        first, second = (None if not line or line.get("failed") else line for line in (first, second))
        if not (first and second):
            counts.update(only_first=int(bool(first)), only_second=int(bool(second)))
            return
        counts.update(in_both=1, identical=int(first == second))
        if entry["kind"] in SWEEPS:
            gaps = (abs(number(first.get(name)) - number(second.get(name))) for name in _THRESHOLDS)
            self._vth_gap = max(self._vth_gap, *gaps)  # a NaN is never the larger
            return
        counts.update(trusted_first=int(first["trusted"]), trusted_second=int(second["trusted"]))
        if first["unit"] != second["unit"]:
            counts["different_units"] += 1
        elif unpaired := sum(self._pair(what, entry, first[what], second[what]) for what in _COMPARED):
            sizes = {what: [len(first[what]), len(second[what])] for what in _COMPARED}
            row = {"name": trace_name(entry), "device": entry.get("device"), "unpaired": unpaired, **sizes}
            keep = heapq.heappush if len(self._worst) < _MOST_NAMED else heapq.heappushpop
            keep(self._worst, (unpaired, -counts["in_both"], row))

    def _pair(self, what: str, entry: Entry, first: list[Entry], second: list[Entry]) -> int:
        """Returns how many found no partner."""
        slack = _SAME_TIME_SAMPLES * (entry.get("dt") or 0.0)
        pairs = _pairs(first, second, _trap_gap if what == "traps" else lambda a, b: _step_gap(a, b, slack))
        self._found[what].update(first=len(first), second=len(second), paired=len(pairs))
        for name in _COMPARED[what]:
            self._ratios[what, name].extend(_ratio(a, b, name) for a, b in pairs)
        return len(first) + len(second) - 2 * len(pairs)

    def result(self) -> Entry:
        found: Entry = {what: dict(counts) for what, counts in self._found.items()}
        for (what, name), ratios in self._ratios.items():
            known = np.array(ratios)[np.isfinite(ratios)]
            ends = np.percentile(known, [50, 5, 95]).tolist() if len(known) else [np.nan] * 3
            found[what][f"{name}_ratio"] = dict(zip(("median", "p5", "p95"), ends, strict=True))
        return {
            "traces": dict(self.traces),
            "sweeps": {**self.sweeps, "largest_vth_difference": self._vth_gap},
            **found,
            "most_different": [row for *_, row in sorted(self._worst, reverse=True)],
        }


def _pairs(
    first: list[Entry], second: list[Entry], gap: Callable[[Entry, Entry], float]
) -> list[tuple[Entry, Entry]]:
    """As many as can be made, and of those the closest. A gap above 1 is too wide."""
    from scipy.optimize import linear_sum_assignment

    gaps = np.array([[gap(a, b) for b in second] for a in first]).reshape(len(first), len(second))
    rows, columns = linear_sum_assignment(np.where(gaps <= 1, gaps, gaps.size + 1))
    return [(first[i], second[j]) for i, j in zip(rows, columns, strict=True) if gaps[i, j] <= 1]


def _trap_gap(a: Entry, b: Entry) -> float:
    taus = (_apart(a, b, name, _SAME_TAU) for name in ("tau_capture", "tau_emission"))
    return max(_apart(a, b, "amplitude", _SAME_AMPLITUDE), *taus)


def _step_gap(a: Entry, b: Entry, slack: float) -> float:
    allowed = max(slack, (_SAME_TIME - 1) * min(abs(a["time"]), abs(b["time"]))) or 1e-300
    return float(max(_apart(a, b, "amplitude", _SAME_AMPLITUDE), abs(a["time"] - b["time"]) / allowed))


def _apart(a: Entry, b: Entry, name: str, factor: float) -> float:
    """A figure that either set left open is no evidence against a pair."""
    return float(np.nan_to_num(abs(np.log(_ratio(a, b, name))) / np.log(factor)))


def _ratio(a: Entry, b: Entry, name: str) -> float:
    first, second = number(a[name]), number(b[name])
    return float(second / first) if 0 < first < np.inf and 0 < second < np.inf else np.nan
