"""Exact averaging in every round: the centralized baseline."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from datetime import timedelta
from typing import Any

import torch
from torch import Tensor

from torchdprox.gossip.communicator import Wait, already_done
from torchdprox.gossip.ranks import RankCommunicator
from torchdprox.gossip.simulated import SimulatedGossip
from torchdprox.gossip.transports import ProcessGroupTransport
from torchdprox.topology import complete


class SimulatedAllReduce(SimulatedGossip):
    """`AllReduce` among workers in one process, with the same results and the same bytes.

    Args:
        workers: The number of workers.
        compression: None, "int8", "int4" or "int2".
    """

    reduces = all_reduces = True

    def __init__(self, workers: int, *, compression: str | None = None) -> None:
        super().__init__(complete(workers), compression=compression)


class AllReduce(RankCommunicator):
    """Averages exactly in each round, with one all-reduce per message.

    `bytes_sent` assumes a ring all-reduce: 2(m − 1)/m messages a rank. In one process, the same
    baseline is `SimulatedAllReduce(m)`.

    Args:
        group: A gloo or NCCL process group; by default the whole world.
        timeout: As for `DistributedGossip`.
        compression: None, "int8", "int4" or "int2". Each rank then averages one piece of
            every message.
    """

    reduces = all_reduces = True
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

    def check_in(self, round: int, layout: int) -> Wait:
        if self.size == 1:
            return already_done
        self.private_stamps = False  # Collectives match by order alone.
        wait = self._compare_stamps(round, layout, *self._stamp_peers())
        self._confirm = functools.cache(wait)  # gloo must be waited for only once.
        return self._confirm

    def _stamp_peers(self) -> tuple[list[int], list[int]]:
        """Agreement around a ring implies agreement of all."""
        rank = self._transport.rank
        return [(rank - 1) % self.size], [(rank + 1) % self.size]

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
