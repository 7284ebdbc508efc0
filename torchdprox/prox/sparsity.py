"""A share of zeros that is asked for, and reached gradually."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchdprox.prox import arguments, selection
from torchdprox.prox.builtin import BuiltIn, indicator, widen
from torchdprox.prox.pruner import Pruner
from torchdprox.prox.registry import register

_RAMP = (0.1, 0.7)  # The part of the run in which the share rises.


@register("sparsity")
class Sparsity(BuiltIn, Pruner):
    """The constraint that a share of the weights is zero, over all tensors of a group together.

    The share rises as a cubic from 10% to 70% of the run. Weights rank by their magnitude times
    that of their gradients, which has no units, and a pruned one whose gradient keeps pulling can
    return. At 85% the workers settle on one mask. `eval()` gives the share reached so far, and
    `finalize()` always the whole. No tensor is emptied. Called on a tensor, it is the projection,
    which goes by magnitude alone. Not convex.

    Examples:
        >>> unstructured = Sparsity(0.9, steps=10_000)
        >>> neurons = Sparsity(0.5, 10_000, dim="neurons")
        >>> heads = Sparsity(0.5, 10_000, dim="inputs", size=64)  # On the output projections.
        >>> two_of_four = Sparsity(0.5, 10_000, dim="inputs", within=4)
        >>> same_widths = Sparsity(0.5, 10_000, dim="inputs", uniform=True)

    Args:
        fraction: The share of zeros, in [0, 1).
        steps: The length of the run, as `optimizer.steps` counts it.
        dim: Prune whole slices along this axis: "neurons", "inputs" or a number. The share is then
            met to the nearest slice.
        size: Prune this many consecutive slices at a time, such as the width of an attention head.
        within: Prune single entries instead, and meet the share within each run of this many along
            `dim`, which is then "inputs" by default. With `size`, a run is this many heads, as in a
            group that shares keys and values, and whole heads are pruned.
        uniform: Meet the share in each tensor by itself, so that equal blocks end equally wide.
    """

    uniform = False

    def __init__(
        self,
        fraction: float,
        steps: int,
        *,
        dim: int | str | None = None,
        size: int = 1,
        within: int | None = None,
        uniform: bool = False,
    ) -> None:
        self.fraction = _fraction(fraction)
        self.steps = arguments.integer("steps", steps, at_least=1)
        self.size = arguments.integer("size", size, at_least=1)
        self.within = None if within is None else arguments.integer("within", within, at_least=2)
        self.dim = (
            arguments.dim("inputs" if dim is None else dim) if within or dim is not None else None
        )
        self.uniform = bool(uniform)
        if self.size > 1 and self.dim is None:
            raise ValueError('size joins whole slices: pass a dim such as "inputs".')
        if self.within and abs((zeros := self.fraction * self.within) - round(zeros)) > 1e-9:
            raise ValueError(
                f"{self.fraction:g} of {self.within} entries is not a whole number. For 2:4, pass "
                "a fraction of 0.5 and within=4."
            )

    def share_at(self, step: int) -> float:
        """Return the share of zeros that is aimed for after this many steps."""
        start, end = _RAMP
        done = min(1.0, max(0.0, (step / self.steps - start) / (end - start)))
        return self.fraction * (1 - (1 - done) ** 3)

    def interval(self, every: int) -> int:
        """Return the steps between choices, which follow an exchange, seldom enough to be cheap."""
        apart = 2 if self.within else 1  # Ranking within runs takes twice as long.
        wanted = min(apart * max(10, self.steps // 60), max(1, self.steps // 10), 200)
        return every * max(1, round(wanted / every))

    def validate(self, shape: Sequence[int], *, transposed: bool = False) -> None:
        if self.dim is not None:
            length = arguments.size_along(self._axis(transposed), shape, self)
            if length % (run := (self.within or 1) * self.size):
                raise ValueError(
                    f"{self!r} needs a multiple of {run} along dim={self.dim!r}, but a tensor of "
                    f"shape {tuple(shape)} has {length}. Choose another dim or leave it out."
                )

    def require_reachable(
        self, shapes: Sequence[Sequence[int]], transposed: Sequence[bool]
    ) -> None:
        """Raise if the share could only be met by emptying a tensor."""
        if self.uniform and len(shapes) > 1:
            for shape, flag in zip(shapes, transposed, strict=True):
                self.require_reachable([shape], [flag])
            return
        sizes = [math.prod(shape) for shape in shapes]
        least = [1] * len(sizes)
        if self.whole_slices:
            lengths = (
                arguments.size_along(self._axis(flag), shape, self)
                for shape, flag in zip(shapes, transposed, strict=True)
            )
            least = [n // length * self.size for n, length in zip(sizes, lengths, strict=True)]
        if sizes and self.fraction * sum(sizes) >= sum(sizes) - sum(least) + min(least) / 2:
            raise ValueError(
                f"{self!r} would empty a layer. These tensors allow a fraction of up to "
                f"{1 - sum(least) / sum(sizes):.4g}."
            )

    def masks(
        self, tensors: Sequence[Tensor], transposed: Sequence[bool], share: float, *, exact: bool
    ) -> list[Tensor]:
        """Return where to prune. The tensors have a worker axis, and each worker ranks its own."""
        if not share:
            return [torch.zeros_like(tensor, dtype=torch.bool) for tensor in tensors]
        if self.uniform and len(tensors) > 1:
            pairs = zip(tensors, transposed, strict=True)
            return [self.masks([t], [flag], share, exact=exact)[0] for t, flag in pairs]
        if self.dim is None:
            return selection.entries(list(map(_magnitudes, tensors)), share, exact=exact)
        tensors, shapes = (
            [t if t.ndim > 1 else t[:, None] for t in tensors],
            [t.shape for t in tensors],
        )
        axes = [1 + self._axis(f) % (t.ndim - 1) for t, f in zip(tensors, transposed, strict=True)]
        if self.within is None:
            masks = selection.slices(tensors, axes, self.size, share)
        else:
            kept = self.within - round(self.fraction * self.within)
            if self.whole_slices:
                masks = selection.slices(tensors, axes, self.size, share, (kept, self.within))
            else:
                masks = selection.runs(tensors, axes, self.within, kept, share, exact=exact)
        return [mask.reshape(shape) for mask, shape in zip(masks, shapes, strict=True)]

    @property
    def whole_slices(self) -> bool:
        """Whether whole slices along `dim` are pruned, and not single entries."""
        return self.dim is not None and (self.within is None or self.size > 1)

    def _arguments(self) -> dict[str, Any] | None:
        given = super()._arguments()
        if given is None or self.uniform:
            return given
        # Checkpoints name a target by its repr, so a default that they lack must not show in it.
        return {name: value for name, value in given.items() if name != "uniform"}

    def _axis(self, transposed: bool) -> int:
        assert self.dim is not None
        return arguments.axis(self.dim, transposed=transposed)

    def _prox(self, v: Tensor, step: float) -> Tensor:
        return v.masked_fill(self.masks([v], [False], self.fraction, exact=True)[0], 0)

    def _value(self, x: Tensor) -> Tensor:
        wide = widen(x).unsqueeze(0)
        return indicator(self._prox(wide, 0) == wide if x.numel() else wide == 0, x)


def _magnitudes(tensor: Tensor) -> Tensor:
    """An optimizer's scores are magnitudes already, and a copy of them would be of model size."""
    return tensor if tensor.numel() and tensor.amin() >= 0 else tensor.abs()


def _fraction(value: float) -> float:
    result = arguments.real("fraction", value)
    if isinstance(result, Tensor) or not 0 <= result < 1:
        percent = isinstance(result, float) and 1 < result < 100
        example = f"For {result:g}%, pass {result / 100:g}." if percent else "For 90%, pass 0.9."
        raise ValueError(f"fraction is the share of zeros, in [0, 1), got {value!r}. {example}")
    return result
