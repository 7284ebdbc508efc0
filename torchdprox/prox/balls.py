"""Norm balls and the simplex, each over all entries of one worker's tensor."""

import abc
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchdprox.prox import arguments
from torchdprox.prox.builtin import BuiltIn, indicator, widen
from torchdprox.prox.registry import register

# How many rounding errors a computed norm or sum may be off by.
_SLACK = 4


class Ball(BuiltIn):
    """A norm ball. Projections land a few rounding errors inside it, never outside."""

    def __init__(self, radius: float = 1.0) -> None:
        self.radius = arguments.number("radius", radius)

    @abc.abstractmethod
    def _norms(self, rows: Tensor) -> Tensor:
        """Return the norm of each row, as a column."""

    def _scale_into(self, rows: Tensor) -> Tensor:
        norms = self._norms(rows)
        margin = _SLACK * torch.finfo(rows.dtype).eps
        # Aiming a margin further in than the test makes a second projection change nothing.
        inside = norms <= self.radius * (1 - margin)
        return torch.where(inside, rows, rows / norms * (self.radius * (1 - 2 * margin)))

    def _narrow(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        rounded = x.to(dtype)
        return torch.where(
            rounded.abs() > x.abs(), rounded.nextafter(torch.zeros_like(rounded)), rounded
        )

    def _value(self, x: Tensor) -> Tensor:
        if x.numel() == 0:
            return widen(x).sum()
        limit = self.radius * (1 + _SLACK * torch.finfo(x.dtype).eps)
        return indicator(self._norms(widen(x).reshape(1, -1)) <= limit, x)


@register("l2_ball")
class L2Ball(Ball):
    """The constraint ‖x‖₂ ≤ radius, over all entries."""

    def _norms(self, rows: Tensor) -> Tensor:
        # Scaling keeps the squares in range, and `sum` is more accurate than `vector_norm`.
        unit = rows.abs().amax(1, keepdim=True).clamp(min=torch.finfo(rows.dtype).tiny)
        return unit * (rows / unit).square().sum(1, keepdim=True).sqrt()

    def _prox(self, v: Tensor, step: float) -> Tensor:
        return self._scale_into(v.reshape(len(v), -1)).reshape(v.shape)


@register("l1_ball")
class L1Ball(Ball):
    """The constraint Σ|x| ≤ radius, over all entries."""

    def _norms(self, rows: Tensor) -> Tensor:
        return rows.abs().sum(1, keepdim=True)

    def _prox(self, v: Tensor, step: float) -> Tensor:
        rows = v.reshape(len(v), -1)
        surface = _onto_simplex(rows.abs(), self.radius) * rows.sign()
        rows = torch.where(self._norms(rows) <= self.radius, rows, surface)
        return self._scale_into(rows).reshape(v.shape)


@register("simplex")
class Simplex(BuiltIn):
    """The constraint x ≥ 0 and Σx = total, over all entries. The sum holds to rounding error."""

    def __init__(self, total: float = 1.0) -> None:
        self.total = arguments.number("total", total, above=0)

    def validate(self, shape: Sequence[int]) -> None:
        if math.prod(shape) == 0:
            raise ValueError(
                f"An empty tensor cannot sum to {self.total}: put it in a group without Simplex."
            )

    def _prox(self, v: Tensor, step: float) -> Tensor:
        rows = _onto_simplex(v.reshape(len(v), -1), self.total)
        return (rows / rows.sum(1, keepdim=True) * self.total).reshape(v.shape)

    def _value(self, x: Tensor) -> Tensor:
        info = torch.finfo(x.dtype)
        tolerance = info.eps * (2 * _SLACK * self.total + x.numel() * info.tiny)
        return indicator((x >= 0) & ((widen(x).sum() - self.total).abs() <= tolerance), x)


def _onto_simplex(rows: Tensor, total: float) -> Tensor:
    """Return max(rows − θ, 0), with the θ that makes each row sum to `total`."""
    # Measuring from the largest entry keeps `total` from being lost beside large values.
    rows = rows - rows.amax(1, keepdim=True)
    counts = torch.arange(1, rows.shape[1] + 1, device=rows.device)
    levels = (rows.sort(descending=True).values.cumsum(1) - total) / counts
    return (rows - levels.amax(1, keepdim=True)).clamp(min=0)
