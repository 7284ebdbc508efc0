"""Finds all that an inner optimizer holds: in its state, its attributes, or another optimizer."""

from __future__ import annotations

import copy
import inspect
from collections import deque
from collections.abc import Callable, Iterator
from enum import Enum
from types import MethodType, ModuleType
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from torchdprox._shards import is_sharded, local

_SCALARS = frozenset({type(None), bool, int, float, str})


def is_ordinary(value: Any) -> bool:
    """Whether it is a tensor with no more to it than its entries."""
    return type(value) in (Tensor, nn.Parameter)


def is_composite(value: Any) -> bool:
    """Whether it is a tensor that is made of others, as 8-bit state is of codes and scales."""
    dispatch = getattr(type(value), "__torch_dispatch__", None)
    return isinstance(value, Tensor) and dispatch is not Tensor.__torch_dispatch__


def packages(optimizer: Optimizer) -> set[str]:
    """Return those that define the optimizer and any that it wraps, apart from torch."""
    kinds = (kind for each in nested(optimizer) for kind in type(each).__mro__)
    return set(map(package_of, kinds)) - {"torch", "builtins", "abc", "typing"}


def package_of(kind: type) -> str:
    return kind.__module__.partition(".")[0]


def nested(optimizer: Optimizer) -> list[Optimizer]:
    """Return the optimizer and those that it wraps."""
    found = [optimizer]
    for each in found:
        found += [v for v in vars(each).values() if isinstance(v, Optimizer) and v not in found]
    return found


def walk(optimizer: Optimizer) -> Iterator[Any]:
    """Yield each container, object, array and tensor once. An object's `vars` follow it.

    Outside the state, an object of another package, such as a logger, is not the optimizer's own.
    """
    own = packages(optimizer)
    waiting: list[tuple[Any, bool]] = [(optimizer, False)]
    waiting += [(each.state, True) for each in nested(optimizer)]
    seen: dict[int, Any] = {}
    while waiting:
        value, in_state = waiting.pop()
        if type(value) in _SCALARS or id(value) in seen:
            continue
        seen[id(value)] = value
        if is_sharded(value):
            waiting.append((local(value), in_state))
            continue
        yield value
        if isinstance(value, dict):
            waiting += [(item, in_state) for item in value.values()]
        elif isinstance(value, list | tuple | deque):
            waiting += [(item, in_state) for item in value]
        elif _is_record(value) and (
            in_state or isinstance(value, Optimizer | Tensor) or package_of(type(value)) in own
        ):
            waiting.append((vars(value), in_state))


def duplicate(
    root: Any, convert: Callable[[Tensor], Tensor] = torch.clone, only: set[int] | None = None
) -> Any:
    """Return a deep copy with converted tensors. Given `only`, objects of other ids are shared.

    `copy.deepcopy` drops an optimizer's attributes, and fails on many composite tensors.
    """
    copies: dict[int, Any] = {}

    def visit(value: Any) -> Any:
        if id(value) not in copies:
            copies[id(value)] = build(value)
        return copies[id(value)]

    def build(value: Any) -> Any:
        if hasattr(type(value), "__tensor_flatten__") and not is_sharded(value):
            names, context = value.__tensor_flatten__()
            parts = {name: visit(getattr(value, name)) for name in names}
            return type(value).__tensor_unflatten__(parts, context, value.shape, value.stride())
        if isinstance(value, Tensor):
            return convert(value)
        if isinstance(value, MethodType):
            return MethodType(value.__func__, visit(value.__self__))
        if isinstance(value, tuple):
            return getattr(value, "_make", type(value))(map(visit, value))
        if isinstance(value, dict | list | deque | set):
            twin = copies[id(value)] = copy.copy(value)
            if isinstance(value, dict):
                refill(twin, {visit(key): visit(item) for key, item in value.items()})
            else:
                refill(twin, list(map(visit, value)))
            return twin
        if isinstance(value, torch.Generator):
            return torch.Generator(value.device).set_state(value.get_state())
        if _is_record(value) and (only is None or id(vars(value)) in only):
            twin = copies[id(value)] = object.__new__(type(value))
            vars(twin).update({name: visit(item) for name, item in vars(value).items()})
            return twin
        return value.copy() if hasattr(value, "__array_interface__") else value

    return visit(root)


def refill(container: Any, items: Any) -> None:
    """Replace the items of a dict, set, list or deque in place."""
    container.clear()
    if isinstance(container, dict | set):
        container.update(items)
    else:
        container.extend(items)


def _is_record(value: Any) -> bool:
    """Whether it keeps data in attributes, and is no function, class, module or enum member."""
    if isinstance(value, Tensor):
        return is_composite(value)
    code = isinstance(value, ModuleType | type | nn.Module | Enum) or inspect.isroutine(value)
    return hasattr(value, "__dict__") and not code
