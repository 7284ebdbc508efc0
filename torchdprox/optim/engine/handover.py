"""Gives the delivered model its buffers, and the training model its own again."""

from __future__ import annotations

import warnings
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from torchdprox._shards import WorkerRanks, local
from torchdprox.gossip.communicator import Communicator
from torchdprox.optim.engine import combining, statistics
from torchdprox.optim.engine.attached import Attached
from torchdprox.optim.engine.buffers import Buffer, Kind, catalogue, fingerprint
from torchdprox.optim.engine.combining import Choice, Combination, Own
from torchdprox.optim.engine.slots import State
from torchdprox.replicas import Replicas


class Handover:
    """Fitting to a loader comes first, then combining. Each sets aside what it replaces."""

    def __init__(
        self, attached: Attached, running: statistics.Statistics, communicator: Communicator
    ) -> None:
        self._attached, self._running, self._communicator = attached, running, communicator
        self._named: weakref.ref[nn.Module] | None = None  # The model that was last passed.
        self._unfitted: dict[str, Own] = {}
        self._uncombined: dict[str, Own] = {}
        self._unfitted_in_order: list[Tensor] = []  # As release 0.2.0 saved them.

    def reshard(self, model: nn.Module | None = None) -> None:
        """Call this whenever the shards are about to change."""
        if isinstance(model, nn.Module):
            self._named = weakref.ref(model)
        self._attached.reshard(self._last_named())

    def settings(
        self, model: nn.Module | None, choice: Choice, worker_ranks: WorkerRanks
    ) -> dict[str, str]:
        """Check the arguments of `finalize`, and return what of them must agree between ranks."""
        has_others, buffers = self._communicator.size > 1 or worker_ranks, []
        with _failing_together(self._everywhere(worker_ranks)):
            if has_others or choice is not None:
                buffers = list(self._catalogue(model).values())
            combining.require_valid(choice, buffers, self._communicator.size)
        if has_others and model is None:
            self._attached.warn_if_model_is_unknown()
        shapes = [
            tuple(b.tensor.shape) for b in buffers if b.kind is Kind.STATISTIC and not b.foreign
        ]
        return {"the running statistics": str(shapes), "buffers": repr(choice)}

    def fit(self, model: nn.Module | None, loader: Iterable[Any] | None) -> None:
        """Measure the statistics on the weights that the model now holds, given a loader."""
        if loader is not None:
            self.reshard(model)
            with _failing_together(WorkerRanks(self._attached.owners.params).gather):
                self._fit(model, loader, self._perhaps_personal(model))

    def combine(
        self,
        model: nn.Module | None,
        loader: Iterable[Any] | None,
        choice: Choice,
        worker_ranks: WorkerRanks,
        absent: Sequence[int],
    ) -> None:
        """Fit, and give all workers the same buffers. A second call starts from their own again."""
        communicator, has_others = self._communicator, self._communicator.size > 1 or worker_ranks
        buffers = self._catalogue(model) if has_others else {}
        personal = combining.trained_apart(buffers, communicator, worker_ranks)
        with _failing_together(self._everywhere(worker_ranks)):
            self._put_back(self._uncombined)
            if loader is not None:
                self._fit(model, loader, {b.layer for k, b in buffers.items() if k in personal})
        if has_others:
            buffers = self._buffers(model)  # A forward pass may have replaced some.
            combination = Combination(buffers, choice, personal, communicator, worker_ranks, absent)
            combination.apply(self._uncombined, recovering=self._running.recovering)
            combination.compare_frozen(self._frozen(model, personal))
            combination.warn()
        self._running.mend()

    def warn_if_stale(self, model: nn.Module | None, entries: Mapping[Tensor, Any]) -> None:
        if self._unfitted or self._unfitted_in_order:
            return
        states = {param: State(entry) for param, entry in entries.items()}
        spared = self._perhaps_personal(model)
        for root in self._attached.roots(model):
            if statistics.warn_if_stale(root, states, spared, self._communicator):
                return

    def restore(self) -> None:
        was_combined = bool(self._uncombined)
        self._put_back(self._uncombined)
        self._put_back(self._unfitted)
        if self._unfitted_in_order:
            buffers = self._running.buffers()
            if [b.shape for b in buffers] == [values.shape for values in self._unfitted_in_order]:
                for buffer, values in zip(buffers, self._unfitted_in_order, strict=True):
                    buffer.copy_(values)
            self._unfitted_in_order = []
        if was_combined:  # They may have been left out of the average for being spoilt.
            self._running.mend()

    def state(self) -> dict[str, Any]:
        """Return what is set aside. `torch.distributed.checkpoint` stores a tuple whole."""
        layers = self._unfitted, self._uncombined
        saved = tuple({key: tuple(own) for key, own in layer.items()} for layer in layers)
        return {"buffers": saved if any(saved) else (), "statistics": self._unfitted_in_order}

    def load(self, state: Mapping[str, Any]) -> None:
        layers = state.get("buffers", ({}, {}))
        self._unfitted, self._uncombined = ({k: Own(*v) for k, v in d.items()} for d in layers)
        self._unfitted_in_order = list(state.get("statistics", ()))

    def _perhaps_personal(self, model: nn.Module | None) -> set[nn.Module]:
        """Return the layers that other workers may train differently, without asking them."""
        buffers = self._buffers(model) if self._communicator.size > 1 else {}
        return {buffer.layer for buffer in buffers.values() if buffer.foreign}

    def _fit(self, model: nn.Module | None, loader: Iterable[Any], spared: set[nn.Module]) -> None:
        model = self._attached.model_for_loader() if model is None else model
        self._named, buffers = weakref.ref(model), self._buffers(model)
        measured = set(model.modules()) - spared
        before = {
            key: Own(self._own_values(key, buffer), None)
            for key, buffer in buffers.items()
            if buffer.kind is Kind.STATISTIC and buffer.layer in measured
        }
        batches = _in_lockstep(loader, WorkerRanks(self._attached.owners.params))
        try:
            statistics.measure(model, batches, spared)
        finally:
            self.reshard()
        self._unfitted = before | self._unfitted

    def _own_values(self, key: str, buffer: Buffer) -> Tensor:
        own = self._uncombined.get(key)
        return own.values if own and _is_unedited(buffer, own) else local(buffer.tensor).clone()

    def _put_back(self, set_aside: dict[str, Own]) -> None:
        if not set_aside:
            return
        buffers = self._buffers(self._last_named())
        if not set_aside.keys() <= buffers.keys():
            buffers = self._buffers(None) | buffers
        for key, own in set_aside.items():
            if key in buffers and _is_unedited(buffers[key], own):
                buffers[key].write(own.values)
        lost = sorted({key.rpartition("/")[2] for key in set_aside.keys() - buffers.keys()})
        set_aside.clear()
        if lost:
            warnings.warn(
                f"This worker's own {', '.join(lost)} cannot be put back, since their module was "
                "not found. Pass it to optimizer.attach() before train().",
                RuntimeWarning,
                stacklevel=2,
            )

    def _catalogue(self, model: nn.Module | None) -> dict[str, Buffer]:
        return catalogue(self._attached.roots(model), self._attached.owners.params)

    def _buffers(self, model: nn.Module | None) -> dict[str, Buffer]:
        return {key: b for key, b in self._catalogue(model).items() if b.kind is not Kind.FROZEN}

    def _frozen(
        self, model: nn.Module | None, personal: set[str]
    ) -> Iterator[tuple[str, str, Tensor]]:
        """Yield the key, the name and the value of each frozen parameter that should be shared."""
        params, found = self._attached.owners.params, self._catalogue(model)
        modules = (module for root in self._attached.roots(model) for module in root.modules())
        # Simulated workers share a layer outside `Replicas`, even one as wide as their number.
        stacked = {p for m in modules if isinstance(m, Replicas) for p in m.parameters()}
        own = stacked.union(params)
        for key, (name, _, tensor, kind, _) in found.items():
            if kind is Kind.FROZEN and key not in personal and (tensor in own or not stacked):
                yield key, name, tensor
        named = {buffer.tensor for buffer in found.values()}
        for index, param in enumerate(params):
            if not param.requires_grad and param not in named:
                yield str(index), f"parameter {index} of the optimizer", param

    def _last_named(self) -> nn.Module | None:
        return self._named() if self._named else None

    def _everywhere(self, worker_ranks: WorkerRanks) -> Callable[[list[Any]], list[Any]]:
        return lambda own: worker_ranks.gather(self._communicator.gather(*own))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_named": None}


def _is_unedited(buffer: Buffer, own: Own) -> bool:
    if local(buffer.tensor).shape != own.values.shape:
        return False
    return own.replaced_by is None or own.replaced_by == fingerprint(buffer.tensor)


def _in_lockstep(loader: Iterable[Any], shards: WorkerRanks) -> Iterator[Any]:
    """End with the shortest loader, since the ranks of a sharded model must run it together."""

    def has_any_ended(ended: bool) -> bool:
        return bool(shards.any(torch.tensor([ended], device="cpu")))

    try:
        for batch in loader:
            if has_any_ended(False):
                return
            yield batch
    except Exception:
        has_any_ended(True)
        raise
    has_any_ended(True)


@contextmanager
def _failing_together(gather: Callable[[list[Any]], list[Any]]) -> Iterator[None]:
    """Raise on all ranks if the block raises on any, so that none is left waiting."""
    try:
        yield
    except Exception as error:
        gather([str(error) or repr(error)])
        raise
    for problem in filter(None, gather([None])):
        raise ValueError(f"On another rank: {problem}")
