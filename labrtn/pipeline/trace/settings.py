"""The options of an analysis that change its numbers.

They come from `labrtn.reanalyze` or `labrtn analyze`, and `TraceAnalyzer` follows them. A result set stores
them in its first line, so that it can be continued and its fits can be repeated.
"""

import math
import os
from dataclasses import dataclass, field, fields
from importlib.metadata import version
from typing import Any, Self

from labrtn.analysis.api import RTN_METHODS
from labrtn.analysis.inputs import check_trap_count
from labrtn.errors import InputError
from labrtn.pipeline.trace.plugin_method import PluginMethod


@dataclass(frozen=True)
class Settings:
    """The method and its options. The constructor raises InputError if they are invalid or in conflict."""

    method: str = "auto"
    gm: float | None = None  # A/V: converts currents to threshold shifts, in place of any Id-Vg curve
    amperes: bool = False  # leaves currents as they are
    threshold_current: float = 1e-7  # A: defines a sweep's constant-current threshold
    response: float | None = None  # s: the time constant of the meter's filter, or 0 for none
    traps: int | None = None  # the number of traps to fit in every trace
    plugin_sha256: str | None = None  # of the file of a plug-in's method
    plugin: PluginMethod | None = field(default=None, compare=False)  # never stored

    @classmethod
    def from_options(cls, method: str, plugins: str | os.PathLike[str] | None, *others: Any) -> Self:
        """Return the settings that a user asks for. `others` are the fields after `method`, in order.

        This is the only place that loads a plug-in's method, so reading a stored set never runs a user's
        code.
        """
        plugin = None if method in RTN_METHODS else PluginMethod(method, plugins)
        loaded: dict[str, Any] = {"plugin_sha256": plugin.sha256, "plugin": plugin} if plugin else {}
        return cls(method, *others, **loaded)

    def __post_init__(self) -> None:
        if self.method not in RTN_METHODS and not self.plugin_sha256:
            methods = ", ".join(RTN_METHODS)
            raise InputError(
                f"--method must be one of {methods}, not {self.method!r}; for your own, give --plugins"
            )
        for flag, value in (("--gm", self.gm), ("--threshold-current", self.threshold_current)):
            if value is not None and not (isinstance(value, int | float) and 0 < value < math.inf):
                raise InputError(f"{flag} must be a positive number, not {value!r}")
        if self.gm and self.amperes:
            raise InputError("give --gm or --amperes, not both")
        if self.response is not None and not (
            isinstance(self.response, int | float) and 0 <= self.response < math.inf
        ):
            raise InputError(f"--response must be a time constant in seconds, or 0, not {self.response!r}")
        check_trap_count(self.traps)
        if self.method != "auto" and (self.response, self.traps) != (None, None):
            raise InputError(f"--response and --traps apply only to the method auto, not to {self.method}")

    @property
    def changed(self) -> dict[str, Any]:
        """The stored fields that differ from their defaults, apart from the method."""
        options = [f for f in fields(self) if f.name not in ("method", "plugin")]
        return {f.name: getattr(self, f.name) for f in options if getattr(self, f.name) != f.default}

    @property
    def set_name(self) -> str:
        """The default name of a result set with these settings, such as `mle-0.1.0-gm2e-05`."""
        numbers = {name: value for name, value in self.changed.items() if name != "plugin_sha256"}
        changes = [name if value is True else f"{name}{value:g}" for name, value in numbers.items()]
        if self.plugin_sha256:
            changes.append(self.plugin_sha256[:8])
        return "-".join([self.method, version("labrtn"), *changes])

    def __str__(self) -> str:
        return ", ".join([f"method {self.method}", *(f"{k}={v}" for k, v in self.changed.items())])
