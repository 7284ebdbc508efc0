"""The links of one group of named workers, which any thread can close at any time."""

from __future__ import annotations

import time
from collections.abc import Sequence
from datetime import timedelta
from typing import NoReturn

from torchdprox.elastic.contact import Contact
from torchdprox.gossip.communicator import Wait
from torchdprox.gossip.transports import Message, Transport

POLL = 0.05  # Seconds between two looks at the clock, while waiting.


class Links(Transport):
    """A group's transport. As it stands, it serves a worker that is alone.

    Attributes:
        names: The workers, in rank order.
        timeout: How long a peer may keep a message waiting.
        unlinked: If `connect` has failed, the peers to which no way was found.
    """

    unlinked: Sequence[int] = ()

    def __init__(
        self, names: Sequence[str], rank: int, timeout: timedelta, contact: Contact
    ) -> None:
        super().__init__(rank, len(names))
        self.names, self.timeout, self._contact = names, timeout, contact
        self.waited = contact.waited

    def connect(self, timeout: timedelta) -> None:
        """Link up with the others, through addresses that pass over the coordinator's board."""

    def post(self, messages: Sequence[Message], during: str) -> Wait:
        raise ValueError("A worker that is alone has nobody to send to.")

    def name(self, peer: int) -> str:
        return self.names[peer]

    def require_working(self) -> None:
        if self.failure:
            self.fail(self.failure)

    def is_overdue(self, since: float) -> bool:
        """Whether to give up a wait. The clock starts again while any worker is evaluating."""
        start = max(since, self._contact.peer_evaluated)
        return time.monotonic() - start > self.timeout.total_seconds()

    def lost(self, peers: Sequence[int], during: str, error: Exception | None) -> NoReturn:
        names = " or ".join(self.name(peer) for peer in sorted(set(peers)))
        self.close()  # Before the step undoes its work, so that nothing more arrives in buffers.
        self.fail(f"Lost contact with {names} during {during}.", error)
