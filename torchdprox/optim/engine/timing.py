"""How much of its time a worker spends waiting for the others. No result depends on it."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager


class Timing:
    """Counts from the end of this process's first wait, which includes the others' start-up."""

    def __init__(self) -> None:
        self._since: float | None = None
        self._waited = 0.0

    @contextmanager
    def waiting(self) -> Iterator[None]:
        begun = time.monotonic()
        yield
        if self._since is None:
            self._since = time.monotonic()
        else:
            self._waited += time.monotonic() - begun

    @property
    def share(self) -> float:
        if self._since is None or not self._waited:
            return 0.0
        return self._waited / (time.monotonic() - self._since)
