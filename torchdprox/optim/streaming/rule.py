"""The update of `Streaming`. All workers hold the same anchor a, and Q is the codec.

    each step:            the inner optimizer steps on g = ∇f_i + c + z
    a fragment leaves:    q_i = Q(a − x_i);  d = Q(Σ w_i p_i q_i / Σ w_i p_i)
    `delay` steps later:  c += κ p_i (d − q_i)
                          m = βm + d;  u = flatten(d + βm)
                          y = a − outer_lr u + γz
                          a = prox(y, γ);  z = (y − a) / γ;  x_i = a

Where nothing moves, d and every q_i are zero, and so g is, which is the condition for the optimum.
Where m is zero, no gradient has touched a weight yet. Its decay then stays out of q, and goes
straight to the anchor. This file has the mathematics of one tile, and correction.py that of κ
and p. schedule.py says what happens when.
"""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from torchdprox._shards import local, on_whole
from torchdprox.optim.engine.bucket import Bucket, apply_prox, present
from torchdprox.optim.engine.delivery import exact_weights
from torchdprox.optim.engine.parameters import Group, listed, prunes
from torchdprox.optim.engine.rule import Context
from torchdprox.optim.engine.slots import Carry, Slot
from torchdprox.optim.streaming.flatten import flatten
from torchdprox.optim.streaming.fragments import Tile
from torchdprox.optim.streaming.outer import PRUNED_LR, Outer, defaults
from torchdprox.optim.wrapping import prox_step
from torchdprox.optim.wrapping.rule import PULL_STEPS, WrappingRule, WrappingState

_TRACE = 1e-30  # What is left of m once it has faded, to show that the weight was touched.
# The damping rises from 0 to 1 as the cosine of d and m falls from −0.2 to −0.6. A threshold would
# let rounding decide. It fades slowly, since inner momentum makes a swing last several exchanges.
_OPPOSED, _RAMP, _FADING = 0.2, 0.4, 0.9
_TINY_MODEL = 2048  # Up to so many weights, each has a precision of its own.


class StreamingState(WrappingState):
    anchor = Slot(Carry.MEAN, offload=True, masked=True, version=4)
    # m. Where a weight is pruned, it holds the workers' mean pull over `every` steps instead.
    outer_velocity = Slot(Carry.MEAN, offload=True)


