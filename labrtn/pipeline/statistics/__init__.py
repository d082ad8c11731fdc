"""Population statistics of a stored run, or of a plain table of amplitudes."""

from labrtn.pipeline.statistics.campaign import run_statistics
from labrtn.pipeline.statistics.report import Options, Report, Section, amplitude_statistics

__all__ = ["Options", "Report", "Section", "amplitude_statistics", "run_statistics"]
