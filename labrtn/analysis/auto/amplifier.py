"""Undoes the amplifier, so that steps are sharp and neighbouring samples have independent noise.

One pole is inverted exactly. What blur or correlation remains is removed by averaging blocks of samples.
"""

from dataclasses import replace

import numpy as np

from labrtn.analysis.auto.noise import block_means, core_correlation, core_spread, excerpt, lower_spread
from labrtn.analysis.auto.segments import Ints
from labrtn.analysis.auto.trace import Trace, make_trace
from labrtn.analysis.results import Floats

LEAST_POLE = 0.1  # a smaller one blurs a step less than inverting it costs
MOST_POLE = 0.995
STUDIED = 1 << 17  # samples that the amplifier is learned from
FEWEST_BLOCKS = 150


def sharpen(values: Floats, log_age: Floats | None) -> Trace:
    """The trace at the finest time step at which its edges are sharp and its noise is white."""
    if red_noise := _red_noise(values):
        return make_trace(values, log_age=log_age, red_noise=red_noise)
    stride, certain = 1, False
    while True:
        age = None if log_age is None else log_age[::stride][:STUDIED]
        studied = block_means(values[: STUDIED * stride], stride)
        if certain:
            trace = make_trace(studied, stride=stride, log_age=age)
        else:
            trace, certain = _without_pole(studied, stride, age)
            pole = trace.pole
            if certain and stride == 1:
                values = inverted(values, pole)
            certain &= stride == 1
        if not _worth_averaging(trace, undone=pole > 0.6):
            break
        stride *= 2
    if len(values) > STUDIED * stride:
        age = None if log_age is None else log_age[::stride]
        trace = view(block_means(values, stride), stride, 0.0 if certain else pole, age)
    return replace(trace, pole=pole ** (stride if certain else 1), tailed=certain and pole > 0)


def _red_noise(values: Floats) -> float:
    """The size of the noise, if it is smooth although the steps are sharp; else 0.

    No filter does that. It is the device's own noise, as from dozens of traps too small to resolve.
    """
    rows = excerpt(values)
    if rows.shape[1] < 100:
        return 0.0
    rises = np.diff(rows)
    # The smaller differences, which a busy trap swells least; over one sample, and over eight.
    near, far = (lower_spread(part[:, ::3]) for part in (rises, rows[:, 8:] - rows[:, :-8]))
    if not far > 1.85 * near > 0 or core_correlation(rises)[0] < -0.2:
        return 0.0
    far = min(far, 2.6 * near)  # no noise is redder than a random walk
    around = np.lib.stride_tricks.sliding_window_view(rises, 6, axis=1)[np.abs(rises[:, 2:-3]) > 4 * near]
    shapes = around / around[:, 2:3]
    shapes = shapes[(shapes.max(axis=1) <= 1) & (shapes.min(axis=1) > -0.5)]  # peaks, and not of spikes
    if len(shapes) < 5:
        return 0.0
    beside, beyond = np.median(shapes[:, 1] + shapes[:, 3]), np.median(shapes[:, [0, 4, 5]].sum(axis=1))
    return float(far / np.sqrt(2)) if beside < 0.7 and beyond < 0.1 + 0.3 / np.sqrt(len(shapes)) else 0.0


def inverted(values: Floats, pole: float) -> Floats:
    if not pole:
        return values
    return np.concatenate((values[:1], (values[1:] - pole * values[:-1]) / (1 - pole)))


def view(values: Floats, stride: int, pole: float, log_age: Floats | None) -> Trace:
    return make_trace(inverted(values, pole), stride=stride, pole=pole, log_age=log_age)


def _without_pole(values: Floats, stride: int, log_age: Floats | None) -> tuple[Trace, bool]:
    """Invert the pole that the noise suggests, then correct it by the tails of the steps, if they show.

    Also tells whether the steps settled the matter.
    """
    first = trace = view(values, stride, _first_guess(values), log_age)
    if not (trace.pole or _blurred(trace)):
        return trace, False
    for _ in range(4):
        better, error = _pole_of_steps(values, trace, skip=int(not first.pole))
        certain = error < 0.1 * (1 - better)
        if not (certain or first.pole):  # the noise enters after the filter, and the steps are too faint
            return first, False
        if not certain and abs(better - (by_noise := _pole_of_noise(values, trace))) < 3 * error:
            better = by_noise
        better = min(better, MOST_POLE) if better >= LEAST_POLE else 0.0
        if abs(better - trace.pole) < 0.03 * (1 - better):
            break
        trace = view(values, stride, better, log_age)
        if not better:
            break
    return trace, certain


def _first_guess(values: Floats) -> float:
    correlation, pairs = core_correlation(np.diff(excerpt(values)))
    pole = min(1 + 2 * correlation, 0.95)  # differences of one-pole noise correlate by (pole - 1) / 2
    if pairs < 100 or pole < max(LEAST_POLE, 7 / np.sqrt(pairs)) or pairs < 0.1 * min(len(values), 8192):
        return 0.0
    # Frequent steps redden the differences too, so that may be far too high.
    part, least = excerpt(values, 4096).ravel(), np.inf
    for guess in [pole, *(lower for lower in (0.85, 0.7, 0.55, 0.4, 0.25, 0.0) if lower < pole - 0.08)]:
        if (cost := _description_cost(part, guess)) > least + 20:
            break
        pole, least = (guess, cost) if cost < least else (pole, least)
    return pole


