"""Depth, energy level and activation energies of traps, from their time constants over bias and temperature.

To first order, each time constant is thermally activated over a barrier that is linear in the gate voltage:

    ln tau = ln tau_0 + (E + slope (V - V0)) / kT

Detailed balance gives tau_capture / tau_emission = exp((E_T - E_F) / kT). The gate moves the level E_T by the
share of the oxide's voltage that falls between channel and trap, so the two slopes differ by the depth.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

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
_MISFIT = 0.01


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TrapLocations(Result):
    """`depth` is a share of the oxide, from the channel. Energies are in eV, and `level` is E_T - E_F.

    A value that the conditions cannot determine is NaN.
    """

    traps: pd.DataFrame
    sightings: pd.DataFrame  # the input, with each row's `trap` (-1 for none) and why it was `left_out`
    warnings: tuple[str, ...]

    def title(self) -> str:
        return (
            f"{len(self.traps)} traps (depth as a share of the oxide; energies in eV at vg and temperature_c)"
        )

    def table(self) -> pd.DataFrame:
        return self.traps


def locate_traps(
    sightings: pd.DataFrame,
    *,
    vg: float | None = None,
    temperature_c: float | None = None,
    surface_slope: float = 0.0,
) -> TrapLocations:
    """Follows each trap through a table that has a row for each trap in each trace.

    The columns are device, vg, temperature_c, switches, and amplitude, tau_capture and tau_emission, each of
    these three with its 95% bounds in `_low` and `_high`. A column `trace` tells repeats apart.
    The level and the activation energies are quoted at `vg` and `temperature_c`; by default, at the middle of
    each trap's own sightings. `surface_slope` is the volts of surface potential per volt on the gate.
    """
    if not 0 <= surface_slope < 1:
        raise InputError(f"surface_slope must be at least 0 and below 1, not {surface_slope}")
    if vg is not None:
        inputs.finite([vg], "gate voltages to quote at")
    if temperature_c is not None:
        _beta(inputs.finite([temperature_c], "temperatures to quote at"))
    table = _checked(sightings)
    table["trap"], table["left_out"] = -1, _unusable(table)
    traps = []
    for device, seen in table[table["left_out"] == ""].groupby("device", sort=False):
        if seen["vg"].min() < 0 < seen["vg"].max():
            raise InputError(f"device {device} has gate voltages of both signs; give them from the source")
        tracks = _follow(seen)
        for trap in np.unique(tracks.trap):
            own = tracks.trap == trap
            used = seen[own & ~tracks.ambiguous]
            table.loc[seen.index[own & tracks.ambiguous], "left_out"] = "the match to a trap is ambiguous"
            if len(used) < 2:
                table.loc[used.index, "left_out"] = "no other sighting matches"
                continue
            table.loc[used.index, "trap"] = trap
            found = _locate(used, vg, temperature_c, surface_slope)
            doubts = "; ".join(_doubts(found, mixed=tracks.doubtful[own].any()))
            traps.append({"device": device, "trap": trap, **found, "trusted": not doubts, "warnings": doubts})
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
    numbers = ["vg", "temperature_c", "switches", *_BOUNDED]
    inputs.require_columns(sightings, "sightings", ["device", *numbers])
    try:
        table = sightings.reset_index(drop=True).astype(dict.fromkeys(numbers, float))
    except (TypeError, ValueError) as error:
        raise InputError(f"the table of sightings holds something other than a number: {error}") from None
    inputs.finite(table["vg"], "gate voltages", least=0)
    _beta(inputs.finite(table["temperature_c"], "temperatures", least=0))
    if table["device"].isna().any():
        raise InputError("some sightings have no device")
    for name in _MEASURED:
        if (table[name] <= 0).any() or (table[f"{name}_low"] > table[f"{name}_high"]).any():
            raise InputError(f"each {name} must be positive, with {name}_low no higher than {name}_high")
    return table


def _unusable(table: pd.DataFrame) -> list[str]:
    bounded = (np.isfinite(table[_BOUNDED]) & (table[_BOUNDED] > 0)).all(axis=1)
    reasons = [f"fewer than {MIN_SWITCHES} switches", "an interval is open or missing"]
    return list(np.select([~(table["switches"] >= MIN_SWITCHES), ~bounded], reasons, ""))


def _beta(celsius: Floats) -> Floats:
    """1/kT, per eV."""
    if (celsius <= -constants.zero_Celsius).any():
        raise InputError(f"temperatures are in degrees Celsius, so cannot be {celsius.min():g}")
    return np.asarray(constants.e / constants.k / (celsius + constants.zero_Celsius))


def _logs(seen: pd.DataFrame) -> tuple[Floats, Floats]:
    """Logarithms and their standard errors, a row for each measured quantity."""
    value, low, high = np.log(seen[_BOUNDED].to_numpy()).reshape(-1, 3, 3).T
    errors = (high - low) / (2 * Z95)
    # Half of the switches end a dwell of each kind, and no mean of m dwells is better than 1 / root m.
    dwells = seen["switches"].to_numpy() / 2
    errors[1:] = np.maximum(errors[1:], dwells**-0.5)
    value[1:] += 0.5 / dwells  # the logarithm of such a mean falls short by this much
    return value, errors


def _follow(seen: pd.DataFrame) -> bias_tracks.Tracks:
    keys = [key for key in ("vg", "temperature_c", "trace") if key in seen]
    trace = np.asarray(seen.groupby(keys, dropna=False).ngroup(), dtype=np.intp)
    vg, celsius = seen[["vg", "temperature_c"]].to_numpy().T
    return bias_tracks.follow(trace, np.abs(vg), _beta(celsius), *_logs(seen))


class _Law:
    """One time constant's weighted least-squares fit to the columns of `design`."""

    def __init__(self, design: Floats, logs: Floats, errors: Floats) -> None:
        weighted = design / errors[:, None]
        inverse = np.linalg.pinv(weighted, rtol=1e-9)
        projection = inverse @ weighted
        values = inverse @ (logs / errors)
        self.misfit = float(np.sum((weighted @ values - logs / errors) ** 2))
        self.freedom = len(logs) - round(np.trace(projection))
        self.values = np.where(np.abs(np.diag(projection) - 1) < 1e-9, values, np.nan)
        self.reach = self._widening() * np.linalg.norm(inverse, axis=1)

    def _widening(self) -> float:
        """Scatter beyond the stated errors widens the intervals; once beyond doubt, it alone sets them."""
        if self.misfit <= self.freedom or not self.freedom:
            return Z95
        beyond_doubt = special.chdtrc(self.freedom, self.misfit) < _MISFIT
        quantile = special.stdtrit(self.freedom, 0.975) if beyond_doubt else Z95
        return float(quantile * np.sqrt(self.misfit / self.freedom))


