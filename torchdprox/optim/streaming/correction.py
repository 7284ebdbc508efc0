"""The correction c += κs (d − q): what is measured for its gain, and how Σc stays zero."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdprox.gossip.reduction import Pieces, Reduction
from torchdprox.optim.engine.bucket import present
from torchdprox.optim.streaming import flights, metric
from torchdprox.optim.streaming.flights import Flight, Landing
from torchdprox.optim.streaming.fragments import Fragment
from torchdprox.optim.streaming.gain import Squares, gain
from torchdprox.optim.streaming.metric import Metric
from torchdprox.optim.streaming.rule import StreamingUpdate
from torchdprox.optim.wrapping import prox_step


class Gradients(NamedTuple):
    """Of g at the anchor, before local steps have flattened its steep directions."""

    squares: Tensor  # For each worker and tile.
    unevenness: Tensor
    margins: Tensor | None  # If a survey is due.


class Correction:
    """Serves one fragment, whose `memory` it keeps up to date."""

    def __init__(self, rule: StreamingUpdate, fragment: Fragment, memory: Any) -> None:
        self._rule, self._fragment, self._memory = rule, fragment, memory
        self._metric = Metric(*memory["metric"])

    def measure(self, gradients: Sequence[Tensor]) -> Gradients:
        """Take each tile's g."""
        squares, unevenness = [], []
        for at, (tile, g) in enumerate(zip(self._fragment.tiles, gradients, strict=True)):
            total = prox_step.squares(g := self._evened(at, g))
            unevenness.append(metric.unevenness(g, total))
            # A gradient of zero is not the same as none at all.
            squares.append(total if tile.param.grad is None else total.clamp(min=1e-37))
        margins = _margins(gradients) if self._metric.is_due else None
        return Gradients(torch.stack(squares, dim=1), torch.stack(unevenness, dim=1), margins)

    def report(self, seen: Gradients, moves: Sequence[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        """Return each tile's `Squares`, whether any is uneven, and the survey if one is due."""
        rule, of_moves, of_corrections, unevenness = self._rule, [], [], []
        for at, (tile, q) in enumerate(zip(self._fragment.tiles, moves, strict=True)):
            of_moves.append(prox_step.squares(q))
            unevenness.append(metric.unevenness(q, of_moves[-1]))
            if (c := rule.state_of(tile.param).correction) is None:
                of_corrections.append(torch.zeros_like(of_moves[-1]))
            else:
                own = present(tile.of(c), rule.communicator)
                of_corrections.append(prox_step.squares(self._evened(at, own)))
        q_squares, c_squares = torch.stack(of_moves, dim=1), torch.stack(of_corrections, dim=1)
        excess = seen.unevenness.to(q_squares) / torch.stack(unevenness, dim=1).clamp(min=1)
        is_uneven = (excess > metric.UNEVEN) & (self._metric.factors is None)
        excess = torch.where(is_uneven, excess, 1)
        squares = torch.stack([seen.squares.to(excess) / excess, q_squares, c_squares / excess], 2)
        survey = q_squares[:, :0]
        if self._metric.is_due:
            of_q = _margins(moves)
            survey = torch.cat(
                [of_q * 0 if seen.margins is None else seen.margins.to(of_q), of_q], 1
            )
        return rule.worker_ranks.total(squares), is_uneven.any(1), survey

    def feedback(self, length: int) -> Tensor | None:
        """Return the error in units of weights, for this worker's piece of the next d."""
        if self._memory["error"] is None:
            return None
        gains = Pieces(length, self._rule.communicator).own(self._gains())
        return torch.where(gains != 0, self._memory["error"].to(gains) / gains, 0)

    def update(self, flight: Flight, landing: Landing, result: Reduction) -> None:
        rule, fragment, memory = self._rule, self._fragment, self._memory
        exchange = flight.step // rule.every
        age = exchange - memory.get("met", 0) // rule.every
        for at, (tile, change) in enumerate(zip(fragment.tiles, landing.changes, strict=True)):
            if not landing.squares[at].move:  # As at a rate of zero, where s would grow for ever.
                memory["gains"][at] = 0.0
                continue
            means = Squares(*memory["squares"][at]).towards(landing.squares[at])
            memory["squares"][at] = tuple(means)
            memory["gains"][at] = prox_step.sign(tile.group) * gain(means, age)
            if (factors := self._metric.of(fragment, at)) is not None:
                change *= factors
            rule.correct(tile, change, memory["gains"][at])
        if result.error is not None and flight.sent is None:
            error = result.error * result.pieces.own(self._gains())
            memory["error"] = (
                error if memory["error"] is None else error + memory["error"].to(error)
            )
        elif result.error is not None:  # Under a mask, the pieces change from flight to flight.
            errors = flights.unpacked(flight, result.pieces.spread(result.error))
            self._settle(errors.mul_(self._gains()), result.pieces)
        memory["metric"] = tuple(
            self._metric.after(fragment, exchange, landing.uneven, landing.survey)
        )
        if len(landing.survey) and memory["error"] is not None:  # New factors would distort it.
            self._settle(result.pieces.spread(memory["error"]), result.pieces)
            memory["error"] = None

    def _settle(self, errors: Tensor, pieces: Pieces) -> None:
        """Let each owner make up for its piece's error at once, in its own correction."""
        for tile, error in zip(self._fragment.tiles, self._fragment.split(errors), strict=True):
            self._rule.correct(tile, error, pieces.count)

    def _gains(self) -> Tensor:
        """Return κs for each entry of the fragment."""
        fragment = self._fragment
        gains = torch.empty(1, sum(fragment.sizes), dtype=fragment.dtype, device=fragment.device)
        for at, part in enumerate(fragment.split(gains)):
            part.fill_(self._memory["gains"][at])
            if (factors := self._metric.of(fragment, at)) is not None:
                part *= factors
        return gains[0]

    def _evened(self, at: int, rows: Tensor) -> Tensor:
        factors = self._metric.of(self._fragment, at)
        return rows if factors is None else rows / factors


def _margins(tiles: Sequence[Tensor]) -> Tensor:
    return torch.cat([metric.margins(rows) for rows in tiles], dim=1)
