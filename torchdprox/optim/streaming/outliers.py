"""What the exchanges show of the workers: how far apart they are, and who is clipped."""

from __future__ import annotations

import math
import warnings
from typing import Any

from torch import Tensor

from torchdprox._device import Download
from torchdprox.gossip.communicator import Communicator

_RATE, _PERSISTENT = 1 / 24, 0.8  # About forty messages in a row earn the warning,
_FAR_OUT = 0.5  # if less than this share of each counted.


class Outliers:
    def __init__(self, communicator: Communicator) -> None:
        members = self._members = list(communicator.members)
        self._rows = min(communicator.local_workers, len(members))
        self._latest: dict[int, tuple[Download, list[int]]] = {}  # For each fragment.
        self._distances: dict[int, float] = {}
        self._frequency = [0.0] * len(members)
        self._warned: set[int] = set()

    def note(self, fragment: int, shares: list[float], distance: Tensor) -> None:
        clipped = [worker for worker, share in enumerate(shares) if 0 < share < 1]
        self._read(fragment)
        self._latest[fragment] = Download(distance), clipped
        for worker, frequency in enumerate(self._frequency):
            is_far_out = 0 < shares[worker] < _FAR_OUT
            self._frequency[worker] += _RATE * (is_far_out - frequency)
            if frequency > _PERSISTENT and is_far_out and worker not in self._warned:
                self._warned.add(worker)
                warnings.warn(
                    f"Worker {self._members[worker]} is clipped again and again: its latest move "
                    f"counted for {shares[worker]:.1%} of its length. Check its learning "
                    "rate, its loss scale and its data.",
                    RuntimeWarning,
                    stacklevel=2,
                )

    def status(self) -> dict[str, Any]:
        clipped = sorted({worker for _, workers in self._latest.values() for worker in workers})
        for fragment in self._latest:
            self._read(fragment)
        return {
            "disagreement": math.hypot(*self._distances.values()) / math.sqrt(self._rows),
            "clipped": ", ".join(str(self._members[worker]) for worker in clipped),
        }

    def _read(self, fragment: int) -> None:
        """Until a distance has come from the device, the fragment's earlier one stands."""
        if fragment in self._latest and (distance := self._latest[fragment][0]).has_arrived:
            self._distances[fragment] = float(distance.wait()[0])
