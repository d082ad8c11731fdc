"""Holds the search's moves that drop, merge, couple or separate the defects and the jumps of a fit.

A jump is a step that happens once, whereas a defect switches back and forth.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np

from labrtn.analysis.auto.inference.em import Proposal, edit, signature, spans
from labrtn.analysis.auto.inference.fit import Fit
from labrtn.analysis.auto.inference.forward import infer
from labrtn.analysis.auto.model.parameters import Chain, Guess, Jumps, gather
from labrtn.analysis.auto.model.scaled_trace import median
from labrtn.analysis.auto.thresholds import MAX_DEFECT_STATES, MAX_JUMPS
from labrtn.core.arrays import Bools, Floats, Ints


def drop_defects(fit: Fit) -> Iterator[Proposal]:
    """Propose to drop each defect that is faint, brief or rare, the faintest first."""
    chains = fit.model.chains
    strengths = [chain.span / np.sqrt(fit.allan.least(chain.dwells.min())) for chain in chains]
    for k in np.argsort(strengths).tolist():
        weak = strengths[k] < 9 or chains[k].dwells.min() < (8 if chains[k].switches < 12 else 3)
        weak |= fit.model.steplike_noise and fit.dominance[k] < 1
        if chains[k].switches <= 4:
            yield without_defect(fit, k, as_jumps=True)
        if weak:
            yield without_defect(fit, k, as_jumps=False)


def without_defect(fit: Fit, k: int, *, as_jumps: bool) -> Proposal:
    """Propose the fit without defect `k`. With `as_jumps`, up to four switches stay, as jumps."""
    model, chain, (starts, _, states) = fit.model, fit.model.chains[k], fit.runs[k]
    if as_jumps and len(starts) <= 5 and len(model.jumps.sizes) < MAX_JUMPS:
        samples, which = np.unique(np.append(model.jumps.samples, starts[1:]), return_inverse=True)
        sizes = np.bincount(which, np.append(model.jumps.sizes, np.diff(chain.levels[states])))
        model = replace(model, jumps=Jumps(samples, sizes.astype(np.float64)))
    return edit(fit, ("drop", as_jumps, signature(*chain.levels), spans(fit.model)), model, drop=[k])


def jumps_as_traps(fit: Fit, chosen: Bools) -> Proposal:
    """Propose a trap that switches once for each chosen jump, or one that switches twice if two cancel."""
    starts, sizes, _ = fit.model.jumps.only(chosen)
    after = np.arange(len(fit.record)) >= starts[:, None]
    cancel = len(after) == 2 and abs(sizes.sum()) < 3 * np.hypot(*fit.model.jumps.errors[chosen])
    traps = map(Guess.trap, sizes, [after[0] ^ after[1]] if cancel else after)
    return edit(fit, None, replace(fit.model, jumps=fit.model.jumps.only(~chosen)), *traps)


def absorb_jumps(fit: Fit) -> Iterator[Proposal]:
    """Propose that jumps of the same size as a defect's step are really switches of that defect."""
    model, jumps, options = fit.model, fit.model.jumps, []
    if not len(jumps.sizes):
        return
    steps = np.abs([high - low for chain in model.chains for low, high in combinations(chain.levels, 2)])
    alike = np.sum(abs(abs(jumps.sizes)[:, None] - steps) < steps / 10 + 3 * jumps.errors[:, None], 1) > 0
    for k in np.flatnonzero(alike & fit.record.recovering):  # the emission beside it came with a switch
        others, seen = jumps.samples != jumps.samples[k], np.isfinite(fit.residual).cumsum()[jumps.samples]
        distances = np.where(others, np.abs(seen - seen[k]), np.inf)  # a gap hides switches, so it is no time
        if distances.min() < 6 * max(chain.dwells.min() for chain in model.chains):
            sizes = jumps.sizes + jumps.sizes[k] * (np.arange(len(others)) == distances.argmin())
            options.append(replace(model, jumps=Jumps(jumps.samples, sizes).only(others)))
    for gone in [alike] if fit.record.recovering or alike.all() else [alike, np.ones_like(alike)]:
        if np.any(alike & ((jumps.sizes > 0) | (not fit.record.recovering))):
            longest = np.diff(jumps.samples[gone], prepend=0, append=len(fit.record)).argmax()
            offset = model.offset + jumps.sizes[gone][:longest].sum()
            options.append(replace(model, jumps=jumps.only(~gone), offset=offset))
    for option in options:
        yield edit(infer(option, fit.record, 0)[0], ("absorb", *option.jumps.samples), None)


