"""Fits many distributions to the amplitudes of traps, and compares their predictions for the tail.

The method follows Mehedi et al., "On the accuracy in modelling the statistical distribution of Random
Telegraph Noise Amplitude". `fit_amplitudes` takes a list of amplitudes, and returns one fit for each family
in `families.py`. The Z-score of a probability is the standard normal quantile that has this probability.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from labrtn.core.arrays import Floats, Ints
from labrtn.errors import InputError
from labrtn.stats import inputs
from labrtn.stats.averaging import NEGLIGIBLE_WEIGHT, akaike_weights, model_average
from labrtn.stats.clustered import t_quantile
from labrtn.stats.distributions.distribution import MIN_AMPLITUDES, AmplitudeDistribution, AmplitudeSample
from labrtn.stats.distributions.families import FAMILIES, Truncated, Values, family_named
from labrtn.stats.likelihood import jacobian
from labrtn.stats.results import Caution, Estimate, Result, around, number, table_of

CLASSIC = ("gumbel", "exponential", "lognormal", "gev")
MIN_FOR_TAILS = 100  # with fewer amplitudes, the tails of the models cannot be compared
_MAX_DELTA_BIC = 10.0  # by the usual reading of BIC, a model this far behind the best is ruled out
_MIN_SUBSET = 30
_FALLING_SLOPE = -0.5  # halfway between a right model's 1/n and a wrong model's constant error
_MIN_DISTINCT = 5  # values among the amplitudes


class AmplitudeFit(AmplitudeDistribution):
    """A distribution fitted by maximum likelihood. It describes all traps, also those below the limit.

    Attributes:
        intervals: The 95% interval of each parameter in `params`.
        converged: Whether the likelihood has a proper maximum.
        log_likelihood: Its value at that maximum.
        bic: The Bayesian information criterion. Lower is better.
        cdf_error: The mean squared difference between the fitted and the measured CDF.
        z_error: The same difference on the Z-score scale.
        tail_error: The Z-score error of the largest 5% of the amplitudes.
        below_limit: The share of the distribution that lies below the detection limit.
    """

    def __init__(self, name: str, sample: AmplitudeSample, devices: Ints) -> None:
        best = sample.maximum()
        if not np.isfinite(best.point.value):
            raise InputError(f"the {name} distribution cannot describe these amplitudes")
        transforms, count = sample.family.transforms, len(sample.x)
        super().__init__(name, **dict(zip(transforms, sample.values(best.theta), strict=True)))
        self._sample, self._theta = sample, best.theta
        if sample.limit:  # exclude negative amplitudes, where a truncated fit could put most of its traps
            self._law = Truncated(sample.family, 0.0)
        self._covariance = best.clustered_covariance(jacobian(sample.terms, best.theta), devices)
        self._critical = t_quantile(devices.max() + 1)
        self.converged = best.converged and not sample.family.collapsed(best.theta)
        self.log_likelihood = best.point.value - count * float(np.log(sample.unit))
        self.bic = len(transforms) * float(np.log(count)) - 2 * self.log_likelihood
        self.cdf_error, self.z_error, self.tail_error = sample.errors(self._values)
        self.below_limit = float(self.cdf(sample.limit)) if sample.limit else 0.0
        half_widths = self._critical * np.sqrt(np.abs(np.diag(self._covariance)))
        with np.errstate(over="ignore"):
            low, high = sample.values(best.theta - half_widths), sample.values(best.theta + half_widths)
        self.intervals = {key: (float(low[i]), float(high[i])) for i, key in enumerate(transforms)}

    def sigma_estimate(self, sigma: float) -> Estimate:
        """Return `at_sigma(sigma)` with its 95% interval, which assumes that this family is the right one."""
        probability = special.ndtr(-sigma)
        if self.at_sigma(sigma) <= 0:
            return self._delta_method(lambda values: self._law.isf(probability, values))
        return self._delta_method(lambda values: np.log(self._law.isf(probability, values))).exp()

    def ppm_estimate(self, limit: float) -> Estimate:
        """Return `ppm_above(limit)` with its 95% interval, which assumes that this family is the right one.

        The interval is calculated for the Z-score, whose error is much closer to normal than that of a small
        probability.
        """
        return _ppm(self._z_above(limit))

    def _z_above(self, limit: float) -> Estimate:
        """Return the Z-score of the probability of an amplitude above `limit`."""
        return self._delta_method(lambda values: special.ndtri_exp(self._law.log("logsf", limit, values)))

    def _delta_method(self, function: Callable[[Values], float]) -> Estimate:
        """Return a function of the parameters, with the interval that their errors give it to first order."""
        slopes = jacobian(lambda theta: np.asarray(function(self._sample.values(theta))), self._theta)
        if not np.isfinite(slopes).all():
            return around(function(self._values), np.nan)
        variance = abs(float(slopes @ self._covariance @ slopes))
        return around(function(self._values), self._critical * variance**0.5)

    def _draw(self, rng: np.random.Generator, count: int) -> AmplitudeSample:
        """Draw amplitudes as this fit's data were seen, which is only above the detection limit."""
        return replace(self._sample, x=self._sample.law.sample(rng, count, self._values))

    def _z_error_of(self, sample: AmplitudeSample) -> float:
        _, z_error, _ = sample.errors(self._refit(sample))
        return z_error


