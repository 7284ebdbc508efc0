"""The share of a run's CPU time that goes into masks, on 25 million weights.

python -m benchmarks.sparsity.masks
"""

import time
from statistics import fmean, median

import torch
from torch import nn

import torchdprox as tdp
from torchdprox.optim.participant import Participant

STEPS, BATCH, WIDTH, LAYERS = 1000, 128, 2048, 6
KINDS = {"entries": {}, "neurons": {"dim": "neurons"}, "2:4": {"within": 4}}


def timed_step(optimizer: torch.optim.Optimizer, model: nn.Module, inputs: torch.Tensor) -> float:
    start = time.process_time()
    optimizer.zero_grad()
    model(inputs).square().mean().backward()
    optimizer.step()
    return time.process_time() - start


def main() -> None:
    """Time a few steps and one choice of each kind, and weigh them by how often a run has them."""
    torch.set_num_threads(1)
    model = nn.Sequential(*(nn.Linear(WIDTH, WIDTH) for _ in range(LAYERS)))
    inputs = torch.randn(BATCH, WIDTH)
    for name, options in KINDS.items():
        target = tdp.prox.Sparsity(0.5, STEPS, **options)
        optimizer = tdp.DProx(tdp.param_groups(model, layers={nn.Linear: target}), 1e-3)
        # Of these steps, every fifth or ninth looks at the gradients.
        first = [timed_step(optimizer, model, inputs) for _ in range(19)][1:]
        usual, interval, choices = median(first), target.interval(1), []
        looking = 0.85 * STEPS * (fmean(first) - usual)
        for step in (20 * interval, STEPS):  # Each of these begins with a choice.
            Participant(optimizer).steps = step
            choices.append(timed_step(optimizer, model, inputs) - usual)
        choosing = looking + 0.75 * STEPS / interval * choices[0] + choices[1]
        print(
            f"{name:8} step {usual:.2f} s, choice {choices[0]:.2f} s, last choice "
            f"{choices[1]:.2f} s, looking {looking:.0f} s in all: "
            f"{choosing / (choosing + STEPS * usual):.1%} of the run"
        )


if __name__ == "__main__":
    main()
