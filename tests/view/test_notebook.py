"""The example notebook runs in a real kernel, and pictures come from `--plot`."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import nbformat
import numpy as np
import pytest
from matplotlib.image import imread
from matplotlib.text import Text
from nbclient import NotebookClient

from labrtn import open_run
from labrtn.view.charts.chart import Chart
from labrtn.view.charts.inspection import Inspection
from labrtn.view.charts.sheets import _sheets
from tests.cli.commands import labrtn
from tests.view.helpers import NAME, telegraph

EXAMPLE = Path(__file__).parents[2] / "docs/tutorials/example.ipynb"


def test_the_example_notebook_shows_a_run_a_result_and_a_fit_as_tables_and_pictures(tmp_path):
    notebook = nbformat.read(EXAMPLE, as_version=4)
    NotebookClient(notebook, timeout=280, resources={"metadata": {"path": tmp_path}}).execute()
    shown = {
        cell.id: "".join(output.get("data", {}).get("text/html", "") for output in cell.get("outputs", ()))
        for cell in notebook.cells
    }
    for name in "run", "result", "fit":
        assert "<table" in shown[name]
        assert "data:image/png" in shown[name]
    assert "exclude device" in shown["review"]


def test_a_run_s_name_stays_text_in_a_notebook(campaign):
    shown = open_run(campaign)._repr_html_()
    assert NAME not in shown
    assert "&lt;img src=x" in shown


def test_plot_draws_one_file_in_full_and_a_folder_on_contact_sheets(tmp_path):
    (folder := tmp_path / "files").mkdir()
    for k in range(19):
        table = np.column_stack([1e-3 * np.arange(300), 1e-6 - 2e-8 * telegraph(300, seed=k)])
        np.savetxt(folder / f"$d_{k}$.csv", table, delimiter=",", header="time (s),I (A)", comments="")
    (folder / "notes.csv").write_text("nothing here")

    assert labrtn("analyze", folder / "$d_0$.csv", "--plot", tmp_path / "one.png", "--workers", 1).code == 0
    assert imread(tmp_path / "one.png").shape[1] == 2000
    done = labrtn("analyze", folder, "--plot", tmp_path / "all.svg", "--workers", 1)
    assert (done.code, done.err.count("notes.csv")) == (2, 1)
    sheets = [(tmp_path / name).read_text("utf-8") for name in ("all.svg", "all-2.svg")]
    assert [sheet.count('id="axes_') for sheet in sheets] == [18, 1]


@pytest.mark.parametrize("name", ["out.jpg", "out"])
def test_a_picture_of_another_kind_is_refused_before_the_analysis(imported, tmp_path, name):
    refused = labrtn("analyze", imported, "--plot", tmp_path / name)
    assert (refused.code, refused.out, "ends in .png" in refused.err) == (2, "", True)


def test_the_hooks_import_matplotlib_only_when_they_are_called():
    script = """
import sys
from labrtn.stats import fit_counts
fit = fit_counts([0, 1, 2, 1, 3, 0, 2, 1, 1, 4])
assert "matplotlib" not in sys.modules and "labrtn.view" not in sys.modules
print(fit._repr_html_())
"""
    assert "<table" in subprocess.check_output([sys.executable, "-X", "utf8", "-c", script], encoding="utf-8")


def test_a_trace_without_a_fit_does_not_look_trusted_on_a_sheet():
    blank = Chart.blank("trace", "Trace", "No usable samples")
    unfitted = Inspection({"kind": "rtn", "row": 0, "name": "a"}, lambda _: blank)
    [sheet] = _sheets(iter([unfitted, replace(unfitted, contents="1 trap", trusted=True)]))
    titles = [text for text in sheet.findobj(Text) if "\n" in text.get_text()]
    assert [title.get_text().splitlines()[1] for title in titles] == ["no fit", "1 trap; trusted"]
    assert len({title.get_color() for title in titles}) == 2
