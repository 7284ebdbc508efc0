"""Drives the steps of `DProx`."""

from __future__ import annotations

import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdprox._device import LateReader
from torchdprox.gossip.consensus import Exchange
from torchdprox.optim.dprox import adaptive
from torchdprox.optim.dprox.kernels import Kernels
from torchdprox.optim.dprox.overlap import EarlyStep, Hooks
from torchdprox.optim.dprox.schedules import Progress
from torchdprox.optim.dprox.step import Step
from torchdprox.optim.engine.bucket import Bucket
from torchdprox.optim.engine.core import Context, Engine, Point, untracked
from torchdprox.optim.engine.delivery import exact_weights
from torchdprox.optim.engine.parameters import Group, prunes
from torchdprox.optim.engine.screening import Scaling

_PULL = 4.0  # How much z counts when a pruned weight competes to return.


class Iterates(NamedTuple):
    """Copies of the paper's three sequences for one parameter: y = (1 − τ) x + τ u."""

    x: Tensor
    y: Tensor
    u: Tensor


def iterates(param: Tensor, state: dict[str, Any], group: Group) -> Iterates:
    y = exact_weights(param, state)
    if "offset" not in state:
        return Iterates(y.clone(), y, y.clone())
    progress, offset = Progress.of(group), state["offset"].to(y)
    # Not fused, so that an exact zero of u comes back as one.
    return Iterates(y - offset * progress.behind, y, y + offset * progress.ahead)


class Driver(Engine):
    marker = "offset"
    _link_bound = False  # Whether the last step spent most of its time waiting for messages.

    def __init__(self, context: Context, *, overlap: bool) -> None:
        overlap = overlap and context.communicator.size > 1
        self._hooks = Hooks(self._gradient_ready) if overlap else None
        self._kernels = Kernels(context.fusion)
        self._checks = LateReader()
        self._early: EarlyStep | None = None
        super().__init__(context)

    def step(self, scaling: Scaling | None) -> None:
        if self._early is not None:
            step = self._early.complete(scaling)
            self._early = None
            self._commit(step)
            return

        self._before_step()
        buckets, run = self.layout.buckets, self.run
        progress = [Progress.of(group) for group in self.groups]
        measuring = run.next_measurement is not None and run.steps >= run.next_measurement
        prompt = self.communicator.size > 1 and self.screen.may_wait(buckets, scaling)
        if prompt and not (measuring or self._link_bound):
            # Proposing changes nothing, and shows any NaN without a pass of its own.
            step = self._begin(progress)
            if all(step.propose(bucket, bucket.gradient(writable=False)) for bucket in buckets):
                self._send_and_commit(step)
                return

        gradients = self.screen.gradients(buckets, scaling)
        if gradients is None:
            return
        if measuring:
            measurement = adaptive.Measurement(buckets, gradients, self.communicator)
            if run.steps:
                progress = list(map(measurement.retune, self.groups, progress))
        step = self._begin(progress)
        if self.communicator.size == 1:
            for bucket, gradient in zip(buckets, gradients, strict=True):
                step.take_alone(bucket, gradient)
            self._commit(step)
        elif prompt and self._link_bound:  # Screening first lets the sending start early.
            for bucket, gradient in zip(buckets, gradients, strict=True):
                if not step.propose(bucket, gradient):
                    self.screen.messages([bucket.message])
                step.send(bucket)
            self._commit(step)
        else:
            for bucket, gradient in zip(buckets, gradients, strict=True):
                step.propose(bucket, gradient)
            self.screen.messages([bucket.message for bucket in buckets])
            self._send_and_commit(step)
        if measuring:
            measurement.keep()
            run.next_measurement = run.steps - 1 + adaptive.window(progress)

    def point(self, param: Tensor, group: Group, *, shared_step: bool) -> Point:
        state = self.state[param]
        x = iterates(param, state, group).x
        if group["prox"] is not None and "subgradient" in state and not prunes(group):
            x += state["subgradient"].to(x)
        return Point(x, [Progress.of(group).z_step])

    def _importance(self, param: Tensor, group: Group) -> Tensor:
        state = self.state[param]
        x = exact_weights(param, state).sub_(
            state["offset"].to(param.device), alpha=Progress.of(group).behind
        )
        # BatchNorm multiplies the gradient of a dead unit by hundreds, whatever its use.
        if group["prox"].whole_slices and self.context.statistics.buffers():
            return x
        return x.add_(state["subgradient"].to(x), alpha=_PULL)

    def _furnish(self, bucket: Bucket) -> dict[str, Tensor | None]:
        plan, adapts = self.run.plan, self.run.next_measurement is not None
        if self.communicator.size > 1:
            bucket.channel = self._open(bucket, bucket.message, plan.polynomial)
        return {
            "offset": bucket.zeros(),
            "correction": bucket.zeros(plan.strength),
            "subgradient": bucket.zeros(self.groups[bucket.group]["prox"]),
            "pruned": bucket.zeros(prunes(self.groups[bucket.group]), dtype=torch.bool),
            "anchor": bucket.zeros(adapts),
            "anchor_gradient": bucket.zeros(adapts),
            "public": self._public_copies(bucket, bucket.channel),
        }

    def _arrange(self) -> None:
        super()._arrange()
        if self._hooks is not None:
            if self.layout.siblings:
                raise ValueError("overlap=True cannot serve sharded parameters. Turn it off.")
            self._hooks.cover(self.layout.buckets)

    def _gradient_ready(self, param: Tensor) -> None:
        if self.run.evaluating:
            return
        with untracked():
            if self._early is None:
                self._before_step()
                step = self._begin([Progress.of(group) for group in self.groups])
                self._early = EarlyStep(step, self.layout.buckets, self.screen, self._checks)
            self._early.gradient_ready(param)

    def _begin(self, progress: Sequence[Progress]) -> Step:
        return Step(self.groups, progress, self.run.plan, self._kernels, self._open_exchange)

    def _open_exchange(self) -> Exchange:
        address = self._address(unordered=self._hooks is not None)
        return Exchange(self.communicator, self.run.round, self.run.plan.polynomial.rounds, address)

    def _send_and_commit(self, step: Step) -> None:
        for bucket in self.layout.buckets:
            step.send(bucket)
        self._commit(step)

    def _commit(self, step: Step) -> None:
        begun = time.perf_counter()
        step.wait()
        arrived = time.perf_counter()
        step.commit()
        # Only the order of the work depends on this, and no result.
        slow = arrived - begun > 2 * (time.perf_counter() - arrived)
        self._link_bound = slow and self.communicator.rank is not None
        self.run.round += self.run.plan.polynomial.rounds
        self.run.steps += 1
        self._after_step()
