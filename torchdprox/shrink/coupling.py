"""Units that several layers share, and which must leave all of them together."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchdprox.shrink.layers import Axis, Role

LAST_ONE = "a layer keeps at least one unit, and one constant unit where a bias cannot replace it"
INPUTS = "they come from the model's inputs, or from an operation that cannot be resized"
OUTPUTS = "they are among the model's outputs"
# What the removal of constant units may have to assume.
ATTENDS = "every query attends to some key, with weights that add up to one"
ONLY_SCALED = "other inputs at most scale its constant units, or pad or mask them with zeros"


def at_the_ends(axis: Axis) -> str:
    """Why units that no other layer shares cannot go."""
    return INPUTS if axis.role is Role.INPUTS else OUTPUTS


@dataclass(eq=False)
class Member:
    """Pairs of a position along an axis and a unit that uses it. All lie on the CPU."""

    axis: Axis
    positions: Tensor
    units: Tensor

    def marked(self, units: Tensor) -> Tensor:
        """The positions that serve only units which the mask marks, as a mask."""
        mask = torch.zeros(self.axis.size, dtype=torch.bool, device="cpu")
        mask[self.positions] = True
        mask[self.positions[~units[self.units]]] = False
        return mask

    def follow(self, keep: Tensor) -> None:
        """Renumber the positions after the axis was cut."""
        stays = keep[self.positions]
        self.positions, self.units = (keep.cumsum(0) - 1)[self.positions[stays]], self.units[stays]


@dataclass(eq=False)
class Coupling:
    """A set of units, with every axis that holds them.

    Attributes:
        count: The number of units at first. They keep their numbers.
        obstacle: Why none can be removed, if that is known in advance.
    """

    members: list[Member]
    count: int
    obstacle: str | None = None

    # Whether a constant stays the same constant, whatever the shapes and masks of the input.
    keeps_constants = False
    still_used = "a layer that shares them, as through a residual connection, still uses them"

    def having(self, *roles: Role) -> list[Member]:
        return [member for member in self.members if member.axis.role in roles]

    def present(self) -> Tensor:
        """Which units are still there."""
        return self._any([member.units for member in self.having(Role.INPUTS)])

    def unread(self, ignored: dict[Member, Tensor] | None = None) -> Tensor:
        """Which units no layer reads, other than at the `ignored` positions."""
        read = []
        for member in self.having(Role.INPUTS):
            idle = member.axis.zeros() | (ignored or {}).get(member, False)
            read.append(member.units[~idle[member.positions]])
        return self.present() & ~self._any(read)

    def maybe_constant(self) -> Tensor:
        """Which units have a zero row of weights, or a zero scale, somewhere."""
        members = self.having(Role.NEURONS, Role.CHANNELS)
        return self._any([m.units[m.axis.zeros()[m.positions]] for m in members]) & self.present()

    def removable(self, unread: Tensor) -> Tensor:
        """Which of the unread units can go. Layers cannot be empty."""
        gone = unread.clone()
        if torch.equal(unread, self.present()):
            gone[unread.nonzero()[0]] = False
        return gone

    def update_sizes(self, gone: Tensor) -> None:
        """Correct what the modules around the layers know of their sizes, before the cut."""

    def _any(self, units: list[Tensor]) -> Tensor:
        mask = torch.zeros(self.count, dtype=torch.bool, device="cpu")
        for some in units:
            mask[some] = True
        return mask


def in_blocks(axis: Axis, units: Tensor, width: int = 1) -> Member:
    """A member whose axis is a row of equal blocks. `units[i]` lists the users of block i."""
    blocks, users = units.shape
    positions = torch.arange(blocks * width, device="cpu").view(blocks, width, 1)
    owners = units.view(blocks, 1, users).expand(-1, width, -1)
    return Member(axis, positions.expand(-1, -1, users).flatten(), owners.flatten())
