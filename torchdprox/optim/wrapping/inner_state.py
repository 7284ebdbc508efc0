"""Saves the inner optimizer's state, and brings it back."""

from __future__ import annotations

import contextlib
import copy
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchdprox._shards import is_sharded, local, placed_like, replicated_like
from torchdprox.gossip.communicator import Communicator
from torchdprox.optim.engine.parameters import listed
from torchdprox.optim.wrapping import inner as stepping

Entry = dict[str, Any]


def entries(inner: Any, communicator: Communicator) -> dict[Tensor, Entry]:
    """Return each parameter's state, or placeholders for it if the first step is yet to come.

    `torch.distributed.checkpoint` loads only into tensors that a fresh state dict already has.
    """
    found = _current(inner)
    for group in inner.param_groups:
        for param in group["params"]:
            if param.requires_grad and not found[param]:
                found[param] = _placeholders(inner, group, param, communicator)
    return {param: {n: local(v) for n, v in entry.items()} for param, entry in found.items()}


def summary(inner: Any) -> tuple[Any, ...]:
    """Return which entries are real, how they are sharded, and what belongs to no parameter.

    It is a tuple, which `torch.distributed.checkpoint` stores and loads whole.
    """
    saved = inner.state_dict()
    forms = [
        {name: _form(param, name, value) for name, value in entry.items()}
        for param, entry in _current(inner).items()
    ]
    loose = {key: value for key, value in saved["state"].items() if not isinstance(key, int)}
    return forms, loose, {k: v for k, v in saved.items() if k not in ("state", "param_groups")}


def require_complete(saved: Sequence[Entry], summary: tuple[Any, ...]) -> None:
    for entry, forms in zip(saved, summary[0], strict=True):
        if missing := sorted(forms.keys() - entry.keys()):
            raise ValueError(
                f"The state dict lacks the inner optimizer's {missing}. Load it as state_dict() "
                "returned it, or use torchdprox.checkpoint."
            )


def install(inner: Any, saved: Mapping[Tensor, Entry], summary: tuple[Any, ...]) -> None:
    all_forms, loose, extra = summary
    params = listed(inner.param_groups)
    state = {
        index: {name: _formed(param, saved[param][name], form) for name, form in forms.items()}
        for index, (param, forms) in enumerate(zip(params, all_forms, strict=True))
        if forms and param in saved
    }
    groups = inner.state_dict()["param_groups"]
    inner.load_state_dict({"state": state | loose, "param_groups": groups, **extra})
    for index, entry in state.items():  # torch's loader casts them to the parameter's dtype.
        loaded = inner.state.get(params[index], {})
        for name, value in entry.items():
            if isinstance(value, Tensor) and name in loaded and loaded[name].dtype != value.dtype:
                loaded[name] = value.to(loaded[name].device)


def _current(inner: Any) -> dict[Tensor, Entry]:
    state = inner.state_dict()["state"]
    return {param: state.get(index, {}) for index, param in enumerate(listed(inner.param_groups))}


def _placeholders(inner: Any, group: Any, param: Tensor, communicator: Communicator) -> Entry:
    """Step a stand-in for one parameter, to see what state it gets. Only torch's own are tried."""
    if not type(inner).__module__.startswith("torch.optim"):
        return {}
    stand_in, twin = torch.zeros_like(param), copy.copy(inner)
    twin.state, twin.param_groups = defaultdict(dict), [group | {"params": [stand_in]}]
    with contextlib.suppress(RuntimeError, ValueError):
        stepping.step(twin, {stand_in: torch.zeros_like(param)}, communicator)
    return twin.state[stand_in]


def _form(param: Any, name: str, value: Any) -> str:
    if not is_sharded(value):
        return "plain"
    if (value.shape, value.placements) == (param.shape, param.placements):
        return "sharded"
    if all(placement.is_replicate() for placement in value.placements):
        return "replicated"
    raise ValueError(
        f"The inner optimizer's {name!r} is sharded unlike its parameter, and cannot be saved. Use "
        "an optimizer such as AdamW."
    )


def _formed(param: Tensor, value: Any, form: str) -> Any:
    if form == "plain":
        return value
    return (placed_like if form == "sharded" else replicated_like)(param, value.to(param.device))
