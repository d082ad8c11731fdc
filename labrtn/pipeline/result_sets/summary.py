"""Keeps the running statistics of a result set, which `labrtn status` and the progress bar show.

They are cheap enough to update after every trace. `labrtn stats` gives the statistics that are corrected for
the defects that a measurement misses.
"""

from typing import NamedTuple

from labrtn.core.records import ResultLine, SummaryLine
from labrtn.store.layout import SWEEPS


class _Findings(NamedTuple):
    """The traps and emissions in one trace."""

    number: int
    volts: float  # the sum of their amplitudes


class RunningStatistics:
    """The number of defects per device and their mean amplitude, over the results added so far.

    The same defect appears in several traces of a device, so only one trace of each device counts: the one
    with the most traps and emissions. The count is a lower bound, because it misses the defects that are too
    small, too fast, too slow or not yet charged.
    """

    def __init__(self) -> None:
        self._best: dict[int | None, _Findings] = {}  # by device
        self._left_out = 0

    def add(self, result: ResultLine) -> None:
        """Count a result, unless it is flagged, untrusted, or not in threshold shifts.

        A result that is `only_rough` counts, because only its time constants are imprecise.
        """
        if result["kind"] in SWEEPS:
            return
        is_usable = not result.get("flags") and (result["trusted"] or result.get("only_rough"))
        if not is_usable or result["unit"] != "V":
            self._left_out += 1
            return
        amplitudes = [trap["amplitude"] for trap in result["traps"]]
        amplitudes += [emission["amplitude"] for emission in result["emissions"]]
        device = result.get("device")
        if device not in self._best or len(amplitudes) > self._best[device].number:
            self._best[device] = _Findings(len(amplitudes), sum(amplitudes))

    def line(self) -> SummaryLine:
        """Return the statistics as a line for the result set."""
        devices = len(self._best)
        defects = sum(best.number for best in self._best.values())
        volts = sum(best.volts for best in self._best.values())
        return {
            "event": "summary",
            "devices": devices,
            "defects_per_device": defects / devices if devices else None,
            "mean_amplitude_v": volts / defects if defects else None,
            "traces_left_out": self._left_out,
        }
