"""Lets a low layer of the package call a function of a higher layer, without importing that layer.

`result.plot()` is an example: a result belongs to `analysis`, but drawing belongs to `view`. The low layer
calls a hook by its name. The package's `__init__.py`, which stands above every layer and always runs first,
says which function each name stands for. That function's module is imported when the hook is first called.
"""

from pkgutil import resolve_name
from typing import Any

_TARGETS: dict[str, str] = {}


def register(**targets: str) -> None:
    """Name the function of each hook, in the form "package.module:function"."""
    _TARGETS.update(targets)


def call(hook: str, *arguments: Any) -> Any:
    """Call the function that is registered for `hook`, and return its result."""
    return resolve_name(_TARGETS[hook])(*arguments)


class NotebookDisplay:
    """A base class whose instances Jupyter shows as tables and pictures."""

    def _repr_html_(self) -> str:
        return str(call("notebook_html", self))
