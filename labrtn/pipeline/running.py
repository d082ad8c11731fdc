"""Statistics that are cheap enough to update after every trace. `labrtn stats` gives the corrected ones."""

from labrtn.store.layout import SWEEP
from labrtn.store.lines import Entry


class RunningStatistics:
    """A defect shows again in later cycles, so each device counts through its one richest trace.

    That is a lower bound: it misses defects that are too small, too fast, too slow or not yet charged.
    """

    def __init__(self) -> None:
        self._richest: dict[int, list[float]] = {}
        self._left_out = 0

    def add(self, trace: Entry, result: Entry) -> None:
        if trace["kind"] == SWEEP:
            return
        if trace["flags"] or not result["trusted"] or result["unit"] != "V":
            self._left_out += 1
            return
        amplitudes = [found["amplitude"] for found in (*result["traps"], *result["emissions"])]
        self._richest[trace["device"]] = max(self._richest.get(trace["device"], []), amplitudes, key=len)

    def line(self) -> Entry:
        devices, defects = len(self._richest), sum(map(len, self._richest.values()))
        return {
            "event": "summary",
            "devices": devices,
            "defects_per_device": defects / devices if devices else None,
            "mean_amplitude_v": sum(map(sum, self._richest.values())) / defects if defects else None,
            "traces_left_out": self._left_out,
        }
