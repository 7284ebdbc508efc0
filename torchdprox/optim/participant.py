"""The one interface through which churn, checkpoints and frameworks reach into an optimizer."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn

from torchdprox._device import untracked
from torchdprox._shards import WorkerRanks, local
from torchdprox.optim.base import GossipOptimizer
from torchdprox.optim.churn.rows import Rows
from torchdprox.optim.engine import delivery, parameters, pruning
from torchdprox.optim.engine.attached import States, scheduled_options
from torchdprox.optim.engine.rule import Common, Supply
from torchdprox.optim.engine.slots import Carry, State
from torchdprox.optim.state import serialization

_PREDECESSORS = {"Streaming": "Decentralized"}  # Around the same inner optimizer.


class Participant:
    """An optimizer as one part of a run. It holds nothing of its own, so make one where needed."""

    def __init__(self, optimizer: GossipOptimizer) -> None:
        self.optimizer = optimizer

    # What it is, and where it stands.

    @property
    def method(self) -> str:
        """The constructor, such as "Decentralized(AdamW)"."""
        return self.optimizer._run.method

    @property
    def schema(self) -> type[State]:
        return self.optimizer._rule.State

    @property
    def parameters(self) -> list[Tensor]:
        return self.optimizer._parameters()

    @property
    def worker_ranks(self) -> WorkerRanks:
        return self.optimizer._worker_ranks()

    @property
    def steps(self) -> int:
        return self.optimizer.steps

    @steps.setter
    def steps(self, steps: int) -> None:
        self.optimizer._run.steps = steps

    @property
    def round(self) -> int:
        return self.optimizer._run.round

    @property
    def delay(self) -> int:
        """The steps for which messages travel."""
        return self.optimizer._options.get("delay", 0)

    def would_wait(self) -> bool:
        """Whether `step()` would wait now. The ranks of one worker ask together, and agree."""
        stepper = self.optimizer._current_stepper()
        if not self.delay:
            return False
        if stepper.all_ranks is None:
            stepper.all_ranks = self.worker_ranks
        return any(stepper.all_ranks.gather([stepper.would_wait()]))

    @property
    def mid_step(self) -> bool:
        """Whether a change of the weights or the state is under way, or was broken off."""
        return self.optimizer._mid_step

    @property
    def nbytes(self) -> int:
        return sum(tensor.nbytes for tensor in [*self.parameters, *self._buffers()])

    def settings(self) -> dict[str, str]:
        """What a newcomer must have in common with this worker, beside the groups' options."""
        shapes = [tuple(buffer.shape) for buffer in self.optimizer._statistics.buffers()]
        return self.optimizer._settings() | {"the running statistics": str(shapes)}

    def group_options(self) -> dict[str, str]:
        return parameters.describe_options(self.optimizer.param_groups, self.optimizer.defaults)

    # Checkpoints and frameworks.

    def live_state(self) -> dict[str, Any]:
        """Return `state_dict()` without copying. Write it out before the optimizer is next used."""
        self.optimizer._require_plain_state()
        self.optimizer._lending = True
        try:
            return self.optimizer.state_dict()
        finally:
            self.optimizer._lending = False

    def attached_states(self) -> States:
        return self.optimizer._attached.states()

    def check(self, state_dict: dict[str, Any], attached: States) -> None:
        """Raise if `load_state_dict` or `load_attached` would."""
        self.optimizer._read(state_dict)
        self.optimizer._attached.require_fit(attached)

    def load_attached(self, states: States) -> None:
        """Serve the attached objects now, and any others once they are attached."""
        attached, groups = self.optimizer._attached, self.optimizer.param_groups
        attached.expect(states, scheduled_options(groups), from_peer=False)
        attached.serve(groups)

    def succeeds(self, method: str) -> bool:
        """Whether it can go on from the average of a run of that other constructor."""
        name, _, inner = self.method.partition("(")
        return method == f"{_PREDECESSORS.get(name)}({inner}"

    def delivered(self, *, mid_step: bool) -> dict[Tensor, Tensor]:
        """Return the weights that `eval()` would deliver, and change nothing."""
        with untracked():
            rule = self.optimizer._current_stepper().rule
            # Or what a step has written so far would pass for the user's weights.
            prepared = delivery.prepare(rule, {}, average=False, keep_edits=not mid_step)
            return {param: weights.to(param.device) for param, weights in prepared.items()}

    # Workers that come and go; see `churn.rows` for the policy.

    def require_changeable_group(self) -> None:
        self.optimizer._plan()  # Refuses the constructors that plan for fixed workers.

    def require_repeatable_steps(self) -> None:
        if getattr(self.optimizer, "_overlap", False):
            raise ValueError(
                "overlap=True sends during the backward pass, which cannot be repeated after a "
                "worker is lost. Pass overlap=False with ElasticGossip."
            )
        is_one_process = self.optimizer.communicator.worker_group is None
        if is_one_process and WorkerRanks(self.parameters):
            raise ValueError(
                "The parameters are sharded over several processes. Name those as "
                "ElasticGossip(..., worker_group=torch.distributed.group.WORLD)."
            )

    def rows(self, workers: Sequence[int]) -> Rows:
        return Rows(self.optimizer._current_stepper(), workers)

    @property
    def is_anchored(self) -> bool:
        """Whether all workers share an anchor, which is nearly all that a newcomer needs."""
        return self.optimizer._rule.anchored

    def common(self) -> Common:
        """If the optimizer `is_anchored`. For weights on the host, any thread may call it."""
        optimizer = self.optimizer
        common = optimizer._rule.common(optimizer.param_groups, optimizer.state, optimizer._memory)
        return common if self.steps else common._replace(epoch=None)

    def regroup(self, supply: Supply | None = None, *, is_new: bool = False) -> None:
        """Go on with the communicator's new members, who all call this.

        Processes that share an anchor pass `supply`, through which it reaches the new ones.
        """
        optimizer, communicator = self.optimizer, self.optimizer.communicator
        optimizer._run.plan, optimizer._run.round = optimizer._plan(), 0
        optimizer._stepper = None
        optimizer._stream = 0  # Each worker numbered its own, and there is no other.
        self._drop(optimizer.state, Carry.RESET)
        with untracked():
            if supply is None:
                optimizer._memory.clear()
                self._centre()
            else:
                communicator.stream = 0
                optimizer._verify()
                optimizer._current_stepper().rule.meet(supply, is_new=is_new)
        pruning.confirm_agreement(optimizer.param_groups, communicator)

    def snapshot(self) -> dict[str, Any]:
        """Return all that a newcomer needs, beside what is `common`."""
        optimizer, groups = self.optimizer, self.optimizer.param_groups
        snapshot = {
            "buffers": list(map(local, self._buffers())),
            "attached": optimizer._attached.for_peer(groups, *optimizer._scheduled()),
        }
        if not self.is_anchored:
            weights = [local(param).detach().clone() for param in self.parameters]
            return snapshot | {"weights": weights, "optimizer": optimizer.state_dict()}
        optimizer._resolve_operators()
        return snapshot | {
            "steps": self.steps,
            "groups": [serialization.write_group(group | {"params": []}) for group in groups],
            "trainable": [param.requires_grad for param in self.parameters],
        }

    def restore(self, snapshot: dict[str, Any], *, late: bool) -> None:
        """Take a peer's snapshot, before regrouping. Founders of a run keep their own schedules."""
        optimizer, was_training = self.optimizer, self.optimizer.training
        if self.is_anchored:
            self._take_place(snapshot)
        else:
            optimizer._load(snapshot["optimizer"], self._read_peers)
            with untracked():
                for param, weights in zip(self.parameters, snapshot["weights"], strict=True):
                    local(param).copy_(weights)
        # A buffer of another size is a cache, such as a table of positions.
        for buffer, values in zip(map(local, self._buffers()), snapshot["buffers"], strict=False):
            if buffer.shape == values.shape and buffer.dtype == values.dtype:
                buffer.data = values.to(buffer.device)
        if was_training:
            optimizer.train()
        if late:
            optimizer._attached.expect(**snapshot["attached"], from_peer=True)

    def progress(self) -> list[Any]:
        return [group.get("progress") for group in self.optimizer.param_groups]

    def keep_up(self, progress: list[Any]) -> None:
        """Take the place in the update's own schedule of a peer that is a few steps ahead."""
        for group, theirs in zip(self.optimizer.param_groups, progress, strict=True):
            if theirs is not None:
                group["progress"] = theirs

    def _centre(self) -> None:
        for bucket in self.optimizer._current_stepper().layout.buckets:
            for slot, values in bucket.state.items():
                if slot.carry is Carry.BALANCED:
                    self.optimizer.communicator.average(mean := values.clone())
                    values.sub_(mean)

    def _take_place(self, snapshot: dict[str, Any]) -> None:
        """The inner optimizer keeps its own state, so Adam's count of steps fits its moments."""
        self.optimizer.train()
        self.steps = snapshot["steps"]
        for group, theirs in zip(self.optimizer.param_groups, snapshot["groups"], strict=True):
            group.update(serialization.read_group(theirs, group), params=group["params"])
        for param, trainable in zip(self.parameters, snapshot["trainable"], strict=True):
            param.requires_grad_(trainable)

    def _read_peers(self, saved: dict[str, Any]) -> serialization.Loaded:
        loaded = serialization.unpack(saved, self.optimizer.param_groups, self.schema)
        self._drop(loaded.state, Carry.BALANCED, Carry.RESET)
        own = {"bytes_sent": self.optimizer.communicator.bytes_sent}
        return loaded._replace(local=loaded.local | own)

    def _drop(self, state: dict[Tensor, dict[str, Any]], *kinds: Carry) -> None:
        dropped = {key for key, slot in self.schema.slots().items() if slot.carry in kinds}
        for entry in state.values():
            for key in dropped & entry.keys():
                del entry[key]

    def _buffers(self) -> list[Tensor]:
        models: list[nn.Module] = self.optimizer._attached.models()
        return [b for model in models for b in model.buffers() if not b.is_sparse]
