"""A model of the Keysight B1500A, whose SMUs force, sweep and sample in the FLEX command set.

This file keeps the instrument's state and carries out its commands. `flex_syntax` parses them, `smu` is one
channel, `flex_runs` lays a measurement out in time, and `flex_readout` writes its data. `flex_syntax` also
has the error codes and their texts.
"""

from collections import deque
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from labrtn.clock import Clock
from labrtn.sim.faults import Faults
from labrtn.sim.hardware import Hardware
from labrtn.sim.instruments import flex_runs
from labrtn.sim.instruments.flex_learn import learn
from labrtn.sim.instruments.flex_output import ItemColumn, encode
from labrtn.sim.instruments.flex_readout import FlexReadout
from labrtn.sim.instruments.flex_runs import LOG_SWEEPS, FlexRun
from labrtn.sim.instruments.flex_syntax import (
    CAPACITANCE_COMMANDS,
    ERROR_TEXTS,
    MAX_LINE_LENGTH,
    SLOTS,
    FlexError,
    parse_command,
)
from labrtn.sim.instruments.model import MeterModel, RefusedError, Reply
from labrtn.sim.instruments.smu import (
    ENABLED,
    FIXED_100_MA,
    HIGH_RESOLUTION_ADC,
    HIGH_SPEED_ADC,
    Smu,
    voltage_range,
)
from labrtn.sim.physics.devices import Source, VirtualDevices

_ERROR_QUEUE = 30  # entries
_SOURCE_UNITS = ("B1510A", "B1511A", "B1511B", "B1514A", "B1517A")
_CAPACITANCE_UNIT = "B1520A"
_SPOT_MODE, _SWEEP_MODE = 1, 2  # of MM. Its only other mode here is sampling.
_DATA_READY, _IDLE, _HAS_ERROR = 1, 16, 32  # bits of the status byte
_SKIPPED_BY_FAULT = 3  # samples
# The arguments of each stored setting after a reset. They also fill in for arguments that are left out.
_AFTER_RESET: dict[str, list[float]] = {
    "FMT": [1, 0],  # the data format, and whether it includes the source's value
    "CM": [0],  # automatic calibration
    "TSC": [0],  # time stamps
    "WT": [0, 0, 0, 0, 0],  # a sweep's hold time and its delays
    "WM": [1, 1],  # a sweep's automatic abort, and its final level
    "MSC": [1, 2],  # the same for a sampling run
    "ML": [1],  # even or log spacing
    "MT": [0, 0.002, 1000, 0],  # a sampling run's hold time, interval, points, and hold time at the base
}


class _Integration(NamedTuple):
    """The amounts that AIT takes in one mode, and the seconds for which an amount of 1 integrates."""

    default: float
    maximum: float
    unit: float


_AUTO, _MANUAL, _MAINS_CYCLES, _SECONDS = range(4)  # AIT's modes
_INTEGRATION = {  # by converter and mode. The high-resolution converter has no mode for seconds.
    (HIGH_SPEED_ADC, _AUTO): _Integration(1, 1023, 80e-6),
    (HIGH_SPEED_ADC, _MANUAL): _Integration(1, 1023, 80e-6),
    (HIGH_SPEED_ADC, _MAINS_CYCLES): _Integration(1, 100, 20e-3),
    (HIGH_SPEED_ADC, _SECONDS): _Integration(2e-6, 20e-3, 1),
    (HIGH_RESOLUTION_ADC, _AUTO): _Integration(6, 127, 80e-6),
    (HIGH_RESOLUTION_ADC, _MANUAL): _Integration(3, 127, 80e-6),
    (HIGH_RESOLUTION_ADC, _MAINS_CYCLES): _Integration(1, 100, 20e-3),
}


