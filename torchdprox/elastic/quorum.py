"""Waiting for the next group to form."""

from __future__ import annotations

import secrets
import time
from collections.abc import Callable
from typing import Any

from torchdprox.elastic.contact import Contact
from torchdprox.elastic.protocol import BEAT, SILENCE, Outlook, Refused
from torchdprox.elastic.verdict import Note, Verdict, decide
from torchdprox.gossip.communicator import GossipError

_POLL = BEAT / 5


class NoCoordinator(GossipError):
    """The coordinator stayed out of reach."""


class Request:
    """One worker's wait for a verdict.

    Args:
        contact: The line to the coordinator.
        waited: Seconds for which the worker had waited for a neighbour before.
        timeout: After this long, workers that do not come are left out.
        patience: After this long, the wait is given up.
        prepare: Is called before asking to join workers that have newer state.
        meanwhile: Is called many times a second.
    """

    def __init__(
        self,
        contact: Contact,
        waited: float,
        timeout: float,
        patience: float,
        prepare: Callable[[], None] = lambda: None,
        meanwhile: Callable[[], None] = lambda: None,
    ) -> None:
        self._meanwhile = meanwhile
        self._contact, self._patience, self._prepare = contact, patience, prepare
        self._overdue = time.monotonic() + timeout - waited
        self._silent = waited > 0.9 * timeout
        self._looked = time.monotonic()
        self._deadline = self._looked + patience
        self._most = 0
        self._obstacle = ""

    def verdict(self, note: Note, explain: Callable[[Verdict], str]) -> Verdict:
        """Return a verdict that forms a group, or that puts this worker out.

        Of each other one, `explain` returns why any workers were put out.
        """
        reasons = ""
        while True:
            if (quorum := self._quorum(note)) is not None:
                verdict = decide(quorum)
                if not verdict.obstacle or note.id in (other.id for other in verdict.put_out):
                    return verdict
                reasons = explain(verdict) or reasons
                self._obstacle = verdict.obstacle + (reasons and f". {reasons.rstrip('.')}")
            time.sleep(BEAT / 3)

    def _quorum(self, note: Note) -> list[Note] | None:
        """Ask once. None means that the time is not ripe, or that the answer was lost."""
        contact = self._contact
        outlook = self._look(asking=False) if contact.outlook is None else self._look()
        if outlook is None or not self._may_ask(outlook):
            return None
        if outlook.ahead is not None:
            self._prepare()
        group = len(contact.status.peers)
        # The addresses of a group that failed to form must not be taken for the next one's.
        ticket = secrets.token_hex(8)
        outlook = self._look(asking=True, ticket=ticket, note=None, addresses=None)
        if outlook is None:
            return None
        connection = contact.status.connection
        note = note._replace(
            ticket=ticket,
            expected=outlook.beating,
            behind=self._behind(outlook),
            # A coordinator that is new to this group cannot know what the silent ones are doing.
            majority=group // 2 + 1 if self._silent and outlook.strangers else 0,
        )
        outlook = self._look(note=note._asdict())
        while outlook is not None and contact.status.connection == connection:
            if outlook.quorum is not None:
                return _notes(outlook.quorum)
            self._obstacle = self._obstacle or "the other workers have not come to a step"
            time.sleep(_POLL)
            outlook = self._look()
        contact.report(note=None)
        return None

    def _may_ask(self, outlook: Outlook) -> bool:
        if outlook.ahead is not None:
            return True
        if not self._contact.status.term:
            return self._contact.status.asking or outlook.may_found
        return self._contact.steady

    def _behind(self, outlook: Outlook) -> bool:
        """Whether this worker must not go on without others. A new run may replace a silent one."""
        if outlook.ahead is None:
            return False
        return self._contact.status.term > 0 or outlook.ahead < self._patience / 2

    def _look(self, **changes: object) -> Outlook | None:
        self._meanwhile()
        contact, now = self._contact, time.monotonic()
        if contact.closed:
            raise GossipError("This worker has left the run.")
        if now - self._looked > SILENCE:  # Time spent frozen is not time spent waiting.
            self._deadline += now - self._looked
        outlook = contact.report(overdue=now > self._overdue, **changes)
        self._looked = time.monotonic()
        # A worker that holds state waits instead, since the right coordinator may be back soon.
        if contact.refused and not contact.status.term:
            raise Refused(
                f"{contact.status.name} cannot join at the coordinator {contact.address}, since "
                f"{contact.trouble}. Give the coordinator and all workers the same credentials "
                "file, and all workers the same `run`."
            )
        self._deadline = max(self._deadline, contact.peer_evaluated + self._patience)
        if outlook is not None and outlook.fetching and contact.status.term:
            self._deadline = max(self._deadline, now + self._patience)
        if outlook is not None and outlook.beating > self._most:  # Somebody came, so more may.
            self._most, self._deadline = outlook.beating, now + self._patience
        if outlook is not None and outlook.ended and contact.status.term:
            raise GossipError("The other workers went on without this one, and have finished.")
        if now > self._deadline:
            if outlook is None:
                raise NoCoordinator(
                    f"The coordinator at {contact.address} has been out of reach for "
                    f"{self._patience:g} s ({contact.trouble}). Start it with "
                    f"`python -m torchdprox.elastic --bind {contact.address}`."
                )
            raise GossipError(
                f"No group has formed in {self._patience:g} s: {self._obstacle}. Start more "
                "workers, or pass a longer `patience`."
            )
        return outlook


def _notes(quorum: list[dict[str, Any]]) -> list[Note] | None:
    try:
        return [Note(**fields) for fields in quorum]
    except TypeError:
        return None
