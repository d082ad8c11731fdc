"""Runs analysis tasks on a Dask cluster, for `--scheduler`. Dask is an optional dependency.

The samples are sent with each task, so the workers do not need to see the run's folder.
"""

import logging
import time
import warnings
from collections.abc import Callable
from concurrent.futures import CancelledError
from importlib.metadata import version
from typing import Any

from labrtn.core.records import ResultLine
from labrtn.errors import InputError
from labrtn.pipeline.trace.result_lines import failure_line
from labrtn.pipeline.workers.tasks import Task, blas_threads

_CONNECT_SECONDS = 10
_COUNT_PERIOD = 5.0  # seconds between two queries of the cluster's size


class ClusterPool:
    """A connection to the Dask scheduler at `address`. Raises InputError if none answers there."""

    def __init__(self, address: str) -> None:
        try:
            import distributed
        except ImportError:
            raise InputError(
                '--scheduler needs Dask: in the labrtn folder, pip install ".[cluster]"'
            ) from None
        self._address = address
        self._version = version("labrtn")
        self._dask = distributed
        if not address.strip():
            raise InputError("--scheduler needs an address, such as tcp://10.0.0.5:8786")
        try:
            self._client: Any = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)  # type: ignore[no-untyped-call]
        except (OSError, ValueError) as error:
            raise InputError(f"no Dask scheduler answers at {address}: {error}") from None
        self._threads = 0
        self._count_due = 0.0  # on the monotonic clock
        if not self._call(self._client.nthreads):
            logging.getLogger("labrtn").warning("%s has no workers yet; waiting for one.", address)

    @property
    def size(self) -> int:
        """The number of worker threads. It is asked for again every few seconds, as workers come and go."""
        if time.monotonic() > self._count_due:
            self._threads = sum(self._call(self._client.nthreads).values())
            self._count_due = time.monotonic() + _COUNT_PERIOD
        return max(self._threads, 1)

    def submit(self, task: Task) -> Callable[[], ResultLine]:
        """Start a task, and return a function that waits for its result."""
        complete = task.with_samples()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            future = self._call(
                lambda: self._client.submit(_run_on_cluster, complete, self._version, pure=False)
            )

        def wait() -> ResultLine:
            try:
                line: ResultLine = self._call(future.result)
            except self._dask.KilledWorker:
                cause = "every worker that took it died, perhaps for lack of memory"
                return failure_line(task.job.trace, ChildProcessError(cause))
            return line

        return wait

    def close(self) -> None:
        self._client.close()

    def _call(self, request: Callable[[], Any]) -> Any:
        """Make a request of Dask, and turn its errors into ones that tell the user what to do."""
        try:
            return request()
        except (InputError, self._dask.KilledWorker):
            raise
        except Exception as error:  # Dask has no one type for a lost scheduler
            if self._client.status != "running" or isinstance(error, CancelledError | OSError):
                raise ConnectionError(
                    f"the scheduler at {self._address} was lost; run the same command again to continue"
                ) from error
            raise InputError(
                f"the cluster at {self._address} could not run labrtn ({error!r}); "
                f"its scheduler and its workers all need labrtn {self._version}"
            ) from error


def _run_on_cluster(task: Task, wanted: str) -> ResultLine:
    """Run a task on a Dask worker, which must have the version `wanted` of labrtn."""
    installed = version("labrtn")
    if installed != wanted:
        raise InputError(
            f"a worker has labrtn {installed}, but this computer has {wanted}; "
            "install the same version on both"
        )
    blas_threads().limit(limits=1)  # not restored, because the worker's other threads share the setting
    return task.run()
