"""File locks that keep two processes from using the same bench or the same run folder.

Each instrument address has a lock file in a folder that all accounts share. Beside it, a note says which
process holds it. The operating system releases a lock when its holder dies, so a crash leaves no stale lock.
This module also lets one process ask the holder to stop, as `labrtn safe --force` does.
"""

import hashlib
import json
import os
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from pathlib import Path

import psutil
from filelock import BaseFileLock, FileLock, Timeout

from labrtn.config.bench import BenchFile
from labrtn.errors import InputError
from labrtn.store.journal import this_process
from labrtn.store.layout import LOCK

_RELEASE_TIMEOUT = 1.0  # seconds that a process which is ending may need to release a lock
_SHUTDOWN_TIMEOUT = 300.0  # seconds; a chip with no reset line takes minutes to put in standby
_SAME_START = 2  # seconds; two readings of when a process was created may differ by less than this
_EVERY_ACCOUNT = 0o666  # the permissions of a lock file


def _lock_file(name: str) -> Path:
    """Return the path of the lock with this name. "GPIB0::" and "GPIB::" give the same path."""
    folder = os.environ.get("PROGRAMDATA") or ("/tmp" if Path("/tmp").is_dir() else tempfile.gettempdir())
    digest = hashlib.sha256(name.lower().replace("0::", "::").encode()).hexdigest()
    return Path(folder) / f"labrtn-{digest[:16]}.lock"


def watchdog_lock(bench: BenchFile) -> BaseFileLock:
    """Return the lock that a bench's watchdog holds. Its name is the first release's, so both respect it."""
    return FileLock(_lock_file(f"guardian {bench.addresses[0]}"), mode=_EVERY_ACCOUNT)


@contextmanager
def holding_bench(bench: BenchFile, purpose: str, *, force: bool = False) -> Iterator[None]:
    """Lock every instrument of a bench for this block.

    Args:
        bench: The bench file.
        purpose: What another process is told that the bench is used for.
        force: Ask a process that holds the bench to stop, and wait until it has shut down safely.

    Raises:
        InputError: If another process holds the bench.
    """
    names = bench.addresses + ([f"{bench.daq.port} {bench.simulator_port}"] if bench.daq else [])
    with ExitStack() as stack:
        for name in names:
            lock = FileLock(_lock_file(name), mode=_EVERY_ACCOUNT)
            note = _lock_file(name).with_suffix(".holder")
            try:
                stack.enter_context(lock.acquire(timeout=_RELEASE_TIMEOUT))
            except Timeout:
                with _stopping_holder(note, force):
                    stack.enter_context(_after_shutdown(lock))
            with suppress(OSError):
                note.write_text(
                    json.dumps(this_process() | {"purpose": purpose, "takes_requests": True}), "utf-8"
                )
                stack.callback(note.unlink, missing_ok=True)
        with _after_shutdown(watchdog_lock(bench)):  # an earlier runner's watchdog may still be at work
            pass
        yield


def bench_is_held(bench: BenchFile) -> bool:
    """Return whether any process holds the bench's lock."""
    try:
        with FileLock(_lock_file(bench.addresses[0]), mode=_EVERY_ACCOUNT).acquire(timeout=0):
            return False
    except Timeout:
        return True


def _request_file(pid: int) -> Path:
    """Return the file whose existence asks a process to stop. Windows has no signal for this."""
    return _lock_file(f"stop {pid}").with_suffix(".stop")


def stop_is_requested() -> bool:
    """Return whether another process has asked this one to stop."""
    with suppress(OSError, ValueError):
        created = float(_request_file(os.getpid()).read_text())
        return _was_created_at(psutil.Process(), created)
    return False


def _was_created_at(process: psutil.Process, unix_time: float) -> bool:
    """Return whether this is the process that was meant, and not a later one with the same process id."""
    return abs(process.create_time() - unix_time) < _SAME_START


@contextmanager
def requesting_stop(process: psutil.Process) -> Iterator[None]:
    """Within this block, ask a labrtn process to stop safely."""
    request = _request_file(process.pid)
    request.write_text(repr(process.create_time()))  # a later process may get the same number
    try:
        yield
    finally:
        with suppress(OSError):
            request.unlink()


def _stopping_holder(note: Path, force: bool) -> AbstractContextManager[None]:
    """Return a context in which the holder of a lock is asked to stop. Without `force`, raise InputError."""
    who = "another process"
    with suppress(OSError, ValueError, psutil.Error):
        holder = json.loads(note.read_text("utf-8"))
        who = f"{holder['purpose']} (process {holder['pid']})"
        process = psutil.Process(holder["pid"]) if force else None
        if process and _was_created_at(process, holder["born"]):
            if holder.get("takes_requests"):
                return requesting_stop(process)
            process.terminate()  # the first release does not read requests
            return nullcontext()
    raise InputError(f"the bench is in use by {who}. Stop that with Ctrl-C, or with `labrtn safe --force`")


@contextmanager
def _after_shutdown(lock: BaseFileLock) -> Iterator[None]:
    """Hold a lock, after waiting for as long as its holder may need to shut the bench down."""
    try:
        held = lock.acquire(timeout=_SHUTDOWN_TIMEOUT)
    except Timeout:
        raise InputError("another labrtn process is still shutting the bench down") from None
    with held:
        yield


@contextmanager
def holding_run(path: Path) -> Iterator[None]:
    """Lock a run's folder for this block. Raises InputError if another process is running it."""
    try:
        held = FileLock(path / LOCK).acquire(timeout=_RELEASE_TIMEOUT)
    except Timeout:
        raise InputError(f"{path} is in use by a run that is still going") from None
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}") from None
    with held:
        yield
