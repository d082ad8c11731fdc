"""The checks of `labrtn doctor`: the chip description, the computer, and each instrument.

Each check yields results that the command prints as they come. A problem's text says how to fix it, and a
failed check does not stop the others. No output is switched on unless the user asks for `--outputs`.
"""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from labrtn.config.array import check_gate, check_pins
from labrtn.config.instruments import Timing
from labrtn.core.formatting import counted
from labrtn.core.units import show
from labrtn.drivers.bench import Bench
from labrtn.drivers.commissioning import Commissioning
from labrtn.drivers.replies import describe_errors
from labrtn.drivers.trials import MeasuredTiming, format_timing, timed, widened_allowances
from labrtn.engine.connection.setup import Setup
from labrtn.engine.doctor.bug_report import write_report, write_timing
from labrtn.engine.processes.notify import check_variable, deliver
from labrtn.engine.running.folder import free_space
from labrtn.engine.safety.stopping import StoppableClock
from labrtn.engine.safety.switch_off import holding_unless_simulated
from labrtn.errors import BenchError, InputError, NoAnswerError

_MIN_DISK = 2e9  # bytes; the built-in recipe bti-784 needs a third of this
_MAX_OVERSLEEP = 0.01  # seconds by which a wait may usually end late
_MAX_CLOCK_ERROR = 0.05  # seconds by which the date may jump during the test
_SHORT_GATE = 1e-5  # seconds; any bench that can count rings can time this gate
_TEST_WAITS, _TEST_WAIT_TIME = 40, 0.005  # how many waits test the computer's clock, and their seconds
_TIMED_QUERIES, _TIMED_WRITES = 10, 100  # the repetitions that time a meter, and the DAQ's port

Remarks = Iterator[tuple[str, bool]]  # what a check yields: a text, and whether all is well


@dataclass(frozen=True)
class CheckResult:
    """One line of the doctor's output."""

    subject: str  # what was checked, such as "disk" or "analyzer"
    text: str
    ok: bool = True
    unconfirmed: bool = False  # it does not affect runs, but an assumption was not confirmed

    def __str__(self) -> str:
        if not self.ok:
            mark = "PROBLEM"
        elif self.unconfirmed:
            mark = "note"
        else:
            mark = "ok"
        return f"{mark:<8}{self.subject:<8} {self.text}"


