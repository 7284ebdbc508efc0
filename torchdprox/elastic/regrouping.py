"""From a broken group to the next: the verdict, new links, and state for those who lack it."""

from __future__ import annotations

import contextlib
import logging
import os
import secrets
import sys
import time
import warnings
import weakref
from collections import Counter
from collections.abc import Callable, Sequence
from datetime import timedelta
from functools import partial
from typing import Any, NoReturn

from torch import Tensor

from torchdprox import _wire
from torchdprox.elastic.catching_up import CatchUp
from torchdprox.elastic.contact import Contact
from torchdprox.elastic.crew import Crew
from torchdprox.elastic.family import Family
from torchdprox.elastic.links import Links
from torchdprox.elastic.port import Port
from torchdprox.elastic.quorum import Request
from torchdprox.elastic.sockets import SocketLinks
from torchdprox.elastic.verdict import Note, Verdict
from torchdprox.gossip.agreement import differences, digest, require_agreement
from torchdprox.gossip.communicator import Communicator, GossipError
from torchdprox.gossip.ranks import receive_value, send_value
from torchdprox.optim.participant import Participant

log = logging.getLogger("torchdprox.elastic")

# How often the same workers try in a row. A newcomer gives up first, in case it is the cause.
_TRIES, _NEWCOMERS_TRIES = 6, 3
# A message may hold this many bytes, and for each byte of the model this many and one per worker.
_ALLOWANCE, _STATE_PER_WEIGHT = 1 << 26, 32
_UNLINKED_AFTER = 2  # Failures in a row. A single one may be a worker that froze.
_LINK_FIX = (
    "Start the coordinator with --relay, or open a port at one of the two and pass it as `bind`."
)
_HAND_OVER = "the hand-over of state"


