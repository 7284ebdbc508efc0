"""The weight at which a penalty zeroes the whole model."""

import math
from typing import Any

import torch
from torch import Tensor

from torchdprox.prox.group import GroupLasso
from torchdprox.prox.norms import L1, NuclearNorm
from torchdprox.prox.registry import resolve
from torchdprox.prox.sums import ElasticNet, SparseGroupLasso


def max_weight(op: Any, gradient: Tensor) -> float:
    """Return the smallest `weight` of this penalty at which zero is optimal.

    Useful weights are fractions of it, such as 0.1 to 0.001.

    Args:
        op: L1, ElasticNet, GroupLasso, SparseGroupLasso or NuclearNorm. A single number as its
            weight is ignored. For a tensor of weights, the result is the factor to multiply it by,
            and entries or groups with weight 0 are left out, like any unpenalised parameter.
        gradient: The gradient of the mean loss over all workers with respect to one tensor, with
            no worker axis, where that tensor is zero and whatever is unpenalised has been fitted.
    """
    op = resolve(op)
    if type(op) not in (L1, ElasticNet, GroupLasso, SparseGroupLasso, NuclearNorm):
        raise ValueError(
            "max_weight needs one of L1, ElasticNet, GroupLasso, SparseGroupLasso or NuclearNorm, "
            f"got {op!r}."
        )
    if not isinstance(gradient, Tensor) or not gradient.to_dense().isfinite().all():
        raise ValueError("gradient must be a finite tensor: the .grad of a loss evaluated at zero.")
    op.validate(gradient.shape)
    gradient = gradient.detach().to_dense().cpu().double()
    if not gradient.any():
        return 0.0
    if isinstance(op, NuclearNorm):
        return torch.linalg.matrix_norm(gradient.flatten(1), ord=2).item()
    if isinstance(op, ElasticNet):
        return gradient.abs().max().item() / op.l1_ratio if op.l1_ratio else math.inf
    weight = op.weight if isinstance(op.weight, Tensor) else 1.0
    if isinstance(op, L1):
        return _largest_ratio(gradient.abs(), torch.as_tensor(weight))
    group = GroupLasso(weight, op.dim, groups=op.groups, sqrt_size=op.sqrt_size)
    stacked = gradient.unsqueeze(0)
    group_only = _largest_ratio(group._norms(stacked), group._weights(stacked))
    if isinstance(op, GroupLasso):
        return group_only

    # Zero is optimal when the prox of the gradient is zero; a weight of `high` is always enough.
    low, high = 0.0, 2 * max(group_only, gradient.abs().max().item())
    while low < (middle := (low + high) / 2) < high:
        thresholded = L1(op.l1_ratio)(gradient, middle)
        if group(thresholded, middle * (1 - op.l1_ratio)).any():
            low = middle
        else:
            high = middle
    return high


def _largest_ratio(sizes: Tensor, weights: Tensor) -> float:
    return torch.where(weights > 0, sizes / weights, 0).max().item()
