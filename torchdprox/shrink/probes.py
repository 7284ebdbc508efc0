"""Experiments that show what a model does to its units, beyond what the example exercises."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode

from torchdprox.shrink.example import tensors_in
from torchdprox.shrink.layers import Axis

# Operations that take a constant channel to a constant, whatever the shape of the input. Views and
# those that torch tags as pointwise count too. The names are those of ATen, or their beginnings.
_KEEP_CONSTANTS = (
    *("native_batch_norm", "_native_batch_norm", "cudnn_batch_norm", "miopen_batch_norm"),
    *("max", "amax", "mean", "adaptive_", "_adaptive_", "upsample", "reflection", "replication"),
    *("cat", "stack", "_to_copy", "_unsafe_view", "copy", "repeat", "flip", "roll", "glu"),
    *("gelu", "silu", "mish", "elu", "celu", "leaky_relu", "_prelu", "hard", "softplus"),
)
_PICK = ("index_select", "gather", "index")


class Noise:
    """Random numbers from a generator of their own, all of one sign unless there is a seed."""

    # Each draw comes with its mirror image, so that no ReLU hides in all of them. Most are huge,
    # to pass a small BatchNorm scale and outweigh any shift.
    DRAWS = ((None, 1e9), (None, -1e9), (0, 1e9), (0, -1e9), (1, 3.0), (1, -3.0))

    def __init__(self, seed: int | None, scale: float) -> None:
        self._generator = torch.Generator().manual_seed(seed or 0)
        self._signed, self._scale = seed is not None, scale

    def like(self, tensor: Tensor) -> Tensor:
        values = torch.randn(tensor.shape, generator=self._generator, device="cpu")
        return (self._scale * (values if self._signed else values.abs())).to(tensor)


class OtherInputs(TorchDispatchMode):
    """Imitates other graphs, masks and sizes, by rescaling whatever may depend on them.

    The mean of a constant over a node's neighbours, for one, is that constant on most graphs, and
    zero at a node without any.
    """

    def __init__(self, seed: int) -> None:
        super().__init__()
        self._generator = torch.Generator().manual_seed(seed)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        operands = tensors_in(args)
        is_float = isinstance(result, Tensor) and result.is_floating_point()
        if is_float and operands and not _keeps_constants(func, args, operands):
            result.mul_(self.factor())
        return result

    def factor(self) -> float:
        return 4 ** (2 * torch.rand((), generator=self._generator, device="cpu").item() - 1)


def _keeps_constants(func: Any, args: Any, operands: list[Tensor]) -> bool:
    name = func.overloadpacket.__name__
    if func.is_view or name in _PICK or torch.Tag.inplace_view in func.tags:
        return True
    if any(tensor.dim() and not tensor.is_floating_point() for tensor in operands):
        return False  # It applies a mask, or follows edges.
    if not all(tensor.numel() for tensor in operands):
        return False  # At another size, there would be something to join.
    if name.startswith("avg_pool"):
        return not any(args[3] if args[3:] else ()) and not args[6:]  # Padding, and a divisor.
    if name == "convolution":
        return not any(args[4]) and not args[6]  # Padding, and transposition.
    return torch.Tag.pointwise in func.tags or name.startswith(_KEEP_CONSTANTS)


def overwrite(axis: Axis, mask: Tensor, values: Callable[[Tensor], Tensor]) -> Any:
    """Until the handle is removed, put `values(output)` in the marked units of a module."""
    chosen = mask.float()  # Arithmetic passes `OtherInputs` unchanged, and a mask would not.

    def hook(module: nn.Module, args: Any, output: Tensor) -> Tensor:
        share = along(axis, chosen.to(output), output)
        return output * (1 - share) + values(output) * share

    return axis.module.register_forward_hook(hook)


def along(axis: Axis, vector: Tensor, activation: Tensor) -> Tensor:
    """One number for each unit, shaped to broadcast over an activation."""
    trailing = activation.dim() - 1 - axis.activation_dim % activation.dim()
    return vector.view(-1, *[1] * trailing)


@contextlib.contextmanager
def recorded(module: nn.Module, pick: Callable[[Tensor, Tensor], Tensor]) -> Iterator[list[Tensor]]:
    """Collect `pick(input, output)` from each call of a layer."""
    found: list[Tensor] = []
    inputs: list[Tensor] = []

    def before(module: nn.Module, args: Any, kwargs: Any) -> None:
        inputs.append(tensors_in((args, kwargs))[0])

    def after(module: nn.Module, args: Any, output: Tensor) -> None:
        found.append(pick(inputs.pop(), output))

    with (
        module.register_forward_pre_hook(before, with_kwargs=True),
        module.register_forward_hook(after),
    ):
        yield found
