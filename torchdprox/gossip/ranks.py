"""What all communicators that span processes share."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchdprox import _wire
from torchdprox._device import LateReader
from torchdprox.gossip.background import Background
from torchdprox.gossip.communicator import Communicator, Transfers, Wait
from torchdprox.gossip.pickles import Pickled, calls_for_pickles, plain_data_only
from torchdprox.gossip.transports import Transport

T = TypeVar("T")


class RankCommunicator(Communicator):
    """One worker per process, over the transport that it holds.

    The operations among all workers run over a binomial tree of point-to-point messages. Unlike
    the backend's collectives, these obey our timeout and can name the rank that failed.
    """

    def __init__(self, topology: Any, transport: Transport, compression: str | None) -> None:
        super().__init__(topology, rank=transport.rank, compression=compression)
        self._transport = transport
        self._stamps = LateReader()
        self.global_ranks = transport.global_ranks

    @property
    def waited(self) -> dict[str, float]:
        return dict(self._transport.waited)

    @property
    def background(self) -> Background | None:
        return self._transport.background if self._transport.size > 1 else None

    def swap(self, sends: Transfers, receives: Transfers, round: int) -> Wait:
        kind = f"relay {self.stream} {round}"
        return self._transport.swap(sends, receives, kind, f"gossip round {round}")

    def transpose(self, outgoing: Tensor, incoming: Tensor, round: int) -> Wait:
        rank = self._transport.rank
        incoming[0, rank] = outgoing[0, rank]
        peers = [(rank + hop) % self.size for hop in range(1, self.size)]
        sends = [(peer, outgoing[0, peer]) for peer in peers]
        receives = [(peer, incoming[0, peer]) for peer in reversed(peers)]
        during = f"the all-reduce of round {round}"
        return self._transport.swap(sends, receives, f"pieces {self.stream}", during)

    def attempt(self, optimizer: Any, kind: str, action: Callable[[], T]) -> T:
        with plain_data_only():
            return action()

    def gather(self, value: T) -> list[T]:
        """Return every rank's picklable value, in rank order. This unpickles what peers send."""
        if self._transport.size == 1:
            return [value]
        pickles = calls_for_pickles(value)
        values = self._gather_plain(Pickled.of(value) if pickles else value)
        for peer, theirs in enumerate(values):
            if isinstance(theirs, Pickled):
                if not pickles:
                    self._transport.fail(
                        f"Ranks are out of step: {self._transport.name(peer)} sent a pickle where "
                        "plain data was due, and it was refused. Call gather() on all ranks."
                    )
                values[peer] = theirs.load()
        return values

    def _gather_plain(self, value: Any, limit: float = math.inf) -> list[Any]:
        transport, during, values = self._transport, self._during(), [value]
        for child in self._children:
            values += receive_value(transport, child, "tree", during, limit)
        if self._parent is not None:
            send_value(transport, self._parent, values, "tree", during)
            values = receive_value(transport, self._parent, "tree", during, limit)
        for child in reversed(self._children):
            send_value(transport, child, values, "tree", during)
        return values

    def broadcast(self, message: Tensor) -> None:
        if self._parent is not None:
            self._receive(self._parent, message)
        for child in reversed(self._children):
            self._send(child, message)

    def average(self, message: Tensor) -> None:
        for child in self._children:
            message += self._receive(child, torch.empty_like(message))
        if self._parent is not None:
            self._send(self._parent, message)
        message /= self.size
        self.broadcast(message)

    def _compare_stamps(
        self, round: int, layout: int, senders: list[int], receivers: list[int]
    ) -> Wait:
        transport = self._transport
        device = transport.wire_device(torch.device("cpu"))
        own = torch.tensor([round, layout], device="cpu").to(device, non_blocking=True)
        theirs = [(peer, torch.empty_like(own)) for peer in senders]
        sends = [(peer, own) for peer in receivers]
        kind = f"stamp {self.stream}" if self.private_stamps else "stamp"
        arrive = transport.swap(sends, theirs, kind, f"gossip round {round}")

        def wait() -> None:
            arrive()
            for peer, stamp in theirs:
                self._stamps.put(
                    stamp.cpu() if transport.blocks(device) else stamp, (peer, round, layout)
                )
            for stamp, expected in self._stamps.arrived():
                self._require_match(*stamp, *expected)

        return wait

    def _require_match(
        self, their_round: int, their_layout: int, peer: int, round: int, layout: int
    ) -> None:
        transport = self._transport
        here, there = transport.name(transport.rank), transport.name(peer)
        if their_round != round:
            transport.fail(
                f"Ranks are out of step: {here} is in gossip round {round}, but {there} is in "
                f"round {their_round}. Resume all ranks from the same checkpoint."
            )
        if their_layout != layout:
            transport.fail(
                f"Ranks are out of step in gossip round {round}: {here} and {there} are "
                "exchanging different parameters. Step, load and change optimizers in the same "
                "order on all ranks."
            )

    @property
    def _parent(self) -> int | None:
        """In the tree, a rank's parent is the rank without its lowest set bit."""
        rank = self._transport.rank
        return rank & (rank - 1) if rank else None

    @property
    def _children(self) -> list[int]:
        rank, size = self._transport.rank, self._transport.size
        candidates = (rank + (1 << power) for power in range(size.bit_length()))
        return [child for child in candidates if child < size and child & (child - 1) == rank]

    def _send(self, peer: int, tensor: Tensor) -> None:
        self._transport.swap([(peer, tensor)], [], "tree", self._during())()

    def _receive(self, peer: int, tensor: Tensor) -> Tensor:
        self._transport.swap([], [(peer, tensor)], "tree", self._during())()
        return tensor

    def _during(self) -> str:
        return f"an exchange among all ranks before gossip round {self.rounds}"


def send_value(transport: Transport, peer: int, value: Any, kind: str, during: str) -> None:
    """Send plain data, and wait until it has left."""
    _wire.send(value, lambda tensor: transport.swap([(peer, tensor)], [], kind, during)())


def receive_value(transport: Transport, peer: int, kind: str, during: str, limit: float) -> Any:
    """Return what `send_value` sent, if its tensors take at most `limit` bytes."""

    def fill(tensor: Tensor) -> None:
        transport.swap([], [(peer, tensor)], kind, during)()

    try:
        return _wire.receive(fill, limit)
    except _wire.BadMessage as error:
        transport.fail(f"A message from {transport.name(peer)} was refused: {error}.")
