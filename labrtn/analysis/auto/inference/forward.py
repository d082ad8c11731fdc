"""Computes the likelihood of a trace by the forward algorithm, and draws a history of the defects.

The filter and the noise have memory, so each joint state also carries the filter's output, the baseline and
the noise's moving averages. Histories that reach the same state are merged by averaging those memories (a
second-order generalized pseudo-Bayes filter). Unlikely states and edges are pruned. Without memory, pruning
is the only approximation.
"""

import numpy as np
from numba import njit
from numpy.typing import NDArray

from labrtn.analysis.auto.inference.edges import POOR, UNLIKELY, Edges, make_edges
from labrtn.analysis.auto.inference.fit import Fit
from labrtn.analysis.auto.inference.innovations import OUTLYING, STEPS, is_spike, look_up, outlier_density
from labrtn.analysis.auto.inference.noise import HUGE, MODES, NoiseTerms, noise_terms
from labrtn.analysis.auto.model.parameters import NO_SAMPLES, StatePath, TraceModel
from labrtn.analysis.auto.model.scaled_trace import Labels, ScaledTrace
from labrtn.core.arrays import Floats

MAX_SURVIVORS = 10  # states; while more are alive, the least likely are dropped
MAX_LINKS = 1 << 20  # edges after which the past is settled, which bounds the memory
OUTPUT, BASELINE, VARIANCE, AVERAGES = range(4)  # a memory; the levels for the taps follow the averages

Filter = tuple[float, Floats]  # the pole and the taps
Links = NDArray[np.int32]
Singles = NDArray[np.float32]
Histories = tuple[Labels, Labels, Singles]  # the drawn, the likeliest, and the drawn's offsets


def infer(model: TraceModel, record: ScaledTrace, seed: int) -> tuple[Fit, int]:
    """Score a model and draw a history from its posterior. Also return the number of edges followed."""
    count, pole, edges = len(record), float(model.response.pole), make_edges(model, record)
    drawn, best, offsets = out = np.empty(count, np.uint8), np.empty(count, np.uint8), np.zeros(count, "f4")
    values, meter = model.without_baseline(record), (pole, (1 - pole) * model.response.taps)
    terms = noise_terms(model, record)
    likelihood, work = _forward(values, record.interval_class, edges, meter, terms, seed, out)
    partial = np.flatnonzero(offsets != 0) if model.response.aperture else NO_SAMPLES
    draw = StatePath(drawn, partial, offsets[partial].astype(np.float64))
    return Fit(record, model, draw, best, likelihood), work


