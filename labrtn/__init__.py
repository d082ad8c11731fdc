"""Run reliability experiments (BTI and RTN) on transistors, and analyze the data as they arrive.

This module holds the public functions, which docs/api.md lists. `plan`, `run` and `resume` carry out an
experiment, `open_run` reads its results, and the `analyze_*` functions work on your own arrays. Each name
is imported when it is first used, so that the command line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from labrtn.core import hooks as _hooks
from labrtn.errors import BenchError, DamagedRunError, InputError

if TYPE_CHECKING:
    from labrtn import analysis as analysis
    from labrtn import formats as formats
    from labrtn import plugins as plugins
    from labrtn import stats
    from labrtn.analysis import analyze_recovery, analyze_rtn
    from labrtn.analysis.threshold import analyze_idvg
    from labrtn.api import plan, resume, run
    from labrtn.circuit import SpiceRing
    from labrtn.formats import read_traces
    from labrtn.pipeline.result_sets.reanalysis import reanalyze
    from labrtn.pipeline.review import review
    from labrtn.pipeline.run import open_run
    from labrtn.reports.lifetime import lifetime
    from labrtn.sim.trace import simulate_trace

__version__ = "0.1.0"
__all__ = [
    "BenchError",
    "DamagedRunError",
    "InputError",
    "SpiceRing",
    "analyze_idvg",
    "analyze_recovery",
    "analyze_rtn",
    "lifetime",
    "open_run",
    "plan",
    "read_traces",
    "reanalyze",
    "resume",
    "review",
    "run",
    "simulate_trace",
    "stats",
]

_SUBPACKAGES = ("analysis", "formats", "plugins", "stats", "testing")
_DEFINED_IN = {
    "SpiceRing": "labrtn.circuit",
    "analyze_idvg": "labrtn.analysis.threshold",
    "analyze_recovery": "labrtn.analysis",
    "analyze_rtn": "labrtn.analysis",
    "lifetime": "labrtn.reports.lifetime",
    "open_run": "labrtn.pipeline.run",
    "plan": "labrtn.api",
    "read_traces": "labrtn.formats",
    "reanalyze": "labrtn.pipeline.result_sets.reanalysis",
    "resume": "labrtn.api",
    "review": "labrtn.pipeline.review",
    "run": "labrtn.api",
    "simulate_trace": "labrtn.sim.trace",
}

_hooks.register(
    notebook_html="labrtn.view.html.notebook:html",
    plot_result="labrtn.view.charts.trace_plots:plot_result",
)


def __getattr__(name: str) -> Any:
    """Import a public function, class or subpackage when it is first used."""
    if name in _DEFINED_IN:
        return getattr(import_module(_DEFINED_IN[name]), name)
    if name in _SUBPACKAGES:
        return import_module(f"labrtn.{name}")
    raise AttributeError(f"module 'labrtn' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
