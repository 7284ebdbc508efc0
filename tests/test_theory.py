"""The bounds hold, and the promised accuracy is reached on real data."""

import math

import pytest
import torch
from sklearn.datasets import load_diabetes, load_wine
from sklearn.linear_model import ElasticNet

import torchdprox as tdp
from torchdprox import theory, topology

WORKERS, RIDGE, WEIGHT = 6, 0.3, 0.05
RING = topology.ring(WORKERS)


def test_constants_by_hand():
    found = theory.constants([2, 4, 12], [1, 2, 0], topology.ring(3))
    assert found == theory.Constants(3, L_local=12, mu_local=0, L_global=6, mu_global=1)
    assert found.eta == (144 / 6 + 2 * 144 / 1 + 12 - 0) / 6


@pytest.mark.parametrize("L", [1, 10, 1000])
def test_the_bounds_on_A_hold_and_are_tight(L):
    found, A, total = theory.constants(L, 1, RING), 0.0, 0.0
    for k in range(1, 400):
        b = 1 + A / 2
        A += (b + math.sqrt(b * b + 8 * L * A * b)) / (4 * L)
        total += A
        assert math.log(A) >= found.log_A_bound(k) - 1e-12
        assert total / A <= found.A_sum_bound
    assert total / A > 0.8 * found.A_sum_bound
    assert found.log_A_bound(1) == pytest.approx(math.log(1 / (2 * L)))


@pytest.mark.parametrize("epsilon", [1e-2, 1e-10])
@pytest.mark.parametrize("load", [load_diabetes, load_wine])
@pytest.mark.parametrize(
    ("graph", "chebyshev"),
    [(RING, False), (topology.path(WORKERS), True), (topology.one_peer_exponential(6), False)],
    ids=repr,
)
@pytest.mark.slow(sample=5)
def test_the_budget_reaches_the_accuracy(graph, chebyshev, load, epsilon):
    table = torch.column_stack([torch.tensor(part) for part in load(return_X_y=True)])
    table = table[table[:, -1].argsort(stable=True)][: len(table) // WORKERS * WORKERS]
    table = (table - table.mean(0)) / table.std(0)
    peer = ElasticNet(WEIGHT + RIDGE, l1_ratio=WEIGHT / (WEIGHT + RIDGE), tol=1e-14)
    optimum = torch.tensor(peer.fit(table[:, :-1], table[:, -1]).coef_)
    shards = table.view(WORKERS, -1, table.shape[1])
    moments = shards.mT @ shards / shards.shape[1]
    hessians = moments[:, :-1, :-1] + RIDGE * torch.eye(len(optimum)).double()

    def gradient(x):
        return (hessians @ x.unsqueeze(-1)).squeeze(-1) - moments[:, :-1, -1]

    mu, *_, L = torch.linalg.eigvalsh(hessians).T
    known = {"distance": optimum.norm(), "heterogeneity": gradient(optimum).norm()}
    steps, rounds = theory.budget(L, mu, graph, epsilon, chebyshev=chebyshev, **known)

    def error(steps, rounds):
        param = torch.zeros(WORKERS, len(optimum), dtype=torch.float64, requires_grad=True)
        options = {"prox": tdp.prox.L1(WEIGHT), "communicator": tdp.SimulatedGossip(graph)}
        optimizer = tdp.DProx.algorithm1([param], L, mu, rounds, chebyshev=chebyshev, **options)
        for _ in range(steps):
            param.grad = gradient(param.detach())
            optimizer.step()
        return (optimizer.iterates(param).x - optimum).square().sum()

    assert error(steps, rounds) <= epsilon
    if epsilon < 1e-6:  # Neither number is far more than is needed.
        assert error(steps // 8, rounds) > epsilon
        assert error(steps, rounds // 8) > epsilon


def test_the_budget_scales_as_the_theorem_says():
    def budget(L=100, workers=16, **options):
        ring = topology.ring(workers)
        return theory.budget(L, 1, ring, 1e-30, distance=1, heterogeneity=1, **options)

    assert budget(L=10_000).steps / budget().steps == pytest.approx(10, rel=0.1)
    assert budget(workers=64).rounds / budget().rounds == pytest.approx(16, rel=0.1)
    fast = [budget(workers=workers, chebyshev=True).total_rounds for workers in (16, 64)]
    assert fast[1] / fast[0] == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"mu": 0}, "strong convexity"),
        ({"mu": 20}, "exceeds"),
        ({"L": [1, 2]}, "2 values for 6 workers"),
        ({"epsilon": 0}, "epsilon"),
        ({"distance": math.nan}, "distance"),
    ],
)
def test_bad_input(change, message):
    arguments = {"L": 10, "mu": 1, "epsilon": 1e-3, "distance": 1, "heterogeneity": 1}
    with pytest.raises(ValueError, match=message):
        theory.budget(topology=RING, **arguments | change)
