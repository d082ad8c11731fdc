"""The population fit, against campaigns that are simulated defect by defect."""

import numpy as np
import pandas as pd
import pytest

from labrtn import InputError
from labrtn.sim.physics.defects import Defects, Population
from labrtn.stats import fit_area_scaling, fit_population, population_yaml
from labrtn.stats.bti.defects.bin_likelihood import BinLikelihood
from labrtn.stats.bti.defects.cycles import Cycles
from labrtn.stats.bti.defects.log_time_bins import LogTimeBins, bin_emissions
from labrtn.stats.bti.defects.occupancy import EmittingShare
from labrtn.stats.distributions.step_families import EXPONENTIAL, LOGNORMAL, STEP_FAMILIES
from labrtn.stats.likelihood import jacobian
from tests.stats.helpers import campaign, draw_defects, play

SHAPE = np.array([np.log10(30), np.log(1.7), 0, np.log(1.7), np.arctanh(0.4)])
CONDITIONS = {"stress_vg": -2.5, "read_vg": -0.6, "temperature_c": 25}


@pytest.fixture(scope="module")
def large():
    return fit_population(*campaign(0, 2000))


def test_the_correction_returns_what_was_planted(large):
    assert large.below_limit > 0.25
    assert large.count.value == pytest.approx(10, rel=0.1)
    assert large.amplitude.value == pytest.approx(3e-3, rel=0.04)
    times = large.time_constants
    assert (times.capture_decades.value, times.emission_decades.value) == pytest.approx((1.7, 1.7), rel=0.12)
    assert np.log10([times.capture_median.value, times.emission_median.value]) == pytest.approx(
        [1.48, 0], abs=0.2
    )
    assert times.correlation.value == pytest.approx(0.4, abs=0.1)
    raw = large.table().set_index("quantity")["raw"]
    assert raw["count"] < 5
    assert raw["amplitude"] > 3.7e-3
    assert not large.warnings


def test_each_cycles_corrected_count_is_what_a_perfect_detector_finds(large):
    _, perfect = campaign(0, 2000, noise=0, limit=0)
    assert large.cycles["window_count"].to_numpy() == pytest.approx(
        perfect.groupby("cycle").size() / 2000, rel=0.06
    )


def test_the_emitting_share_is_that_of_defects_played_one_by_one():
    rng, stresses = np.random.default_rng(0), (10, 10, 10, 1000, 1)  # so that charge is carried over
    defects = draw_defects(rng, 60_000, count=1)
    traces, emissions = play(rng, defects, 60_000, stresses, noise=0, limit=0, pause=200)
    cycles = Cycles.of(traces[traces["device"] == 0])
    _, slots, _ = bin_emissions(cycles, cycles.emissions(emissions).eval("moment = time - 0.005"))
    expected = np.bincount(slots.history, np.exp(EmittingShare(slots)(SHAPE)[0])) * len(defects)
    assert expected == pytest.approx(emissions.groupby("cycle").size(), rel=0.03)


@pytest.mark.parametrize("family", STEP_FAMILIES, ids=lambda family: family.name)
def test_the_gradient_is_the_likelihoods_slope(family):
    traces, emissions = campaign(0, 30)
    cycles = Cycles.of(traces)
    bins, slots, _ = bin_emissions(cycles, cycles.emissions(emissions).eval("moment = time - 0.005"))
    model = BinLikelihood(bins, np.zeros_like(bins.row), EmittingShare(slots), family)
    theta = np.r_[np.log([14, 2e-3]), SHAPE + 0.2, family.typical + 0.1]
    assert model(theta).gradient == pytest.approx(
        jacobian(lambda t: np.array(model(t).value), theta), rel=1e-4
    )


@pytest.mark.parametrize(("families", "widest"), [((EXPONENTIAL,), 2), (STEP_FAMILIES, 2.6)])
def test_intervals_cover_when_the_same_defects_return_in_every_cycle(monkeypatch, families, widest):
    """The count's interval is wider if the family of the steps is unknown, as it always is in use."""
    monkeypatch.setattr("labrtn.stats.bti.defects.population_model.STEP_FAMILIES", families)
    stresses, population = np.repeat([1, 30, 1000], 4), {"count": 5, "capture": (10, 1), "emission": (2, 0.8)}
    fits = [fit_population(*campaign(seed, 40, stresses, **population)) for seed in range(20)]
    assert np.mean([[fit.count.holds(5), fit.amplitude.holds(3e-3)] for fit in fits]) >= 0.87
    assert np.median([fit.count.high / fit.count.low for fit in fits]) < widest


