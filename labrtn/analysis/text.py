"""Formats the parts of an analysis result as plain text, for a result's `repr` and the command line."""

from collections.abc import Sequence

import numpy as np

from labrtn.core.arrays import Floats
from labrtn.core.formatting import engineering


def count_text(count: int, noun: str) -> str:
    """Return a count in words, such as "no traps" or "1 trap"."""
    return f"1 {noun}" if count == 1 else f"{count or 'no'} {noun}s"


def defects_text(traps: int, multi_state: int) -> str:
    """Count the traps and the multi-state defects in words."""
    if not multi_state:
        return count_text(traps, "trap")
    others = count_text(multi_state, "multi-state defect")
    return f"{count_text(traps, 'trap')}, {others}" if traps else others


def state_lines(number: int, levels: Floats, occupancy: Floats, rates: Floats, unit: str) -> list[str]:
    """Tabulate one defect: a line for each state, with its rates to the others."""
    rows = [
        (
            engineering(level, unit),
            f"{share:.1%}",
            engineering(1 / leaving.sum(), "s") if leaving.any() else "-",
            *(f"{rate:.3g}/s" if rate else "-" for rate in leaving),
        )
        for level, share, leaving in zip(levels, occupancy, rates, strict=True)
    ]
    header = ("state", "level", "occupancy", "mean dwell", *(f"to {k}" for k in range(len(rows))))
    return [f"multi-state defect {number}:", *(f"  {line}" for line in table_lines(header, rows, first=0))]


def value_text(value: float, interval: tuple[float, float], unit: str) -> str:
    """Format a value and its interval, with enough digits to tell the interval's ends apart."""
    width = interval[1] - interval[0]
    digits = int(np.clip(np.log10(value / width) + 2, 3, 6)) if 0 < width < value < np.inf else 3
    middle, low, high = (engineering(number, unit, digits=digits) for number in (value, *interval))
    suffix = " " + middle.rpartition(" ")[2]
    if low.endswith(suffix) and high.endswith(suffix):
        low, high = low.removesuffix(suffix), high.removesuffix(suffix)
    return f"{middle} [{low}, {high}]"


def table_lines(header: tuple[str, ...], rows: Sequence[tuple[str, ...]], first: int = 1) -> list[str]:
    """Return the lines of a text table whose first column numbers the rows."""
    table = [header, *((str(number), *row) for number, row in enumerate(rows, first))]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table] if rows else []
