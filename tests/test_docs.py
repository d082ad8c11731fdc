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
import typer.main
import yaml

import labrtn
from labrtn.cli import app
from labrtn.sequences.recipe.schema import load_recipe
from labrtn.sim.settings import SimulatorFile
from labrtn.stats import DefectCentric
from tests.cli.commands import labrtn as command

ROOT = Path(__file__).parents[1]
PAGES = {
    page.relative_to(ROOT).as_posix(): page.read_text("utf-8")
    for page in [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md"))]
}
FIRST_RUN = "docs/tutorials/first-run.md"
# The commands of these pages are run too. Those of the others need instruments or take long, and are parsed.
RUN_WHOLE = [
    "docs/tutorials/first-trace.md",
    "docs/how-to/analyze-files.md",
    "docs/how-to/reanalysis.md",
    "docs/how-to/review.md",
]
CLI = typer.main.get_command(app)


def fenced(page):
    """Return the language and the text of each code block."""
    return re.findall(r"^```(\w*)\n(.*?)^```", PAGES[page], re.MULTILINE | re.DOTALL)


def blocks(page, languages):
    return [text for language, text in fenced(page) if re.fullmatch(languages, language)]


def commands(text):
    """Return the arguments of each line that calls labrtn."""
    return [
        shlex.split(line, comments=True) for line in re.findall(r"^(?:\$ )?labrtn (.*)", text, re.MULTILINE)
    ]


def run_commands(text):
    for arguments in commands(text):
        if arguments[0] != "watch" and "--scheduler" not in arguments:
            done = command(*arguments)
            assert done.code == 0, (arguments, done.err)


@pytest.fixture(scope="module")
def reader(tmp_path_factory):
    """A reader who has followed the tutorial's commands, and has some data of their own."""
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("reader"))
        Path("first.yaml").write_text(blocks(FIRST_RUN, "yaml")[0], "utf-8")
        for text in blocks(FIRST_RUN, "sh|console"):
            run_commands(text)
        run, times = labrtn.open_run("first"), 1e-3 * np.arange(1, 4001)
        shift = labrtn.simulate_trace(times, [(0.02, 0.05, 0.03)], noise=2e-3).values
        current, sweep = -1e-6 * (1 - shift), run.trace("idvg", 0)
        pd.DataFrame({"Time (s)": times, "Id (A)": current}).to_csv("dev7.csv", index=False)
        Path("wafer3").mkdir()
        sweep.to_series().rename_axis("Vg (V)").rename("Id (A)").to_csv("wafer3/dev1_iv.csv")
        for row in run.traces.query("device == 28").itertuples():
            trace = run.trace("recovery", row.trace).to_series().rename_axis("Time (s)").rename("Id (A)")
            trace.to_csv(f"wafer3/dev1_{row.stress_planned:g}.csv")
        return Path.cwd(), {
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
def test_the_examples_run(reader, page, tmp_path, monkeypatch):
    folder, names = reader[0], dict(reader[1])
    monkeypatch.chdir(shutil.copytree(folder, tmp_path / "reader"))
    match Path(page).name:
        case "reanalysis.md":
            run_commands(re.search(r"labrtn .* --out w3", PAGES["docs/how-to/analyze-files.md"])[0])
        case "trap-location.md":
            recipe = load_recipe("rtn-bias").model_dump()
            recipe["devices"]["first"] = 2
            labrtn.run(recipe, "bias", sim=True)
        case "lifetime.md":
            shutil.copytree("first", "matrix")
        case "spice.md":
            if not shutil.which("ngspice"):
                pytest.skip("ngspice is not on the PATH")
            Path("ring.cir").write_text(labrtn.SpiceRing().netlist)
    for language, text in fenced(page):
        if language == "python":
            shorter = text.replace("runs=840", "runs=20").replace(
                "guard_bands(1000", "guard_bands(1000, trials=20"
            )
            exec(shorter, names)
        elif language in ("sh", "console") and page in RUN_WHOLE:
            run_commands(text)
    if page == "docs/tutorials/first-trace.md":  # as its text says
        assert len(names["result"].traps) == 2
        assert [diagnostic.code for diagnostic in names["result"].diagnostics] == ["few_switches"]


def test_every_command_in_a_code_block_parses():
    found = [each for page in PAGES for text in blocks(page, "sh|console") for each in commands(text)]
    assert len(found) > 50
    for name, *arguments in found:
        CLI.commands[name].make_context(name, arguments)


def test_every_command_and_option_that_the_text_names_exists():
    options = {
        name: {"--help", *(option for each in entry.params for option in each.opts + each.secondary_opts)}
        for name, entry in CLI.commands.items()
    }
    for page, text in PAGES.items():
        for name, rest in re.findall(r"(?:`|^    )labrtn ([a-z]+)([^`\n]*)", text, re.MULTILINE):
            assert set(re.findall(r" (--[a-z-]+)", rest)) <= options[name], (page, name, rest)
        assert set(re.findall(r"`(--[a-z-]+)", text)) <= set().union(*options.values()), page


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "yaml")])
def test_the_yaml_examples_are_accepted(page, tmp_path, monkeypatch):
    """Each example is a whole recipe, or a part of a recipe, a bench file or a simulator file."""
    monkeypatch.chdir(tmp_path)
    command("init", ".")
    for text, name in re.findall(r"^```python\n(# (my_\S+)\n.*?)^```", PAGES[page], re.MULTILINE | re.DOTALL):
        Path("drivers", name).write_text(text, "utf-8")

    def change(file, keys):
        Path(file).write_text(yaml.safe_dump(yaml.safe_load(Path(file).read_text("utf-8")) | keys), "utf-8")

    for example in map(yaml.safe_load, blocks(page, "yaml")):
        keys = {"steps": example} if isinstance(example, list) else example
        if "steps" in keys:
            on_a_probe_station = "plugins.md" in page
            labrtn.plan(
                {"name": "example"} | keys, sim="sim/probe-keithley.yaml" if on_a_probe_station else True
            )
        elif "devices" in keys:
            labrtn.plan({"name": "example", "steps": [{"wait": 1}]} | keys, sim=True)
        else:
            is_simulator = keys.keys() <= SimulatorFile.model_fields.keys()
            change("sim/simulator.yaml" if is_simulator else "drivers/probe-keithley.yaml", keys)
            SimulatorFile.load(Path("sim/simulator.yaml" if is_simulator else "sim/probe-keithley.yaml"))


