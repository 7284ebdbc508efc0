"""How a rule declares its state. Saving, resizing, regrouping and offloading follow from that."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import torch


class Carry(Enum):
    """What becomes of a buffer when the workers change."""

    MEAN = auto()  # A newcomer takes a peer's, and another number of workers the mean.
    COPY = auto()  # The same, but it cannot be averaged, so worker 0's serves.
    WEIGHTS = auto()  # It is part of the weights, and goes where they go.
    BALANCED = auto()  # It sums to zero over the workers. A newcomer has none.
    RESET = auto()  # It holds for one set of workers only.


class Shape(Enum):
    WEIGHTS = auto()  # The parameter's.
    COPIES = auto()  # A stack of those, which a channel keeps.
    ROWS = auto()  # A few numbers for each worker.
    NESTED = auto()  # A dict of another optimizer's state.


@dataclass
class Slot:
    """One buffer of a parameter's state, declared as an attribute of a `State`.

    Attributes:
        key: Its name in `optimizer.state` and in checkpoints; by default the attribute's.
        dtype: By default that of the weights, and at least float32.
        drives: It moves the weights, so an absent worker's counts as zero.
        masked: It is zeroed together with a pruned weight.
        measured: It records what a step has seen, also of a parameter that is left alone.
        offload: Only exchanges use it, so `offload=True` keeps it on the host.
        in_eval_mode: It exists only between `eval()` and `train()`.
        in_header: It is saved under a key that earlier formats have too, so that
            `torch.distributed.checkpoint` still loads those. For small buffers that may be missing.
        version: The first format of checkpoints that can hold it.
    """

    carry: Carry
    shape: Shape = Shape.WEIGHTS
    key: str = ""
    dtype: torch.dtype | None = None
    drives: bool = False
    masked: bool = False
    measured: bool = False
    offload: bool = False
    in_eval_mode: bool = False
    in_header: bool = False
    version: int = 1

    def fits(self, saved: torch.Tensor | None, new: torch.Tensor) -> bool:
        """Release 0.2.0 kept more public copies in an elastic run on the complete graph."""
        return saved is not None and (self.shape is not Shape.COPIES or len(saved) == len(new))

    def __set_name__(self, owner: type, name: str) -> None:
        self.key = self.key or name

    def __get__(self, state: State | None, owner: type) -> Any:
        return self if state is None else state.buffers.get(self.key)

    def __set__(self, state: State, value: Any) -> None:
        if value is None:
            state.buffers.pop(self.key, None)
        else:
            state.buffers[self.key] = value


class State:
    """A view of one parameter's or one bucket's buffers. Those that it lacks are None.

    These slots serve every rule, whose own subclass adds more.
    """

    remainder = Slot(Carry.WEIGHTS, masked=True)  # What half precision cannot hold.
    training_weights = Slot(Carry.WEIGHTS, in_eval_mode=True)
    delivered = Slot(Carry.WEIGHTS, in_eval_mode=True)  # A copy, which shows the user's edits.
    delivered_sums = Slot(Carry.COPY, Shape.ROWS, in_eval_mode=True)  # In place of that copy.
    pruned = Slot(Carry.COPY, dtype=torch.bool, version=2)
    # See sensitivity.py: this worker's record, and the workers' mean at the last choice of a mask.
    sensitivity = Slot(Carry.COPY, Shape.ROWS, in_header=True, version=3)
    shared_sensitivity = Slot(Carry.COPY, Shape.ROWS, in_header=True, version=3)
    public = Slot(Carry.RESET, Shape.COPIES)  # What compressed weights are relative to.

    def __init__(self, buffers: dict[str, Any]) -> None:
        self.buffers = buffers

    @classmethod
    @functools.cache
    def slots(cls) -> dict[str, Slot]:
        """Return the declared slots by their keys."""
        attributes = (getattr(cls, name) for name in dir(cls))
        return {slot.key: slot for slot in attributes if isinstance(slot, Slot)}

    def items(self) -> list[tuple[Slot, Any]]:
        """Return the buffers that are there, each with its slot."""
        slots = self.slots()
        return [(slots[key], value) for key, value in self.buffers.items() if key in slots]
