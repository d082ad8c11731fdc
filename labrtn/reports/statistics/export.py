"""The statistics of a run as tables, which `labrtn export` writes beside the run's own tables."""

import pandas as pd

from labrtn.pipeline.run import Run
from labrtn.reports.statistics import run_statistics


def fit_tables(run: Run) -> dict[str, pd.DataFrame]:
    """Return a table for each kind of section of `labrtn stats`, and `fits`, which lists the sections."""
    report = run_statistics(run)
    index = [
        {
            "table": "" if section.table is None else f"fit_{section.name}",
            "fit": section.name,
            "title": section.title,
        }
        | {**section.conditions, "warning_list": list(section.warnings)}
        for section in report.sections
        if section.name != "corrections"  # those have a table of their own
    ]
    fits = {f"fit_{name}": table for name, table in report.tables().items() if name != "corrections"}
    return {"fits": pd.DataFrame(index)} | fits
