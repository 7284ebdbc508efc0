"""Exact averaging in every round: the centralized baseline."""

from __future__ import annotations

import abc
import functools
from collections.abc import Sequence
from datetime import timedelta
from typing import Any

import torch
from torch import Tensor

from torchdprox.gossip.communicator import Communicator, Wait, already_done
from torchdprox.gossip.ranks import RankCommunicator
from torchdprox.gossip.simulated import SimulatedGossip
from torchdprox.gossip.transports import ProcessGroupTransport
from torchdprox.topology import complete


class Reducer(Communicator):
    """A communicator over which every worker reaches every other."""

    @abc.abstractmethod
    def transpose(self, outgoing: Tensor, incoming: Tensor, round: int) -> Wait:
        """Start moving worker i's `outgoing[j]` to worker j's `incoming[i]`."""

    def messages_sent(self, round: int) -> float:
        return 2 * (self.size - 1) / self.size * self.local_workers


class SimulatedAllReduce(Reducer, SimulatedGossip):
    """`AllReduce` among workers in one process, with the same results and the same bytes.

    Args:
        workers: The number of workers.
        compression: None, "int8", "int4" or "int2".
    """

    def __init__(self, workers: int, *, compression: str | None = None) -> None:
        super().__init__(complete(workers), compression=compression)

    def transpose(self, outgoing: Tensor, incoming: Tensor, round: int) -> Wait:
        incoming.copy_(outgoing.transpose(0, 1))
        return already_done


class AllReduce(Reducer, RankCommunicator):
    """Averages exactly in each round, with one all-reduce per message.

    `bytes_sent` assumes a ring all-reduce: 2(m − 1)/m messages a rank. In one process, the same
    baseline is `SimulatedAllReduce(m)`.

    Args:
        group: A gloo or NCCL process group; by default the whole world.
        timeout: As for `DistributedGossip`.
        compression: None, "int8", "int4" or "int2". Each rank then averages one piece of
            every message.
    """

    _transport: ProcessGroupTransport
    _confirm: Wait = staticmethod(already_done)

    def __init__(
        self,
        *,
        group: Any = None,
        timeout: float | timedelta | None = None,
        compression: str | None = None,
    ) -> None:
        transport = ProcessGroupTransport(group, timeout)
        if not transport.initialised:
            raise ValueError(
                "AllReduce needs torch.distributed: call init_process_group() first. To average "
                "exactly in one process, use SimulatedAllReduce(m)."
            )
        super().__init__(complete(transport.size), transport, compression)

    def inbox_size(self, round: int) -> int:
        return 1

    def transpose(self, outgoing: Tensor, incoming: Tensor, round: int) -> Wait:
        rank = self._transport.rank
        incoming[0, rank] = outgoing[0, rank]
        peers = [(rank + hop) % self.size for hop in range(1, self.size)]
        sends = [(peer, outgoing[0, peer]) for peer in peers]
        receives = [(peer, incoming[0, peer]) for peer in reversed(peers)]
        during = f"the all-reduce of round {round}"
        return self._transport.swap(sends, receives, f"pieces {self.stream}", during)

    def check_in(self, round: int, layout: int) -> Wait:
        self.private_stamps = False  # Collectives match by order alone.
        # Agreement around a ring implies agreement of all.
        rank, size = self._transport.rank, self.size
        wait = self._compare_stamps(round, layout, [(rank - 1) % size], [(rank + 1) % size])
        self._confirm = functools.cache(wait)  # gloo must be waited for only once.
        return self._confirm

    def send(self, message: Tensor, inbox: Sequence[Tensor], round: int) -> Wait:
        self._confirm()  # A collective that some rank never joins cannot be cancelled.
        total = inbox[0].copy_(message)
        return self._transport.all_reduce(total, f"the all-reduce of round {round}")

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_confirm"}

    def mix(
        self, message: Tensor, inbox: Sequence[Tensor], round: int, scale: float, out: Tensor
    ) -> None:
        torch.mul(inbox[0], scale / self.size, out=out).sub_(message, alpha=scale)
