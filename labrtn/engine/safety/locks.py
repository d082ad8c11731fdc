"""Keeps two runs from sharing a bench or a folder. The system frees these locks when their holder dies."""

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

_RELEASE_TIMEOUT = 1.0  # seconds that a process may need to let go
_SHUTDOWN_TIMEOUT = 300.0  # a chip with no reset line takes minutes to put in standby


def _lock_file(name: str) -> Path:
    """In a folder that every account on the computer shares."""
    folder = os.environ.get("PROGRAMDATA") or ("/tmp" if Path("/tmp").is_dir() else tempfile.gettempdir())
    return (
        Path(folder)
        / f"labrtn-{hashlib.sha256(name.lower().replace('0::', '::').encode()).hexdigest()[:16]}.lock"
    )


def watchdog_lock(bench: BenchFile) -> BaseFileLock:
    return FileLock(_lock_file(f"guardian {bench.addresses[0]}"), mode=0o666)


@contextmanager
def holding_bench(bench: BenchFile, purpose: str, *, force: bool = False) -> Iterator[None]:
    """With `force`, a run that holds the bench is asked to stop, which it does safely."""
    names = bench.addresses + ([f"{bench.daq.port} {bench.simulator_port}"] if bench.daq else [])
    with ExitStack() as stack:
        for name in names:
            lock, note = FileLock(_lock_file(name), mode=0o666), _lock_file(name).with_suffix(".holder")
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
    try:
        with FileLock(_lock_file(bench.addresses[0]), mode=0o666).acquire(timeout=0):
            return False
    except Timeout:
        return True


def _request_file(pid: int) -> Path:
    """A file, since Windows has no signal that asks a process to stop."""
    return _lock_file(f"stop {pid}").with_suffix(".stop")


def stop_is_requested() -> bool:
    """Return whether another process has asked this one to stop."""
    with suppress(OSError, ValueError):
        return abs(float(_request_file(os.getpid()).read_text()) - psutil.Process().create_time()) < 2
    return False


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
    who = "another process"
    with suppress(OSError, ValueError, psutil.Error):
        holder = json.loads(note.read_text("utf-8"))
        who = f"{holder['purpose']} (process {holder['pid']})"
        if force and abs((process := psutil.Process(holder["pid"])).create_time() - holder["born"]) < 2:
            if holder.get("takes_requests"):
                return requesting_stop(process)
            process.terminate()  # an earlier release
            return nullcontext()
    raise InputError(f"the bench is in use by {who}. Stop that with Ctrl-C, or with `labrtn safe --force`")


@contextmanager
def _after_shutdown(lock: BaseFileLock) -> Iterator[None]:
    try:
        held = lock.acquire(timeout=_SHUTDOWN_TIMEOUT)
    except Timeout:
        raise InputError("another labrtn process is still shutting the bench down") from None
    with held:
        yield


@contextmanager
def holding_run(path: Path) -> Iterator[None]:
    try:
        held = FileLock(path / LOCK).acquire(timeout=_RELEASE_TIMEOUT)
    except Timeout:
        raise InputError(f"{path} is in use by a run that is still going") from None
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}") from None
    with held:
        yield
