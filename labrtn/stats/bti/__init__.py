"""Statistics of bias temperature instability (BTI), from stress and recovery measurements.

- `defects` fits the population of defects under one stress condition, from single emissions.
- `tdds` finds the single defects of one device, from many repeated cycles.
- `lifetime` fits the mean shift over all voltages and temperatures, and predicts it in use.
"""

from labrtn.stats.bti.lifetime.fit import BtiFit, fit_bti
from labrtn.stats.bti.lifetime.forecast import BtiLifetime
from labrtn.stats.bti.lifetime.use import Use

__all__ = ["BtiFit", "BtiLifetime", "Use", "fit_bti"]
