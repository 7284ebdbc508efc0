"""The coordinator: torchft's lighthouse, which forms the quorums, and a board beside it.

The lighthouse answers only those who ask for a quorum, and a healthy step never asks. The board
tells workers when to, passes gloo's addresses on, and can tell a closed connection from silence.
"""

from __future__ import annotations

import contextlib
import ipaddress
import logging
import socket
import socketserver
import threading
import time
from dataclasses import dataclass, replace
from datetime import timedelta

from torchdprox._checks import number
from torchdprox.elastic import protocol
from torchdprox.elastic.protocol import SILENCE, START_WINDOW, Outlook, Status

log = logging.getLogger("torchdprox.elastic")

_DAY = 24 * 3600


@dataclass
class _Seat:
    status: Status
    heard: float
    settings: dict[str, str] | None


class Board:
    """The latest report of each connected worker, and what follows from them."""

    def __init__(self, lighthouse_port: int, start_window: float = START_WINDOW) -> None:
        self._port, self._start_window = lighthouse_port, start_window
        self._lock = threading.Lock()
        self._seats: dict[str, _Seat] = {}
        self._departed: set[str] = set()
        self._finished: dict[str, int] = {}  # The term in which a run was finalized.
        self._group: tuple[str, int] = ("", 0)
        self._members: dict[str, str] = {}
        self._last_arrival = time.monotonic()

    def hear(self, status: Status) -> Outlook:
        with self._lock:
            now, seat = time.monotonic(), self._seats.get(status.id)
            if seat is None:
                log.info("%s arrived", status.name)
                self._departed.discard(status.id)
                self._last_arrival = now
            if seat is None or status.connection >= seat.status.connection:
                settings = status.settings or (seat.settings if seat else None)
                self._seats[status.id] = _Seat(status, now, settings)
                self._log_group(status)
            return self._outlook(status, now)

    def part(self, status: Status) -> bool:
        """Note that a connection closed. Return False if the worker has a newer one."""
        with self._lock:
            seat = self._seats.get(status.id)
            if seat is None or seat.status.connection != status.connection:
                return False
            del self._seats[status.id]
            self._departed.add(status.id)
            if status.finished:
                self._finished[status.run] = status.term
            log.info("%s %s", status.name, "finished" if status.finished else "is gone")
            return True

    def _outlook(self, own: Status, now: float) -> Outlook:
        seats = self._seats
        live = [s.status for s in seats.values() if s.status.beating and now - s.heard < SILENCE]
        others = [status for status in live if status.id != own.id]
        peers = [seats[id] for id in own.peers if id in seats]
        ahead = [
            now - seat.heard
            for seat in seats.values()
            if seat.status.term > own.term and own.run in ("", seat.status.run)
        ]
        addresses: dict[str, str] = {}
        for seat in peers if own.addresses is not None else ():
            if seat.status.ticket == own.peers[seat.status.id]:
                addresses |= seat.status.addresses or {}
        return Outlook(
            lighthouse=self._port,
            may_found=now - self._last_arrival >= self._start_window,
            beating=len(live),
            called=any(other.asking or other.run not in ("", own.run) for other in others),
            overdue=any(s.overdue and (s.run, s.term) == (own.run, own.term) for s in others),
            broken=any(seat.status.ticket != own.peers[seat.status.id] for seat in peers)
            or not self._departed.isdisjoint(own.peers),
            silence=max((now - seat.heard for seat in peers), default=0.0),
            strangers=any(id not in seats and id not in self._departed for id in own.peers),
            ahead=min(ahead, default=None),
            ended=self._finished.get(own.run or self._group[0], 0) > own.term,
            addresses=addresses,
            settings=seats[own.compare_with].settings if own.compare_with in seats else None,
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
            log.info("step %d: %d in the run (%s)", status.steps, len(names), " ".join(changes))


class Coordinator(socketserver.ThreadingTCPServer):
    """Listens on `bind` from its construction, and answers from `serve_forever()` on."""

    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = 1024

    def __init__(
        self, bind: str, lighthouse_port: int = 0, *, start_window: float = START_WINDOW
    ) -> None:
        start_window = number(start_window, "the start window")
        torchft = protocol.import_torchft()
        host, port = protocol.split_address(bind)
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        super().__init__((host, port), _Line)
        host, port = self.socket.getsockname()[:2]
        self.address = protocol.join_address(host, port)
        self._lighthouse = torchft.LighthouseServer(
            protocol.join_address(host, lighthouse_port),
            min_replicas=1,
            join_timeout_ms=1000 * _DAY,  # A worker that is too late stops its own heartbeat.
            quorum_tick_ms=50,
            heartbeat_timeout_ms=round(1000 * SILENCE),
        )
        lighthouse_port = int(self._lighthouse.address().rpartition(":")[2])
        ip = ipaddress.ip_address(host)
        near = host if not ip.is_unspecified else "::1" if ip.version == 6 else "127.0.0.1"
        self._client = torchft.LighthouseClient(
            f"http://{protocol.join_address(near, lighthouse_port)}", timedelta(seconds=30)
        )
        self.board = Board(lighthouse_port, start_window)
        log.info("listening on %s, and on port %d", self.address, lighthouse_port)
        if not ip.is_loopback:
            log.warning("links are neither encrypted nor authenticated: use a private network")

    def excuse(self, status: Status) -> None:
        """Ask for a quorum in a departed worker's name, so that nobody waits for its heartbeat."""
        with contextlib.suppress(TimeoutError, RuntimeError):
            self._client.quorum(status.replica, timedelta(seconds=SILENCE))


class _Line(socketserver.StreamRequestHandler):
    server: Coordinator
    timeout = _DAY
    disable_nagle_algorithm = True

    def handle(self) -> None:
        last = None
        try:
            while True:
                status = _checked(Status(**protocol.read(self.rfile)))
                outlook = self.server.board.hear(status)
                last = status
                protocol.write(self.wfile, outlook)
        except OSError:
            pass
        except (TypeError, ValueError):
            log.warning("ignored %s, which is no worker of this release", self.client_address[0])
        if last is not None and self.server.board.part(last) and last.beating:
            self.server.excuse(last)


def _checked(status: Status) -> Status:
    """A report of the wrong types would break the answers to all other workers."""
    model = replace(Status("", ""), addresses={}, settings={})
    for name, value in vars(status).items():
        optional = value is None and name in ("addresses", "settings")
        if not optional and type(value) is not type(getattr(model, name)):
            raise TypeError(name)
    return status
