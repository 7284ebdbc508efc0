"""What one process saves, and how it gets back into a model and an optimizer."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchdprox._device import all_finite
from torchdprox._shards import local, placed_like
from torchdprox.gossip.communicator import NotFiniteError
from torchdprox.optim.base import GossipOptimizer
from torchdprox.optim.engine.parameters import labelled
from torchdprox.optim.participant import Participant

Part = dict[str, Any]


def capture(model: nn.Module, optimizer: GossipOptimizer, extra: Mapping[str, Any] | None) -> Part:
    if not isinstance(extra, Mapping | None):
        raise ValueError(f"extra must be a dict, such as {{'step': 10}}, got {extra!r}.")
    keys_of_parameters(model, optimizer)
    random = {"cpu": torch.get_rng_state()}
    if torch.cuda.is_initialized():
        random["cuda"] = torch.cuda.get_rng_state()
    state = {_uncompiled(key): local(value) for key, value in model.state_dict().items()}
    _require_finite(state, model)
    participant = Participant(optimizer)
    part = {
        "model": state,
        "optimizer": participant.live_state(),
        "extra": dict(extra or {}),
        "random": random,
    }
    attached = participant.attached_states()
    return part | {"attached": attached} if attached else part


def version(part: Part) -> int:
    """Return the lowest format version that can hold the part."""
    return max(part["optimizer"]["format_version"], 3 if "attached" in part else 1)


def check(part: Part, model: nn.Module, optimizer: GossipOptimizer) -> None:
    """Raise if `install` would fail halfway."""
    Participant(optimizer).check(part["optimizer"], part.get("attached", []))
    current = {key: local(value) for key, value in weights(model).items()}
    require_same_keys(part["model"], current)
    for key, value in current.items():
        if isinstance(value, Tensor) and value.shape != part["model"][key].shape:
            raise ValueError(
                f"The checkpoint has the shape {tuple(part['model'][key].shape)} for {key}, which "
                f"now has the shape {tuple(value.shape)}. Build the model as it was saved."
            )


def install(part: Part, model: nn.Module, optimizer: GossipOptimizer) -> None:
    state = model.state_dict()  # Filled in place, which keeps the modules' version numbers.
    state.update({k: placed_like(v, part["model"][_uncompiled(k)]) for k, v in state.items()})
    model.load_state_dict(state)
    optimizer.load_state_dict(part["optimizer"])
    Participant(optimizer).load_attached(part.get("attached", []))
    if "cpu" in part["random"]:
        torch.set_rng_state(part["random"]["cpu"])
    if "cuda" in part["random"] and torch.cuda.is_available():
        torch.cuda.set_rng_state(part["random"]["cuda"])


def weights(model: nn.Module) -> dict[str, Any]:
    return {_uncompiled(key): value for key, value in model.state_dict(keep_vars=True).items()}


def keys_of_parameters(model: nn.Module, optimizer: GossipOptimizer) -> list[list[str]]:
    """Return, for each of the optimizer's parameters, the keys under which the model saves it."""
    if not isinstance(model, nn.Module):
        raise ValueError(f"Pass the model itself, not a {type(model).__name__}.")
    keys: dict[int, list[str]] = {}
    for key, value in weights(model).items():
        keys.setdefault(id(value), []).append(key)
    for label, param, _ in labelled(optimizer.param_groups):
        if id(param) not in keys:
            raise ValueError(
                f"The optimizer's {label} is not in the model's state_dict, so it would be lost. "
                "Pass a module that holds all parameters: nn.ModuleList joins several, and "
                "nn.ParameterList takes bare ones."
            )
    return [keys[id(param)] for _, param, _ in labelled(optimizer.param_groups)]


def require_same_keys(saved: Mapping[str, Any], current: Mapping[str, Any]) -> None:
    if saved.keys() != current.keys():
        raise ValueError(
            f"The checkpoint is of another model: it lacks {sorted(current.keys() - saved.keys())} "
            f"and has {sorted(saved.keys() - current.keys())} besides. Build the same model as "
            "when it was saved."
        )


def _require_finite(state: Mapping[str, Any], model: nn.Module) -> None:
    """Other buffers may be infinite on purpose, as attention masks are."""
    for key, held in weights(model).items():
        value = state[key]
        learned = isinstance(held, nn.Parameter) or key.endswith(("running_mean", "running_var"))
        if learned and not value.is_sparse and not all_finite(value):
            raise NotFiniteError(
                f"{key} holds NaN or infinite values, so nothing was saved, and the earlier "
                "checkpoints are intact. Resume from the last of them, with a lower learning rate."
            )


def _uncompiled(key: str) -> str:
    return key.replace("_orig_mod.", "")
