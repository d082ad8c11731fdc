"""The depth and the energies of RTN traps, from planted traps over bias and temperature."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import labrtn
from labrtn.errors import InputError
from labrtn.sim.physics.defects import Defects, Reference
from labrtn.stats import locate_traps

K = 8.617333e-5
VOLTS, CELSIUS = (0.5, 0.55, 0.6, 0.65, 0.7), (25, 40, 55)
FITTED = ["depth", "level", "capture_energy", "emission_energy"]
AT = {"vg": 0.6, "temperature_c": 40}
TRAP = {"amplitude": 2e-3, "depth": 0.3, "level": 0.02, "capture_energy": 0.5, "emission_energy": 0.7}


def random_traps(rng, count):
    return [
        {
            "amplitude": 5e-4 + rng.exponential(2e-3),
            "depth": rng.uniform(0.1, 0.6),
            "level": rng.normal(0, 0.04),
            "capture_energy": rng.uniform(0.2, 1.0),
            "emission_energy": rng.uniform(0.2, 1.0),
            "tau": 10 ** rng.uniform(-2.5, 0.5),
            "share": rng.uniform(0.2, 0.9),
            "drift": rng.normal(-0.5, 0.7),
        }
        for _ in range(count)
    ]


def sightings(traps, rng, *, volts=VOLTS, celsius=CELSIUS, device=0):
    """What 100 s traces at 1 ms would show, with each trap's truth given at AT."""
    rows = []
    for vg, temperature, (planted, trap) in product(volts, celsius, enumerate(traps)):
        trap = {"tau": 0.05, "share": 0.6, "drift": 0, "bend": 0} | trap
        kt, kt_0, dv = K * (temperature + 273.15), K * 313.15, vg - 0.6
        lowered = trap["depth"] * dv + trap["bend"] * dv**2
        capture = (trap["capture_energy"] - trap["share"] * lowered) / kt - trap["capture_energy"] / kt_0
        emission = (trap["emission_energy"] + (1 - trap["share"]) * lowered) / kt - trap[
            "emission_energy"
        ] / kt_0
        taus = trap["tau"] * np.exp([capture + trap["level"] / kt_0, emission])
        dwells = rng.poisson(100 / taus.sum())
        if dwells < 2 or taus.min() < 1e-3:
            continue
        amplitude = trap["amplitude"] * np.exp(trap["drift"] * dv + rng.normal(0, 0.02))
        row = {"device": device, "vg": vg, "temperature_c": temperature, "switches": 2 * dwells}
        row |= bounded("amplitude", amplitude, amplitude * np.exp([-0.04, 0.04]))
        for name, total in zip(("tau_capture", "tau_emission"), rng.gamma(dwells, taus), strict=True):
            row |= bounded(name, total / dwells, total / stats.gamma.ppf([0.975, 0.025], dwells))
        rows.append(row | {"planted": planted})
    return pd.DataFrame(rows)


def bounded(name, value, interval):
    return {name: value, f"{name}_low": interval[0], f"{name}_high": interval[1]}


def covers(found, truth, name):
    return found[f"{name}_low"] <= truth[name] <= found[f"{name}_high"]


def one(trap=TRAP, *, at=AT, **conditions):
    (found,) = locate_traps(sightings([trap], np.random.default_rng(0), **conditions), **at).traps.iloc
    return found


def test_intervals_cover_in_devices_of_four_traps():
    rng = np.random.default_rng(0)
    planted = [random_traps(rng, 4) for _ in range(30)]
    table = pd.concat(sightings(traps, rng, device=i) for i, traps in enumerate(planted))
    result = locate_traps(table.sample(frac=1, random_state=0), **AT)
    owners = result.sightings.groupby(["device", "trap"])["planted"].agg(set)
    trusted = result.traps[result.traps["trusted"]].to_dict("records")
    pure = [
        (t, planted[t["device"]][min(own)])
        for t in trusted
        if len(own := owners[t["device"], t["trap"]]) == 1
    ]
    assert len(pure) >= max(0.97 * len(trusted), 100)
    covered = [covers(*pair, name) for pair in pure for name in FITTED if not np.isnan(pair[0][name])]
    assert 0.92 < np.mean(covered) < 0.985  # 95%, give or take three standard errors
    assert np.median([found["depth_high"] - found["depth_low"] for found, _ in pure]) < 0.04


