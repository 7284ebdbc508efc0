"""Penalties on the entries or the singular values of a tensor."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchdprox.prox import arguments
from torchdprox.prox.builtin import BuiltIn, widen
from torchdprox.prox.registry import register


@register("l1")
class L1(BuiltIn):
    """g(x) = Σ weight·|x|. `weight` is a number, or a tensor that broadcasts to x."""

    elementwise = True

    def __init__(self, weight: arguments.Values) -> None:
        self.weight = arguments.weights("weight", weight)
        if isinstance(self.weight, Tensor):
            self.elementwise = False

    def validate(self, shape: Sequence[int]) -> None:
        arguments.check_broadcasts("The L1 weight", self.weight, shape)

    def _prox(self, v: Tensor, step: float) -> Tensor:
        threshold = step * self._cast("weight", v)
        return v - v.clamp(-threshold, threshold)  # type: ignore[arg-type]

    def _residual(self, v: Tensor, step: float, out: Tensor) -> None:
        threshold = step * self._cast("weight", v)
        torch.clamp(v, -threshold, threshold, out=out)  # type: ignore[arg-type]

    def _value(self, x: Tensor) -> Tensor:
        x = widen(x)
        return (self._cast("weight", x) * x.abs()).sum()


@register("squared_l2")
class SquaredL2(BuiltIn):
    """g(x) = ½·weight·‖x‖², so that `weight` is on the scale of a weight decay."""

    elementwise = True

    def __init__(self, weight: float) -> None:
        self.weight = arguments.number("weight", weight)

    def _prox(self, v: Tensor, step: float) -> Tensor:
        return v / (1 + step * self.weight)

    def _residual(self, v: Tensor, step: float, out: Tensor) -> None:
        torch.mul(v, step * self.weight / (1 + step * self.weight), out=out)

    def _value(self, x: Tensor) -> Tensor:
        return self.weight / 2 * widen(x).square().sum()


@register("nuclear_norm")
class NuclearNorm(BuiltIn):
    """g(x) = weight·(sum of the singular values of x), which favours low rank.

    Axes after the first are flattened, so a convolution is a matrix with one row per filter.
    """

    def __init__(self, weight: float) -> None:
        self.weight = arguments.number("weight", weight)

    def validate(self, shape: Sequence[int]) -> None:
        if len(shape) < 2:
            raise ValueError(
                f"NuclearNorm needs a matrix, got one worker's tensor of shape {tuple(shape)}. "
                "Put biases and other vectors in a group without it."
            )

    def _prox(self, v: Tensor, step: float) -> Tensor:
        if step * self.weight == 0:
            return v.clone()
        # One worker's NaN would make the decomposition raise for all of them.
        matrices = v.flatten(2)
        broken = ~matrices.isfinite().all(dim=(1, 2), keepdim=True)
        left, singular, right = torch.linalg.svd(
            matrices.masked_fill(broken, 0), full_matrices=False
        )
        shrunk = (singular - step * self.weight).clamp(min=0)
        # Unlike `@`, the in-place product keeps its precision under autocast.
        x = matrices.new_zeros(matrices.shape).baddbmm_(left * shrunk.unsqueeze(1), right)
        return x.masked_fill(broken, math.nan).reshape(v.shape)

    def _value(self, x: Tensor) -> Tensor:
        return self.weight * torch.linalg.svdvals(widen(x).flatten(1)).sum()
