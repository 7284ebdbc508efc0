"""Fused twins of the hot path: built from C++ for the CPU, or traced by `torch.compile`."""

from __future__ import annotations

import warnings
from typing import Any

from torch import Tensor, nn

from torchdprox._kernels import build
from torchdprox._kernels.native import Format, Mix, Native
from torchdprox._kernels.traced import Traced
from torchdprox._shards import local

__all__ = ["Format", "Fused", "Fusion", "Mix", "Native"]

Fused = Native | Traced


class Fusion:
    """What an optimizer's `compile` option stands for."""

    def __init__(self, compile: Any) -> None:
        if isinstance(compile, str) and compile != "inductor":
            raise ValueError(f'compile must be None, True, False or "inductor", got {compile!r}.')
        self._on_host: Fused | None = Traced() if compile == "inductor" else None
        self._on_device = Traced() if compile else None
        if self._on_host or not (compile or compile is None):
            return
        library = build.library()
        if not isinstance(library, str):
            self._on_host = Native(library)
        elif compile:
            warnings.warn(
                f"torchdprox could not compile its update, and continues without: {library}. "
                "Install a C++17 compiler as c++, or name one in the CXX environment variable.",
                RuntimeWarning,
                stacklevel=2,
            )

    def of(self, tensor: Tensor, *, compiling: bool = True) -> Fused | None:
        """Return the kernels for the tensor's device, or None where the plain code serves."""
        if type(local(tensor)) not in (Tensor, nn.Parameter):
            return None
        is_traced = tensor.is_cuda or tensor.is_xpu
        fused = self._on_host if tensor.is_cpu else self._on_device if is_traced else None
        return fused if compiling or isinstance(fused, Native) else None
