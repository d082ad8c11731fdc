"""Describes the corrections that a person made with `labrtn review`, as warnings and as a list.

The input is the table `Run.corrections`. The statistics, the lifetime and `labrtn review --list` use this.
"""

import re
from collections.abc import Iterator

import pandas as pd

from labrtn.stats.results import Caution
from labrtn.store.corrections import APPLIED, DAMAGED, DOES_NOT_FIT


def correction_warnings(corrections: pd.DataFrame) -> Iterator[Caution]:
    """Yield a warning that counts the applied corrections, and one for each that cannot be applied."""
    if count := int((corrections["status"] == APPLIED).sum()):
        made = f"{count} corrections by hand were" if count > 1 else "1 correction by hand was"
        yield Caution("reviewed", f"{made} applied. --no-review gives the results without them")
    for row in corrections[corrections["status"].isin([DOES_NOT_FIT, DAMAGED])].itertuples():
        yield Caution("correction_not_followed", f"not applied: {row.what}, because {row.problem}")


def corrections_text(corrections: pd.DataFrame) -> str:
    """Return the corrections as text for a terminal, with one line for each."""
    lines = []
    for row in corrections.to_dict("records"):
        line = f"{row['run']}, " if "run" in row else ""
        if row["number"] > 0:  # a damaged line has neither a number nor a time
            line += f"{row['number']}. {row['time'][:16].replace('T', ' ')} UTC, "
        line += row["what"]
        if row["status"] != APPLIED:
            line += f" [{': '.join(filter(None, (row['status'], row['problem'])))}]"
        if row["reason"]:
            line += f": {row['reason']}"
        lines.append(line)
    # Remove control characters, so that a reason cannot start a new line or send commands to the terminal.
    return "\n".join(re.sub(r"[\x00-\x1f\x7f-\x9f]+", " ", line) for line in lines) or "No corrections."
