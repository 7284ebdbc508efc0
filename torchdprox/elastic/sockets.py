"""A group's links, over mutual TLS if the run has credentials.

An SSL connection cannot be read and written by two threads at once. So each direction between two
workers has a connection of its own, which the sender asks for, and a thread at either end.
"""

from __future__ import annotations

import socket
import struct
import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from queue import SimpleQueue
from typing import Any, NoReturn

import numpy as np

from torchdprox import _wire
from torchdprox.elastic.contact import Contact
from torchdprox.elastic.links import POLL, Links
from torchdprox.elastic.listener import GREETING_TIME, interrupt
from torchdprox.elastic.port import Port
from torchdprox.gossip.communicator import Wait
from torchdprox.gossip.transports.base import Message

_HEADER = struct.Struct("<IQ")  # A message's tag, and its length in bytes.
_RECORD = 1 << 14  # TLS encrypts at most this many bytes at a time.
_PART = 1 << 16  # Bytes after which a sender notes that the link is alive.
_BOOKKEEPING = 1024  # Bytes that an early message takes beside its own.
_LONGEST_CLOSE = 2.0  # Seconds.


@dataclass
class _Transfer:
    peer: int
    incoming: bool
    tag: int
    data: memoryview
    done: bool = False


_Key = tuple[int, int, int]  # The peer, the tag and the length, by which messages match.


