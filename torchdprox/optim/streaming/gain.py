"""The gain κs of the correction, which turns a difference of moves into one of gradients.

s = rms(g) / rms(q) undoes the inner optimizer's step size. κ is high where the correction has
turned out large beside the gradient, as on unlike labels. Where the gradient is mostly noise, a
high κ would only fill the correction with it.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

_RATE = 0.2  # Of the running means, for each exchange.
_LOWEST, _HIGHEST, _SLOPE = 0.01, 0.15, 0.1
_START, _FADING = 0.15, 0.85  # Until the correction has had time to grow.
_CORRECTION_SHARE = 0.5


class Squares(NamedTuple):
    """A tile's sums of squares, as medians over the workers."""

    gradient: float = 0.0
    move: float = 0.0
    correction: float = 0.0

    def towards(self, new: Squares) -> Squares:
        """Return the running means. They include the newest, so no jump in the rate outruns s."""
        return Squares(*(old + _RATE * (value - old) for old, value in zip(self, new, strict=True)))


def gain(means: Squares, exchanges: int) -> float:
    if not (means.gradient and means.move):
        return 0.0
    kappa = _SLOPE * math.sqrt(means.correction / means.gradient)
    kappa = min(_HIGHEST, max(kappa, _LOWEST, _START * _FADING**exchanges))
    return kappa * math.sqrt(means.gradient / means.move)


def least_median(tiles: Iterable[Squares]) -> float:
    """Return the length of a move that clipping must allow: that which a part of c would cause.

    Otherwise a majority with like data would settle at its own optimum, where its moves vanish,
    and the others would be clipped to nothing before the correction had learnt of them.
    """
    moves = (means.correction * means.move / means.gradient for means in tiles if means.gradient)
    return _CORRECTION_SHARE * math.sqrt(sum(moves))
