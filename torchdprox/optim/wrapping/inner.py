"""Runs any optimizer on gradients of our choosing, and on each simulated worker by itself."""

from __future__ import annotations

import copy
import inspect
import sys
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NoReturn

import torch
from torch import Tensor, optim

from torchdprox.gossip.communicator import Communicator
from torchdprox.optim.engine import contents
from torchdprox.optim.engine.parameters import Group, listed
from torchdprox.optim.wrapping import probe
from torchdprox.prox import plain

# These treat each entry by itself, so one step serves all simulated workers.
_ELEMENTWISE = (
    optim.SGD,
    optim.Adam,
    optim.AdamW,
    optim.Adamax,
    optim.NAdam,
    optim.RAdam,
    optim.RMSprop,
    optim.Adagrad,
    optim.Adadelta,
    optim.ASGD,
    optim.Rprop,
)
_LOOSE = "state"  # Stands among the attributes for the state that belongs to no parameter.


class PerWorker(list):
    """In the simulator, each worker's value of an entry that cannot be stacked."""


def require_suitable(inner: Any, communicator: Communicator, prox: Any, wrapper: str) -> None:
    name = type(inner).__name__
    if not isinstance(inner, optim.Optimizer):
        raise ValueError(
            f"{wrapper} wraps a torch.optim.Optimizer, not a {name}. Build one first, as in "
            f"{wrapper}(torch.optim.AdamW(model.parameters()), communicator)."
        )
    closure = inspect.signature(type(inner).step).parameters.get("closure")
    if isinstance(inner, optim.LBFGS) or (closure and closure.default is closure.empty):
        raise ValueError(
            f"{name} needs several gradients a step, but {wrapper} corrects one. Use an "
            "optimizer that needs no closure, such as AdamW, or DProx.from_constants with solve."
        )
    penalised = prox is not None or any(group.get("prox") for group in inner.param_groups)
    if isinstance(inner, optim.SparseAdam) and (communicator.size > 1 or penalised):
        raise ValueError("SparseAdam cannot take the dense corrected gradient. Use Adam instead.")
    if name == "Muon" and communicator.rank is None:
        raise ValueError(
            "Muon takes matrices only, and would read the simulator's worker axis as their rows. "
            "Use it on real ranks."
        )
    if any(group.get("differentiable") for group in inner.param_groups):
        raise ValueError("Exchanges cannot be differentiated. Pass differentiable=False.")
    if any(kind.__name__ == "ZeroRedundancyOptimizer" for kind in type(inner).__mro__):
        raise ValueError(
            f"{name} broadcasts weights and keeps part of its state on other ranks, so {wrapper} "
            "can neither undo nor save its steps. Wrap the plain optimizer, and shard each "
            "worker's state with fully_shard."
        )
    if communicator.rank is None and type(inner) not in _ELEMENTWISE:
        _require_separable(inner)


def require_following(inner: Any, communicator: Communicator, wrapper: str) -> None:
    """Refuse an optimizer that does not go on from the weights that it finds."""
    if probe.undoes_moves(inner, simulated=communicator.rank is None):
        raise ValueError(
            f"{type(inner).__name__} draws the weights back to its own copy of them, which would "
            f"undo the gossip and the prox of {wrapper}. Use an optimizer that steps from the "
            f"parameters, such as AdamW. {wrapper} keeps the precision that half-precision "
            "weights lose in an exchange, and autocast trains on float32 weights."
        )


def is_divisible(inner: Any) -> bool:
    """Whether stepping a few parameters at a time is the same. A hook would see each part."""
    if type(inner) not in _ELEMENTWISE:
        return False
    of_all = vars(sys.modules[optim.Optimizer.__module__])
    hooks = (
        *(getattr(inner, f"_optimizer_step_{when}_hooks") for when in ("pre", "post")),
        *(of_all[f"_global_optimizer_{when}_hooks"] for when in ("pre", "post")),
    )
    is_patched = "step" in vars(inner) and not hasattr(inner.step, "_wrapped_by_lr_sched")
    return not (is_patched or any(hooks))


def step(
    inner: Any,
    gradients: Mapping[Tensor, Tensor | None],
    communicator: Communicator,
    groups: list[Group] | None = None,
) -> None:
    """Step on these gradients, and leave `.grad` as it was. `groups` stand in for its own."""
    own, all_groups = [(param, param.grad) for param in gradients], inner.param_groups
    try:
        for param, gradient in gradients.items():
            param.grad = gradient
        if groups is not None:
            inner.param_groups = groups
        if communicator.rank is None and type(inner) not in _ELEMENTWISE:
            _step_each_worker(inner, communicator.size)
        else:
            _step_in_place(inner)
    finally:
        if groups is not None:
            inner.param_groups = all_groups
        for param, before in own:
            param.grad = before


