"""The weights that the user gets: sparse and feasible, which the training weights are not.

They are prox(x + γ z, γ), with z a running mean of the subgradient. At a fixed point that is the
optimum itself. Under minibatch noise it keeps the accuracy of x, and has the zeros that x lacks.
Weights that the user put into a parameter are delivered as they are.
"""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchdprox._device import all_finite
from torchdprox._shards import local, on_whole
from torchdprox.gossip.communicator import Communicator, NotFiniteError
from torchdprox.optim.engine import pruning
from torchdprox.optim.engine.bucket import apply_prox, by_worker, working_dtype
from torchdprox.optim.engine.edits import replaced
from torchdprox.optim.engine.parameters import Group, labelled, listed, prunes
from torchdprox.optim.engine.rule import Rule
from torchdprox.optim.engine.slots import State
from torchdprox.optim.engine.usage import never_used
from torchdprox.prox import Operator
from torchdprox.prox.by_shape import operator_for

_PIECE = 1 << 20  # Entries that are averaged at once, since each rank needs as many to receive.


def exact_weights(param: Tensor, state: State) -> Tensor:
    """Return a copy of the training weights, with what half precision cannot hold."""
    weights = training_weights(param, state).to(working_dtype(param), copy=True)
    return weights if state.remainder is None else weights.add_(state.remainder.to(weights))


def training_weights(param: Tensor, state: State) -> Tensor:
    """Return them in either mode. Entries that the user changed in eval mode keep their values."""
    now = local(param).detach()
    if state.delivered is None:
        return now
    if _is_as_delivered(param, state):
        return state.training_weights.to(now)
    delivered = state.delivered.to(now)
    edited = (now != delivered) | replaced(now, delivered)
    return torch.where(edited, now, state.training_weights.to(now))


def given(rule: Rule, param: Tensor) -> Tensor:
    """Return which entries the user has set since the last step."""
    state, now = rule.state_of(param), local(param).detach()
    found = rule.context.edits.given(param, training_weights(param, state))
    if state.delivered is None or _is_as_delivered(param, state):
        return found
    return found | (now != state.delivered.to(now))


def prepare(
    rule: Rule, spare: Mapping[Tensor, Tensor], *, average: bool, keep_edits: bool = True
) -> dict[Tensor, Tensor]:
    """Return each trained parameter's delivered weights. Changes only the `spare` memory."""
    _require_finite(rule, average)
    delivered: dict[Tensor, Tensor] = {}
    unused = never_used(rule, listed(rule.context.groups), together=average)
    for group in rule.context.groups:
        params = [p for p in group["params"] if p.numel() and rule.context.state.get(p)]
        edits = {p: mask for p in params if keep_edits and (mask := given(rule, p)).any()}
        edited = _edited_anywhere(rule, [param in edits for param in params], average)
        for param, was_edited in zip(params, edited, strict=True):
            nothing = local(param).new_zeros((), dtype=torch.bool)
            entries = edits.pop(param, nothing) if was_edited else None
            if param in unused:
                rows = _untouched_rows(rule, param, average)
            else:
                rows = _delivered_rows(rule, param, group, entries, average)
            if (room := spare.get(param)) is None:
                room = rows.new_empty(local(param).shape)
            by_worker(room, rule.communicator).copy_(rows)
            delivered[param] = room
            del rows  # Or it would outlive the next parameter's temporaries.
        if prunes(group):
            _prune(rule, group, {p: delivered[p] for p in params if p not in unused}, average)
    return delivered


def deliver(rule: Rule, spare: Mapping[Tensor, Tensor], *, average: bool) -> None:
    """Put the delivered weights into the parameters, and keep the others for `restore`.

    Args:
        rule: Whose parameters to deliver. If this raises, they are as before.
        spare: Memory for the copy that shows later edits. It must be idle until `restore`.
        average: Whether all workers call this, to deliver their mean.
    """
    states = {param: rule.state_of(param) for param in rule.context.state}
    # In eval mode an earlier copy may fill that memory. An unedited parameter stands in for it.
    standing_in = {param for param, state in states.items() if _is_as_delivered(param, state)}
    taken = {param for param, state in states.items() if state.delivered is not None} - standing_in
    free = {param: room for param, room in spare.items() if param not in taken}
    try:
        for param in standing_in:
            states[param].delivered = local(param).detach()
        for param, weights in prepare(rule, free, average=average).items():
            state = states[param]
            kept = training_weights(param, state)
            state.training_weights = kept.clone() if state.delivered is None else kept
            state.delivered = weights
            local(param).copy_(weights)
            standing_in.discard(param)
    finally:
        for param in standing_in:
            states[param].delivered = local(param).detach().clone()


def restore(entries: Mapping[Tensor, dict[str, Any]]) -> None:
    """Put the training weights back into the parameters."""
    for param, entry in entries.items():
        state = State(entry)
        if state.delivered is not None:
            local(param).copy_(training_weights(param, state))
            state.training_weights = state.delivered = None


def held_once(entries: Mapping[Tensor, dict[str, Any]]) -> dict[Tensor, dict[str, Any]]:
    """For saving: let each parameter stand in for an equal copy, so that a file holds it once."""
    result = {param: dict(entry) for param, entry in entries.items()}
    for param, entry in result.items():
        if _is_as_delivered(param, state := State(entry)):
            state.delivered = local(param).detach()
    return result


