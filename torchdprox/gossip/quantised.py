"""Channels that send a few bits an entry.

What changes slowly is sent as its difference from a public copy, so that the error vanishes as the
run converges. What is noise from one exchange to the next is quantised directly. Either way the
workers' changes sum to zero, at the latest over time.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torchdprox._device import Scratch
from torchdprox._kernels import Fused, Mix
from torchdprox.gossip.channels import Channel, Rounds, Task
from torchdprox.gossip.communicator import Communicator
from torchdprox.gossip.compression import codec_named
from torchdprox.gossip.compression.graded import Graded
from torchdprox.gossip.polynomial import Polynomial


def _codec_for(
    like: Tensor, communicator: Communicator, scratch: Scratch, fused: Fused | None, relative: bool
) -> Any:
    """A public copy catches up with small entries by itself. Without one, each must be resolved."""
    codec = codec_named(communicator.compression)(like, scratch, fused)
    return codec if relative else Graded(codec, scratch)


class Quantised(Rounds):
    """Gossip among the workers' quantised messages."""

    _relative = False

    def __init__(
        self,
        message: Tensor,
        communicator: Communicator,
        polynomial: Polynomial,
        scratch: Scratch,
        fused: Fused | None,
    ) -> None:
        super().__init__(message, communicator, polynomial, fused)
        self._scratch = scratch
        self._codec = _codec_for(message, communicator, scratch, fused, self._relative)
        phases = range(communicator.topology.period or 0)
        # For each matrix of the period: this process's own, and then each sender's.
        self._codes = [
            [self._codec.new_codes() for _ in range(1 + communicator.inbox_size(phase))]
            for phase in phases
        ]
        self.row_bytes = self._codes[0][0][0].nbytes

    def _round(self, current: Tensor, round: int, scale: float, out: Tensor) -> Task:
        phase = round % len(self._codes)
        codes, bases = self._codes[phase], self._bases(phase)
        self._codec.encode(current, bases[0], codes[0])
        wait = self._communicator.send(codes[0], codes[1:], round)
        yield
        wait()
        mix = Mix(bases, (), codes, self._codec.format)
        if self._codec.fused and self._mix_fused(mix, round, scale, out):
            return
        own, *inbox = (
            self._codec.decode(code, base, self._scratch.like(f"decoded {index}", current))
            for index, (code, base) in enumerate(zip(codes, bases, strict=True))
        )
        self._communicator.mix(own, inbox, round, scale, out)

    def _bases(self, phase: int) -> list[Tensor | None]:
        """Return what this round's codes are relative to."""
        return [None] * len(self._codes[phase])


class Compressed(Quantised):
    """Gossip that sends only the quantised change of each worker's public copy.

    `public` holds, for each matrix of the period, this process's copy and then each sender's.
    """

    public: Tensor
    _relative = True

    def __init__(
        self,
        message: Tensor,
        communicator: Communicator,
        polynomial: Polynomial,
        scratch: Scratch,
        fused: Fused | None,
    ) -> None:
        super().__init__(message, communicator, polynomial, scratch, fused)
        counts = list(map(len, self._codes))
        self.public = message.new_zeros(sum(counts), *message.shape)
        # Codes are added to the copies at the commit. A step that uses a matrix twice needs them
        # sooner, and so works on a draft.
        self._draft = torch.empty_like(self.public) if self.rounds > len(counts) else self.public
        self._copies = [list(copies.unbind()) for copies in self._draft.split(counts)]
        self._unapplied: set[int] = set()

    def run(self, first_round: int) -> Task:
        self._unapplied.clear()
        if self._draft is not self.public:
            self._draft.copy_(self.public)
        yield from super().run(first_round)

    def commit(self) -> None:
        if self._postponed is not None:  # The mixing decodes the copies anyway.
            self._postponed = self._postponed._replace(keep=True)
            return
        while self._unapplied:
            self._apply(self._unapplied.pop())
        if self._draft is not self.public:
            self.public.copy_(self._draft)

    def _bases(self, phase: int) -> list[Tensor | None]:
        if phase in self._unapplied:
            self._apply(phase)
        self._unapplied.add(phase)
        return list(self._copies[phase])

    def _apply(self, phase: int) -> None:
        for code, copy in zip(self._codes[phase], self._copies[phase], strict=True):
            self._codec.decode(code, copy, copy)


