"""The command line, built with Typer. This module registers the commands and turns errors into exit codes.

A command only parses its options, calls the library and prints the result. Its docstring is its `--help`.
Each command imports what it needs when it runs, so that `--help` is quick.
"""

import sys
from typing import Annotated

import typer

import labrtn
from labrtn.cli import (
    analyze,
    bench,
    campaign,
    compare,
    demo,
    export,
    lifetime,
    report,
    review,
    runs,
    spice,
    stats,
    watch,
)
from labrtn.cli.help import PlainHelpCommand
from labrtn.errors import BenchError, DamagedRunError, InputError

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)
# In the order in which `labrtn --help` lists them.
for command in (
    demo.demo,
    bench.init,
    campaign.plan,
    campaign.run,
    campaign.resume,
    runs.status,
    runs.verify,
    analyze.analyze,
    compare.compare,
    review.review,
    stats.stats,
    lifetime.lifetime,
    watch.watch,
    report.report,
    export.export,
    bench.doctor,
    bench.safe,
    bench.serve,
    spice.spice,
):
    app.command(cls=PlainHelpCommand)(command)


def _print_version(requested: bool) -> None:
    if requested:
        print(f"labrtn {labrtn.__version__}")
        raise typer.Exit


@app.callback()
def _labrtn(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Run BTI and RTN experiments on transistors, and analyze the data as they arrive.

    To see an example, run: labrtn demo
    """


def main() -> None:
    """Run the command line. Exit with 0 on success, 2 on bad input, 1 on a fault and 130 on Ctrl-C."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # a Windows code page lacks some symbols
    try:
        app(prog_name="labrtn")
    except (InputError, BenchError, DamagedRunError, OSError) as error:
        print("\n".join([f"labrtn: {error}", *getattr(error, "__notes__", [])]), file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