def _locate(seen: pd.DataFrame, vg: float | None, celsius: float | None, surface: float) -> dict[str, Any]:
    vg = float(seen["vg"].mean() if vg is None else np.copysign(vg, seen["vg"].mean()))
    celsius = float(seen["temperature_c"].mean()) if celsius is None else celsius
    volts = _steady(seen["vg"].abs().to_numpy() - abs(vg), _SAME_VOLTS)
    beta = _beta(celsius + _steady(seen["temperature_c"].to_numpy() - celsius, _SAME_KELVIN))
    quoted_beta = float(_beta(np.array([celsius]))[0])
    design = np.c_[np.ones(len(seen)), beta - quoted_beta, beta * volts]
    logs, errors = _logs(seen)
    capture, emission = (_Law(design, logs[row], errors[row]) for row in (1, 2))
    gap, reach = capture.values - emission.values, np.hypot(capture.reach, emission.reach)
    freedom = capture.freedom + emission.freedom
    return {
        "sightings": len(seen),
        "vg": vg,
        "temperature_c": celsius,
        "amplitude": float(np.exp(np.median(logs[0]))),
        "depth": around(-gap[2] - surface, reach[2]).scaled(1 / (1 - surface)),
        "level": around(gap[0], reach[0]).scaled(1 / quoted_beta),
        "capture_energy": around(capture.values[1], capture.reach[1]),
        "emission_energy": around(emission.values[1], emission.reach[1]),
        "p_fit": float(special.chdtrc(freedom, capture.misfit + emission.misfit)) if freedom else np.nan,
    }


def _steady(offsets: Floats, jitter: float) -> Floats:
    """Offsets from the quoted condition. Mere jitter must not pass for a sweep."""
    if np.ptp(offsets) >= jitter:
        return offsets
    return np.full(len(offsets), offsets.mean() if abs(offsets.mean()) >= jitter else 0.0)


def _doubts(found: dict[str, Any], *, mixed: bool) -> Iterator[str]:
    depth: Estimate = found["depth"]
    if mixed:
        yield "its sightings may be those of two traps"
    if np.isnan(found["p_fit"]):
        yield "too few conditions to check the model"
    if found["p_fit"] < _MISFIT:
        yield "the time constants stray from the first-order model"
    if depth.high < 0:
        yield "it empties as the gate turns on, so it may exchange charge with the gate"
    if depth.low > 1:
        yield "it lies deeper than the oxide is thick, so the surface potential may be moving"


def _no_traps() -> pd.DataFrame:
    first, last = ("device", "trap", "sightings", "vg", "temperature_c", "amplitude"), ("p_fit", "trusted")
    row = dict.fromkeys(first, 0) | dict.fromkeys(_FITTED, UNKNOWN) | dict.fromkeys(last, False)
    return table_of([row | {"warnings": ""}]).iloc[:0]
