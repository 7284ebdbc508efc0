"""A Hugging Face `Trainer`. It needs the `transformers` extra."""

from __future__ import annotations

import contextlib
import functools
import itertools
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchdprox import checkpoint as checkpoints
from torchdprox._checks import count
from torchdprox.elastic import ElasticGossip
from torchdprox.gossip.communicator import Alone
from torchdprox.gossip.distributed import DistributedGossip
from torchdprox.gossip.pickles import plain_data_only
from torchdprox.integrations._penalised import with_prox
from torchdprox.integrations._replay import RecentBatches
from torchdprox.integrations._start import start_alike
from torchdprox.integrations._status import StatusLog
from torchdprox.optim.base import GossipOptimizer
from torchdprox.optim.decentralized.optimizer import Decentralized
from torchdprox.prox import resolve

try:
    from accelerate.optimizer import AcceleratedOptimizer
    from transformers import Trainer

    from torchdprox.integrations import _site
except ImportError as error:
    raise ImportError(
        "This needs transformers and accelerate: pip install 'torchdprox[transformers]'"
    ) from error

__all__ = ["GossipTrainer"]

# These step inside the backward pass, or swap the weights for evaluation themselves.
_UNSUITED_OPTIMIZERS = ("layerwise", "lomo", "schedule_free")
# No public method or callback runs at these points. The extra bounds the version for their sake.
_PRIVATE_HOOKS = (
    "_finalize_training",
    "_load_optimizer_and_scheduler",
    "_maybe_log_save_evaluate",
    "_prepare_for_training",
    "_run_epoch",
    "_save_checkpoint",
    "_save_optimizer_and_scheduler",
    "_save_scaler",
    "_wrap_model",
)


