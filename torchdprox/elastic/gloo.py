"""A group's links over gloo. They need no default process group."""

from __future__ import annotations

import atexit
import contextlib
import threading
import time
import weakref
from collections.abc import Callable, Sequence
from concurrent import futures
from datetime import timedelta
from queue import Empty, SimpleQueue
from typing import Any, NoReturn

import torch
import torch.distributed as dist

from torchdprox.elastic.contact import Contact
from torchdprox.elastic.links import POLL, Links
from torchdprox.gossip.communicator import Wait
from torchdprox.gossip.transports.base import Message, in_background
from torchdprox.gossip.transports.host_group import open_gloo
from torchdprox.gossip.transports.process_group import is_broken_link

_CONNECT_POLL = 0.01
_UNUSED_TAG = 2**31 - 1
_LONGEST_EXIT = 3.0  # Seconds.
_WAITERS: weakref.WeakSet[Waiter] = weakref.WeakSet()


class GlooLinks(Links):
    """Neither encrypted nor authenticated. Each group listens on new ports."""

    def __init__(
        self, names: Sequence[str], rank: int, timeout: timedelta, contact: Contact
    ) -> None:
        super().__init__(names, rank, timeout, contact)
        self._grace = timeout  # The first one is long enough for a peer's evaluation.
        self._gloo: Any = None
        self._waiter = Waiter()

    def connect(self, timeout: timedelta) -> None:
        contact, store = self._contact, _Store()
        # It listens where the coordinator sees this worker.
        building = in_background(
            lambda: open_gloo(store, self.rank, self.size, contact.own_host, timeout)
        )
        try:
            while not futures.wait([building], _CONNECT_POLL).done:
                outlook = contact.report(addresses=dict(store.own))
                if outlook is None or contact.is_broken(outlook):
                    self.fail("A worker or the coordinator was lost while the group connected.")
                store.others |= outlook.addresses
        finally:
            store.given_up.set()
            futures.wait([building], 10 * _CONNECT_POLL)
        try:
            self._gloo = building.result()
        except RuntimeError as error:
            self.fail(f"The workers could not connect to each other: {error}", error)

    def post(self, messages: Sequence[Message], during: str) -> Wait:
        gloo, handles = self._gloo, []
        self.require_working()
        peers = [message.peer for message in messages]
        for peer, incoming, tensor, tag in messages:
            try:
                handles.append((gloo.recv if incoming else gloo.send)([tensor], peer, tag))
            except RuntimeError as error:
                self._failed([peer], during, error)

        def wait() -> None:
            try:
                durations = self._waiter.wait(handles, self.timeout + self._grace, self.is_overdue)
            except RuntimeError as error:
                self._failed(peers, during, error)
            for peer, seconds in zip(peers, durations, strict=True):
                self.count_wait(peer, seconds)

        return wait

    def close(self) -> None:
        """Close all links, which wakes whoever waits on one, here or at the far end."""
        super().close()
        gloo = self._gloo  # Two threads may close at once. Neither may return before it is done.
        for peer in range(self.size) if gloo else ():
            # gloo's abort() does nothing, but a receive that times out closes everything.
            with contextlib.suppress(RuntimeError):
                if peer != self.rank:
                    nothing = torch.empty(1, device="cpu")
                    gloo.recv([nothing], peer, _UNUSED_TAG).wait(timedelta(milliseconds=1))
        self._gloo = None
        self._waiter.call_off()

    def _failed(self, peers: Sequence[int], during: str, error: RuntimeError) -> NoReturn:
        if is_broken_link(error):
            self.lost(peers, during, error)
        self.close()  # Part of a batch may have left.
        raise error


class Waiter:
    """Waits for gloo on another thread, so that the wait can be called off.

    When a link closes, gloo wakes nobody who waits for a message that was partly sent. After a
    kill, a step with large messages would therefore last for the whole time-out.
    """

    def __init__(self) -> None:
        self._requests: SimpleQueue[tuple[Sequence[Any], timedelta] | None] = SimpleQueue()
        self._outcomes: SimpleQueue[Exception | list[float]] = SimpleQueue()
        self._error: Exception | None = None
        self._started = self._due = 0.0
        self._thread = threading.Thread(target=self._serve, name="torchdprox", daemon=True)
        self._thread.start()
        _WAITERS.add(self)

    def wait(
        self,
        handles: Sequence[Any],
        timeout: timedelta,
        is_overdue: Callable[[float], bool] = lambda since: False,
    ) -> list[float]:
        """Wait for the handles in turn, and return the seconds that each took.

        gloo's `timeout` cannot be extended, so `is_overdue` may end the wait before it.
        """
        self._started = time.monotonic()
        if self._error is None:
            self._requests.put((handles, timeout))
        while self._error is None:
            try:
                outcome = self._outcomes.get(timeout=POLL)
            except Empty:
                if is_overdue(self._started):
                    self._error = RuntimeError("Timed out.")
                continue
            if isinstance(outcome, list):
                return outcome
            self._error = outcome
        raise self._error

    def call_off(self) -> None:
        """Make this and all later waits fail. Close the links first, or gloo may still write."""
        self._outcomes.put(RuntimeError("Connection closed."))
        self._requests.put(None)

    def _serve(self) -> None:
        while request := self._requests.get():
            handles, timeout = request
            durations = []
            try:
                for handle in handles:
                    start = self._started = time.monotonic()
                    self._due = start + timeout.total_seconds()
                    handle.wait(timeout)
                    durations.append(time.monotonic() - start)
            except Exception as error:
                self._outcomes.put(error)
                return
            self._outcomes.put(durations)


@atexit.register
def _outlast_waits() -> None:
    """A thread that comes back from gloo while Python shuts down aborts the process."""
    for waiter in list(_WAITERS):
        waiter.call_off()
        soon = waiter._due < time.monotonic() + _LONGEST_EXIT
        waiter._thread.join(_LONGEST_EXIT if soon else 0.05)


class _Store(dist.Store):
    """As much of a store as gloo needs to connect."""

    def __init__(self) -> None:
        super().__init__()
        self.own: dict[str, str] = {}
        self.others: dict[str, str] = {}
        self.given_up = threading.Event()

    def set(self, key: str, value: Any) -> None:
        self.own[key] = value.hex()

    def get(self, key: str) -> bytes:
        self.wait([key])
        return bytes.fromhex(self.own.get(key) or self.others[key])

    def wait(self, keys: list[str], timeout: Any = None) -> None:
        while not all(key in self.own or key in self.others for key in keys):
            if self.given_up.wait(_CONNECT_POLL):
                raise RuntimeError("The group was given up.")
