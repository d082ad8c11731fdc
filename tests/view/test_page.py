"""The live page in a real browser. It waits generously; benchmarks/report.py measures the delays."""

import shutil
import time

import pytest

from labrtn import open_run
from labrtn.store.journal import Journal
from labrtn.store.layout import JOURNAL
from tests.benches import PMOS, SWEEP, bti, write_yaml
from tests.view.helpers import (
    BROWSERS,
    NAME,
    NOTES,
    browser_page,
    command,
    find_browser,
    place,
    watching,
)

pytest.importorskip("playwright", reason="the browser is driven by Playwright: pip install '.[test]'")
pytestmark = pytest.mark.skipif(
    not find_browser(), reason=f"no browser: put one of {', '.join(BROWSERS)} on PATH, or set LABRTN_BROWSER"
)

TRACE = "panelGroups.timeline.panels.get('trace')"
SAMPLES = f"{TRACE}.plot.document.get_model_by_name('lines').data.xs[0]"
HESITATION = 600  # ms with the button down; Bokeh by itself ignores what follows 300 ms


@pytest.fixture
def page():
    with browser_page() as page:
        yield page


def test_the_page_follows_a_campaign_until_its_runner_dies(page, tmp_path):
    recipe = bti(devices=4, times=(3, 6), before=[SWEEP], repeat=400) | {"name": NAME, "notes": NOTES}
    run, file = tmp_path / "run", write_yaml(tmp_path / "recipe.yaml", recipe)
    with command("run", file, "--sim", "--speed", 2, "--out", run) as runner:
        while not (run / JOURNAL).exists():
            assert runner.poll() is None
            time.sleep(0.1)
        with watching(run) as server:
            page.goto(server.url)
            page.wait_for_selector("h1 .badge.running")
            assert page.inner_text("h1").startswith(NAME)
            assert page.inner_text(".notes") == NOTES

            # A trace that is stored after the page has opened appears by itself, with its fit.
            stored = sum(entry["kind"] == "recovery" for entry in Journal(run).traces)
            page.wait_for_function(
                "row => document.querySelector('#trace-heading .badge')?.textContent.endsWith('trusted')"
                " && Number(document.querySelector('.trace-name').textContent.split('/')[1]) >= row",
                arg=stored,
            )
            assert "io 3.30 V" in page.inner_text("#overview")
            assert "Time left" in page.inner_text("#overview")

            page.wait_for_selector("#map .plot canvas")
            page.wait_for_function("panelGroups.map.panels.get('chip').plot?.x_range.start > 20")
            for device in (PMOS + 2, PMOS):
                page.mouse.click(*place(page, "map", "chip", device, 0))
                page.wait_for_function(
                    "location.hash.length > 1 && !document.getElementById('follow').checked"
                )
                page.wait_for_selector(f"#trace-heading:has-text('Device {device},')")
            kind, row = page.inner_text(".trace-name").split("/")
            assert [
                e["device"] for e in Journal(run).traces if (e["kind"], str(e["row"])) == (kind, row)
            ] == [PMOS]

            assert runner.poll() is None
            runner.kill()
            runner.wait()
            page.wait_for_selector(".alarm:has-text('has stopped unexpectedly')")
            assert page.evaluate("window.injected") is None
            assert page.complaints == []
            assert all(url.startswith((server.url, "data:")) for url in page.requests)
        page.wait_for_selector("#lost:has-text('lost contact')")


def test_a_slow_click_and_a_second_quick_click_open_their_devices(page, campaign):
    with watching(campaign) as server:
        page.goto(server.url)
        page.wait_for_function("panelGroups.map.panels.get('chip')?.plot?.x_range.start > 20")
        first, second, third = (place(page, "map", "chip", PMOS + k, 0) for k in range(3))

        page.mouse.click(*first, delay=HESITATION)
        page.wait_for_selector(f"#trace-heading:has-text('Device {PMOS},')")

        page.wait_for_timeout(HESITATION)
        page.mouse.click(*second)
        page.mouse.click(*third)
        page.wait_for_selector(f"#trace-heading:has-text('Device {PMOS + 2},')")
        assert page.complaints == []


