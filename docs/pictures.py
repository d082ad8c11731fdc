"""Draw the pictures of the manual from simulated data, into docs/pictures.

    python -m docs.pictures [NAME...]

Without a name, it draws them all. The picture `live` needs Chromium. demo_picture.py draws demo.png.
"""

import re
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import yaml
from matplotlib.figure import Figure
from PIL import Image

import labrtn
from tests.view.helpers import browser_page

DOCS = Path(__file__).parent
BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#999999"
SCRATCH = tempfile.TemporaryDirectory()


def example(page, language):
    """Return the first code block of a tutorial, so that the pictures show what its reader gets."""
    text = (DOCS / "tutorials" / page).read_text("utf-8")
    return re.search(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)[1]


@cache
def first_run():
    return labrtn.run(yaml.safe_load(example("first-run.md", "yaml")), Path(SCRATCH.name, "first"), sim=True)


def new_figure(height, **layout):
    figure = Figure(figsize=(7.2, height), layout="constrained")
    axes = figure.subplots(**layout)
    for each in figure.axes:
        each.spines[["top", "right"]].set_visible(False)
    return figure, axes


def measure(axes, start, end, text, offset, **align):
    """Draw a double arrow between two points, with a label `offset` points from its middle."""
    axes.annotate("", start, end, arrowprops={"arrowstyle": "<->", "shrinkA": 0, "shrinkB": 0})
    middle = np.mean([start, end], axis=0)
    axes.annotate(
        text, middle, offset, textcoords="offset points", **{"ha": "center", "va": "center"} | align
    )


def rtn():
    times = np.linspace(0, 2, 2000)
    occupied = np.searchsorted([0.12, 0.17, 0.3, 0.85, 1.15, 1.3, 1.34, 1.7, 1.82], times) % 2
    clean = 1000 - 20 * occupied
    figure, axes = new_figure(2.7)
    axes.plot(times, clean + np.random.default_rng(0).normal(0, 1.5, len(times)), color=GREY, linewidth=0.4)
    axes.plot(times, clean, color=BLUE)
    measure(axes, (0.85, 1008), (1.15, 1008), "empty dwell, with mean $\\tau_c$", (0, 10))
    measure(axes, (0.3, 972), (0.85, 972), "occupied dwell, with mean $\\tau_e$", (0, -10))
    measure(axes, (2.05, 980), (2.05, 1000), "amplitude", (6, 0), ha="left")
    axes.set(xlabel="Time (s)", ylabel="Drain current (nA)", xlim=(0, 2.35), ylim=(964, 1016))
    return figure


def cycle():
    figure, (gate, shift) = new_figure(3.4, nrows=2, sharex=True, height_ratios=[1, 1.5])
    gate.stairs(
        [0, 2.5, 0.6, 0, 2.5, 0.6, 0], [0, 0.5, 2, 5, 6, 9, 12, 12.5], baseline=None, color=BLUE, lw=1.5
    )
    labels = {(1.25, 2.7): "stress", (3.5, 0.8): "recovery", (5.5, 0.2): "pause"}
    for place, text in (labels | {(7.5, 2.7): "longer stress", (10.5, 0.8): "recovery"}).items():
        gate.text(*place, text, ha="center")
    gate.set(ylabel="$|V_g|$ (V)", ylim=(-0.2, 3.4), yticks=[0, 0.6, 2.5])
    times = np.linspace(0.01, 3, 400)
    recoveries = {2: (1, [(0.5, 4), (1.9, 3)]), 9: (4, [(0.3, 2), (0.8, 4), (1.6, 3), (2.4, 3)])}
    for start, (lasting, emissions) in recoveries.items():
        trace = labrtn.simulate_trace(times, emissions=emissions, noise=0.3)
        shift.plot(start + times, lasting + trace.values, color=GREY, linewidth=0.5)
        shift.plot(start + times, lasting + trace.clean, color=ORANGE)
    shift.annotate("one emission", (3.95, 2.8), (4.6, 8), arrowprops={"arrowstyle": "->"})
    shift.set(xlabel="Time (not to scale)", xticks=[], ylabel="Threshold shift (mV)", ylim=(0, 18))
    return figure


