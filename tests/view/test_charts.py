"""Charts as data, and the two ways of drawing them."""

import base64
import json
from dataclasses import replace
from io import BytesIO
from itertools import product
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.image import imread
from scipy import stats

from labrtn import open_run
from labrtn.analysis import analyze_rtn
from labrtn.core.formatting import FRACTION, interval_text, quantity_text, setting_text
from labrtn.reports.findings import findings
from labrtn.reports.report_data import ReportData
from labrtn.reports.statistics import Options, Report, mean_recovery
from labrtn.stats import (
    DefectCentric,
    fit_amplitudes,
    fit_power_law,
    fit_ring_oscillators,
    fit_time_constants,
    locate_traps,
)
from labrtn.stats.rings.ranges import RingDesign
from labrtn.view.charts import ageing, classic, distributions, kinetics, matplotlib_backend
from labrtn.view.charts.amplitudes import amplitude_charts
from labrtn.view.charts.chart import Axis, Chart, Line, Points, stairs, y_error_bars
from labrtn.view.charts.chart_data import numbers_csv
from labrtn.view.charts.overlay import overlaid
from labrtn.view.charts.probability_plot import z_error_bars, z_scores
from labrtn.view.charts.trace import SignalLabel, samples_chart
from labrtn.view.live import bokeh_backend
from tests.view.helpers import telegraph

CURRENT = SignalLabel("Current", "A")


def data_of(result, traces=None, **conditions):
    report = Report().under(**conditions)
    report.add_result("any", result)
    columns = ["kind", "trace", "unit", "geometry", "trusted", "verdict"]
    table = pd.DataFrame(columns=columns) if traces is None else traces.assign(geometry="a", verdict="used")
    return ReportData(None, Options(), table.astype({"trusted": bool}), report)


def labelled(chart, label):
    """Also checks that both renderers take the chart."""
    matplotlib_backend.chart_figure(chart)
    json.dumps(bokeh_backend.contents(chart), allow_nan=False)
    return next(mark for mark in chart.legend if mark.label.startswith(label))


def gap(points, curve):
    """The largest distance in Z between a curve and the central points."""
    central, known = np.abs(points.y) < 2, np.isfinite(curve.y)
    return np.abs(np.interp(points.x, curve.x[known], curve.y[known]) - points.y)[central].max()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (quantity_text(-3.2e-6, "A"), "−3.20 µA"),
        (quantity_text(0.0123, FRACTION), "1.23 %"),
        (quantity_text(12345.0, "counts"), "12,300 counts"),
        (setting_text(1e4, "s"), "10 ks"),
        (setting_text(100.0, "s"), "100 s"),
        (setting_text(-2.5, "V"), "−2.5 V"),
        (interval_text(1.0001e9, 1.0004e9, "Hz"), "1.0001 GHz to 1.0004 GHz"),
        (interval_text(0.0, np.inf, "s"), "0 s to ∞"),
    ],
)
def test_numbers(text, expected):
    assert text == expected


@pytest.mark.parametrize(
    ("axis", "expected"),
    [
        (Axis("f", "Hz", (1.2e9, 1.200004e9)), ["1.200000", "1.200001", "f (GHz)"]),
        (Axis("t", "s", (1e-3, 1e3), log=True), ["10⁻³", "10⁻²", "t (s)"]),
        (Axis("S", "A²/Hz", (1e-22, 1e-18), log=True), ["10⁻²²", "10⁻²¹", "S (A²/Hz)"]),
        (Axis("Loss", FRACTION, (0, 0.04)), ["0", "1", "Loss (%)"]),
        (Axis("ΔVth", "V", (0, 0.04)), ["0", "10", "ΔVth (mV)"]),
        (Axis("", "", (-0.6, 0.6), whole=True), ["0", ""]),
    ],
)
def test_ticks(axis, expected):
    chart = Chart("", "", Axis(""), axis, [Line(np.zeros(1), np.ones(1))])
    axes = matplotlib_backend.chart_figure(chart).axes[0]
    low, high = np.multiply(axis.limits, [1 - 1e-9, 1 + 1e-9])
    shown = [tick.get_text() for tick in axes.get_yticklabels() if low <= tick.get_position()[1] <= high]
    assert [*shown[:2], axes.get_ylabel()] == expected


@given(st.lists(st.floats(-1e12, 1e12) | st.just(np.nan) | st.just(np.inf), max_size=5), st.booleans())
def test_an_axis_holds_every_value_that_it_can_show(values, log):
    values = [value for value in values if not 0 < abs(value) < 1e-30]
    low, high = Axis.around("", "", values, log=log).limits
    assert low < high
    assert all(low <= value <= high for value in values if np.isfinite(value) and (value > 0 or not log))


