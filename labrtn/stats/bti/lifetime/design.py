"""What an experiment's design cannot tell, and which further measurement would tell most."""

import numpy as np
import pandas as pd

from labrtn.core.arrays import Floats
from labrtn.core.intervals import Z95
from labrtn.errors import Diagnostic
from labrtn.stats.bti.lifetime.ensemble import Ensemble
from labrtn.stats.bti.lifetime.points import Points
from labrtn.stats.bti.lifetime.readings import SAME_CELSIUS, SAME_VOLTS, Readings

_LONGER = 10.0
_MIN_DEVICES = 4


def unreached(readings: Readings, volts: Floats, temperature_c: Floats) -> list[Diagnostic]:
    """Return the reasons why no trend in the data leads to these conditions."""
    scale = np.array([SAME_VOLTS * readings.centre.volts, SAME_CELSIUS])
    cells = (readings.cells - readings.cells[0]) / scale
    asked = (np.c_[volts, temperature_c] - readings.cells[0]) / scale
    varied, needed, found = abs(cells).max(axis=0) > 0, abs(asked).max(axis=0) > 1, []
    if needed[0] and not varied[0]:
        message = (
            f"all devices were stressed at {readings.cells[0, 0]:g} V, so the shift at another voltage is"
        )
        found.append(
            Diagnostic("one_voltage", f"{message} unknown; stress fresh devices at two more voltages")
        )
    if needed[1] and not varied[1]:
        message = f"all devices were stressed at {readings.cells[0, 1]:.0f} C, so the shift at another"
        cure = "stress fresh devices at two more temperatures"
        found.append(Diagnostic("one_temperature", f"{message} temperature is unknown; {cure}"))
    across = np.linalg.svd(cells)[2][-1]
    if varied.all() and abs(cells @ across).max() < 2 < abs(asked @ across).max():
        message = "the stress voltage and the temperature were changed together, so their effects cannot be"
        cure = "stress fresh devices at one of those voltages and another of those temperatures"
        found.append(Diagnostic("confounded", f"{message} told apart; {cure}"))
    return found


def next_measurements(ensemble: Ensemble, target: Points) -> pd.DataFrame:
    """Return further cells of fresh devices, best first, with the factor that the interval would then span.

    The expected interval follows from the joint belief about the target and the new cell (a linear Bayes
    update).
    """
    readings = ensemble.readings
    devices = max(round(readings.devices / len(readings.cells)), _MIN_DEVICES)
    plans = _candidates(readings, float(target.volts[0]), float(target.temperature_c[0]))
    steps = np.array([1e-3, 1e-2, 1e-1, 1.0])  # of each cell's longest stress
    rows = [(target.volts[0], target.temperature_c[0], target.stress[0], target.recovery[0])]
    rows += [
        (volts, celsius, step * time, readings.delay) for _, volts, celsius, time in plans for step in steps
    ]
    at = Points.after_one_stress(*np.array(rows).T)
    mean, covariance = ensemble.predict(at).merged()
    samples, spans = np.full(len(steps), readings.table["samples"].median()), []
    for own in np.arange(1, len(at)).reshape(len(plans), -1):
        noise = ensemble.scatter.relative_covariance(at, own, np.exp(mean[own]), samples, 1.0) / devices
        told = covariance[0, own] @ np.linalg.solve(covariance[np.ix_(own, own)] + noise, covariance[own, 0])
        spans.append(np.exp(2 * Z95 * np.sqrt(max(covariance[0, 0] - told, 0))))
    table = pd.DataFrame(plans, columns=["measurement", "stress_voltage", "temperature_c", "stress_time"])
    table = table.assign(devices=devices, interval_factor=spans).sort_values("interval_factor")
    return table.drop_duplicates("measurement").reset_index(drop=True)


def _candidates(readings: Readings, volts: float, celsius: float) -> list[tuple[str, float, float, float]]:
    """Return cells that change one thing. None goes above the highest voltage measured."""
    longest = float(f"{readings.centre.stress:.2g}")
    (lowest, coolest), (highest, hottest) = readings.cells.min(axis=0), readings.cells.max(axis=0)
    voltages, temperatures = sorted({lowest, highest}), sorted({coolest, hottest})
    plans = [("more devices", v, c, longest) for v, c in readings.cells[:: 1 + len(readings.cells) // 12]]
    plans += [("a longer stress", v, c, _LONGER * longest) for v in voltages for c in temperatures]
    if readings.knows_voltage and volts < lowest * (1 - SAME_VOLTS):
        lower = (volts, round((volts + lowest) / 2, 2))
        plans += [("a lower voltage", v, c, longest) for v in lower for c in temperatures]
    if readings.knows_temperature and not coolest - SAME_CELSIUS <= celsius <= hottest + SAME_CELSIUS:
        plans += [("the temperature of use", v, celsius, longest) for v in voltages]
    return [(name, float(v), float(round(c)), time) for name, v, c, time in plans]
