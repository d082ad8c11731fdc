"""The command `review`, with which a person corrects the automatic results of a run.

Each option calls one method of the object that `labrtn.review` returns.
"""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Annotated

from typer import Option

from labrtn.cli.options import ONLINE, Json, Results, RunPath
from labrtn.cli.output import print_json
from labrtn.errors import InputError

if TYPE_CHECKING:
    from labrtn.pipeline.review import Review
    from labrtn.store.corrections import Correction

_TRACE = "Corrections of the trace that --trace names"  # a heading in the help

# The options are lists, because otherwise one that is given twice would silently lose its first value.
Numbers = list[int] | None
Texts = list[str] | None


def review(
    run: RunPath,
    exclude_device: Annotated[
        Numbers, Option(metavar="N", help="Leave this device out of the statistics.")
    ] = None,
    exclude_trace: Annotated[
        Texts, Option(metavar="KIND/N", help="Leave out one trace or sweep, such as rtn/3.")
    ] = None,
    trace: Annotated[
        Texts,
        Option(
            metavar="KIND/N",
            help="The trace to correct, such as rtn/3. With no correction, its result is printed.",
        ),
    ] = None,
    traps: Annotated[
        Numbers, Option(metavar="K", help="Fit the trace again with exactly K traps.", rich_help_panel=_TRACE)
    ] = None,
    cut: Annotated[
        Texts,
        Option(
            metavar="FROM,TO",
            help="Fit the trace again without the samples in this time span, such as 2s,3.5s.",
            rich_help_panel=_TRACE,
        ),
    ] = None,
    drop_trap: Annotated[
        Numbers, Option(metavar="K", help="Remove trap number K from its result.", rich_help_panel=_TRACE)
    ] = None,
    merge_traps: Annotated[
        Texts,
        Option(metavar="K,L", help="Merge the traps with these numbers into one.", rich_help_panel=_TRACE),
    ] = None,
    drop_emission: Annotated[
        Numbers, Option(metavar="K", help="Remove emission number K from its result.", rich_help_panel=_TRACE)
    ] = None,
    accept: Annotated[
        bool,
        Option("--accept", help="Mark its result as trusted, without changing it.", rich_help_panel=_TRACE),
    ] = False,
    undo: Annotated[Numbers, Option(metavar="K", help="Undo correction number K.")] = None,
    refit: Annotated[
        bool,
        Option(
            "--refit", help="Repeat the fits of --traps and --cut for the result set that --results names."
        ),
    ] = False,
    as_list: Annotated[bool, Option("--list", help="List the corrections. This is the default.")] = False,
    reason: Annotated[
        str, Option(metavar="TEXT", help="Your reason, which is stored with the correction.")
    ] = "",
    results: Results = ONLINE,
    as_json: Json = False,
) -> None:
    """Correct a run's results by hand.

    A correction is stored beside the run's results, and can be undone. The samples and the automatic results
    never change.
    """
    from labrtn.pipeline.review import Review
    from labrtn.reports.statistics.corrections import corrections_text

    reviewer = Review(run, results)
    trace_name = trace[0] if trace else ""
    trace_edits: list[Callable[..., Correction]] = [
        *(partial(reviewer.force_traps, trace_name, count) for count in traps or ()),
        *(partial(reviewer.cut, trace_name, *_times(text)) for text in cut or ()),
        *(partial(reviewer.drop_trap, trace_name, number) for number in drop_trap or ()),
        *(partial(reviewer.merge_traps, trace_name, _numbers(text)) for text in merge_traps or ()),
        *(partial(reviewer.drop_emission, trace_name, number) for number in drop_emission or ()),
    ]
    if accept:
        trace_edits.append(partial(reviewer.accept, trace_name))
    if len(trace_edits) > 1 or len(trace or ()) > 1:
        raise InputError("make one correction of one trace at a time, because each one renumbers the traps")
    if trace_edits and not trace:
        raise InputError("say which trace to correct, as in --trace rtn/3")
    changes: list[Callable[..., Correction]] = [
        *(partial(reviewer.undo, number) for number in undo or ()),
        *(partial(reviewer.exclude_device, number) for number in exclude_device or ()),
        *(partial(reviewer.exclude_trace, excluded) for excluded in exclude_trace or ()),
        *trace_edits,
    ]
    if reason and not changes:
        raise InputError("--reason goes with a correction, and none was given")
    say = (lambda _: None) if as_json else print
    for change in changes:
        correction = change(reason=reason)
        say(f"{'Undid correction' if correction.undone else 'Correction'} {correction.number}: {correction}")
    if refit:
        say(f"Refitted {reviewer.refit()} traces.")
    if trace:
        say(_describe_trace(reviewer, trace_name))
    if as_json:
        print_json({"corrections": reviewer.corrections.to_dict("records")})
    elif as_list or not (changes or trace or refit):
        print(corrections_text(reviewer.corrections))


def _describe_trace(reviewer: "Review", trace: str) -> str:
    from labrtn.cli.result_text import describe_result

    return describe_result(reviewer.record(trace))


def _times(text: str) -> tuple[float, float]:
    """Parse the value of --cut into two times in seconds."""
    from labrtn.core.units import parse_quantity

    try:
        start, end = (parse_quantity(part.strip(), "s") for part in text.split(","))
    except ValueError:
        raise InputError(f"--cut takes two times, as in 2s,3.5s, not '{text}'") from None
    return start, end


def _numbers(text: str) -> list[int]:
    try:
        return [int(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"--merge-traps takes the traps' numbers, as in 1,2, not '{text}'") from None
