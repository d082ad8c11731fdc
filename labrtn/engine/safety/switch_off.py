"""Switches a bench off outside any run. This is the work of the command `labrtn safe`."""

import time
from contextlib import AbstractContextManager, nullcontext

from labrtn.engine.connection.setup import Setup
from labrtn.engine.safety.locks import holding_bench
from labrtn.engine.safety.stopping import StoppableClock


def make_safe(setup: Setup, *, force: bool) -> list[str]:
    """Switch off the sources, the chip and the supply in the safe order, and return a message for each fault.

    With `force`, a run that is using the bench is first asked to stop. Ctrl-C cannot interrupt the switching.
    """
    clock = setup.clock(time.time())
    waits = StoppableClock(clock)
    waits.ignore_stops()
    with (
        holding_unless_simulated(setup, "labrtn safe", force),
        waits.catching_stops(),
        setup.connect(clock, waits=waits) as bench,
    ):
        # An unverified description must not be used to address a real chip. Cutting the power is enough.
        verified = bench.settings.chip is None or bench.settings.chip.verified
        return bench.make_safe(address_chip=verified or not setup.is_real).faults


def holding_unless_simulated(setup: Setup, purpose: str, force: bool = False) -> AbstractContextManager[None]:
    """Lock the bench, unless it is simulated inside this process and so cannot be shared."""
    return nullcontext() if setup.simulator else holding_bench(setup.bench, purpose, force=force)
