"""A Hugging Face `Trainer`. It needs the `transformers` extra."""

from __future__ import annotations

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator, Sized
from importlib.util import find_spec
from pathlib import Path
from typing import Any

if not (find_spec("transformers") and find_spec("accelerate")):
    raise ImportError(
        "This needs transformers and accelerate: pip install 'torchdprox[transformers]'"
    )

import torch
import transformers
from accelerate.optimizer import AcceleratedOptimizer
from torch import Tensor, nn
from transformers import Trainer

from torchdprox import checkpoint as checkpoints
from torchdprox._checks import count
from torchdprox.elastic import ElasticGossip
from torchdprox.gossip.communicator import Alone
from torchdprox.gossip.distributed import DistributedGossip
from torchdprox.gossip.pickles import plain_data_only
from torchdprox.integrations import _settings, _site
from torchdprox.integrations._penalised import with_prox
from torchdprox.integrations._replay import RecentBatches
from torchdprox.integrations._start import start_alike
from torchdprox.integrations._status import StatusLog
from torchdprox.optim import preset
from torchdprox.optim.base import GossipOptimizer
from torchdprox.optim.decentralized.optimizer import Decentralized
from torchdprox.optim.streaming.optimizer import Streaming
from torchdprox.prox import resolve

__all__ = ["GossipTrainer"]

# These step inside the backward pass, or swap the weights for evaluation themselves.
_UNSUITED_OPTIMIZERS = ("layerwise", "lomo", "schedule_free")
_OLDEST, _NEWEST = (4, 57), (5, 27)  # The versions of transformers that are tested.
# No public method or callback runs where the private ones do.
_HOOKS = (
    "get_batch_samples",
    "set_initial_training_values",
    "_load_best_model",
    "_load_optimizer_and_scheduler",
    "_maybe_log_save_evaluate",
    "_save_checkpoint",
    "_save_optimizer_and_scheduler",
    "_save_scaler",
    "_wrap_model",
)


