"""Ways to keep CPUs in cache and accelerators free of host synchronisation."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor


def _slice_size() -> int:
    """Eight float32 slices fit a core's own cache, yet each hides the cost of calling a pass."""
    try:
        kibibytes = int(Path("/sys/devices/system/cpu/cpu0/cache/index2/size").read_text()[:-2])
    except (OSError, ValueError):
        kibibytes = 1024
    return min(max(kibibytes * 32, 1 << 15), 1 << 18) // 1024 * 1024


SLICE = _slice_size()  # Entries for each thread.


@contextmanager
def untracked() -> Iterator[None]:
    """No autograd, and no inference tensors, which later steps could not write to."""
    with torch.inference_mode(False), torch.no_grad():
        yield


def on_host(tensor: Tensor) -> bool:
    """Whether the tensor's values can be read without waiting for a device."""
    return tensor.is_cpu


def all_finite(tensor: Tensor) -> bool:
    """`isfinite().all()`, without its temporaries, which are larger than the tensor."""
    if tensor.numel() and tensor.is_floating_point() and tensor.element_size() > 1:
        tensor = torch.stack(tensor.aminmax())
    return bool(tensor.isfinite().all())


def read(vector: Tensor) -> list[Any]:
    """Wait for a vector's values. The meta device, which has none, gives zeros."""
    return [0.0] * len(vector) if vector.is_meta else vector.tolist()


def widest_float(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type == "mps" else torch.float64


def slices(first: Tensor, *others: Tensor | None) -> Iterable[tuple[Any, ...]]:
    """Cut matrices of one shape into matching cache-sized pieces. None stays None."""
    entries = SLICE * torch.get_num_threads()
    if first.numel() <= entries or not on_host(first):
        return [(first, *others)]
    columns = first.shape[1]
    size, dim = (entries, 1) if len(first) == 1 else (max(1, entries // columns), 0)
    pieces = first.split(size, dim)
    rest = ([None] * len(pieces) if t is None else t.split(size, dim) for t in others)
    return zip(pieces, *rest, strict=True)


class Scratch:
    """Work space that is allocated once. Contents last until the same name is asked for again."""

    def __init__(self) -> None:
        self._buffers: dict[tuple[str, torch.dtype, torch.device], Tensor] = {}

    def like(self, name: str, template: Tensor) -> Tensor:
        key = (name, template.dtype, template.device)
        buffer = self._buffers.get(key)
        if buffer is None or buffer.numel() < template.numel():
            with torch.inference_mode(False):
                buffer = self._buffers[key] = template.new_empty(template.numel())
        return buffer[: template.numel()].view(template.shape)

    def __reduce__(self) -> tuple[type[Scratch], tuple[()]]:
        return Scratch, ()


class LateReader:
    """Hands tensors' values to the host once they are there, without waiting for CUDA.

    Args:
        waits: Wait after all, for processes that must act on the values at the same step.
    """

    def __init__(self, waits: bool = False) -> None:
        self._waits = waits
        self._pending: deque[tuple[Tensor, Any, Any]] = deque()

    def put(self, tensor: Tensor, label: Any = None) -> None:
        if tensor.is_cuda and not self._waits:
            copy = torch.empty(tensor.shape, dtype=tensor.dtype, pin_memory=True)
            copy.copy_(tensor, non_blocking=True)
            event = torch.cuda.current_stream(tensor.device).record_event()
            self._pending.append((copy, event, label))
        elif not tensor.is_meta:
            self._pending.append((tensor.cpu(), None, label))

    def arrived(self) -> Iterator[tuple[Any, Any]]:
        """Yield (values, label) for what has arrived, in order."""
        while self._pending and (self._pending[0][1] is None or self._pending[0][1].query()):
            copy, _, label = self._pending.popleft()
            yield copy.tolist(), label

    def __reduce__(self) -> tuple[type[LateReader], tuple[bool]]:
        return LateReader, (self._waits,)
