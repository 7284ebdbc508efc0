"""Topologies that look the same from every worker, whose spectra are Fourier transforms."""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from torchdprox.topology.base import Topology
from torchdprox.topology.checks import require_memory, require_room_for_edges, whole_number
from torchdprox.topology.edges import Edges, from_arrays


def ring(n: int, *, directed: bool = False) -> Topology:
    """Worker i hears from i − 1 and i + 1, or with `directed` from i − 1 alone, modulo n."""
    n = whole_number(n, "The number of workers")
    if directed:
        return _Circulant((n,), [[(1,)]], f"ring({n}, directed=True)")
    return _Circulant((n,), [[(1,), (-1,)]], f"ring({n})")


def torus(rows: int, cols: int) -> Topology:
    """A grid whose sides wrap around. The worker at (row, col) has rank row × cols + col."""
    shape = whole_number(rows, "rows"), whole_number(cols, "cols")
    return _Circulant(shape, [[(1, 0), (-1, 0), (0, 1), (0, -1)]], f"torus{shape}")


def hypercube(n: int) -> Topology:
    """Links workers whose ranks differ in one bit. The number of workers n is a power of two."""
    n = whole_number(n, "The number of workers")
    if n & (n - 1):
        raise ValueError(
            f"A hypercube needs a power of two workers, got {n}. "
            "exponential and base_graph take any number."
        )
    bits = max(n.bit_length() - 1, 1)
    return _Circulant((min(n, 2),) * bits, [np.eye(bits, dtype=int).tolist()], f"hypercube({n})")


def exponential(n: int) -> Topology:
    """Worker i hears from i − 1, i − 2, i − 4, … modulo n, with equal weights. Directed."""
    n = whole_number(n, "The number of workers")
    return _Circulant((n,), [[(hop,) for hop in _hops(n)]], f"exponential({n})")


def one_peer_exponential(n: int) -> Topology:
    """In round k, worker i averages with what it hears from i − 2^(k mod ⌈log₂ n⌉). Directed.

    If n is a power of two, any log₂ n consecutive rounds give the exact average.
    """
    n = whole_number(n, "The number of workers")
    return _Circulant((n,), [[(hop,)] for hop in _hops(n)], f"one_peer_exponential({n})")


def _hops(n: int) -> list[int]:
    return [2**k for k in range(max((n - 1).bit_length(), 1))]


class _Circulant(Topology):
    """Workers on a wrapped lattice, each averaging itself with those at the round's offsets."""

    def __init__(
        self, shape: tuple[int, ...], offsets: Sequence[Iterable[Sequence[int]]], name: str
    ) -> None:
        super().__init__(math.prod(shape), period=len(offsets), name=name)
        self._shape = shape
        wrapped = [{self._wrap(offset) for offset in group} for group in offsets]
        self._offsets = [sorted(filter(any, group)) for group in wrapped]
        self.symmetric = all(
            self._wrap([-step for step in offset]) in group for group in wrapped for offset in group
        )

    def _wrap(self, offset: Sequence[int]) -> tuple[int, ...]:
        return tuple(step % side for step, side in zip(offset, self._shape, strict=True))

    def _make_edges(self, round: int) -> Edges:
        offsets = self._offsets[round]
        require_room_for_edges(self.size * len(offsets), repr(self))
        ranks = np.arange(self.size).reshape(self._shape)
        senders = np.empty((self.size, len(offsets)), dtype=np.int64)
        for column, offset in enumerate(offsets):
            senders[:, column] = np.roll(ranks, offset, axis=tuple(range(ranks.ndim))).ravel()
        senders.sort(axis=1)
        weight = np.full(senders.size, 1 / (len(offsets) + 1))
        return from_arrays(ranks.repeat(len(offsets)), senders.ravel(), weight)

    def _eigenvalues(self, round: int) -> np.ndarray:
        """Return the round's eigenvalues other than the consensus one, up to conjugation."""
        require_memory(48 * self.size, f"The spectrum of {self!r}", "Use fewer workers.")
        kernel = np.zeros(self._shape)
        for offset in [(0,) * kernel.ndim, *self._offsets[round]]:
            kernel[offset] = 1 / (len(self._offsets[round]) + 1)
        return np.fft.rfftn(kernel).ravel()[1:]

    def _eigenvalue_range(self) -> tuple[float, float]:
        values = self._eigenvalues(0).real
        return float(values.min()), float(values.max())

    @cached_property
    def _moduli(self) -> np.ndarray:
        values = [self._eigenvalues(round) for round in range(len(self._offsets))]
        return np.minimum(np.abs(values), 1.0)

    def _contraction(self, rounds: int) -> float:
        # The matrices are normal and share their eigenvectors, so the moduli simply multiply.
        period = len(self._offsets)
        cycles, rest = divmod(rounds, period)
        whole = self._moduli.prod(axis=0) ** float(cycles)
        windows = [
            np.arange(start, start + rest) % period for start in range(period if rest else 1)
        ]
        return max(float((whole * self._moduli[window].prod(axis=0)).max()) for window in windows)
