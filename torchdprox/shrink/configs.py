"""Writing a shrunk Hugging Face model's sizes into its config, for `from_pretrained`."""

from __future__ import annotations

import copy
from collections import defaultdict
from typing import Any

import torch
from torch import nn

from torchdprox.shrink import layers
from torchdprox.shrink.layers import Axis, Role
from torchdprox.shrink.leftovers import Shapes, shapes
from torchdprox.weights.axes import comes_from

# What configs call the width of a block's MLP.
_MLP_WIDTHS = ("intermediate_size", "n_inner", "ffn_dim", "d_ff", "hidden_dim")


class _UndescribableError(Exception):
    """No config gives the model's sizes. The message says why."""


def update(module: nn.Module, before: Shapes, prefix: str = "") -> str | None:
    """Fit the config of each Hugging Face model in `module`. Return why not, if one cannot be."""
    if not (comes_from(module, "transformers") and hasattr(module, "save_pretrained")):
        children = module.named_children()
        problems = [update(child, before, f"{prefix}{name}.") for name, child in children]
        return next(filter(None, problems), None)
    old = {name.removeprefix(prefix): s for name, s in before.items() if name.startswith(prefix)}
    if all(old.get(name) == shape for name, shape in shapes(module).items()):
        return None
    try:
        sizes = _sizes(module, old)
        _require_same_tensors(module, sizes)
    except _UndescribableError as error:
        return str(error)
    _assign(module.config, sizes)
    return None


def _sizes(model: Any, before: Shapes) -> dict[str, int]:
    """The config's new entries, read from the layers that lost inputs."""
    found: dict[str, set[int]] = defaultdict(set)
    for path, layer in model.named_modules():
        if not layers.is_dense(layer):
            continue
        inputs = Axis(layer, Role.INPUTS)
        if (old := before.get(f"{path}.weight")) is None or old[inputs.dim] == inputs.size:
            continue
        parent = model.get_submodule(path.rpartition(".")[0])
        if hasattr(parent, "head_dim"):
            found["head_dim"].add(parent.head_dim)
            found["num_attention_heads"].add(inputs.size // parent.head_dim)
            if hasattr(parent, "k_proj") and hasattr(model.config, "num_key_value_heads"):
                keys = Axis(parent.k_proj, Role.NEURONS)
                found["num_key_value_heads"].add(keys.size // parent.head_dim)
        else:
            for name in _MLP_WIDTHS:
                if getattr(model.config, name, 0) in (old[inputs.dim], None):  # None is a default.
                    found[name].add(inputs.size)
    for name, values in found.items():
        if len(values) > 1:
            raise _UndescribableError(f"its blocks differ in {name}: {sorted(values)}")
    return {name: values.pop() for name, values in found.items()}


def _require_same_tensors(model: Any, sizes: dict[str, int]) -> None:
    """Build the model that `from_pretrained` would, without memory, and compare."""
    config = copy.deepcopy(model.config)
    try:
        _assign(config, sizes)
        with torch.device("meta"):
            rebuilt = type(model)(type(config).from_dict(config.to_dict()))
    except Exception as error:  # Configs and models refuse sizes with errors of many kinds.
        reason = str(error).strip().rpartition("\n")[2].strip().rstrip(".")
        raise _UndescribableError(f"{type(config).__name__} refuses {sizes} ({reason})") from error
    wanted, actual = _tensors(rebuilt), _tensors(model)
    for name in (*actual, *wanted):
        if wanted.get(name) != actual.get(name):
            raise _UndescribableError(
                f"{name} has shape {actual.get(name)}, where the nearest config gives "
                f"{wanted.get(name, 'no such tensor')}"
            )


def _assign(config: Any, sizes: dict[str, int]) -> None:
    for name, size in sizes.items():
        if getattr(config, name, None) != size:
            setattr(config, name, size)


def _tensors(model: nn.Module) -> Shapes:
    return {name: tuple(tensor.shape) for name, tensor in model.state_dict().items()}
