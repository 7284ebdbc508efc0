"""Where all workers of `Streaming` meet: to start from one anchor, and to deliver one model."""

from __future__ import annotations

import math
import statistics
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchdprox._device import read_flags
from torchdprox._shards import local
from torchdprox.gossip.agreement import differences, digest
from torchdprox.gossip.communicator import Communicator
from torchdprox.optim.engine import pruning
from torchdprox.optim.engine.bucket import by_worker, mean_over_workers, present
from torchdprox.optim.engine.delivery import exact_weights
from torchdprox.optim.engine.parameters import prunes
from torchdprox.optim.streaming.rule import StreamingUpdate
from torchdprox.optim.wrapping import prox_step


def introduce(rule: StreamingUpdate, options: Mapping[int, Any]) -> bool:
    """Learn the workers' weights, and compare the outer `options` of each trainable parameter.

    Return whether the weights have other ratios than those for which the corrections sum to zero.
    """
    described = {position: str(own) for position, own in options.items()}
    attached = rule.context.attached.description() if rule.communicator.rank is not None else {}
    told = rule.communicator.gather((_own_weights(rule), described, digest(attached)))
    if len({mark for _, _, mark in told}) > 1:
        _warn_of_differences(rule.communicator, attached)
    for worker, (_, theirs, _) in zip(rule.communicator.members, told, strict=False):
        for position, first in told[0][1].items():
            if theirs.get(position) != first:
                raise ValueError(
                    f"Trainable parameter {position} has {theirs.get(position)} on worker "
                    f"{worker}, but {first} on the first. Attach the model on every worker, and "
                    "give their groups the same outer options."
                )
    memory = rule.context.memory
    before, now = memory.get("weights"), [weight for own, _, _ in told for weight in own]
    memory["weights"] = now
    ratios = [new / old for new, old in zip(now, before or (), strict=False)]
    return not all(math.isclose(ratio, ratios[0]) for ratio in ratios)


def _warn_of_differences(communicator: Communicator, own: dict[str, str]) -> None:
    """It is no error, since workers may have frozen layers of their own on purpose."""
    others = zip(communicator.members, communicator.gather(own), strict=True)
    worker, theirs = next((worker, theirs) for worker, theirs in others if theirs != own)
    warnings.warn(
        f"This worker differs from worker {worker} in {differences(own, theirs)}. No exchange "
        "evens that out, so they train different models. Load the same weights on every worker, "
        "and give all the same adapters and schedule.",
        RuntimeWarning,
        stacklevel=2,
    )


def agree(rule: StreamingUpdate, params: Sequence[Tensor], *, lost_errors: bool) -> None:
    """Make the workers' mean weights the anchor. Nothing is sent if they are equal already.

    Fragments that were in flight can be forgotten, since their moves are still in the weights.
    """
    communicator, weights = rule.communicator, rule.context.memory["weights"]
    if communicator.rank is None:
        values = (present(param, communicator) for param in params)
        differ = any(read_flags([(own != own[:1]).any() for own in values]))
    else:
        digests = [rule.context.edits.digest(local(param)) for param in params]
        differ = any(other != digests for other in communicator.gather(digests))
    for param in params:
        state = rule.state_of(param)
        state.anchor.copy_(exact_weights(param, state))
        state.outer_velocity.zero_()
        shared = [state.anchor, state.subgradient] if differ else []
        for rows in (by_worker(values, communicator) for values in shared if values is not None):
            rows.copy_(mean_over_workers(rows, communicator))
        if state.subgradient is not None and rule.run.steps:
            communicator.broadcast(state.step_sizes)
        if (
            state.correction is not None
            and (lost_errors or len(set(weights)) > 1)
            and rule.run.steps
        ):
            rows = by_worker(state.correction, communicator)
            own = prox_step.column(
                [w / statistics.fmean(weights) for w in rule.context.weights], rows
            )
            rows.sub_(mean_over_workers(rows * own, communicator))
    for group in filter(prunes, rule.context.groups) if rule.run.steps else ():
        pruning.share_masks(rule, group)
    communicator.confirm()


def move_factors(
    rule: StreamingUpdate, params: Sequence[Tensor], edited: Sequence[bool]
) -> list[list[float] | None]:
    """Return factors for this process's x − a, which clip and weight them as an exchange would.

    A parameter gets None if it has not moved, or if any worker has `edited` it and must keep that.
    """
    communicator, clip = rule.communicator, rule.context.options["clip"] or math.inf
    if not params:
        return []
    moves = (move_of(rule, param, exact_weights(param, rule.state_of(param))) for param in params)
    squares = [prox_step.squares(move) for move in moves]
    totals = torch.stack([each.to(squares[0]) for each in squares], dim=1)
    norms = rule.worker_ranks.total(totals).sqrt().cpu()
    told = communicator.gather((list(edited), present(norms, communicator), _own_weights(rule)))
    weights = [weight for _, _, own in told for weight in own]
    all_norms = torch.cat([theirs for _, theirs, _ in told]).T.tolist()
    factors: list[list[float] | None] = []
    for at, (everyones, own) in enumerate(zip(all_norms, norms.T.tolist(), strict=True)):
        if not any(everyones) or any(flags[at] for flags, _, _ in told):
            factors.append(None)
            continue
        limit = clip * statistics.median_low(filter(None, everyones))
        # Factors with a mean of 1 keep what all workers' moves have in common, such as decay.
        mean = statistics.fmean(_clipped(weights, everyones, limit))
        factors.append([each / mean for each in _clipped(rule.context.weights, own, limit)])
    return factors


def move_of(rule: StreamingUpdate, param: Tensor, x: Tensor) -> Tensor:
    """Return x − a, with a worker axis."""
    return by_worker(x - rule.state_of(param).anchor.to(x.device), rule.communicator)


def _clipped(weights: Sequence[float], norms: Sequence[float], limit: float) -> list[float]:
    return [w * limit / norm if norm > limit else w for w, norm in zip(weights, norms, strict=True)]


def _own_weights(rule: StreamingUpdate) -> list[float]:
    """Return those of the workers in this process that are present."""
    members = rule.communicator.members if rule.communicator.rank is None else [0]
    return [rule.context.weights[member] for member in members]
