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
_MIN_RELATIVE_NOISE = 1e-6  # of the trace's range, so that a noise-free trace causes no division by zero


class PluginMethod:
    """A plug-in's method, held as its name and its files so that a worker process can load it too.

    `file` is a plug-in file, or a bench file that names some. Without it, only installed entry points are
    searched.
    """

    def __init__(self, name: str, file: str | os.PathLike[str] | None) -> None:
        self.name = name
        self._paths = [] if file is None else _plugin_files(Path(file))

    @property
    def sha256(self) -> str | None:
        """The hash of the method's file, or None if there is no such method."""
        function, plugins = self._load()
        if not function:
            return None
        providers = [plugin for plugin in plugins if ("method", self.name) in plugin.provided]
        return next(iter(registry.hashes(providers, [function]).values()), "unknown")

    def fit(self, samples: Samples) -> RtnResult:
        """Call the method, and return its levels explained as traps."""
        if samples.why_unusable:
            return samples.finish(empty_rtn(samples, self.name))
        trace = SignedTrace(samples.values, samples.quantity)
        times = np.arange(len(samples.values)) * samples.dt if samples.times is None else samples.times
        function, _ = self._load()
        fitted = np.asarray(function(trace.samples.copy(), times[trace.seen]), float)
        levels = _levels(trace.samples, fitted, self.name)
        explanation = explain(trace, levels, np.gradient(times))
        result = rtn_result(
            trace,
            samples.dt,
            self.name,
            fitted_shift=levels.means[trace.held(levels.index)],
            noise=levels.noise,
            detection_limit=_DETECTION_LIMIT * levels.noise,
            traps=explanation.traps,
            warnings=explanation.warnings,
            independent=explanation.independent,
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
    means, index, counts = np.unique(fitted, return_inverse=True, return_counts=True)
    if len(means) > _MAX_LEVELS:
        raise InputError(
            f"the method {name} returned {len(means)} levels, and labrtn explains up to {_MAX_LEVELS}"
        )
    noise = max(float(np.std(values - fitted)), _MIN_RELATIVE_NOISE * float(np.ptp(values)))
    jumps = count_pairs(index, len(means))
    np.fill_diagonal(jumps, 0)
    return AssignedLevels(means, noise, noise / np.sqrt(counts), index, jumps, np.zeros(jumps.shape))
