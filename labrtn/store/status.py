"""Reports how far a run has come, for `labrtn status`, the progress bar, the live page and `Run.status`."""

from collections import Counter

from labrtn.core.records import RunStatus, TraceCounts
from labrtn.store.journal import Journal
from labrtn.store.layout import SWEEPS, flag_names
from labrtn.store.results import ResultReader


def status(journal: Journal, results: ResultReader) -> RunStatus:
    """Bring both readers up to date, and return the run's state, counts and running statistics."""
    results.refresh()  # first, so that the number analyzed never exceeds the number stored
    state = journal.state()
    analyzed = Counter(kind in SWEEPS for kind, _ in results.done)  # True counts sweeps, and False traces

    def counts(sweeps: bool) -> TraceCounts:
        planned, stored = journal.counts(sweeps=sweeps)
        return {"planned": planned, "stored": stored, "analyzed": analyzed[sweeps]}

    default_reason = "the runner died" if state == "interrupted" else None
    flags = (name for entry in journal.traces if entry.get("flags") for name in flag_names(entry["flags"]))
    summary = results.summary.copy()
    summary.pop("event", None)
    return {
        "name": journal.attributes.get("name", ""),
        "state": state,
        "reason": journal.latest.get("ended", {}).get("reason", default_reason),
        **counts(sweeps=False),
        "sweeps": counts(sweeps=True),
        "elapsed_s": journal.now(state),
        "remaining_s": journal.remaining(state),
        "flags": dict(Counter(flags)),
        "retired": {str(device): reason for device, reason in journal.retired.items()},
        "summary": summary,
    }
