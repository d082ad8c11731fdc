"""The manual's examples run, its links lead somewhere, and it lists the public surface."""

import json
import re
import shlex
import shutil
from pathlib import Path

import jsonschema
import numpy as np
import pandas as pd
import pytest
import yaml

import labrtn
from labrtn.cli import app
from labrtn.sequences.recipe.schema import load_recipe
from labrtn.stats import DefectCentric
from tests.cli.commands import labrtn as command

ROOT = Path(__file__).parents[1]
PATHS = {page.name: page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]}
PAGES = {name: page.read_text("utf-8") for name, page in PATHS.items()}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[page], re.MULTILINE | re.DOTALL)


def run_commands(page):
    for line in "".join(blocks(page, "sh")).splitlines():
        if line.startswith("labrtn ") and "--scheduler" not in line:
            done = command(*shlex.split(line, comments=True)[1:])
            assert done.code == 0, (line, done.err)


@pytest.fixture(scope="module")
def reader(tmp_path_factory):
    """A reader who has followed the tutorial's commands, and has some data of their own."""
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("reader"))
        Path("first.yaml").write_text(blocks("first-run.md", "yaml")[0], "utf-8")
        run_commands("first-run.md")
        run, times = labrtn.open_run("first"), 1e-3 * np.arange(1, 4001)
        shift = labrtn.simulate_trace(times, [(0.02, 0.05, 0.03)], noise=2e-3).values
        current, sweep = -1e-6 * (1 - shift), run.trace("idvg", 0)
        pd.DataFrame({"Time (s)": times, "Id (A)": current}).to_csv("dev7.csv", index=False)
        Path("wafer3").mkdir()
        sweep.to_series().rename_axis("Vg (V)").rename("Id (A)").to_csv("wafer3/dev1_iv.csv")
        for row in run.traces.query("device == 28").itertuples():
            trace = run.trace("recovery", row.trace).to_series().rename_axis("Time (s)").rename("Id (A)")
            trace.to_csv(f"wafer3/dev1_{row.stress_planned:g}.csv")
        yield {
            "labrtn": labrtn,
            "times": times,
            "dt": 1e-3,
            "current": current,
            "values": current,
            "trace": current,
            "vg": sweep["gate_voltage"].values,
            "drain_current": sweep.values,
            "traces": run.traces,
            "emissions": run.emissions,
            "traps": run.traps,
            "amplitudes": np.random.default_rng(0).exponential(3e-3, 200),
            "shifts": DefectCentric([56, 2], [1.5e-4, 4e-3]).sample(840, seed=0),
        }


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")])
def test_the_examples_run(reader, page):
    if page == "reanalysis.md":
        shutil.rmtree("w3", ignore_errors=True)
        run_commands(page)
    if page == "trap-location.md":
        recipe = load_recipe("rtn-bias").model_dump()
        recipe["devices"]["first"] = 2
        labrtn.run(recipe, "bias", sim=True)
    if page == "lifetime.md":
        shutil.copytree("first", "matrix", dirs_exist_ok=True)
    names = dict(reader)
    if page == "ring-statistics.md":
        if not shutil.which("ngspice"):
            pytest.skip("ngspice is not on the PATH")
        Path("ring.cir").write_text(labrtn.SpiceRing().netlist)
    for code in blocks(page, "python"):
        exec(
            code.replace("runs=840", "runs=20").replace("guard_bands(1000", "guard_bands(1000, trials=20"),
            names,
        )


def test_the_example_recipe_plans(tmp_path):
    (tmp_path / "recipe.yaml").write_text(blocks("recipes.md", "yaml")[0], "utf-8")
    assert labrtn.plan(tmp_path / "recipe.yaml", sim=True).summary()["traces"] == 56 * 3 + 4


def test_every_link_leads_somewhere_and_every_page_is_listed():
    for page, text in PAGES.items():
        for target, _, anchor in (link.partition("#") for link in re.findall(r"\]\(([^)\s]+)\)", text)):
            assert (PATHS[page].parent / (target or page)).exists(), (page, target)
            headings = re.findall(r"^#+ (.*)", PAGES.get(Path(target or page).name, ""), re.MULTILINE)
            assert anchor in ["", *(re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings)], (
                page,
                anchor,
            )
        assert page == "README.md" or f"({PATHS[page].relative_to(ROOT).as_posix()})" in PAGES["README.md"]


def test_the_public_surface_is_listed():
    commands = [entry.callback.__name__ for entry in app.registered_commands]
    for name in (*labrtn.__all__, *labrtn.stats.__all__, *commands):
        assert re.search(rf"`{name}[`(]", PAGES["api.md"]), name
    assert all(getattr(labrtn, name) for name in labrtn.__all__)


def test_the_shipped_files_fit_their_schemas_and_a_misspelt_key_does_not(tmp_path):
    command("init", tmp_path)
    for file in tmp_path.glob("*/*.yaml"):
        text = file.read_text("utf-8")
        schema = json.loads((file.parent / re.match(r".*\$schema=(.*)", text)[1]).read_text())
        data = yaml.load(
            re.sub(r": (\d+)(e-?\d+)", r": \1.0\2", text), yaml.SafeLoader
        )  # editors read YAML 1.2
        jsonschema.validate(data, schema)
        with pytest.raises(jsonschema.ValidationError):
            jsonschema.validate(data | {"stpes": []}, schema)
