"""Analyzes one trace or one Id-Vg curve: arrays go in, and results come out.

`api` has the entry points, `auto` the default method, and `published` the methods of three papers.
"""

from importlib import import_module
from types import ModuleType

from labrtn.analysis.api import analyze_recovery, analyze_rtn

__all__ = ["analyze_recovery", "analyze_rtn"]


def __getattr__(name: str) -> ModuleType:
    """Import the published methods when they are first used."""
    if name == "published":
        return import_module("labrtn.analysis.published")
    raise AttributeError(f"module 'labrtn.analysis' has no attribute {name!r}")
