"""The statistics behind `labrtn stats`: from stored runs, or from a plain list of numbers, to a `Report`.

`pool` joins the runs' tables, and `verdicts` decides which traces may be used. `campaign` splits the traces
by their conditions. `recovery`, `rtn`, `rings` and `locations` then call the fits in `labrtn.stats`, and add
each result to the report as a section.
"""

from labrtn.reports.statistics.amplitudes import amplitude_statistics
from labrtn.reports.statistics.campaign import run_statistics
from labrtn.reports.statistics.options import Options
from labrtn.reports.statistics.pool import Pool, load_runs
from labrtn.reports.statistics.report import Report, ReportSection
from labrtn.reports.statistics.rings import ring_statistics

__all__ = [
    "Options",
    "Pool",
    "Report",
    "ReportSection",
    "amplitude_statistics",
    "load_runs",
    "ring_statistics",
    "run_statistics",
]