def test_geometries_share_the_time_constants_and_show_the_area_law():
    parts = [campaign(size, 120, count=10 * size, eta=6e-3 / size, emission=(1, 1)) for size in (1, 3)]
    parts.append(campaign(0, 4))
    traces, emissions = (
        pd.concat(
            part[i].assign(device=part[i]["device"] + 1000 * k, width=80e-9 * (2 * k + 1))
            for k, part in enumerate(parts)
        )
        for i in (0, 1)
    )
    fit = fit_population(traces, emissions)
    scaling = fit_area_scaling(fit.geometries)
    assert (scaling.count_exponent.value, scaling.amplitude_exponent.value) == pytest.approx(
        (1, -1), abs=0.15
    )
    assert "4 devices were left out" in fit.warnings[0]


def test_log_spaced_samples_give_the_same_population():
    traces, emissions = campaign(0, 400, emission=(1, 0.7), noise=1e-4)
    samples = 0.05 + np.r_[0.01 * np.arange(5), 0.01 * 10 ** np.arange(0.7, 4.01, 0.1)]
    coarse = emissions.assign(time=samples[np.searchsorted(samples, emissions["time"] - 1e-9)])
    coarse = coarse.groupby(["device", "cycle", "time"], as_index=False)["amplitude"].sum()
    even, spaced = (
        fit_population(traces, emissions),
        fit_population(traces.assign(points_per_decade=10), coarse),
    )
    assert spaced.count.value == pytest.approx(even.count.value, rel=0.07)
    assert spaced.time_constants.emission_median.value == pytest.approx(
        even.time_constants.emission_median.value, rel=0.04
    )


def test_an_unusable_trace_gives_no_data():
    traces, emissions = campaign(0, 150, emission=(1, 1))
    traces["usable"] = (traces["device"] % 3 > 0) | (traces["cycle"] < 3)
    spoilt = (emissions["device"] % 3 == 0) & (emissions["cycle"] >= 3)
    fit = fit_population(traces, emissions.assign(amplitude=np.where(spoilt, 1.0, emissions["amplitude"])))
    assert fit.amplitude.holds(3e-3)
    assert fit.count.holds(10)
    assert fit.cycles["traces"].tolist() == [150, 150, 150, 100, 100]


def test_a_defect_found_as_an_rtn_trap_still_counts():
    rng = np.random.default_rng(0)
    defects = draw_defects(rng, 1000, emission=(1, 0.6))
    fast = defects["tau_capture"] < 0.05
    traces, emissions = play(rng, defects[~fast], 1000)
    traps = defects[fast].merge(pd.DataFrame({"cycle": range(5)}), how="cross")
    first = [fit_population(traces, emissions, traps=t).cycles["window_count"][0] for t in (None, traps)]
    in_window = np.exp(-0.05 / defects.loc[fast, "tau_emission"]).sum() / 1000
    assert first[1] - first[0] == pytest.approx(in_window, rel=0.15)


@pytest.mark.parametrize(("quiet", "codes"), [(150, []), (20, ["rtn_in_steps"])])
def test_rtn_edges_stay_out_of_the_step_sizes_or_are_warned_of(quiet, codes):
    traces, emissions = campaign(0, 300)
    traps = pd.DataFrame({"device": range(quiet, 300), "cycle": 0, "amplitude": 5e-3, "tau_emission": 1.0})
    hit = (emissions["device"] >= quiet) & (np.arange(len(emissions)) % 5 == 0)
    clean, spoilt = (
        fit_population(traces, table, traps=traps)
        for table in (emissions, emissions.assign(amplitude=emissions["amplitude"] + 5e-3 * hit))
    )
    before, after = (fit.steps[0].combined_tail(limit=0.025)["ppm_above"][0] for fit in (clean, spoilt))
    assert [warning.code for warning in spoilt.steps[0].warnings if "rtn" in warning.code] == codes
    assert (after == pytest.approx(before, rel=0.1)) == (not codes)
    assert spoilt.step_tally.left_out == ({} if codes else {"of_devices_with_rtn": 5 * 150})


def test_one_stress_time_gives_no_total_count():
    fit = fit_population(*campaign(0, 200, [100]))
    assert np.isnan(fit.count.value)
    assert fit.amplitude.holds(3e-3)
    with pytest.raises(InputError, match="3 different stress times"):
        population_yaml({"pmos": fit}, **CONDITIONS)


