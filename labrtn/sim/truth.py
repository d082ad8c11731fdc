"""The virtual chip's own record of what it is and what it saw. Analysis never reads it.

`truth/chip.jsonl` has a line for each of these events:
  device     a transistor's threshold and defects, when it is first touched; `multistate` has the
             `kind` and the `levels` of each defect with a third state
  state      a cell's mode, bias and occupied defects from time `t`; `states` has the state of each
             multi-state defect, and `watched` tells what was sampled before
  source     the voltage on a path from time `t`, or null when its output is off
  contact    the probes were put on a `device`
  periodic   from `t`, a `device` had `loops` repeats of a `period`, as steps of Vg, Vd and seconds
  samples    with `record_samples`: the `times` at which `devices` were sampled, and the true `current`
  violation  something that would harm a real chip
"""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    import pandas as pd

FOLDER = "truth"
_FILE = "chip.jsonl"


class TruthWriter:
    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._file = (folder / _FILE).open("a", encoding="utf-8", buffering=1)
        self._file.write("\n")  # ends a line that a kill cut short

    def write(self, event: str, **fields: Any) -> None:
        self._file.write(json.dumps({"event": event, **fields}) + "\n")

    def close(self) -> None:
        self._file.close()


def read_record(folder: Path, event: str | None = None) -> Iterator[dict[str, Any]]:
    if not (folder / _FILE).exists():
        return
    with (folder / _FILE).open(encoding="utf-8") as lines:
        for line in lines:
            try:
                entry = json.loads(line)
            except ValueError:
                continue
            if event in (None, entry["event"]):
                yield entry


def planted_shifts(folder: Path) -> "pd.DataFrame":
    """Each device's threshold shift at every change of its mode or bias."""
    import pandas as pd

    devices = {entry["device"]: entry for entry in read_record(folder, "device")}
    rows = [(s["device"], s["t"], _shift(devices[s["device"]], s)) for s in read_record(folder, "state")]
    return pd.DataFrame(rows, columns=["device", "t_start", "shift"])


def _shift(device: dict[str, Any], state: dict[str, Any]) -> float:
    levels = {defect: device["amplitude"][defect] for defect in state["occupied"]}
    for defect, index in state.get("states", {}).items():
        levels[int(defect)] = device["multistate"][defect]["levels"][index]
    return float(sum(levels.values()))


def _amplitudes(folder: Path) -> dict[int, NDArray[np.float64]]:
    return {entry["device"]: np.array(entry["amplitude"]) for entry in read_record(folder, "device")}


def planted_activity(folder: Path) -> "pd.DataFrame":
    """A row for each defect that was occupied, or switched, while its device was being sampled."""
    import pandas as pd

    amplitudes = _amplitudes(folder)
    rows = []
    for state in read_record(folder, "state"):
        if watched := state.get("watched"):
            switches = {int(defect): seen for defect, seen in watched["switches"].items()}
            for defect in sorted({*watched["occupied"], *switches}):
                count, first = switches.get(defect, (0, np.nan))
                amplitude = amplitudes[state["device"]][defect]
                rows.append(
                    (
                        state["device"],
                        watched["from"],
                        defect,
                        amplitude,
                        defect in watched["occupied"],
                        count,
                        first,
                    )
                )
    columns = ["device", "t_start", "defect", "amplitude", "occupied_at_start", "switches", "t_first_switch"]
    return pd.DataFrame(rows, columns=columns)
