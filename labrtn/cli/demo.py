"""The demo: a whole campaign on the simulated bench."""

from itertools import count
from pathlib import Path
from typing import Annotated

import typer

from labrtn.cli import campaign, report
from labrtn.cli.options import Seed


def demo(
    out: Annotated[
        Path | None, typer.Option(metavar="RUN", help="Default: a new folder runs/demo-N.")
    ] = None,
    seed: Seed = None,
) -> None:
    """Run a whole campaign on the simulated bench, and compare its results with what was planted."""
    from labrtn.cli.planted import comparison
    from labrtn.sequences.recipe.schema import builtin_recipes

    out = out or next(path for number in count(1) if not (path := Path("runs") / f"demo-{number}").exists())
    campaign.run(str(builtin_recipes()["demo"]), out, sim=True, seed=seed)
    rows = [("", "extracted", "planted"), *comparison(out)]
    width = max(len(label) for label, _, _ in rows)
    print()
    for label, extracted, planted in rows:
        print(f"{label:<{width}}  {extracted:>10}  {planted:>10}")
    print(flush=True)
    report.report([out], out / "report.html")
