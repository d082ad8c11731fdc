"""A digital port of an NI DAQ. This driver has not met real hardware."""

from contextlib import suppress

import nidaqmx
from nidaqmx.errors import DaqNotFoundError, DaqNotSupportedError
from nidaqmx.errors import Error as DaqmxError
from nidaqmx.stream_writers import DigitalSingleChannelWriter

from labrtn.errors import BenchError


class DigitalPort:
    """Unverified: that the lines keep their levels while a task opens, and after it closes."""

    def __init__(self, port: str) -> None:
        self.name = f"DAQ at {port}"
        try:
            self._task = nidaqmx.Task()
        except (DaqNotFoundError, DaqNotSupportedError) as error:
            raise BenchError(
                f"{self.name}: NI's driver is missing. Install NI-DAQmx (Windows or Linux) from ni.com, "
                "or run `python -m nidaqmx installdriver`"
            ) from error
        except DaqmxError as error:
            raise self._fault(error) from error
        try:
            self._task.do_channels.add_do_chan(port)
            self._task.start()
        except DaqmxError as error:
            self.close()
            raise self._fault(error) from error
        self._writer = DigitalSingleChannelWriter(self._task.out_stream)  # one driver call a write

    def write(self, word: int) -> None:
        """Bit k of the word is line k of the port."""
        try:
            self._writer.write_one_sample_port_uint32(word, timeout=1)
        except DaqmxError as error:
            raise self._fault(error) from error

    def close(self) -> None:
        with suppress(DaqmxError):
            self._task.close()

    def _fault(self, error: Exception) -> BenchError:
        return BenchError(
            f"{self.name}: {str(error).splitlines()[0]} Check its cable, and its name in NI MAX"
        )
