"""How much the loss depends on each weight, so that a mask can be chosen without units.

A weight ranks by |x| · rms(g). Rescaling a layer changes the two factors inversely, and so not its
share. rms(g) is estimated as the tensor's own level, times a profile along each of its axes: for a
matrix, one number for each row and one for each column.

A record is a running mean of (1, log level, *profiles), with a row for each worker. Its first entry
says how much has been seen. It is linear, so records can be averaged, and no spike dominates it.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torchdprox._shards import local, local_gradient, whole
from torchdprox.gossip.communicator import Communicator
from torchdprox.optim.engine.bucket import by_worker, mean_over_workers, working_dtype
from torchdprox.optim.engine.slots import State

# Without noise, a gradient vanishes where the weights are right, however much they matter. So a
# profile needs slices of some size, and has a floor.
_SMALLEST_SLICE, _FLOOR = 8, 0.01
_POWER = 0.5
_STALE = 0.01  # A tensor's level is unknown once it has been seen this much less than another's.


def set_up(param: Tensor, state: State, communicator: Communicator) -> None:
    """Give a parameter its records, or move those that it has to its device."""
    shape = communicator.local_workers, *param.shape[communicator.rank is None :]
    for slot in (State.sensitivity, State.shared_sensitivity):
        record = state.buffers.get(slot.key, _blank(shape))
        state.buffers[slot.key] = record.to(working_dtype(param)).to(local(param).device)


def measure(
    param: Tensor, state: State, communicator: Communicator, rate: float, loss_scale: Tensor | None
) -> None:
    """Add the parameter's gradient to its record, unless that is zero or not finite."""
    gradient = local_gradient(param)
    gradient = torch.zeros_like(local(param)) if gradient is None else gradient.to_dense()
    gradient = gradient.to(state.sensitivity.dtype)
    if loss_scale is not None:
        gradient = gradient / loss_scale.to(gradient)
    squares = whole(param, by_worker(gradient, communicator)).square()
    pruned = whole(param, by_worker(state.pruned, communicator).view(torch.uint8))
    means = [_slice_means(squares, pruned, 1 + axis) for axis in _profiled(squares.shape[1:])]
    levels = [mean.mean(1, keepdim=True) for mean in means or [squares.reshape(len(squares), -1)]]
    level = torch.stack(levels).amin(0)
    profiles = (mean / own for mean, own in zip(means, levels, strict=False))
    sample = torch.cat([torch.ones_like(level), level.log() / 2, *profiles], dim=1)
    state.sensitivity.lerp_(sample.where(sample.isfinite().all(1, keepdim=True), 0), rate)


def averaged(records: Mapping[Tensor, Tensor], communicator: Communicator) -> dict[Tensor, Tensor]:
    """Return the workers' mean records, from one message. All workers call this together."""
    if not records:
        return {}
    first = next(iter(records.values()))
    mean = mean_over_workers(torch.cat([r.to(first) for r in records.values()], 1), communicator)
    return dict(zip(records, mean.split([r.shape[1] for r in records.values()], 1), strict=True))


def weighted(
    tensors: Sequence[Tensor], records: Sequence[Tensor | None], frozen: Sequence[bool]
) -> list[Tensor]:
    """Turn |x| into |x| · rms(g) in place, up to one factor, for whole tensors with a worker axis.

    A tensor whose level is unknown gets the typical size of the others' results.
    """
    on_host = [  # MPS cannot cast to float64, not even on the way out.
        _blank(t.shape) if record is None else record.cpu().double().expand(len(t), -1)
        for t, record in zip(tensors, records, strict=True)
    ]
    results = [_times_profiles(t, record) for t, record in zip(tensors, on_host, strict=True)]
    seen, sums = torch.stack([record[:, :2] for record in on_host]).unbind(2)
    sizes = torch.stack([_log_rms(result) for result in results])
    known = (seen > _STALE * seen.amax(0)) & sizes.isfinite()
    known &= ~torch.tensor(frozen, device="cpu")[:, None]
    levels = sums / seen
    typical = torch.where(known, levels + sizes, math.nan).nanmean(0)
    factors = torch.where(known, levels - typical, -sizes).exp().nan_to_num(1, 1)
    for result, factor in zip(results, factors, strict=True):
        result.mul_(_along(factor[:, None], 0, result))
    return results


def _blank(shape: Sequence[int]) -> Tensor:
    """Return the record of a tensor with a worker axis, of which nothing has been seen."""
    length = 2 + sum(shape[1 + axis] for axis in _profiled(shape[1:]))
    return torch.zeros(shape[0], length, dtype=torch.float64, device="cpu")


def _profiled(shape: Sequence[int]) -> list[int]:
    """Return the axes that have a profile."""
    return [axis for axis, n in enumerate(shape) if 1 < n <= math.prod(shape) // _SMALLEST_SLICE]


def _slice_means(squares: Tensor, pruned: Tensor, axis: int) -> Tensor:
    """A normalisation layer multiplies a dead unit's gradient by hundreds, so that is capped."""
    others = [other for other in range(1, squares.ndim) if other != axis]
    means, dead = squares.mean(others), pruned.amin(others).bool()
    living = means.masked_fill(dead, math.nan).nanmean(1, keepdim=True)
    return torch.where(dead & (means > living), living, means)


def _times_profiles(tensor: Tensor, record: Tensor) -> Tensor:
    axes = _profiled(tensor.shape[1:])
    profiles = ((record[:, 2:] / record[:, :1]).nan_to_num(1) + _FLOOR) ** _POWER
    lengths = [tensor.shape[1 + axis] for axis in axes]
    for axis, profile in zip(axes, profiles.split(lengths, 1), strict=True):
        tensor.mul_(_along(profile, axis, tensor))
    return tensor


def _along(values: Tensor, axis: int, like: Tensor) -> Tensor:
    """Shape a row of values for each worker so that they multiply the slices along an axis."""
    shape = [-1 if other == axis else 1 for other in range(like.ndim - 1)]
    return values.to(like.dtype).to(like.device).view(len(like), *shape)


def _log_rms(rows: Tensor) -> Tensor:
    norms = torch.linalg.vector_norm(rows.reshape(len(rows), -1), dim=1).cpu().double()
    return norms.log() - math.log(rows[0].numel()) / 2
