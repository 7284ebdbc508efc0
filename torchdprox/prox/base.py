"""The interface of a proximal operator, with defaults for operators written for one tensor."""

from __future__ import annotations

import abc
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchdprox.prox import plain

_REGISTRY: dict[str, Any] = {}
"""Operator classes by name, which `register` fills."""


class _RecordsArguments(abc.ABCMeta):
    """Remembers how each instance was built, so that a checkpoint can build it again."""

    def __call__(cls, /, *args: Any, **kwargs: Any) -> Any:
        operator = super().__call__(*args, **kwargs)
        vars(operator)["_recorded"] = plain.by_name(cls.__signature__, args, kwargs)
        return operator

    @property
    def __signature__(cls) -> inspect.Signature:
        constructor = cls.__init__  # type: ignore[misc]
        if constructor is object.__init__:
            return inspect.Signature()
        return inspect.Signature(list(inspect.signature(constructor).parameters.values())[1:])


class Operator(metaclass=_RecordsArguments):
    """The proximal operator of a function g: op(v, step) = argmin ½‖x − v‖² + step·g(x).

    A subclass defines `__call__` for one worker's tensor, and optionally `value`.

    Attributes:
        convex: Whether g is convex.
        elementwise: Whether one scalar map applies to every entry, so that the operator may be
            given any slice of a tensor, or several tensors joined together.
        spans_group: Whether one budget covers all tensors of a parameter group, which must then
            stay together.
    """

    convex: bool = True
    elementwise: bool = False
    spans_group: bool = False
    _vmap_failed = False

    @abc.abstractmethod
    def __call__(self, v: Tensor, step: float) -> Tensor:
        """Return the prox of one worker's tensor."""

    def value(self, x: Tensor) -> Tensor:
        """Return g(x) as a 0-dim tensor: infinite outside a constraint, beyond rounding error."""
        raise NotImplementedError(f"{self!r} has no penalty value: define its value(x) method.")

    def validate(self, shape: Sequence[int]) -> None:
        """Raise ValueError if the operator cannot serve one worker's tensor of this shape."""

    def stacked(self, v: Tensor, step: float) -> Tensor:
        """Return the prox of each worker's tensor `v[i]`, stacked in the same way."""

        def one_worker(tensor: Tensor) -> Tensor:
            result = self(tensor.clone(), step)  # The operator may work in place.
            if not isinstance(result, Tensor) or result.shape != tensor.shape:
                got = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
                raise ValueError(
                    f"{self!r} must return a tensor of shape {tuple(tensor.shape)}, got {got}."
                )
            return result.to(tensor)

        if len(v) == 0:
            return v.clone()
        if len(v) > 1 and not self._vmap_failed:
            try:
                return torch.vmap(one_worker, randomness="different")(v)
            except Exception:  # A fault of the operator itself is raised again by the loop.
                vars(self)["_vmap_failed"] = True
        return torch.stack([one_worker(tensor) for tensor in v])

    def residual(self, v: Tensor, step: float, out: Tensor) -> None:
        """Write v − prox(v) into `out`. Both have a leading worker axis and do not overlap."""
        torch.sub(v, self.stacked(v, step), out=out)

    def for_transposed(self) -> Operator:
        """Return the operator for a weight with its inputs along axis 0 and its neurons along 1.

        `param_groups` uses it for such layers. It differs only where `dim` is a name.
        """
        return self

    def to_data(self) -> dict[str, Any] | None:
        """Return the name and arguments as plain data that `resolve` accepts.

        None if the class is not registered or an argument is not plain data.
        """
        name = vars(type(self)).get("_registered_name")
        arguments = self._arguments()
        if name is None or arguments is None or "name" in arguments:
            return None
        try:
            return {"name": name, **plain.copy(arguments)}
        except plain.NotPlainError:
            return None

    def _arguments(self) -> dict[str, Any] | None:
        return vars(self).get("_recorded")

    def __add__(self, other: Operator) -> Operator:
        """Return the exact prox of the sum, or raise ValueError if there is none."""
        return _REGISTRY["sum"]([self, other]) if isinstance(other, Operator) else NotImplemented

    def __setattr__(self, name: str, value: Any) -> None:
        recorded = vars(self).get("_recorded") or {}
        if name in recorded:
            # Build again, so that checks, derived attributes and `to_data` all follow.
            vars(self).update(vars(type(self)(**{**recorded, name: value})))
        else:
            super().__setattr__(name, value)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Operator) or type(other) is not type(self):
            return NotImplemented
        arguments = self._arguments()
        return self is other or (
            arguments is not None and plain.same(arguments, other._arguments())
        )

    def __hash__(self) -> int:
        return hash(type(self))

    def __repr__(self) -> str:
        arguments = (self._arguments() or {}).items()
        listed = ", ".join(f"{name}={plain.describe(value)}" for name, value in arguments)
        return f"{type(self).__name__}({listed})"


class Function(Operator):
    """A callable `f(v, step)` as an operator."""

    def __init__(self, function: Callable[[Tensor, float], Tensor]) -> None:
        self.function = function
        self.convex = getattr(function, "convex", True)

    def __call__(self, v: Tensor, step: float) -> Tensor:
        return self.function(v.clone(), step)

    def value(self, x: Tensor) -> Tensor:
        return getattr(self.function, "value", super().value)(x)
