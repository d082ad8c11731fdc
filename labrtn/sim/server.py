"""Serves a simulated bench on local sockets and in real time, so that it outlives a killed runner.

`labrtn serve` and the tests of the watchdog use it. Each instrument has its own socket on 127.0.0.1, which
pyvisa-py can reach. The DAQ, the operator and the B1530A's library share one more socket, which takes calls
as lines of JSON.
"""

import json
import select
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from labrtn.clock import RealClock
from labrtn.errors import BenchError, InputError
from labrtn.sim import truth
from labrtn.sim.instruments import daq
from labrtn.sim.instruments.model import InstrumentModel
from labrtn.sim.settings import SimulatorFile
from labrtn.sim.world import World

_HOST = "127.0.0.1"
_POLL = 0.05  # seconds between looks at whether the server must stop
_BLOCK = 4096  # bytes


def _can_read(connection: socket.socket, timeout: float) -> bool:
    readable, _, _ = select.select([connection], [], [], timeout)
    return bool(readable)


def _can_write(connection: socket.socket, timeout: float) -> bool:
    _, writable, _ = select.select([], [connection], [], timeout)
    return bool(writable)


class _Server:
    """The threads' shared state. Each socket has a thread, and no thread waits while it holds the lock."""

    def __init__(self, world: World) -> None:
        self._world, self._lock = world, threading.Lock()
        self.stopping = threading.Event()

    def accept(self, listener: socket.socket, handler: Callable[[socket.socket], None]) -> None:
        """Pass one client at a time to `handler`, until the server stops."""
        while not self.stopping.is_set():
            if _can_read(listener, _POLL):
                client, _ = listener.accept()
                with client, suppress(OSError, ValueError, TypeError):
                    client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    handler(client)

    def instrument(self, model: InstrumentModel, client: socket.socket) -> None:
        """Pass a client's lines to a model, and send each reply as soon as it is ready."""
        unfinished = b""
        while not self.stopping.is_set():
            with self._lock:
                ready = model.ready_at() if model.reachable else None
                wait = _POLL if ready is None else min(max(ready - self._world.clock.now(), 0), _POLL)
            if _can_read(client, wait):
                if not (received := client.recv(_BLOCK)):
                    return
                *lines, unfinished = (unfinished + received).split(b"\n")
                for line in lines:
                    with self._lock:
                        self._world.inject_faults()
                        if model.reachable:
                            model.feed(line + b"\n")
            elif wait < _POLL and _can_write(client, _POLL):  # a reply has fallen due
                with self._lock:
                    data, _ = model.take(_BLOCK, None)
                time.sleep(len(data) / model.bytes_per_second)
                client.sendall(data)

    def calls(self, client: socket.socket) -> None:
        """Answer a client's JSON calls to the DAQ, the operator and the library."""
        request = b""
        while not self.stopping.is_set():
            if _can_read(client, _POLL):
                if not (received := client.recv(_BLOCK)):
                    return
                request += received
                if request.endswith(b"\n"):
                    client.sendall(json.dumps(self._call(*json.loads(request))).encode() + b"\n")
                    request = b""

    def _call(self, method: str, *arguments: Any) -> tuple[int, Any]:
        world = self._world
        time.sleep(sum(world.wgfmu.time_of(*arguments)) if method == "library" else world.daq_time())
        with self._lock:
            world.inject_faults()
            if method == "operate":
                world.operate(*arguments)
                return daq.OK, None
            return world.wgfmu.call(*arguments) if method == "library" else world.daq.call(method, *arguments)


@contextmanager
def serving(settings: SimulatorFile, seed: int, folder: Path) -> Iterator[dict[str, Any]]:
    """Serve a simulated bench until the block ends, and yield the contents of a bench file that reaches it.

    The chip's own record goes into `folder`, with Unix times.
    """
    world = World(settings, seed, RealClock(origin=0), folder / truth.FOLDER, origin=time.time())
    server, bench = _Server(world), settings.bench.model_dump(mode="json")
    with ExitStack() as stack:
        stack.callback(world.close)

        def listen(handler: Callable[[socket.socket], None]) -> int:
            listener = stack.enter_context(socket.create_server((_HOST, 0)))
            thread = threading.Thread(target=server.accept, args=(listener, handler))
            thread.start()
            stack.callback(thread.join)
            stack.callback(server.stopping.set)
            _, port = listener.getsockname()
            return int(port)

        for name, section in settings.bench.sections.items():
            if name not in world.models and section.address:
                raise InputError(f"{name} has an address but no simulated model, so it cannot be served")
        for name, model in world.models.items():
            port = listen(partial(server.instrument, model))
            keys = bench["instruments"].get(name, bench.get(name))
            keys["address"] = f"TCPIP0::{_HOST}::{port}::SOCKET"
        yield bench | {"visa_library": "@py", "simulator_port": listen(server.calls)}


@contextmanager
def served_calls(port: int) -> Iterator[Callable[..., tuple[int, Any]]]:
    """Connect to a served bench on this port, and yield a function that makes its JSON calls."""
    try:
        connection = socket.create_connection((_HOST, port), timeout=5)
    except OSError as error:
        raise BenchError(
            f"no simulated bench answers on port {port}; start one with `labrtn serve`"
        ) from error
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def call(*request: Any) -> tuple[int, Any]:
        try:
            connection.sendall(json.dumps(request).encode() + b"\n")
            code, result = json.loads(replies.readline())
        except (OSError, ValueError):
            return daq.UNPLUGGED, None
        return code, result

    with connection, connection.makefile("rb") as replies:
        yield call
