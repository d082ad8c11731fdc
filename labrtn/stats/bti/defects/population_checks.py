"""Checks the assumptions of a fitted population model against its data.

`fit_population` calls these functions after the fit. One measures how far the number of defects departs from
a Poisson count. The other makes score tests of the step sizes and the time constants, and returns a warning
for each test that fails.
"""

from dataclasses import replace

import numpy as np

from labrtn.core.arrays import Floats
from labrtn.stats.bti.defects.population_model import TIME_VARIABLES, PopulationModel
from labrtn.stats.clustered import clustered_mean, score_test
from labrtn.stats.results import Caution, Estimate, around

_MISFIT_P_VALUE = 0.002
_NO_FAMILY = Caution(
    "no_family_fits",
    "no family fits the step sizes, so the correction for unseen steps and the tail may be wrong",
)
_SIZE_AND_TIME = Caution(
    "size_depends_on_time",
    "the step sizes change with the time constants, so the total count may be wrong",
)
NOT_LOGNORMAL = Caution(
    "times_not_lognormal",
    "the time constants are not one lognormal family, so the total count has no upper bound",
)


def dispersions(model: PopulationModel) -> list[Estimate]:
    """Estimate, for each geometry, the squared relative scatter of the mean count between devices.

    With Poisson counts, the bins of one trace are independent. If some devices have more defects than others,
    their bins show drops together, so the estimate comes from the covariance between bins. Bins of different
    cycles are not compared, because the same defects return in them.
    """
    campaign, theta = model.campaign, model.best.theta
    bins = campaign.bins
    empty = model.likelihood(replace(bins, drop=0 * bins.drop))  # as if no bin had a drop
    below = empty.probabilities(theta)
    slope = -below * empty.scores(theta)[:, :-TIME_VARIABLES:2].sum(axis=1)  # of P(seen), by the log count
    # Each is a sum over all pairs of different bins of one trace.
    products, expected = (
        np.bincount(bins.row, x) ** 2 - np.bincount(bins.row, x**2) for x in (bins.seen - 1 + below, slope)
    )
    by_geometry = []
    for geometry in range(campaign.geometry_count):
        rows = np.unique(bins.row[campaign.bin_geometry == geometry])
        value = products[rows].sum() / expected[rows].sum()
        residuals = (products - value * expected)[rows] / expected[rows].mean()
        error = clustered_mean(residuals, campaign.cycles.device[rows])
        by_geometry.append(around(max(value, 0), error.high - error.value))
    return by_geometry


def misfit_warnings(model: PopulationModel) -> list[Caution]:
    """Test three extensions of the model by score tests, and return a warning for each that the data need."""
    campaign, chosen, theta = model.campaign, model.chosen, model.best.theta
    bins = campaign.bins

    def probability_above(size: Floats) -> Floats:
        return 1 - model.likelihood(replace(bins, drop=0 * size, threshold=size)).probabilities(theta)

    # Under the right family, the rank of a drop among the seen drops is uniform (Neyman's smooth test).
    in_class = model.likelihood(bins).probabilities(theta)
    larger = probability_above(np.maximum(bins.drop, bins.threshold)) + in_class / 2
    rank = np.clip(larger / np.maximum(probability_above(bins.threshold), 1e-9), 0, 1)
    sizes = bins.seen[:, None] * np.polynomial.legendre.legvander(2 * rank - 1, 4)[:, 1:]

    scores = campaign.likelihood(model.share, chosen.family).scores(np.r_[theta, chosen.shape])
    by_count = scores[:, : len(theta) - TIME_VARIABLES : 2].sum(axis=1, keepdims=True)
    # A few steps are lost or cut short in each trace's first bin, which says nothing about the population.
    is_first = (np.diff(bins.row, prepend=-1) != 0)[:, None]
    scores = np.column_stack([scores, by_count * is_first, sizes[:, :1] * is_first])

    time = _standardized(np.log(campaign.slots.start[bins.slot]))
    stress = _standardized(np.log(campaign.cycles["stress_time"][bins.row]))
    extensions = {
        _NO_FAMILY: sizes,
        _SIZE_AND_TIME: sizes[:, :1] * np.column_stack([time, stress]),
        NOT_LOGNORMAL: by_count * np.column_stack([time**3, time**4, stress**3, stress**4]),
    }
    return [
        warning
        for warning, extra in extensions.items()
        if score_test(scores, extra, campaign.bin_device) < _MISFIT_P_VALUE
    ]


def _standardized(values: Floats) -> Floats:
    return np.asarray((values - values.mean()) / max(values.std(), 0.1))
