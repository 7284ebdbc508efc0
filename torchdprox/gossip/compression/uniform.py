"""Eight or four bits an entry: the nearest of evenly spaced levels, up to a block's largest."""

from __future__ import annotations

import torch
from torch import Tensor

from torchdprox.gossip.compression.base import Codec

# Keeps the division finite, and decoded values clear of subnormal numbers.
_SMALLEST_SCALE = 1e-30


class Int8(Codec):
    name, level_count, has_twin = "int8", 255, True

    def quantise(self, blocks: Tensor, scales: Tensor, packed: Tensor) -> None:
        packed.copy_(_rounded(blocks, scales, 127))

    def levels(self, packed: Tensor, blocks: Tensor) -> None:
        blocks.copy_(packed)


class Int4(Codec):
    """A byte holds an entry of the block's first half, plus 16 times one of its second."""

    name, level_count, has_twin = "int4", 15, True

    def quantise(self, blocks: Tensor, scales: Tensor, packed: Tensor) -> None:
        low, high = _rounded(blocks, scales, 7).chunk(2, dim=2)
        packed.copy_(low.add_(high, alpha=16))

    def levels(self, packed: Tensor, blocks: Tensor) -> None:
        low, high = blocks.chunk(2, dim=2)
        torch.mul(low.copy_(packed), 1 / 16, out=high).round_()
        low.sub_(high, alpha=16)


def _rounded(blocks: Tensor, scales: Tensor, top_level: int) -> Tensor:
    largest = torch.maximum(blocks.amax(2, keepdim=True), blocks.amin(2, keepdim=True).neg_())
    scales.copy_(largest.div_(top_level).clamp_(min=_SMALLEST_SCALE))
    return blocks.div_(scales.to(blocks.dtype)).round_()
