"""Reliability experiments on transistors, analysed as the data arrive.

The names in `__all__` are the public surface. Each is imported on first use, so that the command line
starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from labrtn.errors import BenchError, InputError

if TYPE_CHECKING:
    from labrtn import stats
    from labrtn.analysis import analyze_recovery, analyze_rtn
    from labrtn.formats import read_traces

__version__ = "0.1.0"
__all__ = ["BenchError", "InputError", "analyze_recovery", "analyze_rtn", "read_traces", "stats"]

_HOMES = {
    "analyze_recovery": "labrtn.analysis",
    "analyze_rtn": "labrtn.analysis",
    "read_traces": "labrtn.formats",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    if name in __all__:
        return import_module(f"labrtn.{name}")
    raise AttributeError(f"module 'labrtn' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
