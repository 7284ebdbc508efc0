"""The local step that `Decentralized` and its relatives share.

    g = ∇f_i + c + z;  the inner optimizer steps on g

The correction c and the penalty's subgradient z reach the inner optimizer as part of its gradient,
so the optimum is a fixed point however it scales its steps.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, ClassVar

from torch import Tensor

from torchdprox.optim.engine.bucket import Bucket, by_worker
from torchdprox.optim.engine.delivery import exact_weights
from torchdprox.optim.engine.parameters import Group, listed, prunes
from torchdprox.optim.engine.rule import Context, Gradients, Point, Rule
from torchdprox.optim.engine.slots import Carry, Shape, Slot, State
from torchdprox.optim.wrapping import inner, prox_step
from torchdprox.optim.wrapping.gradients import CorrectedGradients
from torchdprox.optim.wrapping.kernels import masked

PULL_STEPS = 10  # A pruned weight competes to return with its move over this many steps.


class WrappingState(State):
    correction = Slot(Carry.BALANCED, drives=True)  # c
    subgradient = Slot(Carry.MEAN, drives=True)  # z
    anchor = Slot(Carry.MEAN, offload=True)  # The weights as of the last exchange.
    outer_velocity = Slot(Carry.MEAN, offload=True)  # m
    pull = Slot(Carry.MEAN)  # How far a step moves a pruned weight, before the mask undoes it.
    step_sizes = Slot(Carry.COPY, Shape.ROWS, key="travel")  # See `prox_step`.
    inner = Slot(Carry.MEAN, Shape.NESTED, version=2)


class WrappingRule(Rule):
    State: ClassVar[type[WrappingState]] = WrappingState

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.inner: Any = context.inner
        self.every = context.options["every"]
        self.gradients = CorrectedGradients(context)

    def set_up(self, bucket: Bucket) -> None:
        if self.run.plan.strength and not bucket.empty:
            bucket.add(WrappingState.correction)
        if prunes(bucket.group):
            bucket.add(WrappingState.pull)
        elif bucket.group["prox"]:
            bucket.add(WrappingState.subgradient)
        for param in bucket.params:
            state = self.state_of(param)
            state.inner = self.inner.state[param]
            if state.step_sizes is None:
                state.step_sizes = prox_step.no_steps(self.communicator.local_workers)
            state.step_sizes = state.step_sizes.cpu()

    def begin(self) -> None:
        if not self.buckets and self.communicator.size > 1:
            raise ValueError(
                "No parameter has requires_grad=True, and only those are trained and exchanged. "
                "Call requires_grad_() on them, also if you assign .grad yourself."
            )

    def try_gradients(self) -> bool:
        return self.keeps_work and all(map(self.gradients.write_unscreened, self.buckets))

    def take_gradients(self, gradient_of: Gradients) -> None:
        for bucket in self.buckets:
            self.gradients.write(bucket, gradient_of(bucket), bucket.work)

    def step_inner(self, corrected: Mapping[Bucket, Tensor] | None = None) -> None:
        """Step on each bucket's g. An optimizer that `is_divisible` can be given only some."""
        if corrected is None:
            corrected = {bucket: bucket.work for bucket in self.buckets}
        gradients = self.gradients.by_parameter(corrected)
        gradients |= dict.fromkeys(gradients.keys() & self.usage.unused)
        groups = None
        if len(corrected) < len(self.buckets):
            groups = [bucket.group | {"params": bucket.params} for bucket in corrected]
        elif self.communicator.size > 1:  # No leftover gradient may move what is not exchanged.
            gradients |= {p: None for p in listed(self.context.groups) if not p.requires_grad}
        inner.step(self.inner, gradients, self.communicator, groups)

    def after_local_step(self, bucket: Bucket) -> None:
        """A non-convex operator's fixed points depend on γ, so it gets a small one at each step."""
        prox = bucket.group["prox"]
        if prox is None or prox.convex:
            return
        if bucket.state.pruned is not None:
            bucket.store(masked(bucket, bucket.weights()))
        else:
            self.apply_prox(bucket, weights := bucket.weights())
            self.gradients.terms_changed()
            bucket.store(weights)

    def apply_prox(self, bucket: Bucket, weights: Tensor) -> None:
        cut, spare = bucket.cut, bucket.scratch.like("w", weights)
        parts = bucket.params, cut(weights), cut(bucket.state.subgradient), cut(spare)
        for param, x, z, w in zip(*parts, strict=True):
            is_idle = self.communicator.size == 1 and param.grad is None
            if param.numel() and not (is_idle or param in self.usage.unused):
                prox_step.apply(param, bucket.group, self.prox_steps(param, bucket.group), x, z, w)

    def prox_steps(self, param: Tensor, group: Group) -> list[float]:
        """Return each worker's γ."""
        exchanges = self.run.steps // self.every
        span = prox_step.span(self.every, exchanges) if group["prox"].convex else min(1, exchanges)
        return prox_step.gammas(self.state_of(param).step_sizes, span, group)

    def before_prox(
        self,
        params: Sequence[tuple[Tensor, Group]],
        iterates: Iterable[tuple[Tensor, Tensor | None]],
        *,
        together: bool,
    ) -> Iterator[Point]:
        """Turn each x and z into x + γz, whose prox is x itself at a fixed point."""
        steps = [
            [0.0]
            if group["prox"] is None
            or self.state_of(param).subgradient is None
            or self.run.steps < self.every
            else self.prox_steps(param, group)
            for param, group in params
        ]
        if together:
            told = self.communicator.gather(list(map(max, steps)))
            steps = [[max(each)] for each in zip(*told, strict=True)]
        for (_, group), (x, z), gammas in zip(params, iterates, steps, strict=True):
            if z is not None and any(gammas):
                rows = by_worker(x, self.communicator)
                gamma = prox_step.sign(group) * prox_step.column(gammas, rows)
                rows.addcmul_(by_worker(z, self.communicator).to(x), gamma)
            yield Point(x, gammas)

    def importance(self, param: Tensor, group: Group) -> Tensor:
        state = self.state_of(param)
        x = exact_weights(param, state)
        return x.add_(state.pull.to(x), alpha=PULL_STEPS)

    def settle(self) -> None:
        self.gradients.settle()
