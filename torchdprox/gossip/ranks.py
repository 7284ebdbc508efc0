"""What all communicators that span processes share."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchdprox import _wire
from torchdprox.gossip.agreement import EQUAL_STEPS_FIX
from torchdprox.gossip.background import Background
from torchdprox.gossip.communicator import Communicator, Transfers, Wait
from torchdprox.gossip.pickles import Pickled, calls_for_pickles, plain_data_only
from torchdprox.gossip.transports import Transport

T = TypeVar("T")

# What a stamp holds in place of a round, before an operation among all ranks.
_IN_STEP, _STOPPED, _BETWEEN_STEPS = -1, -2, -3


class RankCommunicator(Communicator):
    """One worker per process, over the transport that it holds.

    The operations among all workers run over a binomial tree of point-to-point messages. Unlike
    the backend's collectives, these obey our timeout and can name the rank that failed.
    """

    _position: int | None = _BETWEEN_STEPS  # None once all ranks are known to have stopped.
    _private_kinds: frozenset[str] = frozenset()  # Of the stamps that steps have sent.

    def __init__(self, topology: Any, transport: Transport, compression: str | None) -> None:
        super().__init__(topology, rank=transport.rank, compression=compression)
        self._transport = transport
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
        self._transport.step = getattr(optimizer, "steps", 0) + (kind == "step")
        self._position = _IN_STEP if kind == "step" else _STOPPED
        try:
            with plain_data_only():
                return action()
        finally:
            self._position = _BETWEEN_STEPS

    def gather(self, value: T) -> list[T]:
        """Return every rank's picklable value, in rank order. This unpickles what peers send."""
        if self._transport.size == 1:
            return [value]
        self._announce()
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
        self._announce()
        if self._parent is not None:
            self._receive(self._parent, message)
        for child in reversed(self._children):
            self._send(child, message)

    def average(self, message: Tensor) -> None:
        self._announce()
        for child in self._children:
            message += self._receive(child, torch.empty_like(message))
        if self._parent is not None:
            self._send(self._parent, message)
        message /= self.size
        self.broadcast(message)

    def _announce(self) -> None:
        """Send a stamp before using the tree, since a rank that steps instead reads only stamps."""
        position, kinds = self._position, ["stamp"]
        if position is None or self.size == 1 or self.may_grow:  # Elastic groups regroup instead.
            return
        if position == _STOPPED:  # Elsewhere, a backward pass may have sent private stamps.
            self._position, kinds = None, kinds + sorted(self._private_kinds)

        def turns() -> Iterator[None]:
            peers = self._stamp_peers()
            waits = [self._compare_stamps(position, 0, *peers, kind) for kind in kinds]
            yield
            for wait in waits:
                wait()

        # A rank that is a step ahead serves the older exchanges only after this stamp.
        self._transport.background.overtake(turns())

    def _stamp_peers(self) -> tuple[list[int], list[int]]:
        """Return all from whom a step may expect a stamp, and all to whom it may send one."""
        others = [peer for peer in range(self.size) if peer != self.rank]
        return others, others

    def _compare_stamps(
        self, round: int, layout: int, senders: list[int], receivers: list[int], kind: str = ""
    ) -> Wait:
        transport = self._transport
        values = round, layout, transport.step
        own = torch.tensor(values, device="cpu")
        theirs = [(peer, torch.empty_like(own)) for peer in senders]
        sends = [(peer, own) for peer in receivers]
        if self.private_stamps and not kind:
            self._private_kinds |= {kind := f"stamp {self.stream}"}
        during = self._during() if round < 0 else f"gossip round {round}"
        arrive = transport.swap(sends, theirs, kind or "stamp", during)

        def wait() -> None:
            arrive()
            for peer, stamp in theirs:
                self._require_match(stamp.tolist(), peer, values)

        return wait

    def _require_match(self, theirs: list[int], peer: int, own: tuple[int, int, int]) -> None:
        (their_round, their_layout, their_step), (round, layout, step) = theirs, own
        transport = self._transport
        here, there = transport.name(transport.rank), transport.name(peer)
        if min(round, their_round) < 0:
            (low, steps, waiting), (high, further, stepping) = sorted(
                [(round, step, here), (their_round, their_step, there)]
            )
            if high >= 0 or (low, high) == (_STOPPED, _IN_STEP):
                transport.abort(
                    f"The ranks take unequal numbers of steps: after {steps}, {waiting} waits in "
                    f"finalize(), a checkpoint or another exchange among all ranks, but {stepping} "
                    f"has begun {f'step {further}' if further > steps else 'another'}. "
                    + EQUAL_STEPS_FIX
                )
        elif their_round != round:
            transport.fail(
                f"Ranks are out of step: {here} is in gossip round {round}, but {there} is in "
                f"round {their_round}. Resume all ranks from the same checkpoint."
            )
        elif their_layout != layout:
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