def _is_as_delivered(param: Tensor, state: State) -> bool:
    now, delivered = local(param), state.delivered
    if delivered is None or now.is_meta:
        return False
    return torch.equal(now, delivered.to(now))


def _edited_anywhere(rule: Rule, edited: list[bool], average: bool) -> list[bool]:
    """Return it for each parameter, over the ranks that deliver together."""
    told = rule.communicator.gather(edited) if average else [edited]
    return list(map(any, zip(*rule.worker_ranks.gather(told), strict=True)))


def _delivered_rows(
    rule: Rule, param: Tensor, group: Group, edits: Tensor | None, average: bool
) -> Tensor:
    """Return a row for each worker in this process, or a single one of their average."""
    communicator, prox = rule.communicator, None if prunes(group) else group["prox"]
    weights, steps = rule.point(param, group, together=average)
    pruned = rule.state_of(param).pruned
    if prunes(group) and pruning.is_shared(group) and pruned is not None:
        weights.masked_fill_(pruned.to(weights.device), 0)
    point = by_worker(weights, communicator).contiguous()
    if not average:
        rows = _proximal(param, prox, point, steps)
        return rows if edits is None else _with_given(param, prox, edits, rows, rows, None)
    own = None if edits is None else _proximal(param, prox, point.clone(), steps)
    mean = _mean_in_place(point, communicator, exact=param not in rule.context.edits.watched)
    rows = _proximal(param, prox, mean, steps)
    if edits is None or own is None:
        return rows
    return _with_given(param, prox, edits, own, rows, communicator)


def _prune(rule: Rule, group: Group, delivered: Mapping[Tensor, Tensor], average: bool) -> None:
    share = group["prox"].fraction if average else group["prox"].share_at(rule.run.steps)
    rows = {param: by_worker(weights, rule.communicator) for param, weights in delivered.items()}
    ranked = {p: (own[:1] if average else own).to(working_dtype(p)) for p, own in rows.items()}
    for param, mask in pruning.masks_to_deliver(rule, group, ranked, share, average).items():
        rows[param].masked_fill_(mask, 0)


def _untouched_rows(rule: Rule, param: Tensor, average: bool) -> Tensor:
    weights = training_weights(param, rule.state_of(param)).to(working_dtype(param), copy=True)
    rows = by_worker(weights, rule.communicator).contiguous()
    return (_mean_in_place(rows, rule.communicator, exact=True) if average else rows).to(
        param.dtype
    )


def _proximal(param: Tensor, prox: Operator | None, point: Tensor, steps: list[float]) -> Tensor:
    if prox is not None:
        point = apply_prox(param, prox, point, steps[: len(point)])
        if point.dtype != param.dtype:  # Rounding to half precision may leave the constraint set.
            point = apply_prox(param, prox, point.to(param.dtype), [0.0])
    return point.to(param.dtype)


def _with_given(
    param: Tensor,
    prox: Operator | None,
    mask: Tensor,
    own: Tensor,
    usual: Tensor,
    averaging: Communicator | None,
) -> Tensor:
    """Put the user's entries into the `usual` result. `own` is that result before averaging."""
    now = local(param).detach()
    mask = mask.expand(now.shape).reshape(own.shape)
    rows = torch.where(mask, now.reshape(own.shape), own)
    if averaging is not None:
        wide = rows.to(working_dtype(param)).contiguous()
        mean = _mean_in_place(wide, averaging, exact=True).to(rows.dtype)
        anywhere = _mean_in_place(mask.float().contiguous(), averaging, exact=False) > 0
        rows = torch.where(anywhere, mean, usual)
    if prox is None:
        return rows
    return on_whole(param, lambda full: _feasible(operator_for(param, prox), full), rows)


def _mean_in_place(rows: Tensor, communicator: Communicator, *, exact: bool) -> Tensor:
    """Return the mean as one row. If `exact`, weights that the workers agree on stay the same."""
    if not rows.numel():
        return rows[:1]
    for piece in rows.view(1, -1).split(_PIECE, dim=1) if len(rows) == 1 else [rows]:
        if exact:
            communicator.broadcast(first := piece.clone())
            communicator.average(piece.sub_(first))
            piece.add_(first)
        else:
            communicator.average(piece)
    return rows[:1]


def _feasible(prox: Operator, rows: Tensor) -> Tensor:
    with contextlib.suppress(NotImplementedError):
        if all(prox.value(row).isfinite() for row in rows):
            return rows
    return prox.stacked(rows, 0.0)


def _require_finite(rule: Rule, everywhere: bool) -> None:
    communicator, problem = rule.communicator, None
    for label, param, _ in labelled(rule.context.groups):
        rows = by_worker(param, communicator)
        if rule.context.state.get(param) and not all_finite(rows):
            flags = ~rows.reshape(len(rows), -1).isfinite().all(1)
            problem = str(NotFiniteError.of(f"The weights in {label}", flags, communicator))
            break
    problems = communicator.gather(problem) if everywhere else [problem]
    for problem in filter(None, rule.worker_ranks.gather(problems)):
        raise NotFiniteError(problem)
