"""Computes the penalties of the model-selection criterion, in nats.

The criterion is the negative log-likelihood plus these penalties. A parameter's penalty is the logarithm of
its prior range over its posterior width, as in Laplace's approximation of the model evidence.
"""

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
    plain += sum(len(chain) - 1 for chain in model.chains if np.ptp(chain.scales))
    plain += bool(response.aperture and model.chains and not response.aperture_known)
    steps = sum(map(_chain_penalty, model.chains)) + jump_penalties(model.jumps, record).sum()
    return float(plain * parameter_penalty(record) + model.hum.penalty + steps)


def parameter_penalty(record: ScaledTrace) -> float:
    """Return the penalty of one parameter of the noise or the meter: that of BIC, plus one nat."""
    return float(np.log(len(record)) / 2 + 1)


def slow_noise_penalty(model: TraceModel, record: ScaledTrace, dominance: Floats) -> float:
    """Return the extra penalty of defects and jumps in slow noise, whose own steps can imitate them.

    `dominance` is that of `Fit`. A defect that outweighs the noise is spared the part for each switch.
    """
    steps = sum(len(c) - 1 for c in model.chains) + len(model.jumps.sizes) / 2 * (not record.recovering)
    noise_steps = float(
        np.minimum([c.switches for c in model.chains], limits.MAX_NOISE_STEPS) @ (1 - dominance)
    )
    return (
        model.noise.slow * limits.SLOW_NOISE_PENALTY * steps
        + model.steplike_noise * limits.NOISE_STEP_PENALTY * noise_steps
    )


def jump_penalties(jumps: Jumps, record: ScaledTrace) -> Floats:
    """Return the penalty of each jump, for its time and its size."""
    penalties = _size_penalties(jumps.sizes, jumps.errors) - np.log(record.jump_prior(jumps.samples))
    return np.asarray(
        penalties
        + (limits.CAPTURE_PENALTY * (jumps.sizes > 0) if record.recovering else limits.SHIFT_PENALTY)
    )


def _chain_penalty(chain: Chain) -> float:
    """Return the penalty of a defect's levels and rates. A rate that is never used costs one nat."""
    used, order = chain.counts[chain.counts > 0], np.argsort(chain.levels)
    rates = (np.log(limits.RATE_RANGE / ROOT_TWO_PI * used**0.5) - 1).sum() + len(chain) ** 2 - len(chain)
    errors = np.array([chain.error(*neighbours) for neighbours in pairwise(order)])
    levels = _size_penalties(np.diff(chain.levels[order]), errors).sum()
    return float(
        levels + rates + limits.STATE_PENALTY * (len(chain) - 2) + limits.SWITCH_PENALTY * chain.switches
    )


def _size_penalties(sizes: Floats, errors: Floats) -> Floats:
    return np.asarray(np.log(limits.SIZE_RANGE / ROOT_TWO_PI * np.maximum(np.abs(sizes) / errors, 3.0)))
