"""The update of `Decentralized`.

    each step:          g = ∇f_i + c + z;  G += g;  the inner optimizer steps on g
    every K steps:      c += κ (consensus(G) − G) / K;  G = 0
    every H steps:      d = anchor − x;  m = βm + d;  x −= βm
                        w = consensus(x) + γz
                        x = prox(w, γ);  z = (w − x) / γ;  anchor = x

The corrections c sum to zero, and z is a subgradient of the penalty. Where nothing moves, g is zero
on every worker, which is the condition for the optimum.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchdprox._shards import local
from torchdprox.gossip.channels import Channel
from torchdprox.optim.engine.bucket import Bucket, by_worker
from torchdprox.optim.engine.delivery import exact_weights
from torchdprox.optim.engine.parameters import Group
from torchdprox.optim.engine.rule import Context, Message, Point
from torchdprox.optim.engine.slots import Carry, Shape, Slot
from torchdprox.optim.planning import local_steps
from torchdprox.optim.wrapping import prox_step
from torchdprox.optim.wrapping.kernels import masked, sum_into
from torchdprox.optim.wrapping.rule import WrappingRule, WrappingState

_AVERAGING_RATE = 0.1  # Of the running mean of z, for each exchange.


class DecentralizedState(WrappingState):
    gradient_sum = Slot(Carry.RESET, key="tally", drives=True)  # G
    gradient_sum_public = Slot(Carry.RESET, Shape.COPIES, key="tally_public")
    mean_subgradient = Slot(Carry.MEAN, offload=True)  # Steadier than z, for delivering.


class DecentralizedRule(WrappingRule):
    State = DecentralizedState

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._beta = context.options["outer_momentum"]
        self._window, self._sum_rounds = local_steps.for_gradient_sums(
            self.communicator.topology, self.every, self.run.plan.polynomial
        )
        self._sum_channels: dict[Bucket, Channel] = {}

    def set_up(self, bucket: Bucket) -> None:
        super().set_up(bucket)
        bucket.tracked = bucket.watched = bool(bucket.group["prox"] or self._beta or bucket.rounded)
        if bucket.state.subgradient is not None:
            bucket.add(DecentralizedState.mean_subgradient)
        if self._beta:
            bucket.add(DecentralizedState.anchor).copy_(bucket.weights())
            bucket.add(DecentralizedState.outer_velocity)
        if bucket.state.correction is not None:
            bucket.add(DecentralizedState.gradient_sum)
            sums = self.open(bucket, bucket.zeros(offload=True), self._sum_rounds, noisy=True)
            self._sum_channels[bucket], bucket.state.gradient_sum_public = sums, sums.public
        if self.communicator.size > 1 and not bucket.empty:
            # Once the inner optimizer has stepped, the buffer that held g is free.
            message = bucket.zeros(offload=True) if self.context.offload else bucket.work
            self.open_for_weights(bucket, message)

    def local(self) -> None:
        if self._beta:
            self._move_anchor_to_edits()
        for bucket, sums in self._sum_channels.items():
            if self.exchanges:  # G itself stays as it is until the exchange has succeeded.
                sum_into(sums.message, bucket.state.gradient_sum, bucket.work)
            else:
                self.gradients.accumulate(bucket, bucket.state.gradient_sum)
        self._step_sizes = {}
        if self.exchanges and prox_step.spacing((self.run.steps + 1) // self.every):
            self._step_sizes = self._step_and_measure()
        else:
            self.step_inner()

    def _step_and_measure(self) -> dict[Tensor, Tensor]:
        """Return the squared move and gradient of each parameter whose prox needs a step."""
        before = {
            param: (local(param).clone(), prox_step.squares(g))
            for bucket in self.buckets
            if bucket.state.subgradient is not None
            for param, g in zip(bucket.params, bucket.cut(bucket.work), strict=True)
        }
        self.step_inner()
        seen = {}
        for param, (x, gradient) in before.items():
            move = prox_step.squares(by_worker(x.sub_(local(param)), self.communicator))
            seen[param] = self.worker_ranks.total(torch.stack([move, gradient], dim=1))
        return seen

    def propose(self) -> Iterator[Message]:
        for bucket in (bucket for bucket in self.buckets if bucket.channel):
            x = bucket.channel.message.copy_(bucket.weights())
            if self._beta:  # x − βm, with the m that `commit` will keep.
                x.lerp_(bucket.state.anchor, -self._beta)
                x.sub_(bucket.state.outer_velocity, alpha=self._beta**2)
            yield Message(bucket.channel)
        windows, into_window = divmod(self.run.steps + 1, self._window)
        first = None if self._window == self.every else (windows - 1) * self._sum_rounds.rounds
        for sums in () if into_window else self._sum_channels.values():
            yield Message(sums, finite=True, first_round=first)

    def commit(self) -> None:
        if self.run.steps % self.every:
            for bucket in self.buckets:
                self.after_local_step(bucket)
            return
        for param, seen in self._step_sizes.items():
            prox_step.record(self.state_of(param).step_sizes, seen, self.run.steps // self.every)
        for bucket, sums in self._sum_channels.items():
            self._update_correction(bucket, sums)
        for bucket in self.buckets:
            if bucket.channel or self._beta or bucket.group["prox"]:
                self._update_weights(bucket)
        self.gradients.terms_changed()

    def _move_anchor_to_edits(self) -> None:
        """The user's change is no step for momentum to repeat."""
        flags = self.context.edits.edited(self.buckets)
        for bucket in self.buckets:
            anchor = bucket.state.anchor
            edited = torch.stack([flags[param] for param in bucket.params]).any()
            if not anchor.is_cpu:
                torch.where(edited, bucket.weights(), anchor, out=anchor)
            elif edited:
                anchor.copy_(bucket.weights())

    def _update_correction(self, bucket: Bucket, sums: Channel) -> None:
        if self.run.steps % self._window:
            bucket.state.gradient_sum.copy_(sums.message)
        else:
            rate = self.run.plan.strength / self._window
            bucket.state.correction.add_(sums.mixed().to(bucket.work), alpha=rate)
            bucket.state.gradient_sum.zero_()

    def _update_weights(self, bucket: Bucket) -> None:
        state, x = bucket.state, bucket.weights()
        if self._beta:
            m = state.outer_velocity
            m.mul_(self._beta).add_(state.anchor).sub_(x.to(m))
        if bucket.channel:
            sum_into(x, bucket.channel.message, bucket.channel.mixed())
        elif self._beta:
            x.sub_(m.to(x), alpha=self._beta)
        if state.pruned is not None:
            masked(bucket, x)
        elif state.subgradient is not None:
            self.apply_prox(bucket, x)
            rate = max(_AVERAGING_RATE, self.every / self.run.steps)
            state.mean_subgradient.lerp_(state.subgradient.to(state.mean_subgradient), rate)
        if self._beta:
            state.anchor.copy_(x)
        bucket.store(x)

    def points(self, params: Sequence[tuple[Tensor, Group]], *, together: bool) -> Iterator[Point]:
        states = ((param, self.state_of(param)) for param, _ in params)
        iterates = ((exact_weights(p, state), state.mean_subgradient) for p, state in states)
        return self.before_prox(params, iterates, together=together)
