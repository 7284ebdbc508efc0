"""What a worker and the coordinator tell each other, several times a second, as lines of JSON."""

from __future__ import annotations

import json
import os
from dataclasses import dataclass, field
from io import BufferedIOBase
from typing import Any
from urllib.parse import urlsplit

BEAT = 0.15  # Seconds between a worker's reports.
SILENCE = 1.0  # A quorum does not wait for a worker that has been silent for this long.
START_WINDOW = 1.5 * SILENCE  # Workers that arrive this close together found a run together.
_LONGEST_LINE = 1 << 24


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
    beating: bool = False  # The lighthouse hears from it, so a quorum waits for it.
    asking: bool = False  # It wants a quorum.
    overdue: bool = False  # And has waited for longer than its timeout.
    ticket: str = ""  # Names its latest request for a quorum.
    peers: dict[str, str] = field(default_factory=dict)  # The ticket of each id in its group.
    addresses: dict[str, str] | None = None  # Its entries in gloo's store, while it connects.
    settings: dict[str, str] | None = None  # Its set-up, once on each connection.
    compare_with: str = ""  # The id of a worker whose settings it wants.

    @property
    def replica(self) -> str:
        """The lighthouse's name for it. A new connection thereby voids earlier requests."""
        return f"{self.id}/{self.connection}"


@dataclass
class Outlook:
    """The coordinator's answer to a report."""

    lighthouse: int  # The port.
    may_found: bool  # Nobody has arrived for so long that a run may start.
    beating: int  # How many workers a quorum should have.
    called: bool  # Another worker needs a new group.
    overdue: bool  # A member of the same group has waited for longer than its timeout.
    broken: bool  # A peer has left this worker's group.
    silence: float  # The longest of any peer, in seconds.
    strangers: bool  # Some peer has never reported to this coordinator.
    ahead: float | None  # The shortest silence of a worker with newer state, if there is one.
    ended: bool  # Workers with newer state have finalized and gone.
    addresses: dict[str, str]
    settings: dict[str, str] | None


def write(file: BufferedIOBase, message: Status | Outlook) -> None:
    file.write(json.dumps(vars(message)).encode() + b"\n")
    file.flush()


def read(file: BufferedIOBase) -> Any:
    line = file.readline(_LONGEST_LINE)
    if not line.endswith(b"\n"):
        raise ConnectionError("The connection was closed." if not line else "A line is too long.")
    return json.loads(line)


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


def import_torchft() -> Any:
    """Return `torchft.coordination`, which would log every request unless told otherwise."""
    unset = "RUST_LOG" not in os.environ
    os.environ.setdefault("RUST_LOG", "error")
    try:
        from torchft import coordination
    except ImportError as error:
        raise ImportError(
            f'Elastic training needs torchft ({error}). Run pip install "torchdprox[elastic]".'
        ) from error
    finally:
        if unset:
            del os.environ["RUST_LOG"]
    return coordination