# One long function, since numba counts references at every call that takes arrays.
@njit(cache=True, error_model="numpy", fastmath={"contract", "arcp"})
def _forward(  # noqa: C901
    values: Floats, classes: Labels, edges: Edges, meter: Filter, terms: NoiseTerms, seed: int, out: Histories
) -> tuple[float, int]:
    """Fill `out` with both histories. Return the log-likelihood and the number of edges followed.

    For each sample, every live state is extended along its edges, and the arrivals are merged and pruned.
    Each edge that is followed is stored as a link for `_trace_back`. While only one state is alive and no
    switch is plausible, a short inner loop takes the samples without storing links.
    """
    levels, sigmas, scales, speeds, weights, growth, step_cv, starts, density, tail, outliers = terms
    (start, target, low, high, chance, bound, quiet, negligible), (pole, taps) = edges, meter
    count, states, modes, lead = len(values), len(levels), min(len(speeds), MODES), taps[0]
    past, size = AVERAGES + modes, AVERAGES + modes + len(taps) - 1  # columns of a memory: past levels, all
    walks, echo = len(growth) > 0 or step_cv > 0, np.dot(weights, speeds)
    # For each state: its memory, forward probability and Viterbi probability, now and at the next sample.
    memory, merged, averages = np.zeros((states, size)), np.zeros((states, size)), np.empty(modes)
    mass, arriving, viterbi, leading = start.copy(), np.zeros(states), start.copy(), np.zeros(states)
    # The first `living` entries of `alive` are the states that survive; `reached` lists their successors.
    alive, reached, living, cutoff = np.arange(states), np.empty(states, np.int64), states, negligible
    for j in range(states):
        for k in range(size):
            memory[j, k] = levels[j] if k == OUTPUT or k >= past else 0.0
        for k in range(modes):
            memory[j, AVERAGES + k] = starts[k]
    room, distant = MAX_LINKS + target.size + states, density[4 * STEPS] + outliers * outlier_density(4.0)
    links = np.empty((room, 6), np.int32)
    scores = links.view(np.float32)
    t, stored, settled, work, total, product = 0, 0, 0, 0, 0.0, 1.0
    while t < count:
        if not 1e-30 < product < 1e30:
            total, product = total + np.log(product), 1.0
        if living == 1 and size == past and not (walks or len(scales)) and t > 0:  # while nothing can switch
            i, begun, predicted = alive[0], t, 0.0
            level, output, inverse = levels[i], memory[i, OUTPUT], 1 / sigmas[i]
            for k in range(modes):
                averages[k] = memory[i, AVERAGES + k]
                predicted += weights[k] * averages[k]
            lowest, highest = quiet[0, i], quiet[1, i]
            for u in range(np.uint64(t), np.uint64(min(t + 32, count - 1))):
                now = pole * output + lead * level
                rest = values[u] - now
                z = (rest - predicted) * inverse
                if not lowest < z < highest:
                    break
                product *= density[np.uint32(abs(z) * STEPS + 0.5)] * (inverse * chance[classes[u], i, 0])
                output, predicted, t = now, 0.0, t + 1
                for k in range(modes):
                    averages[k] += speeds[k] * (rest - averages[k])
                    predicted += weights[k] * averages[k]
            memory[i, OUTPUT] = output
            for k in range(modes):
                memory[i, AVERAGES + k] = averages[k]
            if t == begun + 32:
                continue
        value, c, seen, best, arrivals, first = values[t], classes[t], not np.isnan(values[t]), 0.0, 0, stored
        scale = scales[t] if len(scales) else 1.0
        for rank in range(living):  # extend each live state i along its edges e, to the states j
            i = alive[rank]
            carried, predicted, staying, stay_fit = pole * memory[i, OUTPUT], 0.0, 0.0, 0.0
            for k in range(past, size):
                carried += taps[k - past + 1] * memory[i, k]
            for k in range(modes):
                predicted += weights[k] * memory[i, AVERAGES + k]
            baseline = memory[i, BASELINE]
            variance = memory[i, VARIANCE] + (growth[t] if len(growth) else 0.0)
            free = value - carried - baseline - predicted  # what this sample's own level must explain
            for e in range(target.shape[1] if t else 1):
                if mass[i] * bound[c, i, e] * density[0] < negligible * best * sigmas[i] * scale:
                    break
                j, level, width = target[i, e], low[i, e], high[i, e] - low[i, e]
                spread, prior, fit, error = sigmas[j] * scale, variance, 1.0, 0.0
                if walks:
                    prior += (step_cv * (levels[j] - levels[i])) ** 2
                    spread = np.sqrt(spread * spread + prior)
                if not seen:
                    level += width / 2
                elif lead * width < 0.1 * spread:
                    level += width / 2
                    error = free - lead * level
                    z = abs(error) / spread
                    fit = (look_up(density, z) + outliers * outlier_density(z)) / spread
                else:  # the level is spread evenly over its range
                    above, below = (free - lead * level) / spread, (lead * (level + width) - free) / spread
                    inside = min(above, below)
                    if inside < -4 and mass[i] * chance[c, i, e] * distant < negligible * best * spread:
                        continue
                    near, far = look_up(tail, abs(inside)), look_up(tail, max(above, below))
                    fit = (1 - near - far if inside > 0 else near - far) / (lead * width)
                    fit += outliers * outlier_density(max(-inside, 0.0)) / spread
                    shrink = 1 / (1 + 12 / (above + below) ** 2)
                    level += width * min(max(0.5 + shrink * (above / (above + below) - 0.5), 0.0), 1.0)
                    error = free - lead * level
                factor, output = fit * (chance[c, i, e] if t else 1.0), carried + lead * level
                weight, gain = mass[i] * factor, prior / (spread * spread) if walks and seen else 0.0
                if e == 0:
                    staying, stay_fit = weight, fit
                if weight <= negligible * best or (weight < UNLIKELY * staying and fit < POOR * stay_fit):
                    continue  # pruned; see `edges`
                best = max(best, weight)
                if abs(error) > OUTLYING * spread and (modes or walks) and t < count - 1:
                    onward = values[t + 1] - value + error - (lead * (level - output) if pole else 0.0)
                    error = 0.0 if is_spike(error, onward, gain + echo) else error
                    weight, factor = weight / 2, factor / 2  # that look at the next sample costs a bit
                if arriving[j] == 0:
                    reached[arrivals], arrivals, leading[j] = j, arrivals + 1, 0.0
                    for k in range(size):
                        merged[j, k] = 0.0
                arriving[j], leading[j] = arriving[j] + weight, max(leading[j], viterbi[i] * factor)
                rest = min(max(predicted + error, -HUGE), HUGE)
                merged[j, OUTPUT] += weight * output
                merged[j, BASELINE] += weight * (baseline + gain * rest)
                merged[j, VARIANCE] += weight * prior * (1 - gain)
                for k in range(modes):
                    average = memory[i, AVERAGES + k]
                    merged[j, AVERAGES + k] += weight * (average + speeds[k] * (rest - average))
                for k in range(past, size):
                    merged[j, k] += weight * (memory[i, k - 1] if k > past else level)
                links[stored, 0], links[stored, 1], links[stored, 2] = t, i, j
                scores[stored, 3], scores[stored, 4] = weight, viterbi[i] * factor
                scores[stored, 5], stored = level - levels[j] if width > 0 else 0.0, stored + 1
        norm, top, living = 0.0, 0.0, 0  # normalize, and keep the states above the cutoff
        for rank in range(arrivals):
            norm, top = norm + arriving[reached[rank]], max(top, leading[reached[rank]])
        for rank in range(arrivals):
            j = reached[rank]
            if arriving[j] > cutoff * norm:
                mass[j], viterbi[j], share = arriving[j] / norm, leading[j] / top + 1e-25, 1 / arriving[j]
                for k in range(size):
                    memory[j, k] = merged[j, k] * share
                alive[living], living = j, living + 1
                if mass[j] > mass[alive[0]]:  # the leader goes first, and sets a tight bound
                    alive[living - 1], alive[0] = alive[0], j
            arriving[j] = 0.0
        cutoff = min(2 * cutoff, 0.3 / states) if living > MAX_SURVIVORS else max(cutoff / 1.5, negligible)
        work, product, t = work + stored - first, product * norm, t + 1
        if stored == first + 1 and links[first, 1] == links[first, 2] and scores[first, 5] == 0:
            stored = first  # every history stays, which needs no link
        if stored >= MAX_LINKS or t == count:
            for rank in range(living):  # a last step, into state 0, picks where the histories end
                links[stored, 0], links[stored, 1], links[stored, 2] = t, alive[rank], 0
                scores[stored, 3], scores[stored, 4] = mass[alive[rank]], viterbi[alive[rank]]
                stored += 1
            _trace_back(links[:stored], scores[:stored], levels, settled, seed + t, out)
            stored, settled = 0, t
    return float(total + np.log(product)), work


