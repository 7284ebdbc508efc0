"""`Streaming` and its options."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchdprox._checks import count, number
from torchdprox.gossip.communicator import Communicator
from torchdprox.gossip.polynomial import Polynomial
from torchdprox.gossip.relay import round_trip
from torchdprox.optim import preset
from torchdprox.optim.base import checked
from torchdprox.optim.engine.parameters import Group
from torchdprox.optim.planning.plan import Plan
from torchdprox.optim.streaming import outer
from torchdprox.optim.streaming.schedule import StreamingRule
from torchdprox.optim.wrapping.optimizer import Wrapper

_UNSAVED = ("history", "introduced")


class Streaming(Wrapper):
    """Local steps around a shared anchor, which is updated one fragment at a time.

    Each worker takes the inner optimizer's steps on its own data. After each, one of `every`
    fragments of the model leaves, and is averaged while the next forward and backward passes run.
    Its mean move then updates the anchor, with momentum and the prox, and the workers go on from
    there. A correction for unlike data makes them minimise mean(f_i) + g.

    Attach the model, so that its embeddings, experts and adapters get defaults that suit them.
    A param group's "outer_lr", "outer_momentum" and "flatten" take precedence over those here.

    Examples:
        >>> model = torch.nn.Linear(4, 2)
        >>> optimizer = Streaming(torch.optim.AdamW(model.parameters(), lr=1e-3))
        >>> optimizer.attach(model)

    Args:
        optimizer: The inner optimizer, whose `param_groups` are shared. Step, save and load the
            wrapper only.
        communicator: The network. None means a single worker.
        prox: An operator from `torchdprox.prox`, for the groups that have no "prox" of their own.
        every: Steps between two exchanges of a weight, and so the number of fragments.
        delay: Steps for which a fragment travels, below `every`. 0 waits for it at once.
        weight: This worker's weight in the mean loss, such as its number of rows. Only ratios
            count. The simulator takes one for each worker.
        outer_lr: The anchor's learning rate, relative to the workers' mean move. By default it is
            1.4, or 1.3 for adapters and 1 under `Sparsity`, and is damped while the moves swing.
        outer_momentum: The anchor's Nesterov momentum, in [0, 1). By default it is 0.5, or 0 for
            adapters.
        flatten: Even out the singular values of a matrix's update. By default, that is done for
            all but embeddings.
        flatten_block: Cut a matrix's shorter side into blocks of at most this length, and flatten
            each by itself. The work grows with it. By default it is 8 times `every`.
        correction: Removes the bias that unlike data causes.
        clip: No worker's move counts for more than this multiple of the median's length. At least
            1, or None for no limit.
        offload: Keep the anchor and its momentum on the host, instead of on the accelerator.
        compile: As for `DProx`.
    """

    _name, _rule = "Streaming", StreamingRule
    _group_options = outer.NAMES

    def __init__(
        self,
        optimizer: torch.optim.Optimizer,
        communicator: Communicator | None = None,
        *,
        prox: Any = None,
        every: int = 8,
        delay: int = 1,
        weight: float | Sequence[float] | Tensor = 1.0,
        outer_lr: float | None = None,
        outer_momentum: float | None = None,
        flatten: bool | None = None,
        flatten_block: int | None = None,
        correction: bool = True,
        clip: float | None = 2.0,
        offload: bool = False,
        compile: bool | str | None = None,
    ) -> None:
        if flatten_block is not None:
            flatten_block = count(flatten_block, "flatten_block")
        options = {
            "every": count(every, "every"),
            "delay": count(delay, "delay", at_least=0),
            "outer_lr": outer_lr,
            "outer_momentum": outer_momentum,
            "flatten": flatten,
            "flatten_block": flatten_block,
            "correction": bool(correction),
            "clip": _checked_clip(clip),
        }
        options |= outer.checked(options)
        weights = _checked_weights(weight, checked(communicator))
        self._weights = [each * preset.current().weight for each in weights]
        if delay >= every:
            raise ValueError(
                f"delay={delay} must be below every={every}, since a fragment must land before it "
                f"leaves again. Pass delay={every - 1} or less, or a larger every."
            )
        super().__init__(optimizer, communicator, prox, options, offload=offload, compile=compile)

    def attach(self, *objects: Any) -> None:
        """As for all optimizers. The model also tells embeddings, experts and adapters apart."""
        known = len(self._attached.named_models())
        super().attach(*objects)
        new, axes = self._attached.named_models()[known:], int(self._communicator.rank is None)
        kinds = outer.defaults(new, axes).values() if self._memory.get("introduced") else ()
        if any(kind != outer.Outer() for kind in kinds):
            warnings.warn(
                "The model was attached after the first step, so its embeddings, experts and "
                "adapters go on as ordinary matrices for now. Attach it right after wrapping.",
                stacklevel=2,
            )

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_options" in state and "_weights" not in state:  # Release 0.3.0, and its defaults.
            old = {"outer_lr": 1.5, "outer_momentum": 0.5, "flatten": True}
            options = state["_options"]
            options |= {name: None for name in old if options[name] == old[name]}
            state["_weights"] = [1.0] * state["_communicator"].local_workers
        super().__setstate__(state)

    def _plan(self) -> Plan:
        topology = self._communicator.topology
        rounds = max(1, sum(routes.rounds for routes in round_trip(topology, 0)))
        return Plan(Polynomial(rounds), float(self._options["correction"] and topology.size > 1))

    def _prepare(self, group: Group) -> None:
        outer.checked(group)
        super()._prepare(group)

    def _saved_options(self) -> dict[str, Any]:
        return {name: self._options[name] for name in ("every", "delay")}

    def _saved_locals(self) -> dict[str, Any]:
        # torch.distributed.checkpoint stores and loads a tuple whole, whatever it holds.
        memory = {name: value for name, value in self._memory.items() if name not in _UNSAVED}
        rule = self._current_stepper().rule
        if isinstance(rule, StreamingRule) and rule.has_started and not self._resume.pending:
            memory["edits"] = memory["edits"] | {"pending": rule.pending_edits()}
        return super()._saved_locals() | {"memory": (memory,)}


def _checked_weights(weight: Any, communicator: Communicator) -> list[float]:
    """Return one for each worker in this process."""
    workers = communicator.local_workers
    is_list = isinstance(weight, Iterable) and getattr(weight, "ndim", 1) > 0
    weights = list(weight) if is_list and not isinstance(weight, str) else [weight] * workers
    if len(weights) != workers or isinstance(weight, Mapping):
        wanted = f"a list of {workers}" if communicator.rank is None else "this worker's own number"
        raise ValueError(f"weight must be {wanted}, got {weight!r}.")
    return [number(each, "weight", positive=True) for each in weights]


def _checked_clip(clip: Any) -> float | None:
    if clip is None or clip == math.inf:
        return None
    if isinstance(clip, bool | str) or not clip >= 1:
        raise ValueError(
            "clip is a multiple of the workers' median move, and must be at least 1, got "
            f"{clip!r}. Pass 2, or None for no clipping."
        )
    return float(clip)
