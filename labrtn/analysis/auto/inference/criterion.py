"""Computes the penalties of the model-selection criterion, in nats.

The criterion is the negative log-likelihood plus these penalties. A parameter's penalty is the logarithm of
its prior range over its posterior width, as in Laplace's approximation of the model evidence.
"""

import math
from itertools import pairwise

import numpy as np

from labrtn.analysis.auto import thresholds as limits
from labrtn.analysis.auto.model.parameters import Chain, Jumps, TraceModel
from labrtn.analysis.auto.model.scaled_trace import ScaledTrace
from labrtn.core.arrays import Floats

ROOT_TWO_PI = np.sqrt(2 * np.pi)


def penalty(model: TraceModel, record: ScaledTrace) -> float:
    """Return the sum of the penalties of all the model's parameters."""
    noise, response = model.noise, model.response
    plain = len(noise.poles) + (noise.dof < np.inf) + bool(noise.step_cv)
    plain += bool(noise.ageing) * (1 + (noise.ageing_time < np.inf))
    plain += (not response.filter_known) * (bool(response.pole) + len(response.taps) - 1)
    plain += sum(len(chain) - 1 for chain in model.chains if len(set(chain.scales)) > 1)
    plain += bool(response.aperture and model.chains and not response.aperture_known)
    steps = sum(map(_chain_penalty, model.chains))
    steps += jump_penalties(model.jumps, record).sum() if len(model.jumps.sizes) else 0.0
    return float(plain * parameter_penalty(record) + model.hum.penalty + steps)


def parameter_penalty(record: ScaledTrace) -> float:
    """Return the penalty of one parameter of the noise or the meter: that of BIC, plus one nat."""
    return math.log(len(record)) / 2 + 1


def slow_noise_penalty(model: TraceModel, record: ScaledTrace, dominance: Floats) -> float:
    """Return the extra penalty of defects and jumps in slow noise, whose own steps can imitate them.

    `dominance` is that of `Fit`. A defect that outweighs the noise is spared the part for each switch.
    """
    steps = sum(len(c) - 1 for c in model.chains) + len(model.jumps.sizes) / 2 * (not record.recovering)
    switches = np.minimum([c.switches for c in model.chains], limits.MAX_NOISE_STEPS) @ (1 - dominance)
    switches *= model.steplike_noise
    return float(limits.SLOW_NOISE_PENALTY * steps + limits.NOISE_STEP_PENALTY * switches)


def jump_penalties(jumps: Jumps, record: ScaledTrace) -> Floats:
    """Return the penalty of each jump, for its time and its size."""
    odds = limits.CAPTURE_PENALTY * (jumps.sizes > 0) if record.recovering else limits.SHIFT_PENALTY
    return _size_penalties(jumps.sizes, jumps.errors) - np.log(record.jump_prior(jumps.samples)) + odds


def _chain_penalty(chain: Chain) -> float:
    """Return the penalty of a defect's levels and rates. A rate that is never used costs one nat."""
    used, pairs = chain.counts[chain.counts > 0].tolist(), pairwise(chain.levels.argsort())
    rates = sum(math.log(limits.RATE_RANGE / ROOT_TWO_PI * count**0.5) - 1 for count in used)
    rates += len(chain) ** 2 - len(chain)
    errors = np.array([chain.error(*neighbours) for neighbours in pairs])
    levels = _size_penalties(np.array(chain.steps), errors).sum()
    extra = limits.STATE_PENALTY * (len(chain) - 2) + limits.SWITCH_PENALTY * chain.switches
    return float(levels + rates + extra)


def _size_penalties(sizes: Floats, errors: Floats) -> Floats:
    return np.asarray(np.log(limits.SIZE_RANGE / ROOT_TWO_PI * np.maximum(np.abs(sizes) / errors, 3.0)))