@given(st.lists(st.sampled_from([0.0, 1.0, np.nan]), min_size=2, max_size=20))
def test_stairs_hold_each_value_until_the_next(values):
    x, y = stairs(np.arange(len(values), dtype=float), np.array(values))
    np.testing.assert_array_equal(y[np.searchsorted(x, np.arange(len(values) - 1) + 0.5)], values[:-1])


def test_no_zoom_into_a_million_samples_hides_a_spike_or_sends_many_points():
    rng = np.random.default_rng(0)
    times, values, spike = 1e-3 * np.arange(1, 10**6 + 1), rng.normal(size=10**6), 654_321
    values[spike] = 50
    for kind in ("rtn", "recovery"):
        for reach in (None, 300, 3, 0.01):
            window = reach and (times[spike] - reach * rng.random(), times[spike] + reach * rng.random())
            chart = samples_chart(times, values, CURRENT, kind, window)
            sent = bokeh_backend.contents(chart)["sources"]["lines"]["ys"][0]["float64"]
            drawn = np.frombuffer(base64.b64decode(sent))
            assert drawn.max() == 50 < chart.y.limits[1]
            assert len(drawn) <= 3000


def test_a_sample_between_two_gaps_is_drawn():
    values = np.r_[np.zeros(1000), np.nan, 5, np.nan, np.zeros(1000)]
    marks = samples_chart(np.arange(len(values), dtype=float), values, CURRENT, "rtn").marks
    assert [list(mark.y) for mark in marks if isinstance(mark, Points)] == [[5]]


def test_the_classic_views_agree_with_the_planted_trap():
    result = analyze_rtn(1e-9 * np.round(telegraph(20_000), 2), 1e-3)
    histogram = classic.histogram_chart(result, CURRENT)
    outline, model = labelled(histogram, "measured"), labelled(histogram, "fitted")
    centres, counts = (outline.x[1:-1:2] + outline.x[2::2]) / 2, outline.y[1:-1:2]
    assert counts.sum() == 20_000
    assert np.abs(np.interp(centres, model.x, model.y) - counts).max() < 0.08 * counts.max()  # no comb

    # Only rising jumps: the time-lag plot is bright above the diagonal, and dark below.
    lag = classic.time_lag_chart(replace(result, values=np.repeat([0, 1e-9], 50)), CURRENT)
    url = bokeh_backend.contents(lag)["sources"]["picture"]["url"][0]
    picture = imread(BytesIO(base64.b64decode(url.partition(",")[2])))[..., 0]
    assert picture[:128, :128].max() > 0.4 > picture[128:, 128:].max()


def test_z_scores_keep_both_tails_whole():
    values = np.random.default_rng(0).normal(size=50_000)
    points = z_scores(0, np.r_[values, np.nan])
    assert len(points.x) <= 400
    np.testing.assert_array_equal(points.x[-10:], np.sort(values)[-10:])
    np.testing.assert_array_equal(points.x[:10], np.sort(values)[:10])
    assert np.abs(points.x - points.y)[np.abs(points.y) < 2].max() < 0.05


def test_a_fit_above_a_detection_limit_runs_through_its_points():
    amplitudes = np.random.default_rng(0).exponential(3e-3, 5000)
    fits = fit_amplitudes(amplitudes, models=["exponential", "lognormal"], detection_limit=2e-3)
    data = data_of(fits, kind="rtn", unit="V")
    chart, errors = amplitude_charts(data)
    assert errors.y.names == ("exponential", "lognormal")
    assert np.diff(labelled(errors, "all amplitudes").x) > 0
    assert gap(labelled(chart, "measured"), labelled(chart, "exponential (best)")) < 0.15
    data.statistics.add("tails", "", fits.combined_tail())
    best, tail = findings(data)[0].rows
    assert (best.value, float(tail.value.split()[0])) == ("exponential", pytest.approx(3 * 6.608, rel=0.05))


def test_the_rings_fit_runs_through_their_points():
    ring = {"stages": 7, "k_n": 0.8, "k_p": 1.8}
    swings = RingDesign(**ring).shifts(DefectCentric(0.5, 1e-3)).sample(800)
    traces = pd.DataFrame({"kind": "ring", "trace": range(800), "trusted": True, "df_over_f": swings})
    fit = fit_ring_oscillators(swings, **ring, layers=1)
    data = data_of(fit, traces.assign(df_over_f_raw=swings + 1e-3), kind="ring")
    (chart,) = distributions.ring_charts(data)
    assert gap(labelled(chart, "without noise"), labelled(chart, "defect-centric")) < 0.2
    assert float(findings(data)[0].rows[0].value) == pytest.approx(0.5, rel=0.15)


def test_an_ellipse_holds_its_share_of_the_time_constants():
    from matplotlib.path import Path

    logs = stats.multivariate_normal([1, -1], [[2, 0.9], [0.9, 1]]).rvs(2000, random_state=0)
    law = fit_time_constants(*10**logs.T).corrected
    (chart,) = overlaid(
        [(SimpleNamespace(conditions={}), SimpleNamespace(time_constants=law))], kinetics._population_chart
    )
    for label, share in ("90%", 0.9), ("50%", 0.5):
        area = labelled(chart, label)
        inside = Path(np.log10([area.x, area.y]).T).contains_points(logs)
        assert inside.mean() == pytest.approx(share, abs=0.035)  # three standard errors


