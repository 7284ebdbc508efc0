"""`ElasticGossip`: runs each operation of the optimizer until a whole group has completed it."""

from __future__ import annotations

import contextlib
import os
import secrets
import socket
import time
import weakref
import zlib
from collections.abc import Callable, Iterator
from datetime import timedelta
from typing import Any

from torch import Tensor

from torchdprox._checks import count
from torchdprox._shards import guarded_by
from torchdprox.elastic.contact import Contact
from torchdprox.elastic.credentials import Credentials
from torchdprox.elastic.crew import Crew
from torchdprox.elastic.family import Family
from torchdprox.elastic.links import Links
from torchdprox.elastic.port import Port
from torchdprox.elastic.protocol import SILENCE, Figure, Refused, Status, checked_run
from torchdprox.elastic.quorum import NoCoordinator
from torchdprox.elastic.regrouping import Regrouping, warn
from torchdprox.gossip.communicator import GossipError
from torchdprox.gossip.distributed import DistributedGossip
from torchdprox.gossip.transports.base import as_timeout
from torchdprox.optim import preset
from torchdprox.optim.participant import Participant
from torchdprox.topology import complete

_HEARTBEAT_TIMEOUT = timedelta(seconds=10)
_PUBLISH_EVERY = 0.5  # Seconds.


