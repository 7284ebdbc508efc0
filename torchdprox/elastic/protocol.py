"""What a worker and the coordinator tell each other, several times a second, as lines of JSON."""

from __future__ import annotations

import json
import socket
from dataclasses import dataclass, field, replace
from io import IOBase
from typing import Any
from urllib.parse import urlsplit

from torchdprox.gossip.communicator import GossipError

BEAT = 0.15  # Seconds between a worker's reports.
SILENCE = 1.0  # A quorum does not wait for a worker that has been silent for this long.
START_WINDOW = 1.5 * SILENCE  # Workers that arrive this close together found a run together.
_LONGEST_LINE = 1 << 24
_MOST_LANES = 1 << 12

Figure = int | float | str | None


class Refused(GossipError, ValueError):
    """The other side has other credentials, or belongs to another run."""


@dataclass
class Status:
    """A worker's report. These are all that the coordinator knows, so it can be restarted."""

    id: str
    name: str
    connection: int = 0  # Counts this worker's connections.
    run: str = ""  # The run whose state it holds, if any.
    term: int = 0  # How many groups that run had formed when the worker was last in one.
    steps: int = 0  # When that group formed.
    finished: bool = False  # The last thing that it did was to finalize.
    beating: bool = False  # A quorum waits for it.
    asking: bool = False  # It wants a quorum.
    overdue: bool = False  # And has waited for longer than its timeout.
    ticket: str = ""  # Names its latest request for a quorum.
    note: dict[str, Any] | None = None  # What that request tells the other members.
    peers: dict[str, str] = field(default_factory=dict)  # The ticket of each id in its group.
    addresses: dict[str, str] | None = None  # Where peers find it, while its group connects.
    settings: dict[str, str] | None = None  # Its set-up, once on each connection.
    compare_with: str = ""  # The id of a worker whose settings it wants.
    run_name: str = ""  # What the user calls the run.
    evaluating: bool = False  # Its optimizer is in eval mode, so the others allow it more time.
    offer: str = ""  # Where newcomers can fetch the anchor from it.
    fetching: bool = False  # It is doing so from others.
    # For each token: the id of a worker that it cannot dial, and its own address or "" to relay.
    calls: dict[str, list[str]] = field(default_factory=dict)
    lane: int = 0  # Which of its worker's processes this is; see `crew`.
    figures: dict[str, Any] = field(default_factory=dict)  # Numbers and names, for display.
    waited: dict[str, float] = field(default_factory=dict)  # Seconds, for each peer.

    def checked(self) -> Status:
        """Raise TypeError for a report whose types would break the answers to other workers."""
        model = replace(Status("", ""), note={}, addresses={}, settings={})
        for name, value in vars(self).items():
            optional = value is None and name in ("note", "addresses", "settings")
            if not optional and type(value) is not type(getattr(model, name)):
                raise TypeError(name)
        if not all(isinstance(value, Figure) for value in self.figures.values()):
            raise TypeError("figures")
        if not all(isinstance(seconds, float) for seconds in self.waited.values()):
            raise TypeError("waited")
        if not all(
            type(c) is list and list(map(type, c)) == [str, str] for c in self.calls.values()
        ):
            raise TypeError("calls")
        if not 0 <= self.lane < _MOST_LANES:
            raise TypeError("lane")
        return self


@dataclass
class Outlook:
    """The coordinator's answer to a report."""

    quorum: list[dict[str, Any]] | None  # All members' notes, once its request is answered.
    may_found: bool  # Nobody has arrived for so long that a run may start.
    beating: int  # How many workers a quorum should have.
    called: bool  # Another worker needs a new group.
    overdue: bool  # A member of the same group has waited for longer than its timeout.
    evaluating: bool  # Another worker, for which a quorum would wait, is evaluating.
    broken: bool  # A peer has left this worker's group.
    silence: float  # The longest of any peer, in seconds.
    strangers: bool  # Some peer has never reported to this coordinator.
    ahead: float | None  # The shortest silence of a worker with newer state, if there is one.
    ended: bool  # Workers with newer state have finalized and gone.
    addresses: dict[str, str]
    settings: dict[str, str] | None
    offers: dict[str, str]  # Those of the workers with the newest state, if this one is fetching.
    fetching: bool  # Another worker is, and will then ask for a group.
    calls: dict[str, str]  # The address of each worker that calls this one, by its token.
    relays: bool = False


def write(connection: socket.socket, message: Any) -> None:
    connection.sendall(json.dumps(message).encode() + b"\n")


def refuse(connection: socket.socket, reason: str) -> None:
    """Have the other side's `read` raise `Refused`."""
    write(connection, {"refused": reason})


def read(file: IOBase, longest: int = _LONGEST_LINE) -> Any:
    line = file.readline(longest)
    if not line.endswith(b"\n"):
        raise ConnectionError("The connection was closed." if not line else "A line is too long.")
    message = parse(line)
    if isinstance(message, dict) and "refused" in message:
        raise Refused(str(message["refused"]))
    return message


def parse(line: bytes) -> Any:
    try:
        return json.loads(line)
    except RecursionError as error:
        raise ValueError("A line is nested too deeply.") from error


def checked_run(name: Any) -> str:
    """Return a run's name, which is empty if it has none."""
    if name is not None and not (isinstance(name, str) and name):
        raise ValueError(f"run must be a name, such as 'bert-3', or None, got {name!r}.")
    return name or ""


def split_address(address: Any) -> tuple[str, int]:
    try:
        parts = urlsplit(address if "://" in address else f"//{address}")
        if parts.hostname and parts.port is not None:
            return parts.hostname, parts.port
    except (TypeError, ValueError):
        pass
    raise ValueError(f"The address must be HOST:PORT, such as '127.0.0.1:29520', got {address!r}.")


def join_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
