"""Keeps track of when the user changed weights, which the anchor must then follow.

Taken for a worker's own move, the change would be quantised, flattened and amplified, or else
overwritten by a landing. A change after every step, such as clamping, is part of training.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from torchdprox._shards import local

_NEVER = -(2**30)


class EditLog:
    """When each parameter was last edited, as a count of steps. It all stays on the device.

    Args:
        memory: Keeps for each parameter "editing", whether it was changed before the last step;
            "last", when such a run of changes began; and "pending", whether it was changed after
            that step, but before a checkpoint or a resync replaced its fingerprint.
    """

    def __init__(self, params: Sequence[Tensor], memory: dict[str, Tensor]) -> None:
        self._device, self.memory = local(params[0]).device if params else None, memory
        none = torch.zeros(len(params), dtype=torch.bool, device=self._device)
        fresh = {"pending": none, "editing": none, "last": none.int() + _NEVER}
        memory.update({name: memory.get(name, value).to(value) for name, value in fresh.items()})

    def upgrade(self, weights: Iterable[Tensor]) -> None:
        """Format 3 has float sums in place of "pending". Only a change beyond rounding counts."""
        for at, (total, own) in enumerate(zip(self.memory.pop("sums", ()), weights, strict=False)):
            x = own.to(total)
            self.memory["pending"][at] = not (x.sum() - total).abs() <= 1e-5 * x.abs().sum()

    def or_pending(self, edited: Sequence[Tensor]) -> Tensor:
        """Return what was edited since the last step, given what differs from its fingerprint."""
        flags = [flag.to(self._device) for flag in edited]
        return self.memory["pending"] | (torch.stack(flags) if flags else False)

    def look(self, editing: Tensor, steps: int) -> None:
        """Before a step. The memory stays as it is until `keep`."""
        self._editing = editing
        self._last = self.memory["last"].masked_fill(editing & ~self.memory["editing"], steps)

    def keep(self) -> None:
        """After a step."""
        pending = torch.zeros_like(self._editing)
        self.memory.update(pending=pending, editing=self._editing, last=self._last)

    def since(self, steps: int) -> Tensor:
        """Return for each parameter whether it was edited after so many steps, or later."""
        return self._last >= steps

    def recorded_since(self, steps: int) -> Tensor:
        """`since`, between two steps."""
        return self.memory["last"] >= steps
