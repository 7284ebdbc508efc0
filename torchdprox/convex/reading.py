"""How far all workers together are from a solution."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch

from torchdprox.convex.basis import Basis
from torchdprox.convex.objective import Objective
from torchdprox.convex.problem import as_number, on_host
from torchdprox.gossip.pickles import plain_data_only
from torchdprox.optim.engine.bucket import by_worker, working_dtype


class Reading(NamedTuple):
    stationarity: float  # The norm of the proximal gradient at the workers' mean.
    gradient: float  # The largest norm of a worker's own gradient.
    spread: float  # The largest distance of a worker from the mean.
    norm: float
    step: float  # 1/L, in the units of the norms above.
    loss: float
    bytes_sent: int


@torch.no_grad()
def read(objective: Objective, loss: Any, gauge: Basis | None) -> Reading:
    """Read the parameters and their gradients, in the coordinates of `gauge` if there is one."""
    communicator = objective.communicator
    if all(param.grad is None for param in objective.params):
        raise ValueError("The closure left no gradient. It must call backward() on the loss.")

    parts = []
    for param, group, prox in zip(
        objective.params, objective.groups, objective.operators, strict=True
    ):
        y = by_worker(param, communicator).to(working_dtype(param))
        gradient = float(group["weight_decay"]) * y
        if param.grad is not None:
            gradient += by_worker(param.grad.to_dense(), communicator)
        mean, direction = objective.mean(torch.stack([y, gradient], dim=1)).unbind(1)
        step = float(group["lr"]) or 1.0
        if prox is not None and gauge is None:
            direction = (mean - prox.stacked(mean - step * direction, step)) / step
        elif prox is not None:
            # The same, except that a step too short to move a weight does not hide its gradient.
            prox.residual(mean - step * direction, step, pull := torch.empty_like(mean))
            direction = direction + pull / step
        parts.append((direction.expand_as(y), gradient, y - mean, mean.expand_as(y)))

    rows = [objective.flatten(tensors) for tensors in zip(*parts, strict=True)]
    step = max(float(group["lr"]) for group in objective.groups) or 1.0
    if gauge is not None:
        rows, step = [*map(gauge.gradient, rows[:2]), *map(gauge.coordinates, rows[2:])], 1.0
    own = [float(on_host(row).square().sum(1).amax().sqrt()) for row in rows]
    with plain_data_only():
        shares = communicator.gather((own, as_number(loss), communicator.bytes_sent))
    norms, losses, sent = zip(*shares, strict=True)
    largest = torch.tensor(norms, dtype=torch.float64, device="cpu").amax(0).tolist()
    return Reading._make([*largest, step, sum(losses) / communicator.size, sum(sent)])
