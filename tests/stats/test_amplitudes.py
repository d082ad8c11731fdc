"""The amplitude distributions, against SciPy and the tables of Mehedi et al."""

import numpy as np
import pytest
from scipy import integrate, special, stats

from labrtn import InputError
from labrtn.stats import AmplitudeDistribution, fit_amplitudes

# Table II of Mehedi et al., in mV, and the ppm above 25 mV that follow from it.
TABLE_II = [
    ("gumbel", {"location": 1.033, "scale": 0.843}, 4.5e-7),
    ("exponential", {"eta": 1.640}, 0.24),
    ("lognormal", {"mu": 0.143, "sigma": 0.792}, 51),
    ("gev", {"shape": 0.540, "location": 0.831, "scale": 0.542}, 2559),
]
GEV = TABLE_II[-1][1]


def gev_sample(seed, count):
    """By inverting the CDF of the paper's Table I."""
    u = np.random.default_rng(seed).random(count)
    return np.abs(GEV["location"] + GEV["scale"] * ((-np.log(u)) ** -GEV["shape"] - 1) / GEV["shape"])


@pytest.fixture(scope="module")
def fits():
    return fit_amplitudes(gev_sample(1, 1178))


@pytest.mark.parametrize(("name", "params", "ppm"), TABLE_II)
def test_the_published_parameters_give_the_published_tails(name, params, ppm):
    assert AmplitudeDistribution(name, **params).ppm_above(25) == pytest.approx(ppm, rel=0.01)


def test_samples_of_the_published_gev_give_it_back(fits):
    assert len(fits) == 19
    assert next(iter(fits)) == "gev"
    assert fits.table().set_index("model")["z_error"].idxmin() == "gev"
    for name, (low, high) in fits["gev"].intervals.items():
        assert low < GEV[name] < high
    assert fit_amplitudes(gev_sample(2, 20_000), models=["gev"]).best.params == pytest.approx(GEV, rel=0.03)


def test_the_tails_rise_in_the_published_order(fits):
    ppm = fits.tails(limit=25).set_index("model")["ppm_above"]
    assert ppm["gumbel"] < ppm["exponential"] < ppm["lognormal"] < ppm["gev"]


def test_every_fit_is_a_consistent_distribution(fits):
    for fit in fits.values():
        assert fit.converged
        assert integrate.quad(fit.pdf, 0.5, 3)[0] == pytest.approx(fit.sf(0.5) - fit.sf(3), rel=1e-5)
        assert fit.sf(fit.at_sigma(4)) == pytest.approx(3.167e-5, rel=1e-3)
        assert stats.kstest(fit.sample(2000), fit.cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    ("name", "law", "held"),
    [
        ("lognormal", stats.lognorm, {"floc": 0}),
        ("gumbel", stats.gumbel_r, {}),
        ("gamma", stats.gamma, {"floc": 0}),
        ("weibull", stats.weibull_min, {"floc": 0}),
        ("inverse_gaussian", stats.invgauss, {"floc": 0}),
        ("logistic", stats.logistic, {}),
        ("rayleigh", stats.rayleigh, {"floc": 0}),
    ],
)
def test_the_maximum_is_scipys(fits, name, law, held):
    x = gev_sample(1, 1178)
    assert fits[name].log_likelihood == pytest.approx(law.logpdf(x, *law.fit(x, **held)).sum(), abs=0.01)


def test_errors_and_bic_follow_their_definitions(fits):
    x, fit = np.sort(gev_sample(1, 1178)), fits["exponential"]
    position, cdf = (np.arange(1, 1179) - 0.5) / 1178, 1 - np.exp(-x / x.mean())
    z = (-special.ndtri(np.exp(-x / x.mean())) - special.ndtri(position)) ** 2
    assert (fit.cdf_error, fit.z_error, fit.tail_error) == pytest.approx(
        (np.mean((cdf - position) ** 2), z.mean(), z[position > 0.95].mean()), rel=1e-3
    )
    assert fit.bic == pytest.approx(np.log(1178) + 2 * 1178 * (np.log(x.mean()) + 1))


def test_the_unit_does_not_matter(fits):
    scaled = fit_amplitudes(gev_sample(1, 1178) * 1e-12)
    assert list(scaled) == list(fits)
    for name in fits:
        assert scaled[name].at_sigma(3) == pytest.approx(fits[name].at_sigma(3) * 1e-12, rel=1e-3, abs=0)


