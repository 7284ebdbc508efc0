"""The interface between the consensus procedure and a network."""

from __future__ import annotations

import abc
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Generic, TypeVar

from torch import Tensor
from torch.optim import Optimizer

from torchdprox.gossip import compression as codecs
from torchdprox.gossip.background import Background
from torchdprox.topology import Topology, as_topology

T = TypeVar("T")
Wait = Callable[[], None]
Transfers = Sequence[tuple[int, Tensor]]  # Each with its peer.


class GossipError(RuntimeError):
    """A neighbour died, stalled or is out of step."""


class NotFiniteError(RuntimeError):
    """Weights are NaN or infinite. They were not sent, delivered or saved."""

    @classmethod
    def of(cls, what: str, flags: Tensor, communicator: Communicator) -> NotFiniteError:
        """The error for this process's workers whose flag is set."""
        return cls(
            f"{what} of {name_workers(flags.tolist(), communicator.rank)} are NaN or infinite, and "
            "must not reach the others. If the run diverged, lower the learning rate and resume "
            "from a checkpoint."
        )


def name_workers(flags: Sequence[bool], rank: int | None) -> str:
    workers = [str((rank or 0) + index) for index, flag in enumerate(flags) if flag]
    more = f" and {len(workers) - 8} more" if len(workers) > 8 else ""
    return f"worker {', '.join(workers[:8])}{more}"


def already_done() -> None:
    """The `Wait` of an operation that needs no waiting."""


