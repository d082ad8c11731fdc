"""The virtual defects, noise and transistor, against the laws that they should follow."""

import numpy as np
import pytest
from scipy.signal import welch

import labrtn
from labrtn.clock import sleep
from labrtn.core.acquisition import Burst
from labrtn.sim.physics import telegraph
from labrtn.sim.physics.cell import Cell
from labrtn.sim.physics.defects import Defects
from labrtn.sim.physics.devices import Source
from labrtn.sim.physics.noise import pink_noise
from labrtn.sim.physics.transistor import EkvTransistor
from tests.benches import PMOS, powered, rig, simulator

SMALLEST = 80e-9 * 60e-9
LARGE_PMOS = 55  # 1 um x 1 um, so that its shift is close to the population's mean


def test_the_generator_has_the_dwell_times_it_was_given():
    trace = labrtn.simulate_trace(
        np.arange(2_000_000) * 1e-3, [(2.0, 0.3, 0.1)], noise=0.5, adc_step=0.25, seed=1
    )
    edges = np.flatnonzero(np.diff(trace.occupied[0]))
    dwells, was_occupied = np.diff(edges) * 1e-3, trace.occupied[0][edges[1:]]
    assert [dwells[~was_occupied].mean(), dwells[was_occupied].mean()] == pytest.approx(
        [0.3, 0.1], rel=0.05
    )  # 5,000 each
    assert np.std(trace.values - trace.clean) == pytest.approx(np.hypot(0.5, 0.25 / 12**0.5), rel=0.01)
    assert np.all(trace.values % 0.25 == 0)


def test_the_generator_repeats_with_its_seed_and_refuses_nonsense():
    first, second = (
        labrtn.simulate_trace([1, 2, 3], emissions=[(2.5, 4)], noise=1, seed=3) for _ in range(2)
    )
    assert first.values.tolist() == second.values.tolist()
    assert first.clean.tolist() == [4, 4, 0]
    with pytest.raises(labrtn.InputError, match="rising"):
        labrtn.simulate_trace([1, 1])


def test_flicker_noise_has_unit_variance_in_each_decade():
    frequency, power = welch(pink_noise(np.random.default_rng(0), 2**19), nperseg=2**14)
    for low in (1e-3, 1e-2):
        band = (frequency >= low) & (frequency < 10 * low)
        assert power[band].sum() * frequency[1] == pytest.approx(1, rel=0.1)


def test_a_sample_is_the_average_over_its_aperture():
    times, rng = np.arange(200.0), np.random.default_rng(0)
    run = telegraph.switch(
        rng, np.array([True]), np.array([3.0]), np.array([2.0]), np.array([1.0]), times, 0.5
    )
    fine = times[:, None] + np.linspace(0, 0.5, 2001)
    plain = 3.0 * (np.searchsorted(run.edges[0], fine) % 2 == 0).mean(axis=1)
    assert run.shift == pytest.approx(plain, abs=0.01)


def test_a_defect_too_fast_to_follow_shows_as_its_mean():
    arguments = np.array([False]), np.array([1.0]), np.array([3e-9]), np.array([1e-9])
    assert telegraph.switch(
        np.random.default_rng(0), *arguments, np.arange(100.0), 0.5
    ).shift == pytest.approx(0.25, abs=1e-3)


def test_occupancy_follows_the_rate_equation():
    count = 200_000
    states = telegraph.advance(
        np.random.default_rng(0), np.zeros(count, bool), np.full(count, 2.0), np.full(count, 6.0), 1.5
    )
    assert states.mean() == pytest.approx(0.75 * (1 - np.exp(-1)), abs=0.005)


def test_counts_grow_and_amplitudes_shrink_with_area():
    population, rng = simulator().population, np.random.default_rng(0)
    for size in (1, 10):
        drawn = [Defects.draw(rng, population, "pmos", size * SMALLEST) for _ in range(1000)]
        counts = [len(defects.amplitude) for defects in drawn]
        assert [np.mean(counts), np.var(counts)] == pytest.approx([13 * size] * 2, rel=0.12)
        assert np.concatenate([defects.amplitude for defects in drawn]).mean() == pytest.approx(
            3e-3 / size, rel=0.03
        )


