"""The colour scale."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from labrtn.view.style import DENSITY_MAP

FAINT = "#E8EAED"


def shade_bytes(shares: ArrayLike) -> NDArray[np.uint8]:
    """The colour scale from 0 to 1, as red, green and blue. It is even in lightness."""
    from matplotlib import colormaps

    return np.asarray(colormaps[DENSITY_MAP](np.clip(np.asarray(shares, float), 0, 1), bytes=True))[..., :3]


def shades(shares: ArrayLike) -> list[str]:
    return ["#" + rgb.tobytes().hex() for rgb in shade_bytes(shares)]
