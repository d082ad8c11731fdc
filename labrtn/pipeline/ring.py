"""The figures of one ring oscillator."""

import numpy as np

from labrtn.analysis.results import RtnResult
from labrtn.store.lines import Entry


def ring_figures(result: RtnResult) -> Entry:
    """Fmax and dF/Fmax. The raw range of the counts includes their noise and the one-count floor."""
    if not len(result.levels):
        return {}
    highest, lowest = np.nanmax(result.values), np.nanmin(result.values)
    return {
        "frequency": result.levels[-1],
        "df_over_f": 1 - result.levels[0] / result.levels[-1],
        "df_over_f_raw": 1 - lowest / highest,
    }
