"""Checks and describes parameter groups."""

from __future__ import annotations

import zlib
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchdprox import _shards
from torchdprox.gossip.communicator import Communicator
from torchdprox.prox import resolve
from torchdprox.prox.by_shape import operator_for
from torchdprox.prox.pruner import Pruner

Group = dict[str, Any]
SHARED_MASK = "shared_mask"  # In a group: the target for which the workers have agreed on a mask.

# Options that may differ between ranks, since they do not change the problem.
_EXECUTION = ("foreach", "fused", "capturable", "differentiable")
PLAIN_MODEL_FIX = (
    "SimulatedGossip runs all workers in one process, so each parameter needs a leading worker "
    "axis: wrap the model in Replicas(model, {size}) and pass that module's parameters."
)


def labelled(groups: Sequence[Group]) -> Iterator[tuple[str, Tensor, Group]]:
    """Yield each parameter with a label for messages, and its group."""
    for index, group in enumerate(groups):
        names = group.get("param_names")
        for position, param in enumerate(group["params"]):
            name = f" ({names[position]})" if names else ""
            yield f"parameter {position}{name} of group {index}", param, group


def listed(groups: Sequence[Group]) -> list[Tensor]:
    return [param for group in groups for param in group["params"]]


def prepare(groups: Sequence[Group], group: Group, communicator: Communicator) -> None:
    """Check a group's parameters and operator, and drop repeats of tied parameters."""
    first_seen: dict[Tensor, int] = {}
    for position, param in enumerate(group["params"]):
        first_seen.setdefault(param, position)
    for key in {"params", "param_names", "transposed"} & group.keys():
        group[key] = [group[key][position] for position in first_seen.values()]

    for label, param, owner in labelled(groups):
        if owner is group:
            _check_parameter(label, param, communicator)
    resolve_prox(groups, group, communicator)


def resolve_prox(groups: Sequence[Group], group: Group, communicator: Communicator) -> None:
    """Turn the group's "prox" into an operator, and check that it suits the parameters."""
    prox = group["prox"] = resolve(group.get("prox"))
    if prox is None:
        return
    transposed = dict(zip(group["params"], group.get("transposed", ()), strict=False))
    shapes, flags = [], []
    for label, param, owner in labelled(groups):
        if owner is group and param.requires_grad and param.numel():
            shapes.append(param.shape[communicator.rank is None :])
            flags.append(transposed.get(param, False))
            try:
                options = {"transposed": flags[-1]} if prunes(group) else {}
                operator_for(param, prox).validate(shapes[-1], **options)
            except ValueError as error:
                raise ValueError(f"{prox!r} does not suit {label}: {error}") from None
    if isinstance(prox, Pruner):
        prox.require_reachable(shapes, flags)
        group.setdefault(SHARED_MASK, None)


def prunes(group: Group) -> bool:
    return isinstance(group["prox"], Pruner)


def _check_parameter(label: str, param: Tensor, communicator: Communicator) -> None:
    if param.is_complex() or param.layout is not torch.strided:
        raise ValueError(
            f"Parameters must be dense and real, but {label} is {param.dtype}, {param.layout}. "
            "Store it as a dense tensor, with torch.view_as_real if it is complex."
        )
    if communicator.rank is None and _shards.is_sharded(param):
        raise ValueError(f"The simulator needs plain tensors, but {label} is a DTensor.")
    if communicator.rank is None and param.shape[:1] != (communicator.size,):
        raise ValueError(
            f"The shape of {label} is {tuple(param.shape)}, but the topology has "
            f"{communicator.size} workers. " + PLAIN_MODEL_FIX.format(size=communicator.size)
        )


def describe_parameters(groups: Sequence[Group]) -> dict[str, str]:
    """What the layout of the messages depends on."""
    settings = {"the number of parameters in each group": str([len(g["params"]) for g in groups])}
    for index, group in enumerate(groups):
        for position, param in enumerate(group["params"]):
            where = f"parameter {position} of group {index}"
            settings[f"the shape of {where}"] = str(tuple(param.shape))
            settings[f"the dtype of {where}"] = str(param.dtype)
            settings[f"the device type of {where}"] = param.device.type
            settings[f"requires_grad of {where}"] = str(param.requires_grad)
            if _shards.is_sharded(param):
                name = f"the shard of {where} (gossip only among ranks that hold the same one)"
                settings[name] = _shards.describe(param)
    return settings


def describe_options(groups: Sequence[Group], defaults: Group) -> dict[str, str]:
    """What must be equal on all ranks for them to solve one problem."""
    settings = {}
    for index, group in enumerate(groups):
        for position, name in enumerate(group.get("param_names", ())):
            settings[f"the order: the name of parameter {position} of group {index}"] = name
        for key in sorted((defaults.keys() & group.keys()) - {*_EXECUTION}):
            values = group[key] if isinstance(group[key], tuple) else [group[key]]
            if all(isinstance(value, int | float) or _is_scalar(value) for value in values):
                settings[f"{key} of group {index}"] = ", ".join(f"{float(v):.6g}" for v in values)
        prox = group["prox"]
        settings[f"prox of group {index}"] = _summary(
            prox and (prox.to_data() or type(prox).__name__)
        )
    return settings


def checksum(tensor: Tensor) -> int:
    """A hash of the values that survives a move to another device or to float64."""
    require_values(tensor)
    values = _shards.local(tensor).detach().to("cpu", torch.float32).contiguous()
    return zlib.crc32(values.reshape(-1).numpy().data)


def require_values(tensor: Tensor) -> None:
    if tensor.is_meta:
        raise ValueError(
            "A parameter is on the meta device, and so has no values. Call "
            "model.to_empty(device=...) and load or initialise the weights, and then build the "
            "optimizer."
        )


def _is_scalar(value: Any) -> bool:
    return getattr(value, "shape", None) in ((), (1,))


def _summary(data: Any) -> str:
    if isinstance(data, Tensor):
        return f"<tensor {checksum(data):08x}>"
    if isinstance(data, dict):
        return "{" + ", ".join(f"{key}: {_summary(value)}" for key, value in data.items()) + "}"
    if isinstance(data, list | tuple):
        return "[" + ", ".join(map(_summary, data)) + "]"
    return str(data)
