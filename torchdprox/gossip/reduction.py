"""The workers' exact mean, reduced in pieces: worker j averages piece j, and sends it to all."""

from __future__ import annotations

from collections.abc import Generator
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


class Pieces:
    """How vectors of one length are cut into a piece for each worker that is present."""

    def __init__(self, length: int, communicator: Communicator) -> None:
        self.length, self.count = length, communicator.topology.size
        self.width = max(1, -(-length // self.count))
        rank = communicator.rank
        self._own = slice(None) if rank is None else slice(rank, rank + 1)

    def cut(self, rows: Tensor) -> Tensor:
        """Return a copy with the axes (row, piece, entry)."""
        padding = self.count * self.width - self.length
        return torch.nn.functional.pad(rows, (0, padding)).view(len(rows), self.count, self.width)

    def join(self, pieces: Tensor) -> Tensor:
        return pieces.flatten(-2)[..., : self.length]

    def own(self, vector: Tensor) -> Tensor:
        """Return the piece of each worker in this process."""
        return self.cut(vector.unsqueeze(0))[0, self._own]

    def spread(self, own: Tensor) -> Tensor:
        """Return a vector for each worker in this process, with zeros beside its own piece."""
        pieces = own.new_zeros(len(own), self.count, self.width)
        pieces[:, self._own].diagonal(dim1=0, dim2=1).copy_(own.T)
        return self.join(pieces)


class Options(NamedTuple):
    """How one message is reduced.

    Attributes:
        clip: No message counts for more than this multiple of the median norm,
        least_median: or of this, if it is larger.
        feedback: Joins the mean of each worker's own piece, before that is quantised.
        mirrored: Quantise the negative. A codec with no level at zero would otherwise round every
            zero the same way, time after time.
    """

    codec: type[Codec] | None = None
    fused: Fused | None = None
    clip: float | None = None
    least_median: float = 0.0
    feedback: Tensor | None = None
    mirrored: bool = False


class Reduction(Channel):
    """Reduces a message, and a short vector of statistics that goes with it unquantised.

    They and the message's `norm` have a row for each worker in this process that is present, and
    none is changed. With q for a message once quantised and clipped, the result is d = Q(mean q).
    It stays as codes until `outcome`. All that follows is set once the channel has run.

    Attributes:
        error: mean q − d, for each worker's own piece.
        medians: Of each statistic, over the workers where it is not zero.
        figures: The same, on the host.
        shares: The factor by which each worker was clipped.
    """

    def __init__(
        self,
        message: Tensor,
        norm: Tensor,
        statistics: Tensor,
        communicator: Communicator,
        options: Options,
    ) -> None:
        self.message, self._norm, self._statistics = message, norm, statistics
        self._communicator, self._options = communicator, options
        self.rounds = self.row_bytes = 0  # It counts its own bytes.
        self.pieces = Pieces(message.shape[1], communicator)
        self._statistic_pieces = Pieces(statistics.shape[1], communicator)
        self._sign = -1 if options.mirrored else 1
        # Here, and not on the thread that runs it, whose allocator would keep the room for itself.
        pieces = self.pieces.cut(message).mul_(self._sign)
        # On an accelerator, the error for a message that is not finite comes after it has left.
        self._own = self._encode(pieces.nan_to_num_(0, 0, 0).clamp_(-_LARGEST, _LARGEST))

    def run(self, first_round: int) -> Task:
        there, back = round_trip(self._communicator.topology, first_round)
        numbers = self._statistic_pieces.cut(self._statistics)
        numbers = torch.cat(
            [self._norm.view(-1, 1, 1).expand(-1, self.pieces.count, 1), numbers], 2
        )
        self.message = self.message.new_empty(0)  # It has been screened.
        theirs, numbers = yield from self._move(
            self._own, numbers, there, first_round, to_all=False
        )

        self._shares = _shares(numbers[0, :, 0], self._options)
        answer, medians = self._average(theirs), nonzero_median(numbers[:, :, 1:])
        del theirs
        later = first_round + there.rounds
        self._mean, numbers = yield from self._move(answer, medians, back, later, to_all=True)

        self.medians = self._statistic_pieces.join(numbers)[0].nan_to_num(0, 0, 0)
        # On an accelerator, this also waits until all of the above is there.
        self.shares, self.figures = read(self._shares), read(self.medians)

    def outcome(self) -> tuple[Tensor, Tensor]:
        """Return d as one row, and d − q.

        In the second, a clipped worker's d is scaled down with its q, and the others' up. It would
        otherwise seem to lag behind for ever.
        """
        for tensor in (self._own, self._mean, self._shares, self.medians, self.error):
            if tensor is not None and tensor.is_cuda:  # They were made on another stream.
                tensor.record_stream(torch.cuda.current_stream(tensor.device))
        mean = self.pieces.join(self._decode(self._mean)).mul_(self._sign)
        shares, rank = self._shares.unsqueeze(1), self._communicator.rank
        own = shares if rank is None else shares[rank : rank + 1]
        change = self.pieces.join(self._decode(self._own)).mul_(-self._sign * own)
        return mean, change.addcmul_(own / shares.mean(), mean)

    def _average(self, theirs: Tensor) -> Tensor:
        """Return the codes of the mean of each worker's own piece, and note their error."""
        mean = self.message.new_zeros(len(theirs), 1, self.pieces.width)
        at_once = len(theirs)  # A rank decodes one after another, which takes less memory.
        for codes, shares in zip(
            theirs.split(at_once, 1), self._shares.split(at_once), strict=True
        ):
            mean += self._decode(codes).mul_(shares.unsqueeze(1)).sum(1, keepdim=True)
        mean /= self.pieces.count
        target, self.error = mean, None
        if self._options.feedback is not None:
            target = mean.add(self._options.feedback.unsqueeze(1), alpha=self._sign)
        answer = self._encode(target)
        if self._options.codec is not None:
            self.error = mean.sub_(self._decode(answer)).mul_(self._sign).squeeze(1)
        return answer

    def _move(
        self, codes: Tensor, numbers: Tensor, routes: Routes, round: int, *, to_all: bool
    ) -> Generator[None, None, tuple[Tensor, Tensor]]:
        """Send piece j to worker j, or the only piece to all. The axes are (row, piece, entry)."""
        communicator = self._communicator
        size = codes[0, 0].nbytes + numbers[0, 0].nbytes
        self.relayed_bytes += size * routes.pieces_sent(communicator.rank, to_all=to_all)
        if communicator.rank is None or communicator.size == 1:
            return codes.transpose(0, 1).contiguous(), numbers.transpose(0, 1)
        packed = torch.cat([part[0].view(torch.int8) for part in (codes, numbers)], dim=1)
        packed = yield from relay(communicator, routes, round, packed, to_all=to_all)
        first, second = packed.unsqueeze(0).tensor_split([codes[0, 0].nbytes], dim=2)
        return _as(first, codes.dtype), _as(second, numbers.dtype)

    def _encode(self, pieces: Tensor) -> Tensor:
        if self._options.codec is None:
            return pieces
        values = pieces.flatten(0, 1)
        codec = self._options.codec(values, Scratch(), self._options.fused)
        codec.encode(values, None, codes := codec.new_codes())
        return codes.unflatten(0, pieces.shape[:2])

    def _decode(self, codes: Tensor) -> Tensor:
        """The result is a new tensor."""
        if self._options.codec is None:
            return codes.clone()
        values = self.message.new_empty(codes.shape[:2].numel(), self.pieces.width)
        codec = self._options.codec(values, Scratch(), self._options.fused)
        return codec.decode(codes.flatten(0, 1), None, values).unflatten(0, codes.shape[:2])


def _shares(norms: Tensor, options: Options) -> Tensor:
    if options.clip is None:
        return torch.ones_like(norms)
    limit = options.clip * _without_zeros(norms).nanquantile(0.5).clamp(min=options.least_median)
    return torch.where(norms > limit, (limit / norms).clamp(min=_SMALLEST_SHARE), 1)


def nonzero_median(values: Tensor) -> Tensor:
    """Along axis 1, which stays. On CUDA, `nanmedian` would refuse torch's deterministic mode."""
    return _without_zeros(values).nanquantile(0.5, 1, keepdim=True, interpolation="lower")


def _without_zeros(values: Tensor) -> Tensor:
    return values.masked_fill(values == 0, torch.nan)


def _as(data: Tensor, dtype: torch.dtype) -> Tensor:
    """Bytes at any offset, as another dtype."""
    values = data.new_empty((*data.shape[:2], data.shape[2] // dtype.itemsize), dtype=dtype)
    values.view(torch.int8).copy_(data)
    return values
