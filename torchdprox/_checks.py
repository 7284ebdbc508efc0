"""Checks of the numbers that users pass."""

from __future__ import annotations

import math
import operator
from typing import Any

from torch import Tensor


def number(value: Any, name: str, *, positive: bool = False, below: float = math.inf) -> float:
    """Return `value` as a float if it is at least 0 (or above it) and under `below`."""
    try:
        result = float(value.detach() if isinstance(value, Tensor) else value)
    except (TypeError, ValueError, RuntimeError):
        result = math.nan
    if isinstance(value, str) or not 0 <= result < below or (positive and result == 0):
        wanted = "above 0" if positive else "of at least 0"
        limit = "" if below == math.inf else f" and below {below:g}"
        raise ValueError(f"{name} must be a finite number {wanted}{limit}, got {value!r}.")
    return result


def count(value: Any, name: str, *, at_least: int = 1) -> int:
    """Return `value` as an int if it is a whole number of `at_least` or more."""
    try:
        result = operator.index(value)
    except TypeError:
        result = -1
    if isinstance(value, bool) or result < at_least:
        raise ValueError(f"{name} must be a whole number of at least {at_least}, got {value!r}.")
    return result