class GossipTrainer(Trainer):
    """A `transformers.Trainer` whose ranks gossip their weights, and use no DDP.

    The optimizer that `TrainingArguments` asks for is wrapped in `Decentralized`, or by `wrap`.
    Evaluation and saving use the delivered weights, averaged over all ranks, and `train()` ends on
    them. The logs gain "zeros", the share of exact zeros among the penalised weights, and this
    rank's `optimizer.status()`. A checkpoint's folder `ranks` holds what each rank needs to resume.

    If `wrap` uses `ElasticGossip`, the trainer is one site of an elastic run: one process with its
    own data and `output_dir`. It evaluates and saves its own delivered weights, which under
    `Streaming` are the shared anchor, and only the end of `train()` averages.

    Args:
        *args: As for `Trainer`.
        topology: A topology with a node for each rank, or a function that makes one from their
            number, such as `topology.one_peer_exponential`.
        every: Optimizer steps between exchanges. The default is 1.
        prox: An operator for the weights, as `param_groups` chooses them.
        compression: None, "int8" or "int4".
        wrap: In place of `topology`, `every` and `compression`: a function that takes the plain
            optimizer, and returns any of torchdprox's on any communicator. All ranks call it
            together, once for each new optimizer.
        **kwargs: As for `Trainer`.
    """

    optimizer: Any
    _globalstep_last_logged: int
    _initial_global_step: int

    def __init__(
        self,
        *args: Any,
        topology: Any = None,
        every: int | None = None,
        prox: Any = None,
        compression: str | None = None,
        wrap: Callable[[torch.optim.Optimizer], GossipOptimizer] | None = None,
        **kwargs: Any,
    ) -> None:
        _require_one_way(wrap, topology=topology, every=every, compression=compression)
        self._every, self._prox = count(1 if every is None else every, "every"), resolve(prox)
        self._recent: RecentBatches | None = None
        self._own_zeros: float | None = None
        self._status = StatusLog("train/")
        self._offered: _site.Checkpoints | None = None
        self._delivered = self._failed = self._has_left = False
        super().__init__(*args, **kwargs)
        self._require_supported()
        self._wrap = wrap or self._decentralized
        self._may_be_site = wrap is not None and self.args.world_size == 1
        if wrap is None:
            self._make_communicator = functools.partial(
                DistributedGossip,
                topology(self.args.world_size) if callable(topology) else topology,
                timeout=self.args.ddp_timeout if self.args.device.type == "cpu" else None,
                compression=compression,
            )
            self._make_communicator()  # Reports an unfit topology before any work is done.

    def create_accelerator_and_postprocess(self) -> None:
        """Build an accelerator that adds no DDP. Each trial of a search gets a new one."""
        super().create_accelerator_and_postprocess()
        # This places the model and sets up autocast, but adds no wrapper.
        prepare = functools.partial(self.accelerator.prepare_model, evaluation_mode=True)
        self.accelerator.prepare_model = prepare

    def create_optimizer(self, *args: Any, **kwargs: Any) -> torch.optim.Optimizer:
        """Build the optimizer as `Trainer` does, and wrap it. All ranks call this together.

        Args:
            *args: As for `Trainer`.
            **kwargs: As for `Trainer`.
        """
        super().create_optimizer(*args, **kwargs)
        return self._wrapped()

    def train(self, resume_from_checkpoint: Any = None, *args: Any, **kwargs: Any) -> Any:
        """Train, and leave the same delivered model on every rank.

        Args:
            resume_from_checkpoint: As for `Trainer`. In an elastic run, True takes the state of
                live peers, or else the newest checkpoint of any site, or else starts afresh.
            *args: As for `Trainer`.
            **kwargs: As for `Trainer`.
        """
        if self._has_left:
            raise ValueError(
                "This site has left its elastic run, as it does when train() ends. To join again, "
                "build a new GossipTrainer."
            )
        self._failed, self._offered = False, None
        if resume_from_checkpoint and self._may_be_site:  # Its own disk may hold no checkpoint.
            self._offered = _site.Checkpoints(resume_from_checkpoint, self.args.output_dir)
            # `Trainer` loads this folder's weights, which must not replace those from a peer.
            resume_from_checkpoint = None if self._elastic else self._offered.whole()
        try:
            return super().train(resume_from_checkpoint, *args, **kwargs)
        except BaseException:
            self._failed = True
            raise
        finally:
            self._leave()

    def training_step(self, model: nn.Module, inputs: Any, *args: Any, **kwargs: Any) -> Tensor:
        assert self._recent is not None
        self._return_to_training()
        with self._recent.recording(inputs):
            return super().training_step(model, inputs, *args, **kwargs)

    def evaluation_loop(self, *args: Any, **kwargs: Any) -> Any:
        with self._delivering():
            output = super().evaluation_loop(*args, **kwargs)
        if (optimizer := self._gossip) is not None and not (self._failed or self._elastic):
            # Ranks that chose the best model or stopped early by other figures would part ways.
            with plain_data_only():
                output.metrics.update(optimizer.communicator.gather(output.metrics)[0])
        return output

    def save_model(self, *args: Any, **kwargs: Any) -> None:
        """Save the delivered model. While training is under way, all ranks call this together.

        Args:
            *args: As for `Trainer`.
            **kwargs: As for `Trainer`.
        """
        with self._delivering():
            super().save_model(*args, **kwargs)

    def log(self, logs: dict[str, float], *args: Any, **kwargs: Any) -> None:
        if (optimizer := self._gossip) is None:
            super().log(logs, *args, **kwargs)
            return
        numbers, names = self._status.read(optimizer)
        logs.update(numbers | logs)
        if "loss" in logs and self._own_zeros is not None:
            logs["zeros"] = self._own_zeros
        elif not optimizer.training:
            logs["zeros"] = _share_of_zeros(optimizer)
        super().log(logs, *args, **kwargs)
        # Some of the callbacks, such as MLflow's, would warn of every name.
        self.state.log_history[-1].update(names)
        for callback in self.callback_handler.callbacks:
            writer = getattr(callback, "tb_writer", None)
            self._status.write_names(writer, names, self.state.global_step)

    def _prepare_for_training(
        self, max_steps: int, train_dataloader: Any, resume_from_checkpoint: str | None
    ) -> Any:
        prepared = super()._prepare_for_training(
            max_steps, train_dataloader, resume_from_checkpoint
        )
        if self._elastic:
            self._line_up()
        elif self._offered is not None and resume_from_checkpoint is None:
            raise ValueError(
                f"There is no whole checkpoint in {self._offered.place}. Check the path, or leave "
                "out resume_from_checkpoint."
            )
        return prepared

    def _run_epoch(self, **loop: Any) -> None:
        """A site runs all of its epochs here, since only the run's steps tell which are left."""
        if not self._elastic:
            super()._run_epoch(**loop)
            return
        first, done = divmod(self.state.global_step, loop["num_update_steps_per_epoch"])
        skipped = 0 if self.args.ignore_data_skip else done * self.args.gradient_accumulation_steps
        loop["epochs_trained"], loop["steps_trained_in_current_epoch"] = first, skipped
        # `Trainer` skips batches only if it has a folder, in which it looks for a random state.
        loop["resume_from_checkpoint"] = loop["resume_from_checkpoint"] or self.args.output_dir
        self.control.should_training_stop |= self.state.global_step >= self.state.max_steps
        for epoch in itertools.count(first):
            if self.control.should_training_stop:
                break
            if epoch > first:
                self.callback_handler.on_epoch_begin(self.args, self.state, self.control)
            super()._run_epoch(**loop | {"epoch": epoch})

    def _wrap_model(self, model: nn.Module, training: bool = True, *args: Any, **kw: Any) -> Any:
        if training:  # This follows `create_optimizer`, which a subclass may have replaced.
            self._wrapped()
            self._return_to_training()
            self._recent = RecentBatches(self.model)
        return super()._wrap_model(model, training, *args, **kw)

    def _maybe_log_save_evaluate(self, *args: Any, **kwargs: Any) -> None:
        optimizer, control = self._wrapped(), self.control
        if control.should_log:
            with warnings.catch_warnings():  # Only the zeros are counted.
                warnings.filterwarnings("ignore", "The delivered .* running statistics")
                with optimizer.evaluating(self.model):
                    self._own_zeros = _share_of_zeros(optimizer)
        # One average serves the evaluation, the checkpoint and their callbacks.
        delivers = control.should_evaluate or control.should_save
        with self._delivering() if delivers else contextlib.nullcontext():
            super()._maybe_log_save_evaluate(*args, **kwargs)
        if delivers:  # Rank 0 may still be writing the checkpoint.
            self.accelerator.wait_for_everyone()

    def _finalize_training(self, *args: Any, **kwargs: Any) -> Any:
        stops_early = self._elastic and self.state.global_step < self.state.max_steps
        if stops_early:  # In finalize(), it could make the others stop too.
            warnings.warn(
                f"This site stops at step {self.state.global_step} of {self.state.max_steps}, and "
                "leaves the run with its own delivered weights. The others go on.",
                stacklevel=2,
            )
        if self._elastic:
            self._delivered = False
        self._deliver(average=not stops_early)
        self._leave()
        self._recent = None
        return super()._finalize_training(*args, **kwargs)

    def _save_checkpoint(self, model: nn.Module, trial: Any) -> None:
        if self._elastic and not self.args.save_only_model:
            folder = Path(self.args.output_dir, f"checkpoint-{self.state.global_step}")
            # A save that is skipped must not take a whole one's place under `save_total_limit`.
            if self._save_ranks(folder) is None:
                return
        super()._save_checkpoint(model, trial)

    def _save_optimizer_and_scheduler(self, output_dir: str) -> None:
        if not self._elastic:
            self._save_ranks(Path(output_dir))

    def _load_optimizer_and_scheduler(self, checkpoint: str | None) -> None:
        assert checkpoint is not None
        if not self._elastic:
            self._load_ranks(Path(checkpoint))

    def _save_scaler(self, output_dir: str) -> None:
        """Each rank's differs, and is saved and loaded with its optimizer."""

    def _save_ranks(self, checkpoint: Path) -> Path | None:
        scaler = self.accelerator.scaler
        extra = {
            "schedule": self.lr_scheduler.state_dict(),
            "scaler": scaler and scaler.state_dict(),
        }
        root = checkpoint / _site.RANKS
        return checkpoints.save(root, self._trained(), self._wrapped(), extra, keep=1)

    def _load_ranks(self, checkpoint: Path) -> None:
        optimizer = self._wrapped()
        try:
            extra = checkpoints.load(checkpoint / _site.RANKS, self._trained(), optimizer)
        except FileNotFoundError as error:
            raise FileNotFoundError(
                f"To resume, {checkpoint} needs every rank's state in its folder {_site.RANKS!r}. "
                "GossipTrainer writes it, unless save_only_model is set. To start from the weights "
                "alone, use from_pretrained and leave out resume_from_checkpoint."
            ) from error
        assert extra is not None
        self.lr_scheduler.load_state_dict(extra["schedule"])
        if extra["scaler"] and self.accelerator.scaler is not None:
            self.accelerator.scaler.load_state_dict(extra["scaler"])
        self._delivered = not optimizer.training

    def _line_up(self) -> None:
        """Take this site's place in the run: that of live peers, or of a checkpoint."""
        optimizer = self._wrapped()
        _site.require_suitable(self.args, self.lr_scheduler)
        optimizer.attach(self.lr_scheduler)
        if self._offered is not None:
            self._offered.resume(optimizer, self._load_ranks)
        self.state.global_step = optimizer.steps
        # It goes first, so that the other callbacks see the right step.
        pace = _site.Pace(optimizer, self.lr_scheduler, self._leave_out_of_means)
        self.callback_handler.callbacks.insert(0, pace)

    def _leave_out_of_means(self, steps: int) -> None:
        """The logged losses are means over the steps that this site has computed."""
        self._globalstep_last_logged += steps
        self._initial_global_step += steps

    def _leave(self) -> None:
        """Or the other sites would wait for this one for as long as its process lives."""
        if self._elastic and not self._has_left:
            self._has_left = True
            self._elastic.leave()

    @property
    def _elastic(self) -> ElasticGossip | None:
        """The communicator, if this is a site of an elastic run."""
        communicator = self._gossip and self._gossip.communicator
        return communicator if isinstance(communicator, ElasticGossip) else None

    @property
    def _gossip(self) -> GossipOptimizer | None:
        """The optimizer, once it has been wrapped."""
        optimizer = self.optimizer
        while isinstance(optimizer, AcceleratedOptimizer):
            optimizer = optimizer.optimizer
        return optimizer if isinstance(optimizer, GossipOptimizer) else None

    def _wrapped(self) -> GossipOptimizer:
        """Return the optimizer, wrapping it first if that is still to do."""
        if (optimizer := self._gossip) is not None:
            return optimizer
        inner: Any = self.optimizer
        if self._prox is not None:
            groups = with_prox(inner.param_groups, self.model, self._prox)
            if self.lr_scheduler is not None and _members(groups) != _members(inner.param_groups):
                raise ValueError(
                    "prox needs a parameter group for the weights, but the scheduler was built for "
                    "the present groups. Build the optimizer on torchdprox.param_groups(model, "
                    "prox), or leave the scheduler to the trainer."
                )
            inner.param_groups[:] = groups
        if self.args.world_size > 1:
            start_alike(
                self.model.to(self.args.device) if self.place_model_on_device else self.model
            )
        optimizer = self._wrap(inner)
        self._require_fitting(optimizer, inner)
        optimizer.attach(self.model)
        self.optimizer, self._delivered = optimizer, False
        return optimizer

    def _decentralized(self, inner: torch.optim.Optimizer) -> GossipOptimizer:
        return Decentralized(inner, self._make_communicator(), every=self._every)

    def _require_fitting(self, optimizer: Any, inner: torch.optim.Optimizer) -> None:
        """Refuse a result of `wrap` with which training would go wrong in silence."""
        if not isinstance(optimizer, GossipOptimizer):
            raise ValueError(
                f"wrap returned {type(optimizer).__name__}, and GossipTrainer averages no "
                "gradients. Return one of torchdprox's optimizers, such as "
                "Streaming(inner, communicator)."
            )
        communicator, ranks = optimizer.communicator, self.args.world_size
        is_local = isinstance(communicator, Alone) or communicator.rank is None
        # An elastic group has no ranks in the job's world.
        if (is_local and ranks > 1) or 0 < len(communicator.global_ranks) < ranks:
            raise ValueError(
                f"The communicator from wrap does not span the {ranks} ranks, so they would train "
                f"apart. Pass one that does, such as DistributedGossip(topology.ring({ranks}))."
            )
        if not _held(optimizer) <= _held(inner) | set(self.model.parameters()):
            raise ValueError(
                "The optimizer from wrap holds parameters of another model. Build it from the "
                "optimizer that wrap is given, or from that one's param_groups."
            )
        scheduled = getattr(self.lr_scheduler, "optimizer", None) is inner
        if scheduled and optimizer.param_groups is not inner.param_groups:
            raise ValueError(
                f"The scheduler was built for the plain optimizer, and would not reach the "
                f"{type(optimizer).__name__} from wrap. Leave the scheduler to the trainer."
            )

    @contextlib.contextmanager
    def _delivering(self) -> Iterator[None]:
        """Hold the delivered model, then return to the earlier mode."""
        optimizer = self._gossip
        was_training = optimizer is not None and optimizer.training
        if optimizer is not None:
            self._deliver(average=not self._elastic)
        try:
            yield
        finally:
            if was_training:
                self._return_to_training()

    def _deliver(self, *, average: bool) -> None:
        optimizer, recent = self._wrapped(), self._recent
        if self._delivered and not optimizer.training:
            return
        with recent.loader(self._replay) if recent else contextlib.nullcontext() as loader:
            if self._failed:
                warnings.warn(
                    "Training ended with an error, so the other ranks may be gone. These are this "
                    "rank's delivered weights, and not the average over all ranks.",
                    stacklevel=2,
                )
                optimizer.eval(self.model, loader=loader)
            else:
                deliver = optimizer.finalize if average else optimizer.eval
                deliver(self.model, loader=loader)
                self._delivered = True

    def _return_to_training(self) -> None:
        self._delivered = False
        if (optimizer := self._gossip) is not None:
            optimizer.train()

    def _replay(self, inputs: Any) -> None:
        with self.compute_loss_context_manager():
            self.compute_loss(self.model, self._prepare_inputs(inputs))

    def _trained(self) -> nn.Module:
        """What training changes. A frozen base model need not be saved for each rank."""
        held = _held(self._wrapped())
        trained = nn.Module()
        for name, value in self.model.state_dict(keep_vars=True).items():
            name = name.replace("_orig_mod.", "").replace(".", "/")
            if isinstance(value, nn.Parameter):
                if value in held:
                    trained.register_parameter(name, value)
            elif isinstance(value, Tensor):
                trained.register_buffer(name, value)
        return trained

    def _require_supported(self) -> None:
        if missing := [name for name in _PRIVATE_HOOKS if not hasattr(Trainer, name)]:
            raise ImportError(
                f"This version of transformers has no Trainer.{missing[0]}, which GossipTrainer "
                "builds on. Install a supported one: pip install -U 'torchdprox[transformers]'"
            )
        if self._gossip is not None:
            raise ValueError(
                "GossipTrainer wraps the optimizer in Decentralized itself. Pass the plain one, "
                "and give wrap to choose another wrapper."
            )
        sharded = self.is_deepspeed_enabled or self.is_fsdp_enabled
        if sharded or self.accelerator.parallelism_config is not None:
            raise ValueError(
                "GossipTrainer makes each rank a worker with a whole model. Leave out deepspeed, "
                "fsdp and parallelism_config, or write a plain loop around the optimizer."
            )
        if self.args.enable_jit_checkpoint and self.args.world_size > 1:
            raise ValueError(
                "With enable_jit_checkpoint each rank saves at a moment of its own, but "
                "GossipTrainer's ranks must save together. Leave it out, and lower save_steps."
            )
        name = getattr(self.args.optim, "value", self.args.optim)
        if any(kind in name for kind in _UNSUITED_OPTIMIZERS):
            raise ValueError(
                f"optim={name!r} changes the weights outside its step(), so it cannot be wrapped. "
                "Choose another, such as 'adamw_torch'."
            )


