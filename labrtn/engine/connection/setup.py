"""Chooses the bench for a run, and connects to it.

There are three kinds: real instruments, a simulator inside this process (`--sim`), and a simulator in another
process (`labrtn serve`). The drivers are the same for all three. The session, the watchdog and the doctor all
get their connection from a `Setup`.
"""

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

# The keys of a bench file that may change before a resume. They say how to reach the bench and how long to
# wait for it. All other keys define the experiment.
_MAY_CHANGE = {"address", "timeout", "port", "visa_library", "timing", "hang_timeout", "patience"}
_MAY_CHANGE |= {"baud_rate", "pause", "notify", "plugins", "move_time", "reading_time", "library"}


_MAX_CHANGES_SHOWN = 5


def load_simulator(path: PathLike | None = None, *, rings: bool = False) -> SimulatorFile:
    """Load a simulator file. The default is the built-in array of transistors, or that of `rings`."""
    return SimulatorFile.load(
        Path(path or builtin.ROOT / "sim" / ("simulator-rings.yaml" if rings else "simulator.yaml"))
    )


@dataclass(frozen=True)
class Setup:
    """A bench file, and the simulator that stands in for its instruments if there is one."""

    bench: BenchFile
    bench_path: str | None = None  # None if the bench is part of a simulator file
    simulator: SimulatorFile | None = None  # set when the bench is simulated inside this process
    seed: int | None = None  # chooses the simulator's chip and noise

    @classmethod
    def choose(
        cls,
        bench: PathLike | None,
        sim: bool | PathLike,
        seed: int | None = None,
        built_in: str = "simulator",
    ) -> Self:
        """Return the setup for the user's choice of `--bench`, `--sim` or `--sim-file`.

        `sim` is a simulator file, or True for the built-in one with the name `built_in`.

        Raises:
            InputError: Unless exactly one of `bench` and `sim` is given, or if a file or the seed is not
                valid.
        """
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
        """Return the setup with which to resume a run. `bench` replaces the path of its bench file.

        Raises:
            InputError: If the bench file is missing, or has changed in a way that changes the experiment.
        """
        if "bench" not in attributes:
            raise InputError("this run holds imported files, so there is nothing to resume")
        if attributes["simulator"]:
            stored = BenchFile.parse(attributes["bench"], SourceMap("the run's bench"))
            if bench is not None:
                raise InputError("this run was simulated, so it cannot be resumed with a bench file")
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
            raise InputError(
                f"{path} has changed since the run began: " + "; ".join(changes[:_MAX_CHANGES_SHOWN])
            )
        return setup

    @property
    def is_real(self) -> bool:
        """Return whether the instruments are real, and not simulated in this or another process."""
        return not self.simulator and not self.bench.simulator_port

    def attributes(self) -> RunAttributes:
        """Return what a run stores about its setup, from which `of_run` rebuilds it."""
        simulator = self.simulator.model_dump(mode="json", exclude={"bench"}) if self.simulator else None
        return {
            "bench": self.bench.model_dump(mode="json"),
            "bench_path": self.bench_path,
            "simulator": simulator,
            "seed": self.seed,
        }

    def require_verified_chip(self) -> None:
        """Raise InputError if a real chip would be driven by a description that nobody has verified."""
        if self.is_real and self.bench.chip and not self.bench.chip.verified:
            problem = (
                "this description is not verified, so it must not drive a real chip: a wrong bit stresses "
                "the wrong device. Check it against the chip's documents, then set `verified: true`"
            )
            raise self.bench.chip.input_error(("verified",), problem)

    def clock(self, origin: float, start: float = 0.0, speed: float | None = None) -> Clock:
        """Return the run's clock, which is virtual for a simulator inside this process and real otherwise.

        A real clock counts from the Unix time `origin`. A virtual one begins at `start` seconds, and `speed`
        slows it down to that multiple of real time.
        """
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
        """Yield the bench with its drivers, and close the connections afterwards. No output is changed.

        Args:
            clock: The run's clock, by which a simulator keeps time.
            waits: The clock through which the drivers wait, so that they can be stopped. The default is
                `clock`.
            truth: The folder for the simulated chip's own record. The default is a temporary one.
            log: Gets each message to or from an instrument.
            notify: Gets the text of each request to the operator.
        """
        with ExitStack() as stack:
            operator: Operator = ConsoleOperator(waits or clock, notify)
            call_daq: Callable[..., tuple[int, Any]] | None = None
            library: LibraryCall | None = None
            if self.simulator:
                from labrtn.sim.visa import resource_manager
                from labrtn.sim.world import World

                truth = truth or Path(stack.enter_context(tempfile.TemporaryDirectory()))
                world = World(self.simulator, self.seed or 0, clock, truth)
                stack.callback(world.close)
                library = world.call_library
                call_daq = world.call_daq
                operator = SimulatedOperator(world.operate)
                manager = resource_manager(world)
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
    """Return a bench file as data to compare. A served simulator may come back on another port."""
    return bench.model_dump(mode="json") | {"simulator_port": bench.simulator_port is not None}


def _changes(before: Any, after: Any, key_path: str = "") -> Iterator[str]:
    """Describe each difference between two bench files, apart from the keys that may change."""
    if isinstance(before, dict) and isinstance(after, dict):
        for key in sorted((before.keys() | after.keys()) - _MAY_CHANGE):
            yield from _changes(before.get(key), after.get(key), f"{key_path}.{key}".lstrip("."))
    elif before != after:
        if isinstance(before, list | dict):
            yield f"{key_path} differs"
        else:
            yield f"{key_path} was {before} and is now {after}"
