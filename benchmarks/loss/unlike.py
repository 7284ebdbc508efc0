"""`Streaming` on very unlike shards, in the simulator.

python -m benchmarks.loss.unlike mnist FILE         accuracy beside `Decentralized`
python -m benchmarks.loss.unlike logistic FILE...   distance from the optimum, on LIBSVM files

Each learning rate is the best of three, on a seed of its own.
"""

import argparse
import math
import statistics
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

import torchdprox as tdp
from benchmarks.convex.problems import Logistic, read_libsvm
from examples.example_data import draw, load_images, split

WORKERS, BATCH, TUNING_SEED = 8, 16, 1000
INNER = {
    "SGD": (partial(torch.optim.SGD, momentum=0.9, nesterov=True), (0.025, 0.05, 0.1)),
    "AdamW": (partial(torch.optim.AdamW, fused=True), (0.003, 0.006, 0.012)),
}
# The optimizer, its batch if that is not the whole shard, whether its rate decays, and the rates.
LOGISTIC = [
    ("Adam", 32, True, (0.002, 0.006, 0.02)),
    ("Adam", None, True, (0.002, 0.006, 0.02)),
    ("Adam", None, False, (0.002, 0.006, 0.02)),
    ("SGD", None, False, (0.1, 0.3, 1.0)),
]


def mlp() -> nn.Module:
    return nn.Sequential(nn.Flatten(), nn.Linear(784, 64), nn.ReLU(), nn.Linear(64, 10))


def cnn() -> nn.Module:
    first, second = nn.Conv2d(1, 8, 5, 2), nn.Conv2d(8, 16, 3, 2)
    return nn.Sequential(first, nn.ReLU(), second, nn.ReLU(), nn.Flatten(), nn.Linear(400, 10))


def train(
    optimizer: torch.optim.Optimizer,
    steps: int,
    backward: Callable[[], object],
    *,
    decays: bool = True,
) -> None:
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps if decays else math.inf)
    for _ in range(steps):
        optimizer.zero_grad()
        backward()
        optimizer.step()
        scheduler.step()
    optimizer.finalize()


def accuracy(
    data: tuple[Tensor, Tensor],
    build: Callable[[], nn.Module],
    wrap: Callable[..., torch.optim.Optimizer],
    inner: Callable[..., torch.optim.Optimizer],
    steps: int,
    lr: float,
    seed: int,
) -> float:
    torch.manual_seed(seed)
    (images, labels), workers = data, tdp.Replicas(build(), WORKERS)
    shards, test = split(labels, WORKERS)
    optimizer = wrap(
        inner(workers.parameters(), lr), tdp.SimulatedAllReduce(WORKERS, compression="int4")
    )

    def backward() -> None:
        rows = draw(shards, BATCH)
        workers.loss(cross_entropy, workers(images[rows]), labels[rows]).backward()

    try:
        train(optimizer, steps, backward)
    except tdp.NotFiniteError:
        return 0.0
    return 100 * (workers.worker(0)(images[test]).argmax(1) == labels[test]).double().mean().item()


def mnist(path: Path, every: int, steps: int, seeds: int) -> None:
    data = load_images(path)
    for build in (mlp, cnn):
        for name, (inner, rates) in INNER.items():
            for kind in (tdp.Streaming, tdp.Decentralized):
                run = partial(accuracy, data, build, partial(kind, every=every), inner, steps)
                lr = max(rates, key=lambda lr, run=run: run(lr, TUNING_SEED))
                mean = statistics.mean(run(lr, seed) for seed in range(seeds))
                print(
                    f"{build.__name__} {name:5} {kind.__name__:13} {mean:.1f}%  lr {lr}", flush=True
                )


def distance(
    problem: Logistic, name: str, batch: int | None, decays: bool, steps: int, lr: float, seed: int
) -> float:
    """From the optimum, relative to its length, after training with int2."""
    torch.manual_seed(seed)
    rows = torch.stack([torch.from_numpy(shard.toarray()) for shard in problem.shards])
    x = torch.zeros(problem.shape, dtype=torch.float64, requires_grad=True)
    network = tdp.SimulatedAllReduce(WORKERS, compression="int2")
    inner = getattr(torch.optim, name)([x], lr)
    optimizer = tdp.Streaming(inner, network, prox=tdp.prox.L1(problem.weight), every=4)

    def backward() -> None:
        if batch is None:
            x.grad = torch.from_numpy(problem.gradient(x.detach().numpy()))
            return
        drawn = rows[torch.arange(WORKERS)[:, None], torch.randint(rows.shape[1], (WORKERS, batch))]
        misfits = (-drawn @ x.detach().unsqueeze(2)).sigmoid()
        x.grad = problem.mu * x.detach() - (drawn * misfits).mean(1)

    train(optimizer, steps, backward, decays=decays)
    return problem.error(np.asarray(x.detach()))


def logistic(path: Path, steps: int, seeds: int) -> None:
    problem = Logistic(*read_libsvm(path), WORKERS, condition=100)
    for name, batch, decays, rates in LOGISTIC:
        run = cache(partial(distance, problem, name, batch, decays, steps))
        lr = min(rates, key=lambda lr, run=run: run(lr, TUNING_SEED))
        mean = statistics.mean(run(lr, seed) for seed in (range(seeds) if batch else [TUNING_SEED]))
        case = f"{name}, batches of {batch or 'all'}, {'cosine' if decays else 'constant'} rate"
        print(f"{path.name}, {case}: {mean:.2g}  lr {lr}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problem", choices=["mnist", "logistic"])
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--every", type=int, default=4, help="for MNIST")
    parser.add_argument("--steps", type=int, help="by default 600 for MNIST, and else 3,000")
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # The momentum of dead weights would be slow.
    for path in args.files:
        if args.problem == "mnist":
            mnist(path, args.every, args.steps or 600, args.seeds)
        else:
            logistic(path, args.steps or 3000, args.seeds)


if __name__ == "__main__":
    main()
