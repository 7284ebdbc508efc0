"""A badly scaled problem, restated in coordinates in which it is easy."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchdprox.convex.basis import Basis, spread
from torchdprox.convex.objective import Objective
from torchdprox.convex.smoothness import estimate_smoothness
from torchdprox.convex.units import TOLERATED_SPREAD, Units
from torchdprox.gossip.pickles import plain_data_only
from torchdprox.optim.dprox.optimizer import DProx
from torchdprox.optim.participant import Participant
from torchdprox.prox import Operator

_LARGEST_MARGIN = 100.0
_FIRST_REVIEW = 40


def can_rescale(objective: Objective) -> bool:
    """Whether the steps are ours to choose, and other steps would have the same fixed points."""
    return Participant(objective.optimizer).method == "DProx.from_constants" and all(
        op is None or op.convex or op.elementwise for op in objective.operators
    )


class Rescaled:
    """An optimizer of its own for the coordinates z. The user's closure still sees the weights.

    Attributes:
        objective: The problem in z.
        leftover: The scaling that the operators did not allow, if it matters.
    """

    def __init__(self, original: Objective, units: Units) -> None:
        self._original = original
        communicator, ideal = original.communicator, units.basis.scale
        scale = _allowed(ideal, original.blocks())
        self._basis = basis = replace(units.basis, scale=scale)
        self.leftover = (
            Basis.diagonal(ideal / scale) if spread(ideal / scale) > TOLERATED_SPREAD else None
        )

        start = basis.coordinates(units.start)
        with original.restoring():
            # Keep any margin that the user's L has over the curvature that can be measured here.
            plain = self._curvatures(Basis.diagonal(torch.ones_like(scale)), units.start)
            allowed = max(plain) * min(float(group["lr"]) for group in original.groups)
            margin = 1 / min(1.0, max(allowed, 1 / _LARGEST_MARGIN))
            found = self._curvatures(basis, start)
            if start.any():  # A logistic loss is steepest at zero.
                found = list(map(max, found, self._curvatures(basis, torch.zeros_like(start))))
        self._smoothness = [margin * L for L in found] if any(found) else [margin] * len(found)
        self._next_review = _FIRST_REVIEW
        z = self._variable(start)
        optimizer = DProx.from_constants(
            [z],
            self._smoothness,
            mu=0,
            prox=_ScaledProx(original, scale),
            communicator=communicator,
            rounds=original.optimizer.rounds,
        )
        self.objective = Objective(optimizer, self._closure(z, basis, original.evaluate))

    def review(self, step: int) -> None:
        """Now and then, shorten the step if the loss has turned out steeper than at the start."""
        if step < self._next_review:
            return
        self._next_review = 2 * step
        found = self._curvatures(self._basis, self.objective.mean(self.objective.point()))
        if any(now > 1.2 * before for now, before in zip(found, self._smoothness, strict=True)):
            self._smoothness = [max(*found, *self._smoothness)] * len(found)
            self.objective.groups[0]["lr"] = 1 / self._smoothness[0]

    def hand_over(self) -> None:
        """Put the finalized result into the user's parameters, as the start of a fresh run."""
        self.objective.optimizer.finalize()
        self._original.move_to(self._basis.weights(self.objective.point()[:1]))
        self._original.optimizer.state.clear()

    def _variable(self, row: Tensor) -> Tensor:
        communicator = self._original.communicator
        z = row.repeat(communicator.size, 1) if communicator.rank is None else row[0].clone()
        return z.requires_grad_()

    def _closure(
        self, z: Tensor, basis: Basis, evaluate: Callable[[Tensor], tuple[float, Tensor]]
    ) -> Callable[[], float]:
        def closure() -> float:
            loss, gradient = evaluate(basis.weights(z.detach().view(-1, z.shape[-1])))
            z.grad = basis.gradient(gradient).view(z.shape)
            return loss

        return closure

    def _curvatures(self, basis: Basis, row: Tensor) -> list[float]:
        """Return every worker's L at one point, or 0 where its loss is flat or undefined."""
        communicator, z = self._original.communicator, self._variable(row)
        closure, own = (
            self._closure(z, basis, self._original.probe),
            [0.0] * communicator.local_workers,
        )
        with contextlib.suppress(ValueError):
            own = estimate_smoothness([z], closure, communicator=communicator, iterations=20)
        with plain_data_only():
            return [L for share in communicator.gather(own) for L in share]


def _allowed(scale: Tensor, blocks: Tensor) -> Tensor:
    """Give each block its smallest scale, as a power of two, which keeps bounds exact."""
    own = scale.cpu()
    smallest = own.new_zeros(2 * len(own)).scatter_reduce(
        0, blocks, own, "amin", include_self=False
    )
    return smallest[blocks].log2().round().exp2().to(scale.device)


class _ScaledProx(Operator):
    """The prox of z ↦ g(scale · z): that of g at step · scale², once for each distinct scale."""

    def __init__(self, objective: Objective, scale: Tensor) -> None:
        self._scale, self._sizes = scale, objective.sizes
        self._parts = [
            (op, own.view(shape), own[~free.to(own.device)].unique().tolist())
            for op, shape, own, free in zip(
                objective.operators,
                objective.shapes,
                scale.split(self._sizes),
                objective.free().split(self._sizes),
                strict=True,
            )
        ]

    def __call__(self, v: Tensor, step: float) -> Tensor:
        return self.stacked(v.unsqueeze(0), step).squeeze(0)

    def stacked(self, v: Tensor, step: float) -> Tensor:
        results = []
        pieces = (v * self._scale).split(self._sizes, dim=1)
        for piece, (op, scale, levels) in zip(pieces, self._parts, strict=True):
            result = weights = piece.reshape(len(v), *scale.shape)
            for level in levels:
                assert op is not None
                result = torch.where(scale == level, op.stacked(weights, step * level**2), result)
            results.append(result.reshape(len(v), -1))
        return torch.cat(results, dim=1) / self._scale
