"""Where all workers of `Streaming` meet: to start from one anchor, and to deliver one model."""

from __future__ import annotations

import statistics
from collections.abc import Sequence

from torch import Tensor

from torchdprox._device import read
from torchdprox._shards import local
from torchdprox.optim.engine import pruning
from torchdprox.optim.engine.bucket import by_worker, mean_over_workers, present
from torchdprox.optim.engine.delivery import exact_weights
from torchdprox.optim.engine.parameters import prunes
from torchdprox.optim.streaming.rule import StreamingUpdate
from torchdprox.optim.wrapping import prox_step


def agree(rule: StreamingUpdate, params: Sequence[Tensor], *, lost_errors: bool) -> None:
    """Make the workers' mean weights the anchor. Nothing is sent if they are equal already.

    Fragments that were in flight can be forgotten, since their moves are still in the weights.
    """
    communicator = rule.communicator
    if communicator.rank is None:
        weights = (present(param, communicator) for param in params)
        differ = any(read((own != own[:1]).any().view(1))[0] for own in weights)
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
        if state.correction is not None and lost_errors and rule.run.steps:
            rows = by_worker(state.correction, communicator)
            rows.sub_(mean_over_workers(rows, communicator))
    for group in filter(prunes, rule.context.groups) if rule.run.steps else ():
        pruning.share_masks(rule, group)
    rule.gradients.terms_changed()
    communicator.confirm()


def clip_moves(rule: StreamingUpdate, param: Tensor, x: Tensor, *, keep: bool) -> None:
    """Limit x − a as an exchange would, unless any worker must `keep` an edit."""
    communicator, clip = rule.communicator, rule.context.options["clip"]
    anchor = by_worker(rule.state_of(param).anchor, communicator).to(x.device)
    moves = by_worker(x, communicator) - anchor
    norms = rule.worker_ranks.total(prox_step.squares(moves)).sqrt()
    shares = communicator.gather((keep, present(norms, communicator).tolist()))
    moved = [norm for _, own in shares for norm in own if norm]
    if clip is None or not moved or any(keep for keep, _ in shares):
        return
    excess = (1 - clip * statistics.median(moved) / norms).clamp(min=0).nan_to_num(0)
    by_worker(x, communicator).addcmul_(moves, excess.view(-1, *[1] * (moves.ndim - 1)), value=-1)
