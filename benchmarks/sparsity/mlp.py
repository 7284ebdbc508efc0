"""Accuracy and exact zeros of an MLP, against pruning and against exact averaging.

    python -m benchmarks.sparsity.mlp --mnist FILE

A seed fixes the test rows, the first weights and every batch, so all methods see the same data.
"""

from __future__ import annotations

import argparse
import copy
import itertools
import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch.optim import Optimizer
from tqdm import tqdm

import torchdprox as tdp
from benchmarks.harness.search import Cache
from benchmarks.sparsity.pruning import prune_gradually
from examples.example_data import draw, load_images, split

WORKERS, BATCH, LR, L1_WEIGHT = 8, 16, 0.05, 1e-3
SHARES, RATES, DECAYS = (90, 95, 98), (0.1, 0.2, 0.4, 0.8), (1e-3, 3e-4, 3e-3)
TUNING_SEEDS = (1000, 1001, 1002)
Groups = list[dict]

# The learning rate's factor, by the share of the run that is done.
SCHEDULES: dict[str, Callable[[float], float]] = {
    "cosine": lambda done: (1 + math.cos(math.pi * done)) / 2,
    "constant": lambda done: 1.0,
    "warm-up from zero": lambda done: min(10 * done, SCHEDULES["cosine"](done)),
    "warm restarts": lambda done: SCHEDULES["cosine"](3 * done % 1),
    "dip to nearly zero": lambda done: 1e-6 if 0.5 <= done < 0.51 else 1.0,
}


class Score(NamedTuple):
    accuracy: float
    zeros: float  # Both are percentages.
    sent: float = 0  # Bytes for each worker and step, from the end of the ramp.


def nesterov(groups: Groups, lr: float, weight_decay: float) -> Optimizer:
    return torch.optim.SGD(groups, lr, 0.9, weight_decay=weight_decay, nesterov=True, fused=True)


