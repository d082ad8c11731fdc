"""Population statistics of a stored run, or of a plain table of amplitudes or oscillator shifts."""

from labrtn.reports.statistics.campaign import run_statistics
from labrtn.reports.statistics.pool import Pool, load_runs
from labrtn.reports.statistics.report import Options, Report, Section, amplitude_statistics
from labrtn.reports.statistics.rings import ring_statistics

__all__ = [
    "Options",
    "Pool",
    "Report",
    "Section",
    "amplitude_statistics",
    "load_runs",
    "ring_statistics",
    "run_statistics",
]
