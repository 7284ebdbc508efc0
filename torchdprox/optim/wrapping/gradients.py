"""The corrected gradients g = ∇f + c + z, which the inner optimizer gets in place of `.grad`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchdprox._device import slices
from torchdprox._shards import local, placed_like
from torchdprox.optim.engine.bucket import Bucket
from torchdprox.optim.engine.parameters import listed
from torchdprox.optim.engine.rule import Context

_READ_ONLY = (torch.optim.Adam, torch.optim.AdamW)  # They never write to a gradient.


class CorrectedGradients:
    """Writes g into each bucket's work buffer.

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
        self._views: dict[Bucket, list[Tensor]] = {}
        self._relaid: dict[Tensor, Tensor] = {}

    def write_unscreened(self, bucket: Bucket) -> bool:
        """`write`, for the gradient as the parameters hold it."""
        if (total := self._unadded.pop(bucket, None)) is not None:
            if bucket.native and (gradient := bucket.gradient_in_place()) is not None:
                terms = self._terms(bucket)
                return math.isfinite(bucket.native.add(gradient, *terms, bucket.work, total))
            total.add_(bucket.work)
        return self.write(bucket, bucket.gradient(writable=False))

    def write(self, bucket: Bucket, gradient: Tensor) -> bool:
        """On the host, return whether g is finite."""
        (first, second), work, host = self._terms(bucket), bucket.work, gradient.is_cpu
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

    def by_parameter(self, buckets: Sequence[Bucket]) -> dict[Tensor, Tensor | None]:
        """Return g for each parameter, or None where the inner optimizer must leave it alone."""
        alone = self._context.communicator.size == 1
        # A frozen parameter is not exchanged, so no leftover gradient may move it.
        params = [] if alone else listed(self._context.groups)
        gradients: dict[Tensor, Any] = {param: None for param in params if not param.requires_grad}
        for bucket in buckets:
            if bucket not in self._views:
                self._views[bucket] = bucket.views(bucket.work)
            for param, g in zip(bucket.params, self._views[bucket], strict=True):
                if alone and param.grad is None:
                    continue
                if alone and param.grad.is_sparse and bucket.state.subgradient is None:  # type: ignore[union-attr]
                    gradients[param] = g.to(param.dtype).sparse_mask(param.grad.coalesce())  # type: ignore[union-attr]
                else:
                    gradients[param] = g if bucket.plain else self._laid_out_like(param, g)
        return gradients

    def _laid_out_like(self, param: Tensor, g: Tensor) -> Tensor:
        """Fused optimizers assume that a gradient has its parameter's dtype and strides."""
        own = local(param)
        if g.dtype != own.dtype or g.stride() != own.stride():
            if param not in self._relaid or self._relaid[param].stride() != own.stride():
                self._relaid[param] = torch.empty_like(own)
            g = self._relaid[param].copy_(g)
        return placed_like(param, g)

    def _is_lazy(self, bucket: Bucket) -> bool:
        return self._lazy and bucket.native is not None and len(bucket.params) == 1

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
