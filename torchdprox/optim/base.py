"""What all optimizers share: setting up, modes, delivering and saving."""

from __future__ import annotations

import abc
import itertools
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from torchdprox._device import untracked
from torchdprox._kernels import Fusion
from torchdprox._shards import WorkerRanks
from torchdprox.gossip.agreement import require_agreement
from torchdprox.gossip.communicator import Alone, Communicator, GossipError, NotFiniteError
from torchdprox.gossip.compression import codec_named
from torchdprox.optim import preset
from torchdprox.optim.churn import outages
from torchdprox.optim.engine import delivery, discovery, parameters, statistics, wrappers
from torchdprox.optim.engine.attached import Attached
from torchdprox.optim.engine.combining import Choice
from torchdprox.optim.engine.edits import EditDetector
from torchdprox.optim.engine.handover import Handover
from torchdprox.optim.engine.parameters import Group
from torchdprox.optim.engine.rule import Context, Rule
from torchdprox.optim.engine.screening import Scaling
from torchdprox.optim.engine.slots import State
from torchdprox.optim.engine.stepper import Stepper
from torchdprox.optim.engine.timing import Timing
from torchdprox.optim.planning.plan import Plan
from torchdprox.optim.state import operators, pickles, serialization
from torchdprox.optim.state.run import Run
from torchdprox.optim.state.start import Resume, synchronise
from torchdprox.prox import resolve

_SERIALS = itertools.count()


