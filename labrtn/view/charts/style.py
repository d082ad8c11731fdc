"""The colours that all charts share. A colour is a string such as "#0072B2"."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
COLORS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00")
MEASURED = "#B0B0B0"
FAINT = "#E8EAED"
MODEL = "#000000"
ALERT = "#D55E00"
DENSITY_MAP = "cividis"


def color(index: int) -> str:
    """Return the colour of series number `index`. The colours repeat after six."""
    return COLORS[index % len(COLORS)]


def tint(shade: str) -> str:
    """Return a colour mixed half and half with white."""
    return "#" + bytes((part + 255) // 2 for part in bytes.fromhex(shade[1:])).hex()


def shade_bytes(shares: ArrayLike) -> NDArray[np.uint8]:
    """Return the red, green and blue of the colour scale at positions from 0 to 1."""
    from matplotlib import colormaps

    return np.asarray(colormaps[DENSITY_MAP](np.clip(np.asarray(shares, float), 0, 1), bytes=True))[..., :3]


def shades(shares: ArrayLike) -> list[str]:
    """Return the colours of the colour scale at positions from 0 to 1."""
    return ["#" + rgb.tobytes().hex() for rgb in shade_bytes(shares)]
