"""Keeps the masks of the groups under `prox.Sparsity`. The optimizers' updates apply them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch import Tensor

from torchdprox._shards import local, own_part, whole
from torchdprox.gossip.communicator import Communicator
from torchdprox.optim.engine.bucket import by_worker, mean_over_workers
from torchdprox.optim.engine.parameters import Group, prunes

_SHARED_FROM = 0.85
_SHARED = "shared_mask"  # In a group: the target for which the workers have agreed on a mask.


def renew_masks(
    groups: Sequence[Group],
    state: Mapping[Tensor, dict[str, Any]],
    communicator: Communicator,
    steps: int,
    every: int,
    importance: Callable[[Tensor, Group], Tensor],
) -> list[Group]:
    """Choose anew where that is due, and return where. Only the last choice involves others."""
    renewed = []
    for group in groups:
        if not prunes(group) or steps % every or is_shared(group):
            continue
        prox = group["prox"]
        final = steps >= _SHARED_FROM * prox.steps
        if not final and (steps % prox.interval(every) or not prox.share_at(steps)):
            continue
        params = [p for p in group["params"] if p.numel() and "pruned" in state.get(p, ())]
        rows = {param: by_worker(importance(param, group), communicator) for param in params}
        if final:
            rows = {param: mean_over_workers(own, communicator) for param, own in rows.items()}
        for param, mask in masks(group, rows, prox.share_at(steps), exact=final).items():
            by_worker(state[param]["pruned"], communicator).copy_(mask)
        if final:
            group[_SHARED] = repr(prox)
        renewed.append(group)
    return renewed


def clear_pruned(group: Group, state: Mapping[Tensor, dict[str, Any]]) -> None:
    """Zero at once what the update would not: a frozen weight never fades under its mask, and a
    normalisation layer scales a fading unit up again."""
    for param in group["params"]:
        entry = state.get(param, {})
        if "pruned" in entry and (group["prox"].whole_slices or not param.requires_grad):
            for values in (
                local(param),
                *(entry[n] for n in ("offset", "remainder") if n in entry),
            ):
                values.masked_fill_(entry["pruned"].to(values.device), 0)


def forget_stale_agreement(group: Group, state: Mapping[Tensor, dict[str, Any]]) -> None:
    """A parameter that has no mask yet was not part of it."""
    trainable = (param for param in group["params"] if param.requires_grad)
    if prunes(group) and any("pruned" not in state.get(param, ()) for param in trainable):
        group[_SHARED] = None


def is_shared(group: Group) -> bool:
    return group.get(_SHARED) == repr(group["prox"])


def masks(
    group: Group, rows: Mapping[Tensor, Tensor], share: float, *, exact: bool
) -> dict[Tensor, Tensor]:
    """Return where to prune some of a group's parameters, given values with a worker axis."""
    if not rows:
        return {}
    transposed = dict(zip(group["params"], group.get("transposed", ()), strict=False))
    flags = [transposed.get(param, False) for param in rows]
    tensors = [whole(param, values) for param, values in rows.items()]
    chosen = group["prox"].masks(tensors, flags, share, exact=exact)
    return {param: own_part(param, mask) for param, mask in zip(rows, chosen, strict=True)}
