"""A worker's line to the coordinator, which a thread keeps up. Training never waits for it."""

from __future__ import annotations

import contextlib
import os
import secrets
import socket
import threading
import time
import weakref
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace
from datetime import timedelta
from io import BufferedRWPair
from typing import Any

from torchdprox.elastic import protocol
from torchdprox.elastic.protocol import BEAT, SILENCE, Outlook, Status
from torchdprox.gossip.transports.base import in_background

_ANSWER = timedelta(seconds=2)
_OPEN: weakref.WeakSet[Contact] = weakref.WeakSet()


class Contact:
    """Reports `status` to the board, and beats for the lighthouse.

    Attributes:
        outlook: The latest answer, or None while the coordinator is out of reach.
        trouble: Why it is out of reach.
        active: When the worker last took part in anything, or None while it regroups.
    """

    def __init__(self, address: str, name: str, timeout: float) -> None:
        self._torchft = protocol.import_torchft()
        self._host, self._port = protocol.split_address(address)
        self.address = protocol.join_address(self._host, self._port)
        self._timeout = timeout
        self.status = Status(secrets.token_hex(8), name)
        self.outlook: Outlook | None = None
        self.trouble = ""
        self.settings: dict[str, str] = {}
        self.active: float | None = None
        self._close_links: Callable[[], None] | None = None
        self.own_host = ""
        self._sent_settings: dict[str, str] | None = None
        self._socket: socket.socket | None = None
        self._file: BufferedRWPair | None = None
        self._lighthouse: Any = None
        self._connected = self._reported = 0.0
        self._lock = threading.RLock()
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._keep_up, name="torchdprox", daemon=True)

    def open(self) -> None:
        _OPEN.add(self)
        self._thread.start()

    def close(self) -> None:
        """Hang up, which the board takes as leaving. A signal handler may call this."""
        self._closed.set()
        with contextlib.suppress(OSError):
            if self._socket is not None:
                self._socket.shutdown(socket.SHUT_RDWR)
        if self._thread.is_alive() and self._thread is not threading.current_thread():
            self._thread.join(2 * _ANSWER.total_seconds())
        if self._close_links is not None:
            self._close_links()
        self.outlook = None
        with contextlib.suppress(RuntimeError):  # A signal interrupted a read of the same file.
            _close(self._file, self._socket)

    @property
    def closed(self) -> bool:
        return self._closed.is_set()

    @property
    def steady(self) -> bool:
        """Whether, after a loss of contact, the others too have had time to report back."""
        return self.status.connection == 1 or time.monotonic() - self._connected > SILENCE

    def report(self, **changes: Any) -> Outlook | None:
        """Change the status, and tell the coordinator now."""
        with self._lock:
            self.status = replace(self.status, **changes)
            try:
                if self.closed:
                    raise ConnectionError("This worker has left.")
                if self.outlook is None or time.monotonic() - self._reported > 2 * SILENCE:
                    self._connect()
                self.status.beating = self._counts()
                if self.status.beating:
                    self._lighthouse.heartbeat(self.status.replica, _ANSWER)
                self.outlook = self._exchange()
            except (OSError, RuntimeError, TypeError, ValueError) as error:
                self.outlook, self.trouble = None, str(error) or type(error).__name__
            return self.outlook

    def watch(self, close_links: Callable[[], None], **changes: Any) -> None:
        """Report a new group, and have the thread close its links once it has lost a member."""
        with self._lock:
            self._close_links = close_links
            self.report(**changes)

    def is_broken(self, outlook: Outlook) -> bool:
        """Silence counts only while a group forms. Later, the links have their own time-out."""
        forming = self.status.addresses is not None
        return outlook.broken or (forming and outlook.silence > self._timeout)

    def ask(self, note: dict[str, Any], seconds: float) -> Future[Any]:
        """Ask the lighthouse for a quorum, whose members all get each other's notes."""
        client, replica = self._lighthouse, self.status.replica
        return in_background(lambda: client.quorum(replica, timedelta(seconds=seconds), data=note))

    def _counts(self) -> bool:
        """Whether a quorum should wait for this worker. It does for one that is only slow."""
        outlook, active = self.outlook, self.active
        assert outlook is not None
        if self.status.asking or self.status.addresses is not None:
            return True
        if outlook.ahead is not None or (outlook.ended and self.status.run):
            return False
        return not (outlook.overdue and active and time.monotonic() - active > self._timeout)

    def _keep_up(self) -> None:
        suspected = None
        while not self._closed.wait(BEAT):
            with self._lock:
                outlook = self.report()
                # Twice in a row, so that the last message of a peer that is done gets read.
                broken = self._close_links if outlook and self.is_broken(outlook) else None
            if broken is not None and broken == suspected:
                broken()
            suspected = broken

    def _connect(self) -> None:
        # The old connection stays open until the new one is known, or it would look like a death.
        new = socket.create_connection((self._host, self._port), _ANSWER.total_seconds())
        new.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        old = self._file, self._socket
        self._socket, self._file, self._sent_settings = new, new.makefile("rwb"), None
        self.status = replace(self.status, connection=self.status.connection + 1, beating=False)
        try:
            outlook = self._exchange()
        finally:
            _close(*old)
        self.own_host = new.getsockname()[0]
        lighthouse = protocol.join_address(new.getpeername()[0], outlook.lighthouse)
        self._lighthouse = self._torchft.LighthouseClient(f"http://{lighthouse}", _ANSWER)
        self.outlook, self._connected = outlook, time.monotonic()

    def _exchange(self) -> Outlook:
        assert self._file is not None
        settings = None if self._sent_settings is self.settings else self.settings
        protocol.write(self._file, replace(self.status, settings=settings))
        outlook = Outlook(**protocol.read(self._file))
        self._sent_settings, self._reported = settings or self._sent_settings, time.monotonic()
        return outlook


def _close(*things: Any) -> None:
    for thing in filter(None, things):
        with contextlib.suppress(OSError):
            thing.close()


def _forget_in_child() -> None:
    """A data loader's process would keep the line open after the worker has died."""
    for contact in _OPEN:
        if contact._socket is not None and contact._socket.fileno() >= 0:
            os.close(contact._socket.detach())


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_in_child)
