"""Arranges the trainable parameters and their state in buckets, and notices when they change."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchdprox._device import Scratch, on_host
from torchdprox._shards import is_sharded, local
from torchdprox.gossip.agreement import digest
from torchdprox.optim.engine import pruning
from torchdprox.optim.engine.bucket import Bucket
from torchdprox.optim.engine.parameters import (
    Group,
    describe_parameters,
    labelled,
    listed,
    prunes,
)
from torchdprox.optim.engine.rule import Rule
from torchdprox.optim.engine.slots import Shape, State
from torchdprox.optim.state.names import label_entries

# Parameters under the first size are packed together, up to the second. On an accelerator a
# copy costs less than a launch, so far more is packed.
_HOST_PACKING = (1 << 15, 1 << 18)
_DEVICE_PACKING = (1 << 22, 1 << 24)
# A rule that has work space for one bucket at a time gets about so many on an accelerator.
_DEVICE_BUCKETS, _OFFLOADED_BUCKETS = 4, 12


class Layout:
    """The buckets, in the order of sending. It depends on nothing that may differ between ranks.

    Building one takes over the existing entries of the state, and creates the missing ones.
    """

    def __init__(self, rule: Rule) -> None:
        context, communicator = rule.context, rule.communicator
        groups, state = self._groups, self._state = context.groups, context.state
        self.settings = describe_parameters(groups)
        self.digest = digest(self.settings)
        self._sharded = any(is_sharded(param) for param in listed(groups))
        self._structure = _structure(groups)
        self._addresses = self._current_addresses()
        self.buckets: list[Bucket] = []
        shared = communicator, Scratch(), context.fusion, context.offload
        for index, params in _partition(rule):
            bucket = Bucket(params, index, groups[index], rule.State({}), *shared)
            bucket.keeps_work = rule.keeps_work
            entries = [state.setdefault(param, {}) for param in params]
            if bucket.rounded:
                bucket.add(State.remainder)
            pruning.set_up(rule, bucket)
            rule.set_up(bucket)
            _take_over(bucket, entries)
            for param, entry in zip(params, entries, strict=True):
                label_entries(entry, communicator, param)
            if not bucket.empty:
                self.buckets.append(bucket)
        # One buffer of each bucket shows whether somebody has replaced the state.
        firsts = (bucket.params[0] for bucket in self.buckets)
        self._witnesses = [(param, *_first_buffer(rule.state_of(param))) for param in firsts]

    def follow(self) -> bool:
        """Follow parameters whose memory moved. Return False if a new layout is needed."""
        for param, key, buffer in self._witnesses:
            if self._state.get(param, {}).get(key) is not buffer:
                return False
        addresses = self._current_addresses()
        if addresses != self._addresses:
            if _structure(self._groups) != self._structure:
                self._require_same_shapes()
                return False
            for bucket in self.buckets:
                bucket.rebind()
            self._addresses = addresses
        return True

    def _current_addresses(self) -> list[Any]:
        """What is cheap enough to compare at every step."""
        return [
            (
                _kind(group),
                [
                    p.requires_grad and p.data_ptr() + 1
                    for p in (map(_shard, group["params"]) if self._sharded else group["params"])
                ],
            )
            for group in self._groups
        ]

    def _require_same_shapes(self) -> None:
        shapes = {entry[0]: entry[2] for _, entries in self._structure for entry in entries}
        for label, param, _ in labelled(self._groups):
            if self._state.get(param) and shapes.get(id(param), param.shape) != param.shape:
                raise ValueError(
                    f"The shape of {label} changed from {tuple(shapes[id(param)])} to "
                    f"{tuple(param.shape)}. Build a new optimizer for the changed model."
                )


def _partition(rule: Rule) -> list[tuple[int, list[Tensor]]]:
    """Return (group, parameters) of each bucket, roughly in the order that backward fills them."""
    buckets: list[tuple[int, list[Tensor]]] = []
    packs: dict[tuple[Any, ...], tuple[list[Tensor], int]] = {}
    communicator = rule.communicator
    workers = 1 if communicator.compression else communicator.local_workers
    count = _OFFLOADED_BUCKETS if rule.context.offload else _DEVICE_BUCKETS
    share = max(round(1.05 * rule.size * workers / count), _HOST_PACKING[0])
    device_packing = _DEVICE_PACKING if rule.keeps_work else (share, share)
    for index, param in _trainable_last_first(rule.context.groups):
        small, capacity = _HOST_PACKING if on_host(param) else device_packing
        # Quantisation depends on the buckets, so the simulator must then cut them as ranks do.
        size = param.numel() // (communicator.local_workers if communicator.compression else 1)
        if size >= small:
            buckets.append((index, [param]))
            continue
        key = (index, param.dtype, param.device)
        members, filled = packs.pop(key, ([], 0))
        if filled + size > capacity:
            buckets.append((index, members))
            members, filled = [], 0
        members.append(param)
        packs[key] = (members, filled + size)
    return buckets + [(key[0], members) for key, (members, _) in packs.items()]


def _trainable_last_first(groups: Sequence[Group]) -> Iterator[tuple[int, Tensor]]:
    for index in reversed(range(len(groups))):
        yield from ((index, p) for p in reversed(groups[index]["params"]) if p.requires_grad)


def _take_over(bucket: Bucket, entries: Sequence[dict[str, Any]]) -> None:
    """Move the parameters' buffers into the bucket's, and drop those that it has no use for."""
    for key, slot in bucket.state.slots().items():
        if (flat := bucket.state.buffers.get(key)) is not None:
            for entry, view in zip(entries, bucket.views(flat), strict=True):
                entry[key] = view.copy_(entry[key]) if slot.fits(entry.get(key), view) else view
        elif slot.shape in (Shape.WEIGHTS, Shape.COPIES) and not slot.in_eval_mode:
            for entry in entries:
                entry.pop(key, None)


def _first_buffer(state: State) -> tuple[str, Tensor]:
    lasting = ((slot.key, value) for slot, value in state.items() if not slot.in_eval_mode)
    return next((key, value) for key, value in lasting if isinstance(value, Tensor))


def _shard(param: Tensor) -> Tensor:
    return local(param).detach().requires_grad_(param.requires_grad)


def _kind(group: Group) -> tuple[bool, ...]:
    """What the state of a group's parameters depends on."""
    prox = group["prox"]
    return prox is None, prunes(group), prox is not None and prox.elementwise


def _structure(groups: Sequence[Group]) -> list[Any]:
    def describe(param: torch.Tensor) -> tuple[Any, ...]:
        return id(param), param.requires_grad, param.shape, param.dtype, param.device

    return [(_kind(group), list(map(describe, group["params"]))) for group in groups]
