"""A port that strangers may reach. They cost it a bounded amount of memory, and no thread."""

from __future__ import annotations

import contextlib
import os
import selectors
import socket
import ssl
import threading
import time
import weakref
from collections.abc import Callable
from dataclasses import dataclass

from torchdprox.elastic import protocol
from torchdprox.elastic.credentials import Credentials

GREETING_TIME = 10.0  # Seconds for the handshake and the greeting together.
_LONGEST_GREETING = 8192
_MOST_CALLERS = 128  # That have not greeted yet. One more displaces the oldest.
_MOST_CONNECTIONS = 2048
_TICK = 0.1
# Seconds, and a count. The second is macOS's name for the first.
_KEEPALIVE = {"TCP_KEEPIDLE": 30, "TCP_KEEPALIVE": 30, "TCP_KEEPINTVL": 15, "TCP_KEEPCNT": 20}
_TLS_HANDSHAKE = b"\x16"
_OPEN: weakref.WeakSet[socket.socket] = weakref.WeakSet()


@dataclass
class _Caller:
    connection: socket.socket
    deadline: float
    greeting: bytes = b""


class Listener:
    """Listens from its construction, and answers from `serve_forever()` on.

    Args:
        bind: "HOST:PORT". Port 0 takes any free one.
        credentials: If given, callers must hold the same.
        serve: Gets a connection and the greeting that came over it, on a thread of its own. The
            connection is then closed, unless it returns True, having passed it on.
        ending: What ends a greeting.
    """

    def __init__(
        self,
        bind: str,
        credentials: Credentials | None,
        serve: Callable[[socket.socket, bytes], object],
        ending: bytes = b"\n",
    ) -> None:
        host, port = protocol.split_address(bind)
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        both = host == "::" and socket.has_dualstack_ipv6()
        self._socket = own(
            socket.create_server((host, port), family=family, backlog=1024, dualstack_ipv6=both)
        )
        self._socket.setblocking(False)
        self.host, self.port = self._socket.getsockname()[:2]
        self._credentials, self._serve, self._ending = credentials, serve, ending
        self._callers: dict[int, _Caller] = {}  # By file descriptor, the oldest first.
        self._served: set[socket.socket] = set()
        self._selector = selectors.DefaultSelector()
        self._selector.register(self._socket, selectors.EVENT_READ)
        self._closed, self._serving = False, threading.RLock()

    def serve_forever(self) -> None:
        with self._serving:
            while not self._closed:
                for key, _ in self._selector.select(_TICK):
                    if key.fileobj is self._socket:
                        self._accept()
                    elif key.fd in self._callers:
                        self._hear(key.fd)
                for descriptor, caller in list(self._callers.items()):
                    if time.monotonic() > caller.deadline:
                        self._release(descriptor).close()

    def close(self) -> None:
        """Free the port, and end all connections."""
        self._closed = True
        with self._serving:
            for descriptor in list(self._callers):
                self._release(descriptor).close()
            self._selector.close()
            self._socket.close()
        for connection in list(self._served):
            interrupt(connection)

    def _accept(self) -> None:
        try:
            connection = own(self._socket.accept()[0])
        except OSError:  # The caller has gone, or the process is out of file descriptors.
            time.sleep(_TICK / 10)
            return
        if len(self._callers) >= _MOST_CALLERS:
            self._release(next(iter(self._callers))).close()
        connection.setblocking(False)
        self._callers[connection.fileno()] = _Caller(connection, time.monotonic() + GREETING_TIME)
        self._selector.register(connection.fileno(), selectors.EVENT_READ)

    def _hear(self, descriptor: int) -> None:
        caller = self._callers[descriptor]
        try:
            self._read_greeting(caller)
        except (BlockingIOError, ssl.SSLWantReadError):
            self._selector.modify(descriptor, selectors.EVENT_READ)
        except ssl.SSLWantWriteError:
            self._selector.modify(descriptor, selectors.EVENT_WRITE)
        except OSError:
            self._release(descriptor).close()
        else:
            connection = self._release(descriptor)
            if len(self._served) >= _MOST_CONNECTIONS:
                connection.close()
                return
            self._served.add(connection)
            threading.Thread(target=self._attend, args=(caller,), daemon=True).start()

    def _read_greeting(self, caller: _Caller) -> None:
        """Go as far as possible without blocking. The first read of TLS does the handshake."""
        if not caller.greeting and not isinstance(caller.connection, ssl.SSLSocket):
            caller.connection = self._secured(caller.connection)
        while self._ending not in caller.greeting:
            more = caller.connection.recv(_LONGEST_GREETING)
            caller.greeting += more
            if not more or len(caller.greeting) > _LONGEST_GREETING:
                raise ConnectionError("No greeting came.")

    def _secured(self, connection: socket.socket) -> socket.socket:
        """Start TLS if both sides want it. If only one does, tell the caller so."""
        speaks_tls = connection.recv(1, socket.MSG_PEEK) == _TLS_HANDSHAKE
        if speaks_tls != (self._credentials is not None):
            connection.recv(_LONGEST_GREETING)  # Closing with unread bytes would lose the answer.
            reason = "it has no credentials" if speaks_tls else "it requires the run's credentials"
            protocol.refuse(connection, reason)
            raise ConnectionError(reason)
        if self._credentials is None:
            return connection
        context = self._credentials.server
        return own(context.wrap_socket(connection, server_side=True, do_handshake_on_connect=False))

    def _release(self, descriptor: int) -> socket.socket:
        self._selector.unregister(descriptor)
        return self._callers.pop(descriptor).connection

    def _attend(self, caller: _Caller) -> None:
        is_passed_on: object = False
        try:
            with contextlib.suppress(OSError):
                caller.connection.settimeout(GREETING_TIME)
                tune(caller.connection)
                is_passed_on = self._serve(caller.connection, caller.greeting)
        finally:
            self._served.discard(caller.connection)
            if not is_passed_on:
                caller.connection.close()


def tune(connection: socket.socket) -> None:
    """Send at once, and probe an idle link, which a NAT gateway would forget after four minutes."""
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for name, value in _KEEPALIVE.items():
        if hasattr(socket, name):
            connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)


def own(connection: socket.socket) -> socket.socket:
    """Keep a socket from forks. A data loader's process would hold it open after a worker died."""
    _OPEN.add(connection)
    return connection


def interrupt(connection: socket.socket) -> None:
    """Wake the thread that uses a connection, which is the one to close it."""
    with contextlib.suppress(OSError):
        # SSLSocket's own method first turns TLS off, and that thread might then write in the clear.
        socket.socket.shutdown(connection, socket.SHUT_RDWR)


def _forget_in_child() -> None:
    for connection in _OPEN:
        if connection.fileno() >= 0:
            os.close(connection.detach())


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_in_child)
