"""The package's public names can be reached after a bare `import labrtn`, which stays light."""

import subprocess
import sys

import pytest

import labrtn

PROGRAM = """
import sys
import labrtn

assert not {"numpy", "pandas", "numba"} & set(sys.modules)
labrtn.analysis.published.analyze_gmm, labrtn.analysis.published.analyze_mcmc
labrtn.formats.on_grid, labrtn.stats.fit_counts, labrtn.plugins.Step, labrtn.testing.SimulatedBench
"""


def test_the_public_subpackages_need_no_import_of_their_own():
    subprocess.run([sys.executable, "-c", PROGRAM], check=True)


def test_an_unknown_name_is_an_attribute_error():
    for package in (labrtn, labrtn.analysis):
        with pytest.raises(AttributeError, match="no attribute 'analyse'"):
            package.analyse  # noqa: B018
