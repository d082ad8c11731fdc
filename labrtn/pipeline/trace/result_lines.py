"""Builds the dictionary that a result set stores for one trace, from the result of its analysis.

That dictionary is called a result line, because it is stored as one line of JSON in the set's file.
`labrtn.core.records.ResultLine` describes its keys. Most functions here return only a part of it, and
`TraceAnalyzer` joins the parts with `|`.

In a result line, `traps` are the two-state defects, and `defects` are only those with more than two states.
"""

from labrtn.analysis.results import Defect, Emission, RecoveryResult, RtnResult, Trap
from labrtn.core.records import (
    DefectRecord,
    DiagnosticRecord,
    EmissionRecord,
    ResultLine,
    TraceEntry,
    TrapRecord,
)
from labrtn.errors import Diagnostic, InputError
from labrtn.pipeline.trace.diagnostics import file_diagnostics

ResultPart = ResultLine  # marks a dictionary that has only some of the keys of a line


def failure_line(entry: TraceEntry, error: Exception) -> ResultLine:
    """Return the whole line for a trace whose analysis raised an error. The next reanalysis tries it again.

    Its key `failed` is "input" for an InputError, which the user can mend in the data or the options. It is
    "fault" for any other error, such as a bug in labrtn or a worker process that died.
    """
    reason = Diagnostic("failed", f"Not analyzed: {str(error) or repr(error)}")
    line = identity_part(entry) | unfitted_part(entry, reason)
    line["failed"] = "input" if isinstance(error, InputError) else "fault"
    return line


def identity_part(entry: TraceEntry) -> ResultPart:
    """Return the keys that say to which trace a result line belongs."""
    return {
        "event": "result",
        "kind": entry["kind"],
        "row": entry["row"],
        "device": entry.get("device"),
        "flags": entry.get("flags"),
        "samples": entry["n_valid"],
    }


def unfitted_part(entry: TraceEntry, *reasons: Diagnostic) -> ResultPart:
    """Return the untrusted and empty result of a trace that has no fit, with the reasons why."""
    diagnostics = _diagnostics_part(*file_diagnostics(entry), *reasons)
    return {"traps": [], "emissions": [], "defects": [], "trusted": False, **diagnostics}


def _diagnostics_part(*diagnostics: Diagnostic) -> ResultPart:
    """Return the diagnostics twice: whole under `diagnostics`, and as their messages under `warnings`."""
    records = [
        DiagnosticRecord(code=d.code, message=d.message, withholds_trust=d.withholds_trust)
        for d in diagnostics
    ]
    return {"warnings": [d.message for d in diagnostics], "diagnostics": records}


def fitted_part(result: RtnResult | RecoveryResult) -> ResultPart:
    """Return the keys that hold a fit's findings and its verdict.

    The per-sample arrays are not stored. Nor are the `rates` between the levels of an RTN trace if
    independent traps explain them, because they then follow from the traps' time constants.
    """
    part: ResultPart = {
        "noise": result.noise,
        "detection_limit": result.detection_limit,
        "traps": [_trap_record(trap) for trap in result.traps],
        "emissions": [],
        "defects": [_defect_record(defect) for defect in result.multi_state_defects],
        "trusted": bool(result.trusted),
        **_diagnostics_part(*result.diagnostics),
    }
    if isinstance(result, RecoveryResult):
        emissions = [_emission_record(emission) for emission in result.emissions]
        return part | {"emissions": emissions, "gradual": bool(result.gradual)}
    part["levels"] = result.levels.tolist()
    if not result.independent:
        part["rates"] = result.rates.tolist()
    part["independent"] = bool(result.independent)
    # True if the result is untrusted only because a trap switched too seldom for precise time constants.
    part["only_rough"] = result.only_rough
    return part


def _trap_record(trap: Trap) -> TrapRecord:
    return {
        "amplitude": trap.amplitude,
        "amplitude_low": trap.amplitude_interval[0],
        "amplitude_high": trap.amplitude_interval[1],
        "tau_capture": trap.tau_capture,
        "tau_capture_low": trap.tau_capture_interval[0],
        "tau_capture_high": trap.tau_capture_interval[1],
        "tau_emission": trap.tau_emission,
        "tau_emission_low": trap.tau_emission_interval[0],
        "tau_emission_high": trap.tau_emission_interval[1],
        "switches": trap.switches,
    }


def _emission_record(emission: Emission) -> EmissionRecord:
    low, high = emission.amplitude_interval
    return {
        "time": emission.time,
        "amplitude": emission.amplitude,
        "amplitude_low": low,
        "amplitude_high": high,
    }


def _defect_record(defect: Defect) -> DefectRecord:
    return {
        "levels": defect.levels.tolist(),
        "rates": defect.rates.tolist(),
        "occupancy": defect.occupancy.tolist(),
        "switches": defect.switches,
    }