class BenchCheck:
    """One run of all the checks.

    Args:
        setup: The bench, and how to reach it.
        folder: Where the files are written. The free space on its disk is checked.
        outputs: Also power the chip, and try every kind of measurement at a harmless bias.
        notify: Also send a test message.
    """

    def __init__(self, setup: Setup, folder: Path, *, outputs: bool, notify: bool = False) -> None:
        self._setup, self._folder, self._outputs, self._notify = setup, folder, outputs, notify
        self._findings: list[CheckResult] = []
        self._traffic: list[str] = []
        self._visa = "not opened"
        self._figures: MeasuredTiming = {}

    def findings(self) -> Iterator[CheckResult]:
        """Run the checks, and yield each result as soon as it is known."""
        for finding in self._run_checks():
            self._findings.append(finding)
            yield finding

    def write_files(self) -> list[Path]:
        """Write the report, and the timing if any was measured. Return their paths."""
        report = write_report(
            self._folder, self._setup.bench, self._visa, map(str, self._findings), self._traffic
        )
        return [write_timing(self._folder, self._figures), report] if self._figures else [report]

    def _run_checks(self) -> Iterator[CheckResult]:
        """Check the files and the computer first, and then connect and check each instrument."""
        setup = self._setup
        yield from _attempt("chip", _chip(setup))
        yield from _attempt("disk", _disk(self._folder))
        yield from _attempt("clock", _host_clock())
        yield from _attempt("notify", _notifications(setup, self._notify))
        clock = setup.clock(time.time())
        waits = StoppableClock(clock)

        def log(line: str) -> None:
            self._traffic.append(f"{clock.now():.4f} {line}")

        try:
            with (
                holding_unless_simulated(setup, "labrtn doctor"),
                waits.catching_stops(),
                setup.connect(clock, waits=waits, log=log) as bench,
            ):
                self._visa = bench.visa_library
                for name, section in bench.settings.sections.items():
                    if name in bench.settings.meters:
                        check = _meter
                    elif name == "forcer":
                        check = _forcer
                    else:
                        check = _other
                    yield from _attempt(name, check(bench, name), is_b1500a=section.model == "b1500a")
                if bench.settings.chip:
                    yield from _attempt("supply", _supply(bench.fixture))
                    yield from _attempt("daq", _daq(bench, bench.fixture))
                if self._outputs:
                    yield from self._with_outputs(bench, waits)
        except (BenchError, InputError) as error:
            yield CheckResult("bench", str(error), ok=False)

    def _with_outputs(self, bench: Bench, waits: StoppableClock) -> Iterator[CheckResult]:
        """Power the bench, test the drivers' assumptions and measure the timing.

        Then switch the bench off.
        """
        self._setup.require_verified_chip()
        bench.identify()
        commissioning = Commissioning(bench)
        try:
            if faults := bench.make_safe(rest_temperature=False).faults:
                raise BenchError("; ".join(faults))
            bench.power_up()
            verdicts = list(commissioning.verdicts())
        finally:
            waits.ignore_stops()
            faults = bench.make_safe(rest_temperature=False).faults
        for verdict in verdicts:
            text = f"{verdict.assumption} {verdict.outcome}: {verdict.evidence}"
            yield CheckResult("outputs", text, verdict.ok, unconfirmed=verdict.outcome != "confirmed")
        self._figures = commissioning.figures
        for name, measured in self._figures.items():
            if name not in ("line_write", "command"):  # the checks of the DAQ and the meters have shown these
                yield CheckResult("outputs", *_allowance(self._setup.bench.timing, name, measured))
        yield from (CheckResult("outputs", fault, ok=False) for fault in faults)


def _attempt(subject: str, check: Remarks, *, is_b1500a: bool = False) -> Iterator[CheckResult]:
    """Yield a check's results. If the check raises an error, yield that as a problem."""
    try:
        for text, ok in check:
            yield CheckResult(subject, text, ok)
    except (BenchError, InputError) as error:
        silent = isinstance(error, NoAnswerError)
        remedy = ". Check its power, its cable and its address in the bench file" if silent else ""
        remedy += "; close EasyEXPERT" if silent and is_b1500a else ""
        yield CheckResult(subject, f"{error}{remedy}", ok=False)
    except Exception as error:  # a plug-in's driver may raise anything
        yield CheckResult(subject, repr(error), ok=False)


def _chip(setup: Setup) -> Remarks:
    """Check the chip description and the limits, without using an instrument."""
    bench = setup.bench
    yield f"{bench.chip_id}: {bench.name}, {counted(len(bench.devices), 'device')}", True
    if bench.rings and (counting := bench.array.daq.counting):
        problem = check_pins(bench.array.daq.port, counting) or check_gate(_SHORT_GATE, bench.rings, counting)
        if problem:
            yield problem, False
    if bench.meters and (probe := bench.probe):
        limits = {role: bench.limit(role) for role in bench.meter_names}
        listed = (f"{role} {volts:g} V {show(amperes, 'A')}" for role, (volts, amperes) in limits.items())
        yield f"limits: {', '.join(listed)}", True
        first = next(iter(bench.devices))
        gate = limits[bench.role(first, "measure", "gate")]
        drain = limits[bench.role(first, "measure", "drain")]
        if probe.vg > gate.volts or probe.vd > drain.volts:
            yield "the probe bias is beyond the measure path's limits; lower `probe`", False
    setup.require_verified_chip()


def _disk(folder: Path) -> Remarks:
    free = free_space(folder)
    remedy = "" if free > _MIN_DISK else "; free some space"
    yield f"{show(free, 'B')} free in {folder.resolve()}{remedy}", not remedy


