"""Reads the file of Id-Vg sweeps that `--idvg` names, and finds the sweep that suits an imported trace.

`Importer` stores that sweep with the trace. The analysis then uses it to convert currents to threshold
shifts.
"""

from pathlib import Path

from labrtn.errors import InputError
from labrtn.formats import Trace, read_traces
from labrtn.formats.infer.assemble import MayBeSweepError

SAME_VOLTS = 0.01  # two voltages that differ by less count as the same bias


def read_idvg(file: Path) -> list[Trace]:
    """Return the traces of a file. Raise InputError unless at least one is an Id-Vg curve."""
    try:
        try:
            traces = read_traces(file)
        except MayBeSweepError:
            traces = read_traces(file, kind="sweep")
        if all(map(why_not_idvg, traces)):
            raise InputError(f"{file}: {why_not_idvg(traces[0])} ({traces[0].chosen})")
    except InputError as error:
        raise InputError(f"--idvg {error}") from None
    return traces


def why_not_idvg(trace: Trace) -> str:
    """Return why a trace cannot serve as an Id-Vg curve, or "" if it can."""
    if trace.kind != "sweep":
        return "this is a trace in time, not an Id-Vg curve"
    if trace.swept not in ("gate", ""):
        return f"this is a sweep of the {trace.swept} voltage, not an Id-Vg curve"
    if trace.unit != "A":
        return "this is a sweep, but its signal is not a current in known units"
    return ""


def matching_sweep(
    curves: list[Trace], file: Path, vd: float | None, trace: Trace, notes: list[str]
) -> Trace:
    """Return the sweep at the trace's drain voltage `vd` and, if possible, at its body voltage.

    A sweep whose file does not state a voltage matches any. Warnings are appended to `notes`. Raises
    InputError if no sweep has the drain voltage, or if that is unknown and the sweeps differ in it.
    """

    def fits(sweep: Trace, terminal: str, volts: float | None) -> bool:
        return volts is None or abs(sweep.bias.get(terminal, volts) - volts) <= SAME_VOLTS

    sweeps = [curve for curve in curves if not why_not_idvg(curve)]
    body = trace.bias.get("body", 0.0)
    matches = [sweep for sweep in sweeps if fits(sweep, "drain", vd)]
    drains = sorted({round(sweep.bias["drain"], 2) for sweep in matches or sweeps if "drain" in sweep.bias})
    listed = f"--idvg {file} has curves at Vd = {', '.join(f'{volts:g}' for volts in drains)} V"
    if not matches:
        raise InputError(f"{listed}, but the trace is at {vd:g} V; if that is wrong, give --vd")
    if vd is None and len(drains) > 1:
        raise InputError(f"{listed}; give the trace's drain voltage with --vd")
    at_body = [sweep for sweep in matches if fits(sweep, "body", body)]
    if not at_body:
        notes.append(f"no curve in {file.name} is at the trace's body voltage of {body:g} V")
    matches = at_body or matches
    if len(matches) > 1:
        text = f"{len(matches)} curves in {file.name} match the trace's bias"
        notes.append(f"{text}; the first, {matches[0].name}, was used")
    return matches[0]
