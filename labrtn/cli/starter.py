"""Supplies the files that `labrtn init` writes: the built-in YAML files, and a JSON Schema for each kind.

An editor uses the schema to complete and check the keys as the user types.
"""

import json
from collections.abc import Iterator
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from labrtn.config import builtin
from labrtn.config.bench import SECTIONS, BenchFile
from labrtn.config.chip import Chip
from labrtn.config.instruments import InstrumentSettings
from labrtn.config.models import UserFile
from labrtn.core.registry import BUILT_IN_INSTRUMENTS
from labrtn.sequences.recipe.schema import Recipe
from labrtn.sim.physics.defects import Population
from labrtn.sim.settings import SimulatorFile

_KINDS: dict[str, tuple[list[str], type[UserFile]]] = {
    "bench": (["drivers/bench*.yaml", "drivers/probe*.yaml"], BenchFile),
    "chip": (["drivers/chip*.yaml"], Chip),
    "recipe": (["sequences/*.yaml"], Recipe),
    "simulator": (["sim/simulator*.yaml", "sim/probe*.yaml"], SimulatorFile),
    "population": (["sim/population*.yaml"], Population),
}


def starter_files() -> Iterator[tuple[Path, str]]:
    """Yield the relative path and the text of each file. A YAML file's first line names its schema."""
    for kind, (patterns, model) in _KINDS.items():
        for source in sorted(file for pattern in patterns for file in builtin.ROOT.glob(pattern)):
            hint = f"# yaml-language-server: $schema=../schemas/{kind}.json\n"
            yield source.relative_to(builtin.ROOT), hint + source.read_text("utf-8")
        yield Path("schemas", f"{kind}.json"), json.dumps(_schema(model), indent=1)


def _schema(model: type[UserFile]) -> dict[str, Any]:
    """Return a file's JSON Schema.

    An instrument's section has a built-in driver's keys, or names a plug-in.
    """
    schema = model.model_json_schema()
    built_in = sorted({name.split()[0] for name in BUILT_IN_INSTRUMENTS})
    plug_in = {"type": "object", "required": ["model"], "properties": {"model": {"not": {"enum": built_in}}}}
    driver_schemas = [resolve_name(class_path).Settings for class_path in BUILT_IN_INSTRUMENTS.values()]
    for kind in [InstrumentSettings] + [kind for _, kind, _ in SECTIONS.values()]:
        if kind.__name__ in schema.get("$defs", {}):
            own = [
                driver_schema.model_json_schema()
                for driver_schema in driver_schemas
                if issubclass(driver_schema, kind)
            ]
            schema["$defs"][kind.__name__] = {"anyOf": [*own, plug_in]}
    return schema
