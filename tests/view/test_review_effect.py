"""The table that says how far the corrections by hand moved the findings."""

from labrtn.reports.findings import FindingGroup, estimate_finding
from labrtn.reports.review_effect import effect_table, effect_text, review_effect
from labrtn.stats.results import around


def findings(**values):
    return [FindingGroup("RTN", [estimate_finding(name, around(x, 0.1)) for name, x in values.items()])]


def test_findings_that_vanish_do_not_hide_the_largest_change():
    vanishing = {f"old {k}": 1.0 for k in range(15)}
    effect = review_effect(findings(**vanishing, small=1.0, large=1.0), findings(small=1.1, large=3.0))
    changes = [(name, change) for _, name, _, _, change in effect_table(effect).rows]
    assert changes[:3] == [("large", "+200.0%"), ("small", "+10.0%"), ("old 0", "–")]
    assert effect_text(effect).endswith("and 3 more changes")


def test_a_negative_value_that_rises_shows_a_rise():
    effect = review_effect(findings(up=-2.0, down=-1.0, same=-1.0), findings(up=-1.0, down=-1.2, same=-1.0))
    assert [row[-1] for row in effect_table(effect).rows] == ["+50.0%", "-20.0%"]
