"""Writes a fitted population in the YAML format from which the simulator draws its defects.

`labrtn stats --population FILE` calls it, so that a user can simulate a chip like the measured one.
"""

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
    """Return the text of a population file for the simulator.

    The file has only the recoverable defects. It holds only at the measured condition, because the depths and
    the activation energies were not measured.

    Args:
        fits: The result of `fit_population` for "nmos", for "pmos" or for both. Its traces must have had the
            columns `width` and `length`.
        stress_vg: The gate voltage of the stress, in volts. Its sign is ignored.
        read_vg: The gate voltage during the recovery, in volts. Its sign is ignored.
        temperature_c: The temperature of the measurement.

    Returns:
        The YAML text, with the fit's intervals and warnings as comments.

    Raises:
        InputError: If a device type is unknown, a fit has no total count, or the geometry is not known.

    Example:
        These 30 devices show about 1, 3 and 4 emissions after three stresses.

        >>> import numpy as np, pandas as pd, yaml
        >>> from labrtn.stats import fit_population, population_yaml
        >>> rng = np.random.default_rng(0)
        >>> traces = pd.DataFrame({"device": np.arange(90) // 3, "cycle": np.arange(90) % 3})
        >>> traces = traces.assign(stress_time=10.0 ** traces["cycle"], width=80e-9, length=60e-9)
        >>> traces = traces.assign(delay=0.01, dt=0.01, duration=100, noise=1e-4, detection_limit=2e-4)
        >>> emissions = traces.sample(240, replace=True, weights=[1, 3, 4] * 30, random_state=0)
        >>> emissions = emissions.assign(time=rng.lognormal(0, 1, 240))
        >>> fit = fit_population(traces, emissions.assign(amplitude=rng.exponential(3e-3, 240)))
        >>> text = population_yaml({"pmos": fit}, stress_vg=-2.5, read_vg=-0.6, temperature_c=25)
        >>> round(yaml.safe_load(text)["pmos"][0]["amplitude"], 3)
        0.003
    """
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
        area_ratio = width * length / sizes[name].prod()
        times = fit.time_constants
        count, amplitude = fit.count.scaled(area_ratio), fit.amplitude.scaled(1 / area_ratio)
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
    """Return the file's keys for the best fitted family of steps among those that the simulator has."""
    simulated = "exponential", "lognormal", "gamma", "weibull"
    best = next((model for model in fit.steps[0].models if model.family.name in simulated), None)
    if best is None or not best.family.shapes:
        return {}
    return {"family": best.family.name, **_rounded({"shape": np.exp(best.theta[1])})}


def _rounded(values: Mapping[str, float]) -> dict[str, float]:
    return {name: float(f"{value:.4g}") for name, value in values.items()}
