"""Exact averaging over torch.distributed: the centralized baseline."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torchdprox.gossip.communicator import Wait
from torchdprox.gossip.ranks import RankCommunicator
from torchdprox.gossip.transport import Transport
from torchdprox.topology import complete


class AllReduce(RankCommunicator):
    """Averages exactly in each round, with one all-reduce per message.

    `bytes_sent` assumes a ring all-reduce: 2(m − 1)/m messages a rank. In one process, the same
    baseline is `SimulatedGossip(topology.complete(m))`.

    Args:
        group: A gloo or NCCL process group; by default the whole world.
        timeout: As for `DistributedGossip`.
    """

    def __init__(self, *, group: Any = None, timeout: float | timedelta | None = None) -> None:
        transport = Transport(group, timeout)
        if not transport.initialised:
            raise ValueError(
                "AllReduce needs torch.distributed: call init_process_group() first. To average "
                "exactly in one process, use SimulatedGossip(topology.complete(m))."
            )
        super().__init__(complete(transport.size), transport, None)

    def inbox_size(self, round: int) -> int:
        return 1

    def messages_sent(self, round: int) -> float:
        return 2 * (self.size - 1) / self.size

    def check_in(self, round: int, layout: int) -> Wait:
        # Finished before any all-reduce starts, since one that a rank never joins cannot be
        # cancelled. Agreement around a ring implies agreement of all.
        rank, size = self._transport.rank, self.size
        self._compare_stamps(round, layout, [(rank - 1) % size], [(rank + 1) % size])()
        return super().check_in(round, layout)

    def send(self, message: Tensor, inbox: Sequence[Tensor], round: int) -> Wait:
        transport = self._transport
        transport.require_working()
        total = inbox[0].copy_(message)
        staged = total.to(transport.wire_device(total.device))
        handle = dist.all_reduce(staged, group=transport.group, async_op=True)

        def wait() -> None:
            transport.wait(handle, staged.device, [], f"the all-reduce of round {round}")
            if staged is not total:
                total.copy_(staged)

        return wait

    def mix(
        self, message: Tensor, inbox: Sequence[Tensor], round: int, scale: float, out: Tensor
    ) -> None:
        torch.mul(inbox[0], scale / self.size, out=out).sub_(message, alpha=scale)
