"""How results print and tabulate, and the descriptors that they offer."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

from labrtn.analysis import analyze_recovery, analyze_rtn
from labrtn.analysis.results import Defect, Emission, Meter
from labrtn.core.formatting import engineering
from labrtn.errors import Diagnostic, InputError
from tests.analysis.auto.traces import markov
from tests.analysis.published.traces import trace


@pytest.fixture(scope="module")
def rtn():
    values, _ = trace(0, 200_000, [(30, 400, 200), (12, 20, 50)])
    return analyze_rtn(1e-5 - 1e-9 * values, 1e-3, method="mle")


@pytest.fixture(scope="module")
def empty():
    return analyze_rtn([np.nan] * 30, 1.0, method="mle")


def test_printing(rtn):
    trap = replace(
        rtn.traps[0],
        amplitude=3e-8,
        amplitude_interval=(2.9991e-8, 3.0009e-8),
        tau_capture=0.9,
        tau_capture_interval=(0.5, np.inf),
    )
    text = repr(
        replace(
            rtn,
            traps=(trap,),
            noise=1e-9,
            trusted=False,
            diagnostics=(Diagnostic("few_switches", "Record for longer."),),
        )
    )
    assert text.startswith("1 trap, 4 levels; NOT trusted (method mle)\n200,000 samples, noise 1.00 nA")
    assert "30.000 nA [29.991, 30.009]  900 ms [500 ms, inf s]" in text
    assert text.endswith("! Record for longer.")
    assert text.isascii()


def test_levels_are_printed_when_traps_do_not_explain_them(rtn):
    lines = str(replace(rtn, traps=(), independent=False)).splitlines()
    assert lines[0].startswith("4 levels that independent traps do not explain")
    assert lines[3].split()[:3] == ["1", "9.9580", "uA"]


@pytest.mark.parametrize(("value", "text"), [(0.01234, "12.3 mV"), (-999.9e-6, "-1.00 mV"), (0, "0.00 V")])
def test_engineering(value, text):
    assert engineering(value, "V") == text


def test_tables_keep_their_columns_when_empty(rtn, empty):
    table = rtn.to_pandas()
    assert table.loc[2, "amplitude"] == rtn.traps[1].amplitude
    assert (
        tuple(table.loc[1, ["tau_emission_low", "tau_emission_high"]]) == rtn.traps[0].tau_emission_interval
    )
    assert table.switches.tolist() == [trap.switches for trap in rtn.traps]
    assert empty.to_pandas().dtypes.equals(table.dtypes)
    assert "no traps" in repr(empty)


def test_emissions_print_and_tabulate():
    emission = Emission(time=18.33, amplitude=5e-3, amplitude_interval=(4e-3, 6e-3))
    result = replace(analyze_recovery([1], [1], quantity="vth", method="mle"), emissions=(emission,))
    assert "18.33 s  5.00 mV [4.00, 6.00]" in repr(result)
    assert result.emissions_to_pandas().to_dict("records") == [
        {"time": 18.33, "amplitude": 5e-3, "amplitude_low": 4e-3, "amplitude_high": 6e-3}
    ]


def test_time_lag_pairs_never_span_a_gap(empty):
    result = replace(empty, values=np.array([1, 2, np.nan, 4, 5]))
    assert np.array(result.time_lag()).tolist() == [[1, 4], [2, 5]]
    assert np.array(result.time_lag(lag=2)).tolist() == [[2], [4]]
    with pytest.raises(InputError, match="lag"):
        result.time_lag(lag=0)


def test_weighted_time_lag_matches_the_paper_s_sum(empty):
    values = np.tile([0, 0, 6, 12], 50) + np.random.default_rng(0).normal(size=200)  # one way round
    lag = replace(empty, values=values, noise=1.0).weighted_time_lag()
    bells = np.exp(-0.5 * (values[:, None] - lag.axis) ** 2)
    exact = bells[:-1].T @ bells[1:]
    assert np.abs(lag.density - exact / exact.max()).max() < 0.01


def test_dwells_are_counted_whole_and_follow_their_time_constants(rtn):
    occupied = np.repeat([True, False, True, False, True], [4, 1, 30, 7, 9])
    ((idle, full),) = replace(rtn, traps=(replace(rtn.traps[0], occupied=occupied),)).dwell_histograms()
    assert (idle.durations.tolist(), full.durations.tolist()) == ([0.001, 0.007], [0.03])
    assert (idle.counts.sum(), full.counts.sum()) == (2, 1)
    for dwells in rtn.dwell_histograms()[1]:
        assert dwells.counts.sum() == len(dwells.durations)
        assert np.all(np.abs(dwells.counts - dwells.expected) < 4 * np.sqrt(dwells.expected) + 2)


@pytest.mark.parametrize("missing", [0, 0.3])
def test_the_spectrum_is_the_sum_of_lorentzians_and_white_noise(rtn, missing):
    values = np.where(np.random.default_rng(0).random(200_000) < missing, np.nan, rtn.values)
    spectrum = replace(rtn, values=values).spectrum()
    firm = spectrum.frequency > 10  # each of these bands averages hundreds of lines
    assert np.mean(spectrum.measured[firm] / spectrum.model[firm]) == pytest.approx(1, abs=0.06)
    tau = 1 / (1 / 0.02 + 1 / 0.05)
    machlup = 4 * 12e-9**2 * tau**2 / 0.07 / (1 + (2 * np.pi * spectrum.frequency * tau) ** 2)
    low = spectrum.frequency < 50
    assert spectrum.lorentzians[1, low] / machlup[low] == pytest.approx(1, abs=0.1)


def test_descriptors_of_an_empty_result_are_empty(empty):
    assert empty.dwell_histograms() == []
    assert empty.spectrum().model.size == empty.weighted_time_lag().density.size == 0


CYCLE = np.array([[0, 0.2, 0], [0.02, 0, 0.3], [0.1, 0, 0]])  # no detailed balance, so complex eigenvalues


def test_a_multi_state_defect_prints_its_states_and_rates(rtn):
    defect = Defect(levels=np.array([0, 2e-9, 5e-9]), rates=CYCLE, state=np.uint8([0, 0, 1, 2]))
    recovery = analyze_recovery([1], [1], method="mle")
    for result, headline in (
        (replace(rtn, traps=(), defects=(defect,), independent=False), "1 multi-state defect, 4 levels;"),
        (replace(recovery, defects=(defect,)), "no emissions, 1 multi-state defect;"),
    ):
        assert result.headline.startswith(headline)
        assert "1 2.00 nA 25.0% 3.12 s 0.02/s - 0.3/s" in " ".join(repr(result).split())


@pytest.mark.parametrize(
    ("meter", "noise_is_filtered"),
    [
        (Meter(), False),
        (Meter(aperture=1), False),
        (Meter(aperture=0.5, time_constant=4), True),
        (Meter(time_constant=4), False),
        (Meter(taps=np.array([0.5, 0.3, 0.2])), True),
    ],
)
def test_the_spectrum_s_model_has_the_meter_and_every_state(empty, meter, noise_is_filtered):
    rng, n, fine, levels = np.random.default_rng(0), 2**17, 8, np.array([0, 4, 9.0])
    signal = levels[markov(rng, CYCLE / fine, n * fine)].reshape(n, fine)
    pole = np.exp(-1 / meter.time_constant) if meter.time_constant else 0

    def filtered(values):
        return lfilter((1 - pole) * meter.taps, [1, -pole], values)

    fitted, noise = filtered(signal[:, : max(int(meter.aperture * fine), 1)].mean(axis=1)), rng.normal(size=n)
    noise = filtered(noise) if noise_is_filtered else noise
    defect = Defect(levels=levels, rates=CYCLE, state=np.zeros(n, np.uint8))
    known = {"fitted": fitted, "noise": noise.std(), "defects": (defect,), "meter": meter}
    spectrum = replace(empty, values=fitted + noise, **known).spectrum()
    firm = spectrum.frequency > 0.03  # over 450 lines in a band, which scatter by 7% at most
    assert np.sqrt(np.mean(np.log(spectrum.measured[firm] / spectrum.model[firm]) ** 2)) < 0.07


def test_dwells_and_the_spectrum_follow_the_real_times(rtn):
    kept = np.arange(200_000) % 20_000 < 16_000
    stamps = rtn.times[kept]
    traps = tuple(replace(trap, occupied=trap.occupied[kept]) for trap in rtn.traps)
    gapped = replace(rtn, values=rtn.values[kept], fitted=rtn.fitted[kept], traps=traps, time_stamps=stamps)
    assert gapped.spectrum().frequency[0] == pytest.approx(1 / 160)
    stays = np.concatenate([dwells.durations for dwells in gapped.dwell_histograms()[1]])
    assert stays.sum() == pytest.approx(160, abs=2)
    assert stays.max() < 4  # the length of a gap
