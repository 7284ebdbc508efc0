"""Bounds on each entry."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchdprox.prox import arguments
from torchdprox.prox.builtin import BuiltIn, indicator, widen
from torchdprox.prox.registry import register

_DTYPES = (torch.float16, torch.bfloat16, torch.float32, torch.float64)


@register("box")
class Box(BuiltIn):
    """The constraint lower ≤ x ≤ upper.

    Each bound is a number, a tensor that broadcasts to x, or None for no bound. Bounds are rounded
    inwards to the dtype of x. Where that dtype has no number between them, as with
    `Box(0.1, 0.1)`, the nearest one stands in.
    """

    elementwise = True

    def __init__(
        self, lower: arguments.Values | None = None, upper: arguments.Values | None = None
    ) -> None:
        self.lower = arguments.real("lower", -math.inf if lower is None else lower)
        self.upper = arguments.real("upper", math.inf if upper is None else upper)
        low, high = exact_bounds(self)
        if ((low > high) | (low == math.inf) | (high == -math.inf)).any():
            raise ValueError(
                "The box is empty: it needs lower ≤ upper, with a finite number between them, in "
                f"every entry. Got lower={self.lower}, upper={self.upper}."
            )
        if low.ndim:
            self.elementwise = False
        # Python numbers need no device.
        self._scalar_bounds = {
            dtype: tuple(bound.item() for bound in _round_inwards(low, high, dtype))
            for dtype in (() if low.ndim else _DTYPES)
        }

    def validate(self, shape: Sequence[int]) -> None:
        arguments.check_broadcasts("The lower bound", self.lower, shape)
        arguments.check_broadcasts("The upper bound", self.upper, shape)

    def _bounds(self, like: Tensor) -> Sequence[Any]:
        if self._scalar_bounds:
            return self._scalar_bounds[like.dtype]
        return self._cached(
            "bounds",
            like,
            lambda: [bound.to(like) for bound in _round_inwards(*exact_bounds(self), like.dtype)],
        )

    def _prox(self, v: Tensor, step: float) -> Tensor:
        return v.clamp(*self._bounds(v))

    def _narrow(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        return self._prox(x.to(dtype), 0)

    def _residual(self, v: Tensor, step: float, out: Tensor) -> None:
        torch.clamp(v, *self._bounds(v), out=out)
        torch.sub(v, out, out=out)

    def _value(self, x: Tensor) -> Tensor:
        wide = widen(x)
        nearest = widen(self._prox(x, 0))
        return indicator((wide - nearest).abs() <= 2 * torch.finfo(x.dtype).eps * nearest.abs(), x)


@register("non_negative")
class NonNegative(Box):
    """The constraint x ≥ 0."""

    def __init__(self) -> None:
        super().__init__(lower=0)

    def _residual(self, v: Tensor, step: float, out: Tensor) -> None:
        torch.clamp(v, max=0, out=out)


def exact_bounds(box: Box) -> tuple[Tensor, Tensor]:
    """Return both bounds as float64 tensors of one shape."""
    lower = torch.as_tensor(box.lower, dtype=torch.float64, device="cpu")
    upper = torch.as_tensor(box.upper, dtype=torch.float64, device="cpu")
    try:
        return torch.broadcast_tensors(lower, upper)
    except RuntimeError:
        raise ValueError(
            f"The bounds must broadcast together, got shapes {tuple(lower.shape)} and "
            f"{tuple(upper.shape)}."
        ) from None


def _round_inwards(lower: Tensor, upper: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    low, high = lower.to(dtype), upper.to(dtype)
    infinity = torch.full_like(low, math.inf)
    low = torch.where(low.double() < lower, low.nextafter(infinity), low)
    high = torch.where(high.double() > upper, high.nextafter(-infinity), high)
    nearest = ((lower + upper) / 2).to(dtype)
    return torch.where(low > high, nearest, low), torch.where(low > high, nearest, high)
