"""The lifetime of the devices in one run or several, with the tables behind it."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from labrtn.core import hooks
from labrtn.errors import Diagnostic, InputError
from labrtn.reports.lifetime.losses import QUANTITIES, read_losses
from labrtn.reports.lifetime.shifts import REASONS, Shifts, read_shifts
from labrtn.reports.lifetime.text import summary
from labrtn.reports.statistics import Options, Pool, load_runs
from labrtn.reports.statistics.corrections import correction_warnings
from labrtn.reports.statistics.pool import RunLike
from labrtn.stats.bti import BtiFit, BtiLifetime, Use, fit_bti
from labrtn.stats.bti.lifetime.fit import TRENDS
from labrtn.stats.bti.lifetime.measured import CONDITION_COLUMNS, device_means
from labrtn.stats.bti.lifetime.use import DEFAULT_FREQUENCY
from labrtn.stats.results import UNKNOWN, table_of
from labrtn.store.results import ONLINE, SetName

DEFAULT_LOSS = 0.1
_FEW_DEVICES = 12  # are each fitted alone, too
_SAME_GATE = 0.1  # relative


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class LifetimeReport(hooks.NotebookDisplay):
    """What `labrtn lifetime` prints. Units are SI, and intervals are 95%.

    Attributes:
        fit: The joint fit of the threshold shifts, with its trends, its predictions and the measured CET map.
        lifetime: Its answers at the conditions of use.
        traces: The number of `traces` with each `verdict`, which is "used" or why they were left out.
        hot_carriers: Whether the stress had a drain bias. If so, every voltage here is the drain's.
        losses: After hot-carrier stress, the `mean_loss` of Idlin, Idsat and gm at each stress time.
        loss_lifetimes: For each of those, its time exponent, and its answers as in `lifetime`.
        loss: The share whose loss ends life.
        diagnostics: Every doubt, with its code. `warnings` has their messages.
    """

    fit: BtiFit
    lifetime: BtiLifetime
    traces: pd.DataFrame
    hot_carriers: bool
    losses: pd.DataFrame
    loss_lifetimes: pd.DataFrame
    loss: float
    diagnostics: tuple[Diagnostic, ...]
    _labels: dict[int, str]  # by device

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(diagnostic.message for diagnostic in self.diagnostics)

    @cached_property
    def devices(self) -> pd.DataFrame:
        """Each device's own time exponent and recovery, if there are at most 12 devices."""
        if len(self._labels) > _FEW_DEVICES:
            return pd.DataFrame()
        table = self.fit.by_device()
        return table.assign(device=table["device"].map(self._labels))

    def tables(self) -> dict[str, pd.DataFrame]:
        """Return every table by its name. One that does not apply is empty."""
        return {
            "models": self.lifetime.models,
            "next_measurements": self.lifetime.next_measurements,
            "devices": self.devices,
            "dies": self.fit.dies,
            "losses": self.losses,
            "loss_lifetimes": self.loss_lifetimes,
            "traces": self.traces,
            "curve": self.lifetime.curve,
            "measured": self.fit.measured,
            "cet_map": self.fit.cet_map,
            "parameters": self.fit.parameters(),
        }

    def as_dict(self) -> dict[str, Any]:
        """Return what `labrtn lifetime --json` prints."""
        numbers = self.lifetime.table().join(self.fit.table()).iloc[0]
        return {
            **{str(name): float(value) for name, value in numbers.items()},
            "use": asdict(self.lifetime.use) | {"loss": self.loss},
            "hot_carriers": self.hot_carriers,
            "extrapolation": self.lifetime.extrapolation,
            "warnings": list(self.warnings),
            "diagnostics": [asdict(diagnostic) for diagnostic in self.diagnostics],
            **{name: table.to_dict("records") for name, table in self.tables().items()},
        }

    def __repr__(self) -> str:
        return summary(self)


