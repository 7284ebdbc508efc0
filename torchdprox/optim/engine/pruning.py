"""Keeps the masks of the groups under a `Pruner`. The rules apply them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from torch import Tensor

from torchdprox._shards import local, own_part, whole
from torchdprox.gossip.communicator import Communicator
from torchdprox.optim.engine.bucket import by_worker, mean_over_workers
from torchdprox.optim.engine.parameters import SHARED_MASK, Group, prunes
from torchdprox.optim.engine.rule import Rule

_SHARED_FROM = 0.85


def renew_masks(rule: Rule) -> list[Group]:
    """Choose anew where that is due, and return where. Only the last choice involves others."""
    renewed, steps, communicator = [], rule.run.steps, rule.communicator
    for group in rule.context.groups:
        if not prunes(group) or steps % rule.every or is_shared(group):
            continue
        prox = group["prox"]
        final = steps >= _SHARED_FROM * prox.steps
        if not final and (steps % prox.interval(rule.every) or not prox.share_at(steps)):
            continue
        params = [p for p in group["params"] if p.numel() and rule.state_of(p).pruned is not None]
        rows = {param: by_worker(rule.importance(param, group), communicator) for param in params}
        if final:
            rows = {param: mean_over_workers(own, communicator) for param, own in rows.items()}
        for param, mask in masks(group, rows, prox.share_at(steps), exact=final).items():
            by_worker(rule.state_of(param).pruned, communicator).copy_(mask)
        if final:
            group[SHARED_MASK] = repr(prox)
        renewed.append(group)
    return renewed


def clear_pruned(rule: Rule, group: Group) -> None:
    """Zero at once what the update would not: a frozen weight never fades under its mask, and a
    normalisation layer scales a fading unit up again."""
    for param in group["params"]:
        state = rule.state_of(param)
        if state.pruned is not None and (group["prox"].whole_slices or not param.requires_grad):
            for values in (local(param), *(v for slot, v in state.items() if slot.masked)):
                values.masked_fill_(state.pruned.to(values.device), 0)


def is_shared(group: Group) -> bool:
    """Whether the workers have settled on one mask, for the group's present target."""
    return group.get(SHARED_MASK) == repr(group["prox"])


def forget_stale_agreement(rule: Rule, group: Group) -> None:
    """A parameter that has no mask yet was not part of it."""
    trainable = (param for param in group["params"] if param.requires_grad)
    if prunes(group) and any(rule.state_of(param).pruned is None for param in trainable):
        group[SHARED_MASK] = None


def confirm_agreement(groups: Sequence[Group], communicator: Communicator) -> None:
    """A failure may have come when only some workers had received the common mask."""
    for group in filter(prunes, groups):
        if len(set(communicator.gather(group.get(SHARED_MASK)))) > 1:
            group[SHARED_MASK] = None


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