class StreamingUpdate(WrappingRule):
    """The anchor, m and z are equal in all rows, so they are worked out for one."""

    State = StreamingState
    exact_mean = True

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.delay = context.options["delay"]
        self.worker_axes = int(self.communicator.rank is None)
        trained = (param for param in listed(context.groups) if param.requires_grad)
        self.is_tiny = sum(p.shape[self.worker_axes :].numel() for p in trained) <= _TINY_MODEL
        self.row = self.communicator.members[0] if self.communicator.rank is None else 0

    def set_up(self, bucket: Bucket) -> None:
        super().set_up(bucket)
        bucket.watched = bool(bucket.group["prox"] or bucket.rounded)
        bucket.add(StreamingState.anchor).copy_(bucket.weights())
        bucket.add(StreamingState.outer_velocity)

    def outer(self, tile: Tile) -> Outer:
        usual = self._defaults.get(tile.param, Outer())
        if prunes(tile.group):
            usual = usual._replace(outer_lr=PRUNED_LR)
        return usual.under(self.context.options, tile.group)

    @cached_property
    def _defaults(self) -> dict[Tensor, Outer]:
        self.context.attached.reshard(None)
        return defaults(self.context.attached.named_models(), self.worker_axes)

    def move(self, tile: Tile, x: Tensor, decay: float) -> None:
        """Turn a tile's weights into a − x, or for a pruned weight, how far it would have gone."""
        state = self.state_of(tile.param)
        a = self.shared(tile, state.anchor)
        torch.sub(a, x, out=x)
        if decay != 1:
            untouched = self._untouched(tile, a)
            x.sub_(untouched, alpha=1 - decay)
            # The inner optimizer has rounded at each step, but by little more than it decayed.
            rounding = 2 * (self.every + 1) * torch.finfo(tile.param.dtype).eps
            x.masked_fill_(x.abs() <= untouched.abs_().mul_(min(rounding, 3 * abs(1 - decay))), 0)
        if state.pruned is not None:
            pull = present(tile.of(state.pull), self.communicator)
            torch.where(self.shared(tile, state.pruned), pull * -self.every, x, out=x)

    def correct(self, tile: Tile, change: Tensor, gain: float) -> None:
        """c += κ p (d − q)"""
        self._add(tile.of(self.state_of(tile.param).correction), change, gain)

    def pull_together(self, tile: Tile, change: Tensor) -> None:
        """x += mean x − x, as it was when they left. That keeps any edit made since."""
        self._add(tile.of(local(tile.param)), change, 1)

    def outer_step(
        self,
        tile: Tile,
        d: Tensor,
        decay: float,
        sent: Tensor | None,
        damping: Tensor,
        *,
        paused: bool,
    ) -> Tensor:
        """Return the new y, and keep the new m and `damping`.

        At a damping of 1, or when `paused` at a rate of zero, y is the workers' mean a − d.
        """
        state, options = self.state_of(tile.param), self.outer(tile)
        a, old = self.shared(tile, state.anchor), self.shared(tile, state.outer_velocity)
        if decay != 1:
            a = a.sub(self._untouched(tile, a), alpha=1 - decay)
        move, m = d, torch.hardshrink(old, 2 * _TRACE)
        if state.pruned is not None:
            pruned = self.shared(tile, state.pruned)
            move, m = d.masked_fill(pruned, 0), m.masked_fill_(pruned, 0)

        if options.damps:
            torch.maximum(damping * _FADING, self._opposition(move, m), out=damping)
        damping = torch.ones_like(damping) if paused else damping
        m.mul_(options.outer_momentum * (1 - damping)).add_(move)
        u = move.add(m, alpha=options.outer_momentum)
        if options.flatten and not paused:
            block, stacked = self.context.options["flatten_block"], options.stacked
            u = on_whole(tile.param, lambda rows: flatten(rows[0], block, stacked=stacked)[None], u)
        y = a - u.mul_(options.outer_lr * (1 - damping)).addcmul_(move, damping)

        m *= not paused
        m.masked_fill_((m.abs() < _TRACE) & ((old != 0) | (move != 0)), _TRACE)
        if state.pruned is not None and sent is not None:
            m = torch.where(pruned, torch.where(sent, d, old), m)
        tile.of(state.outer_velocity).copy_(m)
        return y

    def _untouched(self, tile: Tile, anchor: Tensor) -> Tensor:
        """Return the entries that no gradient has touched, with zeros for the others."""
        return anchor * (self.shared(tile, self.state_of(tile.param).outer_velocity) == 0)

    def _opposition(self, d: Tensor, m: Tensor) -> Tensor:
        """Return 1 if d undoes m, as after an overshoot, and 0 if it does not."""
        products = torch.stack([(a * b).sum() for a, b in ((d, m), (d, d), (m, m))])
        both, of_d, of_m = self.worker_ranks.total(products)
        cosine = (both / (of_d.sqrt() * of_m.sqrt())).nan_to_num(0, 0, 0)
        return ((-cosine - _OPPOSED) / _RAMP).clamp(0, 1)

    def prox(self, tile: Tile, y: Tensor) -> Tensor:
        """Return a = prox(y + γz, γ), and keep the new z."""
        param, group, state = tile.param, tile.group, self.state_of(tile.param)
        if group["prox"] is None:
            return y
        if prunes(group):
            return y.masked_fill_(self.shared(tile, state.pruned), 0)
        gamma = [self.prox_steps(param, group)[self.row]]
        if not group["prox"].convex:
            # The local steps have applied it. What is left is to keep noise out of its zeros.
            zeros = apply_prox(param, group["prox"], y, gamma) == 0
            return apply_prox(param, group["prox"], y.masked_fill_(zeros, 0), [0.0])
        z = self.shared(tile, state.subgradient).clone(memory_format=torch.contiguous_format)
        y = y.contiguous()
        prox_step.apply(param, group, gamma, y, z, torch.empty_like(y))
        tile.of(state.subgradient).copy_(z)
        return y

    def overwrite(self, tile: Tile, anchor: Tensor, edited: Tensor, decay: float = 1) -> None:
        """x = a, unless the user has edited x in flight. An untouched x keeps its last `decay`."""
        state, x = self.state_of(tile.param), tile.of(local(tile.param))
        tile.of(state.anchor).copy_(anchor)
        if decay != 1:
            anchor = anchor.sub(self._untouched(tile, anchor), alpha=1 - decay)
        held = anchor.to(x.dtype)
        torch.where(edited.to(x.device), x, held, out=x)
        if state.remainder is not None:
            tile.of(state.remainder).copy_(anchor - held)

    def importance(self, param: Tensor, group: Group) -> Tensor:
        state = self.state_of(param)
        if state.anchor is None or not param.requires_grad:
            return exact_weights(param, state)
        a, m = (values.to(param.device) for values in (state.anchor, state.outer_velocity))
        return torch.where(state.pruned, m * (-PULL_STEPS / self.every), a)

    def _add(self, rows: Tensor, change: Tensor, factor: float) -> None:
        """`change` has rows only for the workers that are present."""
        if len(change) == len(rows):
            rows.add_(change, alpha=factor)
        else:
            rows[list(self.communicator.members)] += factor * change

    def shared(self, tile: Tile, values: Tensor) -> Tensor:
        """Return a tile's part of a buffer that all workers agree on, as one row on its device."""
        return tile.of(values)[self.row : self.row + 1].to(local(tile.param).device)
