"""Arrays in, results out: levels, traps, recovery steps and threshold voltages."""

from labrtn.analysis.api import analyze_recovery, analyze_rtn

__all__ = ["analyze_recovery", "analyze_rtn"]