class GossipOptimizer(torch.optim.Optimizer, abc.ABC):
    """An optimizer whose workers each hold their own weights, and exchange them.

    All ranks construct it together. They compare their set-ups and take rank 0's weights.
    """

    _rule: ClassVar[type[Rule]]
    _stepper: Stepper | None = None
    _inner: torch.optim.Optimizer | None = None
    _compile: bool | str | None = None
    _offload = False
    _weights: Sequence[float] = ()  # Of this process's workers in the mean loss, if not all 1.
    _preset: Mapping[str, str] = {}  # The settings of the framework that has built it, if any.
    _was_told_to_train = False
    _admitting = False
    _wrapper_unchecked = False
    _mid_step = False
    _copies = 0
    _lending = False  # Whether `state_dict` may return the state's own tensors.

    @property
    def communicator(self) -> Communicator:
        """The network."""
        return self._communicator

    @property
    def rounds(self) -> int:
        """The gossip rounds in each exchange."""
        return self._run.plan.polynomial.rounds

    @property
    def steps(self) -> int:
        """The steps that the run has taken. A worker that resumes or joins goes on from here."""
        return self._run.steps

    @property
    def training(self) -> bool:
        """False while the parameters hold the delivered model."""
        return not self._run.evaluating

    @property
    def _step_supports_amp_scaling(self) -> bool:
        # True makes GradScaler call step() even after an overflow, so that the neighbours are not
        # left waiting.
        return not discovery.is_lightning_asking()

    def attach(self, *objects: Any) -> None:
        """Name the run's model, schedulers and other objects, such as a moving average.

        `finalize()` then serves the modules' buffers. Checkpoints hold the state of all, and a
        worker that joins an elastic run gets it. Attach the same objects on every worker, before
        the first step.

        Args:
            *objects: Modules, and anything else with `state_dict()` and `load_state_dict()`.
        """
        self._attached.add(objects)
        self._attached.serve(self.param_groups)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step, together with the other workers. `.grad` is left as it is.

        Args:
            closure: Computes the loss and its gradients. Its result is returned.

        Raises:
            GossipError: A neighbour died, stalled or is out of step. Nothing has changed.
            NotFiniteError: This worker's weights are NaN or infinite. They were not sent.
        """
        if not self.training:
            raise RuntimeError(
                "step() was called in eval mode, where the parameters hold the delivered model. "
                "Call optimizer.train() before the forward pass."
            )
        self._attached.settle(self.param_groups, *self._scheduled())
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        found_inf = getattr(self, "found_inf", None)
        scaling = (
            None if found_inf is None else Scaling(getattr(self, "grad_scale", None), found_inf)
        )
        if self._wrapper_unchecked:  # Frameworks wrap the model after building the optimizer.
            self._wrapper_unchecked = False
            warned = wrappers.warn_if_averaged_twice(self._attached.owners, self._communicator)
            if self._was_told_to_train and not (warned or self._preset):
                wrappers.warn_if_under_trainer(self._communicator)
        with self._changing():
            self._verify()
            self._attempt("step", lambda: self._step(scaling))
        self._statistics.count_step()
        return loss

    def eval(self, model: nn.Module | None = None, *, loader: Iterable[Any] | None = None) -> None:
        """Put this worker's sparse, feasible model into the parameters. No gossip.

        Args:
            model: As for `finalize`.
            loader: As for `finalize`.
        """
        with self._changing():
            if self.training:
                self._deliver(model, average=False)
                self._handover.fit(model, loader)
                self._handover.warn_if_stale(model, self.state)
            else:
                self._handover.fit(model, loader)

    def train(self) -> None:
        """Return to the training weights and buffers, bit for bit. Edits in eval mode are kept."""
        self._was_told_to_train = self.training
        if not self.training:
            with self._changing():
                self._handover.reshard()
                self._verify()
                delivery.restore(self.state)
                self._handover.restore()
            self._run.evaluating = False

    @contextmanager
    def evaluating(
        self, model: nn.Module | None = None, *, loader: Iterable[Any] | None = None
    ) -> Iterator[None]:
        """Hold the delivered model inside a `with` block, then return to the earlier mode.

        Args:
            model: As for `finalize`.
            loader: As for `finalize`.
        """
        was_training = self.training
        try:
            self.eval(model, loader=loader)
            yield
        finally:
            if was_training:
                self.train()

    def finalize(
        self,
        model: nn.Module | None = None,
        *,
        loader: Iterable[Any] | None = None,
        buffers: str | int | Mapping[str, str | int] | None = None,
    ) -> None:
        """Leave the same sparse, feasible model on every worker. All workers call this together.

        Running statistics and an attached `AveragedModel` are averaged too. Layers that each worker
        trains with another optimizer keep their buffers. Frozen parameters that differ are named in
        a warning. The optimizer is then in eval mode, and `train()` returns to each worker's own
        weights and buffers.

        Args:
            model: Whose buffers to serve. By default, those of the attached modules.
            loader: Training batches on which to measure the statistics for the delivered weights.
                Each is the model's input, a tuple or list that starts with it, a dict of keyword
                inputs, or a function that runs the model. Without any, there is a warning if the
                weights have moved enough to matter.
            buffers: How to combine other buffers that differ: "mean", the number of the worker
                whose values all take, or "personal". A dict chooses by the name of a buffer or
                module, or by a glob. By default all take worker 0's, with a warning.

        Raises:
            NotFiniteError: On every worker, if any has NaN or infinite weights.
        """
        with self._changing():
            self._attempt("finalize", lambda: self._finalize(model, loader, buffers))

    def status(self) -> dict[str, Any]:
        """Return plain numbers and names for any logger. It does not communicate.

        They are "steps", "workers", their names as "members", and this process's "bytes_sent".
        "waiting" is the share of its time that it has spent in exchanges with other processes, and
        "waiting_for" the peer that it has waited for the longest. `Streaming` adds "disagreement",
        the distance of the latest moves from their mean, and whose were "clipped".
        """
        communicator = self._communicator
        members, waited = communicator.members, communicator.waited
        status = {
            "steps": self.steps,
            "workers": len(members),
            "members": ", ".join(map(str, members)),
            "bytes_sent": communicator.bytes_sent,
            "waiting": self._timing.share if waited else 0.0,
            "waiting_for": max(waited, key=waited.__getitem__, default=""),
        }
        return status | (self._stepper.rule.status() if self._stepper else {})

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters, also in mid-run. All ranks do so together, and take rank 0's values.

        Args:
            param_group: The parameters and their options, as for any optimizer.
        """
        self._append_group(param_group)
        try:
            self._prepare(self.param_groups[-1])
            if self._admitting:
                self._admit(self.param_groups[-1:])
        except Exception:
            self.param_groups.pop()
            raise

    def state_dict(self) -> dict[str, Any]:
        """Return a copy of this process's state as plain data. Each rank's differs."""
        self._resolve_operators()
        self._settle()
        with self.register_state_dict_post_hook(
            lambda _, packed: self._write(packed), prepend=True
        ):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue from this rank's own state. State that does not fit changes nothing.

        Args:
            state_dict: What `state_dict()` returned.
        """
        self._load(state_dict, self._read)

    # What a subclass defines.

    @abc.abstractmethod
    def _plan(self) -> Plan:
        """Return the plan for the communicator's present topology."""

    def _build_stepper(self, context: Context) -> Stepper:
        return Stepper(context, self._rule)

    def _append_group(self, group: Group) -> None:
        super().add_param_group(dict(group) if isinstance(group, dict) else group)

    def _prepare(self, group: Group) -> None:
        parameters.prepare(self.param_groups, group, self._communicator)

    def _saved_entries(self) -> dict[Tensor, dict[str, Any]]:
        return dict(self.state)

    def _require_plain_state(self) -> None:
        """Raise if `state_dict()` would hold what only pickle can save."""

    def _saved_options(self) -> dict[str, Any]:
        """Return the options that a resumed run must share."""
        return {}

    def _saved_locals(self) -> dict[str, Any]:
        """Return what else differs between ranks. Empty values are left out."""
        wholly_given = []
        if self._stepper is not None and not self._resume.pending:
            params = self._parameters()
            masks = delivery.given(self._stepper.rule, [param for param in params if param.numel()])
            wholly_given = [i for i, p in enumerate(params) if p in masks and masks[p].all()]
        given = wholly_given or self._resume.given
        unused = [i for i, p in enumerate(self._parameters()) if self.steps and p not in self._used]
        return {"given": given, "unused": unused, "absent": self._absent, **self._handover.state()}

    # Setting up.

    def _set_up(
        self,
        params: Any,
        defaults: Group,
        communicator: Communicator,
        run: Run,
        options: dict[str, Any],
    ) -> None:
        compression = communicator.compression
        if compression and codec_named(compression).coarse and not self._rule.exact_mean:
            raise ValueError(
                f"{run.method} cannot bear compression={compression!r}, which is too coarse for "
                "gossip. Use Streaming, or compression='int4'."
            )
        self._communicator, self._run, self._options = communicator, run, options
        self._resume, self._edits = Resume(communicator), EditDetector(communicator)
        self._attached = Attached()
        self._statistics = statistics.Statistics(self._attached, communicator)
        self._handover = Handover(self._attached, self._statistics, communicator)
        self._absent: list[int] = []  # The simulated workers that are cut off; see `outages`.
        self._stream, self._preset = 0, dict(preset.current().settings)
        self._hold(params, defaults)
        self.param_groups[0][serialization.HEADER] = None
        self._attempt("admit", self._join)
        self._admitting = True
        warned = wrappers.warn_if_apart(self._attached.owners, communicator)
        self._wrapper_unchecked = not warned

    def _hold(self, params: Any, defaults: Group) -> None:
        super().__init__(params, defaults)

    def _join(self) -> None:
        self._stream = self._communicator.gather(next(_SERIALS))[0]
        self._admit(self.param_groups)

    def _settings(self) -> dict[str, str]:
        """What must be equal on all workers throughout the run."""
        settings = {
            "the constructor": self._run.method,
            "the communicator": type(self._communicator).__name__,
            "compression": self._communicator.compression,
            **self._options,
            **self._preset,
        }
        described = parameters.describe_parameters(self.param_groups)
        return {name: str(value) for name, value in settings.items()} | described

    def _admit(self, new_groups: Sequence[Group]) -> None:
        """Compare the ranks, start the new parameters from one point, and create their state."""
        network = {
            "the topology": str(self._communicator.topology.fingerprint),
            "the rounds chosen": str(self.rounds),
            "the strength of the correction": f"{self._run.plan.strength:.4g}",
        }
        options = parameters.describe_options(new_groups, self.defaults)
        require_agreement(self._communicator, self._settings() | network | options)
        self._attached.owners.search(self._parameters())
        with untracked():
            params = parameters.listed(new_groups)
            self._resume.replaced |= synchronise(params, self._communicator, self._attached.owners)
            self._current_stepper().refresh()

    # Stepping.

    def _step(self, scaling: Scaling | None) -> None:
        stepper = self._current_stepper()
        if self._communicator.has_outages and not self._rule.exact_mean:
            outages.step(stepper, self._absent, lambda: stepper.step(scaling))
        else:
            stepper.step(scaling)

    @contextmanager
    def _changing(self) -> Iterator[None]:
        """Mark a change of the weights or the state, for whoever interrupts it."""
        before, self._mid_step = self._mid_step, True
        try:
            with untracked():
                yield
        except (GossipError, NotFiniteError):  # These leave all as it was.
            self._mid_step = before
            raise
        self._mid_step = False

    # Delivering.

    def _finalize(
        self, model: nn.Module | None, loader: Iterable[Any] | None, buffers: Choice
    ) -> None:
        handover = self._handover
        handover.reshard(model)
        worker_ranks = self._worker_ranks()
        if self._absent:
            outages.leave_out(self._current_stepper(), self._absent)
        settings = {
            "the optimizer": str(self._stream),
            "the steps taken": str(self._run.steps),
            **handover.settings(model, buffers, worker_ranks),
            **parameters.describe_parameters(self.param_groups),
        }
        require_agreement(self._communicator, settings)
        self._deliver(model, average=True)
        handover.combine(model, loader, buffers, worker_ranks, self._absent)
        handover.warn_if_stale(model, self.state)

    def _deliver(self, model: nn.Module | None, *, average: bool) -> None:
        self._handover.reshard(model)
        self._resolve_operators()
        self._verify()
        stepper = self._current_stepper()
        delivery.deliver(stepper.rule, stepper.spare(), average=average)
        self._run.evaluating = True

    def _worker_ranks(self) -> WorkerRanks:
        """The ranks that shard this worker, or that DDP keeps equal to this one."""
        groups = wrappers.inner_groups(self._attached.owners, self._communicator)
        return WorkerRanks(self._parameters(), groups)

    # Saving and loading.

    def _write(self, packed: dict[str, Any]) -> dict[str, Any]:
        with untracked():
            saved = serialization.Saved(
                delivery.held_once(self._saved_entries()),
                self._rule.State,
                self._run,
                self._saved_options(),
                self._saved_locals(),
            )
            return serialization.write(
                packed, self.param_groups, saved, self._communicator, copy=not self._lending
            )

    def _read(self, saved: dict[str, Any]) -> serialization.Loaded:
        setting = {"constructor": self._run.method, **self._saved_options()}
        return serialization.read(
            saved, self.param_groups, self._rule.State, setting, self._communicator
        )

    def _load(
        self, state_dict: dict[str, Any], read: Callable[[dict[str, Any]], serialization.Loaded]
    ) -> None:
        loaded: list[serialization.Loaded] = []

        def unpack(_: Any, saved: dict[str, Any]) -> dict[str, Any]:
            loaded.append(read(saved))
            operators.warn_of_differences(saved["param_groups"], self.param_groups)
            # The tensors bypass torch's loader, which would cast them to the parameters' dtype.
            return {"state": {}, "param_groups": loaded[0].groups}

        with (
            self.register_load_state_dict_pre_hook(unpack),
            self.register_load_state_dict_post_hook(lambda _: self._install(*loaded), prepend=True),
        ):
            super().load_state_dict(state_dict)

    def _install(self, loaded: serialization.Loaded) -> None:
        if self._stepper is not None:
            self._stepper.close()
            self._stepper = None  # Frees its buckets before the new ones are filled.
        for group, own in zip(self.param_groups, loaded.groups, strict=True):
            group["prox"] = own["prox"]  # torch's copy would refer to copies of the parameters.
        self.state.update(loaded.state)
        (vars(self)["_memory"],) = loaded.local.get("memory", ({},))
        self._run = loaded.run
        params, unused = self._parameters(), set(loaded.local.get("unused", ()))
        vars(self)["_used"] = {p for i, p in enumerate(params) if self.steps and i not in unused}
        self._communicator.rounds = loaded.rounds
        self._communicator.bytes_sent = loaded.local["bytes_sent"]
        self._absent = list(loaded.local.get("absent", ()))
        self._handover.load(loaded.local)
        self._attached.watch_schedulers(self.param_groups, loaded.run.steps)
        with untracked():
            checksums = loaded.checksums if loaded.run.steps else {}
            self._resume.expect(checksums, loaded.local.get("given", []))
            self._current_stepper()

    def _verify(self) -> None:
        """On the first use after loading, see whether the weights are those that were saved."""
        for param, given in self._resume.verify(self.param_groups).items():
            weights = delivery.training_weights(param, State(self.state.get(param, {})))
            self._edits.renew(param, weights, given=given)

    def __getstate__(self) -> dict[str, Any]:
        self._settle()
        own = {name: value for name, value in vars(self).items() if name in pickles.ATTRIBUTES}
        state = super().__getstate__() | own
        # Pickle would store a whole bucket for each view of it.
        state["state"] = type(self.state)(dict)
        for param, entry in self.state.items():
            state["state"][param] = {
                name: value.clone() if isinstance(value, Tensor) else value
                for name, value in entry.items()
            }
        # A copy must not answer the original's messages.
        self._copies += 1
        return state | {"_stream": zlib.crc32(f"{self._stream} {self._copies}".encode())}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(pickles.upgraded(state))

    # Small helpers.

    def _attempt(self, kind: str, action: Callable[[], Any]) -> Any:
        return self._communicator.attempt(self, kind, action)

    def _current_stepper(self) -> Stepper:
        """torch replaces the groups and the state when it loads."""
        held = self._stepper and self._stepper.context
        if not held or held.groups is not self.param_groups or held.state is not self.state:
            context = Context(
                groups=self.param_groups,
                state=self.state,
                run=self._run,
                communicator=self._communicator,
                memory=self._memory,
                used=self._used,
                stream=self._stream,
                options=self._options,
                inner=self._inner,
                weights=self._weights or [1.0] * self._communicator.local_workers,
                attached=self._attached,
                edits=self._edits,
                statistics=self._statistics,
                timing=self._timing,
                fusion=Fusion(self._compile),
                offload=self._offload,
            )
            self._stepper = self._build_stepper(context)
        assert self._stepper is not None
        return self._stepper

    @cached_property
    def _memory(self) -> dict[str, Any]:
        return {}

    @cached_property
    def _used(self) -> set[Tensor]:
        return set()

    @cached_property
    def _timing(self) -> Timing:
        return Timing()

    def _scheduled(self) -> list[torch.optim.Optimizer]:
        """What a scheduler of this run may have been built on."""
        return [self] if self._inner is None else [self, self._inner]

    def _settle(self) -> None:
        if self._stepper is not None:
            with untracked():
                self._stepper.settle()

    def _resolve_operators(self) -> None:
        for group in self.param_groups:
            group["prox"] = resolve(group["prox"])

    def _parameters(self) -> list[Tensor]:
        return parameters.listed(self.param_groups)


def checked(communicator: Any) -> Communicator:
    if communicator is None:
        return Alone()
    if not isinstance(communicator, Communicator):
        raise ValueError(
            f"communicator must be a Communicator, got {communicator!r}. Wrap a topology in "
            "SimulatedGossip(...) or DistributedGossip(...)."
        )
    return communicator
