"""The digital output port of an NI DAQ, which drives an array chip's control lines.

This driver has not met real hardware.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

import nidaqmx
from nidaqmx.errors import DaqNotFoundError, DaqNotSupportedError
from nidaqmx.errors import Error as DaqmxError
from nidaqmx.stream_writers import DigitalSingleChannelWriter

from labrtn.errors import BenchError


def daq_fault(name: str, error: Exception) -> BenchError:
    """Turn an exception of `nidaqmx` into a `BenchError` that tells the user what to check."""
    if isinstance(error, DaqNotFoundError | DaqNotSupportedError):
        return BenchError(
            f"{name}: NI's driver is missing. Install NI-DAQmx (Windows or Linux) from ni.com, "
            "or run `python -m nidaqmx installdriver`"
        )
    return BenchError(f"{name}: {str(error).splitlines()[0]} Check its cable, and its name in NI MAX")


@contextmanager
def new_task(name: str) -> Iterator[nidaqmx.Task]:
    """Open a DAQmx task for the length of a block."""
    try:
        task = nidaqmx.Task()
    except DaqmxError as error:
        raise daq_fault(name, error) from error
    try:
        yield task
    finally:
        with suppress(DaqmxError):
            task.close()


class DigitalPort:
    """One port of output lines. Unverified: that they keep their levels while a task opens or closes."""

    def __init__(self, port: str) -> None:
        self._name = f"DAQ at {port}"
        with ExitStack() as stack:
            task = stack.enter_context(new_task(self._name))
            try:
                task.do_channels.add_do_chan(port)
                task.start()
            except DaqmxError as error:
                raise daq_fault(self._name, error) from error
            self._writer = DigitalSingleChannelWriter(task.out_stream)  # one driver call a write
            self.close = stack.pop_all().close

    def write(self, word: int) -> None:
        """Set all the lines at once. Bit k of the word is line k of the port."""
        try:
            self._writer.write_one_sample_port_uint32(word, timeout=1)
        except DaqmxError as error:
            raise daq_fault(self._name, error) from error
