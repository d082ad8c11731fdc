"""Finds instruments, steps and analysis methods by name: built in, in a plug-in file, or by entry point."""

import hashlib
import inspect
import sys
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cache
from importlib.metadata import entry_points
from pathlib import Path
from pkgutil import resolve_name
from types import ModuleType
from typing import Any, Literal, TypeVar

from labrtn.errors import InputError

Kind = Literal["instrument", "step", "method"]
T = TypeVar("T")

# As text, so that a bench imports only the drivers that it uses. "manual prober" is `model: manual` in
# the section `prober`.
BUILT_IN_INSTRUMENTS = {
    "b1500a": "labrtn.drivers.keysight.b1500a:B1500A",
    "b1530a": "labrtn.drivers.keysight.b1530a:B1530A",
    "keithley2600": "labrtn.drivers.keithley.k2600:Keithley2600",
    "pymeasure": "labrtn.drivers.pymeasure:PyMeasureMeter",
    "thermonics": "labrtn.drivers.thermal.thermonics:Thermonics",
    "pymeasure forcer": "labrtn.drivers.pymeasure:PyMeasureController",
    "manual forcer": "labrtn.drivers.manual:ManualController",
    "manual prober": "labrtn.drivers.manual:ManualProber",
}

_MARK = "__labrtn_plugin__"


def provides(kind: Kind, name: str) -> Callable[[T], T]:
    """Return a decorator that gives a class or a function of a plug-in file its name."""

    def mark(thing: T) -> T:
        setattr(thing, _MARK, (kind, name.lower()))
        return thing

    return mark


@dataclass(frozen=True, eq=False)
class Plugin:
    """A Python file that has been executed, with what it provides."""

    path: str
    sha256: str
    provided: Mapping[tuple[Kind, str], Any]


def load_plugin(path: Path) -> Plugin:
    """Execute a plug-in file. Raises InputError if it cannot be read, raises, or provides nothing."""
    try:
        return _execute(str(path.resolve()), path.read_bytes())
    except OSError as error:
        raise InputError(f"the plug-in {path} cannot be read: {error.strerror}") from None


@cache
def _execute(path: str, source: bytes) -> Plugin:
    digest = hashlib.sha256(source).hexdigest()
    module = ModuleType(f"labrtn_plugin_{digest[:16]}")
    module.__file__, sys.modules[module.__name__] = path, module
    try:
        exec(compile(source, path, "exec"), vars(module))  # the very bytes that were hashed
    except Exception as error:
        raise InputError(f"the plug-in {path} failed to load: {error!r}") from error
    marked = (thing for thing in vars(module).values() if _MARK in getattr(thing, "__dict__", ()))
    if not (provided := {getattr(thing, _MARK): thing for thing in marked}):
        raise InputError(f"the plug-in {path} provides nothing; use a decorator of labrtn.plugins")
    return Plugin(path, digest, provided)


def find(kind: Kind, name: str, plugins: Iterable[Plugin]) -> Any:
    """Return what a plug-in file or an entry point provides under this name, or else None."""
    for plugin in plugins:
        if (kind, name) in plugin.provided:
            return plugin.provided[kind, name]
    for point in entry_points(group=f"labrtn.{kind}s", name=name):
        try:
            return point.load()
        except Exception as error:
            raise InputError(f"the plug-in {point.value} failed to load: {error!r}") from error
    return None


def find_instrument(model: str, section: str, plugins: Iterable[Plugin]) -> Any:
    """Return the driver class of a model, or None. A built-in name cannot be taken over."""
    home = BUILT_IN_INSTRUMENTS.get(f"{model} {section}") or BUILT_IN_INSTRUMENTS.get(model)
    return resolve_name(home) if home else find("instrument", model, plugins)


def names(kind: Kind, plugins: Iterable[Plugin]) -> list[str]:
    """List the names that plug-ins provide, without loading any entry point."""
    own = [name for plugin in plugins for its_kind, name in plugin.provided if its_kind == kind]
    return own + [point.name for point in entry_points(group=f"labrtn.{kind}s")]


def hashes(plugins: Iterable[Plugin], used: Iterable[Any]) -> dict[str, str]:
    """Return the SHA-256, by path, of each plug-in file and of each other outside module that is used."""
    found = {plugin.path: plugin.sha256 for plugin in plugins}
    for thing in used:
        source = inspect.getsourcefile(thing)
        if source and source not in found and not thing.__module__.startswith("labrtn."):
            found[source] = hashlib.sha256(Path(source).read_bytes()).hexdigest()
    return found
