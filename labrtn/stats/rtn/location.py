"""Finds the depth, the energy level and the activation energies of RTN traps.

The input is a table of sightings. A sighting is one trap as found in one trace, at one gate voltage and
temperature. `tracks.py` decides which sightings belong to the same trap, and this module fits each trap.

To first order, each time constant is thermally activated over a barrier that is linear in the gate voltage:

    ln tau = ln tau_0 + (E + slope (V - V0)) / kT

Detailed balance gives tau_capture / tau_emission = exp((E_T - E_F) / kT). The gate moves the trap's level E_T
by the share of the oxide's voltage that falls between the channel and the trap. So the difference between the
two slopes is the trap's relative depth.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypedDict

import numpy as np
import pandas as pd
from scipy import constants, special

from labrtn.core.arrays import Floats
from labrtn.core.intervals import Z95
from labrtn.errors import InputError
from labrtn.stats import inputs
from labrtn.stats.results import UNKNOWN, Caution, Estimate, Result, around, table_of
from labrtn.stats.rtn import tracks as bias_tracks

MIN_SWITCHES = 10  # below this, the error of a log time constant is far from normal

_MEASURED = ("amplitude", "tau_capture", "tau_emission")
_BOUNDED = [f"{name}{end}" for name in _MEASURED for end in ("", "_low", "_high")]
_FITTED = ("depth", "level", "capture_energy", "emission_energy")
_SAME_VOLTS, _SAME_KELVIN = 2e-3, 2.0  # conditions this close differ only by the bench's jitter
_MISFIT_P_VALUE = 0.01


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TrapLocations(Result):
    """The traps that were followed across gate voltages and temperatures.

    Attributes:
        traps: A row for each trap. `depth` is its distance from the channel, as a share of the oxide's
            thickness. `level` is E_T - E_F. It is in eV, like `capture_energy` and `emission_energy`. A value
            that the conditions cannot determine is NaN. `warnings` says why a trap is not `trusted`.
        sightings: The input, with each row's `trap` (-1 for none) and the reason why it was `left_out`.
    """

    traps: pd.DataFrame
    sightings: pd.DataFrame
    warnings: tuple[str, ...]

    def title(self) -> str:
        return (
            f"{len(self.traps)} traps (depth as a share of the oxide; energies in eV at vg and temperature_c)"
        )

    def table(self) -> pd.DataFrame:
        return self.traps


class _Location(TypedDict):
    """The fitted columns of one row of `TrapLocations.traps`."""

    sightings: int
    vg: float
    temperature_c: float
    amplitude: float
    depth: Estimate
    level: Estimate
    capture_energy: Estimate
    emission_energy: Estimate
    p_fit: float


def locate_traps(
    sightings: pd.DataFrame,
    *,
    vg: float | None = None,
    temperature_c: float | None = None,
    surface_slope: float = 0.0,
) -> TrapLocations:
    """Follow each RTN trap across gate voltages and temperatures, and fit its depth and its energies.

    Args:
        sightings: A row for each trap in each trace. The columns are `device`, `vg` in volts,
            `temperature_c`, `switches`, `amplitude`, and `tau_capture` and `tau_emission` in seconds. The
            last three also need the ends of their 95% intervals, in columns that end with `_low` and `_high`.
            If a condition was measured more than once, a column `trace` must tell the traces apart.
        vg: The gate voltage at which the level and the activation energies are given. The default is the mean
            of each trap's own sightings.
        temperature_c: The temperature at which the level is given, with the same default.
        surface_slope: The change of the surface potential per volt on the gate. Zero suits strong inversion.

    Returns:
        A table of the traps, and the input with the trap of each row.

    Raises:
        InputError: If a column is missing, a value is out of range, or one device has gate voltages of both
            signs.

    Example:
        >>> import numpy as np, pandas as pd
        >>> from labrtn.stats import locate_traps
        >>> vg = np.array([0.5, 0.6, 0.7])
        >>> table = pd.DataFrame({"device": 1, "vg": vg, "temperature_c": 25, "switches": 800})
        >>> capture = np.exp(-0.3 * (vg - 0.6) / 0.0257)  # a trap at 30% of the oxide's thickness
        >>> for name, value in {"amplitude": 2e-3, "tau_capture": capture, "tau_emission": 1.0}.items():
        ...     table[name], table[f"{name}_low"], table[f"{name}_high"] = value, 0.9 * value, 1.1 * value
        >>> locate_traps(table).traps["depth"].round(2).tolist()
        [0.3]
    """
    if not 0 <= surface_slope < 1:
        raise InputError(f"surface_slope must be at least 0 and below 1, not {surface_slope}")
    if vg is not None:
        inputs.finite([vg], "gate voltages to quote at")
    if temperature_c is not None:
        _beta(inputs.finite([temperature_c], "temperatures to quote at"))
    table = _checked(sightings)
    table["trap"] = -1
    table["left_out"] = _unusable(table)
    traps = []
    for device, usable in table[table["left_out"] == ""].groupby("device", sort=False):
        if usable["vg"].min() < 0 < usable["vg"].max():
            raise InputError(f"device {device} has gate voltages of both signs; give them from the source")
        tracks = _match(usable)
        for trap in np.unique(tracks.trap):
            of_trap = tracks.trap == trap
            used = usable[of_trap & ~tracks.ambiguous]
            table.loc[usable.index[of_trap & tracks.ambiguous], "left_out"] = (
                "the match to a trap is ambiguous"
            )
            if len(used) < 2:
                table.loc[used.index, "left_out"] = "no other sighting matches"
                continue
            table.loc[used.index, "trap"] = trap
            location = _locate(used, vg, temperature_c, surface_slope)
            doubts = "; ".join(_doubts(location, mixed=tracks.doubtful[of_trap].any()))
            traps.append(
                {"device": device, "trap": trap, **location, "trusted": not doubts, "warnings": doubts}
            )
    reasons = table["left_out"][table["left_out"] != ""].value_counts()
    return TrapLocations(
        traps=table_of(traps) if traps else _no_traps(),
        sightings=sightings.assign(trap=table["trap"].to_numpy(), left_out=table["left_out"].to_numpy()),
        warnings=tuple(
            Caution("sightings_left_out", f"{count} of {len(table)} sightings left out: {why}")
            for why, count in reasons.items()
        ),
    )


def _checked(sightings: pd.DataFrame) -> pd.DataFrame:
    """Return a copy of the table with its numbers as floats, after checking them."""
    numbers = ["vg", "temperature_c", "switches", *_BOUNDED]
    inputs.require_columns(sightings, "sightings", ["device", *numbers])
    try:
        table = sightings.reset_index(drop=True).astype(dict.fromkeys(numbers, float))
    except (TypeError, ValueError) as error:
        raise InputError(f"the table of sightings holds something other than a number: {error}") from None
    inputs.finite(table["vg"], "gate voltages", min_count=0)
    _beta(inputs.finite(table["temperature_c"], "temperatures", min_count=0))
    if table["device"].isna().any():
        raise InputError("some sightings have no device")
    for name in _MEASURED:
        if (table[name] <= 0).any() or (table[f"{name}_low"] > table[f"{name}_high"]).any():
            raise InputError(f"each {name} must be positive, with {name}_low no higher than {name}_high")
    return table


def _unusable(table: pd.DataFrame) -> list[str]:
    """Return the reason why each sighting cannot be fitted, or "" if it can."""
    bounded = (np.isfinite(table[_BOUNDED]) & (table[_BOUNDED] > 0)).all(axis=1)
    reasons = [f"fewer than {MIN_SWITCHES} switches", "an interval is open or missing"]
    return list(np.select([~(table["switches"] >= MIN_SWITCHES), ~bounded], reasons, ""))


def _beta(celsius: Floats) -> Floats:
    """Return 1 / kT in 1 / eV."""
    if (celsius <= -constants.zero_Celsius).any():
        raise InputError(f"temperatures are in degrees Celsius, so cannot be {celsius.min():g}")
    return np.asarray(constants.e / constants.k / (celsius + constants.zero_Celsius))


def _logs(sightings: pd.DataFrame) -> tuple[Floats, Floats]:
    """Return the log amplitude and the two log time constants in rows, and their standard errors."""
    value, low, high = np.log(sightings[_BOUNDED].to_numpy()).reshape(-1, 3, 3).T
    errors = (high - low) / (2 * Z95)
    # Half of the switches end each kind of dwell. A mean of m dwells has a relative error of 1 / sqrt(m).
    dwells = sightings["switches"].to_numpy() / 2
    errors[1:] = np.maximum(errors[1:], dwells**-0.5)
    value[1:] += 0.5 / dwells  # corrects the bias of the logarithm of such a mean
    return value, errors


def _match(sightings: pd.DataFrame) -> bias_tracks.Tracks:
    """Decide which of one device's sightings belong to the same trap."""
    keys = [key for key in ("vg", "temperature_c", "trace") if key in sightings]
    trace = np.asarray(sightings.groupby(keys, dropna=False).ngroup(), dtype=np.intp)
    vg, celsius = sightings[["vg", "temperature_c"]].to_numpy().T
    return bias_tracks.match_sightings(trace, np.abs(vg), _beta(celsius), *_logs(sightings))


