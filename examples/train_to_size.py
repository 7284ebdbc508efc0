"""Train on four simulated workers to a chosen size, shrink the model, and time it.

python examples/train_to_size.py transformer [FILE ...]
python examples/train_to_size.py resnet [MNIST]
"""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from pathlib import Path

import torch
from character_model import (
    Corpus,
    Transformer,
    next_character_loss,
    stand_in_texts,
    warm_up_and_decay,
)
from example_data import load_images, read_text, split
from torch import Tensor, nn
from torch.utils.benchmark import Timer
from tqdm import trange

import torchdprox as tdp
from torchdprox.prox import Sparsity

WORKERS = 4


class Text:
    """A transformer, with one text for each worker. It loses heads and MLP neurons."""

    steps, lr, width, heads = 1000, 0.015, 96, 6

    def __init__(self, files: list[Path]) -> None:
        self.corpus = Corpus(list(map(read_text, files)) or stand_in_texts())
        self.model = Transformer(len(self.corpus.characters), self.width, heads=self.heads)
        self.example = self.corpus.held_out[0][:64]

    def targets(self, steps: int) -> dict[str, Sparsity]:
        return {
            "*.mlp.2": Sparsity(0.6, steps, dim="inputs"),
            "*.attention.out": Sparsity(0.5, steps, dim="inputs", size=self.width // self.heads),
        }

    def loss(self, workers: tdp.Replicas) -> Tensor:
        inputs, targets = self.corpus.draw(WORKERS)
        return workers.loss(next_character_loss, workers(inputs), targets)

    def batches(self) -> None:
        """It has no running statistics to fit."""

    def score(self, model: nn.Module) -> float:
        return self.corpus.validation_loss(model)


class Residual(nn.Sequential):
    def forward(self, x: Tensor) -> Tensor:
        return (x + super().forward(x)).relu()


class Images:
    """A residual network, on a Dirichlet split of digits. It loses filters inside its blocks."""

    steps, lr, width = 600, 0.015, 24

    def __init__(self, files: list[Path]) -> None:
        self.images, self.labels = load_images(files[0] if files else None)
        (train,), self.test = split(self.labels, 1)
        parts = tdp.data.split_dirichlet(self.labels[train], WORKERS, alpha=3.0)
        self.shards = [train[part] for part in parts]
        width, stride = self.width, 4 if self.images.shape[-1] > 16 else 2

        def layer() -> list[nn.Module]:
            return [nn.Conv2d(width, width, 3, padding=1, bias=False), nn.BatchNorm2d(width)]

        self.model = nn.Sequential(
            nn.Conv2d(1, width, stride + 3, stride, padding=2),
            nn.ReLU(),
            *(Residual(*layer(), nn.ReLU(), *layer()) for _ in range(3)),
            nn.AdaptiveAvgPool2d(1),
            nn.Flatten(),
            nn.Linear(width, 10),
        )
        self.example = self.images[self.test[:64]]

    def targets(self, steps: int) -> dict[str, Sparsity]:
        return {"?.3": Sparsity(0.65, steps, dim="inputs")}

    def draw(self, batch: int) -> Tensor:
        return torch.stack([shard[torch.randint(len(shard), (batch,))] for shard in self.shards])

    def loss(self, workers: tdp.Replicas) -> Tensor:
        rows = self.draw(16)
        outputs = workers(self.images[rows])
        return workers.loss(nn.functional.cross_entropy, outputs, self.labels[rows])

    def batches(self) -> Iterator[Tensor]:
        return (self.images[self.draw(64)] for _ in range(10))

    @torch.no_grad()
    def score(self, model: nn.Module) -> float:
        correct = model(self.images[self.test]).argmax(1) == self.labels[self.test]
        return 100 * correct.float().mean().item()


TASKS = {"transformer": (Text, "validation loss"), "resnet": (Images, "test accuracy, %")}


def train(task: Text | Images, steps: int, *, to_size: bool) -> nn.Module:
    workers = tdp.Replicas(task.model, WORKERS)
    layers = task.targets(steps)
    groups = tdp.param_groups(workers, layers=layers if to_size else dict.fromkeys(layers))
    gossip = tdp.SimulatedGossip(tdp.topology.one_peer_exponential(WORKERS))
    inner = torch.optim.AdamW(groups, task.lr, (0.9, 0.99), weight_decay=0.1, fused=True)
    optimizer = tdp.Decentralized(inner, gossip)
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, warm_up_and_decay(steps))
    optimizer.attach(workers, scheduler)
    for _ in trange(steps, desc="to size" if to_size else "dense", leave=False):
        optimizer.zero_grad()
        task.loss(workers).backward()
        optimizer.step()
        scheduler.step()
    optimizer.finalize(loader=task.batches())
    return workers.worker(0).eval()


@torch.no_grad()
def milliseconds(model: nn.Module, example: Tensor) -> float:
    timer = Timer("model(example)", globals={"model": model, "example": example})
    return 1e3 * timer.blocked_autorange(min_run_time=0.5).median


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", choices=TASKS)
    parser.add_argument("files", nargs="*", type=Path, help="without any, a stand-in is used")
    parser.add_argument("--steps", type=int)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", default="small.pt")
    args = parser.parse_args()
    torch.manual_seed(args.seed)
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # AdamW's moments of dead units would be slow.

    build, measure = TASKS[args.model]
    task = build(args.files)
    dense, sparse = (train(task, args.steps or task.steps, to_size=flag) for flag in (False, True))
    small, report = tdp.shrink(sparse, task.example[:2], report=True)
    print(report)
    for name, model in {"Dense": dense, "Shrunk": small}.items():
        size = sum(param.numel() for param in model.parameters())
        time = milliseconds(model, task.example)
        print(
            f"{name}: {size:,} parameters, {time:.2f} ms a batch, {measure} {task.score(model):.3f}"
        )
    tdp.save_shrunk(small, args.output)
    print(f"Saved {args.output}. Open it with torchdprox.load_shrunk(full_size_model, path).")


if __name__ == "__main__":
    main()
