"""From threshold shifts under accelerated stress to the shift and the lifetime in use."""

from labrtn.stats.bti.lifetime.fit import BtiFit, fit_bti
from labrtn.stats.bti.lifetime.forecast import BtiLifetime
from labrtn.stats.bti.lifetime.use import Use

__all__ = ["BtiFit", "BtiLifetime", "Use", "fit_bti"]
