"""The one criterion is the negative log-likelihood plus these prices of the parameters, in nats.

Each is the log of a prior range over a posterior width (Laplace's method), as in the model's evidence.
"""

from itertools import pairwise

import numpy as np

from labrtn.analysis.auto import thresholds as limits
from labrtn.analysis.auto.model import Chain, Jumps, Model
from labrtn.analysis.auto.record import Record
from labrtn.core.arrays import Floats

ROOT_TWO_PI = np.sqrt(2 * np.pi)


def penalty(model: Model, record: Record) -> float:
    """Return the price of all the model's parameters."""
    noise, response = model.noise, model.response
    plain = len(noise.poles) + (noise.dof < np.inf) + bool(noise.step_cv)
    plain += bool(noise.ageing) * (1 + (noise.ageing_time < np.inf))
    plain += (not response.filter_known) * (bool(response.pole) + len(response.taps) - 1)
    plain += sum(len(chain) - 1 for chain in model.chains if np.ptp(chain.scales))
    plain += bool(response.aperture and model.chains and not response.aperture_known)
    steps = sum(map(_chain_price, model.chains)) + jump_prices(model.jumps, record).sum()
    return float(plain * parameter_price(record) + model.hum.price + steps)


def parameter_price(record: Record) -> float:
    """Return what one parameter of the noise or of the meter costs: BIC, and one nat for its choice."""
    return float(np.log(len(record)) / 2 + 1)


def slow_noise_price(model: Model, record: Record, dominance: Floats) -> float:
    """Return what the defects and the shifts cost in slow noise, beyond their parameters."""
    steps = sum(len(c) - 1 for c in model.chains) + len(model.jumps.sizes) / 2 * (not record.recovering)
    glitches = float(np.minimum([c.switches for c in model.chains], limits.MAX_GLITCHES) @ (1 - dominance))
    return model.noise.slow * limits.IN_SLOW_NOISE * steps + model.glitchy * limits.PER_GLITCH * glitches


def jump_prices(jumps: Jumps, record: Record) -> Floats:
    """Return the price of each jump's time and size."""
    prices = _size_prices(jumps.sizes, jumps.errors) - np.log(record.jump_prior(jumps.samples))
    return np.asarray(prices + (limits.CAPTURE * (jumps.sizes > 0) if record.recovering else limits.SHIFT))


def _chain_price(chain: Chain) -> float:
    """Return the price of a defect's levels and rates. A rate that is never used costs one nat."""
    used, order = chain.counts[chain.counts > 0], np.argsort(chain.levels)
    rates = (np.log(limits.RATE_RANGE / ROOT_TWO_PI * used**0.5) - 1).sum() + len(chain) ** 2 - len(chain)
    errors = np.array([chain.error(*neighbours) for neighbours in pairwise(order)])
    levels = _size_prices(np.diff(chain.levels[order]), errors).sum()
    return float(levels + rates + limits.EXTRA_STATE * (len(chain) - 2) + limits.PER_SWITCH * chain.switches)


def _size_prices(sizes: Floats, errors: Floats) -> Floats:
    return np.asarray(np.log(limits.SIZE_RANGE / ROOT_TWO_PI * np.maximum(np.abs(sizes) / errors, 3.0)))
