"""Describes the state of a run in words: its progress, its last readings, and what needs attention.

The input is a `RunMonitor`. The output heads both the live page and the HTML report.
"""

import time
from dataclasses import dataclass

from labrtn.core.formatting import counted, quantity_text
from labrtn.core.units import show
from labrtn.reports.monitor import RunMonitor
from labrtn.store.layout import JOURNAL

_MAX_SILENCE = 900.0  # seconds; a runner records a reading every minute, unless the temperature is settling
_MAX_NAMED = 10  # retired devices that are listed one by one


@dataclass(frozen=True)
class Overview:
    """The header of the live page and of the report."""

    name: str
    notes: str
    state: str  # "running", "finished", "interrupted", "failed", or "died" if the runner left no last entry
    origin: str  # "simulated", "imported", or "" for a real bench
    figures: dict[str, str]  # such as {"Devices": "48"}
    progress: tuple[float, float]  # the shares of the planned traces that are stored and analyzed
    alarms: list[str]  # problems that need action now
    warnings: list[str]


def overview(monitor: RunMonitor) -> Overview:
    """Describe the run as it was at the monitor's last refresh."""
    status = monitor.status
    died = status["state"] == "interrupted" and "ended" not in monitor.journal.latest
    planned, stored, analyzed = (status[n] + status["sweeps"][n] for n in ("planned", "stored", "analyzed"))
    return Overview(
        name=str(status["name"] or monitor.path.resolve().name),
        notes=str(monitor.attributes.get("notes") or ""),
        state="died" if died else status["state"],
        origin=_origin(monitor),
        figures=_figures(monitor),
        progress=(stored / max(planned, 1), analyzed / max(planned, 1)),
        alarms=_alarms(monitor, died),
        warnings=_warnings(monitor, unanalyzed=stored - analyzed),
    )


def _origin(monitor: RunMonitor) -> str:
    if monitor.attributes.get("simulator"):
        return "simulated"
    return "" if monitor.attributes.get("bench") else "imported"


def _figures(monitor: RunMonitor) -> dict[str, str]:
    """Return the counts, times and last readings, each as text under its label."""
    status, figures = monitor.status, {}
    for name, counts in ("Traces", status), ("Sweeps", status["sweeps"]):
        if counts["planned"] == counts["stored"] == counts["analyzed"] > 0:
            figures[name] = f"{counts['stored']:,}"
        elif counts["planned"]:
            figures[name] = "{stored:,} of {planned:,} stored, {analyzed:,} analyzed".format(**counts)
    if monitor.devices:
        figures["Devices"] = f"{len(monitor.devices):,}"
    if monitor.attributes.get("bench"):
        figures["Bench time"] = show(status["elapsed_s"], "s")
    if status["remaining_s"]:
        figures["Time left"] = show(status["remaining_s"], "s")
    if (celsius := monitor.reading.get("temperature_c")) is not None:
        figures["Temperature"] = f"{celsius:.1f} °C"
        set_point = monitor.journal.latest.get("temperature", {}).get("set_point_c")
        if set_point is not None:
            figures["Temperature"] += f", set to {set_point:g} °C"
    if rails := monitor.reading.get("rails"):
        label = "Supply" if status["state"] == "running" else "Supply, last reading"
        figures[label] = ", ".join(f"{name} {quantity_text(volts, 'V')}" for name, volts in rails.items())
    return figures


def _alarms(monitor: RunMonitor, died: bool) -> list[str]:
    """Return a sentence for each problem that stops the run or has damaged its records."""
    status, journal, alarms = monitor.status, monitor.journal, []
    if died:
        stressed = sum(mode == "stress" for mode, _ in monitor.modes.values())
        alarm = "The measuring process has stopped unexpectedly, and nothing is being measured."
        if stressed:
            alarm += f" It left {counted(stressed, 'device')} under stress."
        if monitor.devices:
            alarm += " Check the bench with “labrtn safe”, then continue with “labrtn resume”."
        alarms.append(alarm)
    elif status["state"] in ("interrupted", "failed"):
        ending = "failed" if status["state"] == "failed" else "was interrupted"
        alarms.append(f"The run {ending}" + (f": {status['reason']}" if status["reason"] else "."))
    elif status["state"] == "running" and (silence := _silence(monitor)) > _MAX_SILENCE:
        alarms.append(f"The measuring process is running, but has written nothing for {show(silence, 's')}.")
    if journal.damaged_lines or monitor.results.damaged_lines:
        alarms.append("Some of the run's records are damaged and are left out. “labrtn verify” lists them.")
    return alarms


def _silence(monitor: RunMonitor) -> float:
    """Return the seconds since the journal was last written."""
    return time.time() - (monitor.path / JOURNAL).stat().st_mtime


def _warnings(monitor: RunMonitor, *, unanalyzed: int) -> list[str]:
    """Return a sentence on missing results, flagged traces and failed devices, where there are any."""
    status, warnings = monitor.status, []
    if status["state"] == "finished" and status["reason"]:
        warnings.append(f"The run finished, but {status['reason']}.")
    if status["state"] != "running" and unanalyzed:
        warnings.append(
            f"The result set “{monitor.results.name}” has no result for {unanalyzed:,} of the stored traces "
            "and sweeps. “labrtn analyze” makes a new result set, and --results chooses which one is shown."
        )
    if status["flags"]:
        flags = (f"{count:,} {name.replace('_', ' ')}" for name, count in status["flags"].items())
        warnings.append(f"Flagged traces: {', '.join(flags)}.")
    if retired := [f"{device} ({why})" for device, why in status["retired"].items()]:
        more = f", and {len(retired) - _MAX_NAMED} more" if len(retired) > _MAX_NAMED else ""
        warnings.append(
            f"Devices that failed and are no longer measured: {', '.join(retired[:_MAX_NAMED])}{more}."
        )
    return warnings
