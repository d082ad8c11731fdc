"""A model of the Keysight B1500A, whose SMUs force, sweep and sample in the FLEX command set.

This file keeps the instrument's state and carries out its commands. `flex_syntax` parses them, `smu` is one
channel, `flex_runs` lays a measurement out in time, and `flex_readout` writes its data. An unknown command
gets error 100. `flex_syntax` also has the text of each error code.
"""

from collections import deque
from collections.abc import Callable, Mapping

import numpy as np

from labrtn.clock import Clock
from labrtn.sim.faults import Faults
from labrtn.sim.hardware import Hardware
from labrtn.sim.instruments import flex_runs
from labrtn.sim.instruments.flex_learn import learn
from labrtn.sim.instruments.flex_output import ItemColumn, encode
from labrtn.sim.instruments.flex_readout import FlexReadout
from labrtn.sim.instruments.flex_runs import FlexRun
from labrtn.sim.instruments.flex_syntax import (
    CAPACITANCE_COMMANDS,
    ERROR_TEXTS,
    MAX_LINE_LENGTH,
    parse_command,
)
from labrtn.sim.instruments.model import MeterModel, RefusedError, Reply
from labrtn.sim.instruments.smu import ENABLED, Smu, voltage_range
from labrtn.sim.physics.devices import Source, VirtualDevices