class Regrouping:
    """Takes a communicator and its optimizer from one group into the next. It starts alone.

    Args:
        communicator: Its operations among all workers run over the latest `links`.
        use: Tells it of new ones.
        port: Where the worker listens.
    """

    def __init__(
        self,
        communicator: Communicator,
        use: Callable[[Links], None],
        family: Family,
        contact: Contact,
        crew: Crew,
        port: Port,
        min_workers: int,
        timeout: timedelta,
        patience: timedelta,
    ) -> None:
        self._communicator, self._use, self._family = communicator, use, family
        self._contact, self._port, self._name = contact, port, contact.status.name
        self._crew = crew
        self.min_workers, self._timeout, self.patience = min_workers, timeout, patience
        self.links = self._new_links([self._name], 0)
        self.hang_up = weakref.finalize(self, _hang_up, contact, port, os.getpid())
        self.member: Participant
        self._catch_up: CatchUp | None = None
        self._options: dict[str, str] = {}  # As first seen, since schedulers change them.
        self.front = 0  # The steps of the members that were furthest at the last regrouping.
        self.idle = 0  # Calls of step() to let pass, while the others wait in another operation.
        self._model_bytes = 0
        self._names: dict[str, str] = {}  # Of the last complete group, by id.
        self._began = 0.0  # When the latest try did.
        self._tries: Counter[frozenset[str]] = Counter()
        self._joined_at = -1  # The steps of the state that it last took from a run under way.
        self._stranded = False  # It gave up waiting for more workers.
        self.initial_workers = 1
        self._unlinked: Counter[str] = Counter()  # How often in a row no way was found, by id.
        self._explained: set[str] = set()  # The ids of those who were last put out.
        self._disputed: set[str] = set()  # Those of founders with another set-up.
        self._missed = 0  # Steps that it jumped over, which a `for` loop will still ask for.

    def enrol(self, member: Participant) -> None:
        self.member = member
        self.describe()
        if member.is_anchored:
            seconds = self._timeout.total_seconds(), self.patience.total_seconds()
            self._catch_up = CatchUp(member, self._contact, self._crew, self._port, *seconds)

    def begin_operation(self) -> None:
        self._began = time.monotonic()
        self._tries.clear()
        self._serve()

    def _serve(self) -> None:
        if self._catch_up:
            self._catch_up.serve()

    def took_part(self) -> None:
        """Note that the group has completed an operation with this worker."""
        self._joined_at, self.front, self.idle = -1, 0, 0
        self._contact.active = time.monotonic()

    @property
    def message_limit(self) -> int:
        return _ALLOWANCE + (_STATE_PER_WEIGHT + self.links.size) * self._model_bytes

    @property
    def late(self) -> bool:
        """Whether the others are past any save or load of this step, which this worker missed."""
        return self.member.steps <= self._joined_at

    def regroup(
        self, kind: str, error: Exception | None = None, *, done: bool = False, waited: bool = False
    ) -> Verdict:
        """Return once this worker is in a new, connected group whose members all have state."""
        contact, member, joined_at = self._contact, self.member, self._joined_at
        try:
            while True:
                contact.active = time.monotonic()
                self.links.close()
                self.links.background.finish()  # Or it would go on over the next group's links.
                self._crew.recover()
                status = contact.status
                note = Note(self._name, status.id, "", digest(contact.settings), kind)._replace(
                    kind="join" if self.late and kind in ("found", "save", "load") else kind,
                    run=status.run,
                    term=status.term,
                    steps=member.steps,
                    done=done and self._joined_at == joined_at,
                    waited=waited,
                    min_workers=self._needed(kind, done),
                )
                verdict = self._await_verdict(note)
                self._count_try(verdict, error)
                try:
                    self._form(verdict, kind)
                    break
                except GossipError as caught:
                    error = caught
                except Exception as caught:
                    error = self._bear(caught, verdict)
        finally:
            contact.active = self._began = time.monotonic()
            contact.report(asking=False, overdue=False, addresses=None)
            if self._catch_up:
                self._catch_up.drop_copy()
        self._announce(verdict, quietly=done and kind == "finalize")
        return verdict

    def _bear(self, error: Exception, verdict: Verdict) -> Exception:
        """A join that fails is the newcomer's loss. Those who hold the run's state try again."""
        if not self.own(verdict.holders):
            self.hang_up()
        elif verdict.newcomers and not verdict.founding:
            names = ", ".join(note.name for note in verdict.newcomers)
            warn(f"{names} could not join, and the run goes on: {type(error).__name__}: {error}")
            return error
        raise error

    def _needed(self, kind: str, done: bool) -> int:
        """Workers that have given up waiting may still save or finalize what they have."""
        if kind == "found" and not self._tries:  # Once all have come, some may yet be lost.
            return max(self.min_workers, self.initial_workers)
        return 1 if done or (self._stranded and kind != "step") else self.min_workers

    def _await_verdict(self, note: Note) -> Verdict:
        """Return a verdict that makes this worker a member, on all of its processes."""
        own = [peer for peer, failures in self._unlinked.items() if failures >= _UNLINKED_AFTER]
        unlinked = sorted({peer for peers in self._crew.gather(own) for peer in peers})
        note = note._replace(lanes=self._open_lanes(), unlinked=unlinked)
        try:
            return self._crew.follow(lambda: self._ask(note))
        except (GossipError, ValueError):
            self._stranded = True
            if self._crew.any(self._contact.closed):
                self.hang_up()
            raise

    def _open_lanes(self) -> list[str]:
        """Let each process fetch its shard, and return the new tickets of all but the leader."""
        if self._crew.size == 1:
            return []
        ticket = secrets.token_hex(8)
        outlook = self._contact.report(ticket=ticket, addresses=None)
        if self._catch_up and outlook and outlook.ahead is not None:
            self._catch_up.fetch()
        return self._crew.gather(ticket)[1:]

    def _ask(self, note: Note) -> Verdict:
        timeout, patience = self._timeout.total_seconds(), self.patience.total_seconds()
        prepare = self._catch_up.fetch if self._catch_up else lambda: None
        verdict, self._contact.active = Verdict(), None
        while not self.own(verdict.members):  # The others are in the middle of something.
            waited = time.monotonic() - self._began
            request = Request(self._contact, waited, timeout, patience, prepare, self._serve)
            verdict = request.verdict(note, self._explain)
            self._require_welcome(verdict, note)
            self._explain(verdict)
        if self._crew.size > 1:  # If another process has stalled, no quorum may wait for this one.
            self._contact.report(asking=False)
        return verdict

    def _require_welcome(self, verdict: Verdict, note: Note) -> None:
        if self.own(verdict.refused):
            self._refuse(verdict.holders[0])
        for leaving, other in verdict.unlinked:
            if self.own([leaving]):
                self.hang_up()
                raise GossipError(
                    f"{self._name} has left the run with its state intact, since neither it nor "
                    f"{other.name} accepts the other's connections. {_LINK_FIX}"
                )
        if self.own(verdict.expelled):
            self.hang_up()
            raise GossipError(
                f"{self._name} is out of step, and has left the run with its state intact: it "
                f"called {note.kind}() at step {note.steps}, and most workers did not. Let all "
                "workers save and finalize at the same value of optimizer.steps."
            )

    def _refuse(self, model: Note) -> NoReturn:
        found = self._differences(model)
        self.hang_up()
        raise ValueError(
            f"{self._name} was refused, since it differs from {model.name} in {found}. Give "
            "every worker the same model, family and options, and the same parameters in the same "
            "order."
        )

    def _differences(self, other: Note) -> str:
        own, outlook = self._contact.settings, self._contact.report(compare_with=other.id)
        self._contact.report(compare_with="")
        return differences(own, (outlook and outlook.settings) or own) or "its set-up"

    def _explain(self, verdict: Verdict) -> str:
        """Warn once of each worker that was put out, and return all that is new."""
        news = [
            f"Refused {note.name}, whose set-up differs in {self._differences(note)}."
            for note in verdict.refused
            if note.id not in self._explained
        ]
        news += [
            f"Left out {note.name}, since it and {other.name} cannot reach each other. {_LINK_FIX}"
            for note, other in verdict.unlinked
            if note.id not in self._explained
        ]
        self._explained = {note.id for note in verdict.put_out}
        others = [n for n in verdict.undecided if n.settings != digest(self._contact.settings)]
        news += [
            f"{note.name} differs in {self._differences(note)}, and the fewer will be refused."
            for note in others
            if note.id not in self._disputed
        ]
        self._disputed = {note.id for note in others}
        if news and not self._crew.lane:
            warn(" ".join(news) + f" {self._name} waits for more workers." * bool(verdict.obstacle))
        return " ".join(news)

    def _count_try(self, verdict: Verdict, error: Exception | None) -> None:
        workers = frozenset(note.id for note in verdict.members)
        self._tries[workers] += 1
        if self._tries[workers] > (_TRIES if self.own(verdict.holders) else _NEWCOMERS_TRIES):
            self.hang_up()
            raise GossipError(
                f"The same {len(workers)} workers have failed {self._tries[workers] - 1} times in "
                f"a row, so {self._name} has left the run with its state intact. Check that they "
                f"can reach each other. The last failure was: {error}"
            ) from error

    def _form(self, verdict: Verdict, kind: str) -> None:
        contact, member, notes = self._contact, self.member, verdict.members
        communicator = self._communicator
        rank = [note.id for note in notes].index(contact.status.id)
        stamp = {"run": verdict.run, "term": verdict.term, "steps": verdict.steps}
        peers = {note.id: note.ticket_in(self._crew.lane) for note in notes}
        holds = notes[rank] in verdict.holders
        # State may take long to send, so from here on it is the board that tells of losses.
        links = self._new_links([note.name for note in notes], rank)
        outlook = contact.outlook
        if outlook and outlook.ended and not notes[rank].term and verdict.founding:
            warn("The last run on this coordinator has finished, so this starts a new one.")
        contact.watch(
            links.close, asking=False, peers=peers, addresses={}, **(stamp if holds else {})
        )
        self.links = links
        self._use(links)
        try:
            links.connect(self._timeout)
        finally:
            for peer, note in enumerate(notes):  # A newcomer may miss the groups between its tries.
                failures = self._unlinked.pop(note.id, 0)
                if peer in links.unlinked:
                    self._unlinked[note.id] = failures + 1
        require_agreement(communicator, {"the topology": communicator.topology.fingerprint})
        self._hand_over(verdict, kind)
        self.front, self.idle = verdict.steps, 0
        if self._catch_up:
            member.regroup(partial(self._catch_up.supply, communicator, links), is_new=not holds)
            self._catch_up.offer()
        else:
            member.regroup()
        self._crew.confirm()
        contact.report(**stamp)
        communicator.gather(None)
        links.timeout = self._timeout
        if links.size >= self.min_workers:
            self._stranded = False
        if kind == "step" and verdict.awaited:
            self._make_way(verdict)

    def _new_links(self, names: list[str], rank: int) -> Links:
        arguments = names, rank, self.patience, self._contact
        if len(names) == 1:
            return Links(*arguments)
        return SocketLinks(*arguments, self._port, self.message_limit)

    def _make_way(self, verdict: Verdict) -> None:
        """Let calls of step() pass, until the loop comes to where the others wait."""
        if all(self.member.steps >= note.steps for note in verdict.awaited):
            self.idle += 1
        if any(note.kind == "finalize" for note in verdict.awaited):
            self.idle += self._missed
            self._joined_at = verdict.steps  # Nobody would come to a save on the way there.

    def _hand_over(self, verdict: Verdict, kind: str) -> None:
        links = self.links
        for needy, source in verdict.sources().items():
            only_lags = verdict.members[needy] in verdict.holders
            if links.rank == source:
                self._give(needy, self.member.progress if only_lags else self.member.snapshot)
            elif links.rank == needy and only_lags:
                self.member.keep_up(self._take(source))
            elif links.rank == needy:
                self._adopt(self._take(source), verdict, kind)

    def _give(self, peer: int, make: Callable[[], Any]) -> None:
        """Send a value, or else the reason why there is none."""
        pieces: list[Tensor] = []
        try:
            _wire.send(make(), pieces.append)
        except Exception as error:
            send_value(self.links, peer, f"{type(error).__name__}: {error}", "state", _HAND_OVER)
            with contextlib.suppress(GossipError):  # Closing first could swallow the reason.
                receive_value(self.links, peer, "state", _HAND_OVER, 0)
            raise
        send_value(self.links, peer, None, "state", _HAND_OVER)
        for piece in pieces:
            self.links.swap([(peer, piece)], [], "state", _HAND_OVER)()

    def _take(self, peer: int) -> Any:
        if reason := receive_value(self.links, peer, "state", _HAND_OVER, 0):
            raise ValueError(
                f"{self._name} cannot join, since {self.links.name(peer)} could not hand over its "
                f"state. Restart all workers together from a checkpoint. The cause was {reason}"
            )
        value = receive_value(self.links, peer, "state", _HAND_OVER, self.message_limit)
        self._crew.confirm()  # Or only some of this worker's processes would install theirs.
        return value

    def _adopt(self, shared: dict[str, Any], verdict: Verdict, kind: str) -> None:
        member, before = self.member, self.member.steps
        self._joined_at = -1 if verdict.founding else verdict.steps
        self._use(self._new_links([self._name], 0))  # Installing state must send nothing.
        try:
            member.restore(shared, late=not verdict.founding)
        finally:
            self._use(self.links)
        if kind == "step":
            member.steps -= 1  # This call's gradient is of the old weights, so it only counts.
        if kind != "found":
            self._missed += max(0, member.steps - before)

    def _announce(self, verdict: Verdict, *, quietly: bool) -> None:
        before, self._names = self._names, {note.id: note.name for note in verdict.members}
        lost = [name for id, name in before.items() if id not in self._names]
        rest = f"The run goes on from step {verdict.steps} with {self.links.size} worker(s)."
        if joined := [note.name for note in verdict.newcomers if not verdict.founding]:
            log.info("%s joined. %s", ", ".join(joined), rest)
        if before and not self.own(verdict.holders):
            text = f"{self._name} was left out for a while, and has taken a peer's state. {rest}"
        elif lost and not quietly:
            text = f"Lost {', '.join(lost)}, which died, stalled or left. {rest}"
        else:
            return
        if not self._crew.lane:
            warn(text)

    def own(self, notes: Sequence[Note]) -> list[Note]:
        return [note for note in notes if note.id == self._contact.status.id]

    def describe(self) -> None:
        self._options = self.member.group_options() | self._options
        settings = self.member.settings() | self._options | self._family.settings
        if self._crew.size > 1:
            settings = {"the number of processes": str(self._crew.size)} | settings
        self._contact.settings = settings
        self._model_bytes = self.member.nbytes


def _hang_up(contact: Contact, port: Port, owner: int) -> None:
    if os.getpid() != owner:  # A fork has neither the connections nor their threads.
        return
    contact.close()
    port.close()


def warn(message: str) -> None:
    """Point at the user's own line, however many of ours and torch's lie between."""
    frame, level, inside = sys._getframe(), 1, ("torch.", "torchdprox.")
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(inside):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RuntimeWarning, stacklevel=level)
