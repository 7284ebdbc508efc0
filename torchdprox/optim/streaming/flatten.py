"""Brings the singular values of a matrix close to their mean. The idea is IsoLoCo's."""

from __future__ import annotations

from contextlib import nullcontext

import torch
from torch import Tensor

# The Newton–Schulz iteration of Muon: X ← aX + (bG + cG²)X, with G = XXᵀ.
_A, _B, _C, _STEPS = 3.4445, -4.775, 2.0315, 5
_WIDE = 2  # From this ratio of the sides, iterating on G takes fewer operations.
_SHARE, _LARGEST_GROWTH = 0.85, 6


def flatten(d: Tensor, block: int | None = None, *, stacked: bool = False) -> Tensor:
    """Blend `d` with O⟨d, O⟩/⟨O, O⟩, where O is `d` with its singular values brought close to 1.

    No entry grows more than sixfold, so a zero stays zero. Vectors are left alone. Filters count as
    the rows of one matrix, unless `d` is `stacked` matrices. With `block`, the shorter side is cut
    into even parts of at most that length, and each gives its own part of O.
    """
    if d.ndim < 2 or not d.numel():
        return d
    matrices, tiny = d if stacked else d.reshape(1, len(d), -1), torch.finfo(d.dtype).tiny
    if 1 in matrices.shape[1:]:
        return d
    is_tall = matrices.shape[1] > matrices.shape[2]
    x = matrices.mT if is_tall else matrices
    x = x / x.abs().amax((1, 2), keepdim=True).clamp(min=tiny)  # Or a tiny norm would underflow.
    x /= _dot(x, x).sqrt().clamp(min=1)
    parts = x.tensor_split(-(-x.shape[1] // (block or x.shape[1])), dim=1)
    with torch.autocast(d.device.type, enabled=False) if d.is_cpu or d.is_cuda else nullcontext():
        o = torch.cat(list(map(_orthogonalised, parts)), dim=1)
    o = (o.mT if is_tall else o).contiguous()
    o *= _dot(matrices, o) / _dot(o, o).clamp(min=tiny)
    limit = matrices.abs().mul_(_LARGEST_GROWTH)
    o.clamp_(max=limit).clamp_(min=limit.neg_())
    return o.lerp_(matrices, 1 - _SHARE).view(d.shape)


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


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum((1, 2), keepdim=True)
