"""Times the report and the live page against their limits, and fails if one is missed.

From the project's folder, with the test extra and Chromium: python -m benchmarks.report [RUN]
RUN is a finished run of bti-784. Without it, one is simulated first, which takes some minutes.
"""

import argparse
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import psutil

from labrtn.store.layout import JOURNAL
from labrtn.store.lines import LineReader
from tests.benches import bti, write_yaml
from tests.view.helpers import browser_page, command, place, telegraph, watching

Figure = tuple[str, float, str, float | None]  # what, value, unit, limit

DRAWN = "panelGroups.timeline.panels.get('trace')?.plot?.document.get_model_by_name('lines').data.xs[0]"
# Notes when each trace's name is first painted; its plot is filled before its name is.
NOTING = """() => {
    window.seen = {};
    new MutationObserver(() => {
        const name = document.querySelector('.trace-name')?.textContent;
        requestAnimationFrame(() => setTimeout(() => { seen[name] ??= Date.now() / 1000; }));
    }).observe(document.getElementById('trace-heading'), { childList: true });
}"""


def labrtn(*arguments: object) -> float:
    began = time.perf_counter()
    subprocess.run([sys.executable, "-m", "labrtn", *map(str, arguments)], check=True, capture_output=True)
    return time.perf_counter() - began


def report(run: Path, folder: Path) -> Iterator[Figure]:
    yield "labrtn --help", min(labrtn("--help") for _ in range(3)), "s", 0.5
    yield "The report", labrtn("report", run, "--out", folder / "a.html"), "s", 30
    yield "Its size", (folder / "a.html").stat().st_size / 1e6, "MB", 15
    yield "With --figures", labrtn("report", run, "--out", folder / "a.html", "--figures", folder), "s", None


def opening(run: Path, _: Path) -> Iterator[Figure]:
    with browser_page() as page:
        began = time.perf_counter()
        with watching(run) as server:
            yield "From the command to its URL", time.perf_counter() - began, "s", None
            began = time.perf_counter()
            page.goto(server.url)
            page.wait_for_function(f"{DRAWN} && panelGroups.map.panels.get('chip')?.plot")
            yield "From the URL to the map and a trace", time.perf_counter() - began, "s", 3
            page.wait_for_selector("#findings table")
            yield "To the population's fits", time.perf_counter() - began, "s", None


def following(_: Path, folder: Path, seconds: float = 45) -> Iterator[Figure]:
    """A campaign that stores a trace of 10,000 samples every 2.5 s."""
    recipe = write_yaml(folder / "recipe.yaml", bti(devices=14, times=(100,), duration=100.0, repeat=50))
    run, stored, done = folder / "live", {}, threading.Event()

    def note_stored() -> None:
        lines = LineReader(run / JOURNAL)
        while not done.wait(0.01):
            stored.update({f"recovery/{e['row']}": time.time() for e in lines.new_entries() if "row" in e})

    with command("run", recipe, "--sim", "--speed", 40, "--out", run), browser_page() as page:
        while not (run / JOURNAL).exists():
            time.sleep(0.1)
        with watching(run) as server:
            page.goto(server.url)
            page.wait_for_function(DRAWN)
            page.evaluate(NOTING)
            threading.Thread(target=note_stored, daemon=True).start()
            began = time.time() + 0.5
            page.wait_for_timeout(1000 * seconds)
            done.set()
            page.wait_for_timeout(3000)
            seen = page.evaluate("seen")
    delays = [seen.get(name, np.inf) - at for name, at in stored.items() if at > began]
    yield f"From stored to shown, median of {len(delays)} traces", statistics.median(delays), "s", None
    yield "The slowest of them", max(delays), "s", 2


def zooming(_: Path, folder: Path) -> Iterator[Figure]:
    np.save(folder / "long.npy", 1e-6 - 2e-8 * telegraph(10**6, stay=2000))
    labrtn("analyze", folder / "long.npy", "--dt", "1ms", "--out", folder / "long")
    with browser_page() as page, watching(folder / "long") as server:
        page.goto(server.url)
        page.wait_for_selector("#views [data-name=spectrum] canvas")
        page.wait_for_selector("#population-note:not(:has-text('…'))")
        delays = []
        for half in (250, 60, 15, 4, 1):  # seconds, either side of the middle
            page.mouse.move(*place(page, "timeline", "trace", 500 - half, 0.99e-6))
            page.mouse.down()
            page.mouse.move(*place(page, "timeline", "trace", 500 + half, 0.99e-6), steps=3)
            began = time.perf_counter()
            page.mouse.up()
            page.wait_for_function(f"{DRAWN}[0] > {500 - 1.2 * half}")
            page.evaluate("new Promise(done => requestAnimationFrame(() => setTimeout(done)))")
            delays.append(time.perf_counter() - began)
    yield "A zoom into a million samples, slowest of 5", max(delays), "s", None


def memory(run: Path, _: Path, rounds: int = 150) -> Iterator[Figure]:
    """Opens one trace after another. The first round warms up, and the second should add nothing."""
    with browser_page() as page, watching(run) as server:
        page.goto(server.url)
        page.wait_for_selector("#findings table")
        tools, used = page.context.new_cdp_session(page), []
        for row in range(2 * rounds):
            page.evaluate(f"location.hash = 'recovery/{row}'")
            page.wait_for_selector(f"#trace-heading:has(:text-is('recovery/{row}')):has-text('trusted')")
            if (row + 1) % rounds == 0:
                tools.send("HeapProfiler.collectGarbage")
                heap = tools.send("Runtime.getHeapUsage")["usedSize"]
                used.append(np.array([psutil.Process(server.pid).memory_info().rss, heap]) / 1e6)
    for name, before, after in zip(("The server's memory", "The page's heap"), *used, strict=True):
        yield name, after, "MB", None
        yield f"Its growth over {rounds} more traces", after - before, "MB", 0.1 * before


def main() -> None:
    parts = {part.__name__: part for part in (report, opening, following, zooming, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", nargs="?", type=Path)
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    asked, missed = parser.parse_args(), False
    with tempfile.TemporaryDirectory() as name:
        if not (run := asked.run):
            labrtn("run", "bti-784", "--sim", "--out", run := Path(name) / "bti-784")
        for part in asked.only:
            for what, value, unit, limit in parts[part](run, Path(name)):
                missed |= (over := limit is not None and value > limit)
                verdict = "" if limit is None else f"  {'MISSES' if over else 'within'} {limit:.3g} {unit}"
                print(f"{what:<48}{value:8.2f} {unit}{verdict}", flush=True)
    sys.exit(1 if missed else 0)


if __name__ == "__main__":
    main()
