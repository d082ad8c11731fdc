"""Runs analysis tasks in this process, in local worker processes, or on a Dask cluster.

A reanalysis and the analysis of files hand their tasks to an `Executor`. The results come back in the order
of the tasks, and are identical wherever they were computed.
"""

import os
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, closing
from itertools import chain
from typing import Protocol

from labrtn.core.records import ResultLine
from labrtn.errors import InputError
from labrtn.pipeline.workers.local import LocalPool
from labrtn.pipeline.workers.tasks import Task, blas_threads

# Starting a worker takes as long as analyzing this many samples.
_MIN_SAMPLES_FOR_WORKERS = 500_000
_OVERHEAD_SAMPLES = 3000  # the fixed cost of any trace, in samples
_RELATIVE_COST = {"mcmc": 30}  # of a sample, compared with the default method
# For each worker. One slow trace can take as long as this many others, and must not leave a worker idle.
_MAX_TASKS_AHEAD = 300
_MAX_SAMPLES_AHEAD = 20_000_000


class WorkerPool(Protocol):
    """What an `Executor` needs of `LocalPool` and of `ClusterPool`."""

    @property
    def size(self) -> int: ...

    def submit(self, task: Task) -> Callable[[], ResultLine]:
        """Start a task, and return a function that waits for its result."""

    def close(self) -> None: ...


class Executor:
    """Runs tasks on `workers` local processes, or on the Dask cluster at the address `scheduler`.

    With neither, it uses all cores if there is enough work to repay starting them, and otherwise only this
    process. Use it as a context manager, so that the workers are stopped at the end.
    """

    def __init__(self, workers: int | None = None, scheduler: str | None = None) -> None:
        if workers is not None and scheduler is not None:
            raise InputError("give --workers or --scheduler, not both")
        if workers is not None and not (isinstance(workers, int) and workers >= 1):
            raise InputError(f"--workers must be a whole number from 1, not {workers!r}")
        self._workers = workers
        self._stack = ExitStack()
        self._pool: WorkerPool | None = None
        if scheduler is not None:
            from labrtn.pipeline.workers.cluster import ClusterPool

            self._pool = self._stack.enter_context(closing(ClusterPool(scheduler)))

    def __enter__(self) -> "Executor":
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def results(self, tasks: Iterable[Task]) -> Generator[tuple[Task, ResultLine], None, None]:
        """Yield each task with its result line, in order. The tasks are taken only as they are needed."""
        waiting = iter(tasks)
        if not self._pool:
            count, waiting = self._choose_worker_count(waiting)
            if count > 1:
                self._pool = self._stack.enter_context(closing(LocalPool(count)))
        if self._pool:
            yield from _in_order(self._pool, waiting)
            return
        for task in waiting:
            with blas_threads().limit(limits=1):
                line = task.run()
            yield task, line

    def _choose_worker_count(self, tasks: Iterator[Task]) -> tuple[int, Iterator[Task]]:
        """Return the number of worker processes to use, and an iterator over all the tasks.

        Unless the user has chosen, it is 1 until three or more tasks add up to about 500,000 samples.
        """
        if self._workers:
            return self._workers, tasks
        seen = deque[Task]()
        work = 0  # in samples of the default method
        for task in tasks:
            seen.append(task)
            work += (task.n_samples + _OVERHEAD_SAMPLES) * _RELATIVE_COST.get(task.settings.method, 1)
            if work > _MIN_SAMPLES_FOR_WORKERS and len(seen) > 2:
                # Each task leaves `seen` as it is handed out, so that its samples can be freed.
                return available_cores(), chain((seen.popleft() for _ in range(len(seen))), tasks)
        return 1, iter(seen)


def available_cores() -> int:
    """Return the number of cores that this process may use."""
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def _in_order(pool: WorkerPool, tasks: Iterator[Task]) -> Iterator[tuple[Task, ResultLine]]:
    """Yield the tasks with their results, in order. Few are pending at a time, so memory stays bounded."""
    pending = deque[tuple[Task, Callable[[], ResultLine]]]()  # each with the function that waits for it
    samples = 0  # of the pending tasks
    for task in tasks:
        pending.append((task, pool.submit(task)))
        samples += task.n_samples
        while len(pending) >= _MAX_TASKS_AHEAD * pool.size or (
            samples > _MAX_SAMPLES_AHEAD and len(pending) > pool.size
        ):
            first, wait = pending.popleft()
            samples -= first.n_samples
            yield first, wait()
    for task, wait in pending:
        yield task, wait()
