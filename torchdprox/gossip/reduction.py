"""The workers' weighted mean, reduced in pieces: worker j averages piece j, and sends it to all.

The caller's thread encodes the message and decodes the mean, on the message's device. Between
processes, all that lies between the two happens on the host, where any thread may work.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdprox._device import Download, Scratch, constant, upload
from torchdprox._kernels import Fusion
from torchdprox.gossip.channels import Channel, Task
from torchdprox.gossip.communicator import Communicator
from torchdprox.gossip.compression import Codec
from torchdprox.gossip.relay import Routes, relay, round_trip

# The squares of a worker that diverges must stay finite, and its share must not be zero.
_LARGEST, _SMALLEST_SHARE = 1e15, 1e-30
_WORTH_A_CALL = 4096  # Entries.
# A precision's byte stands for zero, for next to nothing, or for 2⁻⁴² to 2⁴².
_CODES_PER_OCTAVE = 3
_PRECISIONS = (0.0, 1e-24, *(2 ** (code / _CODES_PER_OCTAVE) for code in range(-126, 128)))


def averaging_device(communicator: Communicator, device: torch.device) -> torch.device:
    """Return where the pieces of a message from `device` are averaged."""
    return torch.device("cpu") if communicator.size > communicator.local_workers else device


class Pieces:
    """How vectors of one length are cut into a piece for each worker that is present."""

    def __init__(self, length: int, communicator: Communicator) -> None:
        self.length, self.count = length, communicator.topology.size
        self.width = max(1, -(-length // self.count))
        rank = communicator.rank
        self.owners = slice(None) if rank is None else slice(rank, rank + 1)  # In this process.
        starts = range(0, self.count * self.width, self.width)
        self.lengths = [min(self.width, max(0, length - start)) for start in starts]

    def cut(self, rows: Tensor, scratch: Scratch | None = None) -> Tensor:
        """Return a copy with the axes (row, piece, entry)."""
        shape = len(rows), self.count * self.width
        padded = scratch.on_host("second", rows, *shape) if scratch else rows.new_empty(shape)
        padded[:, : self.length] = rows
        if shape[1] > self.length:
            padded[:, self.length :].zero_()
        return padded.view(len(rows), self.count, self.width)

    def join(self, pieces: Tensor) -> Tensor:
        return pieces.flatten(-2)[..., : self.length]

    def runs(self, lengths: Tensor) -> tuple[Tensor, Tensor, list[int]]:
        """For a vector in runs of these lengths, return a row for each piece: the runs that it
        meets, and its entries in each. Rows are filled up, so their true lengths come third."""
        ends = lengths.cumsum(0)
        starts = torch.arange(self.count, device="cpu")[:, None] * self.width
        first, last = (
            torch.searchsorted(ends, entries.clamp(max=self.length - 1), right=True)
            for entries in (starts, starts + self.width - 1)
        )
        counts = (last - first + 1).flatten().tolist()
        runs = (first + torch.arange(max(counts), device="cpu")).minimum(last)
        edges = (ends[runs] - starts).clamp_(0, self.width)
        edges[:, -1] = self.width  # The padding belongs to the last.
        return runs, edges.diff(prepend=torch.zeros_like(starts)), counts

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
        octaves = values.log2().nan_to_num_(
            math.nan, neginf=math.nan
        )  # Zero has a code of its own.
        codes = octaves.mul_(_CODES_PER_OCTAVE).round_().clamp_(-127, 127).nan_to_num_(-128)
        return cls(codes.to(torch.int8), lengths)


class Options(NamedTuple):
    """How one message is reduced.

    Attributes:
        clip: No message counts for more than this multiple of the median norm,
        least_median: or of this, if it is larger. Negated norms set the median only if all are.
        weights: One for each worker. Only their ratios count.
        feedback: An earlier `Reduction.error`, which this mean then makes up for.
        length: That of the message, if an earlier `Reduction.codes` is given in its place.
        scratch: The caller's. Its "first" and "second" will hold the outcome.
    """

    codec: type[Codec] | None = None
    fusion: Fusion | None = None
    clip: float | None = None
    least_median: float = 0.0
    weights: Sequence[float] | None = None
    precisions: Precisions | None = None
    feedback: Tensor | None = None
    length: int | None = None
    scratch: Scratch | None = None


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
        codes: The quantised message, by piece. It is there from the start.
        message: Only its sum, which is all that screening needs.
        error: The mean of w p (q − d), for each worker's own piece, on the `averaging_device`.
        distance: After `outcome`, the length of all clipped d − q in this process.
    """

    def __init__(
        self,
        message: Tensor,
        norm: Tensor,
        statistics: Tensor,
        communicator: Communicator,
        options: Options,
    ) -> None:
        self._communicator, self._options, self._dtype = communicator, options, norm.dtype
        self.rounds = self.row_bytes = 0  # It counts its own bytes.
        self.pieces = Pieces(
            message.shape[1] if options.length is None else options.length, communicator
        )
        self._reply = options.codec and (options.codec.reply or options.codec)
        if options.length is None:
            # On an accelerator, the error for a message that is not finite comes after it has left.
            self.message = message.sum(1, keepdim=True)
            finite = self.pieces.cut(message, options.scratch if options.codec else None)
            finite.nan_to_num_(0, 0, 0).clamp_(-_LARGEST, _LARGEST)
            self.codes = self._encode(finite, options.codec)
        else:
            self.message, self.codes = norm.new_zeros(len(norm), 1), message
        self._site = averaging_device(communicator, message.device)
        self._feedback = None if options.feedback is None else options.feedback.to(self._site)
        self._inputs = [self.codes, norm, statistics, *(options.precisions or ())[:1]]
        self._download = Download(*self._inputs) if self._site.type == "cpu" else None

    def await_device(self) -> None:
        """Wait until the message has left the device, on the thread that learns of its errors."""
        if self._download:
            self._download.wait()

    def run(self, first_round: int) -> Task:
        pieces, options = self.pieces, self._options
        own, norm, statistics, *codes = self._download.wait() if self._download else self._inputs
        statistic_pieces = Pieces(statistics.shape[1], self._communicator)
        parts = [
            _Part(own, [own.shape[2]] * pieces.count),
            _Part(norm.view(-1, 1, 1).expand(-1, pieces.count, 1), [1] * pieces.count),
            _Part(statistic_pieces.cut(statistics), statistic_pieces.lengths),
        ]
        lengths = torch.full((pieces.count, 1), pieces.width, device="cpu")
        if options.precisions is not None:
            runs, lengths, counts = pieces.runs(options.precisions.lengths)
            parts.append(_Part(codes[0][:, upload(runs, self._site)], counts))
        there, back = round_trip(self._communicator.topology, first_round)
        theirs, norms, numbers, *precisions = yield from self._move(
            parts, there, first_round, to_all=False
        )

        weights = torch.tensor(
            options.weights or [1] * pieces.count, dtype=norm.dtype, device="cpu"
        )
        weights = upload(weights / weights.mean(), self._site)
        self._shares = _shares(norms[0, :, 0], options)
        self._kept = (self._shares * weights).sum() / weights.sum()
        factors = (self._shares * weights / pieces.count).view(1, -1, 1)
        if precisions:
            factors = factors * _decoded(precisions[0], self._dtype)
        answer = self._average(theirs, factors.expand(len(theirs), -1, -1), lengths[pieces.owners])
        del theirs
        parts = [
            _Part(answer, [answer.shape[2]] * pieces.count),
            _Part(nonzero_median(numbers), statistic_pieces.lengths),
        ]
        later = first_round + there.rounds
        self._mean, numbers = yield from self._move(parts, back, later, to_all=True)
        medians = statistic_pieces.join(numbers)[0].nan_to_num(0, 0, 0)
        self._figures = Download(self._shares, self._kept, medians)

    def figures(self) -> tuple[list[float], Tensor]:
        """Return each worker's share, which is below 1 if it was clipped, and on the host the
        median of each statistic over the workers where it is not zero."""
        shares, _, medians = self._figures.wait()
        return shares.tolist(), medians

    def outcome(self) -> tuple[Tensor, Tensor]:
        """Return d as one row, less what clipping has taken from the workers, and p (d − q)."""
        (shares, kept, _), device = self._figures.wait(), self.codes.device
        mean = self._decoded_whole(upload(self._mean, device), self._reply, "first")
        change = self._decoded_whole(self.codes, self._options.codec, "second")
        torch.sub(mean, change, out=change)
        if (shares < 1).any():
            change *= upload(shares[self.pieces.owners, None], device)
        self.distance = torch.linalg.vector_norm(change)
        if (precisions := self._options.precisions) is not None:
            scale_runs(
                Tensor.mul_, change, _decoded(precisions.codes, self._dtype), precisions.lengths
            )
        return mean if kept == 1 else mean.mul_(float(kept)), change

    def _average(self, theirs: Tensor, factors: Tensor, lengths: Tensor) -> Tensor:
        """Return the codes of the mean of each worker's own piece, and note their error.

        The `factors` have the axes (owner, sender, stretch), and the `lengths` (owner, stretch).
        """

        def scale(op: Callable[..., Any], values: Tensor, by: Tensor) -> Tensor:
            for own in zip(values, by, lengths, strict=True):
                scale_runs(op, *own)
            return values

        total = factors.new_zeros(len(theirs), 1, self.pieces.width)
        at_once = len(theirs)  # A rank decodes one after another, which takes less memory.
        values = total.new_empty(len(theirs), at_once, self.pieces.width)
        for codes, own in zip(theirs.split(at_once, 1), factors.split(at_once, 1), strict=True):
            scale(
                Tensor.mul_, self._decode(codes, self._options.codec, values, any_thread=True), own
            )
            total += values if at_once == 1 else values.sum(1, keepdim=True)
        mean, weight = values[:, :1].contiguous(), factors.sum(1, keepdim=True)
        torch.add(total, 0 if self._feedback is None else self._feedback.unsqueeze(1), out=mean)
        scale(Tensor.div_, mean, weight.masked_fill(weight == 0, math.inf))
        answer = self._encode(mean, self._reply, any_thread=True)
        self.error = None
        if self._reply is not None:
            sent = self._decode(answer, self._reply, mean, any_thread=True)
            self.error = total.sub_(scale(Tensor.mul_, sent, weight)).squeeze(1)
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

    def _encode(self, pieces: Tensor, kind: type[Codec] | None, any_thread: bool = False) -> Tensor:
        if kind is None:
            return pieces
        values = pieces.flatten(0, 1)
        codec = self._codec(kind, values, any_thread)
        codec.encode_unbiased(values, codes := codec.new_codes())
        return codes.unflatten(0, pieces.shape[:2])

    def _decode(
        self, codes: Tensor, kind: type[Codec] | None, out: Tensor, any_thread: bool = False
    ) -> Tensor:
        if kind is None:
            return out.copy_(codes)
        values = out.flatten(0, 1)
        self._codec(kind, values, any_thread).decode(codes.flatten(0, 1), None, values)
        return out

    def _decoded_whole(self, codes: Tensor, kind: type[Codec] | None, room: str) -> Tensor:
        like, scratch = codes.new_empty(0, dtype=self._dtype), self._options.scratch or Scratch()
        out = scratch.on_host(room, like, *codes.shape[:2], self.pieces.width)
        return self.pieces.join(self._decode(codes, kind, out))

    def _codec(self, kind: type[Codec], like: Tensor, any_thread: bool) -> Codec:
        fusion = self._options.fusion
        fused = fusion.of(like, compiling=not any_thread) if fusion else None
        return kind(like, Scratch(), fused)


