"""The one policy for workers that come and go, as the slots declare it.

A worker that returns takes its peers' weights and state, except what is `Carry.BALANCED`, of which
it has none. That is then centred among those present. When the group has changed, what is
`Carry.RESET` is dropped. `Participant` applies this to processes, and `Rows` to simulated workers.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from torch import Tensor

from torchdprox.optim.engine.delivery import training_weights
from torchdprox.optim.engine.parameters import listed
from torchdprox.optim.engine.slots import Carry, Shape, Slot
from torchdprox.optim.engine.stepper import Stepper


class Rows:
    """Some workers' share of an optimizer whose tensors have a leading worker axis."""

    def __init__(self, stepper: Stepper, workers: Sequence[int]) -> None:
        self._stepper, self._context, self._workers = stepper, stepper.context, list(workers)
        self._axis = (self._context.communicator.size,)

    @contextmanager
    def frozen(self) -> Iterator[None]:
        """Undo what a step does to these workers, and let them add nothing to it."""
        saved = [(tensor, tensor[self._workers]) for tensor in self._tensors()]
        for tensor in self._state(lambda slot: slot.drives):
            tensor[self._workers] = 0
        try:
            yield
        finally:
            for tensor, rows in saved:
                tensor[self._workers] = rows
            self._remember()

    def follow(self, peers: Sequence[int]) -> None:
        """Take the mean weights, buffers and state of `peers`, and nothing that is balanced."""
        buffers = [b for model in self._context.statistics.models() for b in model.buffers()]
        for tensor in [*self._tensors(), *(b for b in buffers if b.shape[:1] == self._axis)]:
            tensor[self._workers] = _mean(tensor[list(peers)])
        for tensor in self.balanced():
            tensor[self._workers] = 0
        self._remember()

    def centre(self) -> None:
        for tensor in self.balanced():
            tensor[self._workers] -= tensor[self._workers].mean(0)

    def balanced(self) -> list[Tensor]:
        return self._state(lambda slot: slot.carry is Carry.BALANCED)

    def _tensors(self) -> list[Tensor]:
        """Return the parameters, and all state that has a leading worker axis."""
        found = [param.detach() for param in listed(self._context.groups)]
        found += self._state(lambda slot: slot.shape in (Shape.WEIGHTS, Shape.ROWS))
        for inner in self._state(lambda slot: slot.shape is Shape.NESTED):
            found += [v for v in inner.values() if getattr(v, "shape", ())[:1] == self._axis]
        return found

    def _state(self, wanted: Callable[[Slot], bool]) -> list:
        states = map(self._stepper.rule.state_of, self._context.state)
        return [value for state in states for slot, value in state.items() if wanted(slot)]

    def _remember(self) -> None:
        """Keep these changes from being taken for the user's own."""
        for param in self._context.state:
            weights = training_weights(param, self._stepper.rule.state_of(param))
            self._context.edits.renew(param, weights)


def _mean(rows: Tensor) -> Tensor:
    """Exact where the rows agree, as step counters and masks do."""
    return rows[0] + (rows - rows[0]).mean(0) if rows.is_floating_point() else rows[0]
