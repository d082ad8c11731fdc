"""The doubts that a trace's entry holds, and every analysis heeds: its flags, and how its file was read."""

from collections.abc import Iterable

from labrtn.errors import Diagnostic
from labrtn.store.layout import flag_names
from labrtn.store.lines import Entry

# The first release stored no codes, and had one doubt. Its runs keep this wording for good.
_FIRST_RELEASE_NOTE = "the bias is not constant"


def stored_quality_warnings(diagnostics: Iterable[Diagnostic]) -> list[Entry]:
    """Return the value of an entry's `doubts`: the diagnostics that withhold trust."""
    return [{"code": d.code, "message": d.message} for d in diagnostics if d.withholds_trust]


def import_quality_warnings(entry: Entry) -> tuple[Diagnostic, ...]:
    """Return the doubts of an imported trace. Their messages are among the entry's `notes` too."""
    if "doubts" in entry:
        return tuple(Diagnostic(doubt["code"], doubt["message"]) for doubt in entry["doubts"])
    notes = entry.get("notes", ())
    return tuple(Diagnostic("unsteady_bias", note) for note in notes if note.startswith(_FIRST_RELEASE_NOTE))


def reading_diagnostics(entry: Entry) -> list[Diagnostic]:
    """Return an imported trace's notes as diagnostics. Only its doubts keep codes of their own."""
    doubts = {doubt.message: doubt for doubt in import_quality_warnings(entry)}
    notes = {note: Diagnostic("reading", note, withholds_trust=False) for note in entry.get("notes", ())}
    return list((notes | doubts).values())


def flag_diagnostic(flags: int) -> Diagnostic:
    """Return the doubt about a measurement with these flags."""
    return Diagnostic("flagged", f"The measurement is flagged: {', '.join(flag_names(flags))}.")
