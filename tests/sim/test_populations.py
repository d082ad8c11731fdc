"""The defect populations that the simulator draws."""

import itertools

import numpy as np
import pytest
from scipy import stats

import labrtn
from labrtn.config import builtin
from labrtn.sim.physics.defects import Defects, Population, thermal_voltage

SMALLEST = 80e-9 * 60e-9


def load(tmp_path, amplitudes):
    times = "capture: {median: 1 s, decades: 1}, emission: {median: 1 s, decades: 1}"
    file = tmp_path / "population.yaml"
    file.write_text(f"pmos: [{{count: 10, amplitude: 2 mV, {times}, {amplitudes}}}]")
    return Population.load(file)


@pytest.mark.parametrize(
    ("text", "law"),
    [
        ("family: exponential", stats.expon()),
        ("family: lognormal, shape: 1.2", stats.lognorm(1.2)),
        ("family: gamma, shape: 3", stats.gamma(3)),
        ("family: weibull, shape: 0.7", stats.weibull_min(0.7)),
    ],
)
def test_amplitudes_follow_their_family_with_the_stated_mean_over_the_area(tmp_path, text, law):
    defects = Defects.draw(np.random.default_rng(0), load(tmp_path, text), "pmos", 2 * SMALLEST, 1000)
    assert stats.kstest(defects.amplitude / 1e-3 * law.mean(), law.cdf).pvalue > 1e-4


@pytest.mark.parametrize(
    ("text", "cause"),
    [("family: gamma", "need a shape"), ("shape: 2", "no shape"), ("family: gev", "family")],
)
def test_a_family_and_its_shape_must_agree(tmp_path, text, cause):
    with pytest.raises(labrtn.InputError, match=cause):
        load(tmp_path, text)


def test_the_nbti_population_has_the_usual_trends():
    population = Population.load(builtin.ROOT / "sim" / "population-nbti.yaml")
    defects = Defects.draw(np.random.default_rng(0), population, "pmos", SMALLEST, 200)

    def shift(volts, celsius, seconds):
        charged = 0.0
        for vg, time in (volts, seconds), (0.6, 0.01):
            capture, emission = defects.time_constants(vg, 0.0, celsius)
            charged += (emission / (capture + emission) - charged) * -np.expm1(
                -time / capture - time / emission
            )
        return defects.amplitude @ charged

    grid = np.array(list(itertools.product((1.8, 2.1, 2.4), (75, 100, 125), (10, 100, 1e3, 1e4))))
    terms = np.c_[
        np.ones(len(grid)), np.log(grid[:, 0]), -1 / thermal_voltage(grid[:, 1]), np.log(grid[:, 2])
    ]
    _, voltage, energy, time = np.linalg.lstsq(terms, np.log([shift(*row) for row in grid]))[0]
    assert 3 < voltage < 4
    assert 0.08 < energy < 0.12
    assert 0.15 < time < 0.25
