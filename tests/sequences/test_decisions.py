"""What a survey decides for a device, given a result whose traps are known."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from labrtn.sequences.recipe.schema import load_recipe
from labrtn.sequences.survey_decisions import decide
from tests.benches import simulator

METER = simulator().bench.analyzer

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
    return decide(SURVEY, SURVEY.screen, flagged, result, SURVEY.screen.duration, last_chance, METER)


@pytest.mark.parametrize(
    ("traps", "reason"),
    [
        ([], "quiet"),
        ([trap(0.1, 0.1, 1.19)], "within 20%"),
        ([trap(50, 50)], "would need"),
        ([trap(10, 1e-3)], "too short to measure"),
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


def three_states(fast, slow):
    """A result with one defect whose states last for 1 / fast, about 1 / fast and 1 / slow seconds."""
    rates = [[0, fast, 0], [fast, 0, slow], [0, slow, 0]]
    return {"traps": [], "defects": [{"levels": [0, 1, 3], "rates": rates, "occupancy": [1 / 3] * 3}]}


def test_a_multi_state_defect_is_timed_like_a_trap():
    timed = after_screen(three_states(40, 20))  # 200 visits to the rarest state
    assert (timed.next, timed.traps, "within 20%" in timed.reason) == (None, 1, True)
    record = after_screen(three_states(40, 2)).next
    assert 116 < record.duration * 2 / 3 < 2 * 116  # visits to the rarest state
    assert "a defect would need" in after_screen(three_states(0.02, 0.01)).reason


def test_the_levels_that_the_first_release_stored_are_not_quiet_either():
    stored = {"traps": [], "quantity": "vth", "levels": [0, 1, 3], "rates": [[0, 1, 0], [1, 0, 1], [0, 1, 0]]}
    assert after_screen(stored).next.duration > 3 * 116


def test_an_untrusted_absence_of_traps_is_not_called_quiet():
    doubts = [{"code": "slow_noise", "withholds_trust": True}, {"code": "hum", "withholds_trust": False}]
    reason = after_screen({"traps": [], "defects": [], "trusted": False, "diagnostics": doubts}).reason
    assert reason == "not sure: no trap was found, but the result is not trusted (slow_noise)"


def test_without_analysis_the_fixed_record_is_taken_once():
    assert after_screen(None).next == SURVEY.fixed
    assert decide(SURVEY, SURVEY.fixed, False, None, 230, False, METER).next is None


def test_a_flagged_record_is_taken_again_while_there_is_room():
    assert after_screen({"traps": []}, flagged=True).next == SURVEY.screen
    assert after_screen({"traps": []}, flagged=True, last_chance=True).next is None


TAUS = st.floats(-5, 5).map(lambda power: 10.0**power)


@given(
    st.lists(st.builds(trap, TAUS, TAUS, st.floats(1, 10), st.integers(0, 1000)), max_size=4),
    st.floats(30, 1800),
)
def test_any_decision_fits_the_analyzer_and_the_budget(traps, spent):
    if record := decide(SURVEY, SURVEY.screen, False, {"traps": traps}, spent, False, METER).next:
        assert len(METER.acquisition(record.interval, record.duration, None).bursts) == 1
        assert record.duration + spent <= SURVEY.budget + 1e-6
