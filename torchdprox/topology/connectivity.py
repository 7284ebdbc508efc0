"""Whether repeating some mixing matrices leads to the average."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from torchdprox.topology.edges import Edges, diagonal, to_arrays

_NEGLIGIBLE_WEIGHT = 1e-10


def components(size: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Label each node with the smallest node that it is connected to."""
    label = np.arange(size)
    while len(first):
        np.minimum.at(label, np.maximum(first, second), np.minimum(first, second))
        while not np.array_equal(label, shortcut := label[label]):
            label = shortcut
        first, second = label[first], label[second]
        apart = first != second
        first, second = first[apart], second[apart]
    return label


def require_mixing(nodes: Sequence[Any], rounds: Sequence[Edges], what: str) -> None:
    """Raise unless repeating `rounds` brings every worker to the average."""
    size = len(nodes)
    receiver, sender = (np.concatenate([to_arrays(e)[end] for e in rounds]) for end in (0, 1))
    label = components(size, receiver, sender)
    if label.any():
        stranded = nodes[int(label.argmax())]
        raise ValueError(
            f"{what} is disconnected, so it never mixes: it has {len(np.unique(label))} "
            f"components, and no path joins node {nodes[0]!r} to node {stranded!r}. "
            "Add edges between the components, or keep only one of them."
        )
    keeps = np.stack([diagonal(size, edges) > _NEGLIGIBLE_WEIGHT for edges in rounds])
    surely_mixes = keeps.any() if len(rounds) == 1 else keeps.all()
    if not surely_mixes and not _product_is_primitive(size, rounds, keeps):
        raise ValueError(
            f"{what} never mixes: values move from one group of workers to another without being "
            "averaged. Let each worker keep part of its own value, as in (W + I) / 2."
        )


def _product_is_primitive(size: int, rounds: Sequence[Edges], keeps: np.ndarray) -> bool:
    """Search the graph of (round, worker) pairs: it must be connected and repeat with no period
    longer than that of the rounds themselves."""
    period = len(rounds)
    arrows = []
    for phase, edges in enumerate(rounds):
        receiver, sender, _ = to_arrays(edges)
        ends = np.concatenate([[sender, receiver], np.tile(keeps[phase].nonzero(), (2, 1))], axis=1)
        arrows.append(ends + size * np.array([[phase], [(phase + 1) % period]]))
    tails, heads = np.concatenate(arrows, axis=1)

    # Every arrow of a doubly stochastic matrix lies on a cycle, so searching forwards is enough.
    successors: list[list[int]] = [[] for _ in range(period * size)]
    for tail, head in zip(tails.tolist(), heads.tolist(), strict=True):
        successors[tail].append(head)
    depth = [0] + [-1] * (period * size - 1)
    queue = [0]
    for node in queue:
        for head in successors[node]:
            if depth[head] < 0:
                depth[head] = depth[node] + 1
                queue.append(head)
    depths = np.array(depth)
    return len(queue) == len(depth) and np.gcd.reduce(depths[tails] + 1 - depths[heads]) == period
