"""The recipe ring-840 on several virtual chips: raw and corrected defect parameters against the planted ones.

    python benchmarks/ring_campaign.py [--seeds N] [--keep DIR]

Runs found in DIR are used again. Exits 0 when the larger-eta layer is always corrected to within 30%.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import pandas as pd

import labrtn
from labrtn.reports.statistics import run_statistics


def errors(folder, seed):
    if not folder.exists():
        labrtn.run("ring-840", folder, sim=True, seed=seed)
    run = labrtn.open_run(folder)
    report, planted = run_statistics(run), run.attributes["simulator"]["population"]["nmos"]
    raw, corrected = (report[name][0].result for name in ("ring_fit", "ring_series"))
    for layer, size in enumerate(("small", "large")):
        for name, truth in (("n", planted[layer]["count"]), ("eta", planted[layer]["amplitude"])):
            estimate = getattr(corrected, name)[layer]
            yield {
                "layer": size,
                "parameter": name,
                "raw": getattr(raw, name)[layer] / truth - 1,
                "corrected": estimate.value / truth - 1,
                "held": estimate.holds(truth),
            }


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--keep", type=Path, metavar="DIR")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.keep or Path(scratch)
        table = pd.DataFrame(
            row for seed in range(options.seeds) for row in errors(folder / f"rings-{seed}", seed)
        )
    groups = table.groupby(["layer", "parameter"])
    print(groups[["raw", "corrected"]].agg(["median", "min", "max"]).map("{:+.0%}".format).to_string())
    print(f"Of {options.seeds} corrected 95% intervals, these held:\n{groups['held'].sum().to_string()}")
    return 0 if table.query("layer == 'large'")["corrected"].abs().max() < 0.3 else 1


if __name__ == "__main__":
    sys.exit(main())
