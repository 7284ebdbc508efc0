"""What every topology promises."""

import copy
import pickle
import random

import networkx as nx
import numpy as np
import pytest
import torch

from tests.topology.reference import window_norm
from torchdprox import topology as tp


class Rotating(tp.Topology):
    def __init__(self, size):
        super().__init__(size, period=size)

    def build(self, round):
        ranks = np.arange(self.size)
        ends = np.stack([ranks, (ranks + round) % self.size])
        return tp.Edges(*torch.from_numpy(ends), torch.from_numpy(np.full(self.size, 0.25, "f")))


FAMILIES = {
    "ring": tp.ring,
    "directed_ring": lambda n: tp.ring(n, directed=True),
    "path": tp.path,
    "star": tp.star,
    "grid": lambda n: tp.grid(n, min(n, 3)),
    "torus": lambda n: tp.torus(min(n, 3), n),
    "complete": tp.complete,
    "hypercube": lambda n: tp.hypercube(2 ** (n // 2)),
    "exponential": tp.exponential,
    "one_peer": tp.one_peer_exponential,
    "erdos_renyi": lambda n: tp.erdos_renyi(n, 0.4),
    "geometric": lambda n: tp.random_geometric(n, 0.5),
    "regular": lambda n: tp.random_regular(n, min(n - 1, 4)),
    "scale_free": tp.scale_free,
    "graph": lambda n: tp.from_graph(nx.wheel_graph(n)),
    "matrix": lambda n: tp.from_matrix(tp.exponential(n).matrix().float()),
    "sequence": lambda n: tp.sequence([tp.path(n), nx.empty_graph(n), tp.one_peer_exponential(n)]),
    "random_sequence": lambda n: tp.sequence([tp.path(n), tp.random_matchings(n)]),
    "link_failures": lambda n: tp.link_failures(tp.ring(n), 0.3),
    "failing_base_graph": lambda n: tp.link_failures(tp.base_graph(n), 0.3),
    "matchings": tp.random_matchings,
    "graph_matchings": lambda n: tp.random_matchings(tp.path(n)),
    "random_graphs": lambda n: tp.random_graphs(n, 0.3),
    "base_graph": tp.base_graph,
    "two_level": lambda n: tp.two_level(tp.one_peer_exponential(n), 3),
    "subclass": Rotating,
}
every_family = pytest.mark.parametrize("family", FAMILIES.values(), ids=FAMILIES)


@every_family
@pytest.mark.parametrize("n", [1, 2, 7])
@pytest.mark.slow(sample=5)
def test_rounds_are_doubly_stochastic_and_listed_in_order(family, n):
    topology = family(n)
    symmetric = True
    for round in range(12):
        matrix, edges = topology.matrix(round), topology.edges(round)
        assert [part.dtype for part in edges] == [torch.int64, torch.int64, torch.float64]
        assert matrix.min() >= 0
        for axis in (0, 1):
            np.testing.assert_allclose(matrix.sum(axis), 1, rtol=0, atol=1e-14)
        receiver, sender = matrix.clone().fill_diagonal_(0).nonzero().T
        assert all(map(torch.equal, edges, (receiver, sender, matrix[receiver, sender])))
        symmetric &= torch.equal(matrix, matrix.T)
    assert topology.symmetric == symmetric
    assert 0 < topology.spectral_gap <= 1
    assert topology.chi == 1 / topology.spectral_gap
    assert topology.size > 1 or topology.spectral_gap == 1


@every_family
@pytest.mark.parametrize("n", [2, 7])
@pytest.mark.slow(sample=5)
def test_spectral_figures_match_dense_algebra(family, n):
    topology = family(n)
    if topology.period is None:
        norms = np.array([window_norm(topology, start, 4) for start in range(0, 700, 7)])
        assert topology.contraction(4) == pytest.approx(np.mean(norms**2) ** 0.5, abs=0.12)
        return
    for rounds in (1, 2, 3, 6, 13):
        worst = max(window_norm(topology, start, rounds) for start in range(topology.period))
        assert topology.contraction(rounds) == pytest.approx(worst, abs=1e-12)
    if topology.period == 1:
        assert topology.spectral_gap == pytest.approx(1 - window_norm(topology, 0, 1))
    if topology.period == 1 and topology.symmetric:
        values = np.linalg.eigvalsh(topology.matrix().numpy())
        assert topology.eigenvalue_range == pytest.approx((values[0], values[-2]), abs=1e-12)
    else:
        with pytest.raises(ValueError, match="not static and symmetric"):
            _ = topology.eigenvalue_range


@every_family
@pytest.mark.slow(sample=5)
def test_copies_and_other_defaults_give_the_same_rounds(family):
    topology = family(6)
    expected = [topology.matrix(round) for round in range(5)]
    topology.contraction(3)
    with torch.device("meta"):
        torch.set_default_dtype(torch.float16)
        try:
            rebuilt = family(6)
            rebuilt.edges(4)
        finally:
            torch.set_default_dtype(torch.float32)
    for other in (rebuilt, copy.deepcopy(topology), pickle.loads(pickle.dumps(topology))):
        assert all(torch.equal(other.matrix(round), expected[round]) for round in (4, 0, 3, 1))
        assert (other.fingerprint, repr(other)) == (topology.fingerprint, repr(topology))
        assert other.contraction(3) == topology.contraction(3)


def test_global_random_state_is_untouched():
    def state():
        return pickle.dumps(
            (torch.get_rng_state().numpy(), np.random.get_state(), random.getstate())
        )

    before = state()
    for family in FAMILIES.values():
        family(5).contraction(2)
    assert state() == before


def test_fingerprints_follow_the_matrices():
    assert len({family(9).fingerprint for family in FAMILIES.values()}) == len(FAMILIES) - 1
    assert tp.from_matrix(tp.ring(9).matrix()).fingerprint == tp.ring(9).fingerprint
    rare = [tp.link_failures(tp.ring(4), 1e-9, seed=seed).fingerprint for seed in (0, 1)]
    assert rare[0] != rare[1]


@pytest.mark.parametrize(
    ("name", "fingerprint"),
    [
        ("ring", "2c8725507da0efb9"),
        ("one_peer", "991795194ddfda58"),
        ("base_graph", "3dc3a1838b122d9e"),
        ("two_level", "85b13bba93cab470"),
        ("erdos_renyi", "91fab04fca2d1df6"),
        ("geometric", "710346d6d6797c7e"),
        ("regular", "b2ad7b31855a5739"),
        ("scale_free", "10df9d82c615c508"),
        ("link_failures", "30038546859ea854"),
        ("matchings", "51d0a476b4e675ec"),
        ("graph_matchings", "b50b75124302c2dd"),
        ("random_graphs", "089657ec14ac7884"),
    ],
)
def test_fingerprints_stored_in_checkpoints_stay_valid(name, fingerprint):
    assert FAMILIES[name](12).fingerprint == fingerprint


def test_a_subclass_that_never_mixes_is_refused():
    class Idle(tp.Topology):
        def build(self, round):
            return np.eye(self.size)

    with pytest.raises(ValueError, match=r"Idle\(3\) is disconnected"):
        tp.as_topology(Idle(3))
