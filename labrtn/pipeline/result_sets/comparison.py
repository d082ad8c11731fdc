"""Compares two result sets of one run, for `labrtn compare`.

Within each trace, the traps and the emissions of one set are paired with those of the other. The comparison
counts the pairs and the unpaired findings, and gives the ratios of the paired values, second over first.
"""

import heapq
from array import array
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np

from labrtn.core.arrays import Floats
from labrtn.core.records import Json, ResultLine, TraceEntry, to_float
from labrtn.errors import InputError
from labrtn.pipeline.result_sets.writer import stored_traces
from labrtn.pipeline.selection import TraceFilter
from labrtn.store.journal import Journal, trace_name
from labrtn.store.layout import SWEEPS
from labrtn.store.results import SetName, describe_set, existing_results, key_of

_Kind = Literal["traps", "emissions"]
_Finding = Mapping[str, Any]  # a TrapRecord or an EmissionRecord

_COMPARED: dict[_Kind, tuple[str, ...]] = {
    "traps": ("amplitude", "tau_capture", "tau_emission"),
    "emissions": ("amplitude",),
}
# Two findings can be paired if they agree within these factors. They are wide, so that a bias of one method
# shows as a ratio and not as unpaired findings.
_AMPLITUDE_FACTOR = 1.5
_TAU_FACTOR = 10.0
_TIME_FACTOR = 1.05
_TIME_SAMPLES = 3.5  # the times of two emissions may also differ by this many sampling intervals
_MAX_NAMED = 10  # traces in `most_different`


def compare_sets(run: Path, first: SetName, second: SetName, *, select: Iterable[str] = ()) -> Json:
    """Return the comparison as `labrtn compare --json` prints it.

    Raises InputError if a set does not exist, or if the two have none of the selected traces in common.
    """
    selected = TraceFilter(select, Journal(run, keep_traces=False).attributes.get("devices"))
    readers = [existing_results(run, name, or_main=False).caught_up() for name in (first, second)]
    comparison = _Comparison()
    for entry in filter(selected, stored_traces(run)):
        comparison.add(entry, *(reader.get(key_of(entry)) for reader in readers))
    if not comparison.traces["in_both"] + comparison.sweeps["in_both"]:
        among = " among those selected" if selected.conditions else ""
        raise InputError(f"'{readers[0].name}' and '{readers[1].name}' have no trace in common{among}")
    return {
        "sets": [{"name": reader.name, **describe_set(reader.about)} for reader in readers],
        **comparison.result(),
    }


