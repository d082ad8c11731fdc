"""Checks the result of a published method, and returns the reasons not to trust it."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from labrtn.analysis.published.trace import SignedTrace
from labrtn.analysis.results import Trap
from labrtn.core.arrays import Bools, Floats
from labrtn.errors import Diagnostic

MIN_SWITCHES = 20  # ten dwells in each state give a time constant to about a third
MIN_DWELL = 5  # samples; the papers count in whole samples, which is 10% off here


def awano_warnings(
    trace: SignedTrace, fitted_shift: Floats, traps: Sequence[Trap], noise: float | None = None
) -> list[Diagnostic]:
    """Apply the three criteria of Awano et al., section 3.2.3. `noise` is the bench's own, if it is known."""
    warnings = []
    fitted = fitted_shift[trace.seen]
    residual = trace.samples - fitted
    reference = noise or max(float(np.std(np.diff(residual))) / 2**0.5, 1e-6 * float(np.ptp(trace.samples)))
    # The paper's 2% is for 100,000 samples; a shorter trace scatters more.
    if np.var(residual) > reference**2 * max(1 / 0.98, 1 + 4 / len(residual) ** 0.5):
        message = (
            f"What the fit leaves over is {np.std(residual) / reference:.2f} times the white noise. A trap "
            "is missing, or there is drift, hum or 1/f noise, which the default method allows for."
        )
        warnings.append(Diagnostic("excess_residual", message))
    if any(rogers_tanimoto(a.occupied, b.occupied) >= 0.9 for a, b in combinations(traps, 2)):
        message = "Two traps are in the same state nearly all the time. Record for longer to part them."
        warnings.append(Diagnostic("same_history", message))
    if np.any(np.diff(np.unique(fitted)) <= reference):
        message = "Two levels are closer than the noise, and may be confused. Integrate for longer."
        warnings.append(Diagnostic("close_levels", message))
    return warnings


def rogers_tanimoto(a: Bools, b: Bools) -> float:
    """Return the Rogers-Tanimoto similarity of two histories, from 0 (opposite) to 1 (equal)."""
    same = float(np.mean(a == b))
    return same / (2 - same)


def dwell_warnings(traps: Sequence[Trap], dt: float) -> list[Diagnostic]:
    """Return a warning for each trap that switches too seldom, or too fast, to be timed."""
    warnings = []
    for number, trap in enumerate(traps, 1):
        if trap.switches < MIN_SWITCHES:
            message = (
                f"Trap {number} has too few switches ({trap.switches}) for firm time constants. "
                "Record for longer."
            )
            warnings.append(Diagnostic("few_switches", message))
        elif min(trap.tau_capture, trap.tau_emission) < MIN_DWELL * dt:
            message = (
                f"Trap {number} dwells for under {MIN_DWELL} samples, so some switches go unseen. Sample "
                "faster, or use the default method."
            )
            warnings.append(Diagnostic("brief_dwells", message))
    return warnings
