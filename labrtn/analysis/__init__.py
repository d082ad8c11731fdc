"""Arrays in, results out: levels, traps, recovery steps and threshold voltages."""

from importlib import import_module
from types import ModuleType

from labrtn.analysis.api import analyze_recovery, analyze_rtn

__all__ = ["analyze_recovery", "analyze_rtn"]


def __getattr__(name: str) -> ModuleType:
    """Import the published methods when they are first used."""
    if name == "published":
        return import_module("labrtn.analysis.published")
    raise AttributeError(f"module 'labrtn.analysis' has no attribute {name!r}")
