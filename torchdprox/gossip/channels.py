"""The buffers and rounds through which one message reaches consensus."""

from __future__ import annotations

import abc
from collections.abc import Generator
from functools import cached_property

import torch
from torch import Tensor

from torchdprox._device import Scratch
from torchdprox._kernels import Fused, Mix, Native
from torchdprox.gossip.communicator import Communicator, RoundCache
from torchdprox.gossip.polynomial import Polynomial
from torchdprox.gossip.simulated import SimulatedGossip, multiply_centred

Task = Generator[None, None, None]

_LARGEST_FOLDED = 256
_LONGEST_FOLDED_PERIOD = 64


class Channel(abc.ABC):
    """Turns `message` into `change` = consensus(message) − message, leaving `message` as it is.

    Attributes:
        public: A stack of matrices that must be saved with the run, if the channel has any.
        row_bytes: The size on the wire of one worker's message in one round.
        relayed_bytes: What this process has sent, if the rounds' rows do not describe that.
        worth: What the last exchange's change was worth to its user, in units of the next one's.
            It matters to a channel that makes up for a rounding error one exchange later.
    """

    public: Tensor | None = None
    relayed_bytes = 0
    worth = 1.0

    def __init__(self, message: Tensor, communicator: Communicator, polynomial: Polynomial) -> None:
        self.message = message
        self.change = torch.empty_like(message)
        self.row_bytes = message[0].nbytes
        self.rounds = polynomial.rounds
        self._communicator = communicator
        self._polynomial = polynomial

    @abc.abstractmethod
    def run(self, first_round: int) -> Task:
        """Carry out the rounds, yielding whenever messages are in flight. Changes no state."""

    def mixed(self) -> Tensor:
        """Return the change, once the exchange has finished."""
        return self.change

    def take_change(self) -> Tensor | Mix:
        """Return the change, or the mixing that the caller's kernel must now do to get it."""
        return self.mixed()

    def commit(self) -> None:  # noqa: B027
        """Update `public`, once every channel of the step has run."""

    def start_from(self, shared: Tensor) -> None:
        """Begin with a message that all workers know."""
        if self.public is not None:
            self.public.copy_(shared)


class Empty(Channel):
    """For a rank whose shard of a parameter has no entries."""

    def run(self, first_round: int) -> Task:
        yield


class Rounds(Channel):
    """The consensus procedure, round by round."""

    def __init__(
        self,
        message: Tensor,
        communicator: Communicator,
        polynomial: Polynomial,
        fused: Fused | None = None,
    ) -> None:
        super().__init__(message, communicator, polynomial)
        self._native = fused if isinstance(fused, Native) else None
        self._postponed: Mix | None = None
        # A single round can be received and mixed right where its result belongs.
        self._inbox = [self.change if polynomial.rounds == 1 else torch.empty_like(message)]

    def run(self, first_round: int) -> Task:
        damping, self._postponed = self._polynomial.damping, None
        for index, (gain, carry) in enumerate(self._polynomial.recurrence()):
            current, out = self.message, self.change
            if index:
                current = torch.add(current, self.change, alpha=1 / damping, out=self._current)
                out = self._inbox[0]
            yield from self._round(current, first_round + index, gain * damping, out)
            if carry:
                previous = self.change if index == 1 else self._increment
                out = torch.add(out, previous, alpha=carry, out=self._increment)
            if index:
                self.change.add_(out)

    def mixed(self) -> Tensor:
        if isinstance(mix := self.take_change(), Mix):
            assert self._native is not None
            self._native.mix(mix, self.change)
        return self.change

    def take_change(self) -> Tensor | Mix:
        mix, self._postponed = self._postponed, None
        return mix or self.change

    def _round(self, current: Tensor, round: int, scale: float, out: Tensor) -> Task:
        """Write scale · (W − I) current into `out`."""
        count = self._communicator.inbox_size(round)
        self._inbox.extend(torch.empty_like(current) for _ in range(count - len(self._inbox)))
        wait = self._communicator.send(current, self._inbox[:count], round)
        yield
        wait()
        if not self._mix_fused(Mix([current, *self._inbox[:count]], ()), round, scale, out):
            self._communicator.mix(current, self._inbox[:count], round, scale, out)

    def _mix_fused(self, mix: Mix, round: int, scale: float, out: Tensor) -> bool:
        """Return False if there is no kernel for it. A single round is left to the commit."""
        weights = self._communicator.inbox_weights(round)
        if self._native is None or weights is None:
            return False
        mix = mix._replace(weights=[scale * weight for weight in weights])
        if self.rounds == 1:
            self._postponed = mix
        else:
            self._native.mix(mix, out)
        return True

    @cached_property
    def _current(self) -> Tensor:
        return torch.empty_like(self.message)

    @cached_property
    def _increment(self) -> Tensor:
        return torch.empty_like(self.message)


class Averaged(Channel):
    """An all-reduce over plain links, where worker j averages piece j of all messages."""

    def __init__(self, message: Tensor, communicator: Communicator) -> None:
        super().__init__(message, communicator, Polynomial(1))
        (rows, columns), size = message.shape, communicator.size
        self._outgoing, self._incoming = message.new_zeros(2, rows, size, -(-columns // size))

    def run(self, first_round: int) -> Task:
        columns = self.message.shape[1]
        self._outgoing.flatten(1)[:, :columns] = self.message
        yield from self._swap(first_round)
        self._outgoing.copy_(self._incoming.mean(1, keepdim=True))
        yield from self._swap(first_round)
        torch.sub(self._incoming.flatten(1)[:, :columns], self.message, out=self.change)

    def _swap(self, round: int) -> Task:
        wait = self._communicator.transpose(self._outgoing, self._incoming, round)
        yield
        wait()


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
