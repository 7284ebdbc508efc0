"""Finds the basis in which the mean loss has a curvature of about 1 along every axis.

The closure gives only gradients, so curvature comes from their differences. Every decision rests
on means over all workers, and all ranks therefore take the same ones.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchdprox.convex.basis import Basis, spread
from torchdprox.convex.objective import Objective
from torchdprox.convex.problem import on_host
from torchdprox.gossip.pickles import plain_data_only

TOLERATED_SPREAD = 32.0
_TOLERATED_COLLINEARITY = 100.0
_PROBES, _PASSES = 8, 24
_FIRST_STEP, _LONGEST_STEP, _GROWTH = 1e-4, 1e16, 1e4
_FINEST_RESOLUTION = 1e11
_MOST_PIVOTS, _LARGEST_SHEAR = 64, 1 << 24


class Units(NamedTuple):
    """What is known of a badly scaled problem."""

    basis: Basis
    start: Tensor  # The point at which it was measured, as one row.
    spread: float  # The ratio of the largest feature to the smallest.
    collinearity: float = 1.0  # Such as the ratio of a feature's mean to its deviation.
    lost_digits: bool = False  # Whether that ratio is more than the dtype can resolve.


@torch.no_grad()
def measure(objective: Objective) -> Units | None:
    """Return None if the problem is well scaled as it is, or has no curvature to measure."""
    with objective.restoring():
        probe = _Probe(objective, _pulled_in(objective))
        first = torch.full_like(probe.start[0], _FIRST_STEP)
        longest = torch.full_like(first, _LONGEST_STEP)
        if (found := probe.equilibrate(Basis.diagonal(first), longest)) is None:
            return None
        steps, curved, length = found
        # An entry on which the loss does not depend can bear any step.
        plain = torch.where(curved, steps, steps[curved].max())
        units = Units(Basis.diagonal(plain / length), probe.start, spread(plain))
        if pivots := _pivots(objective, curved):
            units = _decoupled(units, probe, probe.decouple(plain, pivots, length), plain)
    tolerable = units.spread <= TOLERATED_SPREAD and units.collinearity <= _TOLERATED_COLLINEARITY
    return None if tolerable else units


def _decoupled(units: Units, probe: _Probe, sheared: Basis, steps: Tensor) -> Units:
    """Measure the scales again, now that the pivots have absorbed what they can."""
    # Features that are collinear to the last digit keep their scale. In a short dtype, though, one
    # that dwarfs its pivot is more likely a time, whose last digits are worth a closer look.
    is_short = probe.resolution < _FINEST_RESOLUTION
    is_time = (sheared.shear.abs().amax(0) > probe.resolution) & is_short
    reach = torch.where(is_time, 32.0, 1.0) * probe.resolution
    if (found := probe.equilibrate(sheared, steps * reach)) is None:
        return units
    steps, curved, length = found
    before = units.basis.scale
    scale = torch.where(curved, steps / length, torch.where(is_time, before * reach, before))
    return units._replace(
        basis=replace(sheared, scale=scale),
        collinearity=float((scale / before).max()),
        lost_digits=bool((is_time & ~curved).any()),
    )


def _pulled_in(objective: Objective) -> Tensor:
    """Return the workers' mean, shrunk for as long as that more than halves the loss.

    Random initial weights on a large feature give absurd predictions, and saturate some losses.
    """

    def loss_at(point: Tensor) -> float:
        with plain_data_only():
            return sum(objective.communicator.gather(objective.probe(point)[0]))

    point = objective.mean(objective.point())
    loss = loss_at(point) if point.any() else math.nan
    while loss > 0 and 0 <= (closer := loss_at(point / 8)) < loss / 2:
        point, loss = point / 8, closer
    return point


def _pivots(objective: Objective, curved: Tensor) -> list[int]:
    """Return unpenalised columns. Those of tensors with the fewest, such as biases, come first."""
    usable = objective.free() & curved.cpu()
    columns = torch.arange(len(usable), device="cpu").split(objective.sizes)
    pivots: list[int] = []
    for own in sorted((own[usable[own]] for own in columns), key=len):
        if len(pivots) + len(own) <= min(_MOST_PIVOTS, _LARGEST_SHEAR // len(usable)):
            pivots += own.tolist()
    return pivots


class _Probe:
    """Steps away from one point. In the bases that it works with, the scales are the steps.

    Attributes:
        resolution: How much longer a step may get by decoupling, before rounding error is all that
            answers it.
    """

    def __init__(self, objective: Objective, start: Tensor) -> None:
        self._objective, self.start = objective, start
        self._gradient = objective.probe(start)[1]
        # Long enough to stand clear of rounding error, and short enough to see a quadratic.
        self._share = max(0.05, 32 * objective.precision)
        self.resolution = min(
            _FINEST_RESOLUTION, max(4.0, self._share / (256 * objective.precision))
        )

    def equilibrate(self, basis: Basis, longest: Tensor) -> tuple[Tensor, Tensor, float] | None:
        """Adjust the steps until random ones move every entry of the gradient equally.

        Returns:
            The steps, a mask of the entries that answered a step below `longest`, and the length
            that each step has where the curvature is 1. None if no entry answered.
        """
        objective, found = self._objective, None
        for _ in range(_PASSES):
            steps = basis.scale
            slope = objective.mean(basis.gradient(self._gradient).abs())[0]
            if not slope.isfinite().all():
                break
            response = self._typical_response(basis)
            if not response.isfinite().all():
                basis = replace(basis, scale=steps / 64)
                continue
            answered = response > 2 * objective.precision * slope
            wanted = steps * _GROWTH
            if (usable := answered & (steps < longest)).any():
                root = response.sqrt()
                extent = slope / root + basis.coordinates(self.start)[0].abs() * root
                length = self._share * _rms(extent[usable]) or _rms(root[usable])
                ideal = steps * (length / root)
                wanted = torch.where(answered, ideal.clamp(steps / _GROWTH, wanted), wanted)
                if (curved := answered & (ideal < longest)).any():
                    found = ideal, curved, length
            wanted = wanted.minimum(longest)
            if float((wanted / steps).log2().abs().max()) < 1:
                break
            basis = replace(basis, scale=wanted)
        return found

    def decouple(self, steps: Tensor, pivots: list[int], length: float) -> Basis:
        """Make each pivot in turn absorb what it can of all later entries, as in Gram–Schmidt."""
        shear = steps.new_zeros(len(pivots), len(steps))
        basis = Basis(steps.clone(), torch.tensor(pivots, device=steps.device), shear)
        for row, pivot in enumerate(pivots):
            response = self._response_along(basis, pivot, length**2)
            if response is None:
                continue
            ratios = (response / response[pivot]) * (basis.scale[pivot] / basis.scale)
            ratios[pivots[: row + 1]] = 0
            shear -= shear[:, pivot].outer(ratios)
            shear[row] -= ratios
        return basis

    def _response_along(self, basis: Basis, column: int, energy: float) -> Tensor | None:
        """Lengthen one step of the basis until the gradient answers it, if it ever does."""
        axis = torch.zeros_like(self.start)
        axis[0, column] = 1
        room = self.resolution
        while (response := self._response(basis, axis)).isfinite().all():
            share = float(response[column]) / energy
            if share > 1 / 4:
                return response
            if room <= 1:
                break
            growth = min(room, max(share, _GROWTH**-2) ** -0.5)
            basis.scale[column] *= growth
            room /= growth
        return None

    def _typical_response(self, basis: Basis) -> Tensor:
        generator = torch.Generator().manual_seed(0)
        total = torch.zeros_like(self.start[0])
        for _ in range(_PROBES):
            draw = (
                torch.rand(self.start.shape, generator=generator, dtype=torch.float32, device="cpu")
                - 0.5
            )
            direction = (draw + draw.sign() * 0.75).to(self.start)
            total += self._response(basis, direction).abs()
        return total / _PROBES

    def _response(self, basis: Basis, direction: Tensor) -> Tensor:
        gradient = self._objective.probe(self.start + basis.weights(direction))[1]
        return self._objective.mean(basis.gradient(gradient - self._gradient))[0]


def _rms(values: Tensor) -> float:
    return float(on_host(values).square().mean().sqrt())
