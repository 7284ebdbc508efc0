"""Seconds to a relative error of 1e-8 on a ring of 16, beside the NIDS of the tvopt package.

python -m benchmarks.convex.wall_time FILE     (a LIBSVM file, such as mushrooms)

Both use the same sparse products for their gradients. The steps that each needs are found first,
so that no check of the error is timed.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import torch
from scipy import sparse
from tvopt import costs, distributed_solvers, networks, sets

from benchmarks.convex import baselines
from benchmarks.convex.convergence import STEPS, TOLERANCE
from benchmarks.convex.problems import Logistic, read_libsvm
from benchmarks.convex.tuning import Trial, grid, race
from torchdprox import topology


class ShardCost(costs.Cost):
    """One worker's loss. tvopt's own logistic cost fails on NumPy 2.4."""

    def __init__(self, shard: sparse.csr_matrix, mu: float) -> None:
        super().__init__(sets.R(shard.shape[1], 1))
        self.shard, self.mean, self.mu = shard, sparse.csr_matrix(shard.T / shard.shape[0]), mu
        self.smooth = 1

    def gradient(self, x: np.ndarray, *_: object) -> np.ndarray:
        return self.mu * x - self.mean @ (1 / (1 + np.exp(np.minimum(self.shard @ x, 300))))


def time_tvopt(problem: Logistic, ring: topology.Topology, steps: tuple[float, ...]) -> float:
    # tvopt mixes with (I + W)/2, so W is stretched to make that the tuned matrix.
    network = baselines.Network(ring)
    trials = grid(baselines.nids, problem, network, step=steps, reach=(1, 1.3))
    best = race(problem, trials, TOLERANCE, cap=500_000)
    weights = network.matrix(0, 2 * best.setting["reach"])
    adjacency = (weights != 0) & ~np.eye(ring.size, dtype=bool)
    task = {
        "f": costs.SeparableCost([ShardCost(shard, problem.mu) for shard in problem.shards]),
        "g": costs.SeparableCost([costs.Norm_1(problem.shape[1], problem.weight)] * ring.size),
        "network": networks.Network(adjacency.astype(float), weights),
    }
    start = time.perf_counter()
    x = distributed_solvers.nids(task, best.setting["step"] / problem.L, num_iter=best.gradients)
    seconds = time.perf_counter() - start
    error = problem.error(x[:, 0].T)
    print(f"tvopt NIDS {best.setting}: {best.gradients:,} steps, {seconds:.1f} s, {error=:.1e}")
    return seconds


def time_dprox(problem: Logistic, ring: topology.Topology) -> float:
    run = baselines.delivered(problem, baselines.default_optimizer(problem, ring))
    steps = Trial(run, 1).advance(problem, 100_000, TOLERANCE).gradients
    start = time.perf_counter()
    optimizer = baselines.default_optimizer(problem, topology.ring(ring.size))
    for _ in range(steps):
        baselines.take_step(problem, optimizer)
    seconds = time.perf_counter() - start
    error = problem.error(baselines.delivered_weights(optimizer))
    print(f"DProx.from_constants: {steps:,} steps, {seconds:.2f} s, {error=:.1e}")
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    torch.set_num_threads(1)
    ring = topology.ring(16)
    problem = Logistic(*read_libsvm(parser.parse_args().file), ring.size)
    seconds = time_dprox(problem, ring)
    for steps in [(1.9,), STEPS]:
        print(f"  {time_tvopt(problem, ring, steps) / seconds:.1f} times as long")


if __name__ == "__main__":
    main()
