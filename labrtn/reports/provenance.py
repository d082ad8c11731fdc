"""The last two sections of the HTML report: how the data were analyzed, and where they come from.

All facts come from the run's stored attributes and its result set, through a `RunMonitor`.
"""

import hashlib

import yaml

from labrtn import __version__
from labrtn.reports.monitor import RunMonitor
from labrtn.reports.statistics import Options
from labrtn.store.layout import JOURNAL, RING, SWEEP
from labrtn.store.results import describe_set

_METHODS = {
    "auto": "Each trace is fitted with a hidden Markov model of its defects, steps that occur only once, and "
    "the noise of the bench. The number of traps is chosen from the data, and the fit is then checked "
    "against the samples. A trace that fails a check is called untrusted.",
    "mle": "Each trace's levels are found by maximum likelihood, following Saraza-Canflanca et al.",
    "mcmc": "Each trace's traps are found by Markov-chain Monte Carlo, following Awano et al.",
    "gmm": "Each trace's levels are found by a Gaussian mixture with one variance, following Shimizu et al.",
}
_BY_KIND = {
    SWEEP: "If a device has an Id-Vg sweep, the currents of its traces are converted to threshold shifts "
    "through that curve. The steps of several traps then add up.",
    "recovery": "An emission is a step in the recovery that random telegraph noise (RTN) does not explain. "
    "Its time is counted from the end of stress. That time is random, with an exponential distribution, so a "
    "defect's emission time constant can be found only by repeating the stress and recovery many times. That "
    "method is called time-dependent defect spectroscopy (TDDS).",
    "rtn": "The capture time constant τc is the mean time that a trap stays empty. The emission time "
    "constant τe is the mean time that it stays occupied. An untrusted trace is still used if its only "
    "problem is a trap that switches too rarely for precise time constants.",
    RING: "A ring oscillator's swing ΔF / Fmax is the range of its frequency divided by the highest "
    "frequency. The part of the range that is due to noise is subtracted. The swing does not depend on the "
    "fitted traps, so a ring is used even if its fit is untrusted.",
}
_STATISTICS = (
    "The statistics are the same as those of “labrtn stats”. They {untrusted} untrusted traces, and they "
    "{flagged} devices that have a flagged trace. A value “as detected” counts only what the traces show. A "
    "corrected value also counts the defects that are too small, too fast or too slow to be detected, so it "
    "depends on the fitted model. Distributions are fitted by maximum likelihood and ranked by the Bayesian "
    "information criterion (BIC), where lower is better. On a Z-score axis, a value stands at z if the same "
    "share of all values lies below it as lies below z standard deviations of a normal distribution. All "
    "intervals are 95% intervals, and they assume that their model is right."
)
_MAX_FILES = 50  # imported files that are listed by name


def method_paragraphs(monitor: RunMonitor, options: Options) -> list[str]:
    """Return paragraphs that explain the analysis, for the kinds of measurement that the run holds."""
    kinds = {entry["kind"] for entry in monitor.journal.traces}
    if not monitor.summaries:
        return ["No RTN, recovery or ring trace has been analyzed."]
    verbs = {name: "use" if getattr(options, name) else "leave out" for name in ("untrusted", "flagged")}
    return [
        _METHODS.get(monitor.results.about.get("method", ""), "The result set does not name its method."),
        *(text for kind, text in _BY_KIND.items() if kind in kinds),
        _STATISTICS.format(**verbs),
    ]


def provenance(monitor: RunMonitor) -> dict[str, str]:
    """Return the facts that identify the run, its instruments and its software, each under its label."""
    attributes = monitor.attributes
    bench = attributes.get("bench") or {}
    result_set = describe_set(monitor.results.about)
    journal = monitor.path / JOURNAL
    sources = list(dict.fromkeys(entry["source"] for entry in monitor.journal.traces if "source" in entry))
    files = sources[:_MAX_FILES]
    if len(sources) > _MAX_FILES:
        files.append(f"and {len(sources) - _MAX_FILES:,} more")
    analysis = f"method {result_set['method']}, labrtn {result_set['version']}"
    if result_set["settings"]:
        analysis += f", {result_set['settings']}"
    facts = {
        "Run folder": monitor.path.resolve().name,
        "Created": attributes.get("created"),
        "Data": attributes.get("simulator") and f"SIMULATED, with seed {attributes.get('seed')}",
        "Files": "\n".join(files),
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


def recipe_yaml(monitor: RunMonitor) -> str:
    """Return the recipe as YAML in SI units, or for an imported run, the options given on import."""
    given = monitor.attributes.get("recipe_as_written", monitor.attributes.get("recipe")) or {
        k: v for k, v in monitor.attributes.get("imported", {}).items() if v
    }
    return (
        yaml.safe_dump(given, sort_keys=False, allow_unicode=True, default_flow_style=None) if given else ""
    )
