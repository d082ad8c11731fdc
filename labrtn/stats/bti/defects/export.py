"""A fitted population as the YAML file from which the simulator draws its defects."""

from collections.abc import Mapping

import numpy as np
import yaml

from labrtn.errors import InputError
from labrtn.stats.bti.defects.population import PopulationFit

_HEADER = """\
# The recoverable defects fitted by labrtn, in SI units. Depths and activation energies were not measured and
# take the simulator's defaults, so the figures hold at the reference conditions only. Defects that never
# emit are not included.
"""


def population_yaml(
    fits: Mapping[str, PopulationFit], *, stress_vg: float, read_vg: float, temperature_c: float
) -> str:
    """The file's text, for fits by device type ("nmos", "pmos") that were measured under these conditions."""
    if not fits or not set(fits) <= {"nmos", "pmos"}:
        raise InputError("a population file needs a fit for nmos, for pmos or for both")
    sizes = {name: fit.geometries[["width", "length"]].to_numpy(float)[0] for name, fit in fits.items()}
    width, length = next(iter(sizes.values()))
    reference = {"width": width, "length": length, "stress_vg": abs(stress_vg), "read_vg": abs(read_vg)}
    document: dict[str, object] = {"reference": _rounded(reference | {"temperature_c": temperature_c})}
    notes = []
    for name, fit in fits.items():
        if np.isnan(fit.count.value):
            raise InputError(f"the {name} population is not determined: {'; '.join(fit.warnings)}")
        if not (sizes[name] > 0).all():
            raise InputError("a population file needs the devices' width and length")
        ratio, times = width * length / sizes[name].prod(), fit.time_constants
        count, amplitude = fit.count.scaled(ratio), fit.amplitude.scaled(1 / ratio)
        component = {
            "name": "recoverable",
            **_rounded({"count": count.value, "amplitude": amplitude.value}),
            **_family(fit),
            "capture": _rounded(
                {"median": times.capture_median.value, "decades": times.capture_decades.value}
            ),
            "emission": _rounded(
                {"median": times.emission_median.value, "decades": times.emission_decades.value}
            ),
            **_rounded({"correlation": times.correlation.value}),
        }
        document[name] = [component]
        notes += [
            f"# {name}: {text}\n"
            for text in (
                f"count {count}, amplitude {amplitude}",
                f"the steps are best fitted as {fit.steps[0].models[0].family.name}",
                *fit.warnings,
            )
        ]
    return (
        _HEADER
        + "".join(notes)
        + yaml.safe_dump(document, sort_keys=False, default_flow_style=None, width=110)
    )


def _family(fit: PopulationFit) -> dict[str, object]:
    """Return the keys for the best of the step families that the simulator has."""
    known = (
        m for m in fit.steps[0].models if m.family.name in ("exponential", "lognormal", "gamma", "weibull")
    )
    if (best := next(known, None)) is None or not best.family.shapes:
        return {}
    return {"family": best.family.name, **_rounded({"shape": np.exp(best.theta[1])})}


def _rounded(values: Mapping[str, float]) -> dict[str, float]:
    return {name: float(f"{value:.4g}") for name, value in values.items()}