def _ppm(z: Estimate) -> Estimate:
    return Estimate(*(1e6 * float(special.ndtr(end)) for end in z))


class AmplitudeFits(Result, dict[str, AmplitudeFit]):
    """A dictionary from each family's name to its `AmplitudeFit`, in order of rising BIC.

    Fits that found no proper maximum come last.

    Attributes:
        traps: The number of amplitudes that were fitted.
        warnings: The reasons to doubt the comparison.
    """

    def __init__(self, fits: Sequence[AmplitudeFit], traps: int, warnings: Sequence[str]) -> None:
        ranked = sorted(fits, key=lambda fit: (not fit.converged, fit.bic))
        super().__init__((fit.name, fit) for fit in ranked)
        self.traps = traps
        self.warnings = tuple(warnings)

    @property
    def best(self) -> AmplitudeFit:
        """The fit with the lowest BIC."""
        return next(iter(self.values()))

    def title(self) -> str:
        return f"Distributions of {self.traps} amplitudes, best first; errors are squared, per trap"

    def table(self) -> pd.DataFrame:
        return table_of(
            {
                "model": name,
                "delta_bic": fit.bic - self.best.bic,
                "cdf_error": fit.cdf_error,
                "z_error": fit.z_error,
                "tail_error": fit.tail_error,
                **({"below_limit": fit.below_limit} if fit._sample.limit else {}),
                "parameters": " ".join(f"{key}={number(value)}" for key, value in fit.params.items()),
            }
            for name, fit in self.items()
        )

    def contenders(self) -> list[str]:
        """Return the names of the models that `tails` compares.

        They are the best model, the lightest and the heaviest tail within 10 of its BIC, and the four models
        that the literature uses most.
        """
        by_tail = sorted(filter(self._plausible, self), key=lambda name: self[name].at_sigma(5))
        return [name for name in self if name in (self.best.name, *by_tail[:1], *by_tail[-1:], *CLASSIC)]

    def _plausible(self, name: str) -> bool:
        return self[name].converged and self[name].bic - self.best.bic < _MAX_DELTA_BIC

    def tails(self, *, sigmas: Sequence[float] = (3, 5), limit: float | None = None) -> pd.DataFrame:
        """Compare what the leading models predict for the largest amplitudes.

        Args:
            sigmas: The one-sided normal quantiles at which to give the amplitude.
            limit: If given, also predict the parts per million of traps with an amplitude above this.

        Returns:
            A row for each model of `contenders`. Each interval assumes that its own model is right.
            `plausible` says whether the model's BIC is within 10 of the best.
        """
        return table_of(
            {
                "model": name,
                "plausible": self._plausible(name),
                **{f"at_{sigma:g}_sigma": self[name].sigma_estimate(sigma) for sigma in sigmas},
                **({} if limit is None else {"ppm_above": self[name].ppm_estimate(limit)}),
            }
            for name in self.contenders()
        )

    def combined_tail(self, *, sigmas: Sequence[float] = (3, 5), limit: float | None = None) -> pd.DataFrame:
        """Average the predictions for the largest amplitudes over the models, with Akaike's weights.

        Args:
            sigmas: The one-sided normal quantiles at which to give the amplitude.
            limit: If given, also predict the parts per million of traps with an amplitude above this.

        Returns:
            One row with the columns of `tails`. Its intervals include the disagreement between the models,
            which is most of the uncertainty far out in the tail.
        """
        proper = [fit for fit in self.values() if fit.converged] or [self.best]
        weights = akaike_weights([fit.log_likelihood for fit in proper], [len(fit.params) for fit in proper])
        matters = weights > NEGLIGIBLE_WEIGHT
        fits, weights = list(compress(proper, matters)), weights[matters]
        row: dict[str, object] = {"model": "combined", "plausible": True}
        for sigma in sigmas:
            with np.errstate(divide="ignore", invalid="ignore"):
                logs = [Estimate(*np.log(fit.sigma_estimate(sigma))) for fit in fits]
            row[f"at_{sigma:g}_sigma"] = model_average(logs, weights).exp()
        if limit is not None:
            row["ppm_above"] = _ppm(model_average([fit._z_above(limit) for fit in fits], weights))
        return table_of([row])

    def error_trend(
        self, *, models: Sequence[str] | None = None, repeats: int = 10, seed: int = 0
    ) -> pd.DataFrame:
        """Test whether each model's Z-score error per trap falls as traps are added (Mehedi's criterion).

        It does so only under the right model. Each model is fitted again to random subsets of the data, and
        to samples drawn from the model itself.

        Args:
            models: The names of the models. The default is the best one and the literature's four.
            repeats: The number of subsets of each size.
            seed: The seed of the random subsets.

        Returns:
            A row for each model. `slope` is the slope of log error against log count, and `falls` says
            whether it is below -0.5. `own_slope` is the slope for the model's own samples. `excess` is the
            error on all the data divided by the error on as many of the model's own samples.

        Raises:
            InputError: If there are fewer than 120 amplitudes, or a model was not fitted.
        """
        names = [name for name in self if name in CLASSIC or self[name] is self.best]
        if unknown := set(models or ()) - set(self):
            raise InputError(f"not among the fitted models: {', '.join(sorted(unknown))}")
        if repeats < 1:
            raise InputError("the error's trend needs one repeat or more")
        if self.traps < 4 * _MIN_SUBSET:
            raise InputError(f"a trend needs {4 * _MIN_SUBSET} amplitudes, but there are {self.traps}")
        sizes = np.geomspace(max(_MIN_SUBSET, self.traps / 20), self.traps, 5).round().astype(int)
        return table_of(_trend(self[name], sizes, repeats, seed) for name in models or names)


