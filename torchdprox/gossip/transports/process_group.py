"""Point-to-point messages over torch.distributed, with errors that name the peer.

A device's tensors take the group's backend for that device, on the thread that steps. Host tensors
never do, so that any thread may send them; see `host_group`.
"""

from __future__ import annotations

import contextlib
import re
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent import futures
from datetime import timedelta
from typing import Any, NoReturn, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from torchdprox.gossip.agreement import EQUAL_STEPS_FIX
from torchdprox.gossip.communicator import Wait
from torchdprox.gossip.transports.base import Message, Transport, as_timeout, in_background
from torchdprox.gossip.transports.host_group import backends_of, host_group, timeout_of

T = TypeVar("T")

_DEFAULT_TIMEOUT = timedelta(minutes=10)
_STORE_TIMEOUT = 2.0  # Seconds. The store's host may be the rank that was lost.
_FIRST_FAILURE = "torchdprox/failure"  # A key in the group's store.
_UNUSED_TAG, _GREETING = 2**31 - 1, 2**31 - 2
_LARGE = 1 << 16  # Bytes. A socket takes a smaller message whole.
_PROBE_EVERY = 1.0  # Seconds.
# gloo raises a plain RuntimeError whatever the cause, so only the text tells a broken link apart.
_BROKEN_LINK = re.compile(
    r"gloo[/\\]transport|timed? ?out|connection (closed|reset|refused)|broken pipe|socket"
    r"|remote process|nccl(Remote|System)Error|communicator was aborted",
    re.IGNORECASE,
)


