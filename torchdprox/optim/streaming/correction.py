"""The correction c += κ p (d − q), where p turns a difference of moves into one of gradients.

Under Adam and its relatives, p is the inverse of the worker's own step size, for each row. The same
p weights the mean d, which keeps Σ w c = 0, and gives a row to the workers that train it. Under any
other optimizer, p is rms(g) / rms(q) for the whole tile, and the same on all workers.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdprox._device import constant, joined, upload
from torchdprox._shards import local_gradient
from torchdprox.gossip.reduction import Pieces, Precisions, Reduction, averaging_device, scale_runs
from torchdprox.optim.streaming import flights, inner_steps
from torchdprox.optim.streaming.batches import Batch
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

    def measure(self, g: Tensor) -> Tensor:
        """Return each tile's squared g. A gradient of zero is not the same as none at all."""
        floors = tuple(0 if tile.param.grad is None else 1e-37 for tile in self._fragment.tiles)
        return self._fragment.norms(g).square_().clamp_(min=constant(floors, g.dtype, g.device))

    def squares(self, gradients: Tensor, moves: Tensor) -> Tensor:
        """Return the fields of `Squares`, for each worker and tile."""
        rule, of_moves = self._rule, self._fragment.norms(moves)
        if rule.run.plan.strength:
            batches, c = rule.batches(self._fragment), rule.slot("correction")
            of_corrections = joined([batch.norms(batch.read(c)) for batch in batches])
        else:
            of_corrections = torch.zeros_like(of_moves)
        squares = [gradients.to(of_moves), of_moves.square_(), of_corrections.square_()]
        return rule.worker_ranks.total(torch.stack(squares, dim=2))

    def precisions(
        self, moves: Tensor, rates: float, sent: Tensor | None
    ) -> tuple[Precisions | None, Tensor]:
        """Return p, given the sum of the moves' learning rates, and each worker's mean p.

        That mean is clipped, or one spike in a worker's gradients would outweigh all others.
        """
        rule, fragment = self._rule, self._fragment
        by_entry, clip = rule.is_tiny, rule.context.options["clip"]
        if not (rule.run.plan.strength and inner_steps.is_adaptive(rule.inner)):
            return None, moves.new_zeros(len(moves), 1)
        stepped = [inner_steps.has_moments(rule.inner, tile.param) for tile in fragment.tiles]
        parts = [self._scales(batch, moves) for batch in rule.batches(fragment, stepped)]
        scales, longest = map(joined, zip(*parts, strict=True))
        p = scales.div_((longest / _LONGEST_STEP).clamp_(min=rates or math.inf))
        total, count = rule.worker_ranks.total(torch.stack([p, p.sign()]).sum(2, keepdim=True))
        level = total / count.clamp(min=1)
        if clip and self._memory["level"]:
            p /= (level / (clip * self._memory["level"])).clamp_(min=1)
        p = p.clamp_(min=longest.sign_().mul_(_FAINT))
        lengths = torch.cat([inner_steps.lengths(shape, by_entry) for shape in fragment.shapes])
        if sent is not None:
            before = pad(sent.cumsum(0, dtype=torch.int32), (1, 0))  # Sent entries before each.
            edges = upload(pad(lengths.cumsum(0), (1, 0)), sent.device)
            lengths = before[edges].diff().cpu()
        return Precisions.of(p, lengths) if lengths.any() else None, level

    def _scales(self, batch: Batch, moves: Tensor) -> tuple[Tensor, Tensor]:
        """Return the scale of each stretch's gradient, and its longest move."""
        inner, by_entry = self._rule.inner, self._rule.is_tiny
        longest = inner_steps.by_stretch(torch.amax, batch, moves[:, batch.entries].abs(), by_entry)
        if not inner_steps.has_moments(inner, batch.param):
            return torch.zeros_like(longest), longest
        return inner_steps.gradient_scales(inner, batch, by_entry=by_entry), longest

    def norm(self, squares: Tensor) -> Tensor:
        """Return the length of each worker's move. It is negated if the worker has no gradient.

        Those that only decay an expert must not set the median by which its trainer is clipped.
        """
        norm, tiles = squares[:, :, 1].sum(1).sqrt_(), self._fragment.tiles
        batches = self._rule.batches(self._fragment, [tile.param.grad is None for tile in tiles])
        gradients = (b.read(_dense_gradient) for b in batches if b.param.grad is not None)
        sizes = [
            torch.linalg.vector_norm(g, dim=1, keepdim=True, dtype=norm.dtype) for g in gradients
        ]
        trains = joined(sizes or [norm.new_zeros(len(norm), 1)]).any(1)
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
        device = averaging_device(self._rule.communicator, self._fragment.device)
        error = self._memory["error"].to(device, self._fragment.dtype, copy=True)
        return self._scaled(
            Tensor.div_, error, [gain or math.inf for gain in self._memory["gains"]]
        )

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
        rule.correct(self._fragment, landing.changes.pop(), memory["gains"])
        if result.error is None:
            return
        if flight.sent is None:
            error, earlier = (
                self._scaled(Tensor.mul_, result.error, memory["gains"]),
                memory["error"],
            )
            memory["error"] = error if earlier is None else error.add_(earlier.to(error))
        else:  # Under a mask, the pieces change from flight to flight.
            errors = result.pieces.spread(upload(result.error, self._fragment.device))
            weights, owners = rule.context.memory["weights"], result.pieces.owners
            errors = flights.unpacked(flight, errors)
            settle(rule, self._fragment, errors, weights, owners, memory["gains"])

    def _scaled(self, op: Callable[..., Any], errors: Tensor, gains: list[float]) -> Tensor:
        """Apply each tile's gain to the errors of the own pieces, in place."""
        if len(set(gains)) == 1:
            return op(errors, gains[0])
        pieces = Pieces(self._fragment.width, self._rule.communicator)
        runs, lengths, _ = pieces.runs(torch.tensor(self._fragment.sizes, device="cpu"))
        factors = upload(torch.tensor(gains, dtype=errors.dtype, device="cpu")[runs], errors.device)
        for error, *own in zip(errors, factors[pieces.owners], lengths[pieces.owners], strict=True):
            scale_runs(op, error[None], own[0][None], own[1])
        return errors


def settle(
    rule: StreamingUpdate,
    fragment: Fragment,
    errors: Tensor,
    weights: list[float],
    owners: slice,
    gains: list[float] | None = None,
) -> None:
    """Let the owners make up for their pieces' errors at once, each in its own correction."""
    errors *= prox_step.column([sum(weights) / weight for weight in weights[owners]], errors)
    rule.correct(fragment, errors, gains or [1.0] * len(fragment.tiles))


def _dense_gradient(param: Tensor) -> Tensor:
    gradient = local_gradient(param)
    assert gradient is not None
    return gradient.to_dense()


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
