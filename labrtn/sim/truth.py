"""The virtual chip's own record of what it is and of what happened to it.

The simulator writes it to `truth/chip.jsonl` in the run's folder. Tests and benchmarks compare results with
it, and a resumed simulation continues from it. The analysis never reads it. Each line is one event:

- `device`: a transistor's threshold and defects, when it is first used.
- `state`: a device's mode, bias and occupied defects from time `t` (see `StateEvent`).
- `source`: the voltage of a role from time `t`, or null when its output is off.
- `contact`: the probes were put on a `device`.
- `periodic`: from `t`, a `device` had `loops` repeats of a `period`, given as steps of Vg, Vd and seconds.
- `samples`: with `record_samples`, the `times` at which `devices` were sampled, and the true `current`.
- `violation`: something that would have harmed a real chip.
"""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypedDict, cast

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    import pandas as pd

FOLDER = "truth"
_FILE = "chip.jsonl"


# JSON's keys are text, so a defect's index is text wherever it is a key. `from` is a Python keyword.
Activity = TypedDict(
    "Activity",
    {
        "from": float,  # the time of the first sample
        "occupied": list[int],  # the defects that held a charge then
        "switches": dict[str, tuple[int, float]],  # by defect: how many, and the time of the first
    },
)


class StateEvent(TypedDict):
    """A device's state from time `t`, after a change of its mode or bias."""

    t: float
    device: int
    mode: str
    vg: float
    vd: float
    occupied: list[int]  # the defects that hold a charge
    states: dict[str, int]  # of each defect with three states
    watched: Activity | None  # what the defects did during the samples before `t`, if there were any


class TruthWriter:
    """Appends events to the record, each at once, so that a kill loses none."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._file = (folder / _FILE).open("a", encoding="utf-8", buffering=1)
        self._file.write("\n")  # ends a line that a kill cut short

    def write(self, event: str, **fields: Any) -> None:
        self._file.write(json.dumps({"event": event, **fields}) + "\n")

    def close(self) -> None:
        self._file.close()


def read_record(folder: Path, event: str | None = None) -> Iterator[dict[str, Any]]:
    """Yield the events of one kind, or all of them. A line that a kill cut short is skipped."""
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


def read_states(folder: Path) -> Iterator[StateEvent]:
    """Yield the `state` events."""
    return cast(Iterator[StateEvent], read_record(folder, "state"))


def planted_shifts(folder: Path) -> "pd.DataFrame":
    """Return each device's true threshold shift in volts, at every change of its mode or bias."""
    import pandas as pd

    devices = {entry["device"]: entry for entry in read_record(folder, "device")}
    rows = [(s["device"], s["t"], _shift(devices[s["device"]], s)) for s in read_states(folder)]
    return pd.DataFrame(rows, columns=["device", "t_start", "shift"])


def _shift(device: dict[str, Any], state: StateEvent) -> float:
    levels = {defect: device["amplitude"][defect] for defect in state["occupied"]}
    for key, index in state.get("states", {}).items():
        levels[int(key)] = device["multistate"][key]["levels"][index]
    return float(sum(levels.values()))


def _amplitudes(folder: Path) -> dict[int, NDArray[np.float64]]:
    return {entry["device"]: np.array(entry["amplitude"]) for entry in read_record(folder, "device")}


def planted_activity(folder: Path) -> "pd.DataFrame":
    """Return a row for each defect that was occupied, or that switched, while its device was sampled.

    `t_start` is the time of the first sample, and `t_first_switch` is NaN if the defect never switched.
    """
    import pandas as pd

    amplitudes = _amplitudes(folder)
    rows = []
    for state in read_states(folder):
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
