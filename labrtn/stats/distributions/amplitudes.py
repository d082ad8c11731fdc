"""Which distribution the amplitudes follow, after Mehedi et al., and what each predicts for the tail."""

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
from labrtn.stats.averaging import NEGLIGIBLE_WEIGHT, akaike_weights, averaged
from labrtn.stats.distributions.distribution import FEWEST_AMPLITUDES, AmplitudeDistribution, Sample
from labrtn.stats.distributions.families import FAMILIES, Above, Values, family_named
from labrtn.stats.likelihood import jacobian, student
from labrtn.stats.results import Caution, Estimate, Result, around, number, table_of

CLASSIC = ("gumbel", "exponential", "lognormal", "gev")
MIN_FOR_TAILS = 100  # amplitudes
_PLAUSIBLE_BIC = 10.0  # a model further than this from the best is ruled out by the usual reading of BIC
_SMALLEST_SUBSET = 30
_FALLING_SLOPE = -0.5  # halfway between a right model's 1/n and a wrong model's constant error


class AmplitudeFit(AmplitudeDistribution):
    """A distribution fitted by maximum likelihood. It describes all traps, those below the limit too."""

    def __init__(self, name: str, sample: Sample, devices: Ints) -> None:
        best = sample.maximum()
        if not np.isfinite(best.point.value):
            raise InputError(f"the {name} distribution cannot describe these amplitudes")
        kinds, count = sample.family.kinds, len(sample.x)
        super().__init__(name, **dict(zip(kinds, sample.values(best.theta), strict=True)))
        self._sample, self._theta = sample, best.theta
        if sample.limit:  # nothing then stops a fit from hiding most of its traps below zero
            self._law = Above(sample.family, 0.0)
        self._covariance = best.clustered_covariance(jacobian(sample.terms, best.theta), devices)
        self._reach = student(devices.max() + 1)
        self.converged = best.converged and not sample.family.collapsed(best.theta)
        self.log_likelihood = best.point.value - count * float(np.log(sample.unit))
        self.bic = len(kinds) * float(np.log(count)) - 2 * self.log_likelihood
        self.cdf_error, self.z_error, self.tail_error = sample.errors(self._values)
        self.below_limit = float(self.cdf(sample.limit)) if sample.limit else 0.0
        half_widths = self._reach * np.sqrt(np.abs(np.diag(self._covariance)))
        with np.errstate(over="ignore"):
            low, high = sample.values(best.theta - half_widths), sample.values(best.theta + half_widths)
        self.intervals = {key: (float(low[i]), float(high[i])) for i, key in enumerate(kinds)}

    def sigma_estimate(self, sigma: float) -> Estimate:
        probability = special.ndtr(-sigma)
        if self.at_sigma(sigma) <= 0:
            return self._delta(lambda values: self._law.isf(probability, values))
        return self._delta(lambda values: np.log(self._law.isf(probability, values))).exp()

    def ppm_estimate(self, limit: float) -> Estimate:
        """The interval is taken on the Z-score, which is far closer to normal than a tail probability."""
        return _ppm(self._z_above(limit))

    def _z_above(self, limit: float) -> Estimate:
        return self._delta(lambda values: special.ndtri_exp(self._law.log("logsf", limit, values)))

    def _delta(self, function: Callable[[Values], float]) -> Estimate:
        slopes = jacobian(lambda theta: np.asarray(function(self._sample.values(theta))), self._theta)
        if not np.isfinite(slopes).all():
            return around(function(self._values), np.nan)
        variance = abs(float(slopes @ self._covariance @ slopes))
        return around(function(self._values), self._reach * variance**0.5)

    def _draw(self, rng: np.random.Generator, count: int) -> Sample:
        """As this fit's data were: only what lies above the detection limit."""
        return replace(self._sample, x=self._sample.law.sample(rng, count, self._values))

    def _z_error_of(self, sample: Sample) -> float:
        return sample.errors(self._refit(sample))[1]


def _ppm(z: Estimate) -> Estimate:
    return Estimate(*(1e6 * float(special.ndtr(end)) for end in z))


