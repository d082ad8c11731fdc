"""Waiting for the online analysis."""

import pytest

from labrtn.engine.execution import online_results


@pytest.mark.parametrize("flags", [0, 4])
def test_a_wait_that_times_out_still_says_whether_the_trace_is_flagged(tmp_path, monkeypatch, flags):
    results = online_results.OnlineResults(tmp_path, lambda: True)
    monkeypatch.setattr(online_results, "_TIMEOUT", -1.0)
    monkeypatch.setattr(results, "_refresh", lambda _: {"kind": "rtn", "row": 0, "flags": flags})
    assert results.wait_for(None, None) == (bool(flags), None)
