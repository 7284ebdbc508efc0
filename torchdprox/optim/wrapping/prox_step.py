"""The prox and its step γ, which comes from the steps that the inner optimizer is seen to take.

No fixed point of a convex operator depends on γ. It must be several times the distance that a unit
gradient moves a weight between two exchanges, or the subgradient of a zero weight overshoots. So
each worker keeps, for each parameter, the sums of its squared moves and of its squared gradients.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchdprox._device import upload
from torchdprox._shards import is_sharded
from torchdprox.optim.engine.bucket import apply_prox
from torchdprox.optim.engine.parameters import Group
from torchdprox.prox.by_shape import operator_for

# Momentum makes one noisy step about a quarter of the distance that its gradient causes in all.
_MARGIN = 16
_SPIKE = 10  # Times the mean squared gradient.


def no_steps(workers: int) -> Tensor:
    return torch.zeros(workers, 2, dtype=torch.float32, device="cpu")


def spacing(exchange: int) -> int:
    """Return how many exchanges the n-th stands for: ever fewer are measured, the rest give 0."""
    stride = 1 << max(0, exchange.bit_length() - 4)
    return 0 if exchange % stride else stride


def squares(rows: Tensor) -> Tensor:
    wide = torch.promote_types(rows.dtype, torch.float32)
    return torch.linalg.vector_norm(
        rows.unsqueeze(-1), dim=tuple(range(1, rows.ndim + 1)), dtype=wide
    ).square()


def record(sums: Tensor, seen: Tensor, exchange: int) -> None:
    """Add one step's squared move and gradient. A spike in the gradient is scaled down."""
    seen, weight = seen.to(sums).nan_to_num(0, 0, 0), spacing(exchange)
    usual = sums[:, 1:] / max(1, exchange - weight)
    share = torch.where(usual > 0, _SPIKE * usual / seen[:, 1:], 1).clamp(max=1)
    sums.addcmul_(seen, share, value=weight)


def span(every: int, exchanges: int) -> int:
    """Return for how many of the inner optimizer's steps γ stands.

    Until z has settled, a large γ would apply many periods' penalty at once, so it starts small.
    """
    return every * min(_MARGIN, exchanges)


def gammas(sums: Tensor, span: int, group: Group) -> list[float]:
    """Return each worker's γ, rounded to a power of two so that most workers share one."""
    lr = 0.0 if sums[:, 1].all() else float(group.get("lr") or 0)
    steps = (span * (math.sqrt(moves / size) if size else lr) for moves, size in sums.tolist())
    return [2.0 ** round(math.log2(step)) if 0 < step < math.inf else 0.0 for step in steps]


def apply(param: Tensor, group: Group, steps: list[float], x: Tensor, z: Tensor, w: Tensor) -> None:
    """w = x + γz;  x = prox(w, γ);  z = (w − x) / γ, in place. All have a worker axis."""
    if len(set(steps)) == 1 and steps[0] and not is_sharded(param):
        gamma = sign(group) * steps[0]
        torch.add(x, z, alpha=gamma, out=w)
        operator_for(param, group["prox"]).residual(w, steps[0], z)
        torch.sub(w, z, out=x)
        z.div_(gamma)
    else:
        gammas = sign(group) * column(steps, x)
        torch.addcmul(x, z, gammas, out=w)
        x.copy_(apply_prox(param, group["prox"], w, steps))
        z.copy_(torch.where(gammas != 0, (w - x) / gammas, z))


def column(values: Sequence[float], like: Tensor) -> Tensor:
    """Shape a value for each worker so that it multiplies that worker's rows."""
    rows = torch.tensor(values, dtype=like.dtype, device="cpu")
    return upload(rows, like.device).view(-1, *[1] * (like.ndim - 1))


def sign(group: Group) -> int:
    """z is kept as a term of the gradient, which an optimizer that maximises follows upwards."""
    return -1 if group.get("maximize") else 1
