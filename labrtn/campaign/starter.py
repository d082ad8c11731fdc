"""The files that `labrtn init` gives a lab: the shipped YAML, and a JSON Schema of each kind for editors."""

import json
from collections.abc import Iterator
from pathlib import Path

from labrtn.drivers.benchfile import BenchFile
from labrtn.drivers.chipfile import Chip
from labrtn.sequences.recipe import Recipe
from labrtn.sim.defects import Population
from labrtn.sim.settings import SimulatorFile
from labrtn.userfiles import builtin
from labrtn.userfiles.models import UserFile

_KINDS: dict[str, tuple[str, type[UserFile]]] = {
    "bench": ("drivers/bench*.yaml", BenchFile),
    "chip": ("drivers/chip*.yaml", Chip),
    "recipe": ("sequences/*.yaml", Recipe),
    "simulator": ("sim/simulator*.yaml", SimulatorFile),
    "population": ("sim/population*.yaml", Population),
}


def starter_files() -> Iterator[tuple[Path, str]]:
    for kind, (pattern, model) in _KINDS.items():
        for source in sorted(builtin.ROOT.glob(pattern)):
            hint = f"# yaml-language-server: $schema=../schemas/{kind}.json\n"
            yield source.relative_to(builtin.ROOT), hint + source.read_text("utf-8")
        yield Path("schemas", f"{kind}.json"), json.dumps(model.model_json_schema(), indent=1)
