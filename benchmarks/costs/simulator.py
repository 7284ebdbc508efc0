"""The simulator's speed and scaling: python -m benchmarks.costs.simulator"""

import copy
import multiprocessing
import resource
import time
from collections.abc import Callable

import torch
from torch import nn
from torch.nn.functional import cross_entropy

import torchdprox as tdp
from benchmarks.harness.timing import median_seconds

BATCH = 16


def mlp(inputs: int, hidden: int, classes: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, hidden), nn.ReLU(), nn.Linear(hidden, classes))


def batches(model: nn.Sequential, workers: int) -> tuple[torch.Tensor, torch.Tensor]:
    features = torch.randn(workers, BATCH, model[0].in_features)
    return features, torch.randint(model[2].out_features, (workers, BATCH))


def simulated(model: nn.Sequential, topology: tdp.topology.Topology) -> Callable[[], None]:
    """A whole training step, with gossip, correction and prox."""
    workers, gossip = tdp.Replicas(model, topology.size), tdp.SimulatedGossip(topology)
    optimizer = tdp.DProx(workers.parameters(), 0.01, prox=tdp.prox.L1(1e-4), communicator=gossip)
    features, labels = batches(model, topology.size)

    def step() -> None:
        optimizer.zero_grad()
        workers.loss(cross_entropy, workers(features), labels).backward()
        optimizer.step()

    return step


def looped(
    model: nn.Sequential, topology: tdp.topology.Topology, gossip: bool
) -> Callable[[], None]:
    """A model and a Nesterov SGD for each worker; with `gossip`, then one dense mixing product."""
    models = [copy.deepcopy(model) for _ in range(topology.size)]
    optimizers = [torch.optim.SGD(m.parameters(), 0.01, 0.9, nesterov=True) for m in models]
    features, labels = batches(model, topology.size)
    matrix = topology.matrix().float()

    def step() -> None:
        for each, optimizer, x, y in zip(models, optimizers, features, labels, strict=True):
            optimizer.zero_grad()
            cross_entropy(each(x), y).backward()
            optimizer.step()
        if gossip:
            with torch.no_grad():
                for params in zip(*(each.parameters() for each in models), strict=True):
                    mixed = torch.tensordot(matrix, torch.stack(params), dims=1)
                    for param, value in zip(params, mixed, strict=True):
                        param.copy_(value)

    return step


def at_scale(rows: int, columns: int) -> tuple[float, float, float, float]:
    """Return the seconds to build and for a step, the peak megabytes, and those added."""
    torch.set_num_threads(1)
    simulated(mlp(20, 32, 2), tdp.topology.ring(100))()  # Imports are no part of the cost.
    before = peak_megabytes()
    start = time.perf_counter()
    step = simulated(mlp(20, 32, 2), tdp.topology.torus(rows, columns))
    built = time.perf_counter() - start
    seconds = median_seconds({"step": step}, calls=4)["step"]
    return built, seconds, peak_megabytes(), peak_megabytes() - before


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def main() -> None:
    torch.set_num_threads(1)
    print("MLP 20-32-2 on a torus")
    for shape in [(25, 40), (100, 100), (250, 400)]:
        with multiprocessing.get_context("spawn").Pool(1) as fresh_process:
            built, seconds, peak, added = fresh_process.apply(at_scale, shape)
        print(
            f"  {shape[0] * shape[1]:7,} workers: built in {built:.2f} s, {seconds * 1e3:.1f} ms a "
            f"step, {peak:.0f} MB at the peak, of which {added:.0f} MB added"
        )

    print("256 workers on a ring")
    ring = tdp.topology.ring(256)
    for widths in [(10, 16, 2), (20, 32, 2), (64, 32, 10)]:
        model = mlp(*widths)
        steps = {
            "simulator": simulated(model, ring),
            "loop": looped(model, ring, gossip=True),
            "loop without gossip": looped(model, ring, gossip=False),
        }
        seconds = median_seconds(steps, calls=5)
        results = (
            f"{name} {value * 1e3:.1f} ms ({value / seconds['simulator']:.1f}×)"
            for name, value in seconds.items()
        )
        print(f"  MLP {'-'.join(map(str, widths))}: {', '.join(results)}")


if __name__ == "__main__":
    main()
