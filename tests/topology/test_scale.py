import gc
import tracemalloc

import networkx as nx
import numpy as np
import pytest

from tests.topology.reference import as_networkx, window_norm
from torchdprox import topology as tp
from torchdprox.topology import spectrum
from torchdprox.topology.windows import Windows


def assert_encloses_closely(bounds, exact):
    assert exact[0] - 0.01 <= bounds[0] <= exact[0] + 1e-12
    assert 0.99 * (1 - exact[1]) <= 1 - bounds[1] <= 1 - exact[1] + 1e-12


@pytest.mark.parametrize("known", [tp.torus(50, 60), tp.path(1500), tp.star(2000)], ids=repr)
def test_lanczos_encloses_closed_forms(known):
    anonymous = tp.from_graph(as_networkx(known))
    assert_encloses_closely(anonymous.eigenvalue_range, known.eigenvalue_range)


@pytest.mark.parametrize(
    "graph",
    [
        nx.barbell_graph(40, 20),
        nx.complete_bipartite_graph(30, 50),
        nx.balanced_tree(3, 4),
        nx.barabasi_albert_graph(400, 2, seed=0),
        nx.connected_watts_strogatz_graph(400, 4, 0.02, seed=0),
    ],
)
def test_lanczos_encloses_dense_eigenvalues(graph, monkeypatch):
    monkeypatch.setattr(spectrum, "_LARGEST_DENSE", 0)
    topology = tp.from_graph(graph)
    values = np.linalg.eigvalsh(topology.matrix().numpy())
    assert_encloses_closely(topology.eigenvalue_range, values[[0, -2]])


def test_gap_errs_downwards_when_lanczos_runs_out_of_steps(monkeypatch):
    monkeypatch.setattr(spectrum, "_MOST_STEPS", 256)
    exact = tp.ring(3000).spectral_gap
    assert exact / 5 < tp.from_graph(nx.cycle_graph(3000)).spectral_gap <= exact


@pytest.mark.parametrize(
    "known", [tp.one_peer_exponential(700), tp.exponential(700), tp.torus(25, 28)], ids=repr
)
@pytest.mark.slow(sample=2)
def test_matrix_free_windows_match_closed_forms(known):
    windows = Windows(known.size, known.period, known.edges)
    for rounds in (1, 5, 12):
        assert windows.contraction(rounds) == pytest.approx(known.contraction(rounds), rel=2e-3)
    assert known.contraction(1500) * 0.99 - 1e-14 <= windows.contraction(1500)
    assert windows.contraction(1500) <= known.contraction(1300) + 1e-14


def test_matrix_free_windows_of_a_random_network():
    topology = tp.link_failures(tp.torus(12, 12), 0.3)
    assert topology.contraction(20) == pytest.approx(window_norm(topology, 50, 20), rel=0.05)


def test_contraction_does_not_depend_on_earlier_calls():
    fresh, used = (tp.link_failures(tp.ring(8), 0.3) for _ in range(2))
    for rounds in (4, 32, 9):
        used.contraction(rounds)
    assert used.contraction(21) == fresh.contraction(21)


def test_large_graphs_need_no_dense_matrix():
    tracemalloc.start()
    try:
        for topology in (tp.torus(100, 100), tp.ring(10_000), tp.erdos_renyi(10_000, 0.0015)):
            assert len(topology.edges().weight) >= 20_000
            assert 0 < topology.spectral_gap < 1
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


def test_memory_does_not_grow_with_rounds():
    topologies = [tp.link_failures(tp.random_graphs(9, 0.5), 0.3), tp.random_matchings(tp.ring(9))]

    def held_after(rounds):
        for topology in topologies:
            for round in rounds:
                topology.edges(round)
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        settled = held_after(range(200))
        assert held_after(range(200, 700)) - settled < 30_000
    finally:
        tracemalloc.stop()


def test_requests_that_cannot_fit_are_refused_by_name():
    ring = tp.ring(10**6)
    assert len(ring.edges().weight) == 2 * 10**6
    assert ring.spectral_gap == pytest.approx(4 / 3 * np.sin(np.pi / 10**6) ** 2, rel=1e-3)
    with pytest.raises(ValueError, match=r"dense matrix of ring\(1000000\)"):
        ring.matrix()
    with pytest.raises(ValueError, match=r"edges of complete\(1000000\)"):
        tp.complete(10**6).edges()
    with pytest.raises(ValueError, match=r"edges of erdos_renyi\(1000000"):
        tp.erdos_renyi(10**6, 0.5)
