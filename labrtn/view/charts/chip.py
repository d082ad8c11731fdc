"""The chip map: a cell for each device of the recipe."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from labrtn.core.arrays import Floats
from labrtn.core.formatting import FRACTION, quantity_text
from labrtn.reports.monitor import ResultSummary, RunMonitor
from labrtn.store.layout import RING, SWEEPS
from labrtn.view.charts.chart import Axis, Cells, Chart, Line, Mark, Points, key
from labrtn.view.charts.style import ALERT, FAINT, MODEL, color, shades

MODE = "mode"
_MODES = {"standby": FAINT, "stress": color(1), "measure": color(0), "retired": MODEL}
_HALF = 0.46  # of a cell, so that a gap is left


class Colouring(NamedTuple):
    name: str
    unit: str
    caption: str
    value: Callable[[ResultSummary], float | None]


_COLOURINGS = {
    "shift": Colouring(
        "Threshold shift",
        "V",
        "The threshold shift at the first sample after each device's latest stress.",
        lambda summary: summary.shift,
    ),
    "swing": Colouring(
        "ΔF / Fmax", FRACTION, "The frequency swing of each ring.", lambda summary: summary.swing
    ),
    "traps": Colouring(
        "Trap count",
        "",
        "The emissions and RTN traps in each device's latest trace.",
        lambda summary: summary.traps + summary.emissions,
    ),
}


def colourings(monitor: RunMonitor) -> dict[str, str]:
    """The names of those that suit the run, the most telling first."""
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
    devices = monitor.devices.values()
    rows, columns = (np.array([device[name] for device in devices], float) for name in ("row", "column"))
    x = Axis("Column", limits=(columns.min() - 0.6, columns.max() + 0.6), whole=True)
    y = Axis("Row", limits=(rows.max() + 0.6, rows.min() - 0.6), whole=True)
    if colouring == MODE:
        texts = [_mode(monitor, number) for number in monitor.devices]
        colors, scale, values = [_MODES[mode] for mode in texts], None, None
        marks: list[Mark] = [key(mode, shade) for mode, shade in _MODES.items()]
        title, caption = "Cell mode", "The mode of each cell, as far as the journal tells it."
    else:
        chosen = _COLOURINGS[colouring]
        colors, texts, scale, values = _by_value(monitor, chosen)
        doubted = np.array([text.endswith("untrusted") for text in texts])
        marks = [key("no result", FAINT)] if FAINT in colors else []
        marks += [Points(columns[doubted], rows[doubted], ALERT, "untrusted", 2.8)] * bool(doubted.any())
        title, caption = chosen.name, chosen.caption
    tips = [f"device {number}: {text}" for number, text in zip(monitor.devices, texts, strict=True)]
    links = [f"device/{number}" for number in monitor.devices]
    sides = columns - _HALF, columns + _HALF, rows + _HALF, rows - _HALF
    marks.insert(0, Cells(*sides, colors, tips, links, values))
    if selected in monitor.devices:
        corners = np.array([[-1, 1, 1, -1, -1], [-1, -1, 1, 1, -1]]) / 2
        device = monitor.devices[selected]
        marks.append(Line(device["column"] + corners[0], device["row"] + corners[1], ALERT, width=1.8))
    return Chart(f"chip-{colouring}", f"{title} across the chip", x, y, marks, caption, scale)


def _mode(monitor: RunMonitor, device: int) -> str:
    return "retired" if device in monitor.journal.retired else monitor.modes.get(device, ("standby", 0))[0]


def _by_value(monitor: RunMonitor, colouring: Colouring) -> tuple[list[str], list[str], Axis | None, Floats]:
    """Each device's colour and text, by its latest trace that has the value."""
    values, texts = np.full(len(monitor.devices), np.nan), ["no result"] * len(monitor.devices)
    for index, device in enumerate(monitor.devices):
        for summary in filter(None, map(monitor.summaries.get, reversed(monitor.links.get(device, [])))):
            if not summary.fitted:
                texts[index] = "no result, untrusted"
            elif (value := colouring.value(summary)) is None:
                continue
            else:
                values[index] = value
                texts[index] = quantity_text(value, colouring.unit) + ", untrusted" * (not summary.trusted)
            break
    known = values[~np.isnan(values)]
    limits = known.min(initial=0), known.max(initial=0) or (0.01 if colouring.unit else 1)
    scale = Axis(
        colouring.name.replace("Threshold shift", "ΔVth"), colouring.unit, limits, whole=not colouring.unit
    )
    colors = np.where(np.isnan(values), FAINT, shades(scale.share(np.nan_to_num(values))))
    return colors.tolist(), texts, scale if len(known) else None, values