class B1500AModel(MeterModel):
    """The mainframe with its SMUs. `channels` gives the module that is wired to each role."""

    def __init__(
        self,
        hardware: Hardware,
        channels: Mapping[str, str],
        chip: VirtualDevices,
        clock: Clock,
        faults: Faults,
        rng: np.random.Generator,
    ) -> None:
        super().__init__(clock, faults)
        self._hardware = hardware
        self.command_time, self.bytes_per_second = self._hardware.command, self._hardware.transfer
        self._rng = rng
        slots = [slot for slot, model in enumerate(self._hardware.modules, 1) if model in _SOURCE_UNITS]
        self._capacitance_slots = [
            n for n, model in enumerate(hardware.modules, 1) if model == _CAPACITANCE_UNIT
        ]
        wiring = {channel.replace(" ", ""): role for role, channel in channels.items()}
        self._smus = {
            slot: Smu(slot, wiring.get(f"slot{slot}") or wiring.get(f"smu{n}"), chip)
            for n, slot in enumerate(slots, 1)
        }
        self._run: FlexRun | None = None
        self._answer: Reply | None = None  # the query buffer keeps one reply
        self._waiting: deque[str] = deque()  # lines that arrived during a measurement
        self._queries: dict[str, Callable[..., object]] = {
            "*IDN?": lambda: "Agilent Technologies,B1500A,SIMULATED,A.06.02.2023.0401",
            "*OPC?": lambda: 1,
            "*STB?": self.status_byte,
            "NUB?": lambda: sum(reply.data.count(b"E+") + reply.data.count(b"E-") for reply in self._data),
            "LOP?": self._states,
            "UNT?": self._modules,
            "ERRX?": self._next_error,
            "ERR?": self._error_codes,
            "*LRN?": lambda topic: learn(int(topic), self._smus, self._settings),
        }
        self._actions: dict[str, Callable[..., None]] = {
            "*RST": self.power_cycle,
            "AB": self._abort,
            "BC": self._clear_buffers,
            "XE": self._trigger,
            "TSR": self._zero_timer,
            "DV": self._force,
            "DI": self._force_current,
            "FL": self._set_filter,
            "AV": self._set_averaging,
            "TV": self._spot_voltage,
            "MV": self._add_stepped_source,
            "AIT": self._set_integration,
            "TI": self._spot,
            "TTI": lambda *arguments: self._spot(*arguments, stamped=True),
        }
        self.power_cycle()

    def power_cycle(self) -> None:
        self._run = None
        self._waiting.clear()
        for smu in self._smus.values():
            smu.switch_off(self._clock.now())
            smu.adc = HIGH_SPEED_ADC
            smu.measured_side = 0
            smu.filtered = False
        self._settings = dict(_AFTER_RESET)
        self._stepped: dict[Smu, tuple[Source, Source]] = {}  # by MV: the base level and the bias level
        self._apertures = {HIGH_SPEED_ADC: 80e-6, HIGH_RESOLUTION_ADC: 480e-6}  # seconds
        self._errors: list[int] = []
        self._zero_timer()
        self._clear_buffers()

    def device_clear(self) -> None:
        self.catch_up(self._clock.now())
        self._waiting.clear()
        self._abort()
        self._clear_buffers()
        if self._hardware.clear_resets:
            self.power_cycle()

    def status_byte(self) -> int:
        self.catch_up(self._clock.now())
        bits = {_DATA_READY: self._next_reply(), _IDLE: self._run is None, _HAS_ERROR: self._errors}
        return sum(bit for bit, is_set in bits.items() if is_set)

    def catch_up(self, now: float) -> None:
        """Take the samples that are due, and then carry out the commands that waited for the run's end."""
        while self._run:
            self._run.catch_up(now)
            if now < self._run.end:
                return
            self._finish(self._run, self._run.end, aborted=False)
            while self._waiting and not self._run:
                self._execute(self._waiting.popleft())

    def ready_at(self) -> float | None:
        """Queue the data that are due by now, and return when to try reading, or None if nothing will come.

        The model works only when it is asked, so this question from the bus is what moves a run on. During a
        run with nothing to read, the answer is the time at which there may be something.
        """
        self._queue_due_data()
        if self._next_reply() or not self._run:
            return super().ready_at()
        return self._readout.next_at() if self._hardware.streams else self._run.end

    def _queue_due_data(self) -> None:
        """Finish a run that has ended. If the data stream, also queue the samples that are complete."""
        now, streams = self._clock.now(), self._hardware.streams
        if self._run and (streams or self._run.end <= now):
            self.catch_up(now)
        if self._run and streams and not self._next_reply():
            complete = int(np.searchsorted(self._run.times + self._run.aperture, now, "right"))
            self._send(self._readout.take(now, complete), ends=False)

    def _take_line(self, line: str) -> None:
        """Carry out a line, or keep it until the run ends. Only AB can interrupt a run.

        Lines are taken in order, so an AB behind a waiting line waits too. Other people's drivers report this
        of the real instrument, but it is unverified here.
        """
        self.catch_up(self._clock.now())
        if self._faults.take(self._clock.now(), "instrument_error", self.name):
            self._queue_error(FlexError.EXCESS_CURRENT)
        if len(line) > MAX_LINE_LENGTH:
            self._queue_error(FlexError.LINE_TOO_LONG)
        elif self._run and (self._waiting or line.strip().upper() != "AB"):
            self._waiting.append(line)
        else:
            self._execute(line)

    def _execute(self, line: str) -> None:
        """Carry out the commands of one line. AB or *RST anywhere in it cancels all the others."""
        commands = [command for command in line.strip().split(";") if command.strip()]
        overriding = [command for command in commands if command.strip().upper() in ("AB", "*RST")]
        if overriding:
            commands = [overriding[0]]
        for position, command in enumerate(commands, 1):
            try:
                self._dispatch(*parse_command(command))
            except RefusedError as refusal:
                self._queue_error(refusal.code)
                if self._hardware.error_drops_line:
                    return
            if self._run and commands[position:]:  # a run has started, so the rest of the line waits
                self._waiting.appendleft(";".join(commands[position:]))
                return

    def _dispatch(self, header: str, arguments: list[float], channels: list[int]) -> None:
        slots = self._capacitance_slots if header in CAPACITANCE_COMMANDS else list(self._smus)
        if not slots or any(channel not in slots for channel in channels):
            raise RefusedError(FlexError.NO_MODULE)
        if header in self._queries:
            self._answer = self._reply(f"{self._queries[header](*arguments)}\r\n".encode())
        elif header in self._actions:
            self._actions[header](*arguments)
        elif header in ("CN", "CL", "DZ", "RZ", "MCC"):
            for smu in [self._smus[channel] for channel in channels] or self._smus.values():
                self._switch(header, smu, named=bool(channels))
        elif header == "RI":
            self._smus[channels[0]].range_code = int(arguments[1])
        elif header == "CMM":
            self._smus[channels[0]].measured_side = int(arguments[1])
        elif header == "AAD":
            self._smus[channels[0]].adc = (
                HIGH_RESOLUTION_ADC if arguments[1:] == [HIGH_RESOLUTION_ADC] else HIGH_SPEED_ADC
            )
        else:
            self._remember(header, arguments, channels)

    def _remember(self, header: str, arguments: list[float], channels: list[int]) -> None:
        """Check a setting that takes effect only in a later measurement, and store it."""
        if header == "MM" and not 1 <= len(channels) <= SLOTS:
            raise RefusedError(FlexError.CHANNEL_COUNT)
        if header == "WV":
            _, mode, _, start, stop, _, *compliance = arguments
            limit = compliance[0] if compliance else None
            self._smus[channels[0]].checked(max(start, stop, key=abs), limit, FlexError.BAD_SWEEP_COMPLIANCE)
            if mode in LOG_SWEEPS and start * stop <= 0:
                raise RefusedError(FlexError.LOG_SWEEP_THROUGH_ZERO)
        if header == "FMT":
            self._data.clear()
        self._settings[header] = arguments + _AFTER_RESET.get(header, [])[len(arguments) :]

    def _switch(self, header: str, smu: Smu, named: bool) -> None:
        """Carry out one of five commands on one SMU. `named` says that the command listed its channel.

        CN and CL turn the output on and off, DZ zeroes it, RZ undoes a DZ, and MCC cancels an MV.
        """
        now = self._clock.now()
        if header == "CN":
            smu.output(now, smu.source or ENABLED)
        elif header == "CL":
            smu.switch_off(now)
        elif header == "MCC":
            self._stepped.pop(smu, None)
        elif header == "DZ" and (named or smu.source):
            smu.saved = smu.require_on()
            smu.output(now, Source(0.0, smu.saved.compliance))
        elif header == "RZ" and (named or smu.source):
            if smu.saved is None:
                raise RefusedError(FlexError.NOTHING_TO_RESTORE)
            smu.output(now, smu.saved)
            smu.saved = None

    def _force(
        self, channel: float, range_code: float, volts: float, compliance: float | None = None, *_: float
    ) -> None:
        smu, now = self._smus[int(channel)], self._clock.now()
        smu.require_on()
        if smu.forced_current and compliance is None:
            raise RefusedError(FlexError.NO_COMPLIANCE)
        source = smu.checked(volts, compliance, FlexError.BAD_COMPLIANCE, range_code)
        smu.set_output_range(now, voltage_range(volts, range_code))
        smu.output(now, source)
        self._output_began(smu)

    def _force_current(
        self, channel: float, _: float, amperes: float, compliance: float | None = None, *__: float
    ) -> None:
        smu = self._smus[int(channel)]
        smu.force_current(self._clock.now(), amperes, compliance)
        self._output_began(smu)

    def _output_began(self, smu: Smu) -> None:
        self._stepped.pop(smu, None)
        if self._zeroing_channel == smu.slot:
            self._zero_timer()

    def _set_filter(self, mode: float, *channels: float) -> None:
        for slot in channels or self._smus:
            self._smus[int(slot)].filtered = bool(mode)

    def _add_stepped_source(
        self, channel: float, _: float, base: float, bias: float, limit: float | None = None
    ) -> None:
        """Carry out MV: give a source its level before a sampling run, and its level during it."""
        smu = self._smus[int(channel)]
        self._stepped[smu] = (
            smu.checked(base, limit, FlexError.BAD_COMPLIANCE),
            smu.checked(bias, limit, FlexError.BAD_COMPLIANCE),
        )

    def _set_integration(self, adc: float, mode: float, amount: float | None = None) -> None:
        """Carry out AIT: set one converter's integration time. The syntax admits only positive amounts."""
        rule = _INTEGRATION.get((int(adc), int(mode)))
        if rule is None:
            raise RefusedError(FlexError.BAD_VALUE)
        if amount is None:
            amount = rule.default
        if amount > rule.maximum or (mode != _SECONDS and amount != int(amount)):
            raise RefusedError(FlexError.BAD_VALUE)
        self._apertures[int(adc)] = amount * rule.unit

    def _set_averaging(self, number: float, _: float = 0) -> None:
        """Carry out AV: a positive number counts conversions, and a negative one counts mains cycles."""
        if number == 0:
            raise RefusedError(FlexError.BAD_VALUE)
        self._set_integration(HIGH_SPEED_ADC, _MANUAL if number > 0 else _MAINS_CYCLES, abs(number))

    def _spot(self, channel: float, range_code: float = FIXED_100_MA, *, stamped: bool = False) -> None:
        smu, now = self._smus[int(channel)], self._clock.now()
        run = flex_runs.spot(now, [smu], [int(range_code)], self._apertures[smu.adc], self._hardware)
        self._start(run, stamped)

    def _spot_voltage(self, channel: float, range_code: float = 0) -> None:
        smu = self._smus[int(channel)]
        volts = smu.require_on().volts
        status = ord("C" if smu.at_voltage_compliance else "N")
        full_scale = np.array(
            [max(voltage_range(volts, range_code), 2.0)]
        )  # written on the 2 V range at least
        item = ItemColumn("V", smu.slot, np.array([volts]), np.array([status], np.uint8), full_scale)
        self._send(encode([item], int(self._settings["FMT"][0]))[:-1] + self._line_end)

    def _trigger(self) -> None:
        """Carry out XE: start the spot measurement, the sweep or the sampling run that MM chose."""
        if "MM" not in self._settings:
            raise RefusedError(FlexError.NO_MODE)
        hardware, settings = self._hardware, self._settings
        mode, *numbers = settings["MM"]
        channels = [self._smus[int(number)] for number in numbers]
        start = self._clock.now() + hardware.trigger_latency
        aperture = self._apertures[channels[0].adc]
        if mode == _SPOT_MODE:
            run = flex_runs.spot(start, channels, [smu.range_code for smu in channels], aperture, hardware)
        elif mode == _SWEEP_MODE:
            if "WV" not in settings:
                raise RefusedError(FlexError.NO_SWEEP_SOURCE)
            source = self._smus[int(settings["WV"][0])]
            run = flex_runs.sweep(start, channels, aperture, source, settings, hardware)
        else:
            skips = _SKIPPED_BY_FAULT if self._faults.take(start, "skipped_samples") else 0
            run = flex_runs.sampling(start, channels, aperture, self._stepped, settings, skips, hardware)
        self._start(run, stamped=bool(settings["TSC"][0]))

    def _start(self, run: FlexRun, stamped: bool) -> None:
        for smu in (*run.channels, *(smu for smu, _ in run.afterwards)):
            smu.require_on()
        run.start(self._rng)
        format_code, with_source = self._settings["FMT"]
        timer_zero = self._timer_zero if stamped else None
        self._run = run
        self._readout = FlexReadout(
            run, int(format_code), with_source > 0, timer_zero, self._hardware, self._rng, self._faults
        )

    def _abort(self) -> None:
        if self._run:
            self._finish(self._run, self._clock.now(), aborted=True)

    def _finish(self, run: FlexRun, at: float, aborted: bool) -> None:
        """End a run at time `at`: queue its data or its error, and set the sources' final levels."""
        self._run = None
        hardware, readout = self._hardware, self._readout
        ending = hardware.after_abort if aborted else "line_end"
        if aborted and hardware.abort_error:
            self._queue_error(FlexError.ABORTED)
        if readout.unsent_items > hardware.buffer_items:
            self._queue_error(FlexError.BUFFER_FULL)
        elif run.done and ending != "no_data":
            data = readout.take(self._clock.now(), run.done)
            if ending == "line_end":
                data += self._line_end
            ready = at + hardware.data_delay if len(run.times) > 1 else at  # a spot has no delay
            self._send(data, max(ready - self._clock.now(), 0), ends=ending == "line_end")
        final_levels = run.if_aborted if aborted else run.afterwards
        for smu, source in final_levels:
            smu.output(at, source)

    @property
    def _line_end(self) -> bytes:
        """The end of the data: a comma in the formats 5, 15 and 25, and otherwise CR LF."""
        return b"," if self._settings["FMT"][0] % 10 == 5 else b"\r\n"

    def _send(self, data: bytes, delay: float = 0.0, *, ends: bool = True) -> None:
        if data and (reply := self._reply(data, delay)):
            reply.ends = ends
            self._data.append(reply)

    def _zero_timer(self, channel: float | None = None) -> None:
        """Zero the timer now, or when this channel next starts an output."""
        self._zeroing_channel = channel
        if channel is None:
            self._timer_zero = self._clock.now()

    def _clear_buffers(self) -> None:
        self._answer = None
        self._data: deque[Reply] = deque()

    def _next_reply(self) -> Reply | None:
        return self._answer or next(iter(self._data), None)

    def _forget(self, reply: Reply) -> None:
        if reply is self._answer:
            self._answer = None
        else:
            self._data.popleft()

    def _states(self) -> str:
        states = (
            self._smus[slot].state(self._clock.now()) if slot in self._smus else 0
            for slot in range(1, SLOTS + 1)
        )
        return "LOP" + ",".join(f"{state:02d}" for state in states)

    def _modules(self, with_mainframe: float = 0) -> str:
        """Answer UNT?: the model in each slot, with "0" for an empty one."""
        models = list(self._hardware.modules)
        models += ["0"] * (SLOTS - len(models))
        if with_mainframe:
            models.insert(0, "B1500A")
        return ";".join(f"{model},0" for model in models)

    def _queue_error(self, code: int) -> None:
        """Add an error to the queue. Unverified: that a full queue drops the newest."""
        if len(self._errors) < _ERROR_QUEUE:
            self._errors.append(code)

    def _next_error(self, code_alone: float = 0) -> str:
        code = self._errors.pop(0) if self._errors else 0
        return f"{code:+d}" if code_alone else f'{code:+d},"{ERROR_TEXTS[code]}"'

    def _error_codes(self, one: float = 0) -> str:
        """Answer ERR?: take one code, or empty the queue and give its first four. 0 means no error."""
        if one:
            return str(self._errors.pop(0) if self._errors else 0)
        codes = self._errors + [0] * 4
        self._errors = []
        return ",".join(map(str, codes[:4]))
