"""The sparse form of a mixing matrix.

The arithmetic in this package is done in numpy, which is quicker on small arrays and ignores
torch's default dtype and device.
"""

from typing import NamedTuple

import numpy as np
import torch


class Edges(NamedTuple):
    """The nonzero off-diagonal entries W[receiver, sender] of one round's mixing matrix.

    The tensors are on the CPU, int64, int64 and float64, sorted by receiver and then by sender.
    Each worker keeps for itself whatever its row lacks to sum to 1. Treat them as read-only.
    """

    receiver: torch.Tensor
    sender: torch.Tensor
    weight: torch.Tensor


def to_arrays(edges: Edges) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return numpy views of the receivers, senders and weights."""
    return edges.receiver.numpy(), edges.sender.numpy(), edges.weight.numpy()


def from_arrays(receiver: np.ndarray, sender: np.ndarray, weight: np.ndarray) -> Edges:
    """Wrap entries that are already in order."""
    return Edges(torch.from_numpy(receiver), torch.from_numpy(sender), torch.from_numpy(weight))


def directed(size: int, receiver: np.ndarray, sender: np.ndarray, weight: np.ndarray) -> Edges:
    """Put distinct off-diagonal entries in order."""
    order = (receiver * size + sender).argsort(kind="stable")
    return from_arrays(receiver[order], sender[order], weight[order])


def undirected(size: int, first: np.ndarray, second: np.ndarray, weight: np.ndarray) -> Edges:
    """Return the symmetric matrix of weighted links, each listed once."""
    return directed(
        size,
        np.concatenate([first, second]),
        np.concatenate([second, first]),
        np.concatenate([weight, weight]),
    )


def metropolis(size: int, first: np.ndarray, second: np.ndarray) -> Edges:
    """Weigh links, each listed once, by 1 / (1 + the larger degree of their two ends)."""
    degree = np.bincount(first, minlength=size) + np.bincount(second, minlength=size)
    return undirected(size, first, second, 1 / (1 + np.maximum(degree[first], degree[second])))


def distinct_links(
    size: int, first: np.ndarray, second: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Drop directions, duplicates and self-loops, leaving pairs with first < second."""
    keys = np.minimum(first, second) * size + np.maximum(first, second)
    return np.divmod(np.unique(keys[first != second]), size)


def diagonal(size: int, edges: Edges) -> np.ndarray:
    """Return the weight that each worker keeps for itself."""
    receiver, _, weight = to_arrays(edges)
    return np.maximum(1.0 - np.bincount(receiver, weight, minlength=size), 0.0)


def dense(size: int, edges: Edges) -> np.ndarray:
    """Return the whole mixing matrix."""
    receiver, sender, weight = to_arrays(edges)
    matrix = np.diag(diagonal(size, edges))
    matrix[receiver, sender] = weight
    return matrix


def is_symmetric(size: int, edges: Edges) -> bool:
    """Tell whether the matrix equals its transpose exactly."""
    receiver, sender, weight = to_arrays(edges)
    return all(map(torch.equal, edges, directed(size, sender, receiver, weight)))