def _step_in_place(inner: Any) -> None:
    """Buckets hold views of the weights, which `param.data = ...` would leave behind."""
    trusted = type(inner) in _ELEMENTWISE
    params = [] if trusted else listed(inner.param_groups)
    homes = [param.data for param in params]
    inner.step()
    for param, home in zip(params, homes, strict=True):
        if param.data_ptr() != home.data_ptr():
            param.data = home.copy_(param.data)


def _step_each_worker(inner: Any, size: int) -> None:
    """Show the optimizer one worker's slices at a time. Its state keeps a leading worker axis."""
    params = listed(inner.param_groups)
    outcomes = []
    for worker in range(size):
        slices = {param: param.detach()[worker] for param in params}
        with _as_one_worker(inner, slices, worker):
            _step_in_place(inner)
            _require_separable(inner)
            options = [_without(group, "params") for group in inner.param_groups]
            attributes = _without(vars(inner), "state", "param_groups")
            attributes[_LOOSE] = _loose_state(inner)
            outcomes.append(([inner.state[slices[p]] for p in params], options, attributes))
    states, options, attributes = zip(*outcomes, strict=True)
    if not all(plain.same(other, options[0]) for other in options[1:]):
        _refuse(inner, "in its parameter groups")
    for name, value in attributes[0].items():
        if not all(other[name] is value or plain.same(other[name], value) for other in attributes):
            _refuse(inner, f"in its attribute {name}")
    inner.state.update(attributes[0].pop(_LOOSE))
    vars(inner).update(attributes[0])
    for group, changed in zip(inner.param_groups, options[0], strict=True):
        group.update(changed)
    for param, entries in zip(params, zip(*states, strict=True), strict=True):
        for name in entries[0]:
            values = [entry[name] for entry in entries]
            if all(contents.is_ordinary(v) and v.shape == values[0].shape for v in values):
                inner.state[param][name] = _stacked(values, inner.state[param].get(name))
            elif all(_is_constant(value) and value == values[0] for value in values):
                inner.state[param][name] = values[0]
            else:
                inner.state[param][name] = PerWorker(values)


@contextmanager
def _as_one_worker(inner: Any, slices: dict[Tensor, Tensor], worker: int) -> Iterator[None]:
    attributes = dict(vars(inner))
    state: dict[Any, Any] = defaultdict(dict, copy.deepcopy(_loose_state(inner)))
    for param, piece in slices.items():
        piece.grad = None if param.grad is None else param.grad[worker]
        for name, value in inner.state.get(param, {}).items():
            if isinstance(value, PerWorker) or (contents.is_ordinary(value) and value.ndim):
                state[piece][name] = value[worker]
            else:  # What was created or loaded without a worker axis is copied for each.
                state[piece][name] = contents.duplicate(value)
    groups = [g | {"params": [slices[p] for p in g["params"]]} for g in inner.param_groups]
    inner.state, inner.param_groups = state, groups
    try:
        yield
    finally:
        vars(inner).clear()
        vars(inner).update(attributes)


def _loose_state(inner: Any) -> dict[Any, Any]:
    return {key: value for key, value in inner.state.items() if not isinstance(key, Tensor)}


def _require_separable(inner: Any) -> None:
    """Whatever else could be changed in place would be shared by all workers."""
    for name, value in _without(vars(inner), "state", "param_groups", "defaults").items():
        if not (name.startswith("_optimizer_") or _is_constant(value)):
            _refuse(inner, f"in its attribute {name}")


def _is_constant(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_constant, value))
    return callable(value) or isinstance(
        value, int | float | str | torch.dtype | torch.device | None
    )


def _stacked(values: list[Tensor], before: Any) -> Tensor:
    in_place = isinstance(before, Tensor) and before.shape[1:] == values[0].shape and before.ndim
    if in_place and all(v.data_ptr() == b.data_ptr() for v, b in zip(values, before, strict=True)):
        return before
    return torch.stack(values)


def _without(mapping: Mapping[str, Any], *keys: str) -> dict[str, Any]:
    return {key: value for key, value in mapping.items() if key not in keys}


def _refuse(inner: Any, where: str) -> NoReturn:
    raise ValueError(
        f"{type(inner).__name__} keeps data that may differ between workers {where}, so the "
        "simulator cannot run it for each. Use real ranks, or keep it in each parameter's state."
    )
