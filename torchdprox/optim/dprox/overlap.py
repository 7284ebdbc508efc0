"""Sends each bucket during the backward pass, as soon as its gradients are complete."""

from __future__ import annotations

import weakref
from collections import deque
from typing import NoReturn

import torch
from torch import Tensor
from torch.autograd import Variable

from torchdprox._device import LateReader, untracked
from torchdprox.gossip.consensus import Exchange
from torchdprox.optim.dprox.rule import DProxRule
from torchdprox.optim.engine.rule import Context
from torchdprox.optim.engine.screening import Scaling
from torchdprox.optim.engine.stepper import Stepper


class OverlappingStepper(Stepper):
    """Buckets leave in their fixed order, whichever gradients this rank has."""

    rule: DProxRule
    unordered = True

    def __init__(self, context: Context) -> None:
        self._exchange: Exchange | None = None  # Of a step that began in the backward pass.
        self._hooked: set[Tensor] = set()
        self._checks = LateReader()
        super().__init__(context, DProxRule)

    def step(self, scaling: Scaling | None) -> None:
        if self._exchange is None:
            return super().step(scaling)
        if scaling:
            _refuse("a GradScaler is in use")
        if self.rule.options_changed():
            _refuse("the learning rate or another option changed between backward() and step()")
        changed = [(_signature(param) != sent).any() for param, sent in self._sent.items()]
        self._checks.put(torch.stack([flag.to(changed[0].device) for flag in changed]).any())
        if any(flag for flag, _ in self._checks.arrived()):
            _refuse("a gradient changed between backward() and step(), as in gradient clipping")
        while self._waiting:
            self._send_next()
        exchange, self._exchange = self._exchange, None
        self._wait(exchange)
        self._commit()

    def spare(self) -> dict[Tensor, Tensor]:
        # Between backward() and step(), that memory holds the messages.
        return super().spare() if self._exchange is None else {}

    def _arrange(self) -> None:
        """Hook the parameters that have none yet. This may run in a hook, so it removes none."""
        super()._arrange()
        if self.rule.worker_ranks:
            raise ValueError("overlap=True cannot serve sharded parameters. Turn it off.")
        reference = weakref.WeakMethod(self._gradient_ready)  # Hooks must keep no optimizer alive.

        def hook(param: Tensor) -> None:
            if (method := reference()) is not None:
                with untracked():
                    method(param)

        for param in {p for bucket in self.layout.buckets for p in bucket.params} - self._hooked:
            weakref.finalize(self, param.register_post_accumulate_grad_hook(hook).remove)
            self._hooked.add(param)

    def _gradient_ready(self, param: Tensor) -> None:
        if self.context.run.evaluating:
            return
        if self._exchange is None:
            self._begin()
            self._exchange, self._waiting = self._send([]), deque(self.layout.buckets)
            self._sent: dict[Tensor, Tensor] = {}
            self._backward_ended = False
            self._await_end_of_backward()
        if param in self._sent or self._backward_ended:
            _refuse("backward() ran twice before step(), as in gradient accumulation")
        self._sent[param] = _signature(param)
        while self._waiting and all(p in self._sent for p in reversed(self._waiting[0].params)):
            self._send_next()

    def _await_end_of_backward(self, *_: object) -> None:
        Variable._execution_engine.queue_callback(self._send_the_rest)

    def _send_the_rest(self) -> None:
        """Send what has no gradient here, before the user's next collective can overtake it."""
        # Reentrant checkpointing runs a backward pass inside a node of the outer one.
        if (outer := torch._C._current_autograd_node()) is not None:
            outer.register_hook(self._await_end_of_backward)
            return
        self._backward_ended = True
        with untracked():
            while self._waiting:
                self._send_next()

    def _send_next(self) -> None:
        bucket = self._waiting.popleft()
        gradient_of = self.screen.gradients([bucket], None)
        assert gradient_of, "Only a lone worker skips steps, and it has nothing to overlap."
        assert self._exchange is not None
        if not (self.rule.fill(bucket, gradient_of(bucket)) and bucket.work.is_cpu):
            self.screen.messages([bucket.channel.message])
        self._exchange.start(bucket.channel)
        if not self._waiting:
            self.rule.usage.look()
            for channel in self.rule.usage.announce():
                self._exchange.start(channel)


def _signature(param: Tensor) -> Tensor:
    if param.grad is None:
        return param.new_zeros(())
    values = param.grad.coalesce().values() if param.grad.is_sparse else param.grad
    return values.sum().nan_to_num()


def _refuse(what: str) -> NoReturn:
    raise RuntimeError(
        f"overlap=True sends gradients during backward(), but {what}. The weights are as after "
        "the last complete step. Restart with overlap=False."
    )