def test_the_simulators_defects_come_back_through_the_trace_analysis():
    reference = Reference(stress_vg=0.6, read_vg=0.6, temperature_c=40)
    truth = {"depth": [0.25, 0.4], "capture_energy": [0.5, 0.8], "emission_energy": [0.7, 0.45]}
    amplitude, capture, emission = np.array([[4e-3, 1.5e-3], [0.06, 0.04], [0.03, 0.08]])
    defects = Defects(reference, np.zeros(2), amplitude, capture, emission, *map(np.array, truth.values()), 0)
    truth["level"] = K * 313.15 * np.log(capture / emission)
    rows = []
    for seed, (vg, celsius) in enumerate(product((0.54, 0.6, 0.66), CELSIUS)):
        traps = list(zip(amplitude, *defects.time_constants(vg, 0.1, celsius), strict=True))
        trace = labrtn.simulate_trace(np.arange(20_000) * 1e-3, traps, noise=2e-4, seed=seed)
        for trap in labrtn.analyze_rtn(trace.values, 1e-3, quantity="vth").traps:
            rows.append({"device": "a", "vg": vg, "temperature_c": celsius, "switches": trap.switches})
            for name in ("amplitude", "tau_capture", "tau_emission"):
                rows[-1] |= bounded(name, getattr(trap, name), getattr(trap, f"{name}_interval"))
    found = locate_traps(pd.DataFrame(rows), **AT).traps
    assert found["sightings"].tolist() == [9, 9]
    for name in FITTED:  # eight values at once, so three standard errors rather than two
        half = (found[f"{name}_high"] - found[f"{name}_low"]) / 2
        assert (abs(found[name] - truth[name]) < 1.5 * half).all()
        assert (half < 0.1).all()


def test_traps_of_one_amplitude_are_told_apart_by_their_time_constants():
    traps = [TRAP | {"tau": 0.01}, TRAP | {"tau": 0.3, "depth": 0.15}]
    found = locate_traps(sightings(traps, np.random.default_rng(0)), **AT).traps
    assert sorted(found["depth"]) == pytest.approx([0.15, 0.3], abs=0.03)


def test_amplitudes_may_be_currents_that_grow_with_the_gate_voltage():
    table = sightings([TRAP, TRAP | {"amplitude": 3e-3, "tau": 0.1}], np.random.default_rng(0))
    table[["amplitude", "amplitude_low", "amplitude_high"]] *= (table[["vg"]].to_numpy() - 0.42) ** 1.3
    assert locate_traps(table).traps["sightings"].tolist() == [15, 15]


def test_two_equal_traps_are_reported_as_ambiguous():
    result = locate_traps(sightings([TRAP, TRAP], np.random.default_rng(0)))
    assert result.traps.empty
    assert "ambiguous" in result.warnings[0]


def test_repeats_are_told_from_equal_traps_by_the_trace_column():
    table = sightings([TRAP, TRAP], np.random.default_rng(0)).rename(columns={"planted": "trace"})
    assert locate_traps(table).traps["sightings"].tolist() == [len(table)]


def test_energies_move_with_the_quoted_voltage():
    here, there = one(), one(at=AT | {"vg": 1.6})
    moved = (there[FITTED] - here[FITTED]).tolist()
    assert moved == pytest.approx([0, -0.3, -0.6 * 0.3, 0.4 * 0.3], abs=0.01)


