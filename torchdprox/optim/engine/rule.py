"""What an update rule defines. The stepper calls it, and does all that is not mathematics."""

from __future__ import annotations

import abc
from collections.abc import Callable, Iterable, Iterator, Mapping, MutableMapping, Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchdprox._kernels import Fusion
from torchdprox._shards import WorkerRanks
from torchdprox.gossip.channels import Channel
from torchdprox.gossip.communicator import Communicator
from torchdprox.gossip.consensus import open_channel
from torchdprox.gossip.polynomial import Polynomial
from torchdprox.optim.engine.attached import Attached
from torchdprox.optim.engine.bucket import Bucket
from torchdprox.optim.engine.edits import EditDetector
from torchdprox.optim.engine.parameters import Group, listed
from torchdprox.optim.engine.slots import State
from torchdprox.optim.engine.statistics import Statistics
from torchdprox.optim.engine.timing import Timing
from torchdprox.optim.engine.usage import Usage
from torchdprox.optim.state.run import Run

_LARGE = 1 << 20  # Weights from which a model's memory counts for more than the last digit.

Gradients = Callable[[Bucket], Tensor]  # Returns a bucket's, unscaled and screened.


class Context(NamedTuple):
    """The parts of an optimizer that a step works on."""

    groups: Sequence[Group]
    state: MutableMapping[Tensor, dict[str, Any]]
    run: Run
    communicator: Communicator
    memory: dict[str, Any]  # Plain data of no one parameter. A new set of workers has none.
    used: set[Tensor]  # The parameters for which some worker is known to have had a gradient.
    stream: int
    options: Mapping[str, Any]
    inner: torch.optim.Optimizer | None
    weights: Sequence[float]  # In the mean loss, of each worker in this process.
    attached: Attached
    edits: EditDetector
    statistics: Statistics
    timing: Timing
    fusion: Fusion
    offload: bool


class Message(NamedTuple):
    """A channel whose message is ready to leave."""

    channel: Channel
    finite: bool = False  # Known to be, so it needs no screening.
    first_round: int | None = None  # If the channel keeps its own count of rounds.


class InFlight(NamedTuple):
    """The messages of an earlier step that have not landed."""

    step: int
    rounds: range
    messages: list[Message]


class Point(NamedTuple):
    """What a parameter is delivered from: prox(weights, step), with a step for each worker."""

    weights: Tensor
    steps: list[float]


class Common(NamedTuple):
    """What all workers hold alike, which a newcomer can copy while they train."""

    tensors: list[Tensor]
    rough: list[bool]  # Whether half the precision will do for a first copy.
    epoch: object  # It stays the same object while they only train. None before they do.
    weights: int  # How many the whole model has, over all shards.


# Given these tensors, a rank that has the right values, and the ranks that lack them, it yields the
# values that all are to take, or None where this rank has them. They may be rounded a little.
Supply = Callable[[list[Tensor], int, list[int]], Iterator[Tensor | None]]


