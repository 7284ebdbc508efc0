"""Calls the CPU kernels in native.cpp.

All tensors of a call are contiguous, on the CPU, and of one size and dtype, unless they are codes
or masks. `torch.compile` can fuse the same work, but takes many seconds at every start.
"""

from __future__ import annotations

import array
import ctypes
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

_TYPES: dict[torch.dtype, Any] = {
    torch.float32: ("float32", ctypes.c_float),
    torch.float64: ("float64", ctypes.c_double),
}


class Format(NamedTuple):
    """The layout of a row of codes; see `Codec`."""

    levels: int = 0
    blocks: int = 0
    width: int = 0
    bytes: int = 0  # Of one block's entries.

    @classmethod
    def of(cls, levels: int, blocks: int, width: int) -> Format:
        entries, bits = {3: (5, 8), 5: (3, 7), 15: (2, 8), 255: (1, 8)}[levels]
        return cls(levels, blocks, width, math.ceil(math.ceil(width / entries) * bits / 8))


class Mix(NamedTuple):
    """Σ weights[j] (value[j + 1] − value[0]), where a value is a buffer plus its decoded codes.

    With `keep`, each value is written back to its buffer.
    """

    values: Sequence[Tensor | None]
    weights: Sequence[float]
    codes: Sequence[Tensor] = ()
    format: Format = Format()
    keep: bool = False


class _Mix(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_int64) for name in ("count", "keep", *Format._fields)),
        *((name, ctypes.c_void_p) for name in ("values", "codes", "weights")),
    )


class Native:
    def __init__(self, library: ctypes.CDLL) -> None:
        self._library = library

    def propose(
        self, k: Sequence[float], y: Tensor, g: Tensor, offset: Tensor, c: Tensor | None, v: Tensor
    ) -> float:
        """`update.propose`. Returns the sum of the message."""
        return self._call("propose", y, _scalars(k, y.dtype), y, g, offset, c, v)

    def commit(
        self, k: Sequence[float], change: Tensor | Mix, y: Tensor, *buffers: Tensor | None
    ) -> None:
        """`update.correct` and `update.commit`. The buffers are v, offset, c, z and the mask."""
        self._call("commit", y, _scalars(k, y.dtype), _mix(change, y), y, *buffers)
        torch.autograd.graph.increment_version(y)  # Lets autograd notice a stale graph.

    def step_alone(self, k: Sequence[float], y: Tensor, *buffers: Tensor | None) -> None:
        """`update.propose` and `update.commit`. The buffers are g, offset, z and the mask."""
        self._call("step_alone", y, _scalars(k, y.dtype), y, *buffers)
        torch.autograd.graph.increment_version(y)

    def mix(self, mix: Mix, out: Tensor) -> None:
        self._call("mix", out, _mix(mix, out), out)

    def add(
        self, g: Tensor, a: Tensor, b: Tensor | None, out: Tensor, tally: Tensor | None = None
    ) -> float:
        """Add `out` to `tally`. Then write g + a + b into `out`, and return its sum."""
        return self._call("add", out, g, a, b, out, tally)

    def join(self, tensors: Sequence[Any], widths: list[int], out: Tensor) -> bool:
        """`torch.cat` of matrices, without a view of each. Returns False if any does not suit."""
        dtype, rows, strided = out.dtype, len(out), torch.strided
        addresses = [
            t.data_ptr()
            for t, width in zip(tensors, widths, strict=True)
            if type(t) is Tensor and t.dtype is dtype and t.layout is strided and t.is_cpu
            if t.is_contiguous() and t.numel() == rows * width
        ]
        if len(addresses) < len(tensors) or 0 in addresses:
            return False
        parts = array.array("q", addresses + widths)
        self._call("join", out, rows, len(addresses), parts.buffer_info()[0], out)
        return True

    def sum(self, values: Tensor) -> float:
        return self._call("sum", values, values)

    def encode(self, format: Format, values: Tensor, base: Tensor | None, codes: Tensor) -> None:
        """`Codec.encode`."""
        self._call("encode", values, _format(format), len(values), values, base, codes)

    def decode(self, format: Format, codes: Tensor, base: Tensor | None, out: Tensor) -> None:
        """`Codec.decode`."""
        self._call("decode", out, _format(format), len(out), codes, base, out)

    def _call(self, name: str, like: Tensor, *arguments: Any) -> float:
        function = _function(self._library, name, like.dtype, len(arguments))
        raw = [value.data_ptr() if isinstance(value, Tensor) else value for value in arguments]
        return function(torch.get_num_threads(), like.numel(), *raw)


@functools.cache
def _function(library: ctypes.CDLL, name: str, dtype: torch.dtype, arguments: int) -> Any:
    function = getattr(library, f"{name}_{_TYPES[dtype][0]}")
    function.argtypes = [ctypes.c_int64] * 2 + [ctypes.c_void_p] * arguments
    function.restype = ctypes.c_double
    return function


def _scalars(values: Sequence[float], dtype: torch.dtype) -> Any:
    return (_TYPES[dtype][1] * len(values))(*values)


@functools.lru_cache(1024)
def _format(format: Format) -> Any:
    return (ctypes.c_int64 * len(format))(*format)


def _pointers(tensors: Sequence[Tensor | None]) -> Any:
    return (ctypes.c_void_p * len(tensors))(*(None if t is None else t.data_ptr() for t in tensors))


def _mix(change: Tensor | Mix, like: Tensor) -> Any:
    mix, count = (change, len(change.values)) if isinstance(change, Mix) else (Mix([change], ()), 0)
    arrays = _pointers(mix.values), _pointers(mix.codes), _scalars(mix.weights, like.dtype)
    packed = _Mix(count, mix.keep, *mix.format, *map(ctypes.addressof, arrays))
    packed.arrays = arrays  # Keeps them alive.
    return ctypes.byref(packed)
