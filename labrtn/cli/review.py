"""The command with which a person corrects the automatic results of a run."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Annotated

from typer import Option

from labrtn.cli.options import Json, RunPath, print_json
from labrtn.errors import InputError

if TYPE_CHECKING:
    from labrtn.pipeline.review import Review
    from labrtn.store.corrections import Correction

Numbers = list[int] | None  # options are lists, or one that was given twice would lose its first value
Texts = list[str] | None


def review(
    run: RunPath,
    exclude_device: Annotated[Numbers, Option(metavar="N", help="Leave out a device.")] = None,
    exclude_trace: Annotated[Texts, Option(metavar="KIND/N", help="Leave out a trace or a sweep.")] = None,
    trace: Annotated[
        Texts, Option(metavar="KIND/N", help="The trace to correct. By itself, it prints the result.")
    ] = None,
    traps: Annotated[Numbers, Option(metavar="K", help="Fit it again with this many traps.")] = None,
    cut: Annotated[Texts, Option(metavar="FROM,TO", help="Fit it again without this time: 2s,3.5s.")] = None,
    drop_trap: Annotated[Numbers, Option(metavar="K", help="Take out its trap number K.")] = None,
    merge_traps: Annotated[Texts, Option(metavar="K,L", help="Make one trap of these.")] = None,
    drop_emission: Annotated[Numbers, Option(metavar="K", help="Take out its emission number K.")] = None,
    accept: Annotated[bool, Option("--accept", help="Trust its result as it stands.")] = False,
    undo: Annotated[Numbers, Option(metavar="K", help="Withdraw correction number K.")] = None,
    refit: Annotated[bool, Option("--refit", help="Repeat the refits for another result set.")] = False,
    as_list: Annotated[bool, Option("--list", help="List the corrections. This is the default.")] = False,
    reason: Annotated[str, Option(metavar="TEXT", help="Why. It is kept with the correction.")] = "",
    results: Annotated[str, Option(metavar="NAME", help="The result set.")] = "online",
    as_json: Json = False,
) -> None:
    """Correct a run's results by hand. The samples and the automatic results never change."""
    from labrtn.pipeline.review import Review
    from labrtn.reports.statistics.corrections import corrections_text

    reviewer, name = Review(run, results), (trace or [""])[0]
    edits: list[Callable[..., Correction]] = [
        *(partial(reviewer.force_traps, name, count) for count in traps or ()),
        *(partial(reviewer.cut, name, *_times(text)) for text in cut or ()),
        *(partial(reviewer.drop_trap, name, number) for number in drop_trap or ()),
        *(partial(reviewer.merge_traps, name, _numbers(text)) for text in merge_traps or ()),
        *(partial(reviewer.drop_emission, name, number) for number in drop_emission or ()),
        *[partial(reviewer.accept, name)] * accept,
    ]
    if len(edits) > 1 or len(trace or ()) > 1:
        raise InputError("correct one trace in one way at a time, since each correction renumbers its traps")
    if edits and not trace:
        raise InputError("say which trace to correct, as in --trace rtn/3")
    changes: list[Callable[..., Correction]] = [
        *(partial(reviewer.undo, number) for number in undo or ()),
        *(partial(reviewer.exclude_device, number) for number in exclude_device or ()),
        *(partial(reviewer.exclude_trace, each) for each in exclude_trace or ()),
        *edits,
    ]
    if reason and not changes:
        raise InputError("--reason goes with a correction, and none was given")
    say = (lambda _: None) if as_json else print
    for change in changes:
        made = change(reason=reason)
        say(f"{'Undid correction' if made.undone else 'Correction'} {made.number}: {made}")
    if refit:
        say(f"Refitted {reviewer.refit()} traces.")
    if trace:
        say(_described(reviewer, name))
    if as_json:
        print_json({"corrections": reviewer.corrections.to_dict("records")})
    elif as_list or not (changes or trace or refit):
        print(corrections_text(reviewer.corrections))


def _described(reviewer: "Review", trace: str) -> str:
    from labrtn.cli.findings import described

    return described(reviewer.record(trace))


def _times(text: str) -> tuple[float, float]:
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
