"""Fits the gain s to tensors whose entries get very unlike step sizes, as under Adam.

One s for a tensor follows its largest gradients. If those are far above the typical one, the
correction of all other entries overshoots. s is then taken from the typical entry, until a survey
has measured a factor for each row and column, or for each entry of a vector. An entry gets the
smaller of its row's and its column's, which errs on the stable side. Most tensors never need this.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchdprox.gossip.reduction import nonzero_median
from torchdprox.optim.streaming.fragments import Fragment

UNEVEN = 256.0  # Of squares: s would be 16 times too large for the typical entry.
_NOISE = 2.0  # A factor that is closer to 1 is not applied.
_LONGEST_GAP = 32  # Exchanges between two surveys, since the gradients change.
_FEWEST, _SAMPLES = 8, 512  # Fewer entries have no typical one.


class Metric(NamedTuple):
    """What the workers have agreed on for one fragment."""

    factors: Tensor | None = None  # For each tile, its rows' and then its columns'.
    is_due: bool = False  # The next flight holds a survey.
    surveyed: int = 0  # At which exchange the last one did.

    def of(self, fragment: Fragment, at: int) -> Tensor | None:
        """Return the factors of one tile's entries."""
        if self.factors is None:
            return None
        shape = fragment.shapes[at]
        own = self.factors.to(fragment.device).split(_lengths(fragment))[at]
        own = torch.where((own > _NOISE) | (own < 1 / _NOISE), own, 1)
        if len(shape) < 2:
            return own.view(shape)
        return torch.minimum(own[: shape[0], None], own[shape[0] :]).view(shape)

    def after(self, fragment: Fragment, exchange: int, uneven: bool, survey: Tensor) -> Metric:
        """Take in a landing. Surveys soon come so seldom that their bytes do not count."""
        if not len(survey):
            is_needed = uneven or self.factors is not None
            return self._replace(
                is_due=is_needed and exchange >= self.surveyed + min(self.surveyed, _LONGEST_GAP)
            )
        gradients, moves = survey.chunk(2)
        ratios = (gradients / moves).sqrt().nan_to_num(0, 0, 0).split(_lengths(fragment))
        factors = torch.cat(list(map(_relative, ratios, fragment.shapes)))
        factors = torch.where(factors > 0, factors, 1)
        if self.factors is not None:  # One survey is noisy.
            factors = (factors * self.factors.to(factors)).sqrt()
        return Metric(factors, False, exchange + 1)


def margins(rows: Tensor) -> Tensor:
    """Return the mean squares of each worker's rows and columns, or the squares of a vector."""
    if rows.ndim < 3:
        return rows.reshape(len(rows), -1).square()
    squares = rows.flatten(2).square()
    return torch.cat([squares.mean(2), squares.mean(1)], dim=1).nan_to_num(0, 0, 0)


def unevenness(rows: Tensor, squares: Tensor) -> Tensor:
    """Return each worker's sum of `squares` over what its typical entry would give."""
    count = rows[0].numel()
    if count < _FEWEST:
        return torch.ones_like(squares)
    stride = count // _SAMPLES | 1  # An even one would keep to a few columns.
    typical = _typical(rows.reshape(len(rows), -1)[:, ::stride].abs())
    return (squares / (count * typical.square())).nan_to_num(1, 1)


def _relative(ratios: Tensor, shape: torch.Size) -> Tensor:
    """Divide by the ratio of a typical entry."""
    if not shape.numel():
        return ratios
    sides = [ratios] if len(shape) < 2 else ratios.tensor_split([shape[0]])
    return ratios / torch.cat([_typical(side.unsqueeze(0)) for side in sides]).amin()


def _typical(values: Tensor) -> Tensor:
    return nonzero_median(values).squeeze(1)


def _lengths(fragment: Fragment) -> list[int]:
    return [s.numel() if len(s) < 2 else s[0] + s[1:].numel() for s in fragment.shapes]
