"""How one worker reaches another's services, whatever firewalls stand between them.

1. It dials the other.
2. Through the coordinator, it asks the other to dial back.
3. Both dial the coordinator, if that relays.

Each way gets a head start on the next, since a firewall may drop packets without a word.
"""

from __future__ import annotations

import contextlib
import ipaddress
import secrets
import socket
import threading
import time
from collections.abc import Callable, Mapping
from concurrent import futures
from functools import partial
from typing import Any

from torchdprox.elastic import protocol
from torchdprox.elastic.contact import Contact
from torchdprox.elastic.credentials import Credentials
from torchdprox.elastic.listener import GREETING_TIME, Listener
from torchdprox.elastic.relay import relayed
from torchdprox.elastic.services import Services, dial, greet
from torchdprox.gossip.transports.base import in_background
from torchdprox.gossip.transports.host_group import address_towards

_DIRECT, _BACK, _RELAYED = range(3)
_HEAD_START = 1.0  # Seconds.
_NOWHERE = "no address"


class Port:
    """A worker's one port, which outlasts its groups. It listens once it is bound or asked for.

    In a worker of several processes, each takes the port after that of the one before.

    Attributes:
        services: What other members can call, whether or not this worker is in a step.
    """

    def __init__(
        self,
        contact: Contact,
        credentials: Credentials | None,
        bind: str | None,
        announce: str | None,
    ) -> None:
        self.services, lane = Services(), contact.status.lane
        self._contact, self._credentials = contact, credentials
        # The id shows that an address, which may be a private one, has led to the right worker.
        self._entrances = Services({f"worker {contact.status.id}": self.services.answer})
        self._announced = None if announce is None else _shifted(announce, lane)
        self._listener: Listener | None = None
        self._opening = threading.Lock()
        self._ways: dict[str, int] = {}  # How each peer was last reached.
        self._answered: set[str] = set()
        if announce is not None and (bind is None or not protocol.split_address(bind)[1]):
            raise ValueError("announce needs a fixed port. Pass bind='0.0.0.0:PORT' as well.")
        if bind is not None:
            self._listen(_shifted(bind, lane))
        contact.on_calls = self._answer_calls

    @property
    def address(self) -> str:
        """Where peers dial this worker. It must have reached the coordinator before."""
        own_host = self._contact.own_host
        with self._opening:
            listener = self._listener or self._listen(protocol.join_address(own_host, 0))
        host: str | None = listener.host
        if listener.host == "0.0.0.0" and ":" in own_host:
            host = address_towards(protocol.split_address(self._contact.address)[0], socket.AF_INET)
        elif ipaddress.ip_address(listener.host).is_unspecified:
            host = own_host
        return self._announced or (protocol.join_address(host, listener.port) if host else _NOWHERE)

    def call(
        self, peer: str, address: str, service: str, argument: Any, seconds: float
    ) -> socket.socket:
        """Return a connection to a service of the worker with that id, as `dial` does."""
        with contextlib.ExitStack() as on_failure:
            connection = self._reach(peer, address, min(seconds, GREETING_TIME))
            on_failure.enter_context(connection).settimeout(seconds)
            greet(connection, service, argument)
            on_failure.pop_all()
        return connection

    def close(self) -> None:
        if self._listener is not None:
            self._listener.close()

    def _reach(self, peer: str, address: str, seconds: float) -> socket.socket:
        contact, known = self._contact, self._ways.get(peer, _DIRECT)
        deadline = time.monotonic() + seconds
        first: futures.Future[socket.socket] = futures.Future()
        head_start = min(_HEAD_START, seconds / 4)

        def arrive(way: int, connection: socket.socket, _: Any = None) -> bool:
            try:
                first.set_result(connection)
                self._ways[peer] = way
            except futures.InvalidStateError:
                connection.close()
            return True

        def race(way: int, connect: Callable[[], socket.socket]) -> futures.Future[bool]:
            return in_background(lambda: arrive(way, connect()))

        with contextlib.ExitStack() as calls:
            direct = race(
                _DIRECT, partial(dial, address, self._credentials, f"worker {peer}", seconds)
            )
            futures.wait([direct], head_start * (known < _BACK))
            if not first.done():
                self._entrances[token := secrets.token_hex(16)] = partial(arrive, _BACK)
                calls.callback(self._entrances.pop, token)
                calls.enter_context(contact.calling(token, peer, self.address))
                futures.wait([first], head_start * (known < _RELAYED))
            if not first.done() and contact.outlook and contact.outlook.relays:
                calls.enter_context(contact.calling(token := secrets.token_hex(16), peer, ""))
                race(_RELAYED, partial(self._relayed, token, seconds, calls=True))
            futures.wait([first], deadline - time.monotonic())
        if first.cancel():
            cause = direct.exception() if direct.done() else "timed out"
            raise ConnectionError(f"{address}: {cause}")
        return first.result()

    def _relayed(self, token: str, seconds: float, *, calls: bool) -> socket.socket:
        return relayed(self._contact.address, self._credentials, token, seconds, calls=calls)

    def _answer_calls(self, calls: Mapping[str, str]) -> None:
        """The coordinator repeats each call for as long as its caller waits."""
        for token in calls.keys() - self._answered:
            in_background(partial(self._answer, token, calls[token]))
        self._answered = set(calls)

    def _answer(self, token: str, address: str) -> None:
        if address:
            connection = dial(address, self._credentials, token, GREETING_TIME)
        else:
            connection = self._relayed(token, GREETING_TIME, calls=False)
        with connection:
            self.services.answer(connection)

    def _listen(self, bind: str) -> Listener:
        try:
            self._listener = Listener(bind, self._credentials, self._entrances)
        except OSError as error:
            raise ValueError(
                f"This worker cannot listen on {bind} ({error}). Pass another address as bind."
            ) from error
        in_background(self._listener.serve_forever)
        return self._listener


def _shifted(address: str, lane: int) -> str:
    host, port = protocol.split_address(address)
    return protocol.join_address(host, port and port + lane)
