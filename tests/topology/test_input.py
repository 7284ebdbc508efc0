import json

import networkx as nx
import numpy as np
import pytest
import scipy.sparse
import torch
from torch_geometric.data import Data, HeteroData

from tests.topology.reference import metropolis, mixture_of_permutations
from torchdprox import topology as tp

PAIRS = [(0, 1), (1, 2), (2, 3), (1, 3), (3, 4)]
MESSY = [*PAIRS[::-1], (1, 0), (1, 0), (2, 2), (4, 3)]
SWAP = [[0, 1], [1, 0]]


def renamed(names):
    return [(names[a], names[b]) for a, b in MESSY]


@pytest.mark.parametrize(
    "graph",
    [
        nx.Graph(MESSY),
        nx.DiGraph(PAIRS),
        nx.MultiDiGraph(MESSY),
        nx.Graph(renamed([3, 10, 11, 50, 100])),
        nx.Graph(renamed(["0", "2", "10", "11", "100"])),
        nx.Graph(renamed([5, "a", "gpu2", "gpu10", (0, 1)])),
        Data(edge_index=torch.tensor(MESSY).T, num_nodes=5),
        Data(x=torch.ones(5, 2), edge_index=torch.tensor(PAIRS, dtype=torch.int32).T),
        MESSY,
        renamed("abcde"),
        np.array(MESSY),
        list(torch.tensor(MESSY)),
        {0: [1], 1: [2, 3], 3: [2, 4]},
        {"0": [1], "1": [2, 3], "3": [2, 4]},
        json.loads(json.dumps(nx.to_dict_of_lists(nx.Graph(PAIRS)))),
        {0: ["1"], 1: ["2", "3"], 3: ["2", "4"]},
        {"0": [" 1"], "1": ["2", " 3"], "3": ["2", "4"]},
        [(str(a), b) for a, b in MESSY],
        [(a, f" {b}\r\n", 0.5) for a, b in MESSY],
        [(f"{a:.1f}", b) for a, b in MESSY],
        [(f"{a:02}".encode(), np.int64(b)) for a, b in MESSY],
        [("\ufeffa", "b"), *((a, f" {b}") for a, b in renamed("abcde"))],
        [((0, str(a)), (0, b)) for a, b in MESSY],
        np.array([(str(a), float(b)) for a, b in MESSY], dtype=object),
        renamed(["1.1", "1.10", "1.100", "2", "002x"]),
        [(a, b, 0.5 + a) for a, b in MESSY],
        np.array([(a, b, 0.5) for a, b in MESSY]),
        nx.Graph(renamed("abcde")).edges(data=True),
    ],
)
@pytest.mark.filterwarnings("error:The graph has both")
def test_a_graph_means_the_same_however_it_is_written(graph):
    np.testing.assert_allclose(tp.from_graph(graph).matrix(), metropolis(nx.Graph(PAIRS)))


def test_a_node_that_is_spelt_two_ways_is_one_node():
    ring = tp.from_graph([(str(node), (node + 1) % 4) for node in range(4)] + [("0", 0), (1, "3")])
    assert ring.nodes == (0, 1, 2, 3)


@pytest.mark.parametrize(
    "build",
    [
        lambda: tp.from_graph(nx.Graph([(0, 1), (1, "0")])),
        lambda: tp.from_graph({0: [1], "0": [1]}),
        lambda: tp.sequence([nx.Graph([(0, 1)]), nx.Graph([("0", 1)])]),
    ],
)
def test_lookalikes_that_were_declared_apart_stay_apart_aloud(build):
    with pytest.warns(UserWarning, match="both 0 and '0'"):
        assert build().size == 3


@pytest.mark.parametrize(
    "index",
    [
        MESSY,
        list(zip(*MESSY, strict=True)),
        np.array(MESSY, dtype=np.uint8).T,
        torch.tensor(MESSY, dtype=torch.int32).T,
        torch.tensor(PAIRS).float().T,
    ],
)
def test_edge_indices_in_any_form(index):
    np.testing.assert_allclose(tp.from_edge_index(index, 5).matrix(), metropolis(nx.Graph(PAIRS)))