def lifetime(
    runs: RunLike | Iterable[RunLike],
    vg: float | None = None,
    temperature_c: float | None = None,
    *,
    years: float = 10.0,
    duty: float = 1.0,
    frequency: float = DEFAULT_FREQUENCY,
    profile: Sequence[tuple[float, float, float]] = (),
    delay: float | None = None,
    shift: float = 0.05,
    percentile: float | None = 99.9,
    vd: float | None = None,
    loss: float = DEFAULT_LOSS,
    select: str | Iterable[str] = (),
    results: SetName = ONLINE,
    untrusted: bool = False,
    flagged: bool = False,
    review: bool = True,
) -> LifetimeReport:
    """Fit the stress and recovery traces of some runs jointly, and predict the shift and the lifetime in use.

    Args:
        runs: A run or its folder, or several of them.
        vg: The gate voltage of use, in volts. By default, that of the mildest stress.
        temperature_c: The temperature of use. By default, that of the mildest stress.
        years: The time in use.
        duty: The share of each period that is under stress.
        frequency: Of those periods, in hertz.
        profile: In place of `vg` and `temperature_c`, phases that repeat. Each is (volts, degrees Celsius,
            seconds), and one at 0 V is a rest. The shift is read after the harshest phase.
        delay: The seconds from the end of stress to the reading. By default, as in the measurements.
        shift: The threshold shift that ends life, in volts.
        percentile: The percentage of the devices that must stay below the limit, or None for the mean device.
        vd: The drain voltage of use, for a hot-carrier lifetime. If all stress had a drain bias, it is `vg`.
        loss: The share of Idlin, Idsat or gm whose loss ends life under hot-carrier stress.
        select: Conditions that the traces must meet, such as "geometry=80x60".
        results: The result set whose settings convert the currents.
        untrusted: Use files that were read with a doubt, too.
        flagged: Use devices with a flagged trace, too.
        review: Follow the corrections by hand.

    Raises:
        InputError: If an argument is out of range, or if no trace shows a threshold shift.
            Data that cannot reach the conditions of use give NaN, and a warning that says what is missing.
    """
    use = Use(
        vg=vg,
        temperature_c=temperature_c,
        years=years,
        duty=duty,
        frequency=frequency,
        profile=profile,
        delay=delay,
        shift=shift,
        percentile=percentile,
    )
    conditions = (select,) if isinstance(select, str) else tuple(select)
    options = Options(select=conditions, untrusted=untrusted, flagged=flagged, review=review)
    return pool_lifetime(load_runs(runs, options, results=results), use, vd=vd, loss=loss)


def pool_lifetime(
    pool: Pool, use: Use, *, vd: float | None = None, loss: float = DEFAULT_LOSS
) -> LifetimeReport:
    """Do what `lifetime` does, for runs that are already open."""
    if not 0 < loss < 1:
        raise InputError(f"the loss must be a share between 0 and 1, not {loss:g}")
    sign = np.sign(use.vg or vd or sum(phase[0] for phase in use.profile))
    shifts = read_shifts(pool, hot_carriers=vd is not None, sign=sign)
    doubts = list(_about_traces(pool, shifts, sign))
    if shifts.hot_carriers:
        doubts += _about_gate(shifts.used, use.vg, vd or use.vg)
        use = replace(use, vg=use.vg if vd is None else vd)
    fit = fit_bti(shifts.table, hot_carriers=shifts.hot_carriers)
    answer = fit.lifetime(**vars(use))
    losses = read_losses(pool, shifts) if shifts.hot_carriers else {}
    rows = [
        _loss_lifetime(name, table, replace(use, shift=loss, delay=None), doubts)
        for name, table in losses.items()
    ]
    if shifts.hot_carriers and (lacking := [text for name, text in QUANTITIES.items() if name not in losses]):
        message = (
            f"the loss of {' and '.join(lacking)} takes Id-Vg sweeps before and after each stress: "
            "up to 0.2 V on the drain for Idlin and gm, and more for Idsat"
        )
        doubts.append(Diagnostic("no_sweeps", message, withholds_trust=False))
    means = [
        device_means(table, [*CONDITION_COLUMNS, "stress_time"], "mean_loss").assign(quantity=name)
        for name, table in losses.items()
    ]
    counts = shifts.traces["verdict"].value_counts().reindex(["used", *REASONS]).dropna().astype(int)
    return LifetimeReport(
        fit=fit,
        lifetime=answer,
        traces=counts.rename("traces").reset_index(),
        hot_carriers=shifts.hot_carriers,
        losses=pd.concat(means).set_index("quantity").reset_index() if means else pd.DataFrame(),
        loss_lifetimes=table_of(rows),
        loss=loss,
        diagnostics=(*answer.diagnostics, *doubts),
        _labels=_labels(pool, shifts.used),
    )


