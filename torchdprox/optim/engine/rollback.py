"""Undoes an inner optimizer's step."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdprox._shards import local
from torchdprox.optim.engine import contents
from torchdprox.optim.engine.parameters import listed


class Backup:
    """Room for the weights and the inner state from before a step, in case its exchange fails."""

    def __init__(self, inner: Any, params: Sequence[Tensor], device: str | None) -> None:
        self._inner, self._params, self._device = inner, params, device
        self._copies: list[Tensor] = []

    @contextmanager
    def undoing_failure(self) -> Iterator[None]:
        held = list(contents.walk(self._inner))
        restorers = list(filter(None, map(_restorer, held)))
        sources = self._tensors(held)
        self._copy(sources)
        try:
            yield
        except BaseException:
            for source, before in zip(sources, self._copies, strict=True):
                source.copy_(before)
            for restore in restorers:
                restore()
            raise

    def _tensors(self, held: Sequence[Any]) -> list[Tensor]:
        """Return the trained weights and the state. Frozen weights need no copy."""
        weights = {id(local(param)) for param in listed(self._inner.param_groups)}
        state = [
            value
            for value in held
            if isinstance(value, Tensor)
            and not (id(value) in weights or contents.is_composite(value))
        ]
        return [*map(local, self._params), *state]

    def _copy(self, sources: Sequence[Tensor]) -> None:
        spare, self._copies = iter(self._copies), []
        for source in sources:
            room = next(spare, None)
            if room is None or (room.shape, room.dtype) != (source.shape, source.dtype):
                room = torch.empty_like(source, device=self._device)
            self._copies.append(room)
        if sources:
            torch._foreach_copy_(self._copies, list(sources))


def _restorer(value: Any) -> Callable[[], Any] | None:
    """Return what gives a container, array or generator its present contents back."""
    if isinstance(value, dict):
        return partial(contents.refill, value, dict(value))
    if isinstance(value, list | deque | set):
        return partial(contents.refill, value, list(value))
    if isinstance(value, np.ndarray) and value.flags.writeable:
        return partial(np.copyto, value, value.copy())
    if isinstance(value, torch.Generator):
        return partial(value.set_state, value.get_state())
    return None
