"""A topology for machines that each run several workers."""

from functools import cached_property
from typing import Any

import numpy as np

from torchdprox.topology.base import Topology
from torchdprox.topology.checks import require_room_for_edges, whole_number
from torchdprox.topology.classic import complete
from torchdprox.topology.convert import as_topology
from torchdprox.topology.edges import Edges, directed, to_arrays


def two_level(machines: Any, workers_per_machine: int) -> Topology:
    """Alternates exact averaging within each machine with one round of gossip between machines.

    Even rounds stay within machines. In odd rounds, each worker talks to the workers of its own
    local rank on the machines that `machines` links it to. Ranks are numbered as torchrun does:
    machine × workers_per_machine + local rank. With one machine, or one worker on each, only the
    other level is left.
    """
    between = as_topology(machines)
    within = complete(whole_number(workers_per_machine, "workers_per_machine"))
    if within.size == 1:
        return between
    return within if between.size == 1 else _TwoLevel(between, within)


class _TwoLevel(Topology):
    def __init__(self, between: Topology, within: Topology) -> None:
        super().__init__(
            between.size * within.size,
            period=between.period and 2 * between.period,
            name=f"two_level({between!r}, {within.size})",
        )
        self._between, self._within = between, within
        self.symmetric = between.symmetric

    @cached_property
    def _local_round(self) -> Edges:
        first_ranks = np.arange(0, self.size, self._within.size)
        return self._copies(self._within.edges(), stride=1, shifts=first_ranks)

    def _make_edges(self, round: int) -> Edges:
        if round % 2 == 0:
            return self._local_round
        workers = self._within.size
        return self._copies(self._between.edges(round // 2), workers, shifts=np.arange(workers))

    def _copies(self, edges: Edges, stride: int, shifts: np.ndarray) -> Edges:
        receiver, sender, weight = to_arrays(edges)
        require_room_for_edges(len(weight) * len(shifts), repr(self))
        rows, cols = (np.add.outer(shifts, stride * end).ravel() for end in (receiver, sender))
        return directed(self.size, rows, cols, np.tile(weight, len(shifts)))

    def _contraction(self, rounds: int) -> float:
        # The two levels commute, and one local round leaves only the machines to disagree.
        return self._between.contraction(rounds // 2)

    def _parameters(self) -> str:
        return "" if self.period else self._between.fingerprint