def _require_one_way(wrap: Any, **options: Any) -> None:
    given = [name for name, value in options.items() if value is not None]
    if wrap is None:
        if "topology" not in given:
            raise ValueError(
                "GossipTrainer needs a topology, such as topology.one_peer_exponential, or wrap."
            )
    elif not callable(wrap):
        raise ValueError(
            f"wrap must be a function, got {type(wrap).__name__}. Write "
            "wrap=lambda inner: Decentralized(inner, communicator)."
        )
    elif given:
        raise ValueError(
            f"wrap builds the optimizer and its communicator, so {' and '.join(given)} would have "
            "no effect. Give such options inside the function."
        )


def _held(optimizer: torch.optim.Optimizer) -> set[Tensor]:
    return {param for group in optimizer.param_groups for param in group["params"]}


def _members(groups: list[dict[str, Any]]) -> list[list[int]]:
    return [list(map(id, group["params"])) for group in groups]


def _share_of_zeros(optimizer: GossipOptimizer) -> float:
    """Among the penalised weights, or among all that are trained if none is."""
    groups = optimizer.param_groups
    groups = [group for group in groups if group["prox"] is not None] or groups
    params = [param for group in groups for param in group["params"]]
    return 1 - sum(int(p.count_nonzero()) for p in params) / sum(p.numel() for p in params)
