"""The processes of one worker, which regroup, step and fail as one.

Each process has links of its own, to its counterparts in the other workers: its lane. An exchange
can fail in one lane only, so the processes vote on it before any of them acts on its result.
"""

from __future__ import annotations

import contextlib
import enum
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from torchdprox import _shards
from torchdprox.elastic.protocol import Refused
from torchdprox.elastic.quorum import NoCoordinator
from torchdprox.gossip.communicator import GossipError
from torchdprox.gossip.transports.host_group import host_group

T = TypeVar("T")
_ERRORS = (Refused, NoCoordinator, GossipError, ValueError)


class _Vote(enum.IntEnum):
    """The highest counts."""

    WAITING = 0  # For the others to come to the same place.
    PASSED = 1  # An exchange. Shards differ, so one lane may have more of them than another.
    FAILED = 2


class Crew:
    """All methods do nothing in a worker of one process.

    Attributes:
        lane: This process's rank in the worker. Process 0 leads, and speaks for it in a quorum.
        on_loss: Is called when another of the processes has died.
    """

    def __init__(self, group: Any) -> None:
        if group is not None and not isinstance(group, dist.ProcessGroup):
            raise ValueError(
                f"worker_group must be a process group that this process is in, got {group!r}. "
                "Call init_process_group(), and then pass torch.distributed.group.WORLD."
            )
        self.lane, self.size = (0, 1) if group is None else (group.rank(), group.size())
        self.group = group if self.size > 1 else None
        self.on_loss: Callable[[], object] = lambda: None
        self._failed = False  # All of the processes know it.
        self._loss = ""

    def gather(self, value: T) -> list[T]:
        """Return each process's plain data."""
        if self.group is None:
            return [value]
        with self._watching():
            return _shards.gather_plain([value], self.group)

    def any(self, flag: bool) -> bool:
        return bool(self._highest(flag))

    def follow(self, decide: Callable[[], T]) -> T:
        """Have the leader decide. All return its result, or raise its error."""
        try:
            own = None if self.lane else decide()
        except _ERRORS as error:
            kind = next(index for index, kind in enumerate(_ERRORS) if isinstance(error, kind))
            self.gather((kind, str(error)))
            raise
        answer: tuple[int | None, Any] = None, own
        failure, result = self.gather(answer)[0]
        if failure is not None:
            raise _ERRORS[failure](result)
        return result

    @contextlib.contextmanager
    def exchanging(self) -> Iterator[None]:
        """Surround an exchange among the workers, which then fails in all lanes or in none."""
        try:
            yield
        except GossipError:
            self.give_up()
            raise
        self._vote(_Vote.PASSED)

    def confirm(self) -> None:
        """Wait for all processes to get here, and raise if any has failed on the way."""
        while self._vote(_Vote.WAITING) != _Vote.WAITING:
            pass

    def give_up(self) -> None:
        """Tell the others of a failure, unless they know."""
        if self.group is not None and not self._failed:
            self._highest(_Vote.FAILED)
            self._failed = True

    def recover(self) -> None:
        """Bring all processes here, from wherever they are. Close the links first."""
        self.give_up()
        self._failed = False

    def _vote(self, own: _Vote) -> int:
        result = _Vote.FAILED if self._failed else self._highest(own)
        if result == _Vote.FAILED:
            self._failed = True
            raise GossipError("Another process of this worker lost contact with a peer.")
        return result

    def _highest(self, own: int) -> int:
        if self.group is None:
            return own
        message = torch.tensor(int(own), device="cpu")
        with self._watching():
            dist.all_reduce(message, dist.ReduceOp.MAX, host_group(self.group))
            return int(message)

    @contextlib.contextmanager
    def _watching(self) -> Iterator[None]:
        if self._loss:
            raise GossipError(self._loss)
        try:
            yield
        except RuntimeError as error:
            self._loss = (
                "Another process of this worker has died or stalled, so the worker has left the "
                f"run. Start all of its processes again. The cause was: {error}"
            )
            self.on_loss()
            raise GossipError(self._loss) from error
