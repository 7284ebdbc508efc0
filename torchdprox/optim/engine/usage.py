"""Leaves a parameter as it is until some worker has a gradient for it, as DDP does.

From then on a missing gradient counts as zero. The news travels beside the weights, as one number
for each parameter, so it reaches a worker in the exchange that first brings the parameter's move.
"""

from __future__ import annotations

import weakref
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchdprox._device import LateReader
from torchdprox._shards import local
from torchdprox.gossip.channels import Channel, Rounds
from torchdprox.optim.engine.parameters import listed
from torchdprox.optim.engine.slots import Carry, Shape, Slot

if TYPE_CHECKING:
    from torchdprox.optim.engine.rule import Rule

# A worker sends the first for a parameter in use, and else a hash of its weights below the second.
# Gossip then changes the number unless all within reach leave it unused, and hold the same weights.
_IN_USE, _HASHES = 1e6, 1021
_ROUNDING = 1e-3


class Usage:
    """Follows which of a rule's parameters are still unused. `context.used` holds the others.

    A rule with `exact_mean` does without the channel and without `holding`. Its own messages tell
    it which parameters are in use: it passes those to `heard`, and leaves the others alone.

    Attributes:
        unused: In the step that has begun, those that this worker must leave alone.
    """

    def __init__(self, rule: Rule) -> None:
        self._rule = weakref.proxy(rule)  # A cycle would keep a replaced rule's buffers alive.
        self._used = rule.context.used
        self._communicator = communicator = rule.communicator
        params = [p for p in listed(rule.context.groups) if p.requires_grad and p.numel()]
        self._columns = {param: column for column, param in enumerate(params)}
        self._waiting = [param for param in params if param not in self._used]
        self.unused: set[Tensor] = set()
        self._news = LateReader(lockstep=communicator.worker_group is not None)
        self._channel: Channel | None = None
        if params and communicator.size > communicator.local_workers and not rule.exact_mean:
            message = local(params[0]).new_empty((1, len(params)), dtype=torch.float32)
            self._channel = Rounds(message, communicator, rule.run.plan.polynomial)
            self._channel.row_bytes = 0  # As little payload as a stamp.

    def look(self) -> None:
        """See which gradients this worker has, once they are complete."""
        self.unused = {param for param in self._waiting if param.grad is None}

    def announce(self) -> list[Channel]:
        """Return the channel, if any, that must be part of an exchange on all workers."""
        if self._channel is None:
            return []
        self._channel.message.fill_(_IN_USE)
        for param in self.unused:
            self._channel.message[:, self._columns[param]] = _hash(param)
        return [self._channel]

    def listen(self) -> None:
        """Take in what the exchange has brought. From an accelerator it comes a step or so late."""
        params = list(self.unused)
        if params and self._channel is not None:
            self._news.put(self._channel.mixed()[0].abs() > _ROUNDING, list(self._columns))
        elif self._communicator.size > 1 and not self._rule.exact_mean:
            for param in params:
                self._news.put((param != param[:1]).any().view(1), [param])
        for flags, asked in self._news.arrived():
            self.unused -= {param for param, flag in zip(asked, flags, strict=True) if flag}

    def heard(self, param: Tensor) -> None:
        """Note that some worker uses it."""
        self.unused.discard(param)

    @contextmanager
    def holding(self) -> Iterator[None]:
        """Around a commit: undo what it does to the unused parameters and their state."""
        held = () if self._rule.exact_mean else self.unused
        saved = [(tensor, tensor.clone()) for param in held for tensor in self._held(param)]
        yield
        for tensor, before in saved:
            tensor.copy_(before)
        self._used.update(param for param in self._waiting if param not in self.unused)
        self._waiting = [param for param in self._waiting if param in self.unused]

    def _held(self, param: Tensor) -> list[Tensor]:
        state = self._rule.state_of(param)
        return [local(param), *(value for slot, value in state.items() if _is_held(slot))]


def never_used(rule: Rule, params: Iterable[Tensor], *, together: bool) -> set[Tensor]:
    """Return those that steps have left alone. With `together`, all workers call this and agree."""
    if not rule.run.steps:
        return set()
    params = list(params)
    own = [param.requires_grad and param not in rule.context.used for param in params]
    views: Sequence[list[bool]] = rule.communicator.gather(own) if together else [own]
    verdicts = map(all, zip(*rule.worker_ranks.gather(list(views)), strict=True))
    return {param for param, unused in zip(params, verdicts, strict=True) if unused}


def _hash(param: Tensor) -> Tensor:
    return local(param).detach().float().reshape(-1).contiguous().view(torch.int32).sum() % _HASHES


def _is_held(slot: Slot) -> bool:
    """What is balanced or shared with other workers must go on as theirs does."""
    own = slot.carry in (Carry.MEAN, Carry.WEIGHTS) and slot.shape is Shape.WEIGHTS
    return own and not slot.measured
