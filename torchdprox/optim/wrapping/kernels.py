"""Passes over a bucket that follow the inner optimizer's step."""

from __future__ import annotations

import torch
from torch import Tensor

from torchdprox._device import flushed, slices
from torchdprox.optim.engine.bucket import Bucket

_PULL_RATE = 0.05  # Of the running mean of what the mask takes away in a step.


def masked(bucket: Bucket, weights: Tensor) -> Tensor:
    """Zero the pruned weights, and remember how far they had moved."""
    matrices = weights, bucket.state.pruned, bucket.state.pull
    for x, pruned, pull in slices(*(matrix.view(1, -1) for matrix in matrices)):
        moved = bucket.scratch.like("moved", x).copy_(pruned.view(torch.uint8)).mul_(x)
        pull.lerp_(moved, _PULL_RATE)
        flushed(pull, 1e-30, out=pull)  # Subnormal numbers are slow.
        x.sub_(moved)
    return weights


def sum_into(out: Tensor, first: Tensor, second: Tensor) -> None:
    """`out` may be on another device."""
    if out.device == first.device:
        torch.add(first, second, out=out)
    else:
        out.copy_(first + second)
