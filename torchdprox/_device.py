"""Ways to keep CPUs in cache and accelerators free of host synchronisation."""

from __future__ import annotations

import ctypes
import functools
import sys
import threading
import time
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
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
_PINNING = ("cuda", "xpu")  # Their copies run beside the host only from and to pinned memory.
_POLL, _LONGEST_COPY = 2e-4, 1800  # Seconds.


@contextmanager
def untracked() -> Iterator[None]:
    """No autograd, and no inference tensors, which later steps could not write to."""
    with torch.inference_mode(False), torch.no_grad():
        yield


def on_host(tensor: Tensor) -> bool:
    """Whether the tensor's values can be read without waiting for a device."""
    return tensor.is_cpu


def extremes(tensor: Tensor) -> Tensor:
    """Return two numbers, which are finite only if all entries are. It needs no temporaries."""
    if tensor.numel() and tensor.is_floating_point() and tensor.element_size() > 1:
        return torch.stack(tensor.aminmax())
    return tensor


def all_finite(tensor: Tensor) -> bool:
    return bool(extremes(tensor).isfinite().all())


def read(vector: Tensor) -> list[Any]:
    """Wait for a vector's values. The meta device, which has none, gives zeros."""
    return [0.0] * len(vector) if vector.is_meta else vector.tolist()


def read_flags(flags: Sequence[Tensor]) -> list[bool]:
    """Wait for many one-element tensors at once."""
    together = [flag.reshape(()).to(flags[0].device) for flag in flags]
    return list(map(bool, read(torch.stack(together)))) if flags else []


def release_free_memory() -> None:
    """glibc keeps freed tensors' memory, in gaps that are just too small for another of them."""
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "malloc_trim"):
        libc.malloc_trim(0)


def synchronize(device: torch.device) -> None:
    """Wait until the device has done all that is queued."""
    if device.type == "mps":
        torch.mps.synchronize()
    elif wait := getattr(getattr(torch, device.type, None), "synchronize", None):
        wait(device)


def upload(tensor: Tensor, device: torch.device) -> Tensor:
    """`tensor.to(device)`, without waiting for the work that is queued there."""
    if tensor.device == device:
        return tensor
    if tensor.is_cpu and device.type in _PINNING:
        tensor = tensor.contiguous().pin_memory()
    return tensor.to(device, non_blocking=tensor.is_cpu and device.type != "mps")