def test_two_modes_are_found():
    rng = np.random.default_rng(0)
    best = fit_amplitudes(np.r_[rng.exponential(1, 2700), rng.exponential(12, 300)]).best
    assert best.name == "bimodal_exponential"
    assert best.params == pytest.approx({"p": 0.9, "eta_1": 1, "eta_2": 12}, rel=0.15)


def test_the_error_falls_only_under_the_right_model(fits):
    trend = fits.error_trend(repeats=5).set_index("model")
    assert trend["falls"].to_dict() == {
        "gev": True,
        "lognormal": False,
        "exponential": False,
        "gumbel": False,
    }
    assert trend.loc["gev", "excess"] < 4 < trend.loc["lognormal", "excess"]


def test_guard_bands_match_the_exact_law_of_an_exponential_mean():
    bands = AmplitudeDistribution("exponential", eta=2).guard_bands(50, sigmas=[5], limit=20, trials=600)
    low, high = stats.gamma.ppf([0.05, 0.95], 50, scale=1 / 50)
    assert bands.loc[0, ["error_from", "error_to", "guard_band"]].tolist() == pytest.approx(
        [low - 1, high - 1, 1 / low - 1], abs=0.035
    )
    assert bands.loc[1, "value"] == pytest.approx(1e6 * np.exp(-10))


def test_the_detection_limit_is_corrected_for():
    x = np.random.default_rng(0).lognormal(0, 0.8, 4000)
    seen = x[x > 0.7]
    assert fit_amplitudes(seen, models=["lognormal"]).best.params["mu"] > 0.35
    fits = fit_amplitudes(x, models=["lognormal"], detection_limit=0.7)
    assert fits.best.params == pytest.approx({"mu": 0, "sigma": 0.8}, abs=0.07)
    assert fits.best.below_limit == pytest.approx(np.mean(x <= 0.7), abs=0.04)
    assert f"{len(x) - len(seen)} amplitudes" in fits.warnings[0]
    bands = fits.best.guard_bands(500, sigmas=[3], trials=30)
    assert bands.loc[0, "low"] < bands.loc[0, "value"] < bands.loc[0, "high"]


def test_no_fit_hides_traps_below_zero():
    fits = fit_amplitudes(np.random.default_rng(0).exponential(1, 400), detection_limit=0.3)
    assert fits["gumbel"].params["location"] < 0
    for fit in fits.values():
        assert fit.cdf(0) == 0
        assert fit.sf(fit.at_sigma(3)) == pytest.approx(1.35e-3, rel=1e-3)
        assert stats.kstest(fit.sample(2000), fit.cdf).pvalue > 1e-3
    assert fits["gumbel"].at_sigma(3) == pytest.approx(fits["exponential"].at_sigma(3), rel=0.1)


def test_tail_intervals_cover_though_traps_are_seen_repeatedly():
    rng, truth = np.random.default_rng(0), AmplitudeDistribution("lognormal", mu=0, sigma=0.8)
    held = []
    for _ in range(100):
        x = np.repeat(rng.lognormal(0, 0.8, 150), 5)
        fit = fit_amplitudes(x, models=["lognormal"], devices=np.arange(750) // 5).best
        held.append(
            [fit.sigma_estimate(4).holds(truth.at_sigma(4)), fit.ppm_estimate(20).holds(truth.ppm_above(20))]
        )
    assert (np.mean(held, axis=0) >= 0.88).all()


def test_a_fit_that_collapses_on_rounded_values_does_not_win():
    fits = fit_amplitudes(np.ceil(np.random.default_rng(0).exponential(3, 500)))
    assert fits.best.name not in ("gev", "bimodal_lognormal", "bimodal_gumbel")
    assert "coarsely rounded" in str(fits)


@pytest.mark.parametrize(
    ("amplitudes", "options", "message"),
    [
        ([1, 2, 3], {}, "at least 10"),
        ([*range(1, 20), np.nan], {}, "missing"),
        (range(20), {}, "positive"),
        ([1, 2] * 10, {}, "only 2 different"),
        (["a"] * 20, {}, "numbers"),
        (range(1, 20), {"models": ["gauss"]}, "choose from"),
        (range(1, 20), {"detection_limit": 15}, "above the detection limit"),
        (range(1, 20), {"devices": [1, 2]}, "one for each"),
    ],
)
def test_bad_amplitudes_are_refused(amplitudes, options, message):
    with pytest.raises(InputError, match=message):
        fit_amplitudes(amplitudes, **options)


@pytest.mark.parametrize("params", [{"eta": -1}, {"mean": 1}, {"eta": np.inf}])
def test_bad_parameters_are_refused(params):
    with pytest.raises(InputError):
        AmplitudeDistribution("exponential", **params)
