"""Runs exchanges on a thread of their own, while the user's code computes.

That thread works on host memory only, and never compiles. NCCL and MPS bear no second thread, and
torch.compile would rewind the user's random numbers.
"""

from __future__ import annotations

import atexit
import contextlib
import threading
import weakref
from collections.abc import Callable, Iterator
from concurrent import futures
from dataclasses import dataclass
from queue import SimpleQueue
from typing import Any

import torch

_LONGEST_EXIT = 10.0  # Seconds.
_ALL: weakref.WeakSet[Background] = weakref.WeakSet()


@dataclass
class _Job:
    turns: Iterator[None]
    pace: int  # Turns in each step.
    steps: int  # Left until it must be done.
    done: futures.Future[None]

    def advance(self, to_the_end: bool) -> None:
        try:
            for _ in self.turns:
                if not to_the_end:
                    return
        except BaseException as error:
            self.done.set_exception(error)
        else:
            self.done.set_result(None)


class Background:
    """The exchanges of one transport that are under way.

    They take turns in an order that depends on no timing, since messages match by their order.
    """

    def __init__(self) -> None:
        self._jobs: list[_Job] = []  # Only the thread touches them.
        self._orders: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
        self._thread: threading.Thread | None = None
        self._unfinished: list[futures.Future[None]] = []

    @property
    def is_current_thread(self) -> bool:
        return threading.current_thread() is self._thread

    def start(self, turns: Iterator[None], count: int, steps: int) -> futures.Future[None]:
        """Spread `count` turns over this call and the next, so that `steps` calls finish them."""
        if self._thread is None:
            self._thread = threading.Thread(target=_serve, args=(self._orders,), daemon=True)
            self._thread.start()
            weakref.finalize(self, self._orders.put, None).atexit = False
            _ALL.add(self)
        job = _Job(turns, -(-count // steps), steps, futures.Future())
        self._unfinished = [*(done for done in self._unfinished if not done.done()), job.done]
        self._orders.put(lambda: self._take_turns(job))
        return job.done

    def finish(self, timeout: float | None = None) -> None:
        """Wait until the transport is free. Errors stay with their exchanges."""
        if self._unfinished and not self.is_current_thread:
            self._orders.put(lambda: self._take_turns(None))
            futures.wait(self._unfinished, timeout)
            self._unfinished = []

    def overtake(self, turns: Iterator[None]) -> None:
        """Begin an exchange before any wait for the older ones, and finish them all."""
        done = self.start(turns, 1, 1) if self._unfinished else at_once(turns)
        self.finish()
        done.result()

    def _take_turns(self, new: _Job | None) -> None:
        self._jobs += [new] if new else []
        for turn in range(new.pace if new else 0):
            for job in reversed(self._jobs):  # The newest leaves before any wait for an older one.
                if turn < job.pace and not job.done.done():
                    job.advance(to_the_end=False)
        for job in self._jobs:
            job.steps -= 1
            if not job.done.done() and (new is None or not job.steps):
                job.advance(to_the_end=True)
        self._jobs = [job for job in self._jobs if not job.done.done()]

    def __deepcopy__(self, memo: dict[int, Any]) -> Background:
        return self  # Copies of an optimizer share the transport.

    def __reduce__(self) -> tuple[type[Background], tuple[()]]:
        return Background, ()


def at_once(turns: Iterator[None]) -> futures.Future[None]:
    """Run an exchange now, and keep any error for whoever waits for it."""
    job = _Job(turns, 0, 0, futures.Future())
    job.advance(to_the_end=True)
    return job.done


def _serve(orders: SimpleQueue[Callable[[], None] | None]) -> None:
    with torch.no_grad():
        while order := orders.get():
            order()
            del order  # Or it would keep its owner alive.


@atexit.register
def _finish_all() -> None:
    """A thread that comes back from gloo while Python shuts down aborts the process."""
    for background in list(_ALL):
        with contextlib.suppress(RuntimeError):
            background.finish(_LONGEST_EXIT)
