"""Carries the bytes of two workers that can both reach only the coordinator.

Each dials it, proves that it belongs to the run, and then ends that TLS session. The two begin one
of their own, so the coordinator passes on what it cannot read.
"""

from __future__ import annotations

import contextlib
import socket
import ssl
import threading
from collections.abc import Callable
from typing import Any

from torchdprox.elastic.credentials import Credentials
from torchdprox.elastic.listener import GREETING_TIME, interrupt, own
from torchdprox.elastic.services import dial, secured

_BUFFER = 1 << 16  # Bytes for each direction. A slow receiver slows its sender down.
_JOINED = b"!"


class _Pair:
    def __init__(self) -> None:
        self.ends: list[socket.socket] = []
        self.both = threading.Barrier(2)


class Relay:
    """The coordinator's service.

    Args:
        is_asked_for: Whether a worker of the run is calling another under this token.
    """

    def __init__(self, is_asked_for: Callable[[str], bool]) -> None:
        self._is_asked_for, self._lock = is_asked_for, threading.Lock()
        self._waiting: dict[str, _Pair] = {}

    def __call__(self, connection: socket.socket, token: Any) -> None:
        if not (isinstance(token, str) and self._is_asked_for(token)):
            return
        if isinstance(connection, ssl.SSLSocket):
            connection.unwrap()
        with self._lock:
            pair = self._waiting.pop(token, None) or self._waiting.setdefault(token, _Pair())
            pair.ends.append(connection)
        try:
            pair.both.wait(GREETING_TIME)
        except threading.BrokenBarrierError:
            self._waiting.pop(token, None)
            return
        _pump(connection, pair.ends[pair.ends[0] is connection])
        pair.both.wait()  # Or this end would be closed while the other thread writes to it.


def _pump(source: socket.socket, sink: socket.socket) -> None:
    buffer = memoryview(bytearray(_BUFFER))
    try:
        for end in source, sink:
            end.settimeout(None)
        sink.sendall(_JOINED)
        while received := source.recv_into(buffer):
            sink.sendall(buffer[:received])
        socket.socket.shutdown(sink, socket.SHUT_WR)
    except OSError:
        interrupt(source)
        interrupt(sink)


def relayed(
    coordinator: str, credentials: Credentials | None, token: str, seconds: float, *, calls: bool
) -> socket.socket:
    """Return a connection to the worker that comes with the same token. One of the two `calls`."""
    with contextlib.ExitStack() as on_failure:
        connection = on_failure.enter_context(
            dial(coordinator, credentials, "relay", seconds, token)
        )
        if isinstance(connection, ssl.SSLSocket):
            connection = own(socket.socket(fileno=connection.unwrap().detach()))
            on_failure.enter_context(connection).settimeout(seconds)
        if connection.recv(1) != _JOINED:
            raise ConnectionError("The other worker did not come to the relay.")
        if credentials is not None and calls:
            connection = secured(connection, credentials)
        elif credentials is not None:
            connection = own(credentials.server.wrap_socket(connection, server_side=True))
        on_failure.pop_all()
    return connection
