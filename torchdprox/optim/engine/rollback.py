"""Undoes an inner optimizer's step."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torchdprox._shards import local


class Backup:
    """Room for the weights and the inner state from before a step, in case its exchange fails."""

    def __init__(self, inner: Any, params: Sequence[Tensor], device: str | None) -> None:
        self._inner, self._params, self._device = inner, params, device
        self._copies: dict[Any, Tensor] = {}

    @contextmanager
    def undoing_failure(self) -> Iterator[None]:
        inner = self._inner
        state = {key: copy.copy(entry) for key, entry in inner.state.items()}
        groups = [dict(group) for group in inner.param_groups]
        sources = self._copy_tensors()
        try:
            yield
        except BaseException:
            for key, source in sources.items():
                source.copy_(self._copies[key])
            for key, entry in inner.state.items():
                if isinstance(entry, dict):
                    entry.clear()
                    entry.update(state.get(key, {}))
            for group, before in zip(inner.param_groups, groups, strict=True):
                group.update(before)
            raise

    def _copy_tensors(self) -> dict[Any, Tensor]:
        sources: dict[Any, Tensor] = {param: local(param) for param in self._params}
        for param, entry in self._inner.state.items():
            for name, value in entry.items() if isinstance(entry, dict) else ():
                if isinstance(value, Tensor):
                    sources[param, name] = local(value)
        for key, source in sources.items():
            held = self._copies.get(key)
            if held is None or (held.shape, held.dtype) != (source.shape, source.dtype):
                self._copies[key] = torch.empty_like(source, device=self._device)
        if sources:
            torch._foreach_copy_([self._copies[key] for key in sources], list(sources.values()))
        return sources
