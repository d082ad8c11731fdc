"""Guesses a defect's levels from the distribution of the samples, for the moves in `growth`.

This finds defects whose steps are too brief or too faint for segmentation to show.
"""

from collections.abc import Iterator

import numpy as np
from scipy.ndimage import gaussian_filter1d, uniform_filter1d

from labrtn.analysis.auto.inference.estimate import with_rates
from labrtn.analysis.auto.inference.fit import Fit
from labrtn.analysis.auto.inference.forward import infer
from labrtn.analysis.auto.model.parameters import Guess, Noise, TraceModel
from labrtn.analysis.auto.model.scaled_trace import ScaledTrace, finite
from labrtn.analysis.auto.signals.allan import AllanVariance
from labrtn.analysis.auto.thresholds import MAX_DEFECT_STATES
from labrtn.core.arrays import Floats


def peaks_of(values: Floats, least_width: float) -> Floats:
    """Return the histogram's significant peaks, ascending. Detail finer than `least_width` is ignored."""
    values, best = finite(values), np.zeros(0)
    low, high = np.quantile(values[:: 1 + len(values) // 20_000], [0.001, 0.999])
    if not low < high:
        return best
    counts, edges = np.histogram(values, 160, (low - (high - low) / 10, high + (high - low) / 10))
    for width in np.maximum([1.5, 3.0, 6.0], 1.3 * least_width / (edges[1] - edges[0])):
        root = np.sqrt(10 * width * gaussian_filter1d(1.0 * counts, width, mode="constant"))  # noise: 0.84
        tops = 1 + np.flatnonzero((root[1:-1] > root[:-2]) & (root[1:-1] >= root[2:]))
        heights = np.array([root[top] - max(_dip(root[top::-1]), _dip(root[top:])) for top in tops])
        clear = [k for k in np.argsort(-heights)[:MAX_DEFECT_STATES] if heights[k] > 4.5 + root[tops[k]] / 50]
        best = max(best, np.sort(edges[tops[clear]]) + (edges[1] - edges[0]) / 2, key=len)
    if 4 < len(best) < MAX_DEFECT_STATES - 1:  # the rarest levels of a ladder make no peak
        best = np.concatenate(([2 * best[0] - best[1]], best, [2 * best[-1] - best[-2]]))
    return best


def _dip(curve: Floats) -> float:
    """Return the lowest point before the curve first rises above its start, or 0 if it never does."""
    return float(curve[: np.argmax(curve > curve[0])].min()) if curve.max() > curve[0] else 0.0


def two_level_scales(allan: AllanVariance, *, plain: bool = False) -> Iterator[int]:
    """Yield up to two block lengths at which the block means look like a telegraph signal, the best first.

    The evidence is a skewed or flat-topped distribution, or a Lorentzian's peak in the Allan variance. With
    `plain`, only strong evidence from the distribution counts.
    """
    scores, slow = np.zeros(len(allan.blocks)), (allan.variances - allan.white / allan.windows).clip(0)
    for octave, means in enumerate(b[:4096] for b in allan.blocks[: 5 if plain else None] if len(b) > 40):
        width = min(len(means), 256)
        rows = means[: len(means) // width * width].reshape(-1, width)
        z = (rows - rows.mean(axis=1, keepdims=True)).ravel()
        z /= np.sqrt(z @ z) + 1e-150
        skew, kurtosis = z @ (z * z) * len(z) ** 0.5, (z * z) @ (z * z) * len(z)
        memory = max(z[1:] @ z[:-1], 0)
        # Two levels have kurtosis = 1 + skew^2, Gaussian noise has 3, and heavy tails have more.
        if kurtosis < 3 + 2 * skew**2 and (not plain or abs(skew) > 0.4 or kurtosis < 2.6):
            count = len(z) * (1 - memory**3) / (1 + memory**3)
            scores[octave] = np.sqrt(count * (skew**2 / 6 + min(kurtosis - 3, 0) ** 2 / 24))
    for octave in range(2, 0 if plain else len(slow) - 1):
        least = max(2 * slow[max(octave - 3, 0)], allan.white / allan.windows[octave])
        if slow[octave] == slow[max(octave - 4, 0) : octave + 2].max() > least:
            scores[max(octave - 3, 0)] = max(scores[max(octave - 3, 0)], 3.6)
    for _ in range(2):
        if scores[best := int(scores.argmax())] > (3.5 if plain or len(allan.blocks[0]) > 30_000 else 2.2):
            yield 1 << best
        scores[max(best - 1, 0) : best + 2] = 0.0


def detrend(values: Floats, window: int) -> Floats:
    """Subtract a running mean over `window` samples but keep the overall mean. Gaps take the median."""
    values = np.nan_to_num(values, nan=np.median(finite(values)[:100_000]))
    return np.asarray(values - uniform_filter1d(values, min(window, 2 * len(values))) + values.mean())


def two_levels(values: Floats, block: int) -> Guess:
    """Guess a two-state trap from the detrended means of blocks of `block` samples."""
    block = max(min(block, len(values) // 4), 1)
    means = detrend(values, 1024 * block)[: len(values) // block * block].reshape(-1, block).mean(axis=1)
    centred = means - means.mean()
    clipped = centred.clip(*np.quantile(centred, [0.001, 0.999]))
    skew = np.mean(clipped**3) / (clipped.std() + 1e-12) ** 3
    starts = 0.42 * clipped.std() * (skew + np.array([-1, 1]) * np.sqrt(skew**2 + 4))  # as without noise
    levels, labels, _ = fit_levels(means, starts + means.mean(), 16)
    return Guess(levels, np.repeat(labels, np.diff(block * np.arange(len(means)), append=len(values))))


def fit_levels(values: Floats, levels: Floats, iterations: int) -> Guess:
    """Fit a Gaussian hidden Markov model to the first samples by stochastic EM, and draw a whole history."""
    whole = ScaledTrace(values, 0.0, 1.0, 0.0, 1.0, None, np.zeros(len(values), np.uint8), np.ones(1))
    head, size = whole.head(6000), len(levels)
    labels = np.abs(head.values[:, None] - levels).argmin(axis=1).astype(np.uint8)
    for iteration in range(iterations + 1):
        errors = np.nan_to_num(head.values - levels[labels])
        levels = levels + np.bincount(labels, errors, size) / (np.bincount(labels, minlength=size) + 1)
        blank = Fit.blank(head, TraceModel(offset=levels[0], noise=Noise(sigma=float(errors.std()) + 1e-6)))
        labels[-size:] = np.arange(size)  # so that no state is dropped
        model = with_rates(blank.with_defects([Guess(levels, labels)])).model
        labels = infer(model, head if iteration < iterations else whole, iteration)[0].draw.states
    return Guess(levels, labels)
