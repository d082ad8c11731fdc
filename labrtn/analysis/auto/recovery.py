"""The default analysis of a trace taken after stress."""

import numpy as np

from labrtn.analysis.auto.pairing import pair, polarity, steps
from labrtn.analysis.results import Emission, Floats, Quantity, RecoveryResult


def analyze(times: Floats, values: Floats, quantity: Quantity) -> RecoveryResult:
    sign = polarity(values, quantity)
    edges, means, errors, noise = steps(sign * values)
    sizes = np.diff(means)
    traps, left = pair(times, edges, sizes, errors)
    emissions = tuple(
        Emission(
            time=float(times[edges[i + 1]]),
            amplitude=float(-sizes[i]),
            amplitude_interval=(-sizes[i] - 2 * errors[i], -sizes[i] + 2 * errors[i]),
        )
        for i in left
        if sizes[i] < 0
    )
    fitted = sign * np.repeat(means, np.diff(edges))
    clean = fitted - sign * sum(t.amplitude * t.occupied for t in traps)
    return RecoveryResult(
        quantity=quantity,
        method="auto",
        values=values,
        fitted=fitted,
        noise=noise,
        detection_limit=1.5 * noise,
        traps=traps,
        trusted=noise > 0,
        warnings=(),
        times=times,
        emissions=emissions,
        clean=clean,
        gradual=False,
    )
