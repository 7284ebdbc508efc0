"""Sets all singular values of a matrix to their mean. The idea is IsoLoCo's."""

from __future__ import annotations

from contextlib import nullcontext

import torch
from torch import Tensor

# The Newton–Schulz iteration of Muon: X ← aX + (bG + cG²)X, with G = XXᵀ.
_A, _B, _C, _STEPS = 3.4445, -4.775, 2.0315, 5
_WIDE = 2  # From this ratio of the sides, iterating on G takes fewer operations.


def flatten(d: Tensor, block: int | None = None) -> Tensor:
    """Return O⟨d, O⟩/⟨O, O⟩, where O is `d` with its singular values brought close to 1.

    Filters count as the rows of a matrix, and vectors are left alone. With `block`, the shorter
    side is cut into even parts of at most that length, and each gives its own part of O.
    """
    if d.ndim < 2 or len(d) in (1, d.numel()) or not d.numel():
        return d
    matrix, tiny = d.reshape(len(d), -1), torch.finfo(d.dtype).tiny
    is_tall = len(matrix) > matrix.shape[1]
    x = matrix.T if is_tall else matrix
    x = x / x.abs().amax().clamp(min=tiny)  # Or the norm of a tiny matrix would underflow.
    x /= torch.linalg.vector_norm(x).clamp(min=1)
    parts = x.tensor_split(-(-len(x) // (block or len(x))))
    with torch.autocast(d.device.type, enabled=False) if d.is_cpu or d.is_cuda else nullcontext():
        o = _orthogonalised(x) if len(parts) == 1 else torch.cat(list(map(_orthogonalised, parts)))
    o = o.T if is_tall else o
    return (o * ((matrix * o).sum() / o.square().sum().clamp(min=tiny))).reshape(d.shape)


def _orthogonalised(x: Tensor) -> Tensor:
    """Iterate on a matrix with no more rows than columns, whose norm is at most 1."""
    if x.shape[1] < _WIDE * len(x):
        for _ in range(_STEPS):
            x = torch.addmm(x, _polynomial(x @ x.T), x, beta=_A)
        return x
    # A step multiplies X by a polynomial P of G, and so G by P², which takes small matrices only.
    # Rounding in G grows with each step, so G is formed anew halfway.
    for steps in (2, _STEPS - 2):
        gram, product = x @ x.T, None
        for step in range(steps):
            factor = _polynomial(gram)
            factor.diagonal().add_(_A)
            product = factor if product is None else factor @ product
            if step < steps - 1:
                gram = factor @ gram @ factor
        assert product is not None
        x = product @ x
    return x


def _polynomial(gram: Tensor) -> Tensor:
    return torch.addmm(gram, gram, gram, beta=_B, alpha=_C)
