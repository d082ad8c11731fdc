"""Times `read_traces` against `pandas.read_csv` on a long CSV file. It fails above twice pandas' time."""

import argparse
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from labrtn import read_traces

LIMIT = 2.0
BLOCK = 100_000
# The text of a row, and what pandas must be told in order to read it.
LAYOUTS = {
    "commas": ("{:.4f},{:.6e}\n", {}),
    "semicolons, decimal commas, CRLF": ("{:.4f};{:.6e}\r\n", {"sep": ";", "decimal": ","}),
    "aligned with spaces": ("{:12.4f} {:15.6e}\n", {"sep": r"\s+"}),
    "a column of text": ("{:.4f},{:.6e},dev7\n", {}),
}


def write(path: Path, row: str, rows: int) -> None:
    """Write a CSV file of one trap, with `row` as the format of each line."""
    random = np.random.default_rng(0)
    heading = row.format(0, 0).replace("0.0000", "time_s", 1).replace("0.000000e+00", "current_A")
    with path.open("w", newline="") as file:
        file.write(heading.replace("dev7", "device"))
        for start in range(0, rows, BLOCK):
            index = np.arange(start, min(start + BLOCK, rows))
            current = 1e-6 + 2e-8 * (index // 700 % 2) + 3e-9 * random.normal(size=len(index))
            text = "".join(map(row.format, (index * 1e-4).tolist(), current.tolist()))
            file.write(text.replace(".", ",") if ";" in row else text)


def seconds(read: Callable[[], object]) -> float:
    start = time.process_time()
    read()
    return time.process_time() - start


def compare(path: Path, options: dict[str, str]) -> tuple[float, float]:
    """Check that labrtn and pandas read the same values, and return the best CPU seconds of each."""
    (trace,) = read_traces(path)
    frame = pd.read_csv(path, **options)
    np.testing.assert_allclose([trace.times, trace.values], frame[["time_s", "current_A"]].T, rtol=1e-12)
    turns = [
        (seconds(lambda: read_traces(path)), seconds(lambda: pd.read_csv(path, **options))) for _ in range(3)
    ]
    ours, theirs = np.min(turns, axis=0)
    return ours, theirs


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    rows = parser.parse_args().rows
    ratios = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "long.csv")
        for name, (row, options) in LAYOUTS.items():
            write(path, row, rows)
            ours, theirs = compare(path, options)
            ratios.append(ours / theirs)
            print(
                f"{name:34} labrtn {ours:5.2f} s   pandas {theirs:5.2f} s   ratio {ratios[-1]:.2f}",
                flush=True,
            )
    return int(max(ratios) > LIMIT)


if __name__ == "__main__":
    sys.exit(main())