class ElasticGossip(DistributedGossip):
    """Gossip among processes that may die, stall, leave and join.

    A worker joins when its optimizer is built, and takes the weights, the state and `steps` from a
    live peer. When one is lost, the others warn, rebuild the topology for their number and go on.
    `rank`, `size` and `topology` change with the group, so choose a worker's data by its name.

    Without `credentials`, the links are neither encrypted nor authenticated.

    Args:
        family: Returns the topology for a number of workers, as `topology.ring` does. Where it
            raises ValueError, a ring is used.
        address: The "HOST:PORT" of the coordinator, `python -m torchdprox.elastic`.
        min_workers: With fewer, workers wait instead of training.
        initial_workers: So many start the run together, or resume it. Fewer may then go on.
        timeout: A worker that keeps the others waiting for this long is left out until it is back.
            In seconds, or as a `timedelta`. One whose optimizer is in eval mode has `patience`.
        compression: None, "int8", "int4" or "int2".
        name: What warnings and the coordinator call this worker. By default, host and process id.
        patience: How long to wait for enough workers or for the coordinator, before raising
            `GossipError`. By default five times `timeout`, and at least 20 seconds.
        run: The run's name. A worker with another name, or with none, is refused.
        credentials: The path of the file from `--new-credentials`. Every link is then mutual TLS.
        bind: The "HOST:PORT" on which this worker listens. By default, any free port of the address
            from which it reaches the coordinator. A worker that nobody can dial needs none.
        announce: The "HOST:PORT" under which the others reach that port, as behind NAT.
        heartbeat_timeout: A worker from which the coordinator hears nothing for this long is left
            out, even before `timeout`. By default 10 seconds, or `timeout` if that is less.
        worker_group: The process group of a worker that has several processes, with FSDP2 or DDP
            inside. All of them build the communicator together, and each takes a port.
    """

    may_grow = True

    def __init__(
        self,
        family: Callable[[int], Any],
        address: str,
        *,
        min_workers: int = 1,
        initial_workers: int = 1,
        timeout: float | timedelta = 60.0,
        compression: str | None = None,
        name: str | None = None,
        patience: float | timedelta | None = None,
        run: str | None = None,
        credentials: str | os.PathLike[str] | None = None,
        bind: str | None = None,
        announce: str | None = None,
        heartbeat_timeout: float | timedelta | None = None,
        worker_group: Any = None,
    ) -> None:
        preset.current().on_elastic(worker_group)
        crew = self._crew = Crew(worker_group)
        self.worker_group = crew.group
        name = f"{socket.gethostname()}:{os.getpid()}" if name is None else str(name)
        worker_id, self.name = crew.gather((secrets.token_hex(8), name))[0]
        timeout = as_timeout(timeout)
        usual = max(5 * timeout, timedelta(seconds=20))
        patience = usual if patience is None else as_timeout(patience, "patience")
        min_workers = count(min_workers, "min_workers")
        initial_workers = count(initial_workers, "initial_workers")
        self._family = Family(family, compression)
        closed = None if credentials is None else Credentials(credentials)
        self._contact = Contact(
            address,
            Status(worker_id, self.name, run_name=checked_run(run), lane=crew.lane),
            closed,
            timeout.total_seconds(),
            _longest_silence(heartbeat_timeout, timeout),
        )
        port = Port(self._contact, closed, bind, announce)
        self._group = Regrouping(
            self, self._use, self._family, self._contact, crew, port, min_workers, timeout, patience
        )
        self._group.initial_workers = initial_workers
        crew.on_loss = self._group.hang_up
        self._joined = self._busy = False
        super().__init__(self._family(1), group=self._group.links, compression=compression)
        self._published = 0.0

    @property
    def members(self) -> list[str]:
        """The names of the workers in the group, in rank order."""
        return list(self._group.links.names)

    @property
    def min_workers(self) -> int:
        """As given. It can be changed, on all workers alike."""
        return self._group.min_workers

    @min_workers.setter
    def min_workers(self, workers: int) -> None:
        self._group.min_workers = count(workers, "min_workers")

    @property
    def patience(self) -> float:
        """As given, in seconds. It can be changed, since starting may take longer than the rest."""
        return self._group.patience.total_seconds()

    @patience.setter
    def patience(self, patience: float | timedelta) -> None:
        self._group.patience = as_timeout(patience, "patience")

    def gather(self, value: Any) -> list[Any]:
        """Return every member's plain data, in rank order. Nothing is ever unpickled."""
        with self._in_all_lanes():
            return self._gather_plain(value, self._group.message_limit)

    def broadcast(self, message: Tensor) -> None:
        with self._in_all_lanes():
            super().broadcast(message)  # `average` ends with this too.

    def confirm(self) -> None:
        self._crew.confirm()

    def leave(self) -> None:
        """Leave the run for good. The others go on at once, as they do when the process ends."""
        self._group.hang_up()

    def attempt(self, optimizer: Any, kind: str, action: Callable[[], Any]) -> Any:
        if self._busy:
            return action()
        if self._contact.closed:
            raise GossipError(
                "This worker has left the run. To join again, build a new ElasticGossip and a new "
                "optimizer."
            )
        if self._joined and self._group.member.optimizer is not optimizer:
            raise ValueError(
                "An ElasticGossip serves one optimizer. Use several parameter groups, or give each "
                "optimizer an ElasticGossip and a coordinator of its own."
            )
        self._group.begin_operation()
        with self._operating():
            if kind == "step":
                result = self._step(action)
            elif self._joined:
                result = self._together(kind, action)
            else:
                return self._join(optimizer, action)
        if kind != "step" or time.monotonic() - self._published > _PUBLISH_EVERY:
            self._publish()
        return result

    def require_reached(self, steps: int, checkpoint: str) -> None:
        group = self._group
        outlook = self._contact.report() if steps > group.member.steps else None
        if self._crew.any(outlook is not None and outlook.ahead is not None):
            with self._operating():  # The others have left it out, and may have saved since.
                group.regroup("load")
        if steps > group.member.steps:
            group.hang_up()
            raise Refused(
                f"{self.name} has left the run, since its checkpoint {checkpoint} is of step "
                f"{steps}, and the live workers are only at step {group.member.steps}. To resume "
                "from there, stop them and start this worker first, or start all together with "
                "initial_workers. To join them instead, move that folder away."
            )

    @contextlib.contextmanager
    def _operating(self) -> Iterator[None]:
        was_busy, self._busy = self._busy, True
        try:
            with guarded_by(self._crew.confirm):
                yield
        except (KeyboardInterrupt, SystemExit):
            # Messages may be under way, which must not meet a later step's.
            self._group.links.close()
            raise
        finally:
            self._busy = was_busy

    def _in_all_lanes(self) -> contextlib.AbstractContextManager[None]:
        """The user's own calls are a process's own, and so are those that send nothing."""
        is_shared = self._busy and self.size > 1
        return self._crew.exchanging() if is_shared else contextlib.nullcontext()

    def _publish(self) -> None:
        """Give the coordinator this worker's figures, with its next heartbeat."""
        figures = self._group.member.optimizer.status()
        self._contact.figures = {name: _as_figure(value) for name, value in figures.items()}
        self._published = time.monotonic()

    def _is_evaluating(self) -> bool:
        """After `patience`, a worker in eval mode is taken to hang."""
        active = self._contact.active
        if self._busy or active is None or self._group.member.optimizer.training:
            return False
        return time.monotonic() - active < self.patience

    def _use(self, links: Links) -> None:
        self._replace(self._family(links.size), links)
        # Between two workers, gossip sends as much, in half the time.
        self.reduces = links.size > 2 and repr(self.topology) == repr(complete(links.size))

    def _join(self, optimizer: Any, admit: Callable[[], Any]) -> Any:
        preset.current().on_elastic(self.worker_group)
        member = Participant(optimizer)
        member.require_changeable_group()
        member.require_repeatable_steps()
        result = admit()  # Alone. The comparison and the broadcast are part of regrouping.
        self._group.enrol(member)
        self._joined = True
        alive = weakref.ref(self)  # The contact's thread must not keep the worker in the run.
        self._contact.is_evaluating = lambda: (own := alive()) is not None and own._is_evaluating()
        self._contact.open()
        try:
            self._group.regroup("found")
        except BaseException:
            self._group.hang_up()
            raise
        return result

    def _step(self, step: Callable[[], Any]) -> Any:
        if self._contact.status.finished:
            self._contact.report(finished=False)
        if not self._sits_out() and (self._is_called() or self.size < self.min_workers):
            self._group.regroup("step")
        while not self._sits_out():
            try:
                result = step()
            except GossipError as error:
                self._group.regroup("step", error)
            else:
                self._group.took_part()
                return result
        # Each call counts one step, so that loops over a range end together, and schedulers agree.
        if self._group.member.steps < self._group.front:
            self._group.member.steps += 1
            self._contact.active = time.monotonic()
        else:
            self._group.idle -= 1
        return None

    def _sits_out(self) -> bool:
        return self._group.member.steps < self._group.front or self._group.idle > 0

    def _is_called(self) -> bool:
        outlook, leads = self._contact.outlook, not self._crew.lane
        is_called = outlook and (outlook.broken or (leads and outlook.called))
        return self._crew.any(bool(self._group.links.failure or is_called))

    def _together(self, kind: str, action: Callable[[], Any]) -> Any:
        """Carry out an operation on all members. Nobody returns before all have done so."""
        result, error, done, waited = None, None, False, False
        called = (
            self._is_called()
            if kind == "finalize"
            else self._crew.any(bool(self._group.links.failure))
        )
        while not (self._group.late and kind in ("save", "load")):
            if called or error:
                try:
                    verdict = self._group.regroup(kind, error, done=done, waited=waited)
                except NoCoordinator:
                    if done:
                        break
                    raise
                awaited = any(note.kind == kind for note in verdict.awaited)
                if not awaited and any(note.done for note in self._group.own(verdict.holders)):
                    break
                if self._group.late and kind in ("save", "load"):
                    continue
                if not awaited and kind == "save":
                    return _skip(kind, "the other workers did not call save() at the same step")
                stepping = [note.steps for note in verdict.holders if note.kind == "step"]
                waited = min(stepping, default=-1) >= self._group.member.steps
            try:
                done = False
                self._open(kind)
                result = action()
                self.confirm()
                done = True
                self.gather(None)
            except GossipError as caught:
                error = caught
            else:
                # Whoever exits may reset a link, and so swallow the last message sent over it.
                with contextlib.suppress(GossipError):
                    self._gather_plain(None, 0)
                break
        else:
            return _skip(kind, "this worker is catching up with live peers")
        self._group.took_part()
        if kind == "admit":
            self._group.describe()
        if kind == "load":
            self._contact.report(steps=self._group.member.steps)
        if kind == "finalize":
            self._contact.report(finished=True)
        return result

    def _open(self, kind: str) -> None:
        """Confirm that all are here. A neighbour that steps instead learns so from the stamp."""
        self._group.member.steps = max(self._group.member.steps, self._group.front)
        position = f"{kind} at step {self._group.member.steps}"
        if self.size > 1:
            self.check_in(self._group.member.round, zlib.crc32(position.encode()))()
        if len(positions := set(self.gather(position))) > 1:
            self._group.links.fail(f"The workers are in different operations: {sorted(positions)}.")

    def __deepcopy__(self, memo: dict[int, Any]) -> ElasticGossip:
        return self


def _longest_silence(given: float | timedelta | None, timeout: timedelta) -> float:
    usual = min(timeout, _HEARTBEAT_TIMEOUT)
    limit = usual if given is None else as_timeout(given, "heartbeat_timeout")
    return max(limit.total_seconds(), SILENCE)  # Shorter gaps lie between ordinary heartbeats.


def _as_figure(value: Any) -> Figure:
    return value if isinstance(value, Figure) else str(value)


def _skip(kind: str, reason: str) -> None:
    warn(f"checkpoint.{kind}() did nothing, since {reason}.")
