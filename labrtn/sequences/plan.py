"""A plan: a recipe checked against a bench and given its times, before any output turns on."""

from dataclasses import dataclass
from typing import Any

from labrtn.drivers.b1500a import SPOT_APERTURE, SWEEP_POINT_TIME
from labrtn.drivers.benchfile import BenchFile, Role
from labrtn.drivers.chipfile import POLARITY, Device
from labrtn.drivers.e3631a import FALL_TIME
from labrtn.sequences.recipe import Recipe, Recording, Selection, Stress, Sweep
from labrtn.sequences.schedule import Schedule, schedule
from labrtn.sequences.window import COMMAND, Window, switch_time
from labrtn.store.layout import SWEEP, Group
from labrtn.userfiles.models import MistakeError, choices
from labrtn.userfiles.units import show
from labrtn.userfiles.yamlfile import Place

WITNESSES = 16  # devices whose currents tell one die from another

_RAMP = 1.0  # °C a second: a guess, since no forcer's speed is documented
_ROOM = 25.0
_BYTES_PER_SAMPLE = 13  # before compression: current, time and status
_BYTES_PER_TRACE = 16_000  # file-system blocks, journal lines and results
_MOST_TRACES = 1_000_000
_MOST_SAMPLES = 50_000_000


@dataclass(frozen=True, kw_only=True)
class Stage:
    """One step of the recipe, planned. Times are in seconds."""

    step: int
    devices: tuple[Device, ...] = ()
    duration: float
    serial: float  # if no two devices were stressed at once
    lower_bound: float  # measuring and overheads alone


@dataclass(frozen=True, kw_only=True)
class TemperatureStage(Stage):
    celsius: float

    def __str__(self) -> str:
        return f"Go to {self.celsius:g} °C"


@dataclass(frozen=True, kw_only=True)
class SweepStage(Stage):
    sweep: Sweep

    def __str__(self) -> str:
        s = self.sweep
        return f"Id-Vg from {s.start:g} to {s.stop:g} V in {s.points} points, at Vd {s.vd:g} V"


@dataclass(frozen=True, kw_only=True)
class TraceStage(Stage):
    recording: Recording
    stress: Stress | None
    schedule: Schedule

    @property
    def kind(self) -> str:
        return "recovery" if self.stress else "rtn"

    def __str__(self) -> str:
        r, s = self.recording, self.stress
        log = f", {r.points_per_decade} points a decade" if r.points_per_decade else ""
        record = (
            f"{show(r.duration, 's')} every {show(r.interval, 's')}{log}, at Vg {r.vg:g} V, Vd {r.vd:g} V"
        )
        if s is None:
            return f"RTN for {record}"
        times = ", ".join(f"{time:g} s" for time in s.times) + (
            f", {s.repeat} times each" if s.repeat > 1 else ""
        )
        longest = self.schedule.pauses.max()
        pauses = f"Standby of up to {show(longest, 's')} before a stress" if longest else "No pauses"
        return f"Stress at Vg {s.vg:g} V, Vd {s.vd:g} V for {times}\nRecovery for {record}\n{pauses}"


