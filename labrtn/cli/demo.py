"""The command `demo`, which runs the built-in recipe `demo` on the simulated bench and writes its report."""

from itertools import count
from pathlib import Path
from typing import Annotated

import typer

from labrtn.cli import campaign, report
from labrtn.cli.options import Seed


def demo(
    out: Annotated[
        Path | None,
        typer.Option(metavar="RUN", help="A new folder in which to store the run. Default: runs/demo-N."),
    ] = None,
    seed: Seed = None,
) -> None:
    """Run an example campaign on the simulated bench.

    It then compares the defects that the analysis extracted with those that were planted in the simulated
    chip, and writes a report.
    """
    from labrtn.cli.planted import comparison
    from labrtn.sequences.recipe.schema import builtin_recipes

    if out is None:
        candidates = (Path("runs") / f"demo-{number}" for number in count(1))
        out = next(path for path in candidates if not path.exists())
    campaign.run(str(builtin_recipes()["demo"]), out, sim=True, seed=seed)
    rows = [("", "extracted", "planted"), *comparison(out)]
    width = max(len(label) for label, _, _ in rows)
    print()
    for label, extracted, planted in rows:
        print(f"{label:<{width}}  {extracted:>10}  {planted:>10}")
    print(flush=True)
    report.report([out], out / "report.html")
