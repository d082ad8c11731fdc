"""A bounded log of the instruments' traffic, kept with the run for bug reports."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from logging.handlers import RotatingFileHandler
from pathlib import Path

from labrtn.clock import Clock
from labrtn.drivers.link import Log

_BYTES = 1_000_000  # in each of two files


class _Quiet(RotatingFileHandler):
    def handleError(self, record: logging.LogRecord) -> None:  # noqa: N802
        """A full disk or a locked log must not disturb the run."""


@contextmanager
def traffic_log(path: Path, clock: Clock) -> Iterator[Log]:
    handler = _Quiet(path, maxBytes=_BYTES, backupCount=1, encoding="utf-8", delay=True)
    try:
        yield lambda line: handler.emit(logging.makeLogRecord({"msg": f"{clock.now():.4f} {line}"}))
    finally:
        with suppress(OSError):
            handler.close()
