"""From stored runs to the lifetime in use."""

from labrtn.reports.lifetime.answer import LifetimeReport, lifetime, pool_lifetime

__all__ = ["LifetimeReport", "lifetime", "pool_lifetime"]
