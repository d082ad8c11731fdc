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
        run = f"{row['run']}, " if "run" in row else ""
        number = f"{row['number']}. {row['time'][:16].replace('T', ' ')} UTC, " * (row["number"] > 0)
        status = f" [{': '.join(filter(None, (row['status'], row['problem'])))}]" * (row["status"] != APPLIED)
        lines.append(f"{run}{number}{row['what']}{status}" + f": {row['reason']}" * bool(row["reason"]))
    # Remove control characters, so that a reason cannot start a new line or send commands to the terminal.
    return "\n".join(re.sub(r"[\x00-\x1f\x7f-\x9f]+", " ", line) for line in lines) or "No corrections."