class Rule(abc.ABC):
    """An update, in the order in which the stepper calls it.

    A new one is built whenever the buckets change, so all that lasts belongs in its `State`,
    or in the context's `memory`.
    Until `commit`, it changes nothing but work buffers and what the inner optimizer's step does.
    """

    State: ClassVar[type[State]] = State
    exact_mean: ClassVar[bool] = False  # All workers get one mean, and not their neighbourhood's.
    anchored: ClassVar[bool] = False  # It defines `common` and `meet`.
    keeps_work: ClassVar[bool] = True  # See `Bucket`.
    every = 1  # Steps between the exchanges of one weight.
    delay = 0  # Steps for which messages travel.

    def __init__(self, context: Context) -> None:
        self.context, self.run, self.communicator = context, context.run, context.communicator
        self.worker_ranks = WorkerRanks(listed(context.groups))
        self.buckets: list[Bucket] = []
        self.usage = Usage(self)
        trained = (param.numel() for param in listed(context.groups) if param.requires_grad)
        self.size = sum(trained) // self.communicator.local_workers  # The weights of one worker.
        self.is_large = self.size > _LARGE

    @abc.abstractmethod
    def set_up(self, bucket: Bucket) -> None:
        """Add the slots that the bucket needs, and open its channels."""

    def begin(self) -> None:  # noqa: B027
        """Work out the scalars of the next step."""

    def try_gradients(self) -> bool:
        """Take the gradients unscreened, if that saves a pass. Return whether all were finite."""
        return False

    @abc.abstractmethod
    def take_gradients(self, gradient_of: Gradients) -> None:
        """Take the screened gradients, which must not be written to."""

    def local(self) -> None:  # noqa: B027
        """Let the inner optimizer step."""

    @property
    def exchanges(self) -> bool:
        """Whether the step that has begun calls `propose`."""
        return (self.run.steps + 1) % self.every == 0

    @property
    def rounds(self) -> int:
        """How many the next exchange takes."""
        return self.run.plan.polynomial.rounds

    def in_flight(self) -> Iterable[InFlight]:
        """Return what must be sent again, since this rule was built while it travelled."""
        return ()

    def await_device(self) -> None:  # noqa: B027
        """Wait until the messages that are due have left the device. No other thread may."""

    @abc.abstractmethod
    def propose(self) -> Iterable[Message]:
        """Return the messages that are due."""

    @abc.abstractmethod
    def commit(self) -> None:
        """Finish the step, which `run.steps` now counts. All messages that are due have arrived."""

    def end(self) -> None:  # noqa: B027
        """See the weights as the step leaves them."""

    def point(self, param: Tensor, group: Group, *, together: bool) -> Point:
        """Return a new tensor to deliver from. A rule defines this, or else `points`."""
        raise NotImplementedError

    def points(self, params: Sequence[tuple[Tensor, Group]], *, together: bool) -> Iterator[Point]:
        """Yield each parameter's. With `together`, all workers call this, and it may communicate.

        That must be before the first is yielded, and for all of them at once.
        """
        return (self.point(param, group, together=together) for param, group in params)

    def importance(self, param: Tensor, group: Group) -> Tensor:
        """Return the weights, with how hard each pruned one is pulled away from zero."""
        return self.point(param, group, together=False).weights

    def settle(self) -> None:  # noqa: B027
        """Bring the state up to date, before it is read from outside."""

    def status(self) -> dict[str, Any]:
        """Return what the rule knows of the workers, as plain numbers and names."""
        return {}

    @classmethod
    def common(
        cls, groups: Sequence[Group], state: Mapping[Tensor, Any], memory: Mapping[str, Any]
    ) -> Common:
        """Any thread may call this at any time, if the weights are on the host."""
        raise NotImplementedError

    def meet(self, supply: Supply, *, is_new: bool) -> None:
        """Go on with other processes. A new one has none of the run's weights or state."""
        raise NotImplementedError

    def state_of(self, param: Tensor) -> Any:
        return self.State(self.context.state.get(param, {}))

    def open(
        self, bucket: Bucket, message: Tensor, polynomial: Polynomial, *, noisy: bool = False
    ) -> Channel:
        fused = self.context.fusion.of(message)
        return open_channel(
            message, self.communicator, polynomial, bucket.scratch, fused, noisy=noisy
        )

    def open_for_weights(self, bucket: Bucket, message: Tensor) -> None:
        """Give the bucket its channel. New public copies start from worker 0's weights."""
        channel = bucket.channel = self.open(bucket, message, self.run.plan.polynomial)
        bucket.state.public = channel.public
        if channel.public is None:
            return
        saved = [self.state_of(param).public for param in bucket.params]
        if not all(State.public.fits(copies, channel.public) for copies in saved):
            start = bucket.weights().to(channel.public.device, copy=True)
            self.communicator.broadcast(start)
            channel.start_from(start)
