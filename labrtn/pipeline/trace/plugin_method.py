"""Runs a plug-in's analysis method. Only an explicit request loads one: a stored result set never does."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from labrtn.analysis.inputs import Samples, empty_rtn
from labrtn.analysis.published.levels import Levels, explain
from labrtn.analysis.published.trace import Trace, count_pairs, rtn_result
from labrtn.analysis.results import RtnResult
from labrtn.config.yamlfile import read_yaml
from labrtn.core import registry
from labrtn.core.arrays import Floats
from labrtn.errors import InputError

_MAX_LEVELS = 64
_DETECTION_LIMIT = 3.0  # times the noise: a convention, since the method's own limit is unknown


class PluginMethod:
    """A method by its name and its files, so that a worker process can load it too."""

    def __init__(self, name: str, file: str | os.PathLike[str] | None) -> None:
        """`file` is a plug-in, or a bench file that names some. Without it, only entry points count."""
        self.name, self._paths = name, [] if file is None else _plugin_files(Path(file))

    @property
    def sha256(self) -> str | None:
        """The hash of the method's file, or None if there is no such method."""
        function, plugins = self._load()
        own = [plugin for plugin in plugins if ("method", self.name) in plugin.provided]
        return function and next(iter(registry.hashes(own, [function]).values()), "unknown")

    def fit(self, samples: Samples) -> RtnResult:
        if samples.why_unusable:
            return samples.finish(empty_rtn(samples, self.name))
        trace, count = Trace(samples.values, samples.quantity), len(samples.values)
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
            doubts=found.doubts,
            independent=found.independent,
        )
        return samples.finish(result)

    def _load(self) -> tuple[Callable[..., Any] | Any, list[registry.Plugin]]:
        plugins = [registry.load_plugin(path) for path in self._paths]
        return registry.find("method", self.name, plugins), plugins


def _plugin_files(file: Path) -> list[Path]:
    if file.suffix.lower() == ".py":
        return [file.resolve()]
    data, _ = read_yaml(file)
    named = (data.get("plugins") if isinstance(data, dict) else None) or []
    names = named if isinstance(named, list) else [named]
    return [(file.parent / str(name).replace("\\", "/")).resolve() for name in names]


def _levels(values: Floats, fitted: Floats, name: str) -> Levels:
    if fitted.shape != values.shape or not np.isfinite(fitted).all():
        raise InputError(
            f"the method {name} must return one finite level for each of the {len(values)} samples"
        )
    means, index, sizes = np.unique(fitted, return_inverse=True, return_counts=True)
    if len(means) > _MAX_LEVELS:
        raise InputError(
            f"the method {name} returned {len(means)} levels, and labrtn explains up to {_MAX_LEVELS}"
        )
    noise, jumps = (
        max(float(np.std(values - fitted)), 1e-6 * float(np.ptp(values))),
        count_pairs(index, len(means)),
    )
    np.fill_diagonal(jumps, 0)
    return Levels(means, noise, noise / np.sqrt(sizes), index, jumps, np.zeros(jumps.shape))
