"""A newcomer copies what all members hold alike, from all of them at once, while they train.

The copy is out of date before it is complete, and may be torn. That does no harm: each member
remembers what it has sent, and `catching_up` later sends the difference.
"""

from __future__ import annotations

import contextlib
import secrets
import socket
import threading
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from concurrent import futures
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor
from tqdm import tqdm

from torchdprox import _wire
from torchdprox.elastic import rounding
from torchdprox.elastic.listener import interrupt
from torchdprox.elastic.port import Port
from torchdprox.gossip.agreement import digest
from torchdprox.gossip.transports.base import in_background
from torchdprox.optim.engine.rule import Common

SERVICE = "state"
_CHUNKS, _SHORTEST, _LONGEST = 32, 1 << 12, 1 << 18  # How many to aim for, and their entries.
_QUIET = 1.0  # Seconds before the progress bar appears.


class _Bar(tqdm):
    """tqdm's own lock is a semaphore, which a killed worker would leave behind."""


_Bar.set_lock(threading.RLock())


class Chunk(NamedTuple):
    tensor: int
    start: int
    stop: int

    def of(self, tensors: Sequence[Tensor]) -> Tensor:
        """Return a copy on the host."""
        return (
            tensors[self.tensor].detach().reshape(-1)[self.start : self.stop].to("cpu", copy=True)
        )


class Copy(NamedTuple):
    """What a newcomer holds of a chunk, and the anchor's epoch when it was read."""

    values: Tensor
    epoch: object