def scale_runs(op: Callable[..., Any], rows: Tensor, factors: Tensor, lengths: Tensor) -> None:
    """Apply each column of `factors` to its run of entries. On a CPU, views are far quicker."""
    if len(lengths) == 1:
        op(rows, factors)
        return
    equal, repeats = lengths.unique_consecutive(return_counts=True)
    if rows.is_cpu and len(equal) * _WORTH_A_CALL <= rows.numel():
        parts = rows.split((equal * repeats).tolist(), 1), factors.split(repeats.tolist(), 1)
        for part, own, length in zip(*parts, equal.tolist(), strict=True):
            op(part.view(len(rows), own.shape[1], length), own[..., None])
    else:
        counts = upload(lengths, rows.device)
        op(rows, factors.repeat_interleave(counts, 1, output_size=rows.shape[1]))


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


def _decoded(codes: Tensor, dtype: torch.dtype) -> Tensor:
    """Through a table, since exp2 rounds differently from one shape or device to another."""
    return constant(_PRECISIONS[128:] + _PRECISIONS[:128], dtype, codes.device)[codes.int()]


def _bytes(values: Tensor) -> Tensor:
    """View a rank's only row as bytes, with the axes (piece, byte)."""
    return values.reshape(-1).contiguous().view(torch.int8).view(values.shape[1], -1)
