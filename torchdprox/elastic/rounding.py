"""Brings an old copy of some values up to date in four bits an entry.

The holders round their values to a grid that is a few times finer than the change since the copy
was made. What is sent is the number of grid lines between the two, from which the copy becomes
the rounded values bit for bit. Zeros stay zeros, and what has not changed is not rounded.

A grid has an exponent for each block of a flat tensor. Its lines are that power of two apart.
"""

from __future__ import annotations

import torch
from torch import Tensor

_BLOCK = 256
_UNCHANGED = torch.iinfo(torch.int16).min
_REACH, _OFFSET = 6, 8  # With the rounding of both ends, a count is within ±7.


def blocks_in(entries: int) -> int:
    return -(-entries // _BLOCK)


def grid_between(values: Tensor, copy: Tensor) -> Tensor | None:
    """Return the finest grid that serves, or None if the values must be sent as they are."""
    if torch.equal(values, copy):
        return torch.full((blocks_in(len(values)),), _UNCHANGED, dtype=torch.int16, device="cpu")
    if not values.is_floating_point():
        return None
    new = _blocks(values)
    gap = (new - _blocks(copy)).abs_().amax(1)
    if not gap.isfinite().all():
        return None
    overflowing = torch.frexp(new.abs_().amax(1)).exponent - 64
    exponents = torch.frexp(gap / _REACH).exponent.maximum(overflowing).clamp(min=-1000)
    return exponents.masked_fill(gap == 0, _UNCHANGED).to(torch.int16)


def is_idle(grid: Tensor) -> bool:
    return bool((grid == _UNCHANGED).all())


def code_length(grid: Tensor) -> int:
    return int((grid != _UNCHANGED).sum()) * _BLOCK // 2


def encode(values: Tensor, copy: Tensor, grid: Tensor) -> Tensor:
    """Return the bytes for the changed blocks. Any coarser grid serves as well."""
    if is_idle(grid):
        return torch.empty(0, dtype=torch.uint8, device="cpu")
    counts = (_lines(values, grid) - _lines(copy, grid) + _OFFSET).to(torch.uint8).view(-1, 2)
    return counts[:, 0] << 4 | counts[:, 1]


def decode(copy: Tensor, grid: Tensor, codes: Tensor) -> Tensor:
    counts = torch.stack([codes >> 4, codes & 15], dim=1).view(-1, _BLOCK)
    return _moved(copy, grid, counts.double() - _OFFSET)


def rounded(values: Tensor, grid: Tensor) -> Tensor:
    """Return what `decode` gives at the other end."""
    return _moved(values, grid, 0.0)


def _moved(values: Tensor, grid: Tensor, lines: Tensor | float) -> Tensor:
    if is_idle(grid):
        return values
    blocks = _blocks(values)
    blocks[grid != _UNCHANGED] = (_lines(values, grid) + lines) * _spacing(grid)
    return blocks.flatten()[: len(values)].to(values.dtype)


def _lines(values: Tensor, grid: Tensor) -> Tensor:
    return (_blocks(values)[grid != _UNCHANGED] / _spacing(grid)).round_()


def _spacing(grid: Tensor) -> Tensor:
    """Built from its bits, since every machine must get the very same."""
    return ((grid[grid != _UNCHANGED].long() + 1023) << 52).view(torch.float64).unsqueeze(1)


def _blocks(values: Tensor) -> Tensor:
    blocks = values.new_zeros(blocks_in(len(values)) * _BLOCK, dtype=torch.float64)
    blocks[: len(values)] = values
    return blocks.view(-1, _BLOCK)
