"""A fragment between leaving and landing: what its message holds, and what comes back.

A flight is plain data, and its result depends on nothing else. So a checkpoint holds it as it
left, and the resumed workers send it again.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchdprox.gossip.compression import codec_named
from torchdprox.gossip.reduction import Options, Reduction
from torchdprox.optim.engine.rule import Context
from torchdprox.optim.streaming.fragments import Fragment
from torchdprox.optim.streaming.gain import Squares

_CHECKED_SHARE = 1024  # One in so many entries of the anchor goes along with each message.


class Flight(NamedTuple):
    step: int  # It left at the end of this one.
    first_round: int
    message: Tensor  # a − x, or x itself if it `resets`.
    sent: Tensor | None  # Which entries the message holds, unless it holds all.
    norm: Tensor  # Over all of the worker's shards.
    least_median: float  # See `gain.least_median`.
    statistics: Tensor  # See `statistics`.
    feedback: Tensor | None
    resets: bool  # After an edit, the anchor becomes the exact mean of the weights.

    def to(self, device: torch.device) -> Flight:
        return Flight._make(v.to(device) if isinstance(v, Tensor) else v for v in self)


class Landing(NamedTuple):
    """What a flight's reduction gave, with a value for each tile where it is a list."""

    means: list[Tensor]  # d
    changes: list[Tensor]  # d − q
    squares: list[Squares]
    distance: Tensor  # The norm of d − q, as a root mean square over this process's workers.
    edited: bool  # On any worker, before it left.
    uneven: bool  # On any worker; see `metric`.
    checked: Tensor  # The workers' median of some entries of the anchor.
    survey: Tensor  # Empty, unless one was due.


def checked_entries(fragment: Fragment, exchange: int) -> tuple[int, slice]:
    """Return a tile and some of its entries, which are others at every exchange.

    Machines round differently, so their anchors would slowly drift apart. Setting these entries to
    the workers' median bounds that, and changes nothing where they agree.
    """
    count = max(1, sum(fragment.sizes) // _CHECKED_SHARE)
    runs = [-(-size // count) for size in fragment.sizes]
    run = exchange % max(1, sum(runs))
    for tile, length in enumerate(runs):
        if run < length:
            return tile, slice(run * count, min((run + 1) * count, fragment.sizes[tile]))
        run -= length
    return 0, slice(0, 0)


def statistics(squares: Tensor, edited: Tensor, uneven: Tensor, *vectors: Tensor) -> Tensor:
    """Lay out each tile's `Squares`, two flags, the checked entries and any survey."""
    flags = torch.stack([edited.to(uneven).expand(len(squares)), uneven], dim=1)
    return torch.cat([part.to(squares) for part in (squares.flatten(1), flags, *vectors)], dim=1)


def reduction(flight: Flight, context: Context) -> Reduction:
    communicator, options = context.communicator, Options()
    if not flight.resets and communicator.topology.size > 1:
        options = Options(
            codec=codec_named(communicator.compression) if communicator.compression else None,
            fused=context.fusion.of(flight.message),
            clip=context.options["clip"],
            least_median=flight.least_median,
            feedback=flight.feedback,
            mirrored=bool(flight.step // context.options["every"] % 2),
        )
    return Reduction(flight.message, flight.norm, flight.statistics, communicator, options)


def landing(flight: Flight, fragment: Fragment, result: Reduction, every: int) -> Landing:
    _, entries = checked_entries(fragment, flight.step // every)
    checked = entries.stop - entries.start
    count, fields = len(fragment.tiles), len(Squares._fields)
    mean, change = result.outcome()
    figures = result.figures[: count * fields + 2]
    return Landing(
        fragment.split(unpacked(flight, mean)),
        fragment.split(unpacked(flight, change)),
        [Squares(*figures[tile * fields : (tile + 1) * fields]) for tile in range(count)],
        distance=torch.linalg.vector_norm(change) / len(change) ** 0.5,
        edited=bool(figures[-2]),
        uneven=bool(figures[-1]),
        checked=result.medians[len(figures) :][:checked],
        survey=result.medians[len(figures) + checked :],
    )


def unpacked(flight: Flight, rows: Tensor) -> Tensor:
    """Return rows like the message with all entries, and zeros for those that were not sent."""
    if flight.sent is None:
        return rows
    return rows.new_zeros(len(rows), len(flight.sent)).masked_scatter_(
        flight.sent, rows.contiguous()
    )