def test_an_imported_run_zooms_and_lists_its_untrusted_traces(page, imported):
    with watching(imported) as server:
        page.goto(server.url)
        page.wait_for_selector("#trace-heading:has-text('trap&amp;') .badge:text-is('trusted')")
        page.wait_for_selector("#views [data-name=spectrum] canvas")
        assert page.locator("#map").count() == 0
        assert page.evaluate(f"{SAMPLES}.length") == 3000  # of 4,000

        page.mouse.move(*place(page, "timeline", "trace", 1.0, 0.99e-6))
        page.mouse.down()
        page.wait_for_timeout(HESITATION)
        page.mouse.move(*place(page, "timeline", "trace", 1.2, 0.99e-6), steps=4)
        page.mouse.up()
        page.wait_for_function(f"{SAMPLES}.length < 300")
        times = page.evaluate(f"Array.from({SAMPLES})")
        assert times == pytest.approx([times[0] + 1e-3 * k for k in range(len(times))])  # every sample
        assert (times[0], times[-1]) == pytest.approx((1.0, 1.2), abs=0.02)
        page.wait_for_function("panelGroups.timeline.panels.get('traps').plot.x_range.start > 0.9")
        page.keyboard.press("ArrowRight")
        page.wait_for_function(f"{SAMPLES}[0] > 1.08")
        page.mouse.dblclick(*place(page, "timeline", "trace", 1.2, 0.99e-6))
        page.wait_for_function(f"{SAMPLES}.length == 3000")

        page.click("#doubts a:text-is('flat')")
        page.wait_for_selector("#trace-heading:has-text('flat') .badge:text-is('untrusted')")
        page.select_option("#choices", label="odd")
        page.wait_for_function(f"{TRACE}.plot.left[0].axis_label.includes('q')")
        assert page.evaluate(f"{TRACE}.plot.left[0].axis_label").replace("\u200b", "") == "Signal (q)"
        assert page.complaints == []


def test_a_correction_by_keyboard_changes_the_statistics_and_an_undo_restores_them(page, copied):
    def shift():
        page.wait_for_function(
            "/^From .*traces\\.$/.test(document.getElementById('population-note').innerText)"
        )
        return page.inner_text("#findings tr:has-text('Mean threshold shift after 1 ks')")

    traces = open_run(copied).traces.query("kind == 'recovery' and cycle == 2 and trusted")
    link = f"recovery/{traces.loc[traces['shift_start'].idxmax(), 'trace']}"
    with watching(copied, "--review") as server:
        page.goto(f"{server.url}#{link}")
        page.wait_for_selector(f".trace-name:text-is('{link}')")
        automatic = shift()

        page.keyboard.press("r")
        page.keyboard.type(NOTES)
        page.keyboard.press("Enter")
        page.keyboard.press("x")
        page.wait_for_selector("#trace-heading .badge:text-is('excluded')")
        assert NOTES in page.inner_text("#corrections")
        row = "[...document.querySelectorAll('#findings tr')].find(r => r.innerText.includes('after 1 ks'))"
        page.wait_for_function(f"text => {row} && {row}.innerText !== text", arg=automatic)
        assert float(shift().split("\t")[1].split()[0]) < float(automatic.split("\t")[1].split()[0])

        page.keyboard.press("u")
        page.wait_for_selector("#corrections td:text-is('undone')")
        page.wait_for_function(f"text => {row}?.innerText === text", arg=automatic)

        page.wait_for_selector("#trace-heading .badge:text-is('trusted')")
        page.keyboard.type("1e")
        page.wait_for_selector(".corrected:has-text('drop the emission')")
        assert page.evaluate("window.injected") is None
        assert page.complaints == []
    assert open_run(copied).corrections[["reason", "status"]].to_numpy().tolist() == [
        [NOTES, "undone"],
        ["", "applied"],
    ]


def test_the_keys_step_through_the_untrusted_traces(page, imported, tmp_path):
    with watching(shutil.copytree(imported, tmp_path / "copy"), "--review") as server:
        page.goto(server.url)
        page.wait_for_selector("#queue:has-text('1 untrusted trace')")
        page.keyboard.press("j")
        page.wait_for_selector(".trace-name:text-is('flat')")
        page.keyboard.press("x")
        page.wait_for_selector("#queue:text-is('0 untrusted traces')")
