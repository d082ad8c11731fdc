"""Checks a bench without harming it, and switches one off by hand."""

import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from labrtn.campaign.api import free_space
from labrtn.campaign.locks import holding_bench
from labrtn.campaign.setup import Setup
from labrtn.campaign.stopping import StoppableClock
from labrtn.clock import Clock, sleep
from labrtn.drivers.bench import Bench
from labrtn.drivers.benchfile import ROLES
from labrtn.drivers.counter import why_not
from labrtn.drivers.flex import BYTES_PER_ITEM, Sampling
from labrtn.drivers.link import describe_errors
from labrtn.errors import BenchError, InputError
from labrtn.userfiles.units import show

_LEAST_DISK = 2e9  # bytes; bti-784 needs a third of this
_MARGIN = 1.3  # of a suggested allowance over the measured time
_MOST_OVERSLEEP = 0.01
_MOST_CLOCK_ERROR = 0.05
_SHORT_GATE = 1e-5  # which any bench that can count at all can time
_READ_OUT = Sampling(1e-4, 0.5)

Remarks = Iterator[tuple[str, bool]]  # a text, and whether all is well


@dataclass(frozen=True)
class Finding:
    subject: str
    text: str
    ok: bool = True


def examine(setup: Setup, folder: Path, *, outputs: bool) -> Iterator[Finding]:
    """With `outputs`, the chip is powered and the analyser samples at 0 V, to time the read-out."""
    yield from _attempt("chip", _chip(setup))
    yield from _attempt("disk", _disk(folder))
    yield from _attempt("clock", _host_clock())
    clock = setup.clock(time.time())
    waits = StoppableClock(clock)
    try:
        with (
            _holding(setup, "labrtn doctor"),
            waits.catching_signals(),
            setup.connect(clock, waits=waits) as bench,
        ):
            checks = {"analyzer": _analyzer, "supply": _supply, "forcer": _forcer, "daq": _daq}
            for name, check in checks.items():
                yield from _attempt(name, check(bench))
            if outputs:
                yield from _attempt("outputs", _with_outputs(setup, bench, waits))
    except (BenchError, InputError) as error:
        yield Finding("bench", str(error), ok=False)


def make_safe(setup: Setup, *, evict: bool) -> list[str]:
    """Returns what went wrong."""
    clock = setup.clock(time.time())
    waits = StoppableClock(clock)
    waits.shield()
    with (
        _holding(setup, "labrtn safe", evict),
        waits.catching_signals(),
        setup.connect(clock, waits=waits) as bench,
    ):
        # An unverified description must not clock frames into a real chip. Cutting the power serves as well.
        return bench.make_safe(address_chip=bench.settings.chip.verified or not setup.is_real).faults


def _holding(setup: Setup, purpose: str, evict: bool = False) -> AbstractContextManager[None]:
    return nullcontext() if setup.simulator else holding_bench(setup.bench, purpose, evict=evict)


def _attempt(subject: str, check: Remarks) -> Iterator[Finding]:
    try:
        for text, ok in check:
            yield Finding(subject, text, ok)
    except (BenchError, InputError) as error:
        silent = "did not answer" in str(error) or "cannot be opened" in str(error)
        remedy = ". Check its power, its cable and its address in the bench file" if silent else ""
        remedy += "; close EasyEXPERT" if silent and subject == "analyzer" else ""
        yield Finding(subject, f"{error}{remedy}", ok=False)


def _chip(setup: Setup) -> Remarks:
    bench, chip = setup.bench, setup.bench.chip
    yield f"{bench.chip_id}: {chip.name}, {len(chip.devices):,} devices", True
    if (
        chip.rings
        and bench.daq.counting
        and (problem := why_not(_SHORT_GATE, chip.rings, bench.daq.counting))
    ):
        yield problem, False
    if bench.analyzer and chip.probe:
        limits = (
            f"{role} {bench.voltage_limit(role):g} V {show(bench.current_limit(role), 'A')}" for role in ROLES
        )
        yield f"limits: {', '.join(limits)}", True
        if chip.probe.vg > bench.voltage_limit("measure_gate") or chip.probe.vd > bench.voltage_limit(
            "measure_drain"
        ):
            yield (
                "the probe bias is beyond the measure path's limits; lower `probe` in the chip description",
                False,
            )
    setup.require_verified_chip()