def _loss_lifetime(name: str, losses: pd.DataFrame, use: Use, doubts: list[Diagnostic]) -> dict[str, Any]:
    """Return the row of one quantity, and add the doubts that the threshold shift does not share."""
    row: dict[str, Any] = {"quantity": name}
    try:
        fit = fit_bti(losses, hot_carriers=True)
    except InputError as error:
        doubts.append(
            Diagnostic("no_loss", f"{QUANTITIES[name]} has no lifetime, as {error}", withholds_trust=False)
        )
        return row | dict.fromkeys((TRENDS[0], "mean_loss", "seconds", "mean_seconds"), UNKNOWN)
    found = fit.lifetime(**vars(use))
    own = [
        doubt for doubt in found.diagnostics if doubt.code in ("one_stress_time", "misfit", "wide_interval")
    ]
    doubts += [replace(doubt, message=f"{QUANTITIES[name]}: {doubt.message}") for doubt in own]
    row |= {TRENDS[0]: fit.time_exponent, "mean_loss": found.mean_shift}
    return row | {"seconds": found.seconds, "mean_seconds": found.mean_seconds}


def _about_traces(pool: Pool, shifts: Shifts, sign: float) -> Iterator[Diagnostic]:
    def note(code: str, message: str) -> Diagnostic:
        return Diagnostic(code, message, withholds_trust=False)

    for name, run in zip(pool.names, pool.runs, strict=True):
        if (state := run.status["state"]) != "finished":
            yield note("unfinished", f"{name} is {state}; these are its traces so far")
    yield from (note(each.code, str(each)) for each in correction_warnings(pool.corrections))
    counts, used = shifts.traces["verdict"].value_counts(), shifts.used
    for reason, words in REASONS.items():
        if reason in counts and reason != "not_selected":
            yield note(reason, f"{counts[reason]} traces were left out, as they {words}")
    if shifts.early_samples:
        yield note(
            "early_samples", f"{shifts.early_samples} samples were left out, as their time is not above zero"
        )
    if used.groupby(["vg", "vd"]).ngroups > 1:
        yield note("several_read_biases", "the shifts were read at several biases, and are taken as alike")
    polarities = set(np.sign(used["stress_vg"].dropna())) - {0}
    if len(polarities) > 1:
        message = "positive and negative stress voltages are taken as alike; --select can keep one sign"
        yield Diagnostic("mixed_polarity", message)
    elif sign and polarities == {-sign}:
        yield note("other_sign", "the voltage of use was taken to have the sign of the stress")


def _about_gate(used: pd.DataFrame, vg: float | None, vd: float | None) -> Iterator[Diagnostic]:
    """Hot-carrier damage is fitted against the drain voltage, so the gate must follow it in one way."""
    biases = used[["stress_vd", "stress_vg"]].abs().round(3).drop_duplicates().to_numpy()
    if len(np.unique(biases[:, 0])) < len(biases):
        raise InputError(
            "one drain voltage was stressed with several gate voltages; --select stress_vg=X keeps one"
        )
    if vg and vd:
        line = (
            np.polyfit(biases[:, 0], biases[:, 1], 1)
            if len(biases) > 1
            else [biases[0, 1] / biases[0, 0], 0.0]
        )
        if abs((implied := np.polyval(line, abs(vd))) - abs(vg)) > _SAME_GATE * abs(vg):
            message = (
                f"the answer is for {implied:.2f} V on the gate, which follows the drain as in the stress"
            )
            yield Diagnostic("other_gate_voltage", message)


def _labels(pool: Pool, used: pd.DataFrame) -> dict[int, str]:
    """Return each device's label in its own run, after that of its die if there are several."""
    names = [run.devices.set_index("device").to_dict().get("label", {}) for run in pool.runs]
    devices = used.drop_duplicates("device")[["device", "run", "run_device", "die"]].to_numpy()
    return {
        device: f"{die}/" * (len(set(pool.dies)) > 1) + str(names[run].get(number, number))
        for device, run, number, die in devices
    }
