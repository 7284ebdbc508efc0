"""Takes `DProx` through a step. The mathematics is in update.py."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from torch import Tensor

from torchdprox._device import on_host
from torchdprox.optim.dprox import adaptive
from torchdprox.optim.dprox.kernels import Kernels
from torchdprox.optim.dprox.schedules import Progress, advance
from torchdprox.optim.dprox.update import Coefficients, DProxState
from torchdprox.optim.engine.bucket import Bucket
from torchdprox.optim.engine.delivery import exact_weights
from torchdprox.optim.engine.parameters import Group, prunes
from torchdprox.optim.engine.rule import Context, Gradients, Message, Point, Rule

_PULL = 4.0  # How much z counts when a pruned weight competes to return.


class Iterates(NamedTuple):
    """Copies of the paper's three sequences for one parameter: y = (1 − τ) x + τ u."""

    x: Tensor
    y: Tensor
    u: Tensor


def iterates(param: Tensor, state: DProxState, group: Group) -> Iterates:
    y = exact_weights(param, state)
    if state.offset is None:
        return Iterates(y.clone(), y, y.clone())
    progress, offset = Progress.of(group), state.offset.to(y)
    # Not fused, so that an exact zero of u comes back as one.
    return Iterates(y - offset * progress.behind, y, y + offset * progress.ahead)


class DProxRule(Rule):
    State = DProxState

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._kernels = Kernels(context.fusion)
        self._alone = context.communicator.size == 1
        self._gradients: dict[Bucket, Tensor] = {}  # A lone worker's, until the commit.

    def set_up(self, bucket: Bucket) -> None:
        bucket.remembered = on_host(bucket.params[0])
        bucket.add(DProxState.offset)
        if self.run.plan.strength:
            bucket.add(DProxState.correction)
        if bucket.group["prox"]:
            bucket.add(DProxState.subgradient)
        if self.run.next_measurement is not None:
            bucket.add(DProxState.anchor)
            bucket.add(DProxState.anchor_gradient)
        if not self._alone:
            self.open_for_weights(bucket, bucket.work)

    def begin(self) -> None:
        self._before = [Progress.of(group) for group in self.context.groups]
        self._scheduled = self._schedule()
        self._measurement: adaptive.Measurement | None = None
        self._finite = False

    def options_changed(self) -> bool:
        """Whether the groups now ask for another step than the one that was begun."""
        return self._schedule() != self._scheduled

    def try_gradients(self) -> bool:
        if not (self._alone or self._measures):
            self._finite = all(self.fill(b, b.gradient(writable=False)) for b in self.buckets)
        return self._finite

    def take_gradients(self, gradient_of: Gradients) -> None:
        gradients = {bucket: gradient_of(bucket) for bucket in self.buckets}
        if self._measures:
            self._measurement = adaptive.Measurement(gradients, self.communicator)
            if self.run.steps:
                retune = self._measurement.retune
                self._before = list(map(retune, self.context.groups, self._before))
                self._scheduled = self._schedule()
        for bucket, gradient in gradients.items():
            if self._alone:
                self._gradients[bucket] = gradient
            else:
                self.fill(bucket, gradient)

    def fill(self, bucket: Bucket, gradient: Tensor) -> bool:
        """Write v into the bucket's channel. On the host, return whether it is finite."""
        k, after = self._scheduled[bucket.group_index]
        # The correction takes the change at the rate κ/γ̄.
        before = self._before[bucket.group_index].z_step
        bucket.channel.worth = after.z_step / before if before else 1.0
        return self._kernels.propose(bucket, gradient, k)

    def propose(self) -> Iterable[Message]:
        return [Message(bucket.channel, self._finite) for bucket in self.buckets if not self._alone]

    def commit(self) -> None:
        for bucket in reversed(self.buckets):  # The latest to arrive is likeliest to be in cache.
            k, after = self._scheduled[bucket.group_index]
            if self._alone:
                self._step_alone(bucket, k, after.steps)
            else:
                self._kernels.commit(bucket, k, after.steps)
            if bucket.remembered:
                self.context.edits.remember([bucket])
        for group, (_, after) in zip(self.context.groups, self._scheduled, strict=True):
            group["progress"] = after._asdict()
        if self._measurement is not None:
            self._measurement.keep()
            self.run.next_measurement = self.run.steps - 1 + adaptive.window(self._before)
            self._measurement = None

    def point(self, param: Tensor, group: Group, *, together: bool) -> Point:
        state = self.state_of(param)
        x = exact_weights(param, state)
        if state.offset is not None:  # As in `iterates`, but with no other sequence in memory.
            x -= state.offset.to(x) * Progress.of(group).behind
        if group["prox"] is not None and state.subgradient is not None and not prunes(group):
            x += state.subgradient.to(x)
        return Point(x, [Progress.of(group).z_step])

    def importance(self, param: Tensor, group: Group) -> Tensor:
        state = self.state_of(param)
        y = exact_weights(param, state)
        x = y.sub_(state.offset.to(y.device), alpha=Progress.of(group).behind)
        # BatchNorm multiplies the gradient of a dead unit by hundreds, whatever its use.
        if group["prox"].whole_slices and self.context.statistics.buffers():
            return x
        return x.add_(state.subgradient.to(x), alpha=_PULL)

    @property
    def _measures(self) -> bool:
        return self.run.next_measurement is not None and self.run.steps >= self.run.next_measurement

    def _schedule(self) -> list[tuple[Coefficients, Progress]]:
        pairs = zip(self.context.groups, self._before, strict=True)
        return [advance(group, progress, self.run.plan) for group, progress in pairs]

    def _step_alone(self, bucket: Bucket, k: Coefficients, steps: int) -> None:
        """As in torch's optimizers, a lone worker leaves a parameter without a gradient alone."""
        gradient = self._gradients.pop(bucket)
        idle = [index for index, param in enumerate(bucket.params) if param.grad is None]
        if len(idle) < len(bucket.params):
            with _unchanged(bucket, idle):
                self._kernels.step_alone(bucket, gradient, k, steps)


@contextmanager
def _unchanged(bucket: Bucket, members: Sequence[int]) -> Iterator[None]:
    """Restore some of a bucket's parameters, and their state, afterwards."""
    matrices = bucket.state.buffers.values()
    everything = [bucket.params, *map(bucket.views, matrices)] if members else []
    saved = [(views[index], views[index].clone()) for views in everything for index in members]
    yield
    for tensor, before in saved:
        tensor.copy_(before)