def schedule():
    figure, axes = new_figure(3.2)
    traces = first_run().traces
    start, stress = traces["t_start"] / 60, traces["stress_time"] / 60
    axes.barh(traces["device"].astype(str), stress, 0.7, start - stress, color=ORANGE, label="stress")
    axes.barh(
        traces["device"].astype(str), traces["duration"] / 60, 0.7, start, color=BLUE, label="recovery trace"
    )
    axes.invert_yaxis()
    axes.set(xlabel="Time since the start of the run (min)", ylabel="Device", xlim=(0, None))
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure


def threshold():
    sweep, gate = first_run().trace("idvg", 0), np.linspace(0.3, 0.85, 200)
    curve = labrtn.analyze_idvg(sweep["gate_voltage"], sweep, vd=-0.1)
    read, shift = 0.65, 0.1
    current = 1e6 * float(curve.current(shift - read))
    figure, axes = new_figure(3)
    axes.plot(gate, 1e6 * curve.current(-gate), color=BLUE, label="fresh device")
    axes.plot(gate, 1e6 * curve.current(shift - gate), color=ORANGE, label="with trapped charge")
    axes.plot(
        [0.3, read - shift, read - shift], [current, current, 0], ":", [read, read], [0, current], ":", c=GREY
    )
    axes.plot(read, current, "o", color=ORANGE)
    measure(axes, (read - shift, current), (read, current), "$\\Delta V_\\mathrm{th}$", (6, 9))
    axes.set_xticks([read - shift, read], ["$|V_\\mathrm{fresh}(I)|$", "$|V_\\mathrm{read}|$"])
    axes.set_yticks([0, current], ["0", "$I$"])
    axes.set(xlabel="Gate voltage", ylabel="Drain current", xlim=(0.3, 0.85), ylim=(0, 2.5 * current))
    axes.legend(frameon=False, loc="upper left")
    return figure


def architecture():
    figure, axes = new_figure(2.5)
    rows = {
        (2, BLUE): ["recipe and\nbench file", "plan", "runner", "drivers", "instruments,\nreal or simulated"],
        (1, GREY): ["", "your own files", "run folder"],
        (0, ORANGE): ["", "analysis", "", "statistics", "live page,\nreport, export"],
    }
    boxes = {}
    for (y, colour), names in rows.items():
        frame = {"boxstyle": "round,pad=0.5", "fc": "white", "ec": colour}
        for x, name in enumerate(names):
            if name:
                boxes[x, y] = axes.text(x, y, name, ha="center", va="center", size=9, bbox=frame)
    one_way = [((0, 2), (1, 2)), ((1, 2), (2, 2)), ((2, 2), (2, 1)), ((1, 1), (2, 1)), ((2, 1), (3, 0))]
    both_ways = [((2, 2), (3, 2)), ((3, 2), (4, 2)), ((2, 1), (1, 0))]
    for start, end in [*one_way, ((3, 0), (4, 0)), *both_ways]:
        ends = {"patchA": boxes[start].get_bbox_patch(), "patchB": boxes[end].get_bbox_patch()}
        style = "<->" if (start, end) in both_ways else "->"
        axes.annotate("", end, start, arrowprops={"arrowstyle": style, **ends})
    axes.set(xlim=(-0.45, 4.5), ylim=(-0.4, 2.4))
    axes.set_axis_off()
    return figure


def recovery():
    return first_run().result("recovery", 30).plot()


def result():
    names = {}
    exec(example("first-trace.md", "python").partition("pd.DataFrame")[0], names)
    return labrtn.analyze_rtn(names["current"], 1e-3).plot()