def _trend(fit: AmplitudeFit, sizes: Ints, repeats: int, seed: int) -> dict[str, object]:
    """Return one model's row of `error_trend`."""
    rng = np.random.default_rng(seed)

    def subset(size: int) -> AmplitudeSample:
        return replace(fit._sample, x=rng.choice(fit._sample.x, size, replace=False))

    def errors(draw: Callable[[int], AmplitudeSample]) -> Floats:
        return np.median([[fit._z_error_of(draw(size)) for size in sizes] for _ in range(repeats)], axis=0)

    def slope(values: Floats) -> float:
        return float(np.polyfit(np.log(sizes), np.log(values), 1)[0]) if np.isfinite(values).all() else np.nan

    measured = errors(subset)
    simulated = errors(lambda size: fit._draw(rng, size))
    return {
        "model": fit.name,
        "falls": slope(measured) < _FALLING_SLOPE,
        "slope": slope(measured),
        "own_slope": slope(simulated),
        "excess": measured[-1] / simulated[-1],
        **{f"error_{size}": error for size, error in zip(sizes, measured, strict=True)},
    }


def fit_amplitudes(
    amplitudes: ArrayLike,
    *,
    models: Sequence[str] | None = None,
    detection_limit: float = 0.0,
    devices: ArrayLike | None = None,
) -> AmplitudeFits:
    """Fit 16 single distributions and three bimodal ones to amplitudes, by maximum likelihood.

    Args:
        amplitudes: Ten or more positive amplitudes, in any unit. The results have the same unit.
        models: The names of the distributions to fit. The default is all of them.
        detection_limit: The smallest amplitude that could have been seen. Only larger ones are fitted, but
            each fit describes the whole population.
        devices: A label for each amplitude, so that the intervals allow for a trap that was seen many times.

    Returns:
        A dictionary from the name of each distribution to its fit, with the lowest BIC first.

    Raises:
        InputError: If there are too few amplitudes or devices, an amplitude is not positive, or a model's
            name is unknown.

    Example:
        >>> import numpy as np
        >>> from labrtn.stats import fit_amplitudes
        >>> amplitudes = np.random.default_rng(0).exponential(3e-3, 500)
        >>> fits = fit_amplitudes(amplitudes, models=["exponential", "lognormal"])
        >>> fits.best.name, round(fits.best.params["eta"], 3)
        ('exponential', 0.003)
        >>> fits.tails(limit=0.025)["plausible"].tolist()
        [True, False]
    """
    x = inputs.positive(amplitudes, "amplitudes", min_count=MIN_AMPLITUDES)
    clusters = inputs.device_index(devices, x)
    limit = inputs.not_negative(detection_limit, "the detection limit")
    seen = x > limit
    x = inputs.positive(x[seen], "amplitudes above the detection limit", min_count=MIN_AMPLITUDES)
    clusters = inputs.device_index(clusters[seen], x)
    n_distinct = len(np.unique(x))
    if n_distinct < _MIN_DISTINCT:
        raise InputError(
            f"the amplitudes take only {n_distinct} different values; a fit needs {_MIN_DISTINCT}"
        )
    if clusters.max() < 2:
        raise InputError("intervals need amplitudes from 3 devices or more")
    if models is None:
        models = list(FAMILIES)
    names = [models] if isinstance(models, str) else list(models)
    samples = {name: AmplitudeSample(family_named(name), x, limit) for name in names}
    fits, warnings = [], list[str]()
    for name, sample in samples.items():
        try:
            fits.append(AmplitudeFit(name, sample, clusters))
        except InputError as error:
            warnings.append(Caution("cannot_fit", str(error)))
    if not fits:
        raise InputError("; ".join(warnings) or "no model was named")
    if not seen.all():
        message = f"{np.count_nonzero(~seen)} amplitudes at or below the detection limit were left out"
        warnings.append(Caution("below_limit", message))
    if unfinished := [fit.name for fit in fits if not fit.converged]:
        message = f"these models found no proper maximum, and are ranked last: {', '.join(unfinished)}"
        warnings.append(Caution("no_maximum", message))
    if n_distinct < len(x) / 10:
        message = "the amplitudes are coarsely rounded, which favours models with a narrow peak"
        warnings.append(Caution("rounded", message))
    if len(x) < MIN_FOR_TAILS:
        message = f"{len(x)} amplitudes cannot tell the models' tails apart; about 1,000 are needed"
        warnings.append(Caution("few_amplitudes", message))
    return AmplitudeFits(fits, len(x), warnings)
