"""Tells the weights that a user put into a parameter from those that the last step left.

torch's version counters miss writes through `.data`, so each step leaves a fingerprint: a copy of a
small parameter, or integer sums of a large one's bits, which no order of summation can change.
Where it matters how much was edited, more are copied, and the others also keep a sample.
"""

from __future__ import annotations

import functools
import math
import zlib
from collections.abc import Callable, Iterable, Sequence
from itertools import compress

import torch
from torch import Tensor

from torchdprox._device import LateReader, on_host, read_flags
from torchdprox.gossip.communicator import Communicator
from torchdprox.optim.engine.bucket import Bucket, present

_LARGEST_COPIED, _LARGEST_WATCHED_COPY = 1 << 10, 1 << 16  # Entries of one worker.
_TERMS = 127  # Of each sum. In an even number of terms, flipped sign bits would cancel.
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
        self.watched -= {param for bucket in buckets for param in bucket.params}
        self.watched |= {param for bucket in buckets if bucket.watched for param in bucket.params}
        self._joined = {}
        for alike in _alike(buckets):
            params = [param for bucket in alike for param in bucket.params]
            prints = [self._carried_over(param, weights_of(param)) for param in params]
            joined = self._joined[params[0]] = torch.cat(prints, dim=1)
            views = joined.split([each.shape[1] for each in prints], dim=1)
            self.prints.update(zip(params, views, strict=True))

    def _carried_over(self, param: Tensor, weights: Tensor) -> Tensor:
        """The last step's may be of the other kind, if an operator has come or gone."""
        now, before = self.fingerprint(weights, param in self.watched), self.prints.get(param)
        if before is None or before.dtype != now.dtype or before.is_meta:
            return now
        if before.shape == now.shape:
            return before.to(now.device)
        other = self.fingerprint(weights, param not in self.watched)
        was_edited = other.shape == before.shape and not torch.equal(other, before.to(other))
        return torch.full_like(now, math.nan) if was_edited else now

    def remember(self, buckets: Iterable[Bucket]) -> None:
        """Take the parameters' values as those that a step left."""
        for alike in _alike(buckets):
            self._take(alike, self._joined[alike[0].params[0]])

    def _take(self, alike: list[Bucket], out: Tensor) -> Tensor:
        """Write the buckets' joined fingerprints. A large parameter by itself takes one call."""
        (matrix, *others), first = alike[0].matrices(), alike[0]
        if alike[1:] or others or first.watched or matrix.shape[1] <= _LARGEST_COPIED:
            return torch.cat(_all_parts(alike), dim=1, out=out)
        torch.sum(terms := _terms(matrix), 1, dtype=terms.dtype, out=_bits(out))
        return out

    def renew(self, param: Tensor, weights: Tensor, *, given: bool = False) -> None:
        """Take `weights` as the last step's, or else as the user's."""
        if param in self.prints and given:
            self.prints[param].fill_(math.nan)
        elif param in self.prints:
            weights = weights.to(self.prints[param].dtype)
            self.prints[param].copy_(self.fingerprint(weights, param in self.watched))

    def differs(self, param: Tensor, weights: Tensor) -> Tensor:
        """Whether the training `weights` differ from the last step's, on any worker present."""
        if (before := self.prints.get(param)) is None:
            return weights.new_zeros((), dtype=torch.bool)
        now = self.fingerprint(weights.to(before), param in self.watched)
        new, old = self._present_bits(now), self._present_bits(before)
        if on_host(new):  # That needs no temporary.
            return torch.tensor(not torch.equal(new, old), device="cpu")
        return (new != old).any()

    def edited(self, buckets: Sequence[Bucket]) -> dict[Tensor, Tensor]:
        """`differs` for all their parameters, in few launches and with no wait for a device."""
        found: dict[Tensor, Tensor] = {}
        for alike in _alike(buckets):
            params = [param for bucket in alike for param in bucket.params]
            joined = self._joined[params[0]]
            if on_host(joined) and (
                alike[0].watched or params[1:]
            ):  # Copies are compared in place.
                weights = (matrix for bucket in alike for matrix in bucket.matrices())
                flags = torch.stack(list(map(self.differs, params, weights)))
            else:
                now = self._take(alike, torch.empty_like(joined))
                differs = self._present_bits(now) != self._present_bits(joined)
                flags = _any_in_each(differs, [self.prints[param].shape[1] for param in params])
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

    def among_watched(
        self, params: Iterable[Tensor], weights_of: Callable[[Tensor], Tensor]
    ) -> set[Tensor]:
        """Return those with edits that count as `given`, after one wait for the device."""
        asked = [p for p in params if p in self.watched and self.streaks.get(p, 0) < 2]
        flags = read_flags([self.differs(param, weights_of(param)) for param in asked])
        return set(compress(asked, flags))

    def given(self, param: Tensor, weights: Tensor) -> Tensor:
        """Return which of an edited parameter's training `weights` are the user's."""
        now = _sample(self._matrix(weights))
        before = self.prints[param][:, : now.shape[1]].to(now)
        if now.numel() == weights.numel():
            return (now != before).reshape(weights.shape) | replaced(now, before)
        # Of a partial edit, only the zeros can be recognised.
        return replaced(now, before, 0.5) | (weights == 0)

    def fingerprint(self, weights: Tensor, watched: bool = True) -> Tensor:
        parts = _parts([self._matrix(weights)], watched)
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