@dataclass(frozen=True)
class Plan:
    recipe: Recipe
    bench: BenchFile
    stages: tuple[Stage, ...]

    @property
    def devices(self) -> list[Device]:
        return sorted({device for stage in self.stages for device in stage.devices}, key=lambda d: d.number)

    @property
    def groups(self) -> dict[str, Group]:
        groups: dict[str, Group] = {}
        for kind, rows, samples in self._sizes():
            before = groups.get(kind, Group(0, 0))
            groups[kind] = Group(before.rows + rows, max(before.samples, samples))
        return groups

    def summary(self) -> dict[str, Any]:
        """`traces` counts traces in time, and `bytes` is the size before compression."""
        sizes = self._sizes()
        power = 2 * (len(self.bench.chip.rails) * FALL_TIME + self.bench.timing.check)
        fixed = power + WITNESSES * _screening_time(self.bench)
        return {
            "name": self.recipe.name,
            "duration_s": fixed + sum(stage.duration for stage in self.stages),
            "serial_s": fixed + sum(stage.serial for stage in self.stages),
            "lower_bound_s": fixed + sum(stage.lower_bound for stage in self.stages),
            "devices": len(self.devices),
            "traces": sum(rows for kind, rows, _ in sizes if kind != SWEEP),
            "sweeps": sum(rows for kind, rows, _ in sizes if kind == SWEEP),
            "bytes": sum(
                rows * (_BYTES_PER_TRACE + samples * _BYTES_PER_SAMPLE) for _, rows, samples in sizes
            ),
        }

    def __str__(self) -> str:
        lines, total = (
            [f"{self.recipe.name}, on chip {self.bench.chip_id} ({self.bench.chip.name})"],
            self.summary(),
        )
        for stage in self.stages:
            first, *rest = str(stage).splitlines()
            who = f"{len(stage.devices)} {stage.devices[0].type[0]}MOS" if stage.devices else ""
            lines.append(f"{stage.step + 1:3}. {show(stage.duration, 's'):>10}  {who:<10} {first}")
            lines += [" " * 28 + line for line in rest]
        duration, serial, bound = (
            show(total[key], "s") for key in ("duration_s", "serial_s", "lower_bound_s")
        )
        lines.append(f"Duration {duration} (in series {serial}; lower bound {bound})")
        lines.append(
            f"{total['traces']:,} traces and {total['sweeps']:,} sweeps, up to {show(total['bytes'], 'B')}"
        )
        return "\n".join(lines)

    def _sizes(self) -> list[tuple[str, int, int]]:
        """The kind, rows and samples of each stage that measures."""
        sizes = []
        for stage in self.stages:
            if isinstance(stage, SweepStage):
                sizes.append((SWEEP, len(stage.devices), stage.sweep.points))
            elif isinstance(stage, TraceStage):
                sizes.append(
                    (
                        stage.kind,
                        len(stage.devices) * len(stage.schedule.stress),
                        stage.recording.sampling.samples,
                    )
                )
        return sizes


def make_plan(recipe: Recipe, bench: BenchFile) -> Plan:
    stages: list[Stage] = []
    celsius = _ROOM
    for index, step in enumerate(recipe.steps):
        planner = _Planner(recipe, bench, index)
        try:
            if step.temperature is not None:
                stages.append(planner.temperature(celsius, step.temperature))
                celsius = step.temperature
            elif step.idvg:
                stages.append(planner.sweeps(step.idvg))
            elif step.stress:
                stages.append(planner.traces(step.stress.recovery, ("stress", "recovery"), step.stress))
            elif step.rtn:
                stages.append(planner.traces(step.rtn, ("rtn",), None))
        except MistakeError as error:
            raise recipe.mistake(error.place, str(error)) from None
    return Plan(recipe, bench, tuple(stages))


def _screening_time(bench: BenchFile) -> float:
    return 2 * (switch_time(bench) + 2 * bench.timing.command + SPOT_APERTURE)


