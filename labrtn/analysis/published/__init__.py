"""The papers' own methods. Each takes a checked trace: float64, with NaN for a missing sample."""

from collections.abc import Callable
from functools import partial

from labrtn.analysis.published.gmm import analyze_gmm
from labrtn.analysis.published.mcmc import analyze_mcmc
from labrtn.analysis.published.mle import analyze_mle, analyze_mle_recovery
from labrtn.analysis.results import Floats, Quantity, RecoveryResult, RtnResult

__all__ = ["RECOVERY_METHODS", "RTN_METHODS", "analyze_gmm", "analyze_mcmc"]

RTN_METHODS: dict[str, Callable[[Floats, float, Quantity], RtnResult]] = {
    "mcmc": analyze_mcmc,
    "gmm": analyze_gmm,
    "gmm-aic": partial(analyze_gmm, criterion="aic"),
    "mle": analyze_mle,
}
RECOVERY_METHODS: dict[str, Callable[[Floats, Floats, Quantity], RecoveryResult]] = {
    "mle": analyze_mle_recovery,
}
