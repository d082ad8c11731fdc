"""What the statistics say about a person's corrections."""

import re
from collections.abc import Iterator

import pandas as pd

from labrtn.stats.results import Caution
from labrtn.store.corrections import APPLIED, DAMAGED, DOES_NOT_FIT


def correction_warnings(corrections: pd.DataFrame) -> Iterator[Caution]:
    """Say how many corrections the numbers follow, and name each one that they cannot follow."""
    if count := int((corrections["status"] == APPLIED).sum()):
        made = f"{count} corrections by hand were" if count > 1 else "1 correction by hand was"
        yield Caution("reviewed", f"{made} followed; --no-review gives the automatic answer")
    for row in corrections[corrections["status"].isin([DOES_NOT_FIT, DAMAGED])].itertuples():
        yield Caution("correction_not_followed", f"not followed: {row.what}, as {row.problem}")


def corrections_text(corrections: pd.DataFrame) -> str:
    """List the corrections for a terminal, a line each."""
    lines = []
    for row in corrections.to_dict("records"):
        run = f"{row['run']}, " if "run" in row else ""
        number = f"{row['number']}. {row['time'][:16].replace('T', ' ')} UTC, " * (row["number"] > 0)
        status = f" [{': '.join(filter(None, (row['status'], row['problem'])))}]" * (row["status"] != APPLIED)
        lines.append(f"{run}{number}{row['what']}{status}" + f": {row['reason']}" * bool(row["reason"]))
    # A reason must not pass for another line, or steer the terminal.
    return "\n".join(re.sub(r"[\x00-\x1f\x7f-\x9f]+", " ", line) for line in lines) or "No corrections."
