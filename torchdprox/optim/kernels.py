"""Runs the update over a bucket: in cache-sized slices, or as compiled kernels."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchdprox._device import Scratch, slices
from torchdprox.optim import update
from torchdprox.optim.bucket import Bucket
from torchdprox.optim.update import Coefficients
from torchdprox.prox import Operator

_FLUSH_EVERY = 16


class Kernels:
    """Applies `update.propose` and `update.commit` to buckets."""

    def __init__(self, compile: bool) -> None:
        self.compile = compile
        self._scratch = Scratch()

    def propose(self, bucket: Bucket, gradient: Tensor, k: Coefficients) -> None:
        """Fill the bucket's message. Changes no state."""
        state = bucket.state
        tensors = (bucket.weights(), gradient, state["offset"], state.get("correction"))
        if self.compile:
            y, g, offset, c = tensors
            g_apart = None if g is bucket.message else g
            if self._run_compiled(_propose, k, y, g_apart, offset, c, bucket.message):
                return
        for y, g, offset, c, v in _pieces(None, *tensors, bucket.message):
            update.propose(y, g, offset, c, k, v)

    def commit(self, bucket: Bucket, k: Coefficients, prox: Operator | None, steps: int) -> None:
        """Finish the step, once the bucket's channel has run."""
        assert bucket.channel is not None
        state, weights = bucket.state, bucket.weights()
        tensors = (weights, bucket.message, bucket.channel.change, state["offset"])
        optional = (state.get("correction"), state.get("subgradient"))
        if not (
            self._fuses(prox) and self._run_compiled(_commit, k, *tensors, *optional, prox=prox)
        ):
            k, residual = _with_floor(k, bucket.dtype, steps), _residual(bucket, prox)
            for y, v, change, offset, c, z in _pieces(prox, *tensors, *optional):
                update.commit(y, v, change, offset, c, z, k, residual, spare=change)
        bucket.store(weights)

    def step_alone(
        self, bucket: Bucket, gradient: Tensor, k: Coefficients, prox: Operator | None, steps: int
    ) -> None:
        """Take a lone worker's whole step, while each slice is in cache."""
        weights = bucket.weights()
        tensors = (weights, gradient, bucket.state["offset"], bucket.state.get("subgradient"))
        if not (self._fuses(prox) and self._run_compiled(_step_alone, k, *tensors, prox=prox)):
            k, residual = _with_floor(k, bucket.dtype, steps), _residual(bucket, prox)
            for y, g, offset, z in _pieces(prox, *tensors):
                v, spare = self._scratch.like("v", y), self._scratch.like("spare", y)
                update.propose(y, g, offset, None, k, v)
                update.commit(y, v, None, offset, None, z, k, residual, spare)
        bucket.store(weights)

    def _fuses(self, prox: Operator | None) -> bool:
        return self.compile and (prox is None or prox.elementwise)

    def _run_compiled(
        self, kernel: Callable[..., None], k: Coefficients, y: Tensor, *others: Any, **options: Any
    ) -> bool:
        """Return whether the kernel ran. It fails while compiling, before it changes anything."""
        scalars = torch.tensor(_with_floor(k, y.dtype, 0), dtype=y.dtype, device="cpu")
        flat = [None if t is None else t.view(1, -1).detach() for t in (y, *others)]
        try:
            _compiled(kernel)(scalars.to(y.device, non_blocking=True), *flat, **options)
        except Exception as error:
            self.compile = False
            cause = str(error).strip().partition("\n")[0]
            warnings.warn(
                f"DProx could not compile its update, and continues without: {cause}. "
                "compile=True needs a C++ compiler for CPUs, and Triton for GPUs.",
                RuntimeWarning,
                stacklevel=2,
            )
        return self.compile


def _pieces(prox: Operator | None, y: Tensor, *others: Tensor | None) -> Any:
    """Cut the matrices as finely as the operator allows."""
    if prox is None or prox.elementwise:
        return slices(y.view(1, -1), *(None if t is None else t.view(1, -1) for t in others))
    return slices(y, *others) if len(y) > 1 else [(y, *others)]


def _residual(bucket: Bucket, prox: Operator | None) -> update.Residual | None:
    if prox is None:
        return None
    return prox.residual if prox.elementwise else functools.partial(bucket.residual, prox)


def _with_floor(k: Coefficients, dtype: torch.dtype, steps: int) -> Coefficients:
    """Flush now and then, so far above the subnormal range that none is reached in between."""
    if steps % _FLUSH_EVERY:
        return k
    limits = torch.finfo(dtype)
    return k._replace(floor=limits.tiny / limits.eps**2)


@functools.cache
def _compiled(kernel: Callable[..., None]) -> Callable[..., None]:
    return torch.compile(kernel, dynamic=True, fullgraph=True)


# Temporaries that are created inside these functions stay in registers.


def _propose(
    scalars: Tensor, y: Tensor, g: Tensor | None, offset: Tensor, c: Tensor | None, v: Tensor
) -> None:
    update.propose(y, v if g is None else g, offset, c, Coefficients(*scalars.unbind()), v)


def _commit(
    scalars: Tensor,
    y: Tensor,
    v: Tensor,
    change: Tensor | None,
    offset: Tensor,
    c: Tensor | None,
    z: Tensor | None,
    prox: Operator | None,
) -> None:
    k, residual = Coefficients(*scalars.unbind()), None if prox is None else prox.residual
    update.commit(y, v.clone(), change, offset, c, z, k, residual, torch.empty_like(y))


def _step_alone(
    scalars: Tensor, y: Tensor, g: Tensor, offset: Tensor, z: Tensor | None, prox: Operator | None
) -> None:
    v = torch.empty_like(y)
    _propose(scalars, y, g, offset, None, v)
    _commit(scalars, y, v, None, offset, None, z, prox)
