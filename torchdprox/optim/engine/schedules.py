"""Notices a scheduler that began again although its run has resumed."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

from torchdprox.optim.engine.parameters import Group

_WATCHED_STEPS = 2  # One that moves after each of so many steps is not a scheduler of epochs.


class ScheduleWatch:
    """Looks at the schedulers before the first few steps after loading.

    Their position alone says little, since one that counts epochs may rightly be at zero.
    """

    def __init__(self, groups: Sequence[Group], steps: int) -> None:
        self._rates, self._steps = [float(group["lr"]) for group in groups], steps
        self._taken = 0
        self._schedulers: list[Any] = []

    def look(self, find_schedulers: Callable[[], list[Any]]) -> bool:
        """Warn if they are plainly out of step. Return whether to look again at the next step."""
        if not self._taken:
            self._schedulers = [s for s in find_schedulers() if hasattr(s, "last_epoch")]
        positions = [scheduler.last_epoch for scheduler in self._schedulers]
        if not positions:
            return False
        began_again = all(position == self._taken for position in positions)
        if self._taken:
            out_of_step = began_again and self._taken == _WATCHED_STEPS
        else:
            misplaced = began_again or min(positions) > self._steps + 1
            out_of_step = misplaced and not any(map(self._set_the_rates, self._schedulers))
        if out_of_step:
            warnings.warn(
                f"The run resumed at step {self._steps}, but its "
                f"{type(self._schedulers[0]).__name__} went on from {positions[0] - self._taken}, "
                "so the learning rate will be wrong. Pass the scheduler to optimizer.attach() "
                "before saving and on resuming, or load its state_dict() yourself.",
                RuntimeWarning,
                stacklevel=2,
            )
        self._taken += 1
        return began_again and not out_of_step

    def _set_the_rates(self, scheduler: Any) -> bool:
        pairs = zip(scheduler.get_last_lr(), self._rates, strict=False)
        return all(math.isclose(float(last), saved, rel_tol=1e-6) for last, saved in pairs)
