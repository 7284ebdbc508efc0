"""Keeps gradients and weights that are not finite away from the other workers."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdprox._device import LateReader, on_host, upload
from torchdprox._kernels import Native
from torchdprox.gossip.communicator import NotFiniteError, name_workers
from torchdprox.optim.engine.bucket import Bucket
from torchdprox.optim.engine.rule import Gradients, Rule


class Scaling(NamedTuple):
    """What a `GradScaler` left on the optimizer."""

    scale: Tensor | None  # None once the user has called `unscale_`.
    found_inf: Any  # A tensor, or the int 0.


class Screen:
    """Unscales gradients, and gives zeros for every gradient of a worker that has a bad one."""

    def __init__(self, rule: Rule) -> None:
        self._communicator, self._worker_ranks = rule.communicator, rule.worker_ranks
        self._statistics, self._fusion = rule.context.statistics, rule.context.fusion
        self._bad_gradients = LateReader()
        self._bad_weights = LateReader(lockstep=rule.communicator.worker_group is not None)

    def may_wait(self, buckets: Sequence[Bucket], scaling: Scaling | None) -> bool:
        """Whether gradients may be used unscreened, by a pass whose result is checked at once."""
        return not (scaling or self._worker_ranks) and _all_on_host(buckets)

    def gradients(self, buckets: Sequence[Bucket], scaling: Scaling | None) -> Gradients | None:
        """Return what to call once for each bucket, or None if a lone worker should skip a step."""
        if not buckets:
            return lambda bucket: bucket.work
        host = _all_on_host(buckets)
        scale = scaling.scale if scaling else None
        writable = scale is not None or not host
        kept = {b: b.gradient(writable=writable) for b in buckets if b.keeps_work}

        bad = self._spoilt(kept[b] if b in kept else b.gradient(writable=False) for b in buckets)
        if scaling and len(bad) == 1:
            bad |= upload(torch.as_tensor(scaling.found_inf), bad.device).reshape(-1) != 0
        bad = self._worker_ranks.any(bad)
        all_good = host and not bad.any()
        if not all_good:
            self._bad_gradients.put(bad, bool(scaling))
        self._report()
        if host and not all_good:
            if self._communicator.size == 1:
                return None
            kept, writable = {}, True

        def gradient_of(bucket: Bucket) -> Tensor:
            gradient = kept[bucket] if bucket in kept else bucket.gradient(writable=writable)
            if scale is not None:
                gradient.div_(upload(scale, gradient.device))
            if not all_good:
                gradient.masked_fill_(upload(bad, gradient.device).unsqueeze(1), 0)
            return gradient

        return gradient_of

    def messages(self, messages: Sequence[Tensor]) -> None:
        """Raise before weights that are not finite are sent.

        On an accelerator the error comes a step or so late, and zeros are sent meanwhile.
        """
        if not messages:
            return
        self._bad_weights.put(self._worker_ranks.any(self._spoilt(messages)))
        for flags, _ in self._bad_weights.arrived():
            if any(flags):
                raise NotFiniteError.of("The weights", torch.tensor(flags), self._communicator)
        for message in messages:
            if not on_host(message):
                message.nan_to_num_(0, 0, 0)

    def _spoilt(self, matrices: Iterable[Tensor]) -> Tensor:
        """Flag the workers with a NaN or an infinity, which no sum lets escape."""
        sums = []
        for matrix in matrices:
            native = self._fusion.of(matrix)
            if not (isinstance(native, Native) and math.isfinite(native.sum(matrix))):
                sums.append(matrix.sum(1))
        if not sums:
            return matrix.new_zeros(len(matrix), dtype=torch.bool)
        sums = [upload(each, sums[0].device) for each in sums]
        total = torch.stack(sums).sum(0) if sums[1:] else sums[0]
        return total.mul(0).isnan()

    def _report(self) -> None:
        for flags, expected in self._bad_gradients.arrived():
            if any(flags):
                self._statistics.mend()
            if any(flags) and not expected:
                warnings.warn(
                    f"The gradient of {name_workers(flags, self._communicator.rank)} is NaN or "
                    "infinite, and was left out of the step. If this persists, lower the learning "
                    "rate or check the data.",
                    RuntimeWarning,
                    stacklevel=2,
                )


def _all_on_host(buckets: Sequence[Bucket]) -> bool:
    return all(on_host(bucket.params[0]) for bucket in buckets)
