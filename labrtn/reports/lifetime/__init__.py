"""Predicts the threshold shift and the lifetime in normal use, from runs under accelerated stress.

`answer` has the entry point, `labrtn.lifetime`. `shifts` and `losses` read the measured degradation, which
`stats.fit_bti` then fits. `text` words the result, and `ac` compares it with measurements after AC stress.
"""

from labrtn.reports.lifetime.answer import LifetimeReport, lifetime, pool_lifetime

__all__ = ["LifetimeReport", "lifetime", "pool_lifetime"]
