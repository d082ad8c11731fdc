"""The command that analyses stored runs."""

from pathlib import Path
from typing import Annotated

import typer

from labrtn.cli.options import Json, print_json


def analyze(
    paths: Annotated[list[Path], typer.Argument(metavar="PATH...", help="Run folders.")],
    name: Annotated[
        str | None, typer.Option(help="Name of the result set. Default: the method and version.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Analyse runs again, into a result set beside the earlier ones."""
    from labrtn.pipeline.reanalysis import reanalyze

    traces = []
    for path in paths:
        run = reanalyze(path, name=name)
        for trace in [{str(k): v for k, v in row.items()} for row in run.traces.to_dict("records")]:
            found = {
                what: table[(table["kind"] == trace["kind"]) & (table["trace"] == trace["trace"])].to_dict(
                    "records"
                )
                for what, table in (("traps", run.traps), ("emissions", run.emissions))
            }
            warnings = trace["warnings"].split("; ") if trace["warnings"] else []
            traces.append(
                {
                    "name": trace["name"],
                    "samples": trace["n_valid"],
                    **found,
                    "trusted": trace["trusted"],
                    "warnings": warnings,
                }
            )
    if as_json:
        print_json({"traces": traces})
    for trace in () if as_json else traces:
        print(f"{trace['name']}: {len(trace['traps'])} traps, {len(trace['emissions'])} emissions")
