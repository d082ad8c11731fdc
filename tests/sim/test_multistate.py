"""The options that make traces harder: a third state, hum and settling."""

import numpy as np
import pytest
from scipy.linalg import expm

import labrtn
from labrtn.sim.physics.cell import Cell
from labrtn.sim.physics.multistate import transition_matrix
from labrtn.sim.truth import planted_shifts, read_record
from tests.benches import PMOS, bti, interrupt_at, simulator, simulator_file

CAPTURE, EMISSION = 0.05, 0.02
QUIET = {"noise__white": 0, "noise__flicker": 0}


def cell_with(count=1, **changes):
    """A device that is biased at time 0, with this many defects of known time constants."""
    taus = {"capture": {"median": CAPTURE, "decades": 0}, "emission": {"median": EMISSION, "decades": 0}}
    family = {"count": count, "amplitude": 3e-3, **taus}
    settings = simulator(population__reference__stress_vg=0.6, population__pmos=[family], **QUIET, **changes)
    cells = (Cell(settings.bench.chip.devices[PMOS], settings, seed, 0) for seed in range(100))
    cell = next(cell for cell in cells if len(cell.defects.amplitude) == count)
    cell.set_bias(-0.6, -0.1)
    return cell


def shifts(cell, times, aperture):
    """The threshold shift behind each sample."""
    current = cell.sample(np.random.default_rng(0), times, aperture, np.zeros(len(times)), 25)
    grid = np.linspace(-0.05, 0.05, 20001)
    return np.interp(current, cell._current(grid, 25), grid)


def dwells(kind, **options):
    """A defect's levels, and the level and length of each dwell in 1,000 s of samples."""
    cell = cell_with(multistate={kind: {"share": 1, **options}})
    levels = np.unique(cell.chains[0].levels)
    level = np.abs(shifts(cell, np.arange(2_000_000) * 5e-4, 1e-9)[:, None] - levels).argmin(axis=1)
    edges = np.flatnonzero(np.diff(level))
    return levels, level[edges[1:]], np.diff(edges) * 5e-4


def test_a_three_level_defect_passes_through_its_middle_level():
    levels, level, seconds = dwells("three_level", second_step=0.5, slower=2)
    assert levels / levels[1] == pytest.approx([0, 1, 1.5])
    middle = 1 / (1 / EMISSION + 1 / (2 * CAPTURE))
    means = [seconds[level == n].mean() for n in range(3)]
    assert means == pytest.approx([CAPTURE, middle, 2 * EMISSION], rel=0.08)  # 2,000 dwells or more of each
    assert np.mean(np.abs(np.diff(level)) == 2) < 0.02  # only where a dwell is shorter than a sample


@pytest.mark.parametrize(
    ("kind", "options"),
    [("anomalous", {"burst": 20, "pause": 2 / 0.07}), ("volatile", {"active": 1, "inactive": 2})],
)
def test_a_defect_that_stops_has_bursts_and_pauses(kind, options):
    _, level, seconds = dwells(kind, **options)
    pauses = seconds[(level == 0) & (seconds > 0.6)]  # 12 capture times
    assert seconds[level == 1].mean() == pytest.approx(EMISSION, rel=0.08)
    assert pauses.mean() - 0.6 == pytest.approx(2.1, rel=0.25)  # about 220; one in 21 runs on into the next
    assert np.sum(level == 1) / len(pauses) == pytest.approx(21 * np.exp(0.6 / 2.1), rel=0.25)


def test_the_chances_after_a_wait_are_the_matrix_exponential():
    generator = np.array([[-2.0, 2, 0], [3, -3.5, 0.5], [0, 7, -7]])
    rates = np.array([[2, 3], [0.5, 7]])
    assert transition_matrix(rates, 0.4) == pytest.approx(expm(0.4 * generator), rel=1e-3)
    stiff = transition_matrix(np.array([[1e-3, 1e-26], [1e26, 3e26]]), 1e3)[0]
    assert stiff == pytest.approx([np.exp(-1), 0.75 * -np.expm1(-1), 0.25 * -np.expm1(-1)], rel=1e-3)


def test_hum_and_settling_are_averaged_over_the_aperture():
    hum, settling = {"amplitude": 1e-3, "frequency": 60}, {"amplitude": 4e-3, "time_constant": 0.03}
    times = 0.003 + 0.01 * np.arange(50)
    fine = times[:, None] + np.linspace(0, 0.005, 2001)
    plain = (1e-3 * np.sin(2 * np.pi * 60 * fine) + 4e-3 * np.exp(-fine / 0.03)).mean(axis=1)
    cell = cell_with(0, noise__hum=hum, noise__settling=settling)
    assert shifts(cell, times, 0.005) == pytest.approx(plain, abs=2e-6)


def test_shares_above_one_are_refused():
    with pytest.raises(labrtn.InputError, match="add up to more than 1"):
        simulator(multistate={"anomalous": {"share": 0.6}, "volatile": {"share": 0.6}})


def test_a_campaign_meets_every_kind_and_resumes(tmp_path, monkeypatch):
    kinds = {kind: {"share": 0.3} for kind in ("three_level", "anomalous", "volatile")}
    path = tmp_path / "run"
    with monkeypatch.context() as stopping:
        interrupt_at(stopping, 20)
        with pytest.raises(KeyboardInterrupt):
            labrtn.run(bti(3), path, sim=simulator_file(tmp_path, multistate=kinds), analyze=False)
    assert labrtn.resume(path, analyze=False).status["stored"] == 6
    devices = list(read_record(path / "truth", "device"))
    assert {chain["kind"] for device in devices for chain in device["multistate"].values()} == set(kinds)
    assert planted_shifts(path / "truth")["shift"].max() > 1e-3
