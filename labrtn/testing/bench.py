"""`SimulatedBench`: a simulated bench on which a test can run a recipe, kill it, or call the drivers."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import pyvisa
import yaml

from labrtn import api
from labrtn.clock import VirtualClock
from labrtn.config import builtin
from labrtn.config.bench import BenchFile
from labrtn.config.yamlfile import SourceMap
from labrtn.drivers.bench import Bench
from labrtn.engine.connection.operator import SimulatedOperator
from labrtn.engine.connection.setup import load_simulator
from labrtn.engine.safety.locks import holding_bench
from labrtn.pipeline.run import Run, open_run
from labrtn.sequences.recipe.schema import RecipeLike, load_recipe
from labrtn.sim import truth
from labrtn.sim.server import serving
from labrtn.sim.settings import SimulatorFile
from labrtn.sim.visa import resource_manager
from labrtn.sim.world import World
from labrtn.store.journal import Journal
from labrtn.store.layout import JOURNAL
from labrtn.testing.record import ChipRecord

_TIMEOUT = 240.0  # real seconds
_POLL = 0.05  # real seconds


class SimulatedBench:
    """One simulated bench. Use it either for one run, or for calling the drivers by hand.

    Args:
        folder: A new folder for its files and its run.
        simulator: A simulator file, or the name of a shipped one, such as "probe-b1500a" or "simulator".
        bench: Top-level keys that replace those of its bench file, such as `plugins` or `analyzer`.
        seed: Chooses the devices and their noise.
        **changes: Top-level keys that replace those of the simulator file, such as `faults` or `models`.

    Attributes:
        chip: The record of what the virtual chip really saw, with assertions on it.
        path: The folder of the run.
        settings: The simulator file, with the changes applied. `settings.bench` is the bench file within it.

    Raises:
        InputError: If the simulator file or a change is invalid.
        FileExistsError: If the folder exists.

    Example:
        >>> bench = SimulatedBench(Path("bench"), "probe-b1500a", seed=1)
        >>> bench.settings.bench.analyzer.model
        'b1500a'
    """

    def __init__(
        self,
        folder: Path,
        simulator: str | os.PathLike[str] = "probe-keithley",
        *,
        bench: Mapping[str, Any] | None = None,
        seed: int = 0,
        **changes: Any,
    ) -> None:
        folder.mkdir(parents=True)
        shipped = builtin.ROOT / "sim" / f"{simulator}.yaml"
        data = load_simulator(simulator if Path(simulator).is_file() else shipped).model_dump(mode="json")
        data |= {"bench": data["bench"] | dict(bench or {}), **changes}
        self.settings = SimulatorFile.parse(data, SourceMap("the test's simulator"))
        self.path = folder / "run"
        self.chip = ChipRecord(self.path)
        self._folder, self._seed = folder, seed
        self._stack = ExitStack()
        self._world: World | None = None
        self._manager: pyvisa.ResourceManager | None = None

    @property
    def file(self) -> Path:
        """The path of this bench's simulator file, for `labrtn.plan(recipe, sim=...)`."""
        return _write(self._folder / "simulator.yaml", self.settings.model_dump(mode="json"))

    def run(self, recipe: RecipeLike, *, analyze: bool = False) -> Run:
        """Run a recipe on a virtual clock, so that hours of stress take no real time.

        Args:
            recipe: A recipe's name, its file, or its contents as a dictionary.
            analyze: Whether to analyze the traces during the run.

        Returns:
            The finished run.

        Raises:
            InputError: If the recipe is invalid, or does not fit the bench.
            BenchError: If a simulated fault stops the run.

        Example:
            >>> sweep = {"start": 0, "stop": -1.2, "points": 13, "vd": -0.1}
            >>> run = SimulatedBench(Path("bench")).run({"name": "test", "steps": [{"idvg": sweep}]})
            >>> run.status["state"]
            'finished'
        """
        return api.run(recipe, self.path, sim=self.file, seed=self._seed, analyze=analyze)

    def run_and_kill(
        self, recipe: RecipeLike, *, after: str = "stress_began", count: int = 1, delay: float = 0.0
    ) -> Run:
        """Run a recipe in real time in another process, kill that process, and wait for the watchdog.

        The simulated instruments keep running, so `resume` can follow. Call `close` afterwards.

        Args:
            recipe: A recipe's name, its file, or its contents as a dictionary.
            after: The kind of journal event that the kill waits for.
            count: How many such events it waits for.
            delay: The seconds between the last of them and the kill.

        Returns:
            The run, as the watchdog has left it.

        Raises:
            AssertionError: If the run ends before the kill, or if nothing happens for four minutes.
        """
        served = self._stack.enter_context(serving(self.settings, self._seed, self._folder))
        self.chip = ChipRecord(self._folder)
        bench_file = _write(self._folder / "bench.yaml", served)
        recipe_keys = load_recipe(recipe).model_dump(mode="json", exclude_none=True)
        recipe_file = _write(self._folder / "recipe.yaml", recipe_keys)
        command = [sys.executable, "-m", "labrtn", "run", str(recipe_file)]
        command += ["--bench", str(bench_file), "--out", str(self.path), "--yes", "--no-analyze"]
        log = self._folder / "stderr.txt"
        with (
            log.open("wb") as errors,
            subprocess.Popen(command, stderr=errors) as runner,
        ):
            try:
                _wait_for(lambda: runner.poll() is not None or self._count(after) >= count)
                time.sleep(delay)
                if runner.poll() is not None:
                    raise AssertionError(f"the run ended before its kill: {log.read_text(errors='replace')}")
            finally:
                runner.kill()
        _wait_for(lambda: self._count("ended") > 0)
        with holding_bench(BenchFile.load(bench_file), "a test"):  # waits for the watchdog's lock
            return open_run(self.path)

    def resume(self, *, analyze: bool = False) -> Run:
        """Continue the run after it was stopped or killed.

        Args:
            analyze: Whether to analyze the traces during the run.

        Returns:
            The finished run.

        Raises:
            InputError: If there is no run to continue.
            BenchError: If a simulated fault stops the run.
        """
        return api.resume(self.path, analyze=analyze)

    def connect(self) -> Bench:
        """Connect new drivers to the simulated instruments. A second call finds them as the first left them.

        Returns:
            The drivers, with `identify`, `power_up`, `meters`, `fixture` and `make_safe`.

        Example:
            >>> bench = SimulatedBench(Path("bench"), "probe-wgfmu")
            >>> bench.connect().identify()
            {'analyzer': 'B1530A, channels 101,102'}
            >>> bench.close()
        """
        if self._world is None:
            settings = self.settings.model_copy(update={"record_samples": True})
            self._world = World(settings, self._seed, VirtualClock(), self.path / truth.FOLDER)
            self._stack.callback(self._world.close)
            if settings.bench.daq:
                from labrtn.sim.instruments.nidaqmx_seam import simulated_daq

                self._stack.enter_context(simulated_daq(self._world.call_daq))
        world = self._world
        self._manager = self._manager or resource_manager(world)
        bench = Bench(
            self.settings.bench,
            self._manager,
            world.clock,
            SimulatedOperator(world.operate),
            library=world.call_library,
        )
        self._stack.callback(bench.close)
        return bench

    def power_cycle(self, name: str) -> None:
        """Switch one simulated instrument off and on again.

        Args:
            name: Its section of the bench file, such as "analyzer".

        Raises:
            AssertionError: If `connect` has not been called.

        Example:
            >>> bench = SimulatedBench(Path("bench"))
            >>> bench.connect().power_up()
            >>> bench.power_cycle("analyzer")
            >>> bench.chip.assert_all_off()
            >>> bench.close()
        """
        if self._world is None:
            raise AssertionError("connect first")
        self._world.models[name].power_cycle()

    def close(self) -> None:
        """Close the connections, and stop the simulated instruments.

        The fixture `simulated_bench` does this.
        """
        self._stack.close()

    def _count(self, event: str) -> int:
        if not (self.path / JOURNAL).exists():
            return 0
        return sum(entry["event"] == event for entry in Journal(self.path).events())


def _write(path: Path, data: Any) -> Path:
    path.write_text(yaml.safe_dump(data, sort_keys=False), "utf-8")
    return path


def _wait_for(condition: Callable[[], bool]) -> None:
    """Poll until a condition holds, or fail after a long time."""
    deadline = time.monotonic() + _TIMEOUT
    while not condition():
        if time.monotonic() > deadline:
            raise AssertionError(f"nothing happened for {_TIMEOUT:g} s")
        time.sleep(_POLL)
