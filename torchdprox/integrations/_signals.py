"""Tells whether a signal handler is running. Python has no flag for that."""

from __future__ import annotations

import inspect
import signal
import sys
import threading
import traceback
from collections.abc import Callable
from types import FrameType
from typing import Any

_Handler = Callable[[int, FrameType | None], Any]
_SIGNALS = signal.valid_signals()


class _Watched:
    """A handler that says when it runs."""

    running = 0  # One handler may interrupt or call another.

    def __init__(self, handler: _Handler) -> None:
        self._handler = handler

    def __call__(self, number: int, frame: FrameType | None) -> Any:
        _Watched.running += 1
        try:
            return self._handler(number, frame)
        finally:
            _Watched.running -= 1


def watch_handlers() -> None:
    """Wrap the handlers that are installed now. Lightning restores the originals after a run."""
    if threading.current_thread() is threading.main_thread():
        for number, handler in _unwatched().items():
            signal.signal(number, _Watched(handler))


def in_handler() -> bool:
    if _Watched.running:
        return True
    # Only outside a run, or for a handler that was installed since the last batch began.
    return bool(_unwatched()) and _looks_like_a_handler()


def _unwatched() -> dict[int, _Handler]:
    handlers = {number: signal.getsignal(number) for number in _SIGNALS}
    return {
        number: handler
        for number, handler in handlers.items()
        if callable(handler)
        and not isinstance(handler, _Watched)
        and handler is not signal.default_int_handler  # It only raises, and asyncio looks for it.
    }


def _looks_like_a_handler() -> bool:
    """Python passes a handler the very frame that it then returns to."""
    for frame, _ in traceback.walk_stack(sys._getframe()):
        names, rest, _, values = inspect.getargvalues(frame)
        packed = values.get(rest) if rest else ()
        arguments = [*map(values.get, names), *(packed if isinstance(packed, tuple) else ())]
        if frame.f_back is not None and any(value is frame.f_back for value in arguments):
            return True
    return False