class GossipTrainer(Trainer):
    """A `transformers.Trainer` whose ranks gossip their weights, and use no DDP.

    The optimizer that `TrainingArguments` asks for is wrapped in `Decentralized`, or by `wrap`.
    Evaluation and saving use the delivered weights, averaged over all ranks, and `train()` ends on
    them. The logs gain this rank's `optimizer.status()`, and under an operator "zeros", the share
    of exact zeros among its weights. A checkpoint's folder `ranks` holds each rank's state.

    To extend another trainer, name this one first: `class Trainer(GossipTrainer, SFTTrainer): ...`

    If `wrap` uses `ElasticGossip`, the trainer is one site of an elastic run, with its own data and
    `output_dir`. Under torchrun, all ranks make up that one site. It evaluates and saves its own
    delivered weights, and only the end of `train()` averages.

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
        weigh_by_rows: Give `Streaming` the length of `train_dataset` as its `weight`, so that each
            row of any site counts the same.
        **kwargs: As for `Trainer`.
    """

    optimizer: Any
    _globalstep_last_logged: int
    _is_site = False

    def __init__(
        self,
        *args: Any,
        topology: Any = None,
        every: int | None = None,
        prox: Any = None,
        compression: str | None = None,
        wrap: Callable[[torch.optim.Optimizer], GossipOptimizer] | None = None,
        weigh_by_rows: bool = False,
        **kwargs: Any,
    ) -> None:
        _require_hooks()
        _require_one_way(wrap, topology=topology, every=every, compression=compression)
        self._every, self._prox = count(1 if every is None else every, "every"), resolve(prox)
        self._recent: RecentBatches | None = None
        self._own_zeros: float | None = None
        self._status = StatusLog("train/")
        self._offered: _site.Checkpoints | None = None
        self._batches: Iterator[Any] | None = None  # In place of the trainer's own.
        self._delivered = self._failed = self._has_left = self._is_running = False
        self._weighs, self._may_be_site = bool(weigh_by_rows), wrap is not None
        super().__init__(*args, **kwargs)
        self._require_supported()
        self._wrap = wrap or self._decentralized
        # It goes first, so that the other callbacks see the right step.
        pace = _site.Pace(self._begin, self._steps_of_run, self._leave_out_of_means)
        self.callback_handler.callbacks.insert(0, pace)
        if wrap is None:
            self._make_communicator = functools.partial(
                DistributedGossip,
                topology(self.args.world_size) if callable(topology) else topology,
                timeout=self.args.ddp_timeout if self.args.device.type == "cpu" else None,
                compression=compression,
            )
            self._make_communicator()  # Reports an unfit topology before any work is done.

    def create_accelerator_and_postprocess(self) -> None:
        """Build an accelerator that adds DDP only inside a site. Each trial gets a new one."""
        super().create_accelerator_and_postprocess()
        prepare = self.accelerator.prepare_model

        def prepare_model(
            model: nn.Module, device_placement: bool | None = None, evaluation_mode: bool = False
        ) -> nn.Module:
            # In evaluation mode, this places the model and sets up autocast, but adds no wrapper.
            has_ddp = self._is_site and self.args.world_size > 1
            return prepare(model, device_placement, evaluation_mode or not has_ddp)

        self.accelerator.prepare_model = prepare_model

    def create_optimizer(self, *args: Any, **kwargs: Any) -> torch.optim.Optimizer:
        """Build the optimizer as `Trainer` does, and wrap it. All ranks call this together.

        Args:
            *args: As for `Trainer`.
            **kwargs: As for `Trainer`.
        """
        super().create_optimizer(*args, **kwargs)
        self._wrap_optimizer()
        return self.optimizer

    def create_scheduler(self, num_training_steps: int, optimizer: Any = None) -> Any:
        """Build the scheduler as `Trainer` does, on the wrapped optimizer.

        Args:
            num_training_steps: As for `Trainer`.
            optimizer: As for `Trainer`.
        """
        is_own = optimizer is self.optimizer
        self._wrap_optimizer()  # A subclass may have replaced `create_optimizer`.
        return super().create_scheduler(num_training_steps, self.optimizer if is_own else optimizer)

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
        self._failed, self._offered, self._batches = False, None, None
        if resume_from_checkpoint and self._may_be_site:  # Its own disk may hold no checkpoint.
            self._offered = _site.Checkpoints(resume_from_checkpoint, self.args.output_dir)
            # `Trainer` loads this folder's weights, which must not replace those from a peer.
            resume_from_checkpoint = None if self._is_site else self._offered.whole()
        self._resumes = bool(resume_from_checkpoint)
        try:
            output = super().train(resume_from_checkpoint, *args, **kwargs)
            self._finish()
            return output
        except BaseException:
            self._failed = True
            raise
        finally:
            self._is_running = False
            self._leave()

    def set_initial_training_values(self, *args: Any, **kwargs: Any) -> Any:
        """Allow for spare epochs, since a site may repeat steps. `max_steps` ends the run."""
        self._epochs, *others = super().set_initial_training_values(*args, **kwargs)
        has_spare = self._may_be_site and self.args.max_steps > 0
        return 2 * self._epochs + 1 if has_spare else self._epochs, *others

    def get_batch_samples(self, epoch_iterator: Any, *args: Any, **kwargs: Any) -> Any:
        batches = epoch_iterator if self._batches is None else self._batches
        return super().get_batch_samples(batches, *args, **kwargs)

    def training_step(self, model: nn.Module, inputs: Any, *args: Any, **kwargs: Any) -> Tensor:
        assert self._recent is not None
        self._return_to_training()
        with self._recent.recording(inputs):
            return super().training_step(model, inputs, *args, **kwargs)

    def evaluation_loop(self, *args: Any, **kwargs: Any) -> Any:
        with self._delivering():
            output = super().evaluation_loop(*args, **kwargs)
        if (optimizer := self._gossip) is not None and not (self._failed or self._is_site):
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
        if "train_runtime" in logs:
            self._finish()
        if (optimizer := self._gossip) is None:
            super().log(logs, *args, **kwargs)
            return
        numbers, names = self._status.read(optimizer)
        logs.update(numbers | logs)
        if "loss" in logs and self._own_zeros is not None:
            logs["zeros"] = self._own_zeros
        elif _has_operator(optimizer) and not optimizer.training:
            logs["zeros"] = _share_of_zeros(optimizer)
        super().log(logs, *args, **kwargs)
        # Some of the callbacks, such as MLflow's, would warn of every name.
        self.state.log_history[-1].update(names)
        for callback in self.callback_handler.callbacks:
            writer = getattr(callback, "tb_writer", None)
            self._status.write_names(writer, names, self.state.global_step)

    def _begin(self) -> None:
        """`Trainer` has prepared everything, and is about to take the first step."""
        self._is_running, self.state.num_train_epochs = True, self._epochs
        if self._is_site:
            self._line_up()
        elif self._offered is not None and not self._resumes:
            raise ValueError(
                f"There is no whole checkpoint in {self._offered.place}. Check the path, or leave "
                "out resume_from_checkpoint."
            )
        if self.state.global_step >= self.state.max_steps:
            self._batches, self.control.should_training_stop = iter(()), True

    def _finish(self) -> None:
        """End on the delivered weights, at whichever hook is the first after the last step."""
        if not self._is_running:
            return
        self._is_running = False
        stops_early = self._is_site and self.state.global_step < self.state.max_steps
        if stops_early:  # In finalize(), it could make the others stop too.
            warnings.warn(
                f"This site stops at step {self.state.global_step} of {self.state.max_steps}, and "
                "leaves the run with its own delivered weights. The others go on.",
                stacklevel=2,
            )
        if self._is_site:
            self._delivered = False
        self._deliver(average=not stops_early)
        self._leave()
        self._recent = self._batches = None

    def _wrap_model(self, model: nn.Module, training: bool = True, *args: Any, **kw: Any) -> Any:
        if training:
            self._wrap_optimizer()
            self._return_to_training()
            self._recent = RecentBatches(self.model)
        return super()._wrap_model(model, training, *args, **kw)

    def _maybe_log_save_evaluate(self, *args: Any, **kwargs: Any) -> None:
        optimizer, control = self._gossip, self.control
        if control.should_log and optimizer is not None and _has_operator(optimizer):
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

    def _load_best_model(self) -> None:
        self._finish()
        super()._load_best_model()

    def _save_checkpoint(self, model: nn.Module, trial: Any, *args: Any, **kwargs: Any) -> None:
        if self._is_site and not self.args.save_only_model:
            folder = Path(self.args.output_dir, f"checkpoint-{self.state.global_step}")
            # A save that is skipped must not take a whole one's place under `save_total_limit`.
            if not _site.share([], self._gossip is not None and bool(self._save_ranks(folder))):
                return
        super()._save_checkpoint(model, trial, *args, **kwargs)

    def _save_optimizer_and_scheduler(self, output_dir: str) -> None:
        if not self._is_site:
            self._save_ranks(Path(output_dir))

    def _load_optimizer_and_scheduler(self, checkpoint: str | None) -> None:
        if checkpoint is not None and not self._is_site:
            self._load_ranks(Path(checkpoint))

    def _save_scaler(self, output_dir: str) -> None:
        """Each rank's differs, and is saved and loaded with its optimizer."""

    def _save_ranks(self, checkpoint: Path) -> Path | None:
        scaler = self.accelerator.scaler
        extra = {
            "schedule": self.lr_scheduler.state_dict(),
            "scaler": scaler and scaler.state_dict(),
        }
        assert self._gossip is not None
        return checkpoints.save(
            checkpoint / _site.RANKS, self._trained(), self._gossip, extra, keep=1
        )

    def _load_ranks(self, checkpoint: Path) -> None:
        optimizer = self._gossip
        assert optimizer is not None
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
        self._delivered = not (optimizer.training or self._is_site)

    def _line_up(self) -> None:
        """Take this site's place in the run: that of live peers, or of a checkpoint."""
        _site.require_suitable(self.args, self.lr_scheduler)
        optimizer, scaler, place = self._gossip, self.accelerator.scaler, None
        if optimizer is not None:
            optimizer.attach(self.lr_scheduler)
            if self._offered is not None:
                self._offered.resume(optimizer, self._load_ranks)
            optimizer.train()
            place = optimizer.steps, scaler and scaler.state_dict()
        steps, scale = _site.share(self._site_tensors(), place)
        if scale:
            scaler.load_state_dict(scale)
        if steps != self.state.global_step:  # `Trainer` would go on from its own checkpoint.
            loader = self.callback_handler.train_dataloader
            self._batches = _site.batches_from(loader, steps, self.args)
        self._leave_out_of_means(steps - self.state.global_step)
        self.state.global_step = steps

    def _steps_of_run(self) -> int | None:
        if not self._is_site:
            return None
        trained = (param for param in self.model.parameters() if param.requires_grad)
        return _site.share(trained, self._gossip and self._gossip.steps)

    def _site_tensors(self) -> list[Tensor]:
        held = _held(self.optimizer)
        return [*(p for p in self.model.parameters() if p in held), *self.model.buffers()]

    def _leave_out_of_means(self, steps: int) -> None:
        """The logged losses are means over the steps that this site has computed."""
        self._globalstep_last_logged += steps
        self._initial_global_step = getattr(self, "_initial_global_step", 0) + steps

    def _leave(self) -> None:
        """Or the other sites would wait for this one for as long as its process lives."""
        if self._is_site and not self._has_left:
            self._has_left = True
            if self._gossip and isinstance(self._gossip.communicator, ElasticGossip):
                self._gossip.communicator.leave()

    @property
    def _gossip(self) -> GossipOptimizer | None:
        """The optimizer, once it has been wrapped. In a site, only the first rank has one."""
        optimizer = self.optimizer
        while isinstance(optimizer, AcceleratedOptimizer):
            optimizer = optimizer.optimizer
        return optimizer if isinstance(optimizer, GossipOptimizer) else None

    def _wrap_optimizer(self) -> None:
        """Unless that has been done."""
        if self._gossip is not None or self._is_site:
            return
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
        settings = _settings.of_trainer(self) | {"weigh_by_rows": str(self._weighs)}
        known = preset.Preset(settings, self._rows(), self._enter_site)
        try:
            with preset.applying(known):
                optimizer = self._wrap(inner)
        except _site.Follows:
            self.optimizer, self._is_site = _site.Follower(inner.param_groups, inner.defaults), True
            return
        self._require_fitting(optimizer, inner)
        optimizer.attach(self.model)
        self.optimizer, self._delivered = optimizer, False
        self._is_site = isinstance(optimizer.communicator, ElasticGossip)

    def _enter_site(self, worker_group: object) -> None:
        if worker_group is not None and self.args.world_size > 1:
            raise ValueError(
                "GossipTrainer makes one site of all ranks by itself. Leave out worker_group."
            )
        if self.args.process_index:
            raise _site.Follows

    def _rows(self) -> float:
        if self._weighs and not isinstance(self.train_dataset, Sized):
            raise ValueError(
                "weigh_by_rows needs a train_dataset with a length. Leave it out at all sites, and "
                "give the number of rows as Streaming(..., weight=...)."
            )
        return len(self.train_dataset) if self._weighs else 1.0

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
        if self._weighs and not isinstance(optimizer, Streaming):
            raise ValueError(f"weigh_by_rows needs Streaming, not {type(optimizer).__name__}.")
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
        is_wrapped = self._gossip is not None or self._is_site
        was_training = self._gossip.training if self._gossip else is_wrapped and not self._delivered
        if is_wrapped:
            self._deliver(average=not self._is_site)
        try:
            yield
        finally:
            if was_training:
                self._return_to_training()

    def _deliver(self, *, average: bool) -> None:
        optimizer, recent = self._gossip, self._recent
        if self._delivered and not (optimizer and optimizer.training):
            return
        if optimizer is not None:
            with recent.loader(self._replay) if recent else contextlib.nullcontext() as loader:
                if self._failed:
                    warnings.warn(
                        "Training ended with an error, so the other ranks may be gone. These are "
                        "this rank's delivered weights, and not the average over all ranks.",
                        stacklevel=2,
                    )
                deliver = optimizer.finalize if average and not self._failed else optimizer.eval
                deliver(self.model, loader=loader)
        self._delivered = not self._failed
        self._lead()

    def _return_to_training(self) -> None:
        was_delivered, self._delivered = self._delivered, False
        if (optimizer := self._gossip) is not None:
            optimizer.train()
        if was_delivered:
            self._lead()

    def _lead(self) -> None:
        """Give all of a site's ranks what its first one now holds."""
        if self._is_site and not self._has_left:
            _site.share(self._site_tensors())

    def _replay(self, inputs: Any) -> None:
        with self.compute_loss_context_manager():
            self.compute_loss(self.model, self._prepare_inputs(inputs))

    def _trained(self) -> nn.Module:
        """What training changes. A frozen base model need not be saved for each rank."""
        held = _held(self.optimizer)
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
        if self._gossip is not None:
            raise ValueError(
                "GossipTrainer wraps the optimizer in Decentralized itself. Pass the plain one, "
                "and give wrap to choose another wrapper."
            )
        sharded = self.is_deepspeed_enabled or self.is_fsdp_enabled
        if sharded or getattr(self.accelerator, "parallelism_config", None) is not None:
            raise ValueError(
                "GossipTrainer makes each rank a worker with a whole model. Leave out deepspeed, "
                "fsdp and parallelism_config, or write a plain loop around the optimizer."
            )
        if getattr(self.args, "enable_jit_checkpoint", False) and self.args.world_size > 1:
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


def _require_hooks() -> None:
    version = transformers.__version__
    tested = f"{_OLDEST[0]}.{_OLDEST[1]} to {_NEWEST[0]}.{_NEWEST[1]}"
    if missing := [name for name in _HOOKS if not hasattr(Trainer, name)]:
        raise ImportError(
            f"transformers {version} has no Trainer.{missing[0]}, which GossipTrainer builds on. "
            f"Install a version from {tested}."
        )
    if not _OLDEST <= tuple(map(int, version.split(".")[:2])) <= _NEWEST:
        warnings.warn(
            f"GossipTrainer is tested with transformers {tested}, and this is {version}. It has "
            "all that GossipTrainer calls.",
            stacklevel=3,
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


def _has_operator(optimizer: GossipOptimizer) -> bool:
    return any(group["prox"] is not None for group in optimizer.param_groups)


def _share_of_zeros(optimizer: GossipOptimizer) -> float:
    groups = (group for group in optimizer.param_groups if group["prox"] is not None)
    params = [param for group in groups for param in group["params"]]
    return 1 - sum(int(p.count_nonzero()) for p in params) / sum(p.numel() for p in params)
