"""Population statistics of a stored run, or of a plain table of amplitudes or oscillator shifts."""

from labrtn.pipeline.statistics.campaign import judged, run_statistics
from labrtn.pipeline.statistics.report import Options, Report, Section, amplitude_statistics
from labrtn.pipeline.statistics.rings import ring_statistics

__all__ = [
    "Options",
    "Report",
    "Section",
    "amplitude_statistics",
    "judged",
    "ring_statistics",
    "run_statistics",
]
