"""The hot path as plain formulas for `torch.compile`, which fuses each into one or two launches.

The scalars travel as a tensor and the sizes are symbolic, so a new learning rate or another bucket
compiles nothing. The methods are those of `Native`.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchdprox._kernels.native import Format

Buffer = Tensor | None


class Traced:
    def propose(
        self, k: Sequence[float], y: Tensor, g: Tensor, offset: Tensor, c: Buffer, v: Tensor
    ) -> Tensor:
        return _run(_propose, _scalars(k, y), y, None if g is v else g, offset, c, v)

    def commit(self, k: Sequence[float], change: Any, y: Tensor, *buffers: Buffer) -> None:
        _run(_commit, _scalars(k, y), change, y, *buffers)

    def step_alone(self, k: Sequence[float], y: Tensor, *buffers: Buffer) -> None:
        _run(_step_alone, _scalars(k, y), y, *buffers)

    def add(self, g: Tensor, a: Tensor, b: Buffer, out: Tensor) -> Tensor:
        return _run(_add, None if g is out else g, a, b, out)

    def encode(self, format: Format, values: Tensor, base: Buffer, codes: Tensor) -> None:
        scales, integers = _compiled(_encode)(values.detach(), _detached(base), *format[:3])
        torch.cat([scales.view(torch.int8), integers], dim=1, out=codes)

    def decode(self, format: Format, codes: Tensor, base: Buffer, out: Tensor) -> None:
        scales, integers = codes.tensor_split([4 * format.blocks], dim=1)
        scales, integers = scales.view(torch.float32), integers.unflatten(1, (format.blocks, -1))
        buffers = map(_detached, (scales, integers, None if base is out else base, out))
        _compiled(_decode)(*buffers, base is out, format.levels == 15)


def _message(k: Tensor, y: Tensor, g: Tensor, offset: Tensor) -> Tensor:
    gamma, weight_decay, momentum, pull = k[0], k[2], k[3], k[6]
    return y - gamma * g + momentum * offset + (pull - gamma * weight_decay) * y


def _propose(k: Tensor, y: Tensor, g: Buffer, offset: Tensor, c: Buffer, v: Tensor) -> Tensor:
    message = _message(k, y, v if g is None else g, offset)
    return v.copy_(message if c is None else message - k[0] * c).sum()


def _commit(
    k: Tensor, change: Tensor, y: Tensor, v: Tensor, offset: Tensor, c: Buffer, *rest: Buffer
) -> None:
    pull, correction_rate = k[6], k[7]
    if c is not None:
        c.copy_(_flushed(k, c - correction_rate * change))
    _finish(k, v + change - pull * y, y, offset, *rest)


def _step_alone(k: Tensor, y: Tensor, g: Tensor, offset: Tensor, *rest: Buffer) -> None:
    _finish(k, _message(k, y, g, offset), y, offset, *rest)


def _finish(
    k: Tensor, w: Tensor, y: Tensor, offset: Tensor, z: Buffer = None, pruned: Buffer = None
) -> None:
    theta, behind, next_ahead, z_retained = k[1], k[4], k[5], k[8]
    threshold, shrink, lower, upper = k[10], k[11], k[12], k[13]
    u = w
    if z is not None:
        if pruned is None:
            u = ((w - w.clamp(-threshold, threshold)) * shrink).clamp(lower, upper)
        else:
            u = w.masked_fill(pruned, 0)
        z.copy_(_flushed(k, z_retained * z + theta * (w - u)))
    next_offset = u - (y - behind * offset)
    y.copy_(_flushed(k, u - next_ahead * next_offset))
    offset.copy_(_flushed(k, next_offset))


def _flushed(k: Tensor, values: Tensor) -> Tensor:
    return values.masked_fill(values.abs() <= k[9], 0)


def _add(g: Buffer, a: Tensor, b: Buffer, out: Tensor) -> Tensor:
    return out.copy_((out if g is None else g) + (a if b is None else a + b)).sum()


def _encode(
    values: Tensor, base: Buffer, level_count: int, blocks: int, width: int
) -> tuple[Tensor, Tensor]:
    gap, packed = values if base is None else values - base, level_count == 15
    gap = torch.nn.functional.pad(gap, (0, blocks * width - gap.shape[1])).view(-1, blocks, width)
    scales = (gap.abs().amax(2) / (7 if packed else 127)).clamp(min=1e-30).float()
    levels = (gap / scales.unsqueeze(2)).round()
    if packed:
        levels = levels[..., : width // 2] + 16 * levels[..., width // 2 :]
    return scales, levels.to(torch.int8).flatten(1)


def _decode(
    scales: Tensor, integers: Tensor, base: Buffer, out: Tensor, in_place: bool, packed: bool
) -> None:
    levels = integers.int()
    if packed:
        levels = torch.cat([((levels + 8) & 15) - 8, (levels + 8) >> 4], dim=2)
    # The product is exact in float64, so no fused multiply-add can make the ranks' bits differ.
    values = (levels.double() * scales.double().unsqueeze(2)).to(out.dtype)
    values, base = values.flatten(1)[:, : out.shape[1]], out if in_place else base
    out.copy_(values if base is None else base + values)


def _scalars(values: Sequence[float], like: Tensor) -> Tensor:
    return torch.tensor(values, dtype=like.dtype, device="cpu").to(like.device, non_blocking=True)


def _detached(tensor: Buffer) -> Buffer:
    """The compiler would specialise on the tensor that this is a view of."""
    return None if tensor is None else tensor.detach()


def _run(function: Callable[..., Any], *tensors: Buffer) -> Any:
    return _compiled(function)(*(None if t is None else t.view(-1).detach() for t in tensors))


@functools.cache
def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    return torch.compile(function, dynamic=True)
