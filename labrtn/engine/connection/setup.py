"""Which bench a campaign uses, and how to reach it."""

import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Self

from labrtn.clock import Clock, RealClock, VirtualClock
from labrtn.config import builtin
from labrtn.config.bench import BenchFile
from labrtn.config.yamlfile import SourceMap
from labrtn.core.records import RunAttributes
from labrtn.drivers.bench import Bench, open_visa
from labrtn.drivers.bus import LibraryCall, Log, Operator
from labrtn.engine.connection.operator import ConsoleOperator, SimulatedOperator
from labrtn.errors import InputError
from labrtn.sim.settings import SimulatorFile

PathLike = str | os.PathLike[str]

# These say how to reach the bench and how long to wait for it. All else defines the experiment.
_MAY_CHANGE = {"address", "timeout", "port", "visa_library", "timing", "hang_timeout", "patience"}
_MAY_CHANGE |= {"baud_rate", "pause", "notify", "plugins", "move_time", "reading_time", "library"}


def load_simulator(path: PathLike | None = None, *, rings: bool = False) -> SimulatorFile:
    return SimulatorFile.load(
        Path(path or builtin.ROOT / "sim" / ("simulator-rings.yaml" if rings else "simulator.yaml"))
    )


@dataclass(frozen=True)
class Setup:
    bench: BenchFile
    bench_path: str | None = None
    simulator: SimulatorFile | None = None  # set when the bench is simulated inside this process
    seed: int | None = None

    @classmethod
    def choose(
        cls,
        bench: PathLike | None,
        sim: bool | PathLike,
        seed: int | None = None,
        built_in: str = "simulator",
    ) -> Self:
        """Of the shipped simulators, `sim=True` picks the one whose chip suits the recipe."""
        if (bench is None) == (sim is False):
            raise InputError("choose one bench: --bench FILE for instruments, or --sim for the simulator")
        if bench is not None:
            if seed is not None:
                raise InputError("a seed applies only to the simulator")
            return cls(BenchFile.load(Path(bench)), str(Path(bench).resolve()))
        if seed is not None and seed < 0:
            raise InputError(f"the seed must be 0 or more, not {seed}")
        simulator = load_simulator(
            builtin.ROOT / "sim" / f"{built_in}.yaml" if isinstance(sim, bool) else sim
        )
        return cls(simulator.bench, simulator=simulator, seed=seed or 0)

    @classmethod
    def of_run(cls, attributes: RunAttributes, bench: PathLike | None) -> Self:
        """The setup with which to resume. Refuses a bench file that describes another experiment."""
        if "bench" not in attributes:
            raise InputError("this run holds imported files, so there is nothing to resume")
        if attributes["simulator"]:
            stored = BenchFile.parse(attributes["bench"], SourceMap("the run's bench"))
            if bench is not None:
                raise InputError("this run was simulated, so it cannot go on with a bench file")
            simulator = SimulatorFile.parse(
                attributes["simulator"] | {"bench": stored}, SourceMap("the run's simulator")
            )
            return cls(stored, simulator=simulator, seed=attributes["seed"])
        path = Path(bench or attributes["bench_path"] or "")
        if bench is None and not path.exists():
            raise InputError(f"the run's bench file, {path}, is gone; name it with --bench")
        setup = cls.choose(path, False)
        # Only the plug-ins of the present bench file are executed. They may have been mended or moved.
        stored = BenchFile.parse(
            attributes["bench"] | {"plugins": setup.bench.plugins}, SourceMap("the run's bench")
        )
        if changes := list(_changes(_comparable(stored), _comparable(setup.bench))):
            raise InputError(f"{path} has changed since the run began: " + "; ".join(changes[:5]))
        return setup

    @property
    def is_real(self) -> bool:
        return not self.simulator and not self.bench.simulator_port

    def attributes(self) -> RunAttributes:
        simulator = self.simulator.model_dump(mode="json", exclude={"bench"}) if self.simulator else None
        return {
            "bench": self.bench.model_dump(mode="json"),
            "bench_path": self.bench_path,
            "simulator": simulator,
            "seed": self.seed,
        }

    def require_verified_chip(self) -> None:
        if self.is_real and self.bench.chip and not self.bench.chip.verified:
            problem = (
                "this description is not verified, so it must not drive a real chip: a wrong bit stresses "
                "the wrong device. Check it against the chip's documents, then set `verified: true`"
            )
            raise self.bench.chip.input_error(("verified",), problem)

    def clock(self, origin: float, start: float = 0.0, speed: float | None = None) -> Clock:
        """`origin` is the Unix time at which the run was created; a simulated clock goes on from `start`."""
        if speed is not None and not (self.simulator and 0 < speed < float("inf")):
            raise InputError("a speed applies only to the simulator, and must be above 0")
        return VirtualClock(start, speed) if self.simulator else RealClock(origin)

    @contextmanager
    def connect(
        self,
        clock: Clock,
        *,
        waits: Clock | None = None,
        truth: Path | None = None,
        log: Log = lambda _: None,
        notify: Callable[[str], None] = lambda _: None,
    ) -> Iterator[Bench]:
        """The simulator keeps time by `clock`; the drivers by `waits`, through which they can be stopped."""
        with ExitStack() as stack:
            operator: Operator = ConsoleOperator(waits or clock, notify)
            call_daq: Callable[..., tuple[int, Any]] | None = None
            library: LibraryCall | None = None
            if self.simulator:
                from labrtn.sim.instruments.visa import resource_manager
                from labrtn.sim.world import World

                truth = truth or Path(stack.enter_context(tempfile.TemporaryDirectory()))
                world = World(self.simulator, self.seed or 0, clock, truth)
                stack.callback(world.close)
                library = world.call_library
                manager, operator, call_daq = (
                    resource_manager(world),
                    SimulatedOperator(world.operate),
                    world.call_daq,
                )
            else:
                if self.bench.simulator_port:
                    from labrtn.sim.server import served_calls

                    call_daq = stack.enter_context(served_calls(self.bench.simulator_port))
                    library = partial(call_daq, "library")
                    operator = SimulatedOperator(partial(call_daq, "operate"))
                manager = open_visa(self.bench.visa_library)
            if call_daq and self.bench.daq:
                from labrtn.sim.instruments.nidaqmx_seam import simulated_daq

                stack.enter_context(simulated_daq(call_daq))
            bench = Bench(self.bench, manager, waits or clock, operator, log, library)
            stack.callback(bench.close)
            yield bench


def _comparable(bench: BenchFile) -> dict[str, Any]:
    return bench.model_dump(mode="json") | {"simulator_port": bench.simulator_port is not None}


def _changes(before: Any, after: Any, key_path: str = "") -> Iterator[str]:
    if isinstance(before, dict) and isinstance(after, dict):
        for key in sorted((before.keys() | after.keys()) - _MAY_CHANGE):
            yield from _changes(before.get(key), after.get(key), f"{key_path}.{key}".lstrip("."))
    elif before != after:
        yield (
            f"{key_path} differs"
            if isinstance(before, list | dict)
            else f"{key_path} was {before} and is now {after}"
        )
