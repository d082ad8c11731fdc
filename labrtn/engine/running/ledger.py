"""The ledger of a die: a file that records how long each run has stressed each device.

It lies beside the bench file, and has one JSON object on each line. The planner reads it to find the fresh
(never stressed) devices, and each session adds to it.
"""

import logging
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Self
from urllib.parse import quote

from labrtn.core.records import Json
from labrtn.engine.connection.setup import Setup
from labrtn.engine.execution.history import History
from labrtn.errors import InputError
from labrtn.store.lines import LineReader, LineWriter

_log = logging.getLogger("labrtn")


@dataclass(frozen=True)
class Ledger:
    """The ledger file of one die.

    A run is identified by its origin, the Unix time at which it was created. Only its last line counts.
    """

    # None for a chip that is simulated inside the process, because that is new in every run.
    path: Path | None

    @classmethod
    def of(cls, setup: Setup) -> Self:
        """Return the ledger of the die that the bench file names."""
        if setup.bench_path is None:
            return cls(None)
        die = quote(setup.bench.chip_id.casefold(), safe=" ")  # a legal file name, and the same on Windows
        served = f"-simulated-{setup.bench.simulator_port}" if setup.bench.simulator_port else ""
        return cls(Path(setup.bench_path).with_name(f"ledger-{die}{served}.jsonl"))

    def stress(self, *, without: float | None = None) -> dict[int, float]:
        """Return each device's total stress time in seconds. Leave out the run whose origin is `without`."""
        if self.path is None:
            return {}
        lines = LineReader[Json](self.path)
        try:
            runs = {entry["origin"]: entry["seconds"] for entry in lines.new_entries()}
        except OSError as error:
            raise InputError(f"the die's ledger, {self.path}, cannot be read: {error.strerror}") from None
        if lines.damaged:
            _log.warning(
                "labrtn: %s is damaged at line %d, so some stressed devices may be treated as fresh",
                self.path,
                lines.damaged[0],
            )
        runs.pop(without, None)
        totals: dict[int, float] = defaultdict(float)
        for seconds in runs.values():
            for device, time in seconds.items():
                totals[int(device)] += time
        return dict(totals)

    @contextmanager
    def recording(
        self, run: Path, origin: float, planned: Mapping[int, float], history: History
    ) -> Iterator[None]:
        """Record the planned stress times now, and the applied ones from `history` when this block ends.

        If the process is killed, or the end of a stress is unknown, the planned times remain as the safe
        guess.
        """
        if planned:
            self._add(run, origin, "planned", planned)
        try:
            yield
        finally:
            if planned and not history.has_open_stress:
                self._add(run, origin, "applied", history.stress)

    def _add(self, run: Path, origin: float, event: str, seconds: Mapping[int, float]) -> None:
        """Append a line. A failure is only logged, because it must not stop the run."""
        if self.path is None:
            return
        entry = {"event": event, "date": datetime.now(UTC).isoformat(timespec="seconds"), "origin": origin}
        try:
            with closing(LineWriter(self.path)) as lines:
                lines.append(entry | {"run": str(run.resolve()), "seconds": seconds})
        except OSError as error:
            _log.warning(
                "labrtn: %s cannot be written (%s), so later runs will not know of this stress",
                self.path,
                error.strerror,
            )
