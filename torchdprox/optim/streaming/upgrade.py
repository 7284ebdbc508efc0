"""Takes up the memory of format 3. Its fragments in flight land under today's rule."""

from __future__ import annotations

from itertools import accumulate
from typing import Any

import torch

from torchdprox.gossip.reduction import Pieces
from torchdprox.optim.streaming import flights
from torchdprox.optim.streaming.correction import settle
from torchdprox.optim.streaming.flights import Flight
from torchdprox.optim.streaming.fragments import Fragment
from torchdprox.optim.streaming.rule import StreamingUpdate


def upgrade(rule: StreamingUpdate, fragments: list[Fragment], memories: list[Any]) -> None:
    for fragment, memory in zip(fragments, memories, strict=True):
        if memory.pop("metric", None) is None:
            continue
        weights = rule.context.memory["weights"] = [1.0] * rule.communicator.topology.size
        no_decay = [1.0] * len(fragment.tiles)
        memory.update(
            level=0.0, decays=no_decay, velocity=None, rates=0.0, met=memory.get("met", 0)
        )
        memory["damping"] = torch.zeros(len(no_decay), device="cpu")
        memory["gradients"] = memory["gradients"] and memory["gradients"][0]
        if memory["error"] is not None:  # The gains by which it would be fed back have changed.
            pieces = Pieces(fragment.width, rule.communicator)
            errors, memory["error"] = pieces.spread(memory["error"].to(fragment.device)), None
            settle(rule, fragment, errors, weights, pieces.owners)
        if memory["flight"] is not None:
            flight = Flight._make([*memory["flight"], no_decay, None])
            _, entries = flights.checked_entries(fragment, flight.step // rule.every)
            ends = accumulate([3 * len(no_decay), 1, 1, entries.stop - entries.start])
            squares, edited, _, checked, _ = flight.statistics.tensor_split(list(ends), dim=1)
            statistics = flights.statistics(squares, no_decay, True, edited, 0 * edited, checked)
            memory["flight"] = tuple(flight._replace(statistics=statistics, feedback=None))
