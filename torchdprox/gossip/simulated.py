"""Gossip among workers that share one process."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdprox._device import Scratch
from torchdprox.gossip.communicator import Communicator, RoundCache
from torchdprox.topology import Topology
from torchdprox.topology.edges import Edges

# A dense product wins while the matrix has at most this many entries for each nonzero one.
_DENSE_ADVANTAGE = 12


class SimulatedGossip(Communicator):
    """All workers in one process. Parameters carry a leading worker axis; see `Replicas`.

    A round costs in proportion to the number of edges. `bytes_sent` is the total over workers.

    A worker that a changing topology cuts off for several steps is absent while its gradient is
    zero: it stands still, the others solve their own problem, and it returns with their weights.

    Args:
        topology: A topology, or a graph or matrix to make one from.
        compression: None, "int8", "int4" or "int2".
    """

    def __init__(self, topology: Topology | Any, *, compression: str | None = None) -> None:
        super().__init__(topology, compression=compression)
        self._differences: RoundCache[Tensor] = RoundCache(self.topology.period)
        self._links: RoundCache[Edges] = RoundCache(self.topology.period)
        self._unlinked: RoundCache[set[int]] = RoundCache(self.topology.period)
        self._scratch = Scratch()

    def mix(
        self, message: Tensor, inbox: Sequence[Tensor], round: int, scale: float, out: Tensor
    ) -> None:
        difference = self._differences.get(self._difference, round, message.dtype, message.device)
        multiply_centred(difference, message, scale, out, self._scratch)

    def _links_used(self, round: int) -> int:
        return self._edges(round).weight.shape[0]

    @property
    def has_outages(self) -> bool:  # type: ignore[override]
        return self.topology.period != 1 and self.size > 1  # A static graph is connected.

    def cut_off(self, first_round: int, rounds: int, among: Iterable[int]) -> list[int]:
        workers = set(among)
        for round in range(first_round, first_round + rounds):
            if workers:
                workers &= self._unlinked.get(self._without_links, round)
        return sorted(workers)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Earlier releases pickled other caches.
        caches = ("_differences", "_links", "_unlinked")
        vars(self).update(state | {name: RoundCache(state["topology"].period) for name in caches})
        vars(self).pop("_absences", None)

    def _without_links(self, round: int) -> set[int]:
        links = np.bincount(self._edges(round).receiver.numpy(), minlength=self.size)
        return set((links == 0).nonzero()[0].tolist())

    def _edges(self, round: int) -> Edges:
        return self._links.get(self.topology.edges, round)

    def _difference(self, round: int, dtype: torch.dtype, device: torch.device) -> Tensor:
        """Return W − I."""
        receiver, sender, weight = self._edges(round)
        size = self.size
        diagonal = weight.new_zeros(size).index_add_(0, receiver, weight).neg_()
        if size <= 64 or size**2 <= _DENSE_ADVANTAGE * (len(weight) + size):
            return diagonal.diag().index_put_((receiver, sender), weight).to(device, dtype)
        own = torch.arange(size, device="cpu")
        indices = torch.stack([torch.cat([receiver, own]), torch.cat([sender, own])])
        values = torch.cat([weight, diagonal])
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message="Sparse")  # torch calls CSR a beta feature.
            sparse = torch.sparse_coo_tensor(indices, values, (size, size), check_invariants=False)
            return sparse.to_sparse_csr().to(device, dtype)


def multiply_centred(
    matrix: Tensor, message: Tensor, scale: float, out: Tensor, scratch: Scratch
) -> None:
    """Write scale · matrix @ message into `out`, for a matrix whose rows sum to zero.

    Subtracting one worker's row from all changes nothing in exact arithmetic, and makes the
    rounding error proportional to the disagreement instead of the weights.
    """
    centred = torch.sub(message, message[:1], out=scratch.like("centred", message))
    out.addmm_(matrix, centred, beta=0, alpha=scale)
    if out.dtype == torch.float32 and matrix.layout is torch.strided:
        # The product may run in TF32 or bfloat16. An error in the workers' mean would add up.
        out.sub_(torch.mean(out, 0, out=scratch.like("mean", out[0])))
