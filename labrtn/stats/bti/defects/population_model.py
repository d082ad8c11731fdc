"""Fits the model of a defect population to the binned emissions, by maximum likelihood.

The vector of variables, `theta`, has the log count and the log mean step of each geometry in turn. Its last
five entries describe the time constants, as `TimeConstants.from_variables` takes them. All these are fitted
under the best family of step sizes. The disagreement between the families is then added to each interval.

`fit_population` calls `PopulationModel.fit`, and builds its tables from the estimates that the model gives.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from labrtn.core.arrays import Bools, Floats, Ints
from labrtn.stats import inputs
from labrtn.stats.averaging import add_independent, extra_uncertainty, model_average
from labrtn.stats.bti.defects.bin_likelihood import BinLikelihood, ShareFunction
from labrtn.stats.bti.defects.campaign import BinnedCampaign
from labrtn.stats.bti.defects.log_time_bins import LogTimeBins, Slots
from labrtn.stats.bti.defects.occupancy import GRID, EmittingShare
from labrtn.stats.clustered import t_quantile
from labrtn.stats.distributions.step_families import EXPONENTIAL, STEP_FAMILIES, StepFamily
from labrtn.stats.distributions.steps import FamilyFit, rank_by_akaike
from labrtn.stats.distributions.time_constants import TimeConstants, variable_bounds
from labrtn.stats.likelihood import Maximum, maximize, maximize_from_starts
from labrtn.stats.results import UNKNOWN, Estimate, around

TIME_VARIABLES = 5  # at the end of `theta`
MIN_STRESS_TIMES = 3  # the count, and the median and width of the capture times, are three unknowns
_MIN_EMITTING_DEVICES = 5  # for the estimates of a single stress time
_MAX_CORRECTION = 100.0  # the factor by which a count or a mean step may differ from its first guess
_SAME_STRESS = 0.5  # stress times that differ by less than this share tell nothing new about capture times
_MIN_VARIANCE_RATIO = 0.25  # a sandwich error may at most halve the plain error


class CountAndStep(NamedTuple):
    """A number of defects and their mean step, or the logarithms of these."""

    defects: Estimate
    step: Estimate


@dataclass(frozen=True)
class PopulationModel:
    """The fitted model.

    Attributes:
        campaign: The data.
        share: The share of the defects that emit in each slot, as a function of the time constants.
        families: The fit of each family of step sizes with its weight, the best first.
        best: The maximum of the likelihood under the best family.
    """

    campaign: BinnedCampaign
    share: EmittingShare
    families: dict[FamilyFit, float]
    best: Maximum

    @classmethod
    def fit(cls, campaign: BinnedCampaign) -> Self:
        """Fit with exponential steps, and compare the families. Repeat if another family is better."""
        share = EmittingShare(campaign.slots)
        sized = campaign.only(campaign.gives_step_sizes)

        def maximum(family: StepFamily, shape: Floats, starts: list[Floats]) -> Maximum:
            return maximize_from_starts(campaign.likelihood(share, family, shape), starts, bounds)

        guesses = _starts(campaign, share)
        near_guess = guesses[0][:-TIME_VARIABLES, None] + np.log(_MAX_CORRECTION) * np.array([-1, 1])
        bounds = np.vstack([near_guess, variable_bounds(*_middle_times(campaign.slots), GRID / 2)])
        best = maximum(EXPONENTIAL, EXPONENTIAL.typical, guesses)
        families = _fit_families(sized, share, best.theta)

        def refit(fit: FamilyFit) -> Maximum:
            start = np.r_[fit.best.theta[: len(near_guess)], best.theta[-TIME_VARIABLES:]]
            return maximum(fit.family, fit.shape, [start])

        chosen = next(iter(families))
        if chosen.family is not EXPONENTIAL:
            families = _fit_families(sized, share, refit(chosen).theta)
            best = refit(next(iter(families)))
        return cls(campaign, share, families, best)

    @property
    def chosen(self) -> FamilyFit:
        """The fit of the best family of step sizes."""
        return next(iter(self.families))

    @cached_property
    def knows_capture_times(self) -> bool:
        """Whether there are enough stress times to tell the total count and the time constants."""
        stress = inputs.group_similar(self.campaign.cycles["stress_time"], _SAME_STRESS)
        return len(set(stress[self.campaign.bins.row])) >= MIN_STRESS_TIMES

    def likelihood(self, bins: LogTimeBins) -> BinLikelihood:
        """Return the best family's likelihood of the campaign's bins, or of an altered copy of them."""
        chosen = self.chosen
        return BinLikelihood(bins, self.campaign.bin_geometry, self.share, chosen.family, chosen.shape)

    def totals(self, geometry: int) -> CountAndStep:
        """Return the number of all recoverable defects per device, and their mean step."""
        log_count = self._profile(2 * geometry) if self.knows_capture_times else UNKNOWN
        return self._with_model_error(geometry, log_count, self._profile(2 * geometry + 1))

    def time_constants(self) -> TimeConstants:
        """Return the distribution of the time constants, which all geometries share."""
        variables = range(len(self.best.theta))[-TIME_VARIABLES:]
        return TimeConstants.from_variables(
            [self._profile(i) if self.knows_capture_times else UNKNOWN for i in variables]
        )

    def in_window(self, geometry: int, cycles: Bools) -> CountAndStep:
        """Return the number of emissions per trace and their mean step, from the marked cycles alone.

        Both are corrected for the detection limit. They are NaN if too few devices show an emission.
        """
        part, chosen = self.campaign.only(cycles), self.chosen
        bins, device = part.bins, part.bin_device
        if len(set(device[bins.seen])) < _MIN_EMITTING_DEVICES:
            return CountAndStep(UNKNOWN, UNKNOWN)
        # With shares that sum to 1 over a trace, the fitted count is that of the emissions in one trace.
        log_share = self._log_share - np.log(np.exp(self._log_share[bins.slot]).sum() / len(set(bins.row)))
        likelihood = BinLikelihood(
            bins, np.zeros_like(bins.row), _fixed_share(log_share), chosen.family, chosen.shape
        )
        logs = _clustered_estimates(likelihood, _first_guess(bins, log_share), device)
        return self._with_model_error(geometry, *logs)

    @cached_property
    def _log_share(self) -> Floats:
        return self.share(self.best.theta[-TIME_VARIABLES:])[0]

    @cached_property
    def _critical_values(self) -> Floats:
        """For each variable, the root of the deviance at the ends of its 95% interval.

        The likelihood takes the bins as independent, but a defect returns in later cycles. So the usual value
        is scaled by the ratio of the sandwich error to the plain error.
        """
        best, device = self.best, self.campaign.bin_device
        scores = self.likelihood(self.campaign.bins).scores(best.theta)
        ratio = np.diag(best.clustered_covariance(scores, device)) / np.diag(best.covariance)
        return np.asarray(t_quantile(device.max() + 1) * np.sqrt(np.clip(ratio, _MIN_VARIANCE_RATIO, None)))

    def _profile(self, index: int) -> Estimate:
        return self.best.profile(index, self._critical_values[index])

    def _with_model_error(self, geometry: int, log_count: Estimate, log_step: Estimate) -> CountAndStep:
        """Add the model's uncertainty to two logarithms, and return the values themselves."""
        of_count, of_step = self._family_errors[2 * geometry : 2 * geometry + 2]
        # RTN that the stress did not cause is no recoverable defect, so the count may be lower by its share.
        of_count = of_count._replace(low=of_count.low + np.log1p(-self.campaign.trap_share[geometry]))
        return CountAndStep(
            add_independent(log_count, of_count).exp(), add_independent(log_step, of_step).exp()
        )

    @cached_property
    def _family_errors(self) -> list[Estimate]:
        """For each log count and log mean step, what the choice between the families adds to it."""
        sized, chosen = self.campaign.only(self.campaign.gives_step_sizes), self.chosen
        theta = chosen.best.theta[: 2 * sized.geometry_count]
        likelihood = sized.likelihood(_fixed_share(self._log_share), chosen.family, chosen.shape)
        return [
            extra_uncertainty(
                model_average([fit.variable(i) for fit in self.families], list(self.families.values())),
                around(theta[i], estimate.high - estimate.value),
            )
            for i, estimate in enumerate(_clustered_estimates(likelihood, theta, sized.bin_device))
        ]