def test_the_example_recipe_plans():
    recipe = yaml.safe_load(blocks("docs/how-to/write-recipe.md", "yaml")[0])
    assert labrtn.plan(recipe, sim=True).summary()["traces"] == 56 * 3 + 4


def test_every_key_of_the_users_files_is_in_the_manual(tmp_path):
    command("init", tmp_path)
    schemas = [json.loads(file.read_text()) for file in tmp_path.glob("schemas/*.json")]
    keys = {
        key
        for whole in schemas
        for part in (whole, *whole["$defs"].values())
        for key in part.get("properties", ())
    }
    written = set(re.findall(r"\w+", " ".join(re.findall(r"`[^`\n]+`", " ".join(PAGES.values())))))
    assert keys - written == {"simulator_port"}  # only `labrtn serve` writes that one


def test_every_link_leads_somewhere_and_every_page_is_listed():
    for page, text in PAGES.items():
        for target, _, anchor in (link.partition("#") for link in re.findall(r"\]\(([^)\s]+)\)", text)):
            path = ((ROOT / page).parent / target if target else ROOT / page).resolve()
            assert path.exists(), (page, target)
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8") if anchor else "", re.MULTILINE)
            anchors = [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
            assert anchor in ["", *anchors], (page, target, anchor)
        assert page == "README.md" or f"({page})" in PAGES["README.md"]


def test_the_public_surface_is_listed():
    for name in (*labrtn.__all__, *labrtn.stats.__all__, *CLI.commands):
        assert re.search(rf"`{name}[`(]", PAGES["docs/api.md"]), name
    for name in labrtn.__all__:
        assert getattr(labrtn, name)
        assert f"::: labrtn.{name}\n" in PAGES["docs/reference/python.md"]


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