class AmplitudeFits(Result, dict[str, AmplitudeFit]):
    """The fits by name, in order of rising BIC. Any that found no proper maximum come last."""

    def __init__(self, fits: Sequence[AmplitudeFit], traps: int, warnings: Sequence[str]) -> None:
        ranked = sorted(fits, key=lambda fit: (not fit.converged, fit.bic))
        super().__init__((fit.name, fit) for fit in ranked)
        self.traps = traps
        self.warnings = tuple(warnings)

    @property
    def best(self) -> AmplitudeFit:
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
        """The best, the lightest and heaviest tails that BIC allows, and the literature's four."""
        by_tail = sorted(filter(self._plausible, self), key=lambda name: self[name].at_sigma(5))
        return [name for name in self if name in (self.best.name, *by_tail[:1], *by_tail[-1:], *CLASSIC)]

    def _plausible(self, name: str) -> bool:
        return self[name].converged and self[name].bic - self.best.bic < _PLAUSIBLE_BIC

    def tails(self, *, sigmas: Sequence[float] = (3, 5), limit: float | None = None) -> pd.DataFrame:
        """Each contender's amplitude at n sigma and ppm above `limit`. An interval trusts its model."""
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
        """Return one row as in `tails`, averaged over the models with Akaike's weights.

        Its intervals hold the doubt about the model, which far out in the tail is most of the doubt.
        """
        proper = [fit for fit in self.values() if fit.converged] or [self.best]
        weights = akaike_weights([fit.log_likelihood for fit in proper], [len(fit.params) for fit in proper])
        fits, weights = (
            list(compress(proper, weights > NEGLIGIBLE_WEIGHT)),
            weights[weights > NEGLIGIBLE_WEIGHT],
        )
        row: dict[str, object] = {"model": "combined", "plausible": True}
        for sigma in sigmas:
            with np.errstate(divide="ignore", invalid="ignore"):
                logs = [Estimate(*np.log(fit.sigma_estimate(sigma))) for fit in fits]
            row[f"at_{sigma:g}_sigma"] = averaged(logs, weights).exp()
        if limit is not None:
            row["ppm_above"] = _ppm(averaged([fit._z_above(limit) for fit in fits], weights))
        return table_of([row])

    def error_trend(
        self, *, models: Sequence[str] | None = None, repeats: int = 10, seed: int = 0
    ) -> pd.DataFrame:
        """Mehedi's criterion: under the right model, the Z-score error per trap falls as traps are added.

        Each model is refitted to random subsets, and to samples of itself. `slope` is that of log error
        against log count, and `excess` the error on all the data over that on as many samples of the model.
        """
        names = [name for name in self if name in CLASSIC or self[name] is self.best]
        if unknown := set(models or ()) - set(self):
            raise InputError(f"not among the fitted models: {', '.join(sorted(unknown))}")
        if repeats < 1:
            raise InputError("the error's trend needs one repeat or more")
        if self.traps < 4 * _SMALLEST_SUBSET:
            raise InputError(f"a trend needs {4 * _SMALLEST_SUBSET} amplitudes, but there are {self.traps}")
        sizes = np.geomspace(max(_SMALLEST_SUBSET, self.traps / 20), self.traps, 5).round().astype(int)
        return table_of(_trend(self[name], sizes, repeats, seed) for name in models or names)


def _trend(fit: AmplitudeFit, sizes: Ints, repeats: int, seed: int) -> dict[str, object]:
    rng = np.random.default_rng(seed)

    def subset(size: int) -> Sample:
        return replace(fit._sample, x=rng.choice(fit._sample.x, size, replace=False))

    def errors(draw: Callable[[int], Sample]) -> Floats:
        return np.median([[fit._z_error_of(draw(size)) for size in sizes] for _ in range(repeats)], axis=0)

    def slope(values: Floats) -> float:
        return float(np.polyfit(np.log(sizes), np.log(values), 1)[0]) if np.isfinite(values).all() else np.nan

    measured, own = errors(subset), errors(lambda size: fit._draw(rng, size))
    return {
        "model": fit.name,
        "falls": slope(measured) < _FALLING_SLOPE,
        "slope": slope(measured),
        "own_slope": slope(own),
        "excess": measured[-1] / own[-1],
        **{f"error_{size}": error for size, error in zip(sizes, measured, strict=True)},
    }


def fit_amplitudes(
    amplitudes: ArrayLike,
    *,
    models: Sequence[str] | None = None,
    detection_limit: float = 0.0,
    devices: ArrayLike | None = None,
) -> AmplitudeFits:
    """Fits 16 distributions and three bimodal ones by maximum likelihood: {name: fit}, best first by BIC.

    With a `detection_limit`, the likelihood is that of the amplitudes above it, and the fits describe the
    whole population. `devices` labels each amplitude, so that intervals allow for a trap seen many times.
    """
    x = inputs.positive(amplitudes, "amplitudes", least=FEWEST_AMPLITUDES)
    clusters = inputs.device_index(devices, x)
    limit = inputs.not_negative(detection_limit, "the detection limit")
    seen = x > limit
    x = inputs.positive(x[seen], "amplitudes above the detection limit", least=FEWEST_AMPLITUDES)
    clusters = inputs.device_index(clusters[seen], x)
    if len(np.unique(x)) < 5:
        raise InputError(f"the amplitudes take only {len(np.unique(x))} different values; a fit needs 5")
    if clusters.max() < 2:
        raise InputError("intervals need amplitudes from 3 devices or more")
    names = [models] if isinstance(models, str) else list(FAMILIES) if models is None else list(models)
    samples = {name: Sample(family_named(name), x, limit) for name in names}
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
        message = f"ranked last, as the likelihood has no proper maximum: {', '.join(unfinished)}"
        warnings.append(Caution("no_maximum", message))
    if len(np.unique(x)) < len(x) / 10:
        message = "the amplitudes are coarsely rounded, which favours models with a narrow peak"
        warnings.append(Caution("rounded", message))
    if len(x) < MIN_FOR_TAILS:
        message = f"{len(x)} amplitudes cannot tell the models' tails apart; about 1,000 are needed"
        warnings.append(Caution("few_amplitudes", message))
    return AmplitudeFits(fits, len(x), warnings)
