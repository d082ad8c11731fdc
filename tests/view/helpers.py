"""What the tests of the page and the report share. The benchmark uses it too."""

import os
import shutil
import subprocess
import sys
from contextlib import contextmanager

import numpy as np

NAME = '<img src=x onerror="window.injected=1">$$a$$'
NOTES = "</style><script>window.injected=1</script><b>bold</b> {{ 7 * 7 }}"
UNIT = "$$q$$"

BROWSERS = ("chromium", "chromium-browser", "google-chrome", "chrome", "msedge")
_QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]

# Where a value of a panel's axes lies in the window, once the axes' labels have taken their room.
_PLACE = """async ([group, name, x, y]) => {
    const panel = panelGroups[group].panels.get(name);
    const { view, holder } = panel.plots.get(panel.chart.frame);
    await view.ready;
    await new Promise((painted) => requestAnimationFrame(() => setTimeout(painted)));
    const box = holder.getBoundingClientRect();
    return [box.left + view.frame.x_scale.compute(x), box.top + view.frame.y_scale.compute(y)];
}"""


def telegraph(samples, stay=40, seed=0):
    """One trap of amplitude 1, under noise of 0.05."""
    rng = np.random.default_rng(seed)
    return np.cumsum(rng.random(samples) < 1 / stay) % 2 + rng.normal(0, 0.05, samples)


def find_browser():
    return os.environ.get("LABRTN_BROWSER") or next(filter(None, map(shutil.which, BROWSERS)), None)


@contextmanager
def command(*arguments):
    """labrtn in a process of its own, which is killed at the end."""
    words = [sys.executable, "-m", "labrtn", *map(str, arguments)]
    with subprocess.Popen(words, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def watching(run, *more):
    with command("watch", run, "--port", 0, "--no-browser", *more) as server:
        server.url = server.stdout.readline().strip()
        yield server


@contextmanager
def browser_page(timeout=120):
    """Its `complaints` are the console's errors and warnings, and `requests` the addresses asked for."""
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=find_browser(), args=_QUIET)
        page = browser.new_page(viewport={"width": 1400, "height": 1000})
        page.set_default_timeout(1000 * timeout)
        page.complaints, page.requests = [], []
        page.on(
            "console", lambda said: said.type in ("error", "warning") and page.complaints.append(said.text)
        )
        page.on("pageerror", lambda error: page.complaints.append(str(error)))
        page.on("request", lambda request: page.requests.append(request.url))
        yield page
        browser.close()


def place(page, group, name, x, y):
    return page.evaluate(_PLACE, [group, name, x, y])
