"""The one place where a peer's bytes are unpickled.

`gather` was released as taking any picklable value, on any of the ranks. So a user's own call
pickles, and trusts its peers. The library's calls run under `plain_data_only`.
"""

from __future__ import annotations

import contextlib
import io
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdprox import _wire

_PLAIN_ONLY = ContextVar("plain_only", default=False)


@contextlib.contextmanager
def plain_data_only() -> Iterator[None]:
    """Within this block, a `gather` of plain data refuses pickles from its peers."""
    token = _PLAIN_ONLY.set(True)
    try:
        yield
    finally:
        _PLAIN_ONLY.reset(token)


def calls_for_pickles(own_value: Any) -> bool:
    return not (_PLAIN_ONLY.get() and _wire.is_plain(own_value))


class Pickled(NamedTuple):
    """A value that travels as opaque bytes, until a rank chooses to `load` it."""

    data: Tensor

    @classmethod
    def of(cls, value: Any) -> Pickled:
        torch.save(value, file := io.BytesIO(), pickle_protocol=4)
        return cls(torch.frombuffer(file.getbuffer(), dtype=torch.uint8))

    def load(self) -> Any:
        return torch.load(io.BytesIO(self.data.numpy().data), _on_own_device, weights_only=False)


def _on_own_device(storage: Any, location: str) -> Any:
    """Put what lay on the sender's accelerator on this rank's, and not on the sender's."""
    kind = location.partition(":")[0]
    return storage if kind == "cpu" else storage.to(device=torch.device(kind))
