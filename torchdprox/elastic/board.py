"""What the coordinator knows, and what it answers.

It tells workers when to regroup, forms the quorum, passes their addresses on, and can tell a closed
connection from silence.
"""

from __future__ import annotations

import logging
import threading
import time
from dataclasses import dataclass
from typing import Any

from torchdprox.elastic.protocol import SILENCE, START_WINDOW, Outlook, Refused, Status

log = logging.getLogger("torchdprox.elastic")

_REMEMBERED = 8


@dataclass
class _Seat:
    status: Status
    heard: float
    settings: dict[str, str] | None = None
    answered: str = ""  # The ticket of its latest request that came into a quorum.
    quorum: list[dict[str, Any]] | None = None


class Board:
    """The latest report of each connected worker, and what follows from them.

    Where workers have several processes, each lane has a board. Only the first forms quorums.
    """

    def __init__(
        self, start_window: float = START_WINDOW, run_name: str = "", lane: int = 0
    ) -> None:
        self._log = log.debug if lane else log.info
        self._start_window, self._run_name = start_window, run_name
        self._lock = threading.Lock()
        self._seats: dict[str, _Seat] = {}
        self._departed: set[str] = set()
        self._last_settings: dict[str, dict[str, str] | None] = {}  # A refused worker leaves soon.
        self._finished: dict[str, int] = {}  # The term in which a run was finalized.
        self._group: tuple[str, int] = ("", 0)
        self._members: dict[str, str] = {}
        self._last_arrival = self._last_report = self._awake_since = time.monotonic()

    def hear(self, status: Status) -> Outlook:
        with self._lock:
            now = time.monotonic()
            if now - self._last_report > SILENCE:  # The fault may have been at this end.
                self._awake_since = now
            self._last_report = now
            self._require_same_run(status)
            if status.id not in self._seats:
                self._log("%s arrived", status.name)
                self._seats[status.id] = _Seat(status, now)
                self._departed.discard(status.id)
                self._last_arrival = now
            seat = self._seats[status.id]
            if status.connection >= seat.status.connection:
                if status.fetching and not seat.status.fetching:
                    self._log("%s is fetching the model", status.name)
                self._log_resuming(seat.status, status)
                seat.status, seat.heard = status, now
                seat.settings = status.settings or seat.settings
                self._log_group(status)
            self._form_quorum(now)
            return self._outlook(status, now)

    def part(self, status: Status) -> bool:
        """Note that a connection closed. Return False if the worker has a newer one."""
        with self._lock:
            seat = self._seats.get(status.id)
            if seat is None or seat.status.connection != status.connection:
                return False
            del self._seats[status.id]
            self._departed.add(status.id)
            recent = [*self._last_settings.items(), (status.id, seat.settings)]
            self._last_settings = dict(recent[-_REMEMBERED:])
            if status.finished:
                self._finished[status.run] = status.term
            self._log("%s %s", status.name, "finished" if status.finished else "is gone")
            return True

    def is_relayed(self, token: str) -> bool:
        """Whether one of the run's workers has asked for the relay to another, with this token."""
        with self._lock:
            calls = (seat.status.calls.get(token) for seat in self._seats.values())
            return any(call and call[0] in self._seats and not call[1] for call in calls)

    def workers(self) -> list[dict[str, Any]]:
        """Return a row of plain data for each connected worker."""
        with self._lock:
            now = time.monotonic()
            return [
                {
                    "name": seat.status.name,
                    "state": _state(seat.status, now - seat.heard),
                    "silence": now - seat.heard,
                    "figures": seat.status.figures,
                    "waited": seat.status.waited,
                }
                for seat in sorted(self._seats.values(), key=lambda seat: seat.status.name)
            ]

    def _require_same_run(self, own: Status) -> None:
        """The first to come names the run. After a restart, those that hold state come first."""
        rivals = [s.status for s in self._seats.values() if s.status.run_name != own.run_name]
        if self._run_name:
            served = self._run_name
        elif rivals and (not own.term or any(rival.term for rival in rivals)):
            served = rivals[0].run_name
        else:
            served = own.run_name
        if served != own.run_name:
            raise Refused(
                f"it serves {_called(served)}, and {own.name} belongs to {_called(own.run_name)}"
            )
        for rival in rivals:
            del self._seats[rival.id]

    def _live(self, now: float) -> list[_Seat]:
        return [s for s in self._seats.values() if s.status.beating and now - s.heard < SILENCE]

    def _form_quorum(self, now: float) -> None:
        """Once all live workers ask, each gets the notes of all."""
        live = self._live(now)
        notes = [
            seat.status.note
            for seat in live
            if seat.status.asking and seat.status.note and seat.status.ticket != seat.answered
        ]
        if len(notes) == len(live):
            for seat in live:
                seat.answered, seat.quorum = seat.status.ticket, notes

    def _outlook(self, own: Status, now: float) -> Outlook:
        seats, live = self._seats, self._live(now)
        others = [seat.status for seat in live if seat.status.id != own.id]
        is_answered = own.asking and seats[own.id].answered == own.ticket
        peers = [seats[id] for id in own.peers if id in seats]
        ahead = [
            seat
            for seat in seats.values()
            if seat.status.term > own.term and own.run in ("", seat.status.run)
        ]
        heard = [seat.status for seat in seats.values() if now - seat.heard < SILENCE]
        sources = [s.status for s in ahead if own.fetching and s in live and s.status.offer]
        compared, calls = seats.get(own.compare_with), (s.status.calls for s in seats.values())
        addresses: dict[str, str] = {}
        for seat in peers if own.addresses is not None else ():
            if seat.status.ticket == own.peers[seat.status.id]:
                addresses |= seat.status.addresses or {}
        return Outlook(
            quorum=seats[own.id].quorum if is_answered else None,
            may_found=now - self._last_arrival >= self._start_window,
            beating=len(live),
            called=any(other.asking or other.run not in ("", own.run) for other in others),
            overdue=any(s.overdue and (s.run, s.term) == (own.run, own.term) for s in others),
            evaluating=any(other.evaluating for other in others),
            broken=any(seat.status.ticket != own.peers[seat.status.id] for seat in peers)
            or not self._departed.isdisjoint(own.peers),
            silence=max((now - max(s.heard, self._awake_since) for s in peers), default=0.0),
            strangers=any(id not in seats and id not in self._departed for id in own.peers),
            ahead=min((now - seat.heard for seat in ahead), default=None),
            ended=self._finished.get(own.run or self._group[0], 0) > own.term,
            addresses=addresses,
            settings=compared.settings if compared else self._last_settings.get(own.compare_with),
            offers={source.id: source.offer for source in sources},
            fetching=any(other.fetching for other in heard if other.id != own.id),
            calls={
                t: address for each in calls for t, (to, address) in each.items() if to == own.id
            },
        )

    def _log_group(self, status: Status) -> None:
        run, term = self._group
        if next(iter(status.peers), None) != status.id or status.addresses is not None:
            return  # Rank 0 speaks for its group, once that is connected.
        if status.term == 0 or (status.run == run and status.term <= term):
            return
        names = {id: self._seats[id].status.name for id in status.peers if id in self._seats}
        if len(names) < len(status.peers):
            return
        changes = [f"+{name}" for id, name in names.items() if id not in self._members]
        changes += [f"-{name}" for id, name in self._members.items() if id not in names]
        self._group, self._members = (status.run, status.term), names
        if changes:
            when = f"step {status.steps}" if status.steps else "start"  # It may yet be resumed.
            self._log("%s: %d in the run (%s)", when, len(names), " ".join(changes))

    def _log_resuming(self, before: Status, status: Status) -> None:
        """Within one group, only loading changes the steps that a worker reports."""
        is_first = next(iter(status.peers), None) == status.id
        if is_first and status.term == before.term and status.steps != before.steps:
            self._log("step %d: resumed from a checkpoint", status.steps)


def _called(run_name: str) -> str:
    return f"the run {run_name!r}" if run_name else "a run without a name"


def _state(status: Status, silence: float) -> str:
    if silence > SILENCE:
        return "silent"
    if status.finished:
        return "finished"
    if status.fetching:
        return "fetching"
    if not status.term:
        return "joining"
    if status.asking or status.addresses is not None:
        return "regrouping"
    if not status.beating:
        return "left out"
    return "evaluating" if status.evaluating else "training"
