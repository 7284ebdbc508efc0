"""The correction c += κ p (d − q), where p turns a difference of moves into one of gradients.

Under Adam and its relatives, p is the inverse of the worker's own step size, for each row. The same
p weights the mean d, which keeps Σ w c = 0, and gives a row to the workers that train it. Under any
other optimizer, p is rms(g) / rms(q) for the whole tile, and the same on all workers.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchdprox._shards import local_gradient
from torchdprox.gossip.reduction import Pieces, Precisions, Reduction
from torchdprox.optim.engine.bucket import present
from torchdprox.optim.streaming import flights, inner_steps
from torchdprox.optim.streaming.flights import Flight, Landing, Squares
from torchdprox.optim.streaming.fragments import Fragment
from torchdprox.optim.streaming.rule import StreamingUpdate
from torchdprox.optim.wrapping import prox_step

_ADAPTIVE_KAPPA = 0.08
_LOWEST, _HIGHEST, _SLOPE, _COOLING = 0.01, 0.15, 0.1, 0.85  # Of κ under other optimizers.
_RATE = 0.2  # Of the running means, for each exchange.
_CORRECTION_SHARE = 0.5
_FAINT = 1e-24  # The precision of a move that no gradient caused. It counts if no other does.
_LONGEST_STEP = 4  # Times the rate. An edit at every step can move a weight further than Adam does.


class Correction:
    """Serves one fragment, whose `memory` it keeps up to date."""

    def __init__(self, rule: StreamingUpdate, fragment: Fragment, memory: Any) -> None:
        self._rule, self._fragment, self._memory = rule, fragment, memory

    def measure(self, gradients: Sequence[Tensor]) -> Tensor:
        """Return each tile's squared g. A gradient of zero is not the same as none at all."""
        squares = (
            prox_step.squares(g).clamp(min=0 if tile.param.grad is None else 1e-37)
            for tile, g in zip(self._fragment.tiles, gradients, strict=True)
        )
        return torch.stack(list(squares), dim=1)

    def squares(self, gradients: Tensor, moves: Sequence[Tensor]) -> Tensor:
        """Return the fields of `Squares`, for each worker and tile."""
        rule, of_corrections = self._rule, []
        of_moves = torch.stack(list(map(prox_step.squares, moves)), dim=1)
        for tile in self._fragment.tiles:
            c = rule.state_of(tile.param).correction
            own = of_moves[:, :0] if c is None else present(tile.of(c), rule.communicator)
            of_corrections.append(prox_step.squares(own))
        squares = [gradients.to(of_moves), of_moves, torch.stack(of_corrections, dim=1)]
        return rule.worker_ranks.total(torch.stack(squares, dim=2))

    def precisions(
        self, moves: Sequence[Tensor], rates: float, sent: Tensor | None
    ) -> tuple[Precisions | None, Tensor]:
        """Return p, given the sum of the moves' learning rates, and each worker's mean p.

        That mean is clipped, or one spike in a worker's gradients would outweigh all others.
        """
        rule, fragment = self._rule, self._fragment
        by_entry, clip = rule.is_tiny, rule.context.options["clip"]
        if not (rule.run.plan.strength and inner_steps.is_adaptive(rule.inner)):
            return None, moves[0].new_zeros(len(moves[0]), 1)
        scales = [
            inner_steps.gradient_scales(rule.inner, tile, q, by_entry=by_entry)
            for tile, q in zip(fragment.tiles, moves, strict=True)
        ]
        longest = torch.cat([inner_steps.in_stretches(q, by_entry).abs().amax(2) for q in moves], 1)
        p = torch.cat(scales, dim=1) / (longest / _LONGEST_STEP).clamp(min=rates or math.inf)
        total, count = rule.worker_ranks.total(torch.stack([p, p.sign()]).sum(2, keepdim=True))
        level = total / count.clamp(min=1)
        if clip and self._memory["level"]:
            p *= (clip * self._memory["level"] / level).clamp(max=1)
        p = torch.where(longest > 0, p.clamp(min=_FAINT), p)
        precisions = Precisions.of(p, torch.cat([inner_steps.lengths(q, by_entry) for q in moves]))
        if sent is not None:
            lengths = precisions.stretches()[sent].cpu().bincount(minlength=p.shape[1])
            precisions = precisions._replace(lengths=lengths)
        return precisions if precisions.lengths.any() else None, level

    def norm(self, squares: Tensor) -> Tensor:
        """Return the length of each worker's move. It is negated if the worker has no gradient.

        Those that only decay an expert must not set the median by which its trainer is clipped.
        """
        norm = squares[:, :, 1].sum(1).sqrt()
        trains = torch.zeros_like(norm, dtype=torch.bool)
        for tile in self._fragment.tiles:
            if (gradient := local_gradient(tile.param)) is not None:
                rows = present(tile.of(gradient.to_dense()), self._rule.communicator)
                trains |= prox_step.squares(rows) > 0
        return torch.where(self._rule.worker_ranks.any(trains), norm, -norm)

    def least_median(self) -> float:
        """Return the length of a move that clipping must allow: that which a part of c would cause.

        Otherwise a majority with like data would settle at its own optimum, where its moves vanish,
        and the others would be clipped to nothing before the correction had learnt of them.
        """
        moves = (c * q / g for g, q, c in self._memory["squares"] if g)
        return _CORRECTION_SHARE * math.sqrt(sum(moves))

    def feedback(self) -> Tensor | None:
        """Return the error that this worker's piece of the next d is to make up for."""
        if self._memory["error"] is None:
            return None
        gains = self._pieces().own(self._gains())
        return torch.where(gains != 0, self._memory["error"].to(gains) / gains, 0)

    def update(self, flight: Flight, landing: Landing, result: Reduction) -> None:
        rule, memory = self._rule, self._memory
        age = flight.step // rule.every - memory["met"] // rule.every
        memory["level"] = landing.level
        for at, tile in enumerate(self._fragment.tiles):
            gain = 0.0 if flight.precisions is None else _ADAPTIVE_KAPPA
            if landing.squares[at].move:  # At a rate of zero, rms(g) / rms(q) would grow for ever.
                pairs = zip(memory["squares"][at], landing.squares[at], strict=True)
                memory["squares"][at] = tuple(old + _RATE * (new - old) for old, new in pairs)
                gain = gain or _gain(Squares(*memory["squares"][at]), age)
            memory["gains"][at] = prox_step.sign(tile.group) * gain
            rule.correct(tile, landing.changes[at], memory["gains"][at])
        if result.error is None:
            return
        if flight.sent is None:
            error, earlier = result.error * result.pieces.own(self._gains()), memory["error"]
            memory["error"] = error if earlier is None else error + earlier.to(error)
        else:  # Under a mask, the pieces change from flight to flight.
            errors = flights.unpacked(flight, result.pieces.spread(result.error))
            weights = rule.context.memory["weights"]
            settle(rule, self._fragment, errors.mul_(self._gains()), weights, result.pieces.owners)

    def _pieces(self) -> Pieces:
        return Pieces(sum(self._fragment.sizes), self._rule.communicator)

    def _gains(self) -> Tensor:
        """Return the gain of each entry of the fragment."""
        fragment = self._fragment
        gains = torch.empty(sum(fragment.sizes), dtype=fragment.dtype, device=fragment.device)
        for part, gain in zip(gains.split(fragment.sizes), self._memory["gains"], strict=True):
            part.fill_(gain)
        return gains


def settle(
    rule: StreamingUpdate, fragment: Fragment, errors: Tensor, weights: list[float], owners: slice
) -> None:
    """Let the owners make up for their pieces' errors at once, each in its own correction."""
    for error, weight in zip(errors, weights[owners], strict=True):
        error *= sum(weights) / weight
    for tile, error in zip(fragment.tiles, fragment.split(errors), strict=True):
        rule.correct(tile, error, 1)


def _gain(means: Squares, exchanges: int) -> float:
    """Return κ rms(g) / rms(q).

    κ is high at first, and where c has turned out large beside g, as on unlike labels. Where g is
    mostly noise, a high κ would only fill c with it.
    """
    if not (means.gradient and means.move):
        return 0.0
    kappa = _SLOPE * math.sqrt(means.correction / means.gradient)
    kappa = min(_HIGHEST, max(kappa, _LOWEST, _HIGHEST * _COOLING**exchanges))
    return kappa * math.sqrt(means.gradient / means.move)
