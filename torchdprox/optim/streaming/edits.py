"""Notices when the user changes weights, which the anchor must then follow.

Taken for a worker's own move, the change would be quantised, flattened and amplified, or else
overwritten by a landing. A change after every step, such as clamping, is part of training.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torchdprox._shards import WorkerRanks
from torchdprox.gossip.communicator import Communicator
from torchdprox.optim.engine.bucket import by_worker, present, working_dtype

_NEVER = -(2**30)


class EditLog:
    """When each parameter was last edited, as a count of steps. It all stays on the device.

    Args:
        memory: Keeps "sums", each parameter's as the last step left it; "editing", whether it was
            changed before that step; and "last", when such a run of changes last began.
    """

    def __init__(
        self,
        params: Sequence[Tensor],
        communicator: Communicator,
        worker_ranks: WorkerRanks,
        memory: dict[str, Any],
    ) -> None:
        self._params, self._communicator, self._worker_ranks = params, communicator, worker_ranks
        self._memory, sums = memory, self.sums()
        fresh = {
            "sums": sums,
            "editing": torch.zeros_like(sums, dtype=torch.bool),
            "last": torch.full_like(sums, _NEVER, dtype=torch.int32),
        }
        memory.update({name: memory.get(name, value).to(value) for name, value in fresh.items()})

    def look(self, steps: int) -> None:
        """Before a step. The memory stays as it is until `keep`."""
        self._editing = self._worker_ranks.any(self.sums() != self._memory["sums"])
        self._last = self._memory["last"].masked_fill(
            self._editing & ~self._memory["editing"], steps
        )

    def keep(self) -> None:
        """After a step."""
        self._memory.update(sums=self.sums(), editing=self._editing, last=self._last)

    def since(self, steps: int) -> Tensor:
        """Return for each parameter whether it was edited after so many steps, or later."""
        return self._last >= steps

    def is_recent(self, position: int, weights: Tensor, steps: int) -> bool:
        """The same for one parameter between two steps, given its training weights."""
        changed = self.sums([weights])[0].to(self._memory["sums"]) != self._memory["sums"][position]
        recent = changed | (self._memory["last"][position] >= steps)
        return bool(self._worker_ranks.any(recent.view(1)))

    def recorded_since(self, steps: int) -> list[bool]:
        """`since`, between two steps."""
        return (self._memory["last"] >= steps).tolist()

    def accept(self, weights: Sequence[Tensor]) -> None:
        """Take these training weights for the last step's."""
        self._memory["sums"] = self.sums(weights)

    @contextmanager
    def excusing(self, weights: Sequence[Tensor]) -> Iterator[None]:
        """What the block does to the training weights is no edit. An earlier one stays one."""
        edited = self.sums(weights) != self._memory["sums"]
        try:
            yield
        finally:
            self._memory["sums"] = self.sums(weights).masked_fill(edited, torch.nan)

    def sums(self, weights: Sequence[Tensor] | None = None) -> Tensor:
        return sums_of(self._params if weights is None else weights, self._communicator)


def sums_of(weights: Sequence[Tensor], communicator: Communicator) -> Tensor:
    rows = (present(by_worker(own, communicator), communicator) for own in weights)
    sums = [own.sum(dtype=working_dtype(own)) for own in rows]
    return torch.stack([total.to(sums[0].device) for total in sums]) if sums else torch.zeros(0)
