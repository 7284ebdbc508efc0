"""Accuracy and exact zeros of an MLP, against exact averaging, pruning and an L1 loss term.

    python -m benchmarks.sparsity --mnist FILE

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
from torch.nn.utils import prune
from tqdm import tqdm

import torchdprox as tdp
from examples.example_data import draw, load_images, split

WORKERS, BATCH, LR, L1_WEIGHT = 8, 16, 0.05, 1e-3
L1_WEIGHTS = (1e-4, 3e-4, 1e-3, 3e-3, 1e-2)
TUNING_SEED = 1000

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
    zeros: float  # Of the first layer. Both are percentages.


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

        def loss(step: int, rows: Tensor) -> Tensor:
            return workers.loss(cross_entropy, workers(self.inputs[rows]), self.labels[rows])

        self.train(optimizer, loss, schedule)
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

    def pruned(self, zeros: float, gradual: bool, lr: float, weight_decay: float) -> Score:
        """SGD that prunes by magnitude and then fine-tunes, within the same number of steps.

        It prunes once at a third of the run, or along the cubic ramp of Zhu and Gupta (2017).
        """
        model, steps = copy.deepcopy(self.start), len(self.batches)
        layer, size = model[0], model.get_parameter("0.weight").numel()
        ramp = {steps * (2 + k) // 20: 1 - (1 - k / 10) ** 3 for k in range(1, 11)}
        plan = ramp if gradual else {steps // 3: 1.0}

        def loss(step: int, rows: Tensor) -> Tensor:
            if step in plan:
                done = int((layer.weight == 0).sum())
                wanted = round(plan[step] * zeros / 100 * size)
                prune.l1_unstructured(layer, "weight", max(wanted - done, 0))
            return self.pooled_loss(model, rows)

        self.train(nesterov(model, lr, weight_decay), loss, "cosine")
        prune.remove(layer, "weight")
        return self.score(model)

    def penalised(self, weight: float) -> nn.Sequential:
        """The model that SGD finds with an L1 term in the loss."""
        model = copy.deepcopy(self.start)
        first = model.get_parameter("0.weight")

        def loss(step: int, rows: Tensor) -> Tensor:
            return self.pooled_loss(model, rows) + weight * first.abs().sum()

        self.train(nesterov(model, LR, 0.0), loss, "cosine")
        return model

    def thresholded(self, model: nn.Sequential, zeros: float) -> Score:
        model = copy.deepcopy(model)
        prune.l1_unstructured(model[0], "weight", zeros / 100)
        prune.remove(model[0], "weight")
        return self.score(model)

    def pooled_loss(self, model: nn.Module, rows: Tensor) -> Tensor:
        return cross_entropy(model(self.inputs[rows.flatten()]), self.labels[rows.flatten()])

    def train(
        self, optimizer: torch.optim.Optimizer, loss: Callable[[int, Tensor], Tensor], schedule: str
    ) -> None:
        factor, steps = SCHEDULES[schedule], len(self.batches)
        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: factor(step / steps))
        for step, rows in enumerate(self.batches):
            optimizer.zero_grad()
            loss(step, rows).backward()
            optimizer.step()
            scheduler.step()

    @torch.no_grad()
    def score(self, model: nn.Module) -> Score:
        correct = model(self.inputs[self.test]).argmax(1) == self.labels[self.test]
        zeros = model.get_parameter("0.weight") == 0
        return Score(100 * correct.double().mean().item(), 100 * zeros.double().mean().item())


def nesterov(model: nn.Module, lr: float, weight_decay: float) -> torch.optim.SGD:
    return torch.optim.SGD(model.parameters(), lr, 0.9, weight_decay=weight_decay, nesterov=True)


def mean(scores: Sequence[Score]) -> Score:
    return Score(*np.mean(scores, axis=0))


def cell(score: Score) -> str:
    return f"{score.accuracy:.1f} / {score.zeros:.1f}"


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
        gaps = np.subtract(ring, central)[:, 0]
        gap = f"{gaps.mean():+.2f} ± {gaps.std(ddof=1) / math.sqrt(len(gaps)):.2f}"
        print_row(name, cell(mean(central)), cell(mean(ring)), gap, cell(mean(worst)))


def compare_methods(trials: Sequence[Trial], tuning: Trial) -> dict[str, list[Score]]:
    """Each method's curve. The peers are tuned anew for each sparsity that the ring reaches."""
    penalised = cache(Trial.penalised)
    recipes = list(itertools.product((False, True), (LR, 3 * LR), (0.0, 1e-3)))
    curves: dict[str, list[Score]] = {}
    for weight in tqdm(L1_WEIGHTS, desc="methods", leave=False):
        ring = mean([trial.gossip(weight=weight)[0] for trial in trials])
        cut = partial(Trial.thresholded, zeros=ring.zeros)
        recipe = max(recipes, key=lambda recipe: tuning.pruned(ring.zeros, *recipe))
        best = max(L1_WEIGHTS, key=lambda weight: cut(tuning, penalised(tuning, weight)))
        row = {
            "DProx, ring of 8": ring,
            "DProx, centralized": mean([t.exact(weight=weight) for t in trials]),
            "Magnitude pruning": mean([t.pruned(ring.zeros, *recipe) for t in trials]),
            "L1 loss, thresholded": mean([cut(t, penalised(t, best)) for t in trials]),
            "L1 loss, raw": mean([t.score(penalised(t, weight)) for t in trials]),
        }
        if not curves:
            print_row("L1 weight", *row, "Tuned (gradual, lr, decay), L1 weight")
        print_row(f"{weight:g}", *map(cell, row.values()), f"{recipe}, {best:g}")
        for name, score in row.items():
            curves.setdefault(name, []).append(score)
    return curves


def plot(curves: dict[str, list[Score]], output: Path) -> None:
    figure, panel = plt.subplots(figsize=(6.4, 4), layout="constrained")
    for (name, scores), marker in zip(curves.items(), "osD^x", strict=True):
        accuracy, zeros = np.transpose(scores)
        panel.plot(100 - zeros, accuracy, marker=marker, label=name)
    panel.set(xscale="log", xlabel="nonzero weights in the first layer", ylabel="test accuracy, %")
    panel.set_xticks([1, 3, 10, 30, 100], ["1%", "3%", "10%", "30%", "100%"])
    panel.grid(alpha=0.3)
    panel.legend()
    figure.savefig(output, dpi=120)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mnist", type=Path, help="a CSV file: 784 pixels, then the label")
    parser.add_argument("--steps", type=int, default=1500)
    parser.add_argument("--output", type=Path, default="sparsity.png")
    args = parser.parse_args()
    torch.set_num_threads(1)
    trial = partial(Trial, *load_images(args.mnist), args.steps)
    trials = [trial(seed) for seed in range(5)]
    print("Accuracy / exact zeros in the first layer, in percent. Means of 5 seeds:")
    compare_schedules(trials)
    print("\nMeans of 3 seeds:")
    plot(compare_methods(trials[:3], trial(TUNING_SEED)), args.output)


if __name__ == "__main__":
    main()
