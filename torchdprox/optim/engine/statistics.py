"""The running statistics of normalisation layers: kept finite, and fitted to given weights."""

from __future__ import annotations

import warnings
from collections.abc import Container, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchdprox._shards import local
from torchdprox.gossip.communicator import Communicator
from torchdprox.optim.engine.attached import Attached
from torchdprox.optim.engine.bucket import by_worker
from torchdprox.optim.engine.buffers import STATISTICS, rows_of
from torchdprox.optim.engine.slots import State

_RECOVERY = 100  # Steps in which statistics that were reset forget it.
_TOLERATED_MOVE = 0.1


class Statistics:
    """Watches over the modules behind one optimizer's parameters, while they train."""

    def __init__(self, attached: Attached, communicator: Communicator) -> None:
        self._attached, self._communicator = attached, communicator
        self._recovering = 0

    @property
    def recovering(self) -> bool:
        """Whether statistics were reset too recently to be trusted."""
        return self._recovering > 0

    def models(self) -> list[nn.Module]:
        return self._attached.models()

    def buffers(self) -> list[Tensor]:
        """Return the running statistics, in an order that all ranks share."""
        return _running_statistics(self.models())

    def count_step(self) -> None:
        self._recovering = max(0, self._recovering - 1)

    def mend(self) -> None:
        """Replace statistics that a bad batch spoilt. They would never recover."""
        for module in self.models():
            for name, buffer in module.named_buffers():
                if name.split(".")[-1] in STATISTICS and not local(buffer).isfinite().all():
                    rows = rows_of(buffer, self._communicator)
                    sound = rows.reshape(len(rows), -1).isfinite().all(1)
                    if sound.any():
                        rows[~sound] = rows[sound].mean(0)
                    else:
                        rows.fill_(float(name.endswith("var")))
                        self._recovering = _RECOVERY


def measure(model: nn.Module, loader: Iterable[Any], spared: Container[nn.Module] = ()) -> None:
    """Set the model's running statistics from the loader's batches, or raise and leave them."""
    if not (buffers := _running_statistics([model])):
        return
    before = [buffer.clone() for buffer in buffers]
    try:
        _average_over_batches(model, loader, buffers[0].device, spared)
        if not all(buffer.isfinite().all() for buffer in buffers):
            raise ValueError("The loader's batches gave NaN or infinite statistics. Check them.")
    except BaseException:
        for buffer, values in zip(buffers, before, strict=True):
            buffer.copy_(values)
        raise


def warn_if_stale(
    model: nn.Module,
    states: Mapping[Tensor, State],
    spared: Container[nn.Module],
    communicator: Communicator,
) -> bool:
    """Warn if weights before a normalisation layer are far from those it was measured on."""
    worst = (0.0, "")
    for path, module in model.named_modules() if any(map(_tracks, model.modules())) else ():
        if _tracks(module) and worst[0] > _TOLERATED_MOVE:
            fix = "Pass some training batches as loader=... to finalize() or eval(), to measure"
            if module in spared:
                fix = "This optimizer does not train that layer, so it is for you to measure"
            warnings.warn(
                f"The delivered {worst[1]} differs by {worst[0]:.0%} from its training values, so "
                f"the running statistics of {path} (BatchNorm) may no longer fit, which can ruin "
                f"the accuracy. {fix} them again.",
                RuntimeWarning,
                stacklevel=2,
            )
            return True
        for name, param in module.named_parameters(path, recurse=False):
            state = states.get(param)
            if state is not None and state.delivered is not None and state.delivered.numel():
                pair = state.training_weights.to(state.delivered.device), state.delivered
                rows = (by_worker(weights, communicator) for weights in pair)
                worst = max(worst, (float(_move(*rows)), name))
    return False


def _running_statistics(models: Iterable[nn.Module]) -> list[Tensor]:
    named = (item for model in models for item in model.named_buffers())
    return list({buffer: None for name, buffer in named if name.split(".")[-1] in STATISTICS})


def _move(before: Tensor, after: Tensor) -> Tensor:
    """The typical relative change of a unit's weights, which have a worker axis.

    A unit much smaller than the root of BatchNorm's ε is not amplified, and so does not count.
    """
    units = [t.reshape(t.shape[:2].numel(), -1).float() for t in (before, after)]
    change, size = (units[1] - units[0]).square_().sum(1), units[0].square().sum(1)
    if before.ndim < 3:
        size = size.mean()
    return (change / (size + 1e-5)).mean().sqrt()


def _tracks(module: nn.Module) -> bool:
    return isinstance(getattr(module, "running_var", None), Tensor)


def _average_over_batches(
    model: Any, loader: Iterable[Any], device: torch.device, spared: Container[nn.Module]
) -> None:
    """Average over all batches, with the rest of the model in eval mode, as it will be used."""
    modes = {module: module.training for module in model.modules()}
    # A layer that is held in eval mode while the model trains is frozen.
    layers = [m for m in modes if _tracks(m) and (m.training or not model.training)]
    layers = [layer for layer in layers if layer not in spared]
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