class Communicator(abc.ABC):
    """Carries out one gossip round at a time.

    A message is a matrix with one row for each worker in this process. The defaults suit a
    process that holds all the workers, so a new simulated network only defines `mix`. One that
    spans processes passes `rank` and overrides the other methods too.

    Attributes:
        topology: The mixing matrices.
        rank: The worker that this process holds, or None if it holds them all.
        compression: None, "int8", "int4" or "int2".
        rounds: Gossip rounds completed so far.
        bytes_sent: Payload that this process's workers have sent in those rounds.
    """

    # Set before each `check_in` and `send`, so that messages of two optimizers never match.
    stream: int = 0
    private_stamps: bool = False
    has_outages = False  # Whether a simulated worker may be cut off for a while; see `cut_off`.
    may_grow = False  # Whether workers may join later.
    global_ranks: Sequence[int] = ()  # The workers' ranks in torch.distributed's world, if any.
    worker_group: Any = None  # The process group that makes up this worker, if it was named.
    reduces = False  # Whether messages are averaged in pieces, which `transpose` moves.
    all_reduces = False  # Whether `send` and `mix` do that by themselves, without compression.

    def __init__(
        self, topology: Topology | Any, *, rank: int | None = None, compression: str | None = None
    ) -> None:
        self.topology = as_topology(topology)
        codecs.validate(compression, self.topology)
        _require_mixing(self.topology)
        self.rank = rank
        self.compression = compression
        self.rounds = 0
        self.bytes_sent = 0

    @property
    def size(self) -> int:
        """The number of workers in all."""
        return self.topology.size

    @property
    def local_workers(self) -> int:
        """The number of workers in this process."""
        return self.size if self.rank is None else 1

    @property
    def members(self) -> Sequence[Any]:
        """The workers that take part: their ranks, unless they have names."""
        return range(self.size)

    @property
    def waited(self) -> dict[str, float]:
        """The seconds that this process has spent waiting for each peer, by name."""
        return {}

    @property
    def background(self) -> Background | None:
        """Where exchanges run while the user's code computes, if the network has such a place."""
        return None

    # One gossip round.

    def inbox_size(self, round: int) -> int:
        """Return how many messages this process receives from others in the round."""
        return 0

    def send(self, message: Tensor, inbox: Sequence[Tensor], round: int) -> Wait:
        """Start sending `message` and receiving into `inbox`. Return a function that waits."""
        return already_done

    @abc.abstractmethod
    def mix(
        self, message: Tensor, inbox: Sequence[Tensor], round: int, scale: float, out: Tensor
    ) -> None:
        """Write scale · Σ_j W_ij (message_j − message_i) into row i of `out`.

        Summing differences keeps rounding error in proportion to the disagreement. `out` may be
        `inbox[0]`; nothing else may be changed.
        """

    def inbox_weights(self, round: int) -> Sequence[float] | None:
        """Return each sender's W_ij, if a fused kernel may stand in for `mix`."""
        return None

    def check_in(self, round: int, layout: int) -> Wait:
        """Start confirming that the neighbours are in the same round with the same layout."""
        return already_done

    def swap(self, sends: Transfers, receives: Transfers, round: int) -> Wait:
        """Start sending each neighbour a tensor of its own, and receiving theirs. `Streaming` does.

        The default takes them through `gather`, which is right but sends everything to everyone.
        """
        everything = self.gather(dict(sends))
        for peer, tensor in receives:
            tensor.copy_(everything[peer][self.rank or 0])
        return already_done

    def transpose(self, outgoing: Tensor, incoming: Tensor, round: int) -> Wait:
        """Start moving worker i's `outgoing[j]` to worker j's `incoming[i]`, if it `reduces`."""
        incoming.copy_(outgoing.transpose(0, 1))
        return already_done

    def confirm(self) -> None:
        """Raise GossipError if the last exchange failed for another process of this worker."""
        return

    def messages_sent(self, round: int) -> float:
        """Return how many rows this process sends in the round."""
        if self.reduces:
            return 2 * (self.size - 1) / self.size * self.local_workers
        return self._links_used(round)

    def _links_used(self, round: int) -> int:
        return len(self.topology.edges(round).weight)

    def cut_off(self, first_round: int, rounds: int, among: Iterable[int]) -> list[int]:
        """Return those of some workers that have no link in any of these rounds."""
        return []

    # Operations among all workers, for set-up and final results.

    def gather(self, value: T) -> list[T]:
        """Return every process's picklable value, in rank order."""
        return [value]

    def broadcast(self, message: Tensor) -> None:
        """Replace each row by worker 0's."""
        message[1:] = message[:1]

    def average(self, message: Tensor) -> None:
        """Replace each row by the mean over all workers, bit for bit the same on each."""
        message.copy_(message.mean(0, keepdim=True))

    def attempt(self, optimizer: Optimizer, kind: str, action: Callable[[], T]) -> T:
        """Run an operation of the optimizer that communicates, and return its result.

        `kind` is "admit", "step", "finalize", "save" or "load". A communicator whose workers come
        and go overrides this, to regroup and try again.
        """
        return action()

    def require_reached(self, steps: int, checkpoint: str) -> None:
        """Raise if this worker joined a live run that is behind a checkpoint that it passed up."""
        return

    def __repr__(self) -> str:
        option = f", compression={self.compression!r}" if self.compression else ""
        return f"{type(self).__name__}({self.topology!r}{option})"


def _require_mixing(topology: Topology) -> None:
    """A periodic topology is checked when it is built. Any other can only be sampled."""
    windows = (4**power for power in range(6))
    if topology.period is None and all(topology.contraction(w) > 1 - 1e-12 for w in windows):
        raise ValueError(
            f"{topology!r} never mixes: some workers stay apart for over 1,000 rounds. Make the "
            "rounds' graphs connected when taken together, or give the topology's period."
        )


class Alone(Communicator):
    """A single worker, whose parameters have no worker axis."""

    def __init__(self) -> None:
        super().__init__([[1.0]], rank=0)

    def mix(
        self, message: Tensor, inbox: Sequence[Tensor], round: int, scale: float, out: Tensor
    ) -> None:
        out.zero_()


class RoundCache(Generic[T]):
    """Keeps what was derived from each round of a period, or else from the latest few rounds."""

    def __init__(self, period: int | None) -> None:
        self._period = period
        self._entries: dict[tuple[Any, ...], T] = {}

    def get(self, build: Callable[..., T], round: int, *arguments: Any) -> T:
        key = (round % self._period if self._period else round, *arguments)
        if key not in self._entries:
            if self._period is None and len(self._entries) >= 4:
                del self._entries[next(iter(self._entries))]
            self._entries[key] = build(*key)
        return self._entries[key]

    def __reduce__(self) -> tuple[Any, ...]:
        return RoundCache, (self._period,)
