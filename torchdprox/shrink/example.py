"""Running a model on the user's example, and comparing what comes out."""

from __future__ import annotations

import contextlib
import copy
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchdprox.replicas import nested
from torchdprox.replicas.attributes import Snapshot
from torchdprox.shrink.layers import is_layer

_HALVES = (torch.float16, torch.bfloat16)
_EXTRA_LENGTHS = (1, 2, 4)  # Enough to change a size's parity after up to two strides of 2.


class Example:
    """The arguments of one call: a tuple or list of them, a mapping of keywords, or just one."""

    def __init__(self, given: Any) -> None:
        self._factor, self._widened = 1.0, False
        self._keywords = dict(given) if isinstance(given, Mapping) else {}
        self._positional = tuple(given) if type(given) in (tuple, list) else (given,)
        if isinstance(given, Mapping):
            self._positional = ()

    def outputs(self, model: nn.Module) -> list[Tensor]:
        """The tensors that the model returns. The example and the model stay as they are."""
        positional, keywords = nested.map_leaves(self._copy, (self._positional, self._keywords))
        snapshot = Snapshot(model)  # A layer may cache the example's graph for good.
        try:
            result = model(*positional, **keywords)
        finally:
            snapshot.restore()
        numbers = (x for x in nested.leaves(result) if isinstance(x, (int, float, np.ndarray)))
        return tensors_in(result) or [torch.as_tensor(x) for x in numbers]

    def relatives(self) -> Iterator[Example]:
        """Calls like this one, with a longer axis or another mask. The model may refuse any."""
        tensors = tensors_in((self._positional, self._keywords))
        if any(tensor.device.type != "cpu" for tensor in tensors):
            return  # There, an index out of range is not an error that one can recover from.
        lengths = {pair for tensor in tensors for pair in enumerate(tensor.shape) if pair[1]}
        for axis, length in sorted(lengths):
            for extra in _EXTRA_LENGTHS:
                yield self._changed(functools.partial(_lengthen, axis, length, extra))
        if any(map(_is_mask, tensors)):
            yield self._changed(_flip_last_of_mask)

    @contextlib.contextmanager
    def scaled(self, factor: float) -> Iterator[None]:
        """Multiply the floating-point inputs for a while."""
        self._factor = factor
        try:
            yield
        finally:
            self._factor = 1.0

    @contextlib.contextmanager
    def widened(self, model: nn.Module) -> Iterator[None]:
        """Use float32 in place of half precision for a while, here and in the model."""
        narrow = {
            module: {name: t.dtype for name, t in _own_tensors(module) if t.dtype in _HALVES}
            for module in model.modules()
        }
        for module, dtypes in narrow.items():
            for name in dtypes:
                getattr(module, name).data = getattr(module, name).float()
        self._widened = any(narrow.values())
        try:
            yield
        finally:
            self._widened = False
            for module, dtypes in narrow.items():
                for name, tensor in _own_tensors(module):
                    is_new = name == "bias" and name not in dtypes and is_layer(module)
                    tensor.data = tensor.to(dtypes.get("weight" if is_new else name, tensor.dtype))

    def _changed(self, change: Callable[[Tensor], Tensor]) -> Example:
        other = copy.copy(self)
        changed = nested.map_leaves(
            lambda leaf: change(leaf) if isinstance(leaf, Tensor) else leaf,
            (self._positional, self._keywords),
        )
        vars(other).update(_positional=changed[0], _keywords=changed[1])
        return other

    def _copy(self, leaf: Any) -> Any:
        if not isinstance(leaf, Tensor):
            return copy.copy(leaf).apply(self._copy) if _is_graph(leaf) else copy.deepcopy(leaf)
        if not leaf.is_floating_point():
            return leaf.clone()
        leaf = leaf.detach().float() if self._widened and leaf.dtype in _HALVES else leaf.detach()
        return leaf.clone() if self._factor == 1 else leaf * self._factor


def tensors_in(tree: Any) -> list[Tensor]:
    """The tensors in nested containers, and in PyG's graphs."""
    found = []
    for leaf in nested.leaves(tree):
        if isinstance(leaf, Tensor):
            found.append(leaf)
        elif _is_graph(leaf):
            found += tensors_in(leaf.to_dict())
    return found


def precision(model: nn.Module) -> float:
    """The relative rounding error of the model's coarsest parameters."""
    dtypes = {p.dtype for p in model.parameters() if p.is_floating_point()} or {torch.float32}
    return max(torch.finfo(dtype).eps for dtype in dtypes)


def agree(actual: list[Tensor], expected: list[Tensor], eps: float) -> bool:
    """Whether the tensors are equal, up to half the digits of each one's largest entry."""
    if [tensor.shape for tensor in actual] != [tensor.shape for tensor in expected]:
        return False
    for new, old in zip(actual, expected, strict=True):
        allowed = 0.0
        if (old.is_floating_point() or old.is_complex()) and old.numel():
            allowed = eps**0.5 * max(float(old.nan_to_num(0, 0, 0).abs().max()), 1e-3)
        if new.dtype != old.dtype or not torch.allclose(new, old, rtol=0, atol=allowed):
            return False
    return True


def _lengthen(axis: int, length: int, extra: int, tensor: Tensor) -> Tensor:
    """Repeat some slices of a tensor that has this length along the axis."""
    if tensor.shape[axis : axis + 1] != (length,) or tensor.layout is not torch.strided:
        return tensor
    return tensor.index_select(axis, torch.arange(length + extra, device="cpu") % length)


def _is_mask(tensor: Tensor) -> bool:
    has_entries = tensor.layout is torch.strided and tensor.dim() > 0 and tensor.numel() > 0
    return has_entries and bool(((tensor == 0) | (tensor == 1)).all())


def _flip_last_of_mask(tensor: Tensor) -> Tensor:
    if not _is_mask(tensor):
        return tensor
    flipped = tensor.detach().flatten().clone()
    flipped[-1] = flipped[-1] == 0
    return flipped.view(tensor.shape)


def _is_graph(leaf: Any) -> bool:
    return hasattr(type(leaf), "edge_stores")


def _own_tensors(module: nn.Module) -> list[tuple[str, Tensor]]:
    return [*module.named_parameters(recurse=False), *module.named_buffers(recurse=False)]
