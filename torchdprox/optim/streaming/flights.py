"""A fragment between leaving and landing: what its message holds, and what comes back.

A flight is plain data, and its result depends on nothing else. So a checkpoint holds it as it
left, and the resumed workers send it again.
"""

from __future__ import annotations

from itertools import islice
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdprox._device import Scratch, upload
from torchdprox.gossip.compression import codec_named
from torchdprox.gossip.reduction import Options, Precisions, Reduction
from torchdprox.optim.engine.rule import Context
from torchdprox.optim.streaming.fragments import Fragment

_CHECKED_SHARE = 1024  # One in so many entries of the anchor goes along with each message.


class Squares(NamedTuple):
    """A tile's sums of squares, as medians over the workers."""

    gradient: float = 0.0
    move: float = 0.0
    correction: float = 0.0


class Flight(NamedTuple):
    step: int  # It left at the end of this one.
    first_round: int
    message: Tensor  # a − x, or x itself if it `resets`. Once it has left, its `Reduction.codes`.
    sent: Tensor | None  # Which entries the message holds, unless it holds all.
    norm: Tensor  # See `Correction.norm`.
    least_median: float  # See `Correction.least_median`.
    statistics: Tensor  # See `statistics`.
    feedback: Tensor | None
    resets: bool  # After an edit, the anchor becomes the exact mean of the weights.
    decays: list[float]  # Each tile's, as in the fragment's memory.
    precisions: Any  # The fields of `Precisions`, or None.

    @property
    def is_encoded(self) -> bool:
        """Codes have an axis for the pieces. Format 3 saved the message as it was before."""
        return self.message.ndim == 3

    def to(self, device: torch.device) -> Flight:
        """`feedback` stays where it is, since the host may need it."""
        tensors = {
            n: v for n, v in self._asdict().items() if isinstance(v, Tensor) and n != "feedback"
        }
        return self._replace(**{name: value.to(device) for name, value in tensors.items()})  # type: ignore[arg-type]


class Landing(NamedTuple):
    """What a flight's reduction gave. `squares` and `decays` have a value for each tile."""

    mean: Tensor  # d
    changes: list[Tensor]  # Only p (d − q), which whoever uses it takes out, to free its memory.
    shares: list[float]  # Below 1 for each worker that was clipped.
    squares: list[Squares]
    decays: list[float]
    edited: bool  # On any worker, before it left.
    running: bool  # Whether any worker had a learning rate above zero.
    level: float  # The workers' median of their mean p.
    checked: Tensor  # Their median of some entries of the anchor.


def checked_entries(fragment: Fragment, exchange: int) -> tuple[int, slice]:
    """Return a tile and some of its entries, which are others at every exchange.

    Machines round differently, so their anchors would slowly drift apart. Setting these entries to
    the workers' median bounds that, and changes nothing where they agree.
    """
    count = max(1, fragment.width // _CHECKED_SHARE)
    runs = [-(-size // count) for size in fragment.sizes]
    run = exchange % max(1, sum(runs))
    for tile, length in enumerate(runs):
        if run < length:
            return tile, slice(run * count, min((run + 1) * count, fragment.sizes[tile]))
        run -= length
    return 0, slice(0, 0)


def statistics(squares: Tensor, decays: list[float], running: bool, *columns: Tensor) -> Tensor:
    """Lay out a row for each worker. The columns are `edited`, `level` and `checked`."""
    known = torch.tensor([[*(1 - d for d in decays), running]], dtype=squares.dtype, device="cpu")
    parts = squares.flatten(1), upload(known, squares.device), *columns
    return torch.cat([part.to(squares).expand(len(squares), -1) for part in parts], dim=1)


def reduction(flight: Flight, fragment: Fragment, context: Context, scratch: Scratch) -> Reduction:
    communicator = context.communicator
    options = Options(weights=context.memory["weights"], scratch=scratch)
    if flight.is_encoded:
        length = fragment.width if flight.sent is None else int(flight.sent.sum())
        options = options._replace(length=length)
    if not flight.resets and communicator.topology.size > 1:
        options = options._replace(
            codec=codec_named(communicator.compression) if communicator.compression else None,
            fusion=context.fusion,
            clip=context.options["clip"],
            least_median=flight.least_median,
            feedback=flight.feedback,
        )
        if flight.precisions is not None:
            codes, lengths = flight.precisions
            options = options._replace(
                precisions=Precisions(codes.to(flight.message.device), lengths.cpu())
            )
    return Reduction(flight.message, flight.norm, flight.statistics, communicator, options)


def landing(flight: Flight, fragment: Fragment, result: Reduction) -> Landing:
    (shares, medians), (mean, change) = result.figures(), result.outcome()
    tiles = fragment.tiles
    numbers, checked = medians.tensor_split([(len(Squares._fields) + 1) * len(tiles) + 3])
    figures = iter(numbers.tolist())
    return Landing(
        unpacked(flight, mean),
        [unpacked(flight, change)],
        shares,
        squares=[Squares(*islice(figures, len(Squares._fields))) for _ in tiles],
        decays=[1 - taken for taken in islice(figures, len(tiles))],
        running=bool(next(figures)),
        edited=bool(next(figures)),
        level=next(figures),
        checked=checked,
    )


def unpacked(flight: Flight, rows: Tensor) -> Tensor:
    """Return rows like the message with all entries, and zeros for those that were not sent."""
    if flight.sent is None:
        return rows
    return rows.new_zeros(len(rows), len(flight.sent)).masked_scatter_(
        flight.sent, rows.contiguous()
    )
