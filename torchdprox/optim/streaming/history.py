"""The latest landings, kept so that they can be undone when the workers change.

A worker lands a fragment only after all have sent theirs. So when a group breaks, its members are
at most `delay` landings apart, and those that are ahead can go back without any message.
"""

from __future__ import annotations

import copy
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from operator import mul
from typing import Any, NamedTuple

from torch import Tensor

from torchdprox._shards import local
from torchdprox.gossip.communicator import Communicator
from torchdprox.optim.engine.bucket import working_dtype
from torchdprox.optim.streaming.fragments import Fragment, Tile
from torchdprox.optim.streaming.rule import StreamingUpdate

# Of a fragment's memory: what follows the local steps, which going back does not undo.
_OWN = ("flight", "decays", "velocity", "rates")


class _Landing(NamedTuple):
    step: int
    fragment: int
    memory: dict[str, Any]  # The fragment's, before.
    state: list[list[Tensor]]  # Each tile's, before.
    jumps: list[Tensor]  # How far it moved each tile's weights.
    decays: list[float]  # Those that it moved from the memory into the anchor.


class History:
    """What a worker can tell new peers of its anchor and its correction. No checkpoint holds it.

    Attributes:
        lineage: Grows when a meeting changes the anchor.
        landed: The landings since. Workers that agree on both numbers have the same anchor.
        team: Names the set of workers whose corrections sum to zero, or is None.
        rank: This worker's place among them, beside their number in `size`.
        epoch: Is replaced when the anchor moves in another way than by training.
    """

    def __init__(self, communicator: Communicator) -> None:
        self.lineage, self.landed, self.epoch = 0, 0, object()
        self.join_team(0, communicator)
        self._landings: deque[_Landing] = deque()

    def join_team(self, team: int, communicator: Communicator) -> None:
        self.team: int | None = team
        self.rank, self.size = communicator.rank or 0, communicator.size

    @property
    def earliest(self) -> int:
        """The value of `landed` to which it can go back."""
        return self.landed - len(self._landings)

    @contextmanager
    def recording(
        self, rule: StreamingUpdate, index: int, fragment: Fragment, memory: Any
    ) -> Iterator[None]:
        """Surround a landing."""
        while self._landings and self._landings[0].step <= rule.run.steps - max(1, rule.delay):
            self._landings.popleft()
        if memory["edited"]:
            self.epoch = object()
        kept = {  # A landing replaces the memory's tensors, but edits its lists in place.
            name: value if isinstance(value, Tensor) else copy.copy(value)
            for name, value in memory.items()
            if name not in _OWN
        }
        state = [[part.clone() for part in _changed(rule, tile)] for tile in fragment.tiles]
        before = [weights_of(rule, tile) for tile in fragment.tiles]
        decays = memory["decays"]
        yield
        decays = [then / (now or 1) for then, now in zip(decays, memory["decays"], strict=True)]
        jumps = [weights_of(rule, t).sub_(x) for t, x in zip(fragment.tiles, before, strict=True)]
        self._landings.append(_Landing(rule.run.steps, index, kept, state, jumps, decays))
        self.landed += 1

    def go_back(
        self, landed: int, rule: StreamingUpdate, fragments: list[Fragment], memories: list[Any]
    ) -> None:
        """Undo landings. The moves that they counted are then in the weights again."""
        while self.landed > landed:
            _, index, kept, state, jumps, decays = self._landings.pop()
            self.landed -= 1
            memories[index].update(kept, decays=list(map(mul, decays, memories[index]["decays"])))
            for tile, parts, jump in zip(fragments[index].tiles, state, jumps, strict=True):
                for part, values in zip(_changed(rule, tile), parts, strict=False):
                    part.copy_(values)
                set_weights(rule, tile, weights_of(rule, tile).sub_(jump))

    def forget_landings(self) -> None:
        self._landings.clear()


def weights_of(rule: StreamingUpdate, tile: Tile) -> Tensor:
    """Return a copy of a tile's exact training weights, in either mode."""
    remainder = rule.state_of(tile.param).remainder
    x = tile.of(held(rule, tile.param)).to(tile.param.device, working_dtype(tile.param), copy=True)
    return x if remainder is None else x.add_(tile.of(remainder))


def set_weights(rule: StreamingUpdate, tile: Tile, values: Tensor) -> None:
    x, remainder = tile.of(held(rule, tile.param)), rule.state_of(tile.param).remainder
    x.copy_(values)
    if remainder is not None:
        tile.of(remainder).copy_(values.to(x.device) - x)


def held(rule: StreamingUpdate, param: Tensor) -> Tensor:
    """Return the tensor that holds the training weights."""
    set_aside = rule.state_of(param).training_weights
    return local(param).detach() if set_aside is None else set_aside


def _changed(rule: StreamingUpdate, tile: Tile) -> list[Tensor]:
    """The correction comes last, since a worker that is left alone has none."""
    state = rule.state_of(tile.param)
    z = state.subgradient if is_convex(tile.group) else None
    buffers = state.anchor, state.outer_velocity, z, state.correction
    return [tile.of(values) for values in buffers if values is not None]


def is_convex(group: dict[str, Any]) -> bool:
    """Whether z is the anchor's, and so equal on all workers."""
    return group["prox"] is not None and group["prox"].convex
