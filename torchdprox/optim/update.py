"""The update, written once for both schedules, eager and compiled.

    y = (1 − τ) x + τ u                  the parameter, where the gradient is taken
    v = (1 − π) u + π y − γ (∇f(y) + c)  `propose`
    w = consensus(v)
    c = c + κ (v − w) / γ̄                `commit`, from here on
    u = prox(w, γ)
    x = (1 − θ) x + θ u

Only y and a multiple of u − x, the offset, are stored. Weights that a user loads therefore move
x and u with them. z is γ̄ times a running mean of the subgradient (w − u)/γ; see `delivery`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

Residual = Callable[[Tensor, Any, Tensor], None]


class Coefficients(NamedTuple):
    """The scalars of one step: floats, or 0-dim tensors in compiled code."""

    gamma: Any
    theta: Any
    weight_decay: Any
    momentum: Any  # (1 − π) u + π y = y + momentum · offset
    behind: Any  # x = y − behind · offset
    next_ahead: Any  # After the step, u = y + next_ahead · offset.
    pull: Any  # The message is v + pull · y; see `Plan.pull`.
    correction_rate: Any  # κ / γ̄
    z_retained: Any
    floor: Any  # Entries up to this size become zero, before they can turn subnormal.


def propose(
    y: Tensor, g: Tensor, offset: Tensor, c: Tensor | None, k: Coefficients, v: Tensor
) -> None:
    """Write the message into `v`, which may be `g`."""
    _add(y, -k.gamma, g, out=v)
    _accumulate(v, k.momentum, offset)
    _accumulate(v, k.pull - k.gamma * k.weight_decay, y)
    if c is not None:
        _accumulate(v, -k.gamma, c)


def commit(
    y: Tensor,
    v: Tensor,
    change: Tensor | None,
    offset: Tensor,
    c: Tensor | None,
    z: Tensor | None,
    k: Coefficients,
    residual: Residual | None,
    spare: Tensor,
) -> None:
    """Finish the step from the message and its `change` under consensus. Overwrites both."""
    w = v
    if change is not None:
        _accumulate(w, -k.pull, y)
        w.add_(change)
        if c is not None:
            _accumulate(c, -k.correction_rate, change)
    u = w
    if residual is not None and z is not None:
        residual(w, k.gamma, spare)
        u = w.sub_(spare)
        _blend(z, k.z_retained, k.theta, spare)
    x = _accumulate(y, -k.behind, offset)
    offset = _subtract(u, x, out=offset)
    _add(u, -k.next_ahead, offset, out=y)
    for tensor in (y, offset, c, z):
        if tensor is not None:
            _flush(tensor, k.floor)


# In eager code each helper is one pass that allocates nothing. Its `alpha` cannot be a tensor,
# and the compiler would build a new kernel for each float, hence the two forms.


def _add(a: Tensor, weight: Any, b: Tensor, out: Tensor) -> Tensor:
    if isinstance(weight, Tensor):
        return out.copy_(a + weight * b)
    return torch.add(a, b, alpha=weight, out=out)


def _subtract(a: Tensor, b: Tensor, out: Tensor) -> Tensor:
    return out.copy_(a - b) if torch.compiler.is_compiling() else torch.sub(a, b, out=out)


def _accumulate(a: Tensor, weight: Any, b: Tensor) -> Tensor:
    return _add(a, weight, b, out=a) if isinstance(weight, Tensor) or weight else a


def _blend(a: Tensor, retained: Any, weight: Any, b: Tensor) -> Tensor:
    if not isinstance(weight, Tensor) and retained == 1 - weight:
        return a.lerp_(b, weight)
    return _accumulate(a.mul_(retained), weight, b)


def _flush(a: Tensor, floor: Any) -> None:
    if isinstance(floor, Tensor):
        a.masked_fill_(a.abs() <= floor, 0)
    elif floor:
        torch.hardshrink(a, floor, out=a)
