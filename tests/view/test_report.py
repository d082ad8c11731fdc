"""The report, read as a browser would read it."""

import base64
import json
from html.parser import HTMLParser
from xml.etree import ElementTree

import pytest
from matplotlib.image import imread

from labrtn import api
from labrtn.core.formatting import interval_text, quantity_text
from tests.benches import bti
from tests.cli.commands import labrtn
from tests.view.helpers import NAME, NOTES


class Page(HTMLParser):
    def __init__(self, file):
        super().__init__()
        self.tags, self.words = [], []
        self.feed(file.read_text("utf-8"))
        self.text = " ".join(" ".join(self.words).split())
        self.figures = [attributes["alt"] for tag, attributes in self.tags if tag == "img"]

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.words.append(data)


def report(run, folder, *more):
    done = labrtn("report", run, "--out", folder / "report.html", *more)
    assert done.code == 0, done.err
    assert str(folder / "report.html") in done.out
    return Page(folder / "report.html")


@pytest.fixture(scope="module")
def page(campaign, tmp_path_factory):
    return report(campaign, tmp_path_factory.mktemp("report"))


def test_findings_come_first_and_are_those_of_labrtn_stats(page, campaign):
    ids = [attributes["id"] for tag, attributes in page.tags if tag == "h2"]
    assert ids == ["findings", "figures", "left-out", "method", "provenance"]
    sections = {
        each["name"]: each["rows"] for each in json.loads(labrtn("stats", campaign, "--json").out)["sections"]
    }
    last = sections["shifts"][-1]
    shift = f"{quantity_text(last['total'], 'V')} {interval_text(last['total_low'], last['total_high'], 'V')}"
    assert f"Mean threshold shift after 1 ks of stress {shift}" in page.text
    (recovery,) = (row for row in sections["traces"] if row["kind"] == "recovery")
    assert f"recovery 63 {recovery['used']}" in page.text
    assert "SIMULATED, with seed 0" in page.text


def test_the_report_needs_nothing_else_and_users_words_stay_text(page):
    assert NAME in page.text
    assert NOTES in page.text
    assert "script" not in {tag for tag, _ in page.tags}
    for tag, attributes in page.tags:
        assert attributes.get("src", attributes.get("href", "#")).startswith(("#", "data:"))
        if tag == "img":
            assert ElementTree.fromstring(base64.b64decode(attributes["src"].partition(",")[2])).tag.endswith(
                "svg"
            )
    expected = {"Shift against stress time", "TDDS map", "Amplitudes of emissions", "Trace", "Histogram"}
    assert expected | {"Threshold shift across the chip", "Threshold voltage"} <= set(page.figures)


def test_an_imported_run_lists_each_trace_and_its_figures_are_fit_to_print(imported, tmp_path):
    page = report(imported, tmp_path, "--figures", tmp_path / "figures")
    amplitude = page.text.partition("trap&amp; ")[2].partition("trap&amp; ")[2].split()
    assert (float(amplitude[0]), amplitude[1]) == (pytest.approx(20, abs=0.2), "nA")
    assert "flat untrusted" in page.text
    files = {kind: sorted((tmp_path / "figures").glob(f"*.{kind}")) for kind in ("pdf", "svg", "png", "csv")}
    assert [len(each) for each in files.values()] == [len(page.figures)] * 4
    assert all(b"/Type3" not in file.read_bytes() for file in files["pdf"])
    assert imread(files["png"][0]).shape[1] == 7.2 * 600

    first = (tmp_path / "report.html").read_bytes()
    report(imported, tmp_path)
    assert (tmp_path / "report.html").read_bytes() == first


def test_an_empty_run_has_a_report_that_says_so(empty, tmp_path):
    page = report(empty, tmp_path / "new")
    assert "0 of 4 stored" in page.text
    assert "has no analyzed" in page.text
    assert not page.figures


def test_a_run_without_results_says_how_to_get_them(tmp_path):
    api.run(bti(devices=1, times=(1,)), tmp_path / "run", sim=True, analyze=False)
    assert "“labrtn analyze” makes a new result set" in report(tmp_path / "run", tmp_path).text


@pytest.mark.parametrize(
    ("out", "more", "message"),
    [
        ("empty/journal.jsonl", [], "ends in .html"),
        ("empty/journal.jsonl/a.html", [], "cannot be made"),
        ("a.html", ["--results", "x"], "no result set 'x'"),
        ("a.html", ["--percentile", "0"], "between 0 and 100"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(empty, out, more, message):
    journal = (empty / "journal.jsonl").read_bytes()
    refused = labrtn("report", empty, "--out", empty.parent / out, *more)
    assert refused.code == 2
    assert message in refused.err
    assert (empty / "journal.jsonl").read_bytes() == journal
    assert list(empty.parent.iterdir()) == [empty]


def test_a_reviewed_report_lists_the_corrections_and_how_far_they_moved_the_findings(copied, tmp_path):
    assert labrtn("review", copied, "--exclude-device", 30, "--reason", NOTES).code == 0
    page = report(copied, tmp_path)
    assert f"exclude device 30 {NOTES} applied" in page.text
    assert "script" not in {tag for tag, _ in page.tags}
    assert "excluded by hand" in page.text
    assert (
        "Mean threshold shift after 1 ks"
        in page.text.partition("How the corrections changed the findings")[2][:3000]
    )
