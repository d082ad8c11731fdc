"""Builds the line that a result set stores for one trace, from the result of its analysis.

`labrtn.core.records.ResultLine` describes the keys. `TraceAnalyzer` joins the parts that are made here.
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
from labrtn.pipeline.trace.diagnostics import import_diagnostics


def failure_line(entry: TraceEntry, error: Exception) -> ResultLine:
    """Return the line for a trace whose analysis raised an error. The next reanalysis tries it again."""
    found = unfitted_line(entry, Diagnostic("failed", f"Not analyzed: {str(error) or repr(error)}"))
    return trace_keys(entry) | found | {"failed": "input" if isinstance(error, InputError) else "fault"}


def trace_keys(entry: TraceEntry) -> ResultLine:
    """Return the keys that say to which trace a result line belongs."""
    return {
        "event": "result",
        "kind": entry["kind"],
        "row": entry["row"],
        "device": entry.get("device"),
        "flags": entry.get("flags"),
        "samples": entry["n_valid"],
    }


def unfitted_line(entry: TraceEntry, *why: Diagnostic) -> ResultLine:
    """Return the untrusted and empty result of a trace that has no fit, with the reasons why."""
    diagnostics = _diagnostic_keys(*import_diagnostics(entry), *why)
    return {"traps": [], "emissions": [], "defects": [], "trusted": False, **diagnostics}


def _diagnostic_keys(*diagnostics: Diagnostic) -> ResultLine:
    records = [
        DiagnosticRecord(code=d.code, message=d.message, withholds_trust=d.withholds_trust)
        for d in diagnostics
    ]
    return {"warnings": [d.message for d in diagnostics], "diagnostics": records}


def result_line(result: RtnResult | RecoveryResult) -> ResultLine:
    """Return the part of a result that is stored: all but its per-sample arrays."""
    line: ResultLine = {
        "noise": result.noise,
        "detection_limit": result.detection_limit,
        "traps": [_trap_record(trap) for trap in result.traps],
        "emissions": [],
        "defects": [_defect_record(defect) for defect in result.multi_state_defects],
        "trusted": bool(result.trusted),
        **_diagnostic_keys(*result.diagnostics),
    }
    if isinstance(result, RecoveryResult):
        emissions = [_emission_record(emission) for emission in result.emissions]
        return line | {"emissions": emissions, "gradual": bool(result.gradual)}
    line["levels"] = result.levels.tolist()
    if not result.independent:  # otherwise the rates follow from the traps
        line["rates"] = result.rates.tolist()
    return line | {"independent": bool(result.independent), "only_rough": result.only_rough}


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
