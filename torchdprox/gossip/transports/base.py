"""The interface between a communicator and the links that carry its tensors."""

from __future__ import annotations

import abc
import functools
import threading
import zlib
from collections.abc import Callable, Sequence
from concurrent import futures
from datetime import timedelta
from typing import Any, NamedTuple, NoReturn, TypeVar

import torch
from torch import Tensor

from torchdprox._checks import number
from torchdprox.gossip.background import Background
from torchdprox.gossip.communicator import GossipError, Transfers, Wait, already_done

T = TypeVar("T")


class Message(NamedTuple):
    peer: int
    incoming: bool
    tensor: Tensor
    tag: int


class Transport(abc.ABC):
    """One rank's links to the others. A subclass defines `post`.

    One thread uses it at a time, which need not be the one that built it.

    Attributes:
        rank: This process, from 0 to `size` − 1.
        size: The number of ranks.
        global_ranks: Their ranks in torch.distributed's world, if they have any.
        failure: Why the links can no longer be used, or None.
        waited: The seconds spent waiting for each peer, by name.
        step: The latest step that this rank has begun, for error messages.
    """

    step = 0

    def __init__(self, rank: int, size: int) -> None:
        self.rank, self.size = rank, size
        self.global_ranks: Sequence[int] = ()
        self.failure: str | None = None
        self.waited: dict[str, float] = {}

    @functools.cached_property
    def background(self) -> Background:
        """What is under way there is finished before any other thread's turn."""
        return Background()

    @abc.abstractmethod
    def post(self, messages: Sequence[Message], during: str) -> Wait:
        """Start sending and receiving. Messages with the same peer and tag match in order.

        The result waits for them all, and calls `count_wait`. Either calls `fail` if a peer is
        lost, with a text that says what this happened `during`.
        """

    def swap(self, sends: Transfers, receives: Transfers, kind: str, during: str) -> Wait:
        """Post sends and receives of contiguous tensors as one batch.

        Messages match only if their kind, dtype and length do. gloo checks none of these itself:
        a short message leaves stale values, and a long one aborts the process.
        """
        self.background.finish()
        self.require_working()
        transfers = [*receives, *sends]
        if not transfers:
            return already_done
        assert transfers[0][1].is_cpu or not self.background.is_current_thread
        device = self.wire_device(transfers[0][1].device)
        staged = {id(tensor): tensor for _, tensor in sends}
        staged = {key: tensor.to(device) for key, tensor in staged.items()}
        for _, tensor in receives:
            at_home = tensor.device.type == device.type
            staged[id(tensor)] = tensor if at_home else torch.empty_like(tensor, device=device)
        messages = [
            Message(peer, index < len(receives), staged[id(tensor)], _tag(kind, tensor))
            for index, (peer, tensor) in enumerate(transfers)
        ]
        arrive = self.post(messages, during)

        def wait() -> None:
            arrive()
            for _, tensor in receives:
                if staged[id(tensor)] is not tensor:
                    tensor.copy_(staged[id(tensor)])

        return wait

    def close(self) -> None:
        """Give the links up for good."""
        self.failure = self.failure or "The links were closed."

    def name(self, peer: int) -> str:
        return f"rank {peer}"

    def wire_device(self, device: torch.device) -> torch.device:
        """Return the device from which tensors that live on `device` are sent."""
        return torch.device("cpu")

    def blocks(self, device: torch.device) -> bool:
        """Whether the host waits for the messages that are sent from `device`."""
        return True

    def count_wait(self, peer: int, seconds: float) -> None:
        name = self.name(peer)
        self.waited[name] = self.waited.get(name, 0.0) + seconds

    def require_working(self) -> None:
        if self.failure:
            raise GossipError(
                f"This communicator cannot be used after a failure; restart the job from a "
                f"checkpoint. The failure was: {self.failure}"
            )

    def fail(self, message: str, error: Exception | None = None) -> NoReturn:
        self.failure = message
        raise GossipError(message) from error

    def abort(self, message: str, error: Exception | None = None) -> NoReturn:
        """Fail, and if possible make the ranks that wait for this one fail too."""
        self.fail(message, error)

    def __deepcopy__(self, memo: dict[int, Any]) -> Transport:
        return self  # Copies of an optimizer share the connections.


def _tag(kind: str, tensor: Tensor) -> int:
    return zlib.crc32(f"{kind} {tensor.dtype} {tensor.numel()}".encode()) >> 1


def as_timeout(timeout: float | timedelta, name: str = "timeout") -> timedelta:
    seconds = timeout.total_seconds() if isinstance(timeout, timedelta) else timeout
    # torch counts whole milliseconds, and takes zero to mean no limit.
    return timedelta(seconds=max(number(seconds, name, positive=True), 1e-3))


def in_background(action: Callable[[], T]) -> futures.Future[T]:
    """Start a call that may never return, on a thread that does not keep the process alive."""
    future: futures.Future[T] = futures.Future()

    def run() -> None:
        try:
            future.set_result(action())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future