class _LinearFit:
    """A weighted least-squares fit of the logarithm of one time constant to the columns of `design`.

    `values` has the coefficients, and is NaN for those that the design cannot determine. `half_width` has the
    half widths of their 95% intervals. `misfit` is chi-square, with `freedom` degrees of freedom.
    """

    def __init__(self, design: Floats, logs: Floats, errors: Floats) -> None:
        weighted = design / errors[:, None]
        inverse = np.linalg.pinv(weighted, rtol=1e-9)
        projection = inverse @ weighted
        values = inverse @ (logs / errors)
        self.misfit = float(np.sum((weighted @ values - logs / errors) ** 2))
        self.freedom = len(logs) - round(np.trace(projection))
        self.values = np.where(np.abs(np.diag(projection) - 1) < 1e-9, values, np.nan)
        self.half_width = self._critical_value() * np.linalg.norm(inverse, axis=1)

    def _critical_value(self) -> float:
        """Return the factor from a standard error to the half width of its interval.

        Scatter beyond the stated errors raises the factor. If that scatter is significant, the errors are in
        effect estimated from it, so Student's quantile applies.
        """
        if self.misfit <= self.freedom or not self.freedom:
            return Z95
        significant = special.chdtrc(self.freedom, self.misfit) < _MISFIT_P_VALUE
        quantile = special.stdtrit(self.freedom, 0.975) if significant else Z95
        return float(quantile * np.sqrt(self.misfit / self.freedom))