def cut(common: Common) -> list[Chunk]:
    """All processes of a worker cut a tensor that they replicate at the same places."""
    tensors, entries = common.tensors, common.weights
    length = min(_LONGEST, max(_SHORTEST, entries // _CHUNKS // _SHORTEST * _SHORTEST))
    return [
        Chunk(index, start, min(start + length, tensor.numel()))
        for index, tensor in enumerate(tensors)
        for start in range(0, tensor.numel(), length)
    ]


def layout_of(tensors: Sequence[Tensor], settings: dict[str, str]) -> int:
    return digest(settings | {"tensors": str([(t.dtype, tuple(t.shape)) for t in tensors])})


class Supplier:
    """A member's service. It runs on the connections' threads, and only reads.

    Args:
        look: Returns what the members hold alike, their settings, and how long to wait for a
            newcomer. Or None, if the worker is gone.

    Attributes:
        copies: What was sent over each open connection, by its token and the chunk's number.
    """

    def __init__(self, look: Callable[[], tuple[Common, dict[str, str], float] | None]) -> None:
        self._look = look
        self.copies: dict[str, dict[int, Copy]] = {}

    def __call__(self, connection: socket.socket, greeting: Any) -> None:
        with contextlib.suppress(LookupError, RuntimeError, TypeError, ValueError):
            token, layout = greeting
            self.copies[token] = {}
            try:
                self._serve(connection, layout, self.copies[token])
            finally:
                del self.copies[token]

    def _serve(self, connection: socket.socket, layout: int, copies: dict[int, Copy]) -> None:
        current = None
        while True:
            turn, number = _receive(connection, 0)
            if turn != current:
                if (seen := self._look()) is None:
                    return
                (common, settings, patience), current = seen, turn
                if common.epoch is None or layout != layout_of(common.tensors, settings):
                    return
                chunks = cut(common)
                connection.settimeout(patience)
            values, before = chunks[number].of(common.tensors), copies.get(number)
            grid = None
            if before is not None and before.epoch is common.epoch:
                grid = rounding.grid_between(values, before.values)
            if before is not None and grid is not None:
                answer = [grid, rounding.encode(values, before.values, grid)]
                values = rounding.rounded(values, grid)
            else:
                answer = [values.bfloat16() if common.rough[chunks[number].tensor] else values]
                values = answer[0].to(values.dtype)
            copies[number] = Copy(values, common.epoch)
            _wire.send(answer, lambda tensor: connection.sendall(_memory_of(tensor)))


class _Source:
    """The newcomer's line to one member, which stays open until it has caught up."""

    def __init__(self, connect: Callable[[str], socket.socket]) -> None:
        self.token, self._connect = secrets.token_hex(8), connect
        self.copies: dict[int, Tensor] = {}
        self.failed = False
        self._connection: socket.socket | None = None

    def fetch(self, turn: int, number: int, like: Tensor) -> None:
        connection = self._connection = self._connection or self._connect(self.token)
        connection.sendall(_memory_of(_wire.to_bytes([turn, number])))
        answer = _receive(connection, 2 * _LONGEST * like.element_size())
        if len(answer) == 1:
            self.copies[number] = answer[0].to(like.dtype)
        else:
            self.copies[number] = rounding.decode(self.copies[number], *answer)

    def close(self) -> None:
        self.failed = True
        if self._connection is not None:
            interrupt(self._connection)
            self._connection.close()


class Fetch:
    """One newcomer's copy. What no member could give is left for the hand-over.

    Args:
        own: The newcomer's tensors, which are laid out alike.
        offers: The address of each member, by its id.
        timeout: Seconds for which a member may be silent.
    """

    def __init__(
        self,
        own: Common,
        settings: dict[str, str],
        offers: Mapping[str, str],
        port: Port,
        timeout: float,
    ) -> None:
        def connect(worker_id: str, token: str) -> socket.socket:
            greeting = token, layout_of(own.tensors, settings)
            return port.call(worker_id, offers[worker_id], SERVICE, greeting, timeout)

        self._tensors, self._chunks = own.tensors, cut(own)
        self._sources = [_Source(partial(connect, worker_id)) for worker_id in offers]
        self._wanted = deque(range(len(self._chunks)))

    @property
    def copies(self) -> dict[str, dict[int, Tensor]]:
        """Its chunks, by the token of the connection that they came over."""
        return {source.token: source.copies for source in self._sources if not source.failed}

    def run(self, name: str) -> None:
        """Copy everything, and then what has changed meanwhile, which takes an eighth as long."""
        total = sum(tensor.nbytes for tensor in self._tensors)
        label = f"{name} fetches the model"
        with _Bar(desc=label, total=total, unit="B", unit_scale=True, delay=_QUIET) as bar:
            self._fetch_wanted(0, bar)
            self._on_each_source(lambda source: self._drain(source, deque(source.copies), 1, bar))
            self._fetch_wanted(1, bar)

    def close(self) -> None:
        for source in self._sources:
            source.close()

    def _fetch_wanted(self, turn: int, bar: tqdm) -> None:
        while self._wanted and self.copies:
            self._on_each_source(lambda source: self._drain(source, self._wanted, turn, bar))

    def _on_each_source(self, action: Callable[[_Source], None]) -> None:
        working = (source for source in self._sources if not source.failed)
        for thread in futures.as_completed([in_background(partial(action, s)) for s in working]):
            thread.result()

    def _drain(self, source: _Source, numbers: deque[int], turn: int, bar: tqdm) -> None:
        """A quick member takes more chunks than a slow one, and a lost one's are fetched again."""
        while True:
            try:
                number = numbers.popleft()
            except IndexError:
                return
            is_first = number not in source.copies
            try:
                source.fetch(turn, number, self._tensors[self._chunks[number].tensor])
            except (OSError, ValueError):
                source.close()
                self._wanted.extend({*source.copies, number})
                bar.update(-sum(values.nbytes for values in source.copies.values()))
                source.copies = {}
                return
            bar.update(source.copies[number].nbytes if is_first else 0)


def _receive(connection: socket.socket, limit: int) -> Any:
    def fill(tensor: Tensor) -> None:
        room = _memory_of(tensor)
        while room:
            if not (received := connection.recv_into(room)):
                raise ConnectionError("The connection was closed.")
            room = room[received:]

    return _wire.receive(fill, limit)


def _memory_of(tensor: Tensor) -> memoryview:
    return _wire.bytes_of(tensor).numpy().data
