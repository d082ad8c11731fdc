"""The look that all figures share. Nothing here touches pyplot or matplotlib's global settings."""

from io import BytesIO

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, Formatter, LogLocator, MaxNLocator, NullFormatter

from labrtn.analysis.results import Floats, engineering

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
COLORS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00")
MEASURED = "#B0B0B0"
MODEL = "#000000"
ALERT = "#D55E00"
DENSITY_MAP = "cividis"
FONT_SIZE = 9


class _NotebookFigure(Figure):
    def _repr_png_(self) -> bytes:
        """Lets a notebook show the figure although pyplot has never heard of it."""
        picture = BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


class _EngineeringTicks(Formatter):
    """One prefix for the whole axis, and enough digits to tell 10.001 µA from 10.002 µA."""

    def __init__(self, unit: str) -> None:
        self.unit = unit

    def __call__(self, x: float, pos: int | None = None) -> str:
        return EngFormatter(self.unit).format_data(x)  # the cursor's readout

    def format_ticks(self, values: list[float]) -> list[str]:
        if len(values) < 2:
            return [self(value) for value in values]
        power = int(np.clip(3 * np.floor(np.log10(np.abs(values).max()) / 3), -24, 24))
        places = max(0, -int(np.floor(np.log10(abs(values[1] - values[0]) / 10.0**power) + 1e-6)))
        suffix = EngFormatter.ENG_PREFIXES[power] + self.unit
        return [self.fix_minus(f"{value / 10.0**power:z.{places}f} {suffix}") for value in values]


def color(index: int) -> str:
    return COLORS[index % len(COLORS)]


def quantity_text(value: float, unit: str) -> str:
    """As results print it, but with the µ that not every console can show."""
    return engineering(value, unit).replace(" u", " µ")


def new_figure(width: float, height: float) -> Figure:
    """Sizes are in inches."""
    return _NotebookFigure((width, height), dpi=110, layout="constrained", facecolor="white")


def tidy(axes: Axes, title: str = "") -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=FONT_SIZE - 1)
    axes.set_title(title, loc="left", fontsize=FONT_SIZE)


def label(axis: Axis, name: str, unit: str, *, ticks: int = 6) -> None:
    """Name an axis and give its ticks engineering notation. Set its scale first."""
    axis.set_label_text(name, fontsize=FONT_SIZE)
    if axis.get_scale() == "log":
        axis.set_major_locator(LogLocator(numticks=ticks + 2))
        axis.set_major_formatter(EngFormatter(unit))
        axis.set_minor_formatter(NullFormatter())
    else:
        axis.set_major_locator(MaxNLocator(ticks, steps=[1, 2, 5, 10]))
        axis.set_major_formatter(_EngineeringTicks(unit))


def decimate(x: Floats, y: Floats, *, columns: int = 2000, log: bool = False) -> tuple[Floats, Floats]:
    """The lowest and highest y in each column of the plot, so that no spike is lost. `x` must rise.

    A column of nothing but NaN stays NaN, and shows as a gap. With `log`, x must be positive.
    """
    if len(x) <= 2 * columns:
        return x, y
    borders = (np.geomspace if log else np.linspace)(x[0], x[-1], columns, endpoint=False)
    starts = np.unique(np.searchsorted(x, borders))
    ends = np.r_[starts[1:], len(x)] - 1
    low, high = np.fmin.reduceat(y, starts), np.fmax.reduceat(y, starts)
    falling = y[starts] > y[ends]
    first, second = np.where(falling, high, low), np.where(falling, low, high)
    return np.column_stack([x[starts], x[ends]]).ravel(), np.column_stack([first, second]).ravel()
