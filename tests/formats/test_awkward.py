"""One small file of each kind that is easy to misread, and its right reading."""

import json
from pathlib import Path

import numpy as np
import pytest

from labrtn import read_traces
from tests.formats.helpers import quality_codes

FOLDER = Path(__file__).with_name("awkward")
CASES = json.loads((FOLDER / "expected.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize("name", CASES)
def test_it_reads_right_with_no_warning(name):
    traces = read_traces(FOLDER / name)
    first, expected = traces[0], {key: value for key, value in CASES[name].items() if key != "about"}
    found = {
        "samples": sum(len(trace.values) for trace in traces),
        "step_s": pytest.approx(np.median(np.diff(first.times)), rel=1e-4),
        "first": pytest.approx(first.values[0], rel=1e-6),
        "unit": first.unit,
        "units": [trace.unit for trace in traces],
    }
    assert {key: found[key] for key in expected} == expected
    assert len(traces) == 1 or "samples" not in expected
    assert not any(map(quality_codes, traces))
