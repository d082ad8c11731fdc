"""Guesses traps and jumps from the visible steps of a trace, for the moves in `growth`.

The trace is cut into flat segments, and at first every step between two is a one-off jump. Traps with the
most common step sizes are then added one by one, for as long as that shortens the description of the
segments. Viterbi decoding over segments, not samples, keeps this cheap.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numba import njit

from labrtn.analysis.auto.inference.em import Guess
from labrtn.analysis.auto.model.parameters import Jumps
from labrtn.analysis.auto.model.scaled_trace import NONE, Labels, ScaledTrace
from labrtn.analysis.auto.signals.allan import AllanVariance, allan_variance
from labrtn.analysis.auto.signals.segments import find_edges, running_sum
from labrtn.analysis.auto.thresholds import CAPTURE_PENALTY, MAX_JUMPS, MIN_VISIBLE, SHIFT_PENALTY, SIZE_RANGE
from labrtn.core.arrays import Floats

Steps = tuple[list[Guess], Jumps, float, float]  # the ageing, and the share of steps seen partway

FOLLOWS, JUMPS, SPIKE = range(3)  # a segment follows the baseline, starts a new one, or is an outlier
BEAM, MAX_SURVIVORS = 22.0, 12  # a history is dropped so many nats behind the best, or sooner if more survive
MAX_SEGMENTS = 4000  # that are used to choose the amplitudes


class Segments(NamedTuple):
    """The flat segments of a trace, with one entry for each."""

    means: Floats
    variances: Floats
    lengths: Floats
    log_time: Floats  # the share of the record's log time between each middle and the one before
    jump_costs: Floats  # of the time of a jump at the start of each
    rise_costs: Floats  # added for a jump upwards, after stress


class Decoding(NamedTuple):
    """A model of the segments, with its Viterbi history and that history's cost in nats."""

    cost: float = np.inf
    amplitudes: Floats = NONE
    switch_chances: Floats = np.zeros((0, 2))  # [trap, state]: the chance per sample of leaving it
    drift: float = 0.0  # the variance that the baseline gains in each sample
    ageing: float = 0.0  # and over the record, evenly in log time
    jump_count: float = 1.0  # expected
    labels: Labels = np.zeros((2, 0), np.uint8)  # each segment's state (bit k is trap k), and its kind
    steps: Floats = np.zeros((2, 0))  # each segment's distance from its prediction, and the variance of that


