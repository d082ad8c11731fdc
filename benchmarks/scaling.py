"""Time and memory of analyze_rtn against the trace's length, and the time to a first result.

python benchmarks/scaling.py [KIND ...]
"""

import argparse
import multiprocessing
import os
import subprocess
import sys
import tempfile
import threading
import time

import cases
import numpy as np
import psutil

import labrtn

KINDS = {  # amplitude in noises, and the two time constants in samples
    "plain": [(19, 300, 300), (30, 500, 500), (57, 800, 800)],
    "faint": [(1.6, 30, 50), (5, 200, 300), (12, 100, 100)],
    "fast": [(4, 3, 5)],
}
FIRST_RESULT = """
import numpy as np, labrtn
rng, n = np.random.default_rng(0), 20_000
y = 2.5 * (np.cumsum(rng.random(n) < 0.05) % 2) + rng.normal(size=n) + np.sin(0.3 * np.arange(n))
assert labrtn.analyze_rtn(y, 1e-3).traps and labrtn.analyze_recovery(1.0 + np.arange(n), y).traps
"""


def trace(kind: str, n: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    values = rng.normal(size=n)
    for trap in KINDS[kind]:
        for piece in np.array_split(values, 1 + n // 1_000_001):
            piece += trap[0] * cases.telegraph(rng, len(piece), *trap).occupied
    return values


def measure(kind: str) -> str:
    process, peak, seconds = psutil.Process(), [0], []

    def watch() -> None:
        while True:
            peak[0] = max(peak[0], process.memory_info().rss)
            time.sleep(0.005)

    labrtn.analyze_rtn(trace(kind, 20_000), 1.0)
    threading.Thread(target=watch, daemon=True).start()
    for n in (10**5, 10**6, 10**7):
        values, tries = trace(kind, n), []
        for _ in range(3):  # the first touch of fresh memory is slow in a virtual machine
            start = time.thread_time()
            found = len(labrtn.analyze_rtn(values, 1.0, quantity="vth").traps)
            tries.append(time.thread_time() - start)
            assert found == len(KINDS[kind])
        seconds.append(np.median(tries))
    times = ", ".join(f"{s:.3g}" for s in seconds)
    growth = " and ".join(f"{ratio:.1f}" for ratio in np.divide(seconds[1:], seconds[:-1]))
    return (
        f"{kind}: {times} s for 0.1, 1 and 10 million samples ({growth} times); peak {peak[0] / 1e9:.2f} GB"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", metavar="KIND", help=", ".join(KINDS))
    for kind in parser.parse_args().kinds or KINDS:
        with multiprocessing.get_context("spawn").Pool(1) as pool:  # so that each has its own peak
            print(pool.apply(measure, (kind,)), flush=True)
    with tempfile.TemporaryDirectory() as cache:
        for name in ("first process, compiling", "second process"):
            environment = {**os.environ, "NUMBA_CACHE_DIR": cache}
            start = time.perf_counter()
            subprocess.run([sys.executable, "-c", FIRST_RESULT], env=environment, check=True)
            print(f"{name}: {time.perf_counter() - start:.1f} s from start to exit")


if __name__ == "__main__":
    main()
