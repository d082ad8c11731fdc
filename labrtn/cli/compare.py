"""The command `compare`, which prints how two result sets of a run differ.

`labrtn.pipeline` pairs the defects of the two sets. The functions here format the dict that it returns.
"""

import math
from typing import Annotated, Any

from typer import Argument

from labrtn.cli.options import Json, RunPath, Select
from labrtn.cli.output import print_json

Comparison = dict[str, Any]  # as `labrtn compare --json` prints it


def compare(
    run: RunPath,
    first: Annotated[
        str, Argument(metavar="FIRST", help="The name of a result set, such as online, or its file.")
    ],
    second: Annotated[str, Argument(metavar="SECOND", help="The result set to compare it with.")],
    select: Select = None,
    as_json: Json = False,
) -> None:
    """Compare two result sets of a run, defect by defect."""
    from labrtn.pipeline.result_sets.comparison import compare_sets

    comparison = compare_sets(run, first, second, select=select or ())
    if as_json:
        print_json(comparison)
    else:
        sections = _side_by_side(comparison), _verdict(comparison), _most_different(comparison)
        print("\n\n".join(filter(None, sections)))


def _side_by_side(comparison: Comparison) -> str:
    """Return a table of how each set was made, and of what it holds."""
    from labrtn.cli.result_text import aligned

    traces, sides = comparison["traces"], ("first", "second")
    about = {"": "name", "method": "method", "settings": "settings", "labrtn": "version", "made": "created"}
    rows = [
        [label, *(result_set[key] or "-" for result_set in comparison["sets"])]
        for label, key in about.items()
    ]
    counts = {
        "traces in this set alone": [traces[f"only_{side}"] for side in sides],
        "traces in both": [traces["in_both"]] * 2,
        "  trusted": [traces[f"trusted_{side}"] for side in sides],
    }
    for kind in ("traps", "emissions"):
        counts[f"  {kind}"] = [comparison[kind][side] for side in sides]
        counts[f"  {kind} not in the other"] = [
            comparison[kind][side] - comparison[kind]["paired"] for side in sides
        ]
    return aligned(rows + [[label, *(f"{n:,}" for n in pair)] for label, pair in counts.items()])


def _verdict(comparison: Comparison) -> str:
    """Return the sentences on how many results are identical, and on how far the paired defects differ."""
    traces, sweeps = comparison["traces"], comparison["sweeps"]
    lines = [
        f"{counts['identical']:,} of {counts['in_both']:,} {kind} in both sets have identical results."
        for kind, counts in (("traces", traces), ("sweeps", sweeps))
        if counts["in_both"]
    ]
    if gap := sweeps["largest_vth_difference"]:
        lines.append(f"The sweeps' thresholds differ by up to {gap * 1e3:.3g} mV.")
    if traces["different_units"]:
        lines.append(
            f"{traces['different_units']:,} traces are in different units; their defects are left out."
        )
    ratios = [
        "  {} {}: {median:.3f} ({p5:.3f} to {p95:.3f})".format(
            kind.removesuffix("s"), name.removesuffix("_ratio"), **ratio
        )
        for kind in ("traps", "emissions")
        for name, ratio in comparison[kind].items()
        if name.endswith("_ratio") and math.isfinite(ratio["median"])
    ]
    if ratios and traces["identical"] < traces["in_both"]:
        lines += ["Ratio of second to first, for the defects in both: median (5% to 95%)", *ratios]
    return "\n".join(lines)


def _most_different(comparison: Comparison) -> str:
    """Return a table of the traces whose results differ most."""
    from labrtn.cli.result_text import aligned

    rows = [
        [
            row["name"],
            str(row["device"]),
            *("{} | {}".format(*row[kind]) for kind in ("traps", "emissions")),
            str(row["unpaired"]),
        ]
        for row in comparison["most_different"]
    ]
    return aligned([["most different", "device", "traps", "emissions", "unpaired"], *rows]) if rows else ""
