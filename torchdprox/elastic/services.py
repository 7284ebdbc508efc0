"""Several named services behind one port, and the way to call one."""

from __future__ import annotations

import socket
import ssl
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from torchdprox.elastic import protocol
from torchdprox.elastic.credentials import Credentials
from torchdprox.elastic.listener import own, tune
from torchdprox.elastic.protocol import Refused

Service = Callable[[socket.socket, Any], object]  # Returns True if it has passed the socket on.

_VERSION = 2  # Of all that workers and the coordinator say to each other.
_LONGEST_WELCOME = 4096


class Services(dict[str, Service]):
    """What a `Listener` serves, by name. Each gets the connection and the argument of `dial`."""

    def __call__(self, connection: socket.socket, greeting: bytes) -> object:
        try:
            version, name, argument = protocol.parse(greeting)
            service = self.get(name)
        except (TypeError, ValueError):
            return False
        if version != _VERSION:
            protocol.refuse(connection, "it runs another release of torchdprox")
        elif service is None:
            protocol.refuse(connection, f"it does not serve {name!r}")
        else:
            protocol.write(connection, {})
            return service(connection, argument)
        return False

    def answer(self, connection: socket.socket, _: Any = None) -> None:
        """Wait for the other end to `greet`, whichever of the two has dialled."""
        with connection.makefile("rb", buffering=0) as file:
            greeting = file.readline(_LONGEST_WELCOME)
        self(connection, greeting)


def dial(
    address: str,
    credentials: Credentials | None,
    service: str,
    seconds: float,
    argument: Any = None,
) -> socket.socket:
    """Return a connection to a service, with a time-out of `seconds`.

    Raises:
        Refused: If the two sides do not belong together.
        OSError: If the other side is out of reach.
    """
    with ExitStack() as on_failure:
        connection = own(socket.create_connection(protocol.split_address(address), seconds))
        on_failure.enter_context(connection)
        tune(connection)
        if credentials is not None:
            connection = on_failure.enter_context(secured(connection, credentials))
        greet(connection, service, argument)
        on_failure.pop_all()
    return connection


def greet(connection: socket.socket, service: str, argument: Any) -> None:
    """Ask for a service. What follows on the connection is that service's."""
    protocol.write(connection, [_VERSION, service, argument])
    with connection.makefile("rb", buffering=0) as file:
        protocol.read(file, _LONGEST_WELCOME)


def secured(connection: socket.socket, credentials: Credentials) -> socket.socket:
    try:
        return own(credentials.client.wrap_socket(connection))
    except ssl.SSLCertVerificationError as error:
        raise Refused(f"its credentials are not these ({error.verify_message})") from error
    except ssl.SSLError as error:
        if error.reason in ("WRONG_VERSION_NUMBER", "RECORD_LAYER_FAILURE"):  # It answered in text.
            raise Refused("it has no credentials") from error
        raise