def _description_cost(values: Floats, pole: float) -> float:
    """Nats for one sample, as flat segments and white noise behind `pole`, times the number of values."""
    trace = view(values, 1, pole, None)
    spread = max(np.sqrt(trace.scatter / trace.size), trace.least_noise) * trace.unit * (1 - pole)
    steps = len(trace.edges) / trace.size
    return float(len(values) * (np.log(spread) + steps * (3 - np.log(steps))))


def _worth_averaging(trace: Trace, undone: bool) -> bool:
    """Whether the noise is correlated or the edges are blurred, and the dwells can spare the resolution."""
    if trace.size < 2 * FEWEST_BLOCKS or not (_correlated(trace, undone) or _blurred(trace)):
        return False
    return trace.size > 60 * len(_large_steps(trace)[0])


def _pole_of_noise(values: Floats, trace: Trace) -> float:
    """Regress each sample on the one before, within the segments."""
    spans = np.diff(np.minimum(trace.edges, 1 << 15))
    spans = spans[spans > 0]
    at = trace.position(np.arange(spans.sum()))
    if len(at) < 10 * len(spans):  # too brief to tell
        return 0.0
    starts = np.cumsum(spans) - spans
    now, before = values[at], values[np.maximum(at - 1, at[0])]
    now, before = (x - np.repeat(np.add.reduceat(x, starts) / spans, spans) for x in (now, before))
    power = np.nansum(before**2)
    if not power > 0:
        return 0.0
    pole = np.nansum(now * before) / power
    return float(pole + (1 + pole) * len(spans) / len(at))  # each mean taken out biases it down


def _large_steps(trace: Trace) -> tuple[Ints, Floats]:
    """The first samples and the sizes of the steps that are clear and among the largest."""
    lasting = np.flatnonzero(np.diff(trace.edges) > 2)
    sizes = np.diff(trace.segment_means[lasting])
    starts = trace.edges[lasting[:-1] + 1]
    # Smooth noise breaks into segments too, but only a step makes an outlier among the differences.
    samples = trace.head(8192)
    limit = 4 * core_spread(samples[3:] - samples[:-3])
    after, before = np.minimum(starts + 2, trace.size - 1), starts - 1
    sudden = np.diff(
        trace.total[np.stack((after, after + 1))] - trace.total[np.stack((before, before + 1))], axis=0
    )[0]
    clear = (sudden * np.sign(sizes) > limit) & (np.abs(sizes) > 0.5 * limit)
    if clear.any():
        ranked = np.sort(np.abs(sizes[clear]))
        power = np.cumsum(ranked**2)
        clear &= np.abs(sizes) >= 0.4 * ranked[np.searchsorted(power, power[-1] / 2)]
    return starts[clear], sizes[clear]


def _pole_of_steps(values: Floats, trace: Trace, skip: int) -> tuple[float, float]:
    """The pole and its standard error from the settling after large steps, whatever the noise's colour.

    The expected tail is the instrument in a regression of each sample on the one before. `skip`
    samples after each step are left out, as they may have averaged across it.
    """
    starts, sizes = _large_steps(trace)
    guess = trace.pole or 0.7
    slowness = 1 / (1 - guess)
    lags = np.arange(max(int(slowness / 8), skip), int(5 * slowness) + 4)
    stops = np.append(starts[1:], trace.size)[:400, None] - 1
    inside = starts[:400, None] + lags < stops
    at = trace.position(np.minimum(starts[:400, None] + lags, stops))
    now, before = values[at], values[at - 1]
    tail = inside * sizes[:400, None] * guess**lags
    tail -= inside * tail.sum(axis=1, keepdims=True) / np.maximum(inside.sum(axis=1, keepdims=True), 1)
    above, below = np.nansum(tail * now, axis=1), np.nansum(tail * before, axis=1)
    if not below.sum():
        return 0.0, np.inf
    pole = above.sum() / below.sum()
    by_noise = 1.5 * trace.unit * (1 - trace.pole) * np.linalg.norm(tail)  # for when the steps are few
    return float(pole), float(max(np.linalg.norm(above - pole * below), by_noise) / abs(below.sum()))


def _correlated(trace: Trace, undone: bool) -> bool:
    """Smooth noise shows in the differences; milder correlation, in what the segments leave."""
    if trace.least_noise >= 1:
        return False
    residual, samples = trace.residual(4096), trace.head(8192 if undone else 2048)
    chance = 2 / np.sqrt(len(residual))
    if core_correlation(np.diff(samples)[None])[0] > -0.25 + 2 / np.sqrt(len(samples)):
        return True
    if residual[1:] @ residual[:-1] > (0.12 + chance) * (residual @ residual):
        return True
    # Inverting a pole that the noise never passed, or not quite that one, leaves too little slow noise.
    sizes = [size for size in (4, 24) if undone and len(samples) >= 100 * size]
    return any(size * core_spread(np.diff(block_means(samples, size))) ** 2 / 2 < 0.55 for size in sizes)


def _blurred(trace: Trace) -> bool:
    """Whether the steps, both up and down, come as short flights of stairs between long landings."""
    sizes, spans = np.diff(trace.segment_means), np.diff(trace.edges)
    products = sizes[1:] * sizes[:-1]
    if len(sizes) < 12 or spans[1:-1] @ (products > 0) > 0.5 * trace.size:
        return False
    # A spike is no step: its two edges would outweigh all the stairs.
    clear = sizes[:-1] ** 2 > 16 * (1 / spans[:-2] + 1 / spans[1:-1])
    usable = clear & ((products > 0) | (spans[1:-1] > 2))
    flights = [usable & (sign * sizes[:-1] > 0) for sign in (1, -1)]
    return all(own.sum() >= 6 and products @ own > 0.15 * (sizes[:-1] ** 2 @ own) for own in flights)
