import pytest
from hypothesis import given
from hypothesis import strategies as st

from labrtn.sequences.decisions import decide
from labrtn.sequences.recipe import load_recipe

SURVEY = load_recipe("rtn-survey").steps[-1].survey


def trap(capture, emission, factor=2.0, switches=30):
    taus = {"tau_capture": capture, "tau_emission": emission}
    bounds = {
        f"{name}_{end}": tau * f
        for name, tau in taus.items()
        for end, f in (("low", 1 / factor), ("high", factor))
    }
    return {**taus, **bounds, "switches": switches}


def after_screen(result, flagged=False, last_chance=False):
    return decide(SURVEY, SURVEY.screen, flagged, result, SURVEY.screen.duration, last_chance)


@pytest.mark.parametrize(
    ("traps", "reason"),
    [
        ([], "quiet"),
        ([trap(0.1, 0.1, 1.19)], "within 20%"),
        ([trap(50, 50)], "would need"),
        ([trap(10, 1e-3)], "lopsided"),
    ],
)
def test_reasons_to_move_on(traps, reason):
    decision = after_screen({"traps": traps})
    assert (decision.next, reason in decision.reason) == (None, True)


def test_a_vague_trap_gets_enough_dwells_at_a_fitting_interval():
    record = after_screen({"traps": [trap(1, 0.5), trap(500, 500)]}).next
    assert 116 < record.duration / 1.5 < 2 * 116  # (1.96 / ln 1.2)^2 dwells give 20%
    assert record.interval == 0.05


def test_a_fast_trap_gets_a_finer_interval():
    assert after_screen({"traps": [trap(2e-3, 2e-3)]}).next.interval == 2e-4


def test_without_analysis_the_fixed_record_is_taken_once():
    assert after_screen(None).next == SURVEY.fixed
    assert decide(SURVEY, SURVEY.fixed, False, None, 230, False).next is None


def test_a_flagged_record_is_taken_again_while_there_is_room():
    assert after_screen({"traps": []}, flagged=True).next == SURVEY.screen
    assert after_screen({"traps": []}, flagged=True, last_chance=True).next is None


TAUS = st.floats(-5, 5).map(lambda power: 10.0**power)


@given(
    st.lists(st.builds(trap, TAUS, TAUS, st.floats(1, 10), st.integers(0, 1000)), max_size=4),
    st.floats(30, 1800),
)
def test_any_decision_fits_the_analyzer_and_the_budget(traps, spent):
    if record := decide(SURVEY, SURVEY.screen, False, {"traps": traps}, spent, False).next:
        assert len(record.sampling.runs) == 1
        assert record.duration + spent <= SURVEY.budget + 1e-6
