"""The statistics of a run as tables, which `labrtn export` writes beside the run's own tables."""

import pandas as pd

from labrtn.pipeline.run import Run
from labrtn.reports.statistics import run_statistics


def fit_tables(run: Run) -> dict[str, pd.DataFrame]:
    """Return a table for each kind of section of `labrtn stats`, and `fits`, which lists the sections."""
    report = run_statistics(run)
    index = [
        {"table": "" if s.table is None else f"fit_{s.name}", "fit": s.name, "title": s.title}
        | {**s.conditions, "warning_list": list(s.warnings)}
        for s in report.sections
        if s.name != "corrections"  # those have a table of their own
    ]
    fits = {f"fit_{name}": table for name, table in report.tables().items() if name != "corrections"}
    return {"fits": pd.DataFrame(index)} | fits
