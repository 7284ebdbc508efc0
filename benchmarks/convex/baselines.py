"""The methods of the convergence benchmark. Each yields the workers' weights after every step."""

from collections.abc import Iterator
from functools import cache, reduce
from itertools import count, islice

import numpy as np
import torch

import torchdprox as tdp
from benchmarks.convex.problems import Logistic
from torchdprox.topology import Topology

Run = Iterator[np.ndarray]


class Network:
    """A symmetric topology's matrices, stretched so that their spectrum starts at 1 − `reach`.

    A reach of 1 shifts the spectrum to [0, 1], and 2 to [−1, 1]. On a changing graph, the spectrum
    is taken from the first 100 rounds.
    """

    def __init__(self, topology: Topology) -> None:
        self.topology, self.static = topology, topology.period == 1
        self._identity = np.eye(topology.size)
        self._laplacian = cache(lambda round: self._identity - topology.matrix(round).numpy())
        sample = np.stack([self._laplacian(round) for round in range(1 if self.static else 100)])
        self._largest = np.linalg.eigvalsh(sample).max()
        self._mean_gap = np.linalg.eigvalsh(sample.mean(0))[1]

    def matrix(self, round: int, reach: float) -> np.ndarray:
        return self._identity - reach / self._largest * self._laplacian(0 if self.static else round)

    def matrices(self, reach: float) -> Iterator[np.ndarray]:
        first = self.matrix(0, reach)
        return (first if self.static else self.matrix(round, reach) for round in count())

    def second_eigenvalue(self, reach: float) -> float:
        return float(1 - reach * self._mean_gap / self._largest)


def centralized(problem: Logistic) -> Run:
    """Accelerated proximal gradient with exact averaging, the mean L and the stated μ."""
    momentum = _nesterov(problem.mu / problem.L)
    x = y = problem.start()[0]
    while True:
        x, previous = problem.prox(y - problem.mean_gradient(y) / problem.L, 1 / problem.L), x
        y = x + momentum * (x - previous)
        yield x


def dgd(problem: Logistic, network: Network, *, step: float, reach: float) -> Run:
    """Proximal decentralized gradient descent. Here and below, `step` is in units of 1/L."""
    x, alpha = problem.start(), step / problem.L
    for W in network.matrices(reach):
        x = problem.prox(W @ x - alpha * problem.gradient(x), alpha)
        yield x


def pg_extra(problem: Logistic, network: Network, *, step: float, reach: float) -> Run:
    """PG-EXTRA (Shi, Ling, Wu and Yin) with W̃ = (I + W)/2, in its form with one exchange."""
    x, dual, alpha = problem.start(), problem.start(), step / problem.L
    for W in network.matrices(reach):
        mixed = W @ x
        z = mixed - alpha * problem.gradient(x) - dual
        dual += (x - mixed) / 2
        x = problem.prox(z, alpha)
        yield x


def nids(problem: Logistic, network: Network, *, step: float, reach: float) -> Run:
    """NIDS (Li, Shi and Yan), with the network's matrix as W̃. Its first step sends nothing."""
    x, alpha = problem.start(), step / problem.L
    z = descended = x - alpha * problem.gradient(x)
    for W in network.matrices(reach):
        x = problem.prox(z, alpha)
        yield x
        descended, previous = x - alpha * problem.gradient(x), descended
        z = z - x + W @ (x + descended - previous)


def dapg(
    problem: Logistic,
    network: Network,
    *,
    step: float,
    reach: float,
    rounds: int,
    curvature: float = 1,
    fast: bool = True,
) -> Run:
    """DAPG (Ye, Zhou, Luo and Zhang), which calls FastMix three times a step.

    The momentum is set for `curvature` · μ. Without `fast`, FastMix is plain gossip.
    """
    alpha = step / problem.L
    momentum = _nesterov(min(1.0, alpha * curvature * problem.mu))
    mixes = _fast_mix(network, reach, rounds, fast)
    x = y = problem.start()
    tracker = gradient = problem.gradient(y)
    while True:
        x, previous = next(mixes) @ problem.prox(y - alpha * tracker, alpha), x
        yield x
        y = next(mixes) @ (x + momentum * (x - previous))
        gradient, old_gradient = problem.gradient(y), gradient
        tracker = next(mixes) @ (tracker + gradient - old_gradient)


def default_optimizer(problem: Logistic, topology: Topology, step: float = 1) -> tdp.DProx:
    return tdp.DProx.from_constants(
        [torch.from_numpy(problem.start()).requires_grad_()],
        (problem.local_L / step).tolist(),
        problem.mu,
        prox=tdp.prox.L1(problem.weight),
        communicator=tdp.SimulatedGossip(topology),
    )


def algorithm1(problem: Logistic, network: Network, *, rounds: int) -> Run:
    """`DProx.algorithm1`. To save time, each step's rounds are folded into one matrix.

    On a changing graph, the matrices of the first 16 steps repeat.
    """
    matrices = map(network.topology.matrix, count())
    folded = [
        reduce(lambda product, matrix: matrix @ product, islice(matrices, rounds))
        for _ in range(1 if network.static else 16)
    ]
    optimizer = tdp.DProx.algorithm1(
        [torch.from_numpy(problem.start()).requires_grad_()],
        problem.L,
        problem.mu,
        rounds=1,
        prox=tdp.prox.L1(problem.weight),
        communicator=tdp.SimulatedGossip(tdp.topology.sequence(folded)),
    )
    return delivered(problem, optimizer)


def delivered(problem: Logistic, optimizer: tdp.DProx) -> Run:
    """Run an optimizer, and yield the weights that its user would get."""
    while True:
        take_step(problem, optimizer)
        yield delivered_weights(optimizer)


def take_step(problem: Logistic, optimizer: tdp.DProx) -> None:
    (param,) = optimizer.param_groups[0]["params"]
    param.grad = torch.from_numpy(problem.gradient(param.detach().numpy()))
    optimizer.step()


def delivered_weights(optimizer: tdp.DProx) -> np.ndarray:
    with optimizer.evaluating():
        return optimizer.param_groups[0]["params"][0].detach().numpy().copy()


def _fast_mix(network: Network, reach: float, rounds: int, fast: bool) -> Iterator[np.ndarray]:
    """Yield the matrix that each call of FastMix applies."""
    root = (1 - network.second_eigenvalue(reach) ** 2) ** 0.5
    weight = (1 - root) / (1 + root) if fast else 0.0
    matrices = network.matrices(reach)
    while True:
        product = previous = np.eye(network.topology.size)
        for _ in range(rounds):
            product, previous = (1 + weight) * next(matrices) @ product - weight * previous, product
        yield product
        while network.static:
            yield product


def _nesterov(inverse_condition: float) -> float:
    q = inverse_condition**0.5
    return (1 - q) / (1 + q)