def fast():
    run = labrtn.run("fast-nbti", Path(SCRATCH.name, "fast"), sim=True, seed=4)
    found, apertures = run.result("recovery", 3), run.trace("recovery", 3)["aperture"]
    figure, (shift, aperture) = new_figure(4.0, nrows=2, sharex=True, height_ratios=[2.2, 1])
    shift.semilogx(found.times, 1e3 * found.values, ".", color=GREY, markersize=3, label="samples")
    shift.semilogx(found.times, 1e3 * found.fitted, color=BLUE, linewidth=1, label="fit")
    shift.set(ylabel="Threshold shift (mV)")
    shift.legend(frameon=False)
    aperture.loglog(found.times, apertures, color=ORANGE)
    aperture.set(xlabel="Time from the end of stress (s)", ylabel="Aperture (s)")
    return figure


def ac_stress():
    figure, axes = new_figure(2.4)
    axes.stairs(
        [0, -2.5, 0, -2.5, 0, -2.5, -0.6],
        [-0.3, 0, 0.3, 1, 1.3, 2, 2.3, 3.4],
        baseline=None,
        color=BLUE,
        lw=1.5,
    )
    measure(axes, (0, 0.3), (1, 0.3), "1 / frequency", (0, 9))
    measure(axes, (1, -2.8), (1.3, -2.8), "duty = 0.3", (0, -9))
    axes.text(2.85, -0.45, "recovery", ha="center")
    axes.set(xlabel="Time (periods)", ylim=(-3.4, 0.9))
    axes.set_yticks([0, -0.6, -2.5], ["vg_off (0 V)", "recovery.vg", "vg"])
    return figure


def window():
    stress, (first, last), limit = 1000.0, (0.05, 100.0), 1.0  # s, s and mV
    rng, covariance = np.random.default_rng(0), 1.7**2 * np.array([[1, 0.4], [0.4, 1]])
    capture, emission = 10 ** rng.multivariate_normal([1.5, 0], covariance, 1500).T
    step, time = rng.exponential(3.0, 1500), rng.exponential(emission)
    seen = (rng.exponential(capture) < stress) & (first < time) & (time < last) & (step > limit)
    figure, (times, sizes) = new_figure(3.0, ncols=2)
    dashed = {"color": "black", "linestyle": "--", "linewidth": 1}
    for which, colour in (~seen, GREY), (seen, BLUE):
        times.loglog(emission[which], capture[which], ".", color=colour, markersize=2)
    times.vlines([first, last], 1e-4, 1e8, **dashed)
    times.axhline(stress, **dashed)
    times.text(np.sqrt(first * last), 1e7, "window", ha="center")
    times.text(2e-6, 1.5 * stress, "stress time")
    times.set(xlabel="Emission time (s)", ylabel="Capture time (s)", xlim=(1e-6, 1e6), ylim=(1e-4, 1e8))
    parts, labels = [step[seen], step[~seen]], [f"seen ({seen.mean():.0%})", "missed"]
    sizes.hist(parts, np.arange(0, 15, 0.5), stacked=True, color=[BLUE, GREY], label=labels)
    sizes.axvline(limit, label="detection limit", **dashed)
    sizes.set(xlabel="Step (mV)", ylabel="Defects")
    sizes.legend(frameon=False)
    return figure


def live():
    path = Path(SCRATCH.name, "live.png")
    command = [sys.executable, "-m", "labrtn", "watch", str(first_run().path), "--no-browser", "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server, browser_page() as page:
        try:
            page.set_viewport_size({"width": 1280, "height": 628})
            page.goto(server.stdout.readline().strip() + "#recovery/30")
            page.wait_for_timeout(40_000)  # for the trace to be fitted and drawn, even on a busy computer
            page.screenshot(path=path)
        finally:
            server.terminate()
    return path


def main(names):
    for draw in (
        rtn,
        cycle,
        schedule,
        threshold,
        architecture,
        recovery,
        result,
        fast,
        ac_stress,
        window,
        live,
    ):
        if names and draw.__name__ not in names:
            continue
        picture, path = draw(), DOCS / "pictures" / f"{draw.__name__}.png"
        if isinstance(picture, Figure):
            picture.savefig(path, dpi=900 / picture.get_figwidth())
            picture = path
        Image.open(picture).convert("RGB").quantize(256, dither=Image.Dither.NONE).save(path, optimize=True)


if __name__ == "__main__":
    main(sys.argv[1:])
