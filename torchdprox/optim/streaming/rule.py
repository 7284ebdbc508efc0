"""The update of `Streaming`. All workers hold the same anchor a, and Q is the codec.

    each step:            the inner optimizer steps on g = ∇f_i + c + z
    a fragment leaves:    q_i = Q(clip(a − x_i));  d = Q(mean q_i)
    `delay` steps later:  c += κs (d − q_i)
                          u = flatten(d);  m = βm + u
                          w = a − outer_lr (u + βm) + γz
                          a = prox(w, γ);  z = (w − a) / γ;  x_i = a

Where nothing moves, d and every q_i are zero, and so g is, which is the condition for the optimum.
This file has the mathematics of one tile; schedule.py says what happens when.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchdprox._shards import local, on_whole
from torchdprox.optim.engine.bucket import Bucket, apply_prox, present
from torchdprox.optim.engine.delivery import exact_weights
from torchdprox.optim.engine.parameters import Group, prunes
from torchdprox.optim.engine.rule import Context
from torchdprox.optim.engine.slots import Carry, Slot
from torchdprox.optim.streaming.flatten import flatten
from torchdprox.optim.streaming.fragments import Tile
from torchdprox.optim.wrapping import prox_step
from torchdprox.optim.wrapping.rule import PULL_STEPS, WrappingRule, WrappingState


class StreamingState(WrappingState):
    anchor = Slot(Carry.MEAN, offload=True, masked=True, version=3)
    # m. Where a weight is pruned, it holds the workers' mean pull over `every` steps instead.
    outer_velocity = Slot(Carry.MEAN, offload=True)


class StreamingUpdate(WrappingRule):
    """The anchor, m and z are equal in all rows, so they are worked out for one."""

    State = StreamingState
    exact_mean = True

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.delay = context.options["delay"]
        self.outer_lr, self.beta = context.options["outer_lr"], context.options["outer_momentum"]
        self.row = self.communicator.members[0] if self.communicator.rank is None else 0

    def set_up(self, bucket: Bucket) -> None:
        super().set_up(bucket)
        bucket.watched = bool(bucket.group["prox"] or bucket.rounded)
        bucket.add(StreamingState.anchor).copy_(bucket.weights())
        bucket.add(StreamingState.outer_velocity)

    def move(self, tile: Tile, x: Tensor) -> None:
        """Turn a tile's weights into a − x, or for a pruned weight, how far it would have gone."""
        state = self.state_of(tile.param)
        torch.sub(self.shared(tile, state.anchor), x, out=x)
        if state.pruned is not None:
            pull = present(tile.of(state.pull), self.communicator)
            torch.where(self.shared(tile, state.pruned), pull * -self.every, x, out=x)

    def correct(self, tile: Tile, change: Tensor, gain: float) -> None:
        """c += κs (d − q)"""
        self._add(tile.of(self.state_of(tile.param).correction), change, gain)

    def pull_together(self, tile: Tile, change: Tensor) -> None:
        """x += mean x − x, as it was when they left. That keeps any edit made since."""
        self._add(tile.of(local(tile.param)), change, 1)

    def outer_step(self, tile: Tile, d: Tensor, sent: Tensor | None) -> Tensor:
        """Return a − outer_lr (u + βm), and keep the new m."""
        state = self.state_of(tile.param)
        a, m = self.shared(tile, state.anchor), self.shared(tile, state.outer_velocity)
        pruned = None if state.pruned is None else self.shared(tile, state.pruned)
        u = d if pruned is None else d.masked_fill(pruned, 0)
        if self.context.options["flatten"]:
            block = self.context.options["flatten_block"]
            u = on_whole(tile.param, lambda whole: flatten(whole[0], block).unsqueeze(0), u)
        new_m = u.add(m, alpha=self.beta)
        w = a.sub(u, alpha=self.outer_lr).sub_(new_m, alpha=self.outer_lr * self.beta)
        if pruned is not None and sent is not None:
            new_m = torch.where(pruned, torch.where(sent, d, m), new_m)
        tile.of(state.outer_velocity).copy_(torch.hardshrink(new_m, 1e-30))  # No subnormals.
        return w

    def prox(self, tile: Tile, w: Tensor) -> Tensor:
        """Return a = prox(w + γz, γ), and keep the new z."""
        param, group, state = tile.param, tile.group, self.state_of(tile.param)
        if group["prox"] is None:
            return w
        if prunes(group):
            return w.masked_fill_(self.shared(tile, state.pruned), 0)
        gamma = [self.prox_steps(param, group)[self.row]]
        if not group["prox"].convex:
            # The local steps have applied it. What is left is to keep noise out of its zeros.
            zeros = apply_prox(param, group["prox"], w, gamma) == 0
            return apply_prox(param, group["prox"], w.masked_fill_(zeros, 0), [0.0])
        z = self.shared(tile, state.subgradient).clone(memory_format=torch.contiguous_format)
        w = w.contiguous()
        prox_step.apply(param, group, gamma, w, z, torch.empty_like(w))
        tile.of(state.subgradient).copy_(z)
        return w

    def overwrite(self, tile: Tile, anchor: Tensor, edited: Tensor) -> None:
        """x = a, unless the user has edited x while the fragment was in flight."""
        state, x = self.state_of(tile.param), tile.of(local(tile.param))
        tile.of(state.anchor).copy_(anchor)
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
