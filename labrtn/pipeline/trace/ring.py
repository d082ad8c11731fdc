"""Computes the frequency figures of a ring oscillator's trace, which its result line stores beside its traps.

Each sample of such a trace is a frequency, found by counting the ring's cycles during one gate time.
"""

import numpy as np
from scipy.special import ndtri

from labrtn.analysis.results import RtnResult
from labrtn.pipeline.trace.result_lines import ResultPart

_NEAR_SIGMAS = 6  # samples this close to an extreme, in units of the noise, are taken to share its level


def ring_figures(result: RtnResult) -> ResultPart:
    """Return the highest frequency Fmax in Hz, the range dF/Fmax, and the variance of the relative frequency.

    Noise makes the extremes of a trace lie too far apart, so `frequency` and `df_over_f` are corrected for
    it, while `df_over_f_raw` is not. The noise is estimated from the differences between neighbouring
    samples, and is at least that of rounding to whole counts. `df_variance` is the autocovariance at lag 1,
    to which white noise adds nothing. The result is empty if the ring did not oscillate throughout.
    """
    values = result.values[np.isfinite(result.values)]
    if len(values) < 3 or values.min() <= 0:
        return {}
    one_count = np.diff(np.unique(values)).min(initial=np.ptp(values))
    scatter = float(np.median(np.abs(np.diff(values)))) / (ndtri(0.75) * np.sqrt(2))
    rounding = one_count / np.sqrt(6)  # a count is rounded at both ends of its gate
    noise = max(scatter, rounding)
    # The expected extreme of n normal samples, where n is the number of gates near each extreme.
    extremes = np.array([[values.min()], [values.max()]])
    n_near = np.count_nonzero(np.abs(values - extremes) <= _NEAR_SIGMAS * noise, axis=1)
    noise_excursion = noise * ndtri(1 - 0.5 / n_near)
    lowest, highest = extremes.ravel() + noise_excursion * [1, -1]
    relative = values / values.mean() - 1
    # Part of a cycle carries over to the next gate, which gives neighbours a covariance of -1/12 count^2.
    carry_covariance = (one_count / values.mean()) ** 2 / 12
    return {
        "frequency": highest,
        "df_over_f": max(1 - lowest / highest, 0.0),
        "df_over_f_raw": np.ptp(values) / values.max(),
        "df_variance": np.mean(relative[1:] * relative[:-1]) + carry_covariance,
    }