class Trial:
    """One seed's data and first weights, and the ways to train on them."""

    def __init__(self, images: Tensor, labels: Tensor, steps: int, seed: int) -> None:
        torch.manual_seed(seed)
        self.inputs, self.labels = images.flatten(1), labels
        shards, self.test = split(labels, WORKERS)
        self.batches = [draw(shards, BATCH) for _ in range(steps)]
        self.start = nn.Sequential(nn.Linear(images[0].numel(), 64), nn.ReLU(), nn.Linear(64, 10))

    def gossip(
        self,
        schedule: str = "cosine",
        weight: float = L1_WEIGHT,
        *,
        compression: str | None = None,
        correction: bool = True,
    ) -> tuple[Score, Score]:
        """DProx on a ring: the score after `finalize()`, and the worst worker's after `eval()`."""
        workers = tdp.Replicas(self.start, WORKERS)
        gossip = tdp.SimulatedGossip(tdp.topology.ring(WORKERS), compression=compression)
        groups = tdp.param_groups(workers, layers={"0": tdp.prox.L1(weight)})
        optimizer = tdp.DProx(groups, LR, communicator=gossip, rounds=1, correction=correction)
        self.train(optimizer, partial(self.summed_loss, workers), schedule)
        optimizer.eval()
        worst = min(self.score(workers.worker(index)) for index in range(WORKERS))
        optimizer.finalize()
        return self.score(workers.worker(0)), worst

    def exact(self, schedule: str = "cosine", weight: float = L1_WEIGHT) -> Score:
        """DProx with exact averaging, which is one worker that takes all workers' batches."""
        model = copy.deepcopy(self.start)
        optimizer = tdp.DProx(tdp.param_groups(model, layers={"0": tdp.prox.L1(weight)}), LR)
        self.train(optimizer, lambda step, rows: self.pooled_loss(model, rows), schedule)
        optimizer.finalize()
        return self.score(model)

    def to_size(self, zeros: float, build: Callable[[Groups], Optimizer]) -> Score:
        """`Sparsity` on both layers, on all workers."""
        workers = tdp.Replicas(self.start, WORKERS)
        target = tdp.prox.Sparsity(zeros / 100, len(self.batches)) if zeros else None
        optimizer = build(tdp.param_groups(workers, layers={nn.Linear: target}))
        network, totals = optimizer.communicator, []
        optimizer.register_step_post_hook(lambda *_: totals.append(network.bytes_sent))
        self.train(optimizer, partial(self.summed_loss, workers), "cosine")
        optimizer.finalize()
        sent = np.diff(totals[round(0.7 * len(totals)) - 1 :]).mean() / WORKERS
        return self.score(workers.worker(0), both_layers=True)._replace(sent=sent)

    def decentralized(self, zeros: float, lr: float, weight_decay: float) -> Score:
        gossip = tdp.SimulatedGossip(tdp.topology.ring(WORKERS))
        inner = partial(torch.optim.AdamW, lr=lr, weight_decay=weight_decay, fused=True)
        return self.to_size(zeros, lambda groups: tdp.Decentralized(inner(groups), gossip, every=4))

    def streaming(self, zeros: float, lr: float, weight_decay: float) -> Score:
        gossip = tdp.SimulatedAllReduce(WORKERS, compression="int4")
        inner = partial(nesterov, lr=lr, weight_decay=weight_decay)
        return self.to_size(zeros, lambda groups: tdp.Streaming(inner(groups), gossip, every=4))

    def alone(self, zeros: float, lr: float, weight_decay: float) -> Score:
        """Nesterov SGD on one machine, with `Sparsity` on both layers."""
        model = copy.deepcopy(self.start)
        groups = tdp.param_groups(model, tdp.prox.Sparsity(zeros / 100, len(self.batches)))
        optimizer = tdp.Decentralized(nesterov(groups, lr, weight_decay), every=4)
        self.train(optimizer, lambda step, rows: self.pooled_loss(model, rows), "cosine")
        optimizer.finalize()
        return self.score(model, both_layers=True)

    def pruned(self, zeros: float, lr: float, weight_decay: float) -> Score:
        """Nesterov SGD on one machine, with gradual magnitude pruning of both layers together."""
        model = copy.deepcopy(self.start)
        groups = tdp.param_groups(model, layers={nn.Linear: None})
        optimizer = nesterov(groups, lr, weight_decay)
        prune_gradually(optimizer, groups[0]["params"], zeros / 100, len(self.batches))
        self.train(optimizer, lambda step, rows: self.pooled_loss(model, rows), "cosine")
        return self.score(model, both_layers=True)

    def summed_loss(self, workers: tdp.Replicas, step: int, rows: Tensor) -> Tensor:
        return workers.loss(cross_entropy, workers(self.inputs[rows]), self.labels[rows])

    def pooled_loss(self, model: nn.Module, rows: Tensor) -> Tensor:
        return cross_entropy(model(self.inputs[rows.flatten()]), self.labels[rows.flatten()])

    def train(
        self, optimizer: Optimizer, loss: Callable[[int, Tensor], Tensor], schedule: str
    ) -> None:
        factor, steps = SCHEDULES[schedule], len(self.batches)
        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: factor(step / steps))
        for step, rows in enumerate(self.batches):
            optimizer.zero_grad()
            loss(step, rows).backward()
            optimizer.step()
            scheduler.step()

    @torch.no_grad()
    def score(self, model: nn.Module, *, both_layers: bool = False) -> Score:
        correct = model(self.inputs[self.test]).argmax(1) == self.labels[self.test]
        report = tdp.report.sparsity(model)
        zeros = (report if both_layers else report["0"]).fraction
        return Score(100 * correct.double().mean().item(), 100 * zeros)


def mean(scores: Sequence[Score]) -> Score:
    return Score(*np.mean(scores, axis=0))


def cell(score: Score) -> str:
    return f"{score.accuracy:.1f} / {score.zeros:.1f}"


def difference(ours: Sequence[Score], theirs: Sequence[Score]) -> str:
    gaps = np.subtract(ours, theirs)[:, 0]
    return f"{gaps.mean():+.2f} ± {gaps.std(ddof=1) / math.sqrt(len(gaps)):.2f}"


def print_row(*cells: str) -> None:
    tqdm.write(f"| {' | '.join(cells)} |")


def compare_schedules(trials: Sequence[Trial]) -> None:
    runs: dict[str, tuple[str, dict]] = {name: (name, {}) for name in SCHEDULES}
    runs |= {f"cosine, {bits}": ("cosine", {"compression": bits}) for bits in ("int8", "int4")}
    runs["cosine, no correction"] = ("cosine", {"correction": False})
    exact = cache(Trial.exact)
    print_row("Run", "Exact averaging", "Ring", "Difference ± s.e.", "Ring, worst worker")
    for name, (schedule, options) in tqdm(runs.items(), desc="schedules", leave=False):
        central = [exact(trial, schedule) for trial in trials]
        ring, worst = zip(*(trial.gossip(schedule, **options) for trial in trials), strict=True)
        gap = difference(ring, central)
        print_row(name, cell(mean(central)), cell(mean(ring)), gap, cell(mean(worst)))


class Method(NamedTuple):
    label: str
    run: Callable[[Trial, float, float, float], Score]
    rates: Sequence[float]
    decays: Sequence[float]
    tuning_seeds: int = 1


