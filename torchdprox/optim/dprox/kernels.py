"""Runs the update over a bucket: with a fused kernel, or as plain passes over cached slices."""

from __future__ import annotations

import functools
import math
from typing import Any

import torch
from torch import Tensor

from torchdprox._device import Scratch, slices
from torchdprox._kernels import Fused, Fusion
from torchdprox.optim.dprox import update
from torchdprox.optim.dprox.update import Coefficients
from torchdprox.optim.engine.bucket import Bucket
from torchdprox.prox import Operator
from torchdprox.prox.sums import SeparableForm, separable_form

_FLUSH_EVERY = 16


class Kernels:
    """Applies the functions of `update` to buckets."""

    def __init__(self, fusion: Fusion) -> None:
        self._fusion = fusion
        self._forms: dict[int, tuple[Operator | None, SeparableForm | None]] = {}
        self._scratch = Scratch()

    def propose(self, bucket: Bucket, gradient: Tensor, k: Coefficients) -> bool:
        """Fill the bucket's message. On the host, return whether it is finite."""
        y, v = bucket.weights(), bucket.work
        buffers = gradient, bucket.state.offset, bucket.state.correction, v
        if fused := self._fusion.of(y):
            total = fused.propose(_scalars(k, SeparableForm()), y, *buffers)
            return not y.is_cpu or math.isfinite(total)
        finite = True
        for piece in _flat_slices(y, *buffers):
            update.propose(k, *piece)
            finite = finite and (not y.is_cpu or math.isfinite(piece[-1].sum()))
        return finite

    def commit(self, bucket: Bucket, k: Coefficients, steps: int) -> None:
        """Finish the step, once the bucket's channel has run."""
        k, weights, channel = _with_floor(k, bucket.dtype, steps), bucket.weights(), bucket.channel
        held, prox = bucket.state, bucket.group["prox"]
        state = held.offset, held.correction, held.subgradient, held.pruned
        if fused := self._fusable(bucket, prox):
            scalars, change = _scalars(k, fused[1]), channel.take_change()
            fused[0].commit(scalars, change, weights, bucket.work, *state)
        else:
            for piece in _pieces(bucket, weights, bucket.work, channel.mixed(), *state):
                y, v, change, offset, c, z, pruned = piece
                w, spare = self._scratch.like("w", y), self._scratch.like("spare", y)
                update.correct(k, y, v, change, c, w)
                update.commit(k, y, w, offset, z, _residual(bucket, prox, pruned), spare)
        bucket.store(weights)

    def step_alone(self, bucket: Bucket, gradient: Tensor, k: Coefficients, steps: int) -> None:
        """Take a lone worker's whole step, while each slice is in cache."""
        k, weights = _with_floor(k, bucket.dtype, steps), bucket.weights()
        held, prox = bucket.state, bucket.group["prox"]
        state = held.offset, held.subgradient, held.pruned
        if fused := self._fusable(bucket, prox):
            fused[0].step_alone(_scalars(k, fused[1]), weights, gradient, *state)
        else:
            for y, g, offset, z, pruned in _pieces(bucket, weights, gradient, *state):
                w, spare = self._scratch.like("w", y), self._scratch.like("spare", y)
                update.propose(k, y, g, offset, None, w)
                update.commit(k, y, w, offset, z, _residual(bucket, prox, pruned), spare)
        bucket.store(weights)

    def _fusable(self, bucket: Bucket, prox: Operator | None) -> tuple[Fused, SeparableForm] | None:
        known = self._forms.get(bucket.group_index)
        if known is None or known[0] is not prox:
            form = separable_form(prox if bucket.state.pruned is None else None)
            known = self._forms[bucket.group_index] = prox, form
        fused = self._fusion.of(bucket.params[0])
        return (fused, known[1]) if fused and known[1] else None


def _scalars(k: Coefficients, prox: SeparableForm) -> tuple[float, ...]:
    return *k, k.gamma * prox.l1, 1 / (1 + k.gamma * prox.ridge), prox.lower, prox.upper


def _flat_slices(y: Tensor, *others: Tensor | None) -> Any:
    return slices(y.view(1, -1), *(None if t is None else t.view(1, -1) for t in others))


def _pieces(bucket: Bucket, y: Tensor, *others: Tensor | None) -> Any:
    """Cut the matrices as finely as the operator allows."""
    prox = bucket.group["prox"]
    if prox is None or prox.elementwise or bucket.state.pruned is not None:
        return _flat_slices(y, *others)
    return [(y, *others)] if len(y) == 1 else slices(y, *others)


def _residual(
    bucket: Bucket, prox: Operator | None, pruned: Tensor | None
) -> update.Residual | None:
    if pruned is not None:
        return lambda w, _, out: torch.mul(w, pruned, out=out)
    if prox is None:
        return None
    return prox.residual if prox.elementwise else functools.partial(bucket.residual, prox)


def _with_floor(k: Coefficients, dtype: torch.dtype, steps: int) -> Coefficients:
    """Flush now and then, so far above the subnormal range that none is reached in between."""
    if steps % _FLUSH_EVERY:
        return k
    limits = torch.finfo(dtype)
    return k._replace(floor=limits.tiny / limits.eps**2)