def test_a_trap_is_drawn_at_its_planted_depth():
    vg, kt = np.array([0.6, 0.7, 0.8, 0.9]), 0.025693
    table = pd.DataFrame({"device": 1, "vg": vg, "temperature_c": 25.0, "switches": 2000})
    planted = {"amplitude": 1e-3, "tau_capture": np.exp(-0.3 * (vg - 0.75) / kt), "tau_emission": 1.0}
    for name, value in planted.items():
        table[name], table[f"{name}_low"], table[f"{name}_high"] = value, 0.94 * value, 1.06 * value
    data = data_of(locate_traps(table))
    ratios, locations = kinetics.bias_charts(data.statistics)
    np.testing.assert_allclose(labelled(ratios, "device 1").y, planted["tau_capture"])
    assert labelled(locations, "trusted").x == pytest.approx([0.3], abs=0.002)
    assert findings(data)[0].table.rows[0][0] == "1"


@pytest.mark.parametrize("log", [False, True])
def test_an_axis_widens_to_show_every_interval_and_an_open_one_runs_to_its_edge(log):
    points = Points(np.array([1.0, 2.0]), np.array([5.0, 6.0]), label="=1+1")
    marks = [y_error_bars(points, [0.01, 4.0], [700.0, np.inf]), points]
    chart = Chart("a", "", Axis("t", "s"), Axis("ΔVth", "V", (4.0, 7.0), log), marks)
    assert chart.y.limits[0] < 0.01 < 700 < chart.y.limits[1]
    np.testing.assert_array_equal(chart.drawn[0].y, [0.01, 700, np.nan, 4, chart.y.limits[1], np.nan])
    table = pd.read_csv(BytesIO(numbers_csv(chart)))
    assert table.iloc[1].tolist() == ["a", "'=1+1", "points", 2, 6, 4, np.inf]
    assert list(table)[3:] == ["x: t (s)", "y: ΔVth (V)", "y_low", "y_high"]


def test_the_bars_of_z_scores_hold_the_true_quantile():
    held = []
    for seed in range(200):
        bars = z_error_bars(z_scores(0, np.random.default_rng(seed).normal(size=60)))
        drawn = np.isfinite(bars.low)
        held += list(((bars.low < bars.points.x) & (bars.points.x < bars.high))[drawn])
    assert np.mean(held) == pytest.approx(0.95, abs=0.03)


def test_nine_conditions_share_one_plot_and_each_has_its_own_look():
    report, rng, times = Report(), np.random.default_rng(0), np.tile([10.0, 100.0, 1000.0], 12)
    for volts, celsius in product((-1.8, -2.1, -2.4), (75.0, 100.0, 125.0)):
        shifts = 1e-4 * volts**4 * times**0.2 * rng.lognormal(0, 0.1, len(times))
        law = fit_power_law(times, shifts, devices=np.repeat(np.arange(12), 3))
        report.under(kind="recovery", temperature_c=celsius, stress_vg=volts).add_result("power_law", law)
    (chart,) = ageing.growth_charts(report)
    assert len({(mark.color, mark.symbol) for mark in chart.legend}) == len(chart.legend) == 9
    hottest = labelled(chart, "125\N{NO-BREAK SPACE}°C, −2.4")
    assert hottest.y == pytest.approx(1e-4 * 2.4**4 * times[:3] ** 0.2, rel=0.1)


def test_the_recovery_curves_begin_and_end_at_the_measured_mean_shifts(campaign, monkeypatch):
    data = ReportData.of(open_run(campaign), Options()).with_statistics()
    (chart,) = ageing.recovery_charts(data)
    means = data.statistics["shifts"][0].table
    assert [line.label for line in chart.legend] == ["10 s", "100 s", "1 ks"]
    assert [line.y[0] for line in chart.legend] == pytest.approx(list(means["total"]), abs=3e-4)
    assert [line.y[-1] for line in chart.legend] == pytest.approx(list(means["remainder"]), abs=3e-4)

    # Traces that are not read are rebuilt from their emissions. An error that all of them share must cancel.
    monkeypatch.setattr(mean_recovery, "MAX_TRACES_READ", 14)
    (partly_read,) = ageing.recovery_charts(data)
    (offset,) = ageing.recovery_charts(
        replace(data, traces=data.traces.eval("shift_start = shift_start + 1"))
    )
    for whole, part, other in zip(chart.legend, partly_read.legend, offset.legend, strict=True):
        assert part.y == pytest.approx(whole.y, abs=1e-3)
        assert other.y == pytest.approx(part.y)
