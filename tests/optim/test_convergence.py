"""With defaults only, the exact optimum is reached on any network."""

import networkx as nx
import pytest
import torch

import torchdprox as tdp
from tests.problems import LeastSquares
from torchdprox import prox, topology

HARD_GRAPHS = {
    "star": topology.star(12),
    "barbell": topology.from_graph(nx.barbell_graph(5, 2)),
    "bipartite": topology.from_graph(nx.complete_bipartite_graph(6, 6)),
    "torus": topology.torus(4, 4),
    "directed ring": topology.ring(12, directed=True),
    "exponential": topology.exponential(12),
    "one-peer": topology.one_peer_exponential(12),
    "base-2": topology.base_graph(12),
    "two-level": topology.two_level(topology.ring(4), 3),
    "link loss": topology.link_failures(topology.ring(12), 0.3),
    "matchings": topology.random_matchings(12),
    "fresh graphs": topology.random_graphs(12, 0.2),
}


@pytest.mark.parametrize("name", HARD_GRAPHS)
@pytest.mark.slow(sample=5)
def test_from_constants_converges(name):
    problem = LeastSquares(HARD_GRAPHS[name].size, condition=300)
    steps = problem.steps_to(1e-8, problem.tuned(problem.start(), HARD_GRAPHS[name]))
    assert steps < 2.5 * problem.centralized_steps(1e-8)


@pytest.mark.parametrize("name", HARD_GRAPHS)
@pytest.mark.slow
def test_the_momentum_schedule_converges(name):
    problem, gossip = LeastSquares(HARD_GRAPHS[name].size), tdp.SimulatedGossip(HARD_GRAPHS[name])
    param = problem.start()
    optimizer = tdp.DProx([param], 0.1, 0.8, prox=prox.L1(problem.weight), communicator=gossip)
    assert problem.steps_to(1e-8, optimizer) < 5000


@pytest.mark.parametrize("name", ["star", "directed ring", "one-peer", "link loss"])
@pytest.mark.slow(sample=2)
def test_one_round_is_safe_when_the_user_insists(name):
    problem = LeastSquares(12, condition=10)
    assert problem.steps_to(1e-8, problem.tuned(problem.start(), HARD_GRAPHS[name], rounds=1))


@pytest.mark.slow
@pytest.mark.parametrize("rounds", ["auto", 1, 4])
@pytest.mark.parametrize("graph", [topology.ring(12), HARD_GRAPHS["one-peer"]], ids=repr)
def test_one_worker_is_fifty_times_steeper(graph, rounds):
    problem = LeastSquares(12, steep=50)
    assert max(problem.L) > 30 * sorted(problem.L)[5]
    assert problem.steps_to(1e-8, problem.tuned(problem.start(), graph, rounds=rounds))


@pytest.mark.parametrize("seed", range(16))
@pytest.mark.slow(sample=5)
def test_random_graphs_and_problems(seed):
    draw = torch.Generator().manual_seed(seed)

    def pick(*choices):
        return choices[torch.randint(len(choices), (), generator=draw)]

    size = pick(2, 3, 5, 9, 14)
    graph = pick(
        topology.erdos_renyi(size, 0.5, seed=seed),
        topology.from_graph(nx.random_labeled_tree(size, seed=seed)),
        topology.link_failures(topology.star(size), 0.3, seed=seed),
        topology.one_peer_exponential(size),
    )
    problem = LeastSquares(
        size, rows=pick(2, 8, 40), condition=pick(3, 100, 2000), steep=pick(1, 1, 20), seed=seed
    )
    assert problem.steps_to(1e-8, problem.tuned(problem.start(), graph, adaptive=pick(True, False)))


@pytest.mark.parametrize("condition", [100, 1000, 10_000])
def test_needs_few_more_gradients_than_exact_averaging(condition):
    problem = LeastSquares(16, features=30, rows=60, condition=condition)
    steps = problem.steps_to(1e-8, problem.tuned(problem.start(), topology.ring(16)))
    assert steps <= 1.5 * problem.centralized_steps(1e-8)


@pytest.mark.parametrize("name", ["link loss", "matchings", "fresh graphs"])
@pytest.mark.slow
def test_a_changing_graph_needs_few_rounds(name):
    problem = LeastSquares(12, features=30, rows=60, condition=10_000)
    optimizer = problem.tuned(problem.start(), HARD_GRAPHS[name])
    assert optimizer.rounds <= 4
    assert problem.steps_to(1e-8, optimizer) <= 1.5 * problem.centralized_steps(1e-8)


