"""Statistics that are cheap enough to update after every trace. `labrtn stats` gives the corrected ones."""

from labrtn.store.layout import SWEEPS
from labrtn.store.lines import Entry


class RunningStatistics:
    """A defect shows again in later cycles, so each device counts through its one richest trace.

    That is a lower bound: it misses defects that are too small, too fast, too slow or not yet charged.
    """

    def __init__(self) -> None:
        self._richest: dict[int, tuple[int, float]] = {}  # the number of defects, and their summed amplitude
        self._left_out = 0

    def add(self, result: Entry) -> None:
        if result["kind"] in SWEEPS:
            return
        if (
            result.get("flags")
            or not (result["trusted"] or result.get("only_rough"))
            or result["unit"] != "V"
        ):
            self._left_out += 1
            return
        amplitudes = [found["amplitude"] for found in (*result["traps"], *result["emissions"])]
        if len(amplitudes) > self._richest.get(device := result.get("device", -1), (-1, 0))[0]:
            self._richest[device] = len(amplitudes), sum(amplitudes)

    def line(self) -> Entry:
        devices, defects = len(self._richest), sum(count for count, _ in self._richest.values())
        return {
            "event": "summary",
            "devices": devices,
            "defects_per_device": defects / devices if devices else None,
            "mean_amplitude_v": sum(total for _, total in self._richest.values()) / defects
            if defects
            else None,
            "traces_left_out": self._left_out,
        }