def merge_traps(fit: Fit) -> Iterator[Proposal]:
    """Propose one trap in place of traps and jumps of nearly one size that together make just two levels."""
    model, jumps, count = fit.model, fit.model.jumps, len(fit.record)
    traps = {k: chain for k, chain in enumerate(model.chains) if len(chain) == 2}
    usual = [median(np.abs(jumps.sizes))] if len(jumps.sizes) else []
    for size in [chain.span for chain in traps.values()] + usual:
        group = [k for k, chain in traps.items() if abs(chain.span / size - 1) < 0.15]
        alike = (np.abs(np.abs(jumps.sizes) / size - 1) < 0.2) & (not fit.record.recovering)
        if len(group) + alike.sum() / 3 <= 1:  # a few jumps alone are left to be slow traps
            continue
        raised = Jumps(jumps.samples[alike], np.sign(jumps.sizes[alike])).staircase(count)
        raised += sum(fit.labels[k] == traps[k].levels.argmax() for k in group) - raised.min()
        counts = np.bincount(raised.astype(np.intp), minlength=2)  # samples with so many steps up
        if (pairs := counts[:-1] + counts[1:])[lower := pairs.argmax()] > 0.999 * count:
            merged, key = replace(model, jumps=jumps.only(~alike)), (spans(model), len(group), alike.sum())
            for base in (merged, merged.with_noise(step_cv=0.03)):
                yield edit(fit, (key, base is merged), base, Guess.trap(size, raised > lower), drop=group)


def merge_states(fit: Fit) -> Iterator[Proposal]:
    """Propose to merge a defect's neighbouring levels if they are close, or one of them is rare or brief."""
    for k, chain in enumerate(fit.model.chains):
        entries, sigma = chain.counts.sum(axis=0), fit.model.noise.sigma
        if len(chain) == 2:
            continue
        for state in np.argsort(entries)[:3]:
            gaps = np.where(np.arange(len(chain)) == state, np.inf, abs(chain.levels - chain.levels[state]))
            into = gaps.argmin()
            close = gaps[into] < max(0.4 * chain.span / len(chain), 2 * sigma)
            rare = entries[state] < max(0.1 * entries.max(), 10) or chain.dwells[state] < 1.5
            if entries[state] <= entries[into] and (close or rare):
                number = (np.arange(len(chain)) - (np.arange(len(chain)) > state)).astype(np.uint8)
                number[state], key = number[into], (signature(*chain.levels), signature(chain.levels[state]))
                guess = Guess(np.delete(chain.levels, state), gather(number, fit.labels[k]))
                yield edit(fit, key, None, guess, drop=[k])
                if close and gaps[into] > sigma and not fit.model.noise.step_cv:
                    yield edit(fit, (key, "varied"), fit.model.with_noise(step_cv=0.03), guess, drop=[k])


