"""A Lightning strategy. It needs the `lightning` extra."""

from __future__ import annotations

import contextlib
import copy
import uuid
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import torch

from torchdprox import checkpoint as checkpoints
from torchdprox.checkpoint import files
from torchdprox.elastic import ElasticGossip
from torchdprox.integrations import _interruption, _signals
from torchdprox.integrations._replay import Enough, Loader, RecentBatches
from torchdprox.integrations._start import start_alike
from torchdprox.integrations._status import StatusLog
from torchdprox.optim.base import GossipOptimizer
from torchdprox.optim.participant import Participant

try:
    from lightning.pytorch import LightningModule, Trainer
    from lightning.pytorch.strategies import DDPStrategy

    from torchdprox.integrations import _lightning_patches as patches
except ImportError as error:
    raise ImportError("This needs Lightning: pip install 'torchdprox[lightning]'") from error

__all__ = ["GossipStrategy"]

_PREFIX = "gossip/"
_RANKS = "torchdprox_ranks"
_INTERRUPTED = "torchdprox_interrupted"


class GossipStrategy(DDPStrategy):
    """Starts the ranks as `DDPStrategy` does, and leaves the averaging to the optimizer.

    `configure_optimizers` returns one `Streaming`, `DProx` or `Decentralized`, whose communicator
    spans all ranks. Validation runs on each rank's delivered weights, and `fit` ends with
    `finalize()`. BatchNorm statistics are measured for those weights on the latest training
    batches. The loggers get rank 0's `optimizer.status()` under "gossip/".

    A checkpoint `NAME.ckpt` holds rank 0's delivered weights. Each rank's training state goes into
    the directory `NAME.ckpt.ranks` beside it. After an exception or in a signal handler, no rank
    waits for another, and the state goes into `interrupted.ranks`.
    """

    strategy_name = "gossip"
    _fitting = False
    _unfinished = False
    _steps_before_batch = 0
    _loaded_from = Path()
    _recent: RecentBatches | None = None
    _patches: contextlib.ExitStack | None = None

    def setup(self, trainer: Trainer) -> None:
        self._patches = contextlib.ExitStack()
        self._patches.enter_context(patches.without_sigterm_broadcasts(trainer))
        self._patches.enter_context(patches.allowing_clipping(self.precision_plugin))
        super().setup(trainer)

    def configure_ddp(self) -> None:
        """Wrap nothing, but start all ranks alike, also in what the optimizer does not hold."""
        start_alike(self._module)
        self._run_name = self.broadcast(uuid.uuid4().hex[:8])

    def setup_optimizers(self, trainer: Trainer) -> None:
        super().setup_optimizers(trainer)
        if [isinstance(optimizer, GossipOptimizer) for optimizer in self.optimizers] != [True]:
            names = [type(optimizer).__name__ for optimizer in self.optimizers]
            raise ValueError(
                f"GossipStrategy averages no gradients, so configure_optimizers must return one "
                f"Streaming, DProx or Decentralized, not {names}. Use parameter groups for parts "
                "that need other options."
            )
        communicator = self._optimizer.communicator
        if isinstance(communicator, ElasticGossip):
            self._require_one_job(communicator)
        if communicator.size // communicator.local_workers != self.world_size:
            raise ValueError(
                f"The optimizer's communicator does not span the {self.world_size} ranks, so they "
                "would train apart. Pass communicator=DistributedGossip(topology), with a "
                "topology for self.trainer.world_size workers."
            )
        self._optimizer.attach(self._module)
        self._recent, self._status = RecentBatches(self._module), StatusLog(_PREFIX)

    def on_train_start(self) -> None:
        _signals.watch_handlers()
        self._fitting = True
        self._optimizer.train()

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        _signals.watch_handlers()  # Any hook may have installed another.
        self._steps_before_batch = self._optimizer.steps

    def training_step(self, *args: Any, **kwargs: Any) -> Any:
        # A step that takes `dataloader_iter` fetches its own batches.
        if self._recent is None or isinstance(args[0], Iterator):
            return super().training_step(*args, **kwargs)
        with self._recent.recording(args):
            return super().training_step(*args, **kwargs)

    def backward(self, *args: Any, **kwargs: Any) -> Any:
        if self._recent is not None and self._recent.replaying:
            raise Enough
        return super().backward(*args, **kwargs)

    def optimizer_step(self, optimizer: Any, closure: Any, *args: Any, **kwargs: Any) -> Any:
        # In the epoch in which SWA measures statistics, a step would move its average.
        if self._module.trainer.fit_loop._skip_backward:
            return closure()
        closure = patches.unscaling(closure, self.precision_plugin, optimizer, self._module)
        result = super().optimizer_step(optimizer, closure, *args, **kwargs)
        self._log_status()
        return result

    def on_validation_start(self) -> None:
        _signals.watch_handlers()
        if self._fitting:
            with self._loader() as loader:
                self._optimizer.eval(self._module, loader=loader)

    def on_validation_end(self) -> None:
        if self._fitting:
            self._optimizer.train()

    def on_train_end(self) -> None:
        self._unfinished = False
        # An EMA of the buffers comes with statistics of its own.
        averaged = any(getattr(callback, "_use_buffers", False) for callback in self._averagers())
        with contextlib.nullcontext() if averaged else self._loader() as loader:
            self._optimizer.finalize(self._module, loader=loader)

    def teardown(self) -> None:
        if self._patches is not None:
            self._patches.close()
            self._patches = None
        if not self._interrupted:
            if self._unfinished:  # Lightning skips its hooks if a resumed run has no steps left.
                self.on_train_end()
            self._recent = None
        self._fitting = self._unfinished = False
        super().teardown()

    def barrier(self, *args: Any, **kwargs: Any) -> None:
        if not self._alone():
            super().barrier(*args, **kwargs)

    def reduce_boolean_decision(self, decision: bool, all: bool = True) -> bool:
        return decision if self._alone() else super().reduce_boolean_decision(decision, all)

    def lightning_module_state_dict(self) -> dict[str, Any]:
        if self._recent is None:  # Outside `fit`, the weights are delivered already.
            return copy.deepcopy(super().lightning_module_state_dict())
        if self._alone():
            with contextlib.nullcontext() if self._recent.shared else self._loader() as loader:
                return _interruption.delivered_state(
                    self._module, self._optimizer, loader, mid_step=self._in_mid_step()
                )
        with self._delivering():
            return copy.deepcopy(super().lightning_module_state_dict())

    def optimizer_state(self, optimizer: torch.optim.Optimizer) -> dict[str, Any]:
        return {}  # One rank's state would be wrong for all others.

    def save_checkpoint(
        self, checkpoint: dict[str, Any], filepath: Any, storage_options: Any = None
    ) -> None:
        if self._alone():
            self._save_alone(checkpoint, filepath, storage_options)
            return
        if not checkpoint.get("optimizer_states"):
            super().save_checkpoint(checkpoint, filepath, storage_options)
            return
        # A file name may hold a metric that differs between ranks.
        root = _ranks_directory(self.broadcast(str(filepath)))
        # With its statistics, since a run that resumes with no steps left has no batches for them.
        with self._delivering() if self._recent else contextlib.nullcontext():
            folder = checkpoints.save(root, self._module, self._optimizer, self._own(), keep=None)
        pointer = {_RANKS: f"{root.name}/{folder.name}"}
        super().save_checkpoint(checkpoint | pointer, filepath, storage_options)
        if self.is_global_zero:
            # The previous parts stay, since an asynchronous writer may not have finished.
            files.prune(root, below=max(files.numbers(root)) - 1)

    def remove_checkpoint(self, filepath: Any) -> None:
        super().remove_checkpoint(filepath)
        if self.is_global_zero and "://" not in str(filepath):
            root = _ranks_directory(str(filepath))
            files.prune(root, below=max(files.numbers(root), default=0) + 1)
            with contextlib.suppress(OSError):
                root.rmdir()

    def load_checkpoint(self, checkpoint_path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        self._loaded_from = Path(checkpoint_path).resolve()
        return super().load_checkpoint(checkpoint_path, *args, **kwargs)

    def load_optimizer_state_dict(self, checkpoint: Mapping[str, Any]) -> None:
        interrupted = _INTERRUPTED in checkpoint
        if _RANKS not in checkpoint and not interrupted:
            raise ValueError(
                f"{self._loaded_from} was not written by GossipStrategy. Start from its weights "
                "with load_from_checkpoint, and leave out ckpt_path."
            )
        place = checkpoint[_INTERRUPTED if interrupted else _RANKS]
        load = _interruption.load if interrupted else checkpoints.load
        try:
            extra = load(self._loaded_from.parent / place, self._module, self._optimizer) or {}
        except FileNotFoundError as error:
            raise FileNotFoundError(
                f"To resume, {self._loaded_from.name} needs the whole directory "
                f"{Path(place).parts[0]} beside it. Move the two together."
            ) from error
        if extra.get("precision"):
            self.precision_plugin.load_state_dict(extra["precision"])
        for callback in self._averagers():
            if callback.state_key in extra.get("averages", ()):
                callback._average_model.load_state_dict(extra["averages"][callback.state_key])
        self._unfinished = True

    def _require_one_job(self, gossip: ElasticGossip) -> None:
        """Ranks that all join together can train, but only for as long as none is lost."""
        problem = (
            "GossipStrategy does not support elastic runs, since Lightning counts steps and meets "
            "the other ranks by itself"
        )
        if gossip.size == self.world_size > 1:
            warnings.warn(f"{problem}. This run will not outlive a rank.", stacklevel=2)
            return
        gossip.leave()
        raise ValueError(
            f"{problem}. Use DistributedGossip or AllReduce here, or ElasticGossip in a plain loop "
            "or with GossipTrainer."
        )

    def _log_status(self) -> None:
        """On the steps on which Lightning logs. `self.log` would round the counts to float32."""
        trainer: Any = self._module.trainer
        step, every = trainer.global_step, trainer.log_every_n_steps
        if not (self.is_global_zero and trainer.loggers and every) or (step + 1) % every:
            return
        numbers, names = self._status.read(self._optimizer)
        for logger in trainer.loggers:
            logger.log_metrics({_PREFIX + key: value for key, value in numbers.items()}, step)
            self._status.write_names(getattr(logger, "experiment", None), names, step)

    def _own(self) -> dict[str, Any]:
        """What differs between ranks, beside the model and the optimizer."""
        averages = {c.state_key: c._average_model.state_dict() for c in self._averagers()}
        return {"precision": self.precision_plugin.state_dict(), "averages": averages}

    def _save_alone(self, checkpoint: dict[str, Any], filepath: Any, storage_options: Any) -> None:
        if checkpoint.get("optimizer_states"):
            directory = _ranks_directory(str(filepath)).parent
            state = self._module, self._optimizer, self._own()
            place = _interruption.save(
                directory, self._run_name, *state, mid_step=self._in_mid_step()
            )
            checkpoint = checkpoint | {_INTERRUPTED: place}
        # An asynchronous writer wraps a plain one. The process may be about to end.
        writer = getattr(self.checkpoint_io, "checkpoint_io", None) or self.checkpoint_io
        if self.is_global_zero:
            writer.save_checkpoint(checkpoint, filepath, storage_options)
        elif "://" not in str(filepath):  # Rank 0 may never get here.
            _interruption.write_unless_present(
                Path(filepath),
                self.global_rank,
                lambda path: writer.save_checkpoint(checkpoint, path, storage_options),
            )

    def _alone(self) -> bool:
        """Whether the other ranks may be anywhere, or gone."""
        return self._interrupted or _signals.in_handler()

    def _in_mid_step(self) -> bool:
        batches: Any = self._module.trainer.fit_loop.epoch_loop.batch_progress.current
        stepped = self._optimizer.steps != self._steps_before_batch
        if stepped and batches.processed < batches.started:  # Lightning would repeat the batch.
            return True
        return Participant(self._optimizer).mid_step

    def _averagers(self) -> list[Any]:
        """The callbacks that keep an average of the weights, as EMA and SWA do."""
        callbacks = self._module.trainer.callbacks  # type: ignore[attr-defined]
        return [c for c in callbacks if getattr(c, "_average_model", None) is not None]

    @contextlib.contextmanager
    def _delivering(self) -> Iterator[None]:
        if not self._optimizer.training:
            yield
            return
        with self._loader() as loader, self._optimizer.evaluating(self._module, loader=loader):
            yield

    def _loader(self) -> contextlib.AbstractContextManager[Loader | None]:
        return self._recent.loader(self._replay) if self._recent else contextlib.nullcontext()

    def _replay(self, args: tuple[Any, ...]) -> None:
        vars(self._module)["log"] = lambda *_, **__: None  # The replay puts attributes back.
        super().training_step(*args)

    @property
    def _interrupted(self) -> bool:
        trainer = getattr(self.lightning_module, "_trainer", None)
        return trainer is not None and trainer.interrupted

    @property
    def _module(self) -> LightningModule:
        assert self.lightning_module is not None
        return self.lightning_module

    @property
    def _optimizer(self) -> GossipOptimizer:
        (optimizer,) = self.optimizers
        assert isinstance(optimizer, GossipOptimizer)
        return optimizer


def _ranks_directory(filepath: str) -> Path:
    if "://" in filepath:
        raise ValueError(
            f"GossipStrategy cannot save the ranks' state to the URL {filepath}. Use a directory "
            "that all ranks have mounted."
        )
    return Path(f"{filepath}.ranks")
