"""The axes along which layers hold units, and how to cut them."""

from __future__ import annotations

import enum
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchdprox.weights import axes

CONVOLUTIONS = (*axes.CONVOLUTIONS, *axes.TRANSPOSED_CONVOLUTIONS)
_PER_CHANNEL = ("weight", "bias", "running_mean", "running_var")
_OUTPUT_SIZES = ("out_features", "out_channels", "nf", "embedding_dim")
_INPUT_SIZES = ("in_features", "in_channels", "nx")
_CHANNEL_SIZES = ("num_features", "num_parameters", "in_channels", "out_channels", "groups")
_GRAPH_LAYERS = {"GCNConv": "lin", "SAGEConv": "lin_l", "GraphConv": "lin_rel"}
SIZES = frozenset((*_OUTPUT_SIZES, *_INPUT_SIZES, *_CHANNEL_SIZES))
"""The attributes in which layers repeat the shapes of their tensors."""


class Role(enum.Enum):
    NEURONS = enum.auto()  # A layer computes the units,
    INPUTS = enum.auto()  # or reads them,
    CHANNELS = enum.auto()  # or treats each on its own, as BatchNorm does.
    PARAMETER = enum.auto()  # A bare parameter has an entry for each.


class Axis(NamedTuple):
    """A place where a module holds one slice for each unit."""

    module: Any
    role: Role
    parameter: str = "weight"
    parameter_dim: int = 0

    @property
    def dim(self) -> int:
        if self.role in (Role.CHANNELS, Role.PARAMETER):
            return self.parameter_dim
        return int((self.role is Role.INPUTS) != axes.is_transposed(self.module, "weight"))

    @property
    def size(self) -> int:
        tensor = getattr(self.module, self.parameter)
        return self.module.num_features if tensor is None else tensor.shape[self.dim]

    @property
    def activation_dim(self) -> int:
        """Where the units lie in the tensors that enter or leave the module."""
        if isinstance(self.module, CONVOLUTIONS):
            return 1 - self.module.weight.dim()
        return 1 if self.role is Role.CHANNELS else -1

    def zeros(self) -> Tensor:
        """Which slices are all zero, on the CPU. A zero slope or shift kills nothing."""
        weight = getattr(self.module, self.parameter)
        if weight is None or self.role is Role.PARAMETER or isinstance(self.module, nn.PReLU):
            return torch.zeros(self.size, dtype=torch.bool, device="cpu")
        return ~axes.used(weight, self.dim).cpu()

    def cut(self, keep: Tensor) -> None:
        """Keep the slices that a mask marks, in new tensors."""
        module, before = self.module, self.size
        tensors = {self.parameter: self.dim}
        sizes: tuple[str, ...] = ()
        if self.role is Role.NEURONS:
            tensors, sizes = tensors | {"bias": 0}, _OUTPUT_SIZES
        elif self.role is Role.INPUTS:
            sizes = _INPUT_SIZES
        elif self.role is Role.CHANNELS:
            tensors, sizes = dict.fromkeys(_PER_CHANNEL, 0), _CHANNEL_SIZES
        for name, dim in tensors.items():
            select(module, name, dim, keep)
        for name in sizes:
            if getattr(module, name, None) == before:
                setattr(module, name, int(keep.sum()))


def is_layer(module: nn.Module) -> bool:
    """Whether the module computes its outputs from all of its inputs, by one weight."""
    return is_dense(module) or isinstance(module, (*CONVOLUTIONS, nn.Embedding))


def is_dense(module: nn.Module) -> bool:
    from_pyg = type(module).__name__ == "Linear" and axes.comes_from(module, "torch_geometric")
    return from_pyg or isinstance(module, nn.Linear) or axes.is_conv1d(module)


def is_per_channel(module: Any) -> bool:
    """Whether the module has tensors with one slice for each channel, and never mixes channels."""
    if isinstance(module, CONVOLUTIONS):
        return 1 < module.groups == module.in_channels == module.out_channels
    return isinstance(module, (nn.modules.batchnorm._NormBase, nn.PReLU))


def has_hooks(module: nn.Module) -> bool:
    return bool(module._forward_pre_hooks or module._forward_hooks)


def is_plain(layer: Any) -> bool:
    """Whether the layer's input reaches its weight as it is. A subclass may pad it first."""
    if layer._forward_pre_hooks or "forward" in vars(layer):
        return False
    methods = (getattr(type(layer), name, None) for name in ("forward", "_conv_forward"))
    homes = [method.__module__ for method in methods if method is not None]
    is_inherited = all(home.startswith(("torch.nn.", "torch_geometric.")) for home in homes)
    return is_inherited or axes.is_conv1d(layer)


def axes_of(module: nn.Module) -> list[Axis]:
    """The axes along which zero slices of the module's weight are dead units."""
    if is_per_channel(module):
        return [Axis(module, Role.CHANNELS)]
    if isinstance(module, nn.Embedding):  # A zero row, as for padding, is no unit.
        return [Axis(module, Role.NEURONS)]
    return [Axis(module, Role.NEURONS), Axis(module, Role.INPUTS)] if is_layer(module) else []


def turns_constants_into_bias(layer: Any) -> bool:
    """Whether a constant input adds the same to the layer's output at every position."""
    if isinstance(layer, axes.TRANSPOSED_CONVOLUTIONS) or not is_plain(layer):
        return False
    if is_dense(layer) or layer.padding_mode != "zeros" or layer.padding == "valid":
        return True
    return math.prod(layer.kernel_size) == 1 if layer.padding == "same" else not any(layer.padding)


def select(module: nn.Module, name: str, dim: int, keep: Tensor) -> None:
    """Cut one of the module's tensors, if it has it."""
    if (tensor := getattr(module, name, None)) is not None:
        replace(module, name, tensor.index_select(dim, keep.nonzero()[:, 0].to(tensor.device)))


def replace(module: nn.Module, name: str, value: Tensor) -> None:
    """Give the module a new tensor, and leave the old one as it is."""
    old = getattr(module, name)
    like: Any = module.weight if old is None else old
    is_parameter = isinstance(like, nn.Parameter)
    setattr(module, name, nn.Parameter(value, like.requires_grad) if is_parameter else value)


def add_to_bias(layer: Any, shift: Tensor) -> None:
    """Add to the layer's bias, which is created if need be."""
    if shift.any():
        replace(layer, "bias", shift if layer.bias is None else layer.bias + shift)


def update_graph_layers(model: Any) -> None:
    """PyG's layers repeat the sizes of their `Linear` modules."""
    for module in model.modules():
        name = _GRAPH_LAYERS.get(type(module).__name__)
        if name is not None and axes.comes_from(module, "torch_geometric"):
            module.out_channels, inputs = getattr(module, name).weight.shape
            if isinstance(module.in_channels, int):
                module.in_channels = inputs
