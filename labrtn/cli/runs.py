"""The commands `status` and `verify`, which only read a run."""

from pathlib import Path

import typer

from labrtn.cli.options import Json, RunPath
from labrtn.cli.output import print_json
from labrtn.core.records import RunStatus


def status(run: RunPath, as_json: Json = False) -> None:
    """Show the state and the progress of a run."""
    if as_json:
        print_json(_status(run))
    else:
        print(describe_run(run))


def verify(run: RunPath) -> None:
    """Check a run's files against their checksums.

    The exit code is 1 if anything is damaged.
    """
    from labrtn.store.verify import find_damage

    problems = 0
    for problem in find_damage(run):
        print(problem)
        problems += 1
    if problems:
        print(f"{run} is damaged in {problems} place{'s' * (problems > 1)}. The rest is intact.")
        raise typer.Exit(1)
    now = _status(run)
    print(f"{run} is intact: {now['stored']:,} traces and {now['sweeps']['stored']:,} sweeps checked.")


def describe_run(run: Path, *, with_reason: bool = True) -> str:
    """Return a run's state, counts, flags and failed devices as a few lines of text."""
    from labrtn.cli.progress import counts, statistics
    from labrtn.core.units import show

    now = _status(run)
    reason = f": {now['reason']}" if with_reason and now["reason"] else ""
    lines = [f"{now['name']} in {run} is {now['state']}{reason}", counts(now)]
    if now["remaining_s"]:
        lines.append(f"{show(now['elapsed_s'], 's')} elapsed, {show(now['remaining_s'], 's')} to go")
    if seen := statistics(now):
        left_out = now["summary"]["traces_left_out"]
        lines.append(
            f"found so far, not counting missed defects: {seen}"
            + f" ({left_out} untrusted or flagged traces left out)" * bool(left_out)
        )
    if now["flags"]:
        lines.append("flagged: " + ", ".join(f"{count} {name}" for name, count in now["flags"].items()))
    if now["retired"]:
        lines.append(
            "retired after failing: "
            + ", ".join(f"device {number} ({why})" for number, why in now["retired"].items())
        )
    return "\n  ".join(lines)


def _status(run: Path) -> RunStatus:
    from labrtn.store.journal import Journal
    from labrtn.store.results import ResultReader
    from labrtn.store.status import status

    return status(Journal(run), ResultReader(run))
