import math

import networkx as nx
import numpy as np
import pytest

from tests.topology.reference import as_networkx, metropolis, window_norm
from torchdprox import topology as tp
from torchdprox.topology.random_families import links_within


@pytest.mark.parametrize("n", [1, 2, 3, 4, 9])
def test_named_graphs_match_networkx(n):
    for topology, graph in [
        (tp.ring(n), nx.cycle_graph(n)),
        (tp.path(n), nx.path_graph(n)),
        (tp.star(n), nx.star_graph(n - 1)),
        (tp.complete(n), nx.complete_graph(n)),
        (tp.grid(n, 4), nx.grid_2d_graph(n, 4)),
        (tp.torus(n, 4), nx.grid_2d_graph(n, 4, periodic=True)),
        (tp.hypercube(2 ** min(n, 5)), nx.hypercube_graph(min(n, 5))),
    ]:
        np.testing.assert_allclose(topology.matrix(), metropolis(graph), atol=1e-15)


def test_directed_graphs_hear_from_lower_ranks():
    def hearing(*hops):
        return sum(np.roll(np.eye(12), -hop, axis=1) for hop in (0, *hops)) / (len(hops) + 1)

    assert tp.ring(12, directed=True).matrix()[5, 4] == 0.5
    np.testing.assert_allclose(tp.exponential(12).matrix(), hearing(1, 2, 4, 8))
    for round in range(9):
        expected = hearing(2 ** (round % 4))
        np.testing.assert_allclose(tp.one_peer_exponential(12).matrix(round), expected)


def test_gap_of_a_finite_time_graph_is_one_over_its_length():
    assert tp.one_peer_exponential(32).chi == pytest.approx(5)
    assert tp.base_graph(27, k=2).chi == pytest.approx(3)


@pytest.mark.parametrize("k", [1, 2, 3, 5])
@pytest.mark.slow(sample=3)
def test_base_graph_averages_any_number_of_workers_exactly(k):
    for n in [*range(1, 70), 127, 250]:
        topology = tp.base_graph(n, k)
        assert topology.period <= 2 * math.log(n, k + 1) + 2
        assert window_norm(topology, 0, topology.period) < 1e-14
        for round in range(topology.period):
            assert np.bincount(topology.edges(round).receiver, minlength=1).max() <= k


def test_two_level_alternates_kronecker_products():
    machines = tp.base_graph(5)
    topology = tp.two_level(machines, 3)
    for turn in range(8):
        local, remote = topology.matrix(2 * turn), topology.matrix(2 * turn + 1)
        np.testing.assert_allclose(local, np.kron(np.eye(5), np.full((3, 3), 1 / 3)))
        np.testing.assert_allclose(remote, np.kron(machines.matrix(turn), np.eye(3)))


@pytest.mark.parametrize(("n", "degree"), [(30, 2), (30, 3), (11, 4), (12, 10), (6, 5)])
def test_regular_graphs_are_regular_and_connected(n, degree):
    for seed in range(3):
        graph = as_networkx(tp.random_regular(n, degree, seed=seed))
        assert nx.is_connected(graph)
        assert {count for _, count in graph.degree} == {degree}


def test_regular_graphs_are_expanders():
    assert tp.random_regular(300, 4).eigenvalue_range[1] < (1 + 2 * math.sqrt(3)) / 5 + 0.01


def test_scale_free_graphs_have_hubs():
    graph = as_networkx(tp.scale_free(1000, 2))
    assert graph.number_of_edges() == 2 * 1000 - 3
    assert max(count for _, count in graph.degree) > 35  # uniform attachment gives about 20


@pytest.mark.parametrize("radius", [0.01, 0.13, 0.5, 2.0])
def test_geometric_links_match_all_pairs_search(radius):
    points = np.random.default_rng(0).random((150, 2))
    near = np.triu(np.linalg.norm(points[:, None] - points, axis=2) <= radius, 1)
    found = sorted(sorted(pair) for pair in zip(*links_within(points, radius), strict=True))
    assert found == np.argwhere(near).tolist()


@pytest.mark.parametrize(
    ("topology", "expected"),
    [
        (tp.link_failures(tp.star(6), 0.3), 0.7 * nx.to_numpy_array(nx.star_graph(5))),
        (tp.link_failures(tp.link_failures(tp.complete(6), 0.5), 0.5), 0.25 * (1 - np.eye(6))),
        (tp.random_graphs(6, 0.2), 0.2 * (1 - np.eye(6))),
        (tp.random_graphs(6, 1), 1 - np.eye(6)),
        (tp.random_matchings(5), 0.2 * (1 - np.eye(5))),
        (tp.random_matchings(nx.cycle_graph(5)), 0.4 * nx.to_numpy_array(nx.cycle_graph(5))),
    ],
    ids=lambda value: repr(value) if isinstance(value, tp.Topology) else "",
)
@pytest.mark.slow(sample=4)
def test_links_appear_as_often_as_they_should(topology, expected):
    used = np.mean([topology.matrix(r).fill_diagonal_(0).numpy() > 0 for r in range(1000)], axis=0)
    np.testing.assert_allclose(used, expected, atol=0.06)
    assert not used[expected == 0].any()


def test_surviving_links_keep_their_weight():
    whole, failing = tp.grid(3, 4), tp.link_failures(tp.grid(3, 4), 0.5)
    receiver, sender, weight = failing.edges(3)
    assert 0 < len(weight) < len(whole.edges().weight)
    assert weight.equal(whole.matrix()[receiver, sender])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: tp.ring(0), "at least 1"),
        (lambda: tp.star(2.5), "integer"),
        (lambda: tp.grid(-2, -2), "rows"),
        (lambda: tp.hypercube(12), "power of two"),
        (lambda: tp.base_graph(5, 0), "k must"),
        (lambda: tp.ring(4).edges(-1), "round"),
        (lambda: tp.erdos_renyi(50, 0.001), "disconnected.*Raise the probability"),
        (lambda: tp.erdos_renyi(5, math.nan), "probability"),
        (lambda: tp.erdos_renyi(5, 0.5, seed=None), "seed"),
        (lambda: tp.random_geometric(50, 1e-9), "disconnected.*Raise the radius"),
        (lambda: tp.random_geometric(5, -1), "radius"),
        (lambda: tp.random_regular(7, 3), "even"),
        (lambda: tp.random_regular(4, 1), "from 2 to 3"),
        (lambda: tp.random_graphs(4, 0), "never a link"),
        (lambda: tp.random_matchings(2.5), "integer"),
        (lambda: tp.link_failures(tp.ring(4), 1), "always fails"),
        (lambda: tp.link_failures(tp.exponential(8), 0.1), "symmetric"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
