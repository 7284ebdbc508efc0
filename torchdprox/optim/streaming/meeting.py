"""How a new set of processes goes on from one anchor, with as few bytes as possible.

1. Those that are a few landings ahead go back. Fragments in flight are forgotten, since their moves
   are still in the weights.
2. Whoever then has another anchor than the leader, as a newcomer does, is supplied with it.
3. If a worker was lost, its correction is missing from the sum, and the others' are centred.

A worker may be lost at any point of this. Each step leaves the `History` true, for the next try.
"""

from __future__ import annotations

import zlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdprox.gossip.compression import codec_named
from torchdprox.gossip.reduction import Options, Reduction
from torchdprox.optim.engine import pruning
from torchdprox.optim.engine.delivery import training_weights
from torchdprox.optim.engine.parameters import Group, checksum, listed, prunes
from torchdprox.optim.engine.rule import Common, Supply
from torchdprox.optim.streaming.correction import settle
from torchdprox.optim.streaming.fragments import Fragment, Tile
from torchdprox.optim.streaming.history import History, is_convex, set_weights, weights_of
from torchdprox.optim.streaming.rule import StreamingState, StreamingUpdate

_SHARED = ("squares", "gains", "level", "edited")  # Of a fragment's memory.


class Standing(NamedTuple):
    """What each worker says of itself. The numbers are those of its `History`."""

    is_new: bool
    steps: int
    layout: int
    weight: float
    started: bool  # It has stepped with these fragments.
    lineage: int = 0
    landed: int = 0
    earliest: int = 0
    team: int | None = None
    size: int = 0


class _Item(NamedTuple):
    """One tensor that all workers hold alike."""

    param: Tensor
    group: Group
    slot: str  # Empty for the weights of a frozen parameter.
    values: Tensor


def common(groups: Sequence[Group], state: Mapping[Tensor, Any], history: History | None) -> Common:
    items = list(_items(groups, state))
    rough = [item.slot == "subgradient" for item in items]
    weights = sum(param.numel() for param in listed(groups))
    return Common([item.values for item in items], rough, history and history.epoch, weights)


def standings(rule: StreamingUpdate, cut: Any, history: History | None, is_new: bool) -> Any:
    """Return everybody's, or None if they are amid a change of the trainable parameters."""
    layout, (weight,) = zlib.crc32(repr(cut).encode()), rule.context.weights
    own = Standing(is_new, rule.run.steps, layout, weight, started=history is not None)
    if history is not None:
        weights = rule.context.memory.get("weights")
        if weights and weights[history.rank] != weight:  # It has resumed with another.
            history.team = None
        own = Standing(*own[:5], *(getattr(history, name) for name in Standing._fields[5:]))
    found = rule.communicator.gather(own)
    if len({other.layout for other in found}) == 1:
        return found
    if any(other.is_new for other in found):
        raise ValueError(
            "The workers train different parameters at this step, so nobody can join now. Freeze "
            "and unfreeze by optimizer.steps, and start the newcomer again."
        )
    return None


def anchor_at_weights(rule: StreamingUpdate, is_new: bool) -> list[Standing]:
    """Where there is no common anchor yet, each worker's weights stand for one."""
    total = 0
    for item in _items(rule.context.groups, rule.context.state):
        if item.slot == "anchor":
            item.values.copy_(weights_of(rule, _whole(rule, item))[0])
            rule.state_of(item.param).outer_velocity.zero_()
        total = zlib.crc32(str(checksum(item.values)).encode(), total)
    total = zlib.crc32(repr(rule.worker_ranks.gather([total])).encode())  # Over all shards.
    (weight,) = rule.context.weights
    own = Standing(is_new, rule.run.steps, 0, weight, started=False, landed=total, earliest=total)
    found = rule.communicator.gather(own)
    if any(other.steps for other in found):
        return found
    # Founders that were seeded alike, or loaded the same weights, need none.
    known = {other.landed for other in found if not other.is_new}
    return [other._replace(is_new=other.is_new and other.landed not in known) for other in found]


