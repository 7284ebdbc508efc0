"""The coordinator: a `Board` behind one port."""

from __future__ import annotations

import ipaddress
import logging
import os
import socket
from contextlib import ExitStack
from typing import Any

from torchdprox._checks import number
from torchdprox.elastic import protocol
from torchdprox.elastic.board import Board
from torchdprox.elastic.credentials import Credentials
from torchdprox.elastic.listener import Listener
from torchdprox.elastic.protocol import START_WINDOW, Refused, Status
from torchdprox.elastic.relay import Relay
from torchdprox.elastic.services import Services
from torchdprox.elastic.status import Metrics
from torchdprox.gossip.transports.base import in_background

log = logging.getLogger("torchdprox.elastic")

_DAY = 24 * 3600


class Coordinator:
    """Listens on `bind` from its construction, and answers from `serve_forever()` on.

    The arguments are the flags of `python -m torchdprox.elastic`.
    """

    def __init__(
        self,
        bind: str,
        lighthouse_port: int = 0,
        *,
        credentials: str | os.PathLike[str] | None = None,
        run: str | None = None,
        metrics: str | None = None,
        start_window: float = START_WINDOW,
        relay: bool = False,
    ) -> None:
        self._options = number(start_window, "the start window"), protocol.checked_run(run)
        self.board = Board(*self._options)
        self._boards = {0: self.board}  # By lane.
        own = None if credentials is None else Credentials(credentials)
        services = Services(coordinator=self._serve_worker, status=self._serve_status)
        if relay:
            services["relay"] = Relay(self._is_relayed)
        self._relays = relay
        with ExitStack() as cleanup:
            self._listener = Listener(bind, own, services)
            cleanup.callback(self._listener.close)
            self.address = protocol.join_address(self._listener.host, self._listener.port)
            self.metrics_address = None if metrics is None else self._expose(metrics, own, cleanup)
            self._cleanup = cleanup.pop_all()
        log.info("listening on %s%s", self.address, ", with mutual TLS" if own else "")
        if own is None and not _is_loopback(self.address):
            log.warning("links are neither encrypted nor authenticated: pass --credentials")

    def serve_forever(self) -> None:
        self._listener.serve_forever()

    def shutdown(self) -> None:
        self._cleanup.close()

    def __enter__(self) -> Coordinator:
        return self

    def __exit__(self, *_: object) -> None:
        self.shutdown()

    def _expose(self, bind: str, credentials: Credentials | None, cleanup: ExitStack) -> str:
        required = None if _is_loopback(bind) else credentials
        listener = Listener(bind, required, Metrics(self.board.workers), ending=b"\r\n\r\n")
        cleanup.callback(listener.close)
        in_background(listener.serve_forever)
        address = protocol.join_address(listener.host, listener.port)
        log.info("metrics at %s://%s/metrics", "https" if required else "http", address)
        return address

    def _serve_status(self, connection: socket.socket, _: Any) -> None:
        protocol.write(connection, self.board.workers())

    def _serve_worker(self, connection: socket.socket, _: Any) -> None:
        host, last = connection.getpeername()[0], None
        try:
            with connection.makefile("rb") as file:
                while True:
                    status = Status(**protocol.read(file)).checked()
                    outlook = self._board_of(status).hear(status)
                    last = status
                    connection.settimeout(_DAY)  # Only a worker may stay and keep silent.
                    protocol.write(connection, vars(outlook) | {"relays": self._relays})
        except Refused as refusal:
            log.warning("refused a worker at %s: %s", host, refusal)
            protocol.refuse(connection, str(refusal))
        except (TypeError, ValueError):
            log.warning("ignored %s, which is no worker of this release", host)
        finally:
            if last is not None:
                self._board_of(last).part(last)

    def _is_relayed(self, token: str) -> bool:
        return any(board.is_relayed(token) for board in list(self._boards.values()))

    def _board_of(self, status: Status) -> Board:
        if status.lane not in self._boards:
            self._boards.setdefault(status.lane, Board(*self._options, status.lane))
        return self._boards[status.lane]


def _is_loopback(address: str) -> bool:
    host = protocol.split_address(address)[0]
    return all(ipaddress.ip_address(info[4][0]).is_loopback for info in socket.getaddrinfo(host, 0))
