"""Gossip between processes, over torch.distributed."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import timedelta
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdprox._device import Scratch, slices
from torchdprox.gossip.communicator import RoundCache, Wait
from torchdprox.gossip.ranks import RankCommunicator
from torchdprox.gossip.transports import ProcessGroupTransport, Transport
from torchdprox.topology import Topology


class _Neighbours(NamedTuple):
    senders: list[int]
    weights: list[float]
    receivers: list[int]


class DistributedGossip(RankCommunicator):
    """One worker per process, exchanging flat buffers with its neighbours only.

    All ranks of the group construct it together. `bytes_sent` counts this rank's messages.

    Args:
        topology: A topology, or a graph or matrix to make one from. Node i is rank i of `group`.
        group: A gloo or NCCL process group; by default the whole world. Or a `Transport`, which
            then has its own time-out.
        timeout: How long to wait for a neighbour, in seconds or as a `timedelta`. The default is
            ten minutes. For messages over NCCL, the default leaves this to the process group's
            watchdog, so that the host never waits for the GPU.
        compression: None, "int8", "int4" or "int2".
    """

    _same_topology = True  # On all ranks. The optimizer reports any difference.

    def __init__(
        self,
        topology: Topology | Any,
        *,
        group: Any = None,
        timeout: float | timedelta | None = None,
        compression: str | None = None,
    ) -> None:
        transport = group if isinstance(group, Transport) else ProcessGroupTransport(group, timeout)
        super().__init__(topology, transport, compression)
        self._neighbour_cache: RoundCache[_Neighbours] = RoundCache(self.topology.period)
        self._scratch = Scratch()
        unconnected = isinstance(transport, ProcessGroupTransport) and not transport.initialised
        if self.size > 1 and unconnected:
            raise ValueError(
                f"The topology has {self.size} workers, but torch.distributed is not initialised. "
                "Start the script with torchrun and call torch.distributed.init_process_group() "
                "first, or use SimulatedGossip to run all workers in this process."
            )
        told = self._gather_plain((self.size, self.topology.fingerprint))
        self._same_topology = len(set(told)) == 1
        for rank, (size, _) in enumerate(told):
            if size != transport.size:
                raise ValueError(
                    f"The topology on rank {rank} has {size} workers, but the world size of the "
                    f"process group is {transport.size}. Build the topology for "
                    "torch.distributed.get_world_size(group) workers."
                )

    def inbox_size(self, round: int) -> int:
        return len(self._neighbours(round).senders)

    def _links_used(self, round: int) -> int:
        return len(self._neighbours(round).receivers)

    def check_in(self, round: int, layout: int) -> Wait:
        senders, _, receivers = self._neighbours(round)
        return self._compare_stamps(round, layout, senders, receivers)

    def _stamp_peers(self) -> tuple[list[int], list[int]]:
        if self.topology.period is None or not self._same_topology:
            return super()._stamp_peers()
        rounds = list(map(self._neighbours, range(self.topology.period)))
        senders = {peer for round in rounds for peer in round.senders}
        return sorted(senders), sorted({peer for round in rounds for peer in round.receivers})

    def send(self, message: Tensor, inbox: Sequence[Tensor], round: int) -> Wait:
        senders, _, receivers = self._neighbours(round)
        sends = [(peer, message) for peer in receivers]
        receives = list(zip(senders, inbox, strict=True))
        kind = f"gossip {self.stream}"
        return self._transport.swap(sends, receives, kind, f"gossip round {round}")

    def mix(
        self, message: Tensor, inbox: Sequence[Tensor], round: int, scale: float, out: Tensor
    ) -> None:
        weights = self._neighbours(round).weights
        if not weights:
            out.zero_()
            return
        for total, own, first, *others in slices(out, message, *inbox):
            torch.sub(first, own, out=total).mul_(scale * weights[0])
            for other, weight in zip(others, weights[1:], strict=True):
                difference = torch.sub(other, own, out=self._scratch.like("difference", own))
                total.add_(difference, alpha=scale * weight)

    def inbox_weights(self, round: int) -> Sequence[float] | None:
        overridden = getattr(self.mix, "__func__", None) is not DistributedGossip.mix
        return None if overridden else self._neighbours(round).weights

    def _replace(self, topology: Topology, transport: Transport) -> None:
        """Go on among other workers."""
        self.topology, self.rank, self._transport = topology, transport.rank, transport
        self._neighbour_cache = RoundCache(topology.period)

    def _neighbours(self, round: int) -> _Neighbours:
        return self._neighbour_cache.get(self._find_neighbours, round)

    def _find_neighbours(self, round: int) -> _Neighbours:
        receiver, sender, weight = self.topology.edges(round)
        incoming, outgoing = receiver == self.rank, sender == self.rank
        return _Neighbours(
            sender[incoming].tolist(), weight[incoming].tolist(), receiver[outgoing].tolist()
        )
