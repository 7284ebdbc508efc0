"""Networks that change at random in every round.

Each round is a pure function of the seed and the round number, so ranks agree with no messages.
"""

import numbers
from typing import Any

import numpy as np

from torchdprox.topology.base import Topology
from torchdprox.topology.checks import fraction, require_room_for_edges, whole_number
from torchdprox.topology.convert import as_topology
from torchdprox.topology.draws import permutation, random_pairs, uniform
from torchdprox.topology.edges import (
    Edges,
    distinct_links,
    from_arrays,
    metropolis,
    to_arrays,
    undirected,
)


def link_failures(topology: Any, probability: float, *, seed: int = 0) -> Topology:
    """In each round, every link of a symmetric topology fails with `probability`.

    A link fails in both directions, and each end keeps the weight that it would have given.
    """
    base, probability = as_topology(topology), fraction(probability, "probability")
    if not base.symmetric:
        raise ValueError(
            f"link_failures needs a symmetric topology, and {base!r} is not known to be one: "
            "losing a one-way link would change the average. Use an undirected graph, or "
            "base_graph for one peer a round."
        )
    if probability == 1 and base.size > 1:
        raise ValueError("With probability 1 every link always fails. Use a probability below 1.")
    return _LinkFailures(base, probability, seed)


def random_matchings(topology: Any, *, seed: int = 0) -> Topology:
    """In each round, workers pair up at random and each pair averages.

    Given a number of workers, any two may pair. Given a topology or graph, its links are visited
    in random order, and each is taken if both ends are still free.
    """
    if isinstance(topology, numbers.Number):
        return _FreeMatchings(whole_number(topology, "The number of workers"), seed)
    return _GraphMatchings(as_topology(topology), seed)


def random_graphs(n: int, probability: float, *, seed: int = 0) -> Topology:
    """In each round, a fresh Erdős–Rényi graph with Metropolis weights, connected or not."""
    n, probability = whole_number(n, "The number of workers"), fraction(probability, "probability")
    if probability == 0 and n > 1:
        raise ValueError("With probability 0 there is never a link. Use a probability above 0.")
    return _RandomGraphs(n, probability, seed)


class _Seeded(Topology):
    symmetric = True

    def __init__(self, size: int, family: str, arguments: list[Any], seed: int) -> None:
        seed = whole_number(seed, "seed", minimum=None)
        shown = ", ".join(map(repr, arguments))
        super().__init__(size, period=None, name=f"{family}({shown}, seed={seed})")
        # Keying on the underlying matrices keeps nested topologies of one seed independent.
        stable = [item.fingerprint if isinstance(item, Topology) else item for item in arguments]
        self._key = " ".join(map(str, [family, *stable, seed]))

    def _parameters(self) -> str:
        return self._key


class _OverLinks(_Seeded):
    """Draws each round from the links of another topology."""

    def __init__(self, base: Topology, family: str, arguments: list[Any], seed: int) -> None:
        super().__init__(base.size, family, [base, *arguments], seed)
        self.nodes = base.nodes
        self._base = base
        self._indices: dict[int, np.ndarray] = {}

    def _index(self, round: int) -> np.ndarray:
        """Return `_make_index` of the underlying round, computed once if that repeats."""
        if self._base.period is None:
            return self._make_index(self._base.edges(round))
        phase = round % self._base.period
        if phase not in self._indices:
            self._indices[phase] = self._make_index(self._base.edges(phase))
        return self._indices[phase]

    def _make_index(self, edges: Edges) -> np.ndarray:
        raise NotImplementedError


class _LinkFailures(_OverLinks):
    def __init__(self, base: Topology, probability: float, seed: int) -> None:
        super().__init__(base, "link_failures", [probability], seed)
        self._probability = probability

    def _make_index(self, edges: Edges) -> np.ndarray:
        """Number the links, giving the two directions of each the same number."""
        receiver, sender, _ = to_arrays(edges)
        keys = np.minimum(receiver, sender) * self.size + np.maximum(receiver, sender)
        return np.unique(keys, return_inverse=True)[1]

    def _make_edges(self, round: int) -> Edges:
        link = self._index(round)
        alive = (uniform(len(link) // 2, f"{self._key} {round}") >= self._probability)[link]
        kept = alive.nonzero()[0]
        return from_arrays(*(part[kept] for part in to_arrays(self._base.edges(round))))


class _GraphMatchings(_OverLinks):
    def __init__(self, base: Topology, seed: int) -> None:
        super().__init__(base, "random_matchings", [], seed)

    def _make_index(self, edges: Edges) -> np.ndarray:
        """List the links, one per row."""
        return np.stack(distinct_links(self.size, *to_arrays(edges)[:2]), axis=1)

    def _make_edges(self, round: int) -> Edges:
        links = self._index(round)
        partner = [-1] * self.size
        for first, second in links[permutation(len(links), f"{self._key} {round}")].tolist():
            if partner[first] < 0 and partner[second] < 0:
                partner[first], partner[second] = second, first
        sender = np.array(partner, dtype=np.int64)
        receiver = (sender >= 0).nonzero()[0]
        return from_arrays(receiver, sender[receiver], np.full(len(receiver), 0.5))


class _FreeMatchings(_Seeded):
    def __init__(self, size: int, seed: int) -> None:
        super().__init__(size, "random_matchings", [size], seed)
        require_room_for_edges(size, repr(self))

    def _make_edges(self, round: int) -> Edges:
        order, pairs = permutation(self.size, f"{self._key} {round}"), self.size // 2
        return undirected(self.size, order[:pairs], order[pairs : 2 * pairs], np.full(pairs, 0.5))


class _RandomGraphs(_Seeded):
    def __init__(self, size: int, probability: float, seed: int) -> None:
        super().__init__(size, "random_graphs", [size, probability], seed)
        require_room_for_edges(size + probability * size * (size - 1), repr(self))
        self._probability = probability

    def _make_edges(self, round: int) -> Edges:
        pairs = random_pairs(self.size, self._probability, f"{self._key} {round}")
        return metropolis(self.size, *pairs)
