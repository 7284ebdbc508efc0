"""Levels in geometric steps, for the blocks whose small entries even steps would lose.

A message that is quantised directly gets no second chance at what rounds to zero, and an optimizer
such as Adam makes as much of a small gradient as of a large one. The bytes stay the same: such a
block has a negative scale, whose last byte says how many octaves its levels span.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torchdprox._device import Scratch, on_host
from torchdprox.gossip.compression.base import Codec

# A block is graded if over 1/8 of its entries are small, or over 1/64 are tiny. Of normally
# distributed entries in four bits, about 1/50 and 1/900 are.
_SMALL = 2.0**-4  # Of an even step.
_TINY = 2.0**-11  # Of the largest entry.
_SPAN_UNIT = 1 / 8  # Octaves.


class Graded:
    """Stands in for `Int8` or `Int4`, and gives their very codes for all other blocks."""

    fused = None  # The kernel that mixes codes knows only even steps.

    def __init__(self, even: Codec, scratch: Scratch) -> None:
        self._even, self._scratch = even, scratch
        self.format, self.new_codes = even.format, even.new_codes
        self._top = even.level_count // 2

    def encode(self, message: Tensor, base: None, codes: Tensor) -> None:
        self._even.encode(message, None, codes)
        scales, packed = self._even.split(codes)
        steps = self._blocks(message).div_(scales.to(message.dtype))
        graded = self._is_spread(steps)
        if (at := _where(graded)) is None:
            return
        levels, span = self._nearest_levels(steps[at])
        new_packed = torch.empty_like(packed[at])
        self._even.quantise(_stacked(levels), _stacked(span.clone()), _stacked(new_packed))
        marked = (-scales[at]).view(torch.int32) & ~0xFF | (span / _SPAN_UNIT).int()
        packed[at] = torch.where(graded[at], new_packed, packed[at])
        scales[at] = torch.where(graded[at], marked.view(torch.float32), scales[at])

    def decode(self, codes: Tensor, base: None, out: Tensor) -> Tensor:
        self._even.decode(codes, None, out)
        scales, packed = self._even.split(codes)
        graded = scales < 0
        if (at := _where(graded)) is None:
            return out
        blocks = self._blocks(out)
        levels = torch.empty_like(blocks[at])
        self._even.levels(_stacked(packed[at]), _stacked(levels))
        span = (scales[at].view(torch.int32) & 0xFF).to(levels.dtype) * _SPAN_UNIT
        sizes = levels.abs().sub_(self._top).mul_(span / (self._top - 1)).exp2_()
        values = sizes.mul_(levels.sign_()).mul_(scales[at].to(sizes.dtype) * -self._top)
        blocks[at] = torch.where(graded[at], values, blocks[at])
        return out.copy_(blocks.flatten(1)[:, : out.shape[1]])

    def _is_spread(self, steps: Tensor) -> Tensor:
        sizes = torch.abs(steps, out=self._scratch.like("graded sizes", steps))
        flags = self._scratch.like("graded flags", steps)

        def up_to(limit: float) -> Tensor:
            return torch.le(sizes, limit, out=flags).sum(2, keepdim=True)

        zeros = up_to(0)
        entries, small = steps.shape[2] - zeros, up_to(_SMALL) - zeros
        tiny = up_to(_TINY * self._top) - zeros
        return ((small > 1) & (small > entries / 8)) | (tiny > entries / 64)

    def _nearest_levels(self, steps: Tensor) -> tuple[Tensor, Tensor]:
        """Return them, and the span, which reaches down to most of the small entries."""
        sizes = steps.abs()
        depths = (self._top / sizes).log2_().clamp_(max=256 * _SPAN_UNIT + 2)
        small = ((sizes > 0) & (sizes <= _SMALL)).to(steps.dtype)
        count = small.sum(-1, keepdim=True).clamp_(min=1)
        mean = (depths * small).sum(-1, keepdim=True) / count
        variance = (depths - mean).square_().mul_(small).sum(-1, keepdim=True) / count
        span = ((mean + 1.5 * variance.sqrt()) / _SPAN_UNIT).ceil_().clamp_(1, 255) * _SPAN_UNIT
        spacing = span / (self._top - 1)
        halfway = ((1 + spacing.exp2()) / 2).log2_()  # In octaves above the lower of two levels.
        levels = (self._top + 1 - (depths + halfway) / spacing).floor_().clamp_(1, self._top)
        return levels.mul_(depths < span + 1).mul_(steps.sign()), span

    def _blocks(self, matrix: Tensor) -> Tensor:
        """Return a zero-padded copy with the axes (row, block, entry)."""
        _, count, width, _ = self.format
        shape = matrix.new_empty(()).expand(len(matrix), count, width)
        blocks = self._scratch.like("graded blocks", shape)
        blocks.flatten(1)[:, : matrix.shape[1]] = matrix
        blocks.flatten(1)[:, matrix.shape[1] :] = 0
        return blocks


def _where(graded: Tensor) -> Any:
    """Return an index of the blocks to work on. An accelerator is not asked, and takes all."""
    if not on_host(graded):
        return ...
    return graded.squeeze(2).nonzero(as_tuple=True) if graded.any() else None


def _stacked(blocks: Tensor) -> Tensor:
    return blocks if blocks.ndim == 3 else blocks.unsqueeze(0)
