"""Replacements for the layers that vmap gets wrong or runs slowly with one weight per worker."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.overrides import TorchFunctionMode


def _linear(input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    rows = input.shape[:-1].numel()
    if weight.dim() != 2 or not 0 < rows * sum(weight.shape) < weight.numel():
        output = F.linear(input, weight)
    else:
        # x Wᵀ yields a transposed gradient, which autograd then copies. W xᵀ moves that copy to
        # the activations, which are smaller here. Flattening makes their gradient contiguous.
        output = (weight @ input.flatten().view(rows, -1).T).T.contiguous()
        output = output.view(*input.shape[:-1], weight.shape[0])
    # Under autocast the product has a narrower dtype than the bias, and must keep it.
    return output if bias is None else output + bias.to(output.dtype)


def _embedding(
    input: Tensor,
    weight: Tensor,
    padding_idx: int | None = None,
    max_norm: float | None = None,
    norm_type: float = 2.0,
    scale_grad_by_freq: bool = False,
    sparse: bool = False,
) -> Tensor:
    # vmap joins the workers' tables into one. An index out of range would then read another
    # worker's row, and only the first worker's padding row would be spared its gradient.
    if max_norm is not None or scale_grad_by_freq:
        raise NotImplementedError("max_norm and scale_grad_by_freq cannot be vectorised.")
    rows = weight.index_select(0, input.flatten().long()).view(*input.shape, weight.shape[1])
    if padding_idx is None:
        return rows
    is_padding = input == padding_idx % weight.shape[0]
    return torch.where(is_padding.unsqueeze(-1), rows.detach(), rows)


def _embedding_bag(*args: Any, **kwargs: Any) -> Tensor:
    raise NotImplementedError("EmbeddingBag cannot be vectorised.")


def _batch_norm(input: Tensor, running_mean: Tensor | None, *args: Any, **kwargs: Any) -> Tensor:
    # Under autocast the input is narrower than the statistics, which vmap refuses.
    wide = input if running_mean is None else input.to(running_mean.dtype)
    return F.batch_norm(wide, running_mean, *args, **kwargs).to(input.dtype)


def _convolution(func: Callable[..., Tensor], *args: Any, **kwargs: Any) -> Tensor:
    # vmap adds the bias separately, which widens the result under autocast.
    output = func(*args, **kwargs)
    device = output.device.type
    if output.dtype == torch.float32 and device != "meta" and torch.is_autocast_enabled(device):
        return output.to(torch.get_autocast_dtype(device))
    return output


class VectorisedLayers(TorchFunctionMode):
    """Swaps in the replacements while a model runs under vmap."""

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if func is F.linear:
            func = _linear
        elif func is F.embedding:
            func = _embedding
        elif func is F.embedding_bag:
            func = _embedding_bag
        elif func is F.batch_norm:
            func = _batch_norm
        elif func in (F.conv1d, F.conv2d, F.conv3d):
            return _convolution(func, *args, **(kwargs or {}))
        return func(*args, **(kwargs or {}))
