"""Brings a piece from every worker to every other, over the links of any graph.

Workers pass on what is not meant for them, unchanged, along the quickest routes. Unlike gossip,
that gives all of them the very same result, and no piece is quantised more than once.
"""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Generator, Sequence

import numpy as np
import torch
from torch import Tensor

from torchdprox.gossip.communicator import Communicator, RoundCache
from torchdprox.topology import Topology

_LONGEST_STALL = 4096  # Rounds in which no piece gets any further.

Piece = tuple[int, int]  # Its source, and its owner. A piece for all comes from its owner.
Parcels = dict[int, list[Piece]]  # What goes to each neighbour, or comes from it, in one round.


class Routes:
    """The earliest way from each worker to each other, setting out in `first_round`.

    Attributes:
        rounds: How many it takes until all have arrived.
    """

    def __init__(self, topology: Topology, first_round: int) -> None:
        self._size = size = topology.size
        # For each source and worker: from whom its pieces come, when, and over how many links.
        self._via, self._arrival, lengths = (np.zeros((size, size), np.int32) for _ in range(3))
        reached, self.rounds, stalled = np.eye(size, dtype=bool), 0, 0
        while not reached.all():
            receivers, senders = (e.numpy() for e in topology.edges(first_round + self.rounds)[:2])
            source, link = _new_links(reached, receivers, senders, self.rounds)
            worker, via = receivers[link], senders[link]
            self._via[source, worker], self._arrival[source, worker] = via, self.rounds
            lengths[source, worker] = lengths[source, via] + 1
            reached[source, worker] = True
            self.rounds += 1
            stalled = 0 if len(source) else stalled + 1
            if stalled > max(_LONGEST_STALL, topology.period or 0):
                source, worker = np.argwhere(~reached)[0]
                raise ValueError(
                    f"From round {first_round} on, {topology!r} has no way from worker {source} to "
                    f"worker {worker}. To simulate workers that leave, use SimulatedChurn."
                )
        self._hops = lengths.sum(0)  # Of all routes to each worker.
        self._legs: dict[tuple[int, bool], list[tuple[Parcels, Parcels]]] = {}

    def legs(self, rank: int, *, to_all: bool) -> list[tuple[Parcels, Parcels]]:
        """Return what a worker sends and receives in each round."""
        if (rank, to_all) not in self._legs:
            legs: list = [(defaultdict(list), defaultdict(list)) for _ in range(self.rounds)]
            for piece, sender, receiver, round in self._all_hops(to_all):
                if sender == rank:
                    legs[round][0][receiver].append(piece)
                if receiver == rank:
                    legs[round][1][sender].append(piece)
            self._legs[rank, to_all] = legs
        return self._legs[rank, to_all]

    def bytes_sent(self, rank: int | None, sizes: Sequence[int], *, to_all: bool) -> int:
        """Count those of one worker, or of all, given the size of each owner's pieces."""
        if rank is None:
            return (self._size - 1) * sum(sizes) if to_all else int(self._hops @ sizes)
        sends = (parcels for parcels, _ in self.legs(rank, to_all=to_all))
        return sum(sizes[owner] for parcels in sends for p in parcels.values() for _, owner in p)

    def _all_hops(self, to_all: bool) -> Generator[tuple[Piece, int, int, int]]:
        for source, (via, arrival) in enumerate(zip(self._via, self._arrival, strict=True)):
            for target in range(self._size):
                piece, worker = (source, source if to_all else target), target
                while worker != source:
                    yield piece, int(via[worker]), worker, int(arrival[worker])
                    # A piece for all has come this far for the sender's own sake.
                    worker = source if to_all else int(via[worker])


def round_trip(topology: Topology, first_round: int) -> tuple[Routes, Routes]:
    """Return the routes of pieces to their owners, and then of the owners' answers."""
    cache, build = _cache(topology), functools.partial(Routes, topology)
    there = cache.get(build, first_round)
    return there, cache.get(build, first_round + there.rounds)


def relay(
    communicator: Communicator,
    routes: Routes,
    first_round: int,
    pieces: Sequence[Tensor],
    sizes: Sequence[int],
    *,
    to_all: bool,
) -> Generator[None, None, list[Tensor]]:
    """Send piece j to worker j, or one piece `to_all`. Return the piece from each worker."""
    rank, size = communicator.rank, communicator.size
    assert rank is not None
    owners = [rank] if to_all else range(size)
    held = {(rank, owner): piece for owner, piece in zip(owners, pieces, strict=True)}
    take = held.__getitem__ if to_all else held.pop
    for round, (outgoing, incoming) in enumerate(routes.legs(rank, to_all=to_all), first_round):
        sends = [(peer, _joined([take(p) for p in parcel])) for peer, parcel in outgoing.items()]
        lengths = {peer: [sizes[owner] for _, owner in parcel] for peer, parcel in incoming.items()}
        receives = [(peer, pieces[0].new_empty(sum(lengths[peer]))) for peer in incoming]
        wait = communicator.swap(sends, receives, round)
        yield
        wait()
        for peer, joined in receives:
            held.update(zip(incoming[peer], joined.split(lengths[peer]), strict=True))
    return [held[source, source if to_all else rank] for source in range(size)]


def _joined(pieces: list[Tensor]) -> Tensor:
    return torch.cat(pieces) if pieces[1:] else pieces[0]


def _new_links(
    reached: np.ndarray, receivers: np.ndarray, senders: np.ndarray, round: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return pairs of a source and a link that takes its pieces to a new worker, one for each."""
    if not round:  # Every link does, for its own sender.
        return senders, np.arange(len(senders))
    source, link = (reached[:, senders] & ~reached[:, receivers]).nonzero()
    # Among equally quick links, a fixed shuffle spreads the load.
    order = np.argsort((source * 7919 + link) * 2654435761 % 2**32, kind="stable")
    _, first = np.unique((source * len(reached) + receivers[link])[order], return_index=True)
    return source[order[first]], link[order[first]]


@functools.lru_cache(8)
def _cache(topology: Topology) -> RoundCache[Routes]:
    return RoundCache(topology.period)
