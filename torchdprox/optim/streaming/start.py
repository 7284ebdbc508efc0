"""Where all workers of `Streaming` meet: to start from one anchor, and to deliver one model."""

from __future__ import annotations

import math
import statistics
from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from torchdprox._device import read
from torchdprox._shards import local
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
    told = rule.communicator.gather((_own_weights(rule), described))
    for worker, (_, theirs) in zip(rule.communicator.members, told, strict=False):
        for position, first in told[0][1].items():
            if theirs.get(position) != first:
                raise ValueError(
                    f"Trainable parameter {position} has {theirs.get(position)} on worker "
                    f"{worker}, but {first} on the first. Attach the model on every worker, and "
                    "give their groups the same outer options."
                )
    memory = rule.context.memory
    before, now = memory.get("weights"), [weight for own, _ in told for weight in own]
    memory["weights"] = now
    ratios = [new / old for new, old in zip(now, before or (), strict=False)]
    return not all(math.isclose(ratio, ratios[0]) for ratio in ratios)


def agree(rule: StreamingUpdate, params: Sequence[Tensor], *, lost_errors: bool) -> None:
    """Make the workers' mean weights the anchor. Nothing is sent if they are equal already.

    Fragments that were in flight can be forgotten, since their moves are still in the weights.
    """
    communicator, weights = rule.communicator, rule.context.memory["weights"]
    if communicator.rank is None:
        values = (present(param, communicator) for param in params)
        differ = any(read((own != own[:1]).any().view(1))[0] for own in values)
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
            own = _column([w / statistics.fmean(weights) for w in rule.context.weights], rows)
            rows.sub_(mean_over_workers(rows * own, communicator))
    for group in filter(prunes, rule.context.groups) if rule.run.steps else ():
        pruning.share_masks(rule, group)
    rule.gradients.terms_changed()
    communicator.confirm()


def weigh_moves(rule: StreamingUpdate, param: Tensor, x: Tensor, *, keep: bool) -> None:
    """Clip and weight x − a as an exchange would, unless any worker must `keep` an edit."""
    communicator, clip = rule.communicator, rule.context.options["clip"]
    anchor = by_worker(rule.state_of(param).anchor, communicator).to(x.device)
    moves = by_worker(x, communicator) - anchor
    norms = rule.worker_ranks.total(prox_step.squares(moves)).sqrt()
    told = communicator.gather((keep, present(norms, communicator).tolist(), _own_weights(rule)))
    moved = [norm for _, own, _ in told for norm in own if norm]
    if not moved or any(keep for keep, _, _ in told):
        return
    limit = (clip or math.inf) * statistics.median_low(moved)
    pairs = (pair for _, *lists in told for pair in zip(*lists, strict=True))
    # Factors with a mean of 1 keep what all workers' moves have in common, such as decay.
    mean = statistics.fmean(w * limit / norm if norm > limit else w for norm, w in pairs)
    factors = _column(rule.context.weights, moves) / mean
    factors *= (limit / norms).clamp(max=1).view(factors.shape)
    by_worker(x, communicator).addcmul_(moves, factors - 1)


def _own_weights(rule: StreamingUpdate) -> list[float]:
    """Return those of the workers in this process that are present."""
    members = rule.communicator.members if rule.communicator.rank is None else [0]
    return [rule.context.weights[member] for member in members]


def _column(values: Sequence[float], like: Tensor) -> Tensor:
    return like.new_tensor(values).view(-1, *[1] * (like.ndim - 1))
