"""Converts a DataFrame to a table of strings, which an HTML template can show as it is."""

from typing import TYPE_CHECKING, Any, NamedTuple

from labrtn.core.formatting import quantity_text

if TYPE_CHECKING:
    import pandas as pd

MAX_ROWS = 500
_HEADINGS = {"tau_capture": "τc", "tau_emission": "τe", "temperature_c": "°C", "vg": "Vg"}


class TextTable(NamedTuple):
    """A table whose cells are formatted already."""

    header: list[str]
    rows: list[list[str]]
    omitted: int = 0  # the number of further rows that are not shown


def text_table(frame: "pd.DataFrame", units: dict[str, str] | None = None) -> TextTable:
    """Format the first 500 rows of a DataFrame.

    A column `x` that has `x_low` and `x_high` becomes one column, such as "2.86 mV [2.80, 2.91]". For each
    column, `units` gives either its unit or the name of the column that holds the unit of each row.
    """
    units = units or {}
    ends = {f"{name}{end}" for name in frame.columns for end in ("_low", "_high")}
    names = [str(name) for name in frame.columns if name not in ends and name not in units.values()]

    def cell(row: dict[Any, Any], name: str) -> str:
        """Format one value, with its unit and its interval if it has them."""
        value = row[name]
        if isinstance(value, bool):
            return "yes" if value else "no"
        if not isinstance(value, float):
            return str(value)
        unit = row.get(units.get(name), units.get(name, ""))
        text = quantity_text(value, unit)
        if f"{name}_low" not in row:
            return text
        low, high = (quantity_text(float(row[name + end]), unit) for end in ("_low", "_high"))
        suffix = f" {text.rpartition(' ')[2]}"
        if " " in text and low.endswith(suffix) and high.endswith(suffix):
            low, high = low.removesuffix(suffix), high.removesuffix(suffix)
        return text if low == high == "–" else f"{text} [{low}, {high}]"

    rows = [[cell(row, name) for name in names] for row in frame.head(MAX_ROWS).to_dict("records")]
    return TextTable(
        [_HEADINGS.get(name, name.replace("_", " ")) for name in names], rows, len(frame) - len(rows)
    )
