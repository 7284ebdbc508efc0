"""`Decentralized` and its options."""

from __future__ import annotations

from typing import Any

import torch

from torchdprox._checks import count, number
from torchdprox.gossip.communicator import Communicator
from torchdprox.optim.decentralized.rule import DecentralizedRule
from torchdprox.optim.planning import local_steps
from torchdprox.optim.planning.plan import Plan
from torchdprox.optim.wrapping.optimizer import Wrapper


class Decentralized(Wrapper):
    """Decentralized proximal training around any optimizer.

    Each worker takes the inner optimizer's steps on its own data. At every `every`-th step, the
    workers gossip their weights and apply the prox. The inner optimizer sees each gradient plus a
    correction for unlike data and the penalty's subgradient, so the workers minimise mean(f_i) + g
    however it scales its steps. With one worker and no prox, this is the inner optimizer.

    Examples:
        >>> model = torch.nn.Linear(4, 2)
        >>> inner = torch.optim.AdamW(model.parameters(), lr=1e-3)
        >>> optimizer = Decentralized(inner, prox=tdp.prox.L1(1e-4), every=8)

    Args:
        optimizer: The inner optimizer, whose `param_groups` are shared. Step, save and load the
            wrapper only.
        communicator: The network. None means a single worker.
        prox: An operator from `torchdprox.prox`, for the groups that have no "prox" of their own.
        every: Steps between exchanges.
        outer_momentum: Nesterov momentum on the change between exchanges, in [0, 1). It can help
            from about `every=32`.
        rounds: Gossip rounds in an exchange. "auto" is one with `every=1`, and otherwise enough to
            remove nine tenths of the disagreement.
        correction: Removes the bias that unlike data causes. It sends the sum of the gradients
            too, at most every eighth step.
        offload: Keep what only exchanges use on the host, instead of on the accelerator.
        compile: As for `DProx`.
    """

    _name, _rule = "Decentralized", DecentralizedRule

    def __init__(
        self,
        optimizer: torch.optim.Optimizer,
        communicator: Communicator | None = None,
        *,
        prox: Any = None,
        every: int = 1,
        outer_momentum: float = 0.0,
        rounds: int | str = "auto",
        correction: bool = True,
        offload: bool = False,
        compile: bool | str | None = None,
    ) -> None:
        options = {
            "every": count(every, "every"),
            "outer_momentum": number(outer_momentum, "outer_momentum", below=1),
            "rounds": rounds,
            "correction": bool(correction),
        }
        super().__init__(optimizer, communicator, prox, options, offload=offload, compile=compile)

    def _plan(self) -> Plan:
        chosen = (self._options[name] for name in ("every", "rounds", "correction"))
        return local_steps.for_weights(self._communicator, *chosen)

    def _saved_options(self) -> dict[str, Any]:
        return {name: self._options[name] for name in ("every", "outer_momentum")}
