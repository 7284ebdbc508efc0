"""Base-(k+1) graphs, after Takezawa, Sato, Bao, Niwa and Yamada (arXiv 2305.11420)."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from torchdprox.topology.base import Listed, Topology
from torchdprox.topology.checks import require_room_for_edges, whole_number
from torchdprox.topology.edges import Edges, undirected


class _Links(NamedTuple):
    """Links of equal weight that are active in one round."""

    round: int
    first: np.ndarray
    second: np.ndarray
    weight: float


def base_graph(n: int, k: int = 1) -> Topology:
    """Averages any number of workers exactly in one period, with at most k peers a round.

    The period is at most 2 log_{k+1}(n) + 2 rounds, and log_{k+1}(n) if n is a power of k + 1.
    Every round is symmetric. The average is exact over rounds 0 to period − 1.
    """
    n, k = whole_number(n, "The number of workers"), whole_number(k, "k")
    name = f"base_graph({n})" if k == 1 else f"base_graph({n}, k={k})"
    base = min(k + 1, max(n, 2))
    require_room_for_edges(n * (base - 1) * (2 * math.log(n, base) + 1), name)

    # Small prime factors are cheap, so it may pay to treat only what is left of n by its digits.
    ranks = np.arange(n)
    by_rows = ranks.reshape(-1, _factorize(n, base)[1])
    within_rows = _average_by_digits(by_rows, base)
    plans = [
        within_rows + _average_by_factors(by_rows.T, base, start=_length(within_rows)),
        _average_by_digits(ranks[None], base),
    ]
    plan = min(plans, key=_length)
    return _BaseGraph(n, [_round(n, plan, round) for round in range(_length(plan) or 1)], name)


class _BaseGraph(Listed):
    symmetric = True

    def _contraction(self, rounds: int) -> float:
        holds_a_whole_period = rounds >= 2 * len(self._rounds) - 1
        return 0.0 if holds_a_whole_period else super()._contraction(rounds)


def _factorize(count: int, base: int) -> tuple[list[int], int]:
    """Split off factors of at most `base`, largest first, and return them with what is left."""
    factors = []
    for factor in range(min(base, count), 1, -1):
        while count % factor == 0:
            factors.append(factor)
            count //= factor
    return factors, count


def _digit_blocks(count: int, base: int) -> list[tuple[int, int]]:
    """Write `count` as a sum of digit × place in `base`, largest place first."""
    blocks, place = [], 1
    while place <= count:
        blocks.append((count // place % base, place))
        place *= base
    return [block for block in reversed(blocks) if block[0]]


def _average_by_factors(groups: np.ndarray, base: int, start: int) -> list[_Links]:
    """Average each row of `groups`, laid out as a lattice, along one axis per round."""
    factors, _ = _factorize(groups.shape[1], base)
    plan, stride = [], 1
    for round, factor in enumerate(factors, start):
        cliques = groups.reshape(-1, factor, stride)
        first, second = np.triu_indices(factor, 1)
        plan.append(_Links(round, cliques[:, first], cliques[:, second], 1 / factor))
        stride *= factor
    return plan


def _average_by_digits(groups: np.ndarray, base: int) -> list[_Links]:
    """Average each row of `groups`, of any length.

    A row is cut into one block per digit of its length, and each block averages within itself.
    Then the blocks take turns, largest first, to trade with all later workers, by just enough to
    bring each of their `digit` parts to the mean of the row. Last, each part averages again.
    """
    count, length = groups.shape
    blocks = _digit_blocks(length, base)
    bounds = [0, *itertools.accumulate(digit * place for digit, place in blocks)]
    plan = [
        links
        for begin, end in itertools.pairwise(bounds)
        for links in _average_by_factors(groups[:, begin:end], base, start=0)
    ]
    first_trade = _length(plan)
    for turn, (digit, place) in enumerate(blocks[:-1]):
        begin, end = bounds[turn : turn + 2]
        parts = groups[:, begin:end].reshape(count, digit, place)
        later = groups[:, None, end:].repeat(digit, axis=1)
        weight = place / (length - begin)
        plan.append(_Links(first_trade + turn, parts[:, :, : length - end], later, weight))
        plan += _average_by_factors(parts.reshape(-1, place), base, start=first_trade + turn + 1)
    return plan


def _length(plan: list[_Links]) -> int:
    return max((links.round + 1 for links in plan), default=0)


def _round(size: int, plan: list[_Links], round: int) -> Edges:
    nobody = np.empty(0, dtype=np.int64)
    active = [links for links in plan if links.round == round] or [_Links(round, nobody, nobody, 0)]
    first = np.concatenate([links.first.ravel() for links in active])
    second = np.concatenate([links.second.ravel() for links in active])
    weight = np.concatenate([np.full(links.first.size, float(links.weight)) for links in active])
    return undirected(size, first, second, weight)
