"""Static random graphs with Metropolis weights. A seed gives the same graph everywhere."""

import math
import numbers
from collections.abc import Callable

import numpy as np

from torchdprox.topology.base import Listed, Topology
from torchdprox.topology.checks import fraction, require_room_for_edges, whole_number
from torchdprox.topology.connectivity import components
from torchdprox.topology.draws import permutation, random_pairs, uniform
from torchdprox.topology.edges import metropolis

Links = tuple[np.ndarray, np.ndarray]

_SWAPS_PER_LINK = 10


def erdos_renyi(n: int, probability: float, *, seed: int = 0) -> Topology:
    """Links each pair of workers with `probability`, drawing again until the graph is connected."""
    n, probability = whole_number(n, "The number of workers"), fraction(probability, "probability")
    return _first_connected(
        lambda key: random_pairs(n, probability, key),
        ("erdos_renyi", n, probability, seed),
        degree=probability * n,
        fix=f"Raise the probability to about {min(2 * math.log(n) / n, 1):.2g}.",
    )


def random_geometric(n: int, radius: float, *, seed: int = 0) -> Topology:
    """Scatters workers over the unit square and links those within `radius`, until connected."""
    n = whole_number(n, "The number of workers")
    if not isinstance(radius, numbers.Real) or not radius > 0:
        raise ValueError(f"radius must be a positive number, got {radius!r}.")
    reach = min(float(radius), 2.0)
    return _first_connected(
        lambda key: links_within(uniform(2 * n, key).reshape(n, 2), reach),
        ("random_geometric", n, float(radius), seed),
        degree=n * min(9 * reach**2, 1),
        fix=f"Raise the radius to about {math.sqrt((1 + math.log(n)) / n):.2g}.",
    )


def random_regular(n: int, degree: int, *, seed: int = 0) -> Topology:
    """A connected random graph in which every worker has `degree` neighbours."""
    n, degree = whole_number(n, "The number of workers"), whole_number(degree, "degree", minimum=0)
    if degree >= n or n * degree % 2 or degree < min(n - 1, 2):
        raise ValueError(
            f"No connected graph gives each of {n} workers {degree} neighbours. The degree must be "
            f"from {min(n - 1, 2)} to {n - 1}, and even if the number of workers is odd."
        )
    return _first_connected(
        lambda key: _regular_links(n, degree, key),
        ("random_regular", n, degree, seed),
        degree=degree,
        fix="Raise the degree.",
    )


def scale_free(n: int, attachments: int = 2, *, seed: int = 0) -> Topology:
    """A Barabási–Albert graph: each worker links to `attachments` earlier ones, by degree."""
    n = whole_number(n, "The number of workers")
    attachments = whole_number(attachments, "attachments")
    return _first_connected(
        lambda key: _preferential_links(n, attachments, key),
        ("scale_free", n, attachments, seed),
        degree=min(2 * attachments, n),
    )


def links_within(points: np.ndarray, radius: float) -> Links:
    """Find the pairs of points of the unit square within `radius`, looking in adjacent cells."""
    side = max(radius, 1 / len(points))
    column, row = (points / side).astype(np.int64).T
    height = int(1 / side) + 3
    cell = column * height + row
    order = cell.argsort(kind="stable")
    cell, places = cell[order], np.arange(len(points))
    # Each point meets the rest of its cell and the one above, then three cells in the next column.
    starts = np.concatenate([places + 1, cell.searchsorted(cell + height - 1)])
    stops = cell.searchsorted(np.concatenate([cell + 2, cell + height + 2]))
    counts = stops - starts
    first = np.tile(order, 2).repeat(counts)
    second = order[np.arange(counts.sum()) + (stops - counts.cumsum()).repeat(counts)]
    near = ((points[first] - points[second]) ** 2).sum(axis=1) <= radius * radius
    return first[near], second[near]


def _first_connected(
    draw: Callable[[str], Links], call: tuple[str, int, float, int], *, degree: float, fix: str = ""
) -> Topology:
    family, size, parameter, seed = call
    name = f"{family}({size}, {parameter}, seed={whole_number(seed, 'seed', minimum=None)})"
    require_room_for_edges(size * (1 + degree), name)
    attempts = min(max(10**6 // size, 3), 200)
    for attempt in range(attempts):
        first, second = draw(f"{name} {attempt}")
        if not components(size, first, second).any():
            return Listed(size, [metropolis(size, first, second)], name)
    raise ValueError(f"{name} was disconnected in each of {attempts} draws. {fix}")


def _regular_links(size: int, degree: int, key: str) -> Links:
    """Shuffle a regular lattice by swapping the ends of links, which keeps every degree."""
    links = [(i, (i + hop) % size) for hop in range(1, degree // 2 + 1) for i in range(size)]
    if degree % 2:
        links += [(i, i + size // 2) for i in range(size // 2)]
    present = {*links, *((b, a) for a, b in links)}
    # The only connected graph of degree 2 is the ring, which just needs its ranks shuffled.
    for sweep in range(_SWAPS_PER_LINK if degree > 2 else 0):
        choices = (uniform(len(links), f"{key} {sweep}") * 2 * len(links)).astype(np.int64)
        for index, choice in enumerate(choices.tolist()):
            other, flip = divmod(choice, 2)
            (a, b), (c, d) = links[index], links[other][:: -1 if flip else 1]
            if a != d and c != b and (a, d) not in present and (c, b) not in present:
                present -= {(a, b), (b, a), (c, d), (d, c)}
                present |= {(a, d), (d, a), (c, b), (b, c)}
                links[index], links[other] = (a, d), (c, b)
    first, second = permutation(size, key)[np.array(links, dtype=np.int64).reshape(-1, 2).T]
    return first, second


def _preferential_links(size: int, attachments: int, key: str) -> Links:
    ends: list[int] = []  # lists each worker once per link, so a uniform pick goes by degree
    for worker in range(1, size):
        targets = dict.fromkeys(range(worker) if worker <= attachments else ())
        attempt = 0
        while (missing := min(attachments, worker) - len(targets)) > 0:
            picks = uniform(missing, f"{key} {worker} {attempt}").tolist()
            targets.update(dict.fromkeys(ends[int(pick * len(ends))] for pick in picks))
            attempt += 1
        ends.extend(end for target in targets for end in (worker, target))
    links = np.array(ends, dtype=np.int64)
    return links[::2], links[1::2]