def couple_defects(fit: Fit) -> Iterator[Proposal]:
    """Propose one defect in place of several whose switches, or whose amplitudes, depend on one another."""
    model, states, size, sigma = fit.model, fit.draw.states, len(fit.model.levels), fit.model.sigmas.max()
    if not (groups := list[tuple[int, ...]](combinations(range(len(model.chains)), 2))):
        return
    starts, found = np.append(0, fit.switches), []
    times = np.bincount(states[starts], np.diff(starts, append=len(states)), size)
    errors = np.add.reduceat(fit.whitened.innovations.clip(-5 * sigma, 5 * sigma), starts)
    if len(groups) > 1 and np.count_nonzero(times > 0.003 * len(states)) <= min(size / 2, MAX_DEFECT_STATES):
        groups.append(tuple(range(len(model.chains))))
    for group in groups:
        sizes = [len(model.chains[k]) for k in group]
        joint = np.ravel_multi_index(tuple(model.states[list(group)]), sizes)
        time = np.bincount(joint, times)
        shifts = np.bincount(joint[states[starts]], errors, len(time)) / np.maximum(time, 1)
        evidence = dependence(fit.transitions(joint).sum(axis=0), sizes) + shifts**2 @ time / (2 * sigma**2)
        if evidence > 15 + len(starts) / 500:
            found.append((evidence, group, joint, time, shifts))
    for _, group, joint, time, shifts in sorted(found, key=lambda item: -item[0])[:3]:
        levels = sum(model.chains[k].levels[model.states[k]] for k in group)
        levels = np.bincount(joint, levels) / np.bincount(joint) + shifts
        common = np.count_nonzero(time > 0.003 * time.sum() * (len(group) > 2))
        kept = np.argsort(-time)[: min(common, MAX_DEFECT_STATES)]
        nearest = np.abs(levels[:, None] - levels[kept]).argmin(axis=1).astype(np.uint8)
        nearest[kept] = np.arange(len(kept))
        key = "couple", *(signature(*model.chains[k].levels) for k in group)
        yield edit(fit, key, None, Guess(levels[kept], gather(nearest[joint], states)), drop=group)


def dependence(counts: Floats, sizes: list[int]) -> float:
    """Return the log-likelihood ratio of a joint chain's transition counts to independent chains'."""
    table, axes = counts.reshape(sizes + sizes), range(2 * len(sizes))
    expected = table.sum(axis=tuple(axes[len(sizes) :]), keepdims=True)
    for k in range(len(sizes)):
        own = table.sum(axis=tuple(axis for axis in axes if axis % len(sizes) != k), keepdims=True)
        expected = expected * own / np.maximum(own.sum(axis=len(sizes) + k, keepdims=True), 1e-9)
    return float(table[table > 0] @ np.log(table[table > 0] / expected[table > 0]))


def separate_defects(fit: Fit) -> Iterator[Proposal]:
    """Propose independent two-state traps in place of a defect with more states."""
    for k, chain in enumerate(fit.model.chains):
        if len(chain) == 2:
            continue
        fewest = int(np.ceil(np.log2(len(chain))))
        for count in range(fewest, min(len(chain), fewest + 2)):
            sizes, codes, _ = as_traps(chain, count)
            bits = (codes >> np.arange(len(sizes))[:, None] & 1).astype(np.uint8)
            traps = [Guess.trap(size, gather(bits[b], fit.labels[k])) for b, size in enumerate(sizes)]
            yield edit(fit, ("separate", signature(*chain.levels), count), None, *traps, drop=[k])


def as_traps(chain: Chain, traps: int) -> tuple[Floats, Ints, float]:
    """Express a defect's levels, as nearly as possible, as the sums of `traps` independent traps.

    Returns their sizes, each state's occupancies as the bits of an integer, and the share of the defect's
    switches that move only one trap.
    """
    readings = []
    bits = np.arange(1 << traps)[:, None] >> np.arange(traps) & 1
    for origin, traffic in enumerate(chain.counts + chain.counts.T - np.eye(len(chain))):
        neighbours = np.argsort(-traffic)[:traps]
        sizes = chain.levels[neighbours] - chain.levels[origin]
        distances = np.abs(chain.levels[:, None] - chain.levels[origin] - bits @ sizes)
        codes = distances.argmin(axis=1)
        codes[origin], codes[neighbours] = 0, 1 << np.arange(traps)
        single = chain.counts[np.bitwise_count(codes[:, None] ^ codes) == 1].sum() / max(chain.switches, 1)
        readings.append((single - distances.min(axis=1).sum() / (chain.span + 1e-12), sizes, codes, single))
    return max(readings, key=lambda reading: reading[0])[1:]
