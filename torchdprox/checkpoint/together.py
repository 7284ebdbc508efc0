"""Makes a failure on one rank a failure on all, so that none is left waiting."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from torchdprox._shards import WorkerRanks
from torchdprox.gossip.communicator import Communicator, NotFiniteError

_KINDS = (FileNotFoundError, OSError, ValueError, NotFiniteError, Exception)


class Team(NamedTuple):
    """The ranks that save one run: those that gossip, and those that share a worker with them."""

    communicator: Communicator
    worker_ranks: WorkerRanks

    def gather(self, value: Any) -> list[Any]:
        return self.worker_ranks.gather(self.communicator.gather(value))


@contextmanager
def together(team: Team) -> Iterator[None]:
    """Wait for every rank to finish the block, which must send nothing, and raise if any failed."""
    ranks, rank = team.communicator.global_ranks, team.communicator.rank or 0
    name = ranks[rank] if ranks else rank
    try:
        yield
    except Exception as error:
        kind = next(index for index, kind in enumerate(_KINDS) if isinstance(error, kind))
        team.gather((kind, name, str(error)))
        raise
    for kind, name, message in filter(None, team.gather(None)):
        raise (*_KINDS[:-1], RuntimeError)[kind](f"On rank {name}: {message}")
