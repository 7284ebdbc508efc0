"""Chooses what to prune from several tensors under one budget, without sorting their entries.

Tensors have a leading worker axis, and each worker chooses by itself. Masks are true where pruned.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

_SAMPLES = 1 << 15
_LEAST_SHARE = 0.1  # A tensor keeps at least this part of what an even split would leave it.


def entries(scores: Sequence[Tensor], share: float, *, exact: bool) -> list[Tensor]:
    """Prune the lowest scores. Unless `exact`, a sample sets the level."""
    rows = [score.reshape(len(score), -1) for score in scores]
    floors = [max(1, int(_LEAST_SHARE * (1 - share) * row.shape[1])) for row in rows]
    while True:
        masks = _lowest(rows, share, exact)
        starved = [
            (index, row, floor)
            for index, (row, mask, floor) in enumerate(zip(rows, masks, floors, strict=True))
            if _fewest_kept(mask) < floor and (row == math.inf).sum(1).min() < floor
        ]
        if not starved:
            return [mask.view(score.shape) for mask, score in zip(masks, scores, strict=True)]
        for index, row, floor in starved:
            rows[index] = row.scatter(1, row.topk(floor, sorted=False).indices, math.inf)


def runs(
    tensors: Sequence[Tensor],
    axes: Sequence[int],
    length: int,
    kept: int,
    share: float,
    *,
    exact: bool,
) -> list[Tensor]:
    """Prune the smallest entries, but never the `kept` largest of a run along the axis."""
    scores = []
    for tensor, axis in zip(tensors, axes, strict=True):
        blocks = tensor.abs().movedim(axis, -1).unflatten(-1, (-1, length)).contiguous()
        blocks.scatter_(-1, blocks.topk(kept, sorted=False).indices, math.inf)
        scores.append(blocks.flatten(-2))
    if share >= 1 - kept / length - 1e-12:
        masks = [score < math.inf for score in scores]
    else:
        masks = _lowest([score.flatten(1) for score in scores], share, exact)
    parts = zip(masks, scores, axes, strict=True)
    return [mask.view(score.shape).movedim(-1, axis) for mask, score, axis in parts]


def slices(
    tensors: Sequence[Tensor],
    axes: Sequence[int],
    size: int,
    share: float,
    pattern: tuple[int, int] | None = None,
) -> list[Tensor]:
    """Prune whole slices along the axis, `size` at a time, to the nearest share of entries.

    Layers differ in scale, and before a normalisation layer scale means nothing. So a slice's
    energy is measured against that of the stronger ones in its own tensor. A `pattern` (n, m)
    spares the n strongest in each run of m.
    """
    scores, costs = [], []
    for tensor, axis in zip(tensors, axes, strict=True):
        count = tensor.shape[axis] // size
        energy = tensor.movedim(axis, 1).reshape(len(tensor), count, -1).square().sum(2)
        ordered, order = energy.sort(dim=1, descending=True, stable=True)
        relative = (count * ordered / ordered.cumsum(1)).nan_to_num_(0)
        relative[:, 0] = math.inf
        score = relative.scatter(1, order, relative).float()
        if pattern is not None:
            kept, length = pattern
            by_run = score.view(len(score), -1, length)
            by_run.scatter_(2, by_run.topk(kept, sorted=False).indices, math.inf)
        scores.append(score)
        costs.append(torch.full((count,), tensor[0].numel() // count, device=tensor.device))
    ordered, order = torch.cat(scores, 1).sort(dim=1, stable=True)
    cost = torch.cat(costs)
    midpoints = 2 * cost[order].cumsum(1) - cost[order]  # Doubled, to stay whole.
    chosen = (midpoints < math.ceil(2 * share * sum(t[0].numel() for t in tensors))) & (
        ordered < math.inf
    )
    pruned = chosen.scatter(1, order, chosen).split([len(part) for part in costs], 1)
    masks = []
    for tensor, axis, mask in zip(tensors, axes, pruned, strict=True):
        shape = [len(tensor), *(-1 if a == axis else 1 for a in range(1, tensor.ndim))]
        masks.append(mask.repeat_interleave(size, 1).view(shape).expand(tensor.shape))
    return masks


def _lowest(rows: Sequence[Tensor], share: float, exact: bool) -> list[Tensor]:
    """Mark the share of entries with the lowest finite scores."""
    total = sum(row.shape[1] for row in rows)
    if exact or total <= _SAMPLES:
        by_worker = [
            _lowest_exactly([row[worker] for row in rows], round(share * total))
            for worker in range(len(rows[0]))
        ]
        return [torch.stack(masks) for masks in zip(*by_worker, strict=True)]
    level = _quantile(_sample(rows), share).unsqueeze(1)
    return [row < level.to(row) for row in rows]


def _lowest_exactly(scores: Sequence[Tensor], count: int) -> list[Tensor]:
    """Ties go to the earlier entry."""
    if not count:
        return [torch.zeros_like(score, dtype=torch.bool) for score in scores]
    level = _nth_lowest(scores, count)
    masks = [score < level for score in scores]
    missing = count - sum(int(mask.count_nonzero()) for mask in masks)
    for score, mask in zip(scores, masks, strict=True):
        if missing and level < math.inf:
            ties = (score == level).nonzero()[:missing, 0]
            mask[ties] = True
            missing -= len(ties)
    return masks


def _nth_lowest(scores: Sequence[Tensor], count: int) -> float:
    """A sample brackets the value, so that only the entries near it need selecting from."""
    total = sum(map(len, scores))
    margin = 0.01 if total > _SAMPLES else 1.0
    sample, share = _sample([score[None] for score in scores])[0], count / total
    while True:
        low = float(_quantile(sample, share - margin)) if share > margin else -math.inf
        high = float(_quantile(sample, share + margin)) if share + margin < 1 else math.inf
        rank = count - sum(int((score <= low).count_nonzero()) for score in scores)
        if rank <= 0 and sum(int((score < low).count_nonzero()) for score in scores) < count:
            return low
        near = torch.cat([s[(s > low) & (s <= high)].cpu().to(sample) for s in scores])
        if 0 < rank <= len(near):
            return float(near.kthvalue(rank).values)
        if margin >= 1:
            return math.inf  # Only NaN is left.
        margin *= 10


def _sample(rows: Sequence[Tensor]) -> Tensor:
    """It is on the host: MPS may lack `kthvalue`, and CUDA's refuses deterministic mode."""
    stride = max(1, sum(row.shape[1] for row in rows) // _SAMPLES)
    while any(math.gcd(stride, row.shape[1]) > 1 for row in rows):  # It would miss columns.
        stride += 1
    return torch.cat([row[:, ::stride].to(rows[0].device) for row in rows], dim=1).cpu()


def _quantile(sample: Tensor, share: float) -> Tensor:
    length = sample.shape[-1]
    return sample.kthvalue(min(length, int(share * length) + 1)).values


def _fewest_kept(mask: Tensor) -> int:
    return mask.shape[1] - max(int(row.count_nonzero()) for row in mask)
