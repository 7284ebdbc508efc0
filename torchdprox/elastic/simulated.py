"""The events of `ElasticGossip`, played in one process."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchdprox._checks import count
from torchdprox._device import untracked
from torchdprox.elastic.family import Family
from torchdprox.gossip.communicator import Communicator
from torchdprox.gossip.simulated import SimulatedGossip
from torchdprox.optim.participant import Participant
from torchdprox.topology.checks import whole_number


class SimulatedChurn(Communicator):
    """Simulated workers that leave, stall and join between steps, as with `ElasticGossip`.

    After each event, those present rebuild the topology for their number. An absent worker keeps
    its slice of the parameters, which stands still: its gradient is ignored, and `finalize()`
    leaves it out.

    Args:
        family: Returns the topology for a number of workers, as `topology.ring` does.
        workers: How many there are in all. All are present at first.
        compression: None, "int8", "int4" or "int2".
    """

    def __init__(
        self, family: Callable[[int], Any], workers: int, *, compression: str | None = None
    ) -> None:
        self._family, self._workers = Family(family, compression), count(workers, "workers")
        self._present = list(range(self._workers))
        self._network = SimulatedGossip(self._family(self._workers))
        super().__init__(self._network.topology, compression=compression)
        self._optimizer: Callable[[], Any] = type(None)
        self._stalls: dict[int, int] = {}  # The steps that each stalled worker has yet to miss.

    @property
    def size(self) -> int:
        """The number of workers in all, present or not."""
        return self._workers

    @property
    def members(self) -> list[int]:
        """The workers that are present. Node i of `topology` is the i-th of them."""
        return list(self._present)

    def leave(self, worker: int) -> None:
        """Take a worker out of the run, as if it had died.

        Args:
            worker: Its index.
        """
        worker = self._checked(worker, present=True)
        if len(self._present) == 1:
            raise ValueError(f"Worker {worker} is the last one. Let another join before it goes.")
        self._regroup([other for other in self._present if other != worker])

    def join(self, worker: int) -> None:
        """Bring a worker back, with the weights and the state of the first member.

        Args:
            worker: Its index.
        """
        worker = self._checked(worker, present=False)
        self._stalls.pop(worker, None)
        if (optimizer := self._optimizer()) is not None:
            with untracked():
                Participant(optimizer).rows([worker]).follow(self._present[:1])
        self._regroup(sorted([*self._present, worker]))

    def stall(self, worker: int, steps: int) -> None:
        """Let a worker leave now, and join again by itself.

        Args:
            worker: Its index.
            steps: How many it misses.
        """
        steps = count(steps, "steps")
        self.leave(worker)
        self._stalls[int(worker)] = steps

    def attempt(self, optimizer: Any, kind: str, action: Callable[[], Any]) -> Any:
        if self._optimizer() is not optimizer:
            if self._optimizer() is not None:
                raise ValueError("A SimulatedChurn serves one optimizer. Build one for each.")
            Participant(optimizer).require_changeable_group()
            self._optimizer = weakref.ref(optimizer)
        if kind != "step" or len(self._present) == self.size:
            return action()
        absent = sorted(set(range(self.size)) - set(self._present))
        with Participant(optimizer).rows(absent).frozen():
            result = action()
        for worker in list(self._stalls):
            self._stalls[worker] -= 1
            if not self._stalls[worker]:
                self.join(worker)
        return result

    def mix(
        self, message: Tensor, inbox: Sequence[Tensor], round: int, scale: float, out: Tensor
    ) -> None:
        rows = message[self._present]
        self._network.mix(rows, inbox, round, scale, change := torch.empty_like(rows))
        out.zero_()[self._present] = change

    def broadcast(self, message: Tensor) -> None:
        message.copy_(message[self._present[:1]])

    def average(self, message: Tensor) -> None:
        message.copy_(message[self._present].mean(0, keepdim=True))

    def _regroup(self, present: list[int]) -> None:
        self._network = SimulatedGossip(self._family(len(present)))
        self._present, self.topology = present, self._network.topology
        if (optimizer := self._optimizer()) is not None:
            Participant(optimizer).regroup()

    def _checked(self, worker: int, *, present: bool) -> int:
        worker = whole_number(worker, "worker", minimum=0)
        if worker >= self.size:
            raise ValueError(f"There is no worker {worker}. Pass 0 to {self.size - 1}.")
        if (worker in self._present) != present:
            state = "absent" if present else "present"
            raise ValueError(f"Worker {worker} is already {state}. The members are {self.members}.")
        return worker

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_optimizer": type(None)}  # A copy finds its own at the next step.
