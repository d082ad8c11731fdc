"""One whole simulated bench: the instrument models, wired to a virtual array chip or probe station.

A `World` is built from a simulator file. The drivers reach it through `labrtn.sim.visa` in the same process,
or through `labrtn.sim.server` from another one.
"""

from pathlib import Path
from typing import Any

import numpy as np

from labrtn.clock import Clock, sleep, sleep_until
from labrtn.errors import BenchError
from labrtn.sim.faults import Faults
from labrtn.sim.instruments.b1500a import B1500AModel
from labrtn.sim.instruments.daq import DaqModel
from labrtn.sim.instruments.e3631a import E3631AModel
from labrtn.sim.instruments.keithley2400 import Keithley2400Model
from labrtn.sim.instruments.keithley2600 import Keithley2600Model
from labrtn.sim.instruments.model import InstrumentModel, MeterModel
from labrtn.sim.instruments.thermonics import ROOM, ThermonicsModel
from labrtn.sim.instruments.wgfmu import WgfmuModel
from labrtn.sim.physics.chip import VirtualChip
from labrtn.sim.physics.station import VirtualStation
from labrtn.sim.settings import SimulatorFile
from labrtn.sim.truth import TruthWriter, read_record


class World:
    """The devices and the instrument models of one simulated bench, on one clock.

    Args:
        settings: The simulator file.
        seed: Chooses the devices, their noise, and the times of the faults.
        clock: Virtual or real time, in seconds.
        truth: The folder of the chip's own record. If a record is there, the devices continue from it.
        origin: The time on that clock from which the faults' times count.
    """

    def __init__(
        self, settings: SimulatorFile, seed: int, clock: Clock, truth: Path, origin: float = 0.0
    ) -> None:
        self.settings, self.clock = settings, clock
        bench = settings.bench
        self._record = TruthWriter(truth)
        self.forcer: ThermonicsModel | None = None
        self._chuck_c = ROOM  # as an operator has set it
        devices_class = VirtualStation if bench.fixture else VirtualChip
        self.chip = devices_class(settings, seed, origin, self._record, self._temperature)
        record_end = self.chip.restore(read_record(truth), clock.now())
        sleep_until(clock, record_end)
        resumed = record_end > origin + 1  # on a real clock, even a new bench starts a moment after `origin`
        self._faults = Faults(settings.faults, seed, origin, already_past=record_end if resumed else origin)
        self._jitter = np.random.default_rng([seed, *b"daq"])
        self.models: dict[str, InstrumentModel] = {}  # by the instrument's name in the bench file
        if isinstance(self.chip, VirtualChip):
            self.daq = DaqModel(bench.array, settings.hardware, self.chip, clock)
            self.supply = E3631AModel(bench.array, settings.hardware, self.chip, clock, self._faults)
            self.models["supply"] = self.supply
        else:
            self.chip.before_source = self._before_source
        for name in bench.sections:
            rng = np.random.default_rng([seed, *name.encode(), int(clock.now())])
            if model := self._model(name, rng):
                model.name = name
                self.models[name] = model
        self._meters = {name: model for name, model in self.models.items() if isinstance(model, MeterModel)}
        self._catching_up = False
        self.chip.before_switch = self._catch_up

    @property
    def addresses(self) -> dict[str, InstrumentModel]:
        """The model that answers at each VISA address."""
        bench = self.settings.bench
        return {
            (bench.array.supply if name == "supply" else bench.sections[name]).address: model
            for name, model in self.models.items()
        }

    def operate(self, device: int | None, celsius: float | None) -> None:
        """Do at once what an operator was asked to do: move the probes, or set the chuck."""
        if device is not None:
            if not isinstance(self.chip, VirtualStation):
                raise BenchError("an array chip has no probes to move")
            self.chip.move_probes(self.clock.now(), device)
        if celsius is not None:
            self._chuck_c = celsius

    def call_daq(self, method: str, *arguments: Any) -> tuple[int, Any]:
        """Make one call to the DAQ, and let the time pass that it takes."""
        sleep(self.clock, self.daq_time() + self.stall())
        self.inject_faults()
        return self.daq.call(method, *arguments)

    def call_library(self, name: str, *inputs: Any) -> tuple[int, list[Any]]:
        """Make one call of the B1530A's library, and let the time pass that it takes."""
        before, after = self.wgfmu.time_of(name, *inputs)
        sleep(self.clock, before + self.stall())
        self.inject_faults()
        result = self.wgfmu.call(name, *inputs)
        sleep(self.clock, after)
        return result

    def daq_time(self) -> float:
        """Draw the seconds that one exchange with the DAQ takes."""
        hardware = self.settings.hardware
        jitter = self._jitter.exponential(hardware.line_jitter) if hardware.line_jitter else 0.0
        return hardware.line_write + jitter

    def stall(self) -> float:
        """Return the seconds for which an injected fault freezes the computer now, which is usually 0."""
        fault = self._faults.take(self.clock.now(), "stall")
        return fault.duration if fault else 0.0

    def inject_faults(self) -> None:
        """Start the faults that are due. This is called at every exchange with an instrument."""
        now, faults = self.clock.now(), self._faults
        if not faults.any_due(now):
            return
        self.chip.before_switch(now)
        for model in self.models.values():
            if faults.take(now, "power_cycle", model.name):
                model.power_cycle()
            if fault := faults.take(now, "unreachable", model.name):
                model.unreachable_until = now + fault.duration
        if self.settings.bench.chip and (fault := faults.take(now, "current_limit")):
            self.supply.overload(now + fault.duration)
        if (fault := faults.take(now, "temperature")) and self.forcer:
            self.forcer.disturb(fault.offset_c, now + fault.duration)
        if self.settings.bench.chip and (fault := faults.take(now, "daq_unplugged")):
            self.daq.unplug(now + fault.duration)
        while fault := faults.take(now, "short") or faults.take(now, "open"):
            if fault.device is not None and fault.device in self.settings.bench.devices:
                self.chip.break_device(now, fault.device, fault.kind)

    def close(self) -> None:
        self._record.close()

    def _temperature(self, t: float) -> float:
        return self.forcer.temperature(t) if self.forcer else self._chuck_c

    def _model(self, name: str, rng: np.random.Generator) -> InstrumentModel | None:
        """Build the model for one section of the bench file, or return None if nothing answers for it."""
        settings, kind = self.settings, self.settings.model_of(name) or "none"
        meter = settings.bench.meters.get(name)
        channels = meter.channels if meter else {}
        wiring = channels, self.chip, self.clock, self._faults, rng
        if kind == "b1500a":
            return B1500AModel(settings.hardware, *wiring)
        if kind == "b1530a" and isinstance(self.chip, VirtualStation):
            self.wgfmu = WgfmuModel(settings.wgfmu, channels, self.chip, self.clock, self._faults, rng)
            return self.wgfmu
        if kind == "keithley2600":
            return Keithley2600Model(settings.keithley, *wiring)
        if kind.startswith("keithley"):
            return Keithley2400Model(kind.removeprefix("keithley"), settings.keithley, *wiring)
        if kind == "none":
            return None
        self.forcer = ThermonicsModel(kind, settings.hardware, self.clock, self._faults)
        return self.forcer

    def _catch_up(self, now: float, skip: str | None = None) -> None:
        """Let every SMU but `skip` take its due samples, before a change of bias alters the devices."""
        if not self._catching_up:  # a meter that catches up may itself change a source
            self._catching_up = True
            for name, meter in self._meters.items():
                if name != skip:
                    meter.catch_up(now)
            self._catching_up = False

    def _before_source(self, now: float, role: str) -> None:
        if self.chip.sources:  # or else the models are still being built
            self._catch_up(now, skip=self.settings.bench.meter_names[role])
