"""Turns what a trace's journal entry says against it into diagnostics for its result.

A measured trace may have flags, such as compliance. An imported trace has the warnings of the file reader in
its `notes`. Those that make a result untrusted are called quality warnings, and are stored again with their
codes under the key `doubts`.
"""

from collections.abc import Iterable

from labrtn.core.records import QualityWarningRecord, TraceEntry
from labrtn.errors import Diagnostic
from labrtn.store.layout import flag_names

# The first release stored no codes, so its one quality warning can only be known by how it begins. This text
# is part of that release's stored format, and does not follow the wording of today's message.
_FIRST_RELEASE_NOTE = "the bias is not constant"


def stored_quality_warnings(diagnostics: Iterable[Diagnostic]) -> list[QualityWarningRecord]:
    """Return the diagnostics that withhold trust, in the form that an entry's `doubts` has."""
    return [{"code": d.code, "message": d.message} for d in diagnostics if d.withholds_trust]


def file_quality_warnings(entry: TraceEntry) -> tuple[Diagnostic, ...]:
    """Return the warnings of the file reader that make an imported trace's result untrusted."""
    if "doubts" in entry:
        return tuple(Diagnostic(stored["code"], stored["message"]) for stored in entry["doubts"])
    notes = entry.get("notes", ())
    return tuple(Diagnostic("unsteady_bias", note) for note in notes if note.startswith(_FIRST_RELEASE_NOTE))


def file_diagnostics(entry: TraceEntry) -> list[Diagnostic]:
    """Return all the warnings that reading an imported trace's file gave. A measured trace has none.

    Those that leave a result trusted get the code "reading".
    """
    serious = {warning.message: warning for warning in file_quality_warnings(entry)}
    notes = {note: Diagnostic("reading", note, withholds_trust=False) for note in entry.get("notes", ())}
    return list((notes | serious).values())


def flag_diagnostic(flags: int) -> Diagnostic:
    """Return the diagnostic that names a measurement's flags, and makes its result untrusted."""
    return Diagnostic("flagged", f"The measurement is flagged: {', '.join(flag_names(flags))}.")