def test_one_temperature_gives_depth_and_level_but_no_activation_energy():
    found = one(celsius=(39.9, 40.2))
    assert found[["capture_energy", "emission_energy"]].isna().all()
    assert found[["depth", "level"]].tolist() == pytest.approx([0.3, 0.02], abs=0.01)
    assert np.isnan(one(celsius=(25,))["level"])


def test_one_voltage_gives_activation_energies_only_at_that_voltage():
    found = one(volts=(0.6,))
    assert np.isnan(found["depth"])
    assert found["capture_energy"] == pytest.approx(0.5, abs=0.03)
    assert one(volts=(0.5,))[FITTED].isna().all()
    assert one(volts=(0.5,), at={})["capture_energy"] == pytest.approx(0.518, abs=0.04)


def test_pmos_voltages_count_by_magnitude():
    table = sightings([TRAP], np.random.default_rng(0))
    found = locate_traps(table.assign(vg=-table["vg"]), **AT).traps.iloc[0]
    assert found["vg"] == -0.6
    assert found[FITTED].tolist() == pytest.approx(one()[FITTED].tolist())


def test_the_surface_potentials_share_is_taken_out():
    found = one(TRAP | {"depth": 0.1 + 0.9 * 0.2}, at=AT | {"surface_slope": 0.1})
    assert found["depth"] == pytest.approx(0.2, abs=0.01)


@pytest.mark.parametrize(
    ("change", "conditions", "warning"),
    [
        ({"bend": 0.8}, {}, "do not follow"),
        ({"depth": -0.2}, {}, "with the gate"),
        ({"depth": 1.2}, {"volts": (0.57, 0.585, 0.6, 0.615, 0.63)}, "deeper"),
        ({}, {"volts": (0.55, 0.6), "celsius": (40,)}, "too few"),
    ],
)
def test_a_trap_that_the_model_does_not_describe_is_untrusted(change, conditions, warning):
    found = one(TRAP | change, **conditions)
    assert not found["trusted"]
    assert warning in found["warnings"]


def test_scatter_beyond_the_stated_errors_widens_the_intervals():
    rng = np.random.default_rng(0)
    table = pd.concat(sightings([TRAP], rng, device=device) for device in range(40))
    columns = ["tau_capture", "tau_capture_low", "tau_capture_high"]
    table[columns] *= rng.lognormal(0, 0.15, (len(table), 1))
    found = locate_traps(table, **AT).traps
    assert np.mean([covers(row, TRAP, "depth") for row in found.iloc]) > 0.85


def test_each_row_left_out_says_why():
    table = sightings([TRAP], np.random.default_rng(0))
    table.loc[0, "switches"] = 3
    table.loc[1, "tau_emission_high"] = np.inf
    table.loc[2, ["amplitude", "amplitude_low", "amplitude_high"]] *= 10
    result = locate_traps(table)
    assert [why.split()[0] for why in result.sightings["left_out"][:3]] == ["fewer", "an", "no"]
    assert (result.sightings["trap"] >= 0).tolist() == [False] * 3 + [True] * 12
    assert len(result.warnings) == 3
    assert locate_traps(table[:0]).traps.columns.equals(result.traps.columns)


@pytest.mark.parametrize(
    ("spoil", "options", "message"),
    [
        (lambda table: table.drop(columns="switches"), {}, "no column switches"),
        (lambda table: table.assign(vg=table["vg"] - 0.6), {}, "both signs"),
        (lambda table: table.assign(vg="high"), {}, "other than a number"),
        (lambda table: table.assign(temperature_c=np.nan), {}, "missing"),
        (lambda table: table.assign(amplitude=-1), {}, "must be positive"),
        (lambda table: table.assign(device=None), {}, "no device"),
        (lambda table: table, {"temperature_c": -300}, "Celsius"),
        (lambda table: table, {"surface_slope": 1}, "surface_slope"),
    ],
)
def test_bad_input_is_named(spoil, options, message):
    with pytest.raises(InputError, match=message):
        locate_traps(spoil(sightings([TRAP], np.random.default_rng(0))), **options)