@pytest.mark.parametrize(
    "form", [np.ndarray.tolist, scipy.sparse.csr_array, lambda array: torch.tensor(array).bool()]
)
@pytest.mark.parametrize("graph", [nx.path_graph(3), nx.complete_graph(3), nx.Graph(PAIRS)])
def test_adjacency_matrices_are_taken_everywhere(form, graph):
    links = nx.to_numpy_array(graph)
    for matrix in map(form, (links, np.triu(links), links + np.eye(len(graph)))):
        for build in (tp.from_graph, tp.from_matrix):
            np.testing.assert_allclose(build(matrix).matrix(), metropolis(graph))
    for changing in (
        tp.sequence([form(links)]),
        tp.from_function(lambda _: form(links), len(graph)),
    ):
        np.testing.assert_allclose(changing.matrix(), metropolis(graph))
    np.testing.assert_allclose(tp.from_graph(form(7 * links)).matrix(), metropolis(graph))


def test_short_lists_of_links_are_not_taken_for_matrices():
    assert tp.from_graph([(0, 1), (1, 2)]).nodes == (0, 1, 2)
    assert tp.from_graph([(0, 1, 1), (1, 2, 1), (2, 3, 1)]).nodes == (0, 1, 2, 3)
    assert tp.from_graph([(0, 1, 2), (1, 2, 3), (2, 3, 4)]).nodes == (0, 1, 2, 3)


def test_two_linked_workers_as_an_adjacency_matrix():
    for topology in (tp.from_graph(SWAP), tp.from_matrix(np.ones((2, 2)))):
        assert topology.matrix().tolist() == [[0.5, 0.5]] * 2


def test_nodes_name_the_ranks():
    topology = tp.as_topology(nx.Graph([("n10", "n9"), ("n9", "n1")]))
    assert topology.nodes == tp.link_failures(topology, 0.1).nodes == ("n1", "n9", "n10")


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize(
    "form",
    [
        np.ndarray.tolist,
        np.asarray,
        scipy.sparse.csr_array,
        lambda array: torch.tensor(array, requires_grad=True),
        lambda array: torch.tensor(array).to_sparse(),
        lambda array: torch.tensor(array).to_sparse_csr(),
    ],
)
def test_matrices_in_any_form(form):
    matrix = mixture_of_permutations(6, 4, np.random.default_rng(0))
    np.testing.assert_allclose(tp.as_topology(form(matrix)).matrix(), matrix, atol=1e-15)


@pytest.mark.parametrize("symmetric", [False, True])
def test_float32_rounding_is_repaired(symmetric):
    rng = np.random.default_rng(1)
    for size in range(3, 60, 4):
        exact = (mixture_of_permutations(size, 3, rng) + np.roll(np.eye(size), 1, axis=0)) / 2
        exact = (exact + exact.T) / 2 if symmetric else exact
        noisy = (exact * (1 + 1e-7 * rng.standard_normal(exact.shape))).astype(np.float32)
        topology = tp.from_matrix(noisy)
        matrix = topology.matrix().numpy()
        assert topology.symmetric == symmetric
        assert np.array_equal(matrix > 1e-14, exact > 0)
        np.testing.assert_allclose(matrix, exact, atol=1e-6)
        np.testing.assert_allclose([matrix.sum(0), matrix.sum(1)], 1, rtol=0, atol=1e-14)


def test_sequences_are_accepted_exactly_when_they_mix():
    rng = np.random.default_rng(2)
    outcomes = []
    for _ in range(200):
        size, length = rng.integers(2, 6), rng.integers(1, 4)
        members = [mixture_of_permutations(size, rng.integers(1, 3), rng) for _ in range(length)]
        product = np.linalg.multi_dot([np.eye(size), *members[::-1]])
        outcomes.append((np.linalg.matrix_power(product, size**2) > 0).all())
        if outcomes[-1]:
            assert tp.sequence(members).spectral_gap > 0
        else:
            with pytest.raises(ValueError, match="never mixes"):
                tp.sequence(members)
    assert 40 < sum(outcomes) < 160


