"""What `GossipStrategy` must change in Lightning, and has no public hook for.

Each change is made to one object of one trainer, and is undone when the run ends.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from lightning.fabric.plugins.precision.amp import _optimizer_handles_unscaling
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.plugins import Precision
from torch.optim import Optimizer


@contextlib.contextmanager
def without_sigterm_broadcasts(trainer: Trainer) -> Iterator[None]:
    """Let each rank stop by itself on SIGTERM, after its batch.

    Lightning broadcasts before every batch whether rank 0 has had the signal, and once more in the
    handler. The first makes all ranks wait for rank 0, and the second deadlocks with an exchange.
    """
    connector = trainer._signal_connector

    def note_sigterm(number: int, _: Any) -> None:
        is_first, connector.received_sigterm = not connector.received_sigterm, True
        if is_first and trainer.strategy.launcher is not None:
            trainer.strategy.launcher.kill(number)  # Passes it on to the ranks that it started.

    with (
        _replaced(trainer.fit_loop.epoch_loop, "_broadcast_sigterm_tensor", lambda: None),
        _replaced(connector, "_sigterm_notifier_fn", note_sigterm),
    ):
        yield


def allowing_clipping(plugin: Precision) -> contextlib.AbstractContextManager[None]:
    """Our optimizers ask a scaler for every step, so Lightning takes them for fused ones.

    It refuses to clip for those, since their gradients are still scaled. See `unscaling`.
    """
    clip = plugin.clip_gradients

    def clip_gradients(optimizer: Optimizer, *args: Any, **kwargs: Any) -> None:
        clip(_Unfused(optimizer), *args, **kwargs)  # type: ignore[arg-type]

    return _replaced(plugin, "clip_gradients", clip_gradients)


def unscaling(
    closure: Callable[[], Any], plugin: Precision, optimizer: Optimizer, module: LightningModule
) -> Callable[[], Any]:
    """Make the closure leave unscaled gradients for hooks and clipping, as under SGD."""
    scaler = getattr(plugin, "scaler", None)
    if scaler is None or not _optimizer_handles_unscaling(optimizer):
        return closure

    def run_and_unscale() -> Any:
        loss = closure()
        is_skipped = loss is None and module.automatic_optimization
        if not is_skipped:
            scaler.unscale_(optimizer)
        return loss

    return run_and_unscale


class _Unfused:
    """An optimizer in all but its claim to unscale gradients."""

    _step_supports_amp_scaling = False

    def __init__(self, optimizer: Optimizer) -> None:
        self._optimizer = optimizer

    def __getattr__(self, name: str) -> Any:
        return getattr(self._optimizer, name)


@contextlib.contextmanager
def _replaced(owner: Any, name: str, method: Callable[..., Any]) -> Iterator[None]:
    own = vars(owner).get(name)
    setattr(owner, name, method)
    try:
        yield
    finally:
        if own is None:
            delattr(owner, name)
        else:
            setattr(owner, name, own)