_ERROR_QUEUE = 30
_SOURCE_UNITS = ("B1510A", "B1511A", "B1511B", "B1514A", "B1517A")
_CAPACITANCE_UNIT = "B1520A"
_AFTER_RESET: dict[str, list[float]] = {
    "FMT": [1, 0],
    "CM": [0],
    "TSC": [0],
    "WT": [0, 0, 0, 0, 0],
    "WM": [1, 1],
    "MSC": [1, 2],
    "ML": [1],
    "MT": [0, 0.002, 1000, 0],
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
            smu.adc, smu.measured_side, smu.filtered = 0, 0, False
        self._settings = dict(_AFTER_RESET)
        self._stepped: dict[Smu, tuple[Source, Source]] = {}
        self._apertures = [80e-6, 480e-6]  # of the two ADCs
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
        return bool(self._next_reply()) + 16 * (self._run is None) + 32 * bool(self._errors)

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
        now, streams = self._clock.now(), self._hardware.streams
        if self._run and (streams or self._run.end <= now):
            self.catch_up(now)
        if self._run and streams and not self._next_reply():
            complete = int(np.searchsorted(self._run.times + self._run.aperture, now, "right"))
            self._send(self._readout.take(now, complete), ends=False)
        if self._next_reply() or not self._run:
            return super().ready_at()
        return self._readout.next_at() if streams else self._run.end

    def _take_line(self, line: str) -> None:
        self.catch_up(self._clock.now())
        if self._faults.take(self._clock.now(), "instrument_error", self.name):
            self._errors.append(305)
        if len(line) > MAX_LINE_LENGTH:
            self._errors.append(150)
        elif self._run and (self._waiting or line.strip().upper() != "AB"):
            self._waiting.append(line)
        else:
            self._execute(line)

    def _execute(self, line: str) -> None:
        """Carry out the commands of one line. AB or *RST anywhere in it cancels all the others."""
        commands = [command for command in line.strip().split(";") if command.strip()]
        commands = [command for command in commands if command.strip().upper() in ("AB", "*RST")][
            :1
        ] or commands
        for position, command in enumerate(commands, 1):
            try:
                self._dispatch(*parse_command(command))
            except RefusedError as refusal:
                self._errors = [*self._errors, refusal.code][:_ERROR_QUEUE]
                if self._hardware.error_drops_line:
                    return
            if self._run and commands[position:]:
                self._waiting.appendleft(";".join(commands[position:]))
                return

    def _dispatch(self, header: str, arguments: list[float], channels: list[int]) -> None:
        slots = self._capacitance_slots if header in CAPACITANCE_COMMANDS else list(self._smus)
        if not slots or any(channel not in slots for channel in channels):
            raise RefusedError(153)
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
            self._smus[channels[0]].adc = int(arguments[1:] == [1])
        else:
            self._remember(header, arguments, channels)

    def _remember(self, header: str, arguments: list[float], channels: list[int]) -> None:
        """Check a setting that takes effect only in a later measurement, and store it."""
        if header == "MM" and not 1 <= len(channels) <= 10:
            raise RefusedError(122)
        if header == "WV":
            _, mode, _, start, stop, _, *compliance = arguments
            self._smus[channels[0]].checked(
                max(start, stop, key=abs), compliance[0] if compliance else None, 223
            )
            if mode in (2, 4) and start * stop <= 0:
                raise RefusedError(130)
        if header == "FMT":
            self._data.clear()
        self._settings[header] = arguments + _AFTER_RESET.get(header, [])[len(arguments) :]

    def _switch(self, header: str, smu: Smu, named: bool) -> None:
        """Carry out CN, CL, DZ, RZ or MCC on one SMU. `named` says that the command listed its channel."""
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
                raise RefusedError(205)
            smu.output(now, smu.saved)
            smu.saved = None

    def _force(
        self, channel: float, range_code: float, volts: float, compliance: float | None = None, *_: float
    ) -> None:
        smu, now = self._smus[int(channel)], self._clock.now()
        smu.require_on()
        if smu.forced_current and compliance is None:
            raise RefusedError(201)
        source = smu.checked(volts, compliance, 212, range_code)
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
        self._stepped[smu] = smu.checked(base, limit, 212), smu.checked(bias, limit, 212)

    def _set_integration(self, adc: float, mode: float, amount: float | None = None) -> None:
        most = ((1023, 1023, 100, 20e-3), (127, 127, 100, 0))[int(adc)][int(mode)]
        amount = amount or (2e-6 if mode == 3 else (6, 3, 1)[int(mode)] if adc else 1)
        if amount > most or (mode < 3 and amount != int(amount)):
            raise RefusedError(120)
        self._apertures[int(adc)] = amount * (80e-6, 80e-6, 20e-3, 1)[int(mode)]

    def _set_averaging(self, number: float, _: float = 0) -> None:
        if number == 0:
            raise RefusedError(120)
        self._set_integration(0, 1 if number > 0 else 2, abs(number))

    def _spot(self, channel: float, range_code: float = -19, *, stamped: bool = False) -> None:
        smu, now = self._smus[int(channel)], self._clock.now()
        run = flex_runs.spot(now, [smu], [int(range_code)], self._apertures[smu.adc], self._hardware)
        self._start(run, stamped)

    def _spot_voltage(self, channel: float, range_code: float = 0) -> None:
        smu = self._smus[int(channel)]
        volts, status = smu.require_on().volts, ord("C" if smu.at_voltage_compliance else "N")
        full_scale = np.array([max(voltage_range(volts, range_code), 2.0)])
        item = ItemColumn("V", smu.slot, np.array([volts]), np.array([status], np.uint8), full_scale)
        self._send(encode([item], int(self._settings["FMT"][0]))[:-1] + self._line_end)

    def _trigger(self) -> None:
        """Carry out XE: start the spot measurement, the sweep or the sampling run that MM chose."""
        if "MM" not in self._settings:
            raise RefusedError(214)
        (mode, *numbers), hardware, settings = self._settings["MM"], self._hardware, self._settings
        channels = [self._smus[int(number)] for number in numbers]
        start, aperture = self._clock.now() + hardware.trigger_latency, self._apertures[channels[0].adc]
        if mode == 1:
            run = flex_runs.spot(start, channels, [smu.range_code for smu in channels], aperture, hardware)
        elif mode == 2:
            if "WV" not in settings:
                raise RefusedError(220)
            source = self._smus[int(settings["WV"][0])]
            run = flex_runs.sweep(start, channels, aperture, source, settings, hardware)
        else:
            skips = 3 if self._faults.take(start, "skipped_samples") else 0
            run = flex_runs.sampling(start, channels, aperture, self._stepped, settings, skips, hardware)
        self._start(run, stamped=bool(settings["TSC"][0]))

    def _start(self, run: FlexRun, stamped: bool) -> None:
        for smu in (*run.channels, *(smu for smu, _ in run.afterwards)):
            smu.require_on()
        run.start(self._rng)
        (code, mode), zero = self._settings["FMT"], self._timer_zero if stamped else None
        self._run = run
        self._readout = FlexReadout(run, int(code), mode > 0, zero, self._hardware, self._rng, self._faults)

    def _abort(self) -> None:
        if self._run:
            self._finish(self._run, self._clock.now(), aborted=True)

    def _finish(self, run: FlexRun, at: float, aborted: bool) -> None:
        """End a run at time `at`: queue its data or its error, and set the sources' final levels."""
        self._run, hardware, readout = None, self._hardware, self._readout
        ending = hardware.after_abort if aborted else "line_end"
        if aborted and hardware.abort_error:
            self._errors.append(227)
        if readout.unsent_items > hardware.buffer_items:
            self._errors.append(260)
        elif run.done and ending != "no_data":
            data = readout.take(self._clock.now(), run.done) + self._line_end * (ending == "line_end")
            delay = at + hardware.data_delay * (len(run.times) > 1) - self._clock.now()
            self._send(data, max(delay, 0), ends=ending == "line_end")
        for smu, source in run.if_aborted if aborted else run.afterwards:
            smu.output(at, source)

    @property
    def _line_end(self) -> bytes:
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
            self._smus[slot].state(self._clock.now()) if slot in self._smus else 0 for slot in range(1, 11)
        )
        return "LOP" + ",".join(f"{state:02d}" for state in states)

    def _modules(self, with_mainframe: float = 0) -> str:
        models = ["B1500A"] * int(with_mainframe) + [*self._hardware.modules, *["0"] * 10][:10]
        return ";".join(f"{model},0" for model in models)

    def _next_error(self, code_alone: float = 0) -> str:
        code = self._errors.pop(0) if self._errors else 0
        return f"{code:+d}" if code_alone else f'{code:+d},"{ERROR_TEXTS[code]}"'

    def _error_codes(self, one: float = 0) -> str:
        codes = [*self._errors, 0, 0, 0, 0][: 1 if one else 4]
        self._errors = self._errors[1:] if one else []
        return ",".join(map(str, codes))
