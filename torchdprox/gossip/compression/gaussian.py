"""Two bits an entry: the four levels that suit normally distributed values best (Lloyd–Max)."""

from __future__ import annotations

import torch
from torch import Tensor

from torchdprox.gossip.compression.base import Codec

# In units of a block's root mean square.
_INNER, _OUTER, _EDGE = 0.4528, 1.51, 0.9816


class Int2(Codec):
    """A byte holds an entry from each quarter of the block: a bit each for size and sign."""

    name, bits, has_twin = "int2", 2, True
    scale_dtype = torch.bfloat16  # A float32 would add 6% to the bytes.
    coarse = True

    def quantise(self, blocks: Tensor, scales: Tensor, packed: Tensor) -> None:
        _, count, width = blocks.shape
        squares = blocks.square().sum(2, keepdim=True)
        squares[:, :-1] /= width
        squares[:, -1] /= self.columns - (count - 1) * width  # The padding does not count.
        scales.copy_(squares.sqrt_().float())
        is_outer = blocks.abs() > _EDGE * scales.to(blocks.dtype)
        codes = is_outer.view(torch.int8).add_((blocks < 0).view(torch.int8), alpha=2)
        packed.zero_()
        for place, quarter in enumerate(codes.chunk(4, dim=2)):
            packed |= quarter << 2 * place

    def levels(self, packed: Tensor, blocks: Tensor) -> None:
        table = blocks.new_tensor([_INNER, _OUTER, -_INNER, -_OUTER])
        for place, quarter in enumerate(blocks.chunk(4, dim=2)):
            quarter.copy_(table[((packed >> 2 * place) & 3).int()])
