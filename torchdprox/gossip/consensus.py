"""Runs the channels of one step side by side, so that computing overlaps sending."""

from __future__ import annotations

import zlib
from collections import Counter, deque
from typing import NamedTuple

import torch
from torch import Tensor

from torchdprox._checks import count
from torchdprox._device import Scratch
from torchdprox._kernels import Fused
from torchdprox.gossip.channels import Averaged, Channel, Empty, Folded, Rounds, Task
from torchdprox.gossip.communicator import Communicator, NotFiniteError
from torchdprox.gossip.polynomial import Polynomial
from torchdprox.gossip.quantised import Compressed, Quantised, Reduced


def open_channel(
    message: Tensor,
    communicator: Communicator,
    polynomial: Polynomial,
    scratch: Scratch,
    fused: Fused | None = None,
    *,
    noisy: bool = False,
) -> Channel:
    """Return the channel that suits the network. A `noisy` message is unlike its predecessor."""
    if not message.numel():
        return Empty(message, communicator, polynomial)
    if communicator.compression and communicator.reduces:
        return Reduced(message, communicator, scratch, fused, relative=not noisy)
    if communicator.compression:
        return (Quantised if noisy else Compressed)(
            message, communicator, polynomial, scratch, fused
        )
    if communicator.reduces and not communicator.all_reduces:
        return Averaged(message, communicator)
    if Folded.suits(communicator, polynomial):
        return Folded(message, communicator, polynomial, scratch)
    return Rounds(message, communicator, polynomial, fused)


class Address(NamedTuple):
    """Keeps one optimizer's messages apart from all others.

    Attributes:
        layout: A hash of all that the ranks' messages must have in common.
        stream: Differs between the optimizers that share a network.
        unordered: Whether ranks may begin this exchange and another's in either order.
    """

    layout: int
    stream: int = 0
    unordered: bool = False


class Exchange:
    """The communication of one step. All ranks must start the same channels in the same order."""

    def __init__(self, communicator: Communicator, rounds: range, address: Address) -> None:
        self._communicator, self._address = communicator, address
        self.rounds = rounds
        self._is_open = False
        self._running: deque[Task] = deque()
        self._channels: list[Channel] = []
        self._row_bytes: Counter[range] = Counter()

    def start(self, channel: Channel, first_round: int | None = None) -> None:
        """Send the channel's first round, without waiting. It may keep its own count of rounds."""
        self._open()
        first = self.rounds.start if first_round is None else first_round
        self._row_bytes[range(first, first + channel.rounds)] += channel.row_bytes
        self._channels.append(channel)
        self._advance(channel.run(first))

    def finish(self) -> None:
        """Take the channels through their rounds in turn, and count what was sent."""
        for _ in self.turns():
            pass
        self.commit()

    def turns(self, *channels: Channel) -> Task:
        """Start any further channels. Then yield before each wait for a round of them all."""
        self._open()
        for channel in channels:
            self.start(channel)
        while self._running:
            yield
            for _ in range(len(self._running)):
                self._advance(self._running.popleft())

    def commit(self) -> None:
        for channel in self._channels:
            channel.commit()
            self._communicator.bytes_sent += channel.relayed_bytes
        self._communicator.rounds += len(self.rounds)
        for rounds, row_bytes in self._row_bytes.items():
            if row_bytes:
                self._communicator.bytes_sent += round(self._messages(rounds) * row_bytes)

    def _open(self) -> None:
        if not self._is_open:
            self._is_open = True
            if self._communicator.background is not None:
                self._communicator.background.finish()
            self._advance(self._supervise())

    def _advance(self, task: Task) -> None:
        communicator = self._communicator
        communicator.stream, communicator.private_stamps = self._address[1:]
        for _ in task:
            self._running.append(task)
            break

    def _messages(self, rounds: range) -> float:
        if self._communicator.topology.period == 1:
            return self._communicator.messages_sent(rounds.start) * len(rounds)
        return sum(map(self._communicator.messages_sent, rounds))

    def _supervise(self) -> Task:
        communicator = self._communicator
        # One period covers every neighbour.
        for round in self.rounds[: communicator.topology.period]:
            wait = communicator.check_in(round, self._address.layout ^ self._address.stream)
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
        fix = "Pass torch.view_as_real(values)" if values.is_complex() else "Call .float()"
        raise ValueError(f"values has the dtype {values.dtype}, not real floating point. {fix}.")
    if communicator.size == 1:
        return values.clone()
    message = values.reshape(communicator.local_workers, -1).contiguous()
    if message.is_cpu and not message.isfinite().all():
        raise NotFiniteError.of("The values", ~message.isfinite().all(1), communicator)
    topology = communicator.topology
    polynomial = Polynomial.fastest(topology, rounds) if chebyshev else Polynomial(rounds)
    channel = open_channel(message, communicator, polynomial, Scratch())
    layout = zlib.crc32(f"{values.shape} {values.dtype} {rounds} {chebyshev}".encode())
    exchange = Exchange(
        communicator, range(first := communicator.rounds, first + rounds), Address(layout)
    )
    exchange.start(channel)
    exchange.finish()
    return (message + channel.change).view(values.shape)