def _disk(folder: Path) -> Remarks:
    free = free_space(folder)
    yield (
        f"{show(free, 'B')} free in {folder.resolve()}" + ("" if free > _LEAST_DISK else "; make room"),
        free > _LEAST_DISK,
    )


def _host_clock() -> Remarks:
    wall, steady, late = time.time(), time.perf_counter(), []
    for _ in range(40):
        due = time.perf_counter() + 0.005
        time.sleep(0.005)
        late.append(time.perf_counter() - due)
    if abs((time.time() - wall) - (time.perf_counter() - steady)) > _MOST_CLOCK_ERROR:
        yield "the date jumped against the steady clock; let time synchronisation settle", False
    usual = float(np.quantile(late, 0.9))
    remedy = "" if usual < _MOST_OVERSLEEP else "; close other programs and turn off power saving"
    yield f"9 in 10 waits end within {show(usual, 's')}{remedy}", not remedy


def _analyzer(bench: Bench) -> Remarks:
    if not bench.settings.analyzer:
        return
    yield bench.analyzer.identify(), True
    if errors := bench.analyzer.errors():
        yield f"cleared from its queue: {describe_errors(errors)}", True
    if slots := bench.analyzer.outputs_on():
        yield f"the outputs of slots {slots} are on; run `labrtn safe`", False
    yield _allowance(bench, "command", _timed(bench.clock, bench.analyzer.errors, 10) / 2)


def _supply(bench: Bench) -> Remarks:
    yield bench.supply.identify(), True
    if bench.supply.is_on():
        yield "its outputs are on; run `labrtn safe`", False


def _forcer(bench: Bench) -> Remarks:
    if bench.settings.forcer:
        yield f"{bench.forcer.identify()}, at {bench.forcer.temperature():g} °C", True
        bench.forcer.check_head()


def _daq(bench: Bench) -> Remarks:
    chip = bench.chip
    yield f"{bench.settings.daq.port} is there", True
    try:
        powered = bench.supply.is_on()
    except BenchError:
        powered = True
    if not powered:  # all lines low is what an unpowered chip should see anyway
        yield _allowance(bench, "line_write", _timed(bench.clock, chip.release_lines, 100))


def _with_outputs(setup: Setup, bench: Bench, waits: StoppableClock) -> Remarks:
    setup.require_verified_chip()
    bench.identify()
    try:
        if faults := bench.make_safe(rest_temperature=False).faults:
            raise BenchError("; ".join(faults))
        bench.power_up()
        rails = bench.supply.check()
        look = _timed(bench.clock, bench.supply.check, 2)
        look += _timed(bench.clock, bench.forcer.temperature, 2) if bench.settings.forcer else 0
        remarks = [_read_out(bench)] if bench.settings.analyzer else []
    finally:
        waits.shield()
        faults = bench.make_safe(rest_temperature=False).faults
    yield "rails: " + ", ".join(f"{name} {volts:g} V" for name, volts in rails.items()), True
    yield from (_allowance(bench, "check", look), *remarks, *((fault, False) for fault in faults))


def _read_out(bench: Bench) -> tuple[str, bool]:
    bench.analyzer.arm(_READ_OUT, _READ_OUT.samples, 15)
    bench.analyzer.trigger()
    sleep(bench.clock, _READ_OUT.duration)
    began, readings = bench.clock.now(), bench.analyzer.collect(_READ_OUT, _READ_OUT.samples)
    if not readings.status.any():
        return "a sampling run returned nothing that could be read; please report it", False
    rate = 2 * BYTES_PER_ITEM * _READ_OUT.samples / (bench.clock.now() - began)
    allowed = bench.settings.timing.transfer
    remedy = "" if rate >= allowed else f"; set timing.transfer to {show(rate / _MARGIN, 'B/s')}"
    return (
        f"transfer runs at {show(rate, 'B/s')}, and the plan expects {show(allowed, 'B/s')}{remedy}",
        not remedy,
    )


def _timed(clock: Clock, action: Callable[[], object], repeats: int) -> float:
    began = clock.now()
    for _ in range(repeats):
        action()
    return (clock.now() - began) / repeats


def _allowance(bench: Bench, name: str, measured: float) -> tuple[str, bool]:
    allowed = getattr(bench.settings.timing, name)
    remedy = "" if measured <= allowed else f"; set timing.{name} to {show(_MARGIN * measured, 's')}"
    return f"{name} takes {show(measured, 's')}, and the plan allows {show(allowed, 's')}{remedy}", not remedy
