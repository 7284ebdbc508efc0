"""Tells the weights that a user put into a parameter from those that the last step left.

torch's version counters miss writes through `.data`, so values are compared: all of them for small
parameters, and a sample for large ones.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchdprox._device import LateReader
from torchdprox.optim.engine.bucket import Bucket, Sample

_LARGEST_EXACT = 1 << 16
_SAMPLES = 2048
_WATCH_EVERY = 64


class EditDetector:
    """What the last step left in each parameter. It outlives the buckets that fill it."""

    def __init__(self) -> None:
        self._samples: dict[Tensor, Sample] = {}
        self._streaks: dict[Tensor, int] = {}  # Before how many steps in a row it was edited.
        self._edits = LateReader()

    def follow(self, buckets: Sequence[Bucket]) -> None:
        for bucket in (bucket for bucket in buckets if bucket.watched):
            stride = _stride(bucket)
            flat = bucket.held().view(1, -1)[:, ::stride].clone()
            bucket.sample = Sample(flat, stride)
            views = bucket.views(flat.view(bucket.shape)) if stride == 1 else [flat]
            for param, view in zip(bucket.params, views, strict=True):
                before, spacing = self._samples.get(param, (view, stride))
                if spacing == stride and before.shape == view.shape:
                    view.copy_(before)
                self._samples[param] = Sample(view, stride)

    def watch(self, buckets: Sequence[Bucket], steps: int) -> None:
        """Now and then, look for edits at every step, which are part of training."""
        if steps % _WATCH_EVERY in (1, 2):
            for bucket in (bucket for bucket in buckets if bucket.sample):
                self._edits.put(bucket.was_edited(), bucket.params)
        for edited, params in self._edits.arrived():
            for param in params:
                self._streaks[param] = self._streaks.get(param, 0) + 1 if edited else 0

    def covers(self, param: Tensor) -> bool:
        return param in self._samples

    def renew(self, param: Tensor, weights: Tensor, *, given: bool) -> None:
        """Take `weights` as the last step's, or else as the user's."""
        if param in self._samples:
            values, stride = self._samples[param]
            values.copy_(_sample(weights, values, stride))
            if given:
                values.fill_(math.nan)

    def given(self, param: Tensor, weights: Tensor) -> Tensor:
        """Return which of the parameter's training `weights` are the user's. It broadcasts."""
        nothing = weights.new_zeros((), dtype=torch.bool)
        if param not in self._samples or self._streaks.get(param, 0) > 1:
            return nothing
        values, stride = self._samples[param]
        now, before = _sample(weights, values, stride), values.to(weights)
        if torch.equal(now, before):
            return nothing
        if stride == 1:
            return (now != before) | replaced(now, before)
        # Of a partial edit, only the zeros can be recognised.
        return replaced(now, before, 0.5) | ((now != before).any() & (weights == 0))

    def __getstate__(self) -> dict[str, object]:
        # Pickle would store a whole bucket for each view of it.
        samples = {p: Sample(values.clone(), n) for p, (values, n) in self._samples.items()}
        return vars(self) | {"_samples": samples}


def replaced(now: Tensor, before: Tensor, share: float = 0.9) -> Tensor:
    """Whether so many nonzero entries differ that the rest are equal only by chance."""
    return (now != before).count_nonzero() > share * ((now != 0) | (before != 0)).count_nonzero()


def _sample(weights: Tensor, like: Tensor, stride: int) -> Tensor:
    return weights if stride == 1 else weights.reshape(-1)[::stride].view(like.shape)


def _stride(bucket: Bucket) -> int:
    size = math.prod(bucket.shape)
    if len(bucket.params) > 1 or size <= _LARGEST_EXACT:
        return 1
    stride = size // _SAMPLES
    while math.gcd(stride, size) > 1:  # Or the sample would keep to a few columns.
        stride += 1
    return stride
