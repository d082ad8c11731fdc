"""`labrtn.lifetime` and its result: the shift and the lifetime in use, from one run or several.

It reads the measured shifts, fits all stress conditions together with `stats.fit_bti`, and extrapolates that
fit to the conditions of use. After hot-carrier stress it does the same for the loss of drain current and gm.
`labrtn lifetime` and the HTML report show the result.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from labrtn.core import hooks
from labrtn.errors import Diagnostic, InputError
from labrtn.reports.lifetime.losses import QUANTITIES, read_losses
from labrtn.reports.lifetime.shifts import REASONS, Shifts, left_out_message, read_shifts
from labrtn.reports.lifetime.text import summary
from labrtn.reports.statistics import Options, Pool, load_runs
from labrtn.reports.statistics.corrections import correction_warnings
from labrtn.reports.statistics.pool import RunLike
from labrtn.stats.bti import BtiFit, BtiLifetime, Use, fit_bti
from labrtn.stats.bti.lifetime.measured import CONDITION_COLUMNS, device_means
from labrtn.stats.results import UNKNOWN, table_of
from labrtn.store.results import ONLINE, SetName

DEFAULT_LOSS = 0.1
_MAX_SEPARATE_DEVICES = 12  # up to this many devices are also fitted one by one
_GATE_TOLERANCE = 0.1  # relative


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
        diagnostics: Every warning, with its code. `warnings` has their messages.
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
        """The message of each diagnostic."""
        return tuple(diagnostic.message for diagnostic in self.diagnostics)

    @cached_property
    def devices(self) -> pd.DataFrame:
        """Each device's own time exponent and recovery, if there are at most 12 devices."""
        if len(self._labels) > _MAX_SEPARATE_DEVICES:
            return pd.DataFrame()
        table = self.fit.by_device()
        return table.assign(device=table["device"].map(self._labels))

    def tables(self) -> dict[str, pd.DataFrame]:
        """Return every table of the report.

        Returns:
            The tables by name, in SI units. A table that does not apply is empty.
        """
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
        """Return the report as plain values.

        Returns:
            What `labrtn lifetime --json` prints: the answers, the use, the warnings and every table.
        """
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
    years: float = Use.years,
    duty: float = Use.duty,
    frequency: float = Use.frequency,
    profile: Sequence[tuple[float, float, float]] = (),
    delay: float | None = None,
    shift: float = Use.shift,
    percentile: float | None = Use.percentile,
    vd: float | None = None,
    loss: float = DEFAULT_LOSS,
    select: str | Iterable[str] = (),
    results: SetName = ONLINE,
    untrusted: bool = False,
    flagged: bool = False,
    review: bool = True,
) -> LifetimeReport:
    """Predict the threshold shift and the lifetime in use, from one fit to all stress conditions.

    Args:
        runs: A run or its folder, or several of them.
        vg: The gate voltage of use, in volts. By default, that of the mildest stress.
        temperature_c: The temperature of use, in degrees Celsius. By default, that of the mildest stress.
        years: The time in use, in years. The default is 10.
        duty: The share of each period that is under stress, above 0 and at most 1. The default is 1.
        frequency: The frequency of those periods, in hertz. The default is 1 MHz.
        profile: Phases of use that repeat, in place of `vg` and `temperature_c`. Each is (volts, degrees
            Celsius, seconds), and a phase at 0 V is a rest. The shift is read after the harshest phase.
        delay: The time from the end of stress to the reading, in seconds. By default, as it was measured.
        shift: The threshold shift that ends life, in volts. The default is 50 mV.
        percentile: The percentage of devices that must stay below that shift, or None for the mean
            device. The default is 99.9.
        vd: The drain voltage of use, in volts, for a hot-carrier lifetime. If all stress had a drain
            bias and `vd` is not given, `vg` is taken as the drain voltage.
        loss: The share of Idlin, Idsat or gm whose loss ends life under hot-carrier stress.
        select: Conditions that the traces must meet, such as "geometry=80x60".
        results: The result set whose settings convert the currents to threshold shifts.
        untrusted: Whether to use imported files that may have been read wrongly.
        flagged: Whether to use devices that have a flagged trace.
        review: Whether to apply the corrections by hand.

    Returns:
        The report. Print it to read it. Its attribute `lifetime` holds the answers, each with a 95%
        interval. An answer that the data cannot give is NaN, and a warning says what is missing.

    Raises:
        InputError: If an argument is out of range, or if no trace shows a threshold shift.

    Example:
        >>> import labrtn
        >>> read = {"vg": "-0.6 V", "vd": "-0.1 V", "duration": "1 s", "interval": "10 ms"}
        >>> sweep = {"idvg": {"stop": "-1.2 V", "vd": "-0.1 V"}}
        >>> stress = {"stress": {"vg": "-2.5 V", "times": ["10 s", "100 s", "1000 s"], "recovery": read}}
        >>> recipe = {"name": "nbti", "devices": {"type": "pmos", "first": 4}, "steps": [sweep, stress]}
        >>> run = labrtn.run(recipe, "nbti-run", sim=True, analyze=False)
        >>> mean, low, high = labrtn.lifetime(run, years=0.01).lifetime.mean_shift
        >>> 0 < low < mean < high
        True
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
    """Return the same report as `lifetime`, for runs that are already open."""
    if not 0 < loss < 1:
        raise InputError(f"the loss must be a share between 0 and 1, not {loss:g}")
    sign = np.sign(use.vg or vd or sum(phase[0] for phase in use.profile))
    shifts = read_shifts(pool, hot_carriers=vd is not None, sign=sign)
    diagnostics = list(_trace_diagnostics(pool, shifts, sign))
    if shifts.hot_carriers:
        diagnostics += _gate_diagnostics(shifts.used, use.vg, vd or use.vg)
        use = replace(use, vg=use.vg if vd is None else vd)
    fit = fit_bti(shifts.table, hot_carriers=shifts.hot_carriers)
    answer = fit.lifetime(**vars(use))
    losses = read_losses(pool, shifts) if shifts.hot_carriers else {}
    rows = [
        _loss_lifetime(name, table, replace(use, shift=loss, delay=None), diagnostics)
        for name, table in losses.items()
    ]
    lacking = [text for name, text in QUANTITIES.items() if name not in losses]
    if shifts.hot_carriers and lacking:
        message = (
            f"the loss of {' and '.join(lacking)} can be found only from Id-Vg sweeps before and after each "
            "stress. Idlin and gm need a sweep with at most 0.2 V on the drain, and Idsat needs one with more"
        )
        diagnostics.append(Diagnostic("no_sweeps", message, withholds_trust=False))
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
        diagnostics=(*answer.diagnostics, *diagnostics),
        _labels=_labels(pool, shifts.used),
    )


def _loss_lifetime(
    name: str, losses: pd.DataFrame, use: Use, diagnostics: list[Diagnostic]
) -> dict[str, Any]:
    """Fit the loss of one quantity and return its row of answers. Its own warnings go to `diagnostics`."""
    row: dict[str, Any] = {"quantity": name}
    try:
        fit = fit_bti(losses, hot_carriers=True)
    except InputError as error:
        diagnostics.append(
            Diagnostic(
                "no_loss", f"{QUANTITIES[name]} has no lifetime, because {error}", withholds_trust=False
            )
        )
        return row | dict.fromkeys(("time_exponent", "mean_loss", "seconds", "mean_seconds"), UNKNOWN)
    answer = fit.lifetime(**vars(use))
    relevant = [
        each for each in answer.diagnostics if each.code in ("one_stress_time", "misfit", "wide_interval")
    ]
    diagnostics += [replace(each, message=f"{QUANTITIES[name]}: {each.message}") for each in relevant]
    row |= {"time_exponent": fit.time_exponent, "mean_loss": answer.mean_shift}
    return row | {"seconds": answer.seconds, "mean_seconds": answer.mean_seconds}


def _trace_diagnostics(pool: Pool, shifts: Shifts, sign: float) -> Iterator[Diagnostic]:
    """Yield the warnings about which traces were used, and about differences among them."""

    def note(code: str, message: str) -> Diagnostic:
        return Diagnostic(code, message, withholds_trust=False)

    for name, run in zip(pool.names, pool.runs, strict=True):
        if (state := run.status["state"]) != "finished":
            yield note("unfinished", f"the run {name} is {state}, so only the traces stored so far are used")
    yield from (note(each.code, str(each)) for each in correction_warnings(pool.corrections))
    counts, used = shifts.traces["verdict"].value_counts(), shifts.used
    for reason in REASONS:
        if reason in counts and reason != "not_selected":
            yield note(reason, left_out_message(reason, counts[reason]))
    if shifts.early_samples:
        yield note(
            "early_samples",
            f"{shifts.early_samples} samples were left out, because their time is zero or negative",
        )
    if used.groupby(["vg", "vd"]).ngroups > 1:
        yield note("several_read_biases", "the shifts were read at several biases, but are fitted together")
    polarities = set(np.sign(used["stress_vg"].dropna())) - {0}
    if len(polarities) > 1:
        message = "positive and negative stress voltages are fitted together. Use --select to keep one sign"
        yield Diagnostic("mixed_polarity", message)
    elif sign and polarities == {-sign}:
        yield note("other_sign", "the voltage of use was given the same sign as the stress voltage")


def _gate_diagnostics(used: pd.DataFrame, vg: float | None, vd: float | None) -> Iterator[Diagnostic]:
    """Check that the gate voltages of the hot-carrier stress and of the use follow one line.

    The damage is fitted against the drain voltage alone, so each drain voltage must imply one gate voltage.
    """
    biases = used[["stress_vd", "stress_vg"]].abs().round(3).drop_duplicates().to_numpy()
    drain, gate = biases.T
    if len(np.unique(drain)) < len(biases):
        raise InputError(
            "the same drain voltage was used with several gate voltages. Keep one with --select stress_vg=X"
        )
    if vg and vd:
        if len(biases) > 1:
            slope, offset = np.polyfit(drain, gate, 1)
        else:
            slope, offset = gate[0] / drain[0], 0.0
        implied = slope * abs(vd) + offset
        if abs(implied - abs(vg)) > _GATE_TOLERANCE * abs(vg):
            message = (
                f"the answer holds for {implied:.2f} V on the gate, not for the voltage that was given. The "
                "fit assumes that the gate voltage depends on the drain voltage in the same way as in the "
                "stress"
            )
            yield Diagnostic("other_gate_voltage", message)


def _labels(pool: Pool, used: pd.DataFrame) -> dict[int, str]:
    """Return each device's label from its own run. With several dies, the die's label comes first."""
    names = [run.devices.set_index("device").to_dict().get("label", {}) for run in pool.runs]
    devices = used.drop_duplicates("device")[["device", "run", "run_device", "die"]].to_numpy()
    several_dies = len(set(pool.dies)) > 1
    labels = {}
    for device, run, number, die in devices:
        label = str(names[run].get(number, number))
        labels[device] = f"{die}/{label}" if several_dies else label
    return labels
