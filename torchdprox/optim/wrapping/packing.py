"""Turns an inner optimizer's state into plain data and back, bit for bit.

What is not plain becomes a tuple of a mark, a kind and its parts. A class is saved by name, and is
found again only if it is already imported, and is a tensor or of the optimizer's own package.
"""

from __future__ import annotations

import sys
from collections import OrderedDict, defaultdict, deque
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdprox.optim.engine import contents
from torchdprox.optim.wrapping.inner import PerWorker

_MARK = "torchdprox.packed"
_FACTORIES = {kind.__name__: kind for kind in (dict, list, int, float)}
_SCALARS = (type(None), bool, int, float, str)


def pack(value: Any, packages: set[str]) -> Any:
    """Return plain data that shares the value's tensors. What has no such form stays as it is."""
    if type(value) in _SCALARS or contents.is_ordinary(value):
        return value
    if isinstance(value, np.generic):
        return value.item()
    if type(value) in (list, tuple):
        return type(value)(pack(item, packages) for item in value)
    if type(value) is dict:
        return {key: pack(item, packages) for key, item in value.items()}
    parts = _taken_apart(value, packages)
    return value if parts is None else (_MARK, *pack(parts, packages))


def unpack(data: Any, packages: set[str], workers: int | None, device: torch.device | None) -> Any:
    """The inverse of `pack`. `workers` are the simulated ones, and None on a real rank."""

    def visit(value: Any) -> Any:
        if contents.is_ordinary(value):
            return value.to(device) if value.ndim else value
        if is_packed(value):
            return _put_together(value[1], visit(value[2:]), packages, workers)
        if type(value) in (list, tuple):
            return type(value)(map(visit, value))
        if type(value) is dict:
            return {key: visit(item) for key, item in value.items()}
        return value

    return visit(data)


def is_packed(data: Any) -> bool:
    return type(data) is tuple and len(data) > 2 and isinstance(data[0], str) and data[0] == _MARK


def unpackable(data: Any) -> Iterator[type]:
    """Yield the class of each thing that `pack` has left as it was."""
    if type(data) in (list, tuple, dict):
        for item in data.items() if type(data) is dict else data:
            yield from unpackable(item)
    elif not (type(data) in _SCALARS or contents.is_ordinary(data)):
        yield type(data)


def _taken_apart(value: Any, packages: set[str]) -> tuple[Any, ...] | None:
    kind = type(value)
    name = kind.__module__, kind.__qualname__
    if kind is PerWorker:
        return "workers", list(value)
    if kind is deque:
        return "deque", list(value), value.maxlen
    if kind is set:
        return "set", list(value)
    if kind is OrderedDict:
        return "ordered", dict(value)
    if kind is defaultdict and value.default_factory in _FACTORIES.values():
        return "defaultdict", value.default_factory.__name__, dict(value)
    if kind is np.ndarray and value.dtype.kind in "biufc":
        return "array", torch.from_numpy(value.copy())
    if kind is torch.Size:
        return "size", list(value)
    if kind in (torch.dtype, torch.device):
        return kind.__name__, str(value).removeprefix("torch.")
    if kind is torch.Generator:
        return "generator", str(value.device), value.get_state()
    if _find(name, packages) is not kind:
        return None
    if hasattr(kind, "__tensor_flatten__"):
        names, context = value.__tensor_flatten__()
        parts = {part: getattr(value, part) for part in names}
        return "composite", name, parts, context, value.shape, value.stride()
    if isinstance(value, Tensor) and not contents.is_composite(value):
        return "tensor", name, value.as_subclass(Tensor), vars(value)
    if isinstance(value, tuple) and hasattr(kind, "_make"):
        return "record", name, list(value)
    if kind.__new__ is object.__new__ and hasattr(value, "__dict__"):
        return "object", name, vars(value)
    return None


def _put_together(
    kind: Any, parts: tuple[Any, ...], packages: set[str], workers: int | None
) -> Any:
    match kind, *parts:
        case "workers", values:  # Another number of workers all start from worker 0's.
            return PerWorker(values) if len(values) == workers else values[0]
        case "deque", items, longest:
            return deque(items, longest)
        case "set", items:
            return set(items)
        case "ordered", items:
            return OrderedDict(items)
        case "defaultdict", factory, items:
            return defaultdict(_FACTORIES[factory], items)
        case "array", tensor:
            return tensor.cpu().numpy()
        case "size", sides:
            return torch.Size(sides)
        case "dtype", name if isinstance(vars(torch).get(name), torch.dtype):
            return vars(torch)[name]
        case "device", name:
            return torch.device(name)
        case "generator", device, state:
            return torch.Generator(device).set_state(state.cpu())
        case "composite", name, tensors, context, shape, stride:
            return _require(name, packages).__tensor_unflatten__(tensors, context, shape, stride)
        case "tensor", name, tensor, attributes:
            return _with(tensor.as_subclass(_require(name, packages)), attributes)
        case "record", name, fields:
            return _require(name, packages)._make(fields)
        case "object", name, attributes:
            return _with(object.__new__(_require(name, packages)), attributes)
    raise ValueError(f"The inner optimizer's state holds an unknown {kind!r}. Upgrade torchdprox.")


def _with(value: Any, attributes: dict[str, Any]) -> Any:
    vars(value).update(attributes)
    return value


def _find(name: tuple[str, str], packages: set[str]) -> type | None:
    module, qualified = name
    found: Any = sys.modules.get(module)
    for part in qualified.split("."):
        found = getattr(found, "__dict__", {}).get(part)
    if not isinstance(found, type):
        return None
    return found if issubclass(found, Tensor) or contents.package_of(found) in packages else None


def _require(name: tuple[str, str], packages: set[str]) -> Any:
    if (kind := _find(name, packages)) is None:
        raise ValueError(
            f"The inner optimizer's state holds a {'.'.join(name)}, which is not imported, or is "
            "neither a tensor nor of that optimizer's package. Build the same inner optimizer."
        )
    return kind
