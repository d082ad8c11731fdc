"""Compare the shift after AC stress with what the CET model predicts from DC stress, on `probe-wgfmu`.

python -m benchmarks.ac_prediction [SEED]

Each wave gets three fresh devices of about 650 defects each, and so does the DC stress. The waves rest
either at 0 V or at the read bias.
"""

import sys
import tempfile
from pathlib import Path

import labrtn
from labrtn.reports.lifetime.ac import ac_shifts
from labrtn.reports.statistics import load_runs
from labrtn.testing import SimulatedBench

DEVICES = 3
RECOVERY = {"vg": -0.6, "vd": -0.1, "duration": 100, "interval": 1e-6, "points_per_decade": 8}
STRESSES = [{"times": [1e-4, 1e-3, 0.01, 0.1, 1, 10, 100]}] + [
    {"times": [100], "frequency": frequency, "duty": duty, "vg_off": rest}
    for rest in (0, -0.6)
    for frequency, duty in ((1e3, 0.1), (1e3, 0.5), (1e3, 0.9), (1e6, 0.5))
]


def measure(folder, seed):
    """Return the table of the measured and the predicted shifts."""
    size = {"type": "pmos", "width": 4e-6, "length": 60e-9}
    fixture = {
        "devices": [size | {"name": f"T{number}"} for number in range(DEVICES * len(STRESSES))],
        "limits": {"gate": 3, "drain": 2, "current": 5e-3},
        "probe": {"vg": 0.6, "vd": 0.1},
    }
    steps = [{"idvg": {"start": 0, "stop": -1.2, "points": 25, "vd": -0.1}}]
    for number, stress in enumerate(STRESSES):
        devices = {"numbers": list(range(DEVICES * number, DEVICES * (number + 1)))}
        steps.append({"stress": {"vg": -2.5, "recovery": RECOVERY, **stress}, "devices": devices})
    bench = SimulatedBench(folder, "probe-wgfmu", seed=seed, bench={"fixture": fixture})
    run = labrtn.reanalyze(bench.run({"name": "ac", "steps": steps}).path, workers=1)
    return ac_shifts(load_runs(run), labrtn.lifetime(run).fit)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        table = measure(Path(scratch, "bench"), int(sys.argv[1]) if sys.argv[1:] else 2)
    table["ratio"] = table["predicted"] / table["shift"]
    table["covered"] = table["shift"].between(table["predicted_low"], table["predicted_high"])
    shown = ["stress_vg_off", "stress_frequency", "stress_duty", "shift", "predicted", "ratio", "covered"]
    print(table[shown].to_string())
