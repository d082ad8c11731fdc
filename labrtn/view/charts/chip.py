"""The chip map: a grid with a coloured cell for each device, at its row and column on the array chip.

The input is a `RunMonitor`. The colour shows a result of each device's latest trace, or the device's mode. On
the live page, a click on a cell opens that device.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from labrtn.core.arrays import Bools, Floats
from labrtn.core.formatting import FRACTION, quantity_text
from labrtn.reports.monitor import ResultSummary, RunMonitor
from labrtn.store.layout import RING, SWEEPS
from labrtn.view.charts.chart import Axis, Cells, Chart, Line, Mark, Points, legend_entry
from labrtn.view.charts.style import ALERT, FAINT, MODEL, color, shades

MODE = "mode"
_MODES = {"standby": FAINT, "stress": color(1), "measure": color(0), "retired": MODEL}
_HALF_WIDTH = 0.46  # of a cell; less than 0.5, to leave a gap


class Colouring(NamedTuple):
    """A quantity by which the cells can be coloured, and how to get it from a result."""

    name: str
    symbol: str  # beside the colour scale
    unit: str
    caption: str
    value: Callable[[ResultSummary], float | None]


_COLOURINGS = {
    "shift": Colouring(
        "Threshold shift",
        "ΔVth",
        "V",
        "The threshold shift at the first sample after each device's latest stress.",
        lambda summary: summary.shift,
    ),
    "swing": Colouring(
        "ΔF / Fmax", "ΔF / Fmax", FRACTION, "The frequency swing of each ring.", lambda summary: summary.swing
    ),
    "traps": Colouring(
        "Trap count",
        "Trap count",
        "",
        "The number of emissions and RTN traps in each device's latest trace.",
        lambda summary: summary.traps + summary.emissions,
    ),
}


def colourings(monitor: RunMonitor) -> dict[str, str]:
    """Return the key and the title of each colouring that suits the run, the most informative first."""
    if not monitor.devices:
        return {}
    kinds = monitor.journal.groups
    suits = {
        "shift": "recovery" in kinds,
        "swing": RING in kinds,
        "traps": bool(set(kinds) - {*SWEEPS, "stress"}),
    }
    return {name: each.name for name, each in _COLOURINGS.items() if suits[name]} | {MODE: "Cell mode"}


def chip_chart(monitor: RunMonitor, colouring: str, selected: int | None = None) -> Chart:
    """Draw the map in one of the `colourings`, with a frame around the `selected` device."""
    devices = monitor.devices.values()
    rows, columns = (np.array([device[name] for device in devices], float) for name in ("row", "column"))
    x = Axis("Column", limits=(columns.min() - 0.6, columns.max() + 0.6), whole=True)
    y = Axis("Row", limits=(rows.max() + 0.6, rows.min() - 0.6), whole=True)
    if colouring == MODE:
        texts = [_mode(monitor, number) for number in monitor.devices]
        colors = [_MODES[mode] for mode in texts]
        scale, values = None, None
        marks: list[Mark] = [legend_entry(mode, shade) for mode, shade in _MODES.items()]
        title, caption = "Cell mode", "Whether each device is in standby, under stress or being measured."
    else:
        chosen = _COLOURINGS[colouring]
        values, untrusted = _latest_values(monitor, chosen)
        texts = ["no result" if np.isnan(value) else quantity_text(value, chosen.unit) for value in values]
        for index in np.flatnonzero(untrusted):
            texts[index] += ", untrusted"
        colors, scale = _colors(values, chosen)
        marks = [legend_entry("no result", FAINT)] if FAINT in colors else []
        if untrusted.any():
            marks.append(Points(columns[untrusted], rows[untrusted], ALERT, "untrusted", size=2.8))
        title, caption = chosen.name, chosen.caption
    tips = [f"device {number}: {text}" for number, text in zip(monitor.devices, texts, strict=True)]
    links = [f"device/{number}" for number in monitor.devices]
    sides = columns - _HALF_WIDTH, columns + _HALF_WIDTH, rows + _HALF_WIDTH, rows - _HALF_WIDTH
    marks.insert(0, Cells(*sides, colors, tips, links, values))
    if selected in monitor.devices:
        corners = np.array([[-1, 1, 1, -1, -1], [-1, -1, 1, 1, -1]]) / 2
        device = monitor.devices[selected]
        marks.append(Line(device["column"] + corners[0], device["row"] + corners[1], ALERT, width=1.8))
    return Chart(f"chip-{colouring}", f"{title} across the chip", x, y, marks, caption, scale)


def _mode(monitor: RunMonitor, device: int) -> str:
    if device in monitor.journal.retired:
        return "retired"
    mode, _cycle = monitor.modes.get(device, ("standby", 0))
    return mode


def _latest_values(monitor: RunMonitor, colouring: Colouring) -> tuple[Floats, Bools]:
    """Return each device's value from its latest trace that has one, and whether that trace is untrusted.

    The value is NaN if there is no such trace, or if the analysis of a later trace failed.
    """
    values, untrusted = np.full(len(monitor.devices), np.nan), np.zeros(len(monitor.devices), bool)
    for index, device in enumerate(monitor.devices):
        for summary in filter(None, map(monitor.summaries.get, reversed(monitor.links.get(device, [])))):
            value = colouring.value(summary) if summary.fitted else np.nan
            if value is not None:
                values[index] = value
                untrusted[index] = not (summary.fitted and summary.trusted)
                break
    return values, untrusted


def _colors(values: Floats, colouring: Colouring) -> tuple[list[str], Axis | None]:
    """Return each device's colour, and the colour scale if any device has a value."""
    known = values[~np.isnan(values)]
    default_top = 0.01 if colouring.unit else 1  # gives the scale a range if no value is above zero
    limits = known.min(initial=0), known.max(initial=0) or default_top
    scale = Axis(colouring.symbol, colouring.unit, limits, whole=not colouring.unit)
    colors = np.where(np.isnan(values), FAINT, shades(scale.share(np.nan_to_num(values))))
    return colors.tolist(), scale if len(known) else None
