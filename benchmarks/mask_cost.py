"""The share of a run that goes into choosing masks, on 100 million weights.

python -m benchmarks.mask_cost
"""

import time

import torch
from torch import nn

import torchdprox as tdp
from torchdprox.optim.engine import pruning

STEPS, BATCH, WIDTH, LAYERS = 1000, 128, 2048, 24
KINDS = {"entries": {}, "neurons": {"dim": "neurons"}, "2:4": {"within": 4}}


def main() -> None:
    """Time a few steps and one choice of each kind, and weigh them by how often a run has them."""
    torch.set_num_threads(1)
    model = nn.Sequential(*(nn.Linear(WIDTH, WIDTH) for _ in range(LAYERS)))
    inputs = torch.randn(BATCH, WIDTH)
    for name, options in KINDS.items():
        target = tdp.prox.Sparsity(0.5, STEPS, **options)
        optimizer = tdp.DProx(tdp.param_groups(model, layers={nn.Linear: target}), 1e-3)
        times = []
        for _ in range(3):
            start = time.perf_counter()
            optimizer.zero_grad()
            model(inputs).square().mean().backward()
            optimizer.step()
            times.append(time.perf_counter() - start)
        interval, engine = target.interval(1), optimizer._current_engine()
        choices = []
        for step in (20 * interval, STEPS):
            start = time.perf_counter()
            with torch.no_grad():
                parts = engine.groups, engine.state, engine.communicator
                pruning.renew_masks(*parts, step, 1, engine._importance)
            choices.append(time.perf_counter() - start)
        choosing = 0.75 * STEPS / interval * choices[0] + choices[1]
        print(
            f"{name:8} step {min(times):.2f} s, choice {choices[0]:.2f} s, last choice "
            f"{choices[1]:.2f} s: {choosing / (choosing + STEPS * min(times)):.1%} of the run"
        )


if __name__ == "__main__":
    main()