class _Planner:
    """Plans one step."""

    def __init__(self, recipe: Recipe, bench: BenchFile, step: int) -> None:
        self._recipe, self._bench, self._step = recipe, bench, step

    def temperature(self, before: float, celsius: float) -> TemperatureStage:
        if (forcer := self._bench.forcer) is None:
            raise self._mistake(("temperature",), "the bench file names no forcer")
        low, high = self._bench.temperature_limits(forcer)
        if not low <= celsius <= high:
            raise self._mistake(
                ("temperature",), f"the bench and chip allow {low:g} to {high:g} °C, not {celsius:g} °C"
            )
        time = abs(celsius - before) / _RAMP + forcer.soak
        return TemperatureStage(
            step=self._step, duration=time, serial=time, lower_bound=time, celsius=celsius
        )

    def sweeps(self, sweep: Sweep) -> SweepStage:
        devices, timing = self._devices(), self._bench.timing
        self._check_volts(("idvg", "start"), sweep.start, "measure_gate", None)  # may start in accumulation
        self._check_volts(("idvg", "stop"), sweep.stop, "measure_gate", None)
        self._check_volts(("idvg", "vd"), sweep.vd, "measure_drain", devices[0].type)
        if max(POLARITY[devices[0].type] * volts for volts in (sweep.start, sweep.stop)) <= 0:
            self._check_volts(("idvg", "stop"), sweep.stop or sweep.start, "measure_gate", devices[0].type)
        if sweep.start == sweep.stop:
            raise self._mistake(("idvg", "stop"), "must differ from start")
        each = (
            2 * switch_time(self._bench)
            + 3 * COMMAND * timing.command
            + sweep.points * SWEEP_POINT_TIME
            + timing.check
        )
        time = len(devices) * each
        return SweepStage(
            step=self._step, devices=devices, duration=time, serial=time, lower_bound=time, sweep=sweep
        )

    def traces(self, recording: Recording, place: Place, stress: Stress | None) -> TraceStage:
        devices, cycles = self._devices(), stress.cycles if stress else (0.0,)
        self._check_volts((*place, "vg"), recording.vg, "measure_gate", devices[0].type)
        self._check_volts((*place, "vd"), recording.vd, "measure_drain", devices[0].type)
        if len(devices) * len(cycles) > _MOST_TRACES:
            raise self._mistake(place, f"one step holds up to {_MOST_TRACES:,} traces")
        if recording.sampling.intervals > _MOST_SAMPLES:
            raise self._mistake((*place, "duration"), f"a trace holds up to {_MOST_SAMPLES:,} samples")
        window = Window.of(recording.sampling, self._bench)
        if stress:
            self._check_stress(stress, devices[0].type, window)
        most = self._bench.chip.limits.cells_with_drain_stress if stress and stress.vd else None
        timed = schedule(
            len(devices), cycles, window, strict=bool(stress and stress.strict), most_in_stress=most
        )
        screening, measuring = len(devices) * _screening_time(self._bench), len(cycles) * window.slot
        one_device = sum(cycles) + len(cycles) * window.length
        return TraceStage(
            step=self._step,
            devices=devices,
            duration=screening + timed.duration,
            serial=screening + len(devices) * (sum(cycles) + measuring),
            lower_bound=screening + max(len(devices) * measuring, one_device),
            recording=recording,
            stress=stress,
            schedule=timed,
        )

    def _check_stress(self, stress: Stress, device_type: str, window: Window) -> None:
        self._check_volts(("stress", "vg"), stress.vg, "stress_gate", device_type)
        self._check_volts(("stress", "vd"), stress.vd, "stress_drain", device_type)
        if min(stress.times) < window.shortest_stress:
            shortest = show(window.shortest_stress, "s")
            raise self._mistake(
                ("stress", "times"), f"this bench's switching allows a stress of {shortest} or more"
            )
        if stress.strict and min(stress.cycles[1:], default=float("inf")) < window.tail + window.lead:
            shortest = show(window.tail + window.lead, "s")
            problem = f"with no pauses, each stress after the first must outlast the read-out, {shortest}"
            raise self._mistake(("stress", "strict"), problem)

    def _check_volts(self, place: Place, volts: float, role: Role, device_type: str | None) -> None:
        limit = self._bench.voltage_limit(role)
        low, high = sorted((0, POLARITY[device_type] * limit)) if device_type else (-limit, limit)
        if not low <= volts <= high:
            whom = f"for {device_type[0]}MOS " if device_type else ""
            raise self._mistake(
                place, f"{whom}the bench and chip allow {low:g} to {high:g} V, not {volts:g} V"
            )
        if volts == 0 and role == "measure_drain":
            raise self._mistake(place, "no current flows at 0 V")

    def _devices(self) -> tuple[Device, ...]:
        own = self._recipe.steps[self._step].devices
        place: Place = ("steps", self._step, "devices") if own else ("devices",)
        if (selection := own or self._recipe.devices) is None:
            raise self._mistake((), "no devices are selected; add `devices:` to the recipe or to this step")
        devices = _select(selection, self._bench, place)
        if len({device.type for device in devices}) > 1:
            raise MistakeError(
                place, "nMOS and pMOS need voltages of opposite sign; add `type: nmos` or `type: pmos`"
            )
        return devices

    def _mistake(self, place: Place, problem: str) -> MistakeError:
        return MistakeError(("steps", self._step, *place), problem)


def _select(selection: Selection, bench: BenchFile, place: Place) -> tuple[Device, ...]:
    devices = list(bench.chip.devices.values())
    conditions = {"geometry": "geometry", "rows": "row", "columns": "column", "numbers": "number"}
    chosen = [device for device in devices if selection.type in (None, device.type)]
    for key, attribute in conditions.items():
        if (wanted := getattr(selection, key)) is not None:
            present = dict.fromkeys(getattr(device, attribute) for device in devices)
            if unknown := [value for value in wanted if value not in present]:
                allowed = (
                    choices(unknown[0], present)
                    if key == "geometry"
                    else f"it has {min(present)} to {max(present)}"
                )
                raise MistakeError((*place, key), f"the chip has no {attribute} {unknown[0]}; {allowed}")
            members = set(wanted)
            chosen = [device for device in chosen if getattr(device, attribute) in members]
    if not chosen:
        raise MistakeError(place, "no device meets all these conditions")
    if selection.first and selection.first > len(chosen):
        raise MistakeError((*place, "first"), f"only {len(chosen)} devices meet the other conditions")
    return tuple(chosen[: selection.first])
