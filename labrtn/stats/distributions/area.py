"""Fits how the number of defects and their mean step change with the gate area.

The input has one count and one mean step for each geometry, as `fit_population` gives them. The result says
whether they follow the ideal laws of Yabuuchi et al. (equations 1 and 2).
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from labrtn.core.arrays import Floats
from labrtn.core.intervals import Z95
from labrtn.errors import InputError
from labrtn.stats import inputs
from labrtn.stats.clustered import t_quantile
from labrtn.stats.results import Caution, Estimate, Result, around, table_of

_MIN_LOG_AREA_RANGE = 0.01  # areas within 1% count as equal
_SCATTER_P_VALUE = 0.05  # below this, the points scatter more than their errors allow


@dataclass(frozen=True, repr=False, kw_only=True)
class AreaScaling(Result):
    """Power laws in the gate area. Ideally, count = density * area, and amplitude = step_area / area.

    Attributes:
        count_exponent: The power of the area that the count follows.
        amplitude_exponent: The power of the area that the mean step follows.
        density: The defects per square metre, fitted with the exponent fixed at 1.
        step_area: The mean step times the area in square metres, fitted with the exponent fixed at -1.
        geometries: The number of geometries that were fitted.
    """

    count_exponent: Estimate
    amplitude_exponent: Estimate
    density: Estimate
    step_area: Estimate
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
    """Fit power laws in the gate area to the count and the mean step, by weighted least squares.

    Args:
        geometries: A row for each geometry. The columns are `width` and `length` in metres, and `count` and
            `amplitude`. The last two also need the ends of their 95% intervals, in `count_low`, `count_high`,
            `amplitude_low` and `amplitude_high`.

    Returns:
        The two exponents and the two constants. A warning says if an exponent is not the ideal one.

    Raises:
        InputError: If a column is missing, a value is not positive, or all the areas are equal.

    Example:
        >>> import pandas as pd
        >>> from labrtn.stats import fit_area_scaling
        >>> table = pd.DataFrame({"width": [8e-8, 32e-8], "count": [10, 40], "amplitude": [4e-3, 1e-3]})
        >>> for name in "count", "amplitude":
        ...     table[f"{name}_low"], table[f"{name}_high"] = 0.9 * table[name], 1.1 * table[name]
        >>> print(fit_area_scaling(table.assign(length=6e-8)).amplitude_exponent)
        -1 [-1.1, -0.898]
    """
    ends = [f"{name}{end}" for name in ("count", "amplitude") for end in ("", "_low", "_high")]
    inputs.require_columns(geometries, "geometries", ["width", "length", *ends])
    columns = {name: np.log(inputs.positive(geometries[name], name)) for name in ("width", "length", *ends)}
    log_area = columns["width"] + columns["length"]
    if np.ptp(log_area) < _MIN_LOG_AREA_RANGE:
        raise InputError("area scaling needs two different gate areas or more")
    line = np.vander(log_area - log_area.mean(), 2, increasing=True)  # a constant and a slope
    exponents, constants = {}, {}
    warnings = []
    for name, ideal in (("count", 1), ("amplitude", -1)):
        errors = (columns[f"{name}_high"] - columns[f"{name}_low"]) / (2 * Z95)
        if (errors <= 0).any():
            raise InputError(f"each {name}_high must exceed its {name}_low")
        exponents[name] = _last_coefficient(line, columns[name], errors)
        constants[name] = _last_coefficient(
            np.ones((len(errors), 1)), columns[name] - ideal * log_area, errors
        )
        if not exponents[name].holds(ideal):
            message = f"the {name} follows the area to the power {exponents[name]}, but the ideal is {ideal}"
            warnings.append(Caution("not_ideal_scaling", message))
    return AreaScaling(
        count_exponent=exponents["count"],
        amplitude_exponent=exponents["amplitude"],
        density=constants["count"].exp(),
        step_area=constants["amplitude"].exp(),
        geometries=len(log_area),
        warnings=tuple(warnings),
    )


def _last_coefficient(design: Floats, values: Floats, errors: Floats) -> Estimate:
    """Fit the columns of `design` by weighted least squares, and return the last coefficient.

    If the points scatter significantly more than their errors allow, the scatter sets the interval.
    """
    weighted = design / errors[:, None]
    covariance = np.linalg.inv(weighted.T @ weighted)
    coefficients = covariance @ weighted.T @ (values / errors)
    freedom = len(values) - design.shape[1]
    chi_square = np.sum((values / errors - weighted @ coefficients) ** 2)
    overdispersed = freedom > 0 and special.chdtrc(freedom, chi_square) < _SCATTER_P_VALUE
    critical = t_quantile(freedom + 1) * np.sqrt(chi_square / freedom) if overdispersed else Z95
    return around(coefficients[-1], critical * np.sqrt(covariance[-1, -1]))
