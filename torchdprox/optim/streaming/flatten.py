"""Brings the singular values of a matrix close to their mean. The idea is IsoLoCo's."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from torchdprox._device import exact_products, joined
from torchdprox.optim.streaming.batches import by_shape, map_alike

# The Newton–Schulz iteration of Muon: X ← aX + (bG + cG²)X, with G = XXᵀ.
_A, _B, _C, _STEPS = 3.4445, -4.775, 2.0315, 5
_SHARE, _LARGEST_GROWTH = 0.85, 6


def blend_(d: Tensor, evened: Tensor) -> None:
    """Move d most of the way to its evened form. No entry grows over sixfold, so zeros stay."""
    limit = d.abs().mul_(_LARGEST_GROWTH)
    d.lerp_(evened.clamp_(max=limit).clamp_(min=limit.neg_()), _SHARE)


def even_out_(updates: Sequence[Tensor], block: int, *, stacked: bool = False) -> None:
    """Turn each d into O⟨d, O⟩/⟨O, O⟩, where O is d with its singular values brought close to 1.

    Vectors are left alone. Filters count as the rows of one matrix, unless d is `stacked` matrices.
    The shorter side is cut into even parts of at most `block`, and each gives its own part of O.
    """
    tensors = (d for d in updates if d.ndim > 1 and d.numel())
    matrices = (d if stacked else d.view(1, len(d), -1) for d in tensors)
    wide = [d.mT if d.shape[1] > d.shape[2] else d for d in matrices if min(d.shape[1:]) > 1]
    if not wide:
        return
    groups = [[wide[at] for at in places] for places in by_shape(wide)]
    stacks = [torch.cat(group) if group[1:] else group[0] for group in groups]
    blocks = [_blocks(_normalised(d), block) for d in stacks]
    counts, flat = list(map(len, blocks)), [part for parts in blocks for part in parts]
    del blocks
    orthogonalise_(flat)
    for group, d, count in zip(groups, stacks, counts, strict=True):
        o = joined([flat.pop(0).view(len(d), -1, d.shape[2]) for _ in range(count)])
        o /= _norm(o).clamp_(min=torch.finfo(d.dtype).tiny)
        o *= (o * d).sum((1, 2), keepdim=True)
        torch._foreach_copy_(group, o.split(list(map(len, group))))


def orthogonalise_(stacks: list[Tensor]) -> None:
    """Replace stacks of matrices that have no more rows than columns, and a norm of at most 1.

    A step multiplies X by a polynomial P of G, and so G by P², which takes small matrices only.
    Rounding in G grows with each step, so G is formed anew halfway.
    """
    with exact_products(stacks[0].device):
        for steps in (2, _STEPS - 2):
            products = map_alike(partial(_product, steps=steps), [x @ x.mT for x in stacks])
            for at, product in enumerate(products):
                stacks[at] = product @ stacks[at]


def _product(gram: Tensor, steps: int) -> Tensor:
    """Return that of P over so many steps."""
    factor = torch.baddbmm(gram, gram, gram, beta=_B, alpha=_C)
    factor.diagonal(dim1=1, dim2=2).add_(_A)
    return factor if steps == 1 else _product(factor @ gram @ factor, steps - 1) @ factor


def _normalised(d: Tensor) -> Tensor:
    largest = d.abs().amax((1, 2), keepdim=True).clamp_(min=torch.finfo(d.dtype).tiny)
    x = d / largest  # Or a tiny norm would underflow.
    return x.div_(_norm(x).clamp_(min=1))


def _blocks(x: Tensor, block: int) -> list[Tensor]:
    """Cut the rows evenly, and return a stack for each of up to two heights."""
    height, taller = divmod(x.shape[1], -(-x.shape[1] // block))
    runs = zip(x.tensor_split([taller * (height + 1)], dim=1), (height + 1, height), strict=True)
    return [run.reshape(-1, length, x.shape[2]) for run, length in runs if run.numel()]


def _norm(matrices: Tensor) -> Tensor:
    return torch.linalg.vector_norm(matrices, dim=(1, 2), keepdim=True)
