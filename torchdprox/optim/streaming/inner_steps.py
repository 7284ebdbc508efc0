"""What `Streaming` reads from the inner optimizer: its weight decay, and its step sizes."""

from __future__ import annotations

import functools
from typing import Any

import torch
from torch import Tensor, optim
from torch.nn.functional import pad

from torchdprox._device import joined, repeated, upload
from torchdprox._shards import local
from torchdprox.optim.engine.parameters import Group
from torchdprox.optim.streaming.batches import Batch, map_alike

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


def has_moments(inner: Any, param: Tensor) -> bool:
    return _key(inner) in inner.state.get(param, {})


def gradient_scales(inner: Any, batch: Batch, *, by_entry: bool) -> Tensor:
    """Return what the optimizer divides each stretch's gradient by, for each worker present.

    It is a geometric mean, so that a few large gradients do not speak for their neighbours.
    """
    moments = batch.read(lambda param: local(inner.state[param][_key(inner)]))
    logs, used = both = moments.new_empty(2, *moments.shape, dtype=batch.dtype)
    torch.gt(logs.copy_(moments), _SMALLEST_MOMENT, out=used)
    logs.clamp_(min=_SMALLEST_MOMENT).log_().mul_(used)
    sums, counts = by_stretch(torch.sum, batch, both.flatten(0, 1), by_entry).chunk(2)
    squares = sums.div_(counts).exp_().nan_to_num_(0)
    if "betas" in batch.group:
        states = (inner.state[tile.param] for tile in batch.tiles)
        steps = [local(torch.as_tensor(state["step"])).reshape(-1)[0] for state in states]
        bias = 1 - float(batch.group["betas"][1]) ** torch.stack(steps).to(batch.dtype)
        stretches = [len(lengths(shape, by_entry)) for shape in batch.shapes]
        is_common = bias.is_cpu and bias.min() == bias.max()
        squares /= bias[0] if is_common else repeated(upload(bias[None], batch.device), stretches)
    return squares.sqrt_()


def by_stretch(reduce: Any, batch: Batch, rows: Tensor, by_entry: bool) -> Tensor:
    """Reduce each stretch of a batch's matrix. A stretch holds whole rows of a tile."""

    def reduced(tiles: Tensor) -> Tensor:
        width, flat = _width(tiles.shape[1:], by_entry), tiles.reshape(len(tiles), tiles[0].numel())
        padding = -flat.shape[1] % width
        flat = pad(flat, (0, padding)) if padding else flat
        return reduce(flat.view(len(tiles), flat.shape[1] // width, width), 2)

    return joined(map_alike(reduced, batch.split(rows)))


@functools.lru_cache(1024)
def lengths(shape: torch.Size, by_entry: bool) -> Tensor:
    """Return those of a tile's stretches, on the host."""
    size, width = shape.numel(), _width(shape, by_entry)
    return (size - torch.arange(0, size, width, dtype=torch.int32, device="cpu")).clamp(max=width)


def _width(shape: torch.Size, by_entry: bool) -> int:
    row = max(1, shape[-1]) if len(shape) > 1 else 1
    return 1 if by_entry else row * -(-_SHORTEST_STRETCH // row)


def _key(inner: Any) -> str:
    return next(key for kind, key in _SECOND_MOMENTS.items() if isinstance(inner, kind))
