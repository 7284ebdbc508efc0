"""The running statistics of normalisation layers: kept finite, fitted and averaged."""

from __future__ import annotations

import warnings
import weakref
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchdprox._device import widest_float
from torchdprox._shards import WorkerRanks, local
from torchdprox.gossip.communicator import Communicator, name_workers
from torchdprox.optim.engine.attached import Attached
from torchdprox.optim.engine.bucket import by_worker
from torchdprox.optim.engine.slots import State

_NAMES = ("running_mean", "running_var", "num_batches_tracked")
_RECOVERY = 100  # Steps in which statistics that were reset forget it.
_TOLERATED_MOVE = 0.1


class Statistics:
    """Serves the modules behind one optimizer's parameters.

    Attributes:
        set_aside: The training statistics, while the buffers hold those of the delivered model.
    """

    def __init__(self, attached: Attached, communicator: Communicator) -> None:
        self.set_aside: list[Tensor] = []
        self._attached, self._communicator = attached, communicator
        self._named: weakref.ref[nn.Module] | None = None
        self._recovering = 0

    def models(self, model: nn.Module | None = None) -> list[nn.Module]:
        """Return `model`, or else the run's modules."""
        if model is not None:
            if not isinstance(model, nn.Module):
                raise ValueError(f"Pass the model itself, not a {type(model).__name__}.")
            return [model]
        return self._attached.models()

    def buffers(self, model: nn.Module | None = None) -> list[Tensor]:
        """Return the running statistics, in an order that all ranks share."""
        return _running_statistics(self.models(model))

    def count_step(self) -> None:
        self._recovering = max(0, self._recovering - 1)

    def mend(self) -> None:
        """Replace statistics that a bad batch spoilt. They would never recover."""
        for module in self.models():
            for name, buffer in module.named_buffers():
                if name.split(".")[-1] in _NAMES and not local(buffer).isfinite().all():
                    rows = self._rows(buffer)
                    sound = _finite_rows(rows)
                    if sound.any():
                        rows[~sound] = rows[sound].mean(0)
                    else:
                        rows.fill_(float(name.endswith("var")))
                        self._recovering = _RECOVERY

    def average(self, buffers: Sequence[Tensor], worker_ranks: WorkerRanks) -> None:
        """Give all workers the mean over those whose statistics are sound."""
        communicator, spoilt = self._communicator, []
        for buffer in buffers:
            rows = self._rows(buffer)
            sound = _finite_rows(rows)
            spoilt.append(~sound.cpu())
            values = rows.reshape(len(rows), -1).to(widest_float(rows.device))
            # A worker that had to start afresh counts only if all did.
            weight = sound.to(values).unsqueeze(1) * (1e-9 if self._recovering else 1.0)
            message = torch.cat([values.nan_to_num(0, 0, 0) * weight, weight], dim=1)
            communicator.average(message)
            mean = worker_ranks.total(message)[:, :-1] / message[:, -1:]
            rows.copy_((mean if rows.is_floating_point() else mean.round()).view(rows.shape))
        if spoilt and (flags := torch.stack(spoilt).any(0)).any():
            warnings.warn(
                f"The running statistics of {name_workers(flags.tolist(), communicator.rank)} were "
                "NaN or infinite, and were left out of the average. Check its data.",
                RuntimeWarning,
                stacklevel=2,
            )

    def fit(self, model: nn.Module | None, loader: Iterable[Any]) -> None:
        """Measure the statistics on the weights that the model now holds."""
        model = self._attached.model_for_loader() if model is None else model
        before = [buffer.clone() for buffer in self.buffers(model)]
        measure(model, loader)
        self.set_aside, self._named = self.set_aside or before, weakref.ref(model)

    def restore(self) -> None:
        if self.set_aside:
            buffers = self.buffers(self._named() if self._named else None)
            if [b.shape for b in buffers] == [values.shape for values in self.set_aside]:
                for buffer, values in zip(buffers, self.set_aside, strict=True):
                    buffer.copy_(values)
            self.set_aside = []

    def warn_if_stale(self, model: nn.Module | None, states: Mapping[Tensor, State]) -> None:
        """Warn if weights before a normalisation layer are far from those it was measured on."""
        for root in () if self.set_aside else self.models(model):
            if not any(map(_tracks, root.modules())):
                continue
            worst = (0.0, "")
            for path, module in root.named_modules():
                if _tracks(module) and worst[0] > _TOLERATED_MOVE:
                    warnings.warn(
                        f"The delivered {worst[1]} differs by {worst[0]:.0%} from its training "
                        f"values, so the running statistics of {path} (BatchNorm) may no longer "
                        "fit, which can ruin the accuracy. Pass some training batches as "
                        "loader=... to finalize() or eval(), to measure them again.",
                        RuntimeWarning,
                        stacklevel=2,
                    )
                    return
                for name, param in module.named_parameters(path, recurse=False):
                    if (state := states.get(param)) is not None and state.delivered.numel():
                        pair = state.training_weights, state.delivered
                        rows = (by_worker(weights, self._communicator) for weights in pair)
                        worst = max(worst, (float(_move(*rows)), name))

    def _rows(self, buffer: Tensor) -> Tensor:
        rows = by_worker(buffer, self._communicator)
        return rows if rows.shape[:1] == (self._communicator.local_workers,) else rows[None]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_named": None}


