"""Brings the singular values of a matrix close to their mean. The idea is IsoLoCo's."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from torchdprox._device import exact_products
from torchdprox.optim.streaming.batches import map_alike

# The Newton–Schulz iteration of Muon: X ← aX + (bG + cG²)X, with G = XXᵀ.
_A, _B, _C, _STEPS = 3.4445, -4.775, 2.0315, 5
_WIDE = 2  # From this ratio of the sides, iterating on G takes fewer operations.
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
    stacks = (d if stacked else d.view(1, len(d), -1) for d in tensors)
    wide = [d.mT if d.shape[1] > d.shape[2] else d for d in stacks if min(d.shape[1:]) > 1]
    if wide:
        with exact_products(wide[0].device):
            torch._foreach_copy_(wide, map_alike(partial(_evened, block=block), wide))


def _evened(d: Tensor, block: int) -> Tensor:
    tiny, (rows, columns) = torch.finfo(d.dtype).tiny, d.shape[1:]
    x = d / d.abs().amax((1, 2), keepdim=True).clamp_(min=tiny)  # Or a tiny norm would underflow.
    x /= _norm(x).clamp_(min=1)
    height, taller = divmod(rows, -(-rows // block))
    runs = x.split([taller * (height + 1), rows - taller * (height + 1)], dim=1)
    parts = [
        _orthogonalised(run.reshape(-1, length, columns)).reshape(run.shape)
        for run, length in zip(runs, (height + 1, height), strict=True)
        if run.numel()
    ]
    del x, runs
    o = torch.cat(parts, dim=1) if taller else parts[0]
    return o.mul_((o * d).sum((1, 2), keepdim=True) / _norm(o).square_().clamp_(min=tiny))


def _orthogonalised(x: Tensor) -> Tensor:
    """Iterate on matrices with no more rows than columns, whose norm is at most 1."""
    if x.shape[2] < _WIDE * x.shape[1]:
        for _ in range(_STEPS):
            x = torch.baddbmm(x, _polynomial(x @ x.mT), x, beta=_A)
        return x
    # A step multiplies X by a polynomial P of G, and so G by P², which takes small matrices only.
    # Rounding in G grows with each step, so G is formed anew halfway.
    for steps in (2, _STEPS - 2):
        gram, product = x @ x.mT, None
        for step in range(steps):
            factor = _polynomial(gram)
            factor.diagonal(dim1=1, dim2=2).add_(_A)
            product = factor if product is None else factor @ product
            if step < steps - 1:
                gram = factor @ gram @ factor
        assert product is not None
        x = product @ x
    return x


def _polynomial(gram: Tensor) -> Tensor:
    return torch.baddbmm(gram, gram, gram, beta=_B, alpha=_C)


def _norm(matrices: Tensor) -> Tensor:
    return torch.linalg.vector_norm(matrices, dim=(1, 2), keepdim=True)
