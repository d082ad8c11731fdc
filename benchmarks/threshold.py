"""How well a noisy Id-Vg curve converts a current step to a threshold step: python benchmarks/threshold.py"""

import time

import numpy as np

from labrtn.analysis.threshold import analyze_idvg
from labrtn.sim.physics.transistor import EkvTransistor

VG, READ_V, STEP_V, CURVES = np.linspace(0, 1.2, 61), 0.6, 5e-3, 200


def drain(overdrive: np.ndarray) -> np.ndarray:
    return EkvTransistor().current(overdrive, vd=0.1, aspect=1.0, celsius=25.0)


def main() -> None:
    rng = np.random.default_rng(0)
    for noise, rtn_v in (0.001, 0), (0.003, 0), (0.003, 3e-3), (0.003, 8e-3):
        errors, stated, seconds = [], [], []
        for _ in range(CURVES):
            vth = rng.uniform(0.35, 0.55)
            occupied = np.cumsum(rng.random(len(VG)) < rng.choice([0.03, 0.1, 0.5])) % 2
            measured = drain(VG - vth - rtn_v * occupied) * rng.normal(1, noise, len(VG))
            start = time.process_time()
            curve = analyze_idvg(VG, measured + rng.normal(0, 1e-10, len(VG)))
            seconds.append(time.process_time() - start)
            before, after = curve.threshold_shift(drain(READ_V - vth - np.array([0, STEP_V])), vg=READ_V)
            errors.append((after - before) / STEP_V - 1)
            stated.append(1.96 * curve.gm_error(READ_V))
        print(
            f"noise {noise:.1%}, RTN {rtn_v * 1e3:g} mV: RMS {np.sqrt(np.mean(np.square(errors))):.1%}, "
            f"worst {np.abs(errors).max():.1%}; median 95% interval {np.median(stated):.1%}, "
            f"held {np.mean(np.abs(errors) < stated):.0%}; CPU median {np.median(seconds) * 1e3:.1f} ms"
        )


if __name__ == "__main__":
    main()
