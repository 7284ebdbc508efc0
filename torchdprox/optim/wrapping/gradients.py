"""The corrected gradients g = ∇f + c + z, which the inner optimizer gets in place of `.grad`."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchdprox._device import copy_all, slices
from torchdprox._shards import local, placed_like
from torchdprox.optim.engine.bucket import Bucket
from torchdprox.optim.engine.rule import Context

_READ_ONLY = (torch.optim.Adam, torch.optim.AdamW)  # They never write to a gradient.


class CorrectedGradients:
    """Writes g into a bucket's work space.

    On a CPU this is bound by memory. Where the inner optimizer leaves its gradients alone, and
    nobody changes the state between exchanges, a large bucket therefore saves two passes: it adds
    g to a sum only as the next g overwrites it, and it keeps c + z as one buffer.
    """

    def __init__(self, context: Context) -> None:
        self._context = context
        on_a_rank = context.communicator.rank is not None
        self._lazy = (
            on_a_rank and type(context.inner) in _READ_ONLY and context.options["every"] > 2
        )
        self._unadded: dict[Bucket, Tensor] = {}  # The sum that still lacks the bucket's g.
        self._both_terms: dict[Bucket, Tensor] = {}
        self._up_to_date: set[Bucket] = set()
        self._rooms: dict[Bucket, tuple[list[Tensor], list[Tensor]]] = {}  # See `_rooms_for`.

    def write_unscreened(self, bucket: Bucket) -> bool:
        """`write`, for the gradient as the parameters hold it."""
        if (total := self._unadded.pop(bucket, None)) is not None:
            if bucket.native and (gradient := bucket.gradient_in_place()) is not None:
                terms = self._terms(bucket)
                return math.isfinite(bucket.native.add(gradient, *terms, bucket.work, total))
            total.add_(bucket.work)
        return self.write(bucket, bucket.gradient(writable=False), bucket.work)

    def write(self, bucket: Bucket, gradient: Tensor, work: Tensor) -> bool:
        """On the host, return whether g is finite."""
        (first, second), host = self._terms(bucket), gradient.is_cpu
        if first is not None and (fused := self._context.fusion.of(gradient)):
            total = fused.add(gradient, first, second, work)
            return not host or math.isfinite(total)
        finite, terms = True, [term for term in (first, second) if term is not None]
        for out, g, *others in slices(*(t.view(1, -1) for t in (work, gradient, *terms))):
            if others:
                torch.add(g, others[0], out=out)
            elif gradient is not work:
                out.copy_(g)
            for other in others[1:]:
                out.add_(other)
            finite = finite and (not host or math.isfinite(out.sum()))
        return finite

    def accumulate(self, bucket: Bucket, total: Tensor) -> None:
        """Add the bucket's g to `total`, now or before either is next used."""
        if self._is_lazy(bucket):
            self._unadded[bucket] = total
        else:
            total.add_(bucket.work)

    def settle(self) -> None:
        while self._unadded:
            bucket, total = self._unadded.popitem()
            total.add_(bucket.work)

    def terms_changed(self) -> None:
        """Note that c or z has changed."""
        self._up_to_date.clear()

    def by_parameter(self, corrected: Mapping[Bucket, Tensor]) -> dict[Tensor, Tensor | None]:
        """Cut each bucket's g up. A lone worker leaves out the parameters without a gradient."""
        alone = self._context.communicator.size == 1
        gradients: dict[Tensor, Any] = {}
        for bucket, work in corrected.items():
            views, rooms = self._rooms_for(bucket, work)
            copy_all(pair for pair in zip(rooms, views, strict=True) if pair[0] is not pair[1])
            for param, g in zip(bucket.params, rooms, strict=True):
                if alone and param.grad is None:
                    continue
                if alone and param.grad.is_sparse and bucket.state.subgradient is None:  # type: ignore[union-attr]
                    gradients[param] = g.sparse_mask(param.grad.coalesce())  # type: ignore[union-attr]
                else:
                    gradients[param] = g if bucket.plain else placed_like(param, g)
        return gradients

    def _rooms_for(self, bucket: Bucket, work: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """Return each parameter's view of `work`, and where its gradient must be.

        Fused optimizers assume that a gradient has its parameter's dtype and strides.
        """
        views, rooms = self._rooms.get(bucket) or (bucket.views(work),) * 2
        if not bucket.plain or rooms is not views:
            rooms = [
                room
                if (room.dtype, room.stride()) == (x.dtype, x.stride())
                else torch.empty_like(x)
                for room, x in zip(rooms, map(local, bucket.params), strict=True)
            ]
        if bucket.keeps_work:
            self._rooms[bucket] = views, rooms
        return views, rooms

    def _is_lazy(self, bucket: Bucket) -> bool:
        is_large = bucket.native is not None and len(bucket.params) == 1
        return self._lazy and is_large and bucket.keeps_work

    def _terms(self, bucket: Bucket) -> tuple[Any, Any]:
        c, z = bucket.state.correction, bucket.state.subgradient
        if c is None or z is None:
            return z if c is None else c, None
        if not self._is_lazy(bucket):
            return c, z
        if bucket not in self._up_to_date:
            self._both_terms[bucket] = torch.add(c, z, out=self._both_terms.get(bucket))
            self._up_to_date.add(bucket)
        return self._both_terms[bucket], None
