"""Implements the methods of three papers, for comparison with the default method and with the literature.

The two tables map each name of `method=` to a function that takes checked samples.
"""

from collections.abc import Callable
from functools import partial

from labrtn.analysis.inputs import Samples
from labrtn.analysis.published.gmm import analyze_gmm, fit_gmm
from labrtn.analysis.published.mcmc import analyze_mcmc, fit_mcmc
from labrtn.analysis.published.mle import fit_mle, fit_mle_recovery
from labrtn.analysis.results import RecoveryResult, RtnResult

__all__ = ["RECOVERY_METHODS", "RTN_METHODS", "analyze_gmm", "analyze_mcmc"]

RTN_METHODS: dict[str, Callable[[Samples], RtnResult]] = {
    "mcmc": fit_mcmc,
    "gmm": fit_gmm,
    "gmm-aic": partial(fit_gmm, criterion="aic"),
    "mle": fit_mle,
}
RECOVERY_METHODS: dict[str, Callable[[Samples], RecoveryResult]] = {"mle": fit_mle_recovery}
