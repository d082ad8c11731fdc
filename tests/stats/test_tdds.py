"""Time-dependent defect spectroscopy, against planted defects."""

import numpy as np
import pandas as pd
import pytest

from labrtn import InputError
from labrtn.stats import find_defects
from labrtn.stats.bti.tdds.kinetics import DefectObservations
from tests.stats.helpers import play

NAMES = ["amplitude", "tau_capture", "tau_emission"]
STRESSES = np.repeat([0.1, 1, 10, 100, 1000], 50)


def tables(planted, seed=0, stresses=STRESSES, devices=1):
    defects = pd.DataFrame(planted, columns=NAMES).merge(
        pd.DataFrame({"device": range(devices)}), how="cross"
    )
    return play(np.random.default_rng(seed), defects, devices, stresses)


def test_the_planted_defects_come_back():
    planted = [(9e-3, 30, 5), (5e-3, 0.5, 0.2), (4.9e-3, 3, 20), (2e-3, 100, 1)]
    result = find_defects(*tables(planted))
    assert result.defects["trusted"].all()
    assert result.defects["amplitude"].to_numpy() == pytest.approx(np.array(planted)[:, 0], rel=0.02)
    assert np.abs(np.log(result.defects[NAMES[1:]] / np.array(planted)[:, 1:])).max(axis=None) < np.log(1.6)
    assert (result.emissions["defect"] >= 0).mean() > 0.95


def test_the_error_of_the_curve_is_not_averaged_out_and_does_not_blur_the_clusters():
    traces, emissions = tables([(5.5e-3, 3, 5), (5e-3, 3, 5)])
    size = emissions["amplitude"]
    stated = emissions.assign(amplitude_high=size + 1.96 * np.hypot(1e-4, 0.1 * size))
    defects = find_defects(traces.assign(gm_error=0.1), stated).defects
    assert list(defects["amplitude"]) == pytest.approx([5.5e-3, 5e-3], rel=0.02)
    assert list(defects["amplitude_high"] / defects["amplitude"]) == pytest.approx([1.21] * 2, abs=0.02)


@pytest.mark.parametrize("tau_emission", [0.04, 150])
def test_both_ends_of_the_window_are_allowed_for(tau_emission):
    truth = (6e-3, 5, tau_emission)
    result = find_defects(*tables([truth], devices=12))
    defects = result.defects
    assert len(defects) == 12
    assert not 0.5 < result.emissions["time"].mean() / tau_emission < 2  # the plain mean is far off
    assert defects["tau_emission"].median() == pytest.approx(tau_emission, rel=0.15)
    held = [(defects[f"{n}_low"] < t) & (t < defects[f"{n}_high"]) for n, t in zip(NAMES, truth, strict=True)]
    assert np.mean(held) >= 0.85


def test_a_capture_faster_than_every_stress_has_only_a_bound():
    defect = find_defects(*tables([(5e-3, 1e-4, 1)])).defects.iloc[0]
    assert np.isnan(defect["tau_capture"])
    assert defect["tau_capture_low"] == 0
    assert defect["tau_capture_high"] < 0.1


def test_two_defects_in_one_sample_are_not_a_third():
    result = find_defects(*tables([(8e-3, 0.01, 0.06), (5e-3, 0.01, 0.06)], stresses=np.ones(600)))
    assert (result.emissions["amplitude"] > 11e-3).sum() >= 5
    assert result.defects["amplitude"].to_numpy() == pytest.approx([8e-3, 5e-3], rel=0.02)


def test_a_defect_with_two_heights_is_one_defect():
    traces, emissions = tables([(5e-3, 1, 1)])
    emissions.loc[emissions["cycle"] % 2 == 0, "amplitude"] *= 1.18
    assert len(find_defects(traces, emissions).defects) == 1


def test_equal_and_faint_defects_are_not_trusted():
    doubts = find_defects(*tables([(5e-3, 1, 1), (5e-3, 1, 1), (1e-3, 1, 10)])).defects["doubt"]
    assert "twice in a cycle" in doubts.iloc[0]
    assert "detection limit" in doubts.iloc[-1]


def test_a_slow_defect_is_doubted_only_if_there_were_pauses():
    traces, emissions = tables([(5e-3, 5, 200)])
    assert find_defects(traces, emissions).defects["trusted"].all()
    assert "standby" in find_defects(traces.assign(pause=50.0), emissions).defects["doubt"][0]


def test_unrelated_steps_make_no_defect():
    rng, (traces, _) = np.random.default_rng(0), tables([(5e-3, 1, 1)])
    unrelated = {"cycle": rng.integers(250, size=100), "time": 10 ** rng.uniform(-1, 2, 100), "device": 0}
    result = find_defects(traces, pd.DataFrame(unrelated | {"amplitude": 1e-3 * 10 ** rng.random(100)}))
    assert result.defects.empty
    assert "100 of them unassigned" in str(result)


def test_one_late_outlier_does_not_move_the_emission_constant():
    traces, emissions = tables([(5e-3, 50, 0.5)])
    late = emissions.head(1).assign(cycle=0, time=20.0)
    clean, spoilt = (
        DefectObservations(
            STRESSES, *(np.full(250, t) for t in (0.05, 100, 100)), time - 0.01, time
        ).constants()
        for table in (emissions, pd.concat([late, emissions]))
        for time in [table.set_index("cycle")["time"].reindex(traces["cycle"]).to_numpy()]
    )
    assert [constant.value for constant in spoilt[:2]] == pytest.approx(
        [c.value for c in clean[:2]], rel=0.01
    )


def test_a_defect_that_emits_in_the_first_samples_is_not_trusted():
    defects = find_defects(*tables([(9e-3, 1, 0.04), (5e-3, 1, 1)])).defects
    assert list(defects["doubt"]) == ["too fast for the sampling", ""]


def test_the_likelihood_is_a_plain_forward_pass():
    rng, (capture, emission, ceiling) = np.random.default_rng(0), (3.0, 40.0, 0.8)
    stress, time = rng.uniform(1, 9, 37), np.where(rng.random(37) < 0.4, rng.uniform(1, 50, 37), np.nan)
    empty, charged = 1.0, 0.0
    for applied, t in zip(stress, time, strict=True):
        total = empty + charged
        charged = ceiling * total + (charged - ceiling * total) * np.exp(-applied / capture)
        own = 0.0 if np.isnan(t) else charged * (np.exp(-(t - 0.1) / emission) - np.exp(-t / emission))
        outlier = 0.99 if np.isnan(t) else 0.01 * (np.log(t / (t - 0.1)) / np.log(100) + 0.1 / 49.5) / 2
        lost = charged * (np.exp(-0.5 / emission) - np.exp(-50 / emission))
        charged *= np.exp(-70 / emission)
        empty, charged = own + outlier * (total - lost - charged), outlier * charged
    record = DefectObservations(stress, *(np.full(37, t) for t in (0.5, 50, 70)), time - 0.1, time)
    assert record.log_likelihood(np.log([[capture, emission, ceiling]])) == pytest.approx(
        np.log(empty + charged)
    )


def test_too_few_cycles_are_refused():
    with pytest.raises(InputError, match="20 usable cycles"):
        find_defects(*tables([(5e-3, 1, 1)], stresses=[10] * 5))
