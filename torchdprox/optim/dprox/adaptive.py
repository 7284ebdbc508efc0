"""Fits the momentum to the curvature that the run meets, where that is better than the stated μ."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

from torch import Tensor

from torchdprox._device import widest_float
from torchdprox.gossip.communicator import Communicator
from torchdprox.optim.dprox.schedules import Group, Progress, paper_theta
from torchdprox.optim.engine.bucket import Bucket

_SHORTEST_WINDOW = 20
_LARGEST_DROP = 16
_SMALLEST_QUANTISED_DROP = 1.5


class Measurement:
    """The secant curvature ⟨Δ∇f, Δy⟩ / ‖Δy‖² since the last measurement, over all workers.

    Over a window of 1/θ steps the slowest direction dominates Δy, so the secant approaches the
    curvature that limits the rate. An estimate that is too high lets a slower direction take
    over, which lowers the next one. Ranks share two numbers for it.
    """

    def __init__(self, gradients: Mapping[Bucket, Tensor], communicator: Communicator) -> None:
        self._points = [
            (bucket, bucket.weights().clone(), gradient.clone())
            for bucket, gradient in gradients.items()
        ]
        self._quantised = communicator.compression is not None
        rise = run = 0.0
        for bucket, y, gradient in self._points:
            move = (y - bucket.state.anchor).to(widest_float(y.device))
            rise += float((move * (gradient - bucket.state.anchor_gradient)).sum())
            run += float(move.square().sum())
        rise, run = map(sum, zip(*communicator.gather((rise, run)), strict=True))
        self._curvature = rise / run if run else math.nan

    def retune(self, group: Group, progress: Progress) -> Progress:
        """Return the progress of a schedule that has settled at the measured μ."""
        lr = float(group["lr"])
        if not (math.isfinite(self._curvature) and progress.curvature and lr):
            return progress
        # Half the secant, since it overestimates, and since too little momentum costs the most.
        estimate = max(self._curvature / 2, progress.curvature / _LARGEST_DROP, 1e-16 / lr)
        mu = max(float(group["mu"]), min(estimate, 1 / (4 * lr)))
        # A new step makes the messages jump, and quantising the jump adds noise that reads as high
        # curvature. Accepting only clear drops keeps the number of jumps finite.
        if self._quantised and 0 < progress.measured_mu < _SMALLEST_QUANTISED_DROP * mu:
            return progress
        tau = paper_theta(lr, mu)
        # The velocity is θ (u − x). It must not jump when θ grows.
        scale = progress.scale * min(1.0, progress.tau / tau)
        return progress._replace(tau=tau, scale=scale, peak=0.0, curvature=mu, measured_mu=mu)

    def keep(self) -> None:
        """Make the measured point the start of the next window."""
        for bucket, y, gradient in self._points:
            bucket.state.anchor.copy_(y)
            bucket.state.anchor_gradient.copy_(gradient)


def window(progress: Sequence[Progress]) -> int:
    """Return the number of steps until the next measurement."""
    slowest = min((item.tau for item in progress if item.tau), default=1.0)
    return max(_SHORTEST_WINDOW, int(1 / slowest))
