"""A worker's line to the coordinator, which a thread keeps up. Training never waits for it."""

from __future__ import annotations

import contextlib
import socket
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from io import BufferedReader
from typing import Any

from torchdprox.elastic import protocol
from torchdprox.elastic.credentials import Credentials
from torchdprox.elastic.listener import interrupt
from torchdprox.elastic.protocol import BEAT, SILENCE, Outlook, Refused, Status
from torchdprox.elastic.services import dial

_ANSWER = 2.0  # Seconds.


class Contact:
    """Reports `status` to the board.

    Args:
        timeout: The seconds after which a quorum stops waiting for this worker.
        heartbeat_timeout: The seconds of silence after which a peer counts as lost.

    Attributes:
        outlook: The latest answer, or None while the coordinator is out of reach.
        trouble: Why it is out of reach.
        refused: Whether the reason is that this worker does not belong there.
        active: When the worker last took part in anything, or None while it regroups.
        is_evaluating: Says whether it is evaluating. The thread calls this.
        on_calls: Is told of the workers that call this one, with every answer.
        peer_evaluated: When another worker was last known to be.
        figures: What `--status` shows of this worker.
        waited: The seconds that it has waited for each peer, in all its groups.
    """

    def __init__(
        self,
        address: str,
        status: Status,
        credentials: Credentials | None,
        timeout: float,
        heartbeat_timeout: float,
    ) -> None:
        self.address = protocol.join_address(*protocol.split_address(address))
        self._credentials = credentials
        self._timeout, self._heartbeat_timeout = timeout, heartbeat_timeout
        self.status = status
        self.outlook: Outlook | None = None
        self.trouble, self.refused = "", False
        self.settings: dict[str, str] = {}
        self.figures: dict[str, Any] = {}
        self.waited: dict[str, float] = {}
        self.active: float | None = None
        self.is_evaluating: Callable[[], bool] = lambda: False
        self.on_calls: Callable[[dict[str, str]], None] = lambda calls: None
        self._evaluated = self.peer_evaluated = 0.0
        self._close_links: Callable[[], None] | None = None
        self.own_host = ""
        self._sent_settings: dict[str, str] | None = None
        self._socket: socket.socket | None = None
        self._file: BufferedReader | None = None
        self._connected = self._reported = self._unbroken = 0.0
        self._lock = threading.RLock()
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._keep_up, name="torchdprox", daemon=True)

    def open(self) -> None:
        self._thread.start()

    def close(self) -> None:
        """Hang up, which the board takes as leaving. A signal handler may call this."""
        self._closed.set()
        if self._socket is not None:
            interrupt(self._socket)
        if self._thread.is_alive() and self._thread is not threading.current_thread():
            self._thread.join(2 * _ANSWER)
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
                self.status.evaluating = not self.status.finished and self.is_evaluating()
                if self.status.evaluating:
                    self._evaluated = time.monotonic()
                self.status.beating = self._counts()
                self.outlook, self.refused = self._exchange(), False
                self.on_calls(self.outlook.calls)
                if self.outlook.evaluating:
                    self.peer_evaluated = time.monotonic()
            except (OSError, RuntimeError, TypeError, ValueError) as error:
                self.outlook, self.trouble = None, str(error) or type(error).__name__
                self.refused = isinstance(error, Refused)
            return self.outlook

    @contextlib.contextmanager
    def calling(self, token: str, peer: str, address: str) -> Iterator[None]:
        """Ask a worker to dial `address`, or the relay if that is empty."""
        with self._lock:
            self.report(calls=self.status.calls | {token: [peer, address]})
        try:
            yield
        finally:
            with self._lock:
                others = {key: call for key, call in self.status.calls.items() if key != token}
                self.status = replace(self.status, calls=others)

    def watch(self, close_links: Callable[[], None], **changes: Any) -> None:
        """Report a new group, and have the thread close its links once it has lost a member."""
        with self._lock:
            self._close_links = close_links
            self.report(**changes)

    def is_broken(self, outlook: Outlook) -> bool:
        """Whether the group has lost a member, to death or to silence."""
        if outlook.broken:
            return True
        if self.status.addresses is not None:  # It is forming, and the links allow much time.
            return outlook.silence > self._heartbeat_timeout
        # A coordinator that knows only part of the group leaves this to the links' time-out.
        return outlook.silence > self._heartbeat_timeout and not outlook.strangers

    def _counts(self) -> bool:
        """Whether a quorum should wait for this worker. It does for one that is only slow."""
        outlook, active = self.outlook, self.active
        assert outlook is not None
        if self.status.asking or not outlook.broken:
            self._unbroken = time.monotonic()
        if self.status.asking:
            return True
        if self.status.fetching:
            return False
        if self.status.addresses is not None:
            # Once the others have given its group up, a worker that stays in it hangs.
            return time.monotonic() - self._unbroken <= self._timeout
        if outlook.ahead is not None or (outlook.ended and self.status.run):
            return False
        if not outlook.overdue or active is None:
            return True
        return time.monotonic() - max(active, self._evaluated) <= self._timeout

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
        new = dial(self.address, self._credentials, "coordinator", _ANSWER)
        old = self._file, self._socket
        self._socket, self._file, self._sent_settings = new, new.makefile("rb"), None
        # A request for a quorum rests on what the board knew, and this may be another board.
        connection = self.status.connection + 1
        self.status = replace(self.status, connection=connection, beating=False, note=None)
        try:
            outlook = self._exchange()
        finally:
            _close(*old)
        self.own_host = new.getsockname()[0]
        self.outlook, self._connected = outlook, time.monotonic()

    def _exchange(self) -> Outlook:
        assert self._file is not None
        assert self._socket is not None
        settings = None if self._sent_settings is self.settings else self.settings
        status = replace(
            self.status, settings=settings, figures=self.figures, waited=dict(self.waited)
        )
        protocol.write(self._socket, vars(status))
        outlook = Outlook(**protocol.read(self._file))
        self._sent_settings, self._reported = settings or self._sent_settings, time.monotonic()
        return outlook


def _close(*things: Any) -> None:
    for thing in filter(None, things):
        with contextlib.suppress(OSError):
            thing.close()
