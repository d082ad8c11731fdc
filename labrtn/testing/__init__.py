"""Test a lab's recipes and plug-ins on a simulated bench, against the virtual chip's own record.

Put `pytest_plugins = ["labrtn.testing"]` into `conftest.py` to get the fixture `simulated_bench`.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from itertools import count
from pathlib import Path
from typing import Any

import pytest

pytest.register_assert_rewrite("labrtn.testing.contracts")

from labrtn.testing.bench import SimulatedBench  # noqa: E402
from labrtn.testing.contracts import (  # noqa: E402
    InstrumentContract,
    SourceMeterContract,
    TemperatureControllerContract,
)
from labrtn.testing.record import ChipRecord  # noqa: E402

__all__ = [
    "ChipRecord",
    "InstrumentContract",
    "SimulatedBench",
    "SourceMeterContract",
    "TemperatureControllerContract",
    "simulated_bench",
]


@pytest.fixture
def simulated_bench(tmp_path: Path) -> Iterator[Callable[..., SimulatedBench]]:
    """Provide a function that makes simulated benches for one test, and close them after it.

    Args:
        tmp_path: pytest's temporary folder, in which each bench gets a subfolder.

    Yields:
        A function that takes the arguments of `SimulatedBench`, except for `folder`.

    Example:
        >>> def test_my_recipe(simulated_bench):
        ...     bench = simulated_bench("probe-b1500a", seed=1)
        ...     bench.run("probe-nbti")
        ...     bench.chip.assert_no_violation()
    """
    numbers = count()
    with ExitStack() as stack:

        def make(*arguments: Any, **options: Any) -> SimulatedBench:
            bench = SimulatedBench(tmp_path / f"bench-{next(numbers)}", *arguments, **options)
            stack.callback(bench.close)
            return bench

        yield make