@njit(cache=True, error_model="numpy")
def _trace_back(links: Links, scores: Singles, levels: Floats, start: int, seed: int, out: Histories) -> None:
    """Fill in the drawn and the Viterbi history, from the last link back to sample `start`.

    A link's six columns are its sample, source state and target state, and then, read through `scores`, its
    posterior weight, its Viterbi weight and the offset of the sample's level.
    """
    (draw, viterbi, offsets), random = out, np.uint64(seed)
    end, drawn, likeliest, done = len(links), 0, 0, links[-1, 0]
    while True:
        t = links[end - 1, 0] if end else start - 1  # links[begin:end] are those of sample t
        begin, total, top, pick, best = end, 0.0, -1.0, 0, 0
        for u in range(t + 1, done):
            draw[u], viterbi[u] = drawn, likeliest
        if not end:
            return
        while begin and links[begin - 1, 0] == t:
            begin -= 1
            total += scores[begin, 3] * (links[begin, 2] == drawn)
            if links[begin, 2] == likeliest and scores[begin, 4] > top:
                top, best = scores[begin, 4], begin
        random = random * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)  # Knuth's MMIX
        total *= (random >> np.uint64(11)) / 2.0**53
        for e in range(begin, end):
            if links[e, 2] == drawn and total >= 0:
                pick, total = e, total - scores[e, 3]
        if end < len(links):
            early = 2 * abs(scores[best, 5]) > abs(levels[likeliest] - levels[links[best, 1]])
            draw[t], viterbi[t], offsets[t] = drawn, links[best, 1] if early else likeliest, scores[pick, 5]
        drawn, likeliest, done, end = links[pick, 1], links[best, 1], t, begin
