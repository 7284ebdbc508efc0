"""Keeps the masks of the groups under a `Pruner`. The rules apply them."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from torchdprox._shards import local, own_part, whole
from torchdprox.gossip.communicator import Communicator
from torchdprox.optim.engine import sensitivity
from torchdprox.optim.engine.bucket import Bucket, by_worker, mean_over_workers, present
from torchdprox.optim.engine.parameters import SHARED_MASK, Group, prunes
from torchdprox.optim.engine.rule import Rule
from torchdprox.optim.engine.slots import State
from torchdprox.optim.engine.usage import never_used

_SHARED_FROM = 0.85
_MEMORY = 3  # For how many intervals between choices a gradient is remembered.


def set_up(rule: Rule, bucket: Bucket) -> None:
    """Add what a bucket needs for its masks."""
    if prunes(bucket.group):
        bucket.add(State.pruned)
    for param in bucket.params:
        state = rule.state_of(param)
        if not prunes(bucket.group):
            state.sensitivity = state.shared_sensitivity = None
        elif rule.exact_mean or not _ranks_by_magnitude(state):  # No such rule was in 0.2.0.
            sensitivity.set_up(param, state, rule.communicator)


def measure(rule: Rule, loss_scale: Tensor | None) -> None:
    """Look at the gradients a few times between choices, until the last."""
    for group in filter(prunes, rule.context.groups):
        interval = group["prox"].interval(rule.every)
        stride = min(9, interval // 4 | 1)  # Odd, in case two kinds of batches take turns.
        if rule.run.steps % stride or is_shared(group):
            continue
        rate = stride / (_MEMORY * interval)
        for param in _records(rule, _masked(rule, group)):
            if param.requires_grad:
                state = rule.state_of(param)
                sensitivity.measure(param, state, rule.communicator, rate, loss_scale)


def renew_masks(rule: Rule, spare: Callable[[], Mapping[Tensor, Tensor]]) -> list[Group]:
    """Choose anew where that is due, and return where. Gossip shares only the last mask.

    `spare` returns idle memory shaped like the parameters, which then holds their scores.
    """
    renewed, steps, communicator = [], rule.run.steps, rule.communicator
    for group in rule.context.groups:
        if not (prunes(group) and is_due(group, steps, rule.every)):
            continue
        prox, final = group["prox"], steps >= _SHARED_FROM * group["prox"].steps
        params = _masked(rule, group)
        records = sensitivity.averaged(_records(rule, params), communicator)
        for param, record in records.items():
            rule.state_of(param).shared_sensitivity.copy_(record)
        unused = never_used(rule, params, together=final or rule.exact_mean)
        rooms, rows = spare(), {}
        for param in (param for param in params if param not in unused):
            scores = rule.importance(param, group)
            scores = rooms[param].copy_(scores) if param in rooms else scores
            rows[param] = by_worker(scores, communicator)
        if rule.exact_mean:  # All workers rank the same values.
            rows = {param: present(own, communicator)[:1] for param, own in rows.items()}
        elif final:
            rows = {param: mean_over_workers(own, communicator) for param, own in rows.items()}
        chosen = _masks(group, rows, records, prox.share_at(steps), exact=final, overwrite=True)
        for param, mask in chosen.items():
            by_worker(rule.state_of(param).pruned, communicator).copy_(mask)
        if rule.exact_mean:
            share_masks(rule, group)
        if final:
            group[SHARED_MASK] = repr(prox)
        renewed.append(group)
    return renewed


def is_due(group: Group, steps: int, every: int) -> bool:
    """Whether a new mask is chosen after this many steps."""
    prox = group["prox"]
    if steps % every or is_shared(group):
        return False
    if steps >= _SHARED_FROM * prox.steps:
        return True
    return steps % prox.interval(every) == 0 and prox.share_at(steps) > 0


def share_masks(rule: Rule, group: Group) -> None:
    """Give all workers worker 0's masks. They are sent only where rounding has made them differ."""
    communicator = rule.communicator
    masks = [rule.state_of(param).pruned for param in _masked(rule, group)]
    if communicator.rank is None:
        for mask in masks:
            communicator.broadcast(mask)
    elif communicator.size > 1:
        packed = [np.packbits(mask.cpu().numpy()) for mask in masks]
        checksums = zip(
            *communicator.gather([zlib.crc32(bits.data) for bits in packed]), strict=True
        )
        for mask, bits, seen in zip(masks, packed, checksums, strict=True):
            if len(set(seen)) > 1:
                communicator.broadcast(torch.from_numpy(bits))
                mask.copy_(
                    torch.from_numpy(np.unpackbits(bits, count=mask.numel())).view(mask.shape)
                )
        communicator.confirm()


def _masked(rule: Rule, group: Group) -> list[Tensor]:
    return [p for p in group["params"] if p.numel() and rule.state_of(p).pruned is not None]


def _records(rule: Rule, params: Iterable[Tensor]) -> dict[Tensor, Tensor]:
    """Return the parameters' sensitivities, or nothing if any of them ranks by magnitude."""
    states = {param: rule.state_of(param) for param in params}
    if any(map(_ranks_by_magnitude, states.values())):
        return {}
    return {p: state.sensitivity for p, state in states.items() if state.sensitivity is not None}


def _ranks_by_magnitude(state: State) -> bool:
    """A mask that comes from release 0.2.0 goes on as it began."""
    return state.pruned is not None and state.sensitivity is None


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


def masks_to_deliver(
    rule: Rule, group: Group, rows: Mapping[Tensor, Tensor], share: float, together: bool
) -> dict[Tensor, Tensor]:
    """Return where to prune for exactly this share, by the ranking that training uses."""
    records = _records(rule, rows)
    if together:
        records = sensitivity.averaged(records, rule.communicator)
    else:
        records = {param: rule.state_of(param).shared_sensitivity for param in records}
    return _masks(group, rows, records, share, exact=True)


def _masks(
    group: Group,
    rows: Mapping[Tensor, Tensor],
    records: Mapping[Tensor, Tensor],
    share: float,
    *,
    exact: bool,
    overwrite: bool = False,
) -> dict[Tensor, Tensor]:
    """Return where to prune some of a group's parameters, given values with a worker axis."""
    if not rows:
        return {}
    transposed = dict(zip(group["params"], group.get("transposed", ()), strict=False))
    flags = [transposed.get(param, False) for param in rows]
    tensors = [whole(param, values) for param, values in rows.items()]
    if records and share:
        frozen = [not param.requires_grad for param in rows]
        tensors = [tensor.abs_() if overwrite else tensor.abs() for tensor in tensors]
        tensors = sensitivity.weighted(tensors, list(map(records.get, rows)), frozen)
    chosen = group["prox"].masks(tensors, flags, share, exact=exact)
    return {param: own_part(param, mask) for param, mask in zip(rows, chosen, strict=True)}