def test_a_population_mostly_outside_the_window_is_called_poorly_known():
    assert "poorly known" in str(fit_population(*campaign(0, 100, count=40, emission=(3000, 2.5))))


@pytest.mark.parametrize(
    ("family", "draw"),
    [
        ("lognormal", lambda rng, n: rng.lognormal(np.log(3e-3) - 0.7**2 / 2, 0.7, n)),
        ("bimodal_exponential", lambda rng, n: rng.exponential(np.where(rng.random(n) < 0.8, 1.25e-3, 0.01))),
    ],
)
def test_other_step_families_and_scattered_counts_are_fitted(family, draw):
    rng = np.random.default_rng(0)
    defects = draw_defects(rng, 600, count=10 * rng.gamma(4, 1 / 4, 600))
    defects["amplitude"] = draw(rng, len(defects))
    fit = fit_population(*play(rng, defects, 600, noise=2e-4, limit=3e-4))
    assert family in [model.family.name for model in fit.steps[0].models[:2]]
    assert (fit.count.value, fit.amplitude.value) == pytest.approx((10, 3e-3), rel=0.15)
    assert fit.count_scatter.value == pytest.approx(0.5, abs=0.1)
    assert not fit.warnings


def test_a_bins_probabilities_are_those_of_summed_steps():
    rng, edges = np.random.default_rng(0), np.exp(0.05 * np.arange(-20, 61, 20))
    bins = LogTimeBins(np.arange(5), np.zeros(5, int), edges, np.zeros(5))
    model = BinLikelihood(bins, np.zeros(5, int), lambda _: (np.zeros(1), np.zeros((1, 0))), LOGNORMAL)
    owner = np.repeat(np.arange(100_000), rng.poisson(2.5, 100_000))
    drops = np.bincount(owner, rng.lognormal(-0.5, 1, len(owner)), 100_000)
    assert model.probabilities(np.log([2.5, 1, 1])) == pytest.approx(
        (drops[:, None] < edges).mean(0), abs=0.005
    )


def test_shapes_that_no_model_has_are_noticed():
    rng = np.random.default_rng(0)
    defects = draw_defects(rng, 300)
    peaks = defects.assign(
        amplitude=rng.choice([2e-3, 8e-3], len(defects)) * rng.normal(1, 0.1, len(defects))
    )
    assert "no family fits" in str(fit_population(*play(rng, peaks, 300)))
    slanted = defects.assign(amplitude=defects["amplitude"] * defects["tau_emission"] ** 0.15)
    assert "change with the time constants" in str(fit_population(*play(rng, slanted, 300)))
    two = defects.assign(tau_emission=10 ** rng.normal(rng.choice([-0.7, 1.3], len(defects)), 0.2))
    fit = fit_population(*play(rng, two, 300))
    assert "not one lognormal" in str(fit)
    assert fit.count.high == np.inf


def test_the_simulator_reads_the_exported_population(large, tmp_path):
    path = tmp_path / "population.yaml"
    path.write_text(population_yaml({"pmos": large}, **CONDITIONS))
    drawn = Defects.draw(np.random.default_rng(0), Population.load(path), "pmos", 1000 * 80e-9 * 60e-9)
    assert len(drawn.amplitude) == pytest.approx(1000 * large.count.value, rel=0.04)
    assert drawn.amplitude.mean() == pytest.approx(large.amplitude.value / 1000, rel=0.04)
    capture, _ = drawn.time_constants(2.5, 0, 25)
    assert np.median(capture) == pytest.approx(large.time_constants.capture_median.value, rel=0.15)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda t, e: (t.drop(columns="dt"), e), "no column dt"),
        (lambda t, e: (t.assign(cycle=0), e), "no two may share"),
        (lambda t, e: (t.assign(noise=np.nan), e), "noise are missing"),
        (lambda t, e: (t.assign(usable=False), e), "no trace is usable"),
        (lambda t, e: (t.assign(temperature_c=25.0 + 100 * (t["device"] % 2)), e), "differ in temperature_c"),
        (lambda t, e: (t, e.assign(time=e["time"] * 1000)), "outside their trace's window"),
        (lambda t, e: (t, e.assign(amplitude=-e["amplitude"])), "must be positive"),
        (lambda t, e: (t, e[:0]), "a population needs"),
        (lambda t, e: (t[t["device"] < 5], e), "a population needs"),
    ],
)
def test_bad_tables_are_refused(spoil, message):
    with pytest.raises(InputError, match=message):
        fit_population(*spoil(*campaign(0, 20)))
