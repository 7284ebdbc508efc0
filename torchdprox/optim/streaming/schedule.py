"""Takes `Streaming` through a step: one fragment lands, and another leaves."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, count
from typing import Any, TypedDict

import torch
from torch import Tensor

from torchdprox._device import Scratch, constant, copy_all, on_host, read_flags, upload
from torchdprox._shards import local
from torchdprox.gossip.reduction import Reduction
from torchdprox.gossip.relay import round_trip
from torchdprox.optim.engine import pruning
from torchdprox.optim.engine.bucket import Bucket, by_worker, present
from torchdprox.optim.engine.delivery import exact_weights, training_weights
from torchdprox.optim.engine.parameters import Group, listed, prunes
from torchdprox.optim.engine.rule import (
    Common,
    Context,
    Gradients,
    InFlight,
    Message,
    Point,
    Supply,
)
from torchdprox.optim.streaming import flights, fragments, inner_steps, meeting, start
from torchdprox.optim.streaming.batches import Batch
from torchdprox.optim.streaming.correction import Correction
from torchdprox.optim.streaming.edits import EditLog
from torchdprox.optim.streaming.flights import Flight, Landing, Squares
from torchdprox.optim.streaming.fragments import Fragment, Tile
from torchdprox.optim.streaming.history import History, held
from torchdprox.optim.streaming.outliers import Outliers
from torchdprox.optim.streaming.rule import StreamingUpdate
from torchdprox.optim.streaming.upgrade import upgrade
from torchdprox.optim.wrapping import inner, prox_step

_AT_ONCE, _MOST_AT_ONCE = 1 << 20, 8  # Entries and buckets for which to call the inner optimizer.


class LocalSteps(TypedDict):
    """What the inner optimizer's options have done to a fragment."""

    decays: list[float]  # For each tile, x / a of a weight that no gradient touches.
    velocity: float | None  # See `inner_steps.decay`.
    rates: float  # Their sum, since the fragment last left.


class Memory(LocalSteps):
    """What a fragment keeps from one exchange to the next, as plain data."""

    squares: list[Any]  # Each tile's running `Squares`.
    gains: list[float]  # Each tile's factor on the landing's changes.
    # The mean of w κ p (q − d) for this worker's piece. It joins the next d, so that Σ w c stays 0.
    error: Tensor | None
    gradients: Tensor | None  # Each tile's squared g at the anchor, before local steps changed it.
    level: float  # The workers' median of their mean p, at the last exchange.
    damping: Tensor  # Of each tile's outer step.
    met: int  # The step since which these workers have been together. κ then starts high.
    edited: bool  # So the next flight resets the anchor.
    flight: Any  # The fields of a `Flight`, or None.


