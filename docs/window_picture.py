"""Draw pictures/window.png, which shows the defects that a recovery trace misses."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

STRESS, WINDOW, LIMIT = 1000.0, (0.05, 100.0), 1.0  # s, s and mV
SEEN, MISSED = "#0072B2", "#BBBBBB"

rng = np.random.default_rng(0)
capture, emission = 10 ** rng.multivariate_normal([1.5, 0], 1.7**2 * np.array([[1, 0.4], [0.4, 1]]), 1500).T
step, time = rng.exponential(3.0, 1500), rng.exponential(emission)
seen = (rng.exponential(capture) < STRESS) & (WINDOW[0] < time) & (time < WINDOW[1]) & (step > LIMIT)

figure = Figure(figsize=(9, 3.6), layout="constrained")
times, sizes = figure.subplots(1, 2)
for which, colour in (~seen, MISSED), (seen, SEEN):
    times.loglog(emission[which], capture[which], ".", color=colour, markersize=3)
for end in WINDOW:
    times.axvline(end, color="black", linestyle="--", linewidth=1)
times.axhline(STRESS, color="black", linestyle="--", linewidth=1)
times.text(np.sqrt(np.prod(WINDOW)), 1e7, "window", ha="center")
times.text(2e-6, 1.5 * STRESS, "stress time")
times.set(xlabel="Emission time (s)", ylabel="Capture time (s)", xlim=(1e-6, 1e6), ylim=(1e-4, 1e8))
labels = [f"seen ({seen.mean():.0%})", "missed"]
sizes.hist([step[seen], step[~seen]], np.arange(0, 15, 0.5), stacked=True, color=[SEEN, MISSED], label=labels)
sizes.axvline(LIMIT, color="black", linestyle="--", linewidth=1, label="detection limit")
sizes.set(xlabel="Step (mV)", ylabel="Defects")
sizes.legend(frameon=False)
figure.savefig(Path(__file__).parent / "pictures" / "window.png", dpi=100)
