"""Says which questions an experiment cannot answer, and which further measurement would help most.

A condition is one stress voltage at one temperature. `forecast.py` calls both functions for every question
about use, and passes their results on as warnings and as the table `next_measurements`.
"""

import numpy as np
import pandas as pd

from labrtn.core.arrays import Floats
from labrtn.core.intervals import Z95
from labrtn.errors import Diagnostic
from labrtn.stats.bti.lifetime.ensemble import Ensemble
from labrtn.stats.bti.lifetime.points import ReadoutPoints
from labrtn.stats.bti.lifetime.readings import SAME_CELSIUS, SAME_VOLTS, BinnedShifts

_LONGER_STRESS = 10.0  # a suggested longer stress lasts this many times the longest so far
_MIN_DEVICES = 4  # in a suggested measurement


def design_gaps(readings: BinnedShifts, volts: Floats, temperature_c: Floats) -> list[Diagnostic]:
    """Return the reasons why the measured conditions cannot predict these voltages and temperatures.

    The list is empty if they can.
    """
    # Distances from the first condition, in units of the difference at which two conditions count as equal.
    scale = np.array([SAME_VOLTS * readings.centre.volts, SAME_CELSIUS])
    measured = (readings.conditions - readings.conditions[0]) / scale
    targets = (np.c_[volts, temperature_c] - readings.conditions[0]) / scale
    voltage_varied, temperature_varied = abs(measured).max(axis=0) > 0
    other_voltage, other_temperature = abs(targets).max(axis=0) > 1
    gaps = []
    volts_measured, celsius_measured = readings.conditions[0]
    if other_voltage and not voltage_varied:
        message = (
            f"all devices were stressed at {volts_measured:g} V, so the shift at another voltage is unknown; "
            "stress fresh devices at two more voltages"
        )
        gaps.append(Diagnostic("one_voltage", message))
    if other_temperature and not temperature_varied:
        message = (
            f"all devices were stressed at {celsius_measured:.0f} C, so the shift at another temperature is "
            "unknown; stress fresh devices at two more temperatures"
        )
        gaps.append(Diagnostic("one_temperature", message))
    across = np.linalg.svd(measured)[2][-1]  # the direction in which the conditions vary least
    # Confounded: the conditions lie on one line, to within twice the tolerance, and a target lies off it.
    if (
        voltage_varied
        and temperature_varied
        and abs(measured @ across).max() < 2 < abs(targets @ across).max()
    ):
        message = (
            "the stress voltage and the temperature were changed together, so their effects cannot be told "
            "apart; stress fresh devices at one of those voltages and another of those temperatures"
        )
        gaps.append(Diagnostic("confounded", message))
    return gaps


def next_measurements(ensemble: Ensemble, target: ReadoutPoints) -> pd.DataFrame:
    """Rank further conditions for fresh devices, by how much each would narrow the interval at `target`.

    `interval_factor` is the expected ratio of the ends of the mean shift's interval afterwards. It comes from
    a linear Bayes update of the joint prediction for the target and the new condition. Only the best
    condition of each kind is returned.
    """
    readings = ensemble.readings
    devices = max(round(readings.devices / len(readings.conditions)), _MIN_DEVICES)
    plans = _candidates(readings, float(target.volts[0]), float(target.temperature_c[0]))
    time_shares = np.array([1e-3, 1e-2, 1e-1, 1.0])  # the stress times, as shares of the longest
    rows = [(target.volts[0], target.temperature_c[0], target.stress[0], target.recovery[0])]
    rows += [
        (volts, celsius, share * time, readings.delay)
        for _, volts, celsius, time in plans
        for share in time_shares
    ]
    at = ReadoutPoints.after_one_stress(*np.array(rows).T)
    mean, covariance = ensemble.predict(at).merged()  # of the logarithm of the mean shift
    samples = np.full(len(time_shares), readings.table["samples"].median())
    interval_factors = []
    for points in np.arange(1, len(at)).reshape(len(plans), -1):
        noise = ensemble.scatter.relative_covariance(at, points, np.exp(mean[points]), samples, 1.0) / devices
        explained = covariance[0, points] @ np.linalg.solve(
            covariance[np.ix_(points, points)] + noise, covariance[points, 0]
        )
        interval_factors.append(np.exp(2 * Z95 * np.sqrt(max(covariance[0, 0] - explained, 0))))
    table = pd.DataFrame(plans, columns=["measurement", "stress_voltage", "temperature_c", "stress_time"])
    table = table.assign(devices=devices, interval_factor=interval_factors).sort_values("interval_factor")
    return table.drop_duplicates("measurement").reset_index(drop=True)


def _candidates(
    readings: BinnedShifts, volts: float, celsius: float
) -> list[tuple[str, float, float, float]]:
    """Return possible measurements as (kind, volts, degrees Celsius, seconds of stress).

    `volts` and `celsius` are those of use. No candidate is above the highest measured voltage.
    """
    longest = float(f"{readings.centre.stress:.2g}")  # the longest stress so far, to two digits
    (lowest, coolest), (highest, hottest) = readings.conditions.min(axis=0), readings.conditions.max(axis=0)
    voltages, temperatures = sorted({lowest, highest}), sorted({coolest, hottest})
    repeated = readings.conditions[:: 1 + len(readings.conditions) // 12]  # at most twelve, to save time
    plans = [("more devices", v, c, longest) for v, c in repeated]
    plans += [("a longer stress", v, c, _LONGER_STRESS * longest) for v in voltages for c in temperatures]
    if readings.knows_voltage and volts < lowest * (1 - SAME_VOLTS):
        lower = (volts, round((volts + lowest) / 2, 2))
        plans += [("a lower voltage", v, c, longest) for v in lower for c in temperatures]
    if readings.knows_temperature and not coolest - SAME_CELSIUS <= celsius <= hottest + SAME_CELSIUS:
        plans += [("the temperature of use", v, celsius, longest) for v in voltages]
    return [(name, float(v), float(round(c)), time) for name, v, c, time in plans]