@pytest.mark.parametrize("rounds", ["auto", 2])
@pytest.mark.parametrize(
    "graph",
    [topology.ring(20), topology.path(6), topology.erdos_renyi(30, 0.4), HARD_GRAPHS["matchings"]],
    ids=repr,
)
@pytest.mark.slow(sample=4)
def test_the_step_is_safe_where_every_bound_is_tight(graph, rounds):
    """Real data rarely has all workers at their L in one direction."""
    L = torch.ones(graph.size, 1, dtype=torch.float64)
    L[0] = 50
    mu, gossip = float(L.mean()) / 30, tdp.SimulatedGossip(graph)
    curvature, linear = (
        mu + (L - mu) * torch.tensor([1, 0.3, 0]),
        torch.randn(graph.size, 3).double(),
    )
    x = torch.zeros_like(linear, requires_grad=True)
    optimizer = tdp.DProx.from_constants(
        [x], L.flatten().tolist(), mu, communicator=gossip, rounds=rounds, adaptive=False
    )
    for _ in range(600):
        x.grad = curvature * x.detach() - linear
        optimizer.step()
    assert (x - linear.mean(0) / curvature.mean(0)).abs().max() < 1e-2


@pytest.mark.parametrize("worker", [0, 3])
@pytest.mark.parametrize("graph", [topology.star(20), topology.ring(20)], ids=repr)
@pytest.mark.slow
def test_a_direction_that_only_one_worker_sees(graph, worker):
    mu, gossip = 1e-4, tdp.SimulatedGossip(graph)
    curvature = torch.full((20, 3), mu, dtype=torch.float64)
    curvature[worker] = torch.tensor([1, 0.3, 0.1])
    linear = torch.randn_like(curvature)
    x = torch.zeros_like(linear, requires_grad=True)
    optimizer = tdp.DProx.from_constants([x], 1, mu, communicator=gossip, adaptive=False)
    errors = []
    for _ in range(3000):
        x.grad = curvature * x.detach() - linear
        optimizer.step()
        errors.append(float((x.detach() - linear.mean(0) / curvature.mean(0)).abs().max()))
    assert max(errors[-500:]) < max(errors[:500]) / 10


@pytest.mark.parametrize("stated_mu", [0.0, 1e-7])
def test_profits_when_the_curvature_is_better_than_stated(stated_mu):
    problem = LeastSquares(8)
    problem.mu = stated_mu
    steps = problem.steps_to(1e-8, problem.tuned(problem.start(), topology.ring(8)))
    fixed = problem.tuned(problem.start(), topology.ring(8), adaptive=False)
    with pytest.raises(AssertionError, match="still"):
        problem.steps_to(1e-8, fixed, limit=3 * steps)


def test_without_the_correction_unlike_data_leaves_a_bias():
    problem, gossip = LeastSquares(8), tdp.SimulatedGossip(topology.ring(8))
    param = problem.start()
    optimizer = tdp.DProx(
        [param], 0.1, prox=prox.L1(problem.weight), communicator=gossip, correction=False
    )
    with pytest.raises(AssertionError, match=r"still \d.\de(\+00|-01)"):
        problem.steps_to(1e-3, optimizer, limit=1000)


@pytest.mark.parametrize("graph", [topology.ring(8), topology.one_peer_exponential(8)], ids=repr)
@pytest.mark.slow
def test_float32_does_not_drift(graph):
    problem = LeastSquares(8, condition=1000)
    param = problem.start(torch.float32)
    optimizer = problem.tuned(param, graph, rounds=2)
    for _ in range(20_000):
        optimizer.step(problem.closure(param))
    optimizer.eval()
    assert problem.error(param) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("compression", ["int8", "int4"])
@pytest.mark.parametrize("graph", [topology.ring(8), topology.one_peer_exponential(8)], ids=repr)
def test_compression_costs_few_steps_and_no_accuracy(graph, compression):
    problem = LeastSquares(8, features=64, rows=40)
    plain = problem.tuned(problem.start(), graph, rounds=1, adaptive=False)
    compressed = problem.tuned(problem.start(), graph, compression, adaptive=False)
    assert problem.steps_to(1e-8, compressed) <= 1.25 * problem.steps_to(1e-8, plain)
    per_round = [o.communicator.bytes_sent / o.communicator.rounds for o in (plain, compressed)]
    assert per_round[1] / per_round[0] == (4 + {"int8": 64, "int4": 32}[compression]) / (8 * 64)


@pytest.mark.parametrize("compression", ["int8", "int4"])
@pytest.mark.slow
def test_adapting_the_momentum_does_not_feed_on_quantisation_noise(compression):
    problem = LeastSquares(8, features=128, rows=80, condition=1000, seed=2)
    optimizer = problem.tuned(problem.start(), topology.one_peer_exponential(8), compression)
    assert problem.steps_to(1e-11, optimizer, limit=1000)
