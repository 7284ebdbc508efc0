"""Lists what a model holds beside the optimizer's parameters, and whose it is."""

from __future__ import annotations

import zlib
from collections.abc import Iterator, Sequence
from enum import Enum, auto
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.optim.swa_utils import AveragedModel

from torchdprox._shards import local
from torchdprox._wire import bytes_of
from torchdprox.gossip.communicator import Communicator
from torchdprox.optim.engine.bucket import by_worker

STATISTICS = ("running_mean", "running_var", "num_batches_tracked")


class Kind(Enum):
    STATISTIC = auto()  # Of a normalisation layer.
    AVERAGE = auto()  # A moving average of one of the optimizer's parameters.
    FROZEN = auto()  # A parameter of the model. It is compared, and never combined.
    UNKNOWN = auto()


class Buffer(NamedTuple):
    """A buffer, or a parameter that is filled without gradients.

    Attributes:
        foreign: The trainable parameters of the nearest enclosing module that has any, unless
            some of that module's are the optimizer's.
    """

    name: str
    layer: nn.Module
    tensor: Tensor
    kind: Kind
    foreign: list[Tensor]

    @property
    def persistent(self) -> bool:
        return self.name.rpartition(".")[2] in self.layer.state_dict(keep_vars=True)

    def write(self, values: Tensor) -> None:
        with torch.inference_mode():  # A validation pass may have made the tensor.
            local(self.tensor).copy_(values)


def catalogue(roots: Sequence[nn.Module], params: Sequence[Tensor]) -> dict[str, Buffer]:
    """Return the buffers of some modules, under keys that all ranks and checkpoints share.

    A key gives the way from a nearby parameter, so no wrapper around the model changes it.
    """
    walk, found, seen = _Walk(roots, params), dict[str, Buffer](), set[Tensor]()
    for root in roots:
        for key, buffer in walk.through(root):
            if (
                buffer.tensor in seen
                or buffer.tensor.is_meta
                or nn.parameter.is_lazy(buffer.tensor)
            ):
                continue
            while key in found:  # Layers that share a weight, or modules of one class.
                key = f"+{key}"
            found[key] = buffer
            seen.add(buffer.tensor)
    return found


def rows_of(tensor: Tensor, communicator: Communicator) -> Tensor:
    """View it with a worker axis. One that simulated workers share has a single row."""
    rows = by_worker(tensor, communicator).detach()
    return rows if rows.shape[:1] == (communicator.local_workers,) else rows[None]


def fingerprint(tensor: Tensor) -> int:
    """A hash of the very bits."""
    if hasattr(inner := local(tensor), "__tensor_flatten__"):  # Such as codes with their scales.
        parts = [fingerprint(getattr(inner, name)) for name in inner.__tensor_flatten__()[0]]
        return zlib.crc32(repr(parts).encode())
    values = inner.detach().cpu()
    if values.layout is not torch.strided:
        entries = values.to_sparse().coalesce()
        return fingerprint(entries.indices()) ^ fingerprint(entries.values())
    if values.is_quantized:
        values = values.dequantize()
    return zlib.crc32(bytes_of(values.resolve_conj().contiguous()).numpy().data)


class _Walk:
    def __init__(self, roots: Sequence[nn.Module], params: Sequence[Tensor]) -> None:
        self._places = {param: f"parameter {index}" for index, param in enumerate(params)}
        self._averages = _moving_averages(roots, set(params))
        self._places |= {
            average: f"average of {self._places[param]}"
            for average, param in self._averages.items()
        }

    def through(self, root: nn.Module) -> Iterator[tuple[str, Buffer]]:
        # Beside the model, frozen parameters may be a moving average of the user's own.
        is_beside = not any(param in self._places for param in root.parameters())
        keys, foreign = {}, dict[str, list[Tensor]]()
        for path, layer in root.named_modules():
            parent, _, own = path.rpartition(".")
            named = dict(layer.named_parameters())
            if first := next((name for name, p in named.items() if p in self._places), None):
                keys[path], foreign[path] = f"{self._places[named[first]]} as {first}/", []
            else:
                keys[path] = f"{keys[parent]}{own}." if path else f"{type(root).__name__}/"
                trainable: list[Tensor] = [p for p in named.values() if p.requires_grad]
                foreign[path] = trainable or foreign.get(parent, [])
            for name, tensor, kind in self._held_by(layer, is_beside):
                full = f"{path}.{name}" if path else name
                yield keys[path] + name, Buffer(full, layer, tensor, kind, foreign[path])

    def _held_by(self, layer: nn.Module, is_beside: bool) -> Iterator[tuple[str, Tensor, Kind]]:
        for name, buffer in layer.named_buffers(recurse=False):
            yield name, buffer, Kind.STATISTIC if name in STATISTICS else Kind.UNKNOWN
        for name, param in layer.named_parameters(recurse=False):
            if param in self._averages:
                yield name, param, Kind.AVERAGE
            elif not param.requires_grad:
                yield name, param, Kind.UNKNOWN if is_beside else Kind.FROZEN


def _moving_averages(roots: Sequence[nn.Module], params: set[Tensor]) -> dict[Tensor, Tensor]:
    """Pair the parameters of each `AveragedModel` with those of `params` that they follow."""

    def outline(module: nn.Module) -> list[tuple[str, torch.Size]]:
        return [(name, param.shape) for name, param in module.named_parameters()]

    modules = [module for root in roots for module in root.modules()]
    pairs: dict[Tensor, Tensor] = {}
    for copy in (module.module for module in modules if isinstance(module, AveragedModel)):
        ours, wanted = (m for m in modules if not params.isdisjoint(m.parameters())), outline(copy)
        if (original := next((m for m in ours if outline(m) == wanted), None)) is not None:
            pairs.update(zip(copy.parameters(), original.parameters(), strict=True))
    return {average: param for average, param in pairs.items() if param in params}
