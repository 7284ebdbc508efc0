"""Tells the weights that a user put into a parameter from those that the last step left.

torch's version counters miss writes through `.data`, so each step leaves a fingerprint: a copy of a
small parameter, or integer sums of a large one's bits, which no order of summation can change.
A large one's also has a sample, from which to guess how much of it was edited.
"""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable, Iterable, Sequence

import torch
from torch import Tensor

from torchdprox._device import LateReader, on_host
from torchdprox.gossip.communicator import Communicator
from torchdprox.optim.engine.bucket import Bucket, present

_LARGEST_COPIED = 1 << 16  # Entries of one worker.
_TERMS = 31  # Of each sum. In an even number of terms, flipped sign bits would cancel.
_SAMPLES = 2048
_WATCH_EVERY = 64
_INTEGERS = {1: torch.int8, 2: torch.int16, 4: torch.int32, 8: torch.int64}


class EditDetector:
    """The fingerprints of what the last step left, with a row for each worker in this process.

    Attributes:
        watched: The parameters whose edited entries are delivered as they are.
    """

    def __init__(self, communicator: Communicator) -> None:
        self.watched: set[Tensor] = set()
        self.streaks: dict[Tensor, int] = {}  # Before how many steps in a row it was edited.
        self.prints: dict[Tensor, Tensor] = {}
        self._joined: dict[Tensor, Tensor] = {}  # `prints` are views of these; see `_alike`.
        self._communicator, self._edits = communicator, LateReader()

    def follow(self, buckets: Sequence[Bucket], weights_of: Callable[[Tensor], Tensor]) -> None:
        """Take up new buckets. A parameter that has no fingerprint yet counts as unedited."""
        self._joined = {}
        for alike in _alike(buckets):
            params = [param for bucket in alike for param in bucket.params]
            prints = [self.fingerprint(weights_of(param)) for param in params]
            joined = self._joined[params[0]] = torch.cat(prints, dim=1)
            views = joined.split([each.shape[1] for each in prints], dim=1)
            for param, view in zip(params, views, strict=True):
                before = self.prints.get(param, view)
                if (before.shape, before.dtype) == (view.shape, view.dtype) and not before.is_meta:
                    view.copy_(before)
                self.prints[param] = view
        self.watched -= {param for bucket in buckets for param in bucket.params}
        self.watched |= {param for bucket in buckets if bucket.watched for param in bucket.params}

    def remember(self, buckets: Iterable[Bucket]) -> None:
        """Take the parameters' values as those that a step left."""
        for alike in _alike(buckets):
            parts = [part for bucket in alike for part in _parts(bucket.matrices())]
            torch.cat(parts, dim=1, out=self._joined[alike[0].params[0]])

    def renew(self, param: Tensor, weights: Tensor, *, given: bool = False) -> None:
        """Take `weights` as the last step's, or else as the user's."""
        if param in self.prints and given:
            self.prints[param].fill_(math.nan)
        elif param in self.prints:
            self.prints[param].copy_(self.fingerprint(weights.to(self.prints[param].dtype)))

    def is_edited(self, param: Tensor, weights: Tensor) -> bool:
        """Whether the training `weights` differ from the last step's, on any worker present."""
        before = self.prints.get(param)
        if before is None or weights.is_meta:
            return False
        now = self.fingerprint(weights.to(before))
        return not torch.equal(self._present_bits(now), self._present_bits(before))

    def edited(self, buckets: Sequence[Bucket]) -> dict[Tensor, Tensor]:
        """`is_edited` for all their parameters, in few launches and with no wait for a device."""
        found: dict[Tensor, Tensor] = {}
        for alike in _alike(buckets):
            params = [param for bucket in alike for param in bucket.params]
            if on_host(joined := self._joined[params[0]]):
                weights = (matrix for bucket in alike for matrix in bucket.matrices())
                flags = torch.tensor(list(map(self.is_edited, params, weights)), device="cpu")
            else:
                now = torch.cat([part for b in alike for part in _parts(b.matrices())], dim=1)
                differs = (self._present_bits(now) != self._present_bits(joined)).float()
                each = differs.split([self.prints[param].shape[1] for param in params], dim=1)
                flags = torch.stack(torch._foreach_norm(each, 1)) > 0  # noqa: SLF001
            found.update(zip(params, flags.unbind(), strict=True))
        return found

    def watch(self, buckets: Sequence[Bucket], steps: int) -> None:
        """Now and then, look for edits at every step, which are part of training."""
        if self.watched and steps % _WATCH_EVERY in (1, 2):
            edited = self.edited(buckets)
            for bucket in (bucket for bucket in buckets if bucket.watched):
                self._edits.put(torch.stack([edited[p] for p in bucket.params]), bucket.params)
        for flags, params in self._edits.arrived():
            for param, flag in zip(params, flags, strict=True):
                self.streaks[param] = self.streaks.get(param, 0) + 1 if flag else 0

    def given(self, param: Tensor, weights: Tensor) -> Tensor:
        """Return which of the parameter's training `weights` are the user's. It broadcasts."""
        matters = param in self.watched and self.streaks.get(param, 0) < 2
        if not (matters and self.is_edited(param, weights)):
            return weights.new_zeros((), dtype=torch.bool)
        now = _sample(self._matrix(weights))
        before = self.prints[param][:, : now.shape[1]].to(now)
        if now.numel() == weights.numel():
            return (now != before).reshape(weights.shape) | replaced(now, before)
        # Of a partial edit, only the zeros can be recognised.
        return replaced(now, before, 0.5) | (weights == 0)

    def fingerprint(self, weights: Tensor) -> Tensor:
        parts = _parts([self._matrix(weights)])
        return torch.cat(parts, dim=1) if len(parts) > 1 else parts[0]

    def digest(self, weights: Tensor) -> int:
        """Return the fingerprint as one number, for ranks to compare."""
        bits = _bits(self.fingerprint(weights))
        return 0 if bits.is_meta else zlib.crc32(bits.cpu().numpy().tobytes())

    def _matrix(self, weights: Tensor) -> Tensor:
        rows = self._communicator.local_workers
        return weights.reshape(rows, weights.numel() // rows)

    def _present_bits(self, rows: Tensor) -> Tensor:
        return present(_bits(rows), self._communicator)

    def __getstate__(self) -> dict[str, object]:
        # Pickle would store a whole matrix for each view of it.
        prints = {param: view.clone() for param, view in self.prints.items()}
        return vars(self) | {"prints": prints, "_joined": {}}


def replaced(now: Tensor, before: Tensor, share: float = 0.9) -> Tensor:
    """Whether so many nonzero entries differ that the rest are equal only by chance."""
    return (now != before).count_nonzero() > share * ((now != 0) | (before != 0)).count_nonzero()


def _alike(buckets: Iterable[Bucket]) -> list[list[Bucket]]:
    """Group the tracked buckets whose fingerprints are joined, to spare an accelerator launches."""
    groups: dict[object, list[Bucket]] = {}
    for bucket in (bucket for bucket in buckets if bucket.tracked):
        first = bucket.params[0]
        key = bucket if on_host(first) else (first.dtype, first.device)
        groups.setdefault(key, []).append(bucket)
    return list(groups.values())


def _parts(matrices: list[Tensor]) -> list[Tensor]:
    """Return the fingerprints of a bucket's parameters, in parts that are to be joined."""
    terms = [_terms(matrix) for matrix in matrices if matrix.shape[1] > _LARGEST_COPIED]
    if not terms:
        return matrices
    joined = torch.cat(terms, dim=2) if len(terms) > 1 else terms[0]
    total = joined.sum(1, dtype=joined.dtype).view(matrices[0].dtype)
    sums = iter(total.split([each.shape[2] for each in terms], dim=1))
    parts: list[Tensor] = []
    for matrix in matrices:
        parts += [_sample(matrix), next(sums)] if matrix.shape[1] > _LARGEST_COPIED else [matrix]
    return parts


def _terms(matrix: Tensor) -> Tensor:
    """View each row's bits as `_TERMS` windows, which overlap a little so as to cover it."""
    stride = _stride(matrix.shape[1], _TERMS)
    return _bits(matrix).unfold(1, matrix.shape[1] - (_TERMS - 1) * stride, stride)


def _sample(matrix: Tensor) -> Tensor:
    width = matrix.shape[1]
    return matrix[:, :: _stride(width, _SAMPLES)] if width > _LARGEST_COPIED else matrix


def _stride(width: int, count: int) -> int:
    """With a common factor, samples would keep to a few columns, and sums miss swapped rows."""
    stride = width // count
    while math.gcd(stride, width) > 1:
        stride -= 1
    return stride


def _bits(values: Tensor) -> Tensor:
    return values.view(_INTEGERS[values.element_size()])
