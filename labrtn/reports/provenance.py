"""Where a report's data come from, and how they were analysed."""

import hashlib

import yaml

from labrtn import __version__
from labrtn.reports.monitor import RunMonitor
from labrtn.reports.statistics import Options
from labrtn.store.layout import JOURNAL, RING, SWEEP
from labrtn.store.results import describe_set

_METHODS = {
    "auto": "Each trace is fitted with one model of independent two-state traps, one-off steps and the "
    "bench's own noise. The number of traps is chosen from the data, and the fit is checked against the "
    "samples. A trace that fails a check is untrusted.",
    "mle": "Each trace's levels are found by maximum likelihood, after Saraza-Canflanca et al.",
    "mcmc": "Each trace's traps are found by Markov-chain Monte Carlo, after Awano et al.",
    "gmm": "Each trace's levels are found by a Gaussian mixture with one variance, after Shimizu et al.",
}
_BY_KIND = {
    SWEEP: "Where a trace has an Id-Vg sweep of its device, its currents are turned into threshold shifts "
    "through that curve, so that the steps of several traps add.",
    "recovery": "An emission is a step of the recovery that RTN does not explain. Its time counts from the "
    "end of stress, and is one draw from an exponential: only repeated cycles give an emission constant.",
    "rtn": "The capture constant τc is the mean time that a trap spends empty, and the emission constant τe "
    "the mean time that it spends occupied. A trace counts if its only doubt is a trap too slow to be timed.",
    RING: "A ring's swing ΔF / Fmax is the range of its frequency, with the reach of the noise taken off "
    "each end. It needs no trap model, so a ring counts even if its fit is untrusted.",
}
_STATISTICS = (
    "The statistics are those of “labrtn stats”. They {untrusted} untrusted traces and {flagged} devices "
    "that have a flagged trace. “As found” counts what the traces show. A corrected figure allows for the "
    "defects that are too small, too fast or too slow to show, and rests on the model that is fitted. "
    "Distributions are fitted by maximum likelihood and ranked by BIC. Intervals are at 95%, and take their "
    "model for granted."
)


def method(monitor: RunMonitor, options: Options) -> list[str]:
    """Paragraphs, for the kinds of measurement that the run has stored."""
    kinds = {entry["kind"] for entry in monitor.journal.traces}
    if not monitor.summaries:
        return ["No trace in time has been analysed."]
    verbs = {name: "use" if getattr(options, name) else "leave out" for name in ("untrusted", "flagged")}
    return [
        _METHODS.get(monitor.results.about.get("method", ""), "The result set does not name its method."),
        *(text for kind, text in _BY_KIND.items() if kind in kinds),
        _STATISTICS.format(**verbs),
    ]


def provenance(monitor: RunMonitor) -> dict[str, str]:
    attributes, bench, made = (
        monitor.attributes,
        monitor.attributes.get("bench") or {},
        describe_set(monitor.results.about),
    )
    journal = monitor.path / JOURNAL
    sources = list(dict.fromkeys(entry["source"] for entry in monitor.journal.traces if "source" in entry))
    analysis = f"method {made['method']}, labrtn {made['version']}" + f", {made['settings']}" * bool(
        made["settings"]
    )
    facts = {
        "Run folder": monitor.path.resolve().name,
        "Created": attributes.get("created"),
        "Data": attributes.get("simulator") and f"SIMULATED, with seed {attributes.get('seed')}",
        "Files": "\n".join(sources[:50]) + f"\nand {len(sources) - 50:,} more" * (len(sources) > 50),
        "Chip": (bench.get("chip") or bench.get("fixture") or {}).get("name"),
        "Die": bench.get("chip_id"),
        **{name.capitalize(): identity for name, identity in attributes.get("instruments", {}).items()},
        "Plug-ins": "\n".join(f"{path}: {sha}" for path, sha in attributes.get("plugins", {}).items()),
        "Stored with": ", ".join(
            f"{name} {number}" for name, number in attributes.get("versions", {}).items()
        ),
        "Result set": monitor.results.about and f"{monitor.results.name}: {analysis}",
        "Reported with": f"labrtn {__version__}",
        "Journal's SHA-256": journal.exists() and hashlib.sha256(journal.read_bytes()).hexdigest(),
    }
    return {name: str(fact) for name, fact in facts.items() if fact}


def recipe(monitor: RunMonitor) -> str:
    """In SI units. For an imported run, what was said about its files."""
    given = monitor.attributes.get("recipe_as_written", monitor.attributes.get("recipe")) or {
        k: v for k, v in monitor.attributes.get("imported", {}).items() if v
    }
    return (
        yaml.safe_dump(given, sort_keys=False, allow_unicode=True, default_flow_style=None) if given else ""
    )
