"""The server's side of `labrtn watch --review`, in which a person corrects results on the live page.

It orders the untrusted traces so that the most important are reviewed first. It also checks each request from
the page, and passes it to `pipeline.review.Review`.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from labrtn.errors import InputError
from labrtn.reports.monitor import RunMonitor, UntrustedTrace
from labrtn.store.corrections import Correction

if TYPE_CHECKING:
    from labrtn.pipeline.review import Review

# The methods of `Review` that the page may call, with the types of their arguments.
_ACTIONS: dict[str, dict[str, Any]] = {
    "exclude_device": {"device": int},
    "exclude_trace": {"trace": str},
    "accept": {"trace": str},
    "drop_trap": {"trace": str, "trap": int},
    "merge_traps": {"trace": str, "traps": list[int]},
    "drop_emission": {"trace": str, "emission": int},
    "cut": {"trace": str, "start": float, "end": float},
    "force_traps": {"trace": str, "count": int},
    "undo": {"number": int},
}


def by_influence(monitor: RunMonitor, traces: Sequence[UntrustedTrace]) -> list[str]:
    """Return the links of the traces, ordered by how much each one changes a mean of the statistics.

    The change is measured in standard errors. The means are those of the counts, the shift, the frequency
    swing and the largest amplitude, over all traces of the same kind, step and cycle.
    """
    peers, influence = defaultdict(list), dict[str, float]()
    for link, job in monitor.jobs.items():
        if link in monitor.summaries:
            peers[tuple(map(job.trace.get, ("kind", "step", "cycle")))].append(link)
    for links in peers.values():
        summaries = map(monitor.summaries.__getitem__, links)
        table = np.array([(d.traps, d.emissions, d.shift, d.swing, d.largest) for d in summaries], float)
        values = np.ma.masked_invalid(table)
        effects = abs(values - values.mean(axis=0)) / (values.std(axis=0) * np.sqrt(len(links)))
        influence |= zip(links, effects.filled(0.0).max(axis=1).tolist(), strict=True)
    return sorted((trace.link for trace in traces), key=lambda link: -influence.get(link, 0.0))


def make_correction(review: "Review", request: dict[str, Any]) -> Correction:
    """Make the correction that a request names. Raises `InputError` if the request is malformed."""
    from pydantic import TypeAdapter, ValidationError

    if not isinstance(action := request.get("action"), str) or action not in _ACTIONS:
        raise InputError(f"the action must be one of {', '.join(_ACTIONS)}")
    arguments, given = {}, {"reason": ""} | request
    for name, kind in (_ACTIONS[action] | {"reason": str}).items():
        try:
            arguments[name] = TypeAdapter(kind).validate_python(given.get(name), strict=True)
        except ValidationError:
            raise InputError(f"{action} needs a valid {name}") from None
    made: Correction = getattr(review, action)(**arguments)
    return made
