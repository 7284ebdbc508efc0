"""`Streaming` and its options."""

from __future__ import annotations

import math
from typing import Any

import torch

from torchdprox._checks import count, number
from torchdprox.gossip.communicator import Communicator
from torchdprox.gossip.polynomial import Polynomial
from torchdprox.gossip.relay import round_trip
from torchdprox.optim.planning.plan import Plan
from torchdprox.optim.streaming.schedule import StreamingRule
from torchdprox.optim.wrapping.optimizer import Wrapper


class Streaming(Wrapper):
    """Local steps around a shared anchor, which is updated one fragment at a time.

    Each worker takes the inner optimizer's steps on its own data. After each, one of `every`
    fragments of the model leaves, and is averaged while the next forward and backward passes run.
    Its mean move then updates the anchor, with momentum and the prox, and the workers go on from
    there. A correction for unlike data makes them minimise mean(f_i) + g.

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
        outer_lr: The anchor's learning rate, relative to the workers' mean move.
        outer_momentum: The anchor's Nesterov momentum, in [0, 1).
        flatten: Set all singular values of a matrix's mean move to their mean.
        flatten_block: Cut a matrix's shorter side into blocks of at most this length, and flatten
            each by itself. That takes less work, which counts with small batches.
        correction: Removes the bias that unlike data causes, and sends nothing extra.
        clip: No worker's move counts for more than this multiple of the median's length. At least
            1, or None for no limit.
        offload: Keep the anchor and its momentum on the host, instead of on the accelerator.
        compile: As for `DProx`.
    """

    _name, _rule = "Streaming", StreamingRule

    def __init__(
        self,
        optimizer: torch.optim.Optimizer,
        communicator: Communicator | None = None,
        *,
        prox: Any = None,
        every: int = 8,
        delay: int = 1,
        outer_lr: float = 1.5,
        outer_momentum: float = 0.5,
        flatten: bool = True,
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
            "outer_lr": number(outer_lr, "outer_lr", positive=True),
            "outer_momentum": number(outer_momentum, "outer_momentum", below=1),
            "flatten": bool(flatten),
            "flatten_block": flatten_block,
            "correction": bool(correction),
            "clip": _checked_clip(clip),
        }
        if delay >= every:
            raise ValueError(
                f"delay={delay} must be below every={every}, since a fragment must land before it "
                f"leaves again. Pass delay={every - 1} or less, or a larger every."
            )
        super().__init__(optimizer, communicator, prox, options, offload=offload, compile=compile)

    def _plan(self) -> Plan:
        topology = self._communicator.topology
        rounds = max(1, sum(routes.rounds for routes in round_trip(topology, 0)))
        return Plan(Polynomial(rounds), float(self._options["correction"] and topology.size > 1))

    def _saved_options(self) -> dict[str, Any]:
        return {name: self._options[name] for name in ("every", "delay")}

    def _saved_locals(self) -> dict[str, Any]:
        # torch.distributed.checkpoint stores and loads a tuple whole, whatever it holds.
        memory = {name: value for name, value in self._memory.items() if name != "history"}
        rule = self._current_stepper().rule
        if isinstance(rule, StreamingRule) and rule.has_started and not self._resume.pending:
            memory["edits"] = memory["edits"] | {"pending": rule.pending_edits()}
        return super()._saved_locals() | {"memory": (memory,)}


def _checked_clip(clip: Any) -> float | None:
    if clip is None or clip == math.inf:
        return None
    if isinstance(clip, bool | str) or not clip >= 1:
        raise ValueError(
            "clip is a multiple of the workers' median move, and must be at least 1, got "
            f"{clip!r}. Pass 2, or None for no clipping."
        )
    return float(clip)