class StreamingRule(StreamingUpdate):
    exchanges = anchored = True

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._fragments = fragments.cut(context.groups, self.communicator, self.every)
        trainable = (p for p in listed(context.groups) if p.requires_grad and p.numel())
        self._positions = {param: position for position, param in enumerate(trainable)}
        self._outliers = Outliers(self.communicator)
        self._reductions: dict[int, Reduction] = {}  # Of the fragments in flight, by their index.
        self._scratch = Scratch()  # For matrices of the size of a fragment.
        self._scratches = [Scratch() for _ in range(_MOST_AT_ONCE)]  # For the g of a bucket each.
        self._edits: EditLog | None = None
        if context.memory.get("cut") == self._cut():
            self._take_up_memory()

    @property
    def rounds(self) -> int:
        return self._rounds_from(self.run.round)

    @property
    def has_started(self) -> bool:
        return self._edits is not None

    def begin(self) -> None:
        super().begin()
        self._upgrade()
        memory, reweighted = self.context.memory, False
        if not memory.get("introduced"):
            tiles = (tile for fragment in self._fragments for tile in fragment.tiles)
            reweighted = start.introduce(self, {tile.position: self.outer(tile) for tile in tiles})
        if self._edits is None or not self.run.steps or reweighted:
            self._start_afresh()
        memory["introduced"] = True
        flags = self.context.edits.edited(self.buckets)
        editing = self._log().or_pending([flags[param] for param in self._positions])
        self._log().look(self.worker_ranks.any(editing), self.run.steps)

    def in_flight(self) -> Iterator[InFlight]:
        held = [(i, m["flight"]) for i, m in enumerate(self._memories) if m["flight"] is not None]
        unsent = [(i, Flight(*fields)) for i, fields in held if i not in self._reductions]
        for step, first in sorted({(flight.step, flight.first_round) for _, flight in unsent}):
            messages = [self._message(i, flight) for i, flight in unsent if flight.step == step]
            yield InFlight(step, range(first, first + self._rounds_from(first)), messages)

    def await_device(self) -> None:
        for index, reduction in self._reductions.items():
            fields = self._memories[index]["flight"]
            if fields and Flight(*fields).step + self.delay <= self.run.steps + 1:
                reduction.await_device()

    def take_gradients(self, gradient_of: Gradients) -> None:
        self._gradient_of: Gradients | None = gradient_of

    def local(self) -> None:
        """Where it can, g exists for one bucket at a time, which saves the memory of a model."""
        self._local = list(map(self._local_steps, range(len(self._fragments))))
        indices = filter(self._is_at_anchor, range(len(self._fragments)))
        names = chain(["first", "second"], map(str, count()))
        measured = {i: self._room(name, i) for i, name in zip(indices, names, strict=False)}
        rooms: dict[Tensor, list[tuple[Tile, Tensor]]] = {}
        for index, g in measured.items():
            fragment = self._fragments[index]
            for tile, room in zip(fragment.tiles, fragment.split(g), strict=True):
                rooms.setdefault(tile.param, []).append((tile, room))
        if inner.is_divisible(self.inner) and self.buckets and not self._steps_frozen():
            for some in _in_groups(self.buckets, min(_AT_ONCE, self.size // 8)):
                pairs = zip(some, self._scratches, strict=False)
                self.step_inner({b: self._corrected(b, rooms, scratch) for b, scratch in pairs})
        else:
            self.step_inner({b: self._corrected(b, rooms, Scratch()) for b in self.buckets})
        self._gradient_of = None
        self._measured = {i: self._correction(i).measure(g) for i, g in measured.items()}

    def _steps_frozen(self) -> bool:
        """As in torch, a lone worker also steps a frozen parameter that was given a gradient."""
        params = listed(self.context.groups) if self.communicator.size == 1 else []
        return any(not param.requires_grad and param.grad is not None for param in params)

    def _room(self, name: str, index: int) -> Tensor:
        """Return a matrix for a fragment, with a row for each worker that is present."""
        fragment, communicator = self._fragments[index], self.communicator
        like = torch.empty(0, dtype=fragment.dtype, device=fragment.device)
        workers = min(communicator.local_workers, communicator.topology.size)
        return self._scratch.on_host(name, like, workers, fragment.width)

    def settle(self) -> None:
        for scratch in self._scratch, *self._scratches:  # Saving and delivering need the memory.
            scratch.clear()

    def _is_at_anchor(self, index: int) -> bool:
        """Whether this step's g is the one to measure for a fragment."""
        fragment = self._fragments[index]
        just_landed = fragment.phase == (self.run.steps - self.delay) % self.every
        return just_landed or (
            self._leaves(fragment) and self._memories[index]["gradients"] is None
        )

    def _corrected(
        self, bucket: Bucket, rooms: Mapping[Tensor, list[tuple[Tile, Tensor]]], scratch: Scratch
    ) -> Tensor:
        """Return the bucket's g, and copy the tiles of it that have `rooms`."""
        assert self._gradient_of is not None
        gradient = self._gradient_of(bucket)
        g = scratch.like("g", gradient) if on_host(gradient) else gradient  # Already a copy.
        self.gradients.write(bucket, gradient, g)
        if any(param in rooms for param in bucket.params):
            copy_all(
                (room, present(tile.of(own), self.communicator))
                for param, own in zip(bucket.params, bucket.views(g), strict=True)
                for tile, room in rooms.get(param, ())
            )
        return g

    def propose(self) -> list[Message]:
        self._leaving, messages = {}, []
        for index, fragment in enumerate(self._fragments):
            if self._leaves(fragment):
                messages.append(self._message(index, flight := self._leave(index)))
                self._leaving[index] = flight._replace(message=self._reductions[index].codes)
        return messages

    def commit(self) -> None:
        for index, gradients in self._measured.items():
            self._memories[index]["gradients"] = gradients
        for memory, steps in zip(self._memories, self._local, strict=True):
            memory.update(steps)  # type: ignore[typeddict-item]
        while self._leaving:
            index, flight = self._leaving.popitem()
            self._memories[index].update({"flight": tuple(flight), "rates": 0.0})
        for index, memory in enumerate(self._memories):
            if memory["flight"] and Flight(*memory["flight"]).step + self.delay <= self.run.steps:
                with self._recording(index):
                    self._land(index, Flight(*memory["flight"]).to(self._fragments[index].device))
                memory["flight"] = None
        for bucket in self.buckets:
            self.after_local_step(bucket)

    def end(self) -> None:
        self._log().keep()

    def status(self) -> dict[str, Any]:
        return self._outliers.status()

    def pending_edits(self) -> Tensor:
        """Return which parameters were edited since the last step, in either mode."""
        return self._log().or_pending(list(map(self._differs, self._positions)))

    def _log(self) -> EditLog:
        """It is upgraded on first use, since the weights may be loaded after the state."""
        assert self._edits is not None
        weights = (training_weights(param, self.state_of(param)) for param in self._positions)
        communicator = self.communicator
        self._edits.upgrade(present(by_worker(x, communicator), communicator) for x in weights)
        return self._edits

    def _differs(self, param: Tensor) -> Tensor:
        return self.context.edits.differs(param, training_weights(param, self.state_of(param)))

    def _renew_fingerprints(self) -> None:
        """What the rule does to the weights between two steps is no edit."""
        for param in self._positions:
            self.context.edits.renew(param, held(self, param))

    def _local_steps(self, index: int) -> LocalSteps:
        """Return them with the step that has begun, which may pass over some parameters."""
        tiles, before = self._fragments[index].tiles, self._memories[index]
        factor, velocity = inner_steps.decay(self.inner, tiles[0].group, before["velocity"])
        decays = list(before["decays"])
        for at, tile in enumerate(tiles):
            is_idle = self.communicator.size == 1 and tile.param.grad is None
            if not (is_idle or tile.param in self.usage.unused):
                decays[at] *= factor
        rates = before["rates"] + inner_steps.rate(tiles[0].group)
        return LocalSteps(decays=decays, velocity=velocity, rates=rates)

    # Leaving.

    def _leaves(self, fragment: Fragment) -> bool:
        return fragment.phase == (self.run.steps + 1) % self.every

    def _leave(self, index: int) -> Flight:
        fragment, memory, step = self._fragments[index], self._memories[index], self.run.steps + 1
        gradients, steps = self._measured.get(index, memory["gradients"]), self._local[index]
        assert gradients is not None
        message, resets = self._room("first", index), memory["edited"]
        for batch in self.batches(fragment, steps["decays"]):
            self._copy_weights(batch, x := message[:, batch.entries])
            if not resets:
                self.move(batch, x, steps["decays"][batch.indices.start])
        correction = self._correction(index)
        sent = None if resets else self._sent_entries(fragment, step)
        squares = correction.squares(gradients, message)
        precisions, level = correction.precisions(message, steps["rates"], sent)
        edited = self._edited_since(fragment, step - self.every).any().view(1, 1)
        running = inner_steps.rate(fragment.tiles[0].group) != 0
        columns = edited, level, self._checked(fragment, step)
        return Flight(
            step=step,
            first_round=self.run.round,
            message=message if sent is None else message[:, sent],
            sent=sent,
            norm=correction.norm(squares),
            least_median=correction.least_median(),
            statistics=flights.statistics(squares, steps["decays"], running, *columns),
            feedback=correction.feedback() if running and not resets else None,
            resets=resets,
            decays=steps["decays"],
            precisions=precisions and tuple(precisions),
        )

    def _edited_since(self, fragment: Fragment, step: int) -> Tensor:
        edits, positions = self._log().since(step), tuple(t.position for t in fragment.tiles)
        return edits[constant(positions, torch.int64, edits.device)].to(fragment.device)

    def _copy_weights(self, batch: Batch, out: Tensor) -> None:
        """Write the weights as this step will leave them, but for any mask."""
        state, group = self.state_of(batch.param), batch.group
        batch.read(local, out=out)
        if state.remainder is not None:
            out += batch.read(self.slot("remainder"))
        if state.subgradient is None or group["prox"].convex:
            return
        subgradients = batch.split(batch.read(self.slot("subgradient")).clone())
        for tile, x, z in zip(batch.tiles, batch.split(out), subgradients, strict=True):
            if tile.param not in self.usage.unused:
                gamma = [self.prox_steps(tile.param, group)[self.row]]
                prox_step.apply(tile.param, group, gamma, x, z, torch.empty_like(x))

    def _sent_entries(self, fragment: Fragment, step: int) -> Tensor | None:
        """Pruned weights are left out, except just before a new mask, when they may return."""
        if not prunes(fragment.group):
            return None
        period_end = -(-(step + self.delay) // self.every) * self.every
        if pruning.is_due(fragment.group, period_end, self.every):
            return torch.ones(fragment.width, dtype=torch.bool, device=fragment.device)
        return ~self.shared(fragment, "pruned")[0]

    def _correction(self, index: int) -> Correction:
        return Correction(self, self._fragments[index], self._memories[index])

    def _message(self, index: int, flight: Flight) -> Message:
        fragment = self._fragments[index]
        flight = flight.to(fragment.device)
        self._reductions[index] = flights.reduction(flight, fragment, self.context, self._scratch)
        return Message(self._reductions[index])

    # Landing.

    def _land(self, index: int, flight: Flight) -> None:
        fragment, memory = self._fragments[index], self._memories[index]
        result = self._reductions.pop(index)
        landing = flights.landing(flight, fragment, result)
        memory["edited"] = landing.edited and not flight.resets
        if memory["edited"]:
            return
        if not flight.resets:
            self._outliers.note(index, landing.shares, result.distance)
            self._checked(fragment, flight.step, landing.checked)
            if self.run.plan.strength:
                self._correction(index).update(flight, landing, result)
        else:  # Without this pull, weights that are edited during every flight would never meet.
            self.pull_together(fragment, landing.changes.pop())
        landing.changes.clear()
        self._update_anchor(index, flight, landing)

    def _update_anchor(self, index: int, flight: Flight, landing: Landing) -> None:
        fragment, memory = self._fragments[index], self._memories[index]
        edited, running = self._edited_since(fragment, flight.step), landing.running
        damping = memory["damping"] = upload(
            memory["damping"].to(fragment.dtype, copy=True), fragment.device
        )
        pairs = zip(memory["decays"], flight.decays, strict=True)
        decays = memory["decays"] = [now / (then or 1) for now, then in pairs]
        is_used = [
            any(squares) or decay != 1 or landing.mean.is_meta
            for squares, decay in zip(landing.squares, landing.decays, strict=True)
        ]
        keys = zip(is_used, decays, landing.decays, map(self.outer, fragment.tiles), strict=True)
        for batch in self.batches(fragment, list(keys)):
            at, indices, d = batch.indices.start, batch.indices, landing.mean[:, batch.entries]
            if flight.resets:
                torch._foreach_zero_(batch.views(self.slot("outer_velocity")))
                self.overwrite(batch, d, edited[indices], decays[at])
            elif is_used[at]:
                sent = None if flight.sent is None else flight.sent[None, batch.entries]
                anchor = self.outer_step(
                    batch, d, landing.decays[at], sent, damping[None, indices], paused=not running
                )
                for tile, squares in zip(batch.tiles, landing.squares[indices], strict=True):
                    self.usage.heard(tile.param)
                    if running:
                        self._record_step_size(tile, squares, flight.step)
                if running or prunes(batch.group):
                    self.prox(batch, anchor)
                self.overwrite(batch, anchor, edited[indices], decays[at])

    def _record_step_size(self, tile: Tile, squares: Squares, step: int) -> None:
        state, exchange = self.state_of(tile.param), 1 + (step - 1) // self.every
        if state.subgradient is not None and prox_step.spacing(exchange):
            options, is_convex = self.outer(tile), tile.group["prox"].convex
            outer_gain = options.outer_lr / (1 - options.outer_momentum) if is_convex else 1
            move = squares.move * (outer_gain / self.every) ** 2
            seen = torch.tensor([[move, squares.gradient]], device="cpu")
            prox_step.record(state.step_sizes, seen.expand_as(state.step_sizes), exchange)

    def _checked(self, fragment: Fragment, step: int, new: Tensor | None = None) -> Tensor:
        """Return the entries of the anchor that a flight checks, first set to any `new`."""
        at, entries = flights.checked_entries(fragment, step // self.every)
        tile = fragment.tiles[at]
        anchor = tile.of(self.state_of(tile.param).anchor)
        flat = anchor.reshape(len(anchor), fragment.sizes[at])
        if new is not None:
            flat[:, entries] = upload(new, flat.device)
            if flat.data_ptr() != anchor.data_ptr():  # A band of columns has been copied.
                anchor.copy_(flat.view(anchor.shape))
        return flat[self.row : self.row + 1, entries]

    # Processes that come and go.

    @classmethod
    def common(
        cls, groups: Sequence[Group], state: Mapping[Tensor, Any], memory: Mapping[str, Any]
    ) -> Common:
        return meeting.common(groups, state, memory.get("history"))

    def meet(self, supply: Supply, *, is_new: bool) -> None:
        self._upgrade()
        memory, steps = self.context.memory, self.run.steps
        memory["introduced"] = False
        history = memory["history"] if self._edits is not None and steps else None
        standings = meeting.standings(self, self._cut(), history, is_new)
        is_common = standings is not None and all(s.started or s.is_new for s in standings)
        if is_new or not is_common:
            memory.clear()
            memory["cut"] = self._edits = None
        if standings is None:
            return  # The next step starts afresh.
        if not is_common:
            standings = meeting.anchor_at_weights(self, is_new)
        starts = self._edits is None
        memories = self._new_memories() if starts else self._memories
        history = History(self.communicator) if starts else memory["history"]
        edited = [False] * len(memories)
        if self._edits is not None:
            recent = self._edits.recorded_since(steps - self.every - self.delay).tolist()
            edited = [any(recent[tile.position] for tile in f.tiles) for f in self._fragments]
            memory["edits"]["pending"] = self.pending_edits()
        try:
            meeting.Meeting(self, self._fragments, memories, history, standings).run(supply, edited)
        finally:
            self._renew_fingerprints()
        if starts:
            self._begin_memory(memories, history=history)
        memory["weights"] = [standing.weight for standing in standings]

    def _recording(self, index: int) -> contextlib.AbstractContextManager[None]:
        history = self.context.memory.get("history")
        if history is None:
            return contextlib.nullcontext()
        return history.recording(self, index, self._fragments[index], self._memories[index])

    # Starting and delivering.

    def points(self, params: Sequence[tuple[Tensor, Group]], *, together: bool) -> Iterator[Point]:
        """`eval()` gives the anchor. `finalize()` adds the steps since, without any outlier's."""
        has_anchor = self._edits is not None and self.communicator.size > 1
        anchored = [param for param, _ in params if has_anchor and param in self._positions]
        edited = self._lately_edited(anchored)
        unedited = {param for param, flag in zip(anchored, edited, strict=True) if not flag}
        factors = start.move_factors(self, anchored, edited) if together else []
        factors_of = dict(zip(anchored, factors, strict=False))

        def iterate(param: Tensor) -> tuple[Tensor, Tensor | None]:
            state = self.state_of(param)
            x = exact_weights(param, state)
            if own := factors_of.get(param):
                move = start.move_of(self, param, x)
                extra = prox_step.column([factor - 1 for factor in own], move)
                by_worker(x, self.communicator).addcmul_(move, extra)
            elif param in unedited and not together:
                x.copy_(state.anchor)
            return x, state.subgradient

        return self.before_prox(params, (iterate(param) for param, _ in params), together=together)

    def _lately_edited(self, params: Sequence[Tensor]) -> list[bool]:
        """Return whether the anchor may not have followed an edit yet."""
        if not params:
            return []
        recent = self._log().recorded_since(self.run.steps - 2 * self.every - self.delay)
        flags = self.worker_ranks.any(recent | self.pending_edits())
        return read_flags([flags[self._positions[param]] for param in params])

    def _start_afresh(self) -> None:
        """At the first step, and after the workers or the trainable parameters have changed."""
        memory = self.context.memory
        start.agree(self, list(self._positions), lost_errors="cut" in memory)
        if memory.get("cut") not in (None, self._cut()):  # It may change again before any landing.
            for batch in (b for fragment in self._fragments for b in self.batches(fragment)):
                self.overwrite(batch, self.shared(batch, "anchor").clone())
        self._renew_fingerprints()
        self._begin_memory(self._new_memories(), weights=memory["weights"])

    def _upgrade(self) -> None:
        if self._edits is not None:
            upgrade(self, self._fragments, self._memories)

    def _begin_memory(self, memories: list[Memory], **more: Any) -> None:
        self.context.memory.clear()
        self.context.memory.update(cut=self._cut(), edits={}, fragments=memories, **more)
        self._take_up_memory()

    def _take_up_memory(self) -> None:
        memory = self.context.memory
        self._edits = EditLog(list(self._positions), memory["edits"])
        if self.communicator.may_grow:
            memory.setdefault("history", History(self.communicator))

    def _new_memories(self) -> list[Memory]:
        earlier = self.context.memory.get("fragments")  # Unless the workers have changed.
        met = earlier[0].get("met", 0) if earlier else self.run.steps
        return [
            Memory(
                squares=[tuple(Squares())] * len(fragment.tiles),
                gains=[0.0] * len(fragment.tiles),
                error=None,
                gradients=None,
                level=0.0,
                damping=torch.zeros(len(fragment.tiles), device="cpu"),
                decays=[1.0] * len(fragment.tiles),
                velocity=None,
                rates=0.0,
                met=met,
                edited=False,
                flight=None,
            )
            for fragment in self._fragments
        ]

    @property
    def _memories(self) -> list[Memory]:
        return self.context.memory["fragments"]

    def _cut(self) -> list[Any]:
        params = enumerate(listed(self.context.groups))
        frozen = [position for position, param in params if not param.requires_grad]
        return [*(fragment.describe() for fragment in self._fragments), *frozen]

    def _rounds_from(self, first: int) -> int:
        return max(
            1, sum(routes.rounds for routes in round_trip(self.communicator.topology, first))
        )


def _in_groups(buckets: Sequence[Bucket], limit: int) -> Iterator[list[Bucket]]:
    """A call of the inner optimizer costs a CPU as much as a small bucket's step."""
    group: list[Bucket] = []
    for bucket in buckets:
        size = sum(math.prod(other.shape) for other in (*group, bucket))
        is_full = size > limit or len(group) == _MOST_AT_ONCE or not on_host(bucket.params[0])
        if group and is_full:
            yield group
            group = []
        group.append(bucket)
    yield group
