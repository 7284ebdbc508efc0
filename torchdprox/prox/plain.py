"""Constructor arguments as plain data: what `torch.load(weights_only=True)` accepts."""

import inspect
from typing import Any

import numpy as np
import torch
from torch import Tensor

_SCALARS = (type(None), bool, int, float, str)


class NotPlainError(TypeError):
    """A value has no form as plain data."""


def copy(value: Any) -> Any:
    """Return a deep copy made only of built-in scalars, containers and tensors."""
    if isinstance(value, np.generic):
        value = value.item()
    if type(value) in _SCALARS:
        return value
    if isinstance(value, Tensor):
        return value.detach().clone()
    if type(value) in (list, tuple):
        return type(value)(copy(item) for item in value)
    if type(value) is dict:
        return {copy(key): copy(item) for key, item in value.items()}
    raise NotPlainError(type(value).__name__)


def same(a: Any, b: Any) -> bool:
    """Compare nested values that may hold tensors or arrays."""
    if isinstance(a, Tensor) and isinstance(b, Tensor):
        return torch.equal(a.cpu(), b.cpu())
    if isinstance(a, Tensor) or isinstance(b, Tensor):
        return False
    if isinstance(a, np.ndarray) or isinstance(b, np.ndarray):
        return np.array_equal(a, b)
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(same(a[key], b[key]) for key in a)
    if isinstance(a, list | tuple) and isinstance(b, list | tuple):
        return len(a) == len(b) and all(map(same, a, b))
    return bool(a == b)


def describe(value: Any) -> str:
    """Return a repr that stays on one line for tensors."""
    if not isinstance(value, Tensor):
        return repr(value)
    return repr(value.tolist()) if value.numel() <= 8 else f"<tensor {tuple(value.shape)}>"


def by_name(
    signature: inspect.Signature, args: tuple[Any, ...], kwargs: dict[str, Any]
) -> dict[str, Any] | None:
    """Return a call's arguments as keywords, or None if some cannot be passed by name."""
    given = signature.bind(*args, **kwargs).arguments
    named: dict[str, Any] = {}
    for name, parameter in signature.parameters.items():
        if parameter.kind is parameter.VAR_KEYWORD:
            named.update(given.get(name, {}))
        elif parameter.kind in (parameter.VAR_POSITIONAL, parameter.POSITIONAL_ONLY):
            if name in given:
                return None
        elif name in given:
            named[name] = given[name]
        elif type(parameter.default) in _SCALARS:
            named[name] = parameter.default
    return named
