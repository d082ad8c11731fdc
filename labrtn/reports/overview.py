"""How a run stands, in words: its state, its figures, and what needs attention."""

import time
from dataclasses import dataclass

from labrtn.core.formatting import counted, quantity_text
from labrtn.core.units import show
from labrtn.reports.monitor import RunMonitor
from labrtn.store.layout import JOURNAL

_LONG_SILENCE = 900.0  # seconds; a runner notes a reading every minute, unless the temperature is settling
_MAX_NAMED = 10  # retired devices


@dataclass(frozen=True)
class Overview:
    name: str
    notes: str
    state: str  # one of the store's, or "died"
    origin: str  # where the data come from
    figures: dict[str, str]
    progress: tuple[float, float]  # the shares stored and analysed
    alarms: list[str]
    warnings: list[str]


def overview(monitor: RunMonitor) -> Overview:
    status, attributes = monitor.status, monitor.attributes
    died = status["state"] == "interrupted" and "ended" not in monitor.journal.latest
    planned, stored, analysed = (status[n] + status["sweeps"][n] for n in ("planned", "stored", "analyzed"))
    return Overview(
        name=str(status["name"] or monitor.path.resolve().name),
        notes=str(attributes.get("notes") or ""),
        state="died" if died else status["state"],
        origin="simulated" if attributes.get("simulator") else "" if attributes.get("bench") else "imported",
        figures=_figures(monitor),
        progress=(stored / max(planned, 1), analysed / max(planned, 1)),
        alarms=_alarms(monitor, died),
        warnings=_warnings(monitor, unanalysed=stored - analysed),
    )


def _figures(monitor: RunMonitor) -> dict[str, str]:
    status, figures = monitor.status, {}
    for name, counts in ("Traces", status), ("Sweeps", status["sweeps"]):
        if counts["planned"] == counts["stored"] == counts["analyzed"] > 0:
            figures[name] = f"{counts['stored']:,}"
        elif counts["planned"]:
            figures[name] = "{stored:,} of {planned:,} stored, {analyzed:,} analysed".format(**counts)
    if monitor.devices:
        figures["Devices"] = f"{len(monitor.devices):,}"
    if monitor.attributes.get("bench"):
        figures["Bench time"] = show(status["elapsed_s"], "s")
    if status["remaining_s"]:
        figures["Time left"] = show(status["remaining_s"], "s")
    if (celsius := monitor.reading.get("temperature_c")) is not None:
        wanted = monitor.journal.latest.get("temperature", {}).get("set_point_c")
        figures["Temperature"] = f"{celsius:.1f} °C" + (
            f", set to {wanted:g} °C" if wanted is not None else ""
        )
    if rails := monitor.reading.get("rails"):
        label = "Supply" if status["state"] == "running" else "Supply, last read"
        figures[label] = ", ".join(f"{name} {quantity_text(volts, 'V')}" for name, volts in rails.items())
    return figures


def _alarms(monitor: RunMonitor, died: bool) -> list[str]:
    status, journal, alarms = monitor.status, monitor.journal, []
    if died:
        stressed = sum(mode == "stress" for mode, _ in monitor.modes.values())
        alarms.append(
            "The runner has died, and nothing is being measured."
            + f" It left {counted(stressed, 'device')} under stress." * bool(stressed)
            + " Check the bench with “labrtn safe”, then carry on with “labrtn resume”."
            * bool(monitor.devices)
        )
    elif status["state"] in ("interrupted", "failed"):
        ending = "failed" if status["state"] == "failed" else "was interrupted"
        alarms.append(f"The run {ending}" + (f": {status['reason']}" if status["reason"] else "."))
    elif status["state"] == "running" and (silence := _silence(monitor)) > _LONG_SILENCE:
        alarms.append(f"The runner is alive, but has written nothing for {show(silence, 's')}.")
    if journal.damaged_lines or monitor.results.damaged_lines:
        alarms.append("Some of the run's records are damaged, and are left out. “labrtn verify” names them.")
    return alarms


def _silence(monitor: RunMonitor) -> float:
    return time.time() - (monitor.path / JOURNAL).stat().st_mtime


def _warnings(monitor: RunMonitor, *, unanalysed: int) -> list[str]:
    status, warnings = monitor.status, []
    if status["state"] == "finished" and status["reason"]:
        warnings.append(f"The run finished, but {status['reason']}.")
    if status["state"] != "running" and unanalysed:
        warnings.append(
            f"The result set “{monitor.results.name}” lacks {unanalysed:,} of the stored traces and sweeps. "
            "“labrtn analyze” makes one, and --results chooses among them."
        )
    if status["flags"]:
        flags = (f"{count:,} {name.replace('_', ' ')}" for name, count in status["flags"].items())
        warnings.append(f"Flagged traces: {', '.join(flags)}.")
    if retired := [f"{device} ({why})" for device, why in status["retired"].items()]:
        more = f", and {len(retired) - _MAX_NAMED} more" if len(retired) > _MAX_NAMED else ""
        warnings.append(f"Retired devices: {', '.join(retired[:_MAX_NAMED])}{more}.")
    return warnings
