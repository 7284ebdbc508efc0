"""Dividing data among workers."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor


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