def propose_steps(values: Floats, record: ScaledTrace, block: int, room: int, ages: bool) -> Steps:
    """Explain the steps of `values`, averaged in blocks, by at most `room` traps and by jumps.

    Returns the traps, the jumps, the variance that the baseline gains in log time (0 unless `ages`), and the
    share of the steps that have a sample partway between their levels.
    """
    means = values[: len(values) // block * block].reshape(-1, block).mean(axis=1) if block > 1 else values
    kept = np.flatnonzero(np.isfinite(means)) if np.isnan(means.sum()) else None
    if len(means := means if kept is None else means[kept]) < 4:
        return [], Jumps(), 0.0, 0.0
    scales, even = record.noise_scales[::block], means
    if len(scales):  # the same steps, in noise of one size
        scales = scales[: len(means)] if kept is None else scales[kept]
        even = np.cumsum(np.diff(means, prepend=means[0]) / scales)
    allan, total = allan_variance(even, robust=True), running_sum(even)
    white, lowest = max(allan.variances[0], record.min_sigma**2 / block), allan.variances.argmin()
    floor = max(allan.variances[lowest] - white / 2**lowest, 0.0)  # of a long segment's variance
    edges = find_edges(total, white, floor)
    counts, firsts = np.diff(edges), block * np.append(0, edges[1:-1] if kept is None else kept[edges[1:-1]])
    lengths = np.diff(firsts, append=len(values))
    middles = firsts + lengths // 2
    log_time = np.log1p(middles.clip(max=record.settling_time) / 10) / np.log1p(len(values) / 10)
    log_time = np.diff(record.log_time_share.cumsum()[middles] if record.recovering else log_time, prepend=0)
    log_time *= ages
    timing = -np.log(np.minimum(block * record.jump_prior(firsts), 0.5)) + SHIFT_PENALTY * (
        not record.recovering
    )
    costs = timing, np.full(len(counts), CAPTURE_PENALTY * record.recovering)
    sums, weights = np.diff(total[edges]), counts / 1
    if len(scales):
        sums, weights = np.add.reduceat([means, np.ones(len(means))] / scales**2, edges[:-1], axis=1)
    segments = Segments(sums / weights, (white + floor * counts) / weights, counts / 1, log_time, *costs)
    found = _add_traps(Segments(*(column[:MAX_SEGMENTS] for column in segments)), room, white, allan)
    found = found if len(counts) <= MAX_SEGMENTS else _decode(segments, found)
    (states, kinds), (steps, variances), diffs = found.labels, found.steps, np.diff(segments.means)
    traps = [Guess.trap(a, np.repeat(states >> k & 1, lengths)) for k, a in enumerate(found.amplitudes)]
    jumps = np.flatnonzero(kinds == JUMPS)
    partway = int(np.count_nonzero((diffs[:-1] * diffs[1:] > 0) & (counts[1:-1] == 1)))
    spanned = partway / max(int(np.count_nonzero(np.diff(states))) + len(jumps), 5)
    jumps = np.sort(jumps[np.argsort(-(steps[jumps] ** 2) / variances[jumps])[:MAX_JUMPS]])
    return traps, Jumps(firsts[jumps], steps[jumps]), found.ageing, spanned


def _add_traps(segments: Segments, room: int, white: float, allan: AllanVariance) -> Decoding:
    """Add traps greedily, then drop those that became needless. `white` is the variance of one sample."""
    best, length = _refit(segments, Decoding(jump_count=len(segments.means) / 2)), segments.lengths.sum()
    while len(best.amplitudes) < room:
        for size, count in _common_sizes(segments, best):
            if size**2 > MIN_VISIBLE**2 * allan.least(length / count / 2):
                switch_chances = np.vstack((best.switch_chances, np.full(2, min(count / length, 0.3))))
                trial = best._replace(
                    amplitudes=np.append(best.amplitudes, size), switch_chances=switch_chances
                )
                trial = _refit(segments, trial)
                if trial.cost < best.cost:
                    best = trial
                    break
        else:
            break
    best = _tune_baseline(segments, best, white)
    for k in reversed(range(len(best.amplitudes))):  # a trap may have stood in for later ones, or for drift
        if (
            best.amplitudes[k] ** 2 < 100 * white
            or len(best.switch_chances) > 3
            or best.switch_chances[k].min() * length < 5
        ):
            fewer = best._replace(
                amplitudes=np.delete(best.amplitudes, k), switch_chances=np.delete(best.switch_chances, k, 0)
            )
            if (fewer := _refit(segments, fewer)).cost < best.cost + 0.3 * len(segments.means) + 30:
                best = min(best, _tune_baseline(segments, fewer, white), key=lambda trial: trial.cost)
    return best


def _tune_baseline(segments: Segments, start: Decoding, white: float) -> Decoding:
    """Choose how much the baseline drifts, in linear or in log time, by a grid search."""
    best, jumps, ends = start, start.labels[1] == JUMPS, segments.lengths.cumsum()
    early = segments.rise_costs[0] or np.any(jumps & (ends - segments.lengths < ends[-1] / 20))
    # Each way: the smallest drift and ageing, in units of the white variance, and the penalty in nats.
    drifting, ages = (10 / ends[-1] ** 2, 0.0, 3), (0.0, 0.1, 3 if segments.rise_costs[0] else 15)
    ways = [drifting, ages] if early and segments.log_time.any() else [drifting]
    if not (jumps.any() or start.drift or start.ageing):
        return start
    for drift, ageing, penalty in ways:
        previous = np.inf
        for size in white * 20.0 ** np.arange(11):
            trial = _decode(segments, start._replace(drift=drift * size, ageing=ageing * size))
            best = trial._replace(cost=trial.cost + penalty) if trial.cost + penalty < best.cost else best
            if trial.cost > previous + 2:
                break
            previous = trial.cost
    return best if best is start else min(best, _refit(segments, best), key=lambda trial: trial.cost)


def _common_sizes(segments: Segments, found: Decoding) -> Iterator[tuple[float, float]]:
    """Yield the two likeliest sizes that recur among the jumps and spikes, each with its count."""
    (steps, variances), kinds = found.steps[:, found.labels[1] == JUMPS], found.labels[1]
    if len(at := np.flatnonzero(kinds == SPIKE)):  # one that goes out and back counts as two steps
        before, own, after = segments.means[at + np.array([[-1], [0], [1]])]
        pulses = found.steps[:, at[(own - before) * (after - own) < 0][:100]]
        steps, variances = np.hstack((pulses, pulses * [[-1], [1]], (steps, variances)))
    if len(steps) < 2:
        return
    total, steps, sizes = len(steps), steps[:400], np.abs(steps[:400])
    centres, variances = np.sort(sizes)[:: 1 + len(sizes) // 40, None], variances[:400] + (0.01 * sizes) ** 2
    support = np.maximum(np.log1p(4 * centres / variances**0.5) - (sizes - centres) ** 2 / (2 * variances), 0)
    for _ in range(2):
        if (worth := np.minimum(support @ (steps > 0), support @ (steps < 0))).max() > 0:
            weights = (support[worth.argmax()] > 0) / variances
            yield weights @ sizes / weights.sum(), np.count_nonzero(weights) * total / len(sizes)
            support[:, weights > 0] = 0.0


def _refit(segments: Segments, found: Decoding) -> Decoding:
    """Decode with rough amplitudes, refit them and the rates to the steps, and decode again."""
    labels, sizes, switch_chances = (
        _decode(segments, found, amplitude_cv=0.04).labels,
        found.amplitudes,
        found.switch_chances,
    )
    if len(sizes):
        products, switch_chances = _sufficient_statistics(segments, labels, sizes)
        sizes = sizes + np.linalg.solve(products[:, :-1], products[:, -1])
    jumps = max(np.count_nonzero(labels[1] == JUMPS) / 2, 1.0)
    return _decode(
        segments, found._replace(amplitudes=sizes, switch_chances=switch_chances, jump_count=jumps)
    )


@njit(cache=True, error_model="numpy")
def _sufficient_statistics(segments: Segments, labels: Labels, sizes: Floats) -> tuple[Floats, Floats]:
    """Return the normal equations [A | b] for the changes of the amplitudes, and the chances of switching."""
    traps, last, (means, variances, lengths, _, _, _) = len(sizes), 0, segments
    products, row, tally = np.zeros((traps, traps + 1)), np.zeros(traps + 1), np.zeros((traps, 2))
    for c in range(len(means)):
        if labels[1, c] != SPIKE:
            row[-1] = means[c] - means[last]
            weight = (labels[1, c] == FOLLOWS) / (variances[c] + variances[last])
            for k in range(traps):
                row[k] = float(labels[0, c] >> k & 1) - float(labels[0, last] >> k & 1)
                row[-1] -= sizes[k] * row[k]
                tally[k, 0] += abs(row[k]) / 2  # captures
                tally[k, 1] += lengths[c] * (labels[0, c] >> k & 1)  # time occupied
            for k in range(traps):
                for j in range(traps + 1):
                    products[k, j] += weight * row[k] * row[j] + 1e-9 * (j == k and c == 0)
            last = c
    for k in range(traps):
        captures, occupied = tally[k, 0] + 0.5, tally[k, 1]
        tally[k, 0], tally[k, 1] = captures / (lengths.sum() - occupied + 1), captures / (occupied + 1)
    return products, np.minimum(tally, 0.4)


def _decode(segments: Segments, found: Decoding, amplitude_cv: float = 0.002) -> Decoding:
    """Find the Viterbi history of the segments. `amplitude_cv` is the relative error of the amplitudes."""
    count, lengths, growth = len(segments.means), segments.lengths, found.ageing * segments.log_time
    cost = found.jump_count + (7 + np.log(count) / 2) * len(found.amplitudes)
    if found.drift or found.ageing:  # a baseline that wanders would not have left long segments flat
        within = np.minimum(growth, np.roll(growth, -1)) + found.drift * lengths
        wander = np.sqrt(within / segments.variances)
        cost += np.minimum(0.8 * (wander - 2).clip(0), (lengths - 1) * np.log1p(wander)).sum()
        growth[1:] += found.drift / 3 * (lengths[1:] + lengths[:-1])
    found = found._replace(labels=np.empty((2, count), np.uint8), steps=np.empty((2, count)))
    penalized = segments._replace(jump_costs=np.maximum(segments.jump_costs - np.log(found.jump_count), 1.0))
    cost += _viterbi(
        penalized, growth, found.amplitudes, found.switch_chances, amplitude_cv, (found.labels, found.steps)
    )
    return found._replace(cost=cost)


@njit(cache=True, error_model="numpy")
def _viterbi(  # noqa: C901
    segments: Segments,
    growth: Floats,
    sizes: Floats,
    switch_chances: Floats,
    amplitude_cv: float,
    out: tuple[Labels, Floats],
) -> float:
    """Fill in `out` with the cheapest history by beam search, and return its cost in nats.

    Each surviving history has its own Kalman estimate of the baseline, whose variance grows by `growth`.
    """
    (means, variances, lengths, _, jump_costs, rise_costs), (labels, steps) = segments, out
    count, traps, states, leader = len(means), len(sizes), 1 << len(sizes), 0
    levels, leaving, switch_costs = np.zeros(states), np.zeros(states), -np.log(switch_chances)
    # Row 2s is the best history in state s, and row 2s + 1 the best that has just jumped or met a spike.
    now, new = np.full((2 * states, 3), np.inf), np.empty((2 * states, 3))  # cost, baseline, its variance
    links = np.empty((count, 2 * states), np.int16)  # 4 * the row before + the kind
    for s in range(states):
        for k in range(traps):
            levels[s] += sizes[k] * (s >> k & 1)
            leaving[s] += switch_chances[k, s >> k & 1]
        now[2 * s, 0], now[2 * s, 1] = leaving[s] * lengths[0], means[0] - levels[s]
        now[2 * s, 2] = variances[0]
    beam, alive = BEAM, 0
    for c in range(1, count):
        beam = max(0.8 * beam, 4.0) if alive > MAX_SURVIVORS else min(1.25 * beam, BEAM)
        new[:, 0], bound, alive = np.inf, np.inf, 0
        for turn in range(2 * states):
            row = turn ^ leader  # the leader goes first, and sets a tight bound
            if now[row, 0] > now[leader, 0] + beam:
                continue
            alive += 1
            s, before, baseline, variance = row >> 1, now[row, 0], now[row, 1], now[row, 2] + growth[c]
            spread, rest = variance + variances[c], means[c] - baseline
            width, error = 0.5 * np.log(2 * np.pi * spread), rest - levels[s]
            anywhere = before + leaving[s] * lengths[c] + np.log(SIZE_RANGE * (abs(error) + np.sqrt(spread)))
            cost = anywhere + jump_costs[c] + (rise_costs[c] if error > 0 else 0.0)
            if cost < new[2 * s + 1, 0]:
                new[2 * s + 1, 0], new[2 * s + 1, 1], new[2 * s + 1, 2] = cost, baseline + error, variances[c]
                links[c, 2 * s + 1] = 4 * row + JUMPS
            if lengths[c] <= 3 and c < count - 1:
                partway = error * (means[c + 1] - means[c]) > 0 and rise_costs[c] == 0
                cost = anywhere + (1.0 if partway else 7.0) * lengths[c]
                if cost < new[2 * s + 1, 0]:
                    new[2 * s + 1, 0], new[2 * s + 1, 1], new[2 * s + 1, 2] = cost, baseline, variance
                    links[c, 2 * s + 1] = 4 * row + SPIKE
            for one in range(-1, traps):  # no trap, one or two switch
                for two in range(-1, max(one, 0)):
                    j, cost = s, before + width
                    for k in (one, two):
                        if k >= 0:
                            j, cost = j ^ 1 << k, cost + switch_costs[k, s >> k & 1]
                    error, wider = rest - levels[j], spread + (amplitude_cv * (levels[j] - levels[s])) ** 2
                    cost += leaving[j] * lengths[c] + error * error / (2 * wider)
                    cost += 0.5 * np.log(wider / spread) if cost < bound and j != s else 0.0
                    if cost < min(bound, new[2 * j, 0]):
                        gain, bound = 1 - variances[c] / wider, min(bound, cost + beam)
                        new[2 * j, 0], new[2 * j, 1] = cost, baseline + gain * error
                        new[2 * j, 2], links[c, 2 * j] = gain * variances[c], 4 * row + FOLLOWS
        now, new = new, now
        for row in range(2 * states):
            leader = row if now[row, 0] < now[leader, 0] else leader
    total, last = now[leader, 0], 0
    for c in range(count - 1, -1, -1):
        labels[0, c], labels[1, c] = leader >> 1, links[c, leader] & 3 if c else FOLLOWS
        leader = links[c, leader] >> 2
    for c in range(count):
        steps[0, c] = means[c] - means[last] - levels[labels[0, c]] + levels[labels[0, last]]
        steps[1, c], last = variances[c] + variances[last] + growth[c], last if labels[1, c] == SPIKE else c
    return float(total)
