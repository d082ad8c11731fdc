"""From samples to the final model: the steps that RTN and recovery analysis share."""

from dataclasses import dataclass

from labrtn.analysis.auto.amplifier import sharpen
from labrtn.analysis.auto.crowd import resolve_crowd
from labrtn.analysis.auto.fast import fit_fast_switching
from labrtn.analysis.auto.fit import Fit
from labrtn.analysis.auto.hum import remove_hum
from labrtn.analysis.auto.long import extend, first_stretch
from labrtn.analysis.auto.refine import Refined
from labrtn.analysis.auto.search import first_fit, search
from labrtn.analysis.auto.sift import complete, drop_doubtful
from labrtn.analysis.auto.trace import Trace, make_trace, reweighted
from labrtn.analysis.auto.weights import weights_by_level
from labrtn.analysis.results import Floats


@dataclass(frozen=True, eq=False)
class Solution:
    refined: Refined
    samples: Floats  # the input without its hum
    hum: float  # root mean square

    @property
    def fit(self) -> Fit:
        return self.refined.fit


def solve(shift: Floats, log_age: Floats | None = None, *, even: bool = True) -> Solution:
    """`shift` rises when a trap fills. Hum and filters are undone only for `even` sampling."""
    samples, hum = remove_hum(shift) if even else (shift, 0.0)
    trace = sharpen(samples, log_age) if even else make_trace(samples, log_age=log_age)
    fast = fit_fast_switching(samples, shift, trace, log_age) if even else None
    if fast is None:
        fit = _by_steps(first_stretch(trace))
        refined = resolve_crowd(fit) or complete(drop_doubtful(fit))
    else:
        trace, fit = fast
        if len(fit.jumps) > 4:  # slow traps that the trial did not meet
            fit = drop_doubtful(search(fit))
        refined = complete(fit)
    return Solution(refined if fit.cells.trace.size == trace.size else extend(refined, trace), samples, hum)


def _by_steps(trace: Trace) -> Fit:
    fit = search(first_fit(trace))
    if (weights := weights_by_level(fit)) is not None:
        fit = search(first_fit(reweighted(trace, weights)))
    return fit