def _middle_times(slots: Slots) -> tuple[float, float]:
    """Return log10 of the geometric middle of the stress times, and of the recovery window."""
    stress, window = slots.stress.min() * slots.stress.max(), slots.start.min() * slots.end.max()
    return np.log10(stress) / 2, np.log10(window) / 2


def _starts(campaign: BinnedCampaign, share: ShareFunction) -> list[Floats]:
    """Return two first guesses of `theta`, with a wide and a narrow spread of time constants."""
    capture, emission = _middle_times(campaign.slots)
    starts = []
    parts = [campaign.bins[campaign.bin_geometry == i] for i in range(campaign.geometry_count)]
    for decades in (1.5, 0.6):
        times = np.array([capture, np.log(decades), emission, np.log(decades), 0])
        starts.append(np.concatenate([*(_first_guess(bins, share(times)[0]) for bins in parts), times]))
    return starts


def _first_guess(bins: LogTimeBins, log_share: Floats) -> Floats:
    """Return the log count and the log mean step, assuming exponential steps and at most one in each bin."""
    eta = np.mean((bins.drop - bins.threshold)[bins.seen])
    visible = np.exp(log_share[bins.slot] - np.minimum(bins.threshold / eta, 5)).sum()
    return np.log([bins.seen.sum() / visible, eta])


def _fit_families(campaign: BinnedCampaign, share: ShareFunction, theta: Floats) -> dict[FamilyFit, float]:
    """Fit and weigh each family of step sizes, with the time constants fixed at those of `theta`."""
    log_share, _ = share(theta[-TIME_VARIABLES:])
    fixed = _fixed_share(log_share)
    start = theta[:-TIME_VARIABLES]
    device = campaign.bin_device
    # A defect that returns in every cycle tells its size only once. The design effect allows for that.
    step_scores = campaign.likelihood(fixed, EXPONENTIAL).scores(start)[:, 1::2].sum(axis=1)
    step_scores -= step_scores.mean()
    design_effect = max(np.sum(np.bincount(device, step_scores) ** 2) / np.sum(step_scores**2), 1.0)
    fits = []
    for family in STEP_FAMILIES:
        likelihood = campaign.likelihood(fixed, family)
        fits.append(FamilyFit.of(family, likelihood, likelihood.scores, start, device, design_effect))
    return rank_by_akaike(fits)


def _fixed_share(log_share: Floats) -> ShareFunction:
    """Return a share function that has no variables."""
    no_slopes = np.zeros((len(log_share), 0))
    return lambda _: (log_share, no_slopes)


def _clustered_estimates(likelihood: BinLikelihood, start: Floats, device: Ints) -> list[Estimate]:
    """Maximize a likelihood, and give each variable an interval from the scatter between devices."""
    best = maximize(likelihood, start, start[:, None] + np.array([-8, 8]), tolerance=1e-3)
    errors = np.sqrt(np.diag(best.clustered_covariance(likelihood.scores(best.theta), device)))
    critical = t_quantile(device.max() + 1)
    return [around(x, critical * error) for x, error in zip(best.theta, errors, strict=True)]
