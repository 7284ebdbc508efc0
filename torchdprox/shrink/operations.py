"""What the operations between two layers do to a single unit."""

from __future__ import annotations

import enum
import operator
from typing import Any

import numpy as np
import torch
from torch import fx, nn
from torch.nn import functional as F


class Kind(enum.Enum):
    IDENTITY = enum.auto()
    RELU = enum.auto()
    ELEMENTWISE = enum.auto()
    BATCH_NORM = enum.auto()
    MAX_POOL = enum.auto()
    AVERAGE = enum.auto()
    MEAN = enum.auto()
    FLATTEN = enum.auto()
    RESHAPE = enum.auto()
    UNKNOWN = enum.auto()


# Names of modules, functions and tensor methods, in lower case and without underscores. A "#"
# stands for the number of spatial axes.
_NAMES = {
    Kind.IDENTITY: "identity contiguous clone dropout dropout#d alphadropout featurealphadropout",
    Kind.RELU: "relu",
    Kind.ELEMENTWISE: "relu6 leakyrelu prelu elu selu celu gelu silu mish sigmoid logsigmoid tanh "
    "hardtanh hardsigmoid hardswish hardshrink softshrink tanhshrink softplus softsign threshold "
    "abs neg square sin cos exp clamp clip add sub mul div truediv",
    Kind.BATCH_NORM: "batchnorm#d syncbatchnorm",
    Kind.MAX_POOL: "maxpool#d adaptivemaxpool#d",
    Kind.AVERAGE: "avgpool#d adaptiveavgpool#d",
    Kind.MEAN: "mean",
    Kind.FLATTEN: "flatten",
    Kind.RESHAPE: "view reshape",
}
_KINDS = {
    name.replace("#", str(axes)): (kind, axes if "#" in name else 0)
    for kind, names in _NAMES.items()
    for name in names.split()
    for axes in (1, 2, 3)
}


def classify(model: nn.Module, node: fx.Node) -> tuple[Kind, int]:
    """A node's kind, and the number of spatial axes that its name implies (or 0)."""
    if node.op == "call_method":
        name = str(node.target)
    else:
        target = type(module) if (module := module_of(model, node)) is not None else node.target
        name = getattr(target, "__name__", "")
        # A user's own function may share a name with one of torch's.
        if not any(getattr(home, name, None) is target for home in (nn, F, torch, operator)):
            return Kind.UNKNOWN, 0
    kind, axes = _KINDS.get(name.lower().replace("_", ""), (Kind.UNKNOWN, 0))
    is_random = "dropout" in name and node.op != "call_module"
    is_random = is_random and bool(node.kwargs.get("training", True))
    takes_tensors = kind is Kind.ELEMENTWISE and len(node.all_input_nodes) > 1
    return (Kind.UNKNOWN, 0) if is_random or takes_tensors else (kind, axes)


def module_of(model: nn.Module, node: fx.Node) -> Any:
    return model.get_submodule(str(node.target)) if node.op == "call_module" else None


def option(model: nn.Module, node: fx.Node, name: str, position: int, default: Any) -> Any:
    """An operation's setting, whether it is written as a module or as a function."""
    if node.op == "call_module":
        return getattr(module_of(model, node), name, default)
    return node.args[position] if position < len(node.args) else node.kwargs.get(name, default)


def apply(model: nn.Module, node: fx.Node, value: torch.Tensor) -> torch.Tensor:
    """Run an operation whose only tensor input is `value`."""
    args: Any = fx.node.map_arg(node.args, lambda _: value)
    kwargs: Any = fx.node.map_arg(node.kwargs, lambda _: value)
    if node.op == "call_method":
        return getattr(args[0], str(node.target))(*args[1:], **kwargs)
    function: Any = module_of(model, node) if node.op == "call_module" else node.target
    return function(*args, **kwargs)


def changes_borders(model: nn.Module, node: fx.Node) -> bool:
    """Whether an average pooling may turn a constant into something that varies by position."""
    if "adaptive" in describe(model, node).rpartition(" ")[2].lower():
        return False
    padded = bool(np.any(option(model, node, "padding", 3, 0)))
    counts_padding = option(model, node, "count_include_pad", 5, True)
    return (padded and counts_padding) or option(
        model, node, "divisor_override", 6, None
    ) is not None


def is_shape_query(node: fx.Node) -> bool:
    if node.op == "call_method":
        return node.target == "size"
    return node.target is getattr and node.args[1] == "shape"


def is_batch_size(value: Any) -> bool:
    """Whether `value` is `x.size(0)`, `x.size()[0]` or `x.shape[0]`."""
    if not isinstance(value, fx.Node):
        return False
    if value.target is operator.getitem:
        source, index = value.args
        return bool(index == 0) and isinstance(source, fx.Node) and is_shape_query(source)
    return value.target == "size" and [*value.args[1:], *value.kwargs.values()] == [0]


def describe(model: nn.Module, node: fx.Node) -> str:
    if node.op == "call_module":
        return f"{node.target!r} ({type(module_of(model, node)).__name__})"
    return str(getattr(node.target, "__name__", node.target))
