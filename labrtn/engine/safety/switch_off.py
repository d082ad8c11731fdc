"""TODO"""

import time
from contextlib import AbstractContextManager, nullcontext

from labrtn.engine.connection.setup import Setup
from labrtn.engine.safety.locks import holding_bench
from labrtn.engine.safety.stopping import StoppableClock


def make_safe(setup: Setup, *, force: bool) -> list[str]:
    """Returns what went wrong."""
    clock = setup.clock(time.time())
    waits = StoppableClock(clock)
    waits.ignore_stops()
    with (
        holding_unless_simulated(setup, "labrtn safe", force),
        waits.catching_stops(),
        setup.connect(clock, waits=waits) as bench,
    ):
        # An unverified description must not clock frames into a real chip. Cutting the power serves as well.
        verified = bench.settings.chip is None or bench.settings.chip.verified
        return bench.make_safe(address_chip=verified or not setup.is_real).faults


def holding_unless_simulated(setup: Setup, purpose: str, force: bool = False) -> AbstractContextManager[None]:
    return nullcontext() if setup.simulator else holding_bench(setup.bench, purpose, force=force)
