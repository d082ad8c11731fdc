"""Loading recipes and bench files, and the messages for errors in them."""

import codecs

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import labrtn
from labrtn.config.bench import BenchFile
from labrtn.sequences.recipe.planning import make_plan
from labrtn.sequences.recipe.schema import builtin_recipes, load_recipe
from tests.benches import simulator, simulator_dict, write_yaml

RECIPE = """\
name: check
devices: {type: pmos, geometry: 80x60, rows: 0-1}
steps:
  - temperature: 85 °C
  - idvg: {stop: -1.2 V, vd: -100 mV}
  - stress:
      vg: -2.5 V
      times: [1 s, 10 s]
      recovery:
        vg: -0.6 V
        vd: -0.1 V
        duration: 1 s
        interval: 500 µs
"""
BENCH = simulator().bench


def plan_of(folder, content):
    path = folder / "recipe.yaml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return make_plan(load_recipe(path), BENCH)


@pytest.mark.parametrize(
    ("old", "new", "line", "message"),
    [
        ("vg: -2.5 V", "vg: -25 V", 7, "allow -3 to 0 V, not -25 V"),
        ("vg: -2.5 V", "vg: 2.5 V", 7, "for pMOS .* -3 to 0 V"),
        ("vg: -2.5 V", "vg: -2.5 s", 7, "'s' is not a unit"),
        ("vg: -2.5 V", "vg:", 7, "not a quantity"),
        ("vg: -0.6 V", "vg: -2.5 V", 10, "-1.3 to 1.3 V"),
        ("stop: -1.2 V", "stop: 1.2 V", 5, "for pMOS"),
        ("vd: -0.1 V", "vd: 0", 11, "no current"),
        ("85 °C", "185 °C", 4, "-40 to 150 °C"),
        ("times:", "tmies:", 8, "did you mean 'times'.*Allowed: vg, vd, times"),
        ("duration: 1 s", "duration: 1 s\n        duration: 2 s", 13, "'duration' repeats line 12"),
        ("        duration: 1 s\n", "", 9, "duration: this key is required"),
        ("500 µs", "50 µs", 13, "every 100 us to"),
        ("[1 s, 10 s]", "[1,5 s, 10 s]", 8, "'1,5 s' reads as two values"),
        ("[1 s, 10 s]", "[1,000, 10 s]", 8, "reads as two values"),
        ("stop: -1.2 V", "stop: -1,2 V", 5, "reads as two values"),
        ("[1 s, 10 s]", "[1 ms]", 8, "a stress of 7.* ms or more"),
        ("[1 s, 10 s]", "[1 s, -10 s]", 8, "greater than 0"),
        ("[1 s, 10 s]", "[1 s, 0.5 s]\n      strict: yes", 9, "must outlast the read-out"),
        ("80x60", "80x65", 2, "did you mean '80x60'"),
        ("rows: 0-1", "rows: 50-60", 2, "no row 56; it has 0 to 55"),
        ("rows: 0-1", "columns: 0", 2, "no device meets"),
        ("type: pmos", "type: pfet", 2, "'nmos', 'pmos' or 'ring'"),
        ("type: pmos, ", "", 2, "opposite sign"),
        ("  - idvg", "    idvg", 4, "exactly one of: temperature, idvg, stress, rtn"),
        ("      vg: -2.5 V", "\tvg: -2.5 V", 7, "not tabs"),
    ],
)
def test_a_mistake_is_reported_with_file_line_and_what_is_allowed(tmp_path, old, new, line, message):
    with pytest.raises(labrtn.InputError, match=rf"recipe.yaml, line {line}: .*{message}") as caught:
        plan_of(tmp_path, RECIPE.replace(old, new))
    assert len(str(caught.value).splitlines()) == 1


@pytest.mark.parametrize(
    "content",
    [
        codecs.BOM_UTF8 + RECIPE.encode(),
        RECIPE.encode("utf-16"),
        RECIPE.encode("cp1252"),
        RECIPE.replace("\n", "\r\n"),
        RECIPE.replace("\n", " \t\n\n"),
        RECIPE.replace("  ", "\N{NO-BREAK SPACE}" * 2),
        RECIPE.replace("-2.5 V", "−2,5V").replace("500 µs", "5e-4"),
        RECIPE.replace("steps", "Steps").replace("pmos", "pMOS").replace("vg", "Vg").replace("80x", "80X"),
        RECIPE.replace("        vg: -0.6 V\n", "        <<: {vg: -0.6 V, vd: 5 V}\n"),
    ],
)
def test_a_recipe_reads_the_same_however_it_was_saved(tmp_path, content):
    assert plan_of(tmp_path, content).recipe.model_dump() == plan_of(tmp_path, RECIPE).recipe.model_dump()


def test_python_and_yaml_give_the_same_plan(tmp_path):
    from_file = plan_of(tmp_path, RECIPE)
    assert str(labrtn.plan(from_file.recipe.model_dump(), sim=True)) == str(from_file)
    assert [device.number for device in from_file.devices] == [*range(28, 42), *range(84, 98)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(25)), "aliases"),
        ("a: &a [*a]", "nested deeper"),
        ("[" * 5000, "nested deeper"),
        ("#" * 2_000_000, "larger than"),
        ("", "empty"),
        ("name: !!python/object/apply:os.getcwd []", "name: should be a valid string"),
    ],
    ids=range(6),
)
def test_absurd_files_are_refused(tmp_path, content, message):
    with pytest.raises(labrtn.InputError, match=message):
        plan_of(tmp_path, content)


@settings(max_examples=300)
@given(
    st.integers(0, len(RECIPE)), st.integers(0, 8), st.text("-:,[]{}&*!|?#\"'\n\t 019eVms.µ\0", max_size=4)
)
def test_any_slip_ends_in_a_plan_within_limits_or_a_clear_error(tmp_path_factory, at, cut, typed):
    try:
        plan = plan_of(tmp_path_factory.getbasetemp(), RECIPE[:at] + typed + RECIPE[at + cut :])
    except labrtn.InputError as error:
        assert "recipe.yaml" in str(error)  # noqa: PT017
    else:
        assert all(-3 <= step.stress.vg <= 0 for step in plan.recipe.steps if step.stress)


@pytest.mark.parametrize("name", builtin_recipes())
def test_every_built_in_recipe_plans(name):
    summary = labrtn.plan(name, sim=True).summary()
    assert summary["name"] == name
    assert 0 < summary["lower_bound_s"] <= summary["duration_s"] * (1 + 1e-9)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bench__forcer__dialect": "t2650"}, "'t2500', 't2420' or 'thermostream'"),
        ({"bench__supply__outputs": {"io": "P25V", "core": "N25V"}}, "-25 to 0 V"),
        ({"bench__supply__outputs": {"io": "P6V", "core": "P6V"}}, "its own output"),
        ({"bench__chip__lines__data": 1}, "share one line"),
        ({"bench__chip__modes__stress": 8}, "too few to hold 8"),
        ({"bench__chip__rows": 50}, "outside the array"),
        ({"bench__simulator_port": 5000}, "cannot be mixed"),
    ],
)
def test_a_mistake_in_a_bench_file_is_reported(tmp_path, change, message):
    path = write_yaml(tmp_path / "bench.yaml", simulator_dict(**change)["bench"])
    with pytest.raises(labrtn.InputError, match=rf"bench.yaml, line \d+: .*{message}"):
        BenchFile.load(path)
