"""Finds instrument drivers, recipe steps and analysis methods by their names.

A name may be built in, come from a plug-in (a lab's own Python file), or come from an entry point of an
installed package. The bench file, the recipe and the analysis settings look their names up here.
"""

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

# The classes are named as text, so that a bench imports only the drivers that it uses. A key of two words is
# a model and a section of the bench file: "manual prober" is `model: manual` in the section `prober`.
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

_MARK = "__labrtn_plugin__"  # the attribute in which `provides` stores the kind and the name


def provides(kind: Kind, name: str) -> Callable[[T], T]:
    """Return a decorator that marks a class or a function, so that `load_plugin` finds it under this name."""

    def mark(thing: T) -> T:
        setattr(thing, _MARK, (kind, name.lower()))
        return thing

    return mark


@dataclass(frozen=True, eq=False)
class Plugin:
    """A plug-in file that has been executed, with the things that it provides by kind and name."""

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
    """Execute a plug-in's source as a new module. The same path and source are executed only once."""
    digest = hashlib.sha256(source).hexdigest()
    module = ModuleType(f"labrtn_plugin_{digest[:16]}")
    module.__file__ = path
    sys.modules[module.__name__] = module
    try:
        exec(compile(source, path, "exec"), vars(module))  # exactly the bytes that were hashed
    except Exception as error:
        raise InputError(f"the plug-in {path} failed to load: {error!r}") from error
    marked = (thing for thing in vars(module).values() if _MARK in getattr(thing, "__dict__", ()))
    provided = {getattr(thing, _MARK): thing for thing in marked}
    if not provided:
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
    """Return the driver class of a model, or None. A plug-in cannot replace a built-in name."""
    built_in = BUILT_IN_INSTRUMENTS.get(f"{model} {section}") or BUILT_IN_INSTRUMENTS.get(model)
    return resolve_name(built_in) if built_in else find("instrument", model, plugins)


def names(kind: Kind, plugins: Iterable[Plugin]) -> list[str]:
    """List the names that plug-ins provide, without loading any entry point."""
    own = [name for plugin in plugins for its_kind, name in plugin.provided if its_kind == kind]
    return own + [point.name for point in entry_points(group=f"labrtn.{kind}s")]


def hashes(plugins: Iterable[Plugin], used: Iterable[Any]) -> dict[str, str]:
    """Return the SHA-256 of each source file from outside labrtn, by path, for the run's record.

    These are the plug-in files, and the modules that define the classes in `used`.
    """
    by_path = {plugin.path: plugin.sha256 for plugin in plugins}
    for thing in used:
        source = inspect.getsourcefile(thing)
        if source and source not in by_path and not thing.__module__.startswith("labrtn."):
            by_path[source] = hashlib.sha256(Path(source).read_bytes()).hexdigest()
    return by_path
