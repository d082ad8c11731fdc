"""Tools for testing a lab's recipes and plug-ins with pytest, on a simulated bench.

- `SimulatedBench` runs a recipe, or connects the drivers, with simulated instruments and transistors.
- `ChipRecord` reads the simulator's log of the voltages and currents that those transistors really had. The
  drivers do not write this log, so a test can check them against it. The log also lists each *violation*:
  something that would have harmed a real device, such as a voltage beyond the limits.
- A *contract*, such as `SourceMeterContract`, is a class of ready-made tests that every driver of one kind
  must pass. Subclass it to run them on your own driver.

Put `pytest_plugins = ["labrtn.testing"]` into `conftest.py` to get the fixture `simulated_bench`.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from itertools import count
from pathlib import Path
from typing import Any

import pytest

# pytest shows the values in a failed `assert` only if it is told of the module before that is imported.
# So the imports below must come after this call.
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