def test_time_constants_obey_detailed_balance_and_arrhenius():
    defects = Defects.draw(np.random.default_rng(0), simulator().population, "pmos", SMALLEST)
    (capture_1, emission_1), (capture_2, emission_2) = (
        defects.time_constants(vg, 0, 25) for vg in (0.6, 0.7)
    )
    assert np.log(capture_2 / emission_2 * emission_1 / capture_1) == pytest.approx(
        -0.1 * defects.depth / 0.025693, rel=1e-4
    )
    assert emission_1 == pytest.approx(defects.tau_emission)
    assert defects.time_constants(2.5, 0, 25)[0] == pytest.approx(defects.tau_capture)
    hot = defects.time_constants(0.6, 0, 125)[1]
    assert np.log(emission_1 / hot) == pytest.approx(
        defects.emission_energy * (1 / 0.025693 - 1 / 0.034310), rel=1e-3
    )


def test_the_transistor_has_the_textbook_limits():
    model = EkvTransistor(mobility_reduction=0, slope_factor=1)
    weak, weaker, strong = model.current(np.array([-0.3, -0.3592, 0.8]), 0.01, 1, 25)
    assert weak / weaker == pytest.approx(10, rel=0.01)  # 59.2 mV a decade
    assert strong == pytest.approx(300e-6 * (0.8 - 0.005) * 0.01, rel=0.01)


def test_thresholds_spread_by_pelgroms_law():
    settings = simulator()
    cells = [
        Cell(device, settings, 0, 0)
        for device in settings.bench.chip.devices.values()
        if device.geometry == "80x60"
    ]
    assert np.std([cell.vth for cell in cells]) == pytest.approx(2.5e-9 / SMALLEST**0.5, rel=0.06)


def loss_of_current(folder, stressed, volts):
    """At the start and the end of a recovery trace of the large device."""
    with powered(folder) as parts:
        analyzer, chip = parts.bench.instrument("analyzer"), parts.bench
        sampling = parts.bench.settings.acquisition("measure_drain", 0.1, 1000)
        analyzer.force({"measure_gate": -0.6, "measure_drain": -0.1, "stress_gate": volts})
        chip.switch(LARGE_PMOS, "measure")
        fresh, _ = analyzer.spot("measure_drain")
        chip.switch(LARGE_PMOS, "standby")
        chip.switch(stressed, "stress")
        analyzer.arm(Burst(sampling, sampling.samples, 1e-5))
        sleep(parts.clock, 1e4)
        chip.switch(LARGE_PMOS, "measure")
        analyzer.trigger()
        sleep(parts.clock, 1000)
        return 1 - analyzer.collect().current[[0, -1]] / fresh


def test_only_real_stress_of_the_right_cell_gives_recovery_and_a_permanent_part(tmp_path):
    first, last = loss_of_current(tmp_path / "right", LARGE_PMOS, -2.5)
    assert first > 3 * last > 0.03
    assert loss_of_current(tmp_path / "wrong cell", PMOS, -2.5)[0] < first / 10
    assert loss_of_current(tmp_path / "no stress", LARGE_PMOS, 0)[0] < first / 10


def test_the_chip_notices_each_kind_of_harm(tmp_path):
    with rig(tmp_path) as parts:
        chip = parts.world.chip
        chip.set_lines(0, 1)
        chip.set_lines(0, 0)
        chip.set_rail(0, "core", 1.2)
        chip.set_rail(0, "io", 3.7)  # a few cells wake on the measure path
        chip.set_source(0, "measure_drain", Source(1.4, 1e-3))
    for seen, expected in zip(
        chip.violations, ["unpowered", "out of order", "3.7 V", "1.4 V", "share the measure"], strict=True
    ):
        assert expected in seen
