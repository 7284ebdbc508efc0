"""The peer of `Sparsity`: gradual magnitude pruning (Zhu and Gupta, 2017)."""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor


def prune_gradually(
    optimizer: torch.optim.Optimizer, weights: Sequence[Tensor], fraction: float, steps: int
) -> None:
    """Make the optimizer prune the smallest of all `weights`, on a cubic from 10% to 70%."""
    kept = [torch.ones_like(weight) for weight in weights]
    ramp = {round(steps * (0.1 + 0.6 * k / 36)): 1 - (1 - k / 36) ** 3 for k in range(1, 37)}
    counter = itertools.count(1)

    @torch.no_grad()
    def prune(*_: object) -> None:
        torch._foreach_mul_(weights, kept)
        if (step := next(counter)) in ramp:
            sizes = torch.cat([weight.abs().flatten() for weight in weights])
            smallest = sizes.topk(round(fraction * ramp[step] * len(sizes)), largest=False).indices
            masks = torch.ones_like(sizes).index_fill_(0, smallest, 0)
            for mask, new in zip(kept, masks.split([w.numel() for w in weights]), strict=True):
                mask.copy_(new.view_as(mask))
            torch._foreach_mul_(weights, kept)

    optimizer.register_step_post_hook(prune)
