"""The one format of values between processes: JSON and raw tensors. Reading it runs no code."""

from __future__ import annotations

import builtins
import io
import json
import math
import sys
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

_SEQUENCES = {kind.__name__: kind for kind in (list, tuple, set, frozenset)}
_MAPPINGS = {"Counter": Counter, "dict": dict}
_DTYPES = {str(value): value for value in vars(torch).values() if isinstance(value, torch.dtype)}
_LONGEST_OUTLINE = 1 << 26
# What parsing can raise, given nonsense.
_MALFORMED = (ArithmeticError, AttributeError, LookupError, RuntimeError, TypeError, ValueError)


class BadMessage(ValueError):
    """A peer's message is malformed or too large."""


def send(value: Any, put: Callable[[Tensor], None]) -> None:
    """Pass a value to `put` as its outline's length, that outline, and each tensor's bytes."""
    tensors: list[Tensor] = []
    tree = outline(value, tensors)
    shapes = [[str(tensor.dtype), tensor.shape] for tensor in tensors]
    text = bytearray(json.dumps([shapes, tree]).encode())
    put(torch.tensor([len(text)], device="cpu"))
    put(torch.frombuffer(text, dtype=torch.uint8))
    for tensor in tensors:
        if tensor.numel():
            put(bytes_of(tensor.detach().to_dense().cpu().contiguous()))


def receive(fill: Callable[[Tensor], Any], limit: float = math.inf) -> Any:
    """Return a value from `send`, on the CPU, if its tensors take at most `limit` bytes."""
    fill(length := torch.zeros(1, dtype=torch.int64, device="cpu"))
    if not 0 < int(length) <= _LONGEST_OUTLINE:
        raise BadMessage(f"it states a length of {int(length)} bytes")
    fill(text := torch.empty(int(length), dtype=torch.uint8, device="cpu"))
    try:
        shapes, tree = json.loads(text.numpy().tobytes())
        if any(type(side) is not int or side < 0 for _, shape in shapes for side in shape):
            raise ValueError("a shape is not valid")
        size = sum(_DTYPES[dtype].itemsize * math.prod(shape) for dtype, shape in shapes)
        if size > limit:
            raise ValueError(f"its tensors take {size} bytes, and the limit is {limit}")
        tensors = [torch.empty(shape, dtype=_DTYPES[name], device="cpu") for name, shape in shapes]
        value = _rebuild(tree, tensors)
    except _MALFORMED as error:
        raise BadMessage(str(error)) from error
    for tensor in tensors:
        if tensor.numel():
            fill(bytes_of(tensor))
    return value


def to_bytes(value: Any) -> Tensor:
    """Return all that `send` would pass on, as one tensor."""
    parts: list[Tensor] = []
    send(value, parts.append)
    return torch.cat([bytes_of(part) for part in parts])


def from_bytes(data: Tensor) -> Any:
    """The inverse of `to_bytes`. Bytes beyond the value's are ignored."""
    file = io.BytesIO(data.numpy().data)
    return receive(lambda tensor: file.readinto(bytes_of(tensor).numpy().data), len(data))


def is_plain(value: Any) -> bool:
    """Whether `send` can carry the value."""
    try:
        outline(value, [])
    except (RecursionError, ValueError):
        return False
    return True


def outline(value: Any, tensors: list[Tensor]) -> Any:
    """Return the value as JSON's types, and move its tensors to the list."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, Tensor):
        tensors.append(value)
        return ["tensor", len(tensors) - 1]
    if isinstance(value, type) and _exception(value.__name__) is value:
        return ["exception", value.__name__]
    if _record(type(value).__module__, type(value).__name__) is type(value):
        fields = outline(list(value), tensors)
        return ["record", [type(value).__module__, type(value).__name__, fields]]
    for name, mapping in _MAPPINGS.items():
        if isinstance(value, mapping):
            return [name, [[outline(k, tensors), outline(v, tensors)] for k, v in value.items()]]
    for name, sequence in _SEQUENCES.items():
        if isinstance(value, sequence):
            return [name, [outline(item, tensors) for item in value]]
    raise ValueError(
        f"This worker cannot send a {type(value).__name__}, since its peers unpickle nothing. Use "
        "tensors, numbers, strings, lists, tuples, sets and dicts."
    )


def _rebuild(tree: Any, tensors: list[Tensor]) -> Any:
    if not isinstance(tree, list):
        return tree
    tag, content = tree
    if tag == "tensor":
        return tensors[content]
    if tag == "exception":
        return _exception(content) or RuntimeError
    if tag == "record":
        module, name, fields = content
        return _record(module, name)._make(_rebuild(fields, tensors))
    if tag in _MAPPINGS:
        return _MAPPINGS[tag]({_rebuild(k, tensors): _rebuild(v, tensors) for k, v in content})
    return _SEQUENCES[tag](_rebuild(item, tensors) for item in content)


def _exception(name: str) -> type | None:
    kind = vars(builtins).get(name)
    return kind if isinstance(kind, type) and issubclass(kind, Exception) else None


def _record(module: str, name: str) -> Any:
    """Return one of this package's named tuples, or None. It imports nothing."""
    own = module.startswith("torchdprox.") and module in sys.modules
    kind = vars(sys.modules[module]).get(name) if own else None
    return kind if isinstance(kind, type) and issubclass(kind, tuple) else None


def bytes_of(tensor: Tensor) -> Tensor:
    """Return a view of a contiguous tensor's memory."""
    return tensor.as_strided((tensor.numel(),), (1,)).view(torch.uint8)
