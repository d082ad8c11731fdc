"""The colours that all figures share, and the thinning of long traces."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from labrtn.core.arrays import Floats

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
COLORS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00")
MEASURED = "#B0B0B0"
FAINT = "#E8EAED"
MODEL = "#000000"
ALERT = "#D55E00"
DENSITY_MAP = "cividis"


def color(index: int) -> str:
    return COLORS[index % len(COLORS)]


def tint(shade: str) -> str:
    """Return a colour such as "#0072B2" mixed half with white."""
    return "#" + bytes((part + 255) // 2 for part in bytes.fromhex(shade[1:])).hex()


def shade_bytes(shares: ArrayLike) -> NDArray[np.uint8]:
    """The colour scale from 0 to 1, as red, green and blue. It is even in lightness."""
    from matplotlib import colormaps

    return np.asarray(colormaps[DENSITY_MAP](np.clip(np.asarray(shares, float), 0, 1), bytes=True))[..., :3]


def shades(shares: ArrayLike) -> list[str]:
    return ["#" + rgb.tobytes().hex() for rgb in shade_bytes(shares)]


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
