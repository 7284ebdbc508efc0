"""Runs the channels of one step side by side, so that computing overlaps sending."""

from __future__ import annotations

import zlib
from collections import deque

import torch
from torch import Tensor

from torchdprox._checks import count
from torchdprox._device import Scratch
from torchdprox.gossip.channels import Channel, Task, open_channel
from torchdprox.gossip.communicator import Communicator
from torchdprox.gossip.polynomial import Polynomial


class Exchange:
    """The communication of one step. All ranks must start the same channels in the same order.

    `layout` is a hash of all that the ranks' messages must have in common.
    """

    def __init__(
        self, communicator: Communicator, first_round: int, rounds: int, layout: int
    ) -> None:
        self._communicator = communicator
        self._rounds = range(first_round, first_round + rounds)
        self._running: deque[Task] = deque()
        self._row_bytes = 0
        self._messages = 0.0
        self._advance(self._supervise(layout))

    def start(self, channel: Channel) -> None:
        """Send the channel's first round, without waiting."""
        self._row_bytes += channel.row_bytes
        self._advance(channel.run(self._rounds.start))

    def finish(self) -> None:
        """Take the channels through their rounds in turn, and count what was sent."""
        try:
            while self._running:
                self._advance(self._running.popleft())
        finally:
            for task in self._running:  # After a failure, lets each undo what it did.
                task.close()
        self._communicator.rounds += len(self._rounds)
        self._communicator.bytes_sent += round(self._messages * self._row_bytes)

    def _advance(self, task: Task) -> None:
        for _ in task:
            self._running.append(task)
            break

    def _supervise(self, layout: int) -> Task:
        communicator = self._communicator
        static = communicator.topology.period == 1  # One check then covers every neighbour.
        for round in self._rounds[:1] if static else self._rounds:
            self._messages += communicator.messages_sent(round) * (
                len(self._rounds) if static else 1
            )
            wait = communicator.check_in(round, layout)
            yield
            wait()


@torch.no_grad()
def consensus(
    values: Tensor, communicator: Communicator, rounds: int = 1, *, chebyshev: bool = True
) -> Tensor:
    """Return `values` after `rounds` gossip rounds, which bring them towards the workers' mean.

    In simulation, `values` has a leading worker axis. The topology continues from
    `communicator.rounds`. `chebyshev` accelerates several rounds on a static symmetric graph.
    """
    rounds = count(rounds, "rounds")
    if communicator.compression:
        raise ValueError("consensus() keeps no public copies. Pass an uncompressed communicator.")
    if communicator.rank is None and values.shape[:1] != (communicator.size,):
        raise ValueError(
            f"values has the shape {tuple(values.shape)}. In simulation it needs a leading axis "
            f"of {communicator.size}, one slice for each worker."
        )
    if not values.is_floating_point():
        raise ValueError(f"values has the dtype {values.dtype}. Convert it to floating point.")
    if communicator.size == 1:
        return values.clone()
    message = values.reshape(communicator.local_workers, -1).contiguous()
    topology = communicator.topology
    polynomial = Polynomial.fastest(topology, rounds) if chebyshev else Polynomial(rounds)
    channel = open_channel(message, communicator, polynomial, Scratch())
    layout = zlib.crc32(f"{values.shape} {values.dtype} {rounds} {chebyshev}".encode())
    exchange = Exchange(communicator, communicator.rounds, rounds, layout)
    exchange.start(channel)
    exchange.finish()
    return (message + channel.change).view(values.shape)