METHODS = {
    "pruning": Method("Magnitude pruning, one machine", Trial.pruned, RATES, DECAYS, 3),
    "alone": Method("Sparsity, one machine", Trial.alone, RATES, DECAYS),
    "decentralized": Method("Decentralized, AdamW", Trial.decentralized, (0.01,), (0.1,)),
    "streaming": Method("Streaming, SGD, int4", Trial.streaming, RATES[:3], (1e-3,)),
}
PEERS = ("pruning", "alone")


class Comparison:
    """With a `folder`, no run is computed twice. Empty it when the code or the data changes."""

    def __init__(self, trial: Callable[[int], Trial], seeds: int, folder: Path | None) -> None:
        self._trial, self._seeds, self._cache = cache(trial), range(seeds), Cache(folder)

    def scores(self, name: str, zeros: int) -> list[Score]:
        return [self._score(name, seed, zeros, *self.tuned(name)) for seed in self._seeds]

    def tuned(self, name: str) -> tuple[float, float]:
        """The best rate, and then the best weight decay, at the highest share."""
        method = METHODS[name]
        if len(method.rates) == len(method.decays) == 1:
            return method.rates[0], method.decays[0]

        def accuracy(lr: float, decay: float) -> float:
            seeds = TUNING_SEEDS[: method.tuning_seeds]
            return mean([self._score(name, seed, max(SHARES), lr, decay) for seed in seeds])[0]

        lr = max(method.rates, key=lambda lr: accuracy(lr, method.decays[0]))
        return lr, max(method.decays, key=partial(accuracy, lr))

    def print(self, names: Sequence[str], shares: Sequence[int]) -> None:
        """Print each method's scores, and how far it is ahead of the peers among them."""
        peers = [name for name in names if name in PEERS]
        print_row("Method", "lr, decay", "Zeros", "Score", "Bytes", *(f"− {p}" for p in peers))
        for zeros, name in itertools.product(shares, names):
            scores = self.scores(name, zeros)
            gaps = [difference(scores, self.scores(peer, zeros)) for peer in peers]
            cells = f"{zeros}%", cell(mean(scores)), f"{mean(scores).sent:.0f}", *gaps
            print_row(METHODS[name].label, str(self.tuned(name)), *cells)

    def _score(self, name: str, seed: int, *recipe: float) -> Score:
        trial = self._trial(seed)
        run = partial(METHODS[name].run, trial, *recipe)
        return Score(*self._cache.get(name, [len(trial.batches), seed, *recipe], run))


def plot(curves: dict[str, list[Score]], output: Path) -> None:
    figure, panel = plt.subplots(figsize=(6.4, 4), layout="constrained")
    for (name, scores), marker in zip(curves.items(), "os^vD", strict=False):
        accuracy, zeros, _ = np.transpose(scores)
        panel.plot(100 - zeros, accuracy, marker=marker, label=name)
    panel.set(xscale="log", xlabel="nonzero weights", ylabel="test accuracy, %")
    panel.set_xticks([2, 5, 10], ["2%", "5%", "10%"])
    panel.minorticks_off()
    panel.grid(alpha=0.3)
    panel.legend()
    figure.savefig(output, dpi=120)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mnist", type=Path, help="a CSV file: 784 pixels, then the label")
    parser.add_argument("--steps", type=int, default=1500)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--output", type=Path, default="sparsity.png")
    parser.add_argument("--schedules", action="store_true", help="compare L1's schedules instead")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--shares", nargs="+", type=int, default=SHARES)
    parser.add_argument("--cache", type=Path, help="a folder that keeps each run's score")
    args = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # The momentum of dead weights would be slow.
    data = load_images(args.mnist)
    trial = partial(Trial, *data, args.steps)
    if args.schedules:
        print(f"Accuracy / zeros in the first layer, in percent. Means of {args.seeds} seeds:")
        compare_schedules([trial(seed) for seed in range(args.seeds)])
    else:
        print(f"Accuracy / zeros in both layers, in percent. Means of {args.seeds} seeds:")
        comparison = Comparison(trial, args.seeds, args.cache)
        comparison.print(args.methods, args.shares)
        curves = {
            METHODS[name].label: [mean(comparison.scores(name, z)) for z in sorted(args.shares)]
            for name in args.methods
        }
        plot(curves, args.output)
        dense = Trial(*data, steps=40, seed=0).streaming(0, 0.05, 0)  # Every period sends as much.
        print(f"Without zeros, Streaming sends {dense.sent:.0f} bytes for each worker and step.")


if __name__ == "__main__":
    main()
