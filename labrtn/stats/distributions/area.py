"""How the number of defects and their mean step scale with the gate area."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from labrtn.core.arrays import Floats
from labrtn.core.intervals import Z95
from labrtn.errors import InputError
from labrtn.stats import inputs
from labrtn.stats.likelihood import student
from labrtn.stats.results import Caution, Estimate, Result, around, table_of


@dataclass(frozen=True, repr=False, kw_only=True)
class AreaScaling(Result):
    """Ideally count = density x area, amplitude = step_area / area (Yabuuchi et al., equations 1 and 2)."""

    count_exponent: Estimate
    amplitude_exponent: Estimate
    density: Estimate  # defects per square metre, with the exponent held at 1
    step_area: Estimate  # amplitude times square metres, with the exponent held at -1
    geometries: int
    warnings: tuple[str, ...]

    def title(self) -> str:
        return f"Scaling with gate area over {self.geometries} geometries"

    def table(self) -> pd.DataFrame:
        rows = [
            ("count / area", self.density, self.count_exponent, 1),
            ("amplitude x area", self.step_area, self.amplitude_exponent, -1),
        ]
        return table_of(
            dict(zip(("constant", "value", "exponent", "ideal"), row, strict=True)) for row in rows
        )


def fit_area_scaling(geometries: pd.DataFrame) -> AreaScaling:
    """Power laws through a table with one row for each geometry.

    It has the columns width, length, count and amplitude, the last two each with `_low` and `_high` (95%).
    """
    ends = [f"{name}{end}" for name in ("count", "amplitude") for end in ("", "_low", "_high")]
    inputs.require_columns(geometries, "geometries", ["width", "length", *ends])
    columns = {name: np.log(inputs.positive(geometries[name], name)) for name in ("width", "length", *ends)}
    log_area = columns["width"] + columns["length"]
    if np.ptp(log_area) < 0.01:
        raise InputError("area scaling needs two different gate areas or more")
    exponents, constants, warnings = [], [], []
    for name, ideal in (("count", 1), ("amplitude", -1)):
        errors = (columns[f"{name}_high"] - columns[f"{name}_low"]) / (2 * Z95)
        if (errors <= 0).any():
            raise InputError(f"each {name}_high must exceed its {name}_low")
        exponents.append(
            _last_coefficient(np.vander(log_area - log_area.mean(), 2, True), columns[name], errors)
        )
        constants.append(
            _last_coefficient(np.ones((len(errors), 1)), columns[name] - ideal * log_area, errors)
        )
        if not exponents[-1].holds(ideal):
            message = f"the {name} goes with area to the power {exponents[-1]}, not {ideal}"
            warnings.append(Caution("not_ideal_scaling", message))
    return AreaScaling(
        count_exponent=exponents[0],
        amplitude_exponent=exponents[1],
        density=constants[0].exp(),
        step_area=constants[1].exp(),
        geometries=len(log_area),
        warnings=tuple(warnings),
    )


def _last_coefficient(design: Floats, values: Floats, errors: Floats) -> Estimate:
    """Weighted least squares. Where the points stray beyond their errors, their scatter sets the interval."""
    weighted = design / errors[:, None]
    covariance = np.linalg.inv(weighted.T @ weighted)
    coefficients = covariance @ weighted.T @ (values / errors)
    spare, misfit = len(values) - design.shape[1], np.sum((values / errors - weighted @ coefficients) ** 2)
    strays = spare > 0 and special.chdtrc(spare, misfit) < 0.05
    reach = student(spare + 1) * np.sqrt(misfit / spare) if strays else Z95
    return around(coefficients[-1], reach * np.sqrt(covariance[-1, -1]))
