"""The workers' weighted mean, reduced in pieces: worker j averages piece j, and sends it to all."""

from __future__ import annotations

from collections.abc import Generator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchdprox._device import Scratch, read
from torchdprox._kernels import Fused
from torchdprox.gossip.channels import Channel, Task
from torchdprox.gossip.communicator import Communicator
from torchdprox.gossip.compression import Codec
from torchdprox.gossip.relay import Routes, relay, round_trip

# The squares of a worker that diverges must stay finite, and its share must not be zero.
_LARGEST, _SMALLEST_SHARE = 1e15, 1e-30
# A precision's byte stands for zero, for next to nothing, or for 2⁻⁴² to 2⁴².
_CODES_PER_OCTAVE = 3
_PRECISIONS = torch.tensor(
    [0.0, 1e-24, *(2 ** (code / _CODES_PER_OCTAVE) for code in range(-126, 128))],
    dtype=torch.float64,
    device="cpu",
)


class Pieces:
    """How vectors of one length are cut into a piece for each worker that is present."""

    def __init__(self, length: int, communicator: Communicator) -> None:
        self.length, self.count = length, communicator.topology.size
        self.width = max(1, -(-length // self.count))
        rank = communicator.rank
        self.owners = slice(None) if rank is None else slice(rank, rank + 1)  # In this process.
        starts = range(0, self.count * self.width, self.width)
        self.lengths = [min(self.width, max(0, length - start)) for start in starts]

    def cut(self, rows: Tensor) -> Tensor:
        """Return a copy with the axes (row, piece, entry)."""
        padding = self.count * self.width - self.length
        return torch.nn.functional.pad(rows, (0, padding)).view(len(rows), self.count, self.width)

    def join(self, pieces: Tensor) -> Tensor:
        return pieces.flatten(-2)[..., : self.length]

    def own(self, vector: Tensor) -> Tensor:
        """Return the piece of each worker in this process."""
        return self.cut(vector.unsqueeze(0))[0, self.owners]

    def spread(self, own: Tensor) -> Tensor:
        """Return a vector for each worker in this process, with zeros beside its own piece."""
        pieces = own.new_zeros(len(own), self.count, self.width)
        pieces[:, self.owners].diagonal(dim1=0, dim2=1).copy_(own.T)
        return self.join(pieces)


class Precisions(NamedTuple):
    """How much each stretch of a worker's message counts in the mean.

    Attributes:
        codes: A byte for each worker in this process and each stretch. −128 stands for zero.
        lengths: Of the stretches, on the host.
    """

    codes: Tensor
    lengths: Tensor

    @classmethod
    def of(cls, values: Tensor, lengths: Tensor) -> Precisions:
        codes = (values.log2() * _CODES_PER_OCTAVE).round_().clamp_(-127, 127)
        return cls(torch.where(values > 0, codes, -128).to(torch.int8), lengths)

    def stretches(self) -> Tensor:
        """Return the stretch of each entry."""
        lengths = self.lengths.to(self.codes.device, torch.int32, non_blocking=True)
        return torch.repeat_interleave(lengths, output_size=int(self.lengths.sum()))

    def cut(self, pieces: Pieces) -> tuple[Tensor, list[int], Tensor]:
        """Return the codes that each piece needs, their number, and their index in own pieces."""
        ends, device = self.lengths.cumsum(0), self.codes.device
        starts = torch.arange(pieces.count, device="cpu") * pieces.width
        first, last = (
            torch.searchsorted(ends, entries.clamp(max=pieces.length - 1), right=True)
            for entries in (starts, starts + pieces.width - 1)
        )
        counts = (last - first + 1).tolist()
        needed = (first[:, None] + torch.arange(max(counts), device="cpu")).minimum(last[:, None])
        needed = needed.to(device, non_blocking=True)
        index = (pieces.own(self.stretches()) - needed[pieces.owners, :1]).clamp_(min=0)
        return self.codes[:, needed], counts, index


class Options(NamedTuple):
    """How one message is reduced.

    Attributes:
        clip: No message counts for more than this multiple of the median norm,
        least_median: or of this, if it is larger. Negated norms set the median only if all are.
        weights: One for each worker. Only their ratios count.
        feedback: An earlier `Reduction.error`, which this mean then makes up for.
    """

    codec: type[Codec] | None = None
    fused: Fused | None = None
    clip: float | None = None
    least_median: float = 0.0
    weights: Sequence[float] | None = None
    precisions: Precisions | None = None
    feedback: Tensor | None = None


class _Part(NamedTuple):
    """Values with the axes (row, piece, entry), and how many of each piece's are sent."""

    values: Tensor
    counts: list[int]


class Reduction(Channel):
    """Reduces a message, and a short vector of statistics that goes with it unquantised.

    They and the message's `norm` have a row for each worker in this process that is present, and
    none is changed. With q for a quantised message, w for its weight, and p for its precision times
    its share, the result is d = Q(Σ w p q / Σ w p). It stays as codes until `outcome`. All that
    follows is set once the channel has run.

    Attributes:
        error: The mean of w p (q − d), for each worker's own piece.
        medians: Of each statistic, over the workers where it is not zero.
        figures: The same, on the host.
        shares: Below 1 for each worker that was clipped.
        distance: After `outcome`, the root mean square length of this process's clipped d − q.
    """

    def __init__(
        self,
        message: Tensor,
        norm: Tensor,
        statistics: Tensor,
        communicator: Communicator,
        options: Options,
    ) -> None:
        self.message, self._communicator, self._options = message, communicator, options
        self.rounds = self.row_bytes = 0  # It counts its own bytes.
        self.pieces = pieces = Pieces(message.shape[1], communicator)
        self._statistic_pieces = Pieces(statistics.shape[1], communicator)
        weights = torch.tensor(
            options.weights or [1] * pieces.count, dtype=norm.dtype, device="cpu"
        )
        self._weights = (weights / weights.mean()).to(norm.device, non_blocking=True)
        self._reply = options.codec and (options.codec.reply or options.codec)
        # Here, and not on the thread that runs it, whose allocator would keep the room for itself.
        # On an accelerator, the error for a message that is not finite comes after it has left.
        finite = pieces.cut(message).nan_to_num_(0, 0, 0).clamp_(-_LARGEST, _LARGEST)
        self._own = self._encode(finite, options.codec)
        self._parts = [
            _Part(self._own, [self._own.shape[2]] * pieces.count),
            _Part(norm.view(-1, 1, 1).expand(-1, pieces.count, 1), [1] * pieces.count),
            _Part(self._statistic_pieces.cut(statistics), self._statistic_pieces.lengths),
        ]
        if options.precisions is not None:
            codes, counts, self._index = options.precisions.cut(pieces)
            self._parts.append(_Part(codes, counts))

    def run(self, first_round: int) -> Task:
        there, back = round_trip(self._communicator.topology, first_round)
        self.message = self.message.new_empty(0)  # It has been screened.
        theirs, norms, numbers, *precisions = yield from self._move(
            self._parts, there, first_round, to_all=False
        )

        self._shares = _shares(norms[0, :, 0], self._options)
        answer = self._average(theirs, *precisions)
        del theirs
        parts = [
            _Part(answer, [answer.shape[2]] * self.pieces.count),
            _Part(nonzero_median(numbers), self._statistic_pieces.lengths),
        ]
        later = first_round + there.rounds
        self._mean, numbers = yield from self._move(parts, back, later, to_all=True)

        self.medians = self._statistic_pieces.join(numbers)[0].nan_to_num(0, 0, 0)
        # On an accelerator, this also waits until all of the above is there.
        self.shares, self.figures = read(self._shares), read(self.medians)

    def outcome(self) -> tuple[Tensor, Tensor]:
        """Return d as one row, less what clipping has taken from the workers, and p (d − q)."""
        for tensor in (self._own, self._mean, self._shares, self.medians, self.error):
            if tensor is not None and tensor.is_cuda:  # They were made on another stream.
                tensor.record_stream(torch.cuda.current_stream(tensor.device))
        mean = self.pieces.join(self._decode(self._mean, self._reply))
        change = self.pieces.join(self._decode(self._own, self._options.codec))
        torch.sub(mean, change, out=change).mul_(self._shares[self.pieces.owners, None])
        self.distance = torch.linalg.vector_norm(change) / len(change) ** 0.5
        if (precisions := self._options.precisions) is not None:
            change *= _decoded(precisions.codes, change).index_select(1, precisions.stretches())
        return mean.mul_((self._shares * self._weights).sum() / self._weights.sum()), change

    def _average(self, theirs: Tensor, precisions: Tensor | None = None) -> Tensor:
        """Return the codes of the mean of each worker's own piece, and note their error."""
        factors = (self._shares * self._weights / self.pieces.count).view(1, -1, 1)
        if precisions is not None:
            factors = factors * _decoded(precisions, factors)

        def for_entries(values: Tensor) -> Tensor:
            if precisions is None:
                return values
            return values.gather(2, self._index[:, None].expand(-1, values.shape[1], -1))

        total = self.message.new_zeros(len(theirs), 1, self.pieces.width)
        at_once = len(theirs)  # A rank decodes one after another, which takes less memory.
        for codes, own in zip(theirs.split(at_once, 1), factors.split(at_once, 1), strict=True):
            values = self._decode(codes, self._options.codec)
            total += values.mul_(for_entries(own)).sum(1, keepdim=True)
        weight, feedback = for_entries(factors.sum(1, keepdim=True)), self._options.feedback
        target = total if feedback is None else total + feedback.unsqueeze(1)
        answer = self._encode(torch.where(weight > 0, target / weight, 0), self._reply)
        self.error = None
        if self._reply is not None:
            self.error = total.sub_(self._decode(answer, self._reply).mul_(weight)).squeeze(1)
        return answer

    def _move(
        self, parts: list[_Part], routes: Routes, round: int, *, to_all: bool
    ) -> Generator[None, None, list[Tensor]]:
        """Send piece j to worker j, or the only piece to all. Return the parts, by their sender."""
        communicator, rank = self._communicator, self._communicator.rank
        lengths = [
            [part.counts[owner] * part.values.element_size() for part in parts]
            for owner in range(self.pieces.count)
        ]
        sizes = list(map(sum, lengths))
        self.relayed_bytes += routes.bytes_sent(rank, sizes, to_all=to_all)
        if rank is None or communicator.size == 1:
            return [part.values.transpose(0, 1).contiguous() for part in parts]
        outgoing = [_bytes(part.values) for part in parts]
        pieces = [
            torch.cat([rows[at, :n] for rows, n in zip(outgoing, lengths[owner], strict=True)])
            for at, owner in enumerate([rank] if to_all else range(communicator.size))
        ]
        pieces = yield from relay(communicator, routes, round, pieces, sizes, to_all=to_all)
        arrived = [values.new_zeros(1, len(pieces), values.shape[2]) for values, _ in parts]
        incoming = list(map(_bytes, arrived))
        for source, piece in enumerate(pieces):
            for rows, data in zip(
                incoming, piece.split(lengths[source if to_all else rank]), strict=True
            ):
                rows[source, : len(data)] = data
        return arrived

    def _encode(self, pieces: Tensor, kind: type[Codec] | None) -> Tensor:
        if kind is None:
            return pieces
        values = pieces.flatten(0, 1)
        codec = kind(values, Scratch(), self._options.fused)
        codec.encode_unbiased(values, codes := codec.new_codes())
        return codes.unflatten(0, pieces.shape[:2])

    def _decode(self, codes: Tensor, kind: type[Codec] | None) -> Tensor:
        """The result is a new tensor."""
        if kind is None:
            return codes.clone()
        values = self.message.new_empty(codes.shape[:2].numel(), self.pieces.width)
        codec = kind(values, Scratch(), self._options.fused)
        return codec.decode(codes.flatten(0, 1), None, values).unflatten(0, codes.shape[:2])


def _shares(norms: Tensor, options: Options) -> Tensor:
    """With the lower median, one good worker of two can limit the other."""
    if options.clip is None:
        return torch.ones_like(norms)
    medians = nonzero_median(torch.stack([norms.clamp(min=0), norms.abs()]))
    median = torch.where(medians[0] > 0, medians[0], medians[1])
    limit, norms = options.clip * median.clamp(min=options.least_median), norms.abs()
    return torch.where(norms > limit, (limit / norms).clamp(min=_SMALLEST_SHARE), 1)


def nonzero_median(values: Tensor) -> Tensor:
    """Along axis 1, which stays. On CUDA, `nanmedian` would refuse torch's deterministic mode."""
    values = values.masked_fill(values == 0, torch.nan)
    return values.nanquantile(0.5, 1, keepdim=True, interpolation="lower")


def _decoded(codes: Tensor, like: Tensor) -> Tensor:
    """Through a table, since exp2 rounds differently from one shape or device to another."""
    return _PRECISIONS.to(like, non_blocking=True)[codes.int() + 128]


def _bytes(values: Tensor) -> Tensor:
    """View a rank's only row as bytes, with the axes (piece, byte)."""
    return values.reshape(-1).contiguous().view(torch.int8).view(values.shape[1], -1)
