"""Lets a fast worker take more batches, in the time that it would spend waiting."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchdprox._checks import number
from torchdprox.optim.base import GossipOptimizer
from torchdprox.optim.participant import Participant

Batch = TypeVar("Batch")


def fill_wait(
    batches: Iterator[Batch], optimizer: Any, *, speeds: Sequence[float] | None = None
) -> Iterator[Batch]:
    """Yield one step's batches: one, and more for as long as `step()` would wait.

    Call `backward()` for each. When the loop ends, `.grad` is divided by their number, so every
    worker's loss still counts equally, and a fast worker's gradient only has less noise. It takes
    `Streaming` with a `delay`, since other optimizers send nothing until `step()`.

    Examples:
        >>> model = torch.nn.Linear(4, 2)
        >>> optimizer = tdp.Streaming(torch.optim.AdamW(model.parameters()))
        >>> batches = iter(torch.randn(100, 8, 4))
        >>> for batch in fill_wait(batches, optimizer):
        ...     model(batch).square().mean().backward()
        >>> optimizer.step()

    Args:
        batches: An iterator that lasts from one step to the next, usually without end.
        optimizer: Any of torchdprox's.
        speeds: In the simulator, each worker's speed. The slowest then takes one batch a step, and
            the others as many as they would in that time. A worker's share of the rest is ignored.

    Raises:
        ValueError: If the iterator has no batch left for this step.
    """
    if not isinstance(batches, Iterator):
        raise ValueError(
            f"fill_wait needs an iterator, but a {type(batches).__name__} would start again at "
            "every step. Call iter() on it once, before the training loop."
        )
    participant = Participant(_unwrapped(optimizer))
    if speeds is not None:
        return _at_speeds(batches, participant, _counts(speeds, participant))
    communicator = participant.optimizer.communicator
    if communicator.size > communicator.local_workers and not participant.delay:
        warnings.warn(
            f"fill_wait yields one batch a step under {participant.method}, which cannot know "
            "beforehand whether it will wait. Use Streaming, with a delay of at least 1.",
            stacklevel=2,
        )
    return _while_waiting(batches, participant)


def _while_waiting(batches: Iterator[Batch], participant: Participant) -> Iterator[Batch]:
    count = 0
    for batch in batches:
        yield batch
        count += 1
        if not participant.would_wait():
            break
    _require_any(count)
    for gradient in _gradients(participant).values() if count > 1 else ():
        gradient.div_(count)


def _at_speeds(
    batches: Iterator[Batch], participant: Participant, counts: list[int]
) -> Iterator[Batch]:
    means: dict[Tensor, Tensor] = {}
    count = 0
    for count, batch in zip(range(1, max(counts) + 1), batches, strict=False):
        yield batch
        working = torch.tensor([own >= count for own in counts])
        for param, gradient in _gradients(participant).items():
            total, rows = gradient.to_dense(), working.to(gradient.device)
            means.setdefault(param, torch.zeros_like(total))[rows] = total[rows] / count
    _require_any(count)
    for param, mean in means.items():
        param.grad = mean


def _counts(speeds: Sequence[float], participant: Participant) -> list[int]:
    """Return each worker's batches in this step. A fraction of one carries over to later steps."""
    communicator, step = participant.optimizer.communicator, participant.steps
    if communicator.rank is not None or len(speeds) != communicator.size:
        raise ValueError(
            f"speeds needs a simulated communicator, and a value for each of its workers, but got "
            f"{len(speeds)} for {communicator!r}. On real ranks, leave it out."
        )
    speeds = [number(speed, "A speed", positive=True) for speed in speeds]
    ratios = [speed / min(speeds) for speed in speeds]
    return [math.floor((step + 1) * ratio) - math.floor(step * ratio) for ratio in ratios]


def _gradients(participant: Participant) -> dict[Tensor, Tensor]:
    return {p: p.grad.detach() for p in participant.parameters if p.grad is not None}


def _require_any(count: int) -> None:
    if not count:
        raise ValueError(
            "The batches have run out. A fast worker takes more than one a step, so draw them "
            "without end, such as by starting the loader again."
        )


def _unwrapped(optimizer: Any) -> GossipOptimizer:
    """Accelerate and Lightning keep the optimizer in an attribute of their wrappers."""
    while not isinstance(optimizer, GossipOptimizer) and hasattr(optimizer, "optimizer"):
        optimizer = optimizer.optimizer
    if not isinstance(optimizer, GossipOptimizer):
        raise ValueError(
            f"fill_wait needs one of torchdprox's optimizers, not a {type(optimizer).__name__}. "
            "Pass the Streaming optimizer, and not the one inside it."
        )
    return optimizer