class Reduced(Channel):
    """A quantised all-reduce. Worker j averages piece j of all messages, and sends it back.

    `public` holds what rounding that average left over, which joins the next one, and then, with
    `relative`, the copy that all workers share.
    """

    public: Tensor

    def __init__(
        self,
        message: Tensor,
        communicator: Communicator,
        scratch: Scratch,
        fused: Fused | None,
        *,
        relative: bool,
    ) -> None:
        super().__init__(message, communicator, Polynomial(1))
        self._relative = relative
        (rows, self._columns), size = message.shape, communicator.size
        self.public = message.new_zeros(1 + relative, rows, self._columns)
        width = -(-self._columns // size)
        self._pieces = message.new_zeros(rows, size, width)
        self._mean = message.new_zeros(rows, width)
        self._left_over = message.new_zeros(rows, width)
        self._owners = range(size) if communicator.rank is None else [communicator.rank]
        settings = communicator, scratch, fused, relative
        self._codec = _codec_for(self._pieces.view(-1, width), *settings)
        self._mean_codec = _codec_for(self._mean, *settings)
        self._outgoing, self._incoming = self._codec.new_codes(), self._codec.new_codes()
        self._mean_codes = self._mean_codec.new_codes()
        self.row_bytes = self._outgoing[:size].nbytes

    def start_from(self, shared: Tensor) -> None:
        self.public[1:] = shared

    def run(self, first_round: int) -> Task:
        whole = self._pieces.flatten(1)
        whole[:, self._columns :] = 0
        whole[:, : self._columns] = self.message
        if self._relative:
            whole[:, : self._columns] -= self.public[1]
        self._codec.encode(self._pieces.flatten(0, 1), None, self._outgoing)
        torch.neg(self._decoded(self._outgoing), out=self.change)
        yield from self._swap(self._outgoing, first_round)

        self._decoded(self._incoming)
        torch.mean(self._pieces, 1, out=self._mean)
        for mean, left_over in zip(self._mean, self._own_pieces(), strict=True):
            mean[: len(left_over)].add_(left_over, alpha=self.worth)
        self._mean_codec.encode(self._mean, None, self._mean_codes)
        self._mean_codec.decode(self._mean_codes, None, self._left_over).neg_().add_(self._mean)
        self._by_peer(self._outgoing).copy_(self._mean_codes.unsqueeze(1))
        yield from self._swap(self._outgoing, first_round)
        self.change.add_(self._decoded(self._incoming))

    def commit(self) -> None:
        for new, left_over in zip(self._left_over, self._own_pieces(), strict=True):
            left_over.copy_(new[: len(left_over)])
        if self._relative:
            self.public[1] += self._pieces.flatten(1)[:, : self._columns]

    def _swap(self, codes: Tensor, round: int) -> Task:
        outgoing, incoming = self._by_peer(codes), self._by_peer(self._incoming)
        wait = self._communicator.transpose(outgoing, incoming, round)
        yield
        wait()

    def _decoded(self, codes: Tensor) -> Tensor:
        """Decode into the pieces, and return them as whole messages."""
        self._codec.decode(codes, None, self._pieces.flatten(0, 1))
        return self._pieces.flatten(1)[:, : self._columns]

    def _by_peer(self, codes: Tensor) -> Tensor:
        return codes.view(*self._pieces.shape[:2], -1)

    def _own_pieces(self) -> list[Tensor]:
        width = self._mean.shape[1]
        pairs = zip(self.public[0], self._owners, strict=True)
        return [row[owner * width : (owner + 1) * width] for row, owner in pairs]
