"""Draws the voltages that a fast measurement unit will apply in one stress cycle, for `labrtn plan`."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from labrtn.core.arrays import Floats
from labrtn.errors import InputError
from labrtn.view.charts.style import color

Corners = Callable[[str, float, float], tuple[Floats, Floats]]  # (terminal, start, end) -> times, volts


def draw_waveform(
    out: Path, corners: Corners, roles: Sequence[str], step_time: float, samples: Floats, span: float
) -> None:
    """Save a picture with three panels: the start of the stress, its end, and the recovery in log time.

    Args:
        out: The picture file.
        corners: Returns the times and voltages of one terminal's waveform between two times.
        roles: The terminals to draw.
        step_time: When the stress ends, in seconds.
        samples: When the samples are taken, in seconds from the start of the stress.
        span: How much of the stress the first two panels show, in seconds.
    """
    from matplotlib.figure import Figure

    figure = Figure((11, 3.2), layout="constrained")
    start, end, recovery = figure.subplots(1, 3, sharey=True)
    after = samples - step_time
    views = ((start, 0.0, 0.0, span), (end, step_time, -span, max(span / 2, 4 * after[0])))
    for number, role in enumerate(roles):
        for axes, zero, first, last in views:
            times, volts = corners(role, zero + first, zero + last)
            axes.plot(1e6 * (times - zero), volts, color=color(number), label=role)
            axes.set_xlim(1e6 * first, 1e6 * last)
        level = np.interp(samples, *corners(role, samples[0], samples[-1]))
        recovery.semilogx(after, level, color=color(number))
        if number == len(roles) - 1:  # the samples are marked once, on the last terminal's curve
            for axes, scale in (end, 1e6), (recovery, 1.0):
                axes.plot(scale * after, level, "|", color="black", markersize=5, label="samples")
    start.set(title="Start of the stress", xlabel="Time (µs)", ylabel="Voltage (V)")
    end.set(title="End of the stress", xlabel="Time from the end of stress (µs)")
    recovery.set(title=f"Recovery, with {len(samples):,} samples", xlabel="Time from the end of stress (s)")
    end.legend(loc="lower right")
    try:
        figure.savefig(out, dpi=150)
    except (OSError, ValueError) as error:
        raise InputError(f"{out} cannot be written: {error}") from None
