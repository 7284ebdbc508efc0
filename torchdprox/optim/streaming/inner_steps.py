"""What `Streaming` reads from the inner optimizer: its weight decay, and its step sizes."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, optim
from torch.nn.functional import pad

from torchdprox._shards import local
from torchdprox.optim.engine.bucket import present, working_dtype
from torchdprox.optim.engine.parameters import Group
from torchdprox.optim.streaming.fragments import Tile

# These divide each entry's step by the root of that state.
_SECOND_MOMENTS = {
    optim.Adam: "exp_avg_sq",
    optim.AdamW: "exp_avg_sq",
    optim.NAdam: "exp_avg_sq",
    optim.RAdam: "exp_avg_sq",
    optim.RMSprop: "square_avg",
    optim.Adagrad: "sum",
}
_SHORTEST_STRETCH = 32  # Entries that share a precision, which takes a byte.
_SMALLEST_MOMENT = torch.finfo(torch.float32).tiny


def rate(group: Group) -> float:
    """An optimizer that chooses its own rate counts as running at 1."""
    return 1.0 if group.get("lr") is None else float(group["lr"])


def decay(inner: Any, group: Group, velocity: float | None) -> tuple[float, float | None]:
    """Return the factor by which a step scales a weight that has no gradient, and SGD's momentum.

    That momentum is relative to the weight, and None before the first step.
    """
    step = float(group.get("weight_decay") or 0)
    if not (step and isinstance(inner, optim.SGD) and group["momentum"]):
        return 1 - rate(group) * step, None
    beta = group["momentum"]
    velocity = step if velocity is None else beta * velocity + (1 - group["dampening"]) * step
    factor = 1 - rate(group) * (step + beta * velocity if group["nesterov"] else velocity)
    return factor, velocity / (factor or 1)


def is_adaptive(inner: Any) -> bool:
    return isinstance(inner, tuple(_SECOND_MOMENTS))


def gradient_scales(inner: Any, tile: Tile, move: Tensor, *, by_entry: bool) -> Tensor:
    """Return what the optimizer divides each stretch's gradient by, for each worker present.

    It is a geometric mean, so that a few large gradients do not speak for their neighbours.
    """
    state = inner.state.get(tile.param, {})
    key = next(key for kind, key in _SECOND_MOMENTS.items() if isinstance(inner, kind))
    if key not in state:
        return move.new_zeros(len(move), len(lengths(move, by_entry)))
    moments = present(tile.of(local(state[key])), tile.communicator)
    moments = in_stretches(moments.to(working_dtype(tile.param)), by_entry)
    used = (moments > _SMALLEST_MOMENT).to(moments.dtype)
    counts = used.sum(2)
    logs = moments.clamp(min=_SMALLEST_MOMENT).log_().mul_(used).sum(2) / counts
    squares = torch.where(counts > 0, logs.exp_(), 0)
    if "betas" in tile.group and "step" in state:
        step = local(torch.as_tensor(state["step"])).reshape(-1)[0].to(squares.dtype)
        squares /= 1 - float(tile.group["betas"][1]) ** step
    return squares.sqrt_()


def in_stretches(rows: Tensor, by_entry: bool) -> Tensor:
    """Return a tile with the axes (worker, stretch, entry). A stretch holds whole rows."""
    width, flat = _width(rows, by_entry), rows.reshape(len(rows), rows[0].numel())
    padding = -flat.shape[1] % width
    flat = pad(flat, (0, padding)) if padding else flat
    return flat.view(len(rows), flat.shape[1] // width, width)


def lengths(rows: Tensor, by_entry: bool) -> Tensor:
    """Return those of a tile's stretches, on the host."""
    size, width = rows[0].numel(), _width(rows, by_entry)
    return (size - torch.arange(0, size, width, device="cpu")).clamp(max=width)


def _width(rows: Tensor, by_entry: bool) -> int:
    row = max(1, rows.shape[-1]) if rows.ndim > 2 else 1
    return 1 if by_entry else row * -(-_SHORTEST_STRETCH // row)
