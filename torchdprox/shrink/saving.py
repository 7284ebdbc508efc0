"""Files of shrunk models, which hold plain data only."""

from __future__ import annotations

import contextlib
import os
from typing import IO, Any

import torch
from torch import Tensor, fx, nn

from torchdprox.shrink import attention, blocks, configs, layers, leftovers
from torchdprox.shrink.chain import Chain
from torchdprox.shrink.model import plain_copy, uncompiled

_FORMAT = "torchdprox.shrunk.1"

File = str | os.PathLike[str] | IO[bytes]


def save_shrunk(model: nn.Module, file: File) -> None:
    """Write a shrunk model's tensors and sizes, for `load_shrunk`.

    Args:
        model: A result of `shrink`, which may have been trained since.
        file: A path, or a file that is open for writing bytes.
    """
    if not isinstance(model, nn.Module):
        raise ValueError(f"Pass the shrunk model first, not a {type(model).__name__}.")
    model = uncompiled(model)
    sizes = {
        path: {name: size for name, size in vars(module).items() if _is_size(name, size)}
        for path, module in model.named_modules()
    }
    saved = {"format": _FORMAT, "state": model.state_dict(), "sizes": sizes}
    torch.save(saved | {"traced": isinstance(model, fx.GraphModule)}, file)


def load_shrunk(model: nn.Module, file: File) -> nn.Module:
    """Rebuild a shrunk model from the file that `save_shrunk` wrote.

    This needs neither an example nor the `shrink` extra, and runs no code from the file.

    Args:
        model: The model at its full size, with any weights. It is left as it is.
        file: A path, or a file that is open for reading bytes.

    Returns:
        A copy in eval mode with the saved sizes and weights, and the model's dtype and device.

    Raises:
        ValueError: If the file is of another kind, or belongs to another model.
    """
    small = plain_copy(model)
    saved = torch.load(file, map_location="cpu", weights_only=True)
    if not isinstance(saved, dict) or saved.get("format") != _FORMAT:
        raise ValueError(f"{file} was not written by save_shrunk, or by a newer version of it.")
    before, chain = leftovers.shapes(small), None
    if saved["traced"]:
        with contextlib.suppress(ValueError):
            chain = Chain(small)
    for path, module in small.named_modules():
        _resize(module, f"{path}.".lstrip("."), saved["state"], saved["sizes"].get(path, {}))
    small = small if chain is None else chain.result()
    try:
        small.load_state_dict(saved["state"])
    except RuntimeError as error:
        raise ValueError(
            f"{file} is not a shrunk {type(model).__name__} like this one. {error}"
        ) from None
    configs.update(small, before)
    return small


def _is_size(name: str, value: Any) -> bool:
    return type(value) is int and (name in layers.SIZES or bool(blocks.SIZES.fullmatch(name)))


def _resize(module: Any, prefix: str, state: dict[str, Tensor], sizes: dict[str, int]) -> None:
    """Give the module the saved shapes. Any that shrinking cannot explain fails to load later."""
    for name, tensor in (module._parameters | module._buffers).items():
        new = state.get(prefix + name)
        if new is not None and tensor is not None and _is_cut_from(new, tensor):
            layers.replace(module, name, tensor.new_empty(new.shape))
    if layers.is_layer(module) and f"{prefix}bias" in state and getattr(module, "bias", 0) is None:
        layers.replace(module, "bias", module.weight.new_empty(state[f"{prefix}bias"].shape))
    for name, size in sizes.items():
        if _is_size(name, getattr(module, name, None)):
            setattr(module, name, size)
    is_attention = type(module) is nn.MultiheadAttention
    if is_attention and module.num_heads * module.head_dim < module.embed_dim:
        attention.narrow(module)


def _is_cut_from(new: Tensor, old: Tensor) -> bool:
    sizes = zip(new.shape, old.shape, strict=False)
    return new.dim() == old.dim() and new.shape != old.shape and all(a <= b for a, b in sizes)
