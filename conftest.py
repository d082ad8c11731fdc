"""Set up pytest for the examples in the docstrings. The set-up of the tests is in tests/conftest.py."""

import sys

import pytest

from labrtn.circuit import ngspice

collect_ignore = [] if sys.platform == "win32" else ["labrtn/engine/safety/windows.py"]
collect_ignore += [] if ngspice.executable() else ["labrtn/circuit/ring.py"]


@pytest.fixture(autouse=True)
def _run_each_example_in_an_empty_folder(request):
    if isinstance(request.node, pytest.DoctestItem):
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
