"""The figures of one ring oscillator."""

import numpy as np
from scipy.special import ndtri

from labrtn.analysis.results import RtnResult
from labrtn.core.records import ResultLine


def ring_figures(result: RtnResult) -> ResultLine:
    """Fmax, and dF/Fmax both raw and with the reach of the noise taken off each end.

    Noise is whatever changes from gate to gate, and is at least the rounding to whole counts.
    """
    values = result.values[np.isfinite(result.values)]
    if len(values) < 3 or values.min() <= 0:
        return {}
    one_count = np.diff(np.unique(values)).min(initial=np.ptp(values))
    noise = max(
        float(np.median(np.abs(np.diff(values)))) / (ndtri(0.75) * np.sqrt(2)), one_count / np.sqrt(6)
    )
    # The more gates are spent near an end, the further out their noise reaches.
    ends = np.array([[values.min()], [values.max()]])
    reach = noise * ndtri(1 - 0.5 / np.count_nonzero(np.abs(values - ends) <= 6 * noise, axis=1))
    lowest, highest = ends.ravel() + reach * [1, -1]
    relative = values / values.mean() - 1
    # Part of a cycle carries over to the next gate, giving neighbours a covariance of -1/12 count^2.
    carried = (one_count / values.mean()) ** 2 / 12
    return {
        "frequency": highest,
        "df_over_f": max(1 - lowest / highest, 0.0),
        "df_over_f_raw": np.ptp(values) / values.max(),
        "df_variance": np.mean(relative[1:] * relative[:-1]) + carried,
    }
