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
        noun = "places" if problems > 1 else "place"
        print(f"{run} is damaged in {problems} {noun}. The rest is intact.")
        raise typer.Exit(1)
    run_status = _status(run)
    traces, sweeps = run_status["stored"], run_status["sweeps"]["stored"]
    print(f"{run} is intact: {traces:,} traces and {sweeps:,} sweeps checked.")


def describe_run(run: Path, *, with_reason: bool = True) -> str:
    """Return a run's state, counts, flags and failed devices as a few lines of text."""
    from labrtn.cli.progress import counts, statistics
    from labrtn.core.units import show

    run_status = _status(run)
    reason = f": {run_status['reason']}" if with_reason and run_status["reason"] else ""
    lines = [f"{run_status['name']} in {run} is {run_status['state']}{reason}", counts(run_status)]
    if run_status["remaining_s"]:
        lines.append(
            f"{show(run_status['elapsed_s'], 's')} elapsed, {show(run_status['remaining_s'], 's')} to go"
        )
    if defects := statistics(run_status):
        left_out = run_status["summary"]["traces_left_out"]
        remark = f" ({left_out} untrusted or flagged traces left out)" if left_out else ""
        lines.append(f"found so far, not counting missed defects: {defects}{remark}")
    if run_status["flags"]:
        lines.append(
            "flagged: " + ", ".join(f"{count} {name}" for name, count in run_status["flags"].items())
        )
    if run_status["retired"]:
        lines.append(
            "retired after failing: "
            + ", ".join(f"device {number} ({why})" for number, why in run_status["retired"].items())
        )
    return "\n  ".join(lines)


def _status(run: Path) -> RunStatus:
    from labrtn.store.journal import Journal
    from labrtn.store.results import ResultReader
    from labrtn.store.status import status

    return status(Journal(run), ResultReader(run))