class ProcessGroupTransport(Transport):
    """This rank's links to the others of a process group. Peers are ranks within the group.

    With no process group initialised, it stands for a world of one.
    """

    _has_large = False  # Whether it has carried a large message, behind which others may queue.

    def __init__(self, group: Any, timeout: float | timedelta | None) -> None:
        self.initialised = dist.is_available() and dist.is_initialized()
        if self.initialised:
            super().__init__(dist.get_rank(group), dist.get_world_size(group))
        else:
            super().__init__(0, 1)
        self.group = None if self.initialised and group is dist.group.WORLD else group
        self._timeout = None if timeout is None else as_timeout(timeout)
        self._contacted: set[tuple[int, bool]] = set()
        self._backends = {"cpu": "gloo"}
        if not self.initialised:
            return
        if self.rank < 0:
            raise ValueError(
                f"Rank {dist.get_rank()} is not a member of this process group. "
                "Build the communicator only on the group's members."
            )
        whole = group or dist.group.WORLD
        self.global_ranks = dist.get_process_group_ranks(whole)
        self._with_store(lambda store: store.delete_key(_FIRST_FAILURE))  # It outlives a restart.
        self._backends = backends_of(whole)
        if "nccl" in self._backends.values() and torch.cuda.is_available():
            self._warn_of_watchdog(whole)
            # NCCL needs every rank in a group's first operation.
            dist.all_reduce(torch.zeros(1, device="cuda"), group=group)
        host_group(whole)

    def post(self, messages: Sequence[Message], during: str) -> Wait:
        peers, device = [message.peer for message in messages], messages[0].tensor.device
        handles, suspects = self._start(messages, during), list(peers)
        self._has_large |= any(message.tensor.nbytes > _LARGE for message in messages)

        def wait() -> None:
            for index, handle in enumerate(handles):
                # NCCL may return one handle for the whole batch.
                suspects[:] = [peers[index]] if len(handles) == len(peers) else peers
                self.wait(handle, device, suspects, during)

        def wait_and_probe() -> None:
            """When a link closes, gloo wakes nobody who waits for a partly sent message."""
            try:
                waiting, closed = in_background(wait), list[int]()
            except RuntimeError:  # Python 3.12 starts no thread at exit.
                return wait()
            while not futures.wait([waiting], _PROBE_EVERY).done:
                if closed == suspects:
                    self._lost(closed, during, RuntimeError("Connection closed."))
                closed = self._disconnected(suspects, device)
            waiting.result()

        return wait_and_probe if self._has_large and device.type == "cpu" else wait

    def all_reduce(self, total: Tensor, during: str) -> Wait:
        """Start summing in place over all ranks, with the backend's own collective."""
        self.require_working()
        staged = total.to(self.wire_device(total.device))
        group = self._host_group() if staged.is_cpu else self.group
        handle = dist.all_reduce(staged, group=group, async_op=True)

        def wait() -> None:
            self.wait(handle, staged.device, [], during)
            if staged is not total:
                total.copy_(staged)

        return wait

    def wait(self, handle: Any, device: torch.device, peers: Sequence[int], during: str) -> None:
        """Wait for work of the backend. With no `peers`, any of the others may hold it up."""
        start = time.monotonic()
        try:
            if self.blocks(device):
                handle.wait(self._timeout or _DEFAULT_TIMEOUT)
            else:
                handle.wait()
        except RuntimeError as error:
            self._lost(peers, during, error)
        seconds = time.monotonic() - start
        awaited = set(peers) or set(range(self.size)) - {self.rank}
        for peer in awaited:
            self.count_wait(peer, seconds / len(awaited))

    def name(self, peer: int) -> str:
        global_rank = self.global_ranks[peer]
        return f"rank {peer}" + (f" (global rank {global_rank})" if global_rank != peer else "")

    def wire_device(self, device: torch.device) -> torch.device:
        is_staged = self._backends.get(device.type, "gloo") == "gloo"
        return torch.device("cpu") if is_staged else device

    def blocks(self, device: torch.device) -> bool:
        """The host waits for NCCL's messages only to enforce a `timeout`."""
        return device.type == "cpu" or self._timeout is not None

    def abort(self, message: str, error: Exception | None = None) -> NoReturn:
        """Close the links, which wakes the peers. They read the cause from the group's store."""
        stored = self._with_store(lambda store: store.compare_set(_FIRST_FAILURE, "", message))
        first = stored.decode() if stored else self.failure or message
        if error is not None and first != message:
            first += f"\nThat was the first error on any rank. This one followed: {message}"
        if self._backends.get("cpu", "gloo") == "gloo":
            for peer in set(range(self.size)) - {self.rank}:
                # gloo's abort() does nothing, but a receive that times out closes the links.
                with contextlib.suppress(RuntimeError, ValueError):
                    self._receive_nothing(peer).wait(timedelta(milliseconds=1))
        self.fail(first, error)

    def _with_store(self, action: Callable[[Any], T]) -> T | None:
        def run() -> T:
            return action(dist.distributed_c10d._get_process_group_store(group))

        group: Any = self.group or dist.group.WORLD
        with contextlib.suppress(futures.TimeoutError, KeyError, RuntimeError):
            return in_background(run).result(_STORE_TIMEOUT)
        return None

    def _lost(self, peers: Sequence[int], during: str, error: Exception) -> NoReturn:
        if not is_broken_link(error):
            # It goes through as it is. Part of a batch may have left, so the links stop here.
            self.failure = f"{type(error).__name__}: {error}"
            raise error
        names = " or ".join(self.name(peer) for peer in sorted(set(peers))) or "another rank"
        seconds = (self._timeout or _DEFAULT_TIMEOUT).total_seconds()
        self.abort(
            f"After beginning {self.step} steps, {self.name(self.rank)} lost contact with {names} "
            f"during {during}. That rank died, ended after fewer steps, or did not answer within "
            f"the timeout of {seconds:g} s. The cause may lie further away, since a rank that "
            "waits for another falls silent too: look for the first error on any rank. "
            + EQUAL_STEPS_FIX,
            error,
        )

    def _start(self, messages: Sequence[Message], during: str) -> list[Any]:
        peers, device = [message.peer for message in messages], messages[0].tensor.device
        if device.type != "cpu":
            self._greet(messages, during)
        try:
            if device.type == "cpu":
                group = self._host_group()
                return [
                    (group.recv if incoming else group.send)([tensor], peer, tag)
                    for peer, incoming, tensor, tag in messages
                ]
            ranks, kinds = self.global_ranks, (dist.isend, dist.irecv)
            operations = [
                dist.P2POp(kinds[incoming], tensor, ranks[peer], self.group, tag)
                for peer, incoming, tensor, tag in messages
            ]
            return dist.batch_isend_irecv(operations)
        except RuntimeError as error:
            closed = self._disconnected(peers, device) if is_broken_link(error) else []
            self._lost(closed or peers, during, error)

    def _greet(self, messages: Sequence[Message], during: str) -> None:
        """NCCL connects in a link's first use, where no time-out reaches. So see who is there."""
        links = {(message.peer, message.incoming) for message in messages} - self._contacted
        if links:
            self._contacted |= links
            greetings = [Message(*link, torch.zeros(1, device="cpu"), _GREETING) for link in links]
            self.post(greetings, during)()

    def _host_group(self) -> Any:
        if not dist.is_initialized():
            raise ValueError("The process group has been destroyed. Call finalize() before that.")
        return host_group(self.group or dist.group.WORLD)

    def _warn_of_watchdog(self, group: Any) -> None:
        if self._timeout is not None and self._timeout >= (limit := timeout_of(group)):
            warnings.warn(
                f"The timeout of {self._timeout.total_seconds():g} s will not be reached: NCCL's "
                f"watchdog ends the process after the group's own {limit.total_seconds():g} s. "
                "Pass a longer timeout to init_process_group() or new_group().",
                stacklevel=4,
            )

    def _disconnected(self, peers: Sequence[int], device: torch.device) -> list[int]:
        """Return the peers whose link is closed, over which gloo refuses at once to receive."""
        closed = []
        for peer in set(peers) if device.type == "cpu" else ():
            try:
                self._receive_nothing(peer)
            except ValueError:  # The group was destroyed.
                continue
            except RuntimeError:
                closed.append(peer)
        return closed

    def _receive_nothing(self, peer: int) -> Any:
        return self._host_group().recv([torch.empty(1, device="cpu")], peer, _UNUSED_TAG)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Fill in what the pickles of 0.1.0 and 0.2.0 lack."""
        self.failure = state.pop("_failure", None)
        self.global_ranks = state.pop("_global_ranks", ())
        self.waited, self._contacted = {}, set()
        vars(self).update(state)


def is_broken_link(error: Exception) -> bool:
    if isinstance(error, futures.TimeoutError | dist.DistNetworkError):
        return True
    return _BROKEN_LINK.search(str(error)) is not None
