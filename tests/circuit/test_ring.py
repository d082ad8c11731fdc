"""`SpiceRing` and `labrtn spice`, against ngspice's own measurements and edited model cards."""

import json
import subprocess

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from typer.testing import CliRunner

from labrtn.circuit import SpiceRing, ngspice
from labrtn.circuit.results import MonteCarlo
from labrtn.cli import app
from labrtn.errors import InputError
from labrtn.stats import DefectCentric

needs_ngspice = pytest.mark.skipif(not ngspice.executable(), reason=ngspice.MISSING)
DEFECTS = DefectCentric([4.00, 0.142], [0.121e-3, 3.17e-3])
MODEL = "level=54 version=4.8 toxe=1.9n k1=0.4 k2=0 lpe0=0 dvt0=0 lmin=10n lmax=1u wmin=10n wmax=1u"
NETLIST = """My ring, as a user with a design kit writes it
.lib models.lib typical
.param supply=0.8
.subckt INV a y vdd
MN y a 0 0 nch w=100n
+ l=50n
MP y a vdd vdd pch w=100n l=50n m=2 delvto=-2m
C1 y 0 1f
.ends
Vdd vdd 0 {supply}
X1 a b vdd INV
X2 b c vdd INV
X3 c a vdd INV
.ic v(a)=0 v(b)=0.8 v(c)=0
.tran 3p 1.5n
.control
run
quit
.endc
.end
"""


def write(folder, old="", new="", *, vth_n=0.4, vth_p=-0.42):
    folder.mkdir(exist_ok=True)
    models = [f".model nch.1 nmos ({MODEL} vth0={vth_n})", f".model pch pmos {MODEL} vth0={vth_p}"]
    (folder / "models.lib").write_text("\n".join([".lib typical", *models, ".endl\n"]))
    (folder / "ring.cir").write_text(NETLIST.replace(old, new))
    return folder / "ring.cir"


@pytest.fixture(scope="module")
def ring(tmp_path_factory):
    return SpiceRing(write(tmp_path_factory.mktemp("kit") / "with space"), node="a", stages=3)


@needs_ngspice
def test_transistors_are_found_through_libraries_subcircuits_and_bins(ring):
    assert ring.transistors == tuple(f"m.x{i}.m{kind}" for i in (1, 2, 3) for kind in "np")
    assert ring.sensitivities.transistors["kind"].tolist() == ["nmos", "pmos"] * 3
    assert not ring.sensitivities.warnings


@needs_ngspice
def test_the_frequency_is_what_ngspice_itself_measures(tmp_path, ring):
    measure = ".meas tran period trig v(a) val=0.4 rise=2 targ v(a) val=0.4 rise=3\n"
    path = write(tmp_path, ".control\nrun\nquit\n.endc\n", measure)
    printed = subprocess.check_output([ngspice.executable(), "-b", path.name], cwd=tmp_path, text=True)
    period = next(float(line.split()[2]) for line in printed.splitlines() if line.startswith("period"))
    assert ring.frequency == pytest.approx(1 / period, rel=1e-3)


@needs_ngspice
@pytest.mark.parametrize(("name", "card"), [("k_n", {"vth_n": 0.404}), ("k_p", {"vth_p": -0.424})])
def test_sensitivities_match_an_edited_model_card(tmp_path, ring, name, card):
    slower = SpiceRing(write(tmp_path, **card), node="a", stages=3)
    expected = (1 - slower.frequency / ring.frequency) / (3 * 4e-3)
    assert getattr(ring.sensitivities, name) == pytest.approx(expected, rel=0.03)


@needs_ngspice
def test_runs_do_not_inherit_shifts(ring):
    shifted, unshifted = ring.simulate([[0.01] * 6, [0] * 6])
    assert shifted > 0.01
    assert unshifted == 0


@needs_ngspice
def test_the_linear_prediction_follows_the_monte_carlo(ring):
    done = []
    result = ring.monte_carlo(DEFECTS, runs=55, progress=done.append)
    assert result.linear == pytest.approx(result.spice, rel=0.05)
    assert result.distance == pytest.approx(stats.kstest(result.spice, result.prediction.cdf).statistic)
    assert result.p > 0.05
    assert sum(done) == 55
    assert "warning" not in str(result)


@needs_ngspice
def test_the_tail_in_ngspice_lies_near_the_linear_one_for_small_defects(ring):
    tail = ring.tail(DefectCentric(1, 2e-4), 5, runs=50)
    assert tail.spice.value == pytest.approx(tail.linear, rel=0.06)


def test_rings_without_defects_are_no_misfit_but_a_bent_response_is():
    rare = DefectCentric(0.5, 1e-3)
    linear = rare.sample(2000)
    assert MonteCarlo(samples=None, spice=linear, linear=linear, prediction=rare).p > 0.05
    bent = MonteCarlo(samples=None, spice=2 * linear, linear=linear, prediction=rare)
    assert bent.p < 1e-6
    assert "not linear" in bent.warnings[0]


