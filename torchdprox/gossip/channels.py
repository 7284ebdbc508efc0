"""The buffers and rounds through which one message reaches consensus."""

from __future__ import annotations

import abc
from collections.abc import Generator
from functools import cached_property

import torch
from torch import Tensor

from torchdprox._device import Scratch
from torchdprox.gossip.communicator import Communicator, RoundCache
from torchdprox.gossip.compression import Codec
from torchdprox.gossip.polynomial import Polynomial
from torchdprox.gossip.simulated import SimulatedGossip, multiply_centred

Task = Generator[None, None, None]

_LARGEST_FOLDED = 256
_LONGEST_FOLDED_PERIOD = 64


class Channel(abc.ABC):
    """Turns `message` into `change` = consensus(message) − message, leaving `message` as it is."""

    def __init__(self, message: Tensor, communicator: Communicator, polynomial: Polynomial) -> None:
        self.message = message
        self.change = torch.empty_like(message)
        self.row_bytes = message[0].nbytes
        self._communicator = communicator
        self._polynomial = polynomial

    @abc.abstractmethod
    def run(self, first_round: int) -> Task:
        """Carry out the rounds, yielding whenever messages are in flight."""


class Rounds(Channel):
    """The consensus procedure, round by round."""

    def __init__(self, message: Tensor, communicator: Communicator, polynomial: Polynomial) -> None:
        super().__init__(message, communicator, polynomial)
        # A single round can be received and mixed right where its result belongs.
        self._inbox = [self.change if polynomial.rounds == 1 else torch.empty_like(message)]

    def run(self, first_round: int) -> Task:
        communicator, damping = self._communicator, self._polynomial.damping
        for index, (gain, carry) in enumerate(self._polynomial.recurrence()):
            round, current = first_round + index, self.message
            if index:
                current = torch.add(current, self.change, alpha=1 / damping, out=self._current)
            inbox = _first(self._inbox, communicator.inbox_size(round), self.message)
            wait = communicator.send(current, inbox, round)
            yield
            wait()
            out = self._inbox[0] if index else self.change
            communicator.mix(current, inbox, round, gain * damping, out)
            if carry:
                previous = self.change if index == 1 else self._increment
                out = torch.add(out, previous, alpha=carry, out=self._increment)
            if index:
                self.change.add_(out)

    @cached_property
    def _current(self) -> Tensor:
        return torch.empty_like(self.message)

    @cached_property
    def _increment(self) -> Tensor:
        return torch.empty_like(self.message)


class Folded(Channel):
    """All rounds as one matrix product, for small simulated graphs that repeat."""

    def __init__(
        self, message: Tensor, communicator: Communicator, polynomial: Polynomial, scratch: Scratch
    ) -> None:
        super().__init__(message, communicator, polynomial)
        self._scratch = scratch
        self._products: RoundCache[Tensor] = RoundCache(communicator.topology.period)

    @staticmethod
    def suits(communicator: Communicator, polynomial: Polynomial) -> bool:
        period = communicator.topology.period
        return (
            type(communicator) is SimulatedGossip  # A subclass may act on each round.
            and period is not None
            and period <= _LONGEST_FOLDED_PERIOD
            and polynomial.rounds > 1
            and communicator.size <= min(_LARGEST_FOLDED, 32 * polynomial.rounds)
        )

    def run(self, first_round: int) -> Task:
        product = self._products.get(self._product, first_round)
        multiply_centred(product, self.message, 1.0, self.change, self._scratch)
        yield

    def _product(self, first_round: int) -> Tensor:
        identity = torch.eye(self._communicator.size, dtype=torch.float64, device="cpu")
        rounds = Rounds(identity, self._communicator, self._polynomial)
        for _ in rounds.run(first_round):
            pass
        return rounds.change.to(self.message)


class Compressed(Channel):
    """One round that sends only the quantised change of each worker's public copy.

    `public` holds, for each matrix of the period, this process's copy and then each sender's.
    """

    def __init__(
        self, message: Tensor, communicator: Communicator, polynomial: Polynomial, scratch: Scratch
    ) -> None:
        super().__init__(message, communicator, polynomial)
        assert communicator.compression is not None
        counts = self.copies(communicator)
        self.public = message.new_zeros(sum(counts), *message.shape)
        self._public_by_phase = self.public.split(counts)
        self._backup = message.new_empty(max(counts), *message.shape)
        self._codec = Codec(communicator.compression, message, scratch)
        self._codes = [self._codec.new_codes() for _ in range(max(counts))]
        self.row_bytes = self._codes[0][0].nbytes

    @staticmethod
    def copies(communicator: Communicator) -> list[int]:
        """Return the number of public copies for each matrix of the period."""
        phases = range(communicator.topology.period or 0)
        return [1 + communicator.inbox_size(phase) for phase in phases]

    def run(self, first_round: int) -> Task:
        copies = self._public_by_phase[first_round % len(self._public_by_phase)]
        public = copies.unbind()
        codes = self._codes[: len(public)]
        self._codec.encode(self.message, public[0], codes[0])
        wait = self._communicator.send(codes[0], codes[1:], first_round)
        yield
        gain, _ = next(self._polynomial.recurrence())
        scale = gain * self._polynomial.damping
        # The copies are state, yet are changed while other messages are still on their way.
        backup = self._backup[: len(public)].copy_(copies)
        try:
            self._codec.add_decoded(codes[0], public[0])
            wait()
            for code, copy in zip(codes[1:], public[1:], strict=True):
                self._codec.add_decoded(code, copy)
            self._communicator.mix(public[0], public[1:], first_round, scale, self.change)
            yield  # Closed here if another channel fails.
        except BaseException:
            copies.copy_(backup)
            raise


def open_channel(
    message: Tensor, communicator: Communicator, polynomial: Polynomial, scratch: Scratch
) -> Channel:
    if communicator.compression:
        return Compressed(message, communicator, polynomial, scratch)
    if Folded.suits(communicator, polynomial):
        return Folded(message, communicator, polynomial, scratch)
    return Rounds(message, communicator, polynomial)


def _first(buffers: list[Tensor], count: int, like: Tensor) -> list[Tensor]:
    buffers.extend(torch.empty_like(like) for _ in range(count - len(buffers)))
    return buffers[:count]
