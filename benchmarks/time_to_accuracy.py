"""Seconds to a fixed test accuracy on MNIST, split by label over four ranks on slow links.

python -m benchmarks.time_to_accuracy --mnist FILE     (as root, for the network namespaces)

The steps do not depend on the link, so they are counted on loopback, with each method's best
learning rate. The time of a step is then measured at 500 Mbit/s.
"""

import argparse
import json
import math
import statistics
from pathlib import Path

import torch
import torch.distributed as dist
from torch import nn

from benchmarks.links import launch
from benchmarks.throughput import RANKS, join_ranks, time_block
from benchmarks.trainers import TRAINERS
from examples.example_data import draw, load_images, split

METHODS = ("DDP", "DDP, fp16 hook", "PostLocalSGD", "decent-dp", "DProx", "DProx, int8")
RATES = (0.2, 0.1, 0.4, 0.05)  # The likeliest first, since the best so far limits the others.
SEEDS, TUNING_SEED = range(5), 1000
BATCH, MEGABITS = 16, 500
CHECK_EVERY = 12  # A multiple of every method's period.


class Job:
    """One method on one seed's shards, batches and first weights."""

    def __init__(
        self, data: tuple[torch.Tensor, torch.Tensor], name: str, lr: float, seed: int
    ) -> None:
        torch.manual_seed(seed)
        self.pixels, self.labels = data[0].flatten(1), data[1]
        self.shards, self.test = split(self.labels, RANKS)
        self.model = nn.Sequential(
            nn.Linear(self.pixels.shape[1], 512), nn.ReLU(), nn.Linear(512, 10)
        )
        self.trainer = TRAINERS[name](self.model, lr)

    def step(self) -> None:
        rows = draw(self.shards, BATCH)[dist.get_rank()]
        self.trainer.step(self.pixels[rows], self.labels[rows])

    def accuracy(self) -> float:
        """The mean over ranks of the accuracy of each one's own model."""
        with self.trainer.evaluating(), torch.no_grad():
            correct = self.model(self.pixels[self.test]).argmax(1) == self.labels[self.test]
        total = correct.double().mean()
        dist.all_reduce(total)
        return float(total) / RANKS

    def steps_to(self, accuracy: float, limit: float) -> float:
        steps = 0
        while steps < limit:
            for _ in range(CHECK_EVERY):
                self.step()
            steps += CHECK_EVERY
            if self.accuracy() >= accuracy:
                return steps
        return math.inf


def count_steps(mnist: str, accuracy: float, limit: int) -> None:
    join_ranks()
    data, results = load_images(Path(mnist)), {}
    for name in METHODS:
        best = (math.inf, RATES[0])
        for lr in RATES:
            job = Job(data, name, lr, TUNING_SEED)
            best = min(best, (job.steps_to(accuracy, min(limit, best[0])), lr))
        lr = best[1]
        results[name] = lr, [Job(data, name, lr, seed).steps_to(accuracy, limit) for seed in SEEDS]
    print(json.dumps(results))


def time_steps(mnist: str) -> None:
    join_ranks()
    data = load_images(Path(mnist))
    jobs = {name: Job(data, name, min(RATES), 0) for name in METHODS}
    steps = 4 * CHECK_EVERY
    turns = [{name: time_block(job.step, steps, 4) for name, job in jobs.items()} for _ in range(5)]
    print(json.dumps({name: statistics.median(t[name] for t in turns) / steps for name in jobs}))


def on_ranks(call: str, megabits: int | None) -> dict:
    code = f"from benchmarks import time_to_accuracy; time_to_accuracy.{call}"
    return json.loads(launch(["-c", code], RANKS, megabits).splitlines()[-1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mnist", required=True, help="a CSV file: 784 pixels, then the label")
    parser.add_argument("--accuracy", type=float, default=0.92)
    parser.add_argument("--limit", type=int, default=1500, help="steps for each run")
    args = parser.parse_args()
    counts = on_ranks(f"count_steps{args.mnist, args.accuracy, args.limit}", None)
    seconds = on_ranks(f"time_steps({args.mnist!r})", MEGABITS)
    for name, (lr, steps) in counts.items():
        median = statistics.median(steps)
        print(
            f"{name:16} lr {lr:<5} {median:4} steps × {seconds[name] * 1e3:5.1f} ms = "
            f"{median * seconds[name]:5.1f} s   (steps by seed: {steps})"
        )


if __name__ == "__main__":
    main()
