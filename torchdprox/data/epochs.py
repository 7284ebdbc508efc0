"""Keeping workers with unequal shards in step."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sized
from typing import Any, Generic, Protocol, TypeVar

from torchdprox.gossip.pickles import plain_data_only

Batch = TypeVar("Batch")


class Gatherer(Protocol):
    def gather(self, value: Any, /) -> list[Any]: ...


def equal_steps(loader: Iterable[Batch], communicator: Gatherer) -> EqualSteps[Batch]:
    """Wrap a loader so that every rank takes as many batches per epoch as the longest loader.

    Every optimizer step is an exchange, so a rank that ran out of batches early would leave its
    neighbours waiting. A shorter loader starts again instead, reshuffled if it shuffles. Every
    worker's loss still counts equally, whatever the size of its shard.

    All ranks must call this together, once; iterating sends nothing. The result has a `len()`, and
    can be iterated once per epoch.

    Raises:
        ValueError: On every rank, if any rank's loader is empty or has no length.
    """
    with plain_data_only():
        lengths = communicator.gather(_length(loader))
    if unusable := [rank for rank, length in enumerate(lengths) if not length]:
        raise ValueError(
            f"The loaders of ranks {unusable} are empty or have no len(). Give every rank a "
            "DataLoader or a list with at least one batch; drop_last=True empties a small shard."
        )
    return EqualSteps(loader, max(lengths))


class EqualSteps(Generic[Batch]):
    """A fixed number of batches from a loader, which starts again when it runs out."""

    def __init__(self, loader: Iterable[Batch], steps: int) -> None:
        self._loader = loader
        self._steps = steps

    def __len__(self) -> int:
        return self._steps

    def __iter__(self) -> Iterator[Batch]:
        taken = 0
        while True:
            before = taken
            for batch in self._loader:
                yield batch
                taken += 1
                if taken == self._steps:
                    return
            if taken == before:
                raise ValueError(
                    f"The loader gave no more batches after {taken} of {self._steps}. It must be "
                    "able to start again, as a DataLoader or a list can."
                )


def _length(loader: object) -> int:
    """The number of batches, or 0 if unknown: raising here would leave the other ranks waiting."""
    try:
        return len(loader) if isinstance(loader, Sized) else 0
    except (TypeError, NotImplementedError):  # A DataLoader over a stream.
        return 0
