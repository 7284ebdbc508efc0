"""Dividing data among workers, and keeping workers with unequal shards in step."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sized
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchdprox.gossip.pickles import plain_data_only

__all__ = ["equal_steps", "split_by_label", "split_dirichlet"]

Batch = TypeVar("Batch")


def split_by_label(labels: Any, workers: int) -> list[Tensor]:
    """Row indices for each worker, such that each sees as few labels as possible.

    The rows are sorted by label, stably, and cut into shards whose sizes differ by at most one. No
    row is dropped. This is the usual hard case for decentralized training.

    Examples:
        >>> split_by_label([1, 0, 1, 0, 2], 2)
        [tensor([1, 3, 0]), tensor([2, 4])]

    Args:
        labels: One number or string per row, as a tensor, an array or a list.
        workers: The number of shards.
    """
    _check_split(labels, workers)
    if isinstance(labels, Tensor):
        order = labels.argsort(stable=True)
    else:
        order = torch.from_numpy(np.argsort(np.asarray(labels), kind="stable"))
    return list(order.tensor_split(int(workers)))


def split_dirichlet(labels: Any, workers: int, alpha: float, *, seed: int = 0) -> list[Tensor]:
    """Row indices for each worker, with each label shared out in random proportions.

    The workers' shares of a label are drawn from a symmetric Dirichlet distribution, so shards
    differ in size as well. Every row goes to exactly one worker, and a worker that is left with
    none takes one from the largest shard. The same arguments give the same split on every rank.

    Examples:
        >>> shards = split_dirichlet([0, 1, 2] * 100, 4, alpha=0.3)
        >>> sum(map(len, shards))
        300

    Args:
        labels: The class of each row, a number or a string, as a tensor, an array or a list.
        workers: The number of shards.
        alpha: The concentration. At 0.1 most of a label goes to one or two workers; at 100 all
            workers get nearly the same mix.
        seed: Chooses the split. No global random state is read or changed.
    """
    _check_split(labels, workers)
    if not 0 < alpha < math.inf:
        raise ValueError(f"alpha must be positive and finite, got {alpha}. Try 0.1 to 100.")
    if not hasattr(seed, "__index__") or seed < 0:
        raise ValueError(f"seed must be a non-negative integer that all ranks share, got {seed!r}.")
    is_tensor = isinstance(labels, Tensor)
    classes = np.unique(labels.tolist() if is_tensor else labels, return_inverse=True)[1]
    random = np.random.default_rng(int(seed))
    owners = []
    for count in np.bincount(classes):
        cuts = random.dirichlet(np.full(workers, float(alpha))).cumsum()[:-1] * count
        # A random offset rounds each share fairly, even for a label with a single row.
        owners.append(random.permutation(np.searchsorted(cuts, np.arange(count) + random.random())))
    owner = np.concatenate(owners)[classes.argsort(kind="stable").argsort()]
    sizes = np.bincount(owner, minlength=workers)
    for empty in np.flatnonzero(sizes == 0):
        largest = sizes.argmax()
        owner[random.choice(np.flatnonzero(owner == largest))] = empty
        sizes[largest] -= 1
        sizes[empty] = 1
    order = torch.as_tensor(
        owner.argsort(kind="stable"), device=labels.device if is_tensor else "cpu"
    )
    return list(order.split(sizes.tolist()))


def _check_split(labels: Any, workers: int) -> None:
    shape = tuple(np.shape(labels))
    if len(shape) != 1:
        raise ValueError(
            f"Expected one label per row, but got shape {shape}. Flatten a column of labels, or "
            "take argmax(1) of one-hot labels."
        )
    if not hasattr(workers, "__index__") or not 1 <= workers <= shape[0]:
        raise ValueError(
            f"Cannot split {shape[0]} rows over {workers!r} workers. Each needs at least one row."
        )


class Gatherer(Protocol):
    def gather(self, value: Any, /) -> list[Any]: ...


def equal_steps(loader: Iterable[Batch], communicator: Gatherer) -> EqualSteps[Batch]:
    """Wrap a loader so that every rank takes as many batches per epoch as the longest loader.

    Every optimizer step is an exchange, so a rank that ran out of batches early would leave its
    neighbours waiting. A shorter loader starts again instead, reshuffled if it shuffles. Every
    worker's loss still counts equally, whatever the size of its shard.

    All ranks must call this together, once; iterating sends nothing. The result has a `len()`, and
    can be iterated once per epoch.

    Raises:
        ValueError: On every rank, if any rank's loader is empty or has no length.
    """
    with plain_data_only():
        lengths = communicator.gather(_length(loader))
    if unusable := [rank for rank, length in enumerate(lengths) if not length]:
        raise ValueError(
            f"The loaders of ranks {unusable} are empty or have no len(). Give every rank a "
            "DataLoader or a list with at least one batch; drop_last=True empties a small shard."
        )
    return EqualSteps(loader, max(lengths))


class EqualSteps(Generic[Batch]):
    """A fixed number of batches from a loader, which starts again when it runs out."""

    def __init__(self, loader: Iterable[Batch], steps: int) -> None:
        self._loader = loader
        self._steps = steps

    def __len__(self) -> int:
        return self._steps

    def __iter__(self) -> Iterator[Batch]:
        taken = 0
        while True:
            before = taken
            for batch in self._loader:
                yield batch
                taken += 1
                if taken == self._steps:
                    return
            if taken == before:
                raise ValueError(
                    f"The loader gave no more batches after {taken} of {self._steps}. It must be "
                    "able to start again, as a DataLoader or a list can."
                )


def _length(loader: object) -> int:
    """The number of batches, or 0 if unknown: raising here would leave the other ranks waiting."""
    try:
        return len(loader) if isinstance(loader, Sized) else 0
    except (TypeError, NotImplementedError):  # A DataLoader over a stream.
        return 0