@functools.lru_cache(1024)
def constant(values: tuple[float, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Return a vector that is needed again and again. It must not be written to."""
    with torch.inference_mode(False):
        return upload(torch.tensor(values, dtype=dtype, device="cpu"), device)


def repeated(values: Tensor, counts: Sequence[int]) -> Tensor:
    """Repeat each column, without asking the device for the result's size."""
    on_device = constant(tuple(counts), torch.int32, values.device)
    return values.repeat_interleave(on_device, 1, output_size=sum(counts))


def joined(columns: Sequence[Tensor]) -> Tensor:
    """Put matrices side by side. A single one is not copied."""
    return torch.cat(list(columns), dim=1) if columns[1:] else columns[0]


def copy_all(pairs: Iterable[tuple[Tensor, Tensor]]) -> None:
    """Copy the second of each pair into the first, in one launch."""
    if listed := list(pairs):
        torch._foreach_copy_([pair[0] for pair in listed], [pair[1] for pair in listed])


def flushed(tensor: Tensor, floor: float, out: Tensor | None = None) -> Tensor:
    """Return it with zeros for the entries up to `floor`. MPS may lack `hardshrink`."""
    if tensor.is_cpu or tensor.is_cuda:
        return torch.hardshrink(tensor, floor, out=out)
    return torch.mul(tensor, tensor.abs() > floor, out=out)


@contextmanager
def exact_products(device: torch.device) -> Iterator[None]:
    """Turn off autocast and TF32, so that workers with other settings get the same products."""
    backends: Any = torch.backends
    switches: list[Any] = [backends.cuda.matmul, getattr(backends.mkldnn, "matmul", None)]
    newer = [(s, s.fp32_precision) for s in switches if hasattr(s, "fp32_precision")]
    try:
        older = torch.get_float32_matmul_precision()
    except RuntimeError:  # Only the newer switches have been set.
        older = "highest"
    casts = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
    rounds = older != "highest" or any(value not in ("none", "ieee") for _, value in newer)
    with ExitStack() as restore:
        if casts:
            restore.enter_context(torch.autocast(device.type, enabled=False))
        if rounds:
            for switch, value in newer:
                restore.callback(setattr, switch, "fp32_precision", value)
            restore.callback(torch.set_float32_matmul_precision, older)
            torch.set_float32_matmul_precision("highest")
        yield


def widest_float(device: torch.device) -> torch.dtype:
    return torch.float64 if device.type in ("cpu", "cuda") else torch.float32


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

    def on_host(self, name: str, like: Tensor, *shape: int) -> Tensor:
        """Return memory that a device's allocator would reuse by itself, unlike the host's."""
        return (
            self.like(name, like.new_empty(()).expand(shape))
            if like.is_cpu
            else like.new_empty(shape)
        )

    def clear(self) -> None:
        self._buffers.clear()

    def __reduce__(self) -> tuple[type[Scratch], tuple[()]]:
        return Scratch, ()


class Download:
    """Copies of one device's tensors, on their way to the host. Nothing has waited for them.

    A flag is copied last, so a thread that must not touch the device can tell that they are there.
    Tensors of the host stand for themselves, and those of the meta device give zeros.
    """

    def __init__(self, *tensors: Tensor) -> None:
        device, self._thread = tensors[0].device, threading.get_ident()
        self._copies, self._flag, self._event = list(tensors), None, None
        if device.type == "meta":
            self._copies = [torch.zeros_like(tensor, device="cpu") for tensor in tensors]
        elif device.type in ("cpu", "mps"):  # MPS has no pinned memory.
            self._copies = [tensor.cpu() for tensor in tensors]
        else:
            sources = [*tensors, constant((1,), torch.bool, device)]
            host: Any = {"device": "cpu", "pin_memory": device.type in _PINNING}
            *self._copies, self._flag = (
                torch.empty(t.shape, dtype=t.dtype, **host) for t in sources
            )
            for copy, source in zip([*self._copies, self._flag.zero_()], sources, strict=True):
                copy.copy_(source, non_blocking=True)
            if stream := getattr(getattr(torch, device.type, None), "current_stream", None):
                self._event = stream(device).record_event()

    @property
    def has_arrived(self) -> bool:
        return self._flag is None or bool(self._flag)

    def wait(self) -> list[Tensor]:
        """Return the copies. Only the thread that made them asks the device, which may raise."""
        if self._event is not None and threading.get_ident() == self._thread:
            self._event.synchronize()
        deadline = time.monotonic() + _LONGEST_COPY
        while not self.has_arrived:
            if time.monotonic() > deadline:
                raise RuntimeError(f"The device has not finished a copy in {_LONGEST_COPY} s.")
            time.sleep(_POLL)
        return self._copies


class LateReader:
    """Hands tensors' values to the host once they are there, without waiting for the device.

    Args:
        lockstep: A device's values come exactly one call late, for processes that must act on
            them at the same step.
    """

    def __init__(self, lockstep: bool = False) -> None:
        self._lockstep, self._calls = lockstep, 0
        self._pending: deque[tuple[Download, int, Any]] = deque()

    def put(self, tensor: Tensor, label: Any = None) -> None:
        self._pending.append((Download(tensor), self._calls + 2 - tensor.is_cpu, label))

    def arrived(self) -> Iterator[tuple[Any, Any]]:
        """Yield (values, label) for what has arrived, in order."""
        self._calls += 1
        while self._pending:
            download, due, label = self._pending[0]
            if not (due <= self._calls if self._lockstep else download.has_arrived):
                return
            self._pending.popleft()
            yield download.wait()[0].tolist(), label

    def __reduce__(self) -> tuple[type[LateReader], tuple[bool]]:
        return LateReader, (self._lockstep,)
