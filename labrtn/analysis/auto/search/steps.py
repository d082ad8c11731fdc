"""Guesses traps and jumps from the visible steps of a trace, for the moves in `growth`.

The trace is cut into flat segments, and at first every step between two is a one-off jump. Traps with the
most common step sizes are then added one by one, for as long as that shortens the description of the
segments. Viterbi decoding over segments, not samples, keeps this cheap.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numba import njit

from labrtn.analysis.auto.model.parameters import Guess, Jumps
from labrtn.analysis.auto.model.scaled_trace import NONE, Labels, ScaledTrace
from labrtn.analysis.auto.signals.allan import AllanVariance, allan_variance
from labrtn.analysis.auto.signals.segments import find_edges
from labrtn.analysis.auto.thresholds import CAPTURE_PENALTY, MAX_JUMPS, MIN_VISIBLE, SHIFT_PENALTY, SIZE_RANGE
from labrtn.core.arrays import Floats

History = tuple[Labels, Floats]  # the rows are the last four fields of a Decoding

FOLLOWS, JUMPS, SPIKE = range(3)  # a segment follows the baseline, starts a new one, or is an outlier
BEAM, MAX_SURVIVORS = 18.0, 12  # a history is dropped so many nats behind the best, or sooner if more survive
MAX_SEGMENTS = 4000  # that are used to choose the amplitudes
SMALL_TRAP = 10.0  # sigmas; a smaller trap may be an artefact, so the model is also tried without it


class Steps(NamedTuple):
    """What the steps of a trace suggest."""

    traps: list[Guess]
    jumps: Jumps
    ageing: float  # the variance that the baseline gains over the record, evenly in log time
    spanned: float  # the share of the steps that have a sample partway between their levels


class Segments(NamedTuple):
    """The flat segments of a trace, with one entry for each."""

    means: Floats
    variances: Floats
    lengths: Floats
    log_time: Floats  # the share of the record's log time between each middle and the one before
    jump_costs: Floats  # of the time of a jump at the start of each
    rise_costs: Floats  # added for a jump upwards; 0 at constant bias


class StepModel(NamedTuple):
    """A model of the segments: traps and jumps on a baseline that may walk."""

    amplitudes: Floats = NONE
    switch_chances: Floats = np.zeros((0, 2))  # [trap, state]: the chance per sample of leaving it
    drift: float = 0.0  # the variance that the baseline gains in each sample
    ageing: float = 0.0  # and over the record, evenly in log time
    jump_count: float = 1.0  # expected


class Decoding(NamedTuple):
    """The Viterbi history of the segments under a model."""

    cost: float  # nats
    model: StepModel
    states: Labels  # bit k is trap k
    kinds: Labels
    steps: Floats  # each segment's distance from its prediction
    variances: Floats  # of those


def propose_steps(values: Floats, record: ScaledTrace, block: int, room: int, ages: bool) -> Steps:
    """Explain the steps of `values`, averaged in blocks, by at most `room` traps and by jumps.

    With `ages`, the baseline may also move in log time.
    """
    means = values[: len(values) // block * block].reshape(-1, block).mean(axis=1) if block > 1 else values
    kept = np.flatnonzero(np.isfinite(means)) if np.isnan(means @ means) else None
    if len(means := means if kept is None else means[kept]) < 4:
        return Steps([], Jumps(), 0.0, 0.0)
    scales, even = record.noise_scales[::block], means
    if len(scales):  # the same steps, in noise of one size
        scales = scales[: len(means)] if kept is None else scales[kept]
        even = np.cumsum(np.diff(means, prepend=means[0]) / scales)
    allan = allan_variance(even, robust=True)
    white, lowest = max(allan.variances[0], record.min_sigma**2 / block), allan.variances.argmin()
    floor = max(allan.variances[lowest] - white / 2**lowest, 0.0)  # of a long segment's variance
    edges = find_edges(even, white, floor)
    counts, firsts = np.diff(edges), block * np.append(0, edges[1:-1] if kept is None else kept[edges[1:-1]])
    lengths = np.diff(firsts, append=len(values))
    middles = firsts + lengths // 2
    log_time = np.log1p(middles.clip(max=record.settling_time) / 10) / np.log1p(len(values) / 10)
    log_time = np.diff(record.log_time_share.cumsum()[middles] if record.recovering else log_time, prepend=0)
    shift, rise = (0.0, CAPTURE_PENALTY) if record.recovering else (SHIFT_PENALTY, 0.0)
    costs = shift - np.log(np.minimum(block * record.jump_prior(firsts), 0.5)), np.full(len(counts), rise)
    weights = np.add.reduceat(scales**-2, edges[:-1]) if len(scales) else counts
    means = np.add.reduceat(means / scales**2 if len(scales) else means, edges[:-1]) / weights
    segments = Segments(means, (white + floor * counts) / weights, counts / 1, ages * log_time, *costs)
    found = _add_traps(Segments(*(column[:MAX_SEGMENTS] for column in segments)), room, white, allan)
    found = found if len(counts) <= MAX_SEGMENTS else _decode(segments, found.model)
    _, model, states, kinds, steps, variances = found
    history = np.repeat(states, lengths)
    traps = [Guess.trap(size, (history & 1 << k) > 0) for k, size in enumerate(model.amplitudes)]
    jumps, diffs = np.flatnonzero(kinds == JUMPS), np.diff(means)
    partway = int(np.count_nonzero((diffs[:-1] * diffs[1:] > 0) & (counts[1:-1] == 1)))
    spanned = partway / max(int(np.count_nonzero(np.diff(states))) + len(jumps), 5)
    jumps = np.sort(jumps[np.argsort(-(steps[jumps] ** 2) / variances[jumps])[:MAX_JUMPS]])
    return Steps(traps, Jumps(firsts[jumps], steps[jumps]), model.ageing, spanned)


def _add_traps(segments: Segments, room: int, white: float, allan: AllanVariance) -> Decoding:
    """Add traps greedily, then drop those that became needless. `white` is the variance of one sample."""
    best, length = _refit(segments, StepModel(jump_count=len(segments.means) / 2)), segments.lengths.sum()
    while len((model := best.model).amplitudes) < room:
        for size, count in _common_sizes(segments, best):
            if size**2 > MIN_VISIBLE**2 * allan.least(length / count / 2):
                chances = np.vstack((model.switch_chances, np.full(2, min(count / length, 0.3))))
                more = model._replace(amplitudes=np.append(model.amplitudes, size), switch_chances=chances)
                if (trial := _refit(segments, more)).cost < best.cost:
                    best = trial
                    break
        else:
            break
    best = _tune_baseline(segments, best, white)
    for k in reversed(range(len(best.model.amplitudes))):  # it may have stood in for later traps, or drift
        sizes, chances, *baseline = best.model
        if sizes[k] ** 2 < SMALL_TRAP**2 * white or len(sizes) > 3 or chances[k].min() * length < 5:
            fewer = _refit(segments, StepModel(np.delete(sizes, k), np.delete(chances, k, 0), *baseline))
            if fewer.cost < best.cost + 0.3 * len(segments.means) + 30:  # about what a drift could win back
                best = min(best, _tune_baseline(segments, fewer, white), key=lambda trial: trial.cost)
    return best


def _tune_baseline(segments: Segments, start: Decoding, white: float) -> Decoding:
    """Choose how much the baseline drifts, in linear or in log time, by a grid search."""
    best, jumps, ends = start, start.kinds == JUMPS, segments.lengths.cumsum()
    if not (jumps.any() or start.model.drift or start.model.ageing):
        return start
    recovering = segments.rise_costs[0] > 0
    early = recovering or np.any(jumps & (ends - segments.lengths < ends[-1] / 20))
    # Each way: the smallest drift and ageing, in units of the white variance, and the penalty in nats.
    drifting, ages = (10 / ends[-1] ** 2, 0.0, 3), (0.0, 0.1, 3 if recovering else 15)
    for drift, ageing, penalty in [drifting, ages] if early and segments.log_time.any() else [drifting]:
        previous = np.inf
        for size in white * 20.0 ** np.arange(11):
            trial = _decode(segments, start.model._replace(drift=drift * size, ageing=ageing * size))
            best = trial._replace(cost=trial.cost + penalty) if trial.cost + penalty < best.cost else best
            if trial.cost > previous + 2:
                break
            previous = trial.cost
    return best if best is start else min(best, _refit(segments, best.model), key=lambda trial: trial.cost)


def _common_sizes(segments: Segments, found: Decoding) -> Iterator[tuple[float, float]]:
    """Yield the two likeliest sizes that recur among the jumps and spikes, each with its count."""
    at, means = np.flatnonzero(found.kinds == SPIKE), segments.means
    pulses = at[(means[at] - means[at - 1]) * (means[at + 1] - means[at]) < 0][:100]  # each makes two steps
    if len(at := np.concatenate((pulses, pulses, np.flatnonzero(found.kinds == JUMPS)))) < 2:
        return
    steps, variances = found.steps[at[:400]], found.variances[at[:400]]
    steps[: len(pulses)] *= -1
    sizes, variances = np.abs(steps), variances + (0.01 * steps) ** 2
    centres = np.sort(sizes)[:: 1 + len(sizes) // 40, None]
    # [centre, step]: the log-likelihood that the step gains if it belongs to a trap of that size.
    support = np.maximum(np.log1p(4 * centres / variances**0.5) - (sizes - centres) ** 2 / (2 * variances), 0)
    for _ in range(2):  # a trap rises as often as it falls, so an imbalance counts against a size
        if (worth := support.sum(axis=1) - np.abs(support @ np.sign(steps))).max() > 1e-9:
            weights = (support[worth.argmax()] > 0) / variances
            yield weights @ sizes / weights.sum(), np.count_nonzero(weights) * len(at) / len(sizes)
            support[:, weights > 0] = 0.0


def _refit(segments: Segments, model: StepModel) -> Decoding:
    """Decode with rough amplitudes, refit them and the rates to the steps, and decode again."""
    rough, sizes, chances = _decode(segments, model, amplitude_cv=0.04), *model[:2]
    if len(sizes):
        at = np.flatnonzero(rough.kinds != SPIKE)
        occupied = 1.0 * (rough.states[at] >> np.arange(len(sizes))[:, None] & 1)
        changes, errors = occupied[:, 1:] - occupied[:, :-1], rough.steps[at[1:]]
        # Student's t weights, so that the steps of a similar trap do not pull the amplitude their way.
        weighted = changes * ((rough.kinds[at[1:]] == FOLLOWS) / (9 * rough.variances[at[1:]] + errors**2))
        sizes = sizes + weighted @ errors / (np.abs(weighted).sum(axis=1) + 1e-9)
        times = np.array([segments.lengths.sum(), 0]) + np.outer(occupied @ segments.lengths[at], [-1, 1])
        chances = np.minimum((np.abs(changes).sum(axis=1, keepdims=True) + 1) / 2 / (times + 1), 0.4)
    jumps = max(np.count_nonzero(rough.kinds == JUMPS) / 2, 1.0)
    return _decode(segments, StepModel(sizes, chances, model.drift, model.ageing, jumps))


def _decode(segments: Segments, model: StepModel, amplitude_cv: float = 0.002) -> Decoding:
    """Find the Viterbi history of the segments. `amplitude_cv` is the relative error of the amplitudes."""
    lengths, growth = segments.lengths, model.ageing * segments.log_time
    cost = model.jump_count + (7 + math.log(len(lengths)) / 2) * len(model.amplitudes)  # their penalties
    if model.drift or model.ageing:  # a baseline that wanders would not have left long segments flat
        within = np.minimum(growth, np.roll(growth, -1)) + model.drift * lengths
        wander = np.sqrt(within / segments.variances)
        cost += np.minimum(0.8 * (wander - 2).clip(0), (lengths - 1) * np.log1p(wander)).sum()
        growth[1:] += model.drift / 3 * (lengths[1:] + lengths[:-1])
    labels, steps = np.empty((2, len(lengths)), np.uint8), np.empty((2, len(lengths)))
    cost += _viterbi(segments, model, growth, amplitude_cv, (labels, steps))
    return Decoding(cost, model, labels[0], labels[1], steps[0], steps[1])


@njit(cache=True, error_model="numpy")
def _viterbi(segments: Segments, model: StepModel, growth: Floats, cv: float, out: History) -> float:  # noqa: C901
    """Fill in `out` with the cheapest history by beam search, and return its cost in nats.

    Each surviving history has its own Kalman estimate of the baseline, whose variance grows by `growth`.
    """
    (means, variances, lengths, _, jump_costs, rise_costs), (sizes, chances, _, _, jumps) = segments, model
    count, states, leader, beam, alive = len(means), 1 << len(sizes), 0, BEAM, 0
    levels, leaving, switching = np.zeros(states), np.zeros(states), np.zeros((states, states))
    # Row 2s is the best history in state s, and row 2s + 1 the best that has just jumped or met a spike.
    now, new = np.full((2 * states, 3), np.inf), np.empty((2 * states, 3))  # cost, baseline, its variance
    links = np.zeros((count, 2 * states), np.int16)  # 4 * the row before + the kind
    for s in range(states):
        for k in range(len(sizes)):
            chance = chances[k, s >> k & 1]
            levels[s], leaving[s] = levels[s] + sizes[k] * (s >> k & 1), leaving[s] + chance
            for flips in range(states):
                switching[s, flips] -= np.log(chance) * (flips >> k & 1)
        now[2 * s, 0], now[2 * s, 1] = leaving[s] * lengths[0], means[0] - levels[s]
        now[2 * s, 2] = variances[0]
    for c in range(1, count):
        beam = max(0.8 * beam, 4.0) if alive > MAX_SURVIVORS else min(1.25 * beam, BEAM)
        new[:, 0], bound, alive, timing = np.inf, np.inf, 0, max(jump_costs[c] - np.log(jumps), 1.0)
        length, brief = lengths[c], lengths[c] <= 3 and c < count - 1
        for turn in range(2 * states):
            row = turn ^ leader  # the leader goes first, and sets a tight bound
            if now[row, 0] > now[leader, 0] + beam:
                continue
            s, before, baseline, variance = row >> 1, now[row, 0], now[row, 1], now[row, 2] + growth[c]
            spread, rest, alive = variance + variances[c], means[c] - baseline, alive + 1
            least = before + 0.5 * np.log(2 * np.pi * spread)
            for flips in range(states):  # the traps that switch
                j, cost = s ^ flips, least + switching[s, flips] + leaving[s ^ flips] * length
                if cost < bound:
                    error, wider = rest - levels[j], spread + (cv * (levels[j] - levels[s])) ** 2
                    cost += error * error / (2 * wider)
                    cost += 0.5 * np.log(wider / spread) if cost < bound and flips else 0.0
                    if cost < min(bound, new[2 * j, 0]):
                        gain, bound = 1 - variances[c] / wider, min(bound, cost + beam)
                        new[2 * j, 0], new[2 * j, 1] = cost, baseline + gain * error
                        new[2 * j, 2], links[c, 2 * j] = gain * variances[c], 4 * row + FOLLOWS
            error, odd = rest - levels[s], 2 * s + 1
            jump = timing + (rise_costs[c] if error > 0 else 0.0)
            partway = brief and error * (means[c + 1] - means[c]) > 0 and rise_costs[c] == 0
            spike = (1.0 if partway else 7.0) * length if brief else np.inf
            kind, extra = SPIKE if spike < jump else JUMPS, min(spike, jump)
            if least + leaving[s] * length + extra < min(bound, new[odd, 0]):  # or no size could make it win
                cost = before + leaving[s] * length + extra + np.log(SIZE_RANGE * (abs(error) + spread**0.5))
                if cost < new[odd, 0]:
                    after = (baseline, variance) if kind == SPIKE else (baseline + error, variances[c])
                    new[odd, 0], (new[odd, 1], new[odd, 2]), links[c, odd] = cost, after, 4 * row + kind
        now, new, leader = new, now, 0
        for row in range(2 * states):
            leader = row if now[row, 0] < now[leader, 0] else leader
    total, last, ((path, kinds), (steps, spreads)) = now[leader, 0], 0, out
    for c in range(count - 1, -1, -1):
        path[c], kinds[c], leader = leader >> 1, links[c, leader] & 3, links[c, leader] >> 2
    for c in range(count):
        steps[c] = means[c] - means[last] - levels[path[c]] + levels[path[last]]
        spreads[c], last = variances[c] + variances[last] + growth[c], last if kinds[c] == SPIKE else c
    return float(total)
