"""The optimizer against literal transcriptions, scikit-learn and torch's SGD."""

import copy
import math

import numpy as np
import pytest
import torch
from sklearn.datasets import load_diabetes
from sklearn.linear_model import ElasticNet
from torch import nn

import torchdprox as tdp
from tests import reference
from tests.problems import LeastSquares
from torchdprox import prox, topology

OPERATORS = {
    "none": (None, lambda v, step: v),
    "l1": (prox.L1(0.02), reference.soft_threshold(0.02)),
    "group": (prox.GroupLasso(0.03), reference.shrink_rows(0.03, 4)),
    "box": (prox.Box(-0.05, 0.2), reference.clip(-0.05, 0.2)),
}
GRAPHS = {
    "ring": topology.ring(6),
    "directed": topology.ring(6, directed=True),
    "one-peer": topology.one_peer_exponential(6),
    "sequence": topology.sequence([topology.star(6), topology.path(6)]),
    "failing": topology.link_failures(topology.ring(6), 0.3),
}


def assert_same(actual, expected):
    torch.testing.assert_close(actual.detach().view(expected.shape), expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize("rounds", [1, 3])
@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.parametrize("operator", OPERATORS)
@pytest.mark.slow(sample=7)
def test_algorithm1_follows_the_algorithm_box(operator, graph, rounds):
    problem, graph = LeastSquares(6), GRAPHS[graph]
    operator, literal = OPERATORS[operator]
    start = torch.randn(12, dtype=torch.float64).repeat(6, 1)
    param = start.view(6, 4, 3).clone().requires_grad_()
    L = max(problem.L)
    optimizer = tdp.DProx.algorithm1(
        [param], L, problem.mu, rounds, prox=operator, communicator=tdp.SimulatedGossip(graph)
    )
    box = reference.algorithm_box(
        problem.gradient, literal, start, L, problem.mu, rounds, graph.matrix
    )
    for _, (x, y, u) in zip(range(80), box, strict=False):
        assert_same(param, y)
        optimizer.step(problem.closure(param))
        assert_same(optimizer.iterates(param).x, x)
        assert_same(optimizer.iterates(param).u, u)
        assert torch.equal(optimizer.iterates(param).u.view(u.shape) == 0, u == 0)


@pytest.mark.slow
def test_algorithm1_stays_finite_where_the_printed_form_overflows():
    problem = LeastSquares(4, condition=9)
    param, gossip = problem.start(), tdp.SimulatedGossip(topology.complete(4))
    optimizer = tdp.DProx.algorithm1(
        [param], problem.L, problem.mu, 1, prox=prox.L1(problem.weight), communicator=gossip
    )
    for _ in range(10_000):
        optimizer.step(problem.closure(param))
    assert problem.error(param) < 1e-12


@pytest.mark.parametrize(("graph", "strength"), [("ring", 1.0), ("one-peer", 0.5)])
@pytest.mark.parametrize("operator", OPERATORS)
@pytest.mark.parametrize("slice_size", [5, 1 << 18])
@pytest.mark.slow(sample=5)
def test_the_default_follows_its_six_lines(operator, graph, strength, slice_size, monkeypatch):
    monkeypatch.setattr("torchdprox._device.SLICE", slice_size)
    problem, graph = LeastSquares(6), GRAPHS[graph]
    operator, literal = OPERATORS[operator]
    param = torch.zeros(6, 4, 3, dtype=torch.float64, requires_grad=True)
    optimizer = tdp.DProx([param], 0.1, 0.8, prox=operator, communicator=tdp.SimulatedGossip(graph))
    rates = [0.1 * (1.1 + math.sin(step / 5)) for step in range(60)]
    matrix = graph.matrix if graph.period > 1 else lambda _: reference.lazy(graph.matrix())
    expected = reference.momentum_method(
        problem.gradient, literal, problem.start().detach(), rates, 0.8, matrix, strength
    )
    for lr, (y, delivered) in zip(rates, expected, strict=True):
        optimizer.param_groups[0]["lr"] = lr
        optimizer.step(problem.closure(param))
        assert_same(param, y)
        with optimizer.evaluating():
            assert_same(param, delivered)


@pytest.mark.parametrize("constructor", ["algorithm1", "from_constants", "momentum"])
@pytest.mark.slow(sample="first")
def test_reaches_the_elastic_net_of_scikit_learn(constructor):
    X, y = load_diabetes(return_X_y=True)
    order = np.argsort(y)[:440]
    X, y = X[order] / X.std(0), (y[order] - y.mean()) / y.std()
    expected = ElasticNet(0.1, l1_ratio=0.5, fit_intercept=False, tol=1e-15, max_iter=10**5)
    expected = torch.from_numpy(expected.fit(X, y).coef_)
    X, y = torch.from_numpy(X).view(8, 55, 10), torch.from_numpy(y).view(8, 55, 1)
    L = torch.linalg.eigvalsh(X.mT @ X / 55)[:, -1] + 0.05

    weights = torch.zeros(8, 10, 1, dtype=torch.float64, requires_grad=True)
    options = {"prox": prox.L1(0.05), "communicator": tdp.SimulatedGossip(topology.ring(8))}
    optimizer = {
        "algorithm1": lambda: tdp.DProx.algorithm1([weights], L, 0.05, 150, **options),
        "from_constants": lambda: tdp.DProx.from_constants([weights], L, 0.05, **options),
        "momentum": lambda: tdp.DProx([weights], 0.05, 0.7, **options),
    }[constructor]()
    for _ in range(1200):
        optimizer.zero_grad()
        ((X @ weights - y).square().sum() / 110 + 0.025 * weights.square().sum()).backward()
        optimizer.step()
    optimizer.eval()
    assert (weights.squeeze(2) - expected).abs().max() < 1e-9
    assert 0 < (expected == 0).sum() < 10
    assert torch.equal(weights.squeeze(2) == 0, (expected == 0).expand(8, 10))


@pytest.mark.parametrize("momentum", [0, 0.5, 0.9, 0.99])
@pytest.mark.parametrize("weight_decay", [0, 0.01])
def test_one_worker_is_nesterov_sgd(momentum, weight_decay):
    ours = nn.Sequential(nn.Linear(200, 200), nn.Tanh(), nn.Linear(200, 2)).double()
    theirs = copy.deepcopy(ours)
    options = {"lr": 0.003, "momentum": momentum, "weight_decay": weight_decay}
    optimizers = (
        tdp.DProx(ours.parameters(), **options),
        torch.optim.SGD(theirs.parameters(), nesterov=momentum > 0, **options),
    )
    for step in range(60):
        batch = torch.randn(8, 200, dtype=torch.float64)
        for model, optimizer in zip((ours, theirs), optimizers, strict=True):
            optimizer.zero_grad()
            # Now and then the last layer is unused, and has no gradient.
            (model if step % 3 else model[0])(batch).square().mean().backward()
            optimizer.step()
    for actual, expected in zip(ours.parameters(), theirs.parameters(), strict=True):
        assert_same(actual, expected.detach())
