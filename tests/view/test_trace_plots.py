"""The figure of `result.plot()`, for each kind of result and each method."""

from dataclasses import replace

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib.figure import Figure

from labrtn.analysis import analyze_recovery, analyze_rtn
from labrtn.analysis.results import Defect, Meter
from labrtn.errors import Diagnostic
from labrtn.view.charts.trace import decimate
from tests.analysis.published.traces import trace


def drawn(result):
    """The panels by name, once the figure has been rendered as a notebook would."""
    figure = result.plot()
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert figure.get_suptitle() == result.headline
    assert figure.canvas.manager is None  # pyplot does not hold on to it
    return {axes.get_label(): axes for axes in figure.axes}


def test_an_rtn_figure_shows_a_lone_spike_and_leaves_the_settings_alone():
    settings = dict(mpl.rcParams.copy())
    result = analyze_rtn(1e-5 - 1e-9 * trace(0, 30_000, [(30, 99, 99), (12, 50, 50)])[0], 1e-3, method="mle")
    result.values[12_345] = 1.1e-5
    panels = drawn(result)
    assert set(panels) == {"trace", "traps", "lag", "spectrum", "dwells", "diagonal-60", "diagonal-200"}
    assert (panels["lag"].get_xlabel(), panels["lag"].get_ylabel()) == ("I(t) (µA)", "I(t + Δt) (µA)")
    measured = panels["trace"].lines[0].get_ydata()
    assert (measured.max(), len(measured)) == (1.1e-5, 3000)
    assert [text.get_text() for text in panels["traps"].get_yticklabels()] == ["1: 30.0 nA", "2: 12.0 nA"]
    assert all(dict.get(mpl.rcParams, key) == settings[key] for key in settings if key != "backend")


@pytest.mark.parametrize(("start", "scale"), [(1, "log"), (0, "linear")])
def test_a_recovery_figure_marks_emissions_and_hides_no_sample(start, scale):
    values = 1e-6 * (trace(0, 1000, [])[0] + 50 * (np.arange(1000) < 100))
    axes = drawn(analyze_recovery(start + np.arange(1000), values, quantity="vth", method="mle"))["trace"]
    assert axes.get_xscale() == scale
    assert [text.get_text().split()[1] for text in axes.texts] == ["µV"]


@pytest.mark.parametrize("values", [[np.nan] * 30, [1e-6] * 30, [0.0]])
def test_an_empty_result_shows_its_reason(values):
    result = analyze_rtn(values, 1.0, method="gmm")
    panels = drawn(result)
    assert set(panels) == {"trace"}
    assert result.warnings[-1] in panels["trace"].figure.get_supxlabel()


def test_a_multi_state_defect_has_a_lane_with_its_states():
    state = np.repeat(np.uint8([0, 1, 2, 1] * 10), 25)
    values = np.array([0, 10, 27])[state] + trace(0, 1000, [])[0]
    defect = Defect(levels=np.array([0, 10, 27.0]), rates=(1 - np.eye(3)) / 50, state=state)
    for result in analyze_rtn(values, 1, method="mle"), analyze_recovery(range(1000), values, method="mle"):
        lanes = drawn(replace(result, traps=(), defects=(defect,)))["traps"]
        assert [text.get_text() for text in lanes.get_yticklabels()] == ["defect 1"]
        assert len(set(lanes.lines[0].get_ydata())) == 3


def test_the_fit_is_stairs_only_without_a_filter_and_no_line_crosses_a_gap():
    times = np.arange(1000) + 500.0 * (np.arange(1000) > 600)
    result = analyze_rtn(trace(0, 1000, [(30, 50, 50)])[0], times=times, method="mle")
    for meter, upright in (Meter(), True), (Meter(time_constant=3), False):
        x, y = drawn(replace(result, meter=meter))["trace"].lines[1].get_data()
        assert np.any((np.diff(x) == 0) & (np.abs(np.diff(y)) > 0)) == upright
        assert np.isnan(y).any()


def test_a_figure_of_the_user_s_is_used_and_many_warnings_are_counted():
    figure, result = Figure(), analyze_rtn([1.0], 1.0, method="mle")
    assert replace(result, diagnostics=(Diagnostic("doubt", "Doubt."),) * 9).plot(figure=figure) is figure
    assert "5 more" in figure.get_supxlabel()


@pytest.mark.parametrize("log", [False, True])
def test_decimation_keeps_extremes_and_gaps(log):
    x, y = np.arange(1.0, 100_001), np.zeros(100_000)
    y[[0, 5000, 77_777, -1]], y[40_000:50_000] = [1, -2, 3, 4], np.nan
    few_x, few_y = decimate(x, y, columns=200, log=log)
    assert set(few_y[~np.isnan(few_y)]) == {0, 1, -2, 3, 4}
    assert np.isnan(few_y[(few_x > 43_000) & (few_x < 47_000)]).all()
    assert len(few_x) <= 400
    assert np.all(np.diff(few_x) >= 0)


def test_the_criteria_of_the_mixture_are_least_at_the_levels_found():
    result = analyze_rtn(trace(0, 5000, [(30, 99, 99), (12, 50, 50)])[0], 1.0, quantity="vth", method="gmm")
    assert result.criteria.bic.argmin() + 1 == len(result.levels) == 4
    extra = result.criteria.bic - result.criteria.aic
    np.testing.assert_allclose(extra, 2 * np.arange(1, len(extra) + 1) * (np.log(5000) - 2))
    assert drawn(result)["criteria"].get_xlabel() == "Number of levels M"


def test_the_sampler_s_figure_separates_the_traps_and_shows_their_posteriors():
    result = analyze_rtn(trace(0, 1500, [(30, 60, 60), (12, 30, 30)])[0], 1.0, quantity="vth", method="mcmc")
    panels = drawn(result)
    steps = {line.get_label(): np.ptp(line.get_ydata()) for line in panels["separated-traps"].lines}
    assert (steps["trap 1"], steps["trap 2"]) == pytest.approx((30, 12), rel=0.05)
    assert len(panels["posterior-tau_capture"].get_legend().texts) == 2
