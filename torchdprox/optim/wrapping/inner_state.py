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
from torchdprox.optim.engine import contents
from torchdprox.optim.engine.parameters import Group, labelled, listed
from torchdprox.optim.state.serialization import HEADER
from torchdprox.optim.wrapping import inner as stepping
from torchdprox.optim.wrapping import packing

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
    packages = contents.packages(inner)
    return {
        param: {name: packing.pack(local(value), packages) for name, value in entry.items()}
        for param, entry in found.items()
    }


def summary(inner: Any) -> tuple[Any, ...]:
    """Return which entries are real, how they are sharded, and what belongs to no parameter.

    It is a tuple, which `torch.distributed.checkpoint` stores and loads whole.
    """
    forms = [
        {name: _form(param, name, value) for name, value in entry.items()}
        for param, entry in _current(inner).items()
    ]
    return forms, *_shared(inner)


def require_plain(inner: Any, communicator: Communicator) -> None:
    """Raise if some of the state could be saved or sent only by pickling it."""
    saved = entries(inner, communicator)
    places = [(f" for {label}", saved[param]) for label, param, _ in labelled(inner.param_groups)]
    for where, entry in [*places, *(("", part) for part in _shared(inner))]:
        for name, value in entry.items():
            for kind in packing.unpackable(value):
                raise ValueError(
                    f"{type(inner).__name__} keeps a {kind.__qualname__} as {name!r} in its "
                    f"state{where}, which cannot be saved or sent as plain data. Keep tensors, "
                    "numbers, containers or objects of the optimizer's own package there."
                )


def share_groups(inner: Any, groups: list[Group]) -> None:
    """Give the optimizer these groups, which may really belong to one that it wraps."""
    current = inner.param_groups
    for optimizer in contents.nested(inner):
        if vars(optimizer).get("param_groups") is current:
            optimizer.param_groups = groups


def require_complete(saved: Sequence[Entry], summary: tuple[Any, ...]) -> None:
    for entry, forms in zip(saved, summary[0], strict=True):
        if missing := sorted(forms.keys() - entry.keys()):
            raise ValueError(
                f"The state dict lacks the inner optimizer's {missing}. Load it as state_dict() "
                "returned it, or use torchdprox.checkpoint."
            )


def unpacked(data: Any, inner: Any, communicator: Communicator, param: Tensor | None = None) -> Any:
    """Return a parameter's entry, or the summary, with the objects that it stands for."""
    workers = communicator.size if communicator.rank is None else None
    device = None if param is None else param.device
    packages = contents.packages(inner)
    if param is None:
        return packing.unpack(data, packages, workers, device)
    # torch's loader knows which tensors stay on the host.
    return {
        name: v if isinstance(v, Tensor) else packing.unpack(v, packages, workers, device)
        for name, v in data.items()
    }


def install(inner: Any, saved: Mapping[Tensor, Entry], summary: tuple[Any, ...]) -> None:
    all_forms, loose, extra = summary
    params = listed(inner.param_groups)
    state = {
        index: {name: _formed(param, saved[param][name], form) for name, form in forms.items()}
        for index, (param, forms) in enumerate(zip(params, all_forms, strict=True))
        if forms and param in saved
    }
    # torch's loader casts tensors to the parameter's dtype, and garbles strings and arrays.
    loadable = {i: {n: _loadable(v) for n, v in entry.items()} for i, entry in state.items()}
    current = inner.state_dict()
    usual = {"state": loadable | loose, "param_groups": current.get("param_groups")}
    inner.load_state_dict({key: usual[key] for key in usual if key in current} | extra)
    for index, entry in state.items():
        loaded = inner.state.get(params[index], {})
        for name in entry.keys() & loaded.keys():
            value = entry[name]
            if not contents.is_ordinary(local(value)):
                loaded[name] = value
            elif loaded[name].dtype != value.dtype:
                loaded[name] = value.to(loaded[name].device)


def _loadable(value: Any) -> Any:
    if type(value) is dict:
        return {key: _loadable(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_loadable, value))
    return value if isinstance(value, Tensor | int | float) else None


def _current(inner: Any) -> dict[Tensor, Entry]:
    state = inner.state_dict().get("state", {})
    return {param: state.get(index, {}) for index, param in enumerate(listed(inner.param_groups))}


def _shared(inner: Any) -> tuple[Entry, Entry]:
    """Return, packed, what belongs to no parameter: in the state, and beside it."""
    saved = inner.state_dict()
    loose = {key: v for key, v in saved.get("state", {}).items() if not isinstance(key, int)}
    extra = {k: _without_ours(v) for k, v in saved.items() if k not in ("state", "param_groups")}
    return packing.pack((loose, extra), contents.packages(inner))


def _without_ours(value: Any) -> Any:
    """The state dict of a wrapped optimizer repeats the groups, with their operators."""
    if not (type(value) is dict and "param_groups" in value):
        return value
    groups = [
        {key: option for key, option in group.items() if key not in ("prox", HEADER)}
        for group in value["param_groups"]
    ]
    return {key: _without_ours(item) for key, item in value.items()} | {"param_groups": groups}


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