def _host_clock() -> Remarks:
    """Check that the date does not jump, and that this computer wakes from short waits on time."""
    wall, steady = time.time(), time.perf_counter()
    late = []
    for _ in range(_TEST_WAITS):
        due = time.perf_counter() + _TEST_WAIT_TIME
        time.sleep(_TEST_WAIT_TIME)
        late.append(time.perf_counter() - due)
    if abs((time.time() - wall) - (time.perf_counter() - steady)) > _MAX_CLOCK_ERROR:
        yield "the computer's date jumped during the test; wait until its time is synchronized", False
    usual = float(np.quantile(late, 0.9))
    remedy = "" if usual < _MAX_OVERSLEEP else "; close other programs and turn off power saving"
    yield f"9 in 10 waits end within {show(usual, 's')}{remedy}", not remedy


def _meter(bench: Bench, name: str) -> Remarks:
    """Check that an SMU instrument answers, that its outputs are off, and how long a command takes."""
    meter = bench.instrument(name)
    yield meter.identify(), True
    if errors := meter.errors():
        yield f"old errors, now cleared: {describe_errors(errors)}", True
    if roles := [role for role, state in meter.outputs().items() if state != "off"]:
        yield f"the outputs of {', '.join(roles)} are on; run `labrtn safe`", False
    per_message = timed(bench.clock, meter.errors, _TIMED_QUERIES) / 2  # a query and its reply
    yield _allowance(bench.settings.timing, "command", per_message)


def _forcer(bench: Bench, name: str) -> Remarks:
    forcer = bench.instrument(name)
    identity, celsius = forcer.identify(), forcer.temperature()
    temperature = f", at {celsius:g} °C" if math.isfinite(celsius) else ""
    yield identity + temperature, True
    if hasattr(forcer, "check_head"):
        forcer.check_head()


def _other(bench: Bench, name: str) -> Remarks:
    """Check any other instrument by its identity and its readings."""
    instrument = bench.instrument(name)
    identity = instrument.identify()
    readings = [f"{key} {value:g}" for key, value in instrument.check().items()]
    yield ", ".join([identity, *readings]), True


def _supply(array: Any) -> Remarks:
    yield array.supply.identify(), True
    if array.supply.is_on():
        yield "its outputs are on; run `labrtn safe`", False


def _daq(bench: Bench, array: Any) -> Remarks:
    """Check that the DAQ is there. If the chip is unpowered, also time the writes to its port."""
    chip = array.chip
    yield f"{bench.settings.array.daq.port} is there", True
    try:
        powered = array.supply.is_on()
    except BenchError:
        powered = True
    if not powered:  # all lines low is what an unpowered chip should see anyway
        per_write = timed(bench.clock, chip.release_lines, _TIMED_WRITES)
        yield _allowance(bench.settings.timing, "line_write", per_write)


def _notifications(setup: Setup, send: bool) -> Remarks:
    """Check each variable that holds notification URLs. With `send`, send a test message to each."""
    if send and not setup.bench.notify:
        yield "the bench file has no `notify` section", False
    for name in setup.bench.notify_variables:
        if problem := check_variable(name):
            yield problem, False
        elif not send:
            yield f"{name} is set; --notify sends a test message", True
        else:
            sent = deliver(name, "labrtn: a test", f"The bench with {setup.bench.chip_id} can reach you.")
            outcome = "was sent" if sent else "failed; check its URL and the network"
            yield f"a test message to {name} {outcome}", sent


def _allowance(timing: Timing, name: str, measured: float) -> tuple[str, bool]:
    """Compare a measured figure with its allowance in `timing`. Return a text, and whether it is enough."""
    needed = widened_allowances(timing, {name: measured}).get(name)
    remedy = "" if needed is None else f"; set timing.{name} to {format_timing(name, needed)}"
    actual, allowed = format_timing(name, measured), format_timing(name, getattr(timing, name))
    return f"{name} is {actual}, and the plan allows for {allowed}{remedy}", not remedy
