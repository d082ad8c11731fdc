"""Recipes and bench files as people and their editors save them."""

from contextlib import suppress

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from labrtn.config.yamlfile import MAX_BYTES, read_yaml
from labrtn.core.units import parse_quantity
from labrtn.errors import InputError
from labrtn.sequences.recipe.schema import Recipe

CLEAN = """\
name: mine
devices: {type: pmos, first: 2}
steps:
  - temperature: 25 °C
  - rtn:
      vg: -0.6 V
      vd: -0.1 V
      duration: 1.5 s
      interval: 0.001
"""
WIDE = {code: code + 0xFEE0 for code in range(ord("a"), ord("z") + 1)}


@pytest.fixture
def load(tmp_path):
    def saved(content):
        (tmp_path / "r.yaml").write_bytes(content if isinstance(content, bytes) else content.encode())
        return Recipe.load(tmp_path / "r.yaml").model_dump()

    return saved


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "cp1252", "cp850", "gbk", "cp932", "cp949")),
        CLEAN.replace("°C", "℃").encode("gbk"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", " \t\n\n"),
        f"```yaml\n{CLEAN}```\n",
        CLEAN.upper().replace("MINE", "mine"),
        CLEAN.replace("pmos", "pmos".translate(WIDE)).replace("steps", "steps".translate(WIDE)),
        CLEAN.replace("1.5 s", "1,5 seconds").replace("0.001", "1000µs"),
        CLEAN.replace("0.001", "1e-3").replace("-0.6 V", "\N{MINUS SIGN}600mV"),
        CLEAN + "notes:\n",
    ],
    ids=lambda content: "",
)
def test_the_same_recipe_however_it_was_saved(load, content):
    assert load(content) == load(CLEAN)


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("2 hours", 7200), ("3 Mins", 180), ("5 msec", 5e-3), ("10 US", 1e-5), ("1 KS", 1e3), ("4 secs", 4)],
)
def test_times_in_words_and_capitals(text, seconds):
    assert parse_quantity(text, "s") == seconds


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (CLEAN.replace("duration", "duraton"), "line 8.*did you mean 'duration'"),
        (CLEAN + "      VG: -1 V\n", "line 10: 'vg' repeats line 6"),
        (CLEAN.replace("vd: -0.1 V", "vd:"), "line 7.*an empty value"),
        (CLEAN.partition("  - ")[0], "line 3.*no value"),
        (CLEAN.replace("1.5 s", "2 volts"), "not a unit"),
        (CLEAN.replace("  - ", "\t- "), "spaces, not tabs"),
        (r'a: "C:\lab"', "backslashes in single quotes"),
        (r'b: "C:\Users"', "backslashes in single quotes"),
        ('c: "no end', "end of stream$"),
        ("a: &a [*a]", "nested deeper"),
        ("a: " + "[" * 100_000, "nested deeper"),
        ("a0: &a0 [x]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(9)), "aliases"),
        ("#" * (MAX_BYTES + 1), "larger than"),
    ],
    ids=lambda text: text[:12],
)
def test_a_mistake_or_a_limit_is_named(load, content, words):
    with pytest.raises(InputError, match=words):
        load(content)


def test_a_tag_runs_nothing(tmp_path):
    (tmp_path / "r.yaml").write_text(f"a: !!python/object/apply:os.mkdir ['{tmp_path / 'made'}']", "utf-8")
    assert read_yaml(tmp_path / "r.yaml")[0] == {"a": [str(tmp_path / "made")]}
    assert not (tmp_path / "made").exists()


_PIECES = [*"\n\t :-,[]{}&*!|>'\"#%?0~\x85\0", "<<", "---", "\\U99999999", "1e999", "null", "°", "&a ", "*a"]


@settings(max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.integers(0, len(CLEAN)), st.integers(0, 12), st.lists(st.sampled_from(_PIECES), max_size=4))
def test_any_slip_of_the_hand_ends_in_a_recipe_or_a_clear_error(load, at, cut, pieces):
    with suppress(InputError):
        assert load(CLEAN[:at] + "".join(pieces) + CLEAN[at + cut :])["steps"]


@pytest.mark.parametrize("escape", ["\\U99999999", "\\U00110000", "\\Users"])
def test_a_windows_path_in_double_quotes_is_a_clear_error(load, escape):
    with pytest.raises(InputError, match="single quotes"):
        load(CLEAN + f'notes: "C:{escape}"')


STRESS = """\
name: mine
steps:
  - stress:
      vg: -2.5 V
      times: TIMES
      recovery: {vg: -0.6 V, vd: -0.1 V, duration: 3 s, interval: 100 ms}
"""


@pytest.mark.parametrize(
    "times", ["1,10", "1,10 s", "1,5", "10,30s", "1, 10", "1 s, 10 s", "1s,10s", "1,10,100", "1;10", "1,100"]
)
def test_times_without_brackets_never_become_one_decimal_number(load, times):
    with pytest.raises(InputError, match=r"line 5: steps\.stress\.times: .*list in brackets, \[1") as refusal:
        load(STRESS.replace("TIMES", times))
    assert "\n" not in str(refusal.value)


@pytest.mark.parametrize(
    ("times", "seconds", "warns"),
    [
        ("[1,10]", (1, 10), False),
        ("0,25", (0.25,), False),
        ("1,05 s", (1.05,), False),
        ("1,5 s", (1.5,), True),
    ],
)
def test_a_list_or_a_plain_decimal_comma_still_reads(load, caplog, times, seconds, warns):
    assert load(STRESS.replace("TIMES", times))["steps"][0]["stress"]["times"] == seconds
    assert ("decimal comma" in caplog.text) == warns


def test_the_only_step_being_bad_is_one_mistake(load):
    with pytest.raises(InputError, match=r"^[^\n]*'V' is not a unit[^\n]*$"):
        load(STRESS.replace("TIMES", "[2 volts]"))
    with pytest.raises(InputError, match="times: needs at least 1 entry"):
        load(STRESS.replace("TIMES", "[]"))


@pytest.mark.parametrize("filler", ["x", "9"])
@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("1.5 s", "@."),
        ("1.5 s", "1 s@"),
        ("pmos", "@"),
        ("first: 2", "first: x@"),
        ("first: 2", "rows: x@"),
        ("name: mine", "? @\n: 1"),
        ("mine", "*@"),
    ],
)
def test_a_long_bad_value_is_not_echoed_whole(load, old, new, filler):
    with pytest.raises(InputError, match="line") as refusal:
        load(CLEAN.replace(old, new.replace("@", filler * 20_000)))
    assert len(str(refusal.value)) < 900