def measure(model: nn.Module, loader: Iterable[Any]) -> None:
    """Set the model's running statistics from the loader's batches, or raise and leave them."""
    if not (buffers := _running_statistics([model])):
        return
    before = [buffer.clone() for buffer in buffers]
    try:
        _average_over_batches(model, loader, buffers[0].device)
        if not all(buffer.isfinite().all() for buffer in buffers):
            raise ValueError("The loader's batches gave NaN or infinite statistics. Check them.")
    except BaseException:
        for buffer, values in zip(buffers, before, strict=True):
            buffer.copy_(values)
        raise


def _running_statistics(models: Iterable[nn.Module]) -> list[Tensor]:
    named = (item for model in models for item in model.named_buffers())
    return list({buffer: None for name, buffer in named if name.split(".")[-1] in _NAMES})


def _move(before: Tensor, after: Tensor) -> Tensor:
    """The typical relative change of a unit's weights, which have a worker axis.

    A unit much smaller than the root of BatchNorm's ε is not amplified, and so does not count.
    """
    units = [t.reshape(t.shape[:2].numel(), -1).float() for t in (before, after)]
    change, size = (units[1] - units[0]).square().sum(1), units[0].square().sum(1)
    if before.ndim < 3:
        size = size.mean()
    return (change / (size + 1e-5)).mean().sqrt()


def _tracks(module: nn.Module) -> bool:
    return isinstance(getattr(module, "running_var", None), Tensor)


def _finite_rows(rows: Tensor) -> Tensor:
    return rows.reshape(len(rows), -1).isfinite().all(1)


def _average_over_batches(model: Any, loader: Iterable[Any], device: torch.device) -> None:
    """Average over all batches, with the rest of the model in eval mode, as it will be used."""
    modes = {module: module.training for module in model.modules()}
    # A layer that is held in eval mode while the model trains is frozen.
    layers = [m for m in modes if _tracks(m) and (m.training or not model.training)]
    momenta = {layer: layer.momentum for layer in layers}
    before = {layer: [buffer.clone() for buffer in layer.buffers()] for layer in layers}
    try:
        model.eval()
        for layer in layers:
            layer.reset_running_stats()
        count = 0
        for count, batch in enumerate(loader, start=1):
            for layer in layers:
                layer.training, layer.momentum = True, 1 / count
            _call(model, batch, device)
        if not count:
            raise ValueError("The loader is empty. Pass some batches of training data.")
        for layer in layers:
            if (layer.running_var == 1).all():  # No batch reached it.
                for buffer, values in zip(layer.buffers(), before[layer], strict=True):
                    buffer.copy_(values)
    finally:
        model.train(modes[model])
        for module, mode in modes.items():
            module.training = mode
        for layer, momentum in momenta.items():
            layer.momentum = momentum


def _call(model: nn.Module, batch: Any, device: torch.device) -> None:
    def moved(value: Any) -> Any:
        return value.to(device) if hasattr(value, "to") else value

    if callable(batch) and not hasattr(batch, "to"):
        batch()
    elif isinstance(batch, Mapping):
        model(**{name: moved(value) for name, value in batch.items()})
    else:
        model(moved(batch[0] if isinstance(batch, list | tuple) else batch))
