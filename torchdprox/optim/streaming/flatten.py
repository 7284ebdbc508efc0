"""Sets all singular values of a matrix to their mean. The idea is IsoLoCo's."""

from __future__ import annotations

import torch
from torch import Tensor

# The Newton–Schulz iteration of Muon: X ← aX + (bG + cG²)X, with G = XXᵀ.
_A, _B, _C, _STEPS = 3.4445, -4.775, 2.0315, 5


def flatten(d: Tensor) -> Tensor:
    """Return O⟨d, O⟩/⟨O, O⟩, where O is `d` with its singular values brought close to 1.

    Filters count as the rows of a matrix, and vectors are left alone.
    """
    if d.ndim < 2 or len(d) in (1, d.numel()) or not d.numel():
        return d
    matrix, tiny = d.reshape(len(d), -1), torch.finfo(d.dtype).tiny
    is_tall = len(matrix) > matrix.shape[1]
    x = matrix.T if is_tall else matrix
    x = x / x.abs().amax().clamp(min=tiny)  # Or the norm of a tiny matrix would underflow.
    x /= torch.linalg.vector_norm(x).clamp(min=1)
    with torch.autocast(d.device.type, enabled=False) if d.is_cpu or d.is_cuda else torch.no_grad():
        o = _orthogonalised(x)
    o = o.T if is_tall else o
    return (o * ((matrix * o).sum() / o.square().sum().clamp(min=tiny))).reshape(d.shape)


def _orthogonalised(x: Tensor) -> Tensor:
    for _ in range(_STEPS):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=_B, alpha=_C), x, beta=_A)
    return x
