"""Tiles that are worked on as one matrix, which spares an accelerator a launch for each."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from itertools import groupby
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchdprox._device import joined, repeated
from torchdprox._shards import local
from torchdprox.optim.engine.bucket import present, working_dtype

if TYPE_CHECKING:
    from torchdprox.optim.streaming.fragments import Tile

Select = Callable[[Tensor], Tensor]  # Given a parameter, returns a tensor shaped like it.


class Batch:
    """Tiles of one group, side by side. Its matrices have a row for each worker, or one for all.

    Attributes:
        indices: Those of its tiles, in the fragment that it is part of.
        entries: Its columns in that fragment's matrices.
    """

    def __init__(
        self, tiles: list[Tile], shapes: list[torch.Size], index: int = 0, entry: int = 0
    ) -> None:
        self.tiles, self.shapes, self.sizes = tiles, shapes, [shape.numel() for shape in shapes]
        self.width, self.group, self.param = sum(self.sizes), tiles[0].group, tiles[0].param
        self.dtype, self.device = working_dtype(self.param), local(self.param).device
        self.indices = slice(index, index + len(tiles))
        self.entries = slice(entry, entry + self.width)

    def batches(self, limit: int, keys: Sequence[Hashable] | None = None) -> Iterator[Batch]:
        """Cut it between tiles whose dtype or key differs, and to keep within `limit` entries."""
        first = entry = filled = 0
        kinds = [(tile.param.dtype, keys and keys[at]) for at, tile in enumerate(self.tiles)]
        for at, tile in enumerate(self.tiles):
            filled += tile.size  # Over all shards, which must all cut at the same places.
            following = self.tiles[at + 1 : at + 2]
            if not following or kinds[at + 1] != kinds[at] or filled + following[0].size > limit:
                batch = Batch(self.tiles[first : at + 1], self.shapes[first : at + 1], first, entry)
                first, entry, filled = at + 1, entry + batch.width, 0
                yield batch

    def split(self, rows: Tensor) -> list[Tensor]:
        """Cut a matrix into views shaped like the tiles."""
        parts = zip(rows.split(self.sizes, dim=1), self.shapes, strict=True)
        return [part.view(len(rows), *shape) for part, shape in parts]

    def views(self, select: Select) -> list[Tensor]:
        """Return each tile's part of the selected tensor, with a row for every local worker."""
        return [tile.of(select(tile.param)) for tile in self.tiles]

    def read(self, select: Select, row: int | None = None, out: Tensor | None = None) -> Tensor:
        """Return the rows of the workers present, or one `row`. Without `out`, it may be a view."""
        communicator = self.tiles[0].communicator
        parts = [
            present(rows, communicator) if row is None else rows[row : row + 1]
            for rows in self.views(select)
        ]
        if out is None and len(parts) == 1:
            return parts[0].reshape(len(parts[0]), self.width).to(self.device)
        if out is None:
            out = parts[0].new_empty(len(parts[0]), self.width, device=self.device)
        torch._foreach_copy_(self.split(out), parts)
        return out

    def write(self, select: Select, rows: Tensor) -> None:
        """Copy a matrix into the selected tensors. A single row goes to every worker."""
        targets = self.views(select)
        torch._foreach_copy_(targets, self.split(rows.expand(len(targets[0]), -1)))

    def sums(self, rows: Tensor) -> Tensor:
        """Return a column for each tile."""
        return joined([run.sum(2) for run in self._runs(rows)])

    def norms(self, rows: Tensor) -> Tensor:
        """Return a column for each tile."""
        if len(rows) == 1 and self.tiles[1:]:
            parts = rows.split(self.sizes, dim=1)
            return torch.stack(torch._foreach_norm(parts))[None]  # noqa: SLF001
        norm = partial(torch.linalg.vector_norm, dim=2, dtype=self.dtype)
        return joined(list(map(norm, self._runs(rows))))

    def spread(self, columns: Tensor) -> Tensor:
        """Turn a column for each tile into what broadcasts to one for each entry."""
        return repeated(columns, self.sizes) if self.tiles[1:] else columns

    def _runs(self, rows: Tensor) -> list[Tensor]:
        """View neighbours of equal size with the axes (row, tile, entry)."""
        runs = [(len(list(equal)), size) for size, equal in groupby(self.sizes)]
        parts = rows.split([count * size for count, size in runs], dim=1)
        return [part.view(len(rows), *run) for part, run in zip(parts, runs, strict=True)]


def by_shape(tensors: Sequence[Tensor]) -> list[list[int]]:
    """Return the indices of the tensors of each shape."""
    places: dict[torch.Size, list[int]] = {}
    for at, tensor in enumerate(tensors):
        places.setdefault(tensor.shape, []).append(at)
    return list(places.values())


def map_alike(function: Callable[[Tensor], Tensor], tensors: Sequence[Tensor]) -> list[Tensor]:
    """Apply a function that treats each slice of the first axis by itself, once for each shape."""
    results: dict[int, Tensor] = {}
    for alike in by_shape(tensors):
        stack = torch.cat([tensors[at] for at in alike]) if alike[1:] else tensors[alike[0]]
        results.update(zip(alike, function(stack).tensor_split(len(alike)), strict=True))
    return [results[at] for at in range(len(tensors))]
