"""How far a window of consecutive rounds shrinks disagreement: ‖W_last … W_first − 11ᵀ/m‖₂."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from torchdprox.topology import lanczos
from torchdprox.topology.edges import Edges, dense, diagonal, to_arrays

_SAMPLED_STARTS = range(0, 128 * 1009, 1009)  # a prime stride, to miss any rhythm in the rounds
_KEPT_PRODUCTS = 16
_NEGLIGIBLE = 1e-60  # counts as zero, well before arithmetic slows down on subnormals


class Windows:
    """The contraction of windows of any length, for at least two workers.

    It is the worst over all starts if the rounds repeat, and otherwise the root mean square over
    a fixed sample of starts.
    """

    def __init__(self, size: int, period: int | None, edges: Callable[[int], Edges]) -> None:
        self.size, self.period, self.edges = size, period, edges
        self._known: dict[int, float] = {}
        self._products: dict[int, np.ndarray] = {}

    def contraction(self, rounds: int) -> float:
        if rounds not in self._known:
            self._known[rounds] = min(self._measure(rounds), 1.0)
        return self._known[rounds]

    def _measure(self, rounds: int) -> float:
        if self.period is None and self.size <= 128:
            return _root_mean_square(_norms(self._sampled_products(rounds)))
        if self.period and self.period * self.size**2 * max(self.size, 64) <= 2**28:
            return float(_norms(self._periodic_products(rounds, self.period)).max())

        # Norms are submultiplicative, so cutting a costly window into pieces errs upwards.
        longest = self._longest_window
        if rounds > longest and self.contraction(longest) < 1 - 1e-12:
            pieces, rest = divmod(rounds, longest)
            rest -= rest % (longest // 4)  # few distinct lengths, so that they are soon all known
            return self.contraction(longest) ** pieces * (self.contraction(rest) if rest else 1.0)
        if self.period:
            return max(self._sparse_norm(start, rounds) for start in range(self.period))
        starts = _SAMPLED_STARTS[: 4 if self.size <= 1024 else 2]  # large graphs vary little
        return _root_mean_square(np.array([self._sparse_norm(start, rounds) for start in starts]))

    @cached_property
    def _longest_window(self) -> int:
        cost_of_round = len(self.edges(0).weight) + self.size + 4000
        affordable = 2 ** int(math.log2(max(4e6 / cost_of_round, 64)))
        period = self.period or 1
        return period * max(affordable // period, 2)

    def _deviations(self, rounds: range) -> np.ndarray:
        return np.stack([dense(self.size, self.edges(round)) for round in rounds]) - 1 / self.size

    def _periodic_products(self, rounds: int, period: int) -> np.ndarray:
        """Multiply out the window from every start at once, by repeated squaring."""
        blocks, block_length = self._deviations(range(period)), 1
        products, length = np.eye(self.size)[None], 0
        while length < rounds:
            if rounds & block_length:
                products = np.roll(blocks, -length % period, axis=0) @ products
                length += block_length
            if length < rounds:
                blocks = np.roll(blocks, -block_length % period, axis=0) @ blocks
                blocks[np.abs(blocks) < _NEGLIGIBLE] = 0
                block_length *= 2
        return products

    def _sampled_products(self, rounds: int) -> np.ndarray:
        """Multiply out the sampled windows, going on from the longest ones already known."""
        done = max((length for length in self._products if length <= rounds), default=0)
        # Short windows on few workers vary the most, and cost the least to sample.
        starts = _SAMPLED_STARTS[: max(8192 // (self.size * rounds), 8)]
        products = self._products[done][: len(starts)] if done else np.eye(self.size)[None]
        for offset in range(done, rounds):
            products = np.where(np.abs(products) < _NEGLIGIBLE, 0.0, products)
            if not products.any():
                break
            shifted = range(starts.start + offset, starts.stop + offset, starts.step)
            products = self._deviations(shifted) @ products
        self._products[rounds] = products
        if len(self._products) > _KEPT_PRODUCTS:
            del self._products[next(iter(self._products))]
        return products

    def _sparse_norm(self, start: int, rounds: int) -> float:
        """Find the norm of a window's product P from the largest eigenvalue of PᵀP."""
        distinct = [self.edges(start + k) for k in range(min(rounds, self.period or rounds))]
        matrices = [(diagonal(self.size, edges), *to_arrays(edges)) for edges in distinct]
        forth = [matrices[k % len(matrices)] for k in range(rounds)]
        back = [(kept, cols, rows, weight) for kept, rows, cols, weight in reversed(forth)]

        def gram(vector: np.ndarray) -> np.ndarray:
            for factors in (forth, back):
                for kept, rows, cols, weight in factors:
                    heard = np.bincount(rows, weight * vector[cols], minlength=self.size)
                    vector = kept * vector + heard
                vector -= vector.mean()
            return vector

        previous = -math.inf
        for estimate in lanczos.estimates(gram, self.size, first=8):
            square = estimate.largest
            settled = square - previous <= 3e-3 * min(square, 1 - square) + 1e-14
            if settled or square > 1 - 1e-13 or estimate.steps > max(64, 16_000 // rounds):
                break
            previous = square
        return math.sqrt(max(square, 0.0))


def _norms(matrices: np.ndarray) -> np.ndarray:
    return np.linalg.svd(matrices, compute_uv=False)[:, 0]


def _root_mean_square(values: np.ndarray) -> float:
    return math.sqrt(np.mean(values**2))
