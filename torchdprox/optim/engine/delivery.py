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

from torchdprox._shards import local, on_whole
from torchdprox.gossip.communicator import Communicator, NotFiniteError
from torchdprox.optim.engine import pruning
from torchdprox.optim.engine.bucket import apply_prox, by_worker, mean_over_workers, working_dtype
from torchdprox.optim.engine.edits import replaced
from torchdprox.optim.engine.parameters import Group, labelled, prunes
from torchdprox.optim.engine.rule import Rule
from torchdprox.optim.engine.slots import State
from torchdprox.prox import Operator


def exact_weights(param: Tensor, state: State) -> Tensor:
    """Return a copy of the training weights, with what half precision cannot hold."""
    weights = training_weights(param, state).to(working_dtype(param), copy=True)
    return weights if state.remainder is None else weights.add_(state.remainder.to(weights))


def training_weights(param: Tensor, state: State) -> Tensor:
    """Return them in either mode. Entries that the user changed in eval mode keep their values."""
    now = local(param).detach()
    if state.delivered is None:
        return now
    delivered = state.delivered.to(now)
    edited = (now != delivered) | replaced(now, delivered)
    return torch.where(edited, now, state.training_weights.to(now))


def given(rule: Rule, param: Tensor) -> Tensor:
    """Return which entries the user has set since the last step."""
    state, now = rule.state_of(param), local(param).detach()
    found = rule.context.edits.given(param, training_weights(param, state))
    return found if state.delivered is None else found | (now != state.delivered.to(now))


def prepare(rule: Rule, *, average: bool, keep_edits: bool = True) -> dict[Tensor, Tensor]:
    """Return each trained parameter's delivered weights. Changes nothing."""
    _require_finite(rule, average)
    delivered: dict[Tensor, Tensor] = {}
    for group in rule.context.groups:
        params = [p for p in group["params"] if p.numel() and rule.context.state.get(p)]
        masks = {p: given(rule, p) if keep_edits else torch.tensor(False) for p in params}
        delivered |= _deliver_group(rule, group, masks, average)
    return delivered


def install(rule: Rule, delivered: dict[Tensor, Tensor]) -> None:
    """Put the delivered weights into the parameters, and keep the others for `restore`."""
    for param, weights in delivered.items():
        state = rule.state_of(param)
        state.training_weights = training_weights(param, state).clone()
        state.delivered = weights
        local(param).copy_(weights)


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
    now = local(param)
    return state.delivered is not None and torch.equal(now, state.delivered.to(now))


def _deliver_group(
    rule: Rule, group: Group, masks: dict[Tensor, Tensor], average: bool
) -> dict[Tensor, Tensor]:
    communicator, prox = rule.communicator, None if prunes(group) else group["prox"]
    edits = [[bool(mask.any()) for mask in masks.values()]]
    edits = communicator.gather(edits[0]) if average else edits
    edited = map(any, zip(*rule.worker_ranks.gather(edits), strict=True))
    results = {}
    for (param, mask), was_edited in zip(masks.items(), edited, strict=True):
        weights, steps = rule.point(param, group, together=average)
        pruned = rule.state_of(param).pruned
        if prunes(group) and pruning.is_shared(group) and pruned is not None:
            weights.masked_fill_(pruned.to(weights.device), 0)
        point = by_worker(weights, communicator).contiguous()
        mean = mean_over_workers if rule.context.edits.covers(param) else _exact_mean
        rows = _proximal(param, prox, mean(point, communicator) if average else point, steps)
        if was_edited:
            own = _proximal(param, prox, point, steps) if average else rows
            rows = _with_given(param, prox, mask, own, rows, communicator if average else None)
        results[param] = rows
    if prunes(group):
        share = group["prox"].fraction if average else group["prox"].share_at(rule.run.steps)
        wide = {param: rows.to(working_dtype(param)) for param, rows in results.items()}
        chosen = pruning.masks(group, wide, share, exact=True)
        results = {param: rows.masked_fill(chosen[param], 0) for param, rows in results.items()}
    shaped = {p: rows.expand(by_worker(p, communicator).shape) for p, rows in results.items()}
    return {p: rows.contiguous().view(local(p).shape) for p, rows in shaped.items()}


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
        mean = _exact_mean(rows.to(working_dtype(param)), averaging).to(rows.dtype)
        rows = torch.where(mean_over_workers(mask.float(), averaging) > 0, mean, usual)
    return rows if prox is None else on_whole(param, lambda full: _feasible(prox, full), rows)


def _exact_mean(rows: Tensor, communicator: Communicator) -> Tensor:
    """A mean of differences, which leaves the weights alone where the workers agree."""
    first = rows.clone(memory_format=torch.contiguous_format)
    if first.numel():
        communicator.broadcast(first)
    return first[:1] + mean_over_workers(rows - first, communicator)


def _feasible(prox: Operator, rows: Tensor) -> Tensor:
    with contextlib.suppress(NotImplementedError):
        if all(prox.value(row).isfinite() for row in rows):
            return rows
    return prox.stacked(rows, 0.0)


def _require_finite(rule: Rule, everywhere: bool) -> None:
    communicator, problem = rule.communicator, None
    for label, param, _ in labelled(rule.context.groups):
        rows = by_worker(param, communicator)
        if rule.context.state.get(param) and not rows.isfinite().all():
            flags = ~rows.reshape(len(rows), -1).isfinite().all(1)
            problem = str(NotFiniteError.of(f"The weights in {label}", flags, communicator))
            break
    problems = communicator.gather(problem) if everywhere else [problem]
    for problem in filter(None, rule.worker_ranks.gather(problems)):
        raise NotFiniteError(problem)
