"""Paths, stars, grids and complete graphs, with Metropolis weights."""

import math

import numpy as np

from torchdprox.topology.base import Topology
from torchdprox.topology.checks import require_room_for_edges, whole_number
from torchdprox.topology.edges import Edges, from_arrays, metropolis


def path(n: int) -> Topology:
    """Links each worker i to i + 1."""
    n = whole_number(n, "The number of workers")
    return _Grid(1, n, f"path({n})")


def grid(rows: int, cols: int) -> Topology:
    """Links each worker to those beside, above and below it. Ranks are row × cols + col."""
    rows, cols = whole_number(rows, "rows"), whole_number(cols, "cols")
    return _Grid(rows, cols, f"grid({rows}, {cols})")


def star(n: int) -> Topology:
    """Links worker 0 to each of the other n − 1."""
    return _Star(n, name=f"star({n})")


def complete(n: int) -> Topology:
    """Links every pair of workers, so that one round gives the exact average."""
    return _Complete(n, name=f"complete({n})")


class _Grid(Topology):
    symmetric = True

    def __init__(self, rows: int, cols: int, name: str) -> None:
        super().__init__(rows * cols, name=name)
        self._shape = rows, cols

    def _make_edges(self, round: int) -> Edges:
        require_room_for_edges(4 * self.size, repr(self))
        ranks = np.arange(self.size).reshape(self._shape)
        first = np.concatenate([ranks[:, :-1], ranks[:-1]], axis=None)
        second = np.concatenate([ranks[:, 1:], ranks[1:]], axis=None)
        return metropolis(self.size, first, second)

    def _eigenvalue_range(self) -> tuple[float, float]:
        if min(self._shape) > 1 or self.size == 2:
            return super()._eigenvalue_range()
        cosine = math.cos(math.pi / self.size)
        return (1 - 2 * cosine) / 3, (1 + 2 * cosine) / 3


class _Star(Topology):
    symmetric = True

    def _make_edges(self, round: int) -> Edges:
        require_room_for_edges(2 * self.size, repr(self))
        leaves = np.arange(1, self.size)
        return metropolis(self.size, np.zeros_like(leaves), leaves)

    def _eigenvalue_range(self) -> tuple[float, float]:
        return 0.0, 1 - 1 / self.size if self.size > 2 else 0.0


class _Complete(Topology):
    symmetric = True

    def _make_edges(self, round: int) -> Edges:
        count = self.size * (self.size - 1)
        require_room_for_edges(count, repr(self))
        receiver, other = np.divmod(np.arange(count), max(self.size - 1, 1))
        return from_arrays(receiver, other + (other >= receiver), np.full(count, 1 / self.size))

    def _eigenvalue_range(self) -> tuple[float, float]:
        return 0.0, 0.0
