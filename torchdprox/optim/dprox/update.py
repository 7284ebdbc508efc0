"""The update of both schedules, as passes that allocate nothing.

    y = (1 − τ) x + τ u                  the parameter, where the gradient is taken
    v = (1 − π) u + π y − γ (∇f(y) + c)  `propose`
    w = consensus(v)
    c = c + κ (v − w) / γ̄                `correct`
    u = prox(w, γ)                       `commit`, from here on
    x = (1 − θ) x + θ u

Only y and a multiple of u − x, the offset, are stored. Weights that a user loads therefore move
x and u with them. z is γ̄ times a running mean of the subgradient (w − u)/γ; see `delivery`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchdprox._device import flushed
from torchdprox.optim.engine.slots import Carry, Slot, State

Residual = Callable[[Tensor, float, Tensor], object]


class DProxState(State):
    offset = Slot(Carry.MEAN, masked=True)
    correction = Slot(Carry.BALANCED, drives=True)  # c
    subgradient = Slot(Carry.MEAN, drives=True)  # z
    anchor = Slot(Carry.MEAN, measured=True)  # y and its gradient, as `adaptive` last saw them.
    anchor_gradient = Slot(Carry.MEAN, measured=True)


class Coefficients(NamedTuple):
    """The scalars of one step. The fused kernels read them in this order."""

    gamma: float
    theta: float
    weight_decay: float
    momentum: float  # (1 − π) u + π y = y + momentum · offset
    behind: float  # x = y − behind · offset
    next_ahead: float  # After the step, u = y + next_ahead · offset.
    pull: float  # The message is v + pull · y; see `Plan.pull`.
    correction_rate: float  # κ / γ̄
    z_retained: float
    floor: float = 0.0  # Entries up to this size become zero, before they can turn subnormal.


def propose(
    k: Coefficients, y: Tensor, g: Tensor, offset: Tensor, c: Tensor | None, v: Tensor
) -> None:
    """Write the message into `v`, which may be `g`."""
    torch.add(y, g, alpha=-k.gamma, out=v).add_(offset, alpha=k.momentum)
    if share_of_y := k.pull - k.gamma * k.weight_decay:
        v.add_(y, alpha=share_of_y)
    if c is not None:
        v.sub_(c, alpha=k.gamma)


def correct(
    k: Coefficients, y: Tensor, v: Tensor, change: Tensor, c: Tensor | None, w: Tensor
) -> None:
    """Write the consensus into `w`, given the `change` that gossip made to the message."""
    torch.add(v, change, out=w)
    if k.pull:
        w.sub_(y, alpha=k.pull)
    if c is not None:
        c.sub_(change, alpha=k.correction_rate)
        _flush(k, c)


def commit(
    k: Coefficients,
    y: Tensor,
    w: Tensor,
    offset: Tensor,
    z: Tensor | None,
    residual: Residual | None,
    spare: Tensor,
) -> None:
    """Apply the prox to `w`, which is overwritten, and move on to the next y."""
    if residual is not None and z is not None:
        residual(w, k.gamma, spare)
        w.sub_(spare)
        if k.z_retained == 1 - k.theta:
            z.lerp_(spare, k.theta)  # One pass instead of two.
        else:
            z.mul_(k.z_retained).add_(spare, alpha=k.theta)
        _flush(k, z)
    u, x = w, y.sub_(offset, alpha=k.behind)
    torch.sub(u, x, out=offset)
    torch.sub(u, offset, alpha=k.next_ahead, out=y)
    _flush(k, y, offset)


def _flush(k: Coefficients, *tensors: Tensor) -> None:
    for tensor in tensors if k.floor else ():
        flushed(tensor, k.floor, out=tensor)
