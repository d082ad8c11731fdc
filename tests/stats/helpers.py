"""Simulates stress campaigns defect by defect, with none of the code under test."""

import numpy as np
import pandas as pd

STRESSES = (1, 10, 100, 1000, 10000)
DELAY, DT, DURATION = 0.05, 0.01, 100.0


def draw_defects(rng, devices, *, count=10, eta=3e-3, capture=(30, 1.7), emission=(1, 1.7), rho=0.4):
    """Return a table of random defects. `capture` and `emission` are a median in seconds, and decades."""
    device = np.repeat(np.arange(devices), rng.poisson(count, devices))
    z = rng.multivariate_normal([0, 0], [[1, rho], [rho, 1]], len(device))
    return pd.DataFrame(
        {
            "device": device,
            "amplitude": rng.exponential(eta, len(device)),
            "tau_capture": capture[0] * 10 ** (capture[1] * z[:, 0]),
            "tau_emission": emission[0] * 10 ** (emission[1] * z[:, 1]),
        }
    )


def play(rng, defects, devices, stresses=STRESSES, *, noise=5e-4, limit=9e-4, pause=0.0):
    """Stress the defects, and return the tables of traces and emissions that an analysis would give.

    Steps within one sample merge, and small or early steps are missed.
    """
    charged, events = np.zeros(len(defects), bool), []
    capture, emission = defects["tau_capture"].to_numpy(), defects["tau_emission"].to_numpy()
    for cycle, stress in enumerate(stresses):
        charged |= rng.exponential(capture) < stress
        time = np.where(charged, rng.exponential(emission), np.inf)
        charged &= time > DELAY + DURATION + pause
        for i in np.flatnonzero((time > DELAY) & (time <= DELAY + DURATION)):
            events.append((i, cycle, np.ceil((time[i] - DELAY) / DT)))
    steps = pd.DataFrame(events, columns=["defect", "cycle", "sample"]).join(defects, on="defect")
    steps = steps.groupby(["device", "cycle", "sample"], as_index=False)["amplitude"].sum()
    error = noise * np.sqrt(1 / steps["sample"] + 0.02)
    steps["amplitude"] += error * rng.normal(size=len(steps))
    steps["amplitude_low"], steps["amplitude_high"] = (steps["amplitude"] + k * error for k in (-1.96, 1.96))
    steps["time"] = DELAY + DT * steps["sample"]
    found = steps["amplitude"] > np.maximum(limit * rng.uniform(0.7, 1.3, len(steps)), 5 * error)
    traces = pd.DataFrame(
        {
            "device": np.repeat(np.arange(devices), len(stresses)),
            "cycle": np.tile(np.arange(len(stresses)), devices),
            "stress_time": np.tile(stresses, devices).astype(float),
        }
    ).assign(pause=pause, delay=DELAY, dt=DT, duration=DURATION, noise=noise, detection_limit=limit)
    return traces.assign(width=80e-9, length=60e-9), steps[found].drop(columns="sample")


def campaign(seed, devices, stresses=STRESSES, *, noise=5e-4, limit=9e-4, **population):
    """Draw the defects of some devices, and return their tables of traces and emissions."""
    rng = np.random.default_rng(seed)
    return play(rng, draw_defects(rng, devices, **population), devices, stresses, noise=noise, limit=limit)
