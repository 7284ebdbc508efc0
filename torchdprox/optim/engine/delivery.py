"""The weights that the user gets: sparse and feasible, which the training weights are not.

They are prox(x + γ z, γ), with z a running mean of the subgradient. At a fixed point that is the
optimum itself. Under minibatch noise it keeps the accuracy of x, and has the zeros that x lacks.
Weights that the user put into a parameter are delivered as they are.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import compress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdprox._device import Scratch, extremes, joined, on_host, read_flags, release_free_memory
from torchdprox._shards import local, on_whole
from torchdprox.gossip.communicator import Communicator, NotFiniteError
from torchdprox.optim.engine import pruning
from torchdprox.optim.engine.bucket import apply_prox, by_worker, working_dtype
from torchdprox.optim.engine.edits import bit_sums, replaced
from torchdprox.optim.engine.parameters import Group, labelled, prunes
from torchdprox.optim.engine.rule import Rule
from torchdprox.optim.engine.slots import State
from torchdprox.optim.engine.usage import never_used
from torchdprox.prox import Operator
from torchdprox.prox.by_shape import operator_for

# Entries that are averaged at once, since each rank needs as many to receive.
_PIECE, _PIECES = 1 << 17, 32  # A model of more pieces than that gets longer ones.
_LARGEST_COPIED = 1 << 13


class _Point(NamedTuple):
    """What a parameter is delivered from. `rows` has one for each worker in this process."""

    param: Tensor
    prox: Operator | None
    rows: Tensor
    steps: list[float]
    exact: bool  # Whether weights that the workers agree on must stay the same in their mean.


def exact_weights(param: Tensor, state: State) -> Tensor:
    """Return a copy of the training weights, with what half precision cannot hold."""
    weights = training_weights(param, state).to(working_dtype(param), copy=True)
    return weights if state.remainder is None else weights.add_(state.remainder.to(weights))


def training_weights(param: Tensor, state: State) -> Tensor:
    """Return them in either mode. Entries that the user changed in eval mode keep their values."""
    now = local(param).detach()
    if state.delivered is None:
        return now
    kept = state.training_weights.to(now)
    if on_host(now) and not _changed(param, state).any():
        return kept
    edited = _changed(param, state) | replaced(now, state.delivered.to(now))
    return torch.where(edited, now, kept)


def given(rule: Rule, params: Sequence[Tensor]) -> dict[Tensor, Tensor]:
    """Return which entries the user has set since the last step, for those that have any."""
    states, edits = {param: rule.state_of(param) for param in params}, rule.context.edits
    edited = edits.among_watched(params, lambda param: training_weights(param, states[param]))
    masks = {p: edits.given(p, training_weights(p, states[p])) for p in params if p in edited}
    for param in _edited_in_eval_mode(states):
        masks[param] = masks.get(param, False) | _changed(param, states[param])
    return {param: mask for param, mask in masks.items() if mask.any()}


def prepare(
    rule: Rule, spare: Mapping[Tensor, Tensor], *, average: bool, keep_edits: bool = True
) -> dict[Tensor, Tensor]:
    """Return each trained parameter's delivered weights. Changes only the `spare` memory."""
    _require_finite(rule, average)
    communicator, groups = rule.communicator, rule.context.groups
    pairs = [(p, g) for g in groups for p in g["params"] if p.numel() and rule.context.state.get(p)]
    params = [param for param, _ in pairs]
    unused = never_used(rule, params, together=average)
    edits = given(rule, params) if keep_edits else {}
    flags = _edited_anywhere(rule, [param in edits for param in params], average)
    edited = set(compress(params, flags)) - unused
    # All at once, since temporaries between them would leave gaps in the heap.
    delivered = {p: spare[p] if p in spare else _room_for(rule, p) for p in params}
    usual = min(_PIECE, max(_PIECE // 4, rule.size // 8))  # A small model gets shorter ones.
    piece = max(usual, rule.size // _PIECES)

    def fill(pack: list[_Point]) -> None:
        owns = {point.param: point.rows.clone() for point in pack if point.param in edited}
        means = _means(pack, communicator, piece) if average else [point.rows for point in pack]
        for (param, prox, _, steps, _), mean in zip(pack, means, strict=True):
            rows = _proximal(param, prox, mean, steps)
            if param in edited:
                mask = edits.pop(param, rows.new_zeros((), dtype=torch.bool))
                own = _proximal(param, prox, owns[param], steps)
                rows = _with_given(param, prox, mask, own, rows, communicator if average else None)
            by_worker(delivered[param], communicator).copy_(rows)

    for pack in _packs(_points(rule, pairs, unused, average), piece):
        fill(pack)
        pack.clear()  # Or it would outlive the next one's temporaries.
        if rule.is_large and local(params[0]).is_cpu:
            release_free_memory()
    for group in filter(prunes, groups):
        trained = (param for param in group["params"] if param in delivered and param not in unused)
        _prune(rule, group, {param: delivered[param] for param in trained}, average)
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
    copied = {p for p, s in states.items() if s.delivered is not None and s.delivered_sums is None}
    taken = set(_edited_in_eval_mode(states))
    standing_in = copied - taken
    free = {param: room for param, room in spare.items() if param not in taken}
    try:
        for param in standing_in:
            states[param].delivered = local(param).detach()
        prepared, scratch = prepare(rule, free, average=average), Scratch()
        while prepared:
            param, weights = prepared.popitem()
            state, now = states[param], local(param).detach()
            kept = training_weights(param, state)
            if param in spare or not _goes_without_copy(rule, param):
                state.training_weights = kept.to(_home(rule, param), copy=state.delivered is None)
                now.copy_(weights)
                state.delivered, state.delivered_sums = weights, None
            else:
                kept = scratch.like("kept", kept).copy_(kept)
                now.copy_(weights)
                state.training_weights, state.delivered = weights.copy_(kept), now
                state.delivered_sums = bit_sums(now)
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
            state.training_weights = state.delivered = state.delivered_sums = None


def held_once(entries: Mapping[Tensor, dict[str, Any]]) -> dict[Tensor, dict[str, Any]]:
    """For saving: let each parameter stand in for an equal copy, so that a file holds it once."""
    result = {param: dict(entry) for param, entry in entries.items()}
    for param, entry in result.items():
        if (state := State(entry)).delivered_sums is not None:
            state.training_weights = training_weights(param, state)
        elif state.delivered is None or read_flags([_changed(param, state).any()])[0]:
            continue
        state.delivered, state.delivered_sums = local(param).detach(), None
    return result


def _changed(param: Tensor, state: State) -> Tensor:
    """Return which entries differ from those delivered. Sums of bits speak for all at once."""
    now = local(param).detach()
    if state.delivered_sums is None:
        return now != state.delivered.to(now)
    now, sums = now.to(state.training_weights.dtype), state.delivered_sums.to(now.device)
    changed = (bit_sums(now) != sums).any()
    if (anchor := state.buffers.get("anchor")) is None or (on_host(now) and not changed):
        return changed
    anchor = anchor.to(now)  # What `eval()` delivers, and so as good as a copy.
    return torch.where((bit_sums(anchor) == sums).all(), now != anchor, changed)


def _edited_in_eval_mode(states: Mapping[Tensor, State]) -> list[Tensor]:
    params = [param for param, state in states.items() if state.delivered is not None]
    return list(compress(params, read_flags([_changed(p, states[p]).any() for p in params])))


def _goes_without_copy(rule: Rule, param: Tensor) -> bool:
    """Whether sums of bits will do to show later edits. Delivery changes the watched weights."""
    is_large = rule.is_large and param.numel() > _LARGEST_COPIED
    is_watched = param in rule.context.edits.watched
    return is_large and not is_watched and rule.communicator.rank is not None


def _room_for(rule: Rule, param: Tensor) -> Tensor:
    return local(param).new_empty(local(param).shape, device=_home(rule, param))


def _home(rule: Rule, param: Tensor) -> torch.device:
    return torch.device("cpu") if rule.context.offload else local(param).device


def _edited_anywhere(rule: Rule, edited: list[bool], average: bool) -> list[bool]:
    """Return it for each parameter, over the ranks that deliver together."""
    told = rule.communicator.gather(edited) if average else [edited]
    return list(map(any, zip(*rule.worker_ranks.gather(told), strict=True)))


def _points(
    rule: Rule, pairs: Sequence[tuple[Tensor, Group]], unused: set[Tensor], average: bool
) -> Iterator[_Point]:
    used = rule.points([pair for pair in pairs if pair[0] not in unused], together=average)
    for param, group in pairs:
        state, prox, exact = rule.state_of(param), None, True
        if param in unused:
            x, steps = training_weights(param, state).to(working_dtype(param), copy=True), [0.0]
        else:
            x, steps = next(used)
            prox, exact = (
                None if prunes(group) else group["prox"],
                param not in rule.context.edits.watched,
            )
            if prunes(group) and pruning.is_shared(group) and state.pruned is not None:
                x.masked_fill_(state.pruned.to(x.device), 0)
        yield _Point(param, prox, by_worker(x, rule.communicator).contiguous(), steps, exact)


def _packs(points: Iterable[_Point], piece: int) -> Iterator[list[_Point]]:
    """Group small neighbours for one message. All shards of a worker get the same groups."""
    pack: list[_Point] = []
    filled, kind = 0, None
    for point in points:
        own_kind, size = (point.exact, point.rows.dtype, point.rows.device), point.param.numel()
        if pack and (own_kind != kind or filled + size > piece):
            yield pack
            pack, filled = [], 0
        pack.append(point)
        filled, kind = filled + size, own_kind
    if pack:
        yield pack


def _means(pack: Sequence[_Point], communicator: Communicator, piece: int) -> list[Tensor]:
    flat = [point.rows.view(len(point.rows), point.rows[0].numel()) for point in pack]
    mean = _mean_in_place(joined(flat), communicator, exact=pack[0].exact, piece=piece)
    parts = mean.split([each.shape[1] for each in flat], dim=1)
    return [part.view(1, *point.rows.shape[1:]) for part, point in zip(parts, pack, strict=True)]


def _prune(rule: Rule, group: Group, delivered: Mapping[Tensor, Tensor], average: bool) -> None:
    share = group["prox"].fraction if average else group["prox"].share_at(rule.run.steps)
    rows = {param: by_worker(weights, rule.communicator) for param, weights in delivered.items()}
    ranked = {p: (own[:1] if average else own).to(working_dtype(p)) for p, own in rows.items()}
    for param, mask in pruning.masks_to_deliver(rule, group, ranked, share, average).items():
        rows[param].masked_fill_(mask, 0)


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


def _mean_in_place(
    rows: Tensor, communicator: Communicator, *, exact: bool, piece: int = _PIECE
) -> Tensor:
    """Return the mean as one row. If `exact`, weights that the workers agree on stay the same."""
    if not rows.numel():
        return rows[:1]
    for part in rows.view(1, -1).split(piece, dim=1) if len(rows) == 1 else [rows]:
        if exact:
            communicator.broadcast(first := part.clone())
            communicator.average(part.sub_(first))
            part.add_(first)
        else:
            communicator.average(part)
    return rows[:1]


def _feasible(prox: Operator, rows: Tensor) -> Tensor:
    with contextlib.suppress(NotImplementedError):
        if all(prox.value(row).isfinite() for row in rows):
            return rows
    return prox.stacked(rows, 0.0)


def _require_finite(rule: Rule, everywhere: bool) -> None:
    communicator, problem = rule.communicator, None
    trained = [item for item in labelled(rule.context.groups) if rule.context.state.get(item[1])]
    spoilt = read_flags([~extremes(local(param)).isfinite().all() for _, param, _ in trained])
    if any(spoilt):
        label, param, _ = trained[spoilt.index(True)]
        rows = by_worker(param, communicator)
        flags = ~rows.reshape(len(rows), -1).isfinite().all(1)
        problem = str(NotFiniteError.of(f"The weights in {label}", flags, communicator))
    problems = communicator.gather(problem) if everywhere else [problem]
    for problem in filter(None, rule.worker_ranks.gather(problems)):
        raise NotFiniteError(problem)