def _any_in_each(flags: Tensor, widths: list[int]) -> Tensor:
    if len(widths) == 1:
        return flags.any()[None]
    return torch.stack(torch._foreach_norm(flags.float().split(widths, dim=1), 1)) > 0  # noqa: SLF001


def _all_parts(buckets: Iterable[Bucket]) -> list[Tensor]:
    return [part for bucket in buckets for part in _parts(bucket.matrices(), bucket.watched)]


def _parts(matrices: list[Tensor], watched: bool) -> list[Tensor]:
    """Return the fingerprints of a bucket's parameters, in parts that are to be joined."""
    largest = _LARGEST_WATCHED_COPY if watched else _LARGEST_COPIED
    terms = [_terms(matrix) for matrix in matrices if matrix.shape[1] > largest]
    if not terms:
        return matrices
    joined = torch.cat(terms, dim=2) if len(terms) > 1 else terms[0]
    total = joined.sum(1, dtype=joined.dtype).view(matrices[0].dtype)
    sums = iter(total.split([each.shape[2] for each in terms], dim=1))
    parts: list[Tensor] = []
    for matrix in matrices:
        if matrix.shape[1] <= largest:
            parts.append(matrix)
        else:
            parts += [_sample(matrix), next(sums)] if watched else [next(sums)]
    return parts


def bit_sums(weights: Tensor) -> Tensor:
    """Return integers that tell whether any entry has changed, in 1% of the memory."""
    return _bits(_parts([weights.reshape(1, -1)], watched=False)[0]).clone()


def _terms(matrix: Tensor) -> Tensor:
    """View each row's bits as `_TERMS` windows, which overlap a little so as to cover it."""
    stride = _stride(matrix.shape[1], _TERMS)
    return _bits(matrix).unfold(1, matrix.shape[1] - (_TERMS - 1) * stride, stride)


def _sample(matrix: Tensor) -> Tensor:
    width = matrix.shape[1]
    return matrix[:, :: _stride(width, _SAMPLES)] if width > _LARGEST_WATCHED_COPY else matrix


@functools.cache
def _stride(width: int, count: int) -> int:
    """With a common factor, samples would keep to a few columns, and sums miss swapped rows."""
    stride = width // count
    while math.gcd(stride, width) > 1:
        stride -= 1
    return stride


def _bits(values: Tensor) -> Tensor:
    return values.view(_INTEGERS[values.element_size()])
