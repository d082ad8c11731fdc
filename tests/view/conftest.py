"""Small runs of each sort, made once. Users' words in them are markup, which must stay text."""

import shutil

import numpy as np
import pytest

from labrtn import api
from labrtn.store.layout import Group
from labrtn.store.writer import create_run
from tests.benches import READ, SWEEP, bti
from tests.cli.commands import labrtn
from tests.view.helpers import NAME, NOTES, UNIT, telegraph


@pytest.fixture(scope="session")
def campaign(tmp_path_factory):
    recipe = bti(devices=21, times=(10, 100, 1000), duration=8.0, before=[SWEEP])
    recipe["steps"].insert(
        1, {"rtn": READ | {"duration": 2.0, "interval": 0.01}, "devices": {"numbers": "28"}}
    )
    path = tmp_path_factory.mktemp("view") / "campaign"
    api.run(recipe | {"name": NAME, "notes": NOTES}, path, sim=True)
    return path


@pytest.fixture(scope="session")
def imported(tmp_path_factory):
    """A trace with one trap of 20 nA, and a constant one. The third's unit is TeX."""
    folder = tmp_path_factory.mktemp("files")
    signals = {"trap&amp;": ("I (A)", 1e-6 - 2e-8 * telegraph(4000)), "flat": ("I (A)", np.full(50, 1e-6))}
    signals["odd"] = f"signal ({UNIT})", telegraph(2000)
    for name, (heading, values) in signals.items():
        table = np.column_stack([1e-3 * np.arange(len(values)), values])
        np.savetxt(folder / f"{name}.csv", table, delimiter=",", header=f"time (s),{heading}", comments="")
    done = labrtn("analyze", *sorted(folder.iterdir()), "--out", folder / "run", "--workers", 1)
    assert done.code == 0, done.err
    return folder / "run"


@pytest.fixture
def copied(campaign, tmp_path):
    """The campaign, for a test that corrects it."""
    return shutil.copytree(campaign, tmp_path / "copy")


@pytest.fixture
def empty(tmp_path):
    """As a runner leaves it that dies before its first trace."""
    devices = {"number": [0, 1], "row": [0, 0], "column": [0, 1], "type": ["nmos"] * 2}
    attributes = {"name": "empty", "devices": devices, "bench": {"chip": {"name": "none"}}}
    create_run(tmp_path / "empty", attributes, {"recovery": Group(4, 10)})
    return tmp_path / "empty"
