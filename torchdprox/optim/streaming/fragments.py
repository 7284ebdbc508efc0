"""Cuts the model into fragments of about equal size, of which one leaves at each step."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdprox._shards import is_sharded, local
from torchdprox.gossip.communicator import Communicator
from torchdprox.optim.engine.bucket import by_worker, working_dtype
from torchdprox.optim.engine.parameters import Group, prunes
from torchdprox.optim.streaming.batches import Batch

_SMALLEST_TILE = 1 << 16  # Smaller ones would cost `flatten` more than even messages gain.


class Tile(NamedTuple):
    """A parameter, or a band of the rows or columns of one that is too large for a fragment."""

    param: Tensor
    position: int  # Among the trainable parameters.
    group: Group
    communicator: Communicator
    band: tuple[int, int, int] | None = None  # Its axis, start and length.

    def of(self, tensor: Tensor) -> Tensor:
        """View this part of a tensor like the parameter, with a leading worker axis."""
        rows = by_worker(tensor, self.communicator)
        return rows.narrow(1 + self.band[0], *self.band[1:]) if self.band else rows

    @property
    def size(self) -> int:
        """The entries of one worker, over all its shards."""
        shape = _shape(self.param, self.communicator)
        return shape.numel() // shape[self.band[0]] * self.band[2] if self.band else shape.numel()


class Fragment(Batch):
    """Tiles that make up one message. It leaves at the steps that are `phase` modulo `every`."""

    def __init__(self, phase: int, tiles: list[Tile]) -> None:
        super().__init__(tiles, [tile.of(local(tile.param)).shape[1:] for tile in tiles])
        self.phase = phase

    def describe(self) -> list[Any]:
        """What the state that belongs to this fragment depends on."""
        tiles = [[t.position, t.size, prunes(t.group), *(t.band or ())] for t in self.tiles]
        return [self.phase, str(self.dtype), tiles]


def cut(groups: Sequence[Group], communicator: Communicator, every: int) -> list[Fragment]:
    """Deal the tiles out, the largest first. All ranks get the same, whatever their shards."""
    trainable = [(p, g) for g in groups for p in g["params"] if p.requires_grad and p.numel()]
    whole = [Tile(p, position, g, communicator) for position, (p, g) in enumerate(trainable)]
    fair_share = max(sum(tile.size for tile in whole) / every, _SMALLEST_TILE)
    tiles = [part for tile in whole for part in _bands(tile, round(tile.size / fair_share))]
    loads, messages = [0] * every, dict[tuple[Any, ...], list[Tile]]()
    for tile in sorted(tiles, key=lambda tile: -tile.size):
        phase = loads.index(min(loads))
        loads[phase] += tile.size
        # A codec's block must not mix what is replicated within a worker with what is not. Nor
        # may it mix groups, since a high rate's rounding errors would swamp a low rate's moves.
        param: Any = tile.param
        placement = (param.device_mesh, param.placements) if is_sharded(param) else None
        kind = working_dtype(param), local(param).device, placement, id(tile.group)
        messages.setdefault(((phase + 1) % every, *kind), []).append(tile)
    return [Fragment(key[0], members) for key, members in messages.items()]


def _bands(tile: Tile, count: int) -> Iterator[Tile]:
    """Cut along the longer axis, which keeps the most singular values for `flatten`."""
    prox, shape = tile.group["prox"], _shape(tile.param, tile.communicator)
    needs_whole = prox is not None and not (prox.elementwise or prunes(tile.group))
    if count < 2 or needs_whole or is_sharded(tile.param):
        yield tile
        return
    axis = 1 if len(shape) > 1 and shape[1:].numel() > shape[0] and shape[1] >= count else 0
    count = min(count, shape[axis])
    for band in range(count):
        start, stop = (shape[axis] * edge // count for edge in (band, band + 1))
        yield tile._replace(band=(axis, start, stop - start))


def _shape(param: Tensor, communicator: Communicator) -> torch.Size:
    return param.shape[1:] if communicator.rank is None else param.shape