class Meeting:
    """One try. All members run it together."""

    def __init__(
        self,
        rule: StreamingUpdate,
        fragments: list[Fragment],
        memories: list[Any],
        history: History,
        standings: list[Standing],
    ) -> None:
        self._rule, self._fragments, self._memories = rule, fragments, memories
        self._history, self._standings = history, standings
        self._communicator, self._rank = rule.communicator, rule.communicator.rank or 0
        self._is_new = standings[self._rank].is_new
        old = {rank: other for rank, other in enumerate(standings) if not other.is_new}
        self._lineage = max(other.lineage for other in old.values())
        kin = {rank: other for rank, other in old.items() if other.lineage == self._lineage}
        self._landed = min(other.landed for other in kin.values())
        if any(other.earliest > self._landed for other in kin.values()):
            self._landed = max(other.landed for other in kin.values())
        self._alike = [rank for rank, other in kin.items() if other.landed >= self._landed]
        self._needy = [rank for rank in range(len(standings)) if rank not in self._alike]
        self._teams = {(other.team, other.size) for other in old.values()}
        self._balanced = (
            len(self._alike) == len(old)
            and len(self._teams) == 1
            and all(other.team is not None and other.size == len(old) for other in old.values())
        )

    def run(self, supply: Supply, edited: list[bool]) -> None:
        """`edited` says for each fragment whether this worker has lately edited its weights."""
        rule, history = self._rule, self._history
        if self._rank in self._alike and self._standings[self._rank].started:
            history.go_back(self._landed, rule, self._fragments, self._memories)
        self._settle_errors()
        self._share_memories(edited)
        if self._needy:
            self._take(supply)
        for group in filter(prunes, rule.context.groups):
            pruning.share_masks(rule, group)
            if any(other.landed > self._landed for other in self._standings if other.started):
                pruning.clear_pruned(rule, group)
        history.forget_landings()
        if not self._balanced and any(other.steps for other in self._standings):
            history.team = None
            self._centre()
        teams = (other.team or 0 for other in self._standings)
        history.join_team(1 + max(teams), self._communicator)

    def _settle_errors(self) -> None:
        """The pieces are about to change, so each owner makes up for its error at once."""
        rank, size = self._history.rank, self._history.size
        for fragment, memory in zip(self._fragments, self._memories, strict=True):
            if memory["error"] is not None and self._communicator.size > 1:
                pieces = memory["error"].new_zeros(size, memory["error"].shape[1])
                pieces[rank] = memory["error"][0]
                errors = pieces.view(1, -1)[:, : fragment.width].to(fragment.device)
                weights = self._rule.context.memory["weights"]
                settle(self._rule, fragment, errors, weights, slice(rank, rank + 1))
            memory["error"] = memory["flight"] = None

    def _share_memories(self, edited: list[bool]) -> None:
        """Take the leader's gains and step sizes. A forgotten flight may have told of an edit."""
        states = map(self._rule.state_of, listed(self._rule.context.groups))
        sizes = [state.step_sizes for state in states if state.step_sizes is not None]
        own = None
        if self._rank == self._alike[0]:
            memories = [{name: memory[name] for name in _SHARED} for memory in self._memories]
            own = memories, [values.tolist() for values in sizes]
        shares, edits = zip(*self._communicator.gather((own, edited)), strict=True)
        memories, their_sizes = shares[self._alike[0]]
        for index, (memory, theirs) in enumerate(zip(self._memories, memories, strict=True)):
            memory.update(theirs, edited=theirs["edited"] or any(flags[index] for flags in edits))
            memory["met"] = max(other.steps for other in self._standings)
        for values, theirs in zip(sizes, their_sizes, strict=False):
            values.copy_(torch.tensor(theirs, device="cpu"))

    def _take(self, supply: Supply) -> None:
        """The outer momentum starts again, which spares sending it."""
        rule, history = self._rule, self._history
        self._share_sensitivities()
        items = list(_items(rule.context.groups, rule.context.state))
        supplied = supply([item.values for item in items], self._alike[0], self._needy)
        self._communicator.gather(None)  # Nothing changes until all have what they need.
        history.lineage, history.landed = self._lineage + 1, 0
        history.forget_landings()
        for memory in self._memories:
            memory["damping"] = torch.zeros_like(memory["damping"])
        for item, values in zip(items, supplied, strict=True):
            state = rule.state_of(item.param)
            if item.slot == "anchor":
                state.outer_velocity.zero_()
            if values is not None:
                self._put(item, values)
        if self._is_new:
            for state in map(rule.state_of, listed(rule.context.groups)):
                for own in (state.correction, state.pull):
                    if own is not None:
                        own.zero_()

    def _share_sensitivities(self) -> None:
        """A newcomer ranks weights as the leader does, which may be without any such record."""
        groups = filter(prunes, self._rule.context.groups)
        states = [self._rule.state_of(param) for group in groups for param in group["params"]]
        if not states:
            return
        communicator, leader = self._communicator, self._alike[0]
        records = [state.shared_sensitivity for state in states]
        lengths = communicator.gather([0 if r is None else r.numel() for r in records])[leader]
        # As one tensor, since each message waits for the link's delay.
        joined = torch.empty(sum(lengths), dtype=torch.float64, device="cpu")
        if len(joined) and self._rank == leader:
            joined = torch.cat([r.flatten().cpu().double() for r in records if r is not None])
            communicator.swap([(peer, joined) for peer in self._needy], [], 0)()
        elif len(joined) and self._rank in self._needy:
            communicator.swap([], [(leader, joined)], 0)()
        if self._rank not in self._needy:
            return
        for state, part in zip(states, joined.split(lengths), strict=True):
            if not len(part):
                state.sensitivity = state.shared_sensitivity = None
            elif state.sensitivity is not None:
                state.sensitivity.copy_(part.to(state.sensitivity.dtype).view_as(state.sensitivity))
                state.shared_sensitivity.copy_(state.sensitivity)

    def _put(self, item: _Item, values: Tensor) -> None:
        rule, tile = self._rule, _whole(self._rule, item)
        if item.slot == "pruned":
            mask = rule.state_of(item.param).pruned
            bits = np.unpackbits(values.numpy(), count=mask.numel())
            mask.copy_(torch.from_numpy(bits).view(mask.shape))
            return
        if not item.slot or (item.slot == "anchor" and self._is_new):
            set_weights(rule, tile, values.unsqueeze(0))
        elif item.slot == "anchor" and self._rank in self._alike:  # Its own move stays as it is.
            x = weights_of(rule, tile)
            set_weights(rule, tile, x.add_((values.to(item.values) - item.values).to(x)))
        if item.slot:
            item.values.copy_(values)

    def _centre(self) -> None:
        """c = Q(c) − Q(mean Q(c)), in two bits. The exchanges mend what that rounds off."""
        communicator, weights = self._communicator, [other.weight for other in self._standings]
        for fragment in self._fragments:
            states = [self._rule.state_of(tile.param) for tile in fragment.tiles]
            if any(state.correction is None for state in states):
                continue
            centred = fragment.read(self._rule.slot("correction")).clone()
            if communicator.size == 1:
                centred.zero_()
            else:
                options, nothing = (
                    Options(codec_named("int2"), weights=weights),
                    centred.new_zeros(1, 1),
                )
                result = Reduction(centred, nothing, nothing, communicator, options)
                for _ in result.run(0):
                    pass
                communicator.confirm()
                assert result.error is not None
                errors = result.pieces.spread(result.error.to(fragment.device))
                centred = (
                    result.outcome()[1]
                    .neg_()
                    .sub_(errors, alpha=sum(weights) / weights[self._rank])
                )
            fragment.write(self._rule.slot("correction"), centred)


def _items(groups: Sequence[Group], entries: Mapping[Tensor, Any]) -> Iterator[_Item]:
    for group in groups:
        for param in group["params"]:
            state = StreamingState(entries.get(param, {}))
            if not param.requires_grad or state.anchor is None:
                yield _Item(param, group, "", training_weights(param, state))
                continue
            yield _Item(param, group, "anchor", state.anchor)
            if is_convex(group) and state.subgradient is not None:
                yield _Item(param, group, "subgradient", state.subgradient)
            if prunes(group) and state.pruned is not None:
                bits = np.packbits(state.pruned.cpu().numpy())
                yield _Item(param, group, "pruned", torch.from_numpy(bits))


def _whole(rule: StreamingUpdate, item: _Item) -> Tile:
    return Tile(item.param, 0, item.group, rule.communicator)