class SocketLinks(Links):
    """Messages move as soon as they are posted, whatever the caller's thread does.

    Args:
        port: Where this worker listens.
        room: The bytes to hold for messages that come before their receive is posted. Beyond
            that, the sender has to wait.
    """

    def __init__(
        self,
        names: Sequence[str],
        rank: int,
        timeout: timedelta,
        contact: Contact,
        port: Port,
        room: int,
    ) -> None:
        super().__init__(names, rank, timeout, contact)
        self._port, self._room = port, room
        self._service = _service_of(contact.status.ticket)
        self._peers = [peer for peer in range(self.size) if peer != rank]
        self._outboxes = {peer: SimpleQueue[_Transfer | None]() for peer in self._peers}
        self._moved = dict.fromkeys(self._peers, 0.0)  # When bytes last did.
        self._changed = threading.Condition()  # Guards all that follows.
        self._posted: defaultdict[_Key, deque[_Transfer]] = defaultdict(deque)
        self._early: defaultdict[_Key, deque[memoryview]] = defaultdict(deque)
        # By peer, and whether the direction is incoming.
        self._connections: dict[tuple[int, bool], socket.socket] = {}
        self._ended: dict[tuple[int, bool], Exception] = {}

    def connect(self, timeout: timedelta) -> None:
        contact, seconds = self._contact, min(timeout.total_seconds(), GREETING_TIME)
        self._port.services[self._service] = self._receive_all
        own, members = self._port.address, list(contact.status.peers.items())
        deadline = time.monotonic() + 2 * seconds
        called: dict[int, float] = {}  # Since when.
        while True:
            outlook = contact.report(addresses={str(self.rank): own})
            if outlook is None or contact.is_broken(outlook):
                self._not_connected(called, seconds)
            for peer in self._peers:
                if peer not in called and str(peer) in outlook.addresses:
                    called[peer], (peer_id, ticket) = time.monotonic(), members[peer]
                    address, service = outlook.addresses[str(peer)], _service_of(ticket)
                    call = partial(self._port.call, peer_id, address, service, self.rank, seconds)
                    threading.Thread(target=self._send_all, args=(peer, call), daemon=True).start()
            with self._changed:
                if self._changed.wait_for(self._is_connected, POLL / 2):
                    return
            if self.failure or self._ended or time.monotonic() > deadline:
                self._not_connected(called, seconds)

    def post(self, messages: Sequence[Message], during: str) -> Wait:
        if not all(message.tensor.is_contiguous() for message in messages):
            raise ValueError("Only contiguous tensors can be sent or received.")
        transfers = [
            _Transfer(peer, incoming, tag, _wire.bytes_of(tensor.detach()).numpy().data)
            for peer, incoming, tensor, tag in messages
        ]
        with self._changed:
            for transfer in transfers:
                if transfer.incoming:
                    key = transfer.peer, transfer.tag, len(transfer.data)
                    self._posted[key].append(transfer)
                    self._match(key)
                else:
                    self._outboxes[transfer.peer].put(transfer)
            self._changed.notify_all()

        def wait() -> None:
            for transfer in transfers:
                self._await(transfer, during)

        return wait

    def close(self) -> None:
        """Once this returns, nothing more is written into any tensor."""
        self._port.services.pop(self._service, None)
        with self._changed:
            super().close()
            for outbox in self._outboxes.values():
                outbox.put(None)
            for connection in self._connections.values():
                interrupt(connection)
            self._changed.notify_all()
            self._changed.wait_for(lambda: not self._connections, _LONGEST_CLOSE)
            self._posted.clear()
            self._early.clear()

    def _is_connected(self) -> bool:
        return len(self._connections) == 2 * len(self._peers)

    def _not_connected(self, called: dict[int, float], seconds: float) -> NoReturn:
        linked = {peer for peer, _ in list(self._connections)}
        tried = (peer for peer, since in called.items() if time.monotonic() - since > seconds / 2)
        self.unlinked = [peer for peer in tried if peer not in linked]
        problems = [
            f"{self.name(self.rank)} and {self.name(peer)} cannot reach each other"
            + (f" ({error})" if (error := self._ended.get((peer, False))) else "")
            for peer in self.unlinked
        ]
        cause = "; ".join(problems[:4]) or "a worker or the coordinator was lost"
        self.fail(f"The group did not connect: {cause}.")

    def _await(self, transfer: _Transfer, during: str) -> None:
        start, peer = time.monotonic(), transfer.peer
        link = peer, transfer.incoming
        with self._changed:
            while not (transfer.done or self.failure or link in self._ended):
                if self.is_overdue(max(start, self._moved[peer])):
                    break
                self._changed.wait(POLL)
        self.count_wait(peer, time.monotonic() - start)
        if not transfer.done:
            self.lost([peer], during, self._ended.get(link))

    def _match(self, key: _Key) -> None:
        """Hand messages that came early to the receives that wait for them."""
        while self._posted[key] and self._early[key]:
            transfer = self._posted[key].popleft()
            transfer.data[:] = self._early[key].popleft()
            transfer.done = True
            self._room += len(transfer.data) + _BOOKKEEPING
        for queues in self._posted, self._early:
            if not queues.get(key):
                queues.pop(key, None)

    # The rest runs on the connections' own threads.

    @contextmanager
    def _linked(self, link: tuple[int, bool], connection: socket.socket) -> Iterator[None]:
        """Let `close` interrupt the connection, and tell whoever waits when it has ended."""
        try:
            connection.settimeout(None)
            with self._changed:
                self._require_open()
                self._connections[link] = connection
                self._changed.notify_all()
            yield
        except (MemoryError, OSError) as error:
            self._ended[link] = error
        finally:
            with self._changed:
                self._connections.pop(link, None)
                self._changed.notify_all()

    def _require_open(self) -> None:
        if self.failure:
            raise ConnectionError(self.failure)

    def _send_all(self, peer: int, call: Callable[[], socket.socket]) -> None:
        try:
            connection = call()
        except (OSError, ValueError) as error:
            self._ended[peer, False] = error
            return
        with connection, self._linked((peer, False), connection):
            while transfer := self._outboxes[peer].get():
                data, first = transfer.data, _RECORD - _HEADER.size
                connection.sendall(_HEADER.pack(transfer.tag, len(data)) + data[:first])
                rest = data[first:]
                while rest:
                    rest = rest[connection.send(rest[:_PART]) :]
                    self._moved[peer] = time.monotonic()
                with self._changed:
                    transfer.done = True
                    self._changed.notify_all()

    def _receive_all(self, connection: socket.socket, peer: Any) -> None:
        if peer not in self._peers or (peer, True) in self._connections:
            return
        with self._linked((peer, True), connection):
            header = memoryview(bytearray(_HEADER.size))
            while True:
                self._fill(header, connection, peer)
                tag, length = _HEADER.unpack(header)
                key = peer, tag, length
                transfer = self._claim(key)
                data = transfer.data if transfer else np.empty(length, np.uint8).data
                self._fill(data, connection, peer)
                with self._changed:
                    if transfer:
                        transfer.done = True
                    else:
                        self._early[key].append(data)
                    self._match(key)
                    self._changed.notify_all()

    def _claim(self, key: _Key) -> _Transfer | None:
        """Return the receive that waits for a message, or else take room for the message."""
        needed = key[2] + _BOOKKEEPING
        with self._changed:
            while not self._posted.get(key):
                self._require_open()
                if needed <= self._room:
                    self._room -= needed
                    return None
                self._changed.wait()
            return self._posted[key].popleft()

    def _fill(self, data: memoryview, connection: socket.socket, peer: int) -> None:
        while data:
            self._require_open()
            received = connection.recv_into(data)
            if not received:
                raise ConnectionError("The connection was closed.")
            data = data[received:]
            self._moved[peer] = time.monotonic()


def _service_of(ticket: str) -> str:
    """A ticket is good for one group, so a call that is meant for an earlier one is refused."""
    return f"links {ticket}"
