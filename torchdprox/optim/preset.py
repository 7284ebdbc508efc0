"""What a framework knows of a run before the user's code builds its optimizer.

An elastic worker joins inside that constructor, so it cannot be told afterwards.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from types import MappingProxyType
from typing import NamedTuple


class Preset(NamedTuple):
    """The defaults hold outside any framework.

    Attributes:
        settings: What must be equal on all workers, beside the optimizer's own.
        weight: A factor on this worker's weight in the mean loss.
        on_elastic: Gets the `worker_group` of an `ElasticGossip` before that joins. It may raise.
    """

    settings: Mapping[str, str] = MappingProxyType({})
    weight: float = 1.0
    on_elastic: Callable[[object], None] = lambda worker_group: None


_CURRENT: ContextVar[Preset | None] = ContextVar("preset", default=None)


def current() -> Preset:
    return _CURRENT.get() or Preset()


@contextmanager
def applying(preset: Preset) -> Iterator[None]:
    """Hold for the optimizers that this thread builds inside the block."""
    token = _CURRENT.set(preset)
    try:
        yield
    finally:
        _CURRENT.reset(token)
