"""How a run's tables are sorted and reported. tests/cli/test_stats.py goes through a real run."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from labrtn import InputError
from labrtn.reports.statistics import Options, load_runs, run_statistics
from tests.stats.helpers import campaign

CONDITIONS = {
    "type": "pmos",
    "geometry": "80x60",
    "stress_vg": -2.5,
    "stress_vd": 0.0,
    "vg": -0.6,
    "vd": -0.1,
}
SOUND = {
    "flags": 0,
    "analyzed": True,
    "trusted": True,
    "only_rough": False,
    "accepted": False,
    "excluded": False,
    "gradual": False,
    "unit": "V",
    "warning_list": "",  # one text stands for a list of one
    "aperture": 0.005,
    "traps": 0,
    "defects": 0,
    "t_start": np.nan,
    "earlier_stress": np.nan,
    "stress_time_error": 0.0,
}
TRAP_COLUMNS = ["kind", "trace", "device", "cycle", "amplitude", "tau_capture", "tau_emission"]


@pytest.fixture(autouse=True)
def _few_trials(monkeypatch):
    monkeypatch.setattr("labrtn.reports.statistics.amplitudes._GUARD_TRIALS", 20)


def step(number=0, devices=20, first=0, count=8, eta=3e-3, **columns):
    """Each device ends its window with a shift of 1 mV."""
    traces, emissions = campaign(number, devices, (1, 30, 1000), count=count, eta=eta, emission=(1, 0.7))
    drops = emissions.groupby(["device", "cycle"])["amplitude"].sum().rename("drop")
    traces = traces.join(drops, on=["device", "cycle"]).fillna(0)
    traces = traces.assign(
        **CONDITIONS | SOUND | {"kind": "recovery", "step": number, "temperature_c": 25.0} | columns,
        trace=1000 * number + traces.index,
        stress_planned=traces["stress_time"],
        shift_start=traces["drop"] + 1e-3,
        shift_end=1e-3,
    )
    emissions = emissions.merge(traces[["device", "cycle", "kind", "trace"]])
    return [table.assign(device=table["device"] + first) for table in (traces, emissions)]


def run_of(*steps, traps=None, state="finished", name="run", die=None):
    traces, emissions = (pd.concat(tables, ignore_index=True) for tables in zip(*steps, strict=True))
    traps = pd.DataFrame(columns=TRAP_COLUMNS, dtype=float).astype({"kind": str}) if traps is None else traps
    return SimpleNamespace(
        traces=traces,
        emissions=emissions,
        traps=traps,
        curves=traces[:0],
        corrections=pd.DataFrame(columns=["status"]),
        status={"state": state},
        path=Path(name),
        attributes={"recipe": {"steps": [{"stress": {"recovery": {"interval": 0.01, "duration": 100}}}] * 3}}
        | ({"bench": {"chip_id": die}} if die else {}),
    )


def test_each_cycle_has_its_total_recovered_part_and_remainder():
    run = run_of(step())
    shifts = run_statistics(run).tables()["shifts"]
    recovered = run.emissions.groupby("cycle")["amplitude"].sum().to_numpy() / 20
    assert shifts["stress_time"].tolist() == [1, 30, 1000]
    assert (
        pytest.approx(np.array([recovered + 1e-3, recovered, [1e-3] * 3]))
        == shifts[["total", "recovered", "remainder"]].to_numpy().T
    )


def test_every_trace_left_out_is_counted_under_its_reason():
    run = run_of(step(), state="running")
    run.traces.loc[0, ["flags", "trusted"]] = 2, False
    run.traces.loc[10:15, ["trusted", "warning_list"]] = False, "Hum."
    run.traces.loc[20, "unit"] = "A"
    run.traces.loc[21, ["analyzed", "trusted", "noise", "unit"]] = False, False, np.nan, None
    report = run_statistics(run)
    tally = report["traces"][0]
    expected = {
        "traces": 60,
        "used": 49,
        "not_analysed": 1,
        "flagged_device": 3,
        "not_converted": 1,
        "untrusted": 6,
        "not_selected": 0,
        "excluded": 0,
        "earlier_stress": 0,
    }
    assert tally.table.drop(columns="kind").to_dict("records") == [expected]
    assert report["cycles"][0].table["traces"].sum() == 49
    for words in ("is running", "1 devices with a flagged trace", "Hum."):
        assert words in str(tally)
    assert run_statistics(run, Options(untrusted=True, flagged=True))["traces"][0].table["used"][0] == 58


def test_types_and_temperatures_are_kept_apart_and_the_file_holds_one_condition():
    hot = step(1, 12, 50, temperature_c=np.linspace(124.6, 125.4, 36))
    nmos = step(2, first=100, eta=9e-3, type="nmos", stress_vg=2.5, vg=0.6, vd=0.1)
    report = run_statistics(run_of(step(), hot, nmos))
    fits = {(s.conditions["type"], s.conditions["temperature_c"]): s for s in report["population"]}
    assert set(fits) == {("pmos", 25), ("pmos", 125), ("nmos", 25)}
    assert fits["nmos", 25].result.amplitude.low > fits["pmos", 25].result.amplitude.high
    assert report.population_yaml()[1] == "nmos and pmos, stress Vg 2.5 V, read Vg 0.6 V, 25 C"


def test_geometries_give_the_area_law_and_gradual_ones_only_shifts():
    wide = step(1, 20, 100, count=24, eta=2e-3, geometry="240x60", width=240e-9)
    large = step(2, 6, 200, geometry="1000x1000", width=1e-6, length=1e-6, gradual=np.arange(18) % 2 == 0)
    report = run_statistics(run_of(step(eta=6e-3), wide, large))
    scaling = report["area_scaling"][0].result
    assert scaling.count_exponent.holds(1)
    assert scaling.amplitude_exponent.holds(-1)
    assert report["shifts"][0].table["geometry"].unique().tolist() == ["80x60", "240x60", "1000x1000"]
    assert "18 traces were left out" in str(report["population"][0])


def test_currents_give_a_population_but_no_shifts_and_no_file():
    run = run_of(step(unit="A"))
    run.traces[["shift_start", "shift_end"]] = np.nan
    report = run_statistics(run)
    assert report["population"][0].conditions["unit"] == "A"
    assert not report["shifts"]
    with pytest.raises(InputError, match="Id-Vg sweep"):
        report.population_yaml()


def test_too_few_devices_cost_only_the_sections_that_need_more():
    report = run_statistics(run_of(step(devices=3)))
    assert "defect population could not be computed: a population needs" in str(report)
    assert len(report["shifts"][0].table) == 3


def test_rtn_traps_are_corrected_for_the_limit_and_counted_once():
    rng = np.random.default_rng(0)
    device = np.repeat(np.arange(60), rng.poisson(2, 60))
    planted = pd.DataFrame({"device": device, "amplitude": rng.exponential(2e-3, len(device))})
    planted[["tau_capture", "tau_emission"]] = 10 ** rng.normal(-0.3, 0.5, (len(device), 2))
    traces, emissions = step(devices=60, kind="rtn")
    traps = planted[planted["amplitude"] > 9e-4].merge(traces[["device", "kind", "trace", "cycle"]])
    traces["traps"] = traps["trace"].value_counts().reindex(traces["trace"], fill_value=0).to_numpy()
    report = run_statistics(run_of((traces, emissions[:0]), traps=traps))
    count = report["traps"][0].table.iloc[0]
    assert count["raw_high"] < 2
    assert count["corrected_low"] < 2 < count["corrected_high"]
    assert report["time_constants"][0].result.corrected.capture_decades.holds(0.5)


def test_a_run_without_results_is_refused():
    with pytest.raises(InputError, match="no analyzed"):
        run_statistics(run_of(step(analyzed=False)))


def test_devices_stressed_under_another_condition_are_left_out_with_the_reason():
    report = run_statistics(run_of(step(), step(1, 30, stress_vg=-1.8)))  # 20 used devices and 10 fresh ones
    assert report["traces"][0].table["earlier_stress"].tolist() == [60]
    assert "earlier_stress" in report.as_dict()["sections"][0]["codes"]
    shifts = {section.conditions["stress_vg"]: section.table for section in report["shifts"]}
    assert (shifts[-2.5]["traces"].tolist(), shifts[-1.8]["traces"].tolist()) == ([20] * 3, [10] * 3)


def test_stress_from_another_run_counts_only_if_that_run_is_given_too():
    first, later = run_of(step(), name="a", die="die-1"), run_of(step(), name="b", die="DIE-1")
    later.attributes["origin"] = 1e6
    later.traces["earlier_stress"] = 1031 + np.tile([0, 1, 31], 20)
    assert set(load_runs(later).traces["verdict"]) == {"earlier_stress"}
    assert "stressed before" in str(run_statistics(later)["shifts"][0])
    both = load_runs([later, first]).traces
    assert both["usable"].all()
    assert both[both["device"] == 0].sort_values("order")["run"].tolist() == [1, 1, 1, 0, 0, 0]


@pytest.mark.parametrize(("count", "agree"), [(8, True), (16, False)])
def test_dies_are_pooled_and_compared(count, agree):
    report = run_statistics([run_of(step(0), name="a"), run_of(step(1, count=count), name="b")])
    assert report["shifts"][0].table["traces"].tolist() == [40] * 3
    assert report["dies"][0].table[["die", "agree"]].to_numpy().tolist() == [["a", agree], ["b", agree]]
    for name in ("shifts", "population", "lifetime"):
        assert ("the dies differ" in str(report[name][0])) != agree
    with pytest.raises(InputError, match="each of them once"):
        run_statistics([run_of(step())] * 2)


def test_a_selection_keeps_the_stress_of_the_cycles_that_it_drops():
    report = run_statistics(run_of(step()), Options(select=("stress_planned>1", "device=0-14")))
    assert report["traces"][0].table[["used", "not_selected"]].to_numpy().tolist() == [[30, 30]]
    assert report["power_law"][0].table["stress_time"].tolist() == [31, 1031]
    with pytest.raises(InputError, match="no trace of run has device=99"):
        run_statistics(run_of(step()), Options(select=("device=99",)))


def test_amperes_are_explained_by_the_sweeps_temperature():
    run = run_of(step(devices=3, unit="A", temperature_c=125.0))
    run.curves = run.traces[:1].assign(temperature_c=25.0)
    assert "the sweeps are at 25 C" in str(run_statistics(run)["traces"][0])


@pytest.mark.parametrize("seed", range(3))
def test_counts_in_equal_counts_used_plus_counts_left_out(seed):
    run, rng = run_of(step(seed, 30)), np.random.default_rng(seed)
    for column, spoilt in {"flags": 2, "trusted": False, "gradual": True, "shift_start": np.nan}.items():
        run.traces.loc[rng.choice(90, 3), column] = spoilt
    report = run_statistics(run, Options(select=("device!=3",)))
    stored = {"traces": len(run.traces), "emissions": len(run.emissions), "traps": 0}
    tallies = {(s.name, tally.what): tally for s in report.sections for tally in s.tallies}
    for (_, what), tally in tallies.items():
        assert stored[what] == tally.total == tally.used + sum(tally.left_out.values())
    assert tallies["shifts", "traces"].used == report["shifts"][0].table["traces"].sum()
    assert tallies["population", "traces"].used == report["cycles"][0].table["traces"].sum()
    assert tallies["amplitudes", "emissions"].used == report["amplitudes"][0].result.traps
    assert tallies["power_law", "traces"].used == report["power_law"][0].table["devices"].sum()
    histogram = report["counts"][0].table
    assert tallies["counts", "emissions"].used == histogram["defects"] @ histogram["devices"]


def test_untrusted_traces_count_in_the_total_shift_but_not_in_the_population():
    report = run_statistics(run_of(step(trusted=np.arange(60) >= 15)))
    assert report["shifts"][0].table["traces"].tolist() == [20] * 3
    assert report["cycles"][0].table["traces"].tolist() == [15] * 3