def test_a_matrix_that_contracts_only_over_several_rounds_has_a_gap():
    de_bruijn = np.array([[1, 1, 0, 0], [0, 0, 1, 1]] * 2) / 2
    assert tp.from_matrix(de_bruijn).spectral_gap == pytest.approx(0.5)


def test_sequence_matches_graphs_by_node_name():
    topology = tp.sequence([nx.Graph([("b", "c")]), nx.Graph([("b", "a")])])
    assert topology.nodes == ("a", "b", "c")
    assert [topology.edges(round).sender.tolist() for round in range(3)] == [[2, 1], [1, 0], [2, 1]]


def test_a_changing_member_advances_on_its_turn():
    member = tp.one_peer_exponential(4)
    topology = tp.sequence([member, np.eye(4)])
    assert all(topology.matrix(2 * turn).equal(member.matrix(turn)) for turn in range(5))


def test_a_function_may_return_anything_and_is_checked_each_round():
    rounds = [nx.path_graph(3), tp.path(3), tp.path(3).matrix(), np.ones((3, 3)), np.eye(4)]
    topology = tp.from_function(rounds.__getitem__, 3)
    for round in range(3):
        np.testing.assert_allclose(topology.matrix(round), metropolis(nx.path_graph(3)))
    with pytest.raises(ValueError, match=r"Round 3 .* not doubly stochastic"):
        topology.edges(3)
    with pytest.raises(ValueError, match=r"Round 4 .* 4 workers, not 3"):
        topology.edges(4)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: tp.from_graph(nx.Graph([("a", "b"), ("c", "d")])), "disconnected.*'a'.*'c'"),
        (lambda: tp.from_graph(Data(edge_index=torch.tensor(SWAP), num_nodes=3)), "disconnected"),
        (lambda: tp.from_graph(nx.Graph()), "no nodes"),
        (lambda: tp.from_graph(HeteroData()), "to_homogeneous"),
        (lambda: tp.from_graph(np.eye(3)), "from_matrix"),
        (lambda: tp.from_graph(tp.ring(3).matrix()), "from_matrix"),
        (lambda: tp.from_graph(-np.ones((4, 4))), "adjacency"),
        (lambda: tp.from_graph([("a", "b", "c")]), "triples"),
        (lambda: tp.from_edge_index(PAIRS, 6), "disconnected"),
        (lambda: tp.from_edge_index([[0], [10**12]]), "disconnected"),
        (lambda: tp.from_edge_index(PAIRS, 4), "outside 0 to 3"),
        (lambda: tp.from_edge_index([[0], [-1]], 2), "outside"),
        (lambda: tp.from_edge_index([[0], [0.5]], 2), "whole numbers"),
        (lambda: tp.from_edge_index([0, 1, 2], 3), "shape"),
        (lambda: tp.from_matrix([[0.5, 0.5], [0.2, 0.8]]), "column 0 sums to 0.7"),
        (lambda: tp.from_matrix([[1.5, -0.5], [-0.5, 1.5]]), "non-negative"),
        (lambda: tp.from_matrix([[np.nan, 1], [1, 0]]), "finite"),
        (lambda: tp.from_matrix(np.zeros((2, 2))), "row 0 sums to 0"),
        (lambda: tp.from_matrix(np.ones((2, 3))), "square"),
        (lambda: tp.from_matrix(np.eye(3)), "disconnected"),
        (lambda: tp.from_matrix(SWAP), "never mixes"),
        (lambda: tp.from_matrix(np.array(SWAP) + 6e-8 * np.eye(2)), "never mixes"),
        (lambda: tp.from_matrix([[1, 1e-7], [0, 1]]), "nearly doubly stochastic"),
        (lambda: tp.as_topology("ring"), "Cannot read this str"),
        (lambda: tp.sequence([]), "empty"),
        (lambda: tp.sequence([tp.ring(3), tp.ring(4)]), "same number of workers"),
        (lambda: tp.sequence([tp.ring(2), np.ones((2, 2))]), "Member 1"),
        (lambda: tp.from_function(lambda round: np.eye(2), 2, period=3), "disconnected"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
