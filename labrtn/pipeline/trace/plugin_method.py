"""Runs an RTN analysis method that a lab supplies as a plug-in.

Such a method is a function that takes the values and the times, and returns the noise-free level of each
sample. This module turns those levels into traps, with the code that the published methods use. A plug-in is
loaded only if the user names it: opening a stored result set never loads one.
"""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from labrtn.analysis.inputs import Samples, empty_rtn
from labrtn.analysis.published.levels import AssignedLevels, explain
from labrtn.analysis.published.trace import SignedTrace, count_pairs, rtn_result
from labrtn.analysis.results import RtnResult
from labrtn.config.yamlfile import read_yaml
from labrtn.core import registry
from labrtn.core.arrays import Floats
from labrtn.errors import InputError

_MAX_LEVELS = 64
_DETECTION_LIMIT = 3.0  # times the noise: a convention, since the method's own limit is unknown


class PluginMethod:
    """A plug-in's method, held as its name and its files so that a worker process can load it too.

    `file` is a plug-in file, or a bench file that names some. Without it, only installed entry points are
    searched.
    """

    def __init__(self, name: str, file: str | os.PathLike[str] | None) -> None:
        self.name, self._paths = name, [] if file is None else _plugin_files(Path(file))

    @property
    def sha256(self) -> str | None:
        """The hash of the method's file, or None if there is no such method."""
        function, plugins = self._load()
        own = [plugin for plugin in plugins if ("method", self.name) in plugin.provided]
        return function and next(iter(registry.hashes(own, [function]).values()), "unknown")

    def fit(self, samples: Samples) -> RtnResult:
        """Call the method, and return its levels explained as traps."""
        if samples.why_unusable:
            return samples.finish(empty_rtn(samples, self.name))
        trace, count = SignedTrace(samples.values, samples.quantity), len(samples.values)
        times = np.arange(count) * samples.dt if samples.times is None else samples.times
        fitted = np.asarray(self._load()[0](trace.samples.copy(), times[trace.seen]), float)
        levels = _levels(trace.samples, fitted, self.name)
        found = explain(trace, levels, np.gradient(times))
        result = rtn_result(
            trace,
            samples.dt,
            self.name,
            fitted_shift=levels.means[trace.held(levels.index)],
            noise=levels.noise,
            detection_limit=_DETECTION_LIMIT * levels.noise,
            traps=found.traps,
            warnings=found.warnings,
            independent=found.independent,
        )
        return samples.finish(result)

    def _load(self) -> tuple[Callable[..., Any] | Any, list[registry.Plugin]]:
        """Return the method's function, or None if there is none, and the plug-ins that were searched."""
        plugins = [registry.load_plugin(path) for path in self._paths]
        return registry.find("method", self.name, plugins), plugins


def _plugin_files(file: Path) -> list[Path]:
    """Return the file itself if it is Python, or else the plug-in files that this bench file names."""
    if file.suffix.lower() == ".py":
        return [file.resolve()]
    data, _ = read_yaml(file)
    named = (data.get("plugins") if isinstance(data, dict) else None) or []
    names = named if isinstance(named, list) else [named]
    return [(file.parent / str(name).replace("\\", "/")).resolve() for name in names]


def _levels(values: Floats, fitted: Floats, name: str) -> AssignedLevels:
    """Check the method's answer, and return its distinct levels and the counts of the jumps between them."""
    if fitted.shape != values.shape or not np.isfinite(fitted).all():
        raise InputError(
            f"the method {name} must return one finite level for each of the {len(values)} samples"
        )
    means, index, sizes = np.unique(fitted, return_inverse=True, return_counts=True)
    if len(means) > _MAX_LEVELS:
        raise InputError(
            f"the method {name} returned {len(means)} levels, and labrtn explains up to {_MAX_LEVELS}"
        )
    noise = max(float(np.std(values - fitted)), 1e-6 * float(np.ptp(values)))
    jumps = count_pairs(index, len(means))
    np.fill_diagonal(jumps, 0)
    return AssignedLevels(means, noise, noise / np.sqrt(sizes), index, jumps, np.zeros(jumps.shape))
