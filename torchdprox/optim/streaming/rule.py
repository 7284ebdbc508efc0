"""The update of `Streaming`. All workers hold the same anchor a, and Q is the codec.

    each step:            the inner optimizer steps on g = ∇f_i + c + z
    a fragment leaves:    q_i = Q(a − x_i);  d = Q(Σ w_i p_i q_i / Σ w_i p_i)
    `delay` steps later:  c += κ p_i (d − q_i)
                          m = βm + d;  u = flatten(d + βm)
                          y = a − outer_lr u + γz
                          a = prox(y, γ);  z = (y − a) / γ;  x_i = a

Where nothing moves, d and every q_i are zero, and so g is, which is the condition for the optimum.
Where m is zero, no gradient has touched a weight yet. Its decay then stays out of q, and goes
straight to the anchor. This file has the mathematics of a batch of tiles, and correction.py
that of κ and p. schedule.py says what happens when.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchdprox._device import flushed, on_host
from torchdprox._shards import is_sharded, local, own_part, whole
from torchdprox.optim.engine.bucket import Bucket, apply_prox
from torchdprox.optim.engine.delivery import exact_weights
from torchdprox.optim.engine.parameters import Group, prunes
from torchdprox.optim.engine.rule import Context
from torchdprox.optim.engine.slots import Carry, Slot
from torchdprox.optim.streaming import flatten
from torchdprox.optim.streaming.batches import Batch, Select
from torchdprox.optim.streaming.fragments import Fragment, Tile
from torchdprox.optim.streaming.outer import PRUNED_LR, Outer, defaults
from torchdprox.optim.wrapping import prox_step
from torchdprox.optim.wrapping.rule import PULL_STEPS, WrappingRule, WrappingState

_TRACE = 1e-30  # What is left of m once it has faded, to show that the weight was touched.
# The damping rises from 0 to 1 as the cosine of d and m falls from −0.2 to −0.6. A threshold would
# let rounding decide. It fades slowly, since inner momentum makes a swing last several exchanges.
_OPPOSED, _RAMP, _FADING = 0.2, 0.4, 0.9
_TINY_MODEL = 2048  # Up to so many weights, each has a precision of its own.
_BLOCK_PER_STEP = 8  # `flatten_block` over `every`, which makes the work for each step the same.
_HOST_BATCH, _SMALLEST_BATCH = 1 << 17, 1 << 14  # Entries. The first fit a core's cache.


class StreamingState(WrappingState):
    anchor = Slot(Carry.MEAN, offload=True, masked=True, version=4)
    # m. Where a weight is pruned, it holds the workers' mean pull over `every` steps instead.
    outer_velocity = Slot(Carry.MEAN, offload=True)


class StreamingUpdate(WrappingRule):
    """The anchor, m and z are equal in all rows, so they are worked out for one."""

    State = StreamingState
    exact_mean, keeps_work = True, False

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.delay = context.options["delay"]
        self.worker_axes = int(self.communicator.rank is None)
        self.is_tiny = self.size <= _TINY_MODEL
        self.row = self.communicator.members[0] if self.communicator.rank is None else 0

    def set_up(self, bucket: Bucket) -> None:
        super().set_up(bucket)
        bucket.watched = bool(bucket.group["prox"] or bucket.rounded)
        bucket.add(StreamingState.anchor).copy_(bucket.weights())
        bucket.scratch.clear()
        # m fades, and with it its rounding. That of c would add up, and Σ w c would drift.
        is_narrow = self.is_large and bucket.dtype is torch.float32
        bucket.add(StreamingState.outer_velocity, torch.bfloat16 if is_narrow else None)

    def outer(self, tile: Tile) -> Outer:
        usual = self._defaults.get(tile.param, Outer())
        if prunes(tile.group):
            usual = usual._replace(outer_lr=PRUNED_LR)
        return usual.under(self.context.options, tile.group)

    @cached_property
    def _defaults(self) -> dict[Tensor, Outer]:
        self.context.attached.reshard(None)
        return defaults(self.context.attached.named_models(), self.worker_axes)

    def batches(
        self, fragment: Fragment, keys: Sequence[Hashable] | None = None
    ) -> Iterator[Batch]:
        """A batch takes several times its size in temporaries."""
        share = self.size // (32 if self.context.offload else 7)
        if is_sharded(param := fragment.param):  # `flatten` gathers all its matrices on each rank.
            share //= param.device_mesh.size()  # type: ignore[attr-defined]
        limit = _HOST_BATCH if on_host(fragment.param) else max(share, _SMALLEST_BATCH)
        return fragment.batches(limit, keys)

    def slot(self, name: str) -> Select:
        return lambda param: self.context.state[param][name]

    def shared(self, batch: Batch, name: str) -> Tensor:
        """Return a slot that all workers agree on, as one row. It must not be written to."""
        return batch.read(self.slot(name), self.row)

    def move(self, batch: Batch, x: Tensor, decay: float) -> None:
        """Turn the weights into a − x, or for a pruned weight, how far it would have gone."""
        a = self.shared(batch, "anchor")
        torch.sub(a, x, out=x)
        if (untouched := self._untouched(batch, a, decay)) is not None:
            x.sub_(untouched, alpha=1 - decay)
            # The inner optimizer has rounded at each step, but by little more than it decayed.
            rounding = 2 * (self.every + 1) * torch.finfo(batch.param.dtype).eps
            x.masked_fill_(x.abs() <= untouched.abs_().mul_(min(rounding, 3 * abs(1 - decay))), 0)
        if prunes(batch.group):
            pull = batch.read(self.slot("pull"))
            torch.where(self.shared(batch, "pruned"), pull * -self.every, x, out=x)

    def correct(self, fragment: Fragment, change: Tensor, gains: Sequence[float]) -> None:
        """c += κ p (d − q), with a gain for each tile. It uses `change` up."""
        torch._foreach_mul_(parts := fragment.split(change), gains)
        self._add(fragment.views(self.slot("correction")), parts)

    def pull_together(self, fragment: Fragment, change: Tensor) -> None:
        """x += mean x − x, as it was when they left. That keeps any edit made since."""
        self._add(fragment.views(local), fragment.split(change))

    def outer_step(
        self,
        batch: Batch,
        d: Tensor,
        decay: float,
        sent: Tensor | None,
        damping: Tensor,
        *,
        paused: bool,
    ) -> Tensor:
        """Return the new y, and keep the new m and each tile's `damping`.

        At a damping of 1, or when `paused` at a rate of zero, y is the workers' mean a − d.
        """
        options, old = self.outer(batch.tiles[0]), self.shared(batch, "outer_velocity").to(d.dtype)
        a = self.shared(batch, "anchor")
        if (untouched := self._untouched(batch, a, decay)) is not None:
            a = torch.sub(a, untouched, alpha=1 - decay, out=untouched)
        move, m = d, flushed(old, 2 * _TRACE)
        if prunes(batch.group):
            pruned = self.shared(batch, "pruned")
            move, m = d.masked_fill(pruned, 0), m.masked_fill_(pruned, 0)

        if options.damps:
            torch.maximum(damping * _FADING, self._opposition(batch, move, m), out=damping)
        damped = damping.new_ones(()) if paused else batch.spread(damping)
        torch.add(move, m.addcmul_(m, damped, value=-1), alpha=options.outer_momentum, out=m)
        u = move.add(m, alpha=options.outer_momentum)

        if paused:
            m.zero_()
        if not (on_host(m) and m.numel() and m.abs().min() >= _TRACE):
            m.masked_fill_(torch.logical_or(old, move).logical_and_(m.abs() < _TRACE), _TRACE)
        if prunes(batch.group) and sent is not None:
            m = torch.where(pruned, torch.where(sent, d, old), m)
        batch.write(self.slot("outer_velocity"), m)
        del old, m  # `flatten` needs the room.

        if options.flatten and not paused:
            self._flatten(batch, u, stacked=options.stacked)
        return torch.sub(a, u.mul_(options.outer_lr).lerp_(move, damped), out=u)

    def _flatten(self, batch: Batch, u: Tensor, *, stacked: bool) -> None:
        block = self.context.options["flatten_block"] or _BLOCK_PER_STEP * self.every
        if all(len(shape) < 2 for shape in batch.shapes):
            return
        parts = zip(batch.tiles, batch.split(o := u.clone()), strict=True)
        pairs = [(tile.param, part) for tile, part in parts if part.ndim > 2]
        wholes = [whole(param, part).contiguous() for param, part in pairs]
        flatten.even_out_([rows[0] for rows in wholes], block, stacked=stacked)
        for (param, part), rows in zip(pairs, wholes, strict=True):
            if is_sharded(param):
                part.copy_(own_part(param, rows))
        flatten.blend_(u, o)

    def _untouched(self, batch: Batch, anchor: Tensor, decay: float) -> Tensor | None:
        """Return the entries that only decay, with zeros for the others, or None if none does."""
        if decay == 1:
            return None
        is_touched = self.shared(batch, "outer_velocity").bool()
        has_none = on_host(anchor) and is_touched.count_nonzero() == is_touched.numel()
        return None if has_none else anchor.masked_fill(is_touched, 0)

    def _opposition(self, batch: Batch, d: Tensor, m: Tensor) -> Tensor:
        """Return 1 for each tile where d undoes m, as after an overshoot, and 0 where not."""
        both, of_d, of_m = batch.sums(d * m), batch.norms(d), batch.norms(m)
        if self.worker_ranks:
            both, *squares = self.worker_ranks.total(torch.stack([both, of_d**2, of_m**2]))
            of_d, of_m = map(torch.sqrt, squares)
        cosine = both.div_(of_d.mul_(of_m)).nan_to_num_(0, 0, 0)
        return cosine.add_(_OPPOSED).div_(-_RAMP).clamp_(0, 1)

    def prox(self, batch: Batch, y: Tensor) -> None:
        """a = prox(y + γz, γ) in place, and keep the new z."""
        group, prox = batch.group, batch.group["prox"]
        if prunes(group):
            y.masked_fill_(self.shared(batch, "pruned"), 0)
        elif prox is not None:
            z = self.shared(batch, "subgradient").clone()
            for tile, own_y, own_z in zip(batch.tiles, batch.split(y), batch.split(z), strict=True):
                param, gamma = tile.param, [self.prox_steps(tile.param, group)[self.row]]
                if prox.convex:
                    prox_step.apply(param, group, gamma, own_y, own_z, torch.empty_like(own_y))
                else:  # The local steps have applied it. Only its zeros must be kept free of noise.
                    zeros = apply_prox(param, prox, own_y, gamma) == 0
                    own_y.copy_(apply_prox(param, prox, own_y.masked_fill_(zeros, 0), [0.0]))
            if prox.convex:
                batch.write(self.slot("subgradient"), z)

    def overwrite(
        self, batch: Batch, anchor: Tensor, edited: Tensor | None = None, decay: float = 1
    ) -> None:
        """x = a, but in the tiles that were `edited` in flight. An untouched x keeps `decay`."""
        batch.write(self.slot("anchor"), anchor)
        if (untouched := self._untouched(batch, anchor, decay)) is not None:
            anchor = torch.sub(anchor, untouched, alpha=1 - decay, out=untouched)
        x = anchor.to(batch.param.dtype)
        if self.state_of(batch.param).remainder is not None:
            batch.write(self.slot("remainder"), anchor - x)
        if edited is not None and (not on_host(edited) or edited.any()):
            own = torch.cat([rows.reshape(len(rows), -1) for rows in batch.views(local)], dim=1)
            x = torch.where(batch.spread(edited[None]), own, x)
        batch.write(local, x)

    def importance(self, param: Tensor, group: Group) -> Tensor:
        state = self.state_of(param)
        if state.anchor is None or not param.requires_grad:
            return exact_weights(param, state)
        a = state.anchor.to(param.device)
        return torch.where(state.pruned, state.outer_velocity.to(a) * (-PULL_STEPS / self.every), a)

    def _add(self, targets: list[Tensor], changes: list[Tensor]) -> None:
        """The `changes` have rows only for the workers that are present."""
        if len(changes[0]) == len(targets[0]):
            torch._foreach_add_(targets, changes)
            return
        for rows, change in zip(targets, changes, strict=True):
            rows[list(self.communicator.members)] += change