class _Comparison:
    """Accumulates the counts and the ratios, one trace at a time."""

    def __init__(self) -> None:
        presence = dict.fromkeys(("in_both", "only_first", "only_second", "identical"), 0)
        verdicts = dict.fromkeys(("different_units", "trusted_first", "trusted_second"), 0)
        self.traces = Counter(presence | verdicts)
        self.sweeps = Counter(presence)
        self._findings = {kind: Counter(first=0, second=0, paired=0) for kind in _COMPARED}
        self._ratios = {(kind, name): array("d") for kind, names in _COMPARED.items() for name in names}
        self._largest_vth_difference = 0.0
        # A heap of (unpaired findings, minus the trace's position, row): the earlier trace wins a tie.
        self._most_different: list[tuple[int, int, Json]] = []

    def add(self, entry: TraceEntry, first: ResultLine | None, second: ResultLine | None) -> None:
        """Compare the two results of one trace. A failed analysis counts as no result."""
        counts = self.sweeps if entry["kind"] in SWEEPS else self.traces
        first, second = (None if not line or line.get("failed") else line for line in (first, second))
        if not (first and second):
            counts.update(only_first=int(bool(first)), only_second=int(bool(second)))
            return
        counts.update(in_both=1, identical=int(first == second))
        if entry["kind"] in SWEEPS:
            differences = abs(_thresholds(first) - _thresholds(second))
            self._largest_vth_difference = float(np.nanmax([self._largest_vth_difference, *differences]))
            return
        counts.update(trusted_first=int(first["trusted"]), trusted_second=int(second["trusted"]))
        if first["unit"] != second["unit"]:
            counts["different_units"] += 1
            return
        unpaired = sum(self._pair(kind, entry, first[kind], second[kind]) for kind in _COMPARED)
        if unpaired:
            lengths = {str(kind): [len(first[kind]), len(second[kind])] for kind in _COMPARED}
            row = {"name": trace_name(entry), "device": entry.get("device"), "unpaired": unpaired, **lengths}
            heapq.heappush(self._most_different, (unpaired, -counts["in_both"], row))
            if len(self._most_different) > _MAX_NAMED:
                heapq.heappop(self._most_different)

    def _pair(
        self, kind: _Kind, entry: TraceEntry, first: Sequence[_Finding], second: Sequence[_Finding]
    ) -> int:
        """Pair the traps or the emissions of one trace, and return how many are left unpaired."""
        slack = _TIME_SAMPLES * (entry.get("dt") or 0.0)
        distance = _trap_distance if kind == "traps" else partial(_emission_distance, slack=slack)
        pairs = _pairs(first, second, distance)
        self._findings[kind].update(first=len(first), second=len(second), paired=len(pairs))
        for name in _COMPARED[kind]:
            self._ratios[kind, name].extend(_ratio(a, b, name) for a, b in pairs)
        return len(first) + len(second) - 2 * len(pairs)

    def result(self) -> Json:
        by_kind: Json = {kind: dict(counts) for kind, counts in self._findings.items()}
        for (kind, name), ratios in self._ratios.items():
            known = np.array(ratios)[np.isfinite(ratios)]
            percentiles = np.percentile(known, [50, 5, 95]).tolist() if len(known) else [np.nan] * 3
            by_kind[kind][f"{name}_ratio"] = dict(zip(("median", "p5", "p95"), percentiles, strict=True))
        return {
            "traces": dict(self.traces),
            "sweeps": {**self.sweeps, "largest_vth_difference": self._largest_vth_difference},
            **by_kind,
            "most_different": [row for *_, row in sorted(self._most_different, reverse=True)],
        }


def _thresholds(sweep: ResultLine) -> Floats:
    return np.array([to_float(sweep.get("vth_constant_current")), to_float(sweep.get("vth_max_gm"))])


def _pairs(
    first: Sequence[_Finding], second: Sequence[_Finding], distance: Callable[[_Finding, _Finding], float]
) -> list[tuple[_Finding, _Finding]]:
    """Solve the assignment problem: the most pairs with a distance up to 1, and of those the closest."""
    from scipy.optimize import linear_sum_assignment

    costs = np.array([[distance(a, b) for b in second] for a in first]).reshape(len(first), len(second))
    forbidden = costs.size + 1  # more than all the allowed pairs cost together
    rows, columns = linear_sum_assignment(np.where(costs <= 1, costs, forbidden))
    return [(first[i], second[j]) for i, j in zip(rows, columns, strict=True) if costs[i, j] <= 1]


def _trap_distance(a: _Finding, b: _Finding) -> float:
    """Return the largest difference between two traps, where 1 is the most that a pair may have."""
    taus = (_log_distance(a, b, name, _TAU_FACTOR) for name in ("tau_capture", "tau_emission"))
    return max(_log_distance(a, b, "amplitude", _AMPLITUDE_FACTOR), *taus)


def _emission_distance(a: _Finding, b: _Finding, slack: float) -> float:
    """Return the largest difference between two emissions, where 1 is the most that a pair may have.

    Their times may always differ by `slack` seconds.
    """
    allowed = max(slack, (_TIME_FACTOR - 1) * min(abs(a["time"]), abs(b["time"])))
    allowed = allowed or 1e-300  # avoids a division by zero
    in_time = abs(a["time"] - b["time"]) / allowed
    return float(max(_log_distance(a, b, "amplitude", _AMPLITUDE_FACTOR), in_time))


def _log_distance(a: _Finding, b: _Finding, name: str, factor: float) -> float:
    """Return how far two values are apart, where 1 means `factor`. It is 0 if either is unknown."""
    return float(np.nan_to_num(abs(np.log(_ratio(a, b, name))) / np.log(factor)))


def _ratio(a: _Finding, b: _Finding, name: str) -> float:
    """Return b's value over a's, or NaN unless both are positive and finite."""
    first, second = to_float(a[name]), to_float(b[name])
    return second / first if 0 < first < np.inf and 0 < second < np.inf else np.nan