def _locate(
    sightings: pd.DataFrame, vg: float | None, celsius: float | None, surface_slope: float
) -> _Location:
    """Fit one trap's sightings, and return its values at the voltage `vg` and the temperature `celsius`."""
    vg = float(sightings["vg"].mean() if vg is None else np.copysign(vg, sightings["vg"].mean()))
    celsius = float(sightings["temperature_c"].mean()) if celsius is None else celsius
    volts = _without_jitter(sightings["vg"].abs().to_numpy() - abs(vg), _SAME_VOLTS)
    beta = _beta(celsius + _without_jitter(sightings["temperature_c"].to_numpy() - celsius, _SAME_KELVIN))
    quoted_beta = float(_beta(np.array([celsius]))[0])
    design = np.c_[np.ones(len(sightings)), beta - quoted_beta, beta * volts]
    logs, errors = _logs(sightings)
    capture, emission = (_LinearFit(design, logs[row], errors[row]) for row in (1, 2))
    # The three coefficients are ln tau at the quoted condition, the barrier E, and its slope in voltage.
    gap = capture.values - emission.values
    half_width = np.hypot(capture.half_width, emission.half_width)
    freedom = capture.freedom + emission.freedom
    return {
        "sightings": len(sightings),
        "vg": vg,
        "temperature_c": celsius,
        "amplitude": float(np.exp(np.median(logs[0]))),
        "depth": around(-gap[2] - surface_slope, half_width[2]).scaled(1 / (1 - surface_slope)),
        "level": around(gap[0], half_width[0]).scaled(1 / quoted_beta),
        "capture_energy": around(capture.values[1], capture.half_width[1]),
        "emission_energy": around(emission.values[1], emission.half_width[1]),
        "p_fit": float(special.chdtrc(freedom, capture.misfit + emission.misfit)) if freedom else np.nan,
    }


def _without_jitter(offsets: Floats, jitter: float) -> Floats:
    """Return offsets from the reference condition, made equal if they differ by less than `jitter`.

    Otherwise the fit would take a bench's jitter for a sweep.
    """
    if np.ptp(offsets) >= jitter:
        return offsets
    return np.full(len(offsets), offsets.mean() if abs(offsets.mean()) >= jitter else 0.0)


def _doubts(location: _Location, *, mixed: bool) -> Iterator[str]:
    """Yield the reasons not to trust a trap. `mixed` means that its sightings were hard to match."""
    depth = location["depth"]
    if mixed:
        yield "its sightings may be those of two traps"
    if np.isnan(location["p_fit"]):
        yield "too few conditions to check the model"
    if location["p_fit"] < _MISFIT_P_VALUE:
        yield "the time constants do not follow the first-order model"
    if depth.high < 0:
        yield "it empties as the gate turns on, so it may exchange charge with the gate"
    if depth.low > 1:
        yield "it lies deeper than the oxide is thick, so the surface potential may be moving"


def _no_traps() -> pd.DataFrame:
    """Return an empty table with the columns of `TrapLocations.traps`."""
    first, last = ("device", "trap", "sightings", "vg", "temperature_c", "amplitude"), ("p_fit", "trusted")
    row = dict.fromkeys(first, 0) | dict.fromkeys(_FITTED, UNKNOWN) | dict.fromkeys(last, False)
    return table_of([row | {"warnings": ""}]).iloc[:0]