@needs_ngspice
def test_samples_scale_with_each_gate_area(ring):
    shifts = ring.sample(DefectCentric(2, 1e-3), runs=20_000, area=100e-9 * 50e-9).shifts
    assert shifts.mean().tolist() == pytest.approx([2e-3] * 6, rel=0.03)
    assert shifts.var().tolist() == pytest.approx([4e-6, 2e-6] * 3, rel=0.06)  # the pMOS has m=2


@needs_ngspice
def test_exports_hold_signed_values_on_top_of_the_netlists_own(ring, tmp_path):
    samples = ring.sample(DEFECTS, runs=5)
    expected = samples.shifts.to_numpy() * [1, -1, 1, -1, 1, -1] + [0, -2e-3] * 3
    table = pd.read_csv(samples.export(tmp_path / "out.csv"), index_col="run")
    assert table.to_numpy() == pytest.approx(expected)
    block = samples.export(tmp_path / "out.sp").read_text().split(".data rtn")[1].split(".enddata")[0]
    words = [word for word in block.split() if word != "+"]
    assert words[:2] == ["dvt_x1_mn", "dvt_x1_mp"]
    assert np.reshape(words[6:], (5, 6)).astype(float) == pytest.approx(expected)
    with pytest.raises(InputError, match="written as"):
        samples.export(tmp_path / "out.txt")


@needs_ngspice
def test_a_part_of_the_ring_is_not_passed_off_as_the_whole(tmp_path):
    found = SpiceRing(write(tmp_path), node="a", stages=3, transistors="M.X1.*").sensitivities
    assert "act like 1.0 equal ones, not 3" in found.warnings[0]


@needs_ngspice
def test_a_coarse_step_is_pointed_out(tmp_path):
    assert (
        "finer step" in SpiceRing(write(tmp_path, "3p", "14p"), node="a", stages=3).sensitivities.warnings[0]
    )


@needs_ngspice
@pytest.mark.parametrize(
    ("old", "new", "options", "message"),
    [
        ("", "", {"node": "nowhere"}, "node 'nowhere'"),
        ("", "", {"node": "vdd"}, "are needed"),
        ("", "", {"node": "v(a)"}, "write it without v"),
        ("", "", {"node": None}, "name a `node`"),
        ("", "", {"vdd": 1.0}, "its own supply"),
        ("", "", {"transistors": "q*"}, "no MOSFET"),
        (".tran 3p 1.5n", "", {}, r"\.tran"),
        ("1.5n", "0.3n", {}, r"lengthen \.tran"),
        ("models.lib", "lost.lib", {}, "lost.lib"),
        (".ends", ".ends\nM9 a a 0 0 old\n.model old nmos level=1", {}, "BSIM4"),
    ],
)
def test_bad_netlists_are_explained(tmp_path, old, new, options, message):
    with pytest.raises(InputError, match=message):
        SpiceRing(write(tmp_path, old, new), **{"node": "a", "stages": 3, **options})


@needs_ngspice
@pytest.mark.parametrize("vdd", [0.4, 1.2])
def test_the_builtin_ring_runs_over_its_range_and_slows_with_stages(vdd):
    assert SpiceRing(stages=5, vdd=vdd).frequency / SpiceRing(vdd=vdd).frequency == pytest.approx(
        1.4, rel=0.02
    )


@pytest.mark.parametrize("options", [{"stages": 4}, {"vdd": 3.3}])
def test_the_builtin_ring_refuses_what_cannot_oscillate(options):
    with pytest.raises(InputError, match=r"odd number|runs on"):
        SpiceRing(**options)


def test_a_missing_ngspice_is_named(monkeypatch):
    monkeypatch.setenv("PATH", "")
    with pytest.raises(FileNotFoundError, match="install ngspice"):
        SpiceRing()


@needs_ngspice
def test_the_command_reports_and_exports(tmp_path):
    words = ["spice", "--stages", "3", "--layer", "4:0.121mV", "--layer", "0.142:3.17 mV", "--runs", "4"]
    done = CliRunner().invoke(app, [*words, "--export", str(tmp_path / "out.csv"), "--json"])
    report = json.loads(done.stdout)
    exported = pd.read_csv(tmp_path / "out.csv", index_col="run").abs().to_numpy()
    assert report["monte_carlo"]["spice"] == pytest.approx(
        exported @ ([report["k_n"], report["k_p"]] * 3), rel=0.05
    )


@pytest.mark.parametrize(
    ("words", "message"),
    [(["--layer", "4"], "N:ETA"), (["--layer", "4:3 A"], "not a unit"), (["--export", "a.csv"], "--layer")],
)
def test_the_command_explains_bad_options(words, message):
    with pytest.raises(InputError, match=message):
        CliRunner().invoke(app, ["spice", *words], catch_exceptions=False)
