"""The scaling of the count and the mean step with the gate area."""

import numpy as np
import pandas as pd
import pytest

from labrtn import InputError
from labrtn.stats import fit_area_scaling

WIDTHS = np.array([80, 200, 600, 1000]) * 1e-9


def geometries(rng, amplitude_exponent=-1.0):
    table = pd.DataFrame({"width": WIDTHS, "length": 60e-9})
    size = WIDTHS / WIDTHS[0]
    for name, truth in (("count", 10 * size), ("amplitude", 3e-3 * size**amplitude_exponent)):
        for end, z in (("", 0), ("_low", -1.96), ("_high", 1.96)):
            table[name + end] = truth * np.exp(0.05 * z)
        table[[name, f"{name}_low", f"{name}_high"]] *= np.exp(rng.normal(0, 0.05, (4, 1)))
    return table


def test_intervals_hold_the_ideal_laws():
    rng, area = np.random.default_rng(0), 80e-9 * 60e-9
    fits = [fit_area_scaling(geometries(rng)) for _ in range(100)]
    truths = {"count_exponent": 1, "amplitude_exponent": -1, "density": 10 / area, "step_area": 3e-3 * area}
    for name, truth in truths.items():
        assert np.mean([getattr(fit, name).holds(truth) for fit in fits]) >= 0.9


def test_another_exponent_is_reported():
    fit = fit_area_scaling(geometries(np.random.default_rng(0), -0.7))
    assert fit.amplitude_exponent.value == pytest.approx(-0.7, abs=0.08)
    assert "the amplitude follows the area to the power" in str(fit)


def test_one_area_is_refused():
    with pytest.raises(InputError, match="two different gate areas"):
        fit_area_scaling(geometries(np.random.default_rng(0)).assign(width=1e-7))
