"""One operator for a group whose tensors need it along different axes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from torchdprox.prox.base import Operator


class ByShape(Operator):
    """Applies the operator that is listed for the shape of one worker's tensor.

    Optimizers also ask for the `exceptions`, by parameter, which shapes may not tell apart.
    """

    def __init__(
        self, operators: Mapping[tuple[int, ...], Operator], exceptions: Mapping[Tensor, Operator]
    ) -> None:
        self.operators, self.exceptions = dict(operators), dict(exceptions)
        self.convex = all(operator.convex for operator in self.operators.values())

    def __call__(self, v: Tensor, step: float) -> Tensor:
        return self._for(v.shape)(v, step)

    def value(self, x: Tensor) -> Tensor:
        return self._for(x.shape).value(x)

    def validate(self, shape: Sequence[int]) -> None:
        self._for(shape).validate(shape)

    def stacked(self, v: Tensor, step: float) -> Tensor:
        return self._for(v.shape[1:]).stacked(v, step)

    def residual(self, v: Tensor, step: float, out: Tensor) -> None:
        self._for(v.shape[1:]).residual(v, step, out)

    def _for(self, shape: Sequence[int]) -> Operator:
        if tuple(shape) not in self.operators:
            raise ValueError(
                f"This operator serves the shapes {list(self.operators)}, not {tuple(shape)}. "
                "Call param_groups on the model as it is now."
            )
        return self.operators[tuple(shape)]


def operator_for(param: Tensor, prox: Any) -> Any:
    """Return what a group's operator, or None, is for one of its parameters."""
    return prox.exceptions.get(param, prox) if isinstance(prox, ByShape) else prox
