"""Tensors that are sharded over the ranks of one worker, as by FSDP or tensor parallelism.

Each function leaves a plain tensor as it is. DTensor is imported only once one has been seen.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from torchdprox import _wire

_GUARD: ContextVar[Callable[[], None]] = ContextVar("guard", default=lambda: None)


@contextmanager
def guarded_by(guard: Callable[[], None]) -> Iterator[None]:
    """Call `guard` before each collective of a worker's ranks. It raises if any will not come."""
    token = _GUARD.set(guard)
    try:
        yield
    finally:
        _GUARD.reset(token)


def is_sharded(tensor: Any) -> bool:
    return type(tensor) not in (nn.Parameter, Tensor) and hasattr(tensor, "device_mesh")


def local(tensor: Any) -> Tensor:
    """Return this rank's shard, which shares the tensor's memory."""
    if not is_sharded(tensor):
        return tensor
    with torch.no_grad():
        return tensor.to_local()


def local_gradient(param: Any) -> Tensor | None:
    """Return the gradient of this rank's shard. Tensor parallelism may leave a partial sum."""
    gradient = param.grad
    if not is_sharded(gradient):
        return gradient
    if gradient.placements != param.placements:
        gradient = gradient.redistribute(placements=param.placements)
    shard = local(gradient)
    return shard.wait() if hasattr(shard, "wait") else shard


def placed_like(param: Any, shard: Tensor) -> Any:
    """The inverse of `local`, for a tensor that is laid out and placed as `param` is."""
    if not is_sharded(param):
        return shard
    if local(param).device.type == param.device_mesh.device_type:
        return _on_mesh(param, shard)
    # FSDP has offloaded the shards to the host, from where `from_local` would move this one.
    placed = torch.empty_like(param, dtype=shard.dtype)
    local(placed).copy_(shard)
    return placed


def replicated_like(param: Any, tensor: Tensor) -> Any:
    from torch.distributed.tensor import DTensor

    return DTensor.from_local(tensor, param.device_mesh).to(local(param).device)


def whole(param: Any, rows: Tensor) -> Tensor:
    """Join the shards of a tensor like `param` with a worker axis. All shards' ranks call this."""
    if not is_sharded(param):
        return rows
    _GUARD.get()()
    return _on_mesh(param, rows[0].contiguous()).full_tensor().to(rows.device).unsqueeze(0)


def own_part(param: Any, rows: Tensor) -> Tensor:
    """The inverse of `whole`. It sends nothing."""
    if not is_sharded(param):
        return rows
    shard = local(replicated_like(param, rows[0]).redistribute(placements=param.placements))
    return shard.to(rows.device)[None]


def reshard(roots: Iterable[nn.Module]) -> None:
    """Make FSDP drop the weights that it has gathered. It sends nothing.

    It keeps some after a forward pass with no backward pass. They then stand in for the
    parameters, and later changes of the shards do not reach them.
    """
    from torch.distributed.fsdp import FSDPModule

    for module in {module: None for root in roots for module in root.modules()}:
        if isinstance(module, FSDPModule):
            module.reshard()


def on_whole(param: Any, function: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
    return own_part(param, function(whole(param, rows)))


def describe(param: Any) -> str:
    mesh = param.device_mesh
    return f"{param.placements} at {tuple(mesh.get_coordinate())} of a mesh {tuple(mesh.shape)}"


class WorkerRanks:
    """The ranks that make up one worker together with this one. There may be none."""

    def __init__(self, params: Iterable[Any], groups: Iterable[Any] = ()) -> None:
        meshes = {param.device_mesh: None for param in params if is_sharded(param)}
        found = [*(group for mesh in meshes for group in mesh.get_all_groups()), *groups]
        distinct = {tuple(dist.get_process_group_ranks(group)): group for group in found}
        self._groups = [group for ranks, group in distinct.items() if len(ranks) > 1]

    def __bool__(self) -> bool:
        return bool(self._groups)

    def any(self, flags: Tensor) -> Tensor:
        return self.total(flags.float()) > 0 if self else flags

    def total(self, values: Tensor) -> Tensor:
        """Sum in place over the ranks."""
        for group in self._groups:
            _GUARD.get()()
            message = values.to(_host_or_device(group)) if values.is_cpu else values
            dist.all_reduce(message, group=group)
            values.copy_(message)
        return values

    def gather(self, values: list[Any]) -> list[Any]:
        """Join the ranks' lists of plain data."""
        for group in self._groups:
            _GUARD.get()()
            values = gather_plain(values, group)
        return values


def gather_plain(values: list[Any], group: Any) -> list[Any]:
    parts = _all_gather_bytes(_wire.to_bytes(values), group)
    return [value for part in parts for value in _wire.from_bytes(part)]


def _on_mesh(param: Any, shard: Tensor) -> Any:
    from torch.distributed.tensor import DTensor

    return DTensor.from_local(
        shard, param.device_mesh, param.placements, shape=param.shape, stride=param.stride()
    )


def _host_or_device(group: Any) -> str:
    """Where values from the host must be for the group to send them."""
    devices = [pair.partition(":")[0] for pair in dist.get_backend_config(group).split(",")]
    return "cpu" if "cpu" in devices else devices[0]


def _all_gather_bytes(own: Tensor, group: Any) -> list[Tensor]:
    """Return each rank's bytes, padded to the longest."""
    device = _host_or_device(group)
    longest = torch.tensor(len(own), device=device)
    dist.all_reduce(longest, dist.ReduceOp.MAX, group)
    padded = nn.functional.pad(own, (0, int(longest) - len(own))).to(device)
    parts = [torch.empty_like(padded) for _ in range(dist.get_world_size(group))]
    dist.all_gather(parts, padded, group)
    return [part.cpu() for part in parts]
