"""The interface of what chooses one mask over a whole parameter group, on a schedule."""

from __future__ import annotations

import abc
from collections.abc import Sequence

from torch import Tensor

from torchdprox.prox.base import Operator


class Pruner(Operator):
    """Chooses one mask over a whole parameter group, on a schedule.

    It is given as a group's "prox", but an optimizer never calls it on one tensor. It asks for
    masks, keeps them and applies them. In every method, `transposed` marks the weights that have
    their inputs along axis 0.

    Attributes:
        fraction: The share of zeros at the end of the run.
        steps: The length of the run.
        dim: The axis that structures the mask, or None.
    """

    convex = False
    spans_group = True
    fraction: float
    steps: int
    dim: int | str | None

    @property
    @abc.abstractmethod
    def whole_slices(self) -> bool:
        """Whether whole slices along `dim` are pruned, such as neurons, and not single entries."""

    @abc.abstractmethod
    def share_at(self, step: int) -> float:
        """Return the share of zeros that is aimed for after this many steps."""

    @abc.abstractmethod
    def interval(self, every: int) -> int:
        """Return the steps between choices of a mask: a multiple of those between exchanges."""

    @abc.abstractmethod
    def masks(
        self, tensors: Sequence[Tensor], transposed: Sequence[bool], share: float, *, exact: bool
    ) -> list[Tensor]:
        """Return, for each tensor, a mask that is true where it is to be pruned.

        The tensors have a worker axis, and each worker ranks its own by magnitude. An optimizer has
        scaled them by how much each entry matters. Unless `exact`, the share may be met only
        roughly, which is faster.
        """

    @abc.abstractmethod
    def require_reachable(
        self, shapes: Sequence[Sequence[int]], transposed: Sequence[bool]
    ) -> None:
        """Raise ValueError if a group of tensors with these shapes cannot reach `fraction`."""

    def validate(self, shape: Sequence[int], *, transposed: bool = False) -> None:
        """Raise ValueError if one worker's tensor of this shape cannot be pruned."""
