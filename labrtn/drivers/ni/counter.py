"""Counts the oscillations of a ring in a row of equal time gates, which the DAQ times and buffers.

One of the DAQ's counters makes the gate pulses. At each pulse, a running total is read into a buffer. The
total comes from the DAQ's other counter behind a divider, or from the chip's own counter over digital lines.

This driver has not met real hardware. Unverified: the routing of the pulses as a sample clock, and that the
chip's lines have settled by a pulse's falling edge.
"""

from contextlib import ExitStack

import numpy as np
from nidaqmx.constants import AcquisitionType, Edge
from nidaqmx.errors import Error as DaqmxError
from nidaqmx.stream_readers import CounterReader, DigitalSingleChannelReader
from numpy.typing import NDArray

from labrtn.clock import Clock, sleep
from labrtn.config.array import Counting, check_gate, counter_bits
from labrtn.config.chip import Rings
from labrtn.drivers.ni.daq import daq_fault, new_task
from labrtn.errors import BenchError

_READ_TIMEOUT = 1.0  # seconds


def count(
    rings: Rings, counting: Counting, clock: Clock, gate: float, gates: int
) -> tuple[float, NDArray[np.float64]]:
    """Count the selected ring in `gates` gates of `gate` seconds each.

    Returns:
        The time at which the first gate opened, and the count in each gate.

    Raises:
        BenchError: If the DAQ cannot count correctly with this gate, or fails.
    """
    if problem := check_gate(gate, rings, counting):
        raise BenchError(problem)
    name = f"DAQ at {counting.input}"
    totals = np.zeros(gates + 1, np.uint32)  # at the start of each gate, and at the end of the last
    device, _, pulse_counter = counting.gate_counter.partition("/")
    with ExitStack() as stack:
        reading, pulses = (stack.enter_context(new_task(name)) for _ in range(2))
        try:
            if rings.counter_bits:
                reading.di_channels.add_di_chan(counting.input)
                read = DigitalSingleChannelReader(reading.in_stream).read_many_sample_port_uint32
            else:
                edge_counter = reading.ci_channels.add_ci_count_edges_chan(counting.input)
                edge_counter.ci_count_edges_term = counting.terminal
                read = CounterReader(reading.in_stream).read_many_sample_uint32
            source = f"/{device}/{pulse_counter.capitalize()}InternalOutput"
            reading.timing.cfg_samp_clk_timing(
                1 / gate, source, Edge.FALLING, AcquisitionType.FINITE, len(totals)
            )
            # Half a gate low, then half a gate high: the first gate opens one gate after the start.
            channel = pulses.co_channels.add_co_pulse_chan_freq(
                counting.gate_counter, initial_delay=gate / 2, freq=1 / gate, duty_cycle=0.5
            )
            # Unverified: that an empty name keeps the pulses off the counter's default pin on port 2.
            channel.co_pulse_term = counting.terminal if rings.counter_bits else ""
            pulses.timing.cfg_implicit_timing(AcquisitionType.FINITE, len(totals))
            reading.start()  # first, so that it misses no pulse
            pulses.start()
            began = clock.now() + gate
            sleep(clock, gate * len(totals))
            read(totals, len(totals), timeout=_READ_TIMEOUT)
        except DaqmxError as error:
            raise daq_fault(name, error) from error
    counts = np.diff(totals.astype(np.int64)) % 2 ** counter_bits(rings)  # the running total wraps around
    return began, counts.astype(np.float64)
